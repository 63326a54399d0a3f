"""The explicit Runge-Kutta pair Tsit5, of order 5(4), for models that Taylor series do not suit.

Tsitouras (2011), "Runge-Kutta pairs of order 5(4) satisfying only the first column simplifying assumption",
Comput. Math. Appl. 62, 770-775. At one tolerance it takes fewer steps than Dormand-Prince, and errs less.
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
_TSIT_TIMES = np.array([0.0, 0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0])
_TSIT_ROWS = (
    (),
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383),
    (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774),
)
_TSIT_WEIGHTS = np.array([np.pad(row, (0, 7 - len(row))) for row in _TSIT_ROWS])
_TSIT_ERROR = np.array(
    [
        0.0017800110522257773,
        0.0008164344596567463,
        -0.007880878010261994,
        0.1447110071732629,
        -0.5823571654525552,
        0.45808210592918686,
        -1 / 66,
    ]
)
# The dense output, of order 4, is the cubic Hermite interpolant plus x^2 (1 - x)^2 times this sum of stages.
_TSIT_QUARTIC = np.array(
    [
        -1.0530884977290216,
        0.1017,
        2.490627285651253,
        -16.548102889244902,
        47.37952196281928,
        -34.87065786149661,
        2.5,
    ]
)


def _continuous_extension() -> Any:
    """Return the coefficients of the dense output for `dense_output_at`, flattened from (7 stages, 4)."""
    change, first, last = _TSIT_WEIGHTS[6], np.eye(7)[0], np.eye(7)[6]
    cubic = 2 * change - first - last
    return np.transpose([change, first - change, cubic + _TSIT_QUARTIC, -_TSIT_QUARTIC]).ravel()


_TSIT_DENSE = _continuous_extension()


class Tsitouras:
    """What the method needs beside its stages. Each vector has an entry for each state."""

    zeros: Doubles
    # The difference between the last two stages.
    slope_change: Doubles


as_tsitouras = handle_caster(Tsitouras)


def new_tsitouras(model: Model) -> Any:
    """Return the method's `Stepper` for a model."""
    size = len(model.labels)
    own = new_struct(Tsitouras, zeros=aligned_zeros(size), slope_change=aligned_zeros(size))
    return new_stepper(tsitouras_attempt, own, size=size, stage_count=7, error_order=5, is_fsal=True)


def tsitouras_attempt(handle: Any) -> float:
    """Attempt a step from `run.t` to `run.t_new`, and return the mean square of the scaled error.

    The first stage must hold the rates at the start. This sets `run.y_new` and the dense output.
    """
    run = as_ode_run(handle)
    stepper = as_stepper(run.stepper)
    own = as_tsitouras(stepper.own)
    h = run.t_new - run.t
    size, padded = run.size, in_whole_packs(run.size)
    for k in range(1, 7):
        for j in range(k):
            stepper.weights[j] = h * _TSIT_WEIGHTS[k, j]
        state = run.y_new if k == 6 else run.probe
        combine_stages(stepper, run.y, k, state, padded)
        t = run.t_new if k > 4 else run.t + _TSIT_TIMES[k] * h
        run.rates(run.handle, t, state, run.env, stage(stepper, k))
    if run.method == AUTO and run.horizon - run.t > 2000.0 * h:
        # The two stages at the end of the step give the fastest rate (Hairer and Wanner 1996, section IV.2).
        add_scaled(run.y_new, -1.0, run.probe, run.probe, size)
        add_scaled(stage(stepper, 6), -1.0, stage(stepper, 5), own.slope_change, size)
        ratio = mean_square_error(run, own.slope_change) / mean_square_error(run, run.probe)
        stepper.fastest_rate = np.sqrt(ratio)
    for j in range(7):
        stepper.weights[j] = h * _TSIT_ERROR[j]
    for j in range(28):
        stepper.dense[j] = h * _TSIT_DENSE[j]
    combine_stages(stepper, own.zeros, 7, run.probe, padded)
    return mean_square_error(run, run.probe)
