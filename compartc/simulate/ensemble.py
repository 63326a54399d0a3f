"""Many runs of one model, which differ in their parameters and initial values."""

import numbers
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc.codegen import BACKENDS
from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic, error
from compartc.simulate.runner import Options, Runner, check_choice
from compartc.simulate.settings import Values, in_stratum, uneven_members
from compartc.simulate.times import MOST_VALUES
from compartc.simulate.trajectory import Vector, find_column, part_of

# In the order of the outcomes that a generated module reports.
STATUSES = ("ok", "negative", "failed")
# Beyond this many members, compiling costs less than NumPy's runs.
_MOST_FOR_NUMPY = 100


class Batch(NamedTuple):
    members: slice
    p: Vector
    y0: Vector
    rows: Vector


class Results(NamedTuple):
    outline: Outline
    t: Vector
    names: list[str]
    column: Callable[[str], Vector]
    outcomes: NDArray[np.int8]
    warnings: list[Diagnostic]


class Ensemble:
    def __init__(self, runner: Runner, values: Values, options: Options, threads: int | None) -> None:
        self.runner, self.values, self.options, self.threads = runner, values, options, threads
        check_choice("back end", options.backend, ("auto", *BACKENDS))
        if threads is not None and not (isinstance(threads, numbers.Integral) and threads > 0):
            raise error("E505", f"`threads` is {threads!r}", "give a whole number from 1, or leave it out")
        shape = runner.outline.shape
        self._varied = {x: len(value) for x, value in values.items() if np.ndim(value) > len(shape(x))}
        if len(set(self._varied.values())) > 1:
            raise uneven_members({f"`{name}`": count for name, count in self._varied.items()})
        self.size = max(self._varied.values(), default=0)
        if not self.size:
            hint = 'give some name a value for each member, such as `{"beta": [0.2, 0.3]}`'
            raise error("E504", "the ensemble has no members", hint)
        self.outcomes = np.zeros(self.size, dtype=np.int8)
        self._examples: dict[int, tuple[int, Diagnostic]] = {}
        self._missing: dict[str, Diagnostic] = {}

    def backend(self, runner: Runner) -> str:
        if self.options.backend != "auto":
            return self.options.backend
        is_ready = "numba" in sys.modules and runner.program.has_machine_code()
        return "numba" if self.size > _MOST_FOR_NUMPY or is_ready else "numpy"

    def has_failed(self, members: slice = slice(None)) -> NDArray[np.bool_]:
        return self.outcomes[members] == STATUSES.index("failed")

    def values_of(self, members: slice | int) -> Values:
        return {x: value[members] if x in self._varied else value for x, value in self.values.items()}

    def batches(self, runner: Runner, times: Vector, most: int) -> Iterator[Batch]:
        """The solver's rows, for `most` members at a time."""
        solver, compiled = runner.solver_settings(self.options), runner.program.compiled(self.backend(runner))
        for first in range(0, self.size, most):
            members = slice(first, min(first + most, self.size))
            p, y0 = runner.start(compiled.module, self.values_of(members), members.stop - first)
            rows, outcomes, examples = compiled.module._solve_many(times, p, y0, self.threads, *solver)
            self.outcomes[members] = outcomes
            for outcome, (k, failure) in examples.items():
                self._examples.setdefault(outcome, (first + k, runner.diagnostic(compiled, failure)))
            yield Batch(members, p, y0, rows)

    def note_missing(self, summary: str, member: int, fault: Diagnostic) -> None:
        message = f"`{summary}` is NaN for some members; in member {member}, {fault.message}"
        self._missing.setdefault(summary, Diagnostic("W403", message, fault.hint))

    def warnings(self) -> list[Diagnostic]:
        found = list(self._missing.values())
        for outcome, (member, fault) in sorted(self._examples.items(), reverse=True):
            share = f"{np.count_nonzero(self.outcomes == outcome):,} of {self.size:,} members"
            code, what = ("W403", "failed") if STATUSES[outcome] == "failed" else ("W401", "went negative")
            message = f"{share} {what}; in member {member}, {fault.message}"
            found.append(Diagnostic(code, message, fault.hint, fault.place))
        return found

    def trajectories(self) -> Results:
        runner, outline = self.runner, self.runner.outline
        module = runner.program.compiled(self.backend(runner)).module
        times = runner.times(module, self.options)
        if (count := self.size * len(times) * outline.state_size) > 2 * MOST_VALUES:
            hint = 'ask for `summaries`, such as `["peak(I)"]`, or give fewer `times`'
            raise error("E505", f"the trajectories would take {count * 8e-9:,.0f} GB", hint)
        (batch,) = self.batches(runner, times, self.size)
        outputs: dict[str, Vector] = {}

        def column(name: str) -> Vector:
            whole, stratum = find_column(outline, name)
            if whole in outline.compartments:
                return in_stratum(part_of(outline, whole, batch.rows), stratum)
            if not outputs:
                outputs.update(self.outputs(runner, module, times, batch))
            return in_stratum(outputs[whole], stratum)

        names = [*outline.compartments, *outline.outputs]
        return Results(outline, times, names, column, self.outcomes, self.warnings())

    def outputs(self, runner: Runner, module: Any, times: Vector, batch: Batch) -> dict[str, Vector]:
        """Each output, by member and time. They are NaN for a member that failed."""
        names, count = runner.outline.outputs, len(batch.rows)
        found = {x: np.full((count, len(times), *runner.outline.shape(x)), np.nan) for x in names}
        for k in np.flatnonzero(~self.has_failed(batch.members)):
            columns = runner.outputs(module, times, batch.rows[k], batch.p[k], batch.y0[k])
            for name, column in zip(names, columns, strict=True):
                found[name][k] = column
        return found
