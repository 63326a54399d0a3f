"""The distributions of observations. Their arguments are arrays by member and observation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, gammaln, xlog1py, xlogy

from compartc.simulate.trajectory import Vector

# After an epidemic has burnt out, a mean is 0 or a rounding error below it. A late case is then unlikely,
# not impossible.
_LEAST_COUNT, _LEAST_MEDIAN = 1e-10, 1e-300


class Family(NamedTuple):
    """Each function takes the arguments after `sound`, which makes impossible ones NaN."""

    sound: Callable[..., tuple[Vector, ...]]
    log_density: Callable[..., Vector]
    centre: Callable[..., Vector]
    draw: Callable[..., Any]
    # Quantities and weights, such that Fisher's information is about the sum of weight * (change in
    # quantity)².
    information: Callable[..., list[tuple[Vector, Vector]]]
    # The lowest value that data may have, and whether they are counts.
    least: float = -np.inf
    is_counted: bool = False


def _positive(values: Vector) -> Vector:
    return np.where(values > 0, values, np.nan)


def _count(mean: Vector) -> Vector:
    return np.maximum(mean, 0.0) + _LEAST_COUNT


def _normal(y: Vector, mean: Vector, sd: Vector) -> Vector:
    return -0.5 * ((y - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def _negbin(y: Vector, mean: Vector, k: Vector) -> Vector:
    """The first form is several times as fast, and the second keeps its digits when k or y is large."""
    if np.ndim(k) == 2 and (k == k[:, :1]).all() and k[:, 0].max() + y.max() < 1e4:
        ways = gammaln(y + k) - gammaln(k[:, :1]) - gammaln(y + 1)
    else:
        ways = -betaln(k, y + 1) - np.log(k + y)
    return ways - k * np.log1p(mean / k) - y * np.log1p(k / mean)


def _binomial(y: Vector, n: Vector, p: Vector) -> Vector:
    """More than `n` is all but impossible, by a margin that tells a search which way to go."""
    enough = np.maximum(n, y)
    ways = gammaln(enough + 1) - gammaln(y + 1) - gammaln(enough - y + 1)
    return ways + xlogy(y, p) + xlog1py(enough - y, -p) + (enough - n) * np.log(_LEAST_COUNT)


def _chance(p: Vector) -> Vector:
    return np.where(np.abs(p - 0.5) < 0.5 + 1e-9, np.clip(p, 1e-15, 1 - 1e-15), np.nan)


FAMILIES = {
    "poisson": Family(
        lambda mean: (_count(mean),),
        lambda y, mean: y * np.log(mean) - mean - gammaln(y + 1),
        lambda mean: mean,
        lambda generator, mean: generator.poisson(np.minimum(mean, 1e18)),
        lambda mean: [(mean, 1 / mean)],
        0.0,
        True,
    ),
    "negbin": Family(
        lambda mean, k: (_count(mean), _positive(k)),
        _negbin,
        lambda mean, k: mean,
        lambda generator, mean, k: generator.poisson(np.minimum(generator.gamma(k, mean / k), 1e18)),
        lambda mean, k: [
            (mean, 1 / (mean + mean**2 / k)),
            (k, (mean / (k * (mean + k))) ** 2 * (k + 2 / 3) / (2 * k + 2 / 3)),
        ],
        0.0,
        True,
    ),
    "normal": Family(
        lambda mean, sd: (mean, _positive(sd)),
        _normal,
        lambda mean, sd: mean,
        lambda generator, mean, sd: generator.normal(mean, sd),
        lambda mean, sd: [(mean, sd**-2), (sd, 2 * sd**-2)],
    ),
    "lognormal": Family(
        lambda median, sd: (np.maximum(median, _LEAST_MEDIAN), _positive(sd)),
        lambda y, median, sd: _normal(np.log(y), np.log(median), sd) - np.log(y),
        lambda median, sd: median,
        lambda generator, median, sd: generator.lognormal(np.log(median), sd),
        lambda median, sd: [(np.log(median), sd**-2), (sd, 2 * sd**-2)],
        _LEAST_MEDIAN,
    ),
    "binomial": Family(
        lambda n, p: (_count(n), _chance(p)),
        _binomial,
        lambda n, p: n * p,
        lambda generator, n, p: generator.binomial(np.rint(n).astype(np.int64), p),
        lambda n, p: [(n * p, 1 / (n * p * (1 - p))), (np.log(n * p * (1 - p) + 1), 0.5 + 0 * p)],
        0.0,
        True,
    ),
}
