"""Exact jumps by rejection (Thanh, Priami and Zunino 2014).

Candidates are drawn by the upper bounds of the rates, from a tree of their sums, and accepted by the
true rates.
"""

from typing import Any

from compartc.runtime.jit.machine import fused
from compartc.runtime.jumps.boxes import (
    BOXES,
    CHANGED,
    REBOXED,
    WIDEST,
    WINDOW,
    enclose_all,
    next_window,
    push,
    spread_bounds,
    spread_values,
)
from compartc.runtime.jumps.random import exponential, uniform
from compartc.runtime.jumps.state import Jumping, as_jumping, is_rate, lacks, make_jumps, refuse_rate
from compartc.runtime.jumps.waiting import any_condition_moved, note_heights, quiet_until, wait_until


def jump_by_thinning(handle: Any) -> float:
    """Try up to `run.burst` candidates. Return 1 on reaching a stop or failing, and otherwise 0."""
    run = as_jumping(handle)
    net = run.net
    for _ in range(run.burst):
        if run.is_stale or run.doubt:
            enclose_all(run)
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
        if level >= run.floors[flow]:
            rate = run.rate(flow, t, run.y, run.env, run.unused)
            if not is_rate(run, rate):
                refuse_rate(run, flow, rate)
            if not level < rate:
                _count_miss(run)
                continue
        if lacks(run, flow):
            continue
        make_jumps(net, run.y, flow, 1.0)
        for k in range(net[flow], net[flow + 1], 2):
            push(run, CHANGED, net[k])
        is_due = spread_values(run)
        note_heights(run, t)
        if run.stacked[REBOXED]:
            spread_bounds(run)
        if is_due or (not run.are_conditions_exact and any_condition_moved(run, t)):
            return 1.0
        _count_hit(run)
    return 0.0


@fused
def _candidate(run: Jumping) -> tuple[int, float]:
    """Return a flow, drawn in proportion to its upper bound, and a level that is uniform below that."""
    tree, leaves = run.tree, run.leaves
    node, level = 1, uniform(run) * tree[1]
    while node < leaves:
        left = tree[2 * node]
        is_right = level >= left  # used as a number, since a branch would be unpredictable
        node, level = 2 * node + is_right, level - left * is_right
    return node - leaves, level


@fused
def _count_hit(run: Jumping) -> None:
    """Count an accepted candidate. If most are accepted, widen the boxes, so that they last longer."""
    run.hits += 1
    if run.hits > 16 * run.patience:
        if run.leeway < WIDEST and run.misses < run.hits:
            run.leeway = min(max(4.0 * run.leeway, 1e-5), WIDEST)
            run.is_stale = 1
        run.hits = run.misses = 0


@fused
def _count_miss(run: Jumping) -> None:
    """Count a rejected candidate. If too many are rejected, ask for narrower boxes and window."""
    run.misses += 1
    if run.misses > run.patience + 2 * run.hits:
        run.doubt = BOXES | WINDOW
        run.hits = run.misses = 0
