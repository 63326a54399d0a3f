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
from compartc.tables.table import TextTable
from compartc.tables.titles import TOTALS, normalise_title

TITLES = {
    "x": ("x", "easting"),
    "y": ("y", "northing"),
    "longitude": ("longitude", "lon", "lng", "long"),
    "latitude": ("latitude", "lat"),
    "name": ("name", "site"),
    "population": ("population", "pop", "people", "residents", "inhabitants", "persons", "count"),
}


class Places(NamedTuple):
    """A table, without its rows that lack coordinates, and the coordinates as (rows, 2)."""

    table: TextTable
    kind: type[Plane]
    # The two columns that hold the coordinates.
    columns: list[int]
    places: Vector


def read_places(
    data: Any,
    columns: Mapping[str, str],
    conventions: Conventions,
    noun: str,
    kind: type[Plane] | None = None,
) -> Places:
    """Read a table of places. `noun` says what a row is, in messages.

    With a `kind` of ground, this is a second table, which need not have the `columns` of the first.
    """
    table = read_table(data, conventions, [*columns.values(), *(x for some in TITLES.values() for x in some)])
    found: dict[str, int | None] = {}
    for title in (*Plane.titles, *Globe.titles):
        if title in columns and not kind:
            found[title] = table.column(columns[title])
        else:
            found[title] = table.find_column(*filter(None, [columns.get(title)]), *TITLES[title])
    if kind:
        kinds = [kind]
    elif "x" in columns or "y" in columns:
        kinds = [Plane, Globe]
    else:
        kinds = [Globe, Plane]
    kind = next((x for x in kinds if all(found[title] is not None for title in x.titles)), None)
    if not kind:
        if len(kinds) > 1:
            lacks = "neither `x` and `y` nor `longitude` and `latitude`"
        else:
            lacks = "not `{}` and `{}`, as the sites have".format(*kinds[0].titles)
        raise error("E503", f"`{table.name}` has {lacks}", table.asking_for(kinds[-1].titles[0]))
    coordinates = [found[title] or 0 for title in kind.titles]
    table.rows = [row for row in table.rows if not _is_total(table, row, coordinates)]
    places = np.array(
        [[table.number(row, k, is_small=kind is Globe) for k in coordinates] for row in table.rows],
        dtype=float,
    ).reshape(-1, 2)
    limits = [360, 90] if kind is Globe else [1e100] * 2
    is_impossible = np.abs(places) > limits
    if is_impossible.any():
        i, k = np.argwhere(is_impossible)[0]
        message = f"{places[i, k]:g} cannot be a {kind.titles[k]}"
        raise table.fault(table.rows[i], coordinates[k], message, "check whether the two columns are swapped")
    is_placed = ~np.isnan(places).any(axis=1)
    if not is_placed.all():
        i, k = np.argwhere(np.isnan(places))[0]
        count = np.count_nonzero(~is_placed)
        message = f"{counted(count, noun)} without coordinates {'is' if count == 1 else 'are'} passed over"
        table.warn(
            message, "fill them in: until then, nothing counts what is there", table.rows[i], coordinates[k]
        )
    table.rows = [row for row, is_kept in zip(table.rows, is_placed, strict=True) if is_kept]
    if not table.rows:
        raise error("E503", f"`{table.name}` lists no {noun}s with coordinates", "give at least one")
    return Places(table, kind, coordinates, places[is_placed])


def _is_total(table: TextTable, row: Row, coordinates: list[int]) -> bool:
    """Return whether a row is labelled as a total.

    If it has coordinates, only the last row can be one, by its first cell: elsewhere the word is a value.
    """
    is_placed = all(is_number(row.cells[k]) for k in coordinates)
    if is_placed and row is not table.rows[-1]:
        return False
    labels = row.cells[:1] if is_placed else row.cells
    return not set(TOTALS).isdisjoint(map(normalise_title, labels))
