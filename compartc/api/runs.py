"""The result of an ensemble that is kept in memory."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics import Diagnostic, as_dicts, error, required
from compartc.files import PathLike
from compartc.simulate.results import EnsembleResults
from compartc.simulate.tasks import STATUSES
from compartc.simulate.times import dates_of
from compartc.simulate.trajectory import Vector, table_of_runs
from compartc.tables import writer
from compartc.uncertainty.bands import BandMaker, Bands, are_extinct, checked_levels

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


class Runs:
    """The results of `Model.ensemble`. `len(runs)` is the number of members.

    `runs["I"]` has the shape (members, times, *strata). A summary has one value for each member.
    """

    __slots__ = ("_inputs", "_results")

    def __init__(self, results: EnsembleResults, inputs: tuple[Path, ...]) -> None:
        self._results = results
        self._inputs = inputs

    def __reduce__(self) -> tuple[Any, ...]:
        return Runs, (self._results.stored(), self._inputs)

    def __repr__(self) -> str:
        return f"<Runs of {self._results.outline.name}: {len(self):,} members of {', '.join(self.columns)}>"

    def __len__(self) -> int:
        return len(self._results.outcomes)

    def __getitem__(self, name: str) -> Vector:
        return self._results.column(name)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @property
    def columns(self) -> tuple[str, ...]:
        """Return the names of the compartments and outputs, or else of the summaries."""
        return tuple(self._results.names)

    @property
    def t(self) -> Vector:
        """Return the time of each row; with summaries, only the end."""
        return self._results.t

    @property
    def dates(self) -> NDArray[np.datetime64] | None:
        """Return the date of each row, or None if the spec's time has no dates."""
        return dates_of(self._results.outline, self.t)

    @property
    def status(self) -> NDArray[np.str_]:
        """Return the outcome of each member.

        It is `ok`, `negative` (a compartment or a flow went below zero), `limited` (a jump was held back), or
        `failed`, with all its values NaN.
        """
        return np.array(STATUSES)[self._results.outcomes]

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """Return the warnings, such as how many members failed or went negative."""
        return tuple(self._results.warnings)

    @property
    def seed(self) -> int | None:
        """Return the seed that repeats stochastic runs, or None for deterministic ones."""
        return self._results.options.seed

    @property
    def extinction(self) -> Vector:
        """Return the share of stochastic runs with nobody infected, at each time."""
        if not self._results.carriers:
            raise error(
                "E505",
                "only stochastic trajectories of whole individuals die out",
                "use the method `ssa`, `tau` or `binomial`, without `summaries`",
            )
        return are_extinct(map(self.__getitem__, self._results.carriers)).mean(axis=0)

    def quantiles(self, name: str, levels: Sequence[float] = (0.05, 0.5, 0.95)) -> Vector:
        """Compute quantiles over the members.

        Args:
            name: The column.
            levels: The probabilities of the quantiles.

        Returns:
            An array like `runs[name]`, with the levels in place of the members as its first axis.
        """
        return np.quantile(self[name], checked_levels(levels), axis=0)

    def _table(self) -> dict[str, Any]:
        """Return a table with a row for each member and time, or with summaries for each member."""
        results = self._results
        columns = {name: self[name] for name in self.columns}
        if results.has_trajectories:
            return table_of_runs(results.outline, self.t, columns, 0, results.options.has_counts)
        number, status = (writer.free_title(title, columns) for title in ("run", "status"))
        return {number: np.arange(len(self)) + 1, **columns, status: self.status}

    def to_pandas(self) -> pandas.DataFrame:
        """Return a DataFrame with a row for each member and time, or with summaries for each member."""
        return required("pandas", "data").DataFrame(self._table())

    def save(self, path: PathLike) -> None:
        """Write the table of `to_pandas` to `path`, as `.csv`, `.tsv`, `.json`, `.parquet` or `.npz`."""
        results = self._results
        json_fields = {
            "model": results.outline.name,
            "scenario": results.options.scenario,
            "seed": self.seed,
            "runs": len(self),
            "partial": results.is_partial,
            "warnings": as_dicts(results.outline.warnings, self.warnings),
        }
        writer.save(Path(path), self._table(), json_fields, self._inputs)

    def plot(
        self, columns: str | Sequence[str] | None = None, *, strata: bool = False, ax: Axes | None = None
    ) -> Axes:
        """Draw the median and the middle 50% and 90% of the members that did not fail.

        Args:
            columns: The name or names to draw. By default the compartments.
            strata: Whether to draw each stratum, and not the totals.
            ax: The Matplotlib axes to draw on. By default there is a new figure.

        Returns:
            The axes: the first, if there are several panels.
        """
        from compartc.report.plots.runs import plot_columns

        columns = [columns] if isinstance(columns, str) else columns
        if not self._can_be_drawn:
            raise error("E505", "there are no trajectories to draw", "leave out `summaries`, or plot a sweep")
        return plot_columns(self._bands(columns or self.columns, strata), columns, strata, ax)

    @property
    def _is_partial(self) -> bool:
        return self._results.is_partial

    @property
    def _can_be_drawn(self) -> bool:
        return self._results.has_trajectories and bool((self.status != "failed").any())

    def _bands(self, names: Sequence[str], strata: bool) -> Bands:
        """Return the quantiles of these columns over the members that did not fail."""
        results = self._results
        maker = BandMaker(results.outline, results.options, self.t, results.carriers, True, strata)
        maker.add({x: self[x][self.status != "failed"] for x in (*names, *results.carriers)})
        return maker.bands()

    def _repr_html_(self) -> str:
        from compartc.report import notebook
        from compartc.report.plots import runs

        if not self._can_be_drawn:
            return notebook.display(repr(self)[1:-1], self._table(), self.warnings)
        bands = self._bands(self.columns, strata=False)
        return notebook.display(
            repr(self)[1:-1], None, self.warnings, lambda x: runs.plot_panels(bands, False, x)
        )
