"""Results that are tables, as users hold them."""

from __future__ import annotations

import json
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
    from matplotlib.figure import Figure

    from compartc.inference.direct.one_step import OneStepEstimates
    from compartc.simulate.basis import Basis
    from compartc.siting.sites import Placement
    from compartc.tables.cleaning import TidyTable
    from compartc.uncertainty import sensitivity, sweep


class Tabular:
    """A result that is a table. `result[name]` is a column, and `len(result)` the number of rows.

    Attributes:
        warnings: What qualifies the result.
    """

    def __init__(
        self,
        columns: Mapping[str, Any],
        heading: Mapping[str, Any],
        warnings: Sequence[Diagnostic],
        inputs: tuple[Path, ...],
    ) -> None:
        self._columns, self._heading, self.warnings = columns, heading, tuple(warnings)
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
        writer.save(Path(path), self._columns, self._heading, self._inputs)


class Plotted(Tabular):
    """A table that has a plot, which a subclass draws in `_draw`."""

    def _draw(self, figure: Figure) -> Axes:
        raise NotImplementedError

    def plot(self) -> Axes:
        """Draw what the command's `--plot` does, in a new figure. Return the first axes."""
        from compartc.report.plots import style

        return self._draw(style.new_figure())


class ShownAsPlot(Plotted):
    """A table that a notebook shows as its plot."""

    def _table(self, columns: Mapping[str, Any]) -> Tabular:
        """Return a further table of the same model, with the same warnings."""
        return Tabular(columns, {"model": self._heading["model"]}, self.warnings, self._inputs)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as the command's `--json` prints it."""
        return json.loads(writer.to_json({**self._heading, "columns": self._columns}))

    def _repr_html_(self) -> str:
        from compartc.report.notebook import display

        return display(f"{type(self).__name__} of {self._heading['model']}", None, self.warnings, self._draw)


class Sweep(Plotted):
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


class Comparison(Plotted):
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


class Sensitivity(Plotted):
    """The table that `Model.sensitivity` makes, with a row for each measure and parameter."""

    def __init__(self, indices: sensitivity.SensitivityIndices, inputs: tuple[Path, ...]) -> None:
        super().__init__(indices.columns(), indices.heading(), indices.warnings, inputs)
        self._indices = indices

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots import sweeps

        return sweeps.plot_indices(self._indices, figure)


class Estimates(Plotted):
    """The table that `Model.estimate` makes, with a row for each window, at its last time.

    Attributes:
        estimates: The values in the last row.
    """

    def __init__(self, found: OneStepEstimates, basis: Basis, inputs: tuple[Path, ...]) -> None:
        heading = found.heading() | basis.heading(found.estimates)
        super().__init__(found.columns, heading, found.warnings, inputs)
        self._found, self.estimates = found, basis.estimates(found.estimates)

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots import fits

        return fits.plot_estimates(self._found, figure)


class Table(Plotted):
    """A table over time, as `compartc.table` understands it.

    The attributes `layout`, `time`, `period` and `left_out` say in words how it was read.
    """

    def __init__(self, clean: TidyTable, inputs: tuple[Path, ...]) -> None:
        super().__init__(clean.columns, clean.heading(), clean.warnings, inputs)
        self._clean = clean
        self.layout = clean.layout
        self.time = clean.time
        self.period = clean.period
        self.left_out = tuple(clean.left_out)

    def save(self, path: PathLike) -> None:
        """Write the table to `path`, as `.csv`, `.tsv`, `.json`, `.parquet` or `.npz`."""
        writer.save(Path(path), self._columns, self._heading, self._inputs, is_data=True)

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots import runs

        return runs.plot_data(self._clean, figure)


class Sites(Plotted):
    """The table that `compartc.sites` makes, with a row for each site. The new ones come last.

    Attributes:
        added: How many sites are new.
        worst_before, worst_after: The longest journey to a site, without the new ones and with them.
        mean_before, mean_after: The same for the mean journey.
    """

    def __init__(self, placed: Placement, inputs: tuple[Path, ...]) -> None:
        super().__init__(placed.columns(), placed.heading(), placed.warnings, inputs)
        self._placed, self.added = placed, len(placed.names) - placed.existing
        self.worst_before, self.worst_after = placed.worst
        self.mean_before, self.mean_after = self._heading["mean_before"], self._heading["mean_after"]

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots import optima_and_sites

        return optima_and_sites.plot_sites(self._placed, figure)
