"""The result of a filter at given values."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from compartc.api.results import PlotResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from compartc.inference.filtering.states_table import StatesTable


class Filtered(PlotResult):
    """The hidden states given the data up to each time, which `Model.filter` makes.

    It is a table with a row for each time. Each compartment, noise and output has its mean, and the ends of
    its 95% band as `_low` and `_high`. `log_likelihood` is that time's share, and `ess` the effective number
    of particles. The Kalman filter has no `ess`, and its states are medians given all data.

    Attributes:
        log_likelihood: The logarithm of an unbiased estimate of the likelihood, or the Kalman filter's
            approximation.
        se: Its standard error from chance, which is 0 for the Kalman filter.
        particles: How many particles each filter had, or None.
        filter: The `kind` of filter, with its `method`, `dt` and `particles`.
        residuals: A table with a row for each observation: its prediction from the earlier times, and its
            share of the log-likelihood.
    """

    def __init__(self, filtered: StatesTable, inputs: tuple[Path, ...]) -> None:
        json_fields = filtered.json_fields()
        super().__init__(filtered.columns(), json_fields, filtered.warnings, inputs)
        self._filtered = filtered
        self.log_likelihood = filtered.log_likelihood
        self.se = filtered.se
        self.particles = json_fields["filter"]["particles"]
        self.filter = dict(json_fields["filter"])
        self.residuals = self._table(json_fields["residuals"])

    def __repr__(self) -> str:
        name = self._filtered.outline.name
        return f"<Filtered {name}: log-likelihood {self.log_likelihood:.7g}{self._filtered.precision_note}>"

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots.filters import plot_filtered

        return plot_filtered(self._filtered, figure)

    def _print_summary(self) -> None:
        from compartc.report.terminal.filters import show_filtered

        show_filtered(self._filtered)
