"""The results of sweeps and of sensitivity analyses."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from compartc.api.results import TableResult, Tabular

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from compartc.uncertainty import sensitivity, sweep


class Sweep(TableResult):
    """The table that `Model.sweep` makes. `sweep["peak(I)"]` is a column, with a value for each row.

    Attributes:
        seed: The seed that repeats it.
    """

    def __init__(self, plan: sweep.SweepPlan, columns: Mapping[str, Any], inputs: tuple[Path, ...]) -> None:
        super().__init__(columns, plan.heading(), plan.warnings(), inputs)
        self._plan, self.seed = plan, plan.seed

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots import sweeps

        return sweeps.plot_sweep(self._plan, self._columns, figure)


class Comparison(TableResult):
    """A sweep over draws: a row for each measure, scenario and point, with intervals.

    Attributes:
        draws: A table with a row for each run.
        seed: The seed that repeats it.
    """

    def __init__(self, plan: sweep.SweepPlan, columns: Mapping[str, Any], inputs: tuple[Path, ...]) -> None:
        from compartc.uncertainty import comparison

        compared = comparison.DrawsSummary(plan, columns)
        self._compared = compared
        super().__init__(
            compared.columns(), compared.heading(), plan.warnings() + compared.warnings(), inputs
        )
        self.draws = Tabular(columns, plan.heading(), self.warnings, inputs)
        self.seed = plan.seed

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots import comparison

        return comparison.plot_comparison(self._compared, figure)


class Sensitivity(TableResult):
    """The table that `Model.sensitivity` makes, with a row for each measure and parameter."""

    def __init__(self, indices: sensitivity.SensitivityIndices, inputs: tuple[Path, ...]) -> None:
        super().__init__(indices.columns(), indices.heading(), indices.warnings, inputs)
        self._indices = indices

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots import sweeps

        return sweeps.plot_indices(self._indices, figure)
