"""The explicit Runge-Kutta pair of order 5(4), for models that Taylor series do not suit.

Dormand and Prince (1980), "A family of embedded Runge-Kutta formulae", J. Comput. Appl. Math. 6, 19-26.
"""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles, aligned_zeros
from compartc.runtime.core.model import Model
from compartc.runtime.core.vectors import add_scaled
from compartc.runtime.jit.primitives import handle_caster, new_struct
from compartc.runtime.ode.stages import as_stepper, combine_stages, in_whole_packs, new_stepper, stage
from compartc.runtime.ode.state import AUTO, as_ode_run
from compartc.runtime.ode.step_control import mean_square_error

# The Butcher tableau: c, A (whose last row is b), and the difference between the weights of the two orders.
_DP_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_DP_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
_DP_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


def _continuous_extension() -> Any:
    """Return the coefficients of the dense output for `dense_output_at`, flattened from (7 stages, 4).

    It is of order 4 (Hairer, Nørsett and Wanner, section II.6).
    """
    top = np.array([-12715105075, 0, 87487479700, -10690763975, 701980252875, -1453857185, 69997945])
    quartic = top / np.array([11282082432, 1, 32700410799, 1880347072, 199316789632, 822651844, 29380423])
    change, first, last = _DP_WEIGHTS[6], np.eye(7)[0], np.eye(7)[6]
    return np.transpose([change, first - change, 2 * change - first - last + quartic, -quartic]).ravel()


_DP_DENSE = _continuous_extension()


class DormandPrince:
    """What the method needs beside its stages. Each vector has an entry for each state."""

    zeros: Doubles
    # The difference between the last two stages.
    slope_change: Doubles


as_dormand_prince = handle_caster(DormandPrince)


def new_dormand_prince(model: Model) -> Any:
    """Return the method's `Stepper` for a model."""
    size = len(model.labels)
    own = new_struct(DormandPrince, zeros=aligned_zeros(size), slope_change=aligned_zeros(size))
    return new_stepper(dormand_prince_attempt, own, size=size, stage_count=7, error_order=5, is_fsal=True)


def dormand_prince_attempt(handle: Any) -> float:
    """Attempt a step from `run.t` to `run.t_new`, and return the mean square of the scaled error.

    The first stage must hold the rates at the start. This sets `run.y_new` and the dense output.
    """
    run = as_ode_run(handle)
    stepper = as_stepper(run.stepper)
    own = as_dormand_prince(stepper.own)
    h = run.t_new - run.t
    size, padded = run.size, in_whole_packs(run.size)
    for k in range(1, 7):
        for j in range(k):
            stepper.weights[j] = h * _DP_WEIGHTS[k, j]
        state = run.y_new if k == 6 else run.probe
        combine_stages(stepper, run.y, k, state, padded)
        t = run.t_new if k > 4 else run.t + _DP_TIMES[k] * h
        run.rates(run.handle, t, state, run.env, stage(stepper, k))
    if run.method == AUTO and run.horizon - run.t > 2000.0 * h:
        # The two stages at the end of the step give the fastest rate (Hairer and Wanner 1996, section IV.2).
        add_scaled(run.y_new, -1.0, run.probe, run.probe, size)
        add_scaled(stage(stepper, 6), -1.0, stage(stepper, 5), own.slope_change, size)
        ratio = mean_square_error(run, own.slope_change) / mean_square_error(run, run.probe)
        stepper.fastest_rate = np.sqrt(ratio)
    for j in range(7):
        stepper.weights[j] = h * _DP_ERROR[j]
    for j in range(28):
        stepper.dense[j] = h * _DP_DENSE[j]
    combine_stages(stepper, own.zeros, 7, run.probe, padded)
    return mean_square_error(run, run.probe)
