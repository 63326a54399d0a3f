"""The functions that need only a table, and their results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from compartc.api.arguments import as_conventions, as_list, files_among, find_data, with_as_of
from compartc.api.call_values import Params
from compartc.api.docstrings import DATA_ARGS, with_shared_args
from compartc.api.results import TableResult
from compartc.api.warning_handling import warn
from compartc.diagnostics import error
from compartc.files import PathLike
from compartc.tables import writer

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from compartc.api.model import Model
    from compartc.inference.direct.growth import Growth
    from compartc.inference.direct.ttest import TTest
    from compartc.siting.sites import Placement
    from compartc.tables.cleaning import TidyTable


class Table(TableResult):
    """A table over time, as `compartc.table` understands it.

    The attributes `layout`, `time`, `period` and `left_out` say in words how it was read.
    """

    def __init__(self, tidy_table: TidyTable, inputs: tuple[Path, ...]) -> None:
        super().__init__(tidy_table.columns, tidy_table.json_fields(), tidy_table.warnings, inputs)
        self._tidy_table = tidy_table
        self.layout = tidy_table.layout
        self.time = tidy_table.time
        self.period = tidy_table.period
        self.left_out = tuple(tidy_table.left_out)

    def save(self, path: PathLike) -> None:
        """Write the table to `path`, as `.csv`, `.tsv`, `.json`, `.parquet` or `.npz`."""
        writer.save(Path(path), self._columns, self._json_fields, self._inputs, is_data=True)

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots import runs

        return runs.plot_data(self._tidy_table, figure)

    def _reading_lines(self) -> list[str]:
        """Return the lines that say how the table was read."""
        from compartc.report.terminal.tables import reading_lines

        return reading_lines(self._tidy_table)

    def _print_summary(self) -> None:
        from compartc.report.terminal.tables import new_console, show_rows

        show_rows(new_console(), self._columns, len(self), 10)


@with_shared_args(DATA_ARGS)
def table(
    data: Any,
    columns: str | Sequence[str] | Mapping[str, str] = (),
    *,
    since: Any = None,
    until: Any = None,
    as_of: Any = None,
    reading: Mapping[str, Any] | None = None,
) -> Table:
    """Read a table over time, as a fit would.

    Args:
        columns: The headers to keep, or a dict from new names to them.

    Returns:
        A `Table`, which also says how the data were understood.
    """
    from compartc.tables.cleaning import read_tidy_table

    named = columns if isinstance(columns, Mapping) else {title: title for title in as_list(columns)}
    reading = with_as_of(reading, as_of)
    tidy_table = read_tidy_table(find_data(data), as_conventions(reading), named, since, until)
    warn(tidy_table.warnings)
    return Table(tidy_table, files_among(find_data(data)))


@with_shared_args(DATA_ARGS)
def growth(
    data: Any,
    column: str,
    ratios: str | Sequence[str] = (),
    *,
    period: Any = None,
    since: Any = None,
    until: Any = None,
    reading: Mapping[str, Any] | None = None,
) -> Growth:
    """Estimate the exponential growth rate of a column, by log-linear regression.

    Args:
        column: The column's header.
        ratios: Other columns. For each, its mean change divided by `column` is worked out too.

    Returns:
        An object with `growth_rate`, its 95% `interval`, `doubling_time`, `ratios`, `column`,
        `observations` and `warnings`.
    """
    from compartc.inference.direct.growth import early_growth
    from compartc.inference.observations.columns import DataSource

    result = early_growth(
        DataSource(find_data(data), {}, as_conventions(reading), since, until),
        column,
        as_list(ratios),
        period,
    )
    warn(result.warnings)
    return result


@with_shared_args(DATA_ARGS)
def ttest(
    data: Any,
    column: str,
    against: str | float,
    *,
    model: Model | None = None,
    params: Params = None,
    defaults: Params = None,
    scenario: str | None = None,
    reading: Mapping[str, Any] | None = None,
) -> TTest:
    """Test the mean of a column, by a two-sided t-test.

    Args:
        column: The column's header.
        against: A number or another column; or with `model`, a summary such as R0 or a curve such as I.
        model: The model to test against.

    Returns:
        An object with `kind`, `statistic`, `degrees_of_freedom`, `p_value`, `means`, `sizes` and `caution`.
    """
    from compartc.inference.direct.ttest import against_model, against_table
    from compartc.inference.observations.columns import DataSource

    source = DataSource(find_data(data), {}, as_conventions(reading))
    if model is not None:
        given = model._values(params, defaults, scenario)
        result, warnings = against_model(source, column, str(against), *given.resolve())
        warnings = given.warnings() + warnings
    elif params or defaults or scenario:
        message = "values are set, but there is no spec to set them in"
        raise error("E505", message, "name one, or leave them out")
    else:
        result, warnings = against_table(source, column, against)
    warn(warnings)
    return result


class Sites(TableResult):
    """The table that `compartc.sites` makes, with a row for each site. The new ones come last.

    Attributes:
        added: How many sites are new.
        worst_before, worst_after: The longest journey to a site, without the new ones and with them.
        mean_before, mean_after: The same for the mean journey.
    """

    def __init__(self, placement: Placement, inputs: tuple[Path, ...]) -> None:
        super().__init__(placement.columns(), placement.json_fields(), placement.warnings, inputs)
        self._placement = placement
        self.added = len(placement.names) - placement.existing
        self.worst_before, self.worst_after = placement.worst
        self.mean_before = self._json_fields["mean_before"]
        self.mean_after = self._json_fields["mean_after"]

    def _draw(self, figure: Figure) -> Axes:
        from compartc.report.plots import optima_and_sites

        return optima_and_sites.plot_sites(self._placement, figure)

    def _print_summary(self) -> None:
        from compartc.report.terminal.fits_and_optima import show_sites

        show_sites(self._placement)


@with_shared_args(DATA_ARGS)
def sites(
    data: Any,
    add: int | None = None,
    *,
    doses: float | None = None,
    capacity: float | None = None,
    boundary: Any = None,
    population: Any = None,
    columns: Mapping[str, str] | None = None,
    reading: Mapping[str, Any] | None = None,
) -> Sites:
    """Place new sites among existing ones, so as to shorten the longest journey to a site.

    Args:
        data: A table of the existing sites, with x and y, or longitude and latitude.
        add: How many sites to add.
        doses: The doses wanted a day. With `capacity`, this takes the place of `add`.
        capacity: The doses that one site gives a day.
        boundary: The region, as GeoJSON. By default the hull of the sites.
        population: A table of points, or GeoJSON, with counts. The mean journey is then shortened instead.
        columns: A dict from `x`, `y`, `longitude`, `latitude`, `name` or `population` to headers.

    Returns:
        A `Sites`, with a row for each site.
    """
    from compartc.siting.sites import place_sites

    placement = place_sites(
        find_data(data), columns or {}, as_conventions(reading), boundary, population, add, doses, capacity
    )
    warn(placement.warnings)
    return Sites(placement, files_among(find_data(data), boundary, population))
