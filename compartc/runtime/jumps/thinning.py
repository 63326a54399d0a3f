"""Exact jumps by rejection (Thanh, Priami and Zunino 2014).

Candidates are drawn by the upper bounds of the rates, from a tree of their sums, and accepted by the
true rates.
"""

from typing import Any

from compartc.runtime.jit.machine import fused
from compartc.runtime.jumps.between_jumps import any_condition_moved, note_heights, quiet_until, wait_until
from compartc.runtime.jumps.random import exponential, uniform
from compartc.runtime.jumps.rate_bounds import (
    BOXES,
    CHANGED,
    REBOXED,
    WIDEST,
    WINDOW,
    next_window,
    propagate_bounds,
    propagate_values,
    push,
    recompute_bounds,
)
from compartc.runtime.jumps.state import JumpRun, as_jump_run, is_valid_rate, lacks, make_jumps, refuse_rate


def jump_by_thinning(handle: Any) -> float:
    """Try up to `run.burst` candidates. Return 1 on reaching a stop or failing, and otherwise 0."""
    run = as_jump_run(handle)
    net = run.net
    for _ in range(run.burst):
        if run.is_stale or run.to_narrow:
            recompute_bounds(run)
        if run.status:
            return 1.0
        horizon = run.box[2 * run.time + 1]
        t = run.t + exponential(run) / run.tree[1]
        is_quiet = t < quiet_until(run, horizon)
        if not is_quiet and (not wait_until(run, min(t, horizon)) or run.t >= run.stop):
            return 1.0
        if run.rates_drift and t >= horizon:
            next_window(run)
            continue
        run.t = t
        flow, level = _candidate(run)
        if level >= run.lower_bounds[flow]:
            rate = run.rate(flow, t, run.y, run.env, run.scratch)
            if not is_valid_rate(run, rate):
                refuse_rate(run, flow, rate)
            if not level < rate:
                _count_miss(run)
                continue
        if lacks(run, flow):
            continue
        make_jumps(net, run.y, flow, 1.0)
        for k in range(net[flow], net[flow + 1], 2):
            push(run, CHANGED, net[k])
        is_due = propagate_values(run)
        note_heights(run, t)
        if run.stacked[REBOXED]:
            propagate_bounds(run)
        if is_due or (not run.are_conditions_exact and any_condition_moved(run, t)):
            return 1.0
        _count_hit(run)
    return 0.0


@fused
def _candidate(run: JumpRun) -> tuple[int, float]:
    """Return a flow, drawn in proportion to its upper bound, and a level that is uniform below that."""
    tree, leaves = run.tree, run.leaves
    node, level = 1, uniform(run) * tree[1]
    while node < leaves:
        left = tree[2 * node]
        is_right = level >= left  # used as a number, since a branch would be unpredictable
        node, level = 2 * node + is_right, level - left * is_right
    return node - leaves, level


@fused
def _count_hit(run: JumpRun) -> None:
    """Count an accepted candidate. If most are accepted, widen the boxes, so that they last longer."""
    run.n_accepted += 1
    if run.n_accepted > 16 * run.rebuild_cost:
        if run.box_radius < WIDEST and run.n_rejected < run.n_accepted:
            run.box_radius = min(max(4.0 * run.box_radius, 1e-5), WIDEST)
            run.is_stale = 1
        run.n_accepted = run.n_rejected = 0


@fused
def _count_miss(run: JumpRun) -> None:
    """Count a rejected candidate. If too many are rejected, ask for narrower boxes and window."""
    run.n_rejected += 1
    if run.n_rejected > run.rebuild_cost + 2 * run.n_accepted:
        run.to_narrow = BOXES | WINDOW
        run.n_accepted = run.n_rejected = 0
