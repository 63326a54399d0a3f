"""Exact jumps by rejection (Thanh, Priami and Zunino 2014).

Candidates are drawn by the upper bounds of the rates, from a tree of their sums, and accepted by the
true rates.
"""

from typing import Any

from compartc.runtime.jit.primitives import fused
from compartc.runtime.jumps.between_jumps import any_condition_changed, quiet_until, track_peaks, wait_until
from compartc.runtime.jumps.random import exponential, uniform
from compartc.runtime.jumps.rate_bounds import (
    BOXES,
    CHANGED,
    REBOXED,
    WIDEST,
    WINDOW,
    RateBounds,
    as_rate_bounds,
    next_window,
    propagate_bounds,
    propagate_values,
    push,
    recompute_bounds,
)
from compartc.runtime.jumps.state import (
    JumpRun,
    as_jump_run,
    fail_on_rate,
    is_valid_rate,
    make_jumps,
    would_overdraw,
)


def jump_by_thinning(handle: Any) -> float:
    """Try up to `run.burst` candidates. Return 1 on reaching a stop or failing, and otherwise 0."""
    run = as_jump_run(handle)
    net, bounds = run.net, as_rate_bounds(run.thinning)
    for _ in range(run.burst):
        if run.is_stale or bounds.to_narrow:
            recompute_bounds(run, bounds)
        if run.status:
            return 1.0
        horizon = bounds.box[2 * run.time + 1]
        t = run.t + exponential(run) / bounds.tree[1]
        is_quiet = t < quiet_until(run, horizon)
        if not is_quiet and (not wait_until(run, min(t, horizon)) or run.t >= run.stop):
            return 1.0
        if run.rates_drift and t >= horizon:
            next_window(run, bounds)
            continue
        run.t = t
        flow, level = _candidate(run, bounds)
        if level >= bounds.lower_bounds[flow]:
            rate = bounds.rate(flow, t, run.y, run.env, run.scratch)
            if not is_valid_rate(run, rate):
                fail_on_rate(run, flow, rate)
            if not level < rate:
                _count_rejected(bounds)
                continue
        if would_overdraw(run, flow):
            continue
        make_jumps(net, run.y, flow, 1.0)
        for k in range(net[flow], net[flow + 1], 2):
            push(bounds, CHANGED, net[k])
        is_due = propagate_values(run, bounds)
        track_peaks(run, t)
        if bounds.stacked[REBOXED]:
            propagate_bounds(run, bounds)
        if is_due or (not run.are_conditions_exact and any_condition_changed(run, t)):
            return 1.0
        _count_accepted(run, bounds)
    return 0.0


@fused
def _candidate(run: JumpRun, bounds: RateBounds) -> tuple[int, float]:
    """Return a flow, drawn in proportion to its upper bound, and a level that is uniform below that."""
    tree, leaves = bounds.tree, bounds.leaves
    node, level = 1, uniform(run) * tree[1]
    while node < leaves:
        left = tree[2 * node]
        is_right = level >= left  # used as a number, since a branch would be unpredictable
        node, level = 2 * node + is_right, level - left * is_right
    return node - leaves, level


@fused
def _count_accepted(run: JumpRun, bounds: RateBounds) -> None:
    """Count an accepted candidate. If most are accepted, widen the boxes, so that they last longer."""
    bounds.n_accepted += 1
    if bounds.n_accepted > 16 * bounds.rebuild_cost:
        if bounds.box_radius < WIDEST and bounds.n_rejected < bounds.n_accepted:
            bounds.box_radius = min(max(4.0 * bounds.box_radius, 1e-5), WIDEST)
            run.is_stale = 1
        bounds.n_accepted = bounds.n_rejected = 0


@fused
def _count_rejected(bounds: RateBounds) -> None:
    """Count a rejected candidate. If too many are rejected, ask for narrower boxes and window."""
    bounds.n_rejected += 1
    if bounds.n_rejected > bounds.rebuild_cost + 2 * bounds.n_accepted:
        bounds.to_narrow = BOXES | WINDOW
        bounds.n_accepted = bounds.n_rejected = 0
