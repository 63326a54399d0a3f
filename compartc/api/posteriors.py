"""The results of Markov chain Monte Carlo: posteriors and forecasts."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from compartc.api.results import PlotResult
from compartc.diagnostics import error, required

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from compartc.inference.bayes import posterior
    from compartc.inference.forecasting.outlook import ForecastResult


class Posterior(PlotResult):
    """Draws from a posterior, which `Model.sample` makes: a table that works as `draws`.

    Attributes:
        summary: Each name's `mean`, `sd`, `quantiles`, `ess` and `rhat`.
        converged: Whether the chains have converged.
        varying: A table of the varying parameter and Rt, which works as a `schedule`; or None.
    """

    def __init__(self, found: posterior.McmcPosterior, inputs: tuple[Path, ...]) -> None:
        heading = found.heading()
        super().__init__(found.columns(), heading, found.warnings(), inputs)
        self._found = found
        self.summary = found.summary
        self.converged = found.has_converged
        self.varying = heading["varying"] and self._table(heading["varying"])

    def _as_given(self, argument: str) -> Any:
        if argument == "draws":
            return self._columns
        raise error(
            "E505", "a posterior is no schedule", "give it as `draws`, or its `varying` as the schedule"
        )

    def to_arviz(self) -> Any:
        """Return all draws by chain as an xarray Dataset, which ArviZ's functions take.

        This needs the extra `data`.
        """
        chains, names = self._found.chains, self._found.names
        variables = {name: (("chain", "draw"), chains[..., k]) for k, name in enumerate(names)}
        return required("xarray", "data").Dataset(
            variables, {"chain": range(len(chains)), "draw": range(chains.shape[1])}
        )

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots.inference import plot_posterior

        return plot_posterior(self._found, figure)


class Forecast(PlotResult):
    """A table with a row for each series, time and quantile, which `Model.forecast` makes.

    Attributes:
        posterior: The `Posterior` that it is made from.
        converged: Whether its chains have converged.
        scores: The backtest's scores by series, or None without a backtest.
        backtest: A table with a row for each past forecast of a value, or None.
    """

    def __init__(self, found: ForecastResult, inputs: tuple[Path, ...]) -> None:
        heading = found.heading()
        super().__init__(found.columns(), heading, found.warnings(), inputs)
        self._found = found
        self.posterior = Posterior(found.posterior, inputs)
        self.converged = self.posterior.converged
        backtest = heading["backtest"]
        self.scores = backtest and backtest["scores"]
        self.backtest = backtest and self._table(backtest["columns"])

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots.inference import plot_forecast

        return plot_forecast(self._found, figure)
