"""Where people live: points with counts, from a table or from GeoJSON."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from compartc.diagnostics import Diagnostic, error
from compartc.diagnostics.options import option
from compartc.simulate.trajectory import Vector
from compartc.siting.places import TITLES, read_places
from compartc.siting.regions import check_degrees, geojson, shape_of
from compartc.siting.surfaces import Plane
from compartc.spelling import counted, did_you_mean, listed
from compartc.tables.conventions import Conventions
from compartc.tables.numbers import is_blank, read_number
from compartc.tables.titles import normalise_title

# Polygons are cut into about so many pieces in all, and each into no more than the second.
_PIECES, _MOST_PIECES_OF_ONE = 10_000, 900


class People(NamedTuple):
    """How many people live at each of some points, in map coordinates of shape (points, 2)."""

    points: Vector
    counts: Vector
    warnings: list[Diagnostic]


def read_people(source: Any, columns: Mapping[str, str], conventions: Conventions, ground: Plane) -> People:
    """Read a population from a table or GeoJSON, and keep the points where someone lives."""
    if isinstance(source, str | os.PathLike):
        is_geojson = Path(source).suffix.lower() in (".geojson", ".json")
    else:
        is_geojson = "features" in getattr(source, "keys", tuple)()
    if is_geojson:
        people = _from_features(source, columns.get("population"), ground)
    else:
        shared = Conventions(decimal=conventions.decimal, encoding=conventions.encoding)
        people = _from_table(source, columns, shared, ground)
    is_home = people.counts > 0
    if not is_home.any():
        raise error("E503", "nobody lives in the population", "check which column holds the counts")
    return people._replace(points=people.points[is_home], counts=people.counts[is_home])


def _from_table(source: Any, columns: Mapping[str, str], conventions: Conventions, ground: Plane) -> People:
    """Read a table with coordinates and a count in each row. A blank count is NaN."""
    table, _, _, places = read_places(source, columns, conventions, "row", type(ground))
    column = (
        table.column(columns["population"])
        if "population" in columns
        else table.find_column(*TITLES["population"])
    )
    if column is None:
        raise error("E503", f"`{table.name}` has no column `population`", table.asking_for("population"))
    counts = np.array([table.number(row, column) for row in table.rows], dtype=float)
    if (counts < 0).any():
        k = np.flatnonzero(counts < 0)[0]
        raise table.fault(
            table.rows[k], column, "a count of people cannot be negative", "empty the cell, if it is unknown"
        )
    if np.isnan(counts).any():
        k = np.flatnonzero(np.isnan(counts))[0]
        table.warn(_uncounted(counts, "row"), "fill them in", table.rows[k], column)
    return People(ground.to_map(places), counts, table.warnings)


def _uncounted(counts: Vector, noun: str) -> str:
    return f"nobody is taken to live in {counted(np.count_nonzero(np.isnan(counts)), noun)} without a count"


def _from_features(source: Any, title: str | None, ground: Plane) -> People:
    """Read GeoJSON features, whose property `title`, or one of the usual names, has the counts."""
    with geojson(source, "the population") as (name, document):
        features = [document] if document["type"] == "Feature" else document.get("features", [])
        properties = [feature.get("properties") or {} for feature in features]
        known = {normalise_title(key): key for some in properties for key in some}
        key = next(
            (known[x] for x in ([normalise_title(title)] if title else TITLES["population"]) if x in known),
            None,
        )
        if key is None:
            hint = (
                f"they have {listed(known.values()) or 'none'}: say which, "
                f"as in {option('columns', {'population': 'NAME'})}"
            )
            hint = did_you_mean(title, known.values(), hint) if title else hint
            raise error("E503", f"the features of {name} have no property `{title or 'population'}`", hint)
        counts = np.array(
            [_count(some.get(key), f"feature {k} of {name}") for k, some in enumerate(properties, 1)]
        )
        shapes = [shape_of(x["geometry"]) if x.get("geometry") else shapely.Point() for x in features]
    warnings, is_placed = [], ~shapely.is_empty(shapes)
    if np.isnan(counts).any():
        warnings.append(Diagnostic("W601", _uncounted(counts, "feature"), "fill them in"))
    if not is_placed.all():
        message = (
            f"{name} has {counted(np.count_nonzero(~is_placed), 'feature')} "
            "without a geometry, whose people are left out"
        )
        warnings.append(Diagnostic("W601", message, "give each a point or a polygon"))
    check_degrees(shapely.total_bounds(shapes), ground, name)
    most = min(_PIECES // len(shapes), _MOST_PIECES_OF_ONE)
    spread = [
        _spread(shapely.transform(x, ground.to_map), n, most)
        for x, n in zip(shapes, counts, strict=True)
        if not x.is_empty
    ]
    rows = np.vstack([np.empty((0, 3)), *spread])
    return People(rows[:, :2], rows[:, 2], warnings)


def _count(value: Any, place: str) -> float:
    """Return a feature's count of people, or NaN if it is blank."""
    if value is None or is_blank(str(value)):
        return math.nan
    count = read_number(str(value), "point")
    if count is None or count < 0:
        raise error("E503", f"{place} has `{value}` people", "give a number from 0, or null")
    return count


def _spread(shape: Any, count: float, most: int) -> Vector:
    """Return rows of (x, y, count) that spread people evenly over a shape's area, or else its parts.

    An area is cut into at most `most` pieces.
    """
    pieces = shapely.get_parts(shapely.make_valid(shape))
    if shape.area:
        edges = np.linspace(shape.bounds[:2], shape.bounds[2:], max(math.isqrt(most), 1) + 1)
        x, y = np.meshgrid(*edges.T)
        pieces = shapely.intersection(
            shapely.make_valid(shape), shapely.box(x[:-1, :-1], y[:-1, :-1], x[1:, 1:], y[1:, 1:]).ravel()
        )
        pieces = pieces[shapely.area(pieces) > 0]
    shares = shapely.area(pieces) if shape.area else np.ones(len(pieces))
    return np.column_stack([shapely.get_coordinates(shapely.centroid(pieces)), count * shares / shares.sum()])
