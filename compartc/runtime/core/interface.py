"""The bodies of a standalone module's `simulate`, `ensemble` and `outputs`."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from compartc.runtime.core.failure import SimulationError
from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.messages import net_rates
from compartc.runtime.core.model import GAMMA, Model
from compartc.runtime.core.run import FAILED
from compartc.runtime.core.solver import BatchOutcomes, Examples, Solver, checked_vector
from compartc.runtime.core.states import MemberStates
from compartc.runtime.jit.primitives import DEFAULT_THREADS

# From times, rows, `p` and `y0`, it gives R0 and Rt in each row, and the warnings about them.
NumbersInRows = Callable[[Model, Doubles, Doubles, Doubles, Doubles], tuple[dict[str, Doubles], list[str]]]


class Output(NamedTuple):
    """One output of the spec, which has a column for each of its `size` strata.

    `past` is what it reads of the run so far, such as a running total that is not among the states.
    `changed` is a parameter that it reads and that events change. Each is "" if there is none.
    """

    name: str
    size: int
    past: str
    changed: str


class Interface(NamedTuple):
    """A module's model and solver, with the methods that its public functions call.

    `past` is what the dynamics remember beyond the state, such as a delay, or "" if there is nothing.
    """

    solver: Solver
    initial_state: Callable[[Any], Doubles]
    past: str
    outputs: Sequence[Output]
    numbers_in_rows: NumbersInRows | None = None

    def simulate(
        self, times: ArrayLike, p: Any, y0: Any, t0: float | None, with_outputs: bool, options: Any
    ) -> Doubles:
        """Return one run, of shape (times, states) or (times, states + outputs)."""
        solver, model = self.solver, self.solver.model
        p = checked_vector(p, model.p_size, "p must come from parameters()")
        t0 = self._later_start(t0, y0)
        y0 = self.initial_state(p) if y0 is None else y0
        y0 = checked_vector(y0, model.public_size, "y0 needs one value for each of STATES")
        times = solver.checked_times(times)
        if t0 is None and not with_outputs:
            rows, reasons = solver.solve(times, p, y0, *options)
            if reasons:  # most runs have none, and take only microseconds
                _warn(reasons)
            return np.ascontiguousarray(rows[:, : model.public_size])
        table, solved, notes = self._run(times, p[None], y0[None], t0, with_outputs, 1, options)
        if FAILED in solved.examples:
            raise solved.examples[FAILED][1][0]
        _warn([*(reason for _, reasons in solved.examples.values() for reason in reasons), *notes])
        return table[0]

    def ensemble(
        self,
        times: ArrayLike,
        p: Any,
        y0: Any,
        t0: float | None,
        with_outputs: bool,
        threads: int | None,
        options: Any,
    ) -> Doubles:
        """Return a run for each row of `p`, with the members as a first axis."""
        model = self.solver.model
        times = self.solver.checked_times(times)
        p = np.array(p, dtype=float, order="C")
        if p.ndim != 2 or p.shape[1] != model.p_size:
            raise ValueError("each row of p_rows must come from parameters()")
        t0 = self._later_start(t0, y0)
        y0 = self.initial_state(p) if y0 is None else np.array(y0, dtype=float, order="C")
        if y0.shape != (len(p), model.public_size):
            raise ValueError("y0_rows needs a row for each member, with one value for each of STATES")
        table, solved, notes = self._run(times, p, y0, t0, with_outputs, threads or DEFAULT_THREADS, options)
        reasons = []
        for outcome, (member, errors) in solved.examples.items():
            count = solved.members_with(outcome)
            who = f"{count} members, such as member {member}" if count > 1 else f"member {member}"
            reasons.append(f"in {who}: {errors[0]}")
        _warn(reasons + notes)
        return table

    def _later_start(self, t0: Any, y0: Any) -> float | None:
        """Return the time to go on from, or None for a run from the model's start."""
        start = self.solver.model.start
        if t0 is None or (t0 == start and y0 is None):
            return None
        if y0 is None:
            raise ValueError("t0 needs the state at that time too")
        try:
            return float(self.solver.checked_times([t0])[0])
        except ValueError:
            kind = "a step of the model" if self.solver.model.grid else "a finite time"
            raise ValueError(f"t0 must be {kind}, from {start:g} on") from None

    def _run(
        self,
        times: Doubles,
        p: Doubles,
        y0: Doubles,
        t0: float | None,
        with_outputs: bool,
        threads: int,
        options: Any,
    ) -> tuple[Doubles, BatchOutcomes, list[str]]:
        """Return the members' tables, their outcomes, and further warnings.

        A member that failed before `t0` counts among the outcomes as one that failed after it.
        """
        solver, model = self.solver, self.solver.model
        failures: Examples = {}
        notes: list[str] = []
        if t0 is None:
            states, skipped = MemberStates(p, y0), 0
        else:
            if times[0] < t0:
                raise ValueError(f"the times must ascend, from t0 = {t0:g} or later")
            options = solver.options_from(t0, options)
            states, failures, notes = self._resumed(p, y0, t0, with_outputs, threads, options)
            # A row at t0 is what the first `incidence` counts from.
            times, skipped = np.append(t0, times), 1
        rows = np.empty((len(p), len(times), solver.columns))
        was_lost = states.is_lost if failures else None
        solved = solver.advance_in_parts(states, rows, times, options, threads)
        if was_lost is not None:
            solved.outcomes[was_lost] = FAILED
            solved.examples.update(failures)
        table = rows[:, :, : model.public_size]
        if with_outputs:
            values = np.full((*rows.shape[:2], sum(x.size for x in self.outputs)), np.nan)
            # R0 is that of the population at the model's start, also in a run that begins later.
            starts = y0 if t0 is None else self.initial_state(p)
            for k in np.flatnonzero(solved.outcomes != FAILED):
                values[k] = self._outputs_in_rows(times, rows[k], p[k], starts[k], notes)
            notes += self._not_finite(times[skipped:], values[solved.outcomes != FAILED, skipped:])
            table = np.concatenate([table, values], axis=2)
        return table[:, skipped:], solved, notes

    def _resumed(
        self, p: Doubles, y0: Doubles, t0: float, with_outputs: bool, threads: int, options: Any
    ) -> tuple[MemberStates, Examples, list[str]]:
        """Return members that have paused at `t0` in the states `y0`; any failure before that; and warnings.

        A state does not say what events have done to the parameters, or what a delay looks back on. A model
        that has either is first run from its start, and takes them from that run.
        """
        solver, model = self.solver, self.solver.model
        past = self.past or next((x.past for x in self.outputs if x.past and with_outputs), "")
        states = solver.new_states(p, y0)  # this checks that a stochastic model is given counts
        y0 = states.y0
        has_own_past = bool(past or model.events.total or model.delays.total or model.convolutions)
        if has_own_past:
            states = solver.new_states(p, self.initial_state(p))
        rows = np.empty((len(p), 1, solver.columns))
        # A model without a past advances by nothing, which fills its records, and then skips to t0.
        until = np.array([t0 if has_own_past else model.start])
        examples = solver.advance_in_parts(states, rows, until, options, threads).examples
        failures = {}
        if FAILED in examples:
            member, (error, *_) = examples[FAILED]
            cause = f"in the run up to t0, {error._cause}" if has_own_past else error._cause
            failures[FAILED] = member, [SimulationError(error._kind, cause, error._remedy)]
        if not has_own_past:
            solver.skip_to(states, t0)
        own = states.y[:, : model.public_size]
        # The run that gave y0 may have had looser tolerances, so four digits count as the same state.
        allowed = 1e-4 * np.abs(y0) + 1e-9 * np.abs(y0).max(axis=1, keepdims=True)
        differs = (np.abs(own - y0) > allowed).any(axis=1) & ~states.is_lost
        own[:] = y0
        states.mark_altered()  # the next advance meets the new state as it would an event
        states.mark_moves_fired(model, differs)
        if not (past and differs.any()):
            return states, failures, []
        note = (
            f"a state does not tell the past of {past}, so that is taken from a run from the start, which "
            f"does not lead to y0 at t0 = {t0:g}; to keep the true past, use `Model.start` in compartc"
        )
        return states, failures, [note]

    def _outputs_in_rows(
        self, times: Doubles, rows: Doubles, p: Doubles, y0: Doubles, notes: list[str]
    ) -> Doubles:
        """Return the outputs, (times, outputs), from one member's rows. Warnings are added to `notes`."""
        model = self.solver.model
        numbers: dict[str, Doubles] = {}
        if self.numbers_in_rows:
            numbers, caveats = self.numbers_in_rows(model, times, rows, p, y0)
            notes += caveats
        values = zip(self.outputs, model.outputs(times, rows.T, p, numbers), strict=True)
        columns = [np.broadcast_to(value, (output.size, len(times))) for output, value in values]
        return np.vstack([np.empty((0, len(times))), *columns]).T

    def _outputs_by_column(self) -> list[Output]:
        """Return the output that each column belongs to."""
        return [output for output in self.outputs for _ in range(output.size)]

    def _not_finite(self, times: Doubles, values: Doubles) -> list[str]:
        """Return a warning about the first of `values`, (members, times, outputs), that is not finite."""
        if np.isfinite(values).all():
            return []
        member, row, column = np.argwhere(~np.isfinite(values))[0]
        name = self._outputs_by_column()[column].name
        return [f"the output `{name}` is {values[member, row, column]} at t = {times[row]:.6g}"]

    def outputs_at(self, t: ArrayLike, y: ArrayLike, p: Any) -> Doubles:
        """Return the outputs at one state, or at each of several rows, with `incidence` as a rate."""
        model = self.solver.model
        p = checked_vector(p, model.p_size, "p must come from parameters()")
        y = np.array(y, dtype=float)
        if y.ndim not in (1, 2) or y.shape[-1] != model.public_size or np.shape(t) not in ((), y.shape[:-1]):
            raise ValueError("y needs one value for each of STATES, or such a row for each time in t")
        states = np.atleast_2d(y)
        times = np.broadcast_to(np.asarray(t, dtype=float), len(states))
        notes: list[str] = []
        rows = _with_rows_before(model, times, states, p)
        in_all_rows = self._outputs_in_rows(np.repeat(times, 2), rows, p, self.initial_state(p), notes)
        values = in_all_rows[1::2].copy()

        is_unknown = np.array([bool(x.past) for x in self._outputs_by_column()], dtype=bool)
        notes += self._not_finite(times, np.where(is_unknown, 0.0, values)[None])
        values[:, is_unknown] = np.nan
        remedy = "take it from `simulate(..., outputs=True)`"
        for output in self.outputs:
            if output.past:
                notes.append(f"`{output.name}` is NaN, since a state does not tell {output.past}; {remedy}")
            elif output.changed:
                notes.append(
                    f"`{output.name}` reads `{output.changed}` from p, but events change that; {remedy}"
                )
        _warn(notes)
        return values if y.ndim == 2 else values[0]


def _with_rows_before(model: Model, times: Doubles, states: Doubles, p: Doubles) -> Doubles:
    """Return two of the solver's rows for each state: one made up to come before it, and then its own.

    A row has the compartments, the running totals, and the recorded values of `env`. An `incidence` is the
    increase of a total from one row to the next, so in the row before, each total is lower by its rate.
    """
    env = np.zeros(model.env_size)
    env[: model.p_size] = p
    size = len(model.labels)
    pairs = np.zeros((len(states), 2, model.columns))
    pairs[:, :, : model.public_size] = states[:, None]
    pairs[:, :, size:] = env[model.recorded_positions]
    first_noise = size
    if model.noise:  # each is at its mean
        families = np.repeat(model.noise.families, model.noise.statements.sizes)
        first_noise -= len(families)
        pairs[:, :, first_noise:size] = families == GAMMA
    if first_noise > model.compartments:
        totals = slice(model.compartments, first_noise)
        step = model.grid[0] if model.grid else 1.0
        for time, (before, now) in zip(times, pairs, strict=True):
            before[totals] -= step * net_rates(model, time, now, env)[totals]
    return pairs.reshape(-1, model.columns)


def _warn(reasons: Sequence[Any]) -> None:
    """Issue each distinct warning, from the line that called the module's public function."""
    for text in dict.fromkeys(map(str, reasons)):
        warnings.warn(text, RuntimeWarning, stacklevel=4)
