"""The maximum-likelihood fit to data, with its intervals and warnings.

The costly parts are worked out when they are first read. A *reading* is one way to take what the rows of the
data mean (see `observations/comparison.py`). Each is fitted, and the best is kept.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from compartc.analysis.summaries.ensembles import SummariesJob
from compartc.diagnostics import CompartcError, Diagnostic, as_dicts, error
from compartc.inference.fitting.early_chance import early_chance
from compartc.inference.fitting.likelihood import NUDGE, Likelihood, QuadraticModel
from compartc.inference.fitting.magnitudes import search_magnitudes
from compartc.inference.fitting.prediction import Prediction, normal_draws
from compartc.inference.fitting.profile import ProfileEnds, covariance, profile
from compartc.inference.fitting.scoring import ScoringResult, fisher_scoring
from compartc.inference.fitting.unknowns import Unknowns, best_starts, shared_despite_prior
from compartc.inference.observations.columns import DataSource
from compartc.inference.observations.observed_data import best_reading, compare
from compartc.inference.observations.weekdays import weekday_fields
from compartc.model.capabilities import Operation, require
from compartc.simulate.arguments import check_count
from compartc.simulate.options import RunOptions, solver_settings
from compartc.simulate.runner import Runner
from compartc.simulate.tasks import Task
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values
from compartc.spelling import listed
from compartc.uncertainty.ranges import Vary

_ROUGH_RTOL = 1e-5
_MOST_STARTS = 10_000
# R0 is profiled in coordinates like those of the parameters.
_R0_SCALE = 1e-3
# How often a search begins again from a better point, and the gain in log-likelihood that is worth it.
_MOST_ROUNDS, _WORTHWHILE = 6, 0.01


class FitSettings(NamedTuple):
    """The options of a fit or a posterior, as the user gave them and not yet checked."""

    starts: Any = 8
    seed: Any = 0
    least_squares: bool = False
    period: Any = None

    def starts_and_seed(self) -> tuple[int, int]:
        """Check and return the number of starts and the seed."""
        return check_count("starts", self.starts, most=_MOST_STARTS), check_count("seed", self.seed, least=0)


class FitResult:
    """A fit by maximum likelihood or least squares, which is made on construction.

    `values` are the estimates, in the order of `unknowns.names`. The search begins again, in rescaled
    coordinates, as long as a better point or a better scale turns up.
    """

    def __init__(
        self,
        runner: Runner,
        base: Values,
        data: DataSource,
        estimate: Vary,
        options: RunOptions,
        search: FitSettings,
    ) -> None:
        require(Operation.FIT, runner.outline.features)
        options = options.for_many_runs()
        solver_settings(runner.outline, options)
        self._runner, self.outline, self.options = runner, runner.outline, options
        self._starts, self._seed = search.starts_and_seed()
        comparison = compare(runner, data, search.least_squares, search.period)
        self.unknowns = Unknowns(
            comparison.runner, comparison.runner.for_members(options).module, base, estimate
        )
        self._data_warnings = comparison.warnings + shared_despite_prior(
            runner.program.graph, self.unknowns.names
        )
        self.is_squares = comparison.is_squares
        rough = (
            options if self.outline.discrete else options._replace(rtol=max(_ROUGH_RTOL, options.rtol or 0))
        )
        self._likelihoods = {
            meaning: [
                Likelihood(comparison.runner, x, self.unknowns, series, self.is_squares)
                for x in (options, rough)
            ]
            for meaning, series in comparison.readings.items()
        }
        self._fit()
        for _ in range(_MOST_ROUNDS):
            centre = self._better_centre()
            if centre is None:
                break
            self.unknowns.centre_on(*centre)
            self._fit()
        if not np.isfinite(self.log_likelihood):
            raise self.likelihood.no_start_error()

    @np.errstate(all="ignore")
    def _better_centre(self) -> tuple[Vector, Vector] | None:
        """Return values to search from again and their usual sizes, or None if the fit stands.

        A sharp maximum that fits the data closely is spared the costly checks.
        """
        unknowns = self.unknowns
        information = self._at_best.fisher_information[0]
        usual = unknowns.sizes_at(self._best, information)
        is_coarse = usual < 1e-3 * unknowns.usual
        is_finite = np.isfinite(self.log_likelihood)
        if is_finite and self.prediction.is_exact:
            return None
        is_sharp = (
            self._converged and not self._at_bound.any() and covariance(information, 1.0).max() < 0.1**2
        )
        if is_sharp and self.prediction.is_close:
            return (self.values, usual) if is_coarse.any() else None
        exact, rough = self._likelihoods[self._meaning]
        values, sizes, log_likelihood = search_magnitudes(exact, rough, self.values, self._starts, self._seed)
        if log_likelihood > self.log_likelihood + _WORTHWHILE:
            return values, sizes
        if is_coarse.any():
            return self.values, usual
        if is_finite and self._ends.highest[1] > self.log_likelihood + _WORTHWHILE:
            point = self._ends.highest[0]
            information = exact.quadratic_model(point[None]).fisher_information[0]
            return unknowns.values(point), unknowns.sizes_at(point, information)
        return None

    def _fit(self) -> None:
        """Fit each reading of the data, and keep the best."""
        for name in ("_ends", "prediction"):
            self.__dict__.pop(name, None)
        fits = {
            meaning: (exact, self._search(exact, rough))
            for meaning, (exact, rough) in self._likelihoods.items()
        }
        maxima = {meaning: float(result.objective.log_density.max()) for meaning, (_, result) in fits.items()}
        self._meaning, reading_warnings = best_reading(maxima)
        self._warnings = self._data_warnings + reading_warnings
        self.likelihood, result = fits[self._meaning]
        self._keep_best(result)

    def _search(self, likelihood: Likelihood[Unknowns], screen: Likelihood[Unknowns]) -> ScoringResult:
        """Maximise `likelihood` from the candidates that the cheaper likelihood `screen` rates best."""
        if likelihood.size <= len(self.unknowns.names):
            message = f"{likelihood.size} observations cannot determine {len(self.unknowns.names)} unknowns"
            raise error("E505", message, "estimate fewer, or give more data")
        points = self.unknowns.candidates(self._starts, self._seed)
        chosen = best_starts(points, screen.heights(self.unknowns.values(points)), self._starts)
        return fisher_scoring(
            lambda x, _: likelihood.quadratic_model(x),
            chosen,
            bounds=self.unknowns.box,
            tol=1e-11,
            best_only=True,
        )

    def _keep_best(self, result: ScoringResult) -> None:
        """Set the estimates from the start that ended highest."""
        unknowns = self.unknowns
        k = int(result.objective.log_density.argmax())
        self._best = result.points[k]
        self._at_best = QuadraticModel(*(part[k : k + 1] for part in result.objective))
        # Unknowns without any effect keep their first guess, where that does as well.
        has_no_effect = self._at_best.fisher_information[0].diagonal() == 0
        if has_no_effect.any():
            point = np.clip(
                np.where(has_no_effect, unknowns.coordinates(unknowns.guess), self._best),
                *(unknowns.box + np.array([[NUDGE], [-NUDGE]])),
            )
            at_point = self.likelihood.quadratic_model(point[None])
            if at_point.log_density[0] >= self._at_best.log_density[0] - 1e-6:
                self._best, self._at_best = point, at_point
        self._converged = bool(result.converged[k])
        self._at_bound = self._bounds_reached(self._best)
        self.values = unknowns.values(self._best)
        self.log_likelihood = float(self._at_best.log_density[0])
        if self._at_bound.any():  # the search keeps a little way inside
            snapped = self._snapped(self._best)
            log_likelihood = float(self.likelihood.heights(snapped[None])[0])
            if log_likelihood >= self.log_likelihood - 1e-6:
                self.values, self.log_likelihood = snapped, log_likelihood

    def _bounds_reached(self, point: Vector) -> Any:
        """Return whether each coordinate is at its lower and its upper bound: shape (2, unknowns)."""
        return np.abs(point - self.unknowns.box) <= 1.01 * NUDGE

    def _snapped(self, point: Vector) -> Vector:
        """Return the values at a point, with those that have reached a finite bound set exactly to it."""
        ends = np.array([self.unknowns.low, self.unknowns.high])
        at_low, at_high = self._bounds_reached(point) & np.isfinite(ends)
        return np.where(at_low, ends[0], np.where(at_high, ends[1], self.unknowns.values(point)))

    @property
    def estimates(self) -> dict[str, float]:
        return dict(zip(self.unknowns.names, self.values.tolist(), strict=True))

    @property
    def aic(self) -> float:
        """Return Akaike's information criterion. The variance of least squares counts as a parameter."""
        return 2 * (len(self.values) + self.is_squares) - 2 * self.log_likelihood

    @property
    def _drop(self) -> float:
        """Return how far the log-likelihood falls at the ends of a 95% interval.

        That is by the likelihood-ratio test, or for least squares by the F test.
        """
        size = self.likelihood.size
        if not self.is_squares:
            return float(special.ndtri(0.975) ** 2 / 2)
        freedom = size - len(self.values)
        return float(size / 2 * np.log1p(special.stdtrit(freedom, 0.975) ** 2 / freedom))

    def _profile(self, functions: Any) -> ProfileEnds:
        return profile(self.likelihood, self._best, self._at_best, self._drop, functions)

    @cached_property
    def _ends(self) -> ProfileEnds:
        """Return the ends of the profile intervals of the coordinates themselves."""
        return self._profile(lambda points: points)

    @cached_property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """Return the 95% profile-likelihood interval of each unknown.

        An end that the data leave open is the bound. One that could not be found is NaN.
        """
        unknowns, count, ends = self.unknowns, len(self.values), self._ends
        limits = unknowns.values(ends.points)[np.arange(2 * count), np.arange(2 * count) % count]
        limits = np.where(
            ends.is_open,
            np.concatenate([unknowns.low, unknowns.high]),
            np.where(ends.is_found, limits, np.nan),
        )
        low, high = np.minimum(limits[:count], self.values), np.maximum(limits[count:], self.values)
        return dict(zip(unknowns.names, zip(low.tolist(), high.tolist(), strict=True), strict=True))

    @cached_property
    def weekday_fields(self) -> dict[str, Any]:
        """Return the JSON's entry for the factors of `with weekdays`. Each remaining one is profiled here."""
        unknowns = self.unknowns
        found = {name: (value, *self.intervals[name]) for name, value in self.estimates.items()}
        for factors in unknowns.weekdays:
            remainder = partial(factors.remainder, unknowns.names)
            ends = self._profile(lambda points, of=remainder: of(unknowns.values(points))[:, None])
            low, high = np.where(ends.is_found, remainder(unknowns.values(ends.points)), np.nan)
            value = float(remainder(self.values))
            found[factors.remaining] = value, float(np.minimum(low, value)), float(np.maximum(high, value))
        return weekday_fields(unknowns.weekdays, found)

    @cached_property
    def _r0_job(self) -> SummariesJob:
        return SummariesJob(self._runner, ["R0"], RunOptions())

    def _r0_at(self, values: Vector) -> Vector:
        return self._r0_job(Task(0, len(values), self.unknowns.for_members(values))).columns["R0"]

    @cached_property
    def r0(self) -> float | None:
        """Return R0 at the estimates, or None if it has no finite value."""
        try:
            value = float(self._r0_at(self.values[None])[0])
        except CompartcError:  # the spec's own `R0` is no constant
            return None
        return value if np.isfinite(value) else None

    @cached_property
    def r0_caveats(self) -> list[Diagnostic]:
        """Return the warnings that come with R0 at the estimates."""
        if self.r0 is None:
            return []
        return self._r0_job(Task(0, 1, self.unknowns.for_members(self.values[None]))).warnings()

    @cached_property
    def r0_interval(self) -> tuple[float, float] | None:
        """Return the 95% profile-likelihood interval of R0, or None if there is no R0.

        An open end more than a factor of 500 from the estimate is 0 or infinity. An end that could not be
        found is NaN.
        """
        if self.r0 is None:
            return None
        ends = self._profile(
            lambda points: np.arcsinh(self._r0_at(self.unknowns.values(points)) / _R0_SCALE)[:, None]
        )
        limits = np.where(ends.is_found, self._r0_at(np.array(list(map(self._snapped, ends.points)))), np.nan)
        low, high = np.where(
            ends.is_open & ((limits < self.r0 / 500) | (limits > self.r0 * 500)), [0, np.inf], limits
        )
        return float(np.minimum(low, self.r0)), float(np.maximum(high, self.r0))

    @cached_property
    def prediction(self) -> Prediction:
        """Return the fitted values, with bands from the normal approximation."""
        return Prediction(self.likelihood, self.outline, self.values, self._normal_draws, self._seed)

    @property
    def _normal_draws(self) -> Callable[..., Vector]:
        """Return the function that draws likely values, from the normal approximation at these estimates."""
        information = self._at_best.fisher_information[0]
        return partial(normal_draws, self.likelihood, self.values, self._best, information, self._seed)

    def first_warnings(self) -> list[Diagnostic]:
        """Return the warnings that need no intervals, and so are cheap."""
        names = np.array(self.unknowns.names)
        warnings = self._warnings + self.likelihood.run_warnings(self.values)
        warnings += dict.fromkeys(self.prediction.running_totals())
        if not self._converged:
            message = "the search had not converged when it was stopped"
            warnings.append(Diagnostic("W604", message, "fit again from this result"))
        at_bound = self._at_bound.any(axis=0)
        if at_bound.any():
            message = f"the estimate of {listed(names[at_bound])} lies at the end of its range"
            hint = "widen the range, or fix the value; its interval is only a rough guide"
            warnings.append(Diagnostic("W603", message, hint))
        information = self._at_best.fisher_information[0]
        sizes = np.sqrt(information.diagonal())
        has_effect = sizes > 1e-7 * max(sizes.max(), 1e-3)
        is_undetermined = ~has_effect & ~at_bound
        if is_undetermined.any():
            message = f"near the estimate, the data say nothing about {listed(names[is_undetermined])}"
            hint = "quote its interval alone; if that is open too, leave it out of the fit"
            warnings.append(Diagnostic("W602", message, hint))
        normalised = information / np.maximum(np.outer(sizes, sizes), 1e-300)
        eigenvalues, eigenvectors = np.linalg.eigh(normalised[np.ix_(has_effect, has_effect)])
        is_confounded = np.linalg.norm(eigenvectors[:, eigenvalues < 1e-6], axis=1) > 0.05
        if is_confounded.any():
            message = (
                f"{listed(names[has_effect][is_confounded])} cannot be told apart: "
                "other values of them fit as well"
            )
            warnings.append(
                Diagnostic("W602", message, "fix one of them from other knowledge, or observe more")
            )
        return warnings + self._early_chance

    @cached_property
    def _early_chance(self) -> list[Diagnostic]:
        return early_chance(self._runner, self.likelihood, self.values, self._normal_draws)

    @cached_property
    def warnings(self) -> list[Diagnostic]:
        """Return all warnings, including those of the intervals, the residuals and R0."""
        warnings = self.first_warnings()
        ends = self._ends
        names = np.array(self.unknowns.names)
        is_open = (ends.is_open.reshape(2, -1) & ~self._at_bound).any(axis=0)
        if is_open.any() and not any(fault.code == "W602" for fault in warnings):
            message = (
                f"the data do not bound {listed(names[is_open])}: the interval runs to the end of the range"
            )
            hint = "fix some parameters from other knowledge, or give more data"
            warnings.append(Diagnostic("W602", message, hint))
        if ends.highest[1] > self.log_likelihood + _WORTHWHILE and not self.prediction.is_exact:
            better = ", ".join(
                f"{x}={v:.6g}" for x, v in zip(names, self.unknowns.values(ends.highest[0]), strict=True)
            )
            message = (
                f"a better fit turned up on the way to the intervals: {better}, "
                f"with log-likelihood {ends.highest[1]:.6g}"
            )
            warnings.append(Diagnostic("W604", message, "fit again from there, or with more starts"))
        if not ends.is_found.all():
            message = "some ends of the intervals could not be found, and are NaN"
            warnings.append(Diagnostic("W604", message, "narrow the ranges"))
        warnings += self.prediction.misfits()
        return warnings + [caveat for caveat in self.r0_caveats if caveat not in warnings]

    def json_fields(self) -> dict[str, Any]:
        """Return the entries of the fit's JSON."""
        return {
            "model": self.outline.name,
            "scenario": self.options.scenario,
            "method": "least squares" if self.is_squares else "maximum likelihood",
            **self.likelihood.json_fields(),
            "estimates": self.estimates,
            "intervals": self.intervals,
            **self.weekday_fields,
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "r0": None if self.r0 is None else {"value": self.r0, "interval": self.r0_interval},
            "parameters": None,  # keeps the place for those of `FixedValues`
            "residuals": self.prediction.table,
            "warnings": as_dicts(self.outline.warnings, self.warnings),
        }
