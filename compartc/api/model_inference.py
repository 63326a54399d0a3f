"""The methods of `Model` that estimate from data: `filter`, `fit`, `estimate`, `sample` and `forecast`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

from compartc.api.arguments import as_conventions, files_among, find_tables, with_as_of
from compartc.api.call_values import CallValues, Params, TableArguments
from compartc.api.docstrings import DATA_ARGS, with_shared_args
from compartc.api.model_base import ModelBase
from compartc.api.options import SolverOptions, SteppingOptions, with_run_options
from compartc.api.own_files import with_own_file
from compartc.api.warning_handling import warn, warn_or_interrupt
from compartc.diagnostics import error
from compartc.diagnostics.options import option
from compartc.files import PathLike
from compartc.simulate.options import RunOptions

if TYPE_CHECKING:
    from compartc.api.filters import Filtered
    from compartc.api.fits import Estimates, Fit, VaryingFit
    from compartc.api.posteriors import Forecast, Posterior
    from compartc.inference.bayes.problem import InferenceProblem
    from compartc.inference.filtering.options import FilterOptions
    from compartc.inference.fitting.fit import FitSettings
    from compartc.inference.observations.columns import DataSource
    from compartc.uncertainty.ranges import Vary


class FitArguments(NamedTuple):
    """The arguments that `fit`, `sample`, `forecast` and `report` share: the data, and what to estimate."""

    data: Any
    estimate: Vary = None
    varying: str | Sequence[str] | None = None
    every: Any = None
    columns: Mapping[str, str] | None = None
    reading: Mapping[str, Any] | None = None
    since: Any = None
    until: Any = None
    period: Any = None
    least_squares: bool = False
    starts: int = 8
    seed: int = 0

    def source(self) -> DataSource:
        """Return the data, with how to read them and which rows to use."""
        from compartc.inference.observations.columns import DataSource

        conventions = as_conventions(self.reading)
        return DataSource(find_tables(self.data), self.columns or {}, conventions, self.since, self.until)

    def settings(self) -> FitSettings:
        """Return how the best fit is searched for."""
        from compartc.inference.fitting.fit import FitSettings

        return FitSettings(self.starts, self.seed, self.least_squares, self.period)


def _fit_with_filter(
    given: CallValues, fit: FitArguments, options: RunOptions, filtering: FilterOptions
) -> Fit:
    """Return the fit of the stochastic model, or after Ctrl-C raise `Interrupted` with a partial one."""
    from compartc.api.fits import Fit
    from compartc.inference.filters import fit_data
    from compartc.simulate.fixed_values import FixedValues

    if fit.varying is not None or fit.every is not None:
        name = "every" if fit.varying is None else "varying"
        message = f"{option(name)} is for the deterministic model, and this fit uses a filter"
        hint = "write `noise u ~ walk(sd)` in the spec, multiply the parameter by `exp(u)`, and estimate `sd`"
        raise error("E505", message, hint)
    runner, values = given.resolve()
    table = fit.source()
    fitted = fit_data(runner, values, table, fit.estimate, options, filtering, fit.settings())
    basis = FixedValues(runner, given.scenario, values)
    inputs = given.inputs + files_among(table.source)
    result = Fit(fitted, basis, given.warnings(varied=fitted.estimates), inputs)
    return warn_or_interrupt(result, result.warnings, fitted.is_partial)


class InferenceMethods(ModelBase):
    """The base of `Model` that has its methods for data."""

    def _inference_problem(
        self,
        given: CallValues,
        fit: FitArguments,
        run_options: SolverOptions,
        filtering: FilterOptions | None = None,
        may_be_given: bool = False,
    ) -> InferenceProblem:
        """Return the problem for a posterior, and add the data's file to the inputs of `given`."""
        from compartc.inference.bayes.problem import Estimands, InferenceProblem
        from compartc.inference.filtering.options import FilterOptions

        data = fit.source()
        estimands = Estimands(fit.estimate, fit.varying, fit.every)
        options = RunOptions(given.scenario, **run_options)
        problem = InferenceProblem(
            given.stack, data, estimands, options, fit.settings(), filtering or FilterOptions(), may_be_given
        )
        problem.warnings += given.warnings(varied=problem.names)
        given.inputs += files_among(data.source)
        return problem

    @with_own_file
    @with_shared_args(DATA_ARGS)
    @with_run_options(SteppingOptions, after="scenario")
    def filter(
        self,
        data: Any,
        params: Params = None,
        *,
        defaults: Params = None,
        schedule: Any = None,
        columns: Mapping[str, str] | None = None,
        period: Any = None,
        since: Any = None,
        until: Any = None,
        as_of: Any = None,
        filter: str | None = None,
        particles: int | None = None,
        seed: int = 0,
        threads: int | None = None,
        scenario: str | None = None,
        reading: Mapping[str, Any] | None = None,
        **run_options: Unpack[SteppingOptions],
    ) -> Filtered:
        """Give the likelihood of the stochastic model at the given values, and its hidden states.

        Args:
            method: The stochastic method that moves the particles. By default one that suits the model.

        Returns:
            A `Filtered`, with a row for each time of the data.
        """
        from compartc.api.filters import Filtered
        from compartc.inference.filtering.options import FilterOptions
        from compartc.inference.filters import filter_data

        reading = with_as_of(reading, as_of)
        given = self._values(params, defaults, scenario, tables=TableArguments(schedule))
        runner, values = given.resolve()
        source = FitArguments(data, columns=columns, reading=reading, since=since, until=until).source()
        options = RunOptions(given.scenario, **run_options)
        filtering = FilterOptions(filter, particles, threads)
        filtered = filter_data(runner, values, source, options, filtering, period, seed)
        filtered.warnings += given.warnings()
        result = Filtered(filtered, given.inputs + files_among(source.source))
        return warn_or_interrupt(result, result.warnings, filtered.is_partial)

    @with_own_file
    @with_shared_args(DATA_ARGS)
    @with_run_options(SteppingOptions, after="scenario")
    def fit(
        self,
        data: Any,
        estimate: Vary = None,
        params: Params = None,
        *,
        defaults: Params = None,
        schedule: Any = None,
        varying: str | Sequence[str] | None = None,
        every: Any = None,
        columns: Mapping[str, str] | None = None,
        least_squares: bool = False,
        period: Any = None,
        since: Any = None,
        until: Any = None,
        as_of: Any = None,
        starts: int = 8,
        seed: int = 0,
        scenario: str | None = None,
        reading: Mapping[str, Any] | None = None,
        filter: str | None = None,
        particles: int | None = None,
        threads: int | None = None,
        **run_options: Unpack[SteppingOptions],
    ) -> Fit | VaryingFit:
        """Fit parameters and initial values to data.

        The fit is by maximum likelihood through the spec's `observe`, or else by least squares. With a
        stochastic `method`, with noise in the spec, or with `dt`, `filter` or `particles`, the likelihood
        is that of the stochastic model.

        Returns:
            A `Fit`; or with `varying` a `VaryingFit`, which is the mode of the posterior.
        """
        from compartc.api.fits import Fit, VaryingFit
        from compartc.inference.filtering.options import FilterOptions
        from compartc.inference.fitting.fit import FitResult
        from compartc.simulate.fixed_values import FixedValues

        reading = with_as_of(reading, as_of)
        given = self._values(params, defaults, scenario, tables=TableArguments(schedule))
        fit = FitArguments(
            data,
            estimate,
            varying,
            every,
            columns,
            reading,
            since,
            until,
            period,
            least_squares,
            starts,
            seed,
        )
        options = RunOptions(given.scenario, **run_options)
        filtering = FilterOptions(filter, particles, threads)
        if filtering.is_wanted(self._outline, options):
            return _fit_with_filter(given, fit, options, filtering)
        filtering.refuse_unused()
        if varying is not None or every is not None:
            from compartc.inference.bayes.laplace import LaplacePosterior

            approximation = LaplacePosterior(self._inference_problem(given, fit, run_options))
            varying_fit = VaryingFit(approximation, given.inputs)
            warn(varying_fit.warnings)
            return varying_fit
        runner, values = given.resolve()
        table = fit.source()
        fitted = FitResult(runner, values, table, estimate, options, fit.settings())
        value_warnings = given.warnings(varied=fitted.estimates)
        warn(fitted.first_warnings() + value_warnings)
        basis = FixedValues(runner, given.scenario, values)
        return Fit(fitted, basis, value_warnings, given.inputs + files_among(table.source))

    @with_own_file
    @with_shared_args(DATA_ARGS)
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
        """Estimate rates from observed compartments, by least squares on the change from row to row.

        Args:
            window: Estimate at each row, from so many steps before it. By default there is one estimate.
            weighted: Whether to weigh each compartment's equations by their scatter.

        Returns:
            An `Estimates`, with a row for each window.
        """
        from compartc.api.fits import Estimates
        from compartc.inference.direct.one_step import OneStepEstimator
        from compartc.simulate.fixed_values import FixedValues

        given = self._values(params, defaults, scenario).at_mean()
        runner, values = given.resolve()
        source = FitArguments(data, columns=columns, reading=reading, since=since, until=until).source()
        if isinstance(source.source, list):
            raise error("E505", "`estimate` takes one table", "join them, or use `fit`, which takes several")
        estimates = OneStepEstimator(runner, values, source, estimate).estimate(window, weighted)
        estimates.warnings.extend(given.warnings(varied=estimates.names))
        warn(estimates.warnings)
        basis = FixedValues(runner, given.scenario, values)
        return Estimates(estimates, window, basis, given.inputs + files_among(source.source))

    @with_own_file
    @with_shared_args(DATA_ARGS)
    @with_run_options(SteppingOptions, after="scenario")
    def sample(
        self,
        data: Any,
        estimate: Vary = None,
        params: Params = None,
        *,
        defaults: Params = None,
        schedule: Any = None,
        varying: str | Sequence[str] | None = None,
        every: Any = None,
        samples: int = 4000,
        columns: Mapping[str, str] | None = None,
        least_squares: bool = False,
        period: Any = None,
        since: Any = None,
        until: Any = None,
        as_of: Any = None,
        starts: int = 8,
        filter: str | None = None,
        particles: int | None = None,
        seed: int = 0,
        threads: int | None = None,
        scenario: str | None = None,
        reading: Mapping[str, Any] | None = None,
        **run_options: Unpack[SteppingOptions],
    ) -> Posterior:
        """Draw from the posterior of parameters and initial values, by Markov chain Monte Carlo.

        With noise in the spec, a stochastic `method`, `filter` or `particles`, it is the posterior of the
        stochastic model, by a particle filter or the Kalman filter.

        Args:
            estimate: The names to estimate, as in `fit`. By default those that have a `prior`.

        Returns:
            A `Posterior`. Read its `converged` before you quote it.
        """
        from compartc.api.posteriors import Posterior
        from compartc.inference.bayes import chains, sampling
        from compartc.inference.filtering.options import FilterOptions

        precision = chains.ConvergenceTarget.of_samples(samples)
        reading = with_as_of(reading, as_of)
        given = self._values(params, defaults, scenario, tables=TableArguments(schedule))
        fit = FitArguments(
            data,
            estimate,
            varying,
            every,
            columns,
            reading,
            since,
            until,
            period,
            least_squares,
            starts,
            seed,
        )
        problem = self._inference_problem(given, fit, run_options, FilterOptions(filter, particles, threads))
        sampled = sampling.sample_posterior(problem, precision)
        result = Posterior(sampled, given.inputs)
        return warn_or_interrupt(result, result.warnings, sampled.is_partial)

    @with_own_file
    @with_shared_args(DATA_ARGS)
    @with_run_options(SteppingOptions, after="scenario")
    def forecast(
        self,
        data: Any,
        estimate: Vary = None,
        params: Params = None,
        *,
        ahead: Any,
        backtest: bool = False,
        origins: int | None = None,
        hub: PathLike | None = None,
        hub_task: Mapping[str, Any] | None = None,
        hub_series: str | None = None,
        hub_samples: bool = False,
        defaults: Params = None,
        schedule: Any = None,
        varying: str | Sequence[str] | None = None,
        every: Any = None,
        samples: int = 4000,
        columns: Mapping[str, str] | None = None,
        least_squares: bool = False,
        period: Any = None,
        since: Any = None,
        until: Any = None,
        as_of: Any = None,
        starts: int = 8,
        filter: str | None = None,
        particles: int | None = None,
        seed: int = 0,
        threads: int | None = None,
        scenario: str | None = None,
        reading: Mapping[str, Any] | None = None,
        **run_options: Unpack[SteppingOptions],
    ) -> Forecast:
        """Forecast each observed series, from the posterior that `sample` gives.

        A stochastic model goes on from its hidden states. It needs nothing to estimate.

        Args:
            estimate: The names to estimate, as in `fit`. By default those that have a `prior`.
            ahead: The time to look ahead from the last row of the data. With dates it is in days.
            backtest: Whether to forecast from past times too, and score those forecasts.
            origins: From how many past times, by default 8.
            hub: The path of a forecast hub's `tasks.json`. The table is then one that this hub accepts.
            hub_task: Values of the hub's task ids that the data leave open, such as `{"location": "06"}`.
            hub_series: The observation that the hub is to get, if there are several.
            hub_samples: Whether the hub's table has sample paths too, below the quantiles.

        Returns:
            A `Forecast`, with a row for each series, time and quantile.
        """
        from compartc.api.posteriors import Forecast
        from compartc.inference.bayes.chains import ConvergenceTarget
        from compartc.inference.filtering.options import FilterOptions
        from compartc.inference.forecasting.forecast import ForecastResult
        from compartc.inference.forecasting.hubs.submission import hub_request

        request = hub_request(hub, hub_task, hub_series, hub_samples)
        precision = ConvergenceTarget.of_samples(samples)
        reading = with_as_of(reading, as_of)
        given = self._values(params, defaults, scenario, tables=TableArguments(schedule))
        fit = FitArguments(
            data,
            estimate,
            varying,
            every,
            columns,
            reading,
            since,
            until,
            period,
            least_squares,
            starts,
            seed,
        )
        filtering = FilterOptions(filter, particles, threads)
        problem = self._inference_problem(given, fit, run_options, filtering, may_be_given=True)
        forecast = ForecastResult(problem, precision, ahead, backtest, origins, request)
        result = Forecast(forecast, given.inputs + files_among(hub))
        return warn_or_interrupt(result, result.warnings, forecast.is_partial)
