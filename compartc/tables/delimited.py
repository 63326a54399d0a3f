"""Reading of delimited text, such as CSV. A file that is filtered is never held whole."""

import collections
import contextlib
import csv
import functools
import gc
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
_MOST_REMEMBERED = 50_000


def from_text(stream: IO[bytes], path: Path, options: Conventions) -> Sheet:
    """Return the sheet of a text file, whose encoding and delimiter are detected.

    Under `where`, only the first lines are read now. The sheet's `rest` reads the others.
    """
    if not options.where:
        hint = options.remedy("where", ("COLUMN=VALUE",), "keep only what the model needs")
        stream = io.BytesIO(read_all(stream, path, hint))
    encoding = options.encoding or encoding_of(stream, path)
    stream.seek(0)
    text = io.TextIOWrapper(stream, encoding)
    with _in_encoding(path, encoding):
        if options.where:
            first_lines = "".join(itertools.islice(text, HEAD))
            head = _to_end_of_row(first_lines, text)
        else:
            head = text.read()
    lines = tidy(head).removesuffix("\n").split("\n")
    if re.match(r'\s*\[?\s*\{\s*"', "".join(lines[:_LINES_SAMPLED])):
        raise error(
            "E503", f"`{path}` is JSON, not a table", "give a .csv or .xlsx file with a row of column names"
        )
    if stated := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0]):
        lines[0] = ""
    delimiter = stated[1] if stated else _delimiter(lines)
    is_guessed = not options.encoding and not encoding.startswith("utf")
    rest = functools.partial(_passing_rows, text, path, delimiter, len(lines)) if options.where else None
    return Sheet(str(path), "", _rows(path, lines, delimiter), lines, delimiter, is_guessed, rest=rest)


@contextlib.contextmanager
def _in_encoding(path: Path, encoding: str) -> Iterator[None]:
    """Turn a failure to decode into an error for the user."""
    try:
        yield
    except UnicodeError:
        raise error("E503", f"`{path}` is not in {encoding}", "name another encoding") from None


def _to_end_of_row(lines: str, text: IO[str]) -> str:
    """Return `lines`, with a few more from `text` if they end within quotes."""
    for _ in range(_MOST_LINES_IN_A_ROW + 1):
        if '"' not in lines or not lines.count('"') % 2:
            break
        lines += text.readline()
    return lines


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    ended = (f"{line.strip()}\n" for line in lines) if delimiter == " " else lines
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True)


def _quote_error(
    path: Path | None, line: int, cause: Any = "a quote is opened and not closed"
) -> CompartcError:
    return error("E503", f"`{path}`, line {line}: {cause}", "check its quotes")


def _numbered_rows(path: Path | None, lines: Iterable[str], delimiter: str, before: int = 0) -> Iterator[Row]:
    """Yield the rows with their line numbers, given that `before` lines precede these.

    Without a path this is a trial of the delimiter, which stops at a fault and raises nothing.
    """
    reader = _reader(lines, delimiter)
    line = 1
    try:
        for cells in reader:
            if path and reader.line_num > line + _MOST_LINES_IN_A_ROW:
                raise _quote_error(path, before + line)
            yield Row(before + line, cells)
            line = reader.line_num + 1
    except csv.Error as cause:
        if path:
            raise _quote_error(path, before + line, cause) from None


def _rows(path: Path | None, lines: Iterable[str], delimiter: str) -> list[Row]:
    """Return the rows that are not empty, with their cells trimmed."""
    rows = _numbered_rows(path, (f"{x}\n" for x in lines), delimiter)
    trim = functools.lru_cache(_MOST_REMEMBERED)(trimmed)  # most cells of a long table come many times
    with _without_garbage_collection():
        return [Row(line, cells) for line, stored in rows if any(cells := list(map(trim, stored)))]


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause the search for cycles, which would pass over a growing list of rows again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _passing_rows(
    text: io.TextIOWrapper, path: Path, delimiter: str, before: int, filters: Filters, width: int
) -> Iterator[Row]:
    """Yield the remaining rows that pass the filters, reading a block at a time.

    A row with more than `width` cells is yielded too, so that the table can refuse it.
    """
    from compartc.tables.skimming import Skimmer  # it needs NumPy, which `--help` does without

    skimmer = Skimmer(delimiter, width, *next(iter(filters.items()))) if filters else None
    with _in_encoding(path, text.encoding):
        while block := _to_end_of_row(text.read(BLOCK) + text.readline(), text):
            if not block.endswith("\n"):
                block += "\n"
            skimmed = None if skimmer is None else skimmer.passing(block)
            if skimmed is None:
                rows = _numbered_rows(path, io.StringIO(block), delimiter, before)
                count = block.count("\n")
            else:
                places, lines, count = skimmed
                rows = map(Row, [before + 1 + k for k in places], _reader(lines, delimiter))
            for line, cells in rows:
                cells += [""] * (width - len(cells))
                if any(map(trimmed, cells[width:])):
                    yield Row(line, cells)
                elif all(passes[cells[k]] for k, passes in filters.items()):
                    yield Row(line, [trimmed(x if x.isascii() else tidy(x)) for x in cells])
            before += count


def _delimiter(lines: list[str]) -> str:
    """Return the delimiter that cuts most lines into the same number of cells."""
    sample = list(itertools.islice((x for x in lines if x.strip() and not x.startswith("#")), _LINES_SAMPLED))

    def agreement(delimiter: str) -> int:
        widths = collections.Counter(len(row.cells) for row in _rows(None, sample, delimiter))
        # A header may be one cell short, and a row may lack empty cells at its end.
        return 2 * (widths.total() - widths[1]) + max(
            (n for width, n in widths.items() if width > 1), default=0
        )

    best = max(_DELIMITERS, key=agreement)
    if agreement(best) > len(sample):
        return best
    has_numbers = all(
        re.search(r"(?:^|\s)[-+]?[\d.]+(?:[eE][-+]?\d+)?(?:\s|$)|\sNA\b", x) for x in sample[1:]
    )
    is_spaced = (
        len(sample) > 1 and has_numbers and agreement(" ") >= 3 * len(sample) - 3 and " " in sample[0].strip()
    )
    return " " if is_spaced else best
