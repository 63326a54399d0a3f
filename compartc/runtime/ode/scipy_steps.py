"""Steps by SciPy's solvers, for plain Python. Its twin for compiled code is `compiled_steps`.

RK45 is the pair of Dormand and Prince (1980), and Radau the implicit method Radau IIA of order 5 (Hairer and
Wanner 1996, section IV.8). With the method AUTO, one of the two takes the first steps after each stop, and
`lsoda` takes over if the next stop is still far.
"""

import functools
from typing import Any

import numpy as np

from compartc.runtime.core.chain_rule import assemble, linked_nodes, through_lets
from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.model import Model
from compartc.runtime.ode.lsoda import Lsoda, is_lsoda_safe, write_nordsieck
from compartc.runtime.ode.state import AUTO, EXPLICIT, LARGEST_FACTORED, STEP_ENDS, STIFF, OdeRun
from compartc.runtime.ode.step_control import initial_step_size

# Each method by name, with its class in `scipy.integrate`. They are numbered from 1. DOP853 would take fewer
# steps than RK45, but between them it can be a thousand times less accurate.
STEPPERS = {"explicit": "RK45", "stiff": "Radau"}
# Progress is measured every STEP_WINDOW steps. The limits are for differential and difference equations.
STEP_WINDOW, MOST_STEPS, MOST_ITERATIONS = 5_000, 500_000, 5_000_000
# LSODA takes over so many steps after a stop, if the next is more than so many steps away.
_STEPS_BEFORE_LSODA, _STEPS_WORTH_LSODA = 3, 15
# A switch on the state may bring a stop at any time, so there it waits for a sign that the stretch is long.
_STEPS_BEFORE_LSODA_WITH_GUARDS = 40
# Its progress is measured every so many steps. At a smaller `rtol` than this, rounding would hamper it.
_LSODA_WINDOW, _LSODA_LEAST_RTOL = 500, 1e-11


def series_order(rtol: float, is_curved: bool) -> int:
    """Return 0: plain Python takes no Taylor steps."""
    return 0


def prepare_steps(model: Model, runs: list[OdeRun]) -> None:
    """Give each new run a `ScipyStepper`, which serves for all methods."""
    for run in runs:
        run.stepper = ScipyStepper(model, run)
        run.rates = model.kernels["rates"]
        run.groups = run.groups.tolist()  # each step reads them, and Python's own integers are quicker
        # A wave counts as curved, which limits the step: within a long one, Radau's dense output can miss a
        # very stiff state that follows the wave.
        run.is_curved = model.is_curved or model.frequency >= 0


def _not_in_python(*arguments: Any) -> Any:
    raise AssertionError("a run in plain Python has no lane, and all its methods from the start")


enter_lane = stays_in_lane = step_in_lanes = set_up_method = _not_in_python


class ScipyStepper:
    """SciPy's RK45, Radau and LSODA behind the runtime's interface, with switching between them."""

    def __init__(self, model: Model, run: OdeRun) -> None:
        self._model = model
        self._lsoda = Lsoda(
            run, functools.partial(self._jacobian, run), has_strata=model.arithmetic == "summing"
        )
        # The solver that is under way, if any; and the dense output of its last step, once that is needed.
        self._solver: Any = None
        self._dense_output: Any = None
        # How many steps that solver has taken, and how many a one-step method takes before LSODA may.
        self._steps = self._least_steps = 0
        # When LSODA's progress was last measured, and its mean step before that.
        self._checked_t = self._pace = 0.0

    def step(self, run: OdeRun) -> bool:
        """Take one accepted step, and set `run.t_new` and `run.y_new`. Return False if that fails."""
        self._dense_output = None
        if run.is_fresh:
            self._solver = None
            self._least_steps = _STEPS_BEFORE_LSODA_WITH_GUARDS if run.guards else _STEPS_BEFORE_LSODA
            run.is_fresh = 0
        lsoda = self._lsoda
        if self._solver is not None and self._solver is not lsoda.solver and self._does_lsoda_pay(run):
            lsoda.start()
            self._solver, self._steps = lsoda.solver, 0
            self._checked_t, self._pace = run.t, 0.0
        if self._solver is not None and self._solver is lsoda.solver:
            self._steps += 1
            if (self._steps % _LSODA_WINDOW or not self._is_lsoda_held_back(run)) and lsoda.step():
                return True
            self._solver = None
            self._least_steps *= 4
        return self._one_step(run)

    def states_at(self, run: OdeRun, times: Doubles, count: int, out: Doubles, stride: int) -> None:
        """Do the work of the function `states_at`."""
        if self._dense_output is None:
            self._dense_output = self._solver.dense_output()
        dense_output, width = self._dense_output, stride or run.size
        rows = out[: count * width].reshape(count, width)[:, : run.size]
        # SciPy would take all times at once, but a row's last digits would then depend on the other rows.
        if hasattr(dense_output, "yh"):
            write_nordsieck(dense_output, times[:count], rows)
        else:
            for k in range(count):
                rows[k] = dense_output(times[k])
        if times[count - 1] == run.t_new:
            rows[-1] = run.y_new

    def _does_lsoda_pay(self, run: OdeRun) -> bool:
        """Return whether LSODA should take over. It cannot repeat a step, as delays may require."""
        if run.method != AUTO or run.lags or run.rtol < _LSODA_LEAST_RTOL or self._steps < self._least_steps:
            return False
        if run.active_method == STIFF and run.size > LARGEST_FACTORED:
            return False
        return run.stop - run.t > _STEPS_WORTH_LSODA * run.h and is_lsoda_safe()

    def _is_lsoda_held_back(self, run: OdeRun) -> bool:
        """Return whether LSODA crawls, as it can where its estimates of errors are mostly rounding.

        It then gains no speed and would need too many steps, or overlooks that stability limits them.
        """
        pace, last_pace = (run.t - self._checked_t) / _LSODA_WINDOW, self._pace
        self._checked_t, self._pace = run.t, pace
        if pace <= 2.0 * last_pace and run.end - run.t > pace * run.most_steps:
            return True
        if self._solver.njev or run.horizon - run.t <= 2000.0 * run.h:
            return False
        return run.h * self._fastest_rate(run) > 0.2

    def _one_step(self, run: OdeRun) -> bool:
        """Do the work of `step` by RK45 or Radau."""
        if self._solver is None:
            run.rates(run.handle, run.t, run.y, run.env, run.slope)
            if not np.isfinite(run.slope).all():
                return False
            self._solver, self._steps = self._new_solver(run), 0
        solver: Any = self._solver
        solver.atol = run.atol
        try:
            solver.step()
        except (ValueError, RuntimeError):  # Radau's linear algebra refuses values that are not finite
            return False
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            return False
        run.t_new, run.y_new, run.h = np.float64(solver.t), solver.y, solver.h_abs
        self._steps += 1
        if run.method == AUTO and (run.earlier_steps + run.steps) % 20 == 19:
            self._choose_method(run)
        return True

    def _new_solver(self, run: OdeRun) -> Any:
        """Return a SciPy solver that goes from the present state to the next stop."""
        from scipy import integrate

        def slope(t: float, y: Doubles) -> Doubles:
            out = np.empty(run.size)
            run.rates(run.handle, np.float64(t), y, run.env, out)
            return out

        is_stiff = run.active_method == STIFF
        options: dict[str, Any] = {"jac": functools.partial(self._jacobian, run)} if is_stiff else {}
        options |= {
            "first_step": min(run.h or initial_step_size(run, run.slope), run.stop - run.t),
            "max_step": run.longest_step,
        }
        kind = getattr(integrate, list(STEPPERS.values())[run.active_method - 1])
        solver = kind(slope, run.t, run.y.copy(), run.stop, rtol=run.rtol, atol=run.atol, **options)
        if is_stiff and run.size <= LARGEST_FACTORED:
            solver.lu = _quiet_factors
        return solver

    def _jacobian(self, run: OdeRun, t: float, y: Doubles) -> Any:
        """Return the Jacobian. For a large model it is sparse, and may leave out dense terms."""
        model, size, partials = self._model, run.size, np.empty(self._model.partials)
        model.kernels["partials"](0, np.float64(t), y, run.env, partials)
        if size > LARGEST_FACTORED:
            # Radau's iterations converge without the weak, dense terms of a grand total.
            nodes = linked_nodes(model.links(), partials, model.nodes)
            return through_lets(nodes, slice(size), size + 1, most=20 * nodes.nnz)[:, :size].tocsc()
        gradients = np.empty((model.nodes, size + 1))
        assemble(model.links(), partials, gradients)
        return gradients[:size, :size]

    def _fastest_rate(self, run: OdeRun) -> float:
        """Return the spectral radius of the Jacobian at the end of the last step, or an estimate of it."""
        jacobian = self._jacobian(run, run.t_new, run.y_new)
        is_small = run.size <= 50 and np.isfinite(jacobian).all()
        return np.abs(np.linalg.eigvals(jacobian) if is_small else 2.0 * jacobian.diagonal()).max()

    def _choose_method(self, run: OdeRun) -> None:
        """Change to the stiff method when stability, not accuracy, limits the step; and back again."""
        h, is_stiff = run.t_new - run.t, run.active_method == STIFF
        if not is_stiff and run.horizon - run.t <= 2000.0 * h:
            return
        fastest = self._fastest_rate(run)
        is_unsuited = h * fastest < 0.3 if is_stiff else h * fastest > 1.0
        run.n_unsuited = run.n_unsuited + 1 if is_unsuited else 0
        if run.n_unsuited > 2:
            run.active_method = EXPLICIT if is_stiff else STIFF
            run.n_unsuited = 0
            run.is_fresh = 1


def _quiet_factors(matrix: Doubles) -> Any:
    """Return `lu_factor(matrix)` without its warning if that is singular: Radau just shortens its step."""
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs("getrf", [matrix])(np.asarray_chkfinite(matrix), overwrite_a=True)[:2]


def take_step(run: OdeRun) -> bool:
    """Take one step that passes the error test. Return False if there is none."""
    return run.stepper.step(run)


def states_at(run: OdeRun, times: Doubles, count: int, out: Doubles, stride: int) -> None:
    """Write the dense output at `count` times within the last step to `out`, `stride` entries apart."""
    run.stepper.states_at(run, times, count, out, stride)


def note_step(run: OdeRun) -> None:
    """Append the run's time to the list in STEP_ENDS, if there is one."""
    if (ends := STEP_ENDS.get()) is not None:
        ends.append(run.t)
