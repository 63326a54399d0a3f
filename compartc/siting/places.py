"""Tables with a place in each row."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import error
from compartc.simulate.trajectory import Vector
from compartc.siting.surfaces import Globe, Plane
from compartc.spelling import counted
from compartc.tables.conventions import Conventions
from compartc.tables.numbers import is_number
from compartc.tables.reader import read_table
from compartc.tables.sheets import Row
from compartc.tables.table import Table
from compartc.tables.titles import TOTALS, loosely

TITLES = {
    "x": ("x", "easting"),
    "y": ("y", "northing"),
    "longitude": ("longitude", "lon", "lng", "long"),
    "latitude": ("latitude", "lat"),
    "name": ("name", "site"),
    "population": ("population", "pop", "people", "residents", "inhabitants", "persons", "count"),
}


class Places(NamedTuple):
    """The table keeps only the rows that have a place."""

    table: Table
    kind: type[Plane]
    # The two that hold the coordinates.
    columns: list[int]
    places: Vector


def read_places(
    data: Any,
    columns: Mapping[str, str],
    conventions: Conventions,
    noun: str,
    kind: type[Plane] | None = None,
) -> Places:
    """With a `kind`, this is a second table, which need not have the `columns` of the first."""
    table = read_table(data, conventions, [*columns.values(), *(x for some in TITLES.values() for x in some)])
    found = {
        x: table.column(columns[x])
        if x in columns and not kind
        else table.find_column(*filter(None, [columns.get(x)]), *TITLES[x])
        for x in (*Plane.titles, *Globe.titles)
    }
    kinds = [kind] if kind else [Plane, Globe] if "x" in columns or "y" in columns else [Globe, Plane]
    if not (kind := next((x for x in kinds if all(found[title] is not None for title in x.titles)), None)):
        lacks = "neither `x` and `y` nor `longitude` and `latitude`"
        lacks = lacks if kinds[1:] else "not `{}` and `{}`, as the sites have".format(*kinds[0].titles)
        raise error("E503", f"`{table.name}` has {lacks}", table.asking_for(kinds[-1].titles[0]))
    own = [found[title] or 0 for title in kind.titles]
    table.rows = [row for row in table.rows if not _is_total(table, row, own)]
    places = np.array(
        [[table.number(row, k, is_small=kind is Globe) for k in own] for row in table.rows], dtype=float
    ).reshape(-1, 2)
    limits = [360, 90] if kind is Globe else [1e100] * 2
    for i, k in np.argwhere(np.abs(places) > limits)[:1]:
        message = f"{places[i, k]:g} cannot be a {kind.titles[k]}"
        raise table.fault(table.rows[i], own[k], message, "check whether the two columns are swapped")
    is_placed = ~np.isnan(places).any(axis=1)
    for i, k in np.argwhere(np.isnan(places))[:1]:
        count = np.count_nonzero(~is_placed)
        message = f"{counted(count, noun)} without coordinates {'is' if count == 1 else 'are'} passed over"
        table.warn(message, "fill them in: until then, nothing counts what is there", table.rows[i], own[k])
    table.rows = [row for row, is_kept in zip(table.rows, is_placed, strict=True) if is_kept]
    if not table.rows:
        raise error("E503", f"`{table.name}` lists no {noun}s with coordinates", "give at least one")
    return Places(table, kind, own, places[is_placed])


def _is_total(table: Table, row: Row, coordinates: list[int]) -> bool:
    """With coordinates, only the last row can be one, by its first cell: elsewhere the word is a value."""
    is_placed = all(is_number(row.cells[k]) for k in coordinates)
    labels = row.cells[: row is table.rows[-1]] if is_placed else row.cells
    return not set(TOTALS).isdisjoint(map(loosely, labels))
