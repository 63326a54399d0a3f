"""A table as it is understood without a model: a row for each time and label."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from compartc.diagnostics import Diagnostic, as_dicts
from compartc.spelling import counted, listed
from compartc.tables.clock import FIRST_DAY, TIME_TITLES, Clock, find_clock, names_time
from compartc.tables.conventions import Conventions
from compartc.tables.counts import Series, never_falls
from compartc.tables.numbers import is_blank, is_number
from compartc.tables.reader import read_table
from compartc.tables.repeats import telling_apart, ways_on
from compartc.tables.reshaping import Unfolded
from compartc.tables.series import COUNT, Gathered, Wanted
from compartc.tables.sheets import Row
from compartc.tables.table import Table
from compartc.tables.timeline import Timeline, Vector
from compartc.tables.writer import free_title


@dataclasses.dataclass(frozen=True)
class Clean:
    name: str
    # The times come first.
    columns: dict[str, Any]
    # Which of them hold labels, and which values.
    labels: list[str]
    values: list[str]
    # What was understood, in words.
    layout: str
    time: str
    period: str
    left_out: list[str]
    warnings: list[Diagnostic]

    def heading(self) -> dict[str, Any]:
        told = {name: getattr(self, name) for name in ("layout", "time", "period", "left_out")}
        return told | {"warnings": as_dicts(self.warnings)}


def cleaned(data: Any, conventions: Conventions, columns: Mapping[str, str], since: Any, until: Any) -> Clean:
    """`columns` maps the names in the result to headers.

    Without any but `t` or `date`, all numbers are taken.
    """
    table = read_table(data, conventions, [*columns.values(), *TIME_TITLES], over_time=True)
    named = {name: table.column(header) for name, header in columns.items() if name not in ("t", "date")}
    clock = find_clock(table, named.values(), None, columns.get("t", columns.get("date")))
    keys = _keys(table, clock, list(named.values()))
    places = named or _of_values(table, clock, keys)
    groups = list(dict.fromkeys(tuple([row.cells[k] for k in keys]) for row in table.rows))
    wanted = {
        (name, group): Wanted(column, COUNT, {k: [x] for k, x in zip(keys, group, strict=True)})
        for group in groups
        for name, column in places.items()
    }
    gathered = Gathered(table, wanted, None, clock, (since, until))
    line, parts, trimmed = gathered.timeline, [], 0
    for group in groups:
        series = [gathered.series[name, group] for name in places]
        t, began, values = _rows_of(table, series, list(places.values()))
        is_listed = np.any([[row is not None for row in x.rows] for x in series], axis=0)
        trimmed += int(np.sum(is_listed & (series[0].t > t.max(initial=-np.inf))))
        inside = line.between(t, since, until)
        parts.append((t[inside], began[inside], values[:, inside], [group] * int(inside.sum())))
    t, began, values = (np.concatenate([part[k] for part in parts], axis=-1) for k in range(3))
    if not len(t):
        raise table.fault(table.header, clock.columns[-1], "no row is left", "widen `--from` and `--until`")
    table.left_out += [f"{counted(trimmed, 'row')} without a value at the end"] * bool(trimmed)
    order, labels = np.argsort(t, kind="stable"), np.array([x for part in parts for x in part[3]])
    found = _time_columns(line, t[order], began[order])
    for k, column in enumerate(keys):
        found[free_title(table.title(column), found)] = labels[order, k]
    for name, column_values in zip(places, values[:, order], strict=True):
        is_whole = not (column_values % 1).any() and np.abs(column_values).max() < 2**53
        found[free_title(name, found)] = column_values.astype(np.int64) if is_whole else column_values
    _remark(table, gathered, places, keys, clock)
    _note_absent_zeros(table, gathered, places)
    titles = list(found)[-len(keys) - len(places) :]
    return Clean(
        table.name,
        found,
        titles[: len(keys)],
        titles[len(keys) :],
        _layout(table, keys, len(groups)),
        "the dates across the header"
        if isinstance(table, Unfolded)
        else listed(map(table.title, clock.columns)),
        _period(table, line, t),
        table.left_out,
        table.warnings,
    )


def _keys(table: Table, clock: Clock, values: list[int]) -> list[int]:
    """The columns that tell the rows of one time apart. One that numbers all rows is none."""
    if table.conventions.count or not table.views.keys().isdisjoint(values):
        return []
    known = [*clock.columns, *map(table.column, table.conventions.sum_over)]
    taken = (*known, *values, *table.views, table.made_column)
    keys = telling_apart(table.rows, known, [k for k in range(len(table.header.cells)) if k not in taken])
    return sorted(keys) if all(len(table.cells(k)) < len(table.rows) for k in keys) else []


def _of_values(table: Table, clock: Clock, keys: list[int]) -> dict[str, int]:
    if table.made_column is not None:
        return {table.title(table.made_column): table.made_column}
    conventions, found = table.conventions, dict[str, int]()
    spoilt: tuple[Row, int] | None = None
    labels = [*conventions.sum_over, *(title for title, _ in conventions.where)]
    taken = (*clock.columns, *keys, *map(table.column, labels))
    running = list(map(table.column, conventions.cumulative))
    for k, title in enumerate(table.header.cells):
        if k in running or not (
            k in taken or k in table.views or names_time(title) or title in ("", "Unnamed: 0")
        ):
            cells = [x for x in table.cells(k) if not is_blank(x)]
            words = [x for x in cells if not is_number(x) and x != table.rows[0].cells[k]]
            if k in running or (not words and any(map(is_number, cells))):
                found[free_title(title, found)] = k
            elif 2 * len(words) < len(cells) > 2:
                row = next(row for row in table.rows if row.cells[k] == words[0])
                spoilt = spoilt or (row, k)
                table.warn(
                    f"`{words[0]}` is not a number, so `{title}` is left out",
                    "correct or empty the cell",
                    row,
                    k,
                )
    if not found and spoilt:
        table.number(*spoilt)  # it raises, and says what is wrong with that cell
    if not found:
        hint = "if each row is one case, " + conventions.remedy("count", (table.title(clock.columns[-1]),))
        raise table.fault(table.header, 0, "the table has no column of numbers", hint)
    return found


def _rows_of(table: Table, series: list[Series], columns: list[int]) -> tuple[Vector, Vector, Vector]:
    """The times of one group, their beginnings, and each series' values.

    Empty rows at either end are dropped.
    """
    t, values, began = series[0].t, np.array([x.values for x in series]), np.array([x.began for x in series])
    is_known = ~np.isnan(values)
    has_row = np.any([[row is not None for row in x.rows] for x in series], axis=0) | is_known.any(axis=0)
    # A value that says nothing of its period covers the time since the row before.
    before = np.append(np.nan, np.maximum.accumulate(np.where(has_row, t, -np.inf))[:-1])
    latest = np.fmax.reduce(np.where(is_known, np.where(np.isnan(began), before, began), np.nan))
    for own, column, is_longer in zip(values, columns, is_known & (began < latest), strict=True):
        if is_longer.any():
            own[is_longer] = np.nan
            message = (
                f"some counts of `{table.title(column)}` cover a gap, "
                "and so more than their row: they are left out"
            )
            table.warn(
                message,
                f"to keep them, show it alone, with `--column {table.title(column)}={table.title(column)}`",
            )
    is_filled = is_known.any(axis=0)
    is_kept = has_row & np.maximum.accumulate(is_filled) & np.maximum.accumulate(is_filled[::-1])[::-1]
    latest = np.where((is_known & ~np.isnan(began)).any(axis=0), latest, np.nan)
    return t[is_kept], latest[is_kept], values[:, is_kept]


def _time_columns(line: Timeline, t: Vector, began: Vector) -> dict[str, Any]:
    if not line.is_dated:
        return {"t": t if (t % 1).any() or np.abs(t).max() > 2**53 else t.astype(np.int64)}
    if (t % 1).any():
        return {"date": np.rint(t * 86400).astype(np.int64).astype("M8[s]")}
    steps, lengths = np.diff(np.unique(t)), (t - began)[~np.isnan(began)]
    is_plain = (
        not len(lengths) or len({*steps, *lengths}) == 1 or (line.period == "months" and lengths.max() < 32)
    )
    first = np.where(np.isnan(began), t - steps.min(initial=lengths.min(initial=np.inf)), began) + 1
    return {"date": line.days_at(t)} | ({} if is_plain else {FIRST_DAY: line.days_at(first)})


def _remark(
    table: Table, gathered: Gathered, places: Mapping[str, int], keys: list[int], clock: Clock
) -> None:
    conventions, used = table.conventions, (*clock.columns, *places.values(), *gathered.keys, *table.views)
    used += tuple(table.column(title) for title, _ in conventions.where)
    if unused := [
        x for k, x in enumerate(table.header.cells) if x and k not in used and k != table.made_column
    ]:
        table.left_out.append(f"the column{'s' * (len(unused) > 1)} {listed(unused)}")
    if keys:
        message = f"each time has several rows, told apart by {listed(map(table.title, keys))}"
        hint = ways_on(table, sorted(keys, key=lambda k: -len(table.cells(k))), table.rows)
        table.warn(message, hint + ". A fit matches them to an index of the spec")
    running, corrected = [], []
    for name, column in (item for item in places.items() if item[1] not in gathered.running):
        series = [x.values[~np.isnan(x.values)] for (own, _), x in gathered.series.items() if own == name]
        every, largest = np.concatenate(series), max(series, key=np.sum)
        if len(largest) >= 10 and never_falls(largest) and not conventions.count:
            running.append(table.title(column))
        if not (every % 1).any() and 0 < np.count_nonzero(every < 0) <= 0.35 * len(every):
            corrected.append(table.title(column))
    if running:
        message = f"{listed(running)} may be cumulative: the values hardly ever fall"
        table.warn(message, "if so, " + conventions.remedy("cumulative", (running[0],)))
    if corrected and not (conventions.sum_over or conventions.sum_every):
        hint = "a fit of counts leaves them out; in sums they are set against the others"
        table.warn(f"the negative values of {listed(corrected)} are kept", hint)


def _note_absent_zeros(table: Table, gathered: Gathered, places: Mapping[str, int]) -> None:
    """Warn where counts have gaps and are never 0, as when a database lists only the days with cases."""
    conventions, line = table.conventions, gathered.timeline
    if conventions.missing or conventions.count or conventions.sum_every:
        return
    began = line.beginnings()
    if began is None:
        return
    for name, column in places.items():
        series = [x for (own, _), x in gathered.series.items() if own == name]
        values = np.concatenate([x.values[~np.isnan(x.values)] for x in series])
        if column in gathered.running or (values % 1).any() or (values == 0).any():
            continue
        for found in series:
            listed_at = np.flatnonzero([row is not None for row in found.rows])
            ends, beginnings = line.end[listed_at], began[listed_at]
            gaps = np.flatnonzero(beginnings[1:] - ends[:-1] > 1e-6 * (ends - beginnings)[1:])
            if len(gaps):
                message = (
                    f"`{table.title(column)}` has gaps and is never 0, so its zeros may have been left out"
                )
                hint = (
                    f"if a period without a row had no cases, {conventions.remedy('missing', ('zero',))}; "
                    f"if its count is not known, {conventions.written('missing', 'unknown')}"
                )
                row = found.rows[listed_at[gaps[0] + 1]]
                table.notes.append(Diagnostic("W504", message, hint, row and table.place(row, column)))
                return


def _layout(table: Table, keys: list[int], groups: int) -> str:
    if table.conventions.count:
        return f"a line list of {counted(len(table.rows), 'case')}"
    kind = (
        "wide"
        if isinstance(table, Unfolded)
        else "long"
        if keys or table.conventions.sum_over or table.conventions.where
        else ""
    )
    told = [f"{kind}, with {groups:,} series" if kind else "a row for each time"]
    told += [f"added up over {listed(table.conventions.sum_over)}"] * bool(table.conventions.sum_over)
    told += [f"new counts from {listed(table.conventions.cumulative)}"] * bool(table.conventions.cumulative)
    return "; ".join(told)


def _period(table: Table, line: Timeline, t: Vector) -> str:
    steps = np.diff(line.end) if len(line.end) > 1 else np.ones(1)
    usual = f"{np.median(steps):g}"
    spacing = (
        {"1": "days", "7": "weeks", "14": "fortnights"}.get(usual, f"{usual} days")
        if line.is_dated
        else f"steps of {usual}"
    )
    told = line.period or spacing + (", with gaps or uneven" if np.ptp(steps) > 1e-6 * steps.max() else "")
    lengths = set((line.end - line.began).tolist())
    if told == "from one date to the other" and lengths == {np.median(steps)}:
        told = f"{spacing}, {told}"
    told += f", summed every {table.conventions.sum_every:g}" if table.conventions.sum_every else ""
    if line.added and not table.conventions.count:
        told += f", with {counted(line.added, 'period')} filled in"
    first, last = (
        f"on {line.days_at(np.floor(x))}" if line.is_dated else f"at t = {x:g}" for x in (t.min(), t.max())
    )
    return f"{told}; the first ends {first}, the last {last}"
