"""Event location in the dense output of a step, for switches on the state.

A guard's margin is a continuous value that turns negative when its switch should move. Each step is sampled
at a few points, and searched wherever a margin changes its sign or may dip below 0 between them (compare
Shampine and Thompson 2000, "Event location for ordinary differential equations").
"""

from typing import Any

import numpy as np

from compartc.runtime.core.history import SINCE, UNTIL
from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.model import Model
from compartc.runtime.core.operations import slack
from compartc.runtime.core.run import CHATTER
from compartc.runtime.core.vectors import add_scaled, all_finite, copy_values
from compartc.runtime.jit.primitives import (
    fused,
    inner,
    method_pointer,
    starting_at,
)
from compartc.runtime.ode.sampling import PARTS, PARTS_OF_SERIES, as_event_locator, sample_evenly, state_at
from compartc.runtime.ode.state import OdeRun, as_ode_run


def add_guards(model: Model, run: OdeRun) -> None:
    """Give a new run the methods that locate its switches on the state."""
    run.first_crossing = method_pointer(first_crossing)
    run.count_flip = method_pointer(count_flip)
    run.nudge_across = method_pointer(nudge_across)
    if model.delays.total:
        run.note_delayed_jump = method_pointer(note_delayed_jump)


@inner
def _moved_guard(run: OdeRun, t: float) -> int:
    """Return the first guard whose margin is negative at `t`, or -1. The margins are left in `samples`."""
    locator = as_event_locator(run.locator)
    run.margins(run.handle, t, state_at(run, t), run.env, locator.samples)
    return _first_negative(locator.samples, run.guards)


@fused
def _first_negative(margins: Doubles, count: int) -> int:
    """Return the position of the first margin below 0, or -1."""
    for k in range(count):
        if margins[k] < 0.0:
            return k
    return -1


def first_crossing(handle: Any) -> float:
    """Return the first time in the last step at which a switch should have moved, or infinity."""
    run = as_ode_run(handle)
    locator = as_event_locator(run.locator)
    parts, count = PARTS_OF_SERIES if run.order else PARTS, run.guards
    margins, part = starting_at(locator.samples, count), (run.t_new - run.t) / parts
    sample_evenly(run, run.t_new, parts)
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


def nudge_across(handle: Any) -> float:
    """Take a tiny Euler step if that crosses a switch, and return 1 if it did, or else 0.

    Where a branch is undefined past it, as in `if S > 0 then sqrt(S) else 0`, steps shrink to nothing there.
    """
    run = as_ode_run(handle)
    locator = as_event_locator(run.locator)
    h = 10.0 * slack(run.t)
    run.rates(run.handle, run.t, run.y, run.env, run.slope)
    add_scaled(run.y, h, run.slope, run.probe, run.size)
    run.margins(run.handle, run.t + h, run.probe, run.env, locator.samples)
    run.culprit = _first_negative(locator.samples, run.guards)
    if run.culprit < 0 or not all_finite(run.probe, run.size):
        return 0.0
    run.t, run.h = run.t + h, 0.0
    copy_values(run.probe, run.y, run.size)
    run.count_flip(handle)
    return 1.0


def note_delayed_jump(handle: Any) -> float:
    """Set `run.has_switched` if a delayed value has jumped across a switch at this stop."""
    run = as_ode_run(handle)
    locator = as_event_locator(run.locator)
    run.env[run.env_size + SINCE], run.env[run.env_size + UNTIL] = run.t, np.inf
    run.margins(run.handle, run.t, run.y, run.env, locator.samples)
    run.has_switched |= _first_negative(locator.samples, run.guards) >= 0
    return 0.0


def count_flip(handle: Any) -> float:
    """Count a move of the switch `run.culprit`. Fail if it chatters, since the run would never end."""
    run = as_ode_run(handle)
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
    return 0.0
