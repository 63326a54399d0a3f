"""Maximum likelihood with the Kalman filter."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from compartc.diagnostics import Diagnostic, error
from compartc.inference.filtering.filter_fit import Estimate, Evaluation, FilterFit
from compartc.inference.filtering.intervals import ReproductionNumber
from compartc.inference.fitting.fit import FitSettings
from compartc.inference.fitting.likelihood import NUDGE, QuadraticModel, central_differences, stencil
from compartc.inference.fitting.profile import profile
from compartc.inference.fitting.unknowns import Unknowns, shared_despite_prior
from compartc.inference.kalman.choice import kalman_options
from compartc.inference.kalman.filter import COARSE, NOTE, KalmanFilter
from compartc.inference.kalman.likelihood import KalmanLikelihood, observed_covariance
from compartc.inference.kalman.residuals import data_warnings, predicted_bands
from compartc.inference.observations.observed_data import ObservedData, best_reading
from compartc.runtime.kalman import state as ks
from compartc.simulate.options import RunOptions
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values
from compartc.spelling import listed
from compartc.uncertainty.ranges import Vary

_HALF_WIDTH = float(special.ndtri(0.975))
# In coordinates, which are like logarithms: beyond this standard error, Wald's interval is taken as open.
_WIDEST = 2.0
_R0_SCALE = 1e-3
# Scoring of a costly likelihood stops at this gain, which is a fifth of a standard error.
_LEAST_GAIN = 0.02


class KalmanFitter:
    """Checks the options and the data of a fit on construction. `fit` does the work."""

    def __init__(
        self,
        runner: Runner,
        base: Values,
        comparison: ObservedData,
        estimate: Vary,
        options: RunOptions,
        threads: int,
        settings: FitSettings,
    ) -> None:
        self._starts, self._seed = settings.starts_and_seed()
        self._options = kalman_options(runner.outline, options, self._seed)
        module = runner.program.compiled("numpy").module
        self._unknowns = unknowns = Unknowns(comparison.runner, module, base, estimate)
        self._likelihoods = {
            meaning: KalmanLikelihood(
                KalmanFilter(comparison.runner, self._options, series, threads, COARSE),
                unknowns,
                unknowns.guess,
            )
            for meaning, series in comparison.readings.items()
        }
        self._likelihood = next(iter(self._likelihoods.values()))
        if self._likelihood.size <= len(unknowns.names):
            message = f"{self._likelihood.size} observations cannot determine {len(unknowns.names)} unknowns"
            raise error("E505", message, "estimate fewer, or give more data")
        self._warnings = comparison.warnings + shared_despite_prior(runner.program.graph, unknowns.names)
        self._r0 = ReproductionNumber(runner, unknowns)
        # The best that has been found so far, which Ctrl-C keeps.
        self._best: tuple[Vector, QuadraticModel] | None = None

    def fit(self) -> FilterFit:
        """Return the fit. After Ctrl-C it is partial, unless nothing had been found."""
        try:
            self._search()
            with self._likelihood.showing_progress(100 * len(self._unknowns.names), "for the intervals"):
                return self._finished()
        except KeyboardInterrupt:
            if self._best is None:
                raise
        message = "the search was interrupted: these estimates are rough, and have no intervals"
        self._warnings.append(Diagnostic("W604", message, "fit again from this result"))
        values = self._unknowns.values(self._best[0])
        unknown = Evaluation(np.nan, np.nan, np.full((self._likelihood.size, 3), np.nan))
        return self._result(
            values,
            np.full((2, len(values) + len(self._unknowns.weekdays) + 1), np.nan),
            unknown,
            is_partial=True,
        )

    def _search(self) -> None:
        """Find the maximum under each reading of the data, and keep the best."""
        unknowns, logs, converged = self._unknowns, {}, {}
        candidates = unknowns.candidates(self._starts, self._seed)
        for meaning, likelihood in self._likelihoods.items():

            def objective(
                points: Vector, likelihood: KalmanLikelihood[Unknowns] = likelihood
            ) -> QuadraticModel:
                model = likelihood.quadratic_model(points)
                k = int(model.log_density.argmax())
                if model.log_density[k] > (self._best[1].log_density[0] if self._best else -np.inf):
                    self._best = points[k].copy(), QuadraticModel(*(x[k : k + 1].copy() for x in model))
                    self._likelihood = likelihood
                return model

            def heights(points: Vector, likelihood: KalmanLikelihood[Unknowns] = likelihood) -> Vector:
                return likelihood.heights(unknowns.values(points))

            with likelihood.showing_progress(15 * (len(unknowns.names) + 1), "for the maximum"):
                points = likelihood.first_points(candidates, self._starts, heights)
                result = likelihood.maximise(objective, points, unknowns.box, _LEAST_GAIN)
            logs[meaning] = float(result.objective.log_density.max())
            converged[meaning] = result.converged[result.objective.log_density.argmax()]
        meaning, warnings = best_reading(logs)
        self._warnings += warnings
        if not converged[meaning]:
            message = "the search had not converged when it was stopped"
            self._warnings.append(Diagnostic("W604", message, "fit again from this result"))

    def _finished(self) -> FilterFit:
        assert self._best is not None
        unknowns, likelihood, point = self._unknowns, self._likelihood, self._best[0]
        values = unknowns.values(point)
        has_r0 = self._r0.at(values) is not None

        def quantities(points: Vector) -> Vector:
            at_points = unknowns.values(points)
            columns = [
                points,
                *(factors.remainder(unknowns.names, at_points) for factors in unknowns.weekdays),
            ]
            if has_r0:
                columns.append(np.arcsinh(self._r0(at_points) / _R0_SCALE))
            return np.column_stack(columns)

        ends, is_open = (
            self._wald_ends(quantities) if likelihood.is_costly else self._profile_ends(quantities)
        )
        size = len(values)
        last = size + len(unknowns.weekdays)
        limits = np.full((2, last + 1), np.nan)
        limits[:, size:last] = np.maximum(ends[:, size:last], 0.0)
        limits[:, :size] = np.where(
            is_open[:, :size], [unknowns.low, unknowns.high], unknowns.values(ends[:, :size])
        )
        if has_r0:
            limits[:, last] = np.sinh(ends[:, last]) * _R0_SCALE
            if likelihood.is_costly:
                limits[:, last] = np.where(is_open[:, last], [0.0, np.inf], limits[:, last])
        self._warn_of_intervals(point, is_open[:, :size].any(axis=0))
        terms = likelihood.filter.terms(unknowns.for_one(values))
        self._warnings += data_warnings(likelihood.filter, terms)
        predicted = predicted_bands(likelihood.series, terms, self._seed)
        return self._result(
            values, limits, Evaluation(float(terms[:, ks.TERM_SHARE].sum()), 0.0, predicted), False
        )

    def _profile_ends(self, quantities: Callable[[Vector], Vector]) -> tuple[Vector, Vector]:
        """Return the ends of each quantity's profile interval, and which are open: (2, quantities) each."""
        assert self._best is not None
        found = profile(self._likelihood, *self._best, _HALF_WIDTH**2 / 2, quantities)
        count = len(found.points)
        ends = quantities(found.points)[np.arange(count), np.arange(count) % (count // 2)]
        if found.highest[1] > self._best[1].log_density[0] + 0.01:
            message = "the search for the intervals met values that fit better than the estimates"
            self._warnings.append(
                Diagnostic("W604", message, "fit again with more starts, or other first guesses")
            )
        return np.where(found.is_found, ends, np.nan).reshape(2, -1), found.is_open.reshape(2, -1)

    def _wald_ends(self, quantities: Callable[[Vector], Vector]) -> tuple[Vector, Vector]:
        """Return the same as `_profile_ends`, from the curvature at the maximum."""
        assert self._best is not None
        point, at_best = self._best
        _, spread = observed_covariance(
            lambda x: self._likelihood.heights(self._unknowns.values(x)),
            point,
            at_best.fisher_information[0],
            self._unknowns.box,
            2 * _WIDEST,
        )
        around = quantities(stencil(point[None]))
        gradients = np.nan_to_num(central_differences(around[None])[0])
        errors = np.sqrt((gradients * (spread @ gradients)).sum(axis=0))
        return around[0] + _HALF_WIDTH * np.array([-errors, errors]), np.tile(errors > _WIDEST, (2, 1))

    def _warn_of_intervals(self, point: Vector, is_open: Any) -> None:
        names = np.array(self._unknowns.names)
        at_bound = (np.abs(point - self._unknowns.box) <= 1.01 * NUDGE).any(axis=0)
        if at_bound.any():
            message = f"the estimate of {listed(names[at_bound])} lies at the end of its range"
            hint = "widen the range, or fix the value; its interval is only a rough guide"
            self._warnings.append(Diagnostic("W603", message, hint))
        if (is_open & ~at_bound).any():
            message = f"the data leave the interval of {listed(names[is_open & ~at_bound])} open"
            self._warnings.append(Diagnostic("W602", message, "fix it from other knowledge, or observe more"))

    def _result(self, values: Vector, limits: Vector, evaluation: Evaluation, is_partial: bool) -> FilterFit:
        """Return the fit. `limits` has the intervals of the unknowns, of remaining weekdays, and of R0."""
        filter, r0 = self._likelihood.filter, self._r0.at(values)
        names, weekdays = self._unknowns.names, self._unknowns.weekdays
        centres = np.array(
            [*values, *(x.remainder(names, values) for x in weekdays), np.nan if r0 is None else r0]
        )
        rows = zip(centres, np.minimum(limits[0], centres), np.maximum(limits[1], centres), strict=True)
        *found, r0_found = (Estimate(float(x), float(low), float(high), 0.0) for x, low, high in rows)
        fields = filter.json_fields()
        kind = "wald" if self._likelihood.is_costly else "profile"
        return FilterFit(
            outline=filter.outline,
            options=self._options,
            series=filter.series,
            found=dict(zip(names, found[: len(names)], strict=True)),
            remainders=dict(zip(weekdays, found[len(names) :], strict=True)),
            r0_found=None if r0 is None else r0_found,
            r0_caveats=[] if r0 is None else self._r0.caveats(values),
            evaluation=evaluation,
            filter_fields=fields | {"filter": fields["filter"] | {"intervals": kind}},
            note=f"by {NOTE}; {'Wald' if kind == 'wald' else kind} intervals",
            search_warnings=self._warnings,
            is_partial=is_partial,
        )
