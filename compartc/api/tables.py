"""Results that are tables, as users hold them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from compartc.diagnostics import Diagnostic, required
from compartc.files import PathLike
from compartc.spelling import did_you_mean
from compartc.tables import writer

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

    from compartc.uncertainty import sensitivity, sweep


class Tabular:
    """What all of them share."""

    def __init__(
        self, columns: Mapping[str, Any], heading: Mapping[str, Any], warnings: Sequence[Diagnostic]
    ) -> None:
        self._columns, self._heading, self.warnings = columns, heading, tuple(warnings)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of {self._heading['model']}: {len(self):,} "
            f"rows of {', '.join(self.columns)}>"
        )

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def __getitem__(self, name: str) -> Any:
        if name not in self._columns:
            raise KeyError(f"there is no column `{name}`: {did_you_mean(str(name), self._columns)}")
        return self._columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self._columns)

    def to_pandas(self) -> pandas.DataFrame:
        return required("pandas", "data").DataFrame(self._columns)

    def save(self, path: PathLike) -> None:
        """Write the table as `.csv`, `.tsv`, `.json`, `.parquet` or `.npz`."""
        writer.save(Path(path), self._columns, self._heading)


class Sweep(Tabular):
    """`sweep["peak(I)"]` is a column, with one value for each row."""

    def __init__(self, plan: sweep.Sweep, columns: Mapping[str, Any]) -> None:
        super().__init__(columns, plan.heading(), plan.warnings())
        self._plan, self.seed = plan, plan.seed

    def plot(self) -> Axes:
        """Draw lines, heat maps, bars or scatters. Returns the first axes."""
        from compartc.report import style, sweeps

        return sweeps.plot_sweep(self._plan, self._columns, style.new_figure())


class Sensitivity(Tabular):
    """A row for each measure and parameter."""

    def __init__(self, indices: sensitivity.Indices) -> None:
        super().__init__(indices.columns(), indices.heading(), indices.warnings)
        self._indices = indices

    def plot(self) -> Axes:
        """Draw the indices with their intervals. Returns the first axes."""
        from compartc.report import sensitivity, style

        return sensitivity.plot_indices(self._indices, style.new_figure())
