"""The posterior of a stochastic model, by particle Markov chains."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic
from compartc.diagnostics.options import option
from compartc.inference.bayes.chains import ConvergenceTarget
from compartc.inference.bayes.particle_chains import ParticleChains
from compartc.inference.bayes.posterior import ChainPosterior, kept_draws
from compartc.inference.bayes.posterior_warnings import prior_warnings, undefined_warnings
from compartc.inference.bayes.problem import InferenceProblem
from compartc.inference.bayes.pseudo_marginal import NOISE_POINTS
from compartc.inference.bayes.sample_paths import (
    FutureOf,
    SamplePaths,
    SmoothedValues,
    by_series,
    observe_hidden_paths,
)
from compartc.inference.bayes.warm_up import WarmUp
from compartc.inference.filtering.paths import PathFilter
from compartc.inference.observations.observed_data import best_reading
from compartc.simulate.trajectory import Vector

# The noise of the log-likelihood above which chains stick; and above which it is why they did not converge.
_STICKY_NOISE, _SUSPECT_NOISE = 1.7, 1.2
_MOST_FOR_BANDS = 4000
# The most particles with which the readings of the data are compared at first.
_MOST_FOR_READINGS = 400


class ParticlePosterior(ChainPosterior):
    """The joint posterior of the unknowns and the hidden states. Each draw has its own path of those.

    `noise` is the standard deviation of the log-likelihood's estimates, or None after Ctrl-C.
    """

    def __init__(
        self,
        problem: InferenceProblem,
        precision: ConvergenceTarget,
        future_of: FutureOf,
        hints: Vector | None = None,
    ) -> None:
        """Take as `hints` rows of likely values, from which the warm-up starts."""
        warm_up, self._run_warnings = _warm_up_best_reading(problem, hints)
        warm_up.refuse_hopeless()
        warm_up.refuse_improper()
        self._density = density = warm_up.density
        space, series = density.space, list(density.filter.series)
        self._filter = PathFilter(density.filter, future_of(series))
        tried, undefined = density.runs, density.undefined
        self._chains = chains = ParticleChains(warm_up, self._filter, precision, problem.seed)
        # The warm-up tries wild values, which say nothing against the posterior.
        share = (density.undefined - undefined) / (density.runs - tried)
        self._run_warnings += self._filter.warnings + undefined_warnings(share, density.failure)
        count, length, _ = chains.draws.values.shape
        places = kept_draws(np.indices((count, length)).transpose(1, 2, 0), precision.draws)
        self._kept = [chains.states[chain][step] for chain, step in places]
        paths = np.array([x.past for x in self._kept[:: len(places) // _MOST_FOR_BANDS + 1]])
        prediction = SmoothedValues(series, problem.outline, paths, problem.seed)
        best = np.median(chains.draws.values, axis=(0, 1))
        super().__init__(problem, precision, chains.draws, space, prediction, best)
        self.noise: float | None = None
        if not self.is_partial:
            try:
                self._check_filters()
            except KeyboardInterrupt:
                self.is_partial = True

    def _check_filters(self) -> None:
        """Measure the noise over the posterior, and add the warnings of the runs at its median."""
        particles = self._chains.particles
        points = np.array([x.point for x in self._kept])
        picked = np.linspace(0, len(points) - 1, NOISE_POINTS).astype(int)
        self.noise = self._density.noise(points[picked], particles)
        values = self.space.for_members(self.best[None])
        self._run_warnings += self._filter.draw(values, 1, particles, 1, [self.problem.seed, 5]).warnings

    @property
    def filter_note(self) -> str:
        return f"The model is stochastic: filters of {self._density.filter.note(self._chains.particles)}."

    def pointwise_log_likelihood(self) -> Vector:
        """Return the log density of each observation given each draw's own path of the hidden states.

        Given the path the observations are independent, which is what leave-one-out by importance sampling
        needs. The filter's shares of the likelihood are not: each is conditional on the earlier rows.
        """
        paths = np.array([x.past for chain in self._chains.states for x in chain])
        columns = [
            item.distribution(rows=slice(k, k + 1)).exact_log_density(value, *(x[:, k] for x in arguments))
            for item, arguments in zip(self.series, by_series(self.series, paths), strict=True)
            for k, value in enumerate(item.values)
        ]
        return np.column_stack(columns).reshape(*self.chains.shape[:2], -1)

    def predict(self) -> Iterator[SamplePaths]:
        # The first path of every draw, then the second, so that any first part is a fair sample.
        paths = np.concatenate(list(np.stack([x.future for x in self._kept], axis=1)))
        return observe_hidden_paths(self._filter.future, paths, self.problem.seed, self._density.failure)

    def warnings(self) -> list[Diagnostic]:
        return [
            *filter(None, [self.failure()]),
            *self._sticking(),
            *prior_warnings(self.space, self.unknowns),
            *self._fit_warnings(self._run_warnings),
        ]

    def _sticking(self) -> Iterator[Diagnostic]:
        """Yield a warning if the particles are too few."""
        if self.noise and self.noise > (_STICKY_NOISE if self.has_converged else _SUSPECT_NOISE):
            particles = self._chains.particles
            message = (
                f"with {particles:,} particles the log-likelihood has a standard deviation of "
                f"{self.noise:.2g}, so the chains stick: they accepted {self._chains.acceptance:.1%} of "
                "their proposals"
            )
            hint = (
                f"it should be about 1: give {option('particles', round(particles * self.noise**2))} or more"
            )
            yield Diagnostic("W615", message, hint)

    def data_fields(self) -> dict[str, Any]:
        fields = self._density.filter.json_fields(self._chains.particles)["filter"]
        fields |= {"log_likelihood_sd": self.noise, "acceptance": self._chains.acceptance}
        return super().data_fields() | {"filter": fields}


def _warm_up_best_reading(problem: InferenceProblem, hints: Vector | None) -> tuple[WarmUp, list[Diagnostic]]:
    """Return the warm-up for the reading of the data that fits best, and a warning of any choice."""
    if len(problem.readings) == 1:
        return WarmUp(problem, next(iter(problem.readings.values())), hints), []
    # A wrong reading would ask for very many particles, only to lose.
    rough = _warm_ups(problem, hints, _MOST_FOR_READINGS) or _warm_ups(problem, hints, None)
    logs = dict.fromkeys(problem.readings, -np.inf) | {k: x.log_likelihood() for k, x in rough.items()}
    best, warnings = best_reading(logs)
    return WarmUp(problem, problem.readings[best], hints), warnings


def _warm_ups(problem: InferenceProblem, hints: Vector | None, most: int | None) -> dict[str, WarmUp]:
    """Return the warm-up of each reading that some values explain, with at most so many particles."""
    warm_ups = {}
    for meaning, series in problem.readings.items():
        try:
            warm_ups[meaning] = WarmUp(problem, series, hints, most)
        except CompartcError as failure:
            if failure.diagnostics[-1].code != "E606":
                raise
    return warm_ups
