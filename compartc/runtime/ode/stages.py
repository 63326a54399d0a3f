"""What Runge-Kutta and Rosenbrock methods share: their stages, weighted sums of those, and dense output."""

from collections.abc import Callable
from typing import Any

from compartc.runtime.core.memory import LANES, Doubles, Method, aligned_zeros
from compartc.runtime.jit.primitives import (
    fused,
    handle_caster,
    inner,
    load_pack,
    looping,
    method_pointer,
    new_struct,
    pack_of,
    starting_at,
    store_pack,
)
from compartc.runtime.ode.state import OdeRun


class Stepper:
    """The workspace of a one-step method with stages and an error estimate.

    Runs take such steps one after another, so all lanes share it. Nothing in it outlasts a stop.
    """

    # It attempts a step from `run.t` to `run.t_new`, and returns the mean square of the scaled error. It sets
    # `run.y_new`, `dense` and `fastest_rate`. After a stop, the first stage holds the rates at the start.
    attempt: Method
    # The method's own struct.
    own: Any
    # The best step is the last one times this power of the mean square error.
    error_exponent: float
    # Whether the last stage is the first of the next step ("first same as last").
    is_fsal: int
    # Whether a longer step from the same state has just been rejected.
    is_retry: int
    # The stages, flattened from (stage_count, stride); and a weight for each, for `combine_stages`.
    stage_count: int
    stride: int
    stages: Doubles
    weights: Doubles
    # The coefficients of the dense output, flattened from (stage_count, 4).
    dense: Doubles
    # An estimate of the Jacobian's spectral radius, or 0 if there is none.
    fastest_rate: float


as_stepper = handle_caster(Stepper)


def new_stepper(
    attempt: Callable[[Any], float], own: Any, *, size: int, stage_count: int, error_order: int, is_fsal: bool
) -> Any:
    """Return a `Stepper` for `size` states. Its method's error estimate is of the order h ** error_order."""
    stride = (size // LANES + 1 | 1) * LANES  # an odd number of packs, so that stages do not clash in cache
    return new_struct(
        Stepper,
        attempt=method_pointer(attempt),
        own=own,
        error_exponent=-0.5 / error_order,
        is_fsal=is_fsal,
        stage_count=stage_count,
        stride=stride,
        stages=aligned_zeros(stage_count * stride),
        weights=aligned_zeros(stage_count),
        dense=aligned_zeros(4 * stage_count),
    )


@fused
def stage(stepper: Stepper, k: int) -> Doubles:
    """Return the k-th stage, which is a vector padded to whole packs."""
    return starting_at(stepper.stages, k * stepper.stride)


@looping
def combine_stages(stepper: Stepper, base: Doubles, count: int, out: Doubles, size: int) -> None:
    """Set out = base + the sum of stepper.weights[j] * stage j, over the first `count` stages.

    If the vectors are padded, `size` may be rounded up to whole packs, which is faster.
    """
    stages, weights, stride, packed = stepper.stages, stepper.weights, stepper.stride, size - size % LANES
    for i in range(0, packed, LANES):
        # Each stage has a line of its own, so that the processor sees it read in order and fetches ahead.
        total = pack_of(weights[0]) * load_pack(stages, i) if count else pack_of(0.0)
        if count > 1:
            total = total + pack_of(weights[1]) * load_pack(stages, stride + i)
        if count > 2:
            total = total + pack_of(weights[2]) * load_pack(stages, 2 * stride + i)
        if count > 3:
            total = total + pack_of(weights[3]) * load_pack(stages, 3 * stride + i)
        if count > 4:
            total = total + pack_of(weights[4]) * load_pack(stages, 4 * stride + i)
        if count > 5:
            total = total + pack_of(weights[5]) * load_pack(stages, 5 * stride + i)
        for j in range(6, count):
            total = total + pack_of(weights[j]) * load_pack(stages, j * stride + i)
        store_pack(out, i, load_pack(base, i) + total)
    for i in range(packed, size):
        change = 0.0
        for j in range(count):
            change += weights[j] * stages[j * stride + i]
        out[i] = base[i] + change


@fused
def in_whole_packs(size: int) -> int:
    """Return `size` rounded up to a multiple of LANES."""
    return (size + LANES - 1) // LANES * LANES


@inner
def dense_output_at(run: OdeRun, t: float, out: Doubles) -> None:
    """Write to `out` the dense output at a time within the last step.

    With x the fraction of the step, a stage's weight is x (a + (1 - x) (b + x (c + x d))). Its row of
    `dense` holds a, b, c and d.
    """
    stepper = as_stepper(run.stepper)
    x = (t - run.t) / (run.t_new - run.t)
    for j in range(stepper.stage_count):
        terms = starting_at(stepper.dense, 4 * j)
        stepper.weights[j] = x * (terms[0] + (1.0 - x) * (terms[1] + x * (terms[2] + x * terms[3])))
    combine_stages(stepper, run.y, stepper.stage_count, out, run.size)
