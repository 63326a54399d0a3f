"""Bounds on the rates for thinning, kept up to date as the state changes.

Each variable lies in an interval, its box, and each rate between bounds that hold for all values in the
boxes. Bounds change only when a variable leaves its box. Box k is the entries 2 k and 2 k + 1 of its vector.
The box of time is called the window.
"""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Bytes, Doubles, Ints, Kernel, aligned_zeros
from compartc.runtime.core.model import JumpNetwork, Model
from compartc.runtime.core.run import kernels_of
from compartc.runtime.jit.primitives import fused, handle_caster, inner, new_struct, starting_at
from compartc.runtime.jumps.between_jumps import has_condition_changed
from compartc.runtime.jumps.state import (
    CONDITIONS,
    ENCLOSED,
    PARTS_OF_SUM,
    READERS,
    TERMS,
    JumpRun,
    fail_on_rate,
    is_valid_rate,
    list_of,
)

# The largest share of its value by which a box reaches to either side.
WIDEST = 0.1
# What should be narrowed, when bounds say too little.
BOXES, WINDOW = 1, 2
# The stacks of variables: those whose values have changed, and those whose boxes have.
CHANGED, REBOXED = 0, 1


class RateBounds:
    """The workspace of thinning: the boxes of the variables, and the bounds on the rates that follow."""

    rate: Kernel
    rate_bounds: Kernel
    term_bounds: Kernel
    box: Doubles
    # The bounds of each term of the enclosed sums, and of each such sum.
    term_boxes: Doubles
    sum_boxes: Doubles
    # A binary tree of sums with its root at 1. From `leaves` on, it has the rates' upper bounds.
    tree: Doubles
    leaves: int
    lower_bounds: Doubles
    # The two stacks, interleaved; whether each variable is on each; and their heights.
    stacks: Ints
    is_stacked: Bytes
    stacked: Ints
    # How far a box reaches to either side, as a share of its value; and the length of the box of time.
    box_radius: float
    window: float
    # Which of those should shrink, as the flags BOXES and WINDOW.
    to_narrow: int
    # The candidates that were lately accepted and rejected; and about as many as cost what all bounds do.
    n_accepted: int
    n_rejected: int
    rebuild_cost: int


as_rate_bounds = handle_caster(RateBounds)


def new_rate_bounds(model: Model, network: JumpNetwork) -> Any:
    """Return the workspace of thinning for a model."""
    flows, box_ends = network.flows.total, 2 * (network.time + 1)
    leaves = 1 << max(flows - 1, 1).bit_length()
    return new_struct(
        RateBounds,
        **kernels_of(model, "rate", "rate_bounds", "term_bounds"),
        box=aligned_zeros(box_ends),
        term_boxes=aligned_zeros(2 * network.enclosed),
        sum_boxes=aligned_zeros(box_ends),
        tree=aligned_zeros(2 * leaves),
        leaves=leaves,
        lower_bounds=aligned_zeros(leaves),
        stacks=np.zeros(box_ends, dtype=np.int64),
        is_stacked=np.zeros(box_ends, dtype=np.uint8),
        stacked=np.zeros(2, dtype=np.int64),
        rebuild_cost=32 + flows + (network.terms + network.enclosed) // 8,
    )


@fused
def reset_bounds(run: JumpRun, bounds: RateBounds) -> None:
    """Begin a member's advance with the widest boxes."""
    bounds.box_radius = WIDEST
    bounds.window = (run.end - run.start) / 500
    bounds.n_accepted = bounds.n_rejected = bounds.to_narrow = 0


@fused
def push(bounds: RateBounds, stack: int, variable: int) -> None:
    """Put a variable on a stack, unless it is there already."""
    if not bounds.is_stacked[2 * variable + stack]:
        height = bounds.stacked[stack]
        bounds.is_stacked[2 * variable + stack], bounds.stacks[2 * height + stack] = 1, variable
        bounds.stacked[stack] = height + 1


@fused
def _pop(bounds: RateBounds, stack: int) -> int:
    """Take the top variable off a stack, and return it."""
    height = bounds.stacked[stack] = bounds.stacked[stack] - 1
    variable = bounds.stacks[2 * height + stack]
    bounds.is_stacked[2 * variable + stack] = 0
    return variable


@fused
def _list_entries(run: JumpRun, kind: int, variable: int) -> range:
    """Return the positions in `run.net` of the pairs in a variable's list of this kind."""
    at = list_of(run, kind, variable)
    return range(run.net[at], run.net[at + 1], 2)


@fused
def _terms_of(run: JumpRun, sum_index: int) -> range:
    """Return the numbers of a sum's terms."""
    at = run.net[list_of(run, PARTS_OF_SUM, sum_index)]
    return range(int(run.net[at]), run.net[at] + run.net[at + 1])


@fused
def _rebox(run: JumpRun, bounds: RateBounds, variable: int) -> None:
    """Centre a variable's box on its value. That of a state reaches a whole number to either side."""
    value = run.y[variable]
    reach = bounds.box_radius * abs(value)
    reach = np.floor(reach) if variable < run.size else reach
    bounds.box[2 * variable], bounds.box[2 * variable + 1] = value - reach, value + reach


@fused
def propagate_values(run: JumpRun, bounds: RateBounds) -> bool:
    """Update the running sums and boxes of the CHANGED variables. Return whether a condition changed."""
    net, y, is_due = run.net, run.y, False
    while bounds.stacked[CHANGED]:
        variable = _pop(bounds, CHANGED)
        for k in _list_entries(run, TERMS, variable):
            term, sum_index = net[k], int(net[k + 1])
            value = run.term(term, run.t, y, run.env, run.scratch)
            if value != run.terms[term]:
                total = y[sum_index] + (value - run.terms[term])
                run.terms[term] = value
                if not _is_accurate(total, y[sum_index]):
                    total = _sum_of_terms(run, run.terms, 1, sum_index)
                y[sum_index] = total
                push(bounds, CHANGED, sum_index)
        if run.has_conditions:
            for k in _list_entries(run, CONDITIONS, variable):
                is_due |= has_condition_changed(run, int(net[k]), run.t)
        if not bounds.box[2 * variable] <= y[variable] <= bounds.box[2 * variable + 1]:
            _rebox(run, bounds, variable)
            push(bounds, REBOXED, variable)
    return is_due


@inner
def propagate_bounds(run: JumpRun, bounds: RateBounds) -> None:
    """Update the bounds of the sums and rates that read a REBOXED variable, and the tree of rates."""
    net, box, tree = run.net, bounds.box, bounds.tree
    while bounds.stacked[REBOXED]:
        variable = _pop(bounds, REBOXED)
        for k in _list_entries(run, ENCLOSED, variable):
            term, sum_index = int(net[k]), int(net[k + 1])
            bounds.term_bounds(term, run.t, box, run.env, run.scratch)
            low = _moved_bound(run, bounds, term, sum_index, 0)
            high = _moved_bound(run, bounds, term, sum_index, 1)
            reach = 3.0 * bounds.box_radius * max(abs(low), abs(high))
            if not (
                low - reach <= box[2 * sum_index] <= low and high <= box[2 * sum_index + 1] <= high + reach
            ):
                _box_sum(run, bounds, sum_index)
                push(bounds, REBOXED, sum_index)
        for k in _list_entries(run, READERS, variable):
            node = bounds.leaves + net[k]
            total = tree[node] = _upper_bound(run, bounds, int(net[k]))
            while node > 1:
                total += tree[node ^ 1]
                node >>= 1
                tree[node] = total


@fused
def _moved_bound(run: JumpRun, bounds: RateBounds, term: int, sum_index: int, side: int) -> float:
    """Update and return a sum's lower (0) or upper (1) bound, from a term's new bounds in `run.scratch`."""
    at, value = 2 * (sum_index - run.exact) + side, run.scratch[side]
    total = bounds.sum_boxes[at] + (value - bounds.term_boxes[2 * term + side])
    bounds.term_boxes[2 * term + side] = value
    if not _is_accurate(total, bounds.sum_boxes[at]):
        total = _sum_of_terms(run, starting_at(bounds.term_boxes, side), 2, sum_index)
    bounds.sum_boxes[at] = total
    return total


@fused
def _box_sum(run: JumpRun, bounds: RateBounds, sum_index: int) -> None:
    """Set an enclosed sum's box wider than its bounds, so that their small moves go no further."""
    at = 2 * (sum_index - run.exact)
    low, high = bounds.sum_boxes[at], bounds.sum_boxes[at + 1]
    bounds.box[2 * sum_index] = low - 0.5 * bounds.box_radius * abs(low)
    bounds.box[2 * sum_index + 1] = high + 0.5 * bounds.box_radius * abs(high)


@fused
def _is_accurate(total: float, before: float) -> bool:
    """Return whether an updated sum can be trusted.

    One that has collapsed may be mostly rounding error, and an empty one must be exactly 0.
    """
    return 0.01 * abs(before) <= abs(total) < np.inf


@fused
def _sum_of_terms(run: JumpRun, terms: Doubles, stride: int, sum_index: int) -> float:
    """Return a sum of `terms`, whose entries lie `stride` apart."""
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
        run.y[sum_index] = _sum_of_terms(run, run.terms, 1, sum_index)


@inner
def recompute_bounds(run: JumpRun, bounds: RateBounds) -> None:
    """Work out all boxes and bounds afresh, and narrow them until the rates' bounds are usable."""
    while (run.is_stale or bounds.to_narrow) and not run.status:
        if bounds.to_narrow & BOXES:
            bounds.box_radius = 0.25 * bounds.box_radius if bounds.box_radius > 1e-5 else 0.0
        if bounds.to_narrow & WINDOW:
            bounds.window = max(0.25 * min(bounds.window, run.stop - run.t), _shortest_window(run))
        run.is_stale = bounds.to_narrow = 0
        _open_window(run, bounds)
        for variable in range(run.exact):
            _rebox(run, bounds, variable)
        for sum_index in range(run.exact, run.time):
            for term in _terms_of(run, sum_index):
                bounds.term_bounds(term, run.t, bounds.box, run.env, starting_at(bounds.term_boxes, 2 * term))
            for side in range(2):
                total = _sum_of_terms(run, starting_at(bounds.term_boxes, side), 2, sum_index)
                bounds.sum_boxes[2 * (sum_index - run.exact) + side] = total
            _box_sum(run, bounds, sum_index)
        for flow in range(run.flow_count):
            bounds.tree[bounds.leaves + flow] = _upper_bound(run, bounds, flow)
    for node in range(bounds.leaves - 1, 0, -1):
        bounds.tree[node] = bounds.tree[2 * node] + bounds.tree[2 * node + 1]
    bounds.to_narrow = 0


@fused
def _shortest_window(run: JumpRun) -> float:
    """Return the length below which the window is not narrowed, since rounding would close it."""
    return 1e-12 * max(run.end - run.start, abs(run.t))


@fused
def _open_window(run: JumpRun, bounds: RateBounds) -> None:
    """Set the box of time from now on. Unless rates change with time, it reaches the next stop."""
    bounds.box[2 * run.time] = run.t
    bounds.box[2 * run.time + 1] = min(run.t + bounds.window, run.stop) if run.rates_drift else run.stop


@inner
def next_window(run: JumpRun, bounds: RateBounds) -> None:
    """Open the next window of time, twice as long if few candidates were rejected."""
    if 2 * bounds.n_rejected < bounds.rebuild_cost + bounds.n_accepted:
        bounds.window *= 2.0
    bounds.n_rejected //= 2
    bounds.n_accepted //= 2
    _open_window(run, bounds)
    push(bounds, REBOXED, run.time)
    propagate_bounds(run, bounds)


@fused
def _upper_bound(run: JumpRun, bounds: RateBounds, flow: int) -> float:
    """Return the upper bound of a flow's rate, and store the lower in `bounds.lower_bounds`."""
    bounds.rate_bounds(flow, run.t, bounds.box, run.env, run.scratch)
    low, high = run.scratch[0], run.scratch[1]
    bounds.lower_bounds[flow] = 0.0
    if is_valid_rate(run, low) and is_valid_rate(run, high):
        bounds.lower_bounds[flow] = max(low, 0.0)
        return max(high, 0.0)
    return _fallback_bound(run, bounds, flow, high)


@inner
def _fallback_bound(run: JumpRun, bounds: RateBounds, flow: int, high: float) -> float:
    """Return an upper bound for a flow whose bounds allow an invalid rate.

    It asks for narrower boxes, and then a shorter window, until the true rate can be tested.
    """
    if bounds.box_radius > 0.0:
        bounds.to_narrow |= BOXES
        return 0.0
    now = bounds.rate(flow, run.t, run.y, run.env, run.scratch)
    if not is_valid_rate(run, now):
        fail_on_rate(run, flow, now)
        return 0.0
    if not run.rates_drift:
        return max(now, 0.0)
    later = bounds.rate(flow, bounds.box[2 * run.time + 1], run.y, run.env, run.scratch)
    is_bounded = is_valid_rate(run, high) and is_valid_rate(run, later) and bounds.window <= run.longest_step
    if not is_bounded and bounds.window > 2.0 * _shortest_window(run):
        bounds.to_narrow |= WINDOW
    return max(high if is_valid_rate(run, high) else 2.0 * now, 0.0)
