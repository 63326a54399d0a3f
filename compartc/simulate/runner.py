"""Runs a program's generated modules: reads their outputs, and turns failures into diagnostics."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from compartc.codegen.program import CompiledModel, Program
from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.diagnostics.options import option
from compartc.model.hidden_parameters import SCHEDULE
from compartc.runtime.core.failure import SimulationError
from compartc.runtime.core.model import Model
from compartc.runtime.core.run import WARNED
from compartc.runtime.core.solver import BatchOutcomes, Solver
from compartc.runtime.jumps.counting import are_counts
from compartc.runtime.ode.state import STEP_ENDS
from compartc.simulate.arguments import to_number
from compartc.simulate.backend_choice import BackendChoice
from compartc.simulate.layers.settings import SettableNames
from compartc.simulate.options import RunOptions, solver_settings
from compartc.simulate.rounding import round_draws, rounding_caveat
from compartc.simulate.schedules import with_table
from compartc.simulate.stays import stay_faults
from compartc.simulate.tasks import FAILED, Task, TaskResult
from compartc.simulate.times import check_rows, output_times
from compartc.simulate.trajectory import Trajectory, Vector, part_of
from compartc.simulate.values import Values

if TYPE_CHECKING:
    from compartc.model.graph import Graph

_CODES = {
    "undefined": "E401",
    "blow-up": "E402",
    "chatter": "E403",
    "slow": "E404",
    "timing": "E405",
    "short delay": "E409",
    "distribution": "E218",
    "coarse": "W619",
    "rate": "E406",
    "counts": "E407",
    "noise": "E410",
    "negative": "W401",
    "lack": "W404",
    "dfe": "E304",
    "r0": "E305",
    "imports": "W301",
    "drained": "W302",
    "unsettled": "W303",
    "frozen": "W305",
    "unapplied": "W305",
    "jump": "W311",
    "immune": "W306",
    "reversed": "W307",
    "backwards": "W406",
    "long-step": "W407",
    "sliding": "W408",
    "held": "W409",
}
_STEPS_BEFORE_COMPILING = {"continuous": 20_000, "discrete": 100_000}


@contextlib.contextmanager
def _recording_steps() -> Iterator[list[float]]:
    """Yield a list that gains the end time of each step that runs in plain Python take meanwhile."""
    ends: list[float] = []
    token = STEP_ENDS.set(ends)
    try:
        yield ends
    finally:
        STEP_ENDS.reset(token)


def _negative_start(model: Model, y0: Vector) -> Diagnostic:
    message = f"`{model.labels[int(y0.argmin())]}` starts negative, at {y0.min():g}"
    return Diagnostic("W401", message, "check the values that it is made from")


def not_finite(output: str, value: float, time: float) -> Diagnostic:
    """Return the warning that an output is infinite or NaN at some time."""
    hint = "look for a division by zero, or a root or logarithm of a number that is not positive"
    return Diagnostic("W402", f"the output `{output}` is {value} at t = {time:.6g}", hint)


class Runner:
    """Runs one program: it chooses the back end, builds `p` and `y0`, solves, and computes the outputs."""

    def __init__(self, program: Program) -> None:
        self.program, self.outline = program, program.outline
        self.settable = SettableNames(program.outline)
        self._compartments = frozenset(self.outline.compartments)
        self._not_in_p = self._compartments | {SCHEDULE}
        self._variants: dict[str, Runner] = {}
        self._defaults: tuple[Vector, Vector] | None = None
        self._choice = BackendChoice(program)
        # A loop of single runs repeats its options, and checking them takes a tenth of a quick run.
        self._last_checked = functools.lru_cache(maxsize=1, typed=True)(self._settings_and_grid)

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, (self.program,)

    def variant(self, label: str, make_program: Callable[[], Program]) -> "Runner":
        """Return the runner of a program that is made from this one's. It is made once for each label."""
        if label not in self._variants:
            self._variants[label] = Runner(make_program())
        return self._variants[label]

    def derived(self, label: str, make_graph: Callable[[], "Graph"]) -> "Runner":
        """Return the runner of a graph that is made from this one's. It is made once for each label."""
        return self.variant(label, lambda: self.program.derived(label, make_graph()))

    @property
    def analysed(self) -> CompiledModel:
        """Return the module that the analysis takes its numbers from."""
        return self.at_rest.program.compiled("numpy", analysed=True)

    @property
    def at_mean(self) -> "Runner":
        """Return the runner of the model with each noise at its mean. `at_mean_warnings` says so to users."""
        if not self.outline.noises:
            return self
        from compartc.model.noise import at_mean

        label = "with the noise at its mean"
        return self.variant(label, lambda: self.program.restated(label, at_mean(self.program.graph)))

    def at_mean_warnings(self) -> list[Diagnostic]:
        """Return the warning that a result takes the noise at its mean, or none if there is no noise."""
        noises = self.outline.noises
        if not noises:
            return []
        means = ", ".join(f"`{name}` = {1 if family == 'gamma' else 0}" for name, family in noises.items())
        message = f"the noise is taken at its mean ({means}), so this holds for the model without noise"
        hint = (
            "it is not the mean of the stochastic runs, since exp(u) has a mean above exp(0) and noise can "
            "move a threshold; no proof carries over to them"
        )
        return [Diagnostic("W318", message, hint)]

    @property
    def at_rest(self) -> "Runner":
        """Return the runner of the model without noise or delays that has the equilibria and R0."""
        if self.outline.noises:
            return self.at_mean.at_rest
        if not self.outline.has_delays:
            return self
        from compartc.model.mean_stays import without_delays

        return self.derived("without delays", lambda: without_delays(self.program.graph))

    def step_ends(self, values: Values, options: RunOptions, end: float) -> Vector:
        """Return the start, and the end of each step of a run up to `end`. Each stop is among them."""
        module, solver, _ = self.program.compiled("numpy")
        settings = solver_settings(self.outline, options)
        with _recording_steps() as ends, contextlib.suppress(SimulationError):
            p, y0 = self.start(module, values)
            solver.solve(np.array([end]), with_table(p, values), y0, *settings)
        return np.unique([self.outline.start, *ends, end])

    def run(self, values: Values, options: RunOptions) -> Trajectory:
        """Return one deterministic run.

        With `auto`, one that proves too long for NumPy is redone with Numba.
        """
        if options.backend != "auto":
            return self._solve(options.backend, values, options)
        if self._choice.numba_pays(""):
            return self._solve("numba", values, options)
        budget = _STEPS_BEFORE_COMPILING["discrete" if self.outline.discrete else "continuous"]
        try:
            return self._solve("numpy", values, options, budget)
        except CompartcError as failure:
            if failure.diagnostics[0].code != _CODES["slow"]:
                raise
        self._choice.prefer_numba("")
        return self._solve("numba", values, options)

    def for_members(self, options: RunOptions) -> CompiledModel:
        """Return the module that an ensemble with these options should use now."""
        backend = options.backend
        if backend == "auto":
            backend = "numba" if self._choice.numba_pays(options.jumps) else "numpy"
        return self.program.compiled(backend, jumps=options.jumps)

    def solve_members(
        self, times: Vector, task: Task, options: RunOptions, halt: Any, rows: Vector | None
    ) -> TaskResult:
        """Solve a task, and return a result with the columns `rows`, `p` and `y0`.

        `rows` is an array of shape (members, times, columns) to write into, or None for a new one. Setting
        `halt[0]` stops stochastic runs. Only a stochastic method may leave the back end as `auto`.
        """
        jumps = options.jumps
        compiled = self.for_members(options)
        solver = compiled.solver
        settings = solver_settings(self.outline, options)
        p, y0 = self.start(compiled.module, task.values, task.size)
        unrounded = None
        if options.are_draws and options.has_counts and not are_counts(y0).all():
            unrounded, y0 = y0, round_draws(y0, task.first, options.seed or 0)
        rows = np.empty((task.size, len(times), solver.columns)) if rows is None else rows
        is_trial = options.backend == "auto" and not solver.is_compiled
        stop = self._choice.trial(jumps, halt) if is_trial else halt
        if jumps:
            settings = (*settings, stop)
        try:
            solved = solver.solve_into(rows, times, with_table(p, task.values), y0, task.first, *settings)
        except SimulationError as failure:
            raise CompartcError(self.diagnostic(compiled, failure)) from None
        if is_trial and self._choice.has_run_out(jumps, stop):
            return self.solve_members(times, task, options, halt, rows)
        result = self.task_result(compiled, solved, task.first, {"rows": rows, "p": p, "y0": y0})
        self.check_start(result, solver.model, p, y0)
        if unrounded is not None:
            result.add_caveat(*rounding_caveat(solver.model.labels, unrounded))
        return result

    def task_result(
        self, compiled: CompiledModel, solved: BatchOutcomes, first: int, columns: dict[str, Vector]
    ) -> TaskResult:
        """Return the result that has these columns, and the solver's outcomes with their diagnostics."""
        faults: dict[Any, Any] = {
            outcome: (member, self.diagnostic(compiled, failures[0]))
            for outcome, (member, failures) in solved.examples.items()
        }
        warned_of = faults.pop(WARNED, None)
        result = TaskResult(first, columns, solved.outcomes, faults, {})
        if warned_of:
            result.add_caveat(warned_of[1], solved.is_warned)
        return result

    def check_start(self, result: TaskResult, model: Model, p: Vector, y0: Vector) -> None:
        """Add to a result the warnings about what its members start from, of which the solver gives none."""
        # The solver takes a state that starts below 0 to be signed.
        if (y0 < 0).any():
            below = np.flatnonzero((y0 < 0).any(axis=1) & (result.outcomes != FAILED))
            if len(below):
                result.mark_negative(below, _negative_start(model, y0[below[0]]))
        for warning, members in stay_faults(self.program, p, y0):
            result.add_caveat(warning, members)

    def times(self, solver: Solver, options: RunOptions) -> Vector:
        """Return the checked output times: `times`, or else the grid that `until` and `step` give."""
        if options.times is None:
            return output_times(self.outline, options.until, options.step)
        if options.until is not None or options.step is not None:
            raise error(
                "E505",
                f"`times` is given together with {option('until')} or {option('step')}",
                "give one or the other",
            )
        try:
            times = np.asarray(options.times)
            if times.dtype.kind in "MOU" and times.ndim == 1:
                times = np.array([to_number(value, "`times`", self.outline) for value in times])
            check_rows(self.outline, times.size)
            return solver.checked_times(times)
        except (ValueError, TypeError) as cause:
            raise error("E505", str(cause), "give `times` as an ascending list") from None

    def start(self, module: Any, values: Values, members: int | None = None) -> tuple[Vector, Vector]:
        """Return `p` and the initial state. With `members`, each of the two has a row for each member.

        Without values or members, the arrays are shared between calls and must not be changed.
        """
        if not values and self._defaults and members is None:
            return self._defaults
        p = module.parameters(**{x: value for x, value in values.items() if x not in self._not_in_p})
        y0 = module.initial_state(p)
        if members is not None and p.ndim == 1:
            p, y0 = np.tile(p, (members, 1)), np.tile(y0, (members, 1))
        for name in values.keys() & self._compartments:
            part = y0[..., self.outline.slices[name]]
            value = values[name]
            if np.ndim(value):
                value = np.reshape(value, part.shape if part.ndim == 1 else (-1, part.shape[-1]))
            np.copyto(part, value, where=~np.isnan(value))
        if not values and members is None:
            self._defaults = p, y0
        return p, y0

    def starting_values(self, values: Values, names: Iterable[str], members: int | None = None) -> Values:
        """Return the values of these parameters and compartments at the start, before any event.

        With `members`, each has a first axis of that length.
        """
        p, y0 = self.start(self.program.compiled("numpy").module, values, members)
        return {name: part_of(self.outline, name, y0 if name in self._compartments else p) for name in names}

    def _settings_and_grid(self, *fields: Any) -> tuple[tuple[Any, ...], Vector | None]:
        """Check the fields of `RunOptions`. Return the solver's settings; and the times, unless given."""
        options = RunOptions(*fields)
        settings = solver_settings(self.outline, options)
        if options.times is not None:
            return settings, None
        return settings, output_times(self.outline, options.until, options.step)

    def _solve(self, backend: str, values: Values, options: RunOptions, *budget: int) -> Trajectory:
        """Make one run on this back end. `budget`, if given, is the most steps that NumPy may take."""
        try:
            settings, grid = self._last_checked(*options)
        except TypeError:  # an option has no hash, as a list of times
            settings, grid = self._settings_and_grid(*options)
        compiled = self.program.compiled(backend)
        times = self.times(compiled.solver, options) if grid is None else grid.copy()
        p, y0 = self.start(compiled.module, values)
        try:
            if backend == "numpy":
                with _recording_steps() as ends:
                    rows, caveats = compiled.solver.solve(
                        times, with_table(p, values), y0, *settings, *budget
                    )
                self._choice.count_work(len(ends), len(y0))
            else:
                rows, caveats = compiled.solver.solve(times, with_table(p, values), y0, *settings)
        except SimulationError as failure:
            raise CompartcError(self.diagnostic(compiled, failure)) from None
        warnings = [_negative_start(compiled.solver.model, y0)] if y0[y0.argmin()] < 0 else []
        for caveat in caveats:
            warnings.append(self.diagnostic(compiled, caveat))
        if self.outline.has_delayed_exits:  # a single run is quick enough for even the call to count
            warnings += [fault.warning for fault in stay_faults(self.program, p[None], y0[None])]
        return self.trajectory(compiled.solver.model, values, options, times, p, y0, rows, warnings)

    def trajectory(
        self,
        model: Model,
        values: Values,
        options: RunOptions,
        times: Vector,
        p: Vector,
        y0: Vector,
        rows: Vector,
        warnings: list[Diagnostic],
    ) -> Trajectory:
        """Return a run's trajectory, with its outputs. `warnings` gains those about the outputs."""
        columns: list[Vector] = []
        if self.outline.outputs:
            columns, caveats = self.outputs(model, times, rows, p, y0)
            warnings += caveats
            for name, column in zip(self.outline.outputs, columns, strict=True):
                finite = np.isfinite(column)
                if np.count_nonzero(finite) < column.size:  # quicker than `all`
                    row, k = divmod(finite.argmin(), column[0].size)
                    warnings.append(not_finite(self.outline.strata(name)[k], column[row].flat[k], times[row]))
        return Trajectory(
            self.outline,
            options.scenario,
            options.seed,
            values,
            times,
            p,
            rows,
            columns,
            warnings,
            options.has_counts,
        )

    def reproduction_numbers(
        self, model: Model, times: Vector, rows: Vector, p: Vector, y0: Vector
    ) -> tuple[dict[str, Vector], list[tuple[Diagnostic, Any]]]:
        """Return R0 and Rt by member and time, and their warnings, as `numbers_in_rows` does."""
        from compartc.simulate.reproduction import numbers_in_rows

        return numbers_in_rows(self, model, times, rows, p, y0)

    def outputs(
        self, model: Model, times: Vector, rows: Vector, p: Vector, y0: Vector
    ) -> tuple[list[Vector], list[Diagnostic]]:
        """Return each output of one run, with the shape (times, *strata); and the warnings about R0 and
        Rt.
        """
        numbers: dict[str, Vector] = {}
        caveats = []
        if model.reproduction_numbers:
            by_member, warned = self.reproduction_numbers(model, times, rows[None], p[None], y0[None])
            numbers = {kind: x[0] for kind, x in by_member.items()}
            caveats = [caveat for caveat, _ in warned]
        outputs = model.outputs(times, rows.T, p, numbers) if self.outline.outputs else ()
        columns = []
        for name, output in zip(self.outline.outputs, outputs, strict=True):
            if shape := self.outline.shape(name):
                by_stratum = np.full((self.outline.size([name]), len(times)), output)
                columns.append(by_stratum.T.reshape(-1, *shape))
            else:
                columns.append(np.full(len(times), output))
        return columns, caveats

    def outputs_of_members(
        self, model: Model, times: Vector, rows: Vector, p: Vector, numbers: dict[str, Vector]
    ) -> Sequence[Vector]:
        """Return the outputs of several members from one call. `rows` is (members, times, columns)."""
        outline = self.outline
        members, count, width = rows.shape
        if not outline.axes:
            return model.outputs(times, rows.transpose(2, 0, 1), p.T[..., None], numbers)
        # Strata leave one axis for members and times. A row of zeros starts each one's `incidence` afresh.
        padded = np.zeros((width, members, count + 1))
        padded[..., 1:] = rows.transpose(2, 0, 1)
        t = np.tile([times[0], *times], members)
        p = np.repeat(p.T, count + 1, axis=1)
        numbers = {kind: np.column_stack([x[:, 0], x]).ravel() for kind, x in numbers.items()}
        values = model.outputs(t, padded.reshape(width, -1), p, numbers)
        outputs = []
        for name, value in zip(outline.outputs, values, strict=True):
            by_row = np.broadcast_to(value, (outline.size([name]), len(t))).T
            by_member = by_row.reshape(members, -1, *outline.shape(name))
            outputs.append(by_member[:, 1:])
        return outputs

    def diagnostic(self, compiled: CompiledModel, failure: Any) -> Diagnostic:
        """Return the error or warning for a runtime's SimulationError, with its place in the spec."""
        place = self.program.place_of(compiled, failure._origin)
        return Diagnostic(_CODES[failure._kind], failure._cause, failure._remedy, place)
