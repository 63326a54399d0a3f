"""Variables in which a posterior is as near to normal as powers of its values make it (Box and Cox 1964).

A ridge such as beta - gamma = r is straight in the values themselves, and one such as rho * N = c in their
logarithms.
"""

from typing import Any

import numpy as np
from scipy import special

from compartc.inference.bayes.density import Density
from compartc.simulate.trajectory import Vector

_POWERS, _SWEEPS = np.linspace(0, 1, 9), 4


class PowerChart:
    """It is chosen to suit these `values`. A value without a lower bound is left as it is."""

    has_walk = False

    def __init__(self, density: Density, values: Vector) -> None:
        self._density, self.size = density, values.shape[1]
        low = np.array([x.low for x in density.space.beliefs])
        self._is_bent, self._low = np.isfinite(low), np.nan_to_num(low, neginf=0.0)
        self._usual = (
            np.where(self._is_bent, np.median(values - self._low, axis=0), values.std(axis=0)) + 1e-300
        )
        self._powers = self._best_powers((values - self._low) / self._usual)

    def _best_powers(self, sizes: Vector) -> Vector:
        """A climb changes one power at a time, and a ridge may need two, so there are several starts."""
        bent = np.flatnonzero(self._is_bent)
        logs = np.log(np.where(self._is_bent, np.maximum(sizes, 1e-100), 1.0))
        options = np.where(self._is_bent, special.boxcox(np.exp(logs), _POWERS[:, None, None]), sizes)
        moments = np.cov(options.transpose(0, 2, 1).reshape(-1, len(sizes)))
        own, mean_logs = np.arange(self.size), logs.mean(axis=0)

        def cost(choice: Any) -> float:
            places = choice * self.size + own
            return np.linalg.slogdet(moments[np.ix_(places, places)])[1] / 2 - _POWERS[choice] @ mean_logs

        found = []
        for choice in (np.full(self.size, k) for k in (0, len(_POWERS) // 2, len(_POWERS) - 1)):
            for k in np.tile(bent, _SWEEPS):
                choice = min((np.where(own == k, x, choice) for x in range(len(_POWERS))), key=cost)
            found.append(choice)
        return _POWERS[min(found, key=cost)]

    def variables(self, values: Vector) -> Vector:
        sizes = (values - self._low) / self._usual
        return np.where(self._is_bent, special.boxcox(np.maximum(sizes, 1e-100), self._powers), sizes)

    def values(self, variables: Vector) -> Vector:
        return self._low + self._usual * np.where(
            self._is_bent, special.inv_boxcox(variables, self._powers), variables
        )

    @np.errstate(all="ignore")
    def heights(self, variables: Vector) -> Vector:
        values = self.values(variables)
        is_in_reach = ((variables * self._powers > -1) | ~self._is_bent).all(axis=1)
        sizes = np.where(self._is_bent, (values - self._low) / self._usual, 1.0)
        found = self._density.of_values(np.where(is_in_reach[:, None], values, np.nan)) + np.log(sizes) @ (
            1 - self._powers
        )
        return np.where(np.isfinite(found), found, -np.inf)
