"""Ties the columns of a user's table to names of the model."""

import functools
import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from compartc.codegen.outline import Outline
from compartc.diagnostics import error
from compartc.simulate.arguments import to_number
from compartc.simulate.times import calendar_of
from compartc.simulate.trajectory import Vector
from compartc.spelling import element_names, listed
from compartc.tables.clock import TIME_TITLES, Calendar, Clock, find_clock
from compartc.tables.conventions import Conventions
from compartc.tables.counts import Series
from compartc.tables.reader import read_table
from compartc.tables.series import Gathered, Wanted
from compartc.tables.sheets import Row
from compartc.tables.strata import Axis, column_for, members_of
from compartc.tables.table import Table
from compartc.tables.window import within


class Data(NamedTuple):
    """A table as the user names it. `columns` maps names of the model, or `t`, to its headers."""

    source: Any
    columns: Mapping[str, str]
    conventions: Conventions
    since: Any = None
    until: Any = None
    # The headers that hold the labels of indices.
    indices: Mapping[str, str] = {}

    def of_model(self, outline: Outline) -> "Data":
        columns = {name: x for name, x in self.columns.items() if name not in outline.axes}
        return self._replace(
            columns=columns, indices={x: self.columns[x] for x in self.columns if x not in columns}
        )

    @property
    def named(self) -> dict[str, str]:
        return {name: header for name, header in self.columns.items() if name not in ("t", "date")}

    def table(self, names: Iterable[str]) -> Table:
        wanted = [*names, *self.columns.values(), *self.indices.values(), *TIME_TITLES]
        return read_table(self.source, self.conventions, wanted, over_time=True)

    def clock(self, table: Table, taken: Collection[int], calendar: Calendar | None) -> Clock:
        return find_clock(table, taken, calendar, self.columns.get("t", self.columns.get("date")))

    def window(self, outline: Outline, t: Vector) -> Any:
        """Which of these times lie from `since` to `until`."""
        to_time = functools.partial(to_number, outline=outline)
        inside = within(t, self.since, self.until, calendar_of(outline), to_time)
        if not inside.any():
            raise error(
                "E505",
                "no row is left",
                f"the rows lie at t = {t[0]:g} to {t[-1]:g}: widen `from` and `until`",
            )
        return inside


class Tied(NamedTuple):
    """The series of each name, all at the same times."""

    table: Table
    places: dict[str, int]
    # The columns that hold times, labels and covariates.
    keys: list[int]
    # Those whose counts were made here, from running totals or a line list.
    made: set[int]
    t: Vector
    series: dict[str, Series]
    # The usual time between two rows of the file, before any are summed.
    row_spacing: float
    # The other columns that a series needs, by its name and theirs.
    covariates: dict[tuple[str, str], Vector]

    @property
    def values(self) -> dict[str, Vector]:
        return {name: found.values for name, found in self.series.items()}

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


def in_strata(
    table: Table, data: Data, places: Mapping[str, int], outline: Outline, axes: Mapping[str, Sequence[str]]
) -> dict[str, Wanted]:
    """An array, with these `axes`, becomes its strata if the table has a column for each of its indices."""
    wanted, summed = {}, list(map(table.column, table.conventions.sum_over))
    columns: dict[str, int | None] = {name: table.column(header) for name, header in data.indices.items()}
    for name, place in places.items():
        for axis in (x for x in axes.get(name, ()) if x not in columns):
            taken = [*places.values(), *summed, *(k for k in columns.values() if k is not None)]
            columns[axis] = column_for(table, Axis(axis, outline.axes[axis]), taken)
        own = {k: axis for axis in axes.get(name, ()) if (k := columns[axis]) is not None}
        if not own or len(own) < len(axes[name]):
            wanted[name] = Wanted(place)
            continue
        members = [_members(table, k, Axis(axis, outline.axes[axis])) for k, axis in own.items()]
        names = element_names(name, [outline.axes[axis] for axis in own.values()])
        for element, labels in zip(names, itertools.product(*members), strict=True):
            is_compared = all(some or _absent_is_zero(table, k) for k, some in zip(own, labels, strict=True))
            if element not in places and is_compared:
                wanted[element] = Wanted(place, labels=dict(zip(own, labels, strict=True)))
    for axis in data.indices.keys() - {x for name in places for x in axes.get(name, ())}:
        raise error(
            "E505", f"no series has the index `{axis}`", f"leave out `--column {axis}={data.indices[axis]}`"
        )
    return wanted


def _is_filtered(table: Table, column: int) -> bool:
    return any(table.column(title) == column for title, _ in table.conventions.where)


def _absent_is_zero(table: Table, column: int) -> bool:
    """Return whether a label that this column lacks had no cases: in a line list, unless `where` chose."""
    return bool(table.conventions.count) and not _is_filtered(table, column)


def _members(table: Table, column: int, axis: Axis) -> list[list[str]]:
    places: dict[str, tuple[Row, int]] = {}
    for row in table.rows:
        places.setdefault(row.cells[column], (row, column))
    members = members_of(table, places, axis, is_whole=False)
    if absent := [label for label, some in zip(axis.labels, members, strict=True) if not some]:
        if _is_filtered(table, column):
            cause, hint = f"{table.conventions.written('where')} keeps", "to compare them, give it for each"
        else:
            cause, hint = f"`{table.title(column)}` has", "check that the table spells them as the spec does"
        outcome = "counted as 0" if _absent_is_zero(table, column) else "not compared"
        message = f"{cause} no rows for {listed(absent)} of `{axis.name}`: those are {outcome}"
        table.warn(message, hint, table.header, column)
    return members


def tie(
    table: Table,
    data: Data,
    wanted: Mapping[str, Wanted],
    outline: Outline,
    covariates: Mapping[tuple[str, str], Wanted] | None = None,
    since_previous: bool | None = None,
) -> Tied:
    calendar, covariates = calendar_of(outline), covariates or {}
    places = {name: x.column for name, x in wanted.items()}
    clock = data.clock(table, [*places.values(), *(k for x in wanted.values() for k in x.labels)], calendar)
    bounds = (data.since, data.until)
    gathered = Gathered(table, {**wanted, **covariates}, calendar, clock, bounds, since_previous)
    filled = {
        x: own for x, own in gathered.series.items() if x in covariates or not np.isnan(own.values).all()
    }
    t, found = aligned(filled)
    series = {name: found[name] for name in wanted if name in found}
    steps = np.diff(gathered.timeline.end)
    return Tied(
        table,
        places={name: places[name] for name in series},
        keys=[*clock.columns, *gathered.keys, *(x.column for x in covariates.values())],
        made=set(places.values()) if table.conventions.count else gathered.running,
        t=t,
        series=series,
        row_spacing=float(np.median(steps)) if len(steps) else 1.0,
        covariates={key: found[key].values for key in covariates},
    )


def aligned(series: Mapping[Any, Series]) -> tuple[Vector, dict[Any, Series]]:
    """Each at the times of all."""
    t, found = np.unique(np.concatenate([x.t for x in series.values()])), {}
    for name, own in series.items():
        found[name] = wide = Series(t, np.full(len(t), np.nan), np.full(len(t), np.nan), [None] * len(t))
        places = np.searchsorted(t, own.t)
        wide.began[places], wide.values[places] = own.began, own.values
        for place, row in zip(places, own.rows, strict=True):
            wide.rows[place] = row
    return t, found
