"""Bounds on the rates for thinning, kept up to date as the state changes.

Each variable lies in an interval, its box, and each rate between bounds that hold for all values in the
boxes. Bounds change only when a variable leaves its box. Box k is the entries 2 k and 2 k + 1 of its vector.
The box of time is called the window.
"""

import numpy as np

from compartc.runtime.core.memory import Doubles
from compartc.runtime.jit.machine import fused, inner, starting_at
from compartc.runtime.jumps.between_jumps import has_moved
from compartc.runtime.jumps.state import (
    CONDITIONS,
    ENCLOSED,
    PARTS_OF_SUM,
    READERS,
    TERMS,
    JumpRun,
    is_valid_rate,
    list_of,
    refuse_rate,
)

# The largest share of its value by which a box reaches to either side.
WIDEST = 0.1
# What should be narrowed, when bounds say too little.
BOXES, WINDOW = 1, 2
# The stacks of variables: those whose values have changed, and those whose boxes have.
CHANGED, REBOXED = 0, 1


@fused
def push(run: JumpRun, stack: int, variable: int) -> None:
    """Put a variable on a stack, unless it is there already. The two stacks are interleaved."""
    if not run.is_stacked[2 * variable + stack]:
        height = run.stacked[stack]
        run.is_stacked[2 * variable + stack], run.stacks[2 * height + stack] = 1, variable
        run.stacked[stack] = height + 1


@fused
def _pop(run: JumpRun, stack: int) -> int:
    height = run.stacked[stack] = run.stacked[stack] - 1
    variable = run.stacks[2 * height + stack]
    run.is_stacked[2 * variable + stack] = 0
    return variable


@fused
def _listed(run: JumpRun, kind: int, variable: int) -> range:
    """Return the positions in `run.net` of the pairs in a variable's list of this kind."""
    at = list_of(run, kind, variable)
    return range(run.net[at], run.net[at + 1], 2)


@fused
def _terms_of(run: JumpRun, sum_index: int) -> range:
    """Return the numbers of a sum's terms."""
    at = run.net[list_of(run, PARTS_OF_SUM, sum_index)]
    return range(int(run.net[at]), run.net[at] + run.net[at + 1])


@fused
def _rebox(run: JumpRun, variable: int) -> None:
    """Centre a variable's box on its value. That of a state reaches a whole number to either side."""
    value = run.y[variable]
    reach = run.box_radius * abs(value)
    reach = np.floor(reach) if variable < run.size else reach
    run.box[2 * variable], run.box[2 * variable + 1] = value - reach, value + reach


@fused
def propagate_values(run: JumpRun) -> bool:
    """Update the running sums and boxes of the CHANGED variables. Return whether a condition changed."""
    net, y, is_due = run.net, run.y, False
    while run.stacked[CHANGED]:
        variable = _pop(run, CHANGED)
        for k in _listed(run, TERMS, variable):
            term, sum_index = net[k], int(net[k + 1])
            value = run.term(term, run.t, y, run.env, run.scratch)
            if value != run.terms[term]:
                total = y[sum_index] + (value - run.terms[term])
                run.terms[term] = value
                if not _is_accurate(total, y[sum_index]):
                    total = _added_up(run, run.terms, 1, sum_index)
                y[sum_index] = total
                push(run, CHANGED, sum_index)
        if run.has_conditions:
            for k in _listed(run, CONDITIONS, variable):
                is_due |= has_moved(run, int(net[k]), run.t)
        if not run.box[2 * variable] <= y[variable] <= run.box[2 * variable + 1]:
            _rebox(run, variable)
            push(run, REBOXED, variable)
    return is_due


@inner
def propagate_bounds(run: JumpRun) -> None:
    """Update the bounds of the sums and rates that read a REBOXED variable, and the tree of rates."""
    net, box, tree = run.net, run.box, run.tree
    while run.stacked[REBOXED]:
        variable = _pop(run, REBOXED)
        for k in _listed(run, ENCLOSED, variable):
            term, sum_index = int(net[k]), int(net[k + 1])
            run.term_bounds(term, run.t, box, run.env, run.scratch)
            low, high = _moved_bound(run, term, sum_index, 0), _moved_bound(run, term, sum_index, 1)
            reach = 3.0 * run.box_radius * max(abs(low), abs(high))
            if not (
                low - reach <= box[2 * sum_index] <= low and high <= box[2 * sum_index + 1] <= high + reach
            ):
                _box_sum(run, sum_index)
                push(run, REBOXED, sum_index)
        for k in _listed(run, READERS, variable):
            node = run.leaves + net[k]
            total = tree[node] = _upper_bound(run, int(net[k]))
            while node > 1:
                total += tree[node ^ 1]
                node >>= 1
                tree[node] = total


@fused
def _moved_bound(run: JumpRun, term: int, sum_index: int, side: int) -> float:
    """Update and return a sum's lower (0) or upper (1) bound, from a term's new bounds in `run.scratch`."""
    at, value = 2 * (sum_index - run.exact) + side, run.scratch[side]
    total = run.sum_boxes[at] + (value - run.term_boxes[2 * term + side])
    run.term_boxes[2 * term + side] = value
    if not _is_accurate(total, run.sum_boxes[at]):
        total = _added_up(run, starting_at(run.term_boxes, side), 2, sum_index)
    run.sum_boxes[at] = total
    return total


@fused
def _box_sum(run: JumpRun, sum_index: int) -> None:
    """Set an enclosed sum's box wider than its bounds, so that their small moves go no further."""
    low, high = run.sum_boxes[2 * (sum_index - run.exact)], run.sum_boxes[2 * (sum_index - run.exact) + 1]
    run.box[2 * sum_index] = low - 0.5 * run.box_radius * abs(low)
    run.box[2 * sum_index + 1] = high + 0.5 * run.box_radius * abs(high)


@fused
def _is_accurate(total: float, before: float) -> bool:
    """Return whether an updated sum can be trusted.

    One that has collapsed may be mostly rounding error, and an empty one must be exactly 0.
    """
    return 0.01 * abs(before) <= abs(total) < np.inf


@fused
def _added_up(run: JumpRun, terms: Doubles, stride: int, sum_index: int) -> float:
    total = 0.0
    for term in _terms_of(run, sum_index):
        total += terms[stride * term]
    return total


@inner
def recompute_sums(run: JumpRun) -> None:
    """Work out all running sums afresh."""
    for sum_index in range(run.size, run.exact):
        for term in _terms_of(run, sum_index):
            run.terms[term] = run.term(term, run.t, run.y, run.env, run.scratch)
        run.y[sum_index] = _added_up(run, run.terms, 1, sum_index)


@inner
def recompute_bounds(run: JumpRun) -> None:
    """Work out all boxes and bounds afresh, and narrow them until the rates' bounds are usable."""
    while (run.is_stale or run.to_narrow) and not run.status:
        if run.to_narrow & BOXES:
            run.box_radius = 0.25 * run.box_radius if run.box_radius > 1e-5 else 0.0
        if run.to_narrow & WINDOW:
            run.window = max(0.25 * min(run.window, run.stop - run.t), _shortest_window(run))
        run.is_stale = run.to_narrow = 0
        _open_window(run)
        for variable in range(run.exact):
            _rebox(run, variable)
        for sum_index in range(run.exact, run.time):
            for term in _terms_of(run, sum_index):
                run.term_bounds(term, run.t, run.box, run.env, starting_at(run.term_boxes, 2 * term))
            for side in range(2):
                total = _added_up(run, starting_at(run.term_boxes, side), 2, sum_index)
                run.sum_boxes[2 * (sum_index - run.exact) + side] = total
            _box_sum(run, sum_index)
        for flow in range(run.flow_count):
            run.tree[run.leaves + flow] = _upper_bound(run, flow)
    for node in range(run.leaves - 1, 0, -1):
        run.tree[node] = run.tree[2 * node] + run.tree[2 * node + 1]
    run.to_narrow = 0


@fused
def _shortest_window(run: JumpRun) -> float:
    return 1e-12 * max(run.end - run.start, abs(run.t))


@fused
def _open_window(run: JumpRun) -> None:
    run.box[2 * run.time] = run.t
    run.box[2 * run.time + 1] = min(run.t + run.window, run.stop) if run.rates_drift else run.stop


@inner
def next_window(run: JumpRun) -> None:
    """Open the next window of time, twice as long if few candidates were rejected."""
    if 2 * run.n_rejected < run.rebuild_cost + run.n_accepted:
        run.window *= 2.0
    run.n_rejected //= 2
    run.n_accepted //= 2
    _open_window(run)
    push(run, REBOXED, run.time)
    propagate_bounds(run)


@fused
def _upper_bound(run: JumpRun, flow: int) -> float:
    """Return the upper bound of a flow's rate, and store the lower in `run.lower_bounds`."""
    run.rate_bounds(flow, run.t, run.box, run.env, run.scratch)
    low, high = run.scratch[0], run.scratch[1]
    run.lower_bounds[flow] = 0.0
    if is_valid_rate(run, low) and is_valid_rate(run, high):
        run.lower_bounds[flow] = max(low, 0.0)
        return max(high, 0.0)
    return _fallback_bound(run, flow, high)


@inner
def _fallback_bound(run: JumpRun, flow: int, high: float) -> float:
    """Return an upper bound for a flow whose bounds allow an invalid rate.

    It asks for narrower boxes, and then a shorter window, until the true rate can be tested.
    """
    if run.box_radius > 0.0:
        run.to_narrow |= BOXES
        return 0.0
    now = run.rate(flow, run.t, run.y, run.env, run.scratch)
    if not is_valid_rate(run, now):
        refuse_rate(run, flow, now)
        return 0.0
    if not run.rates_drift:
        return max(now, 0.0)
    later = run.rate(flow, run.box[2 * run.time + 1], run.y, run.env, run.scratch)
    is_bounded = is_valid_rate(run, high) and is_valid_rate(run, later) and run.window <= run.longest_step
    if not is_bounded and run.window > 2.0 * _shortest_window(run):
        run.to_narrow |= WINDOW
    return max(high if is_valid_rate(run, high) else 2.0 * now, 0.0)
