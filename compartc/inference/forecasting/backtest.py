"""Forecasts from past dates, each from the data up to then alone, scored against what came."""

import contextlib
from functools import cached_property
from typing import Any

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic, Interrupted
from compartc.diagnostics.options import option
from compartc.inference.bayes.chains import ConvergenceTarget
from compartc.inference.bayes.posterior import ChainPosterior
from compartc.inference.bayes.problem import InferenceProblem
from compartc.inference.forecasting.future_rows import continued, pattern_of
from compartc.inference.forecasting.origins import Origin, origins_of
from compartc.inference.forecasting.past_scores import PastForecast, PastScores
from compartc.inference.forecasting.predictive import forecaster, quantiles_of, time_column
from compartc.inference.forecasting.scores import at_level, baseline, interval_score, rows_in
from compartc.inference.observations.formulas import EQUAL_PERIOD_RATIO
from compartc.inference.observations.series import ObservedSeries
from compartc.progress import Progress
from compartc.simulate.trajectory import Vector
from compartc.spelling import counted

# A score needs fewer digits than a forecast that is acted on.
_PRECISION = ConvergenceTarget(1000, 1.05)
ORIGINS = 8


class Backtest:
    """Forecasts from up to `count` past origins, which are made on construction.

    `found` has one for each origin and series. `is_partial` says that the user interrupted them.
    """

    def __init__(
        self, problem: InferenceProblem, series: list[ObservedSeries], ahead: float, count: int
    ) -> None:
        self.outline = problem.outline
        self.found: list[PastForecast] = []
        self.is_partial = False
        self.origins = origins_of(series, ahead, count)
        self._n_unconverged = self._n_uncorrected = 0
        self._skipped: list[Diagnostic] = []
        self._wanted = count
        self._series = series
        # The origins are in order of time, so these know nothing of any later row.
        self._earlier_draws: Vector | None = None
        # In these series, days without a row are no missing rows.
        self._patterned = {x.name for x in series if len(pattern_of(self.outline, x).steps) > 1}
        try:
            with contextlib.closing(Progress(len(self.origins), "past forecasts")) as progress:
                for k, origin in enumerate(self.origins):
                    progress.update(k)
                    self._add(problem, series, origin, ahead)
        except KeyboardInterrupt:
            self.is_partial = True
        if not self.found and not self.is_partial:
            raise CompartcError(
                *self._skipped[:1], Diagnostic("E601", "no past forecast could be made", "give more data")
            )

    def _add(
        self, problem: InferenceProblem, series: list[ObservedSeries], origin: Origin, ahead: float
    ) -> None:
        """Forecast from one origin, and set that against the latest `series`; or record why that failed."""
        windows = {item.name: _within(item, origin.t, ahead) for item in series}

        def future_of(known: list[ObservedSeries]) -> list[ObservedSeries]:
            if origin.as_of:  # even which rows will come is not taken from later versions
                return continued(self.outline, known, ahead)
            return [windows[item.name] for item in known if len(windows[item.name].t)]

        try:
            if origin.as_of:
                earlier = problem.as_known_in(origin.as_of, origin.t)
            else:
                earlier = problem.as_known_at(origin.t, series)
            posterior = forecaster(earlier, _PRECISION, future_of, self._earlier_draws)
            if posterior.is_partial:
                raise Interrupted
            predicted = quantiles_of(posterior.predict())
        except CompartcError as failure:
            cause = failure.diagnostics[-1]
            start = f"the version of {origin.as_of}" if origin.as_of else f"t = {origin.t:g}"
            message = f"no forecast from {start} is scored, since {cause.message}"
            self._skipped.append(Diagnostic("W608", message, cause.hint))
            return
        if not posterior.has_converged:
            self._n_unconverged += 1
        elif isinstance(posterior, ChainPosterior):
            self._earlier_draws = posterior.unknowns
        if _is_corrected(series) and not _is_corrected(posterior.series):
            self._n_uncorrected += 1
        known = {item.name: item for item in posterior.series}
        for item, forecast in zip(future_of(posterior.series), predicted, strict=True):
            before = known[item.name]
            horizons = rows_in(item.t - origin.t, before.t)
            if item.name in self._patterned:
                horizons = np.arange(1, len(item.t) + 1)
            observed = _values_at(windows.get(item.name), item.t)
            came = ~np.isnan(observed)
            if came.any():
                scored = forecast._replace(t=item.t[came], quantiles=forecast.quantiles[:, came])
                naive = _baseline(before, item)[:, came]
                self.found.append(
                    PastForecast(origin.t, scored, naive, observed[came], horizons[came], origin.as_of)
                )

    @cached_property
    def scores(self) -> PastScores:
        return PastScores(self.found)

    def table(self) -> dict[str, Any]:
        """Return the columns of a table that has a row for each past forecast of a value."""
        rows = [
            (x.origin, x.predicted.name, *row)
            for x in self.found
            for row in zip(x.horizons, x.predicted.t, strict=True)
        ]
        origins, names, horizons, t = map(np.array, zip(*rows, strict=True))
        observed = np.concatenate([x.observed for x in self.found])
        quantiles = np.hstack([x.predicted.quantiles for x in self.found])
        naive = np.hstack([x.naive for x in self.found])
        versions = [x.as_of for x in self.found for _ in x.observed]
        return {
            **({"as_of": np.array(versions)} if any(versions) else {}),
            **time_column(self.outline, "reference", origins),
            "target": names,
            "horizon": horizons,
            **time_column(self.outline, "target_end", t),
            "observed": observed,
            **{
                title: at_level(quantiles, x) for title, x in (("median", 0.5), ("low", 0.05), ("high", 0.95))
            },
            "wis": interval_score(quantiles, observed),
            "baseline_wis": interval_score(naive, observed),
        }

    def warnings(self) -> list[Diagnostic]:
        """Return warnings of origins that were skipped or did not converge, and of poor scores."""
        warnings = self._skipped + _incomplete_values(self.found, self._series)
        if len(self.origins) < self._wanted != ORIGINS:
            message = f"the data leave room for only {counted(len(self.origins), 'past forecast')}"
            warnings.append(
                Diagnostic("W608", message, f"each needs four rows before it, and {option('ahead')} after it")
            )
        if self._n_unconverged:
            message = (
                f"the chains of {self._n_unconverged} of the {len(self.origins)} past forecasts "
                "had not converged"
            )
            warnings.append(Diagnostic("W608", message, "they are scored all the same; priors would help"))
        if self._n_uncorrected:
            message = (
                f"{self._n_uncorrected} of the {len(self.origins)} past forecasts took their latest rows as "
                "complete, since no earlier versions showed how rows are revised"
            )
            hint = "they are scored all the same, and tend to do worse than the present forecast will"
            warnings.append(Diagnostic("W608", message, hint))
        return warnings + self.scores.warnings()


def _is_corrected(series: list[ObservedSeries]) -> bool:
    """Return whether any recent rows are corrected for the revisions to come."""
    return any(item.completeness is not None for item in series)


def _incomplete_values(found: list[PastForecast], series: list[ObservedSeries]) -> list[Diagnostic]:
    """Return a warning if some values that forecasts are scored against are still far from final."""
    times = {x.name: x.t[np.abs(x.completeness - 1) > 0.05] for x in series if x.completeness is not None}
    count = sum(int(np.isin(x.predicted.t, times.get(x.predicted.name, ())).sum()) for x in found)
    if not count:
        return []
    message = f"the scores take as final {counted(count, 'value')} that may yet be revised by over 5%"
    return [Diagnostic("W608", message, f"to leave out the latest rows, give {option('until')}")]


def _baseline(before: ObservedSeries, future: ObservedSeries) -> Vector:
    """Return the naive forecast. Counts over unequal periods are carried forward as rates."""
    if before.began is not None and future.began is not None:
        known, coming = before.t - before.began, future.t - future.began
        lengths = np.concatenate([known, coming])
        if lengths.max() > EQUAL_PERIOD_RATIO * lengths.min():
            return baseline(before.t, before.values / known, future.t) * coming
    return baseline(before.t, before.values, future.t)


def _within(item: ObservedSeries, origin: float, ahead: float) -> ObservedSeries:
    """Return the rows after `origin`, up to `ahead` later."""
    return item.rows((origin < item.t) & (item.t <= origin + ahead * (1 + 1e-9)))


def _values_at(item: ObservedSeries | None, t: Vector) -> Vector:
    """Return the values of a series at these times, with NaN where it has none."""
    values = np.full(len(t), np.nan)
    if item is not None:
        places, rows = np.nonzero(np.isclose(t[:, None], item.t, rtol=1e-12, atol=1e-9))
        values[places] = item.values[rows]
    return values
