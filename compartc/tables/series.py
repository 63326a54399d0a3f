"""Extraction of time series from the columns of a table.

A count, such as new cases, belongs to a period. A level, such as the beds in use, belongs to a moment. A part
is the rows that have one combination of labels, such as those of one district. A series is the sum of its
parts at each time of the table's `Timeline`.
"""

import collections
import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.diagnostics.options import option
from compartc.files import File
from compartc.spelling import counted, listed
from compartc.tables.conventions import OF_ARRAYS, Conventions
from compartc.tables.counts import Series, new_counts, period_sums, with_beginnings
from compartc.tables.layout import is_time
from compartc.tables.numbers import is_blank, is_missing, is_number
from compartc.tables.periods import start_of_week
from compartc.tables.reader import read_table
from compartc.tables.repeats import distinguishing_columns, repeated_time_error, totals_among
from compartc.tables.series_warnings import SERIES_WARNINGS
from compartc.tables.sheets import Row
from compartc.tables.table import TextTable
from compartc.tables.time_columns import TIME_TITLES, Calendar, TimeColumns, find_clock
from compartc.tables.timeline import Timeline, Vector
from compartc.tables.titles import TOTALS, names_rate, normalise_title

COUNT, LEVEL, EITHER = "count", "level", "either"
_UNDATED = ("unknown", "unk", "pending", "not known", "missing")


class SeriesRequest(NamedTuple):
    """A request for a series: the sum of a column over the rows that have certain labels.

    `labels` maps each column of labels to those that are wanted. `kind` is `COUNT`, `LEVEL` or `EITHER`. A
    column that does not add up, such as the share of cases that is reported, gives the value that those rows
    have in common, and is never filled with 0.
    """

    column: int
    kind: str = EITHER
    labels: Mapping[int, Collection[str]] = {}
    adds_up: bool = True


class _Part(NamedTuple):
    """The value at each time of the timeline, and the index of the row that has it, or -1 if none does."""

    values: Vector
    rows: Any


def read_series(
    file: File,
    title: str,
    options: Conventions,
    notes: list[Diagnostic],
    calendar: Calendar,
    is_linear: bool,
) -> list[tuple[float, float]]:
    """Return a column as (time, value) pairs in order of time, and add the warnings to `notes`.

    The value of a period is placed at its first day, or at its middle if the interpolation `is_linear`.
    Missing values are left out.
    """
    options.refuse((*OF_ARRAYS, "zeros"), "a series over time")
    table = read_table(file, options, [title, *TIME_TITLES], over_time=True)
    column = table.column(title)
    time_columns = find_clock(table, [column], calendar, None)
    extracted = ExtractedSeries(table, {title: SeriesRequest(column)}, calendar, time_columns)
    t, began, values, _ = extracted.series[title]
    notes += table.warnings
    first = np.fmin(began + 1, t)
    times = (first + t) / 2 if is_linear else first
    return [(time, x) for time, x in zip(times.tolist(), values.tolist(), strict=True) if not math.isnan(x)]


class ExtractedSeries:
    """The series that were requested of a table. Warnings about them are added to the table.

    Attributes:
        series: The `Series` for each request, under the request's name.
        timeline: The periods of the rows.
        rows: The rows that have a time.
        keys: The columns of labels that select rows, or that are summed over.
        running: The columns that hold running totals.
    """

    def __init__(
        self,
        table: TextTable,
        wanted: Mapping[Any, SeriesRequest],
        calendar: Calendar | None,
        time_columns: TimeColumns,
        bounds: tuple[Any, Any] = (None, None),
        since_previous: bool | None = None,
    ) -> None:
        """Extract the series. `bounds` are the user's `from` and `until`.

        `since_previous` says whether a count covers all the time since the row before. It is None where the
        user has no option to say so.
        """
        self._since_previous = since_previous
        self._table = table
        self._time_columns = time_columns
        options = table.conventions
        self._value_columns = list(dict.fromkeys(x.column for x in wanted.values()))
        if not table.rows:
            raise table.fault(
                table.header, 0, "the table has no rows", "give a file with rows under its header"
            )
        self._summed_over = [table.column(title) for title in options.sum_over]
        if clashing := set(self._summed_over) & {*time_columns.columns, *self._value_columns}:
            title = table.title(next(iter(clashing)))
            message = f"rows cannot be added up over `{title}`, which holds their times or values"
            raise error("E505", message, "name the column that tells the rows of one time apart")
        self.running = self._cumulative_columns()
        wanted = {name: self._in_view(x) for name, x in wanted.items()}
        self.keys = list(dict.fromkeys([*(k for x in wanted.values() for k in x.labels), *self._summed_over]))
        self.rows = self._timed_rows()
        self._groupings: dict[tuple[int, ...], dict[Any, dict[Any, list[int]]]] = {}
        self.timeline = Timeline(
            table, time_columns, self.rows, list(self._grouped(self.keys).values()), calendar, bounds
        )
        self._refuse_stacked_series()
        # By kind in `SERIES_WARNINGS` and by column: the rows to warn of, or counts to add up.
        self._tallies: dict[tuple[str, int], list[Any]] = collections.defaultdict(list)
        self._filled: dict[int, Any] = {}
        self._has_counts = any(x.kind != LEVEL for x in wanted.values())
        # The labels whose rows hold those of others, each with its place from the end of a part's key.
        self._overlapping: set[tuple[int, str]] = set()
        self.series = {name: self._series(x) for name, x in wanted.items() if x.adds_up}
        self.series |= {name: self._series(x) for name, x in wanted.items() if not x.adds_up}
        for column in self._value_columns:
            if all(
                np.isnan(self.series[name].values).all() for name, x in wanted.items() if x.column == column
            ):
                raise self._no_values_error(column)
        if options.sum_every:
            self._sum_periods({name: x for name, x in wanted.items() if x.kind != LEVEL}, options.sum_every)
        self._add_warnings(wanted)

    def _no_values_error(self, column: int) -> CompartcError:
        """Return the error for a column that gives no value at any time."""
        table = self._table
        blanks = self._tallies["blank", column]
        if not blanks or not self._summed_over:
            message = (
                "one total gives no new count" if column in self.running else "this column has no values"
            )
            return table.fault(table.header, column, message, "fill it, or name another")
        over = self._summed_over[0]
        label = collections.Counter(row.cells[over] for row in blanks).most_common(1)[0][0]
        choose = table.conventions.remedy("where", (f"{table.title(over)}=LABEL",))
        zero = table.conventions.remedy("missing", ("zero",))
        return table.fault(
            next(row for row in blanks if row.cells[over] == label),
            column,
            f"empty cells, such as those of `{label}`, leave no time with a sum",
            f"if nothing was counted there, write 0 or {zero}; to add up only some labels, {choose} for each",
        )

    def _cumulative_columns(self) -> set[int]:
        """Return the columns that `cumulative` names, and their views. Warn of any that is not used."""
        table = self._table
        running = set()
        for column in map(table.column, table.conventions.cumulative):
            columns = {column}
            if column == table.find_column("value"):
                columns.update(table.views)
            if columns.isdisjoint(self._value_columns):
                hint = f"name the column that is used: {listed(map(table.title, self._value_columns))}"
                table.warn(f"the running totals in `{table.title(column)}` are not used", hint)
            running |= columns
        return running

    def _in_view(self, wanted: SeriesRequest) -> SeriesRequest:
        """Return the request, restricted to the view's label if its column is one of `TextTable.views`."""
        if wanted.column not in self._table.views:
            return wanted
        column, label = self._table.views[wanted.column]
        return wanted._replace(labels={**wanted.labels, column: [label]})

    def _timed_rows(self) -> list[Row]:
        """Return the rows that have a time: no row of units or of totals, and no undated case."""
        table = self._table
        columns = self._time_columns.columns
        rows = self._table.rows
        if (
            rows
            and not table.conventions.count
            and not any(is_number(x) or is_time(x) for x in rows[0].cells)
        ):
            table.left_out.append(f"the units on line {rows[0].line}")
            rows = rows[1:]
        blank = {x for x in table.cells(columns[0]) if is_blank(x) or normalise_title(x) in _UNDATED}
        totals = {x for k in columns for x in table.cells(k) if normalise_title(x) in TOTALS}
        if totals:
            kept = [row for row in rows if not any(row.cells[k] in totals for k in columns)]
            if len(kept) < len(rows):
                table.left_out.append(f"{counted(len(rows) - len(kept), 'row')} of totals")
            rows = kept
        timed = [row for row in rows if row.cells[columns[0]] not in blank]
        timeless = [row for row in rows if row.cells[columns[0]] in blank]
        if timeless and table.conventions.count:
            verb = "has no date, and is" if len(timeless) == 1 else "have no date, and are"
            message = f"{len(timeless):,} of {len(rows):,} rows {verb} not counted"
            table.warn(message, "the counts are too low by so many", timeless[0], columns[0])
        elif timeless:  # such a row may only be empty, or hold the totals of the others
            sums = {k: sum(table.number(row, k) or 0.0 for row in timed) for k in self._value_columns}
            for row, (k, total) in itertools.product(timeless, sums.items()):
                if (value := table.number(row, k)) is not None and not math.isclose(value, total):
                    raise table.fault(
                        row, columns[0], "this row has no time", "write a number, or a date as YYYY-MM-DD"
                    )
            table.left_out.append(f"{counted(len(timeless), 'row')} without a time")
        if not timed:
            raise table.fault(
                table.header, self._value_columns[0], "this column has no values", "fill it, or name another"
            )
        return timed

    def _grouped(self, columns: Collection[int]) -> dict[tuple[str, ...], list[int]]:
        """Return the indices of the rows, grouped by their cells in these columns."""
        groups = collections.defaultdict(list)
        for k, row in enumerate(self.rows):
            groups[tuple([row.cells[x] for x in columns])].append(k)
        return groups

    def _refuse_stacked_series(self) -> None:
        """Refuse weeks that begin again because a second series follows the first.

        Two regions' weeks, one after the other, would look like two years.
        """
        table = self._table
        known = [*self._time_columns.columns, *self.keys]
        if self.timeline.has_wrapped:
            others = [k for k in range(len(table.header.cells)) if k not in (*known, *self._value_columns)]
            if distinguishing_columns(self.rows, known, others):
                raise repeated_time_error(
                    table, self._time_columns, self.rows, self.rows[-1], self._value_columns
                )

    def _parts(self, wanted: SeriesRequest) -> dict[tuple[str, ...], _Part]:
        """Return the parts of a requested series by their labels, with those that are summed over last."""
        columns = tuple(wanted.labels)
        if columns not in self._groupings:
            self._groupings[columns] = collections.defaultdict(dict)
            for key, rows in self._grouped([*columns, *self._summed_over]).items():
                self._groupings[columns][key[: len(columns)]][key] = rows
        parts = {}
        for labels in itertools.product(*wanted.labels.values()):
            for key, rows in self._groupings[columns].get(labels, {}).items():
                parts[key] = self._values_by_time(wanted.column, rows)
        return parts

    def _values_by_time(self, column: int, rows: list[int]) -> _Part:
        """Return the values that these rows have at each time. Two that differ at one time are refused.

        In a line list, the value is the number of rows.
        """
        table = self._table
        size = len(self.timeline.end)
        places = self.timeline.places[rows]
        part = _Part(np.full(size, np.nan), np.full(size, -1))
        part.rows[places] = rows
        if table.conventions.count and column == table.made_column:
            return _Part(np.bincount(places, minlength=size).astype(float), np.maximum(part.rows, rows[0]))
        values = np.array([table.number(self.rows[k], column) for k in rows], dtype=float)
        if self._summed_over or table.conventions.sum_every:
            self._tallies["negative", column] += [self.rows[rows[k]] for k in np.flatnonzero(values < 0)]
        known = np.flatnonzero(~np.isnan(values))[::-1]  # so that the first row of a time is written last
        part.values[places[known]] = values[known]
        part.rows[places[known]] = np.take(rows, known)
        conflicting = known[part.values[places[known]] != values[known]]
        if len(conflicting):
            second = self.rows[rows[conflicting[-1]]]
            raise repeated_time_error(
                table, self._time_columns, [self.rows[x] for x in rows], second, self._value_columns
            )
        if len(known) > len(set(places[known].tolist())) and self._summed_over:
            self._tallies["twice", column].append(len(known) - len(set(places[known].tolist())))
        return part

    def _sum_of_parts(self, parts: list[_Part], wanted: SeriesRequest) -> _Part:
        """Return the sum of the parts at each time. A part without a row adds nothing, by default."""
        options = self._table.conventions
        column = wanted.column
        size = len(self.timeline.end)
        is_running = column in self.running
        is_zero = options.missing == "zero" and (wanted.kind != LEVEL or not self._has_counts)
        values = np.zeros(size)
        rows = np.full(size, -1)
        for part in parts:
            is_given = part.rows >= 0
            if is_zero:
                is_given[self._empty_places(part, column)] = False
            if options.missing == "unknown":
                absent: Any = np.nan
            elif is_running:  # a running total keeps its last value
                last = np.maximum.accumulate(np.where(is_given, np.arange(size), -1))
                absent = np.where(last >= 0, part.values[last], 0.0)
            else:
                absent = 0.0
            values += np.where(is_given, part.values, absent)
            rows = np.where(rows < 0, part.rows, rows)
        if not (is_zero or options.count):
            values[rows < 0] = np.nan
        if options.missing == "zero" and not is_zero and (missing := int(np.isnan(values).sum())):
            self._tallies["level", column].append(missing)
        for part in parts:
            is_absent = (part.rows < 0) & ((rows >= 0) | is_zero)
            first = int((part.rows >= 0).argmax())
            if (
                is_running
                and options.missing != "unknown"
                and is_absent[:first].any()
                and part.values[first] > 0
            ):
                self._tallies["joins", column].append(self.rows[part.rows[first]])
                is_absent[:first] = False
            if is_absent.any() and not is_zero:
                kind = "unknown" if options.missing == "unknown" else "lacking"
                self._tallies[kind, column].append(int(is_absent.sum()))
        if len(parts) > 1 or (wanted.labels and column not in self._table.views):
            self._tally_blanks(parts, column, is_zero)
        return _Part(values, rows)

    def _common_value(self, wanted: SeriesRequest) -> _Part:
        """Return the value that the joined rows share at each time, or NaN where one of them has none."""
        table = self._table
        column = wanted.column
        size = len(self.timeline.end)
        values = np.full(size, np.nan)
        rows = np.full(size, -1)
        for key, part in self._parts(wanted).items():
            if any(key[-back] == label for back, label in self._overlapping):
                continue
            is_joined = (rows >= 0) & (part.rows >= 0)
            differs = is_joined & (abs(values - part.values) > 1e-9 * abs(values))
            if differs.any():
                k = differs.argmax()
                title = table.title(column)
                message = (
                    f"rows are added up in which `{title}` is {values[k]:g} and {part.values[k]:g}, "
                    "and `observe` needs one value of it"
                )
                hint = f"fit the rows apart, or give a table with one `{title}` for each sum"
                raise error("E605", message, hint, table.place(self.rows[part.rows[k]], column))
            if is_joined.any() and not self._tallies["common", column]:
                self._tallies["common", column].append(self.rows[part.rows[is_joined.argmax()]])
            values = np.where(rows < 0, part.values, values)
            values[is_joined & np.isnan(part.values)] = np.nan
            rows = np.where(rows < 0, part.rows, rows)
        return _Part(values, rows)

    def _empty_places(self, part: _Part, column: int) -> list[int]:
        """Return the times at which the part's cell is empty. A masked cell hides a count, so it is not."""
        blanks = np.flatnonzero(np.isnan(part.values) & (part.rows >= 0))
        places = [int(k) for k in blanks if is_missing(self.rows[part.rows[k]].cells[column])]
        self._tallies["zeroed", column] += [self.rows[part.rows[k]] for k in places]
        return places

    def _tally_blanks(self, parts: list[_Part], column: int, is_zero: bool) -> None:
        """Note the blank cells that leave a sum or a stratum without a value."""
        has_value = self._times_with_values(column)
        kind = "blank" if len(parts) > 1 else "stratum"
        for part in parts:
            for k in part.rows[np.isnan(part.values) & (part.rows >= 0) & has_value]:
                is_empty = is_missing(self.rows[k].cells[column])
                if (is_empty and not is_zero) or (not is_empty and kind == "blank"):
                    self._tallies[kind, column].append(self.rows[k])

    def _times_with_values(self, column: int) -> Any:
        """Return which times lie from the first value of the column to its last, under any label."""
        if column not in self._filled:
            places = self.timeline.places[[not is_blank(row.cells[column]) for row in self.rows]]
            self._filled[column] = np.zeros(len(self.timeline.end), dtype=bool)
            if len(places):
                self._filled[column][places.min() : places.max() + 1] = True
        return self._filled[column]

    def _series(self, wanted: SeriesRequest) -> Series:
        """Return one requested series. Running totals become new counts."""
        timeline = self.timeline
        if wanted.adds_up:
            values, rows = self._sum_of_parts(self._without_totals(self._parts(wanted)), wanted)
        else:
            values, rows = self._common_value(wanted)
        is_count = wanted.kind == COUNT or (wanted.kind == EITHER and bool(self._table.conventions.sum_every))
        began = timeline.began if is_count or timeline.is_stated else np.full(len(rows), np.nan)
        series = Series(
            timeline.end if is_count else timeline.stamps,
            began,
            values,
            [self.rows[k] if k >= 0 else None for k in rows],
        )
        if wanted.column in self.running:
            series = new_counts(series)
            self._tallies["falls", wanted.column] += [
                series.rows[k] for k in np.flatnonzero(series.values < 0)
            ]
            if not (is_count or timeline.is_stated):
                series = self._without_gap_counts(series, wanted.column)
        return series

    def _without_gap_counts(self, counts: Series, column: int) -> Series:
        """Return the counts without their beginnings, and with NaN for those that cover a gap.

        Where no period is compared, a count over a gap would pass for that of one row.
        """
        lengths = counts.t - counts.began
        is_longer = lengths > 1.2 * np.nanmedian(lengths) if not np.isnan(lengths).all() else lengths > 0
        self._tallies["gaps", column] += [counts.rows[k] for k in np.flatnonzero(is_longer)]
        return counts._replace(
            began=np.full(len(lengths), np.nan), values=np.where(is_longer, np.nan, counts.values)
        )

    def _without_totals(self, parts: dict[tuple[str, ...], _Part]) -> list[_Part]:
        """Return the parts, except those whose rows overlap with others, as a total's do."""
        if self._table.conventions.count:  # each row is one case, whatever its label
            return list(parts.values())
        for back, column in enumerate(reversed(self._summed_over), 1):
            sums: dict[str, Any] = collections.defaultdict(float)
            for key, part in parts.items():
                sums[key[-back]] += np.where(part.rows >= 0, part.values, 0.0)
            if totals := totals_among(self._table, column, sums):
                rows = f"the rows of {listed(totals)}"
                if rows not in self._table.left_out:
                    self._table.left_out.append(rows)
                message = f"in adding up over `{self._table.title(column)}`, {rows} are left out"
                self._table.warn(
                    f"{message}, as they overlap with others",
                    "to use those rows instead, "
                    + self._table.conventions.remedy("where", (f"{self._table.title(column)}={totals[0]}",)),
                )
            self._overlapping |= {(back, label) for label in totals}
            parts = {key: part for key, part in parts.items() if key[-back] not in totals}
        return list(parts.values())

    def _sum_periods(self, wanted: Mapping[Any, SeriesRequest], length: float) -> None:
        """Replace each of these series by its sums over periods of this length."""
        timeline = self.timeline
        options = self._table.conventions
        summing = options.written("sum_every", f"{length:g}")
        if not wanted:
            raise error("E505", f"{summing} adds up counts, and no series is an `incidence`", "leave it out")
        series = {name: with_beginnings(self.series[name], bool(self._since_previous)) for name in wanted}
        origin = min(x.began[~np.isnan(x.values)].min(initial=np.inf) for x in series.values())
        if options.weeks and timeline.is_dated and not length % 7:
            week_start = start_of_week(timeline.days_at(np.array(origin + 1)).item(), options.weeks)
            origin = timeline.time_of(week_start) - 1
        shortest = min(np.min(x.t - x.began) for x in series.values())
        if not math.isclose(length / shortest, max(round(length / shortest), 1)):
            hint = f"each row covers {shortest:g}: give a multiple of that"
            raise error("E505", f"the rows cannot be added up with {summing}", hint)
        for name, counts in series.items():
            self.series[name] = totals = period_sums(counts, origin, length)
            places = np.floor(
                (counts.began[~np.isnan(counts.values)] - totals.began[0]) / length + 1e-9
            ).astype(int)
            n_partial = int(np.isnan(totals.values[np.unique(places)]).sum())
            self._tallies["partial", wanted[name].column] += [1] * n_partial  # one for each such sum
        if all(np.isnan(self.series[name].values).all() for name in wanted):
            raise self._no_sums_error(length, series.values())

    def _no_sums_error(self, length: float, series: Collection[Series]) -> CompartcError:
        """Return the error for series whose rows fill no period of this length."""
        table = self._table
        options = self._table.conventions
        summing = options.written("sum_every", f"{length:g}")
        if max(x.t.max() - x.began.min() for x in series) < 2 * length:
            message = f"the rows of `{table.name}` cover no whole period of {length:g}"
            return error("E505", message, f"shorten {summing}")
        message = (
            f"every period of {length:g} in `{table.name}` lacks a row or a value, "
            "or shares a row with another period"
        )
        hints = []
        if self._since_previous is False and np.isnan(self.timeline.began).any():
            hints.append(f"if a count is all since the row before, give {option('period', 'previous')}")
        has_gaps = not self._since_previous or any(np.isnan(x.values).any() for x in series)
        if has_gaps and not options.has_implicit_zeros:
            hints.append(f"if nothing was counted in the gaps, {options.remedy('missing', ('zero',))}")
        if options.weeks:
            hints.append(f"without {options.written('weeks')}, the periods begin with the first row")
        hints.append(f"to use the rows as they are, leave out {summing}")
        return error("E505", message, "; ".join(hints))

    def _add_warnings(self, wanted: Mapping[Any, SeriesRequest]) -> None:
        """Add to the table the warnings about periods, about rates that were summed, and of each tally."""
        table = self._table
        options = self._table.conventions
        has_counts = options.sum_every or any(x.kind == COUNT for x in wanted.values())
        if self.timeline.caveat and has_counts:
            table.warn(*self.timeline.caveat, table.header, self._time_columns.columns[-1])
        if self._summed_over or options.sum_every:
            for column in dict.fromkeys(x.column for x in wanted.values() if x.adds_up):
                title = table.title(column)
                if names_rate(title) or any(row.cells[column].endswith("%") for row in self.rows[:9]):
                    message = f"`{title}` looks like a rate or a share, and is added up as a count"
                    table.warn(message, "add up the counts that it comes from instead", table.header, column)
        for (kind, column), tally in self._tallies.items():
            if not tally:
                continue
            row = tally[0] if isinstance(tally[0], Row) else None
            count = len(tally) if row else sum(tally)
            noun, message, hint = SERIES_WARNINGS[kind]
            names = {"count": counted(count, noun), "title": table.title(column)}
            if kind == "partial" and not (options.missing or options.count):
                hint += "; if periods without a row had no cases, {zero}"
            table.warn(
                message.format(**names),
                hint.format(
                    weekly=options.written("sum_every", "7"),
                    zero=options.remedy("missing", ("zero",), "write 0"),
                    unknown=options.remedy("missing", ("unknown",), "add them, with empty cells"),
                ),
                row,
                column,
            )
