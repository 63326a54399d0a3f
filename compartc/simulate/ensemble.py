"""Many runs of one model, which differ in their parameters, initial values or random numbers."""

import dataclasses
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.simulate.arguments import check_count
from compartc.simulate.batches import FAILED, NEVER, Batch, Job, Outcomes, Part, Task
from compartc.simulate.options import Options, solver_settings
from compartc.simulate.runner import Runner, not_finite
from compartc.simulate.trajectory import Vector, part_of
from compartc.simulate.values import Values, members_in, some_members, uneven_members

# Beyond this many members, compiling costs less than NumPy's runs.
_MOST_FOR_NUMPY, _MOST_TRIED_IN_PYTHON = 100, 2000
# How many numbers go into one evaluation of the outputs.
_MOST_AT_ONCE = 200_000


def for_members(options: Options, size: int) -> Options:
    """With a seed, and with the back end for so many.

    Stochastic runs are the same on both, and may change over.
    """
    if options.backend == "auto" and (not options.jumps or size > _MOST_TRIED_IN_PYTHON):
        options = options._replace(backend="numba" if size > _MOST_FOR_NUMPY else "numpy")
    return options.seeded()


def check_runs(runs: Any, options: Options) -> int:
    if runs is not None and not options.jumps:
        raise error(
            "E505",
            "deterministic runs would all be the same",
            "leave out `runs`, or use a stochastic method",
        )
    return 1 if runs is None else check_count("runs", runs)


class Ensemble:
    """The members that a user lists, each run `runs` times in a row."""

    def __init__(
        self,
        runner: Runner,
        values: Values,
        options: Options,
        runs: Any,
        is_local: bool,
        are_draws: bool = False,
    ) -> None:
        self.are_draws = are_draws
        self.runner, self.values, self._runs = runner, values, check_runs(runs, options)
        varied = members_in(runner.outline, values)
        if len(set(varied.values())) > 1:
            raise uneven_members({f"`{name}`": count for name, count in varied.items()})
        self.size = max(varied.values(), default=int(runs is not None)) * self._runs
        if not self.size:
            hint = 'give some name a value for each member, such as `{"beta": [0.2, 0.3]}`'
            raise error(
                "E504", "the ensemble has no members", "give `runs`, or " * bool(options.jumps) + hint
            )
        is_ready = is_local and "numba" in sys.modules and runner.program.has_machine_code(options.jumps)
        self.options = for_members(options, sys.maxsize if is_ready else self.size)
        self.outcomes, self._are_alike = Outcomes(), not varied

    def part(self, job: Job) -> Part:
        return Part(
            job,
            self.size,
            lambda members: some_members(self.runner.outline, self.values, members // self._runs),
        )

    def note(self, batch: Batch) -> None:
        """Of draws, or runs that differ by chance alone, none may fail: the rest would be a biased sample."""
        if (self._are_alike or self.are_draws) and FAILED in batch.faults:
            member, fault = batch.faults[FAILED]
            seed = f", seed {self.options.seed}" * bool(self.options.jumps)
            where = f" ({self._name(member)}{seed})"
            raise CompartcError(dataclasses.replace(fault, message=fault.message + where))
        self.outcomes.add(batch)

    def warnings(self) -> list[Diagnostic]:
        if self.size == 1:
            own = [fault for _, fault in self.outcomes.faults.values() if fault.severity == "warning"]
            return own + self.outcomes.doubts() if own else self.outcomes.warnings()
        if self._are_alike or self.are_draws:
            return self.outcomes.warnings(self._name, "runs")
        return self.outcomes.warnings()

    def _name(self, member: int) -> str:
        return f"draw {member // self._runs + 1}" if self.are_draws else f"run {member + 1}"


class RowsJob:
    """Its columns are `rows`, `p` and `y0`."""

    def __init__(self, runner: Runner, options: Options) -> None:
        solver_settings(runner.outline, options)
        self.runner, self.options, outline = runner, options, runner.outline
        self.module, self.solver, _ = runner.for_members(options)
        self.model, self.times = self.solver.model, runner.times(self.solver, options)
        columns = self.solver.columns + outline.size(outline.outputs)
        self.width = len(self.times) * columns + outline.size(outline.parameters)
        self.is_parallel = options.backend != "numpy"
        # Where on this machine all members' rows go, which saves copying them.
        self.home: Vector | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.runner, self.options)

    def __call__(self, task: Task, halt: Any = NEVER) -> Batch:
        rows = None if self.home is None else self.home[task.first : task.first + task.size]
        return self.runner.solve_members(self.times, task, self.options, halt, rows)

    def outputs(self, batch: Batch, picks: Any = slice(None)) -> dict[str, Vector]:
        """Each output, by member and time; or as if `picks` were the rows. NaN for a member that failed.

        The batch gains the doubts of R0 and Rt.
        """
        times, columns, outcomes = self.times[picks], batch.columns, batch.outcomes
        outline, rows, p, y0 = self.runner.outline, columns["rows"][:, picks], columns["p"], columns["y0"]
        found = {x: np.full((*rows.shape[:2], *outline.shape(x)), np.nan) for x in outline.outputs}
        most = max(_MOST_AT_ONCE // (len(times) * (rows.shape[-1] + p.shape[-1])), 1)
        solved = np.flatnonzero(outcomes != FAILED)
        for first in range(0, len(solved) if found else 0, most):
            some: Any = (
                solved[first : first + most] if len(solved) < len(rows) else slice(first, first + most)
            )
            numbers: dict[str, Vector] = {}
            if self.model.reproduction_numbers:
                numbers, doubts = self.runner.reproduction_numbers(
                    self.model, times, rows[some], p[some], y0[some]
                )
                for doubt, members in doubts:
                    batch.doubt(doubt, solved[first : first + most][members])
            for column, output in zip(
                found.values(), self._side_by_side(times, rows[some], p[some], numbers), strict=True
            ):
                column[some] = output
        return found

    def check_finite(self, batch: Batch, outputs: dict[str, Vector]) -> None:
        """Give the batch a warning for each output that is not finite in a member that did not fail."""
        for name, column in outputs.items():
            is_lost = ~np.isfinite(column)
            is_lost[batch.outcomes == FAILED] = False
            if is_lost.any():
                members, rows, *_ = np.nonzero(is_lost)
                batch.doubt(not_finite(name, column[is_lost][0], self.times[rows[0]]), members)

    def _side_by_side(
        self, times: Vector, rows: Vector, p: Vector, numbers: dict[str, Vector]
    ) -> Sequence[Vector]:
        outline, (members, count, width) = self.runner.outline, rows.shape
        if not outline.axes:
            return self.model.outputs(times, rows.transpose(2, 0, 1), p.T[..., None], numbers)
        # Strata leave one axis for members and times. A row of zeros starts each one's `incidence` afresh.
        padded = np.zeros((width, members, count + 1))
        padded[..., 1:] = rows.transpose(2, 0, 1)
        t, p = np.tile([times[0], *times], members), np.repeat(p.T, count + 1, axis=1)
        numbers = {kind: np.column_stack([x[:, 0], x]).ravel() for kind, x in numbers.items()}
        outputs = zip(
            outline.outputs, self.model.outputs(t, padded.reshape(width, -1), p, numbers), strict=True
        )
        return [
            np.broadcast_to(x, (outline.size([name]), len(t))).T.reshape(members, -1, *outline.shape(name))[
                :, 1:
            ]
            for name, x in outputs
        ]


class OutputsJob(RowsJob):
    """Its columns are the compartments and outputs, by member, time and stratum."""

    def __call__(self, task: Task, halt: Any = NEVER) -> Batch:
        batch, outline = super().__call__(task, halt), self.runner.outline
        states = {name: part_of(outline, name, batch.columns["rows"]) for name in outline.compartments}
        outputs = self.outputs(batch)
        self.check_finite(batch, outputs)
        return batch._replace(columns=states | outputs)


class Gathered:
    """The columns of all batches so far, in memory."""

    def __init__(self, size: int, homes: dict[str, Vector] | None = None) -> None:
        self._size, self._columns, self.done = size, dict(homes or {}), 0
        self._outcomes = np.zeros(size, dtype=np.int8)

    def add(self, batch: Batch) -> None:
        for name, column in batch.columns.items():
            if name not in self._columns:
                self._columns[name] = np.empty((self._size, *column.shape[1:]))
            if column.base is not self._columns[name]:
                self._columns[name][batch.members] = column
        self._outcomes[batch.members], self.done = batch.outcomes, batch.members.stop

    @property
    def columns(self) -> dict[str, Vector]:
        return {name: column[: self.done] for name, column in self._columns.items()}

    @property
    def outcomes(self) -> NDArray[np.int8]:
        return self._outcomes[: self.done]
