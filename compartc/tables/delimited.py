"""Rows from delimited text. A file that is filtered is never held whole."""

import collections
import contextlib
import csv
import functools
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from compartc.diagnostics import CompartcError, error
from compartc.files import encoding_of, read_all, tidy
from compartc.tables.conventions import Conventions
from compartc.tables.sheets import HEAD, Filters, Row, Sheet, trimmed

# In order of preference, where several fit as well.
_DELIMITERS = "\t;,|"
_LINES_SAMPLED, _MOST_LINES_IN_A_ROW = 200, 5


def from_text(stream: IO[bytes], path: Path, conventions: Conventions) -> Sheet:
    if not conventions.where:
        hint = conventions.remedy("where", ("COLUMN=VALUE",), "keep only what the model needs")
        stream = io.BytesIO(read_all(stream, path, hint))
    encoding = conventions.encoding or encoding_of(stream, path)
    stream.seek(0)
    text = io.TextIOWrapper(stream, encoding)
    with _in_encoding(path, encoding):
        lines = tidy(_head(text) if conventions.where else text.read()).removesuffix("\n").split("\n")
    if re.match(r'\s*\[?\s*\{\s*"', "".join(lines[:_LINES_SAMPLED])):
        raise error(
            "E503", f"`{path}` is JSON, not a table", "give a .csv or .xlsx file with a row of column names"
        )
    if stated := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0]):
        lines[0] = ""
    delimiter = stated[1] if stated else _delimiter(lines)
    is_guessed = not conventions.encoding and not encoding.startswith("utf")
    rest = functools.partial(_passing, text, path, delimiter, len(lines)) if conventions.where else None
    return Sheet(str(path), "", _rows(path, lines, delimiter), lines, delimiter, is_guessed, rest=rest)


@contextlib.contextmanager
def _in_encoding(path: Path, encoding: str) -> Iterator[None]:
    try:
        yield
    except UnicodeError:
        raise error("E503", f"`{path}` is not in {encoding}", "name another encoding") from None


def _head(text: IO[str]) -> str:
    """It does not end within quotes."""
    head = "".join(itertools.islice(text, HEAD))
    for _ in range(_MOST_LINES_IN_A_ROW + 1):
        head += text.readline() if head.count('"') % 2 else ""
    return head


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    ended = (f"{line.strip()}\n" for line in lines) if delimiter == " " else lines
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True)


def _unclosed(path: Path | None, line: int, cause: Any = "a quote is opened and not closed") -> CompartcError:
    return error("E503", f"`{path}`, line {line}: {cause}", "check its quotes")


def _rows(path: Path | None, lines: Iterable[str], delimiter: str) -> list[Row]:
    """Without a path it is a trial, and stops at a fault."""
    reader, rows, line = _reader((f"{x}\n" for x in lines), delimiter), [], 1
    try:
        for cells in reader:
            if path and reader.line_num > line + _MOST_LINES_IN_A_ROW:
                raise _unclosed(path, line)
            if any(cells := list(map(trimmed, cells))):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as cause:
        if path:
            raise _unclosed(path, line, cause) from None
    return rows


def _passing(
    text: io.TextIOWrapper, path: Path, delimiter: str, before: int, filters: Filters, width: int
) -> Iterator[Row]:
    reader, read, ((first, passes), *others) = _reader(text, delimiter), 0, filters.items()
    try:
        with _in_encoding(path, text.encoding):
            for cells in reader:
                line, read = read + 1, reader.line_num
                if read > line + _MOST_LINES_IN_A_ROW:
                    raise _unclosed(path, before + line)
                if len(cells) != width:
                    cells += [""] * (width - len(cells))
                    if any(map(trimmed, cells[width:])):
                        yield Row(before + line, cells)
                        continue
                if passes[cells[first]] and all([test[cells[k]] for k, test in others]):  # noqa: C419 - faster
                    yield Row(before + line, [trimmed(x if x.isascii() else tidy(x)) for x in cells])
    except csv.Error as cause:
        raise _unclosed(path, before + read + 1, cause) from None


def _delimiter(lines: list[str]) -> str:
    """The one that cuts most lines into the same number of cells."""
    sample = list(itertools.islice((x for x in lines if x.strip() and not x.startswith("#")), _LINES_SAMPLED))

    def agreement(delimiter: str) -> int:
        widths = collections.Counter(len(row.cells) for row in _rows(None, sample, delimiter))
        # A header may be one cell short, and a row may lack empty cells at its end.
        return 2 * (widths.total() - widths[1]) + max(
            (n for width, n in widths.items() if width > 1), default=0
        )

    if agreement(best := max(_DELIMITERS, key=agreement)) > len(sample):
        return best
    has_numbers = all(
        re.search(r"(?:^|\s)[-+]?[\d.]+(?:[eE][-+]?\d+)?(?:\s|$)|\sNA\b", x) for x in sample[1:]
    )
    is_spaced = (
        len(sample) > 1 and has_numbers and agreement(" ") >= 3 * len(sample) - 3 and " " in sample[0].strip()
    )
    return " " if is_spaced else best
