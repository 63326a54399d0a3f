"""The part of a model that repeats in time, with all else that changes held as it is at one time.

The *orbit* is the periodic solution of that model. A *pulse* is an event with a period, and a *trend* is a
change with time that does not repeat.
"""

import math
from typing import NamedTuple

import numpy as np

from compartc.language import expressions as ex
from compartc.model.dependencies import Dependencies
from compartc.model.evaluate import input_at
from compartc.model.functions import FUNCTIONS, JUMPING, PERIODIC
from compartc.model.graph import Event, Graph, Input, Let
from compartc.model.omissions import repeats, rises_and_falls
from compartc.model.timeline import as_timed

# The orbit starts this long before the clock does, so that no pulse falls on its first moment.
_HEAD_START = 1.2345678e-4


class PeriodicForcing(NamedTuple):
    """A periodic forcing. It repeats whenever `phase`, a formula of the time, has grown by `turn`."""

    phase: ex.Expr
    turn: ex.Expr


def changes_within(series: Input, first: float, last: float) -> bool:
    """Return whether the input changes after the time `first` and before `last`."""
    times, values = np.array(series.times), np.array(series.values)
    inside = values[(first < times) & (times < last)]
    ends = [input_at(series, min(last, series.times[-1]))] if series.linear else []
    return bool(np.ptp([input_at(series, first), *inside, *ends]))


def repeats_after(series: Input, period: float, first: float, last: float) -> bool:
    """Return whether, at each time from `first` to `last`, an input has its value of a period later."""
    knots = np.array(series.times)
    edges = np.unique(np.clip([first, last, *knots, *(knots - period)], first, max(first, last)))
    # Two straight pieces are the same if they meet twice.
    thirds = (edges[:-1] + np.outer([1 / 3, 2 / 3], np.diff(edges)))[:, np.diff(edges) > 1e-9 * period]
    slack = 1e-6 * max(map(abs, series.values))
    return all(abs(input_at(series, t) - input_at(series, t + period)) <= slack for t in thirds.flat)


class PeriodicPart:
    """Sorts a model's changes with time into those that repeat, and those that are held at `time`.

    Only what acts on the `active` compartments counts. `followed` has the inputs that are taken to be
    seasonal, and `single_changes` the events that set a parameter once.
    """

    def __init__(self, graph: Graph, time: float, active: set[str], period: float | None) -> None:
        """Sort the changes. With a user's `period`, any input that changes within it is seasonal."""
        self._graph, self._time = graph, time
        self.rhythms: list[PeriodicForcing] = []
        # What may repeat without saying how often, and what cannot be moved onto the orbit.
        self.unknown: list[ex.Expr] = []
        self.refused: list[Event] = []
        self.trends: list[ex.Expr] = []
        # Comparisons such as `t > 500`, each with its time.
        self.steps: dict[ex.Expr, ex.Expr] = {}
        flows = [flow for flow in graph.flows if any(place.name in active for place in flow.effects)]
        read = graph.reads(*(flow.rate for flow in flows))
        events = [x for x in graph.own_events if self._recurs(x, read | active)]
        self._has_events = bool(events)
        self.pulses = [x for x in events if x.period]
        formulas = [*(flow.rate for flow in flows), *(f for event in events for f in event.formulas())]
        nodes = list(graph.nodes(*formulas))
        # In `t - 365 * floor(t / 365)`, the time that stands alone is no trend.
        self._holds_trends = not any(self._is_call_of_time(x, ("floor", "ceil")) for x in nodes)
        needed = graph.reads(*formulas)
        self.followed = {
            name: x
            for name, x in graph.inputs.items()
            if name in needed
            and (rises_and_falls(x.values) or (period and changes_within(x, time, time + period)))
        }
        self.single_changes = [
            timed
            for x in graph.own_events
            if x not in (*events, *self.refused) and (timed := as_timed(graph, x))
            if not needed.isdisjoint(self._parameters_set_by(x))
        ]
        self._lets = {name: let for name, let in graph.lets.items() if name in needed}
        self._rates = {id(flow): self._periodic_part(flow.rate) for flow in flows}
        self._held = {name: self._periodic_part(let.value) for name, let in self._lets.items()}
        self._events = list(map(self._on_orbit, events))

    @property
    def is_forced(self) -> bool:
        """Return whether anything in the model repeats, or may do so."""
        return bool(self.rhythms or self.unknown or self.refused)

    @property
    def start(self) -> float:
        """Return the time at which the orbit starts.

        Formulas repeat from the clock's start. What may not repeat is read from the time of the analysis.
        """
        clock = self._graph.clock
        since = self._time - clock.start if self.followed or not self._holds_trends else 0.0
        if clock.discrete:
            return clock.start + clock.step * math.floor(since / clock.step + 1e-9)
        head_start = _HEAD_START if self._has_events else 0.0
        return clock.start + since - head_start

    def _is_call_of_time(self, node: ex.Expr, functions: tuple[str, ...]) -> bool:
        """Return whether the node is a call of one of these functions, and reads the time."""
        return isinstance(node, ex.Call) and node.function in functions and "t" in self._graph.reads(node)

    def _parameters_set_by(self, event: Event) -> set[str]:
        """Return the parameters that the event sets, and those whose defaults follow them."""
        assigned = {setting.target for setting in event.assignments} & self._graph.parameters.keys()
        return assigned.union(self._graph.followers(assigned))

    def _recurs(self, event: Event, felt: set[str]) -> bool:
        """Return whether the event comes periodically, whatever the state, and changes one of `felt`.

        One that repeats by moving its own trigger is added to `refused`.
        """
        graph = self._graph
        changed = self._parameters_set_by(event)
        if felt.isdisjoint(changed | event.changed):
            return False
        if not graph.reads(event.trigger).isdisjoint(graph.compartments):
            return False
        if repeats(graph, event, changed) and not event.period:
            self.refused.append(event)
            return False
        nodes = graph.nodes(event.trigger)
        return bool(event.period) or any(self._is_call_of_time(x, (*PERIODIC, *JUMPING)) for x in nodes)

    def _inline_timed_lets(self, formula: ex.Expr) -> ex.Expr:
        """Return the formula with the lets that read the time inlined."""
        lets = self._graph.lets
        timed = (x for x in ex.names_in(formula) if x in lets and "t" in self._graph.reads(lets[x].value))
        return ex.substitute(formula, {name: self._inline_timed_lets(lets[name].value) for name in timed})

    def _periodic_part(self, formula: ex.Expr) -> ex.Expr:
        """Return the formula with its periodic parts kept, and the rest held at the analysis's time.

        What it meets is recorded in `rhythms`, `unknown`, `trends` and `steps`.
        """
        inputs = self._graph.inputs
        if isinstance(formula, ex.Call) and self._is_call_of_time(formula, (*PERIODIC, "mod")):
            self.rhythms.append(PeriodicForcing(formula.operands[0], _period_of(formula)))
            return self._inline_timed_lets(formula)
        if self._is_call_of_time(formula, ("floor", "ceil")):
            self.unknown.append(formula)
        if isinstance(formula, ex.Name) and formula.name in inputs:
            if formula.name not in self.followed:
                self.trends.append(formula)
                return ex.exact(input_at(inputs[formula.name], self._time))
            self.unknown.append(formula)
        if isinstance(formula, ex.Compare) and self._holds_trends and ex.Name("t") in formula.operands:
            left, right = formula.operands
            moment = right if left == ex.Name("t") else left
            if self._graph.reads(moment) <= self._graph.parameters.keys():
                self.steps[formula] = moment
                return ex.substitute(formula, {"t": ex.exact(self._time)})
        if formula == ex.Name("t") and self._holds_trends:
            self.trends.append(formula)
            return ex.exact(self._time)
        return ex.map_operands(formula, self._periodic_part)

    def _on_orbit(self, event: Event) -> Event:
        """Return the event as if it had always been repeating, and record the rhythm of a pulse."""
        actions = {
            "assignments": tuple(
                x.model_copy(update={"value": self._periodic_part(x.value)}) for x in event.assignments
            ),
            "moves": tuple(
                x.model_copy(update={"amount": self._periodic_part(x.amount)}) for x in event.moves
            ),
        }
        if not event.period:
            return event.model_copy(
                update={"trigger": self._periodic_part(event.trigger), "after_start": True, **actions}
            )
        self.rhythms.append(PeriodicForcing(ex.Name("t"), event.period))
        start = ex.exact(self.start)
        since = ex.Call((ex.subtract(start, event.trigger), event.period), "mod")
        return event.model_copy(
            update={"trigger": ex.add([start, event.period, ex.Minus((since,))]), **actions}
        )

    def graph(self) -> Graph:
        """Return the periodic model, with the spec's compartments, parameters and flows.

        Its outputs are the parameters that its events set.
        """
        graph = self._graph
        assigned = dict.fromkeys(
            x.target for event in self._events for x in event.assignments if x.target in graph.parameters
        )
        flows = tuple(
            flow.model_copy(update={"rate": self._rates.get(id(flow), flow.rate)}) for flow in graph.flows
        )
        lets = {
            name: let.model_copy(update={"value": self._held.get(name, let.value), "is_output": False})
            for name, let in graph.lets.items()
        }
        shown = tuple(
            Let(
                name=name,
                axes=graph.axes_of(name),
                value=ex.reference(name, ex.own_indices(graph.axes_of(name))),
                is_output=True,
                needs=Dependencies.TIME,
                span=ex.NOWHERE,
            )
            for name in assigned
        )
        changes = {
            "flows": flows,
            "lets": lets,
            "shown": shown,
            "events": tuple(self._events),
            "clock": graph.clock.model_copy(update={"start": self.start, "first_day": None}),
            "scenarios": {},
        }
        return graph.model_copy(
            update=changes | dict.fromkeys(("claims", "observations", "scheduled", "equations"), ())
        )


def _period_of(call: ex.Call) -> ex.Expr:
    """Return the period of `mod` or of a periodic function, in its first argument."""
    if call.function == "mod":
        return call.operands[1]
    multiple, pi = FUNCTIONS[call.function].period_in_pi, ex.Call((), "pi")
    return pi if multiple == 1 else ex.multiply([ex.exact(multiple), pi])
