"""The option `where`, which keeps the rows that have the wanted values, and the times of the other rows.

A district had no case on the days on which only other districts had some, so its counts span the whole file.
The columns of times are known only after filtering, so a file that was not held whole is skimmed again.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from compartc.diagnostics import error
from compartc.files import tidy
from compartc.spelling import did_you_mean, listed
from compartc.tables.sheets import Row, trimmed
from compartc.tables.sources import sheets_of
from compartc.tables.table import TextTable
from compartc.tables.time_columns import selects_times
from compartc.tables.titles import label_of, normalise_title, spellings, without_apostrophe

_MOST_REMEMBERED = 20_000


class _Filter(dict[str, bool]):
    """A mapping from a cell, as it is stored, to whether it has one of the wanted values.

    Verdicts are cached, up to a limit, and the cached cells also let a message say what the column has.
    `unseen` holds the wanted values that no cell has had yet.
    """

    def __init__(self, values: list[str], is_guessed: bool) -> None:
        self._is_guessed = is_guessed
        self._wanted = {normalise_title(label_of(x)): x for x in values}
        self.unseen = dict(self._wanted)

    def __missing__(self, stored: str) -> bool:
        texts = spellings(label_of(without_apostrophe(trimmed(tidy(stored)))), self._is_guessed)
        matches = self._wanted.keys() & set(map(normalise_title, texts))
        for key in matches:
            self.unseen.pop(key, None)
        if len(self) < _MOST_REMEMBERED:
            self[stored] = bool(matches)
        return bool(matches)


def filters_of(table: TextTable) -> dict[int, _Filter]:
    """Return the filter of each column that `where` names."""
    values: dict[int, list[str]] = {}
    for title, value in table.conventions.where:
        values.setdefault(table.column(title), []).append(value)
    return {k: _Filter(wanted, table.is_guessed) for k, wanted in values.items()}


def filter_rows(table: TextTable) -> list[Row]:
    """Return the rows in which each filtered column has one of its values."""
    filters = filters_of(table)
    rows = [row for row in table.rows if all(passes[row.cells[k]] for k, passes in filters.items())]
    for k in filters:
        labels = [row.cells[k] for row in table.rows if row.cells[k]]
        if (
            table.rows
            and table.rows[0].cells[k]
            and len(set(labels)) == len(labels)
            and 2 * len(labels) <= len(table.rows)
        ):
            message = f"`{table.title(k)}` has each label once, above empty cells, whose rows match none"
            table.warn(
                message,
                "if these were merged cells, fill each label down, or give the workbook",
                table.header,
                k,
            )
    if table.sheet.rest:
        rest = table.sheet.rest(filters, len(table.header.cells))
        rows += (row for row in rest if any(row.cells) and row.cells != table.header.cells)
    for place, (k, passes) in enumerate(filters.items()):
        if passes.unseen:
            value = next(iter(passes.unseen.values()))
            others = [f"`{table.header.cells[x]}`" for x in list(filters)[:place]]
            among = f", of those with the wanted {' and '.join(others)}," if others else ""
            known = dict.fromkeys(filter(None, map(trimmed, passes)))
            hint = did_you_mean(value, known, f"it has {listed(known)}" if known else "check the column")
            raise error(
                "E503", f"no row of `{table.name}`{among} has `{value}` in `{table.header.cells[k]}`", hint
            )
    return rows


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
