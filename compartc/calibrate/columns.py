"""Ties the columns of a user's table to names of the model."""

import datetime
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from compartc.codegen.outline import Outline
from compartc.diagnostics import error
from compartc.simulate.settings import to_number
from compartc.simulate.trajectory import Vector
from compartc.tables.conventions import Conventions
from compartc.tables.reader import Table, read_table
from compartc.tables.series import TIME_TITLES, calendar_from, time_column, timed_rows
from compartc.tables.sheets import Row


class Data(NamedTuple):
    """A table as the user names it. `columns` maps names of the model, or `t`, to its headers."""

    source: Any
    columns: Mapping[str, str]
    conventions: Conventions
    since: Any = None
    until: Any = None

    @property
    def named(self) -> dict[str, str]:
        return {name: header for name, header in self.columns.items() if name not in ("t", "date")}

    def table(self, names: Iterable[str]) -> Table:
        return read_table(self.source, self.conventions, [*names, *self.columns.values(), *TIME_TITLES])

    def window(self, outline: Outline, t: Vector) -> Any:
        """Which of these times lie from `since` to `until`."""
        low = -np.inf if self.since is None else to_number(self.since, "`from`", outline)
        high = np.inf if self.until is None else to_number(self.until, "`until`", outline)
        if not (inside := (low <= t) & (t <= high)).any():
            raise error(
                "E505",
                "no row is left",
                f"the rows lie at t = {t[0]:g} to {t[-1]:g}: widen `from` and `until`",
            )
        return inside


class Tied(NamedTuple):
    """The values of each name, in order of time. NaN where a cell is empty."""

    table: Table
    places: dict[str, int]
    clock: int
    t: Vector
    values: dict[str, Vector]
    rows: dict[str, list[Row | None]]

    @property
    def headers(self) -> dict[str, str]:
        return {name: self.table.header.cells[k] for name, k in self.places.items()}


def matching(table: Table, data: Data, names: Collection[str]) -> dict[str, int]:
    """The columns that the user names, and those that have one of these names as their title."""
    places = {name: table.column(header) for name, header in data.named.items()}
    exact = set(names).intersection(table.header.cells)
    for name in (name for name in names if name not in places):
        found = table.find_column(name)
        is_free = found is not None and (name in exact or table.header.cells[found] not in exact)
        if found is not None and is_free and found not in places.values():
            places[name] = found
    return places


def tie(table: Table, data: Data, places: dict[str, int], outline: Outline) -> Tied:
    first_day = datetime.date.fromisoformat(outline.first_day) if outline.first_day else None
    chosen = data.columns.get("t", data.columns.get("date"))
    clock = time_column(table, places.values(), bool(first_day)) if chosen is None else table.column(chosen)
    found = timed_rows(table, clock, list(places.values()), calendar_from(first_day, outline.start))
    values, rows = {}, {}
    for k, (name, column) in enumerate(places.items()):
        cells = [cells[k] for cells in found.values()]
        if not any(cells):
            raise table.fault(table.header, column, "this column holds no values", "fill it, or name another")
        values[name] = np.array([cell[1] if cell else np.nan for cell in cells])
        rows[name] = [cell[0] if cell else None for cell in cells]
    return Tied(table, places, clock, np.array(list(found)), values, rows)
