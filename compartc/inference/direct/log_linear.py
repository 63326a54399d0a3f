"""The rate of exponential growth in levels, or in counts over periods, by regression."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from compartc.simulate.trajectory import Vector


class Slope(NamedTuple):
    """A growth rate, its standard error, and the fitted values."""

    rate: float
    standard_error: float
    fitted: Vector


def _log_exposure(lengths: Vector | None, rate: float) -> Vector | float:
    """Return the logarithm of the integral of exp(rate * s) over each period, with s = 0 at its middle."""
    if lengths is None:
        return 0.0
    growth = np.abs(rate * lengths)
    return np.log(lengths * special.exprel(-growth)) + growth / 2


def _middles(t: Vector, lengths: Vector | None) -> Vector:
    middles = t if lengths is None else t - lengths / 2
    return middles - middles.mean()


def least_squares_slope(t: Vector, values: Vector, lengths: Vector | None) -> Slope:
    """Return the least-squares line through the logarithms of positive values.

    With `lengths`, each value is a count over the period of that length which ends at `t`.
    """
    x, rate = _middles(t, lengths), 0.0
    for _ in range(100):  # the exposure depends a little on the rate
        offset = _log_exposure(lengths, rate)
        line = stats.linregress(x, np.log(values) - offset)
        change, rate = abs(line.slope - rate), float(line.slope)
        if lengths is None or change <= 1e-13 * abs(rate):
            break
    return Slope(rate, float(line.stderr), np.exp(line.intercept + rate * x + offset))


def poisson_slope(t: Vector, values: Vector, lengths: Vector | None) -> Slope:
    """Return the quasi-Poisson log-linear regression (Wedderburn 1974), which takes zeros too.

    At least two values must be positive. Whole numbers are taken to vary no less than Poisson counts do.
    """
    x = _middles(t, lengths)

    def means(rate: float) -> Vector:
        return values.sum() * special.softmax(rate * x + _log_exposure(lengths, rate))

    def score(rate: float) -> float:
        return float((values - means(rate)) @ x)

    bound = 1 / float(np.ptp(x))
    while score(-bound) * score(bound) > 0:
        bound *= 2
    rate = float(optimize.brentq(score, -bound, bound, xtol=1e-14 * bound))
    fitted = np.maximum(means(rate), 1e-300)
    dispersion = float(np.sum((values - fitted) ** 2 / fitted)) / (len(x) - 2)
    if not (values % 1).any():
        dispersion = max(dispersion, 1.0)
    information = fitted @ (x - np.average(x, weights=fitted)) ** 2
    return Slope(rate, float(np.sqrt(dispersion / information)), fitted)
