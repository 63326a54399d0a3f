"""What users can do with a table alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from compartc.api.arguments import as_conventions, as_list, files_among, find_data, warn
from compartc.api.given import Params
from compartc.diagnostics import Diagnostic, error

if TYPE_CHECKING:
    from compartc.api.model import Model
    from compartc.api.tables import Sites, Table
    from compartc.inference.direct.growth import Growth
    from compartc.inference.direct.ttest import TTest


def table(
    data: Any,
    columns: str | Sequence[str] | Mapping[str, str] = (),
    *,
    since: Any = None,
    until: Any = None,
    reading: Mapping[str, Any] | None = None,
) -> Table:
    """Read a table over time as a fit would. `columns` are the headers to keep, or maps new names to them."""
    from compartc.api.tables import Table
    from compartc.tables.cleaning import cleaned

    named = columns if isinstance(columns, Mapping) else {title: title for title in as_list(columns)}
    clean = cleaned(find_data(data), as_conventions(reading), named, since, until)
    warn(clean.warnings)
    return Table(clean, files_among(find_data(data)))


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
    """Return a column's growth rate; and for each of `ratios`, its mean change divided by that column.

    `period` is the time that each count covers, or "previous" for all since the row before.
    """
    from compartc.inference.direct.growth import early_growth
    from compartc.inference.observations.columns import Data

    found = early_growth(
        Data(find_data(data), {}, as_conventions(reading), since, until), column, as_list(ratios), period
    )
    warn(found.warnings)
    return found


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
    """Test a column's mean against a number or a column; with `model`, against a summary or a curve."""
    found, cautions = tested(data, column, against, model, params, defaults, scenario, reading)
    warn(cautions)
    return found


def tested(
    data: Any,
    column: str,
    against: str | float,
    model: Model | None,
    params: Params,
    defaults: Params,
    scenario: str | None,
    reading: Mapping[str, Any] | None,
) -> tuple[TTest, list[Diagnostic]]:
    from compartc.inference.direct.ttest import against_model, against_table
    from compartc.inference.observations.columns import Data

    table = Data(find_data(data), {}, as_conventions(reading))
    if model is not None:
        given = model._given(params, defaults, scenario)
        found, doubts = against_model(table, column, str(against), *given.under())
        return found, given.warnings() + doubts
    if params or defaults or scenario:
        raise error(
            "E505", "values are set, but there is no spec to set them in", "name one, or leave them out"
        )
    return against_table(table, column, against)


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
    """Place `add` new sites, or as many as `doses` need at `capacity` each, within a GeoJSON `boundary`.

    With a `population`, as a table of points or as GeoJSON, they shorten the mean journey, not the longest.
    """
    from compartc.api.tables import Sites
    from compartc.siting.sites import place_sites

    placed = place_sites(
        find_data(data), columns or {}, as_conventions(reading), boundary, population, add, doses, capacity
    )
    warn(placed.warnings)
    return Sites(placed, files_among(find_data(data), boundary, population))
