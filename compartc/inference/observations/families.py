"""The distributions of observations. Their arguments are arrays of shape (members, observations)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, gammaln, xlog1py, xlogy

from compartc.simulate.trajectory import Vector

# After an epidemic has burnt out, a mean is 0 or a rounding error below it. A late case is then unlikely,
# not impossible.
_LEAST_COUNT, _LEAST_MEDIAN = 1e-10, 1e-300


class ObservationFamily(NamedTuple):
    """A distribution of observations, as functions of its arguments, such as a mean and an sd.

    `sanitise` moves the arguments off the edges of their domain, and makes impossible ones NaN. The other
    functions take what it returns: `log_density` after the data, and `draw` after a random generator.
    `centre` is the fitted value: the mean, or for the lognormal the median.
    """

    sanitise: Callable[..., tuple[Vector, ...]]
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
    """Return an expected count, kept just above 0."""
    return np.maximum(mean, 0.0) + _LEAST_COUNT


def _normal_logpdf(y: Vector, mean: Vector, sd: Vector) -> Vector:
    return -0.5 * ((y - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def _negbin_logpmf(y: Vector, mean: Vector, k: Vector) -> Vector:
    """Return the log-probability of the negative binomial whose variance is mean + mean² / k."""
    # The first form is several times as fast, and the second keeps its digits when k or y is large.
    if np.ndim(k) == 2 and (k == k[:, :1]).all() and k[:, 0].max() + y.max() < 1e4:
        log_coefficient = gammaln(y + k) - gammaln(k[:, :1]) - gammaln(y + 1)
    else:
        log_coefficient = -betaln(k, y + 1) - np.log(k + y)
    return log_coefficient - k * np.log1p(mean / k) - y * np.log1p(k / mean)


def _binomial_logpmf(y: Vector, n: Vector, p: Vector) -> Vector:
    """Return the binomial log-probability, for any real `n`.

    More than `n` is all but impossible, by a margin that tells a search which way to go.
    """
    enough = np.maximum(n, y)
    log_coefficient = gammaln(enough + 1) - gammaln(y + 1) - gammaln(enough - y + 1)
    return log_coefficient + xlogy(y, p) + xlog1py(enough - y, -p) + (enough - n) * np.log(_LEAST_COUNT)


def _probability(p: Vector) -> Vector:
    """Return a probability kept just inside (0, 1), or NaN if it is outside by more than rounding."""
    return np.where(np.abs(p - 0.5) < 0.5 + 1e-9, np.clip(p, 1e-15, 1 - 1e-15), np.nan)


FAMILIES = {
    "poisson": ObservationFamily(
        sanitise=lambda mean: (_count(mean),),
        log_density=lambda y, mean: y * np.log(mean) - mean - gammaln(y + 1),
        centre=lambda mean: mean,
        draw=lambda generator, mean: generator.poisson(np.minimum(mean, 1e18)),
        information=lambda mean: [(mean, 1 / mean)],
        least=0.0,
        is_counted=True,
    ),
    "negbin": ObservationFamily(
        sanitise=lambda mean, k: (_count(mean), _positive(k)),
        log_density=_negbin_logpmf,
        centre=lambda mean, k: mean,
        draw=lambda generator, mean, k: generator.poisson(np.minimum(generator.gamma(k, mean / k), 1e18)),
        information=lambda mean, k: [
            (mean, 1 / (mean + mean**2 / k)),
            (k, (mean / (k * (mean + k))) ** 2 * (k + 2 / 3) / (2 * k + 2 / 3)),
        ],
        least=0.0,
        is_counted=True,
    ),
    "normal": ObservationFamily(
        sanitise=lambda mean, sd: (mean, _positive(sd)),
        log_density=_normal_logpdf,
        centre=lambda mean, sd: mean,
        draw=lambda generator, mean, sd: generator.normal(mean, sd),
        information=lambda mean, sd: [(mean, sd**-2), (sd, 2 * sd**-2)],
    ),
    "lognormal": ObservationFamily(
        sanitise=lambda median, sd: (np.maximum(median, _LEAST_MEDIAN), _positive(sd)),
        log_density=lambda y, median, sd: _normal_logpdf(np.log(y), np.log(median), sd) - np.log(y),
        centre=lambda median, sd: median,
        draw=lambda generator, median, sd: generator.lognormal(np.log(median), sd),
        information=lambda median, sd: [(np.log(median), sd**-2), (sd, 2 * sd**-2)],
        least=_LEAST_MEDIAN,
    ),
    "binomial": ObservationFamily(
        sanitise=lambda n, p: (_count(n), _probability(p)),
        log_density=_binomial_logpmf,
        centre=lambda n, p: n * p,
        draw=lambda generator, n, p: generator.binomial(np.rint(n).astype(np.int64), p),
        information=lambda n, p: [(n * p, 1 / (n * p * (1 - p))), (np.log(n * p * (1 - p) + 1), 0.5 + 0 * p)],
        least=0.0,
        is_counted=True,
    ),
}
