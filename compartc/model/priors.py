"""The distributions that a `prior` may have."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class PriorFamily(NamedTuple):
    """A family of distributions, with the names of its arguments. Each function takes those last."""

    arguments: tuple[str, ...]
    # Those that must be positive.
    positive: tuple[str, ...]
    support: Callable[..., tuple[float, float]]
    # Within the support, and up to a constant.
    log_density: Callable[..., Any]
    # The distribution function. It is given `scipy.special` first, which most checks need not import.
    cdf: Callable[..., Any]


PRIOR_FAMILIES = {
    "normal": PriorFamily(
        ("mean", "sd"),
        ("sd",),
        lambda *_: (-math.inf, math.inf),
        lambda x, mean, sd: -0.5 * ((x - mean) / sd) ** 2,
        lambda special, x, mean, sd: special.ndtr((x - mean) / sd),
    ),
    "lognormal": PriorFamily(
        ("median", "sd"),
        ("median", "sd"),
        lambda *_: (0.0, math.inf),
        lambda x, median, sd: -0.5 * (np.log(x / median) / sd) ** 2 - np.log(x),
        lambda special, x, median, sd: special.ndtr(np.log(x / median) / sd),
    ),
    "uniform": PriorFamily(
        ("low", "high"),
        (),
        lambda low, high: (low, high),
        lambda x, *_: 0.0 * x,
        lambda _, x, low, high: (x - low) / (high - low),
    ),
    "gamma": PriorFamily(
        ("shape", "rate"),
        ("shape", "rate"),
        lambda *_: (0.0, math.inf),
        lambda x, shape, rate: (shape - 1) * np.log(x) - rate * x,
        lambda special, x, shape, rate: special.gammainc(shape, rate * x),
    ),
    "beta": PriorFamily(
        ("a", "b"),
        ("a", "b"),
        lambda *_: (0.0, 1.0),
        lambda x, a, b: (a - 1) * np.log(x) + (b - 1) * np.log1p(-x),
        lambda special, x, a, b: special.betainc(a, b, x),
    ),
    "exponential": PriorFamily(
        ("rate",),
        ("rate",),
        lambda *_: (0.0, math.inf),
        lambda x, rate: -rate * x,
        lambda _, x, rate: -np.expm1(-rate * x),
    ),
}
# A range that holds less of a prior than this contradicts it.
LEAST_SHARE = 1e-4


class Distribution(NamedTuple):
    """A prior distribution: a key of `PRIOR_FAMILIES`, and the values of its arguments."""

    family: str
    arguments: tuple[float, ...]

    def __str__(self) -> str:
        return f"{self.family}({', '.join(f'{x:g}' for x in self.arguments)})"

    @property
    def support(self) -> tuple[float, float]:
        """Return the lower and the upper end of the support."""
        return PRIOR_FAMILIES[self.family].support(*self.arguments)

    def log_density(self, x: Any) -> Any:
        """Return the log density up to a constant, for `x` within the support."""
        return PRIOR_FAMILIES[self.family].log_density(x, *self.arguments)

    @np.errstate(divide="ignore")
    def cdf(self, x: Any) -> Any:
        """Return the cumulative distribution function, P(X ≤ x), elementwise."""
        from scipy import special

        return PRIOR_FAMILIES[self.family].cdf(special, np.clip(x, *self.support), *self.arguments)

    def probability_between(self, low: float, high: float) -> float:
        """Return the probability of the interval from `low` to `high`."""
        return float(self.cdf(high) - self.cdf(low))
