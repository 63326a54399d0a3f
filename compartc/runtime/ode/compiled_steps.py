"""Steps by the runtime's own methods, for compiled code: the twin of `scipy_steps`.

A run takes Taylor steps if it can. Otherwise it switches between Tsit5 and Rodas5P. The step size is
controlled as in Hairer, Nørsett and Wanner (1993), section II.4.
"""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.model import Model
from compartc.runtime.core.operations import slack
from compartc.runtime.core.vectors import copy_values
from compartc.runtime.jit.primitives import fused, inner, kernel_pointer, method_pointer, starting_at
from compartc.runtime.ode.rodas import new_rodas
from compartc.runtime.ode.stages import as_stepper, dense_output_at, stage
from compartc.runtime.ode.state import AUTO, EXPLICIT, STIFF, OdeRun, as_ode_run
from compartc.runtime.ode.step_control import initial_step_size
from compartc.runtime.ode.taylor import (
    enter_lane,
    new_taylor_lanes,
    series_at,
    series_order,
    stays_in_lane,
    step_in_lanes,
)
from compartc.runtime.ode.tsitouras import new_tsitouras

__all__ = ["enter_lane", "series_order", "stays_in_lane", "step_in_lanes"]

# Each method by name, with the function that returns its `Stepper` for a model. They are numbered from 1.
STEPPERS = {"explicit": new_tsitouras, "stiff": new_rodas}
# Progress is measured every STEP_WINDOW steps. The limits are for differential and difference equations.
STEP_WINDOW, MOST_STEPS, MOST_ITERATIONS = 20_000, 20_000_000, 200_000_000


def prepare_steps(model: Model, runs: list[OdeRun]) -> None:
    """Give new runs their Taylor series, if the model has any. Other methods wait until one is needed."""
    taylor = new_taylor_lanes(model, len(runs)) if model.tape else 0
    for run in runs:
        run.taylor = taylor
        run.steppers = [0] * (1 + len(STEPPERS))


def set_up_method(model: Model, runs: list[OdeRun], method: int) -> None:
    """Compile the method of this number, and give its workspace to all runs."""
    steppers = list(runs[0].steppers)
    steppers[method] = list(STEPPERS.values())[method - 1](model)
    rates = kernel_pointer(model.kernels["rates"], model.arithmetic)
    for run in runs:
        run.steppers = steppers
        run.adaptive_step = method_pointer(adaptive_step)
        run.dense_output = kernel_pointer(dense_output)
        if not run.sliding:  # one that slides has the mixed kernel
            run.rates = rates


@inner
def take_step(run: OdeRun) -> bool:
    """Take one Runge-Kutta or Rosenbrock step that passes the error test, and choose the next size.

    Return False if the step size underflows, or if the method has yet to be set up.
    """
    if run.method == AUTO and run.n_unsuited > 20:
        run.active_method = EXPLICIT if run.active_method == STIFF else STIFF
        run.n_unsuited = 0
        run.is_fresh = 1
    run.stepper = run.steppers[run.active_method]
    if not run.stepper:
        run.pending_request = run.active_method
        return False
    return run.adaptive_step(run.handle) > 0.0


def adaptive_step(handle: Any) -> float:
    """Attempt steps by the run's stepper until one passes. Return 1, or 0 if the step size underflows."""
    run = as_ode_run(handle)
    stepper = as_stepper(run.stepper)
    slope = stage(stepper, 0)
    if run.is_fresh:
        run.rates(run.handle, run.t, run.y, run.env, slope)
        run.h = run.h or initial_step_size(run, slope)
        run.is_fresh = 0
    elif stepper.is_fsal:
        copy_values(stage(stepper, stepper.stage_count - 1), slope, run.size)
    h = min(run.h, run.longest_step)
    growth = 10.0
    stepper.is_retry = 0
    stepper.fastest_rate = 0.0
    while True:
        if h < max(0.125 * slack(run.t), 1e-300):
            return 0.0
        run.t_new = run.stop if run.t + 1.01 * h >= run.stop else run.t + h
        error = stepper.attempt(run.handle)
        factor = 0.9 * (error + 1e-30) ** stepper.error_exponent if error < np.inf else 0.0
        if error <= 1.0:
            break
        h = min(h, run.t_new - run.t) * max(factor, 0.2)
        growth = 1.0
        stepper.is_retry = 1
    taken = run.t_new - run.t
    run.h = max(taken * min(factor, growth), h) if run.t_new == run.stop else taken * min(factor, growth)
    # The other method is better if stability limits the step, or no longer would.
    if run.earlier_steps + run.steps > 50:
        stiffness = taken * stepper.fastest_rate
        is_unsuited = stiffness < 0.3 if run.active_method == STIFF else stiffness > 1.0
        if is_unsuited:
            run.n_suited = 0
            run.n_unsuited += 1
        else:
            run.n_suited += 1
            if run.n_suited > 6:
                run.n_unsuited = 0
    return 1.0


def dense_output(handle: Any, t: float, y: Doubles, env: Doubles, out: Doubles) -> float:
    """Do `dense_output_at` as a kernel, so that runs by Taylor series need not compile it."""
    dense_output_at(as_ode_run(handle), t, out)
    return 0.0


@fused
def states_at(run: OdeRun, times: Doubles, count: int, out: Doubles, stride: int) -> None:
    """Write the dense output at `count` times within the last step to `out`, `stride` entries apart."""
    if run.order:
        series_at(run, times, count, out, stride)
    else:
        for k in range(count):
            run.dense_output(run.handle, times[k], run.y, run.env, starting_at(out, k * stride))


@fused
def note_step(run: OdeRun) -> None:
    """Do nothing: only plain Python records where its steps end."""
