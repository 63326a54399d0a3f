"""The result of one run."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from compartc.diagnostics import Diagnostic, required
from compartc.files import PathLike
from compartc.simulate.provenance import Parameters
from compartc.simulate.trajectory import Trajectory, Vector
from compartc.tables import writer

if TYPE_CHECKING:
    import numpy as np
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import NDArray


class Run:
    """The results of one run. `run["I"]` is a column, with one value for each of `run.t`.

    With strata, `run["I"]` has a further axis for each index, and `run["I[child]"]` is one stratum.
    """

    __slots__ = ("_inputs", "_step_note", "_trajectory")

    def __init__(self, trajectory: Trajectory, inputs: tuple[Path, ...], step_note: str = "") -> None:
        self._trajectory = trajectory
        self._inputs = inputs
        self._step_note = step_note

    def __repr__(self) -> str:
        run = self._trajectory
        return f"<Run of {run.outline.name}: {len(run.t)} rows of {', '.join(run.names)}>"

    def __getitem__(self, name: str) -> Vector:
        return self._trajectory.column(name)

    def __contains__(self, name: str) -> bool:
        return name in self._trajectory.names or name in self.columns

    @property
    def t(self) -> Vector:
        """Return the time of each row."""
        return self._trajectory.t

    @property
    def dates(self) -> NDArray[np.datetime64] | None:
        """Return the date of each row, or None if the spec's time has no dates."""
        return self._trajectory.dates

    @property
    def columns(self) -> tuple[str, ...]:
        """Return the names of all columns."""
        return tuple(self._columns)

    @property
    def parameters(self) -> dict[str, Any]:
        """Return the value of each parameter at the start. As `params`, they repeat the run."""
        return Parameters(self._json_fields, "the run's `parameters`")

    @property
    def seed(self) -> int | None:
        """Return the seed that repeats a stochastic run, or None for a deterministic one."""
        return self._trajectory.seed

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """Return the run's warnings, such as that a compartment or a flow went negative."""
        return tuple(self._trajectory.warnings)

    def to_pandas(self) -> pandas.DataFrame:
        """Return a DataFrame with a row for each time. This needs the extra `data`."""
        return required("pandas", "data").DataFrame(self._columns)

    def save(self, path: PathLike) -> None:
        """Write the results to `path`, as `.csv`, `.tsv`, `.json`, `.parquet` or `.npz`."""
        writer.save(Path(path), self._columns, self._json_fields, self._inputs)

    def plot(
        self, columns: str | Sequence[str] | None = None, *, strata: bool = False, ax: Axes | None = None
    ) -> Axes:
        """Draw the run against time.

        Args:
            columns: The name or names to draw. By default the compartments.
            strata: Whether to draw each stratum, and not the totals.
            ax: The Matplotlib axes to draw on. By default there is a new figure.

        Returns:
            The axes: the first, if there are several panels.
        """
        from compartc.report.plots.runs import plot_columns

        return plot_columns(self._trajectory, [columns] if isinstance(columns, str) else columns, strata, ax)

    @property
    def _columns(self) -> dict[str, Any]:
        return self._trajectory.columns()

    @property
    def _json_fields(self) -> dict[str, Any]:
        return self._trajectory.json_fields()

    def _draw(self, figure: Figure, strata: bool = False) -> Axes:
        from compartc.report.plots.runs import plot_panels

        return plot_panels(self._trajectory, strata, figure)

    def _print_summary(self, strata: bool = False) -> None:
        from compartc.report.terminal.tables import show_run

        show_run(self._trajectory, strata, self._step_note)

    def _repr_html_(self) -> str:
        from compartc.report import notebook

        return notebook.display(repr(self)[1:-1], self._columns, self.warnings, self._draw)
