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
from compartc.runtime.ode.state import OdeRun

MOST_STAGES = 8


@inner
def first_step(run: OdeRun, slope: Doubles) -> float:
    """Return a generous guess at the first step size, which the error test cuts down."""
    span = run.end - run.start
    fastest = extremes(slope, run.size)[1]
    size = extremes(run.y, run.size)[1]
    guess = run.rtol**0.2 * size / fastest if 0.0 < fastest < np.inf and size > 0.0 else span
    return max(min(guess, 0.01 * span), 100.0 * slack(run.t))


@fused
def stage_stride(size: int) -> int:
    """Return the distance between stages: an odd number of packs, so that they do not clash in cache."""
    return (size // LANES + 1 | 1) * LANES


@fused
def stage(run: OdeRun, k: int) -> Doubles:
    return starting_at(run.stages, k * stage_stride(run.size))


@looping
def combine_stages(run: OdeRun, base: Doubles, count: int, out: Doubles, size: int) -> None:
    """Set out = base + the sum of run.weights[j] * stage j, over the first `count` stages.

    If the vectors are padded, `size` may be rounded up to whole packs, which is faster.
    """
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
def mean_square_error(run: OdeRun, error: Doubles) -> float:
    """Return the mean square of error / (atol + rtol * max(|y|, |y_new|))."""
    y, y_new, atol, rtol, total = run.y, run.y_new, run.atol, run.rtol, 0.0
    for i in range(run.size):
        size = abs(y[i]) if abs(y[i]) > abs(y_new[i]) else abs(y_new[i])
        scaled = error[i] / (atol[i] + rtol * size)
        total += scaled * scaled
    return total / run.size


@inner
def dense_output_at(run: OdeRun, t: float, out: Doubles) -> None:
    """Write the dense output at a time within the last step.

    For each stage, `run.dense` has its weights in the four terms of the polynomial.
    """
    x = (t - run.t) / (run.t_new - run.t)
    for j in range(run.stage_count):
        terms = starting_at(run.dense, 4 * j)
        run.weights[j] = x * (terms[0] + (1.0 - x) * (terms[1] + x * (terms[2] + x * terms[3])))
    combine_stages(run, run.y, run.stage_count, out, run.size)
