"""Reads a table over time as a schedule."""

import re
from typing import Any

import numpy as np

from compartc.diagnostics import Diagnostic
from compartc.model.scheduling import why_constant
from compartc.model.shadows import SCHEDULE
from compartc.simulate.layers.columns import matches_ignoring_case, parameter_for
from compartc.simulate.runner import Runner
from compartc.simulate.schedules import Schedule
from compartc.simulate.times import calendar_of
from compartc.spelling import canonical, listed, split_element
from compartc.tables.conventions import Conventions
from compartc.tables.parameters import (
    MADE_UNDER,
    MADE_WITH_SCHEDULE,
    Origin,
    Setting,
    scenario_in,
    scheduled_in,
)
from compartc.tables.reader import read_table
from compartc.tables.results import as_source
from compartc.tables.series import ExtractedSeries, SeriesRequest
from compartc.tables.table import TextTable
from compartc.tables.time_columns import FIRST_DAY, TIME_TITLES, find_clock
from compartc.tables.titles import unguarded

# What a result has beside its parameters.
_OF_RESULTS = (MADE_UNDER, MADE_WITH_SCHEDULE, FIRST_DAY, *TIME_TITLES)
_BESIDE = re.compile(rf".+_(?:low|high)|R0|Rt_?|{'|'.join(_OF_RESULTS)}|(?:Unnamed: 0)?")


def read_schedule(runner: Runner, given: Any, label: str) -> tuple[list[Setting], list[Diagnostic]]:
    """Return a setting for each column of a file or a table over time, and the warnings about it.

    A column that never changes is a plain default, and may be an initial value. `label` names the table in
    messages.
    """
    outline, names = runner.outline, runner.settable.names
    table = read_table(
        as_source(given), Conventions(origin=""), [*names.values(), *TIME_TITLES], over_time=True
    )
    titles = [unguarded(x) for x in table.header.cells]
    own = [k for k, x in enumerate(titles) if _names_parameter(runner, x) and k not in table.views]
    own += list(table.views)
    clock = find_clock(table, own, calendar_of(outline), "t" if "t" in titles else None)
    read: set[int | None] = {*clock.columns, *(k for k, _ in table.views.values())}
    if table.views:
        read.add(table.find_column("value"))
    own += [k for k, x in enumerate(titles) if k not in {*own, *read} and not _BESIDE.fullmatch(x)]
    places = _places(runner, table, own)
    series = ExtractedSeries(
        table, {x: SeriesRequest(k) for x, k in places.items()}, calendar_of(outline), clock
    ).series
    scenario = scenario_in(table)
    warnings = table.warnings
    constants = []
    schedules = []
    origin = Origin(label, True, scenario if scenario in outline.scenarios else None, scheduled_in(table))
    for name, (t, began, values, rows) in series.items():
        is_known = ~np.isnan(values)
        times, values = np.fmin(began + 1, t)[is_known], values[is_known]
        if times[0] > outline.start + 1e-9 * outline.step + (1 if outline.first_day else 0):
            message = f"`{name}` is first given at t = {times[0]:g}, and has that value from the start too"
            hint = f"if it had another before, add a row for t = {outline.start:g}"
            row = rows[is_known.argmax()]
            warnings.append(Diagnostic("W601", message, hint, row and table.place(row, places[name])))
        following = np.append(times[1:], outline.end)
        gaps = np.flatnonzero(t[is_known] + 1 < following)
        if clock.kind == "span" and len(gaps):
            k = gaps[0]
            message = (
                f"`{name}` stays at {values[k]:g} after this period, which ends at t = {t[is_known][k]:g}"
            )
            row = rows[np.flatnonzero(is_known)[k]]
            hint = "a value applies until the next row: add one for the gap"
            warnings.append(Diagnostic("W601", message, hint, row and table.place(row, clock.columns[-1])))
        if not np.ptp(values):
            constants.append(Setting(name, float(values[0])))
        elif reason := why_constant(runner.program.graph, name):
            hint = "give it one value; to add or move people, write an `at` event"
            raise table.fault(table.header, places[name], reason, hint)
        else:
            schedules.append(Setting(SCHEDULE, Schedule([name], times, values[:, None]), None, origin))
    settings = [Setting(*item, None, origin) for item in runner.settable.check(constants, {}).items()]
    return settings + schedules, warnings


def _names_parameter(runner: Runner, title: str) -> bool:
    """Return whether a title names a parameter. Case counts only for titles that results have too."""
    if canonical(split_element(title)[0]) in runner.settable.names:
        return True
    is_ours = _BESIDE.fullmatch(title) or title.casefold() in _OF_RESULTS
    return not is_ours and bool(matches_ignoring_case(runner.settable, title))


def _places(runner: Runner, table: TextTable, columns: list[int]) -> dict[str, int]:
    """Return the column of each parameter or stratum that these columns give."""
    places: dict[str, int] = {}
    for k in columns:
        name = parameter_for(runner.settable, table, k, unguarded(table.header.cells[k]))
        if name is None:
            continue
        whole = split_element(name)[0]
        if twins := [x for x in places if x in (name, whole) or split_element(x)[0] == name]:
            raise table.fault(table.header, k, f"`{name}` is also given by {listed(twins)}", "keep one")
        places[name] = k
    if not places:
        hint = "write a column of times, and one for each parameter that changes"
        raise table.fault(table.header, 0, "this schedule has no column for a parameter", hint)
    return places
