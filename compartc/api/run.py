"""The results of a run, as users hold them."""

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
    from numpy.typing import NDArray


class Run:
    """The results of one run. `run["I"]` is a column, with one value for each of `run.t`.

    With strata, `run["I"]` has a further axis for each index, and `run["I[child]"]` is one stratum.
    """

    __slots__ = ("_inputs", "_trajectory")

    def __init__(self, trajectory: Trajectory, inputs: tuple[Path, ...]) -> None:
        self._trajectory, self._inputs = trajectory, inputs

    def __repr__(self) -> str:
        run = self._trajectory
        return f"<Run of {run.outline.name}: {len(run.t)} rows of {', '.join(run.names)}>"

    def __getitem__(self, name: str) -> Vector:
        return self._trajectory.column(name)

    def __contains__(self, name: str) -> bool:
        return name in self._trajectory.names or name in self.columns

    @property
    def t(self) -> Vector:
        return self._trajectory.t

    @property
    def dates(self) -> NDArray[np.datetime64] | None:
        """The date of each row, if the spec's time has dates."""
        return self._trajectory.dates

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self._trajectory.columns())

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of each parameter at the start. As `params`, they repeat the run."""
        return Parameters(self._trajectory.heading(), "the run's `parameters`")

    @property
    def seed(self) -> int | None:
        """What repeats a stochastic run."""
        return self._trajectory.seed

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return tuple(self._trajectory.warnings)

    def to_pandas(self) -> pandas.DataFrame:
        return required("pandas", "data").DataFrame(self._trajectory.columns())

    def save(self, path: PathLike) -> None:
        """Write the results as `.csv`, `.tsv`, `.json`, `.parquet` or `.npz`."""
        writer.save(Path(path), self._trajectory.columns(), self._trajectory.heading(), self._inputs)

    def plot(
        self, columns: str | Sequence[str] | None = None, *, strata: bool = False, ax: Axes | None = None
    ) -> Axes:
        """Draw the compartments, or else `columns`, against time: as totals, or each of their `strata`."""
        from compartc.report.plots.runs import plot_columns

        return plot_columns(self._trajectory, [columns] if isinstance(columns, str) else columns, strata, ax)

    def _repr_html_(self) -> str:
        from compartc.report import notebook
        from compartc.report.plots import runs

        run = self._trajectory
        return notebook.display(
            repr(self)[1:-1], run.columns(), run.warnings, lambda x: runs.plot_panels(run, False, x)
        )
