"""The posterior under the Kalman filter's likelihood: by Markov chains, or by importance sampling."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from compartc.diagnostics import Diagnostic
from compartc.diagnostics.options import option
from compartc.inference.bayes.chains import (
    ChainDiagnostics,
    ChainDraws,
    Chains,
    ConvergenceTarget,
    check_size,
)
from compartc.inference.bayes.density import PosteriorDensity
from compartc.inference.bayes.importance import LARGEST_PARETO_K, WeightedDraws, importance_sample
from compartc.inference.bayes.modes import Modes, distinct_modes, refuse_improper
from compartc.inference.bayes.posterior import ChainPosterior
from compartc.inference.bayes.posterior_warnings import mode_warnings, prior_warnings, undefined_warnings
from compartc.inference.bayes.problem import InferenceProblem
from compartc.inference.bayes.sample_paths import FutureOf, SamplePaths
from compartc.inference.bayes.space import ParameterSpace
from compartc.inference.bayes.whitening import WIDEST, Whitening
from compartc.inference.kalman.filter import NOTE
from compartc.inference.kalman.likelihood import KalmanLikelihood, observed_covariance
from compartc.inference.kalman.paths import future_paths
from compartc.inference.kalman.residuals import (
    data_warnings,
    one_step_prediction,
    student_freedom,
    tails_fields,
)
from compartc.inference.observations.observed_data import best_reading
from compartc.inference.observations.series import ObservedSeries
from compartc.simulate.trajectory import Vector

# The degrees of freedom with which the search of a forecast begins, before its errors are known.
_FIRST_FREEDOM = 6.0
# Scoring of a costly likelihood stops at this gain, since a Newton step and the weights follow.
_ROUGH_GAIN = 0.5
_MOST_RUNS_OF_CHAINS = 60_000
# For a forecast from a costly likelihood: the effective draws that are aimed at and that suffice, and the
# most proposals. So much data leave the parameters a small part of its uncertainty.
_FORECAST_DRAWS, _LEAST_FORECAST_DRAWS, _MOST_FORECAST_PROPOSALS = 24, 8, 400
# How many draws of the parameters a forecast's paths are shared among, if the likelihood is cheap.
_DRAWS_WITH_PATHS = 500
_NO_FINDINGS = "The parameters are tuned to forecast, and are no findings."


class KalmanPosterior(ChainPosterior):
    """The posterior of the unknowns, with the hidden states integrated out by the Kalman filter.

    For a forecast, the errors get Student's tails if the data show any. `weighted` has the draws of
    importance sampling, or is None if there are chains.
    """

    def __init__(
        self,
        problem: InferenceProblem,
        precision: ConvergenceTarget,
        future_of: FutureOf,
        hints: Vector | None = None,
    ) -> None:
        """Take as `hints` rows of likely values, from whose median the search starts."""
        check_size(precision, len(problem.names))
        self._is_forecast = bool(future_of(next(iter(problem.readings.values()))))
        searched = {x: self._search(problem, series, hints) for x, series in problem.readings.items()}
        meaning, warnings = best_reading(
            {x: modes.found[0].log_density for x, (_, modes) in searched.items()}
        )
        self._likelihood, self._modes = likelihood, modes = searched[meaning]
        refuse_improper(modes)
        space, filter = modes.density.space, likelihood.filter
        self._future = future_of(list(filter.series))
        self.weighted: WeightedDraws | None = None
        modes.density.tried = modes.density.undefined = 0
        if likelihood.is_costly:
            draws = self._importance_draws(precision, problem.seed)
        else:
            draws = Chains(modes, precision, problem.seed, _MOST_RUNS_OF_CHAINS).draws
        best = space.values(modes.found[0].point)
        terms = filter.terms(space.for_members(best[None]))
        self._run_warnings = warnings + modes.warnings + data_warnings(filter, terms)
        prediction = one_step_prediction(filter, terms, problem.seed)
        super().__init__(problem, precision, draws, space, prediction, best)

    def _search(
        self, problem: InferenceProblem, series: list[ObservedSeries], hints: Vector | None
    ) -> tuple[KalmanLikelihood[ParameterSpace], Modes]:
        """Return the likelihood of one reading of the data, and its posterior's modes."""
        unknowns, filter = problem.unknowns, problem.kalman_filter(series)
        space = problem.space(unknowns.usual)
        likelihood = KalmanLikelihood(filter, space, unknowns.guess)
        density = PosteriorDensity(likelihood)
        candidates = space.coordinates(unknowns.values(unknowns.candidates(problem.starts, problem.seed)))
        if self._is_forecast:
            filter.freedom = _FIRST_FREEDOM
        with likelihood.showing_progress(15 * (len(space.names) + 1), "for the mode"):
            if hints is not None:
                candidates[0] = space.coordinates(np.median(hints, axis=0))
            points = likelihood.first_points(candidates, problem.starts, density.log_density)
            result = likelihood.maximise(density.quadratic_model, points, space.box, _ROUGH_GAIN)
            if self._is_forecast:
                points = np.array([x.point for x in distinct_modes(density, result)])
                filter.freedom = student_freedom(filter.terms(space.for_members(space.values(points[:1]))))
                result = likelihood.maximise(density.quadratic_model, points, space.box, _ROUGH_GAIN)
        found = distinct_modes(density, result)
        found = [x for x in found if x.log_mass > found[0].log_mass - 7]
        warnings = []
        if not result.converged[result.objective.log_density.argmax()]:
            message = "the search for the mode had not converged when it was stopped"
            warnings.append(Diagnostic("W604", message, "give better first guesses, or narrower ranges"))
        whitening = Whitening(density, found[0].point, found[0].fisher_information)
        return likelihood, Modes(density, found, whitening, warnings)

    def _importance_draws(self, precision: ConvergenceTarget, seed: int) -> ChainDraws:
        """Set `weighted`, and return draws with equal weights from it, as one chain."""
        density, mode = self._modes.density, self._modes.found[0]
        space, size = density.space, len(mode.point)
        aimed = enough = precision.effective
        most = int(8 * aimed)
        if self._is_forecast:
            aimed, enough, most = _FORECAST_DRAWS, _LEAST_FORECAST_DRAWS, _MOST_FORECAST_PROPOSALS
        generator = np.random.default_rng([seed, 0])
        with self._likelihood.showing_progress(int(2 * aimed) + size * (size + 3) // 2, "for the posterior"):
            normal = observed_covariance(
                density.log_density, mode.point, mode.fisher_information, space.box, WIDEST
            )
            self.weighted = weighted = importance_sample(density.log_density, *normal, aimed, most, generator)
        values = space.values(weighted.resampled(precision.draws, generator))
        ess = np.full(size, weighted.ess)
        diagnosis = ChainDiagnostics(ess, ess, np.full(size, np.nan))
        # Of the few draws of a forecast, the tail is too short to be judged.
        is_sound = weighted.ess >= enough and (self._is_forecast or weighted.pareto_k < LARGEST_PARETO_K)
        return ChainDraws(values[None], diagnosis, len(weighted.points), is_sound, weighted.is_partial)

    @property
    def filter_note(self) -> str:
        note = f"The likelihood is by {NOTE}."
        if not self._is_forecast:
            return note
        freedom = self._likelihood.filter.freedom
        if freedom < np.inf:
            note += f" Like past errors, the forecast has Student's tails ({freedom:.2g} degrees)."
        return f"{note} {_NO_FINDINGS}"

    @property
    def verdict(self) -> str:
        if self.weighted is None:
            return super().verdict
        return (
            f"Laplace's approximation, corrected by importance sampling: {self.weighted.ess:,.0f} effective "
            f"draws of {self.runs:,}, Pareto k {self.weighted.pareto_k:.2f}"
        ) + ("" if self.has_converged else ", which is NOT good enough")

    @cached_property
    def r0(self) -> Vector | None:
        """Return the draws of R0, which a forecast does not offer."""
        return None if self._is_forecast else super().r0

    @cached_property
    def summary(self) -> dict[str, dict[str, Any]]:
        summary = super().summary
        if self.weighted is not None and "R0" in summary:
            summary["R0"] |= {"ess": min(self.weighted.ess, summary["R0"]["ess"]), "rhat": np.nan}
        return summary

    def failure(self) -> Diagnostic | None:
        if self.weighted is None or self.has_converged:
            return super().failure()
        message = (
            f"the posterior is far from Laplace's approximation, so these draws cannot be trusted: "
            f"importance sampling has {self.weighted.ess:,.0f} effective draws of {self.runs:,}, "
            f"and a Pareto k of {self.weighted.pareto_k:.2f}"
        )
        hint = f"fix or give priors to what the data cannot tell apart, or name fewer in {option('estimate')}"
        return Diagnostic("W606", message, "let it run to the end" if self.is_partial else hint)

    def pointwise_log_likelihood(self) -> Vector:
        """Return each observation's log density given the earlier ones, which scores one-step forecasts."""
        distinct, places = np.unique(self.chains.reshape(-1, len(self.names)), axis=0, return_inverse=True)
        return self._likelihood.pointwise(distinct)[places.ravel()].reshape(*self.chains.shape[:2], -1)

    def predict(self) -> Iterator[SamplePaths]:
        values = self.unknowns[:_DRAWS_WITH_PATHS]
        if self.weighted is not None:
            generator = np.random.default_rng([self.problem.seed, 4])
            values = self.space.values(self.weighted.resampled(_FORECAST_DRAWS, generator))
        members = self.space.for_members(values)
        filter, paths = self._likelihood.filter, self._precision.draws
        return future_paths(filter, self._future, members, len(values), paths, self.problem.seed)

    def warnings(self) -> list[Diagnostic]:
        density = self._modes.density
        warnings = [*filter(None, [self.failure()]), *mode_warnings(self._modes, self.unknowns)]
        if not self._is_forecast:
            warnings += prior_warnings(self.space, self.unknowns)
        warnings += undefined_warnings(density.undefined / max(density.tried, 1), self._likelihood.failure)
        return warnings + self._fit_warnings(self._run_warnings)

    def data_fields(self) -> dict[str, Any]:
        filter = self._likelihood.filter
        fields = filter.json_fields()["filter"] | tails_fields(filter) | {"sampler": "chains"}
        if self.weighted is not None:
            fields |= {"sampler": "importance", "pareto_k": self.weighted.pareto_k, "ess": self.weighted.ess}
        if self._is_forecast:
            fields["note"] = _NO_FINDINGS
        return super().data_fields() | {"filter": fields}
