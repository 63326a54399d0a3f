"""Many runs of one model, which differ in their parameters, initial values or random numbers."""

import dataclasses
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.diagnostics.options import option
from compartc.model.capabilities import Operation, require
from compartc.simulate.arguments import check_count
from compartc.simulate.options import RunOptions, solver_settings
from compartc.simulate.runner import Runner, not_finite
from compartc.simulate.tasks import FAILED, NO_HALT, Job, Outcomes, Task, TaskResult, Workload
from compartc.simulate.trajectory import Vector, part_of
from compartc.simulate.values import Values, members_in, some_members, uneven_members

# Beyond this many members, compiling costs less than NumPy's runs.
_MOST_FOR_NUMPY, _MOST_TRIED_IN_PYTHON = 100, 2000
# How many numbers go into one evaluation of the outputs.
_MOST_AT_ONCE = 200_000


def for_members(options: RunOptions, size: int) -> RunOptions:
    """Return the options with a seed if they need one, and with the back end that suits `size` members.

    Stochastic runs are the same on both back ends, so a few may stay `auto`, and change over on the way.
    """
    if options.backend == "auto" and (not options.jumps or size > _MOST_TRIED_IN_PYTHON):
        options = options._replace(backend="numba" if size > _MOST_FOR_NUMPY else "numpy")
    return options.seeded()


def check_runs(runs: Any, options: RunOptions) -> int:
    """Return how often each member is run. Only a stochastic method may be given `runs`."""
    if runs is not None and not options.jumps:
        raise error(
            "E505",
            "deterministic runs would all be the same",
            f"leave out {option('runs')}, or use a stochastic method",
        )
    return 1 if runs is None else check_count("runs", runs)


class Ensemble:
    """The members that a user lists, each run `runs` times in a row, and what has become of them.

    `is_local` says that they run in this process, and `are_draws` that they are a sample from a distribution.
    """

    def __init__(
        self,
        runner: Runner,
        values: Values,
        options: RunOptions,
        runs: Any,
        is_local: bool,
        are_draws: bool = False,
    ) -> None:
        require(Operation.ENSEMBLE, runner.outline.features)
        self.are_draws = are_draws
        self.runner = runner
        self.values = values
        self._runs = check_runs(runs, options)
        varied = members_in(runner.outline, values)
        if len(set(varied.values())) > 1:
            raise uneven_members({f"`{name}`": count for name, count in varied.items()})
        self.size = max(varied.values(), default=int(runs is not None)) * self._runs
        if not self.size and are_draws:
            hint = "to act on top of each draw, write a scenario such as `beta = 0.7 * beta`"
            raise error(
                "E504", "every column of the draws is overridden, so all runs would be the same", hint
            )
        if not self.size:
            hint = 'give some name a value for each member, such as `{"beta": [0.2, 0.3]}`'
            if options.jumps:
                hint = f"give {option('runs')}, or " + hint
            raise error("E504", "the ensemble has no members", hint)
        is_ready = is_local and "numba" in sys.modules and runner.program.has_machine_code(options.jumps)
        options = options._replace(are_draws=are_draws)
        self.options = for_members(options, sys.maxsize if is_ready else self.size)
        self.outcomes = Outcomes()
        self._are_alike = not varied

    def workload(self, job: Job) -> Workload:
        """Return the work of doing `job` for every run."""
        return Workload(
            job,
            self.size,
            lambda members: some_members(self.runner.outline, self.values, members // self._runs),
        )

    def record(self, result: TaskResult) -> None:
        """Count a task's outcomes.

        Raise CompartcError if a draw has failed, or a run that differs from the others by chance alone: the
        rest would be a biased sample.
        """
        if (self._are_alike or self.are_draws) and FAILED in result.faults:
            member, fault = result.faults[FAILED]
            seed = f", seed {self.options.seed}" if self.options.jumps else ""
            where = f" ({self._name(member)}{seed})"
            raise CompartcError(dataclasses.replace(fault, message=fault.message + where))
        self.outcomes.add(result)

    def warnings(self) -> list[Diagnostic]:
        """Return the warnings about all runs so far. Those of a single run are given without a count."""
        if self.size == 1:
            own = [fault for _, fault in self.outcomes.faults.values() if fault.severity == "warning"]
            return own + self.outcomes.caveats() if own else self.outcomes.warnings()
        if self._are_alike or self.are_draws:
            return self.outcomes.warnings(self._name, "runs")
        return self.outcomes.warnings()

    def _name(self, member: int) -> str:
        return f"draw {member // self._runs + 1}" if self.are_draws else f"run {member + 1}"


class RowsJob:
    """The job that solves members. Its results have the columns `rows`, `p` and `y0`."""

    def __init__(self, runner: Runner, options: RunOptions) -> None:
        solver_settings(runner.outline, options)
        self.runner = runner
        self.options = options
        outline = runner.outline
        self.module, self.solver, _ = runner.for_members(options)
        self.model = self.solver.model
        self.times = runner.times(self.solver, options)
        columns = self.solver.columns + outline.size(outline.outputs)
        self.width = len(self.times) * columns + outline.size(outline.parameters)
        self.is_parallel = options.backend != "numpy"
        # Where on this machine all members' rows go, which saves copying them.
        self.shared_rows: Vector | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.runner, self.options)

    def __call__(self, task: Task, halt: Any = NO_HALT) -> TaskResult:
        rows = None if self.shared_rows is None else self.shared_rows[task.first : task.first + task.size]
        return self.runner.solve_members(self.times, task, self.options, halt, rows)

    def outputs(
        self, result: TaskResult, time_index: Any = slice(None), row_times: Vector | None = None
    ) -> dict[str, Vector]:
        """Return each output with the shape (members, times, *strata). It is NaN for a member that failed.

        They are computed as if the rows that `time_index` selects were all. The result gains the caveats of
        R0 and Rt. `row_times` are the times of the result's rows, if they are not the job's own.
        """
        outline = self.runner.outline
        times = (self.times if row_times is None else row_times)[time_index]
        rows = result.columns["rows"][:, time_index]
        p, y0 = result.columns["p"], result.columns["y0"]
        outputs = {x: np.full((*rows.shape[:2], *outline.shape(x)), np.nan) for x in outline.outputs}
        chunk_size = max(_MOST_AT_ONCE // (len(times) * (rows.shape[-1] + p.shape[-1])), 1)
        if not outputs:
            return outputs
        solved = np.flatnonzero(result.outcomes != FAILED)
        for first in range(0, len(solved), chunk_size):
            # A slice copies nothing, but serves only if no member failed.
            chunk: Any = (
                solved[first : first + chunk_size]
                if len(solved) < len(rows)
                else slice(first, first + chunk_size)
            )
            numbers: dict[str, Vector] = {}
            if self.model.reproduction_numbers:
                numbers, caveats = self.runner.reproduction_numbers(
                    self.model, times, rows[chunk], p[chunk], y0[chunk]
                )
                for caveat, members in caveats:
                    result.add_caveat(caveat, solved[first : first + chunk_size][members])
            computed = self.runner.outputs_of_members(self.model, times, rows[chunk], p[chunk], numbers)
            for column, output in zip(outputs.values(), computed, strict=True):
                column[chunk] = output
        return outputs

    def check_finite(self, result: TaskResult, outputs: dict[str, Vector]) -> None:
        """Give the result a warning for each output that is not finite in a member that did not fail."""
        for name, column in outputs.items():
            is_not_finite = ~np.isfinite(column)
            is_not_finite[result.outcomes == FAILED] = False
            if is_not_finite.any():
                members, rows, *_ = np.nonzero(is_not_finite)
                result.add_caveat(not_finite(name, column[is_not_finite][0], self.times[rows[0]]), members)


class OutputsJob(RowsJob):
    """The job whose columns are the compartments and outputs, each (members, times, *strata)."""

    def __call__(self, task: Task, halt: Any = NO_HALT) -> TaskResult:
        result = super().__call__(task, halt)
        outline = self.runner.outline
        states = {name: part_of(outline, name, result.columns["rows"]) for name in outline.compartments}
        outputs = self.outputs(result)
        self.check_finite(result, outputs)
        return result._replace(columns=states | outputs)


class ColumnCollector:
    """The columns of all tasks so far, in memory.

    `shared` are arrays that the job writes straight into, so that those columns need no copying.
    """

    def __init__(self, size: int, shared: dict[str, Vector] | None = None) -> None:
        self._size = size
        self._columns = dict(shared or {})
        self.done = 0
        self._outcomes = np.zeros(size, dtype=np.int8)

    def add(self, result: TaskResult) -> None:
        """Store the columns and the outcomes of the next task."""
        for name, column in result.columns.items():
            if name not in self._columns:
                self._columns[name] = np.empty((self._size, *column.shape[1:]))
            if column.base is not self._columns[name]:
                self._columns[name][result.members] = column
        self._outcomes[result.members] = result.outcomes
        self.done = result.members.stop

    @property
    def columns(self) -> dict[str, Vector]:
        return {name: column[: self.done] for name, column in self._columns.items()}

    @property
    def outcomes(self) -> NDArray[np.int8]:
        return self._outcomes[: self.done]
