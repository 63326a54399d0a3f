"""What a command needs of a result, and the base classes of the results that are tables."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from compartc.diagnostics import Diagnostic, required
from compartc.files import PathLike
from compartc.spelling import did_you_mean
from compartc.tables import writer

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# A summary on a terminal has at most so many rows of a table.
MOST_ROWS_SHOWN = 40


class Result(Protocol):
    """What a command shows of a result. These members are private, as users have `save` and `plot`."""

    @property
    def _columns(self) -> Mapping[str, Any]:
        """Return the table."""

    @property
    def _json_fields(self) -> Mapping[str, Any]:
        """Return the keys that JSON has beside the table."""

    @property
    def warnings(self) -> Sequence[Diagnostic]:
        """Return what qualifies the result."""

    def _draw(self, figure: Figure) -> Axes:
        """Draw the plot in this figure, and return its first axes."""

    def _print_summary(self) -> None:
        """Print the summary for a terminal."""


class Tabular:
    """A result that is a table. `result[name]` is a column, and `len(result)` the number of rows.

    Attributes:
        warnings: What qualifies the result.
    """

    def __init__(
        self,
        columns: Mapping[str, Any],
        json_fields: Mapping[str, Any],
        warnings: Sequence[Diagnostic],
        inputs: tuple[Path, ...],
    ) -> None:
        self._columns = columns
        self._json_fields = json_fields
        self.warnings = tuple(warnings)
        self._inputs = inputs

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self):,} rows of {', '.join(self.columns)}>"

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
        """Return the names of the columns."""
        return tuple(self._columns)

    def _repr_html_(self) -> str:
        from compartc.report.notebook import display

        return display(type(self).__name__.replace("Tabular", "Table"), self._columns, self.warnings)

    def _as_given(self, _: str) -> Mapping[str, Any]:
        """Return the columns, for use as the argument `schedule` or `draws`."""
        return self._columns

    def to_pandas(self) -> pandas.DataFrame:
        """Return the table as a DataFrame. This needs the extra `data`."""
        return required("pandas", "data").DataFrame(self._columns)

    def save(self, path: PathLike) -> None:
        """Write the table to `path`, as `.csv`, `.tsv`, `.json`, `.parquet` or `.npz`."""
        writer.save(Path(path), self._columns, self._json_fields, self._inputs)


class TableResult(Tabular):
    """A table that has a plot, which a subclass draws in `_draw`."""

    def _draw(self, figure: Figure) -> Axes:
        raise NotImplementedError

    def plot(self) -> Axes:
        """Draw what the command's `--plot` does, in a new figure. Return the first axes."""
        from compartc.report.plots import style

        return self._draw(style.new_figure())


class PlotResult(TableResult):
    """A table that a notebook shows as its plot."""

    def _table(self, columns: Mapping[str, Any]) -> Tabular:
        """Return a further table of the same model, with the same warnings."""
        return Tabular(columns, {"model": self._json_fields["model"]}, self.warnings, self._inputs)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as the command's `--json` prints it."""
        return json.loads(writer.to_json({**self._json_fields, "columns": self._columns}))

    def _repr_html_(self) -> str:
        from compartc.report.notebook import display

        return display(
            f"{type(self).__name__} of {self._json_fields['model']}", None, self.warnings, self._draw
        )


def as_assignments(values: dict[str, float]) -> str:
    """Return the values as text, such as `beta = 0.3, gamma = 0.1`."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in values.items())
