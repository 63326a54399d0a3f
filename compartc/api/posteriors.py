"""Posteriors, forecasts and fits with a varying parameter, as users hold them."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from compartc.api.tables import Tabular
from compartc.diagnostics import error, required
from compartc.simulate.provenance import Parameters
from compartc.tables import writer

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from compartc.inference import posterior
    from compartc.inference.outlook import Outlook
    from compartc.inference.smoothed import Smoothed


class _Inferred(Tabular):
    def _draw(self, figure: Figure) -> Axes:
        raise NotImplementedError

    def _table(self, columns: Mapping[str, Any]) -> Tabular:
        return Tabular(columns, {"model": self._heading["model"]}, self.warnings, self._inputs)

    def plot(self) -> Axes:
        """Draw what `--plot` does. Returns the first axes."""
        from compartc.report.plots import style

        return self._draw(style.new_figure())

    def to_dict(self) -> dict[str, Any]:
        """As `--json` prints it."""
        return json.loads(writer.to_json({**self._heading, "columns": self._columns}))

    def _repr_html_(self) -> str:
        from compartc.report.notebook import display

        return display(f"{type(self).__name__} of {self._heading['model']}", None, self.warnings, self._draw)


class VaryingFit(_Inferred):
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


class Posterior(_Inferred):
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


class Forecast(_Inferred):
    """A row for each series, time and quantile. With a backtest, `scores` are by series."""

    def __init__(self, found: Outlook, inputs: tuple[Path, ...]) -> None:
        heading = found.heading()
        super().__init__(found.columns(), heading, found.warnings(), inputs)
        self._found, self.posterior = found, Posterior(found.posterior, inputs)
        self.converged, backtest = self.posterior.converged, heading["backtest"]
        self.scores, self.backtest = (
            backtest and backtest["scores"],
            backtest and self._table(backtest["columns"]),
        )

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots.inference import plot_forecast

        return plot_forecast(self._found, figure)
