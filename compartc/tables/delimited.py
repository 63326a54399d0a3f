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
from compartc.files import BLOCK, encoding_of, read_all, tidy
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
        head = (
            _to_end_of_row("".join(itertools.islice(text, HEAD)), text) if conventions.where else text.read()
        )
    lines = tidy(head).removesuffix("\n").split("\n")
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


def _to_end_of_row(lines: str, text: IO[str]) -> str:
    """With further lines, if these end within quotes."""
    for _ in range(_MOST_LINES_IN_A_ROW + 1):
        if '"' not in lines or not lines.count('"') % 2:
            break
        lines += text.readline()
    return lines


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    ended = (f"{line.strip()}\n" for line in lines) if delimiter == " " else lines
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True)


def _unclosed(path: Path | None, line: int, cause: Any = "a quote is opened and not closed") -> CompartcError:
    return error("E503", f"`{path}`, line {line}: {cause}", "check its quotes")


def _numbered(path: Path | None, lines: Iterable[str], delimiter: str, before: int = 0) -> Iterator[Row]:
    """Without a path it is a trial, and stops at a fault."""
    reader, line = _reader(lines, delimiter), 1
    try:
        for cells in reader:
            if path and reader.line_num > line + _MOST_LINES_IN_A_ROW:
                raise _unclosed(path, before + line)
            yield Row(before + line, cells)
            line = reader.line_num + 1
    except csv.Error as cause:
        if path:
            raise _unclosed(path, before + line, cause) from None


def _rows(path: Path | None, lines: Iterable[str], delimiter: str) -> list[Row]:
    rows = _numbered(path, (f"{x}\n" for x in lines), delimiter)
    return [Row(line, cells) for line, stored in rows if any(cells := list(map(trimmed, stored)))]


def _passing(
    text: io.TextIOWrapper, path: Path, delimiter: str, before: int, filters: Filters, width: int
) -> Iterator[Row]:
    from compartc.tables.skimming import Skimmer  # it needs NumPy, which `--help` does without

    skimmer = Skimmer(delimiter, width, *next(iter(filters.items()))) if filters else None
    with _in_encoding(path, text.encoding):
        while block := _to_end_of_row(text.read(BLOCK) + text.readline(), text):
            block += "\n" * (not block.endswith("\n"))
            if skimmer is None or (found := skimmer.passing(block)) is None:
                rows, count = _numbered(path, io.StringIO(block), delimiter, before), block.count("\n")
            else:
                places, lines, count = found
                rows = map(Row, [before + 1 + k for k in places], _reader(lines, delimiter))
            for line, cells in rows:
                cells += [""] * (width - len(cells))
                if any(map(trimmed, cells[width:])):
                    yield Row(line, cells)
                elif all(passes[cells[k]] for k, passes in filters.items()):
                    yield Row(line, [trimmed(x if x.isascii() else tidy(x)) for x in cells])
            before += count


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
