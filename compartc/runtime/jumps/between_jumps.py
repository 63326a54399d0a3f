"""What happens between jumps: rows, integrals, peaks, and conditions that time alone can change."""

import numpy as np

from compartc.runtime.core.operations import slack
from compartc.runtime.core.run import copy_row, note_peaks
from compartc.runtime.jit.primitives import fused, inner
from compartc.runtime.jumps.state import JumpRun


@fused
def quiet_until(run: JumpRun, stop: float) -> float:
    """Return the time before which a jump needs no call of `wait_until`."""
    is_busy = run.conditions_drift | run.followed_drift | run.integral_count
    return -np.inf if is_busy else min(stop, run.times[run.row])


@inner
def wait_until(run: JumpRun, until: float) -> bool:
    """Let time pass, and write the rows on the way. Return False if a condition changed first."""
    if not (run.conditions_drift or run.followed_drift):
        _pass_to(run, until)
    while run.t < until:
        t = min(until, run.t + run.longest_step)
        if run.conditions_drift and any_condition_changed(run, t):
            _pass_to(run, min(_time_of_change(run, t), until))
            return False
        _pass_to(run, t)
    return True


@inner
def _pass_to(run: JumpRun, t: float) -> None:
    """Move to the time `t` without a jump, and write the rows before it."""
    is_followed = run.integral_count or run.followed_drift
    while run.times[run.row] < t - slack(t):
        if is_followed:
            _follow_to(run, max(run.times[run.row], run.t))
        copy_row(run)
    if is_followed:
        _follow_to(run, t)
    run.t = t


@fused
def has_condition_changed(run: JumpRun, event: int, t: float) -> bool:
    """Return whether an event's condition at `t` differs from what it was at the last stop."""
    return (run.condition(event, t, run.y, run.env, run.scratch) != 0.0) != (run.last_due[event] != 0.0)


@inner
def any_condition_changed(run: JumpRun, t: float) -> bool:
    """Return whether any `when` has changed since the last stop, which calls for a new one."""
    has_changed = False
    for event in range(run.events):
        has_changed |= not run.is_timed[event] and has_condition_changed(run, event, t)
    return has_changed


@inner
def _time_of_change(run: JumpRun, beyond: float) -> float:
    """Return by bisection when a condition changes: a little late, so that rounding cannot undo it."""
    before, margin = run.t, 100.0 * slack(abs(run.t) + beyond - run.t)
    while beyond - before > margin:
        middle = 0.5 * (before + beyond)
        before, beyond = (before, middle) if any_condition_changed(run, middle) else (middle, beyond)
    return beyond + margin


@inner
def _follow_to(run: JumpRun, t: float) -> None:
    """Move to the time `t`, and bring the integrals and the peaks up to it."""
    if run.followed_drift:  # by Gauss's rule with three points
        half = 0.5 * (t - run.t)
        for point in range(3):
            time = run.t + half * (1.0 + (point - 1) * 0.6**0.5)
            accumulate(run, time, half * (8 / 9 if point == 1 else 5 / 9))
            track_peaks(run, time)
        track_peaks(run, t)
    else:
        accumulate(run, t, t - run.t)
    run.t = t


@fused
def accumulate(run: JumpRun, t: float, duration: float) -> None:
    """Add to each integral its integrand at `t`, times `duration`."""
    if run.integral_count:
        run.integrands(0, t, run.y, run.env, run.heights)
    for k in range(run.integral_count):
        run.y[run.integrals[k]] += duration * run.heights[k]


@fused
def track_peaks(run: JumpRun, t: float) -> None:
    """Record any new maximum at `t`, if the run has peaks to track."""
    if run.peaks:
        note_peaks(run, t, run.y, run.heights)
