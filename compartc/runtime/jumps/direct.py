"""Exact jumps by the direct method of Gillespie (1977)."""

from typing import Any

import numpy as np

from compartc.runtime.jit.primitives import inner
from compartc.runtime.jumps.between_jumps import any_condition_changed, quiet_until, track_peaks, wait_until
from compartc.runtime.jumps.random import exponential, uniform
from compartc.runtime.jumps.state import JumpRun, as_jump_run, checked_total, make_jumps, would_overdraw


def jump_directly(handle: Any) -> float:
    """Make up to `run.burst` jumps. Return 1 on reaching a stop or failing, and otherwise 0."""
    run = as_jump_run(handle)
    stop, y, env, rates = run.stop, run.y, run.env, run.rates
    quiet = quiet_until(run, stop)
    total = run.flow_rates(0, run.t, y, env, rates)
    can_react = run.can_react
    is_watched = run.peaks or run.has_conditions
    for _ in range(run.burst):
        if not total < np.inf:
            total = checked_total(run)
            if run.status:
                return 1.0
        t = run.t + run.wait / total
        if not t < quiet:
            began = run.t
            if not wait_until(run, min(t, stop)) or t >= stop:
                # What is left of the wait is kept, so a stop that changes nothing leaves the run as it is.
                run.wait = max(run.wait - total * (run.t - began), 1e-300)
                return 1.0
            quiet = quiet_until(run, stop)
        run.t = t
        run.wait = exponential(run)
        share = uniform(run)
        new_total = run.react(0, share, y, env, rates) if can_react else -1.0
        total = _checked_jump(run, share * total) if new_total < 0.0 else new_total
        if is_watched:
            track_peaks(run, t)
            if run.has_conditions and any_condition_changed(run, t):
                return 1.0
    return 0.0


@inner
def _checked_jump(run: JumpRun, level: float) -> float:
    """Jump by the flow at `level` in the cumulative rates, and return the new total rate.

    This does the work of the kernel `react` for any network, and skips a jump that would take too many.
    """
    below, chosen = 0.0, 0
    for flow in range(run.flow_count - 1):
        below += run.rates[flow]
        chosen += below <= level  # without a branch, which would be unpredictable
    if not would_overdraw(run, chosen):
        make_jumps(run.net, run.y, chosen, 1.0)
    return run.flow_rates(0, run.t, run.y, run.env, run.rates)
