"""Reads a table of draws. Each row has values that go together, in place of the spec's defaults."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import Diagnostic, error
from compartc.diagnostics.options import option
from compartc.simulate.knots import Knots, knot_in, walk_in
from compartc.simulate.layers.columns import parameter_for
from compartc.simulate.layers.layer import Layer, Level, Origin
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector
from compartc.spelling import canonical, listed, split_element
from compartc.tables.conventions import Conventions
from compartc.tables.parameters import (
    MADE_UNDER,
    MADE_WITH_SCHEDULE,
    scenario_in,
    scheduled_in,
)
from compartc.tables.reader import read_table
from compartc.tables.results import as_source
from compartc.tables.table import TextTable
from compartc.tables.titles import without_apostrophe

# What samplers write beside the draws, here and in R and Stan.
_BOOKKEEPING = ("chain", "draw", "iteration", "r0", "lp", MADE_UNDER, MADE_WITH_SCHEDULE, "", "unnamed: 0")
_MOST_KNOT_VALUES = 20_000_000


class Draws(NamedTuple):
    """A sample of parameters, with a column of shape (draws,) for each name.

    `knots` describes each parameter that varies over time. The columns then also hold its value at each knot,
    and what its walk goes on with.
    """

    columns: Mapping[str, Vector]
    knots: tuple[Knots, ...]
    origin: Origin
    # What was noted in reading their table.
    notes: tuple[Diagnostic, ...] = ()

    @property
    def size(self) -> int:
        """Return the number of draws."""
        return len(next(iter(self.columns.values())))

    @property
    def constants(self) -> dict[str, Vector]:
        """Return the columns of what does not change over time."""
        others = {title for x in self.knots for title in (*x.titles, *x.walk_titles)}
        return {name: column for name, column in self.columns.items() if name not in others}

    def layer(self, runner: Runner, end: float) -> Layer:
        """Return the layer that has a member for each draw.

        A varying parameter continues its walk up to the time `end`.
        """
        layer = runner.settable.layer_of_members(self.constants, self.origin)
        if sum(x.extend_to(end).size for x in self.knots) * self.size > _MOST_KNOT_VALUES:
            names = listed(x.name for x in self.knots)
            raise error("E505", f"{names} would have to vary for too long", "end the run sooner")
        schedules = []
        for stream, knots in enumerate(self.knots):
            longer = knots.extend_to(end)
            bounds = runner.outline.ranges.get(split_element(knots.name)[0])
            walk = knots.continue_walk(self.columns, longer.size, bounds, seed=0, stream=stream)
            schedules.append(longer.schedule(runner.outline, walk))
        return layer._replace(schedules=tuple(schedules))

    def median_layer(self, runner: Runner) -> Layer:
        """Return the layer that has each column's median. A varying parameter keeps its last value."""
        medians = self._replace(columns={name: _median(column) for name, column in self.columns.items()})
        layer = medians.layer(runner, runner.outline.start)
        return layer._replace(
            values={name: value[0] for name, value in layer.values.items()},
            schedules=tuple(x._replace(values=x.values[0]) for x in layer.schedules),
        )

    def warnings(self, end: float) -> list[Diagnostic]:
        """Return the notes on the table, and a warning if a run up to `end` goes beyond the last knot."""
        warnings = list(self.notes)
        for knots in self.knots:
            if knots.extend_to(end) != knots:
                message = (
                    f"`{knots.name}` is estimated up to t = {knots.times[-1]:g}; "
                    "after that, it goes on at random in each draw"
                )
                hint = "the further the run goes, the less the data say of it"
                warnings.append(Diagnostic("W601", message, hint))
        return warnings


def _median(draws: Vector) -> Vector:
    """Return the median in an array of length 1, rounded to about a hundredth of the interquartile range.

    If the median is smaller than that range, it keeps three digits.
    """
    median = np.median(draws, keepdims=True)
    spread = np.subtract(*np.quantile(draws, [0.75, 0.25]))
    if not spread:
        return median
    scale = min(spread, abs(median[0]) or spread)
    return median.round(2 - int(np.floor(np.log10(scale))))


def read_draws(runner: Runner, given: Any, label: str) -> Draws:
    """Return the draws in a file or a table. `label` names it in messages."""
    names = runner.settable.names
    table = read_table(as_source(given), Conventions(origin=""), [*names.values(), "chain", "draw", "name"])
    places: dict[str, int] = {}
    for k, title in enumerate(map(without_apostrophe, table.header.cells)):
        is_bookkeeping = title.strip("._").lower() in _BOOKKEEPING or title.endswith("__")
        if is_bookkeeping and canonical(title) not in names:
            continue
        name = _spelling(runner, table, k, title)
        if name is not None and places.setdefault(name, k) != k:
            raise table.fault(table.header, k, f"two columns are for `{name}`", "keep one")
    if not places or len(table.rows) < 2:
        hint = (
            "give a column for each parameter and a row for each draw; "
            f"one set of values is {option('defaults')}"
        )
        raise table.fault(table.header, 0, f"there are fewer than two draws of a parameter in {label}", hint)
    columns = {
        name: np.array([table.number(row, k) for row in table.rows], dtype=float)
        for name, k in places.items()
    }
    for name, column in columns.items():
        missing = np.flatnonzero(np.isnan(column))
        if len(missing):
            row = table.rows[missing[0]]
            raise table.fault(row, places[name], f"this draw has no `{name}`", "fill it in, or drop the row")
    scenario = scenario_in(table)
    origin = Origin(
        label, Level.DRAWS, scenario if scenario in runner.outline.scenarios else None, scheduled_in(table)
    )
    walks = _walks_among(columns, label)
    for knots in walks:
        from compartc.model.scheduling import why_constant

        if reason := why_constant(runner.program.graph, runner.settable.spelling(knots.name)):
            raise table.fault(table.header, places[knots.titles[0]], reason, "give it one column")
    return Draws(columns, walks, origin, tuple(table.warnings))


def _spelling(runner: Runner, table: TextTable, column: int, title: str) -> str | None:
    """Return the name under which a column is kept, or None if it is passed over."""
    if walk_in(title):
        return title
    if title == "name" and table.find_column("value") is not None and title not in runner.settable.names:
        hint = f"give a column for each parameter; one set of values is {option('defaults')}"
        raise table.fault(table.header, column, "this is a parameter file, and holds no draws", hint)
    knot = knot_in(title)
    name = parameter_for(runner.settable, table, column, knot[0] if knot else title)
    return title if knot and name else name


def _walks_among(columns: dict[str, Vector], label: str) -> tuple[Knots, ...]:
    """Return the knots of each parameter that varies, as the columns' titles describe them."""
    points = list(filter(None, map(knot_in, columns)))
    names = dict.fromkeys([*(name for name, _ in points), *filter(None, map(walk_in, columns))])
    return tuple(_knots_of(name, [t for x, t in points if x == name], columns, label) for name in names)


def _knots_of(name: str, times: list[float], columns: dict[str, Vector], label: str) -> Knots:
    """Return the knots at these times. Raise if some of their columns are missing or impossible."""
    hint = "keep all columns of a varying parameter as `sample` wrote them"
    not_whole = error("E503", f"the knots of `{name}` in {label} are not whole", hint)
    if len(times) < 2 or name in columns:
        raise not_whole
    every = float(f"{(times[-1] - times[0]) / (len(times) - 1):.12g}")
    of_walk = {title for title in columns if walk_in(title) == name}
    knots = Knots(name, times[0], every, len(times), f"step_sd({name})" in of_walk, len(of_walk) > 1)
    if every <= 0 or of_walk != set(knots.walk_titles) or not columns.keys() >= set(knots.titles):
        raise not_whole
    for title in [*knots.titles, knots.level_title]:
        if not knots.is_signed and title in columns and columns[title].min() <= 0:
            raise error("E503", f"`{title}` in {label} is not always positive", hint)
    if knots.reverts and (np.abs(columns[knots.persistence_title] - 0.5) > 0.5).any():
        raise error("E503", f"`{knots.persistence_title}` in {label} is not always between 0 and 1", hint)
    return knots
