"""The result of `filter`: the likelihood at given values, and the hidden states with their bands.

Several independent filters are run. Their spread gives the standard error of the likelihood.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from compartc.diagnostics import CompartcError, Diagnostic, once_each
from compartc.diagnostics.options import option
from compartc.inference.filtering.observed_rows import row_in_words
from compartc.inference.filtering.options import FilterOptions, with_stochastic_method
from compartc.inference.filtering.particle_filter import ParticleFilter, best_filter, log_mean_exp
from compartc.inference.filtering.particles import Particles
from compartc.inference.filtering.stages import Stage
from compartc.inference.filtering.states_table import StatesTable, report_times, shown_formulas
from compartc.inference.observations.columns import DataSource
from compartc.inference.observations.observed_data import compare
from compartc.inference.observations.series import ObservedSeries
from compartc.model.capabilities import Operation, require
from compartc.progress import Progress
from compartc.simulate.arguments import check_count
from compartc.simulate.options import RunOptions
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values

REPLICATES = 10
ENDS = (0.025, 0.975)
# The standard deviation of one filter's log-likelihood that the chosen number of particles aims at.
_AIMED_SD, _LEAST_PARTICLES = 0.15, 2000
# Above this one, the mean rests on the luckiest filter.
_UNRELIABLE_SD = 1.5
# With fewer effective particles, the states have no band to speak of.
_FEW_EFFECTIVE = 10


class _Record(NamedTuple):
    """What some filters have found. The first axis of each array counts the filters."""

    # By observation: its share of the log-likelihood; and its predicted mean and the ends of its band.
    shares: Vector
    predicted: Vector
    # By stage: the effective number of particles; and each column's mean and the ends of its band.
    effective: Vector
    states: Vector
    warnings: list[Diagnostic]


class FilterResult(StatesTable):
    """The particle filter at given values, which is run on construction.

    Attributes:
        log_likelihood: The logarithm of the mean of the filters' likelihoods, and `se` its standard error.
    """

    def __init__(
        self,
        runner: Runner,
        values: Values,
        data: DataSource,
        options: RunOptions,
        filtering: FilterOptions,
        period: Any,
        seed: Any,
    ) -> None:
        require(Operation.FILTER, runner.outline.features)
        seed = check_count("seed", seed, least=0)
        super().__init__(runner, values, with_stochastic_method(runner, values, options, seed), seed)
        self._shown = shown_formulas(runner.program.graph)
        comparison = compare(runner, data, False, period, list(self._shown.values()))
        self.warnings += comparison.warnings
        filters = {
            meaning: ParticleFilter(
                comparison.runner, self.options, series, filtering.threads, report_times(series)
            )
            for meaning, series in comparison.readings.items()
        }
        self.filter, warnings = best_filter(filters, values, filtering.particles or _LEAST_PARTICLES, seed)
        self.warnings += warnings
        self.series = self.filter.series
        self.t = np.array([stage.time for stage in self.filter.stages])
        self.particles = filtering.particles or self.filter.choose_particles(
            values, _AIMED_SD, [self.seed, 1], _LEAST_PARTICLES
        )
        self._record = self._run()
        self._log_likelihoods = self._record.shares.sum(axis=1)
        if np.isneginf(self._log_likelihoods).all():
            raise CompartcError(self.filter.unexplained(self._record.shares, self.particles))
        self.filters = len(self._log_likelihoods)
        self.log_likelihood, self.se = log_mean_exp(self._log_likelihoods)
        self.shares = self._shares()
        self.shares_by_time, self.is_observed = self._shares_by_time(), self._is_observed()
        self.states, self.predicted = self._states(), self._predicted()
        self.warnings += self.filter.warnings + self._record.warnings + self._precision_warnings()

    def _run(self) -> _Record:
        """Run the filters, and join their records. After Ctrl-C, those that are finished are kept."""
        finished: dict[int, _Record] = {}

        def run_batch(particles: Particles, batch: slice) -> None:
            finished[batch.start] = self._record_batch(particles)

        try:
            with contextlib.closing(Progress(REPLICATES, "filters")) as progress:
                self.filter.in_batches(
                    run_batch, self._values, REPLICATES, self.particles, [self.seed, 0], progress.update
                )
        except KeyboardInterrupt:
            if not finished:
                raise
            self.is_partial = True
        records = [finished[first] for first in sorted(finished)]
        return _Record(
            np.concatenate([x.shares for x in records]),
            np.concatenate([x.predicted for x in records]),
            np.concatenate([x.effective for x in records]),
            np.concatenate([x.states for x in records]),
            once_each(warning for x in records for warning in x.warnings),
        )

    def _record_batch(self, particles: Particles) -> _Record:
        """Run one batch of filters through the stages. Raise CompartcError if a particle fails."""
        filters, stages, size = particles.filters, self.filter.stages, self.filter.size
        record = _Record(
            np.full((filters, size), -np.inf),
            np.full((filters, size, 3), np.nan),
            np.zeros((filters, len(stages))),
            np.full((filters, len(stages), len(self.names), 3), np.nan),
            [],
        )
        generator = particles.generator.spawn(1)[0]
        faults = []
        for k, stage in enumerate(stages):
            particles.advance(stage)
            arguments = particles.arguments(stage)
            was_alive = ~particles.is_dead
            record.shares[:, stage.positions] = particles.weigh(stage, arguments)
            particles.stop_exploded(record.shares[:, stage.positions])
            if particles.failure:
                raise CompartcError(particles.failure)
            for position, item, its_arguments in zip(stage.positions, stage.observed, arguments, strict=True):
                by_filter = [
                    np.broadcast_to(x, filters * particles.size).reshape(filters, -1) for x in its_arguments
                ]
                alive = [x[was_alive] for x in by_filter]
                record.predicted[was_alive, position] = predicted_band(item, alive, generator)
            if particles.is_dead.all():
                break
            record.effective[:, k] = particles.effective_sizes
            ancestors = particles.draw_ancestors()
            record.states[:, k] = self._filtered_states(
                particles, stage, stages[k - 1] if k else None, ancestors
            )
            faults += [fault for _, fault in particles.result.faults.values()]
            particles.resample(stage, ancestors)
        record.warnings.extend(once_each(faults) + particles.result.warnings() + particles.start_warnings)
        return record

    @np.errstate(all="ignore")
    def _filtered_states(
        self, particles: Particles, stage: Stage, previous: Stage | None, ancestors: Any
    ) -> Vector:
        """Return the mean and the ends of the band of each column: (filters, columns, 3). NaN if dead."""
        members = particles.filters * particles.size
        columns: list[Vector] = [particles.rows[:, -1, : self.outline.size(self.outline.compartments)]]
        if self._shown:
            since = np.searchsorted(stage.times, previous.time if previous else self.outline.start)
            outputs = list(particles.outputs(stage, [since, len(stage.times) - 1]).values())
            columns += [x[:, 1].reshape(members, -1) for x in outputs[-len(self._shown) :]]
        values = np.hstack(columns)
        shape = particles.filters, particles.size, -1
        weights = particles.weights[..., None]
        means = np.where(weights > 0, weights * values.reshape(shape), 0.0).sum(axis=1) / weights.sum(axis=1)
        ends = np.quantile(values[ancestors].reshape(shape), ENDS, axis=1, method="inverted_cdf")
        return np.where(particles.is_dead[:, None, None], np.nan, np.stack([means, *ends], axis=-1))

    def _shares(self) -> Vector:
        """Return each observation's share of `log_likelihood`, series by series. They add up to it."""
        order = self.filter.order
        so_far = special.logsumexp(self._record.shares[:, order].cumsum(axis=1), axis=0) - np.log(
            self.filters
        )
        shares = np.empty(len(order))
        shares[order] = np.diff(so_far, prepend=0.0)
        return shares

    def _shares_by_time(self) -> Vector:
        """Return each stage's share of `log_likelihood`."""
        shares = self.shares
        return np.array([shares[stage.positions].sum() for stage in self.filter.stages])

    def _is_observed(self) -> Any:
        """Return which stages have an observation."""
        return np.array([bool(stage.observed) for stage in self.filter.stages])

    @property
    def effective(self) -> Vector:
        """Return the effective number of particles at each stage, as the mean over the filters."""
        return self._record.effective.mean(axis=0)

    def _states(self) -> Vector:
        """Return each column's mean and the ends of its 95% band, of shape (stages, columns, 3)."""
        is_alive = (self._record.effective > 0)[..., None, None]
        return np.where(is_alive, self._record.states, 0.0).sum(axis=0) / is_alive.sum(axis=0)

    def _predicted(self) -> Vector:
        """Return each observation's mean and 95% band given the earlier times: (observations, 3)."""
        return np.nanmean(self._record.predicted, axis=0)

    def _precision_warnings(self) -> list[Diagnostic]:
        """Return warnings of filters that died, of a likelihood that is unreliable, and of few particles."""
        warnings = []
        more = f"give more than {self.particles:,} {option('particles')}"
        is_dead = np.isneginf(self._log_likelihoods)
        if is_dead.any():
            cause = self.filter.unexplained(self._record.shares[is_dead], self.particles)
            message = f"in {is_dead.sum()} of {self.filters} filters, which count as 0, {cause.message}"
            warnings.append(Diagnostic("W615", message, f"check that row, and {more}", cause.place))
        elif self.filters > 1 and (sd := self._log_likelihoods.std(ddof=1)) > _UNRELIABLE_SD:
            message = (
                f"the log-likelihoods of the {self.filters} filters have a standard deviation of {sd:.2g}, "
                "so the estimate is probably too low, and its standard error too small"
            )
            warnings.append(Diagnostic("W615", message, f"{more}, or values that suit the data better"))
        stages = self.filter.stages
        is_thin = (self.effective < min(_FEW_EFFECTIVE, self.particles / 2)) & self.is_observed
        if is_thin.any() and not is_dead.any():
            k = int(np.where(is_thin, self.effective, np.inf).argmin())
            item = stages[k].observed[int(self.shares[stages[k].positions].argmin())]
            message = (
                f"only {self.effective[k]:.2g} of {self.particles:,} particles in effect explain "
                f"{row_in_words(self.outline, item)}, "
                "so the states there are unreliable and their bands too narrow"
            )
            if is_thin.sum() > 1:
                message += f"; {is_thin.sum()} times have fewer than {_FEW_EFFECTIVE}"
            hint = f"check that row, and {more}; or allow for more noise"
            warnings.append(Diagnostic("W615", message, hint, item.place_of(item.t[0])))
        return warnings

    def _diagnostic_columns(self) -> dict[str, Vector]:
        return {"ess": self.effective}

    def _filter_fields(self) -> dict[str, Any]:
        return self.filter.json_fields(self.particles) | {"filters": self.filters}


def predicted_band(item: ObservedSeries, arguments: list[Vector], generator: np.random.Generator) -> Vector:
    """Return an observation's mean and the ends of its band, from arguments of shape (filters, particles)."""
    draws = item.distribution().exact_draw(generator, *arguments)
    return np.column_stack([draws.mean(axis=1), *np.quantile(draws, ENDS, axis=1, method="inverted_cdf")])
