"""Maximum likelihood with a particle filter.

Iterated filtering finds the neighbourhood of the maximum (`search.py`). Many small filters there give a
surface, and so the estimates and their intervals (`design.py`). Fresh filters then give the log-likelihood.
"""

import contextlib
import itertools
import math
from typing import Any

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.diagnostics.options import option
from compartc.inference.filtering.coordinates import ArcsinhCoordinates
from compartc.inference.filtering.design import MOST_ROUNDS, Profiles, refine_profiles
from compartc.inference.filtering.filter_fit import Estimate, Evaluation, FilterFit
from compartc.inference.filtering.intervals import ProfileIntervals, ReproductionNumber, quantities_of
from compartc.inference.filtering.one_step import evaluate
from compartc.inference.filtering.options import FilterOptions, with_stochastic_method
from compartc.inference.filtering.particle_filter import ParticleFilter
from compartc.inference.filtering.search import RIVAL, Swarms, SwarmSearch, candidate_starts
from compartc.inference.filtering.smoothed import SmoothedLikelihood
from compartc.inference.filtering.whole_counts import with_whole_counts
from compartc.inference.fitting.fit import FitResult, FitSettings
from compartc.inference.fitting.unknowns import Unknowns, shared_despite_prior
from compartc.inference.observations.columns import DataSource
from compartc.inference.observations.observed_data import best_reading, compare
from compartc.model.capabilities import Operation, require
from compartc.progress import Progress
from compartc.simulate.options import RunOptions
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values
from compartc.uncertainty.ranges import Vary

# The standard deviation of one filter's log-likelihood that the chosen number of particles aims at.
_AIMED_SD, _LEAST_PARTICLES = 0.4, 200
# An interval that reaches so many times the size of its estimate is open.
_FURTHEST = 1000.0
# The share of the filters near the intervals that may fail without a warning.
_MOST_FAILING = 0.02
# Each part of the work has its own random numbers.
_SEARCH, _CHOICE, _DESIGN, _PAIRS, _EVALUATION = range(5)


class ParticleFitter:
    """Checks the options and the data of a fit on construction. `fit` does the work."""

    def __init__(
        self,
        runner: Runner,
        base: Values,
        data: DataSource,
        estimate: Vary,
        options: RunOptions,
        filtering: FilterOptions,
        settings: FitSettings,
    ) -> None:
        require(Operation.FILTER, runner.outline.features)
        self._starts, self._seed = settings.starts_and_seed()
        self._given_particles: int | None = filtering.particles
        self._options = with_stochastic_method(runner, base, options, self._seed)
        comparison = compare(runner, data, False, settings.period)
        self._filters = {
            meaning: ParticleFilter(comparison.runner, self._options, series, filtering.threads)
            for meaning, series in comparison.readings.items()
        }
        self._filter = next(iter(self._filters.values()))
        self._module = comparison.runner.for_members(self._options).module
        unknowns = self._unknowns = Unknowns(comparison.runner, self._module, base, estimate)
        if self._filter.size <= len(unknowns.names):
            message = f"{self._filter.size} observations cannot determine {len(unknowns.names)} unknowns"
            raise error("E505", message, "estimate fewer, or give more data")
        self._warnings = comparison.warnings + shared_despite_prior(runner.program.graph, unknowns.names)
        self._r0 = ReproductionNumber(runner, unknowns)
        self._deterministic: FitResult | None = None
        # The filter may still find values where the deterministic model has none.
        with contextlib.suppress(CompartcError):
            plain = RunOptions(options.scenario, backend=options.backend)
            self._deterministic = FitResult(runner.at_mean, base, data, estimate, plain, settings)
            unknowns.centre_on(unknowns.guess, self._deterministic.unknowns.usual)
            self._warnings += self._deterministic.prediction.running_totals()
        # What has been found so far, which Ctrl-C keeps.
        self._swarms: Swarms | None = None
        self._profiles: Profiles | None = None
        self._particles = self._given_particles or _LEAST_PARTICLES
        # How many filters were run near the intervals, and the reason for each of those that failed.
        self._filters_near_ends = 0
        self._failures: list[Diagnostic] = []

    def fit(self) -> FilterFit:
        """Return the fit. After Ctrl-C it is partial, unless nothing had been found."""
        try:
            self._refine(self._search())
            return self._finished()
        except KeyboardInterrupt:
            if self._swarms is None:
                raise
            return self._partial(self._swarms)

    def _search(self) -> Swarms:
        """Search under each reading of the data, keep the filter of the best, and return its swarms."""
        candidates = candidate_starts(self._unknowns, self._deterministic, self._starts, self._seed)
        found, failures, done = {}, [], itertools.count(1)
        total = len(self._filters) * (SwarmSearch.passes(self._unknowns) + 1)
        with contextlib.closing(Progress(total, "passes of iterated filtering")) as progress:
            for meaning, filter in self._filters.items():
                search = SwarmSearch(filter, self._unknowns, self._given_particles, [self._seed, _SEARCH])
                try:
                    for swarms in search.run(candidates, self._starts):
                        self._filter, self._swarms = filter, swarms
                        progress.update(next(done))
                    found[meaning] = swarms
                except CompartcError as failure:
                    failures.append(failure)
        if not found:
            raise failures[0]
        logs = {x: float(found[x].log_likelihoods[0]) if x in found else -np.inf for x in self._filters}
        meaning, warnings = best_reading(logs)
        self._filter, self._swarms = self._filters[meaning], found[meaning]
        self._warnings += warnings + self._filter.warnings
        return found[meaning]

    def _refine(self, swarms: Swarms) -> None:
        """Choose the number of particles, and find the maximum and the intervals near the swarms."""
        unknowns, centre = self._unknowns, swarms.centres[0]
        self._particles = self._given_particles or self._filter.choose_particles(
            unknowns.for_one(centre), _AIMED_SD, [self._seed, _CHOICE], _LEAST_PARTICLES
        )
        furthest = _FURTHEST * np.maximum(unknowns.usual, np.abs(centre))
        low = np.where(np.isfinite(unknowns.low), unknowns.low, -furthest)
        high = np.where(np.isfinite(unknowns.high), unknowns.high, furthest)
        generator = np.random.default_rng([self._seed, _DESIGN])
        scale = np.where(low < 0, 1.0, 0.01) * unknowns.usual
        rounds = refine_profiles(
            self._estimate_pairs,
            lambda values, pairs: SmoothedLikelihood(values, pairs, unknowns.usual, low, high),
            _first_design(swarms, ArcsinhCoordinates(scale, low, high), generator),
            quantities_of(unknowns, None if self._r0.at(centre) is None else self._r0),
            generator,
        )
        with contextlib.closing(Progress(MOST_ROUNDS, "rounds at most, for the intervals")) as self._progress:
            for done, profiles in enumerate(rounds, 1):
                self._profiles = profiles
                self._progress.update(done)

    def _estimate_pairs(self, values: Vector, number: int) -> Vector:
        """Return the log-likelihoods of two filters at each row of values, in the round of this number."""
        members = self._unknowns.for_members(values.repeat(2, axis=0))
        seed = [self._seed, _PAIRS, number]
        found = self._filter.estimate(
            members, 2 * len(values), self._particles, seed, lambda _: self._progress.update(number)
        )
        if number == 0 and np.isneginf(found.log_likelihoods).all():
            raise self._filter.no_likelihood_error(found, self._particles)
        if number and found.failure:  # the first round also tries values that are far off
            self._failures += [found.failure] * int(found.has_failed.sum())
        self._filters_near_ends += len(found.has_failed) if number else 0
        return found.log_likelihoods.reshape(-1, 2)

    def _failure_warnings(self) -> list[Diagnostic]:
        """Return a warning if more than a few filters near the estimates and the intervals' ends failed."""
        share = len(self._failures) / max(self._filters_near_ends, 1)
        if share <= _MOST_FAILING:
            return []
        message = (
            f"{share:.0%} of the values that were tried near the intervals have no likelihood; "
            f"in one run, {self._failures[0].message}"
        )
        hint = "they are taken as impossible; if they are not, the intervals are cut short"
        return [Diagnostic("W403", message, hint)]

    def _finished(self) -> FilterFit:
        """Return the fit at the surface's maximum, with the log-likelihood of fresh filters there."""
        assert self._profiles is not None
        surface = self._profiles.surface
        intervals = ProfileIntervals(self._profiles, self._unknowns, self._seed)
        position, whole = self._with_whole_counts(surface)
        inside, values = surface.values(position), intervals.snapped(position)
        inside[list(whole)] = values[list(whole)] = list(whole.values())
        try:
            evaluation, warnings = self._evaluate(values)
        except CompartcError:  # the likelihood may have no value at a bound itself
            if (values == inside).all():
                raise
            values = inside
            evaluation, warnings = self._evaluate(values)
        expected = float(surface.log_likelihoods(position[None])[0])
        allowed = 0.3 + 4 * math.hypot(evaluation.se, surface.standard_error(position))
        if abs(evaluation.log_likelihood - expected) > allowed:
            message = (
                f"fresh filters at the estimates give a log-likelihood of {evaluation.log_likelihood:.6g}, "
                f"and those around them {expected:.6g}, so the estimates and intervals are only a rough guide"
            )
            hint = f"fit again from this result, with more than {self._particles:,} {option('particles')}"
            warnings.append(Diagnostic("W604", message, hint))
        warnings += intervals.warnings(self._particles) + self._failure_warnings()
        return self._result(values, intervals, evaluation, warnings, is_partial=False)

    def _evaluate(self, values: Vector) -> tuple[Evaluation, list[Diagnostic]]:
        seed = [self._seed, _EVALUATION]
        return evaluate(self._filter, self._unknowns.for_one(values), self._particles, seed)

    def _with_whole_counts(self, surface: SmoothedLikelihood) -> tuple[Vector, dict[int, float]]:
        """Return the position of the estimates, and the values of those that are held at whole counts."""
        if not self._options.has_counts:
            return surface.best, {}
        runner, unknowns = self._filter.runner, self._unknowns

        def initial_state(values: Vector) -> Vector:
            return runner.start(self._module, unknowns.for_one(values))[1].ravel()

        return with_whole_counts(surface, unknowns, runner.program.graph, initial_state)

    def _partial(self, swarms: Swarms) -> FilterFit:
        """Return what has been found so far. It has no log-likelihood, as that needs fresh filters."""
        unknown = Evaluation(np.nan, np.nan, np.full((self._filter.size, 3), np.nan))
        message = "the search was interrupted: these estimates are rough, and have no log-likelihood"
        warnings = [Diagnostic("W604", message, "fit again from this result")]
        if self._profiles is None:
            return self._result(swarms.centres[0], None, unknown, warnings, is_partial=True)
        intervals = ProfileIntervals(self._profiles, self._unknowns, self._seed)
        position, whole = self._with_whole_counts(self._profiles.surface)
        values = intervals.snapped(position)
        values[list(whole)] = list(whole.values())
        warnings += intervals.warnings(self._particles) + self._failure_warnings()
        return self._result(values, intervals, unknown, warnings, is_partial=True)

    def _result(
        self,
        values: Vector,
        intervals: ProfileIntervals | None,
        evaluation: Evaluation,
        warnings: list[Diagnostic],
        is_partial: bool,
    ) -> FilterFit:
        names, r0 = self._unknowns.names, self._r0.at(values)
        found = {name: Estimate(value) for name, value in zip(names, values.tolist(), strict=True)}
        r0_found = None if r0 is None else Estimate(r0)
        if intervals is not None:
            found = intervals.of_unknowns(values)
            if r0 is not None and intervals.has_r0:
                r0_found = intervals.of_r0(self._r0, r0)
        return FilterFit(
            outline=self._filter.outline,
            options=self._options,
            series=self._filter.series,
            found=found,
            r0_found=r0_found,
            r0_caveats=[] if r0 is None else self._r0.caveats(values),
            evaluation=evaluation,
            filter_fields=self._filter.json_fields(self._particles),
            note=self._filter.note(self._particles),
            search_warnings=self._warnings + warnings,
            is_partial=is_partial,
            remainders=intervals.of_remainders(values) if intervals else {},
        )


def _first_design(swarms: Swarms, coordinates: ArcsinhCoordinates, generator: np.random.Generator) -> Vector:
    """Return rows of values around each of the best swarms, with 1 to 4 times its own spread."""
    is_rival = swarms.log_likelihoods > swarms.log_likelihoods[0] - RIVAL
    size = swarms.values.shape[2]
    count = math.ceil((20 + 8 * size) / is_rival.sum())
    groups: list[Any] = []
    for points in coordinates.points(swarms.values[is_rival]):
        centre = np.median(points, axis=0)
        covariance = np.atleast_2d(np.cov(points.T))
        # A swarm that has few ancestors is too thin in some directions.
        covariance += np.diag(0.1 * covariance.diagonal() + 1e-6)
        offsets = generator.standard_normal((count, size)) @ np.linalg.cholesky(covariance).T
        groups += [centre[None], centre + np.geomspace(1, 4, count)[:, None] * offsets]
    return coordinates.values(coordinates.reflected(np.vstack(groups)))
