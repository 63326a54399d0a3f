"""Variables in which a posterior is as near to normal as powers of its values make it (Box and Cox 1964).

A ridge such as beta - gamma = r is straight in the values themselves, and one such as rho * N = c in their
logarithms.
"""

from typing import Any

import numpy as np
from scipy import special

from compartc.inference.bayes.density import PosteriorDensity
from compartc.simulate.trajectory import Vector

_POWERS, _SWEEPS = np.linspace(0, 1, 9), 4


class BoxCox:
    """A Box–Cox transform of each unknown, with the powers that make the draws `values` most normal.

    A value is measured from its lower bound. One without such a bound is only scaled.
    """

    has_walk = False

    def __init__(self, density: PosteriorDensity, values: Vector) -> None:
        self._density, self.size = density, values.shape[1]
        low = np.array([x.low for x in density.space.beliefs])
        self._is_transformed = np.isfinite(low)
        self._low = np.nan_to_num(low, neginf=0.0)
        self._usual = (
            np.where(self._is_transformed, np.median(values - self._low, axis=0), values.std(axis=0)) + 1e-300
        )
        self._powers = self._best_powers((values - self._low) / self._usual)

    def _best_powers(self, sizes: Vector) -> Vector:
        """Return the powers that maximise the normal likelihood of the transformed draws.

        Coordinate descent changes one power at a time, and a ridge may need two, so there are several starts.
        """
        transformed = np.flatnonzero(self._is_transformed)
        logs = np.log(np.where(self._is_transformed, np.maximum(sizes, 1e-100), 1.0))
        options = np.where(self._is_transformed, special.boxcox(np.exp(logs), _POWERS[:, None, None]), sizes)
        moments = np.cov(options.transpose(0, 2, 1).reshape(-1, len(sizes)))
        columns = np.arange(self.size)
        mean_logs = logs.mean(axis=0)

        def cost(choice: Any) -> float:
            places = choice * self.size + columns
            return np.linalg.slogdet(moments[np.ix_(places, places)])[1] / 2 - _POWERS[choice] @ mean_logs

        local_minima = []
        for start in (0, len(_POWERS) // 2, len(_POWERS) - 1):
            choice = np.full(self.size, start)
            for k in np.tile(transformed, _SWEEPS):
                choice = min((np.where(columns == k, x, choice) for x in range(len(_POWERS))), key=cost)
            local_minima.append(choice)
        return _POWERS[min(local_minima, key=cost)]

    def variables(self, values: Vector) -> Vector:
        """Return the transform of each row of values."""
        sizes = (values - self._low) / self._usual
        return np.where(self._is_transformed, special.boxcox(np.maximum(sizes, 1e-100), self._powers), sizes)

    def values(self, variables: Vector) -> Vector:
        """Return the inverse transform of each row of variables."""
        return self._low + self._usual * np.where(
            self._is_transformed, special.inv_boxcox(variables, self._powers), variables
        )

    @np.errstate(all="ignore")
    def log_density(self, variables: Vector) -> Vector:
        """Return the log posterior density of each row of variables, up to a constant."""
        values = self.values(variables)
        is_in_reach = ((variables * self._powers > -1) | ~self._is_transformed).all(axis=1)
        sizes = np.where(self._is_transformed, (values - self._low) / self._usual, 1.0)
        logs = self._density.of_values(np.where(is_in_reach[:, None], values, np.nan))
        logs = logs + np.log(sizes) @ (1 - self._powers)  # the Jacobian
        return np.where(np.isfinite(logs), logs, -np.inf)
