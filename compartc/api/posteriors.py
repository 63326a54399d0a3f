"""Posteriors, forecasts and fits with a varying parameter, as users hold them."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from compartc.api.tables import ShownAsPlot
from compartc.diagnostics import error, required
from compartc.simulate.provenance import Parameters

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from compartc.inference.bayes import posterior
    from compartc.inference.bayes.smoothed import Smoothed
    from compartc.inference.forecasting.outlook import Outlook


class VaryingFit(ShownAsPlot):
    """A schedule: the varying parameter and Rt with their bands, and the other estimates."""

    def __init__(self, found: Smoothed, inputs: tuple[Path, ...]) -> None:
        heading = found.heading()
        super().__init__(found.columns, heading, found.warnings(), inputs)
        self._found, self.log_likelihood = found, found.log_likelihood
        self.estimates, self.intervals = dict(heading["estimates"]), dict(found.intervals)
        self.parameters = Parameters(heading, "the fit's `parameters`")
        self.residuals = self._table(found.prediction.table)

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots.inference import plot_smoothed

        return plot_smoothed(self._found, figure)


class Posterior(ShownAsPlot):
    """A row for each draw. `summary` has each name's `mean`, `sd`, `quantiles`, `ess` and `rhat`."""

    def __init__(self, found: posterior.Posterior, inputs: tuple[Path, ...]) -> None:
        heading = found.heading()
        super().__init__(found.columns(), heading, found.warnings(), inputs)
        self._found, self.summary, self.converged = found, found.summary, found.has_converged
        self.varying = heading["varying"] and self._table(heading["varying"])

    def _as_given(self, argument: str) -> Any:
        if argument == "draws":
            return self._columns
        raise error(
            "E505", "a posterior is no schedule", "give it as `draws`, or its `varying` as the schedule"
        )

    def to_arviz(self) -> Any:
        """All draws by chain, as an xarray Dataset, which ArviZ's functions take. Needs the extra `data`."""
        chains, names = self._found.chains, self._found.names
        variables = {name: (("chain", "draw"), chains[..., k]) for k, name in enumerate(names)}
        return required("xarray", "data").Dataset(
            variables, {"chain": range(len(chains)), "draw": range(chains.shape[1])}
        )

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots.inference import plot_posterior

        return plot_posterior(self._found, figure)


class Forecast(ShownAsPlot):
    """A row for each series, time and quantile. With a backtest, `scores` are by series."""

    def __init__(self, found: Outlook, inputs: tuple[Path, ...]) -> None:
        heading = found.heading()
        super().__init__(found.columns(), heading, found.warnings(), inputs)
        self._found, self.posterior = found, Posterior(found.posterior, inputs)
        self.converged, backtest = self.posterior.converged, heading["backtest"]
        self.scores = backtest and backtest["scores"]
        self.backtest = backtest and self._table(backtest["columns"])

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots.inference import plot_forecast

        return plot_forecast(self._found, figure)
