"""What users can do with a spec and data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

from compartc.api.arguments import as_conventions, files_among, find_data, finished, warn
from compartc.api.given import Given, Params, Tables
from compartc.api.options import Solver, takes
from compartc.api.spec import Spec
from compartc.simulate.options import Options

if TYPE_CHECKING:
    from compartc.api.fitting import Fit
    from compartc.api.posteriors import Forecast, Posterior, VaryingFit
    from compartc.api.tables import Estimates
    from compartc.inference.bayes.problem import Problem
    from compartc.inference.fitting.fit import Search
    from compartc.inference.observations.columns import Data
    from compartc.uncertainty.ranges import Vary


class Evidence(NamedTuple):
    """The arguments that say which data are meant, and how they are searched."""

    data: Any
    columns: Mapping[str, str] | None = None
    reading: Mapping[str, Any] | None = None
    since: Any = None
    until: Any = None
    period: Any = None
    least_squares: bool = False
    starts: int = 8
    seed: int = 0

    def resolved(self) -> tuple[Data, Search]:
        from compartc.inference.fitting.fit import Search
        from compartc.inference.observations.columns import Data

        data = Data(
            find_data(self.data), self.columns or {}, as_conventions(self.reading), self.since, self.until
        )
        return data, Search(self.starts, self.seed, self.least_squares, self.period)


class Calibration(Spec):
    def _problem(
        self,
        given: Given,
        evidence: Evidence,
        estimate: Vary,
        varying: str | None,
        every: Any,
        chosen: Solver,
    ) -> Problem:
        from compartc.inference.bayes.problem import Problem, Sought

        (data, search), options = evidence.resolved(), Options(given.scenario, **chosen)
        problem = Problem(
            self._runner, given.settings, data, Sought(estimate, varying, every), options, search
        )
        problem.warnings += given.warnings(varied=problem.unknowns.names)
        given.inputs += files_among(data.source)
        return problem

    @takes(Solver, after="scenario")
    def fit(
        self,
        data: Any,
        estimate: Vary = None,
        params: Params = None,
        *,
        defaults: Params = None,
        schedule: Any = None,
        varying: str | None = None,
        every: Any = None,
        columns: Mapping[str, str] | None = None,
        least_squares: bool = False,
        period: Any = None,
        since: Any = None,
        until: Any = None,
        starts: int = 8,
        seed: int = 0,
        scenario: str | None = None,
        reading: Mapping[str, Any] | None = None,
        **chosen: Unpack[Solver],
    ) -> Fit | VaryingFit:
        """Fit the names in `estimate` to `data`: a path, a DataFrame or a dict of columns.

        It is by maximum likelihood through the spec's `observe`, or else by least squares. `columns` maps
        names of the model to the data's headers. A parameter that is `varying` has a knot `every` so often.
        """
        from compartc.api.fitting import Fit
        from compartc.inference.fitting.fit import Fitted
        from compartc.simulate.basis import Basis

        given = self._given(params, defaults, scenario, tables=Tables(schedule))
        evidence = Evidence(data, columns, reading, since, until, period, least_squares, starts, seed)
        if varying is not None or every is not None:
            from compartc.api.posteriors import VaryingFit
            from compartc.inference.bayes.smoothed import Smoothed

            result = VaryingFit(
                Smoothed(self._problem(given, evidence, estimate, varying, every, chosen)), given.inputs
            )
            return finished(result, result.warnings, False)
        (runner, values), (table, search) = given.under(), evidence.resolved()
        fitted = Fitted(runner, values, table, estimate, Options(given.scenario, **chosen), search)
        cautions = given.warnings(varied=fitted.estimates)
        warn(fitted.first_warnings() + cautions)
        return Fit(
            fitted, Basis(runner, given.scenario, values), cautions, given.inputs + files_among(table.source)
        )

    def estimate(
        self,
        data: Any,
        estimate: Vary,
        params: Params = None,
        *,
        defaults: Params = None,
        columns: Mapping[str, str] | None = None,
        window: int | None = None,
        weighted: bool = False,
        since: Any = None,
        until: Any = None,
        scenario: str | None = None,
        reading: Mapping[str, Any] | None = None,
    ) -> Estimates:
        """Estimate rates from observed compartments: once, or over a rolling `window` of steps."""
        from compartc.api.tables import Estimates
        from compartc.inference.direct.one_step import OneStep
        from compartc.inference.observations.columns import Data
        from compartc.simulate.basis import Basis

        given, data = self._given(params, defaults, scenario), find_data(data)
        runner, values = given.under()
        table = Data(data, columns or {}, as_conventions(reading), since, until)
        found = OneStep(runner, values, table, estimate).estimate(window, weighted)
        found.warnings.extend(given.warnings(varied=found.names))
        warn(found.warnings)
        return Estimates(found, Basis(runner, given.scenario, values), given.inputs + files_among(data))

    @takes(Solver, after="scenario")
    def sample(
        self,
        data: Any,
        estimate: Vary = None,
        params: Params = None,
        *,
        defaults: Params = None,
        schedule: Any = None,
        varying: str | None = None,
        every: Any = None,
        samples: int = 4000,
        columns: Mapping[str, str] | None = None,
        least_squares: bool = False,
        period: Any = None,
        since: Any = None,
        until: Any = None,
        starts: int = 8,
        seed: int = 0,
        scenario: str | None = None,
        reading: Mapping[str, Any] | None = None,
        **chosen: Unpack[Solver],
    ) -> Posterior:
        """Draws from the posterior of the names in `estimate`, or of those that have a `prior`.

        The other arguments are those of `fit`. Read `converged` before you quote the result.
        """
        from compartc.api.posteriors import Posterior
        from compartc.inference.bayes import chains, posterior

        precision = chains.Precision.of_samples(samples)
        given = self._given(params, defaults, scenario, tables=Tables(schedule))
        evidence = Evidence(data, columns, reading, since, until, period, least_squares, starts, seed)
        found = posterior.Posterior(
            self._problem(given, evidence, estimate, varying, every, chosen), precision
        )
        result = Posterior(found, given.inputs)
        return finished(result, result.warnings, found.is_partial)

    @takes(Solver, after="scenario")
    def forecast(
        self,
        data: Any,
        estimate: Vary = None,
        params: Params = None,
        *,
        ahead: Any,
        backtest: bool = False,
        origins: int | None = None,
        defaults: Params = None,
        schedule: Any = None,
        varying: str | None = None,
        every: Any = None,
        samples: int = 4000,
        columns: Mapping[str, str] | None = None,
        least_squares: bool = False,
        period: Any = None,
        since: Any = None,
        until: Any = None,
        starts: int = 8,
        seed: int = 0,
        scenario: str | None = None,
        reading: Mapping[str, Any] | None = None,
        **chosen: Unpack[Solver],
    ) -> Forecast:
        """Quantiles of each observed series for the time `ahead`, from the posterior that `sample` gives.

        With `backtest`, the same is done from so many `origins` in the past, and scored.
        """
        from compartc.api.posteriors import Forecast
        from compartc.inference.bayes.chains import Precision
        from compartc.inference.forecasting.outlook import Outlook

        precision = Precision.of_samples(samples)
        given = self._given(params, defaults, scenario, tables=Tables(schedule))
        evidence = Evidence(data, columns, reading, since, until, period, least_squares, starts, seed)
        found = Outlook(
            self._problem(given, evidence, estimate, varying, every, chosen),
            precision,
            ahead,
            backtest,
            origins,
        )
        result = Forecast(found, given.inputs)
        return finished(result, result.warnings, found.is_partial)
