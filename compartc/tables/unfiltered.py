"""The times of the rows that `where` leaves out.

A district had no case on the days on which only other districts had some, so its counts span the whole file.
The columns of times are known only after filtering, so a file that was not held whole is skimmed again.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from compartc.files import tidy
from compartc.tables.filters import filters_of
from compartc.tables.sheets import Row, trimmed
from compartc.tables.sources import sheets_of
from compartc.tables.table import TextTable
from compartc.tables.time_columns import selects_times


class _Recorder(dict[str, bool]):
    """A filter that passes nothing, and so only collects the distinct cells."""

    def __missing__(self, stored: str) -> bool:
        self[stored] = False
        return False


def distinct_times(data: Any, whole: TextTable, columns: Sequence[int]) -> list[Row]:
    """Return a row for each distinct time in these columns of the file, with its other cells empty.

    `whole` is the table before filtering. Filters such as `year=2024` choose a span of time, and still apply.
    """
    width = len(whole.header.cells)
    rows = []
    for cells in dict.fromkeys(_times(data, whole, columns)):
        row = Row(whole.header.line, [""] * width)
        for k, cell in zip(columns, cells, strict=True):
            row.cells[k] = cell
        rows.append(row)
    return rows


def _times(data: Any, whole: TextTable, columns: Sequence[int]) -> Iterator[tuple[str, ...]]:
    """Yield the cells in these columns for each row that the filters on time keep, perhaps repeatedly."""
    filters = {k: x for k, x in filters_of(whole).items() if k in columns or selects_times(whole.title(k))}
    for row in whole.rows:
        if all(passes[row.cells[k]] for k, passes in filters.items()):
            yield tuple(row.cells[k] for k in columns)
    if whole.sheet.rest is None:
        return
    recorder = _Recorder()
    is_skimmed = len(columns) == 1 and columns[0] not in filters
    with sheets_of(data, whole.conventions) as (sheet,):
        assert sheet.rest
        for row in sheet.rest(
            filters | {columns[0]: recorder} if is_skimmed else filters, len(whole.header.cells)
        ):
            yield tuple(row.cells[k] for k in columns)
    for stored in recorder:
        yield (trimmed(tidy(stored)),)
