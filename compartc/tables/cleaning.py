"""A table as it is understood without a model: a row for each time and combination of labels."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from compartc.diagnostics import Diagnostic, as_dicts
from compartc.diagnostics.options import option
from compartc.spelling import counted, listed
from compartc.tables.conventions import Conventions
from compartc.tables.counts import Series, never_falls
from compartc.tables.numbers import is_blank, is_number
from compartc.tables.reader import read_table
from compartc.tables.repeats import distinguishing_columns, repeated_rows_hint
from compartc.tables.reshaping import MeltedTable
from compartc.tables.series import COUNT, ExtractedSeries, SeriesRequest
from compartc.tables.sheets import Row
from compartc.tables.table import TextTable
from compartc.tables.time_columns import FIRST_DAY, TIME_TITLES, TimeColumns, find_clock, names_time
from compartc.tables.timeline import Timeline, Vector
from compartc.tables.writer import free_title


@dataclasses.dataclass(frozen=True)
class TidyTable:
    """A table in tidy form, with an account of how the file was understood."""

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
    # The version that was read, if the file has any.
    as_of: str | None

    def json_fields(self) -> dict[str, Any]:
        """Return that account and the warnings, as the metadata of a result."""
        account = {name: getattr(self, name) for name in ("layout", "time", "period", "left_out")}
        if self.as_of:
            account["as_of"] = self.as_of
        return account | {"warnings": as_dicts(self.warnings)}


def read_tidy_table(
    data: Any, options: Conventions, columns: Mapping[str, str], since: Any, until: Any
) -> TidyTable:
    """Read a table and return it in tidy form, with the rows from `since` to `until`.

    `columns` maps the names in the result to headers. If it names none but `t` or `date`, all columns of
    numbers are taken.
    """
    options.refuse(["revisions"], "a table that is only shown")
    time_title = columns.get("t", columns.get("date"))
    table = read_table(data, options, [*columns.values(), *TIME_TITLES], over_time=True, time=time_title)
    named = {name: table.column(header) for name, header in columns.items() if name not in ("t", "date")}
    time_columns = find_clock(table, named.values(), None, time_title)
    keys = _label_columns(table, time_columns, list(named.values()))
    value_columns = named or _value_columns(table, time_columns, keys)
    groups = list(dict.fromkeys(tuple([row.cells[k] for k in keys]) for row in table.rows))
    wanted = {
        (name, group): SeriesRequest(column, COUNT, {k: [x] for k, x in zip(keys, group, strict=True)})
        for group in groups
        for name, column in value_columns.items()
    }
    extracted = ExtractedSeries(table, wanted, None, time_columns, (since, until))
    timeline = extracted.timeline
    parts = []
    trimmed = 0
    for group in groups:
        series = [extracted.series[name, group] for name in value_columns]
        t, began, values = _rows_of(table, series, list(value_columns.values()))
        is_listed = np.any([[row is not None for row in x.rows] for x in series], axis=0)
        trimmed += int(np.sum(is_listed & (series[0].t > t.max(initial=-np.inf))))
        inside = timeline.between(t, since, until)
        parts.append((t[inside], began[inside], values[:, inside], [group] * int(inside.sum())))
    t, began, values = (np.concatenate([part[k] for part in parts], axis=-1) for k in range(3))
    if not len(t):
        raise table.fault(
            table.header,
            time_columns.columns[-1],
            "no row is left",
            f"widen {option('since')} and {option('until')}",
        )
    if trimmed:
        table.left_out.append(f"{counted(trimmed, 'row')} without a value at the end")
    order = np.argsort(t, kind="stable")
    labels = np.array([x for part in parts for x in part[3]])
    output = _output_times(timeline, t[order], began[order])
    for k, column in enumerate(keys):
        output[free_title(table.title(column), output)] = labels[order, k]
    for name, column_values in zip(value_columns, values[:, order], strict=True):
        is_whole = not (column_values % 1).any() and np.abs(column_values).max() < 2**53
        output[free_title(name, output)] = column_values.astype(np.int64) if is_whole else column_values
    _add_remarks(table, extracted, value_columns, keys, time_columns)
    _note_absent_zeros(table, extracted, value_columns)
    titles = list(output)[-len(keys) - len(value_columns) :]
    if isinstance(table, MeltedTable):
        time = "the dates across the header"
    else:
        time = listed(map(table.title, time_columns.columns))
    return TidyTable(
        name=table.name,
        columns=output,
        labels=titles[: len(keys)],
        values=titles[len(keys) :],
        layout=_layout_in_words(table, keys, len(groups)),
        time=time,
        period=_period_in_words(table, timeline, t),
        left_out=table.left_out,
        warnings=table.warnings,
        as_of=table.as_of,
    )


def _label_columns(table: TextTable, time_columns: TimeColumns, values: list[int]) -> list[int]:
    """Return the columns that tell the rows of one time apart, or none if one of them numbers all rows."""
    if table.conventions.count or not table.views.keys().isdisjoint(values):
        return []
    known = [*time_columns.columns, *map(table.column, table.conventions.sum_over)]
    taken = (*known, *values, *table.views, table.made_column)
    keys = distinguishing_columns(
        table.rows, known, [k for k in range(len(table.header.cells)) if k not in taken]
    )
    return sorted(keys) if all(len(table.cells(k)) < len(table.rows) for k in keys) else []


def _value_columns(table: TextTable, time_columns: TimeColumns, keys: list[int]) -> dict[str, int]:
    """Return the columns of numbers, by their names in the result.

    A column in which a few cells are words is left out, with a warning.
    """
    if table.made_column is not None:
        return {table.title(table.made_column): table.made_column}
    options = table.conventions
    columns: dict[str, int] = {}
    first_bad_cell: tuple[Row, int] | None = None
    labels = [*options.sum_over, *(title for title, _ in options.where)]
    taken = (*time_columns.columns, *keys, *map(table.column, labels))
    running = list(map(table.column, options.cumulative))
    for k, title in enumerate(table.header.cells):
        if k in running or not (
            k in taken or k in table.views or names_time(title) or title in ("", "Unnamed: 0")
        ):
            cells = [x for x in table.cells(k) if not is_blank(x)]
            words = [x for x in cells if not is_number(x) and x != table.rows[0].cells[k]]
            if k in running or (not words and any(map(is_number, cells))):
                columns[free_title(title, columns)] = k
            elif len(cells) > 2 and 2 * len(words) < len(cells):
                row = next(row for row in table.rows if row.cells[k] == words[0])
                first_bad_cell = first_bad_cell or (row, k)
                table.warn(
                    f"`{words[0]}` is not a number, so `{title}` is left out",
                    "correct or empty the cell",
                    row,
                    k,
                )
    if not columns and first_bad_cell:
        table.number(*first_bad_cell)  # it raises, and says what is wrong with that cell
    if not columns:
        hint = "if each row is one case, " + options.remedy("count", (table.title(time_columns.columns[-1]),))
        raise table.fault(table.header, 0, "the table has no column of numbers", hint)
    return columns


def _rows_of(table: TextTable, series: list[Series], columns: list[int]) -> tuple[Vector, Vector, Vector]:
    """Return the times of one group, their beginnings, and the values, of shape (series, times).

    Empty rows at either end are dropped.
    """
    t = series[0].t
    values = np.array([x.values for x in series])
    began = np.array([x.began for x in series])
    is_known = ~np.isnan(values)
    has_row = np.any([[row is not None for row in x.rows] for x in series], axis=0) | is_known.any(axis=0)
    # A value that says nothing of its period covers the time since the row before.
    before = np.append(np.nan, np.maximum.accumulate(np.where(has_row, t, -np.inf))[:-1])
    latest = np.fmax.reduce(np.where(is_known, np.where(np.isnan(began), before, began), np.nan))
    for series_values, column, is_longer in zip(values, columns, is_known & (began < latest), strict=True):
        if is_longer.any():
            series_values[is_longer] = np.nan
            message = (
                f"some counts of `{table.title(column)}` cover a gap, "
                "and so more than their row: they are left out"
            )
            table.warn(
                message,
                "to keep them, show it alone, "
                f"with {option('columns', {table.title(column): table.title(column)})}",
            )
    is_filled = is_known.any(axis=0)
    is_kept = has_row & np.maximum.accumulate(is_filled) & np.maximum.accumulate(is_filled[::-1])[::-1]
    latest = np.where((is_known & ~np.isnan(began)).any(axis=0), latest, np.nan)
    return t[is_kept], latest[is_kept], values[:, is_kept]


def _output_times(timeline: Timeline, t: Vector, began: Vector) -> dict[str, Any]:
    """Return the column `t` or `date`, and `first_day` if the dates alone do not show the periods."""
    if not timeline.is_dated:
        return {"t": t if (t % 1).any() or np.abs(t).max() > 2**53 else t.astype(np.int64)}
    if (t % 1).any():
        return {"date": np.rint(t * 86400).astype(np.int64).astype("M8[s]")}
    steps = np.diff(np.unique(t))
    lengths = (t - began)[~np.isnan(began)]
    is_plain = (
        not len(lengths)
        or len({*steps, *lengths}) == 1
        or (timeline.period == "months" and lengths.max() < 32)
    )
    first = np.where(np.isnan(began), t - steps.min(initial=lengths.min(initial=np.inf)), began) + 1
    columns = {"date": timeline.days_at(t)}
    if not is_plain:
        columns[FIRST_DAY] = timeline.days_at(first)
    return columns


def _add_remarks(
    table: TextTable,
    extracted: ExtractedSeries,
    value_columns: Mapping[str, int],
    keys: list[int],
    time_columns: TimeColumns,
) -> None:
    """Note unused columns, and warn of several rows per time, likely running totals and negative counts."""
    options = table.conventions
    used = (*time_columns.columns, *value_columns.values(), *extracted.keys, *table.views)
    used += tuple(table.column(title) for title, _ in options.where)
    unused = [x for k, x in enumerate(table.header.cells) if x and k not in used and k != table.made_column]
    if unused:
        table.left_out.append(f"the column{'s' if len(unused) > 1 else ''} {listed(unused)}")
    if keys:
        message = f"each time has several rows, told apart by {listed(map(table.title, keys))}"
        hint = repeated_rows_hint(table, sorted(keys, key=lambda k: -len(table.cells(k))), table.rows)
        table.warn(message, hint + ". A fit matches them to an index of the spec")
    running = []
    corrected = []
    for name, column in value_columns.items():
        if column in extracted.running:
            continue
        series = [
            x.values[~np.isnan(x.values)]
            for (series_name, _), x in extracted.series.items()
            if series_name == name
        ]
        every = np.concatenate(series)
        largest = max(series, key=np.sum)
        if len(largest) >= 10 and never_falls(largest) and not options.count:
            running.append(table.title(column))
        if not (every % 1).any() and 0 < np.count_nonzero(every < 0) <= 0.35 * len(every):
            corrected.append(table.title(column))
    if running:
        message = f"{listed(running)} may be cumulative: the values hardly ever fall"
        table.warn(message, "if so, " + options.remedy("cumulative", (running[0],)))
    if corrected and not (options.sum_over or options.sum_every):
        hint = "a fit of counts leaves them out; in sums they are set against the others"
        table.warn(f"the negative values of {listed(corrected)} are kept", hint)


def _note_absent_zeros(
    table: TextTable, extracted: ExtractedSeries, value_columns: Mapping[str, int]
) -> None:
    """Warn where counts have gaps and are never 0, as when a database lists only the days with cases."""
    options = table.conventions
    timeline = extracted.timeline
    if options.missing or options.count or options.sum_every:
        return
    began = timeline.beginnings()
    if began is None:
        return
    for name, column in value_columns.items():
        series = [x for (series_name, _), x in extracted.series.items() if series_name == name]
        values = np.concatenate([x.values[~np.isnan(x.values)] for x in series])
        if column in extracted.running or (values % 1).any() or (values == 0).any():
            continue
        for group_series in series:
            listed_at = np.flatnonzero([row is not None for row in group_series.rows])
            ends = timeline.end[listed_at]
            beginnings = began[listed_at]
            gaps = np.flatnonzero(beginnings[1:] - ends[:-1] > 1e-6 * (ends - beginnings)[1:])
            if len(gaps):
                message = (
                    f"`{table.title(column)}` has gaps and is never 0, so its zeros may have been left out"
                )
                hint = (
                    f"if a period without a row had no cases, {options.remedy('missing', ('zero',))}; "
                    f"if its count is not known, {options.written('missing', 'unknown')}"
                )
                row = group_series.rows[listed_at[gaps[0] + 1]]
                table.notes.append(Diagnostic("W504", message, hint, row and table.place(row, column)))
                return


def _layout_in_words(table: TextTable, keys: list[int], groups: int) -> str:
    """Return the table's layout in words. `groups` is the number of its series."""
    if table.conventions.count:
        return f"a line list of {counted(len(table.rows), 'case')}"
    if isinstance(table, MeltedTable):
        phrases = [f"wide, with {groups:,} series"]
    elif keys or table.conventions.sum_over or table.conventions.where:
        phrases = [f"long, with {groups:,} series"]
    else:
        phrases = ["a row for each time"]
    if table.conventions.sum_over:
        phrases.append(f"added up over {listed(table.conventions.sum_over)}")
    if table.conventions.cumulative:
        phrases.append(f"new counts from {listed(table.conventions.cumulative)}")
    return "; ".join(phrases)


def _period_in_words(table: TextTable, timeline: Timeline, t: Vector) -> str:
    """Return, in words, the period that a row covers and where the first and the last end."""
    steps = np.diff(timeline.end) if len(timeline.end) > 1 else np.ones(1)
    usual = f"{np.median(steps):g}"
    spacing = (
        {"1": "days", "7": "weeks", "14": "fortnights"}.get(usual, f"{usual} days")
        if timeline.is_dated
        else f"steps of {usual}"
    )
    words = timeline.period or spacing + (
        ", with gaps or uneven" if np.ptp(steps) > 1e-6 * steps.max() else ""
    )
    lengths = set((timeline.end - timeline.began).tolist())
    if words == "from one date to the other" and lengths == {np.median(steps)}:
        words = f"{spacing}, {words}"
    if table.conventions.sum_every:
        words += f", summed every {table.conventions.sum_every:g}"
    if timeline.added and not table.conventions.count:
        words += f", with {counted(timeline.added, 'period')} filled in"
    first, last = (
        f"on {timeline.days_at(np.floor(x))}" if timeline.is_dated else f"at t = {x:g}"
        for x in (t.min(), t.max())
    )
    return f"{words}; the first ends {first}, the last {last}"
