"""Reads tables over time as layers of schedules."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic
from compartc.model.scheduling import why_constant
from compartc.simulate.layers.columns import matches_ignoring_case, parameter_for
from compartc.simulate.layers.layer import Layer, Level, Origin
from compartc.simulate.runner import Runner
from compartc.simulate.schedules import Schedule, columns_of
from compartc.simulate.times import calendar_of
from compartc.simulate.values import column_masks, strata_named
from compartc.spelling import canonical, listed, split_element
from compartc.tables.conventions import Conventions
from compartc.tables.parameters import (
    MADE_UNDER,
    MADE_WITH_SCHEDULE,
    Setting,
    scenario_in,
    scheduled_in,
)
from compartc.tables.reader import read_table
from compartc.tables.results import as_source
from compartc.tables.series import ExtractedSeries, SeriesRequest
from compartc.tables.table import TextTable
from compartc.tables.time_columns import FIRST_DAY, TIME_TITLES, find_clock
from compartc.tables.titles import without_apostrophe

# What a result has beside its parameters.
_OF_RESULTS = (MADE_UNDER, MADE_WITH_SCHEDULE, FIRST_DAY, *TIME_TITLES)
_BOOKKEEPING = re.compile(rf".+_(?:low|high)|R0|Rt_?|{'|'.join(_OF_RESULTS)}|(?:Unnamed: 0)?")


def read_schedules(runner: Runner, tables: Iterable[tuple[Any, str]]) -> tuple[list[Layer], list[Diagnostic]]:
    """Return a layer for each table over time, and the warnings. Each table comes with its label.

    Where two have a column for the same parameter, the later one applies at all times.
    """
    layers: list[Layer] = []
    warnings: list[Diagnostic] = []
    for table, label in tables:
        later, notes = _read_schedule(runner, table, label)
        warnings += notes
        for k, earlier in enumerate(layers):
            layers[k], lost = _without_columns(runner.outline, earlier, _all_columns(runner.outline, later))
            if lost:
                message = f"{listed(lost)} in {earlier.origin.label} is passed over, as {label} has it too"
                hint = "to use both, multiply two parameters in the spec, and schedule one in each"
                warnings.append(Diagnostic("W507", message, hint))
        layers.append(later)
    return layers, warnings


def _all_columns(outline: Outline, layer: Layer) -> list[str]:
    """Return the names and strata that a layer gives, as constants or over time."""
    constants = [title for name in layer.values for title in strata_named(outline, name, layer.mask(name))]
    return constants + columns_of(layer.schedules)


def _without_columns(outline: Outline, layer: Layer, columns: list[str]) -> tuple[Layer, list[str]]:
    """Return a table's layer without these columns, and the names or strata that it has lost."""
    removed = column_masks(outline, columns)
    lost = []
    for name, mask in column_masks(outline, _all_columns(outline, layer)).items():
        lost += strata_named(outline, name, mask & removed.get(name, np.False_))
    schedules = []
    for schedule in layer.schedules:
        [(name, mask)] = column_masks(outline, schedule.columns).items()
        left = mask & ~removed.get(name, np.False_)
        if np.array_equal(left, mask):
            schedules.append(schedule)
        else:
            schedules += [schedule._replace(columns=[title]) for title in strata_named(outline, name, left)]
    return layer.without(removed)._replace(schedules=tuple(schedules)), lost


def _read_schedule(runner: Runner, source: Any, label: str) -> tuple[Layer, list[Diagnostic]]:
    """Return the layer of one file or table over time, with a schedule for each column, and the warnings.

    A column that never changes is a plain default, and may be an initial value.
    """
    outline, calendar = runner.outline, calendar_of(runner.outline)
    known_titles = [*runner.settable.names.values(), *TIME_TITLES]
    table = read_table(as_source(source), Conventions(origin=""), known_titles, over_time=True)
    titles = [without_apostrophe(cell) for cell in table.header.cells]
    columns = [k for k, x in enumerate(titles) if _names_parameter(runner, x) and k not in table.views]
    columns += list(table.views)
    clock = find_clock(table, columns, calendar, "t" if "t" in titles else None)
    used: set[int | None] = {*columns, *clock.columns, *(k for k, _ in table.views.values())}
    if table.views:
        used.add(table.find_column("value"))
    # Any other column is checked too, since it may be a misspelt parameter.
    columns += [k for k, title in enumerate(titles) if k not in used and not _BOOKKEEPING.fullmatch(title)]
    places = _places(runner, table, columns)
    requests = {name: SeriesRequest(k) for name, k in places.items()}
    series = ExtractedSeries(table, requests, calendar, clock).series
    scenario = scenario_in(table)
    if scenario not in outline.scenarios:
        scenario = None
    origin = Origin(label, Level.SCHEDULE, scenario, scheduled_in(table))
    warnings = table.warnings
    constants = []
    schedules = []
    for name, (t, began, values, rows) in series.items():
        known = np.flatnonzero(~np.isnan(values))
        times, ends, values = np.fmin(began + 1, t)[known], t[known], values[known]
        if times[0] > outline.start + 1e-9 * outline.step + (1 if outline.first_day else 0):
            message = f"`{name}` is first given at t = {times[0]:g}, and has that value from the start too"
            hint = f"if it had another before, add a row for t = {outline.start:g}"
            row = rows[known[0]]
            warnings.append(Diagnostic("W601", message, hint, row and table.place(row, places[name])))
        gaps = np.flatnonzero(ends + 1 < np.append(times[1:], outline.end))
        if clock.kind == "span" and len(gaps):
            k = gaps[0]
            message = f"`{name}` stays at {values[k]:g} after this period, which ends at t = {ends[k]:g}"
            hint = "a value applies until the next row: add one for the gap"
            row = rows[known[k]]
            warnings.append(Diagnostic("W601", message, hint, row and table.place(row, clock.columns[-1])))
        if np.ptp(values) == 0:
            constants.append(Setting(name, float(values[0])))
        elif reason := why_constant(runner.program.graph, name):
            hint = "give it one value; to add or move people, write an `at` event"
            raise table.fault(table.header, places[name], reason, hint)
        else:
            schedules.append(Schedule([name], times, values[:, None]))
    return runner.settable.layer(constants, origin)._replace(schedules=tuple(schedules)), warnings


def _names_parameter(runner: Runner, title: str) -> bool:
    """Return whether a title names a parameter. Case counts only for titles that results have too."""
    if canonical(split_element(title)[0]) in runner.settable.names:
        return True
    is_ours = _BOOKKEEPING.fullmatch(title) or title.casefold() in _OF_RESULTS
    return not is_ours and bool(matches_ignoring_case(runner.settable, title))


def _places(runner: Runner, table: TextTable, columns: list[int]) -> dict[str, int]:
    """Return the column of each parameter or stratum that these columns give."""
    places: dict[str, int] = {}
    for k in columns:
        name = parameter_for(runner.settable, table, k, without_apostrophe(table.header.cells[k]))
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
