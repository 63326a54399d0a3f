"""Steps by SciPy's solvers, for plain Python. Its twin for compiled code is `compiled_steps`.

RK45 is the pair of Dormand and Prince (1980), and Radau the implicit method Radau IIA of order 5 (Hairer and
Wanner 1996, section IV.8).
"""

import functools
from typing import Any

import numpy as np

from compartc.runtime.core.chain_rule import assemble, linked_nodes, through_lets
from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.model import Model
from compartc.runtime.ode.state import AUTO, EXPLICIT, LARGEST_FACTORED, STEP_ENDS, STIFF, OdeRun
from compartc.runtime.ode.step_control import initial_step_size

# Each method by name, with its class in `scipy.integrate`. They are numbered from 1. DOP853 would take fewer
# steps than RK45, but between them it can be a thousand times less accurate.
STEPPERS = {"explicit": "RK45", "stiff": "Radau"}
# Progress is measured every STEP_WINDOW steps. The limits are for differential and difference equations.
STEP_WINDOW, MOST_STEPS, MOST_ITERATIONS = 5_000, 500_000, 5_000_000


def series_order(rtol: float, is_curved: bool) -> int:
    """Return 0: plain Python takes no Taylor steps."""
    return 0


def prepare_steps(model: Model, runs: list[OdeRun]) -> None:
    """Give each new run a `ScipyStepper`, which serves for all methods."""
    for run in runs:
        run.stepper = ScipyStepper(model)
        run.rates = model.kernels["rates"]
        # A wave counts as curved, which limits the step: within a long one, Radau's dense output can miss a
        # very stiff state that follows the wave.
        run.is_curved = model.is_curved or model.frequency >= 0


def _not_in_python(*arguments: Any) -> Any:
    raise AssertionError("a run in plain Python has no lane, and all its methods from the start")


enter_lane = stays_in_lane = step_in_lanes = set_up_method = _not_in_python


class ScipyStepper:
    """SciPy's RK45 and Radau behind the runtime's interface, with switching between the two."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._solver: Any = None
        self._dense_output: Any = None

    def step(self, run: OdeRun) -> bool:
        """Take one accepted step, and set `run.t_new` and `run.y_new`. Return False if that fails."""
        if run.is_fresh:
            run.rates(run.handle, run.t, run.y, run.env, run.slope)
            if not np.isfinite(run.slope).all():
                return False
            self._solver = self._new_solver(run)
            run.is_fresh = 0
        solver: Any = self._solver
        solver.atol = run.atol
        self._dense_output = None
        try:
            solver.step()
        except (ValueError, RuntimeError):  # Radau's linear algebra refuses values that are not finite
            return False
        if solver.status == "failed" or not np.isfinite(solver.y).all():
            return False
        run.t_new, run.y_new, run.h = np.float64(solver.t), solver.y, solver.h_abs
        if run.method == AUTO and (run.earlier_steps + run.steps) % 20 == 19:
            self._choose_method(run)
        return True

    def state_at(self, run: OdeRun, t: float) -> Doubles:
        """Return the state at a time within the last step."""
        self._dense_output = self._dense_output or self._solver.dense_output()
        return run.y_new if t == run.t_new else self._dense_output(t)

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

    def _choose_method(self, run: OdeRun) -> None:
        """Change to the stiff method when stability, not accuracy, limits the step; and back again."""
        h, is_stiff = run.t_new - run.t, run.active_method == STIFF
        if not is_stiff and run.horizon - run.t <= 2000.0 * h:
            return
        jacobian = self._jacobian(run, run.t_new, run.y_new)
        is_small = run.size <= 50 and np.isfinite(jacobian).all()
        fastest = np.abs(np.linalg.eigvals(jacobian) if is_small else 2.0 * jacobian.diagonal()).max()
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
    for k in range(count):
        out[k * stride : k * stride + run.size] = run.stepper.state_at(run, times[k])


def note_step(run: OdeRun) -> None:
    """Append the run's time to the list in STEP_ENDS, if there is one."""
    if (ends := STEP_ENDS.get()) is not None:
        ends.append(run.t)
