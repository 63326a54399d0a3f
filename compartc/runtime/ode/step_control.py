"""What control of the step size rests on: the absolute tolerances, the norm of an error, and a first step.

The norm is that of Hairer, Nørsett and Wanner (1993), section II.4.
"""

import numpy as np

from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.operations import slack
from compartc.runtime.core.vectors import extremes, fill_values, sum_of_magnitudes
from compartc.runtime.jit.primitives import fused, inner, summing
from compartc.runtime.ode.state import OdeRun

# A group of compartments that can regrow has the absolute tolerance TIGHTENING * rtol * total + LEAST_ATOL.
TIGHTENING, LEAST_ATOL = 1e-3, 1e-150


@inner
def choose_atol(run: OdeRun) -> None:
    """Set a member's absolute tolerances from `run.smallest` and `run.largest`, unless one was given."""
    atol, rtol, smallest, largest = run.given_atol, run.rtol, run.smallest, run.largest
    run.base_atol = atol or 1e-9 * rtol * min(smallest, 1.0)
    # A balance of large flows is only known to within their rounding errors.
    run.balance_atol = atol or max(
        run.base_atol, 1e-14 * rtol * largest, 1e-6 * rtol * min(smallest, largest)
    )


@inner
def reset_atol(run: OdeRun) -> None:
    """Give each state the tolerance that `choose_atol` chose for its kind."""
    fill_values(run.atol, 0, run.size, run.base_atol)
    for k in range(run.balance_count):
        fill_values(run.atol, run.balances[2 * k], run.balances[2 * k + 1], run.balance_atol)


@fused
def tighten_atol(run: OdeRun) -> None:
    """Lower `atol` to keep the relative accuracy of compartments that can regrow from next to nothing.

    The depth of the trough between two epidemics sets the date of the second.
    """
    if run.given_atol or run.order:
        return
    groups = run.groups
    first = 0
    for _ in range(run.group_count):
        last = first + 1 + 2 * groups[first]
        total = 0.0
        for k in range(first + 1, last, 2):
            total += sum_of_magnitudes(run.y, groups[k], groups[k + 1])
        atol = TIGHTENING * run.rtol * total + LEAST_ATOL
        atol = atol if total and atol < run.base_atol else run.base_atol
        for k in range(first + 1, last, 2):
            if run.atol[groups[k]] != atol or run.balance_count:
                fill_values(run.atol, groups[k], groups[k + 1], atol)
        first = last


@inner
def loosen_atol(run: OdeRun) -> bool:
    """Undo `tighten_atol` for one step, as when cases are imported. Return whether `atol` was tight."""
    was_tight = extremes(run.atol, run.size)[0] < run.base_atol
    reset_atol(run)
    run.h = 0.0
    return was_tight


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
def initial_step_size(run: OdeRun, slope: Doubles) -> float:
    """Return a generous guess at the first step size, which the error test cuts down."""
    span = run.end - run.start
    fastest = extremes(slope, run.size)[1]
    size = extremes(run.y, run.size)[1]
    guess = run.rtol**0.2 * size / fastest if 0.0 < fastest < np.inf and size > 0.0 else span
    return max(min(guess, 0.01 * span), 100.0 * slack(run.t))
