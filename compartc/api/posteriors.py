"""The results of Markov chain Monte Carlo: posteriors and forecasts."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from compartc.api.results import PlotResult, Tabular
from compartc.diagnostics import error, required
from compartc.tables import writer

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from compartc.inference.bayes.posterior import ChainPosterior
    from compartc.inference.forecasting.forecast import ForecastResult


class McmcResult(PlotResult):
    """A result of Markov chain Monte Carlo, which Ctrl-C may have cut short."""

    def _save_curve(self, path: Path) -> Path:
        """Write the varying parameter and Rt, and return the path, which differs for a partial result."""
        json_fields = {"model": self._json_fields["model"], "partial": self._json_fields["partial"]}
        return writer.save(path, self._json_fields["varying"], json_fields)


class Posterior(McmcResult):
    """Draws from a posterior, which `Model.sample` makes: a table that works as `draws`.

    Attributes:
        summary: Each name's `mean`, `sd`, `quantiles`, `ess` and `rhat`.
        converged: Whether the chains have converged.
        varying: A table of the varying parameter and Rt, which works as a `schedule`; or None.
    """

    def __init__(self, posterior: ChainPosterior, inputs: tuple[Path, ...]) -> None:
        json_fields = posterior.json_fields()
        super().__init__(posterior.columns(), json_fields, posterior.warnings(), inputs)
        self._posterior = posterior
        self.summary = posterior.summary
        self.converged = posterior.has_converged
        self.varying = self._table(json_fields["varying"]) if json_fields["varying"] else None

    def _as_given(self, argument: str) -> Any:
        """Return the columns for use as `draws`, and refuse any other use."""
        if argument == "draws":
            return self._columns
        raise error(
            "E505", "a posterior is no schedule", "give it as `draws`, or its `varying` as the schedule"
        )

    def to_arviz(self) -> Any:
        """Return all draws by chain as an xarray Dataset, which ArviZ's functions take.

        Its attribute `log_likelihood` has that of each observation at each draw, so `arviz.loo` works on it.
        For a stochastic model, that is the density given the draw's own path of the hidden states.
        This needs the extra `data`.
        """
        required("xarray", "data")
        from compartc.api.arviz_data import inference_data

        return inference_data(self._posterior)

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots.inference import plot_posterior

        return plot_posterior(self._posterior, figure)

    def _print_summary(self) -> None:
        from compartc.report.terminal.inference import show_posterior

        show_posterior(self._posterior)


class Forecast(McmcResult):
    """A table with a row for each series, time and quantile, which `Model.forecast` makes.

    Attributes:
        posterior: The `Posterior` that it is made from, or None if nothing was estimated.
        converged: Whether its chains have converged.
        scores: The backtest's scores by series, or None without a backtest.
        scores_by_horizon: Its scores by horizon, over all series; or None.
        scores_overall: Its scores over all series and horizons, or None.
        backtest: A table with a row for each past forecast of a value, or None.
        hub: What the table for a hub holds, such as its `target`, and the `file_name` it expects; or None.
    """

    def __init__(self, forecast: ForecastResult, inputs: tuple[Path, ...]) -> None:
        from compartc.inference.bayes.posterior import ChainPosterior

        json_fields = forecast.json_fields()
        super().__init__(forecast.columns(), json_fields, forecast.warnings(), inputs)
        self._forecast = forecast
        posterior = forecast.posterior
        self.posterior = Posterior(posterior, inputs) if isinstance(posterior, ChainPosterior) else None
        self.converged = posterior.has_converged
        self.hub = json_fields["hub"]
        backtest = json_fields["backtest"]
        self.scores = backtest["scores"] if backtest else None
        self.scores_by_horizon = forecast.backtest.scores.by_horizon if forecast.backtest else None
        self.scores_overall = backtest["overall"] if backtest else None
        self.backtest = self._table(backtest["columns"]) if backtest else None

    @cached_property
    def paths(self) -> Tabular:
        """Return a table of sample paths. The rows of one path, over all series and times, are one draw."""
        return self._table(self._forecast.paths())

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots.forecasts import plot_forecast

        return plot_forecast(self._forecast, figure)

    def _print_summary(self) -> None:
        from compartc.report.terminal.forecasts import show_forecast

        show_forecast(self._forecast)

    def _backtest_lines(self) -> list[str]:
        """Return the scores of the backtest as lines of text."""
        from compartc.report.terminal.forecasts import backtest_lines

        return backtest_lines(self._forecast)

    def _hub_lines(self) -> list[str]:
        """Return what was chosen for the hub as lines of text."""
        from compartc.report.terminal.forecasts import hub_lines

        return hub_lines(self._forecast)

    def _save_paths(self, path: Path) -> Path:
        """Write the sample paths, and return the path of the file, which differs for a partial result."""
        json_fields = {"model": self._json_fields["model"], "partial": self._json_fields["partial"]}
        return writer.save(path, self.paths._columns, json_fields)
