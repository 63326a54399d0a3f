"""Sweeps, before and after they are run, and the result of a sensitivity analysis."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from compartc.api.results import MOST_ROWS_SHOWN, TableResult, Tabular
from compartc.simulate.dispatch import Workers
from compartc.spelling import counted
from compartc.tables.writer import Columns
from compartc.uncertainty.sweep import SweepPlan, concatenate_tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from compartc.uncertainty.sensitivity import SensitivityIndices


class Sweep(TableResult):
    """The table that `Model.sweep` makes. `sweep["peak(I)"]` is a column, with a value for each row.

    Attributes:
        seed: The seed that repeats it.
    """

    def __init__(self, plan: SweepPlan, columns: Mapping[str, Any], inputs: tuple[Path, ...]) -> None:
        super().__init__(columns, plan.json_fields(), plan.warnings(), inputs)
        self._plan = plan
        self.seed = plan.seed

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots import sweeps

        return sweeps.plot_sweep(self._plan, self._columns, figure)

    def _print_summary(self) -> None:
        from compartc.report.terminal.tables import show_table

        plan = self._plan
        note = counted(plan.outcomes.size, "row")
        if plan.seed is not None:
            note += f", seed {plan.seed}"
        note += plan.options.step_note(plan.outline)
        show_table(plan.outline, note, self._columns, plan.outcomes.size, MOST_ROWS_SHOWN)


class Comparison(TableResult):
    """A sweep over draws: a row for each measure, scenario and point, with intervals.

    Attributes:
        draws: A table with a row for each run.
        seed: The seed that repeats it.
    """

    def __init__(self, plan: SweepPlan, columns: Mapping[str, Any], inputs: tuple[Path, ...]) -> None:
        from compartc.uncertainty.comparison import DrawsSummary

        summary = DrawsSummary(plan, columns)
        super().__init__(
            summary.columns(), summary.json_fields(), plan.warnings() + summary.warnings(), inputs
        )
        self._summary = summary
        self.draws = Tabular(columns, plan.json_fields(), self.warnings, inputs)
        self.seed = plan.seed

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots import comparison

        return comparison.plot_comparison(self._summary, figure)

    def _print_summary(self) -> None:
        from compartc.report.terminal.inference import show_comparison

        show_comparison(self._summary)


class PendingSweep:
    """A sweep whose arguments have been checked. Call `gather`, or else `run` and then `result`.

    Attributes:
        size: The number of runs.
        seed: The seed that repeats it, or None if nothing in it is random.
    """

    def __init__(self, plan: SweepPlan, workers: Workers, inputs: tuple[Path, ...], has_draws: bool) -> None:
        self._plan = plan
        self._workers = workers
        self._inputs = inputs
        self._result_class = Comparison if has_draws else Sweep
        self.size = plan.size
        self.seed = plan.seed

    @property
    def done(self) -> int:
        """Return how many runs have been finished."""
        return self._plan.outcomes.size

    def gather(self) -> Sweep | Comparison:
        """Make all runs, and return the result. Ctrl-C leaves a part."""
        return self._result_class(self._plan, self._plan.gather(self._workers), self._inputs)

    def run(self, add_rows: Callable[[Columns], None]) -> None:
        """Make the runs, and pass the rows of each batch to `add_rows`. None of them is kept here."""
        self._plan.run(self._workers, add_rows)

    def result(self, batches: Sequence[Columns]) -> Sweep | Comparison:
        """Return the result of `run`, with the rows that the caller has kept. A `Comparison` needs all."""
        return self._result_class(self._plan, concatenate_tables(batches) if batches else {}, self._inputs)


class Sensitivity(TableResult):
    """The table that `Model.sensitivity` makes, with a row for each measure and parameter."""

    def __init__(self, indices: SensitivityIndices, inputs: tuple[Path, ...]) -> None:
        super().__init__(indices.columns(), indices.json_fields(), indices.warnings, inputs)
        self._indices = indices
        self._samples = indices.samples

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots import sweeps

        return sweeps.plot_indices(self._indices, figure)

    def _print_summary(self) -> None:
        from compartc.report.terminal.sensitivity import show_indices

        show_indices(self._indices)
