"""Ensembles that are checked but not yet run. `Model` gathers their runs, and `compartc run` streams them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from compartc.api.call_values import CallValues
from compartc.api.run import Run
from compartc.api.runs import Runs
from compartc.diagnostics import Diagnostic, error
from compartc.diagnostics.options import option
from compartc.simulate.dispatch import Workers, run_tasks
from compartc.simulate.ensemble import Ensemble, OutputsJob
from compartc.simulate.options import RunOptions
from compartc.simulate.results import stochastic_run, trajectories
from compartc.simulate.tasks import TaskResult
from compartc.simulate.trajectory import heading_of, table_of_runs
from compartc.simulate.values import medians, members_in
from compartc.tables.writer import Columns
from compartc.uncertainty.bands import FAN, BandMaker, Bands, checked_levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PendingEnsemble:
    """An ensemble whose arguments have been checked. Call one of `run_once`, `gather` and `stream`.

    `for_members` says that values may be given for each member. Without it, only draws tell members apart.

    Attributes:
        size: The number of runs.
        seed: The seed that repeats stochastic runs, or None for deterministic ones.
    """

    def __init__(
        self, given: CallValues, options: RunOptions, runs: int | None, workers: Workers, for_members: bool
    ) -> None:
        runner, values = given.resolve()
        has_draws = given.draws is not None
        if has_draws and not for_members and not members_in(runner.outline, values):
            message = "all values of the draws are given anew, so the runs would not differ by them"
            raise error("E505", message, f"leave out {option('draws')}, or what sets their columns")
        self._ensemble = Ensemble(runner, values, options, runs, workers.client is None, has_draws)
        self._workers = workers
        self._inputs = given.inputs
        self._value_warnings = given.warnings()
        self.size = self._ensemble.size
        self.seed = self._ensemble.options.seed

    def run_once(self) -> Run:
        """Make the only run of an ensemble of size 1."""
        ensemble = self._ensemble
        trajectory = stochastic_run(ensemble, self._workers)
        trajectory.warnings += self._value_warnings
        return Run(trajectory, self._inputs, ensemble.options.step_note(ensemble.runner.outline))

    def gather(self, summaries: list[str] | None) -> Runs:
        """Make all runs, and keep their trajectories or only these summaries. Ctrl-C leaves a part."""
        if summaries is None:
            results = trajectories(self._ensemble, self._workers)
        else:
            from compartc.analysis.summaries.ensembles import summarise

            results = summarise(self._ensemble, summaries, self._workers)
        results.warnings.extend(self._value_warnings)
        return Runs(results, self._inputs)

    def stream(self, quantiles: Sequence[Any] | None, with_bands: bool, strata: bool) -> EnsembleStream:
        """Return a stream of the runs, for an ensemble that may not fit in memory.

        Args:
            quantiles: The levels to tabulate in place of each run. For draws the default is a fan.
            with_bands: Whether quantiles are needed in any case, for a plot, a summary or JSON.
            strata: Whether the plot and the summary show each stratum.
        """
        if quantiles is not None:
            levels = checked_levels(quantiles)
        elif self._ensemble.are_draws:
            levels = list(FAN)
        else:
            levels = []
        return EnsembleStream(self._ensemble, self._workers, self._value_warnings, levels, with_bands, strata)


class EnsembleStream:
    """Makes an ensemble's runs batch by batch, and keeps only their quantiles over time.

    After `run` it is a `Result`, whose table has the quantiles at `levels`.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        workers: Workers,
        value_warnings: list[Diagnostic],
        levels: list[float],
        with_bands: bool,
        strata: bool,
    ) -> None:
        self.levels = levels
        self.size = ensemble.size
        self.has_counts = ensemble.options.has_counts
        self._ensemble = ensemble
        self._workers = workers
        self._value_warnings = value_warnings
        self._strata = strata
        self._outline = ensemble.runner.outline
        self._job = OutputsJob(ensemble.runner, ensemble.options)
        self._band_maker = BandMaker(
            self._outline,
            ensemble.options,
            self._job.times,
            self._job.model.carriers,
            with_bands or bool(levels),
            strata or bool(levels),
        )

    def run(self, add_rows: Callable[[Columns], None] | None) -> None:
        """Make the runs, and pass the rows of each batch to `add_rows`, if that is given."""

        def consume(batch: TaskResult) -> None:
            self._ensemble.record(batch)
            self._band_maker.add(batch.columns)
            if add_rows:
                add_rows(
                    table_of_runs(self._outline, self._job.times, batch.columns, batch.first, self.has_counts)
                )

        run_tasks([self._ensemble.workload(self._job)], self._workers, consume)

    @property
    def done(self) -> int:
        """Return how many runs have been finished."""
        return self._ensemble.outcomes.size

    @property
    def warnings(self) -> list[Diagnostic]:
        """Return the warnings of the finished runs, and those about the values."""
        return self._ensemble.warnings() + self._value_warnings

    @property
    def extinction(self) -> str:
        """Return a sentence on how many of the stochastic runs died out."""
        return self._bands.extinction

    @cached_property
    def _bands(self) -> Bands:
        return self._band_maker.bands(self.levels)

    @property
    def _columns(self) -> Columns:
        return self._bands.table(self.levels)

    @property
    def _json_fields(self) -> dict[str, Any]:
        ensemble, options = self._ensemble, self._ensemble.options
        values = medians(self._outline, ensemble.values)
        p, _ = ensemble.runner.start(self._job.module, values)
        json_fields = heading_of(self._outline, options.scenario, options.seed, values, p, self.warnings)
        return json_fields | {"runs": self.done, "partial": self.done < self.size} | self._bands.json_fields()

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots.runs import plot_panels

        return plot_panels(self._bands, self._strata, figure)

    def _print_summary(self) -> None:
        from compartc.report.terminal.tables import show_bands

        show_bands(self._bands, self._strata, self.levels)
