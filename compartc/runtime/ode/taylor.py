"""Steps by Taylor series, for several members at once, each in a SIMD lane.

The method is that of Jorba and Zou (2005), "A software package for the numerical integration of ODEs by means
of high-order Taylor methods", Exp. Math. 14, 99-117; with a test of the defect at the end of each step.

`series_kernels` fills the series, and `series_sums` sums them. A run stays in its lane, where all is done in
packs, until a step needs a closer look: for a stop, a switch, a peak or a negative state.
"""

import math
from typing import Any

import numpy as np

from compartc.runtime.core.memory import LANES, Doubles, Ints, Kernel, aligned_zeros
from compartc.runtime.core.model import Model
from compartc.runtime.core.operations import slack
from compartc.runtime.jit.primitives import (
    fused,
    handle_caster,
    inner,
    load_pack,
    looping,
    neighbour,
    new_struct,
    pack_abs,
    pack_min,
    pack_of,
    pack_where,
    starting_at,
    store_pack,
)
from compartc.runtime.ode.negativity import as_sign_watch
from compartc.runtime.ode.series_builder import AHEAD, HIGHEST_ORDER, SERIES
from compartc.runtime.ode.series_kernels import blank_series, series_kernels
from compartc.runtime.ode.series_sums import END_SLOPE
from compartc.runtime.ode.state import AUTO, OdeRun
from compartc.runtime.ode.step_control import LEAST_ATOL, TIGHTENING, initial_step_size

# Offsets in `TaylorLanes.packs`. The first three hold norms of coefficients. _STEP_LIMIT keeps a step from
# growing too fast.
_LAST, _NEXT_TO_LAST, _MIDDLE, _STEEPNESS, _STEP, _DEFECT, _LOWEST = range(0, 7 * LANES, LANES)
_TIME, _REACHED, _STOP, _LONGEST, _STEP_LIMIT, _BASE_ATOL, _VERDICT = range(7 * LANES, 14 * LANES, LANES)
_PACKS_SIZE = 14 * LANES
# The verdicts on a step. The last is accepted too, but ends at a stop or below 0.
_ACCEPTED, _REJECTED, _SEEMS_STIFF, _NEEDS_CHECKS = 0.0, 1.0, 2.0, 3.0


class TaylorLanes:
    """The workspace of Taylor series, which all lanes share. Its vectors hold a pack for each entry."""

    # The kernels of `series_kernels`, and whether a lane has new values for the first of them.
    fill_constants: Kernel
    fill_series: Kernel
    fill_ends: Kernel
    fill_samples: Kernel
    are_constants_stale: int
    # Pairs of a node and the position in `env` of its value; and the arguments of `exp` and `tanh`.
    loads: Ints
    load_count: int
    steep: Ints
    steep_count: int
    # The coefficients, flattened from (nodes, SERIES).
    series: Doubles
    # Each state's absolute tolerance; and its highest value since the last stop, with its sign changed.
    atol: Doubles
    depths: Doubles
    # The numbers of each lane's present step.
    packs: Doubles


as_taylor_lanes = handle_caster(TaylorLanes)


def new_taylor_lanes(model: Model, lanes: int) -> Any:
    """Return the `TaylorLanes` for a model that has a tape."""
    tape, size = model.tape, len(model.labels)
    assert tape
    return new_struct(
        TaylorLanes,
        **series_kernels(model, lanes),
        loads=np.array(tape.loads, dtype=np.int64).ravel(),
        load_count=len(tape.loads),
        steep=np.array(tape.steep, dtype=np.int64),
        steep_count=len(tape.steep),
        series=blank_series(tape, size),
        atol=aligned_zeros(size * LANES),
        depths=aligned_zeros(size * LANES),
        packs=aligned_zeros(_PACKS_SIZE),
    )


def series_order(rtol: float, is_curved: bool) -> int:
    """Return about the order that takes the least work. If rates are curved in time, steps are short."""
    return min(max(round(4.0 - (0.7 if is_curved else 1.75) * math.log10(rtol)), 8), HIGHEST_ORDER - 1)


@fused
def enter_lane(run: OdeRun) -> None:
    """Copy a run into its lane, as if the lane's last step had ended where the run now is."""
    taylor = as_taylor_lanes(run.taylor)
    series, packs, lane = taylor.series, taylor.packs, run.lane
    for i in range(run.size):
        series[i * SERIES + AHEAD + lane] = run.y[i]
    if run.is_fresh:
        for i in range(run.size):
            taylor.atol[i * LANES + lane], taylor.depths[i * LANES + lane] = run.atol[i], 0.0
        for k in range(taylor.load_count):
            series[taylor.loads[2 * k] * SERIES + lane] = run.env[taylor.loads[2 * k + 1]]
        packs[_STOP + lane], packs[_LONGEST + lane] = run.stop, run.longest_step
        packs[_BASE_ATOL + lane] = run.base_atol
        run.is_fresh = 0
        if not run.is_schedule_only:
            run.h = 0.0
        taylor.are_constants_stale = 1
    packs[_REACHED + lane] = run.t
    packs[_STEP_LIMIT + lane] = run.h
    run.is_in_lane = 1


@fused
def _rough_root(size: float, exponent: float) -> float:
    """Return size ** -exponent, to 6%: the bits of a number are close to its logarithm."""
    one = 1023 << 52
    return float(np.int64(one - (np.float64(size).view(np.int64) - one) * exponent).view(np.float64))


@inner
def step_in_lanes(leader: OdeRun, lanes: int, order: int) -> None:
    """Attempt one step in each of the first `lanes` lanes, and leave a verdict on each."""
    taylor = as_taylor_lanes(leader.taylor)
    series, packs = taylor.series, taylor.packs
    job = neighbour(leader, lanes - 1)  # this run is under way, so it has the job's settings
    _move_to_step_ends(leader, job)
    if taylor.are_constants_stale:
        taylor.fill_constants(1, 0.0, series, series, packs)
    taylor.fill_series(order, 0.0, series, series, packs)
    if taylor.are_constants_stale:
        for lane in range(lanes):
            if not packs[_STEP_LIMIT + lane] and neighbour(leader, lane).is_in_lane:
                _limit_first_step(neighbour(leader, lane))
    taylor.are_constants_stale = 0
    _coefficient_norms(leader, job.rtol, order)
    _choose_steps(packs, lanes, order)
    _evaluate_step_end(leader, job.rtol, order)
    _classify_steps(packs, lanes, order, job.horizon if job.method == AUTO else -np.inf)


@fused
def _move_to_step_ends(leader: OdeRun, job: OdeRun) -> None:
    """Move all lanes to the end of their last steps, and set `atol` as `tighten_atol` does."""
    taylor = as_taylor_lanes(leader.taylor)
    series, packs, groups, first = taylor.series, taylor.packs, leader.groups, 0
    for i in range(leader.size):
        y = load_pack(series, i * SERIES + AHEAD)
        store_pack(series, i * SERIES, y)
        depth = pack_min(load_pack(taylor.depths, i * LANES), pack_of(0.0) - y)
        store_pack(taylor.depths, i * LANES, depth)
    store_pack(series, leader.size * SERIES, load_pack(packs, _REACHED))
    store_pack(packs, _TIME, load_pack(packs, _REACHED))
    if job.given_atol:
        return
    for _ in range(leader.group_count):
        last = first + 1 + 2 * groups[first]
        total = pack_of(0.0)
        base = load_pack(packs, _BASE_ATOL)
        for k in range(first + 1, last, 2):
            for i in range(groups[k], groups[k + 1]):
                total = total + pack_abs(load_pack(series, i * SERIES))
        atol = pack_where(
            total, pack_min(pack_of(TIGHTENING * job.rtol) * total + pack_of(LEAST_ATOL), base), base
        )
        for k in range(first + 1, last, 2):
            for i in range(groups[k], groups[k + 1]):
                store_pack(taylor.atol, i * LANES, atol)
        first = last


@inner
def _limit_first_step(run: OdeRun) -> None:
    """Limit a lane's first step: a high power of a state near 0 is flat to every order."""
    taylor = as_taylor_lanes(run.taylor)
    for i in range(run.size):
        run.slope[i] = taylor.series[i * SERIES + LANES + run.lane]
    h = min(initial_step_size(run, run.slope), (run.end - run.start) / 500)
    taylor.packs[_STEP_LIMIT + run.lane] = max(h, 1000.0 * slack(run.t))


@fused
def _coefficient_norms(leader: OdeRun, rtol: float, order: int) -> None:
    """Store the weighted norms of three coefficients, and how fast arguments of `exp` and `tanh` move.

    Far from its rise, a sigmoid or a bell is flat to every order. So steps go at most half the way there.
    """
    taylor = as_taylor_lanes(leader.taylor)
    series = taylor.series
    last = next_to_last = middle = steepness = pack_of(0.0)
    for i in range(leader.size):
        node = i * SERIES
        weight = pack_of(1.0) / (
            load_pack(taylor.atol, i * LANES) + pack_of(rtol) * pack_abs(load_pack(series, node))
        )
        last = last + weight * pack_abs(load_pack(series, node + order * LANES))
        next_to_last = next_to_last + weight * pack_abs(load_pack(series, node + (order - 1) * LANES))
        middle = middle + weight * pack_abs(load_pack(series, node + order // 2 * LANES))
    for k in range(taylor.steep_count):
        node = taylor.steep[k] * SERIES
        room = pack_of(4.0) + pack_of(0.5) * pack_abs(load_pack(series, node))
        steepness = steepness + pack_abs(load_pack(series, node + LANES)) / room
    store_pack(taylor.packs, _LAST, last)
    store_pack(taylor.packs, _NEXT_TO_LAST, next_to_last)
    store_pack(taylor.packs, _MIDDLE, middle)
    store_pack(taylor.packs, _STEEPNESS, steepness)


@looping
def _choose_steps(packs: Doubles, lanes: int, order: int) -> None:
    """Choose each lane's step so that the last two terms of its series are within the tolerance."""
    last, next_to_last = 1.0 / order, 1.0 / (order - 1)
    for lane in range(lanes):
        column = starting_at(packs, lane)
        h = min(_rough_root(column[_LAST], last), _rough_root(column[_NEXT_TO_LAST], next_to_last))
        h = min(0.9 * h, 1.0 / column[_STEEPNESS], column[_LONGEST], column[_STEP_LIMIT])
        column[_REACHED] = column[_STOP] if column[_TIME] + 1.01 * h >= column[_STOP] else column[_TIME] + h
        column[_STEP] = column[_REACHED] - column[_TIME]


@fused
def _evaluate_step_end(leader: OdeRun, rtol: float, order: int) -> None:
    """Store the state at the end of the step, and the defect: the series' slope there less the rates.

    A series knows only its start. It would run on past the end of a root, or through a sudden rise.
    """
    taylor = as_taylor_lanes(leader.taylor)
    series, ahead, h = taylor.series, starting_at(taylor.series, AHEAD), load_pack(taylor.packs, _STEP)
    taylor.fill_ends(order, 0.0, series, starting_at(taylor.packs, _STEP), series)
    store_pack(ahead, leader.size * SERIES, load_pack(taylor.packs, _REACHED))
    taylor.fill_series(1, 0.0, ahead, series, taylor.packs)
    defect = lowest = pack_of(0.0)
    for i in range(leader.size):
        y = load_pack(ahead, i * SERIES)
        sizes = pack_abs(load_pack(series, i * SERIES)) + pack_abs(y)
        miss = load_pack(series, i * SERIES + END_SLOPE) - load_pack(ahead, i * SERIES + LANES)
        defect = defect + pack_abs(miss) / (load_pack(taylor.atol, i * LANES) + pack_of(rtol) * sizes)
        lowest = pack_min(lowest, y) if i < leader.compartments else lowest
    store_pack(taylor.packs, _DEFECT, defect * h)
    store_pack(taylor.packs, _LOWEST, lowest)


@looping
def _classify_steps(packs: Doubles, lanes: int, order: int, horizon: float) -> None:
    """Store each lane's verdict. The tests use `&`, so that the loop has no branches.

    A step seems stiff if even the early terms are no larger than the tolerance: stability then limits it.
    """
    middle = 1.0 / (order // 2)
    for lane in range(lanes):
        column = starting_at(packs, lane)
        h, goes_on = column[_STEP], column[_REACHED] < column[_STOP]
        is_accepted = (column[_DEFECT] <= 4.0 * order) & (h > 100.0 * slack(column[_TIME]))
        is_slow = (horizon - column[_TIME] > 500.0 * h) & goes_on & (h < 0.9 * column[_LONGEST])
        is_stiff = (
            is_slow & (h < _rough_root(1e-3 * column[_MIDDLE], middle)) & (h < column[_STEP_LIMIT] * 0.99)
        )
        verdict = _ACCEPTED if goes_on & (column[_LOWEST] >= 0.0) else _NEEDS_CHECKS
        column[_VERDICT] = (_SEEMS_STIFF if is_stiff else verdict) if is_accepted else _REJECTED
        column[_STEP_LIMIT] = 4.0 * h


@fused
def stays_in_lane(run: OdeRun) -> bool:
    """Return whether the last step needs no checks, and otherwise take the run out of its lane.

    It then has a step to search for events, tries again with a shorter one, or goes on by another method.
    """
    taylor = as_taylor_lanes(run.taylor)
    column = starting_at(taylor.packs, run.lane)
    run.t, run.t_new = column[_TIME], column[_REACHED]
    if column[_VERDICT] == _ACCEPTED and run.steps < run.unwatched_steps:
        return True
    _leave_lane(run, column[_STEP], column[_VERDICT])
    return False


@fused
def _leave_lane(run: OdeRun, h: float, verdict: float) -> None:
    """Copy a run out of its lane. After many rejected or stiff steps, give up Taylor series."""
    taylor = as_taylor_lanes(run.taylor)
    highest = as_sign_watch(run.signs).highest
    series, depths = starting_at(taylor.series, run.lane), starting_at(taylor.depths, run.lane)
    for i in range(run.size):
        run.y[i], run.y_new[i] = series[i * SERIES], series[i * SERIES + AHEAD]
        highest[i] = max(highest[i], -depths[i * LANES])
    run.is_in_lane, run.has_step = 0, verdict != _REJECTED
    if verdict == _REJECTED:
        run.h = 0.25 * h
        run.n_unsuited += 4
    else:
        run.h = 4.0 * h
        run.n_unsuited = run.n_unsuited + 1 if verdict == _SEEMS_STIFF else max(run.n_unsuited - 1, 0)
    if run.n_unsuited > 30:
        run.order = run.n_unsuited = run.has_step = 0
        run.is_fresh = 1
        run.h = 0.0


@fused
def series_at(run: OdeRun, times: Doubles, count: int, out: Doubles, stride: int) -> None:
    """Do the work of `states_at`."""
    taylor = as_taylor_lanes(run.taylor)
    taylor.fill_samples(count, float(stride), starting_at(taylor.series, run.lane), times, out)
