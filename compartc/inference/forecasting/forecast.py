"""A forecast as it is asked for: the posterior, the future, and perhaps a backtest."""

import functools
from typing import Any

from compartc.diagnostics import CompartcError, Diagnostic, as_dicts, error
from compartc.diagnostics.options import option
from compartc.inference.bayes.chains import ConvergenceTarget
from compartc.inference.bayes.draws import PosteriorDraws
from compartc.inference.bayes.problem import InferenceProblem
from compartc.inference.bayes.sample_paths import FutureOf
from compartc.inference.forecasting.backtest import ORIGINS, Backtest
from compartc.inference.forecasting.future_rows import continued, irregular_rows, origin_of
from compartc.inference.forecasting.hubs.submission import HubRequest, Submission
from compartc.inference.forecasting.hubs.table import HubTable
from compartc.inference.forecasting.origins import origins_of
from compartc.inference.forecasting.paths import KeptPaths, PathSums, shown_to, totals_of
from compartc.inference.forecasting.predictive import (
    checked_ahead,
    forecaster,
    quantile_table,
    quantiles_of,
    refuse_covariates,
)
from compartc.inference.observations.alike_warnings import merged
from compartc.model.capabilities import Operation, require
from compartc.simulate.arguments import check_count

# Knots in the future are only drawn, so there may be more of them than can be estimated.
_MOST_KNOTS_AHEAD = 2000


class ForecastResult:
    """A posterior and the forecast from it, with a backtest if one is asked for.

    All are made on construction. `origin` is the time of the last data, and `predicted` has the forecast of
    each series up to `ahead` later. `totals` are the sums over strata. `hub` has the table for a hub, if one
    is named. `varying_ahead` has the future of any varying parameters and of Rt.
    """

    def __init__(
        self,
        problem: InferenceProblem,
        precision: ConvergenceTarget,
        ahead: Any,
        has_backtest: bool,
        origins: Any,
        hub: HubRequest | None = None,
    ) -> None:
        require(Operation.FORECAST, problem.runner.outline.features)
        self.outline = problem.outline
        series = next(iter(problem.readings.values()))
        refuse_covariates(series)
        self.ahead = checked_ahead(ahead, problem.outline, series)
        self.origin = origin_of(series)
        problem.check_knots(self.origin + self.ahead, _MOST_KNOTS_AHEAD)
        if origins is not None and not has_backtest:
            raise error(
                "E505",
                f"{option('origins')} is given without a backtest",
                f"add {option('backtest', True)}, or leave it out",
            )
        count = ORIGINS if origins is None else check_count("origins", origins)
        if has_backtest:  # before any work
            origins_of(series, self.ahead, count)
        future_of = functools.partial(continued, problem.outline, ahead=self.ahead)
        if hub:
            _check_for_hub(hub, problem, future_of)
        self.posterior = posterior = forecaster(problem, precision, future_of)
        series = posterior.series
        future = future_of(series)
        self.totals = totals_of(series, future)
        self._paths = KeptPaths(future)
        readers: list[KeptPaths | PathSums] = [self._paths, *(total.sums for total in self.totals)]
        self.hub = HubTable(Submission(hub, problem, series, future)) if hub else None
        if self.hub:
            readers.append(self.hub.sums)
        self.predicted = quantiles_of(shown_to(posterior.predict(), readers))
        self.varying_ahead = None
        if isinstance(posterior, PosteriorDraws) and posterior.knots:
            self.varying_ahead = posterior.curve_ahead(self.origin, max(item.t[-1] for item in future))
        self._warnings = irregular_rows(problem.outline, series)
        if self.hub:
            self._warnings += self.hub.warnings()
        self.backtest = None
        self.is_partial = posterior.is_partial
        if has_backtest and not self.is_partial:
            backtest = Backtest(problem, series, self.ahead, count)
            if backtest.found:
                self.backtest = backtest
            self.is_partial = backtest.is_partial

    def columns(self) -> dict[str, Any]:
        """Return the columns of the forecast's quantiles, or those that the hub takes."""
        if self.hub:
            return self.hub.columns(self.hub.submission.output_types)
        return quantile_table(self.outline, self.origin, self.predicted)

    def paths(self) -> dict[str, Any]:
        """Return the columns of the forecast's sample paths, in the hub's format if it has one."""
        if self.hub and self.hub.submission.takes_samples:
            return self.hub.columns(["sample"])
        return self._paths.table(self.outline, self.predicted)

    def warnings(self) -> list[Diagnostic]:
        return merged(
            self.posterior.warnings() + self._warnings + (self.backtest.warnings() if self.backtest else [])
        )

    def json_fields(self) -> dict[str, Any]:
        """Return the entries of the forecast's JSON."""
        backtest = self.backtest and self.backtest.scores.json_fields() | {"columns": self.backtest.table()}
        return self.posterior.json_fields() | {
            "ahead": self.ahead,
            "varying_ahead": self.varying_ahead,
            "backtest": backtest,
            "hub": self.hub.submission.json_fields() if self.hub else None,
            "partial": self.is_partial,
            "warnings": as_dicts(self.outline.warnings, self.warnings()),
        }


def _check_for_hub(hub: HubRequest, problem: InferenceProblem, future_of: FutureOf) -> None:
    """Refuse, before any work is done, what the hub would not take however the data's rows are read."""
    failures = []
    for series in problem.readings.values():
        try:
            Submission(hub, problem, series, future_of(series))
        except CompartcError as failure:
            failures.append(failure)
        else:
            return
    raise failures[0]
