"""Steps by Taylor series, in lanes. The model is data: a tape of arithmetic on series, so none is compiled.

Node n holds its k-th coefficient as a pack, at n * stride + k * LANES. The states are the first nodes, and
time is the next. Each instruction begins with its kind and the node that it writes:

| Kind | Then | Writes |
|---|---|---|
| SUM, RATE | Pairs of a constant and a node, and then END | Their sum; for RATE, its integral |
| PRODUCT, QUOTIENT | a, b | a * b; a / b, where 0/0 is 0 |
| CHOICE | A constant, a, b | a, or b where the constant is 0 |
| A function | u, f'(u), and a constant for POWER | f(u) |
"""

import math

import numpy as np

from compartc.runtime.machine import (
    Pack,
    fused,
    inner,
    load_pack,
    neighbour,
    pack_abs,
    pack_of,
    pack_where,
    store_pack,
)
from compartc.runtime.memory import LANES, Doubles, Ints
from compartc.runtime.operations import slack
from compartc.runtime.run import longest_unwatched
from compartc.runtime.solving.stages import first_step
from compartc.runtime.solving.state import AUTO, Solving

SUM, RATE, PRODUCT, QUOTIENT, CHOICE, EXP, LOG, POWER, SIN, COS, TANH = range(11)
END = -1
HIGHEST_ORDER = 24
# From one node to the next: in the series, and in the values at the end of a step.
SERIES, AHEAD = (HIGHEST_ORDER + 1) * LANES, 2 * LANES
# The packs that a step works with: the sizes of three coefficients, how fast arguments move, and so on.
_LAST, _NEXT_TO_LAST, _MIDDLE, _STEEPNESS, _STEP, _DEFECT, _OFFSETS, _VALUES, PACKS = range(
    0, 9 * LANES, LANES
)


def series_order(rtol: float, is_curved: bool) -> int:
    """About the one that takes the least work. In a model that is curved in time, steps are short anyway."""
    return min(max(round(4.0 - (0.7 if is_curved else 1.75) * math.log10(rtol)), 8), HIGHEST_ORDER - 1)


@fused
def _coefficients(tape: Ints, at: int, end: int, c: Doubles, stride: int, k: int, lanes: int) -> None:
    """The k-th of each node that this part of the tape writes, and the next of each state."""
    own, zero, integrating = k * LANES, pack_of(0.0), pack_of(1.0 / (k + 1))
    while at < end:
        kind, node, total = tape[at], tape[at + 1] * stride, zero
        if kind <= RATE:
            at += 3
            while tape[at - 1] != END:  # a loop of unknown length is not unrolled, and these are short
                total = total + load_pack(c, tape[at - 1] * stride) * load_pack(c, tape[at] * stride + own)
                at += 2
            if kind == RATE:
                node, total = node + LANES, total * integrating
            store_pack(c, node + own, total)
            continue
        a, b = tape[at + 2] * stride, tape[at + 3] * stride
        if kind == PRODUCT:
            total = _convolved(c, a, b, k)
        elif kind == QUOTIENT:
            store_pack(c, node + own, zero)
            total = load_pack(c, a + own) - _convolved(c, node, b, k)
            total = pack_where(total, total / load_pack(c, b), zero)
        elif kind == CHOICE:
            total = pack_where(
                load_pack(c, a), load_pack(c, b + own), load_pack(c, tape[at + 4] * stride + own)
            )
        elif k:
            for j in range(1, k + 1):
                total = total + pack_of(1.0 * j) * load_pack(c, a + j * LANES) * load_pack(
                    c, b + own - j * LANES
                )
            total = total * pack_of(1.0 / k)
        else:
            for lane in range(lanes):
                c[node + lane] = _function(kind, c[a + lane], c[tape[at + 4] * stride + lane])
            total = load_pack(c, node)
        store_pack(c, node + own, total)
        at += 4 if kind <= QUOTIENT else 5


@inner
def _expand(tape: Ints, at: int, end: int, series: Doubles, order: int, lanes: int) -> None:
    for k in range(order):
        _coefficients(tape, at, end, series, SERIES, k, lanes)


@inner
def _evaluate(tape: Ints, at: int, end: int, c: Doubles, stride: int, lanes: int) -> None:
    _coefficients(tape, at, end, c, stride, 0, lanes)


@fused
def _convolved(c: Doubles, a: int, b: int, k: int) -> Pack:
    """From the middle outwards, so that only the last terms wait for the newest coefficients."""
    low, high = (k - 1) // 2 * LANES, (k // 2 + 1) * LANES
    first = second = pack_of(0.0)
    if not k % 2:
        first = load_pack(c, a + low + LANES) * load_pack(c, b + low + LANES)
    while low >= 0:
        first = first + load_pack(c, a + low) * load_pack(c, b + high)
        second = second + load_pack(c, a + high) * load_pack(c, b + low)
        low, high = low - LANES, high + LANES
    return first + second


@fused
def _function(kind: int, u: float, exponent: float) -> float:
    if kind == EXP:
        return np.exp(u)
    if kind == LOG:
        return np.log(u)
    if kind == POWER:
        return np.power(u, exponent)
    return np.sin(u) if kind == SIN else np.cos(u) if kind == COS else np.tanh(u)


@fused
def enter_lane(run: Solving) -> None:
    series, atol, lane = run.series, run.lane_atol, run.lane
    for i in range(run.size):
        series[i * SERIES + lane], atol[i * LANES + lane] = run.y[i], run.atol[i]
    series[run.size * SERIES + lane] = run.t
    if run.is_fresh:
        for k in range(run.load_count):
            node, value = run.loads[2 * k], run.env[run.loads[2 * k + 1]]
            series[node * SERIES + lane] = run.ahead[node * AHEAD + lane] = value
        run.is_fresh, run.h, neighbour(run, -lane).are_constants_stale = 0, 0.0, 1


@fused
def _rough_root(size: float, order: int) -> float:
    """size ** (-1 / order), to 6%: the bits of a number are close to its logarithm."""
    one = 1023 << 52
    return float(np.int64(one - (np.float64(size).view(np.int64) - one) / order).view(np.float64))


@inner
def step_in_lanes(leader: Solving, lanes: int, order: int) -> None:
    """Each run gets a step, tries again with a shorter one, or leaves its lane for another method."""
    tape, series, packs, size = leader.tape, leader.series, leader.packs, leader.size
    constants, end = leader.tape_constants, leader.tape_length
    if leader.are_constants_stale:
        _evaluate(tape, 0, constants, series, SERIES, lanes)
        _evaluate(tape, 0, constants, leader.ahead, AHEAD, lanes)
        leader.are_constants_stale = 0
    _expand(tape, constants, end, series, order, lanes)
    _measure(leader, lanes, order)
    for lane in range(lanes):
        run = neighbour(leader, lane)
        if not run.h and run.member >= 0:
            _begin_gently(run)
        h = min(_rough_root(packs[_LAST + lane], order), _rough_root(packs[_NEXT_TO_LAST + lane], order - 1))
        h = min(0.9 * h, 1.0 / packs[_STEEPNESS + lane], run.longest_step, run.h)
        run.t_new = run.stop if run.t + 1.01 * h >= run.stop else run.t + h
        packs[_STEP + lane], leader.ahead[size * AHEAD + lane] = run.t_new - run.t, run.t_new
    _look_ahead(leader, lanes, order)
    for lane in range(lanes):
        run = neighbour(leader, lane)
        if run.member >= 0:
            _judge(run, packs[_STEP + lane], packs[_DEFECT + lane])


@inner
def _begin_gently(run: Solving) -> None:
    """A high power of a state near 0 is flat to every order, so steps start short and grow by degrees."""
    for i in range(run.size):
        run.slope[i] = run.series[i * SERIES + LANES + run.lane]
    run.h = max(min(first_step(run, run.slope), (run.end - run.start) / 500), 1000.0 * slack(run.t))


@inner
def _measure(leader: Solving, lanes: int, order: int) -> None:
    """The sizes of coefficients against the tolerances. And how fast any `exp` or `tanh` may come to life.

    Far from its rise, a sigmoid or a bell is flat to every order. So steps go at most half the way there.
    """
    series, rtol = leader.series, pack_of(neighbour(leader, lanes - 1).rtol)
    last = next_to_last = middle = steepness = pack_of(0.0)
    for i in range(leader.size):
        node = i * SERIES
        weight = pack_of(1.0) / (
            load_pack(leader.lane_atol, i * LANES) + rtol * pack_abs(load_pack(series, node))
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


@inner
def _look_ahead(leader: Solving, lanes: int, order: int) -> None:
    """The state at the end of the step; and by how much the series' slope there misses the true rates.

    A series knows only its start. It would run on past the end of a root, or through a sudden rise.
    """
    series, ahead, h = leader.series, leader.ahead, load_pack(leader.packs, _STEP)
    rtol, spare = pack_of(neighbour(leader, lanes - 1).rtol), HIGHEST_ORDER * LANES
    for i in range(leader.size):
        value, slope = load_pack(series, i * SERIES + order * LANES), pack_of(0.0)
        for k in range(order - 1, -1, -1):
            value, slope = value * h + load_pack(series, i * SERIES + k * LANES), slope * h + value
        store_pack(ahead, i * AHEAD, value)
        store_pack(series, i * SERIES + spare, slope)
    _evaluate(leader.tape, leader.tape_constants, leader.tape_length, ahead, AHEAD, lanes)
    defect = pack_of(0.0)
    for i in range(leader.size):
        sizes = pack_abs(load_pack(series, i * SERIES)) + pack_abs(load_pack(ahead, i * AHEAD))
        miss = load_pack(series, i * SERIES + spare) - load_pack(ahead, i * AHEAD + LANES)
        defect = defect + pack_abs(miss) / (load_pack(leader.lane_atol, i * LANES) + rtol * sizes)
    store_pack(leader.packs, _DEFECT, defect * h)


@fused
def _judge(run: Solving, h: float, defect: float) -> None:
    order, lane = run.order, run.lane
    if not (defect <= 4.0 * order and h > 100.0 * slack(run.t)):
        run.h, run.doubts = 0.25 * h, run.doubts + 4
    else:
        for i in range(run.size):
            run.y_new[i] = run.ahead[i * AHEAD + lane]
        run.has_step, run.h = 1, 4.0 * h
        # Where stability limits the step, even the early terms are no larger than the tolerance.
        is_slow = run.method == AUTO and run.end - run.t > 500.0 * h and run.t_new < run.stop
        is_stiff = (
            is_slow and h < 0.9 * run.longest_step and run.packs[_MIDDLE + lane] * h ** (order // 2) < 1e3
        )
        run.doubts = run.doubts + 1 if is_stiff else max(run.doubts - 1, 0)
    if run.doubts > 30:
        run.order, run.doubts, run.has_step, run.is_fresh, run.h = 0, 0, 0, 1, 0.0
        run.longest_step = longest_unwatched(run, run.is_curved, False)


@inner
def series_at(run: Solving, times: Doubles, count: int, out: Doubles, stride: int) -> None:
    """As `states_at`. Here a pack holds times, not members."""
    series, packs = run.series, run.packs
    for first in range(0, count, LANES):
        some = min(count - first, LANES)
        for j in range(some):
            packs[_OFFSETS + j] = times[first + j] - run.t
        x = load_pack(packs, _OFFSETS)
        for i in range(run.size):
            node = i * SERIES + run.lane
            value = pack_of(series[node + run.order * LANES])
            for k in range(run.order - 1, -1, -1):
                value = value * x + pack_of(series[node + k * LANES])
            store_pack(packs, _VALUES, value)
            for j in range(some):
                out[(first + j) * stride + i] = packs[_VALUES + j]
