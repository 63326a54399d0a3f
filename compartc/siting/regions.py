"""Shapes from GeoJSON, and the region that new sites may lie in."""

import contextlib
import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.errors import ShapelyError

from compartc.diagnostics import error
from compartc.files import read_text
from compartc.simulate.trajectory import Vector
from compartc.siting.surfaces import Globe, Plane


def hull_of(points: Vector) -> Any:
    """Return the convex hull of some points: a line segment if they are collinear, but for rounding."""
    hull = shapely.convex_hull(shapely.multipoints(points))
    if 0 < hull.area < 1e-12 * hull.length**2:  # on one line, but for rounding
        along = points @ np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][0]
        return shapely.linestrings(points[[along.argmin(), along.argmax()]])
    return hull


@contextlib.contextmanager
def geojson(source: Any, subject: str) -> Iterator[tuple[str, Any]]:
    """Read GeoJSON from a path or a mapping, and yield its name for messages and the document.

    An exception that a malformed document causes within the block becomes an error for the user.
    """
    name = subject if isinstance(source, Mapping) else f"`{source}`"
    try:
        yield name, source if isinstance(source, Mapping) else json.loads(read_text(Path(source)))
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, ShapelyError) as cause:
        raise error("E503", f"{name} is not valid GeoJSON: {cause}", "export it again") from None


def shape_of(node: Any) -> Any:
    """Return a GeoJSON geometry as a valid two-dimensional Shapely one."""
    return shapely.make_valid(shapely.force_2d(shapely.geometry.shape(node)))


def check_degrees(bounds: Any, ground: Plane, name: str) -> None:
    """Raise an error if the sites are on the globe, and these bounds cannot be in degrees."""
    if isinstance(ground, Globe) and (np.abs(bounds) > [360, 90, 360, 90]).any():
        message = f"{name} is not in longitude and latitude, as the sites are"
        raise error("E503", message, "GeoJSON has the longitude first")


def region_of(boundary: Any, ground: Plane) -> Any:
    """Return the union of the polygons in a GeoJSON boundary, in map coordinates."""
    with geojson(boundary, "the boundary") as (name, document):
        parts = shapely.get_parts(
            shapely.get_parts(shapely.union_all(list(map(shape_of, _polygons(document)))))
        )
        region = shapely.multipolygons([part for part in parts if part.area])
    if not 0 < region.area < math.inf:
        raise error(
            "E503", f"{name} holds no polygon", "give a Polygon or MultiPolygon, alone or in features"
        )
    check_degrees(region.bounds, ground, name)
    if isinstance(ground, Globe):
        region = shapely.segmentize(region, 0.05)  # its edges are straight in degrees
    return shapely.make_valid(shapely.transform(region, ground.to_map))


def _polygons(node: Any) -> Iterator[Any]:
    """Yield each Polygon and MultiPolygon within a GeoJSON node."""
    if node and node["type"] in ("Polygon", "MultiPolygon"):
        yield node
    elif node:
        for part in (*node.get("features", ()), *node.get("geometries", ()), node.get("geometry")):
            yield from _polygons(part)
