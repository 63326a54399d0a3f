"""Gives wide tables and line lists the shape of others: a row for each value, with its time and labels."""

import itertools

from compartc.diagnostics import Place, error
from compartc.tables.numbers import is_number
from compartc.tables.sheets import Row
from compartc.tables.table import Table
from compartc.tables.titles import TOTALS, loosely
from compartc.tables.writer import free_title

VALUE, COUNT = "value", "count"


class Unfolded(Table):
    """A wide table. After the columns of its labels come those of the time, and of the values."""

    def __init__(self, wide: Table, across: list[int]) -> None:
        titles, conventions = wide.header.cells, wide.conventions
        self._wide, self._labels = wide, [k for k in range(len(titles)) if k not in set(across)]
        self._origins: dict[int, tuple[Row, int]] = {}
        rows = []
        for row in wide.rows:
            labels = [row.cells[k] for k in self._labels]
            for k in across:
                rows.append(Row(row.line, [*labels, titles[k], row.cells[k]]))
                self._origins[id(rows[-1])] = row, k
        # The values have no header, so they take the one that the user calls them by.
        known = {
            loosely(x) for row in (wide.header, *wide.rows) for x in map(row.cells.__getitem__, self._labels)
        }
        name = next((x for x in conventions.cumulative if loosely(x) not in known), VALUE)
        own = [titles[k] + "_" * (loosely(titles[k]) in ("date", loosely(name))) for k in self._labels]
        super().__init__(wide.sheet, Row(wide.header.line, [*own, "date", name]), rows, conventions)
        self.made_column = self.aliases[VALUE] = len(own) + 1
        self.left_out, self.notes = wide.left_out, wide.notes

    def place(self, row: Row, column: int) -> Place:
        origin, k = self._origins.get(id(row), (self._wide.header, 0))
        if column < len(self._labels):
            return self._wide.place(origin, self._labels[column])
        return self._wide.place(self._wide.header if column == len(self._labels) else origin, k)


def reshaped(table: Table, across: list[int], wanted: list[str]) -> Table:
    if across:
        table.conventions.refuse(["count"], "a table with dates across its header")
        table = Unfolded(table, across)
    elif table.conventions.count:
        _add_counts(table)
    if (values := table.find_column(VALUE)) is not None:
        _add_views(table, values, wanted)
    return table


def _add_counts(table: Table) -> None:
    table.conventions.refuse(["cumulative", "dated"], "a line list")
    if table.conventions.missing == "unknown":
        hint = "leave it out: a day without a row in a line list had no case"
        raise error(
            "E505", f"{table.conventions.written('missing', 'unknown')} does not apply to a line list", hint
        )
    table.column(table.conventions.count or "")
    if (own := table.find_column(COUNT)) is not None:
        message = f"each row is counted once, whatever its `{table.title(own)}`"
        table.warn(
            message, "if rows are not single cases, " + table.conventions.remedy("sum_over", ("COLUMN",))
        )
        table.header.cells[own] = free_title(table.title(own), table.header.cells)
    table.made_column = table.add_column(COUNT, itertools.repeat("1"))


def _add_views(table: Table, values: int, wanted: list[str]) -> None:
    """Where one column has all the values, the rows with one label serve as a column of that name."""
    missing = {loosely(x) for x in wanted if table.find_column(x) is None} - set(TOTALS)
    for k in (k for k in range(len(table.header.cells)) if k != values):
        for label in table.cells(k) if missing else ():
            if loosely(label) in missing and not is_number(label):
                missing.remove(loosely(label))
                table.views[table.add_column(label, [row.cells[values] for row in table.rows])] = k, label
