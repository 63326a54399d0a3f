"""The matching of the columns of a user's table to names of the model."""

import functools
import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic, error
from compartc.diagnostics.options import option
from compartc.inference.observations.history import History
from compartc.simulate.arguments import to_number
from compartc.simulate.times import calendar_of
from compartc.simulate.trajectory import Vector
from compartc.spelling import element_names, listed
from compartc.tables.conventions import Conventions
from compartc.tables.counts import Series
from compartc.tables.reader import read_table
from compartc.tables.series import ExtractedSeries, SeriesRequest
from compartc.tables.sheets import Row
from compartc.tables.strata import Axis, column_for, members_of
from compartc.tables.table import TextTable
from compartc.tables.time_columns import TIME_TITLES, Calendar, TimeColumns, find_clock
from compartc.tables.versions import Versions
from compartc.tables.window import rows_in_window

# Beside a period without any count, the counts are usually no higher than this.
_SMALL_COUNT = 4


class DataSource(NamedTuple):
    """A table as the user names it. `columns` maps names of the model, or `t`, to its headers.

    For `compare`, the `source` may be a list of tables.
    """

    source: Any
    columns: Mapping[str, str]
    conventions: Conventions
    since: Any = None
    until: Any = None
    # The headers that hold the labels of indices.
    indices: Mapping[str, str] = {}
    # If given, this keeps the versions of each table that is read, by its `id`, for `at_version`.
    opened: dict[int, Versions] | None = None

    def of_model(self, outline: Outline) -> "DataSource":
        """Return a copy in which the model's indices have moved from `columns` to `indices`."""
        columns = {name: x for name, x in self.columns.items() if name not in outline.axes}
        return self._replace(
            columns=columns, indices={x: self.columns[x] for x in self.columns if x not in columns}
        )

    @property
    def named(self) -> dict[str, str]:
        """Return the headers that the user gave for names of the model, without that of the time."""
        return {name: header for name, header in self.columns.items() if name not in ("t", "date")}

    @property
    def _time(self) -> str | None:
        """Return the header that the user gave for the times, if any."""
        return self.columns.get("t", self.columns.get("date"))

    def table(self, names: Iterable[str]) -> TextTable:
        """Read the table, in which these names and the user's headers are looked for."""
        wanted = [*names, *self.columns.values(), *self.indices.values(), *TIME_TITLES]
        labels = list(self.indices.values())
        source = (self.opened or {}).get(id(self.source), self.source)
        table = read_table(source, self.conventions, wanted, over_time=True, time=self._time, labels=labels)
        if table.versions and self.opened is not None:
            self.opened[id(self.source)] = table.versions
        return table

    def table_as_reported(self, names: Iterable[str]) -> TextTable:
        """Read the table for a method that has no likelihood, and so cannot correct its recent rows."""
        self.conventions.refuse(["revisions"], "a method without a likelihood")
        table = self.table(names)
        if table.as_of:
            table.conventions = table.conventions._replace(revisions="ignore")
            message = f"the rows are taken as they stood on {table.as_of}, and the latest may be incomplete"
            table.notes.append(Diagnostic("W618", message, f"to leave those out, give {option('until')}"))
        return table

    def at_version(self, name: str) -> "DataSource":
        """Return the data as they were known in an earlier version, all of whose rows lie before `until`."""
        return self._replace(conventions=self.conventions._replace(as_of=name), until=None)

    def clock(self, table: TextTable, taken: Collection[int], calendar: Calendar | None) -> TimeColumns:
        """Return the table's columns of time, which are not among those `taken`."""
        return find_clock(table, taken, calendar, self._time)

    def window(self, outline: Outline, t: Vector) -> Any:
        """Return which of these times lie from `since` to `until`. It is an error if none does."""
        to_time = functools.partial(to_number, outline=outline)
        inside = rows_in_window(t, self.since, self.until, calendar_of(outline), to_time)
        if not inside.any():
            raise error(
                "E505",
                "no row is left",
                f"the rows lie at t = {t[0]:g} to {t[-1]:g}: widen {option('since')} and {option('until')}",
            )
        return inside


class AlignedColumns(NamedTuple):
    """The series of each name, all at the times `t`. `places` has the position of each name's column."""

    table: TextTable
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
    # The series in earlier versions, if the table has versions.
    history: History | None = None

    @property
    def values(self) -> dict[str, Vector]:
        return {name: series.values for name, series in self.series.items()}

    @property
    def headers(self) -> dict[str, str]:
        return {name: self.table.header.cells[k] for name, k in self.places.items()}


def match_columns(table: TextTable, data: DataSource, names: Collection[str]) -> dict[str, int]:
    """Return the position of each column that the user names, or that has one of `names` as title."""
    places = {name: table.column(header) for name, header in data.named.items()}
    exact = set(names).intersection(table.header.cells)
    for name in names:
        if name in places:
            continue
        column = table.find_column(name)
        is_free = column is not None and (name in exact or table.header.cells[column] not in exact)
        if column is not None and is_free and column not in places.values():
            places[name] = column
    return places


def in_strata(
    table: TextTable,
    data: DataSource,
    places: Mapping[str, int],
    outline: Outline,
    axes: Mapping[str, Sequence[str]],
) -> dict[str, SeriesRequest]:
    """Return what to read for each series, given the column of each name.

    An array, with these `axes`, becomes its strata if the table has a column for each of its indices.
    """
    wanted = {}
    summed = list(map(table.column, table.conventions.sum_over))
    columns: dict[str, int | None] = {name: table.column(header) for name, header in data.indices.items()}
    for name, place in places.items():
        for axis in axes.get(name, ()):
            if axis in columns:
                continue
            taken = [*places.values(), *summed, *(k for k in columns.values() if k is not None)]
            columns[axis] = column_for(table, Axis(axis, outline.axes[axis]), taken)
        axis_by_column = {k: axis for axis in axes.get(name, ()) if (k := columns[axis]) is not None}
        if not axis_by_column or len(axis_by_column) < len(axes[name]):
            wanted[name] = SeriesRequest(place)
            continue
        members = [_members(table, k, Axis(axis, outline.axes[axis])) for k, axis in axis_by_column.items()]
        names = element_names(name, [outline.axes[axis] for axis in axis_by_column.values()])
        for element, labels in zip(names, itertools.product(*members), strict=True):
            is_compared = all(
                spellings or _absent_is_zero(table, k)
                for k, spellings in zip(axis_by_column, labels, strict=True)
            )
            if element not in places and is_compared:
                wanted[element] = SeriesRequest(place, labels=dict(zip(axis_by_column, labels, strict=True)))
    unused = data.indices.keys() - {x for name in places for x in axes.get(name, ())}
    if unused:
        axis = next(iter(unused))
        raise error(
            "E505",
            f"no series has the index `{axis}`",
            f"leave out {option('columns', {axis: data.indices[axis]})}",
        )
    return wanted


def _is_filtered(table: TextTable, column: int) -> bool:
    """Return whether the option `where` selects rows by this column."""
    return any(table.column(title) == column for title, _ in table.conventions.where)


def _absent_is_zero(table: TextTable, column: int) -> bool:
    """Return whether a label that this column lacks had no cases: in a line list, unless `where` chose."""
    return bool(table.conventions.count) and not _is_filtered(table, column)


def _members(table: TextTable, column: int, axis: Axis) -> list[list[str]]:
    """Return the cells of a column that belong to each label of an axis. Warn of labels with none."""
    places: dict[str, tuple[Row, int]] = {}
    for row in table.rows:
        places.setdefault(row.cells[column], (row, column))
    members = members_of(table, places, axis, is_whole=False)
    if absent := [label for label, spellings in zip(axis.labels, members, strict=True) if not spellings]:
        if _is_filtered(table, column):
            cause, hint = f"{table.conventions.written('where')} keeps", "to compare them, give it for each"
        else:
            cause, hint = f"`{table.title(column)}` has", "check that the table spells them as the spec does"
        outcome = "counted as 0" if _absent_is_zero(table, column) else "not compared"
        message = f"{cause} no rows for {listed(absent)} of `{axis.name}`: those are {outcome}"
        table.warn(message, hint, table.header, column)
    return members


def align_columns(
    table: TextTable,
    data: DataSource,
    wanted: Mapping[str, SeriesRequest],
    outline: Outline,
    covariates: Mapping[tuple[str, str], SeriesRequest] | None = None,
    since_previous: bool | None = None,
) -> AlignedColumns:
    """Read the wanted series and their covariates, and align them at the times of all.

    A series without any value is left out. `since_previous` says that each count is all since the row before.
    """
    calendar, covariates = calendar_of(outline), covariates or {}
    places = {name: x.column for name, x in wanted.items()}
    clock = data.clock(table, [*places.values(), *(k for x in wanted.values() for k in x.labels)], calendar)
    bounds = (data.since, data.until)
    gathered = ExtractedSeries(table, {**wanted, **covariates}, calendar, clock, bounds, since_previous)
    filled = {
        x: item for x, item in gathered.series.items() if x in covariates or not np.isnan(item.values).all()
    }
    t, at_all_times = align_series(filled)
    series = {name: at_all_times[name] for name in wanted if name in at_all_times}
    steps = np.diff(gathered.timeline.end)
    history = History(table, wanted, calendar, clock, data.since, since_previous) if table.versions else None
    return AlignedColumns(
        table,
        places={name: places[name] for name in series},
        keys=[*clock.columns, *gathered.keys, *(x.column for x in covariates.values())],
        made=set(places.values()) if table.conventions.count else gathered.running,
        t=t,
        series=series,
        row_spacing=float(np.median(steps)) if len(steps) else 1.0,
        covariates={key: at_all_times[key].values for key in covariates},
        history=history,
    )


def align_series(series: Mapping[Any, Series]) -> tuple[Vector, dict[Any, Series]]:
    """Return the times of all series together, and each series at those, with NaN where it has none."""
    t = np.unique(np.concatenate([x.t for x in series.values()]))
    widened = {}
    for name, item in series.items():
        widened[name] = wide = Series(t, np.full(len(t), np.nan), np.full(len(t), np.nan), [None] * len(t))
        places = np.searchsorted(t, item.t)
        wide.began[places], wide.values[places] = item.began, item.values
        for place, row in zip(places, item.rows, strict=True):
            wide.rows[place] = row
    return t, widened


def left_out_zeros(title: str, t: Vector, values: Vector, conventions: Conventions) -> list[Diagnostic]:
    """Return a warning if these counts are never 0, and have gaps where they are small."""
    if conventions.missing or len(t) < 3 or values.min() < 1 or (values % 1).any():
        return []
    steps = np.diff(t)
    periods = steps / steps.min()
    if np.abs(periods - np.rint(periods)).max() > 0.3:  # months differ in length
        return []
    is_gap = periods > 1.5
    if not is_gap.any() or np.median(np.minimum(values[:-1], values[1:])[is_gap]) > _SMALL_COUNT:
        return []
    lacking = int(np.sum(np.rint(periods) - 1))
    message = (
        f"zeros seem to be left out of `{title}`: it is never 0, "
        f"and lacks {lacking:,} of {len(t) + lacking:,} rows where its counts are small"
    )
    hint = (
        f"if nothing was counted there, {conventions.remedy('missing', ('zero',))}, or growth will seem "
        f"too slow; if those counts are not known, {conventions.remedy('missing', ('unknown',))}"
    )
    return [Diagnostic("W601", message, hint)]
