"""What Runge-Kutta and Rosenbrock methods share: weighted sums of their stages, and the size of an error."""

import numpy as np

from compartc.runtime.core.memory import LANES, Doubles
from compartc.runtime.core.operations import slack
from compartc.runtime.core.vectors import extremes
from compartc.runtime.jit.machine import (
    fused,
    inner,
    load_pack,
    looping,
    pack_of,
    starting_at,
    store_pack,
    summing,
)
from compartc.runtime.ode.state import Solving

MOST_STAGES = 8


@inner
def first_step(run: Solving, slope: Doubles) -> float:
    """A generous guess, which the error test cuts down."""
    span, fastest, size = run.end - run.start, extremes(slope, run.size)[1], extremes(run.y, run.size)[1]
    guess = run.rtol**0.2 * size / fastest if 0.0 < fastest < np.inf and size > 0.0 else span
    return max(min(guess, 0.01 * span), 100.0 * slack(run.t))


@fused
def stage_stride(size: int) -> int:
    """Whole packs, and an odd number of them, so that stages do not compete for the same lines of cache."""
    return (size // LANES + 1 | 1) * LANES


@fused
def stage(run: Solving, k: int) -> Doubles:
    return starting_at(run.stages, k * stage_stride(run.size))


@looping
def combine(run: Solving, base: Doubles, count: int, out: Doubles, size: int) -> None:
    """`base`, plus the first stages times `run.weights`. A vector with room to spare takes whole packs."""
    stages, weights, stride, packed = run.stages, run.weights, stage_stride(run.size), size - size % LANES
    for i in range(0, packed, LANES):
        total = pack_of(0.0)
        for j in range(count):
            total = total + pack_of(weights[j]) * load_pack(stages, j * stride + i)
        store_pack(out, i, load_pack(base, i) + total)
    for i in range(packed, size):
        change = 0.0
        for j in range(count):
            change += weights[j] * stages[j * stride + i]
        out[i] = base[i] + change


@fused
def in_whole_packs(size: int) -> int:
    return (size + LANES - 1) // LANES * LANES


@summing
def mean_square(run: Solving, error: Doubles) -> float:
    """Against the tolerances."""
    y, y_new, atol, rtol, total = run.y, run.y_new, run.atol, run.rtol, 0.0
    for i in range(run.size):
        size = abs(y[i]) if abs(y[i]) > abs(y_new[i]) else abs(y_new[i])
        scaled = error[i] / (atol[i] + rtol * size)
        total += scaled * scaled
    return total / run.size


@inner
def quartic_at(run: Solving, t: float, out: Doubles) -> None:
    """The state within the last step. `run.dense` has four weights for each stage, of this curve's terms."""
    x = (t - run.t) / (run.t_new - run.t)
    for j in range(run.stage_count):
        terms = starting_at(run.dense, 4 * j)
        run.weights[j] = x * (terms[0] + (1.0 - x) * (terms[1] + x * (terms[2] + x * terms[3])))
    combine(run, run.y, run.stage_count, out, run.size)
