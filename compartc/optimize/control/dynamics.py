"""The part of a model that a problem depends on, stratum by stratum."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from compartc.analysis.exact.symbols import unused
from compartc.diagnostics import error
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.capabilities import Feature, Operation, require
from compartc.model.evaluate import Point
from compartc.model.features import use_of
from compartc.model.functions import FUNCTIONS, JUMPING
from compartc.model.graph import Event
from compartc.model.hidden_parameters import SCHEDULE
from compartc.model.overrides import with_values
from compartc.model.strata_expansion import without_indices, without_strata
from compartc.model.timeline import as_timed, occurrences
from compartc.optimize.control.problem import ControlProblem, outside_summary, refusal
from compartc.simulate.schedules import frozen_at
from compartc.simulate.trajectory import Vector
from compartc.spelling import listed, split_element

_MOST_STATES = 600
# Pontryagin's conditions need a derivative in the language, so a smooth function without one counts too.
_STEPPED = (*JUMPING, *(name for name, x in FUNCTIONS.items() if x.is_smooth and not x.derivative))


class ScalarFlow(NamedTuple):
    """A flow's rate, and what one unit of it adds to each state."""

    rate: ex.Expr
    changes: dict[str, float]


class Jump(NamedTuple):
    """An occurrence of `Dynamics.actions[action]`, with the drivers just before it."""

    time: float
    action: int
    drivers: Vector


def is_stepped(node: ex.Expr) -> bool:
    """Return whether a node is discontinuous: a comparison, or a function such as `floor`."""
    return isinstance(node, ex.Compare) or (isinstance(node, ex.Call) and node.function in _STEPPED)


class Dynamics:
    """The equations, events and summaries of a control problem, without strata or unneeded states.

    Each name is a state, a control, a driver, a definition or a constant. Drivers are known ahead: the time,
    inputs, and the parameters that events or a schedule set. Running totals of flows are states. A parameter
    that follows a control or a driver is a definition, as lets are.
    """

    def __init__(self, problem: ControlProblem) -> None:
        self.problem = problem
        self.controls = [x.name for x in problem.controls]
        size = problem.outline.state_size
        if size > _MOST_STATES:
            hint = f"merge strata, to {_MOST_STATES} states at most; or find constants with `optimize`"
            raise refusal(problem.graph, None, f"a model of {size:,} states", hint)
        self._arrays = with_values(problem.graph, frozen_at(problem.values, problem.start))
        self.graph = graph = without_strata(self._arrays)
        self.is_discrete = graph.clock.discrete
        self.point = Point(graph, problem.start, {})
        self._events = graph.own_events
        moving = {*self._row(problem.start), *(x.target for e in self._events for x in e.assignments)}
        moving = (moving & graph.parameters.keys()) - {*self.controls}
        following = {*graph.followers({*self.controls, *moving})} - moving - {*self.controls}
        self.tallies: dict[ex.Tally, str] = {}
        self.definitions = {
            x: self._with_tallies(graph.lets[x].value if x in graph.lets else graph.parameters[x].default)
            for x in graph.order
            if x in graph.lets or x in following
        }
        self.formulas = list(map(self.written, problem.formulas))
        self.summaries: list[Any] = list(map(self.written, problem.summaries))
        self._find_needed()
        self.drivers = [
            "t",
            *(x for x in (*graph.inputs, *graph.parameters) if x in self._needed & {*moving, *graph.inputs}),
        ]
        self.varying = {*self.states, *self.controls}
        for name, formula in self.definitions.items():
            if self.varies(formula):
                self.varying.add(name)
        self._check()
        self._follow_events()

    def written(self, formula: ex.Expr) -> ex.Expr:
        """Return one of the problem's formulas in the names of single strata and running totals."""
        return self._with_tallies(without_indices(self._arrays, formula))

    def _with_tallies(self, formula: ex.Expr) -> ex.Expr:
        """Return a formula with a state's name for each `cumulative(flow)`, noted in `tallies`."""
        if isinstance(formula, ex.Tally) and formula.kind == "cumulative":
            if formula not in self.tallies:
                self.tallies[formula] = unused(formula.flow, [*self.graph.names, *self.tallies.values()])
            return ex.Name(self.tallies[formula], span=formula.span)
        return ex.map_operands(formula, self._with_tallies)

    def varies(self, formula: ex.Expr) -> bool:
        """Return whether a formula depends on the state or on a control."""
        return not self.varying.isdisjoint(ex.names_in(formula))

    def reads(self, *formulas: ex.Expr) -> set[str]:
        """Return the names that these formulas use, directly or through definitions."""
        found = {name for formula in formulas for name in ex.names_in(formula)}
        for name in reversed(self.definitions):
            if name in found:
                found.update(ex.names_in(self.definitions[name]))
        return found

    def _find_needed(self) -> None:
        """Keep only the states, flows, actions and definitions that the formulas depend on."""
        graph = self.graph
        rates = [self._with_tallies(flow.rate) for flow in graph.flows]
        actions = [self._action(event) for event in self._events]
        flows = []
        for flow, rate in zip(graph.flows, rates, strict=True):
            totals = {
                name: 1.0
                for tally, name in self.tallies.items()
                if flow.name and tally.flow in (flow.name, split_element(flow.name)[0])
            }
            flows.append(ScalarFlow(rate, flow.changes | totals))
        needed = self.reads(*self.formulas)
        count = 0
        while count < len(needed):  # until no more are added
            count = len(needed)
            needed |= self.reads(
                *(flow.rate for flow in flows if needed & flow.changes.keys()),
                *(value for action in actions for name, value in action.items() if name in needed),
            )
        self._needed = needed
        self.states = [x for x in (*graph.compartments, *self.tallies.values()) if x in needed]
        self.flows: list[ScalarFlow] = []
        for rate, changes in flows:
            kept = {name: change for name, change in changes.items() if name in needed}
            if kept:
                self.flows.append(ScalarFlow(rate, kept))
        self.actions = [{x: value for x, value in action.items() if x in self.states} for action in actions]
        self.definitions = {x: value for x, value in self.definitions.items() if x in needed}

    def _action(self, event: Event) -> dict[str, ex.Expr]:
        """Return the formula for the new value of each compartment that an event changes."""
        values = {x.target: x.value for x in event.assignments if x.target in self.graph.compartments}
        for move in event.moves:
            for end, amount in ((move.source, ex.Minus((move.amount,))), (move.target, move.amount)):
                if end:
                    values[end.name] = ex.add([values.get(end.name, end), amount])
        return {name: self._with_tallies(value) for name, value in values.items()}

    def nodes(self) -> Iterator[ex.Expr]:
        """Yield every node of the formulas that are evaluated during a run."""
        formulas = [
            *self.definitions.values(),
            *(x.rate for x in self.flows),
            *(x.operands[0] for x in self.summaries),
        ]
        for formula in (*formulas, *(value for action in self.actions for value in action.values())):
            yield from ex.walk(formula)

    def _check(self) -> None:
        """Refuse discontinuities in the state or a control, and controls that cannot act as such."""
        graph, controls = self.graph, {*self.controls}
        for node in self.nodes():
            tests: tuple[ex.Expr, ...] = ()
            if isinstance(node, ex.If):
                tests = node.operands[:1]
            elif isinstance(node, ex.And | ex.Or | ex.Not):
                tests = node.operands
            if (is_stepped(node) and self.varies(node)) or any(
                self.varies(x) and isinstance(x, ex.Name) for x in tests
            ):
                require(Operation.CONTROL, {Feature.THRESHOLD: use_of(graph, node)})
        for formula in self.formulas:
            self._check_outside(formula)
        for item in (x for x in graph.compartments.values() if x.name in self.states):
            used = graph.rests_on(item.initial) & controls
            if used:
                name = min(used)
                raise refusal(
                    graph,
                    item,
                    f"`{name}` as a control: the initial value of `{item.name}` rests on it",
                    "give that a parameter of its own",
                )
        for group in self.problem.groups:
            if not any(x.name in self._needed for x in self.problem.controls if x.group == group):
                raise error(
                    "E505",
                    f"neither the objective nor a constraint depends on `{group}`",
                    "vary something that acts on them during the run",
                )

    def _check_outside(self, formula: ex.Expr) -> None:
        """Refuse what depends on the state or a control outside any summary."""
        if isinstance(formula, ex.Name) and self.varies(formula):
            raise outside_summary(self.graph, formula.name)
        if (is_stepped(formula) or isinstance(formula, ex.And | ex.Or | ex.Not)) and self.varies(formula):
            raise refusal(
                self.graph,
                None,
                f"`{show(formula)}`, which jumps",
                "use smooth formulas, and one comparison for each constraint",
            )
        if not isinstance(formula, ex.Summary):
            for operand in getattr(formula, "operands", ()):
                self._check_outside(operand)

    def _timed(self, event: Event, action: dict[str, ex.Expr], relevant: set[str]) -> Event | None:
        """Return an event as a timed one that sets only the `relevant` parameters.

        Return None if it changes nothing that matters. Raise an error if its time or its settings are not
        known ahead.
        """
        graph = self.graph
        settings = tuple(
            x for x in event.assignments if x.target in relevant and x.target in graph.parameters
        )
        if not (action or settings):
            return None
        timed = as_timed(graph, event)
        if not timed:
            require(Operation.CONTROL, {Feature.WHEN: use_of(graph, event)})
        assert timed
        for setting in settings:
            if setting.target in self.controls:
                raise refusal(
                    graph,
                    event,
                    f"an event that sets the control `{setting.target}`",
                    "multiply the control by a parameter that the event sets",
                )
        ahead = [
            timed.trigger,
            timed.period or ex.ONE,
            *(x for y in settings for x in (y.value, graph.parameters[y.target].default)),
        ]
        unknown = [
            *sorted(graph.rests_on(*ahead) & {*graph.compartments, *self.controls}),
            *graph.counted_flows(*ahead),
        ]
        if unknown:
            raise refusal(
                graph,
                event,
                f"an event whose time or parameters rest on {listed(unknown)}",
                "use a `let`, which is always current",
            )
        return timed.model_copy(update={"assignments": settings})

    def _row(self, time: float) -> dict[str, float]:
        """Return the values that the user's own schedule gives at a time, if there is one."""
        values = self.problem.values
        return dict(frozen_at({SCHEDULE: values[SCHEDULE]}, time)) if SCHEDULE in values else {}

    def _follow_events(self) -> None:
        """Work out when the drivers change and to what, and the `jumps` of the state."""
        problem, graph = self.problem, self.graph
        relevant = self._needed | graph.rests_on(
            *(x for event in self._events for x in event.formulas()), *map(ex.Name, self.drivers)
        )
        timed = {}
        for k, (event, action) in enumerate(zip(self._events, self.actions, strict=True)):
            if timed_event := self._timed(event, action, relevant):
                timed[k] = timed_event
        fired = list(occurrences(graph, list(timed.values()), self._row, problem.end))
        positions = list(timed)
        rows = problem.values[SCHEDULE][:-1, 0] if SCHEDULE in problem.values else ()
        self._changes = np.unique([problem.start, *rows, *(x.time for x in fired)])
        last = np.searchsorted([x.time for x in fired], self._changes, side="right") - 1
        self._settings = np.transpose(
            [
                self._drivers(t, fired[k].after if k >= 0 else {})
                for t, k in zip(self._changes, last, strict=True)
            ]
        )
        self.jumps = [
            Jump(x.time, positions[x.event], self._drivers(x.time, x.before))
            for x in fired
            if self.actions[positions[x.event]]
        ]

    def _drivers(self, time: float, changed: dict[str, float]) -> Vector:
        """Return the drivers' values at a time, given the parameters that events have `changed`."""
        values = Point(self.graph, time, self._row(time) | changed).values
        return np.array([values[name] for name in self.drivers], dtype=float)

    def drivers_at(self, times: Vector) -> Vector:
        """Return the drivers' values after any events at these times, as (drivers, times)."""
        found = self._settings[
            :, np.searchsorted(self._changes, times + 1e-14 * np.abs(times), side="right") - 1
        ]
        found[0] = times
        for k, name in enumerate(self.drivers):
            if series := self.graph.inputs.get(name):
                rows = np.maximum(np.searchsorted(series.times, times, side="right") - 1, 0)
                found[k] = (
                    np.interp(times, series.times, series.values)
                    if series.linear
                    else np.take(series.values, rows)
                )
        return found

    def known_changes(self) -> list[float]:
        """Return the times of events, of rows of inputs and schedules, and of `value` summaries."""
        inputs = (
            t for name, series in self.graph.inputs.items() if name in self.drivers for t in series.times
        )
        return [*self._changes, *inputs, *(self.time_of(x) for x in self.summaries if x.kind == "value")]

    def time_of(self, summary: ex.Summary) -> float:
        """Return the time at which a `value` or `final` summary is taken."""
        return self.point(summary.operands[1]) if summary.kind == "value" else self.problem.end

    def running_totals(self) -> dict[str, ex.Expr]:
        """Return each state that is no compartment, as a tally of the stratified model."""
        found: dict[str, ex.Expr] = {}
        for tally, name in self.tallies.items():
            whole, labels = split_element(tally.flow)
            variables = next((x.variables for x in self._arrays.flows if x.name == whole), ())
            indices = tuple(
                ex.Index(axis, None, self._arrays.axes[axis].index(x), x)
                for (axis, _), x in zip(variables, labels, strict=False)
            )
            if name in self.states:
                found[name] = ex.Tally("cumulative", whole, indices)
        return found
