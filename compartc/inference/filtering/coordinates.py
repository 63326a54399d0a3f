"""The coordinates in which a noisy likelihood is searched."""

from typing import NamedTuple

import numpy as np

from compartc.simulate.trajectory import Vector

# At a bound itself, such as an `sd` of 0, a likelihood may have no value. So points keep this far inside.
MARGIN = 1e-4


class ArcsinhCoordinates(NamedTuple):
    """The coordinates arcsinh(value / scale), which are logarithms but for values below `scale`.

    `low` and `high` are finite bounds of the values.
    """

    scale: Vector
    low: Vector
    high: Vector

    @property
    def box(self) -> Vector:
        """Return the lower and the upper bounds of the points: shape (2, unknowns)."""
        low, high = np.arcsinh(np.array([self.low, self.high]) / self.scale)
        margin = MARGIN * np.minimum(high - low, 1.0)
        return np.array([low + margin, high - margin])

    def points(self, values: Vector) -> Vector:
        return np.clip(np.arcsinh(values / self.scale), *self.box)

    def values(self, points: Vector) -> Vector:
        return np.clip(np.sinh(points) * self.scale, self.low, self.high)

    def reflected(self, points: Vector) -> Vector:
        """Return the points, with those outside the box mirrored into it."""
        low, high = self.box
        return high - np.abs((points - low) % (2 * (high - low)) - (high - low))
