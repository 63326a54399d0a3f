"""The posterior of a deterministic model, by Markov chains from its modes."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from compartc.diagnostics import Diagnostic
from compartc.inference.bayes.chains import Chains, ConvergenceTarget
from compartc.inference.bayes.modes import Modes, find_modes
from compartc.inference.bayes.posterior import ChainPosterior, kept_draws
from compartc.inference.bayes.posterior_warnings import (
    confounding_warnings,
    mode_warnings,
    prior_warnings,
    undefined_warnings,
)
from compartc.inference.bayes.problem import InferenceProblem
from compartc.inference.bayes.sample_paths import LEAST_PATHS, FutureOf, SamplePaths, no_future, observe
from compartc.inference.fitting.early_chance import early_chance
from compartc.inference.fitting.prediction import Prediction, draw_count
from compartc.model.capabilities import Operation, require
from compartc.simulate.trajectory import Vector


class FitAtMode:
    """The values `best` at the highest mode, with the `prediction` there, whose bands are from draws."""

    def __init__(self, problem: InferenceProblem, modes: Modes, draws: Vector) -> None:
        self._problem, self._modes = problem, modes
        self._likelihood, space = modes.density.likelihood, modes.density.space
        self._draws = draws[:, : len(space.names)]
        self.best = space.values(modes.found[0].point)
        first_draws = self._draws[: draw_count(self._likelihood)]
        self.prediction = Prediction(
            self._likelihood, problem.outline, self.best, first_draws.copy, problem.seed
        )

    def run_warnings(self) -> list[Diagnostic]:
        """Return the warnings of the search for the mode, and of the run there."""
        return self._modes.warnings + self._likelihood.run_warnings(self.best)

    @cached_property
    def early_chance(self) -> list[Diagnostic]:
        """Return a warning if chance decides the timing of the outbreak."""
        problem = self._problem
        return early_chance(
            problem.runner, self._likelihood, self.best, lambda count: self._draws[:count], problem.varying
        )


class McmcPosterior(ChainPosterior):
    """The posterior of a deterministic model."""

    def __init__(
        self, problem: InferenceProblem, precision: ConvergenceTarget, future_of: FutureOf = no_future
    ) -> None:
        require(Operation.SAMPLE, problem.runner.outline.features)
        self._modes = modes = find_modes(problem)
        self.likelihood, self._future_of = modes.density.likelihood, future_of
        draws = Chains(modes, precision, problem.seed).draws
        self._fit = fit = FitAtMode(problem, modes, kept_draws(draws.values, precision.draws))
        super().__init__(problem, precision, draws, modes.density.space, fit.prediction, fit.best)

    @property
    def priors(self) -> dict[str, str]:
        return super().priors | self._modes.density.level_priors

    def pointwise_log_likelihood(self) -> Vector:
        count, length = self.chains.shape[:2]
        values = self.chains.reshape(count * length, -1)[:, : len(self.space.names)]
        return self.likelihood.pointwise(values).reshape(count, length, -1)

    def predict(self) -> Iterator[SamplePaths]:
        """Yield the sample paths of the future. A varying parameter goes on with its walk."""
        future = self._future_of(self.series)
        space, values = self.continued_to(max(item.t[-1] for item in future))
        likelihood = self.likelihood.of(future, space)
        generator = np.random.default_rng([self.problem.seed, 2])
        noise = {}
        if likelihood.is_squares:
            size, members = self.likelihood.size, np.arange(max(LEAST_PATHS, len(values))) % len(values)
            sd = self.likelihood.arguments(self.unknowns)[0][1][members, :1]
            noise["sd"] = sd * np.sqrt(size / generator.chisquare(size, sd.shape))
        for item, arguments in zip(future, likelihood.formulas(values), strict=True):
            draw = partial(likelihood.family(item).draw, generator, **noise)
            yield from observe(item, arguments, draw, likelihood.failure)

    def warnings(self) -> list[Diagnostic]:
        density = self._modes.density
        return [
            *filter(None, [self.failure()]),
            *mode_warnings(self._modes, self.unknowns),
            *confounding_warnings(self._modes),
            *prior_warnings(self.space, self.unknowns),
            *undefined_warnings(density.undefined / density.tried, self.likelihood.failure),
            *self._fit_warnings(self._fit.run_warnings(), self._fit.early_chance),
        ]
