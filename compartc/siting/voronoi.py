"""The Voronoi cells of sites within a region, kept up as sites are added.

Each cell is cut from a box by bisectors. Unlike a triangulation, that has no trouble with sites on one line
or circle.
"""

from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from compartc.simulate.trajectory import Vector
from compartc.siting.surfaces import Plane


class VoronoiCells:
    """The Voronoi cells of sites, each with its gap: its point in the region furthest from its site."""

    def __init__(self, ground: Plane, points: Vector, region: Any) -> None:
        """The points and the region are in the map coordinates of `ground`."""
        self._ground, self._region = ground, region
        shapely.prepare(region)
        left, bottom, right, top = region.bounds
        margin = 0.01 * max(right - left, top - bottom)
        self._box = shapely.get_coordinates(
            shapely.box(left - margin, bottom - margin, right + margin, top + margin)
        )[:-1]
        self._sites = ground.in_space(np.unique(points, axis=0))
        tree = KDTree(self._sites)
        self._cells = [self._cell(site, tree) for site in self._sites]
        self._gaps = [self._farthest_corner(k) for k in range(len(self._sites))]

    def _cell(self, site: Vector, tree: Any) -> Vector:
        """Return the corners of a site's cell, cutting by its neighbours' bisectors, the nearest first."""
        corners, done = self._box, 0
        while done < tree.n:
            ranks = np.arange(done, min(4 * done + 16, tree.n)) + 1
            for distance, k in zip(*tree.query(site, ranks), strict=True):
                if not len(corners) or distance > 2 * self._distances(corners, site).max():
                    return corners
                corners = _clip_polygon(corners, *self._ground.bisector(site, tree.data[k]))
            done = ranks[-1]
        return corners

    def _distances(self, points: Vector, site: Vector) -> Vector:
        return np.linalg.norm(self._ground.in_space(points) - site, axis=1)

    def _within_region(self, k: int) -> Any:
        cell = shapely.convex_hull(shapely.multipoints(self._cells[k]))
        return cell if self._region.contains(cell) else self._region.intersection(cell)

    def _farthest_corner(self, k: int) -> tuple[float, Vector]:
        """Return the greatest straight distance from site k within its cell, and the corner that has it.

        The distance is -1 if the cell lies outside the region.
        """
        corners = shapely.get_coordinates(self._within_region(k)) if len(self._cells[k]) else self._cells[k]
        if not len(corners):
            return -1.0, np.zeros(2)
        distances = self._distances(corners, self._sites[k])
        return float(distances.max()), corners[distances.argmax()]

    def widest(self) -> tuple[float, Vector]:
        """Return the radius and the centre of the largest empty circle whose centre is in the region."""
        straight, centre = max(self._gaps, key=lambda gap: gap[0])
        return float(self._ground.along_ground(straight)), centre

    def add(self, point: Vector) -> float:
        """Add a site, and return its distance from the nearest other one."""
        site = self._ground.in_space(point[None])[0]
        widest = max(gap[0] for gap in self._gaps)
        # No point of the region is further than `widest` from its site, so only these can lose any.
        distances = np.linalg.norm(self._sites - site, axis=1)
        for k in np.flatnonzero(distances <= 2.000001 * widest).tolist():
            self._cells[k] = _clip_polygon(self._cells[k], *self._ground.bisector(self._sites[k], site))
            self._gaps[k] = self._farthest_corner(k)
        self._sites = np.vstack([self._sites, site])
        self._cells.append(self._cell(site, KDTree(self._sites)))
        self._gaps.append(self._farthest_corner(len(self._cells) - 1))
        return float(self._ground.along_ground(distances.min()))

    def outlines(self) -> list[Vector]:
        """Return the outlines of the cells within the region, in map coordinates."""
        parts = shapely.get_parts([self._within_region(k) for k, cell in enumerate(self._cells) if len(cell)])
        return [shapely.get_coordinates(ring) for ring in shapely.get_rings(parts)]


def _clip_polygon(corners: Vector, normal: Vector, offset: float) -> Vector:
    """Return the corners of the part of a convex polygon where normal @ point <= offset."""
    beyond = corners @ normal - offset
    if (beyond <= 0).all():
        return corners
    kept = []
    for k in range(len(corners)):
        if (beyond[k - 1] > 0) != (beyond[k] > 0):
            kept.append(
                corners[k - 1] + (corners[k] - corners[k - 1]) * beyond[k - 1] / (beyond[k - 1] - beyond[k])
            )
        if beyond[k] <= 0:
            kept.append(corners[k])
    return np.reshape(kept, (-1, 2))
