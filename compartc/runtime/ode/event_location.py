"""Event location in the dense output of a step: switches, peaks, and things that go negative.

A guard's margin is a continuous value that turns negative when its switch should move. Each step is sampled
at a few points, and searched wherever a margin changes its sign or may dip below 0 between them (compare
Shampine and Thompson 2000, "Event location for ordinary differential equations").
"""

from typing import Any

import numpy as np

from compartc.runtime.core.history import SINCE, UNTIL
from compartc.runtime.core.memory import LANES, Doubles, aligned_zeros
from compartc.runtime.core.model import Model
from compartc.runtime.core.operations import slack
from compartc.runtime.core.run import CHATTER, note_peaks
from compartc.runtime.core.vectors import add_scaled, all_finite, copy_values
from compartc.runtime.jit.primitives import fused, handle_caster, inner, new_struct, starting_at
from compartc.runtime.ode.negativity import (
    as_sign_watch,
    may_reverse,
    newly_negative,
    newly_reversed,
    note_negative,
)
from compartc.runtime.ode.scipy_steps import states_at
from compartc.runtime.ode.state import OdeRun

# Into how many parts a step is cut. That of a Taylor series is some four times as long as others.
_PARTS, _PARTS_OF_SERIES = 4, LANES
_GOLDEN = 0.3819660112501051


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
    parts = _PARTS_OF_SERIES if model.tape else _PARTS
    return new_struct(
        EventLocator,
        sample_times=aligned_zeros(parts),
        states=aligned_zeros(parts * len(model.labels)),
        samples=aligned_zeros((parts + 2) * max(model.guards.total, len(model.peaks))),
        flips=aligned_zeros(model.guards.total),
        flipped_at=aligned_zeros(model.guards.total),
    )


@inner
def _sample_evenly(run: OdeRun, end: float, parts: int) -> None:
    """Store the times and the states at the ends of equal parts of the step, up to `end`."""
    locator = as_event_locator(run.locator)
    for k in range(parts):
        locator.sample_times[k] = run.t + (k + 1) / parts * (end - run.t)
    locator.sample_times[parts - 1] = end
    states_at(run, locator.sample_times, parts, locator.states, run.size)


@inner
def _state_at(run: OdeRun, t: float) -> Doubles:
    """Return the state at a time within the last step. The next call overwrites it."""
    run.scratch[0] = t
    states_at(run, run.scratch, 1, run.probe, 0)
    return run.probe


@inner
def _moved_guard(run: OdeRun, t: float) -> int:
    """Return the first guard whose margin is negative at `t`, or -1. The margins are left in `samples`."""
    locator = as_event_locator(run.locator)
    run.margins(run.handle, t, _state_at(run, t), run.env, locator.samples)
    return _first_negative(locator.samples, run.guards)


@fused
def _first_negative(margins: Doubles, count: int) -> int:
    """Return the position of the first margin below 0, or -1."""
    for k in range(count):
        if margins[k] < 0.0:
            return k
    return -1


@inner
def first_crossing(run: OdeRun) -> float:
    """Return the first time in the last step at which a switch should have moved, or infinity."""
    locator = as_event_locator(run.locator)
    parts, count = _PARTS_OF_SERIES if run.order else _PARTS, run.guards
    margins, part = starting_at(locator.samples, count), (run.t_new - run.t) / parts
    _sample_evenly(run, run.t_new, parts)
    run.margins(run.handle, run.t, run.y, run.env, margins)
    for point in range(1, parts + 1):
        t, here = locator.sample_times[point - 1], starting_at(margins, point * count)
        run.margins(run.handle, t, starting_at(locator.states, (point - 1) * run.size), run.env, here)
        beyond = t if _first_negative(here, count) >= 0 else np.inf
        if point > 1:
            for k in range(count):
                if _may_dip(margins[(point - 2) * count + k], margins[(point - 1) * count + k], here[k]):
                    beyond = min(beyond, _search_dip(run, k, t - 2.0 * part, t))
        if beyond < np.inf:
            return _bisect(run, max(t - 2.0 * part, run.t), beyond)
    return np.inf


@fused
def _may_dip(first: float, second: float, third: float) -> bool:
    """Return whether a parabola through three margins, none negative, turns close to zero between them."""
    curvature = first - 2.0 * second + third
    if first < 0.0 or second < 0.0 or third < 0.0 or not abs(first - third) < 2.5 * curvature:
        return False
    return second - (first - third) * (first - third) / (8.0 * curvature) < curvature


@inner
def _search_dip(run: OdeRun, k: int, low: float, high: float) -> float:
    """Return a time at which guard k is negative, by ternary search for its minimum; or infinity."""
    locator = as_event_locator(run.locator)
    for _ in range(70):
        left, right = low + 0.4 * (high - low), low + 0.6 * (high - low)
        _moved_guard(run, left)
        at_left = locator.samples[k]
        _moved_guard(run, right)
        if at_left < 0.0 or locator.samples[k] < 0.0:
            return left if at_left < 0.0 else right
        low, high = (low, right) if at_left < locator.samples[k] else (left, high)
    return np.inf


@inner
def _bisect(run: OdeRun, before: float, beyond: float) -> float:
    """Return the earliest time that is beyond a crossing, and set `run.culprit` to its guard."""
    for _ in range(60):
        middle = 0.5 * (before + beyond)
        if not before < middle < beyond:
            break
        before, beyond = (before, middle) if _moved_guard(run, middle) >= 0 else (middle, beyond)
    run.culprit = max(_moved_guard(run, beyond), 0)
    return beyond


@inner
def nudge_across(run: OdeRun) -> bool:
    """Take a tiny Euler step if that crosses a switch, and return whether it did.

    Where a branch is undefined past it, as in `if S > 0 then sqrt(S) else 0`, steps shrink to nothing there.
    """
    locator = as_event_locator(run.locator)
    h = 10.0 * slack(run.t)
    run.rates(run.handle, run.t, run.y, run.env, run.slope)
    add_scaled(run.y, h, run.slope, run.probe, run.size)
    run.margins(run.handle, run.t + h, run.probe, run.env, locator.samples)
    run.culprit = _first_negative(locator.samples, run.guards)
    if run.culprit < 0 or not all_finite(run.probe, run.size):
        return False
    run.t, run.h = run.t + h, 0.0
    copy_values(run.probe, run.y, run.size)
    count_flip(run)
    return True


@inner
def note_delayed_jump(run: OdeRun) -> None:
    """Set `run.has_switched` if a delayed value has jumped across a switch at this stop."""
    locator = as_event_locator(run.locator)
    run.env[run.env_size + SINCE], run.env[run.env_size + UNTIL] = run.t, np.inf
    run.margins(run.handle, run.t, run.y, run.env, locator.samples)
    run.has_switched |= _first_negative(locator.samples, run.guards) >= 0


@inner
def count_flip(run: OdeRun) -> None:
    """Count a move of the switch `run.culprit`. Fail if it chatters, since the run would never end."""
    locator = as_event_locator(run.locator)
    k = run.culprit
    run.has_switched = 1
    is_quick = run.t - locator.flipped_at[k] < 1e-5 * (run.end - run.t)
    locator.flips[k] = locator.flips[k] + 1.0 if is_quick else 0.0
    locator.flipped_at[k] = run.t
    if locator.flips[k] > 30.0:
        run.status = CHATTER
    elif locator.flips[k] > 10.0:
        # Where a run leaves a threshold along its tangent, the error of a long step's dense output can put it
        # back across. True chatter goes on however short the steps.
        run.h = max(1e-3 * run.h, 1000.0 * slack(run.t))


@inner
def locate_peaks(run: OdeRun, end: float) -> None:
    """Search the last step for peaks, up to `end`, wherever a parabola turns near a record height."""
    locator = as_event_locator(run.locator)
    parts = _PARTS_OF_SERIES // 2 if run.order else _PARTS
    count, heights = run.peaks, locator.samples
    _sample_evenly(run, end, parts)
    note_peaks(run, run.t, run.y, heights)
    for point in range(parts):
        state = starting_at(locator.states, point * run.size)
        note_peaks(run, locator.sample_times[point], state, starting_at(heights, (point + 1) * count))
    for point in range(parts - 1):
        for k in range(count):
            at = point * count + k
            first, second, third = heights[at], heights[at + count], heights[at + 2 * count]
            bend = 2.0 * second - first - third
            # Every other parabola lies between two others, and need only see to its middle.
            if (
                abs(third - first) < (1.0 if point % 2 else 3.0) * bend
                and max(first, second, third) + bend >= run.env[run.peak_slots[k]]
            ):
                _search_peak(
                    run,
                    k,
                    locator.sample_times[point - 1] if point else run.t,
                    locator.sample_times[point + 1],
                )


@inner
def _search_peak(run: OdeRun, k: int, low: float, high: float) -> None:
    """Maximise peak k's value by Brent's method (1973): parabolic steps, or else golden sections.

    `best`, `second` and `third` are the three best times, with the heights `top`, `below` and `lowest`.
    """
    close = 2e-8 * (high - low) + slack(high)
    best = second = third = 0.5 * (low + high)
    top = below = lowest = _height_at(run, k, best)
    move = earlier = 0.0
    while max(best - low, high - best) > 2.0 * close:
        a, b = (best - second) * (top - lowest), (best - third) * (top - below)
        turn = ((best - third) * b - (best - second) * a) / np.float64(2.0 * (a - b))
        further = (high if high - best > best - low else low) - best
        if not abs(turn) < 0.5 * abs(earlier) or not low < best + turn < high:
            earlier, move = further, _GOLDEN * further
        else:
            is_apart = min(abs(turn), best + turn - low - close, high - close - best - turn) > close
            earlier, move = move, turn if is_apart else np.copysign(close, further)
        t = best + move
        height = _height_at(run, k, t)
        if height > top:
            low, high = (best, high) if t > best else (low, best)
            best, second, third, top, below, lowest = t, best, second, height, top, below
            continue
        low, high = (low, t) if t > best else (t, high)
        if height >= below or second == best:
            second, third, below, lowest = t, second, height, below
        elif height >= lowest or third in (best, second):
            third, lowest = t, height


@inner
def _height_at(run: OdeRun, k: int, t: float) -> float:
    """Return peak k's value at `t`, and record any new maximum of any peak."""
    note_peaks(run, t, _state_at(run, t), run.heights)
    return run.heights[k]


@fused
def watch_signs(run: OdeRun, end: float, y: Doubles) -> None:
    """Note the first state or flow to go negative in the last step. `y` is the state at `end`.

    The inside of a long step is sampled too, if its flows allow a dip below 0.
    """
    if may_reverse(run) or (run.order and run.balance_count and not as_sign_watch(run.signs).negative):
        _watch_signs_within(run, end, y)
        return
    index = newly_negative(run, y)
    if index >= 0:
        _locate_negative(run, index, -1, run.t, end)


@inner
def watch_signs_of_rows(run: OdeRun, first: int) -> None:
    """Look for a negative state in the rows from `first` on: a dip may be too brief for the samples."""
    for row in range(first, run.row):
        index = newly_negative(run, starting_at(run.rows, row * run.columns))
        if index >= 0:
            _locate_negative(run, index, -1, run.t, run.times[row])


@inner
def _watch_signs_within(run: OdeRun, end: float, y: Doubles) -> None:
    """Look for negative flows and states at `end`, and for a Taylor step also within it."""
    locator = as_event_locator(run.locator)
    parts = _PARTS_OF_SERIES // 2 if run.order else 1
    before = run.t
    if parts > 1:
        _sample_evenly(run, end, parts)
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
        y = _state_at(run, middle)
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
