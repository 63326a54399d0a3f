"""Samples of the dense output of a step, and the search among them for things that go negative."""

from typing import Any

from compartc.runtime.core.memory import LANES, Doubles, aligned_zeros
from compartc.runtime.core.model import Model
from compartc.runtime.jit.primitives import (
    fused,
    handle_caster,
    inner,
    new_struct,
    starting_at,
)
from compartc.runtime.ode.negativity import (
    as_sign_watch,
    may_reverse,
    newly_negative,
    newly_reversed,
    note_negative,
)
from compartc.runtime.ode.scipy_steps import states_at
from compartc.runtime.ode.state import OdeRun, as_ode_run

# Into how many parts a step is cut. That of a Taylor series is some four times as long as others.
PARTS, PARTS_OF_SERIES = 4, LANES


class EventLocator:
    """The samples of a run's last step, and the counts by which it notices chatter."""

    # Times within the step, and the states there, flattened from (parts, states).
    sample_times: Doubles
    states: Doubles
    # The margins of all guards or the heights of all peaks, for parts + 2 times.
    samples: Doubles
    # For each guard: how often it has switched in quick succession, and when it last did.
    flips: Doubles
    flipped_at: Doubles


as_event_locator = handle_caster(EventLocator)


def new_event_locator(model: Model) -> Any:
    """Return the `EventLocator` for one run of a model."""
    parts = PARTS_OF_SERIES if model.tape else PARTS
    return new_struct(
        EventLocator,
        sample_times=aligned_zeros(parts),
        states=aligned_zeros(parts * len(model.labels)),
        samples=aligned_zeros((parts + 2) * max(model.guards.total, len(model.peaks))),
        flips=aligned_zeros(model.guards.total),
        flipped_at=aligned_zeros(model.guards.total),
    )


@inner
def sample_evenly(run: OdeRun, end: float, parts: int) -> None:
    """Store the times and the states at the ends of equal parts of the step, up to `end`."""
    locator = as_event_locator(run.locator)
    for k in range(parts):
        locator.sample_times[k] = run.t + (k + 1) / parts * (end - run.t)
    locator.sample_times[parts - 1] = end
    states_at(run, locator.sample_times, parts, locator.states, run.size)


@inner
def state_at(run: OdeRun, t: float) -> Doubles:
    """Return the state at a time within the last step. The next call overwrites it."""
    run.scratch[0] = t
    states_at(run, run.scratch, 1, run.probe, 0)
    return run.probe


@fused
def may_be_negative(run: OdeRun) -> bool:
    """Return whether `watch_signs` could find anything in the last step. Most runs never need it compiled."""
    if run.guards or run.lags or run.balance_count or may_reverse(run):
        return True
    return newly_negative(run, run.y_new) >= 0


def watch_signs(handle: Any) -> float:
    """Note the first state or flow to go negative in the last step, up to `run.reached`.

    The inside of a long step is sampled too, if its flows allow a dip below 0.
    """
    run = as_ode_run(handle)
    if may_reverse(run) or (run.order and run.balance_count and not as_sign_watch(run.signs).negative):
        _watch_signs_within(run, run.reached, run.reached_y)
    else:
        index = newly_negative(run, run.reached_y)
        if index >= 0:
            _locate_negative(run, index, -1, run.t, run.reached)
    if run.balance_count:  # a dip may be too brief for the samples, and yet show in a row
        for row in range(run.first_row, run.row):
            index = newly_negative(run, starting_at(run.rows, row * run.columns))
            if index >= 0:
                _locate_negative(run, index, -1, run.t, run.times[row])
    return 0.0


@inner
def _watch_signs_within(run: OdeRun, end: float, y: Doubles) -> None:
    """Look for negative flows and states at `end`, and for a Taylor step also within it."""
    locator = as_event_locator(run.locator)
    parts = PARTS_OF_SERIES // 2 if run.order else 1
    before = run.t
    if parts > 1:
        sample_evenly(run, end, parts)
    if not end > run.t:
        return
    for point in range(parts):
        t = locator.sample_times[point] if parts > 1 else end
        state = starting_at(locator.states, point * run.size) if point < parts - 1 else y
        flow = newly_reversed(run, t, state, end - run.t) if may_reverse(run) else -1
        if flow >= 0:
            _locate_negative(run, -1, flow, before, t)
        index = newly_negative(run, state)
        if index >= 0:
            _locate_negative(run, index, -1, before, t)
        before = t


@inner
def _locate_negative(run: OdeRun, index: int, flow: int, low: float, high: float) -> None:
    """Find by bisection when a compartment or a flow went below 0, and note it. The other is -1."""
    signs = as_sign_watch(run.signs)
    for _ in range(50):
        middle = 0.5 * (low + high)
        y = state_at(run, middle)
        if flow >= 0:
            signs.flows[0] = 0.0
            run.one_way_flows(run.handle, middle, y, run.env, signs.flows)
        value = signs.flows[flow] if flow >= 0 else y[index]
        if value < 0.0:
            high = middle
        else:
            low = middle
    if flow >= 0:
        signs.reversed, signs.reversed_t = flow + 1, low
    else:
        note_negative(run, index, high, run.probe, -1)
