"""Columns of a table as series over time."""

import collections
import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.files import File
from compartc.spelling import counted, listed
from compartc.tables.clock import TIME_TITLES, Calendar, Clock, find_clock
from compartc.tables.conventions import OF_ARRAYS, Conventions
from compartc.tables.counts import Series, new_counts, summed, with_beginnings
from compartc.tables.layout import is_time
from compartc.tables.numbers import is_blank, is_missing, is_number
from compartc.tables.periods import start_of_week
from compartc.tables.reader import read_table
from compartc.tables.repeats import repeated, telling_apart, totals_among
from compartc.tables.sheets import Row
from compartc.tables.table import Table
from compartc.tables.timeline import Timeline, Vector
from compartc.tables.titles import TOTALS, loosely, names_rate
from compartc.tables.troubles import TROUBLES

COUNT, LEVEL, EITHER = "count", "level", "either"
_UNDATED = ("unknown", "unk", "pending", "not known", "missing")


class Wanted(NamedTuple):
    """The sum of a column over the rows that have some `labels` in each of these other columns.

    A count belongs to a period, and a level to a moment. A column that does not add up, such as the share
    of cases that is reported, gives the value that those rows have in common, and is never filled with 0.
    """

    column: int
    kind: str = EITHER
    labels: Mapping[int, Collection[str]] = {}
    adds_up: bool = True


class _Part(NamedTuple):
    """By time: the value, and which row has it or else -1."""

    values: Vector
    rows: Any


def read_series(
    file: File,
    title: str,
    conventions: Conventions,
    notes: list[Diagnostic],
    calendar: Calendar,
    is_linear: bool,
) -> list[tuple[float, float]]:
    """(time, value) in order of time. A period's value holds from its first day; on a line, at its middle."""
    conventions.refuse(OF_ARRAYS, "a series over time")
    table = read_table(file, conventions, [title, *TIME_TITLES], over_time=True)
    column = table.column(title)
    gathered = Gathered(table, {title: Wanted(column)}, calendar, find_clock(table, [column], calendar, None))
    t, began, values, _ = gathered.series[title]
    notes += table.warnings
    first = np.fmin(began + 1, t)
    times = (first + t) / 2 if is_linear else first
    return [(time, x) for time, x in zip(times.tolist(), values.tolist(), strict=True) if not math.isnan(x)]


class Gathered:
    """`series` holds what is wanted, by name. The table gains the warnings."""

    def __init__(
        self,
        table: Table,
        wanted: Mapping[Any, Wanted],
        calendar: Calendar | None,
        clock: Clock,
        bounds: tuple[Any, Any] = (None, None),
        since_previous: bool | None = None,
    ) -> None:
        """`since_previous` says whether a count is all since the row before; None if no option can say so."""
        self._since_previous = since_previous
        self._table, self._clock, conventions = table, clock, table.conventions
        self._values = list(dict.fromkeys(x.column for x in wanted.values()))
        if not table.rows:
            raise table.fault(
                table.header, 0, "the table has no rows", "give a file with rows under its header"
            )
        self._summed_over = [table.column(title) for title in conventions.sum_over]
        for k in set(self._summed_over) & {*clock.columns, *self._values}:
            message = f"rows cannot be added up over `{table.title(k)}`, which holds their times or values"
            raise error("E505", message, "name the column that tells the rows of one time apart")
        self.running = self._of_running_totals()
        wanted = {name: self._in_view(x) for name, x in wanted.items()}
        self.keys = list(dict.fromkeys([*(k for x in wanted.values() for k in x.labels), *self._summed_over]))
        self.rows = self._timed_rows()
        self._groupings: dict[tuple[int, ...], dict[Any, dict[Any, list[int]]]] = {}
        self.timeline = Timeline(
            table, clock, self.rows, list(self._grouped(self.keys).values()), calendar, bounds
        )
        self._refuse_series_in_a_row()
        self._tallies: dict[tuple[str, int], list[Any]] = collections.defaultdict(list)
        self._filled: dict[int, Any] = {}
        self._has_counts = any(x.kind != LEVEL for x in wanted.values())
        # The labels whose rows hold those of others, each with its place from the end of a part's key.
        self._overlapping: set[tuple[int, str]] = set()
        self.series = {name: self._series(x) for name, x in wanted.items() if x.adds_up}
        self.series |= {name: self._series(x) for name, x in wanted.items() if not x.adds_up}
        for column in self._values:
            if all(
                np.isnan(self.series[name].values).all() for name, x in wanted.items() if x.column == column
            ):
                raise self._without_values(column)
        if conventions.sum_every:
            self._sum_periods(
                {name: x for name, x in wanted.items() if x.kind != LEVEL}, conventions.sum_every
            )
        self._report(wanted)

    def _without_values(self, column: int) -> CompartcError:
        table = self._table
        if not (blanks := self._tallies["blank", column]) or not self._summed_over:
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

    def _of_running_totals(self) -> set[int]:
        table, found = self._table, set()
        for column in map(table.column, table.conventions.cumulative):
            own = {column, *(table.views if column == table.find_column("value") else ())}
            if own.isdisjoint(self._values):
                hint = f"name the column that is used: {listed(map(table.title, self._values))}"
                table.warn(f"the running totals in `{table.title(column)}` are not used", hint)
            found |= own
        return found

    def _in_view(self, wanted: Wanted) -> Wanted:
        if wanted.column not in self._table.views:
            return wanted
        column, label = self._table.views[wanted.column]
        return wanted._replace(labels={**wanted.labels, column: [label]})

    def _timed_rows(self) -> list[Row]:
        """Without a row of units, rows of totals, and cases that have no date."""
        table, columns, rows = self._table, self._clock.columns, self._table.rows
        if (
            rows
            and not table.conventions.count
            and not any(is_number(x) or is_time(x) for x in rows[0].cells)
        ):
            table.left_out.append(f"the units on line {rows[0].line}")
            rows = rows[1:]
        blank = {x for x in table.cells(columns[0]) if is_blank(x) or loosely(x) in _UNDATED}
        totals = {x for k in columns for x in table.cells(k) if loosely(x) in TOTALS}
        if others := [row for row in rows if any(row.cells[k] in totals for k in columns)] if totals else []:
            table.left_out.append(f"{counted(len(others), 'row')} of totals")
            rows = [row for row in rows if not any(row.cells[k] in totals for k in columns)]
        timed, timeless = (
            [row for row in rows if (row.cells[columns[0]] in blank) == x] for x in (False, True)
        )
        if timeless and table.conventions.count:
            verb = "has no date, and is" if len(timeless) == 1 else "have no date, and are"
            message = f"{len(timeless):,} of {len(rows):,} rows {verb} not counted"
            table.warn(message, "the counts are too low by so many", timeless[0], columns[0])
        elif timeless:
            sums = {k: sum(table.number(row, k) or 0.0 for row in timed) for k in self._values}
            for row, (k, total) in itertools.product(timeless, sums.items()):
                if (value := table.number(row, k)) is not None and not math.isclose(value, total):
                    raise table.fault(
                        row, columns[0], "this row has no time", "write a number, or a date as YYYY-MM-DD"
                    )
            table.left_out.append(f"{counted(len(timeless), 'row')} without a time")
        if not timed:
            raise table.fault(
                table.header, self._values[0], "this column has no values", "fill it, or name another"
            )
        return timed

    def _grouped(self, columns: Collection[int]) -> dict[tuple[str, ...], list[int]]:
        groups = collections.defaultdict(list)
        for k, row in enumerate(self.rows):
            groups[tuple([row.cells[x] for x in columns])].append(k)
        return groups

    def _refuse_series_in_a_row(self) -> None:
        """Two regions' weeks, one after the other, would look like two years."""
        table, known = self._table, [*self._clock.columns, *self.keys]
        if self.timeline.has_wrapped:
            others = [k for k in range(len(table.header.cells)) if k not in (*known, *self._values)]
            if telling_apart(self.rows, known, others):
                raise repeated(table, self._clock, self.rows, self.rows[-1], self._values)

    def _parts(self, wanted: Wanted) -> dict[tuple[str, ...], _Part]:
        """By their labels, those that are summed over last."""
        if (own := tuple(wanted.labels)) not in self._groupings:
            self._groupings[own] = collections.defaultdict(dict)
            for key, rows in self._grouped([*own, *self._summed_over]).items():
                self._groupings[own][key[: len(own)]][key] = rows
        groups = (self._groupings[own].get(x, {}) for x in itertools.product(*wanted.labels.values()))
        return {key: self._part(wanted.column, rows) for group in groups for key, rows in group.items()}

    def _part(self, column: int, rows: list[int]) -> _Part:
        table, size, places = self._table, len(self.timeline.end), self.timeline.places[rows]
        part = _Part(np.full(size, np.nan), np.full(size, -1))
        part.rows[places] = rows
        if table.conventions.count and column == table.made_column:
            return _Part(np.bincount(places, minlength=size).astype(float), np.maximum(part.rows, rows[0]))
        values = np.array([table.number(self.rows[k], column) for k in rows], dtype=float)
        if self._summed_over or table.conventions.sum_every:
            self._tallies["negative", column] += [self.rows[rows[k]] for k in np.flatnonzero(values < 0)]
        known = np.flatnonzero(~np.isnan(values))[::-1]  # so that the first row of a time is written last
        part.values[places[known]], part.rows[places[known]] = values[known], np.take(rows, known)
        for k in known[part.values[places[known]] != values[known]][-1:]:
            raise repeated(table, self._clock, [self.rows[x] for x in rows], self.rows[rows[k]], self._values)
        if len(known) > len(set(places[known].tolist())) and self._summed_over:
            self._tallies["twice", column].append(len(known) - len(set(places[known].tolist())))
        return part

    def _total(self, parts: list[_Part], wanted: Wanted) -> _Part:
        """Return the sum of the parts at each time. A part without a row adds nothing, by default."""
        conventions, column, size = self._table.conventions, wanted.column, len(self.timeline.end)
        is_running = column in self.running
        is_zero = conventions.missing == "zero" and (wanted.kind != LEVEL or not self._has_counts)
        values, rows = np.zeros(size), np.full(size, -1)
        for part in parts:
            is_given = part.rows >= 0
            if is_zero:
                is_given[self._empty_places(part, column)] = False
            if conventions.missing == "unknown":
                absent: Any = np.nan
            elif is_running:
                last = np.maximum.accumulate(np.where(is_given, np.arange(size), -1))
                absent = np.where(last >= 0, part.values[last], 0.0)
            else:
                absent = 0.0
            values += np.where(is_given, part.values, absent)
            rows = np.where(rows < 0, part.rows, rows)
        if not (is_zero or conventions.count):
            values[rows < 0] = np.nan
        if conventions.missing == "zero" and not is_zero and (missing := int(np.isnan(values).sum())):
            self._tallies["level", column].append(missing)
        for part in parts:
            is_absent, first = (part.rows < 0) & ((rows >= 0) | is_zero), int((part.rows >= 0).argmax())
            if (
                is_running
                and conventions.missing != "unknown"
                and is_absent[:first].any()
                and part.values[first] > 0
            ):
                self._tallies["joins", column].append(self.rows[part.rows[first]])
                is_absent[:first] = False
            if is_absent.any() and not is_zero:
                kind = "unknown" if conventions.missing == "unknown" else "lacking"
                self._tallies[kind, column].append(int(is_absent.sum()))
        if len(parts) > 1 or (wanted.labels and column not in self._table.views):
            self._tally_blanks(parts, column, is_zero)
        return _Part(values, rows)

    def _common_value(self, wanted: Wanted) -> _Part:
        """Return the value that the joined rows share at each time, or NaN where one of them has none."""
        table, column, size = self._table, wanted.column, len(self.timeline.end)
        values, rows = np.full(size, np.nan), np.full(size, -1)
        for key, part in self._parts(wanted).items():
            if any(key[-back] == label for back, label in self._overlapping):
                continue
            is_joined = (rows >= 0) & (part.rows >= 0)
            differs = is_joined & (abs(values - part.values) > 1e-9 * abs(values))
            if differs.any():
                k, title = differs.argmax(), table.title(column)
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

    def _series(self, wanted: Wanted) -> Series:
        line, is_running = self.timeline, wanted.column in self.running
        if wanted.adds_up:
            values, rows = self._total(self._without_totals(self._parts(wanted)), wanted)
        else:
            values, rows = self._common_value(wanted)
        is_count = wanted.kind == COUNT or (wanted.kind == EITHER and bool(self._table.conventions.sum_every))
        began = line.began if is_count or line.is_stated else np.full(len(rows), np.nan)
        found = Series(
            line.end if is_count else line.stamps,
            began,
            values,
            [self.rows[k] if k >= 0 else None for k in rows],
        )
        if is_running:
            found = new_counts(found)
            self._tallies["falls", wanted.column] += [found.rows[k] for k in np.flatnonzero(found.values < 0)]
            found = found if is_count or line.is_stated else self._over_even_periods(found, wanted.column)
        return found

    def _over_even_periods(self, counts: Series, column: int) -> Series:
        """Where no period is compared, a count over a gap would pass for that of one row."""
        lengths = counts.t - counts.began
        is_longer = lengths > 1.2 * np.nanmedian(lengths) if not np.isnan(lengths).all() else lengths > 0
        self._tallies["gaps", column] += [counts.rows[k] for k in np.flatnonzero(is_longer)]
        return counts._replace(
            began=np.full(len(lengths), np.nan), values=np.where(is_longer, np.nan, counts.values)
        )

    def _without_totals(self, parts: dict[tuple[str, ...], _Part]) -> list[_Part]:
        if self._table.conventions.count:  # each row is one case, whatever its label
            return list(parts.values())
        for back, column in enumerate(reversed(self._summed_over), 1):
            sums: dict[str, Any] = collections.defaultdict(float)
            for key, part in parts.items():
                sums[key[-back]] += np.where(part.rows >= 0, part.values, 0.0)
            if totals := totals_among(self._table, column, sums):
                if (rows := f"the rows of {listed(totals)}") not in self._table.left_out:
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

    def _sum_periods(self, wanted: Mapping[Any, Wanted], length: float) -> None:
        line, conventions = self.timeline, self._table.conventions
        option = conventions.written("sum_every", f"{length:g}")
        if not wanted:
            raise error("E505", f"{option} adds up counts, and no series is an `incidence`", "leave it out")
        series = {name: with_beginnings(self.series[name], bool(self._since_previous)) for name in wanted}
        origin = min(x.began[~np.isnan(x.values)].min(initial=np.inf) for x in series.values())
        if conventions.weeks and line.is_dated and not length % 7:
            monday = start_of_week(line.days_at(np.array(origin + 1)).item(), conventions.weeks)
            origin = line.time_of(monday) - 1
        shortest = min(np.min(x.t - x.began) for x in series.values())
        if not math.isclose(length / shortest, max(round(length / shortest), 1)):
            hint = f"each row covers {shortest:g}: give a multiple of that"
            raise error("E505", f"the rows cannot be added up with {option}", hint)
        for name, found in series.items():
            self.series[name] = totals = summed(found, origin, length)
            places = np.floor(
                (found.began[~np.isnan(found.values)] - totals.began[0]) / length + 1e-9
            ).astype(int)
            self._tallies["partial", wanted[name].column] += [1] * int(
                np.isnan(totals.values[np.unique(places)]).sum()
            )
        if all(np.isnan(self.series[name].values).all() for name in wanted):
            raise self._without_sums(length, series.values())

    def _without_sums(self, length: float, series: Collection[Series]) -> CompartcError:
        """Return the error for series whose rows fill no period of this length."""
        table, conventions = self._table, self._table.conventions
        option = conventions.written("sum_every", f"{length:g}")
        if max(x.t.max() - x.began.min() for x in series) < 2 * length:
            message = f"the rows of `{table.name}` cover no whole period of {length:g}"
            return error("E505", message, f"shorten {option}")
        message = (
            f"every period of {length:g} in `{table.name}` lacks a row or a value, "
            "or shares a row with another period"
        )
        hints = []
        if self._since_previous is False and np.isnan(self.timeline.began).any():
            hints.append("if a count is all since the row before, give `--period previous`")
        has_gaps = not self._since_previous or any(np.isnan(x.values).any() for x in series)
        if has_gaps and not conventions.has_implicit_zeros:
            hints.append(f"if nothing was counted in the gaps, {conventions.remedy('missing', ('zero',))}")
        if conventions.weeks:
            hints.append(f"without {conventions.written('weeks')}, the periods begin with the first row")
        hints.append(f"to use the rows as they are, leave out {option}")
        return error("E505", message, "; ".join(hints))

    def _report(self, wanted: Mapping[Any, Wanted]) -> None:
        table, conventions = self._table, self._table.conventions
        has_counts = conventions.sum_every or any(x.kind == COUNT for x in wanted.values())
        if self.timeline.doubt and has_counts:
            table.warn(*self.timeline.doubt, table.header, self._clock.columns[-1])
        added = dict.fromkeys(x.column for x in wanted.values() if x.adds_up)
        for column in added if self._summed_over or conventions.sum_every else ():
            if names_rate(table.title(column)) or any(
                row.cells[column].endswith("%") for row in self.rows[:9]
            ):
                message = f"`{table.title(column)}` looks like a rate or a share, and is added up as a count"
                table.warn(message, "add up the counts that it comes from instead", table.header, column)
        for (kind, column), found in ((key, found) for key, found in self._tallies.items() if found):
            row = found[0] if isinstance(found[0], Row) else None
            count, (noun, message, hint) = len(found) if row else sum(found), TROUBLES[kind]
            names = {"count": counted(count, noun), "title": table.title(column)}
            if kind == "partial" and not (conventions.missing or conventions.count):
                hint += "; if periods without a row had no cases, {zero}"
            table.warn(
                message.format(**names),
                hint.format(
                    weekly=conventions.written("sum_every", "7"),
                    zero=conventions.remedy("missing", ("zero",), "write 0"),
                    unknown=conventions.remedy("missing", ("unknown",), "add them, with empty cells"),
                ),
                row,
                column,
            )
