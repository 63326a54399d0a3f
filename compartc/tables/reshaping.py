"""Conversion of wide tables and line lists to long form: a row for each value, with its time and labels.

A wide table has times across its header. A line list has a row for each case.
"""

import itertools

from compartc.diagnostics import Place, error
from compartc.tables.numbers import is_number
from compartc.tables.sheets import Row
from compartc.tables.table import TextTable
from compartc.tables.titles import TOTALS, normalise_title
from compartc.tables.writer import free_title

VALUE, COUNT = "value", "count"


class MeltedTable(TextTable):
    """A wide table in long form. After the columns of its labels come `date` and the values.

    `across` are the columns of the wide table whose titles are times.
    """

    def __init__(self, wide: TextTable, across: list[int]) -> None:
        titles = wide.header.cells
        options = wide.conventions
        self._wide = wide
        self._labels = [k for k in range(len(titles)) if k not in set(across)]
        # By the `id` of each new row: the row and the column of the wide table that hold its value.
        self._origins: dict[int, tuple[Row, int]] = {}
        rows = []
        for row in wide.rows:
            labels = [row.cells[k] for k in self._labels]
            for k in across:
                rows.append(Row(row.line, [*labels, titles[k], row.cells[k]]))
                self._origins[id(rows[-1])] = row, k
        # The values have no header, so they take the one that the user calls them by.
        known = {
            normalise_title(x)
            for row in (wide.header, *wide.rows)
            for x in map(row.cells.__getitem__, self._labels)
        }
        name = next((x for x in options.cumulative if normalise_title(x) not in known), VALUE)
        taken = ("date", normalise_title(name))
        label_titles = [
            f"{titles[k]}_" if normalise_title(titles[k]) in taken else titles[k] for k in self._labels
        ]
        super().__init__(wide.sheet, Row(wide.header.line, [*label_titles, "date", name]), rows, options)
        self.made_column = self.aliases[VALUE] = len(label_titles) + 1
        self.left_out = wide.left_out
        self.notes = wide.notes

    def place(self, row: Row, column: int) -> Place:
        """Return where a cell stood in the wide table."""
        origin, k = self._origins.get(id(row), (self._wide.header, 0))
        if column < len(self._labels):
            return self._wide.place(origin, self._labels[column])
        return self._wide.place(self._wide.header if column == len(self._labels) else origin, k)


def to_long_form(table: TextTable, across: list[int], wanted: list[str]) -> TextTable:
    """Return the table in long form, with a view for each `wanted` title that is one of its labels."""
    if across:
        table.conventions.refuse(["count"], "a table with dates across its header")
        table = MeltedTable(table, across)
    elif table.conventions.count:
        _add_counts(table)
    if (values := table.find_column(VALUE)) is not None:
        _add_views(table, values, wanted)
    return table


def _add_counts(table: TextTable) -> None:
    """Give a line list a column `count` of ones, after checking its options."""
    table.conventions.refuse(["cumulative", "dated"], "a line list")
    if table.conventions.missing == "unknown":
        hint = "leave it out: a day without a row in a line list had no case"
        raise error(
            "E505", f"{table.conventions.written('missing', 'unknown')} does not apply to a line list", hint
        )
    table.column(table.conventions.count or "")  # it raises if there is no such column
    if (existing := table.find_column(COUNT)) is not None:
        message = f"each row is counted once, whatever its `{table.title(existing)}`"
        table.warn(
            message, "if rows are not single cases, " + table.conventions.remedy("sum_over", ("COLUMN",))
        )
        table.header.cells[existing] = free_title(table.title(existing), table.header.cells)
    table.made_column = table.add_column(COUNT, itertools.repeat("1"))


def _add_views(table: TextTable, values: int, wanted: list[str]) -> None:
    """Add a view for each wanted title that is a label and no column.

    Where one column has all the `values`, the rows with one label serve as a column of that name.
    """
    missing = {normalise_title(x) for x in wanted if table.find_column(x) is None} - set(TOTALS)
    for k in range(len(table.header.cells)):
        if k == values or not missing:
            continue
        for label in table.cells(k):
            if normalise_title(label) in missing and not is_number(label):
                missing.remove(normalise_title(label))
                view = table.add_column(label, [row.cells[values] for row in table.rows])
                table.views[view] = k, label
