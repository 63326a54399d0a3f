"""A stochastic model's forecast with nothing to estimate: from the filtered states at the given values."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic, as_dicts
from compartc.diagnostics.options import option
from compartc.inference.bayes.problem import InferenceProblem
from compartc.inference.bayes.sample_paths import FutureOf, SamplePaths, SmoothedValues, observe_hidden_paths
from compartc.inference.filtering.particle_filter import best_filter
from compartc.inference.filtering.paths import PathFilter
from compartc.inference.fitting.prediction import FittedValues
from compartc.progress import Progress

_FILTERS = 16
# The standard deviation of one filter's log-likelihood that the chosen number of particles aims at.
_AIMED_SD, _LEAST_PARTICLES = 0.3, 1000
# With fewer filters in effect, the forecast rests on the luckiest.
_FEW_FILTERS = 5


class GivenValues:
    """What stands for a posterior when all values are given: paths of the hidden states, given the data.

    Several filters are run, and each gives a share of the `draws` paths that is as its likelihood.
    """

    has_converged = True
    is_partial = False

    def __init__(self, problem: InferenceProblem, draws: int, future_of: FutureOf) -> None:
        assert problem.filtering
        self.problem, self.outline = problem, problem.outline
        self._values, seed = problem.fixed_values.values, problem.seed
        by_reading = {meaning: problem.particle_filter(x) for meaning, x in problem.readings.items()}
        self._plain, warnings = best_filter(
            by_reading, self._values, problem.filtering.particles or _LEAST_PARTICLES, seed
        )
        self._warnings = problem.warnings + warnings
        self.series = list(self._plain.series)
        self._particles = problem.filtering.particles or self._plain.choose_particles(
            self._values, _AIMED_SD, [seed, 1], _LEAST_PARTICLES
        )
        self._filter = PathFilter(self._plain, future_of(self.series))
        paths = min(self._particles, -(-2 * draws // _FILTERS))
        with contextlib.closing(Progress(_FILTERS, "filters")) as progress:
            drawn = self._filter.draw(
                self._values, _FILTERS, self._particles, paths, [seed, 0], progress.update
            )
        logs, self._failure = drawn.estimates.log_likelihoods, drawn.estimates.failure
        if drawn.estimates.has_failed.any() and self._failure:
            raise CompartcError(self._failure)
        if np.isneginf(logs).all():
            raise CompartcError(self._plain.unexplained(drawn.estimates.shares, self._particles))
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        self._effective = 1 / (weights @ weights)
        generator = np.random.default_rng([seed, 4])
        counts = generator.multinomial(draws, weights)
        filters = np.repeat(np.arange(_FILTERS), counts)
        own = np.concatenate([np.arange(count) % paths for count in counts])
        order = generator.permutation(draws)
        self._future = drawn.future[filters[order], own[order]]
        self.prediction: FittedValues = SmoothedValues(
            self.series, self.outline, drawn.past[filters[order], own[order]], seed
        )
        self._warnings += self._filter.warnings + drawn.warnings

    @property
    def filter_note(self) -> str:
        return f"The model is stochastic: filters of {self._plain.note(self._particles)}."

    def predict(self) -> Iterator[SamplePaths]:
        return observe_hidden_paths(self._filter.future, self._future, self.problem.seed, self._failure)

    def warnings(self) -> list[Diagnostic]:
        """Return all warnings, beginning with that the values are taken as certain."""
        warnings = [certain_values_warning()]
        if self._effective < _FEW_FILTERS:
            message = (
                f"only {self._effective:.2g} of {_FILTERS} filters in effect explain the data, "
                "so the forecast's intervals may be too narrow"
            )
            hint = f"give more than {self._particles:,} {option('particles')}, or values that suit the data"
            warnings.append(Diagnostic("W615", message, hint))
        return [*warnings, *self._warnings, *self.prediction.running_totals(), *self.prediction.misfits()]

    def json_fields(self) -> dict[str, Any]:
        """Return the entries that a posterior's JSON has. Those about the unknowns are empty."""
        return fields_without_unknowns(
            self.problem, self._plain.json_fields(self._particles), self.warnings()
        )


def certain_values_warning() -> Diagnostic:
    """Return the warning of a forecast that takes all values as certain."""
    message = "nothing is estimated, so the uncertainty of the values is missing from this forecast"
    hint = f"give a `prior` to each that is not known, or name it in {option('estimate')}"
    return Diagnostic("W601", message, hint)


def fields_without_unknowns(
    problem: InferenceProblem, of_filter: dict[str, Any], warnings: list[Diagnostic]
) -> dict[str, Any]:
    """Return the entries of a posterior's JSON for a forecast that has none."""
    return {
        "model": problem.outline.name,
        "scenario": problem.options.scenario,
        "seed": problem.seed,
        **of_filter,
        "priors": {},
        "posterior": {},
        "r0": None,
        "varying": None,
        "chains": 0,
        "converged": True,
        "partial": False,
        "warnings": as_dicts(problem.outline.warnings, warnings),
    }
