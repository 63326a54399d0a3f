"""The period that each row covers, in the model's time.

A date stands for the end of its day: the count of 2 March is all from the time of 1 March to that of 2 March.

Within this file, `spans` is an array of shape (rows, 3). Its columns are the end of each row's period, its
beginning (NaN if only the spacing of the rows tells), and its stamp, which is the time as written.
"""

import contextlib
import datetime
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics import error
from compartc.diagnostics.options import option
from compartc.spelling import listed
from compartc.tables.codes import are_short_dates, decode_time_codes
from compartc.tables.gaps import (
    absent_periods,
    named_beginnings,
    outer_periods,
    period_lengths_after,
    regular_beginnings,
    shorter_period,
)
from compartc.tables.new_year import (
    PERIODS_IN_YEAR,
    as_one_season,
    counted_over_years,
    may_pass_new_year,
    unwrap_new_year,
)
from compartc.tables.periods import SYSTEMS, PeriodLabel, mean_days
from compartc.tables.row_times import Moment, moment_of, unfiltered_moments
from compartc.tables.sheets import Row
from compartc.tables.table import TextTable
from compartc.tables.time_columns import Calendar, TimeColumns, period_end_named_by, unit_in
from compartc.tables.titles import normalise_title
from compartc.tables.weeks import calendars_of, unit_of
from compartc.tables.window import rows_in_window, window_bounds

Vector = NDArray[np.floating[Any]]

# Without a model, times with dates are NumPy's.
EPOCH = Calendar(datetime.date(1970, 1, 1))
_DAY = datetime.timedelta(days=1)
# A count of days that begins later than this is more likely a year, or a code such as 2401 for a week.
_LATE_START = 1500
_MOST_PERIODS = 2_000_000
# So many evenly spaced rows show their period. Fewer may be so spaced by chance.
_ENOUGH_EVEN_ROWS = 6


class Timeline:
    """The distinct periods of a table's rows, in order of time.

    Attributes:
        end: Where each period ends.
        began: Where each period begins, or NaN if only the spacing tells.
        stamps: The time of each period as it is written, at which a level was read.
        places: For each row, the index of its period.
    """

    def __init__(
        self,
        table: TextTable,
        time_columns: TimeColumns,
        rows: list[Row],
        groups: Sequence[list[int]],
        calendar: Calendar | None,
        bounds: tuple[Any, Any],
    ) -> None:
        """Work out the periods. `calendar` is the model's, or None if there is no model.

        Each of `groups` lists the indices of the rows of one series. `bounds` are the user's `from` and
        `until`.
        """
        self._bounds = bounds
        self._table = table
        self._time_columns = time_columns
        self._rows = rows
        self._groups = groups
        self._column = time_columns.columns[-1]
        self._has_model = calendar is not None
        self.calendar = calendar or EPOCH
        self.is_dated = False
        # `period` is in words. It is stated where the table or the user gives it, and not the spacing alone.
        self.period = ""
        self.is_stated = False
        # Whether the numbers of the periods begin again at New Year, and were counted on.
        self.has_wrapped = False
        # A message and a hint, if the ends of the periods are in doubt. That matters only to counts.
        self.caveat: tuple[str, str] | None = None
        # How many periods without a row were added, as zeros.
        self.added = 0
        # Each distinct time is parsed once, from the first row that has it. `_codes` maps rows to these.
        keys = [tuple([row.cells[k] for k in time_columns.columns]) for row in rows]
        firsts = dict(zip(reversed(keys), reversed(rows), strict=True))
        codes = {key: k for k, key in enumerate(dict.fromkeys(keys))}
        self._first_rows = [firsts[x] for x in codes]
        moments = [moment_of(table, row, time_columns) for row in self._first_rows]
        self._n_own_times = len(moments)
        # The times of the rows that were filtered out follow those of `rows`, and belong to no series.
        others = unfiltered_moments(table, time_columns, moments[0])
        self._codes = np.array([*(codes[x] for x in keys), *range(len(codes), len(codes) + len(others))])
        self._first_rows += [row for row, _ in others]
        spans = self._spans(moments + [moment for _, moment in others])
        if table.conventions.count or table.conventions.missing:
            self._set_beginnings(spans)
        if table.conventions.has_implicit_zeros:
            spans = self._with_absent_periods(spans)
        spans[np.isnan(spans[:, 1]), 1] = np.inf  # NaN would be unlike itself
        self._set_periods(spans)
        self._check_options()

    def _set_periods(self, spans: Vector) -> None:
        """Set the public arrays from the spans, in which an unknown beginning is infinite."""
        self.end, first, places = np.unique(spans[:, 0], return_index=True, return_inverse=True)
        self.places = places[: len(self._rows)]
        conflicting = np.flatnonzero(spans[first[places], 1] != spans[:, 1])
        if len(conflicting):
            row = self._rows[conflicting[0]]
            remedy = self._table.conventions.remedy("where", ("COLUMN=VALUE",), "remove some rows")
            hint = f"{remedy}, to keep one kind of period"
            raise self._fault(row, "two periods end on this day, and begin on different ones", hint)
        self.began = np.where(np.isinf(spans[first, 1]), np.nan, spans[first, 1])
        self.stamps = spans[first, 2]

    def _fault(self, row: Row, message: str, hint: str) -> Exception:
        return self._table.fault(row, self._column, message, hint)

    def _warn(self, message: str, hint: str) -> None:
        self._table.warn(message, hint, self._table.header, self._column)

    def _check_options(self) -> None:
        """Warn if the option `weeks` has no effect."""
        options = self._table.conventions
        is_aligning = self.is_dated and options.sum_every and not options.sum_every % 7
        has_weeks = "week" in self.period and (self.is_stated or options.missing)
        if options.weeks and not has_weeks and not is_aligning:
            self._warn(f"{options.written('weeks')} has no effect: the table names no weeks", "leave it out")

    def _spans(self, moments: list[Moment]) -> Vector:
        """Return the spans of all rows, given the distinct times as they were parsed."""
        if unit_in(self._title) == "year" and self._has_model and self.calendar.first_day:
            moments = list(map(_as_year, moments))
        kinds = [type(x) if isinstance(x, tuple) else float for x in moments]
        for row, kind in zip(self._first_rows, kinds, strict=True):
            if kind is not kinds[0]:
                raise self._fault(row, "the times are not all of one kind", "write them all in one way")
        parsed: Any = moments
        if self._time_columns.kind == "numbered":
            self._warn_of_seasons(parsed, unit_in(self._title))
            return self._spans_of_instants(counted_over_years(parsed, unit_in(self._title)))
        if all(isinstance(x, float) for x in moments) and (coded := self._decoded(parsed)):
            return self._spans(list(coded))
        if kinds[0] is float:
            return self._spans_of_instants(parsed)
        if self._table.conventions.dated:
            message = (
                f"{self._table.conventions.written('dated')} has no effect: the table gives whole periods"
            )
            self._warn(message, "leave it out")
        self.is_stated = True
        self.period = "from one date to the other"
        if kinds[0] is PeriodLabel:
            ends = self._edges_of_labels(parsed)
        else:
            ends = self._edges_of_days([(first.date(), last.date()) for first, last in parsed])
            self._check_shared_days(ends)
        return ends[self._codes][:, [1, 0, 1]]

    def _decoded(self, numbers: list[float]) -> Sequence[Moment] | None:
        """Return the periods or days that numbers such as 202401 stand for, or None if they are times."""
        is_own_time = normalise_title(self._title) in ("t", "time")
        has_no_dates = self._has_model and not self.calendar.first_day
        if is_own_time and has_no_dates and (len(numbers) < 2 or self.calendar.start > min(numbers) / 2):
            return None
        found = decode_time_codes(numbers)
        if not found and not is_own_time and len(numbers) > 1 and are_short_dates(numbers):
            message = f"`{self._rows[0].cells[self._column]}` could be a date or a count of days"
            raise self._fault(self._rows[0], message, "write dates as YYYY-MM-DD, or name the column `t`")
        return found

    def _check_shared_days(self, periods: Vector) -> None:
        """Warn if each period begins on the last day of the one before."""
        began, end = np.unique(periods, axis=0).T
        if len(end) > 1 and (end[:-1] - began[1:] == 1).all():
            message = "each period begins on the day on which the one before ends, so that day is in both"
            self._warn(message, "both dates count as included: if the last is not, write the day before it")

    @property
    def _title(self) -> str:
        return self._table.header.cells[self._column]

    def time_of(self, moment: datetime.date) -> float:
        """Return the model's time of a date, and mark the table as dated. The model must have dates."""
        first_day = self.calendar.first_day
        if first_day is None:
            hint = (
                "`from DATE`, as in `time 0 to 100 from 2020-03-01`, makes the spec's unit of time a day. "
                "If its rates are per day, add that. If they are per week, also divide each rate by 7 and "
                "multiply each time by 7; or keep the spec, and number the rows 1, 2, 3… in a column `t`"
            )
            raise self._fault(self._rows[0], "this table has dates, and the model's time has none", hint)
        self.is_dated = True
        origin = first_day
        if isinstance(moment, datetime.datetime):
            origin = datetime.datetime.combine(first_day, datetime.time())
        return self.calendar.start + (moment - origin) / _DAY

    def days_at(self, times: Vector) -> Any:
        """Return the date nearest to each time, as `datetime64[D]`."""
        assert self.calendar.first_day
        return np.datetime64(self.calendar.first_day) + np.rint(times - self.calendar.start).astype("m8[D]")

    def between(self, t: Vector, since: Any, until: Any) -> Any:
        """Return which of these times of the table lie from one bound to the other, as a user gives them."""
        return rows_in_window(
            t, since, until, self.calendar if self.is_dated else Calendar(None), self._numeric_bound
        )

    def _numeric_bound(self, given: Any, _: str) -> float:
        """Return a bound that is no date as a number, or refuse it."""
        if not self.is_dated:
            with contextlib.suppress(TypeError, ValueError):
                return float(given)
        hint = "has dates: write YYYY-MM-DD" if self.is_dated else "has no dates: write a number"
        raise error("E505", f"`{given}` is not a time of this table", f"the table {hint}")

    def _times_at(self, days: Any) -> Vector:
        """Return the model's time of each `datetime64`."""
        return self.calendar.start + (days.astype("M8[D]") - np.datetime64(self.calendar.first_day)).astype(
            float
        )

    def _edges_of_days(self, days: Sequence[tuple[datetime.date, datetime.date]]) -> Vector:
        """Return the beginning and end, shape (n, 2), of periods given by their first and last days."""
        return np.array([(self.time_of(first) - 1, self.time_of(last)) for first, last in days])

    def _edges_of_labels(self, labels: list[PeriodLabel]) -> Vector:
        """Return the beginning and end, shape (n, 2), of periods such as 2024-W05.

        If the model has no dates, its time is taken to count such periods from the start of the first year.
        """
        options = self._table.conventions
        rows = dict(zip(labels, self._first_rows, strict=True))
        unit = unit_of(self._table, self._time_columns, rows)
        calendars = calendars_of(self._table, self._time_columns, rows, unit)
        first = min(labels)
        if unit == "week":
            self._warn_of_seasons(labels, unit)
        if self.calendar.first_day:
            readings = [self._edges_of_days([days[x] for x in labels]) for days in calendars.values()]
        else:
            length = mean_days(unit)
            passed = (
                [(days[x][1] - days[first][1]).days / length for x in labels] for days in calendars.values()
            )
            readings = [first.part + np.rint(x)[:, None] + [-1, 0] for x in passed]
            message = (
                f"the model has no dates, so its time is taken to count {unit}s of {first.year}: "
                f"the rows are at t = {first.part} to {readings[0].max():g}"
            )
            self._warn(
                message, "if it counts days, give it a first day, as in `time 0 to 100 from 2020-03-01`"
            )
        system, *others = calendars
        self.period = f"{SYSTEMS[system]} weeks" if unit == "week" else f"{unit}s"
        if others and (readings[0] != readings[1]).any():
            ends = (f"on {days[first][1]} in {SYSTEMS[x]}" for x, days in calendars.items())
            message = (
                f"the weeks are taken as {self.period}: "
                f"week {first.part} of {first.year} ends {', and '.join(ends)}"
            )
            self._warn(message, options.remedy("weeks", (system, *others), "write dates instead"))
        return readings[0]

    def _spans_of_instants(self, moments: list[Any]) -> Vector:
        """Return the spans of all rows, where each time is one number or one date."""
        numbers = [row for row, x in zip(self._first_rows, moments, strict=True) if isinstance(x, float)]
        t = np.array([x if isinstance(x, float) else self.time_of(x) for x in moments])[self._codes]
        t = self._times_of_numbers(t, numbers[0]) if numbers else self._in_whole_days(t)
        return self._spans_of_times(t, is_of_days=not numbers and not ((t - self.calendar.start) % 1).any())

    def _times_of_numbers(self, t: Vector, example: Row) -> Vector:
        """Return the times of rows that give numbers, after checking the unit that their title names.

        `example` is a row to point to. In a line list, the times are rounded up.
        """
        unit = unit_in(self._title)
        has_dates = self._has_model and self.calendar.first_day
        if (has_dates or self.is_dated) and (normalise_title(self._title) == "date" or not self._has_model):
            raise self._fault(
                example, f"`{example.cells[self._column]}` is not a date", "write it as YYYY-MM-DD"
            )
        if has_dates and unit not in ("", "day") and normalise_title(self._title) != "date":
            message = f"this column seems to count {unit}s, and a model with dates counts days"
            lacks_year = unit != "fortnight" and self._time_columns.kind != "numbered"
            hint = f"add a column {'`year` or ' if lacks_year else ''}`date`, or a column `t` of days"
            raise self._fault(self._table.header, message, hint)
        if unit == "day" and 1 <= t.min() <= t.max() <= 31 and self._table.find_column("year") is not None:
            message = f"`{self._title}` is taken to count days from the start, though the table has years too"
            self._warn(message, "if it is the day of the month, name the column of months `month`")
        if has_dates and normalise_title(self._title) != "t" and t.min() - self.calendar.start > _LATE_START:
            message = f"`{self._title}` is taken to count days, which puts the first row at t = {t.min():g}"
            self._warn(message, "if it holds years, weeks or dates, write them as YYYY-Www or YYYY-MM-DD")
        if self._time_columns.kind == "numbered":
            return t
        if self._table.conventions.count:
            self._warn_of_new_year([sorted(t.tolist())], unit)
            return np.ceil(t)
        return self._past_new_year(t, unit)

    def _past_new_year(self, t: Vector, unit: str) -> Vector:
        """Return the times, counted on if they are numbers of periods that begin again at New Year."""
        written = [t[rows].tolist() for rows in self._groups]
        series = [unwrap_new_year(numbers, unit) for numbers in written]
        if not any(series):
            self._warn_of_new_year([*written, sorted(t.tolist())], unit)
            return t
        self.has_wrapped = True
        if season := as_one_season([x for x in series if x], t.tolist(), unit):
            unwrapped = np.array(season)
            steps = [np.diff(unwrapped[rows]) for rows in self._groups]
            are_alike = all((x >= 0).all() or (x <= 0).all() for x in steps)
        else:
            unwrapped = t.copy()
            for rows, numbers in zip(self._groups, series, strict=True):
                unwrapped[rows] = numbers if numbers else t[rows]
            unwrapped[len(self._rows) :] = unwrapped[0]  # rows that were filtered out have lost their order
            are_alike = len({unwrapped[rows].max() for rows in self._groups}) == 1
        if not are_alike:
            message = f"the {unit}s pass New Year, but not alike in all series"
            raise self._fault(self._table.header, message, "add a column `year`")
        message = (
            f"the {unit}s begin again at New Year, and are counted on: "
            f"t = {unwrapped.min():g} to {unwrapped.max():g}"
        )
        self._warn(message, "add a column `year`, if the rows are not in order of time")
        return unwrapped

    def _warn_of_new_year(self, series: list[list[float]], unit: str) -> None:
        """Warn if these numbers of periods may pass New Year, though they are taken not to."""
        if may_pass_new_year(series, unit):
            first = min(map(min, series))
            last = max(map(max, series))
            message = f"{unit} {first:g} is taken to come before {unit} {last:g}"
            self._warn(message, f"if it comes after, add a column with the calendar `year` of each {unit}")

    def _warn_of_seasons(self, labels: list[PeriodLabel], unit: str) -> None:
        """Warn where the periods begin again within one year, which may then be that of a season."""
        if self._table.conventions.count:
            return
        falls = [(a, b) for a, b in itertools.pairwise(labels[: self._n_own_times]) if b < a]
        last = PERIODS_IN_YEAR[unit]
        # Among rows in no order, only a fall from the last period to the first is a sign.
        is_ordered = len(falls) <= len({label.year for label in labels})
        for before, label in falls:
            is_far = is_ordered and before.part - label.part > 0.7 * last
            if label.year == before.year and (is_far or (before.part >= last and label.part == 1)):
                message = (
                    f"{unit} {label.part} of {label.year} follows its {unit} {before.part}, "
                    "and is put before it"
                )
                self._warn(
                    message, f"if the year is that of a season, write the calendar year of each {unit}"
                )

    def _in_whole_days(self, t: Vector) -> Vector:
        """Return the times without their hours, if the rows are a line list or about whole days apart.

        The hour of a daily or weekly report says only when it was written.
        """
        days = self.calendar.start + np.floor(t - self.calendar.start + 1e-9)
        steps = np.concatenate([np.diff(np.unique(t[rows])) for rows in self._groups])
        if not self._table.conventions.count:
            usual = np.rint(np.median(steps)) if len(steps) else 0
            is_exact = len(steps) and np.ptp(steps) < 1e-6 and abs(steps[0] - usual) > 1e-6
            is_alike = (
                len(steps) > 1 and usual and 2 * np.count_nonzero(abs(steps - usual) < 0.3) > len(steps)
            )
            if is_exact or not (is_alike or (len(steps) and np.ptp(t - days) < 1e-6)):
                return t
        if (abs(days - t) > 1e-9).any():
            self._table.left_out.append("the times of day")
        return days

    def _spans_of_times(self, t: Vector, is_of_days: bool) -> Vector:
        """Return the spans of rows at the times `t`, which are whole dates if `is_of_days`.

        A time is the end of its period, unless the option `dated` or the title says that it is the start, or
        all dates are first days of months.
        """
        options = self._table.conventions
        distinct = np.unique(t)
        side = options.dated or (period_end_named_by(self._title) if is_of_days else "")
        steps = np.diff(distinct)
        unknown = np.full(len(t), np.nan)
        if is_of_days and (self._named_unit == "month" or (len(steps) and steps.min() in range(28, 32))):
            months = self.days_at(t).astype("M8[M]")
            began = self._times_at(months) - 1
            end = self._times_at(months + np.timedelta64(1, "M")) - 1
            if (t == end).all() and side != "start":
                self.period = "months"
                return np.column_stack([end, began, t])
            if (t == began + 1).all() and (side == "start" or not (side or options.cumulative)):
                self.period = "months"
                self.is_stated = bool(options.dated)
                self._note_assumed_end(
                    side, "each date is taken as the first day of the month that its count covers", "end"
                )
                return np.column_stack([end, began, end if options.dated else t])
        if side == "start" and len(steps) and not options.count:
            lengths = self._lengths_from(distinct, is_of_days)
            self.is_stated = bool(options.dated)
            began = t - 1 if is_of_days else t
            end = began + lengths[np.searchsorted(distinct, t)]
            return np.column_stack([end, began, end if options.dated else t])
        if options.dated == "end" and is_of_days and len(steps) and not np.ptp(steps):
            self.is_stated = True
            return np.column_stack([t, unknown if options.missing else t - steps[0], t])
        if is_of_days and len(steps) and steps.min() > 1 and self._table.find_column("t") is None:
            weekdays = {f"{day:%A}s" for day in self.days_at(distinct).tolist()}
            if weekdays != {"Saturdays"} and not options.cumulative:  # no calendar begins a week then
                days = f" (all are {listed(weekdays).strip('`')})" if len(weekdays) == 1 else ""
                self._note_assumed_end(
                    side, f"each date is taken as the last day that its count covers{days}", "start"
                )
        return np.column_stack([t, unknown, t])

    def _lengths_from(self, starts: Vector, is_of_days: bool) -> Vector:
        """Return the length of each period, given the sorted times at which they start.

        Where the starts are evenly spaced but for gaps, in months or in time, no period takes in a gap.
        """
        steps = np.diff(starts)
        if self._table.conventions.missing:
            edges = starts - 1 if is_of_days else starts
            if (began := self._single_periods(edges)) is not None:
                return period_lengths_after(began, edges, self._day_zero)
        if is_of_days:
            days = self.days_at(starts)
            months = days.astype("M8[M]")
            strides = np.diff(months).astype(int)
            if not np.ptp(days - months) and not (strides % strides.min()).any():
                return self._times_at(months + np.timedelta64(strides.min(), "M")) - self._times_at(months)
        is_even = np.allclose(steps / steps.min(), np.rint(steps / steps.min()))
        return np.full(len(starts), steps.min()) if is_even else np.append(steps, steps[-1])

    def _note_assumed_end(self, side: str, message: str, other: str) -> None:
        """Record which end of a period a date was taken for, unless `side` or a line list settles it.

        `other` is the value of the option `dated` that gives the other reading.
        """
        options = self._table.conventions
        if not side and not options.count:
            same, which = ("end", "first") if other == "start" else ("start", "last")
            hint = (
                f"if it is the {which}, {options.remedy('dated', (other,))}; "
                f"or else {options.written('dated', same)}"
            )
            self.caveat = message, hint

    @property
    def _day_zero(self) -> np.datetime64 | None:
        """Return the date that ends at time 0, or None if there are no dates or that time is no midnight."""
        if not self.is_dated or self.calendar.start % 1:
            return None
        return np.datetime64(self.calendar.first_day) - np.timedelta64(int(self.calendar.start), "D")

    def beginnings(self) -> Vector | None:
        """Return where each period begins if no row covers a gap, or None if the spacing does not tell."""
        return regular_beginnings(self.end, self._day_zero) if np.isnan(self.began).any() else self.began

    @property
    def _named_unit(self) -> str:
        """Return the unit that each row covers under `missing`, as the user or the title names it, or ""."""
        options = self._table.conventions
        if not options.missing or options.count:
            return ""
        if self.is_dated and self._day_zero is None:
            return ""
        return "week" if options.weeks and self.is_dated else unit_in(self._title)

    def _single_periods(self, ends: Vector) -> Vector | None:
        """Return where the period before each end begins, as it is named or else as the spacing shows.

        Return None if neither tells.
        """
        unit = self._named_unit
        steps = np.diff(ends)
        if (began := named_beginnings(ends, unit, self._day_zero)) is not None:
            if self.is_dated:
                self.period = f"{unit}s"
            elif unit == "day" and len(steps) and not (steps % 7).any():
                message = f"the rows are whole weeks apart, but `{self._title}` makes each cover one day"
                self._warn(message, "if each covers a week, name the column `t`")
            return began
        if (began := regular_beginnings(ends, self._day_zero)) is None:
            return None
        is_sparse = len(ends) < _ENOUGH_EVEN_ROWS or not np.allclose(began[1:], ends[:-1])
        if is_sparse and (shorter := shorter_period(began, ends, self._day_zero)):
            length = f"{ends[0] - began[0]:g} days" if self.is_dated else f"a step of {ends[0] - began[0]:g}"
            if shorter == "months":
                length = f"{round((ends[0] - began[0]) / mean_days('month'))} months"
            message = f"from their spacing, the rows are taken to cover {length} each, but {shorter} fit too"
            if shorter == "weeks":
                remedy = self._table.conventions.remedy("weeks", tuple(SYSTEMS))
            elif self.is_dated:
                remedy = f"name the column `{shorter.removesuffix('s')}`"
            else:
                remedy = "name the column after its unit, such as `day` or `week`"
            self._warn(message, f"for {shorter}, {remedy}")
        return began

    def _set_beginnings(self, spans: Vector) -> None:
        """Give each row its own period where only the spacing tells, so that no row covers a gap."""
        options = self._table.conventions
        if not np.isnan(spans[:, 1]).any():
            return
        ends, places = np.unique(spans[:, 0], return_inverse=True)
        began = ends - 1 if options.count else self._single_periods(ends)
        if began is not None:
            spans[:, 1] = began[places]
        elif options.missing == "zero" and len(ends) > 1:
            steps = np.diff(ends)
            message = (
                f"{options.written('missing', 'zero')} needs periods of one length, "
                f"and the rows are {steps.min():g} to {steps.max():g} apart"
            )
            hint = "if they are daily, add a 0 for a day next to one; or else give columns `start` and `end`"
            raise error("E508", message, hint, self._table.place(self._table.header, self._column))

    def _with_absent_periods(self, spans: Vector) -> Vector:
        """Return the spans of the rows, and then those of all other periods that the file spans."""
        row_spans = spans[: len(self._rows)]
        if np.isnan(spans[:, 1]).any():  # there is only one time
            return row_spans
        end, began, stamps = spans[np.unique(spans[:, 0], return_index=True)[1]].T
        self._check_spread(end, (end - began).min(), spans[:, 0])
        firsts, lasts = absent_periods(began, end, self._day_zero)
        if self._table.conventions.missing == "zero":
            firsts, lasts = np.hstack([(firsts, lasts), self._periods_to_bounds(began, end)])
        absent_stamps = lasts if stamps[0] == end[0] else firsts + stamps[0] - began[0]
        absent = np.column_stack([lasts, firsts, absent_stamps])
        added = np.vstack([np.column_stack([end, began, stamps])[~np.isin(end, row_spans[:, 0])], absent])
        if self._has_model:  # the model of one district may start after the first case of another
            added = added[added[:, 0] >= min(self.calendar.start, row_spans[:, 0].min())]
        self.added = len(added)
        return np.vstack([row_spans, added])

    def _periods_to_bounds(self, began: Vector, end: Vector) -> tuple[Vector, Vector]:
        """Return the beginnings and ends of the periods beyond the file, up to `from` and `until`.

        A file without zeros cannot show when counting began or ended.
        """
        options = self._table.conventions
        length = (end - began).min()
        since, until = self._bounds
        if not self._has_model:
            self.between(end, since, until)  # it refuses a bound that is no time of this table
        low, high = window_bounds(since, until, self.calendar)
        if np.fmax(end[0] - low, high - end[-1]) > _MOST_PERIODS * length:
            message = (
                f"{option('since')} and {option('until')} span more than {_MOST_PERIODS:,} "
                "periods, too many to fill with 0"
            )
            raise error("E508", message, "give the times at which counting began and ended")
        starts_earlier = self._has_model and began[0] - self.calendar.start >= length
        if starts_earlier and since is None and options.origin == "options" and not options.cumulative:
            times = np.array([end[0], self.calendar.start + length])
            first, start = self.days_at(times) if self.is_dated else times
            first_text = str(first) if self.is_dated else f"{first:g}"
            message = (
                f"no zeros are put before the first row, at {first_text}, though the model starts earlier"
            )
            hint = (
                f"if cases were counted from its start, give {option('since', start)}; "
                f"or else {option('since', first)}"
            )
            self._warn(message, hint)
        return outer_periods(began, end, low, high, self._day_zero)

    def _check_spread(self, distinct: Vector, length: float, t: Vector) -> None:
        """Warn where very many periods would count as 0. `t` holds the ends of all rows."""
        options = self._table.conventions
        steps = np.diff(distinct)
        noun = "case" if options.count else "row"
        far = max(300, 20 * length) if self.is_dated else 300 * length
        if len(steps) and steps.max() > max(np.ptp(distinct) / 2, far):
            k = steps.argmax()
            are_most_before = np.count_nonzero(t > distinct[k]) < len(t) / 2
            stray = distinct[k + 1] if are_most_before else distinct[k]
            place = int((t == stray).argmax())
            if place < len(self._rows):
                row = self._rows[place]
                message = f"this {noun} lies far from most others"
            else:
                row = self._table.header
                cell = self._first_rows[self._codes[place]].cells[self._column]
                message = f"the file has a {noun} at `{cell}`, far from most others"
            if steps.max() > 1e5 * length:
                raise self._fault(row, message, "correct its time")
            self._table.warn(message, "check its date: all days between are counted as 0", row, self._column)
        if np.ptp(distinct) > _MOST_PERIODS * length:
            message = (
                f"the rows span more than {_MOST_PERIODS:,} periods of {length:g}, too many to fill with 0"
            )
            raise error("E508", message, "check the times, or round them to the period that was counted")
        own_steps = np.diff(np.unique(t[: len(self._rows)]))
        if self.is_dated and length == 1 and len(own_steps) > 2 and not (own_steps % 7).any():
            message = f"all {noun}s fall on one day of the week, and the other days are counted as 0"
            self._warn(message, "for weekly counts, " + options.remedy("sum_every", ("7",)))


def _as_year(moment: Moment) -> Moment:
    """Return a number such as 2024 as the label of that year, and anything else as it is."""
    if isinstance(moment, float) and moment in range(1600, 2200):
        return PeriodLabel(int(moment), 1, "year")
    return moment
