"""How many more sites are needed, and where: each in turn at the point that is furthest from all."""

import dataclasses
import itertools
import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.errors import ShapelyError

from compartc.diagnostics import Diagnostic, error
from compartc.files import read_text
from compartc.planning.surfaces import Globe, Plane
from compartc.planning.voronoi import Cells
from compartc.simulate.options import check_count
from compartc.simulate.trajectory import Vector
from compartc.spelling import listed
from compartc.tables.conventions import Conventions
from compartc.tables.reader import Table, loosely, read_table
from compartc.tables.series import TOTALS

_TITLES = {
    "x": ("x", "easting"),
    "y": ("y", "northing"),
    "longitude": ("longitude", "lon", "lng", "long"),
    "latitude": ("latitude", "lat"),
    "name": ("name", "site"),
}
_MOST_ADDED = 10_000


@dataclasses.dataclass(frozen=True)
class Placed:
    ground: Plane
    names: list[str]
    places: Vector
    existing: int
    # The worst distance before each new site, and after the last.
    worst: list[float]
    region: Any
    cells: Cells
    warnings: list[Diagnostic]

    def columns(self) -> dict[str, Any]:
        return {
            "name": np.array(self.names),
            **dict(zip(self.ground.titles, self.places.T, strict=True)),
            "new": (np.arange(len(self.names)) >= self.existing).astype(int),
            "distance": np.concatenate([np.full(self.existing, np.nan), self.worst[:-1]]),
        }

    def heading(self) -> dict[str, Any]:
        return {
            "existing": self.existing,
            "added": len(self.names) - self.existing,
            "worst_before": self.worst[0],
            "worst_after": self.worst[-1],
            "unit": self.ground.unit or None,
            "warnings": [found.to_dict() for found in self.warnings],
        }


def place_sites(
    data: Any,
    columns: Mapping[str, str],
    conventions: Conventions,
    boundary: Any,
    add: Any,
    doses: Any,
    capacity: Any,
) -> Placed:
    if unknown := set(columns) - set(_TITLES):
        raise error("E505", f"sites have no column `{unknown.pop()}`", f"choose from {listed(_TITLES)}")
    table = read_table(
        data, conventions, [*columns.values(), *(title for titles in _TITLES.values() for title in titles)]
    )
    table.rows = [row for row in table.rows if set(TOTALS).isdisjoint(map(loosely, row.cells))]
    found = {
        x: table.column(columns[x]) if x in columns else table.find_column(*titles)
        for x, titles in _TITLES.items()
    }
    kind, places = _places(table, found, columns)
    count, warnings = _count(len(places), add, doses, capacity), []
    names = [
        f"site {k + 1}" if (at := found["name"]) is None else row.cells[at]
        for k, row in enumerate(table.rows)
    ]
    if table.is_guessed and not all(name.isascii() for name in names):
        hint = conventions.remedy("encoding", ("cp1252",), "") + ", or the file's true code page"
        warnings.append(
            Diagnostic("W601", "the file is not in Unicode, so its names are read as Windows-1252", hint)
        )
    ground = kind(places)
    points = ground.to_map(places)
    region = _hull(points) if boundary is None else _region(boundary, ground)
    if count and not region.length:
        raise error("E505", "all sites are in one place, so they span no region", "give a `boundary`")
    if (
        boundary is not None
        and not shapely.dwithin(region, shapely.points(points), 0.01 * region.length).any()
    ):
        hint = "check that both are in the same coordinates, and that GeoJSON has the longitude first"
        warnings.append(Diagnostic("W601", "no site lies within the boundary", hint))
    cells, worst, added = Cells(ground, points, region), [], []
    for _ in range(count):
        distance, centre = cells.widest()
        cells.add(centre)
        worst.append(distance)
        added.append(centre)
    every = np.vstack([places, ground.from_map(np.reshape(added, (-1, 2)))])
    names += [f"new site {len(places) + k + 1}" for k in range(count)]
    return Placed(
        ground, names, every, len(places), [*worst, max(cells.widest()[0], 0.0)], region, cells, warnings
    )


def _places(
    table: Table, found: Mapping[str, int | None], columns: Mapping[str, str]
) -> tuple[type[Plane], Vector]:
    kinds = (Plane, Globe) if "x" in columns or "y" in columns else (Globe, Plane)
    if not (kind := next((x for x in kinds if all(found[title] is not None for title in x.titles)), None)):
        hint = table.asking_for("x")
        raise error("E503", f"`{table.name}` has neither `x` and `y` nor `longitude` and `latitude`", hint)
    if not table.rows:
        raise error("E503", f"`{table.name}` lists no sites", "give at least one")
    places = np.empty((len(table.rows), 2))
    for (i, row), (k, title) in itertools.product(enumerate(table.rows), enumerate(kind.titles)):
        column = found[title] or 0
        if (value := table.number(row, column, is_small=kind is Globe)) is None:
            raise table.fault(row, column, f"this site has no {title}", "fill it in, or remove the row")
        if abs(value) > {"longitude": 360, "latitude": 90}.get(title, 1e100):
            raise table.fault(
                row, column, f"{value:g} cannot be a {title}", "check whether the two columns are swapped"
            )
        places[i, k] = value
    return kind, places


def _count(existing: int, add: Any, doses: Any, capacity: Any) -> int:
    if (add is None) == (doses is None) or (doses is None) != (capacity is None):
        raise error(
            "E505", "it is open how many sites to add", "give `add`, or else both `doses` and `capacity`"
        )
    if add is None:
        try:
            if not (0 <= float(doses) < math.inf and 0 < float(capacity) < math.inf):
                raise ValueError(doses)
            add = max(math.ceil(float(doses) / float(capacity) * (1 - 1e-14)) - existing, 0)
        except (TypeError, ValueError, OverflowError):
            raise error(
                "E505", f"`doses` is {doses} and `capacity` is {capacity}", "give positive numbers"
            ) from None
    if check_count("add", add, least=0) > _MOST_ADDED:
        raise error(
            "E505",
            f"{add:,} new sites are more than {_MOST_ADDED:,}",
            "check that doses and capacity are for the same time",
        )
    return int(add)


def _hull(points: Vector) -> Any:
    hull = shapely.convex_hull(shapely.multipoints(points))
    if 0 < hull.area < 1e-12 * hull.length**2:  # on one line, but for rounding
        along = points @ np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][0]
        return shapely.linestrings(points[[along.argmin(), along.argmax()]])
    return hull


def _region(boundary: Any, ground: Plane) -> Any:
    """From GeoJSON: a path, or what it holds."""
    name = "the boundary" if isinstance(boundary, Mapping) else f"`{boundary}`"
    try:
        document = boundary if isinstance(boundary, Mapping) else json.loads(read_text(Path(boundary)))
        shapes = [
            shapely.make_valid(shapely.force_2d(shapely.geometry.shape(x))) for x in _polygons(document)
        ]
        parts = shapely.get_parts(shapely.get_parts(shapely.union_all(shapes)))
        region = shapely.multipolygons([part for part in parts if part.area])
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, ShapelyError) as cause:
        raise error("E503", f"{name} is not valid GeoJSON: {cause}", "export it again") from None
    if not 0 < region.area < math.inf:
        raise error(
            "E503", f"{name} holds no polygon", "give a Polygon or MultiPolygon, alone or in features"
        )
    if isinstance(ground, Globe):
        if (np.abs(region.bounds) > [360, 90, 360, 90]).any():
            raise error(
                "E503",
                f"{name} is not in longitude and latitude, as the sites are",
                "GeoJSON has the longitude first",
            )
        region = shapely.segmentize(region, 0.05)  # its edges are straight in degrees
    return shapely.make_valid(shapely.transform(region, ground.to_map))


def _polygons(node: Any) -> Iterator[Any]:
    if node and node["type"] in ("Polygon", "MultiPolygon"):
        yield node
    elif node:
        for part in (*node.get("features", ()), *node.get("geometries", ()), node.get("geometry")):
            yield from _polygons(part)
