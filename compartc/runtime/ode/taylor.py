"""Steps by Taylor series, in lanes. `series_kernels` says how they are laid out, and fills them.

A run stays in its lane, where all is done in packs, until a step holds something for it to look at.
"""

import math

import numpy as np

from compartc.runtime.core.memory import LANES, Doubles
from compartc.runtime.core.operations import slack
from compartc.runtime.jit.machine import (
    fused,
    inner,
    load_pack,
    load_some,
    looping,
    neighbour,
    pack_abs,
    pack_min,
    pack_of,
    pack_where,
    starting_at,
    store_pack,
)
from compartc.runtime.ode.series_kernels import AHEAD, HIGHEST_ORDER, SERIES
from compartc.runtime.ode.stages import first_step
from compartc.runtime.ode.state import AUTO, LEAST_ATOL, TIGHTENING, Solving

# The packs that a step works with: the sizes of three coefficients, how fast arguments move, and so on.
_LAST, _NEXT_TO_LAST, _MIDDLE, _STEEPNESS, _STEP, _DEFECT, _LOWEST = range(0, 7 * LANES, LANES)
_TIME, _REACHED, _STOP, _LONGEST, _GROWN, _BASE_ATOL, _VERDICT = range(7 * LANES, 14 * LANES, LANES)
_VALUES, PACKS = 14 * LANES, 17 * LANES
# What a step is found to be. The last is sound too, but ends at a stop or below 0.
_PLAIN, _UNSOUND, _SEEMS_STIFF, _NOTABLE = 0.0, 1.0, 2.0, 3.0


def series_order(rtol: float, is_curved: bool) -> int:
    """About the one that takes the least work. In a model that is curved in time, steps are short anyway."""
    return min(max(round(4.0 - (0.7 if is_curved else 1.75) * math.log10(rtol)), 8), HIGHEST_ORDER - 1)


@fused
def enter_lane(run: Solving) -> None:
    """As if its last step there had ended where it now is."""
    series, packs, lane = run.series, run.packs, run.lane
    for i in range(run.size):
        series[i * SERIES + AHEAD + lane] = run.y[i]
    if run.is_fresh:
        for i in range(run.size):
            run.lane_atol[i * LANES + lane], run.lane_depths[i * LANES + lane] = run.atol[i], 0.0
        for k in range(run.load_count):
            series[run.loads[2 * k] * SERIES + lane] = run.env[run.loads[2 * k + 1]]
        packs[_STOP + lane], packs[_LONGEST + lane] = run.stop, run.longest_step
        packs[_BASE_ATOL + lane] = run.base_atol
        run.is_fresh, run.h = 0, run.h if run.is_mild else 0.0
        neighbour(run, -lane).are_constants_stale = 1
    packs[_REACHED + lane], packs[_GROWN + lane], run.is_in_lane = run.t, run.h, 1


@fused
def _rough_root(size: float, exponent: float) -> float:
    """size ** -exponent, to 6%: the bits of a number are close to its logarithm."""
    one = 1023 << 52
    return float(np.int64(one - (np.float64(size).view(np.int64) - one) * exponent).view(np.float64))


@inner
def step_in_lanes(leader: Solving, lanes: int, order: int) -> None:
    series, packs, job = leader.series, leader.packs, neighbour(leader, lanes - 1)
    _move_on(leader, job)
    if leader.are_constants_stale:
        leader.fill_constants(1, 0.0, series, series, packs)
    leader.fill_series(order, 0.0, series, series, packs)
    for lane in range(lanes if leader.are_constants_stale else 0):
        if not packs[_GROWN + lane] and neighbour(leader, lane).is_in_lane:
            _begin_gently(neighbour(leader, lane))
    leader.are_constants_stale = 0
    _measure(leader, job.rtol, order)
    _choose_steps(packs, lanes, order)
    _look_ahead(leader, job.rtol, order)
    _judge_steps(packs, lanes, order, job.end if job.method == AUTO else -np.inf)


@fused
def _move_on(leader: Solving, job: Solving) -> None:
    """To the end of the last step. The tolerances follow, as in `continuous._tighten`."""
    series, packs, groups, first = leader.series, leader.packs, leader.groups, 0
    for i in range(leader.size):
        y = load_pack(series, i * SERIES + AHEAD)
        store_pack(series, i * SERIES, y)
        depth = pack_min(load_pack(leader.lane_depths, i * LANES), pack_of(0.0) - y)
        store_pack(leader.lane_depths, i * LANES, depth)
    store_pack(series, leader.size * SERIES, load_pack(packs, _REACHED))
    store_pack(packs, _TIME, load_pack(packs, _REACHED))
    for _ in range(0 if job.given_atol else leader.group_count):
        last, total, base = first + 1 + 2 * groups[first], pack_of(0.0), load_pack(packs, _BASE_ATOL)
        for k in range(first + 1, last, 2):
            for i in range(groups[k], groups[k + 1]):
                total = total + pack_abs(load_pack(series, i * SERIES))
        atol = pack_where(
            total, pack_min(pack_of(TIGHTENING * job.rtol) * total + pack_of(LEAST_ATOL), base), base
        )
        for k in range(first + 1, last, 2):
            for i in range(groups[k], groups[k + 1]):
                store_pack(leader.lane_atol, i * LANES, atol)
        first = last


@inner
def _begin_gently(run: Solving) -> None:
    """A high power of a state near 0 is flat to every order, so steps start short and grow by degrees."""
    for i in range(run.size):
        run.slope[i] = run.series[i * SERIES + LANES + run.lane]
    h = min(first_step(run, run.slope), (run.end - run.start) / 500)
    run.packs[_GROWN + run.lane] = max(h, 1000.0 * slack(run.t))


@fused
def _measure(leader: Solving, rtol: float, order: int) -> None:
    """The sizes of coefficients against the tolerances. And how fast any `exp` or `tanh` may come to life.

    Far from its rise, a sigmoid or a bell is flat to every order. So steps go at most half the way there.
    """
    series = leader.series
    last = next_to_last = middle = steepness = pack_of(0.0)
    for i in range(leader.size):
        node = i * SERIES
        weight = pack_of(1.0) / (
            load_pack(leader.lane_atol, i * LANES) + pack_of(rtol) * pack_abs(load_pack(series, node))
        )
        last = last + weight * pack_abs(load_pack(series, node + order * LANES))
        next_to_last = next_to_last + weight * pack_abs(load_pack(series, node + (order - 1) * LANES))
        middle = middle + weight * pack_abs(load_pack(series, node + order // 2 * LANES))
    for k in range(leader.steep_count):
        node = leader.steep[k] * SERIES
        room = pack_of(4.0) + pack_of(0.5) * pack_abs(load_pack(series, node))
        steepness = steepness + pack_abs(load_pack(series, node + LANES)) / room
    store_pack(leader.packs, _LAST, last)
    store_pack(leader.packs, _NEXT_TO_LAST, next_to_last)
    store_pack(leader.packs, _MIDDLE, middle)
    store_pack(leader.packs, _STEEPNESS, steepness)


@looping
def _choose_steps(packs: Doubles, lanes: int, order: int) -> None:
    last, next_to_last = 1.0 / order, 1.0 / (order - 1)
    for lane in range(lanes):
        own = starting_at(packs, lane)
        h = min(_rough_root(own[_LAST], last), _rough_root(own[_NEXT_TO_LAST], next_to_last))
        h = min(0.9 * h, 1.0 / own[_STEEPNESS], own[_LONGEST], own[_GROWN])
        own[_REACHED] = own[_STOP] if own[_TIME] + 1.01 * h >= own[_STOP] else own[_TIME] + h
        own[_STEP] = own[_REACHED] - own[_TIME]


@fused
def _look_ahead(leader: Solving, rtol: float, order: int) -> None:
    """The state at the end of the step; and by how much the series' slope there misses the true rates.

    A series knows only its start. It would run on past the end of a root, or through a sudden rise.
    """
    series, ahead, h = leader.series, starting_at(leader.series, AHEAD), load_pack(leader.packs, _STEP)
    spare = HIGHEST_ORDER * LANES
    for i in range(0, leader.size, 2):  # two at once, since each waits for its own sums
        a, b = i * SERIES, min(i + 1, leader.size - 1) * SERIES
        y_a, y_b = load_pack(series, a + order * LANES), load_pack(series, b + order * LANES)
        slope_a = slope_b = pack_of(0.0)
        for k in range((order - 1) * LANES, -1, -LANES):
            y_a, slope_a = y_a * h + load_pack(series, a + k), slope_a * h + y_a
            y_b, slope_b = y_b * h + load_pack(series, b + k), slope_b * h + y_b
        store_pack(ahead, a, y_a)
        store_pack(ahead, b, y_b)
        store_pack(series, a + spare, slope_a)
        store_pack(series, b + spare, slope_b)
    store_pack(ahead, leader.size * SERIES, load_pack(leader.packs, _REACHED))
    leader.fill_series(1, 0.0, ahead, series, leader.packs)
    defect = lowest = pack_of(0.0)
    for i in range(leader.size):
        y = load_pack(ahead, i * SERIES)
        sizes = pack_abs(load_pack(series, i * SERIES)) + pack_abs(y)
        miss = load_pack(series, i * SERIES + spare) - load_pack(ahead, i * SERIES + LANES)
        defect = defect + pack_abs(miss) / (load_pack(leader.lane_atol, i * LANES) + pack_of(rtol) * sizes)
        lowest = pack_min(lowest, y) if i < leader.compartments else lowest
    store_pack(leader.packs, _DEFECT, defect * h)
    store_pack(leader.packs, _LOWEST, lowest)


@looping
def _judge_steps(packs: Doubles, lanes: int, order: int, end: float) -> None:
    """Where stability limits the step, even the early terms are no larger than the tolerance."""
    middle = 1.0 / (order // 2)
    for lane in range(lanes):
        own = starting_at(packs, lane)
        h, goes_on = own[_STEP], own[_REACHED] < own[_STOP]
        is_sound = (own[_DEFECT] <= 4.0 * order) & (h > 100.0 * slack(own[_TIME]))
        is_slow = (end - own[_TIME] > 500.0 * h) & goes_on & (h < 0.9 * own[_LONGEST])
        is_stiff = is_slow & (h < _rough_root(1e-3 * own[_MIDDLE], middle)) & (h < own[_GROWN] * 0.99)
        verdict = _PLAIN if goes_on & (own[_LOWEST] >= 0.0) else _NOTABLE
        own[_VERDICT] = (_SEEMS_STIFF if is_stiff else verdict) if is_sound else _UNSOUND
        own[_GROWN] = 4.0 * h


@fused
def stays_in_lane(run: Solving) -> bool:
    """Else it has a step to follow, tries again with a shorter one, or goes on by another method."""
    own = starting_at(run.packs, run.lane)
    run.t, run.t_new = own[_TIME], own[_REACHED]
    if own[_VERDICT] == _PLAIN and run.steps < run.unwatched_steps:
        return True
    _leave_lane(run, own[_STEP], own[_VERDICT])
    return False


@fused
def _leave_lane(run: Solving, h: float, verdict: float) -> None:
    series, depths = starting_at(run.series, run.lane), starting_at(run.lane_depths, run.lane)
    for i in range(run.size):
        run.y[i], run.y_new[i] = series[i * SERIES], series[i * SERIES + AHEAD]
        run.highest[i] = max(run.highest[i], -depths[i * LANES])
    run.is_in_lane, run.has_step = 0, verdict != _UNSOUND
    if verdict == _UNSOUND:
        run.h, run.doubts = 0.25 * h, run.doubts + 4
    else:
        run.h, run.doubts = 4.0 * h, run.doubts + 1 if verdict == _SEEMS_STIFF else max(run.doubts - 1, 0)
    if run.doubts > 30:
        run.order, run.doubts, run.has_step, run.is_fresh, run.h = 0, 0, 0, 1, 0.0


@fused
def series_at(run: Solving, times: Doubles, count: int, out: Doubles, stride: int) -> None:
    """As `states_at`. Here a pack holds times, not members. Three states go at once, for speed."""
    series, packs, last, top = starting_at(run.series, run.lane), run.packs, run.size - 1, run.order * LANES
    for first in range(0, count, LANES):
        some = min(count - first, LANES)
        x = load_some(times, first, some) - pack_of(run.t)
        for a in range(0, run.size, 3):
            b, c = min(a + 1, last), min(a + 2, last)
            y_a = y_b = y_c = pack_of(0.0)
            for k in range(top, -1, -LANES):
                y_a = y_a * x + pack_of(series[a * SERIES + k])
                y_b = y_b * x + pack_of(series[b * SERIES + k])
                y_c = y_c * x + pack_of(series[c * SERIES + k])
            store_pack(packs, _VALUES, y_a)
            store_pack(packs, _VALUES + LANES, y_b)
            store_pack(packs, _VALUES + 2 * LANES, y_c)
            for j in range(some):
                row, found = starting_at(out, (first + j) * stride), starting_at(packs, _VALUES + j)
                row[a], row[b], row[c] = found[0], found[LANES], found[2 * LANES]
