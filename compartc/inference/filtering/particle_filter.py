"""A particle filter for given data: estimates of the likelihood at many values, on several threads.

Filters are dealt into batches of a fixed size, and each batch has its own random numbers. So the number of
threads changes no result.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import special

from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.diagnostics.options import option
from compartc.inference.filtering.delayed_trials import delayed_trials_warnings
from compartc.inference.filtering.observed_rows import require_distributions, row_at, row_in_words
from compartc.inference.filtering.particles import Particles
from compartc.inference.filtering.stages import check_steps, plan_stages
from compartc.inference.observations.observed_data import best_reading
from compartc.inference.observations.series import ObservedSeries
from compartc.inference.observations.version_notes import data_fields
from compartc.simulate.ensemble import RowsJob
from compartc.simulate.options import RunOptions, fixed_step, solver_settings
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values, some_members

T = TypeVar("T")
# Whole numbers that name a stream of random numbers, such as (the user's seed, the round).
Seed = Sequence[int]

# A batch of this many particles stays in the processor's cache, and is worth the calls from Python.
_PARTICLES_IN_A_BATCH = 8192
# The most numbers that the particles of one filter may hold.
_MOST_HELD = 200_000_000
# To choose the number of particles: how many filters are tried, and with how many particles at first.
_TRIAL_FILTERS, _TRIAL_PARTICLES = 16, 200
# The chosen number keeps one filter below this many updates of a state, but may always reach the second.
_MOST_UPDATES, _ALWAYS_AFFORDABLE, _MOST_CHOSEN = 4e7, 2000, 50_000


class LikelihoodEstimates(NamedTuple):
    """What some filters have found.

    `shares` has each observation's share of the log-likelihood, series by series, and the shape (filters,
    observations). `has_failed` marks the filters in which a particle had no value, for the reason `failure`.
    """

    shares: Vector
    has_failed: NDArray[np.bool_]
    failure: Diagnostic | None

    @property
    def log_likelihoods(self) -> Vector:
        """Return each filter's estimate. It is -inf if the filter died or failed."""
        return np.where(self.has_failed, -np.inf, self.shares.sum(axis=1))

    @classmethod
    def joined(cls, parts: Sequence["LikelihoodEstimates"]) -> "LikelihoodEstimates":
        """Return the estimates of several batches of filters, in order."""
        return cls(
            np.concatenate([part.shares for part in parts]),
            np.concatenate([part.has_failed for part in parts]),
            next((part.failure for part in parts if part.failure), None),
        )


class ParticleFilter:
    """The bootstrap filter of a stochastic model for some series of data.

    Attributes:
        stages: The times at which the particles are weighed.
        size: The number of observations.
        warnings: Those about the times of the data, and about trials that are delayed.
    """

    def __init__(
        self,
        runner: Runner,
        options: RunOptions,
        series: Sequence[ObservedSeries],
        threads: int,
        report_times: Vector | None = None,
    ) -> None:
        """Take the runner that `compare` gives, and options from `with_stochastic_method`."""
        require_distributions(series)
        self.runner, self.outline, self.options = runner, runner.outline, options
        self.series, self.threads = series, threads
        self.size = sum(len(item.t) for item in series)
        self.job = RowsJob(runner, options)
        self._step = fixed_step(self.outline, options)
        self.warnings = check_steps(self.outline, series, self._step)
        binomial_step = self._step if options.method == "binomial" else None
        self.warnings += delayed_trials_warnings(runner.program.graph, series, binomial_step)
        self.stages = plan_stages(series, self.outline.start, self._step, report_times)

    def in_batches(
        self,
        work: Callable[[Particles, slice], T],
        values: Values,
        filters: int,
        particles: int,
        seed: Seed,
        on_progress: Callable[[int], None] | None = None,
        values_per_filter: int = 1,
    ) -> list[T]:
        """Start the filters in batches, do some work with each batch on a thread, and return the results.

        Args:
            work: It is given a batch's new particles, and which of the filters they are.
            values: Each is shared, or has `values_per_filter` members for each filter, which is 1 or
                `particles`.
            filters: How many filters to run.
            particles: How many particles each has.
            seed: The same seed gives the same results.
            on_progress: It is told how many filters are finished.
            values_per_filter: See `values`.
        """
        self._check_memory(particles)
        count = max(math.ceil(filters * particles / _PARTICLES_IN_A_BATCH), 1)
        edges = np.linspace(0, filters, min(count + count % 2, filters) + 1).round().astype(int).tolist()
        batches = [slice(first, last) for first, last in itertools.pairwise(edges)]
        halt = np.zeros(1, dtype=np.uint8)

        def run(batch: slice) -> T:
            members = slice(batch.start * values_per_filter, batch.stop * values_per_filter)
            own_values = some_members(self.outline, values, members)
            own_seed = np.random.SeedSequence(list(seed), spawn_key=(batch.start,))
            started = Particles(self.job, own_values, batch.stop - batch.start, particles, own_seed, halt)
            if self.options.method == "ssa":
                started.limit_growth(max(float(np.nanmax(x.values, initial=0.0)) for x in self.series))
            return work(started, batch)

        # Compiled code does not see Ctrl-C, so even one batch gets a thread, which `halt` stops.
        results = []
        with ThreadPoolExecutor(self.threads) as pool:
            try:
                for batch, result in zip(batches, pool.map(run, batches), strict=True):
                    results.append(result)
                    if on_progress:
                        on_progress(batch.stop)
            finally:
                halt[0] = 1
        return results

    def _check_memory(self, particles: int) -> None:
        """Refuse more particles than memory would hold."""
        most = _MOST_HELD // self._width
        if particles > most:
            message = f"{particles:,} particles of this model would not fit in memory"
            raise error("E505", message, f"give {option('particles', most)} at most")

    @property
    def _width(self) -> int:
        """Return about how many numbers a particle holds."""
        model, rows = self.job.model, max(len(stage.times) for stage in self.stages)
        return 2 * (model.env_size + len(model.labels)) + 2 * rows * model.columns

    def estimate(
        self,
        values: Values,
        filters: int,
        particles: int,
        seed: Seed,
        on_progress: Callable[[int], None] | None = None,
    ) -> LikelihoodEstimates:
        """Run independent filters. Each of the values is shared, or has a member for each filter."""
        parts = self.in_batches(self._estimate_batch, values, filters, particles, seed, on_progress)
        return LikelihoodEstimates.joined(parts)

    def _estimate_batch(self, particles: Particles, _: slice) -> LikelihoodEstimates:
        shares = np.full((particles.filters, self.size), -np.inf)
        for stage in self.stages:
            particles.advance(stage)
            shares[:, stage.positions] = particles.weigh(stage, particles.arguments(stage))
            particles.stop_exploded(shares[:, stage.positions])
            if particles.is_dead.all() or stage is self.stages[-1]:
                break
            particles.resample(stage, particles.draw_ancestors())
        return LikelihoodEstimates(shares, particles.has_failed, particles.failure)

    @property
    def most_particles(self) -> int:
        """Return the largest number of particles that is chosen. It depends on the work, not on the clock."""
        span = self.stages[-1].time - self.outline.start
        steps = span / self._step if self._step else 20 * len(self.stages)
        affordable = _MOST_UPDATES / (max(steps, 1.0) * len(self.job.model.labels))
        chosen = np.clip(affordable, _ALWAYS_AFFORDABLE, _MOST_CHOSEN)
        return rounded_up(min(chosen, _MOST_HELD // self._width // 2))

    def choose_particles(self, values: Values, sd: float, seed: Seed, least: int = 50) -> int:
        """Return how many particles give the log-likelihood at these values about this standard deviation.

        The variance falls as 1 / particles once it is small. It is measured with trial filters, which grow
        until it is. The result is at most `most_particles`.
        """
        particles = min(_TRIAL_PARTICLES, self.most_particles)
        while particles < self.most_particles:
            trial = self.estimate(values, _TRIAL_FILTERS, particles, [*seed, particles])
            if trial.has_failed.all() and trial.failure:
                raise CompartcError(trial.failure)
            logs = trial.log_likelihoods[~trial.has_failed]
            if len(logs) > 1 and np.isfinite(logs).all() and logs.std(ddof=1) < 1.5:
                needed = particles * logs.var(ddof=1) / sd**2
                return min(rounded_up(max(needed, least)), self.most_particles)
            particles *= 4
        return self.most_particles

    def json_fields(self, particles: int) -> dict[str, Any]:
        """Return the entries of a result's JSON that say which data and which filter were used."""
        return {
            **data_fields(self.series),
            "observations": self.size,
            "filter": {
                "kind": "particle",
                "method": self.options.method,
                "dt": solver_settings(self.outline, self.options)[2],
                "particles": particles,
            },
        }

    def note(self, particles: int) -> str:
        """Return the method and the number of particles in words, for a heading."""
        steps = self.options.step_note(self.outline).replace(", sde in", ", in")
        return f"{particles:,} particles, method {self.options.method}{steps}"

    @property
    def order(self) -> NDArray[np.intp]:
        """Return the positions of the observations in the order in which they are weighed."""
        return np.concatenate([stage.positions for stage in self.stages]).astype(np.intp)

    def unexplained(self, shares: Vector, particles: int) -> Diagnostic:
        """Return the error that names the observation at which the last of these dead filters died."""
        order = self.order
        item = row_at(self.series, order[np.isneginf(shares[:, order]).argmax(axis=1).max()])
        message = f"no particle can give {row_in_words(self.outline, item)}"
        hint = (
            "check that row. If it is right, the model rules it out or all but does at these values: "
            f"try others, or more than {particles:,} {option('particles')}, "
            "or allow for stray cases, as in `poisson(I + 0.01)`"
        )
        return Diagnostic("E606", message, hint, item.place_of(item.t[0]))

    def no_likelihood_error(self, found: LikelihoodEstimates, particles: int) -> CompartcError:
        """Return the error for a fit in which each filter has died or failed."""
        if found.has_failed.all() and found.failure:
            return CompartcError(found.failure)
        cause = self.unexplained(found.shares[~found.has_failed], particles)
        hint = (
            "check that row. If it is right, widen the ranges, estimate more, "
            f"give more than {particles:,} {option('particles')}, "
            "or allow for stray cases, as in `poisson(I + 0.01)`"
        )
        message = f"{cause.message}, even at the best values that were found"
        return CompartcError(Diagnostic(cause.code, message, hint, cause.place))


def log_mean_exp(log_likelihoods: Vector) -> tuple[float, float]:
    """Return the logarithm of the mean of several filters' likelihoods, and its standard error.

    The error is by the jackknife, and is infinite if the mean rests on one filter.
    """
    count = len(log_likelihoods)
    with np.errstate(all="ignore"):
        mean = special.logsumexp(log_likelihoods) - np.log(count)
        without_each = special.logsumexp(np.where(np.eye(count), -np.inf, log_likelihoods), axis=1)
        se = np.sqrt((count - 1) * without_each.var())
    return float(mean), float(np.nan_to_num(se, nan=np.inf))


def rounded_up(count: float) -> int:
    """Return the next number that has two significant digits."""
    unit = 10 ** max(math.floor(math.log10(max(count, 1))) - 1, 0)
    return math.ceil(count / unit) * unit


def best_filter(
    filters: dict[str, ParticleFilter], values: Values, particles: int, seed: int
) -> tuple[ParticleFilter, list[Diagnostic]]:
    """Return the filter of the likeliest way to read the data, and the warnings about that choice."""
    if len(filters) == 1:
        return next(iter(filters.values())), []
    logs = {
        meaning: log_mean_exp(x.estimate(values, 4, particles, [seed, 2]).log_likelihoods)[0]
        for meaning, x in filters.items()
    }
    best, warnings = best_reading(logs)
    return filters[best], warnings
