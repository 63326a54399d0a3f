"""The ground that sites stand on.

On its map, the points as far from one site as from another form a straight line.
"""

from typing import Any

import numpy as np

from compartc.diagnostics import error
from compartc.simulate.trajectory import Vector


class Plane:
    titles, unit = ("x", "y"), ""

    def __init__(self, places: Vector) -> None:
        self._centre = (places.min(axis=0) + places.max(axis=0)) / 2

    def to_map(self, places: Vector) -> Vector:
        return places - self._centre

    def from_map(self, points: Vector) -> Vector:
        return points + self._centre

    def in_space(self, points: Vector) -> Vector:
        """Where straight distances rank as those along the ground do."""
        return points

    def from_space(self, point: Vector) -> Vector:
        return point

    def along_ground(self, straight: Any) -> Any:
        return straight

    def bisector(self, own: Vector, other: Vector) -> tuple[Vector, float]:
        """Of two places in space. A point of the map is nearer to `own` where normal @ point <= offset."""
        return other - own, float((other - own) @ (other + own) / 2)


class Globe(Plane):
    """A sphere, mapped by the gnomonic projection, which keeps great circles straight."""

    titles, unit = ("longitude", "latitude"), "km"
    _RADIUS = 6371.0088

    def __init__(self, places: Vector) -> None:
        up = _directions(places).sum(axis=0)
        self._longitude, latitude = np.arctan2(up[1], up[0]), np.arctan2(up[2], np.hypot(up[0], up[1]))
        up = _directions(np.degrees([[self._longitude, latitude]]))[0]
        east = np.array([-np.sin(self._longitude), np.cos(self._longitude), 0.0])
        self._axes, self._has_west = np.array([east, np.cross(up, east), up]), places[:, 0].max() <= 180

    def to_map(self, places: Vector) -> Vector:
        turned = _directions(places) @ self._axes.T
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


def _directions(places: Vector) -> Vector:
    longitude, latitude = np.radians(places).T
    return np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
