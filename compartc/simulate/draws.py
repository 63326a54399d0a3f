"""A table of draws: values that go together, each row in place of the spec's defaults."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import Diagnostic, error
from compartc.model.shadows import SCHEDULE
from compartc.simulate.headers import parameter_for
from compartc.simulate.knots import Knots, is_step_title, knot_in
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector
from compartc.spelling import canonical, split_element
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
from compartc.tables.table import Table
from compartc.tables.titles import unguarded

# What samplers write beside the draws, here and in R and Stan.
_BESIDE = ("chain", "draw", "iteration", "r0", "lp", MADE_UNDER, MADE_WITH_SCHEDULE, "", "unnamed: 0")


class Draws(NamedTuple):
    """With `knots`, the columns also hold their values and the size of their steps."""

    columns: Mapping[str, Vector]
    knots: Knots | None
    origin: Origin
    # What was noted in reading their table.
    notes: tuple[Diagnostic, ...] = ()

    @property
    def size(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def constants(self) -> dict[str, Vector]:
        """The columns of what does not change over time."""
        others = {*self.knots.titles, self.knots.step_title} if self.knots else set()
        return {name: column for name, column in self.columns.items() if name not in others}

    def settings(self, runner: Runner, end: float) -> list[Setting]:
        """A varying parameter goes on varying, as far as `end`."""
        values = dict(runner.settable.for_each(self.constants, {}))
        if knots := self.knots:
            known, longer = np.transpose([self.columns[x] for x in knots.titles]), knots.reaching(end)
            if longer.size * self.size > 20_000_000:
                raise error("E505", f"`{knots.name}` would have to vary for too long", "end the run sooner")
            bounds = runner.outline.ranges.get(split_element(knots.name)[0])
            walked = knots.walked_on(known, self.columns[knots.step_title], longer.size, bounds, seed=0)
            values[SCHEDULE] = longer.schedule(runner.outline, walked)
        return [Setting(name, value, None, self.origin) for name, value in values.items()]

    def at_median(self, runner: Runner) -> list[Setting]:
        """One set of values. A varying parameter keeps its last."""
        middle = self._replace(columns={name: _median(x) for name, x in self.columns.items()})
        return [
            x._replace(value=x.value._replace(values=x.value.values[0]) if x.name == SCHEDULE else x.value[0])
            for x in middle.settings(runner, runner.outline.start)
        ]

    def warnings(self, end: float) -> list[Diagnostic]:
        if not self.knots or self.knots.reaching(end) == self.knots:
            return list(self.notes)
        message = (
            f"`{self.knots.name}` is estimated up to t = {self.knots.times[-1]:g}; "
            "after that, it goes on at random in each draw"
        )
        return [
            *self.notes,
            Diagnostic("W601", message, "the further the run goes, the less the data say of it"),
        ]


def _median(draws: Vector) -> Vector:
    """To a hundredth of their spread."""
    middle, spread = np.median(draws, keepdims=True), np.subtract(*np.quantile(draws, [0.75, 0.25]))
    return (
        middle.round(2 - int(np.floor(np.log10(min(spread, abs(middle[0]) or spread))))) if spread else middle
    )


def read_draws(runner: Runner, given: Any, label: str) -> Draws:
    names = runner.settable.names
    table = read_table(as_source(given), Conventions(origin=""), [*names.values(), "chain", "draw", "name"])
    places: dict[str, int] = {}
    for k, title in enumerate(map(unguarded, table.header.cells)):
        is_beside = title.strip("._").lower() in _BESIDE or title.endswith("__")
        if is_beside and canonical(title) not in names:
            continue
        name = _spelling(runner, table, k, title)
        if name is not None and places.setdefault(name, k) != k:
            raise table.fault(table.header, k, f"two columns are for `{name}`", "keep one")
    if not places or len(table.rows) < 2:
        hint = "give a column for each parameter and a row for each draw; one set of values is `--defaults`"
        raise table.fault(table.header, 0, f"there are fewer than two draws of a parameter in {label}", hint)
    columns = {
        name: np.array([table.number(row, k) for row in table.rows], dtype=float)
        for name, k in places.items()
    }
    for name, column in columns.items():
        for i in np.flatnonzero(np.isnan(column))[:1]:
            raise table.fault(
                table.rows[i], places[name], f"this draw has no `{name}`", "fill it in, or drop the row"
            )
    scenario = scenario_in(table)
    origin = Origin(
        label, True, scenario if scenario in runner.outline.scenarios else None, scheduled_in(table)
    )
    if knots := _knots_among(columns, label):
        from compartc.model.scheduling import why_constant

        if reason := why_constant(runner.program.graph, runner.settable.spelling(knots.name)):
            raise table.fault(table.header, places[knots.titles[0]], reason, "give it one column")
    return Draws(columns, knots, origin, tuple(table.warnings))


def _spelling(runner: Runner, table: Table, column: int, title: str) -> str | None:
    """Return the name under which a column is kept, or None if it is passed over."""
    if is_step_title(title):
        return title
    if title == "name" and table.find_column("value") is not None and title not in runner.settable.names:
        hint = "give a column for each parameter; one set of values is `--defaults`"
        raise table.fault(table.header, column, "this is a parameter file, and holds no draws", hint)
    knot = knot_in(title)
    name = parameter_for(runner.settable, table, column, knot[0] if knot else title)
    return title if knot and name else name


def _knots_among(columns: dict[str, Vector], label: str) -> Knots | None:
    found, steps = list(filter(None, map(knot_in, columns))), list(filter(is_step_title, columns))
    if not (found or steps):
        return None
    if len(found) > 1 and len(steps) == 1:
        (name, start), every = found[0], float(f"{(found[-1][1] - found[0][1]) / (len(found) - 1):.12g}")
        knots = Knots(name, start, every, len(found), not steps[0].startswith("log_"))
        is_sound = every > 0 and name not in columns and {*knots.titles, knots.step_title} <= columns.keys()
        if is_sound and (knots.is_signed or all(columns[x].min() > 0 for x in knots.titles)):
            return knots
    hint = "keep all columns of a varying parameter as `sample` wrote them"
    raise error("E503", f"the knots in {label} are not whole", hint)
