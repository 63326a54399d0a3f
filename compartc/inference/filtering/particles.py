"""The particles of some bootstrap filters that run side by side (Gordon, Salmond and Smith 1993).

At each stage the particles are advanced by the model, weighed by the density of what was observed, and
resampled. The product of the mean weights is an unbiased estimate of the likelihood (Del Moral 2004).
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics import CompartcError, Diagnostic
from compartc.inference.filtering.growth import GrowthGuard
from compartc.inference.filtering.stages import Stage
from compartc.inference.observations.series import ObservedSeries
from compartc.runtime.core.failure import SimulationError
from compartc.runtime.jumps.counting import are_counts
from compartc.simulate.ensemble import RowsJob
from compartc.simulate.options import solver_settings
from compartc.simulate.rounding import LEAST_POPULATION, round_systematically
from compartc.simulate.schedules import with_table
from compartc.simulate.tasks import FAILED, TaskResult
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values, members_in


class Particles:
    """The particles of `filters` independent filters, each with `size` of them, at the model's start.

    They are the members of one batch, filter by filter. Each stage is `advance`, `weigh` and `resample`.

    Attributes:
        states: The members' states, with their parameters.
        rows: Their rows at the present stage's `times`, of shape (members, times, columns).
        weights: After `weigh`, of shape (filters, size). Each filter's largest is 1.
        is_dead: Whether a filter has met an observation that none of its particles could give.
        has_failed: Whether a filter has had a particle whose run or density has no value. Its weight was 0.
        failure: The reason for the first such particle.
        start_warnings: Those about the initial values.
        result: The outcomes and caveats of the latest advance.
    """

    def __init__(
        self,
        job: RowsJob,
        values: Values,
        filters: int,
        size: int,
        seed: np.random.SeedSequence,
        halt: NDArray[np.uint8],
    ) -> None:
        """Take `values` that are shared, or given for each filter, or for each particle.

        Setting `halt[0]` from another thread makes `advance` raise KeyboardInterrupt.
        """
        self.filters, self.size = filters, size
        self._job, self._halt = job, halt
        self.compiled = job.runner.for_members(job.options)
        self.generator = np.random.default_rng(seed)
        options = job.options._replace(seed=int(self.generator.integers(2**63)))
        self._settings = solver_settings(job.runner.outline, options)
        self.is_dead = np.zeros(filters, dtype=bool)
        self.has_failed = np.zeros(filters, dtype=bool)
        self.failure: Diagnostic | None = None
        self.weights = np.ones((filters, size))
        self.start_warnings: list[Diagnostic] = []
        self._guard: GrowthGuard | None = None
        self._start(values)

    def _start(self, values: Values) -> None:
        """Make the members' states, and let the events at the start happen."""
        runner, solver, members = self._job.runner, self.compiled.solver, self.filters * self.size
        distinct = max(members_in(runner.outline, values).values(), default=1)
        p, y0 = runner.start(self.compiled.module, values, distinct)
        is_impossible: Any = ~(np.isfinite(y0).all(axis=1) & np.isfinite(p).all(axis=1))
        is_counting = self._job.options.has_counts
        if is_counting:
            is_impossible |= (y0 < -1e-9).any(axis=1)
        if is_impossible.any():
            self.failure = _bad_start(solver.model.labels, y0[is_impossible.argmax()])
            y0 = np.where(is_impossible[:, None], 0.0, y0)
        needs_rounding = is_counting and y0.sum(axis=1).max() >= LEAST_POPULATION and not are_counts(y0).all()
        copies = members // distinct
        p, y0, is_impossible = (
            p.repeat(copies, axis=0),
            y0.repeat(copies, axis=0),
            is_impossible.repeat(copies),
        )
        if needs_rounding:
            self.start_warnings.append(_rounding_warning(solver.model.labels, y0))
            y0 = round_systematically(np.maximum(y0, 0.0), self.generator.uniform(1e-6, 1 - 1e-6, members))
        try:
            self.states = solver.new_states(p, y0)
        except SimulationError as failure:
            raise CompartcError(runner.diagnostic(self.compiled, failure)) from None
        self.states.mark_lost(is_impossible)
        self.has_failed |= self._by_filter(is_impossible).any(axis=1)
        self._first_populations = self._mean_populations(y0)
        # Only R0 reads the start again.
        self._y0 = y0 if solver.model.reproduction_numbers else y0[:, :0]
        self.rows: Vector = np.zeros((members, 0, solver.columns))
        if runner.outline.scheduled:
            # Starting reads only the schedule's first row, so all members can share one copy of the rest.
            self._run(np.array([runner.outline.start]))
            self.states.share_schedule(with_table(p[0], values))

    def limit_growth(self, largest_observation: float) -> None:
        """Before the first stage, limit the jumps of each particle, and the sizes for `stop_exploded`."""
        self._guard = GrowthGuard(self._first_populations, largest_observation)
        self.states.most_jumps = self._guard.most_jumps

    def stop_exploded(self, shares: Vector) -> None:
        """After `weigh`, which gave `shares`, stop the filters that explode. They count as failed.

        It does nothing without `limit_growth`.
        """
        if self._guard is None:
            return
        has_exploded = self._guard.exploded(self._mean_populations(self.rows[:, -1]), shares)
        if has_exploded.any():
            self.failure = self.failure or self._guard.failure(has_exploded)
        self.has_failed |= has_exploded
        self.is_dead |= self.has_failed

    def _mean_populations(self, states: Vector) -> Vector:
        """Return each filter's mean of the sum of all compartments, under `weights`."""
        outline = self._job.runner.outline
        totals = np.nan_to_num(states[:, : outline.size(outline.compartments)].sum(axis=1))
        return (self.weights * self._by_filter(totals)).sum(axis=1) / np.maximum(self.weights.sum(axis=1), 1)

    def _by_filter(self, array: Any) -> Any:
        return array.reshape(self.filters, self.size)

    def _run(self, times: Vector) -> Vector:
        """Advance the members through these times, and return their rows."""
        runner, solver = self._job.runner, self.compiled.solver
        rows = np.empty((self.filters * self.size, len(times), solver.columns))
        try:
            solved = solver.advance(self.states, rows, times, *self._settings, self._halt)
        except SimulationError as failure:
            raise CompartcError(runner.diagnostic(self.compiled, failure)) from None
        if self._halt[0]:
            raise KeyboardInterrupt
        self.result = runner.task_result(self.compiled, solved, 0, {})
        if FAILED in self.result.faults:
            self.failure = self.failure or self.result.faults[FAILED][1]
            self.has_failed |= self._by_filter(solved.outcomes == FAILED).any(axis=1)
        return rows

    def advance(self, stage: Stage) -> None:
        """Run the particles on to a stage."""
        rows = self._run(stage.new_times)
        self.rows = np.concatenate([self.rows, rows], axis=1) if self.rows.shape[1] else rows

    def outputs(self, stage: Stage, picks: Any) -> dict[str, Vector]:
        """Return each output as if the picked rows were all, with the shape (members, picks, *strata)."""
        columns = {"rows": self.rows, "p": self.states.parameters, "y0": self._y0}
        outcomes = self.states.is_lost * np.int8(FAILED)
        result = TaskResult(0, columns, outcomes, {}, {})
        outputs = self._job.outputs(result, picks, stage.times)
        self.result.caveats.update(result.caveats)
        return outputs

    def arguments(self, stage: Stage) -> list[tuple[Vector, ...]]:
        """Return the arguments of each observation's distribution, each of shape (members,) or (1,)."""
        if stage.plan is None:
            return []
        arguments = stage.plan.arguments_from(self.outputs(stage, stage.picks), self.states.is_lost)
        return [tuple(x[:, 0] for x in of_series) for of_series in arguments]

    @np.errstate(all="ignore")
    def weigh(self, stage: Stage, arguments: list[tuple[Vector, ...]]) -> Vector:
        """Set `weights`, and return each observation's share of the log-likelihood: (filters, observations).

        A share is the logarithm of the observation's density, given all earlier ones. Those of one time are
        taken in the order of the series. From the observation that kills a filter on, its shares are -inf.
        """
        is_lost = self._by_filter(self.states.is_lost)
        log_weights = np.where(is_lost, -np.inf, 0.0)
        self.weights = 1.0 - is_lost
        shares = np.zeros((self.filters, len(stage.observed)))
        so_far = np.zeros(self.filters)
        for k, (item, its_arguments) in enumerate(zip(stage.observed, arguments, strict=True)):
            if np.isnan(item.values[0]):
                continue
            log_weights += self._log_densities(item, its_arguments, is_lost)
            highest = log_weights.max(axis=1)
            self.is_dead |= highest == -np.inf
            self.weights = np.exp(log_weights - np.where(self.is_dead, 0.0, highest)[:, None])
            total = highest + np.log(self.weights.mean(axis=1))
            shares[:, k] = np.where(self.is_dead, -np.inf, total - so_far)
            so_far = total
        self.is_dead |= ~self.weights.any(axis=1)
        return shares

    def _log_densities(self, item: ObservedSeries, arguments: tuple[Vector, ...], is_lost: Any) -> Vector:
        """Return the log-density of an observation for each particle. Where it has none, that is -inf."""
        logs = item.distribution().exact_log_density(item.values[0], *arguments)
        logs = self._by_filter(np.broadcast_to(logs, is_lost.size))
        is_undefined = ~(logs < np.inf)
        if not is_undefined.any():
            return logs
        is_new = is_undefined & ~is_lost
        if is_new.any():
            self.has_failed |= is_new.any(axis=1)
            self.failure = self.failure or _undefined_density(item, arguments, int(is_new.argmax()))
        return np.where(is_undefined, -np.inf, logs)

    @property
    def effective_sizes(self) -> Vector:
        """Return each filter's effective number of particles under `weights`. It is 0 for a dead one."""
        squares = np.maximum((self.weights**2).sum(axis=1), 1e-300)
        return self.weights.sum(axis=1) ** 2 / squares

    def revive(self) -> None:
        """After `weigh`, let the filters that have just died go on with equal weights, as a search may."""
        is_running = ~self._by_filter(self.states.is_lost)
        self.weights[self.is_dead] = is_running[self.is_dead]
        self.is_dead = ~is_running.any(axis=1)

    def draw_ancestors(self) -> NDArray[np.intp]:
        """Return the member that each position is to become a copy of, by systematic resampling.

        A particle's expected number of copies is proportional to its weight (Kitagawa 1996).
        """
        cumulative = np.where(self.is_dead[:, None], 1.0, self.weights).cumsum(axis=1)
        cumulative /= cumulative[:, -1:]
        offsets = self.generator.random((self.filters, 1)) * (1 - 1e-9)
        edges = (cumulative * self.size + offsets).astype(np.intp)
        # A position's ancestor is the first particle whose edge lies beyond it, so it is a count of edges.
        edges += self.size * np.arange(self.filters)[:, None]
        return np.bincount(edges.ravel())[: edges.size].cumsum()

    def resample(self, stage: Stage, ancestors: NDArray[np.intp]) -> None:
        """Replace the particles by copies of these, and drop the rows that no later stage needs."""
        self.states.reorder(ancestors)
        self.rows = self.rows[:, stage.carried].take(ancestors, axis=0)
        self._y0 = self._y0.take(ancestors, axis=0)
        if self.is_dead.any():  # so that they cost nothing more
            self.states.mark_lost(np.repeat(self.is_dead, self.size))


def _rounding_warning(labels: Any, y0: Vector) -> Diagnostic:
    member, state = np.argwhere(~are_counts(y0))[0]
    message = f"`{labels[state]}` starts at {y0[member, state]:.6g}, which each particle rounds up or down"
    return Diagnostic("W601", message, "that keeps the mean and the total; give whole numbers to avoid it")


def _bad_start(labels: Any, y0: Vector) -> Diagnostic:
    """Return the error for initial values that no run can start from."""
    is_bad = ~((y0 >= -1e-9) & (y0 < np.inf))
    if not is_bad.any():
        return Diagnostic("E401", "a parameter has no finite value", "check the values that it is made from")
    message = f"`{labels[int(is_bad.argmax())]}` starts at {y0[is_bad][0]:g}"
    return Diagnostic("E407", message, "check the values that it is made from")


def _undefined_density(item: ObservedSeries, arguments: tuple[Vector, ...], member: int) -> Diagnostic:
    """Return the error for a particle whose arguments give an observation no density."""
    given = ", ".join(f"{x[member % len(x)]:g}" for x in arguments)
    message = (
        f"at t = {item.t[0]:g} a particle makes `{item.name}` {item.family}({given}), which has no density"
    )
    hint = (
        "in a stochastic run a count can be 0, and so can what is made from it: "
        "each `sd` and `k` must stay positive, and each `p` between 0 and 1"
    )
    return Diagnostic("E601", message, hint, item.place_of(item.t[0]))
