"""The class `Batch`: members of a model that a program steps through time by itself."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from compartc.api.warning_handling import warn
from compartc.codegen.program import CompiledModel
from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.model.capabilities import Operation, require
from compartc.model.hidden_parameters import SCHEDULE
from compartc.runtime.core.failure import SimulationError
from compartc.runtime.core.operations import slack
from compartc.runtime.core.states import MemberStates
from compartc.simulate import alteration
from compartc.simulate.arguments import check_count, to_number
from compartc.simulate.dispatch import available_cores
from compartc.simulate.options import RunOptions, solver_settings
from compartc.simulate.runner import Runner, not_finite
from compartc.simulate.schedules import with_table
from compartc.simulate.tasks import FAILED, STATUSES, Outcomes, TaskResult
from compartc.simulate.times import MOST_VALUES
from compartc.simulate.trajectory import Vector, find_column, part_of
from compartc.simulate.values import Values, in_stratum, members_in, uneven_members
from compartc.spelling import canonical, split_element


class Batch:
    """Members of a model at one time, which can be advanced, read, set and reordered.

    `Model.start` makes one. `len(batch)` is the number of members. `batch["I"]` is a copy of a compartment,
    an output, a parameter or an `ou` or `walk` noise, with the shape (members, *strata). An `incidence`
    counts from the time before the last `advance`.

    A method that raises, or is stopped by Ctrl-C, leaves the batch as it was.
    """

    # No method writes into an array that the batch holds: each puts a new one in its place when it is done.
    _states: MemberStates
    # The solver's row of results at the present time, of shape (members, columns).
    _row: Vector
    # The row before the last advance, from which `incidence` counts.
    _previous_row: Vector
    # Marks the entries of `p` that the user has given, which no longer follow their defaults.
    _is_given: NDArray[np.bool_]

    def __init__(
        self, runner: Runner, values: Values, options: RunOptions, members: Any, threads: Any
    ) -> None:
        outline = runner.outline
        require(Operation.BATCH, outline.features)
        self._runner, self._outline = runner, outline
        self._options = options.for_many_runs().seeded()._replace(times=[outline.start])
        self._settings = solver_settings(outline, self._options)
        self._threads = None if threads is None else check_count("threads", threads)
        self._warnings: tuple[Diagnostic, ...] = ()
        self._is_given = alteration.given_parameters(outline, values)
        self._time = float(outline.start)

        module, solver, _ = compiled = self._compiled
        size = self._checked_size(values, members)
        p, y0 = runner.start(module, values, size)
        shares_schedule = SCHEDULE not in members_in(outline, values)
        try:
            # `with_table` appends a schedule's rows to each member's `p`. Starting reads only the first row,
            # which `p` has anyway, so a schedule that all members share is added afterwards, and only once.
            states = solver.new_states(p if shares_schedule else with_table(p, values), y0)
        except SimulationError as failure:
            raise CompartcError(runner.diagnostic(compiled, failure)) from None
        self._outcomes = np.zeros(size, dtype=np.int8)
        self._y0 = y0  # for R0, whose disease-free state follows from the start
        self._previous_row, self._previous_time = np.zeros((size, solver.columns)), self._time
        result = self._advanced(states, self._time)
        runner.check_start(result, solver.model, p, y0)
        if shares_schedule:
            states.share_schedule(with_table(p[0], values))
        self._keep(states, result)

    def _checked_size(self, values: Values, members: Any) -> int:
        """Return the number of members, on which `members` and all values that vary must agree."""
        counts = {f"`{name}`": count for name, count in members_in(self._outline, values).items()}
        if members is not None:
            model = self._compiled.solver.model
            most = MOST_VALUES // (model.columns + model.env_size)
            counts["`members`"] = check_count("members", members, most=most)
        if len(set(counts.values())) > 1:
            raise uneven_members(counts)
        if 0 in counts.values():
            raise error("E504", "the batch has no members", "give each name at least one value")
        return max(counts.values(), default=1)

    @property
    def _compiled(self) -> CompiledModel:
        """Return the module and its solver. The batch does not hold them, so that it can be pickled."""
        return self._runner.for_members(self._options)

    def __repr__(self) -> str:
        return f"<Batch of {self._outline.name}: {len(self):,} members at t = {self._time:g}>"

    def __len__(self) -> int:
        return len(self._outcomes)

    @property
    def time(self) -> float:
        """Return the time that all members are at."""
        return self._time

    @property
    def seed(self) -> int | None:
        """Return the seed that repeats a stochastic batch, or None for a deterministic one."""
        return self._options.seed

    @property
    def status(self) -> NDArray[np.str_]:
        """Return the outcome of each member so far: `ok`, `negative`, `limited` or `failed`, as in `Runs`.

        A member that has failed reads as NaN, until `reorder` puts another in its place.
        """
        return np.array(STATUSES)[self._outcomes]

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """Return the first warning of each kind that has been issued."""
        return self._warnings

    def advance(self, time: Any) -> None:
        """Run all members on to a later time.

        They are then as the row at that time of a single run would show them.

        Args:
            time: A number or a date, which may lie beyond the end of the spec's `time`.

        Raises:
            CompartcError: If every member fails. If only some do, there is the warning W403.
        """
        time = self._checked_time(time)
        states = self._states.copy()
        result = self._advanced(states, time)
        self._previous_row, self._previous_time = self._row, self._time
        self._time = time
        self._keep(states, result)

    def _checked_time(self, given: Any) -> float:
        """Return a time to advance to as a number. In a discrete model it is snapped to a step."""
        outline, time = self._outline, to_number(given, "`time`", self._outline)
        if time < self._time - slack(self._time):
            message = f"the batch is at t = {self._time:g}, and cannot go back to {time:.15g}"
            raise error("E505", message, "give a later time; to return to a state, keep a `copy.copy` of it")
        try:
            return float(self._compiled.solver.checked_times([max(time, self._time)])[0])
        except ValueError:
            message = f"`time` is {time:g}, which falls between the steps of this discrete model"
            hint = f"it moves in steps of {outline.step:g} from {outline.start:g}: choose one"
            raise error("E505", message, hint) from None

    def set(self, values: Mapping[str, Any]) -> None:
        """Set compartments and parameters, as an event at the present time would.

        Defaults that use those parameters follow them, and a `when` that turns true fires at once.

        Args:
            values: A dict from names, or strata such as `"I[child]"`, to one value for all members or one
                for each. For a stochastic method, compartments take whole numbers from 0.
        """
        runner, compiled = self._runner, self._compiled
        checked = alteration.checked_values(runner, values, self._states.is_lost)
        is_given = self._is_given | alteration.given_parameters(self._outline, checked)
        states = self._states.copy()
        alteration.set_compartments(runner, compiled, states, checked)
        changed = alteration.set_parameters(runner, compiled, states, checked, is_given)
        states.mark_altered()
        is_negative = (states.y < 0) & (states.y != self._states.y) & ~states.is_lost[:, None]
        lowest = np.where(is_negative, states.y, 0.0)
        result = self._advanced(states, self._time)
        self._note_negative(result, lowest)
        for warning in alteration.stay_warnings(runner, changed | checked.keys()):
            result.add_caveat(warning, slice(None))
        self._is_given = is_given
        self._keep(states, result)

    def _note_negative(self, result: TaskResult, negatives: Vector) -> None:
        """Warn of members that were set below 0. `negatives` is (members, states), and 0 for the others."""
        members = np.flatnonzero(negatives.any(axis=1) & (result.outcomes != FAILED))
        if len(members):
            first = negatives[members[0]]
            label = self._compiled.solver.model.labels[int(first.argmin())]
            message = f"`{label}` is set to {first.min():g} at t = {self._time:.6g}"
            result.mark_negative(members, Diagnostic("W401", message, "give values from 0"))

    def reorder(self, indices: ArrayLike) -> None:
        """Put a copy of the member `indices[k]` in each position k, as a particle filter does to resample.

        A member takes along its parameters, its past and its status. Copies of a stochastic member go
        separate ways.

        Args:
            indices: A whole number from 0 for each member.
        """
        chosen = self._checked_indices(indices)
        states = copy.copy(self._states)
        states.reorder(chosen)
        self._states, self._outcomes = states, self._outcomes.take(chosen)
        self._y0, self._row = self._y0.take(chosen, axis=0), self._row.take(chosen, axis=0)
        self._previous_row = self._previous_row.take(chosen, axis=0)

    def _checked_indices(self, indices: ArrayLike) -> NDArray[np.int64]:
        """Return the argument of `reorder` as an array, or raise CompartcError."""
        size = len(self)
        hint = f"give {size:,} whole numbers from 0 to {size - 1}, one for each member"
        try:
            array = np.asarray(indices)
        except ValueError:
            raise error("E505", "the rows of `indices` differ in length", hint) from None
        if array.shape != (size,):
            raise error("E505", f"`indices` has the shape {array.shape}", hint)
        if array.dtype.kind not in "iu":
            raise error("E505", f"`indices` has the type {array.dtype}", hint)
        is_outside = (array < 0) | (array >= size)
        if is_outside.any():
            raise error("E505", f"`indices` holds {array[is_outside][0]}", hint)
        return array.astype(np.int64)

    def _advanced(self, states: MemberStates, time: float) -> TaskResult:
        """Advance the states to a time, and return a result with the column `rows`. Raise if all fail."""
        compiled = self._compiled
        solver = compiled.solver
        rows = np.empty((len(self), 1, solver.columns))
        threads = self._threads or (available_cores() if solver.is_compiled else 1)
        # Ctrl-C sets this flag, which stochastic runs poll.
        halt = np.zeros(1, dtype=np.uint8) if self._options.jumps else None
        try:
            solved = solver.advance_in_parts(states, rows, np.array([time]), self._settings, threads, halt)
        except SimulationError as failure:
            raise CompartcError(self._runner.diagnostic(compiled, failure)) from None
        result = self._runner.task_result(compiled, solved, 0, {"rows": rows})  # members count from 0
        if states.is_lost.all():
            if FAILED in result.faults:
                raise CompartcError(result.faults[FAILED][1])
            raise error("E505", "every member of the batch has failed", "reorder only by those that have not")
        return result

    def _keep(self, states: MemberStates, result: TaskResult) -> None:
        """Make these the batch's states, and issue the result's warnings."""
        self._states, self._row = states, result.columns["rows"][:, 0]
        self._outcomes = np.where(result.outcomes != 0, result.outcomes, self._outcomes)
        self._report(result)

    def _report(self, result: TaskResult) -> None:
        """Issue a result's warnings, with the number of members that each holds for."""
        if len(self) == 1:
            self._issue(result.warnings())
        elif result.faults or result.caveats:
            outcomes = Outcomes()
            outcomes.add(result)
            self._issue(outcomes.warnings())

    def _issue(self, warnings: Iterable[Diagnostic]) -> None:
        """Issue each kind of warning only once, but that of failed members every time."""
        known = {(warning.code, warning.place) for warning in self._warnings}
        issued = []
        for warning in warnings:
            is_new = (warning.code, warning.place) not in known
            if is_new:
                self._warnings += (warning,)
            if is_new or warning.code == "W403":
                issued.append(warning)
        warn(issued)

    def __contains__(self, name: str) -> bool:
        try:
            self._find(name)
        except KeyError:
            return False
        return True

    def __getitem__(self, name: str) -> Vector:
        whole, stratum = self._find(name)
        outline = self._outline
        if whole in outline.outputs:
            values = self._output(whole)
        elif whole in outline.compartments:
            values = part_of(outline, whole, self._row)
        elif whole in outline.noises:
            values = self._noise(whole)
        else:
            values = part_of(outline, whole, self._states.parameters)
        values = np.array(in_stratum(values, stratum))
        values[self._outcomes == FAILED] = np.nan
        return values

    def _find(self, text: str) -> tuple[str, tuple[int, ...]]:
        """Return the name that `text` means, and the indices of its stratum or (). Raise KeyError if none."""
        name, labels = split_element(str(text))
        spelt = self._runner.settable.names.get(canonical(name))
        lasting = (x for x, family in self._outline.noises.items() if family in ("ou", "walk"))
        spelt = next((x for x in lasting if canonical(x) == canonical(name)), spelt)
        if spelt is None or spelt not in (*self._outline.parameters, *self._outline.noises):
            return find_column(self._outline, text)
        return spelt, self._outline.position(spelt, labels) if labels else ()

    def _noise(self, name: str) -> Vector:
        """Return a noise, of shape (members, *strata). The noises are the last of the solver's states."""
        outline, names = self._outline, list(self._outline.noises)
        first = len(self._compiled.solver.model.labels) - outline.size(names[names.index(name) :])
        return self._row[:, first : first + outline.size([name])].reshape(-1, *outline.shape(name))

    def _output(self, name: str) -> Vector:
        """Return an output, of shape (members, *strata), and issue its warnings."""
        outline, model = self._outline, self._compiled.solver.model
        alive = np.flatnonzero(self._outcomes != FAILED)
        values = np.full((len(self), *outline.shape(name)), np.nan)
        if not len(alive):
            return values
        result = TaskResult(0, {}, np.zeros(len(self), dtype=np.int8), {}, {})
        # An `incidence` is a difference of two rows. Only the second is kept, so R0 and Rt serve for both.
        times = np.array([self._previous_time, self._time])
        rows = np.stack([self._previous_row[alive], self._row[alive]], axis=1)
        p = self._states.parameters[alive]
        numbers = {kind: np.full((len(alive), 2), np.nan) for kind in model.reproduction_numbers}
        if numbers and self._reads_reproduction_number(name):
            y0 = self._y0[alive]
            present, caveats = self._runner.reproduction_numbers(model, times[1:], rows[:, 1:], p, y0)
            numbers = {kind: np.repeat(column, 2, axis=1) for kind, column in present.items()}
            for caveat, members in caveats:
                result.add_caveat(caveat, alive[members])
        output = self._runner.outputs_of_members(model, times, rows, p, numbers)[outline.outputs.index(name)]
        values[alive] = np.broadcast_to(output, (len(alive), 2, *outline.shape(name)))[:, 1]
        is_undefined = ~np.isfinite(values[alive])
        if is_undefined.any():
            warning = not_finite(name, values[alive][is_undefined][0], self._time)
            result.add_caveat(warning, alive[np.nonzero(is_undefined)[0]])
        self._report(result)
        return values

    def _reads_reproduction_number(self, output: str) -> bool:
        """Return whether an output reads R0 or Rt, which cost far more than all the others."""
        graph = self._runner.program.graph
        return any(graph.summaries(let.value) for let in graph.outputs if let.name == output)
