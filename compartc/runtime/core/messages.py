"""The flows' values at one state, and the messages about flows and events that all runs share."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from compartc.runtime.core.failure import SimulationError
from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.model import Model
from compartc.runtime.core.run import BAD_ACTION, BAD_TIMING, BETWEEN_STEPS, EVENT_LOOP, Run

# For each status that an event can cause: the kind of error, what the event does, and a remedy.
_EVENT_FAULTS = {
    EVENT_LOOP: (
        "chatter",
        "fires without end",
        "make sure that events do not set each other off in a circle",
    ),
    BAD_ACTION: (
        "undefined",
        "gives a value that is not finite",
        "look for a division by zero in its actions",
    ),
    BAD_TIMING: ("timing", "has no valid time", "its time must be a number, and its period positive"),
    BETWEEN_STEPS: ("timing", "falls between two steps", "in a discrete model, choose one of the steps"),
}


class FlowValues(NamedTuple):
    """A flow evaluated at one state, with flat arrays over its strata.

    `effects` pairs the indices of states with what one unit of the flow adds to them. `reads` has the value
    of each name in its formula.
    """

    number: int
    label: str
    rate: Doubles
    effects: list[tuple[Any, float]]
    reads: dict[str, Doubles]


def inspect_flows(model: Model, t: float, y: Doubles, p: Doubles) -> Iterator[FlowValues]:
    """Yield every flow evaluated at this time and state, in the order of their numbers."""
    with np.errstate(all="ignore"):
        flows = [flow for group in model.flow_groups for flow in group(t, y, p)]
    for k, label, rate, effects, reads in sorted(flows, key=lambda flow: flow[0]):
        rate, *arrays = map(np.ravel, np.broadcast_arrays(rate, *(x for x, _ in effects), *reads.values()))
        changes = [(states, change) for states, (_, change) in zip(arrays, effects, strict=False)]
        yield FlowValues(k, label, rate, changes, dict(zip(reads, arrays[len(effects) :], strict=True)))


def net_rates(model: Model, t: float, y: Doubles, p: Doubles) -> Doubles:
    """Return the rate of change of each of the solver's states, summed from the flows as they are written."""
    rates = np.zeros(len(model.labels))
    for flow in inspect_flows(model, t, y, p):
        for states, change in flow.effects:
            np.add.at(rates, states, change * flow.rate)
    return rates


def flow_label(model: Model, run: Run, number: int) -> str:
    """Return how messages name the flow statement with this number, such as `S -> I`."""
    return next(flow.label for flow in inspect_flows(model, run.t, run.y, run.env) if flow.number == number)


def undefined_flow(model: Model, t: float, y: Doubles, env: Doubles) -> SimulationError | None:
    """Return an error about the first flow whose rate is not finite, or None if all are."""
    for k, label, rate, effects, reads in inspect_flows(model, t, y, env):
        if not np.isfinite(rate).all():
            i = np.isfinite(rate).argmin()
            shown = ", ".join(f"{name} = {values[i]:.6g}" for name, values in list(reads.items())[:12])
            stratum = f" for `{model.labels[effects[0][0][i]]}`" if len(rate) > 1 and effects else ""
            cause = f"the flow `{label}` is {rate[i]}{stratum} at t = {t:.6g}"
            if shown:
                cause += f", where {shown}"
            remedy = (
                "look for a division by zero, an `exp` that overflows, or a root, power or logarithm of a "
                "negative number; where a compartment runs out, write `max(X, 0)` for X"
            )
            return SimulationError("undefined", cause, remedy, ("flow", k))
    return None


def event_named(model: Model, position: int) -> tuple[str, tuple[str, int]]:
    """Return how a message names the event at this position, and the origin of an error about it."""
    statement = model.events.holding(position)
    return f"the event `{model.events.texts[statement]}`", ("event", statement)


def event_failure(model: Model, run: Run) -> SimulationError | None:
    """Return the error of a run that an event has stopped, or None if something else did."""
    if run.status not in _EVENT_FAULTS:
        return None
    kind, fault, remedy = _EVENT_FAULTS[run.status]
    event, origin = event_named(model, run.culprit)
    return SimulationError(kind, f"{event} {fault} at t = {run.t:.6g}", remedy, origin)
