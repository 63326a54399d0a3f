"""Each variable lies in a box, and each rate between bounds that hold for all the boxes.

Bounds change only when a variable leaves its box. Box k is the entries 2 k and 2 k + 1 of its vector.
"""

import numpy as np

from compartc.runtime.core.memory import Doubles
from compartc.runtime.jit.machine import fused, inner, starting_at
from compartc.runtime.jumps.state import (
    CONDITIONS,
    ENCLOSED,
    PARTS_OF_SUM,
    READERS,
    TERMS,
    Jumping,
    is_rate,
    list_of,
    refuse_rate,
)
from compartc.runtime.jumps.waiting import has_moved

# The largest share of its value by which a box reaches to either side.
WIDEST = 0.1
# What should be narrowed, when bounds say too little.
BOXES, WINDOW = 1, 2
# The stacks of variables: those whose values have changed, and those whose boxes have.
CHANGED, REBOXED = 0, 1


@fused
def push(run: Jumping, stack: int, variable: int) -> None:
    if not run.is_stacked[2 * variable + stack]:
        height = run.stacked[stack]
        run.is_stacked[2 * variable + stack], run.stacks[2 * height + stack] = 1, variable
        run.stacked[stack] = height + 1


@fused
def _pop(run: Jumping, stack: int) -> int:
    height = run.stacked[stack] = run.stacked[stack] - 1
    variable = run.stacks[2 * height + stack]
    run.is_stacked[2 * variable + stack] = 0
    return variable


@fused
def _listed(run: Jumping, kind: int, variable: int) -> range:
    """Where its pairs are in `run.net`."""
    at = list_of(run, kind, variable)
    return range(run.net[at], run.net[at + 1], 2)


@fused
def _terms_of(run: Jumping, whole: int) -> range:
    at = run.net[list_of(run, PARTS_OF_SUM, whole)]
    return range(int(run.net[at]), run.net[at] + run.net[at + 1])


@fused
def _rebox(run: Jumping, variable: int) -> None:
    value = run.y[variable]
    reach = run.leeway * abs(value)
    reach = np.floor(reach) if variable < run.size else reach
    run.box[2 * variable], run.box[2 * variable + 1] = value - reach, value + reach


@fused
def spread_values(run: Jumping) -> bool:
    """Updates the running sums and the boxes. Returns whether a condition may have changed."""
    net, y, is_due = run.net, run.y, False
    while run.stacked[CHANGED]:
        variable = _pop(run, CHANGED)
        for k in _listed(run, TERMS, variable):
            term, whole = net[k], int(net[k + 1])
            value = run.term(term, run.t, y, run.env, run.unused)
            if value != run.terms[term]:
                total = y[whole] + (value - run.terms[term])
                run.terms[term] = value
                y[whole] = total if _is_clean(total, y[whole]) else _added_up(run, run.terms, 1, whole)
                push(run, CHANGED, whole)
        if run.has_conditions:
            for k in _listed(run, CONDITIONS, variable):
                is_due |= has_moved(run, int(net[k]), run.t)
        if not run.box[2 * variable] <= y[variable] <= run.box[2 * variable + 1]:
            _rebox(run, variable)
            push(run, REBOXED, variable)
    return is_due


@inner
def spread_bounds(run: Jumping) -> None:
    net, box, tree = run.net, run.box, run.tree
    while run.stacked[REBOXED]:
        variable = _pop(run, REBOXED)
        for k in _listed(run, ENCLOSED, variable):
            term, whole = int(net[k]), int(net[k + 1])
            run.term_bounds(term, run.t, box, run.env, run.unused)
            low, high = _moved_bound(run, term, whole, 0), _moved_bound(run, term, whole, 1)
            reach = 3.0 * run.leeway * max(abs(low), abs(high))
            if not (low - reach <= box[2 * whole] <= low and high <= box[2 * whole + 1] <= high + reach):
                _box_sum(run, whole)
                push(run, REBOXED, whole)
        for k in _listed(run, READERS, variable):
            node = run.leaves + net[k]
            total = tree[node] = _upper_bound(run, int(net[k]))
            while node > 1:
                total += tree[node ^ 1]
                node >>= 1
                tree[node] = total


@fused
def _moved_bound(run: Jumping, term: int, whole: int, side: int) -> float:
    """One bound of an enclosed sum, after those of one term have moved to `run.unused`."""
    at, value = 2 * (whole - run.exact) + side, run.unused[side]
    total = run.sum_boxes[at] + (value - run.term_boxes[2 * term + side])
    run.term_boxes[2 * term + side] = value
    if not _is_clean(total, run.sum_boxes[at]):
        total = _added_up(run, starting_at(run.term_boxes, side), 2, whole)
    run.sum_boxes[at] = total
    return total


@fused
def _box_sum(run: Jumping, whole: int) -> None:
    """Wider than its bounds, so that their small moves go no further."""
    low, high = run.sum_boxes[2 * (whole - run.exact)], run.sum_boxes[2 * (whole - run.exact) + 1]
    run.box[2 * whole] = low - 0.5 * run.leeway * abs(low)
    run.box[2 * whole + 1] = high + 0.5 * run.leeway * abs(high)


@fused
def _is_clean(total: float, before: float) -> bool:
    """A sum that has collapsed may be mostly rounding error, and an empty one must be exactly 0."""
    return 0.01 * abs(before) <= abs(total) < np.inf


@fused
def _added_up(run: Jumping, terms: Doubles, stride: int, whole: int) -> float:
    total = 0.0
    for term in _terms_of(run, whole):
        total += terms[stride * term]
    return total


@inner
def sum_up(run: Jumping) -> None:
    for whole in range(run.size, run.exact):
        for term in _terms_of(run, whole):
            run.terms[term] = run.term(term, run.t, run.y, run.env, run.unused)
        run.y[whole] = _added_up(run, run.terms, 1, whole)


@inner
def enclose_all(run: Jumping) -> None:
    while (run.is_stale or run.doubt) and not run.status:
        if run.doubt & BOXES:
            run.leeway = 0.25 * run.leeway if run.leeway > 1e-5 else 0.0
        if run.doubt & WINDOW:
            run.window = max(0.25 * min(run.window, run.stop - run.t), _shortest_window(run))
        run.is_stale = run.doubt = 0
        _open_window(run)
        for variable in range(run.exact):
            _rebox(run, variable)
        for whole in range(run.exact, run.time):
            for term in _terms_of(run, whole):
                run.term_bounds(term, run.t, run.box, run.env, starting_at(run.term_boxes, 2 * term))
            for side in range(2):
                total = _added_up(run, starting_at(run.term_boxes, side), 2, whole)
                run.sum_boxes[2 * (whole - run.exact) + side] = total
            _box_sum(run, whole)
        for flow in range(run.flow_count):
            run.tree[run.leaves + flow] = _upper_bound(run, flow)
    for node in range(run.leaves - 1, 0, -1):
        run.tree[node] = run.tree[2 * node] + run.tree[2 * node + 1]
    run.doubt = 0


@fused
def _shortest_window(run: Jumping) -> float:
    return 1e-12 * max(run.end - run.start, abs(run.t))


@fused
def _open_window(run: Jumping) -> None:
    run.box[2 * run.time] = run.t
    run.box[2 * run.time + 1] = min(run.t + run.window, run.stop) if run.rates_drift else run.stop


@inner
def next_window(run: Jumping) -> None:
    if 2 * run.misses < run.patience + run.hits:
        run.window *= 2.0
    run.misses //= 2
    run.hits //= 2
    _open_window(run)
    push(run, REBOXED, run.time)
    spread_bounds(run)


@fused
def _upper_bound(run: Jumping, flow: int) -> float:
    """Also sets the lower."""
    run.rate_bounds(flow, run.t, run.box, run.env, run.unused)
    low, high, run.floors[flow] = run.unused[0], run.unused[1], 0.0
    if is_rate(run, low) and is_rate(run, high):
        run.floors[flow] = max(low, 0.0)
        return max(high, 0.0)
    return _doubtful_bound(run, flow, high)


@inner
def _doubtful_bound(run: Jumping, flow: int, high: float) -> float:
    """Bounds that allow an unsound rate are narrowed until the true rate can be tested."""
    if run.leeway > 0.0:
        run.doubt |= BOXES
        return 0.0
    now = run.rate(flow, run.t, run.y, run.env, run.unused)
    if not is_rate(run, now):
        refuse_rate(run, flow, now)
        return 0.0
    if not run.rates_drift:
        return max(now, 0.0)
    later = run.rate(flow, run.box[2 * run.time + 1], run.y, run.env, run.unused)
    is_told = is_rate(run, high) and is_rate(run, later) and run.window <= run.longest_step
    if not is_told and run.window > 2.0 * _shortest_window(run):
        run.doubt |= WINDOW
    return max(high if is_rate(run, high) else 2.0 * now, 0.0)
