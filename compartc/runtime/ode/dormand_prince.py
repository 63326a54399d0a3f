"""The explicit 5(4) pair of Dormand and Prince (1980), for models that Taylor series do not suit."""

from typing import Any

import numpy as np

from compartc.runtime.core.vectors import add_scaled
from compartc.runtime.ode.stages import combine_stages, in_whole_packs, mean_square_error, stage
from compartc.runtime.ode.state import AUTO, as_ode_run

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


def explicit_attempt(handle: Any) -> float:
    """Attempt a step from `run.t` to `run.t_new`, and return the mean square of the scaled error.

    The first stage must hold the rates at the start. This sets `run.y_new` and the dense output.
    """
    run = as_ode_run(handle)
    h = run.t_new - run.t
    size, padded = run.size, in_whole_packs(run.size)
    for k in range(1, 7):
        for j in range(k):
            run.weights[j] = h * _DP_WEIGHTS[k, j]
        state = run.y_new if k == 6 else run.probe
        combine_stages(run, run.y, k, state, padded)
        run.rates(run.handle, run.t_new if k > 4 else run.t + _DP_TIMES[k] * h, state, run.env, stage(run, k))
    if run.method == AUTO and run.end - run.t > 2000.0 * h:
        # The fastest rate in the model, from the two stages at the end of the step.
        add_scaled(run.y_new, -1.0, run.probe, run.probe, size)
        add_scaled(stage(run, 6), -1.0, stage(run, 5), run.states, size)
        run.fastest_rate = np.sqrt(mean_square_error(run, run.states) / mean_square_error(run, run.probe))
    for j in range(7):
        run.weights[j] = h * _DP_ERROR[j]
    for j in range(28):
        run.dense[j] = h * _DP_DENSE[j]
    run.stage_count = 7
    combine_stages(run, run.zeros, 7, run.probe, padded)
    return mean_square_error(run, run.probe)
