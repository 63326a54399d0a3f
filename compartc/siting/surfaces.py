"""The ground that sites stand on: a plane or the globe.

There are three kinds of coordinates. Places are in the user's. On the map, the points as far from one site as
from another form a straight line. In space, straight distances rank as those along the ground do. Arrays have
a row for each point.
"""

from typing import Any

import numpy as np

from compartc.diagnostics import error
from compartc.simulate.trajectory import Vector


class Plane:
    """Flat ground. The map is centred on the places, and space is the same as the map."""

    titles, unit = ("x", "y"), ""

    def __init__(self, places: Vector) -> None:
        self._centre = (places.min(axis=0) + places.max(axis=0)) / 2

    def to_map(self, places: Vector) -> Vector:
        return places - self._centre

    def from_map(self, points: Vector) -> Vector:
        return points + self._centre

    def in_space(self, points: Vector) -> Vector:
        """Return points of the map as points in space."""
        return points

    def from_space(self, point: Vector) -> Vector:
        """Return one point in space as a point of the map."""
        return point

    def along_ground(self, straight: Any) -> Any:
        """Return the distance along the ground for a straight distance in space."""
        return straight

    def bisector(self, own: Vector, other: Vector) -> tuple[Vector, float]:
        """Return (normal, offset) of the bisector of two points in space.

        A point of the map is nearer to `own` where normal @ point <= offset.
        """
        return other - own, float((other - own) @ (other + own) / 2)


class Globe(Plane):
    """A sphere, mapped by the gnomonic projection, which keeps great circles straight."""

    titles, unit = ("longitude", "latitude"), "km"
    _RADIUS = 6371.0088

    def __init__(self, places: Vector) -> None:
        up = _unit_vectors(places).sum(axis=0)
        self._longitude = np.arctan2(up[1], up[0])
        latitude = np.arctan2(up[2], np.hypot(up[0], up[1]))
        up = _unit_vectors(np.degrees([[self._longitude, latitude]]))[0]
        east = np.array([-np.sin(self._longitude), np.cos(self._longitude), 0.0])
        self._axes = np.array([east, np.cross(up, east), up])
        self._has_west = places[:, 0].max() <= 180  # otherwise longitudes run from 0 to 360

    def to_map(self, places: Vector) -> Vector:
        """Project places onto the tangent plane. Raise an error if any is too far from its centre."""
        turned = _unit_vectors(places) @ self._axes.T
        if turned[:, 2].min() < 0.2:
            raise error(
                "E503",
                "these places span too much of the globe",
                "keep them within 75 degrees of their centre",
            )
        return turned[:, :2] / turned[:, 2:]

    def from_map(self, points: Vector) -> Vector:
        x, y, z = (self.in_space(points) @ self._axes).T
        longitude = np.degrees(np.arctan2(y, x))
        return np.column_stack(
            [longitude if self._has_west else longitude % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))]
        )

    def in_space(self, points: Vector) -> Vector:
        lifted = np.column_stack([points, np.ones(len(points))])
        return lifted / np.linalg.norm(lifted, axis=1, keepdims=True)

    def from_space(self, point: Vector) -> Vector:
        return point[:2] / point[2]

    def along_ground(self, straight: Any) -> Any:
        return 2 * self._RADIUS * np.arcsin(straight / 2)

    def bisector(self, own: Vector, other: Vector) -> tuple[Vector, float]:
        # The difference of the heights, in a form that keeps its digits for close sites.
        return (other - own)[:2], float((other - own)[:2] @ (other + own)[:2] / (other + own)[2])


def _unit_vectors(places: Vector) -> Vector:
    """Return the unit vector for each (longitude, latitude) in degrees."""
    longitude, latitude = np.radians(places).T
    return np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
