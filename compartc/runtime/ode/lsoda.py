"""Steps by SciPy's LSODA, for the long stretches between two stops of a run in plain Python.

LSODA switches between Adams methods and backward differences (Petzold 1983, "Automatic selection of methods
for solving stiff and nonstiff systems of ordinary differential equations"). It evaluates the rates a third as
often as RK45 does, but needs some thirty short steps to get going. It gives up at the first sign of trouble,
and leaves that to the one-step methods of `scipy_steps`.
"""

import contextlib
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.operations import slack
from compartc.runtime.ode.state import EXPLICIT, LARGEST_FACTORED, STIFF, OdeRun

# With a tenth of the tolerance, it errs about as much as RK45.
_LSODA_SHARE = 0.1
# After ten failed attempts at a step, SciPy gives a warning, which no thread can silence for itself alone.
_MOST_LSODA_ATTEMPTS = 9
# If a step spans more than so many of the model's fastest time scales, RK45 could not go on from it.
_VERY_STIFF = 30.0


def is_lsoda_safe() -> bool:
    """Return whether LSODA can run here without harm to any other that is under way.

    Before SciPy 1.17 all share global variables. Since then each has its own, and threads are safe. But one
    that is called from the rates of another still makes that one fail.
    """
    import scipy

    if tuple(int(part) for part in scipy.__version__.split(".")[:2]) < (1, 17):
        return False
    frame = inspect.currentframe()
    while frame:
        if str(frame.f_globals.get("__name__")).startswith("scipy.integrate._ode"):
            return False
        frame = frame.f_back
    return True


def write_nordsieck(dense_output: Any, times: Doubles, rows: Doubles) -> None:
    """Write LSODA's dense output at each time to a row. It is a polynomial, with the coefficients `yh`."""
    powers = ((times[:, None, None] - dense_output.t) / dense_output.h) ** dense_output.p
    rows[:, None] = powers @ dense_output.yh.T


class _GivingUpError(Exception):
    """Raised by a function that LSODA calls, to end its step."""


class Lsoda:
    """The LSODA solver of one run. `jacobian` takes the time and the state, and gives a dense matrix."""

    def __init__(self, run: OdeRun, jacobian: Callable[[float, Doubles], Doubles], has_strata: bool) -> None:
        self._run = run
        self._jacobian = jacobian
        # Without strata the rates read lists, since arithmetic on Python's own floats takes half the time.
        self._has_strata = has_strata
        self._env: Any = None
        # The attempts at the present step, and where the last of them ends.
        self._attempts, self._attempted_t = 0, math.nan
        self._work_arrays: tuple[Any, Any] | None = None
        self.solver: Any = None

    def start(self) -> None:
        """Make a solver that goes from the present state to the next stop. `run.h` must suit RK45."""
        from scipy.integrate import LSODA

        run = self._run
        self._env = run.env if self._has_strata else run.env.tolist()
        rtol = _LSODA_SHARE * run.rtol
        # The first step is of order 1, so it scales as rtol^(1/2), where RK45's do as rtol^(1/5).
        first_step = 0.1 * rtol**0.3 * run.h
        if run.active_method == STIFF:
            first_step = min(first_step, 0.1 / np.abs(self._jacobian(run.t, run.y)).sum(axis=1).max())
        # A large model has no use for a dense Jacobian, so no room is made for one.
        bands = {"lband": 0, "uband": 0} if run.size > LARGEST_FACTORED else {}
        # LSODA reads `run.atol` afresh at each step, and so follows `tighten_atol`.
        self.solver = LSODA(
            self._slope,
            run.t,
            run.y.copy(),
            run.stop,
            first_step=max(first_step, 1000.0 * slack(run.t)),
            max_step=run.longest_step,
            rtol=rtol,
            atol=run.atol,
            jac=self._stiff_jacobian,
            **bands,
        )
        # Without this, a run would leak some memory, but still be right.
        with contextlib.suppress(AttributeError, IndexError):
            self._reuse_work_arrays()

    def step(self) -> bool:
        """Take one accepted step, and set `run.t_new`, `run.y_new` and `run.h`. Return False to give up."""
        run, solver = self._run, self.solver
        start = solver.t
        self._attempts = 0
        try:
            solver.step()
        except (_GivingUpError, ArithmeticError):  # Python's floats raise where NumPy's become infinite
            return False
        t, y = solver.t, solver.y
        if not (t - start > 100.0 * slack(t) and math.isfinite(y.dot(y))):
            return False
        run.t_new, run.y_new, run.h = np.float64(t), y, t - start
        return True

    def _slope(self, t: float, y: Doubles) -> Doubles:
        """Return the rates, in the scratch vector `run.probe`, and give up after too many attempts at a step.

        A new time marks a new attempt. So does each call once the step is too short to change the time.
        """
        run = self._run
        if t != self._attempted_t or t - run.t <= slack(t):
            self._attempts += 1
            self._attempted_t = t
            if self._attempts > _MOST_LSODA_ATTEMPTS:
                raise _GivingUpError
        if self._has_strata:
            run.rates(run.handle, np.float64(t), y, self._env, run.probe)
        else:
            run.rates(run.handle, t, y.tolist(), self._env, run.probe)
        return run.probe

    def _stiff_jacobian(self, t: float, y: Doubles) -> Doubles:
        """Return the Jacobian for backward differences, and note which one-step method could take over."""
        run = self._run
        if run.size > LARGEST_FACTORED:
            raise _GivingUpError
        jacobian = np.ascontiguousarray(self._jacobian(t, y))
        is_very_stiff = run.h * np.abs(jacobian.diagonal()).max() > _VERY_STIFF
        run.active_method = STIFF if is_very_stiff else EXPLICIT
        return jacobian

    def _reuse_work_arrays(self) -> None:
        """Give the new solver the work arrays of the first. SciPy 1.17 and 1.18 never free any."""
        integrator = self.solver._lsoda_solver._integrator
        if integrator.call_args[4] is not integrator.rwork or integrator.call_args[5] is not integrator.iwork:
            return
        if self._work_arrays is None:
            self._work_arrays = integrator.rwork, integrator.iwork
        reals, integers = self._work_arrays
        reals[:], integers[:] = integrator.rwork, integrator.iwork
        integrator.rwork, integrator.iwork = integrator.call_args[4:6] = reals, integers
