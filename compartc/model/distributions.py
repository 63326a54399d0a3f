"""The table of probability distributions, for `prior` and `observe` statements.

Each family is a class, listed in `FAMILIES`. Its base classes say where it may be used, and what it must
define for that. All its functions work elementwise, and take the family's arguments last. For observations,
those are arrays of shape (members, observations).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from numpy.random import Generator

# A number, or an array of them.
Values = Any
# Pairs of a quantity and a weight. The Fisher information is the sum of weight * (change in quantity)².
Information = list[tuple[Values, Values]]

# A range that holds less of a prior than this contradicts it.
LEAST_SHARE = 1e-4
# After an epidemic has burnt out, a mean is 0 or a rounding error below it. A late case is then unlikely,
# not impossible.
_LEAST_COUNT, _LEAST_MEDIAN = 1e-10, 1e-300
# NumPy draws no Poisson count with a larger mean.
_LARGEST_MEAN = 1e18
# How far a count may lie below 0, and a probability outside [0, 1], by rounding alone.
_COUNT_ROUNDING, _PROBABILITY_ROUNDING = 1e-6, 1e-9


def _special() -> Any:
    """Return `scipy.special`, which most checks of a spec need not import."""
    from scipy import special

    return special


class Parameterisation(NamedTuple):
    """Other arguments that a family takes by name, and the formula in them of each of its own.

    They must be positive, except for those in `any_sign`.
    """

    names: tuple[str, ...]
    formulas: tuple[str, ...]
    any_sign: tuple[str, ...] = ()


class Family:
    """A family of distributions.

    Attributes:
        name: Its name in a spec.
        arguments: The names of its arguments, in order.
        positive: Those of them that must be positive.
        alternatives: The other sets of arguments that it takes by name.
        is_discrete: Whether its values are counts.
        log_density: Of x within the support. For counts, it is the logarithm of the probability.
        cdf: The probability of at most x, for x within the support.
        mean: The mean.
        variance: The variance.
        draw: One random value for each element of the arguments, from the generator that it is given.
    """

    name: str
    arguments: tuple[str, ...]
    positive: tuple[str, ...] = ()
    alternatives: tuple[Parameterisation, ...] = ()
    is_discrete = False
    log_density: Callable[..., Values]
    cdf: Callable[..., Values]
    mean: Callable[..., Values]
    variance: Callable[..., Values]
    draw: Callable[..., Values]

    def __str__(self) -> str:
        return f"{self.name}({', '.join(self.arguments)})"

    def support(self, *arguments: float) -> tuple[float, float]:
        """Return the lower and the upper end of the support."""
        return 0.0, math.inf


class PriorFamily(Family):
    """A family that a `prior` may have.

    Attributes:
        log_kernel: The log density without the terms that are constant in x, which is all that samplers need.
        convention: How its arguments differ from those of other tools, if they do.
    """

    log_kernel: Callable[..., Values]
    convention = ""

    def other_readings(self, *arguments: float) -> list[tuple[float, ...]]:
        """Return the arguments that were meant, for each other convention that these may be written in."""
        return []


class ObservationFamily(Family):
    """A family that an `observe` statement may have.

    A search needs a finite likelihood everywhere, so it calls `sanitise` and then `log_density`. A particle
    filter needs the true one, and calls `exact_log_density` and `exact_draw` on the arguments as they come.

    Attributes:
        sanitise: Moves the arguments off the edges of their domain, and makes impossible ones NaN. The
            functions of `Family` take what it returns.
        validated: Moves arguments that rounding has put outside their domain onto its edge, and makes those
            that are further out NaN. A number of trials is rounded to a whole one.
        log_density_to_edges: The log density of one number x, for arguments that `validated` has returned.
        information: The Fisher information of one observation.
        least: The lowest value that data may have.
        has_trials: Whether the first argument is a number of trials, which no value can exceed.
    """

    sanitise: Callable[..., tuple[Values, ...]]
    validated: Callable[..., tuple[Values, ...]]
    log_density_to_edges: Callable[..., Values]
    information: Callable[..., Information]
    least = 0.0
    has_trials = False

    def centre(self, *arguments: Values) -> Values:
        """Return the fitted value."""
        return self.mean(*arguments)

    @np.errstate(all="ignore")
    def exact_log_density(self, x: float, *arguments: Values) -> Values:
        """Return the true log density of one observation, for arguments that broadcast against each other.

        It is minus infinity where x is impossible, 0 where it is certain, and NaN for invalid arguments.
        """
        return self.log_density_to_edges(x, *self.validated(*(np.asarray(a, float) for a in arguments)))

    @np.errstate(all="ignore")
    def exact_draw(self, generator: Generator, *arguments: Values) -> Values:
        """Draw from `exact_log_density`, once for each element of the arguments. Invalid ones give NaN."""
        columns = np.array(np.broadcast_arrays(*self.validated(*(np.asarray(a, float) for a in arguments))))
        is_valid = np.isfinite(columns).all(axis=0)
        draws = np.full(is_valid.shape, np.nan)
        draws[is_valid] = self.draw(generator, *columns[:, is_valid])
        return draws


def _not_negative(values: Values) -> Values:
    """Return the values, with 0 for those that are below it by rounding, and NaN for those further below."""
    if values.min(initial=0.0) >= 0:
        return values
    return np.where(values >= -_COUNT_ROUNDING, np.maximum(values, 0.0), np.nan)


def _in_unit_interval(p: Values) -> Values:
    """Return a probability within [0, 1], or NaN if it is outside by more than rounding."""
    return np.where(np.abs(p - 0.5) < 0.5 + _PROBABILITY_ROUNDING, np.clip(p, 0.0, 1.0), np.nan)


def _log_power(log_base: Values, exponent: Values) -> Values:
    """Return the logarithm of a power, where 0 to the power of 0 is 1.

    Unlike `scipy.special.xlogy`, this takes one logarithm for each base, and not for each exponent.
    """
    product = exponent * log_base
    if np.isnan(product).any():
        return np.where((exponent == 0) & (log_base == -np.inf), 0.0, product)
    return product


def _log_choose(n: Values, x: float) -> Values:
    """Return the logarithm of the binomial coefficient, for whole n. It is minus infinity where x > n."""
    largest = n.max(initial=0.0)
    if largest + 1 < n.size / 2:  # most values come several times
        return _log_choose(np.arange(largest + 1), x)[n.astype(np.intp)]
    gammaln = _special().gammaln
    return np.where(n < x, -np.inf, gammaln(n + 1) - gammaln(n - x + 1) - gammaln(x + 1))


def _log_multichoose(shape: Values, x: Values) -> Values:
    """Return log(Γ(shape + x) / (Γ(shape) x!)), in a form that keeps its digits where either is large."""
    return -_special().betaln(shape, x + 1) - np.log(shape + x)


def _once_for_repeats(function: Callable[[Values], Values], values: Values) -> Values:
    """Apply a costly elementwise function once to each run of equal values, as a filter's particles have."""
    flat = values.ravel()
    is_edge = np.ones(flat.size + 1, dtype=bool)
    is_edge[1:-1] = flat[1:] != flat[:-1]
    (edges,) = is_edge.nonzero()
    return function(flat[edges[:-1]]).repeat(edges[1:] - edges[:-1]).reshape(values.shape)


def _log_certainty(is_certain: Values) -> Values:
    """Return the log-probability under a point mass."""
    return np.where(is_certain, 0.0, -np.inf)


def _positive(values: Values) -> Values:
    return np.where(values > 0, values, np.nan)


def _expected_count(mean: Values) -> Values:
    """Return an expected count, kept just above 0."""
    return np.maximum(mean, 0.0) + _LEAST_COUNT


def _probability(p: Values) -> Values:
    """Return a probability kept just inside (0, 1), or NaN if it is outside by more than rounding."""
    return np.clip(_in_unit_interval(p), 1e-15, 1 - 1e-15)


class Poisson(ObservationFamily):
    """A count of independent events."""

    name = "poisson"
    arguments = ("mean",)
    positive = ("mean",)
    is_discrete = True

    def log_density(self, x: Values, mean: Values) -> Values:
        return x * np.log(mean) - mean - _special().gammaln(x + 1)

    def cdf(self, x: Values, mean: Values) -> Values:
        return _special().gammaincc(np.floor(x) + 1, mean)

    def mean(self, mean: Values) -> Values:
        return mean

    def variance(self, mean: Values) -> Values:
        return mean

    def draw(self, generator: Generator, mean: Values) -> Values:
        return generator.poisson(np.minimum(mean, _LARGEST_MEAN))

    def sanitise(self, mean: Values) -> tuple[Values, ...]:
        return (_expected_count(mean),)

    def validated(self, mean: Values) -> tuple[Values, ...]:
        return (_not_negative(mean),)

    def log_density_to_edges(self, x: float, mean: Values) -> Values:
        if x == 0:
            return -mean
        return self.log_density(x, mean)

    def information(self, mean: Values) -> Information:
        return [(mean, 1 / mean)]


class NegativeBinomial(ObservationFamily):
    """A Poisson count whose mean is gamma distributed, with the shape k."""

    name = "negbin"
    arguments = ("mean", "k")
    positive = ("mean", "k")
    alternatives = (Parameterisation(("mu", "size"), ("mu", "size"), any_sign=("mu",)),)
    is_discrete = True

    def log_density(self, x: Values, mean: Values, k: Values) -> Values:
        special = _special()
        # The first form is several times as fast, and the second keeps its digits when k or x is large.
        if np.ndim(k) == 2 and (k == k[:, :1]).all() and k[:, 0].max() + x.max() < 1e4:
            log_coefficient = special.gammaln(x + k) - special.gammaln(k[:, :1]) - special.gammaln(x + 1)
        else:
            log_coefficient = _log_multichoose(k, x)
        return log_coefficient - k * np.log1p(mean / k) - x * np.log1p(k / mean)

    def cdf(self, x: Values, mean: Values, k: Values) -> Values:
        return _special().betainc(k, np.floor(x) + 1, k / (k + mean))

    def mean(self, mean: Values, k: Values) -> Values:
        return mean

    def variance(self, mean: Values, k: Values) -> Values:
        return mean + mean**2 / k

    def draw(self, generator: Generator, mean: Values, k: Values) -> Values:
        return generator.poisson(np.minimum(generator.gamma(k, mean / k), _LARGEST_MEAN))

    def sanitise(self, mean: Values, k: Values) -> tuple[Values, ...]:
        return _expected_count(mean), _positive(k)

    def validated(self, mean: Values, k: Values) -> tuple[Values, ...]:
        return _not_negative(mean), _positive(k)

    def log_density_to_edges(self, x: float, mean: Values, k: Values) -> Values:
        ratio = mean / k
        if x == 0:
            return -k * np.log1p(ratio)
        log_coefficient = _once_for_repeats(lambda shape: _log_multichoose(shape, x), k)
        return log_coefficient + x * np.log(ratio) - (x + k) * np.log1p(ratio)

    def information(self, mean: Values, k: Values) -> Information:
        """Return the information.

        That about k has no closed form. Its approximation is within 15% where k is 10 or more, but several
        times too large where both k and the mean are below 1.
        """
        about_k = (mean / (k * (mean + k))) ** 2 * (k + 2 / 3) / (2 * k + 2 / 3)
        return [(mean, 1 / self.variance(mean, k)), (k, about_k)]


class Normal(ObservationFamily, PriorFamily):
    """The normal distribution, with the standard deviation sd."""

    name = "normal"
    arguments = ("mean", "sd")
    positive = ("sd",)
    alternatives = (
        Parameterisation(("mean", "variance"), ("mean", "sqrt(variance)"), any_sign=("mean",)),
        Parameterisation(("mean", "precision"), ("mean", "1 / sqrt(precision)"), any_sign=("mean",)),
    )
    least = -math.inf
    convention = "here `normal` takes a standard deviation; in BUGS and JAGS it takes a precision"

    def support(self, *arguments: float) -> tuple[float, float]:
        return -math.inf, math.inf

    def log_kernel(self, x: Values, mean: Values, sd: Values) -> Values:
        return -0.5 * ((x - mean) / sd) ** 2

    def log_density(self, x: Values, mean: Values, sd: Values) -> Values:
        return self.log_kernel(x, mean, sd) - np.log(sd * np.sqrt(2 * np.pi))

    def cdf(self, x: Values, mean: Values, sd: Values) -> Values:
        return _special().ndtr((x - mean) / sd)

    def mean(self, mean: Values, sd: Values) -> Values:
        return mean

    def variance(self, mean: Values, sd: Values) -> Values:
        return sd**2

    def draw(self, generator: Generator, mean: Values, sd: Values) -> Values:
        return generator.normal(mean, sd)

    def sanitise(self, mean: Values, sd: Values) -> tuple[Values, ...]:
        return mean, _positive(sd)

    def validated(self, mean: Values, sd: Values) -> tuple[Values, ...]:
        return mean, _not_negative(sd)

    def log_density_to_edges(self, x: float, mean: Values, sd: Values) -> Values:
        log_density = self.log_density(x, mean, sd)
        if sd.all():
            return log_density
        return np.where((sd == 0) & ~np.isnan(mean), _log_certainty(x == mean), log_density)

    def information(self, mean: Values, sd: Values) -> Information:
        return [(mean, sd**-2), (sd, 2 * sd**-2)]

    def other_readings(self, *arguments: float) -> list[tuple[float, ...]]:
        mean, precision = arguments
        return [(mean, precision**-0.5)] if mean == 0 else []


class RoundedNormal(ObservationFamily):
    """A normal value rounded to a whole number, with all below ½ at 0 (He, Ionides and King 2010).

    An sd of 0 is allowed. `mean`, `variance` and `information` neglect the cut at 0, and take the error of
    rounding to be uniform.
    """

    name = "roundednormal"
    arguments = ("mean", "sd")
    is_discrete = True

    def log_density(self, x: Values, mean: Values, sd: Values) -> Values:
        log_ndtr = _special().log_ndtr
        # An interval above the mean is mirrored below it, where the distribution function keeps its digits.
        centre = np.where(x < 0.5, x - mean, -np.abs(x - mean))
        upper = log_ndtr((centre + 0.5) / sd)
        lower = np.where(x < 0.5, -np.inf, log_ndtr((centre - 0.5) / sd))
        return upper + np.log(-np.expm1(lower - upper))

    def cdf(self, x: Values, mean: Values, sd: Values) -> Values:
        return _special().ndtr((np.floor(x) + 0.5 - mean) / sd)

    def mean(self, mean: Values, sd: Values) -> Values:
        return mean

    def variance(self, mean: Values, sd: Values) -> Values:
        return sd**2 + 1 / 12

    def draw(self, generator: Generator, mean: Values, sd: Values) -> Values:
        return self._rounded(generator.normal(mean, sd))

    def sanitise(self, mean: Values, sd: Values) -> tuple[Values, ...]:
        return mean, np.sqrt(_not_negative(np.asarray(sd)) ** 2 + _LEAST_COUNT)

    def validated(self, mean: Values, sd: Values) -> tuple[Values, ...]:
        return mean, _not_negative(sd)

    def log_density_to_edges(self, x: float, mean: Values, sd: Values) -> Values:
        log_density = self.log_density(x, mean, sd)
        # With an sd of 0, or one so small that the tail's logarithm overflows, the formula has no value.
        is_point = (sd < 1e-100) & ~np.isnan(mean)
        if is_point.any():
            return np.where(is_point, _log_certainty(self._rounded(x) == self._rounded(mean)), log_density)
        return log_density

    def information(self, mean: Values, sd: Values) -> Information:
        return Normal().information(mean, np.sqrt(self.variance(mean, sd)))

    @staticmethod
    def _rounded(values: Values) -> Values:
        return np.maximum(np.floor(values + 0.5), 0.0)


class LogNormal(ObservationFamily, PriorFamily):
    """A value whose logarithm is normal, with the mean log(median) and the standard deviation sd."""

    name = "lognormal"
    arguments = ("median", "sd")
    positive = ("median", "sd")
    alternatives = (
        Parameterisation(("median", "sdlog"), ("median", "sdlog")),
        Parameterisation(("meanlog", "sdlog"), ("exp(meanlog)", "sdlog"), any_sign=("meanlog",)),
        Parameterisation(("mean", "sd"), ("mean / sqrt(1 + (sd / mean)^2)", "sqrt(log(1 + (sd / mean)^2))")),
    )
    least = _LEAST_MEDIAN
    convention = (
        "here the first argument of `lognormal` is the median; in Stan and R it is the mean of the logarithm"
    )

    def log_kernel(self, x: Values, median: Values, sd: Values) -> Values:
        return -0.5 * (np.log(x / median) / sd) ** 2 - np.log(x)

    def log_density(self, x: Values, median: Values, sd: Values) -> Values:
        return Normal().log_density(np.log(x), np.log(median), sd) - np.log(x)

    def cdf(self, x: Values, median: Values, sd: Values) -> Values:
        return _special().ndtr(np.log(x / median) / sd)

    def mean(self, median: Values, sd: Values) -> Values:
        return median * np.exp(sd**2 / 2)

    def variance(self, median: Values, sd: Values) -> Values:
        return self.mean(median, sd) ** 2 * np.expm1(sd**2)

    def draw(self, generator: Generator, median: Values, sd: Values) -> Values:
        return generator.lognormal(np.log(median), sd)

    def sanitise(self, median: Values, sd: Values) -> tuple[Values, ...]:
        return np.maximum(median, _LEAST_MEDIAN), _positive(sd)

    def validated(self, median: Values, sd: Values) -> tuple[Values, ...]:
        return _not_negative(median), _not_negative(sd)

    def log_density_to_edges(self, x: float, median: Values, sd: Values) -> Values:
        log_density = self.log_density(x, median, sd)
        if sd.all() and median.all():
            return log_density
        return np.where(median * sd == 0, _log_certainty(x == median), log_density)

    def information(self, median: Values, sd: Values) -> Information:
        return Normal().information(np.log(median), sd)

    def centre(self, *arguments: Values) -> Values:
        """Return the median, which is what the spec predicts."""
        return arguments[0]

    def other_readings(self, *arguments: float) -> list[tuple[float, ...]]:
        mean_of_log, sd = arguments
        return [(math.exp(mean_of_log), sd)] if mean_of_log < 700 else []


class Binomial(ObservationFamily):
    """The successes in n trials. A model's n need not be whole."""

    name = "binomial"
    arguments = ("n", "p")
    positive = ("n",)
    is_discrete = True
    has_trials = True

    def support(self, *arguments: float) -> tuple[float, float]:
        return 0.0, arguments[0]

    def log_density(self, x: Values, n: Values, p: Values) -> Values:
        """Return the log-probability.

        More than `n` is all but impossible, by a margin that tells a search which way to go.
        """
        special = _special()
        gammaln, enough = special.gammaln, np.maximum(n, x)
        log_coefficient = gammaln(enough + 1) - gammaln(x + 1) - gammaln(enough - x + 1)
        log_probability = log_coefficient + special.xlogy(x, p) + special.xlog1py(enough - x, -p)
        return log_probability + (enough - n) * np.log(_LEAST_COUNT)

    def cdf(self, x: Values, n: Values, p: Values) -> Values:
        count = np.floor(x)
        return np.where(count < n, _special().betainc(n - count, count + 1, 1 - p), 1.0)

    def mean(self, n: Values, p: Values) -> Values:
        return n * p

    def variance(self, n: Values, p: Values) -> Values:
        return n * p * (1 - p)

    def draw(self, generator: Generator, n: Values, p: Values) -> Values:
        return generator.binomial(np.rint(n).astype(np.int64), p)

    def sanitise(self, n: Values, p: Values) -> tuple[Values, ...]:
        return _expected_count(n), _probability(p)

    def validated(self, n: Values, p: Values) -> tuple[Values, ...]:
        return np.rint(_not_negative(n)), _in_unit_interval(p)

    def log_density_to_edges(self, x: float, n: Values, p: Values) -> Values:
        return _log_choose(n, x) + _log_power(np.log(p), x) + _log_power(np.log1p(-p), np.maximum(n - x, 0.0))

    def information(self, n: Values, p: Values) -> Information:
        """Return the information, about as a normal distribution of this mean and variance has it.

        The second term tells n from p, which the mean alone cannot.
        """
        variance = self.variance(n, p)
        return [(n * p, 1 / variance), (np.log(variance + 1), 0.5 + 0 * p)]


class BetaBinomial(ObservationFamily):
    """A binomial count whose probability is beta distributed, with the shapes k p and k (1 - p)."""

    name = "betabinomial"
    arguments = ("n", "p", "k")
    positive = ("n", "k")
    is_discrete = True
    has_trials = True

    def support(self, *arguments: float) -> tuple[float, float]:
        return 0.0, arguments[0]

    def log_density(self, x: Values, n: Values, p: Values, k: Values) -> Values:
        """Return the log-probability. More than `n` is all but impossible, as for the binomial."""
        enough = np.maximum(n, x)
        log_ways = _log_multichoose(k * p, x) + _log_multichoose(k * (1 - p), enough - x)
        return log_ways - _log_multichoose(k, enough) + (enough - n) * np.log(_LEAST_COUNT)

    def cdf(self, x: Values, n: Values, p: Values, k: Values) -> Values:
        from scipy import stats

        return stats.betabinom.cdf(x, np.rint(n), k * p, k * (1 - p))

    def mean(self, n: Values, p: Values, k: Values) -> Values:
        return n * p

    def variance(self, n: Values, p: Values, k: Values) -> Values:
        return n * p * (1 - p) * (k + n) / (k + 1)

    def draw(self, generator: Generator, n: Values, p: Values, k: Values) -> Values:
        inside = _probability(p)  # NumPy takes no shape of 0
        chance = np.where((p == 0) | (p == 1), p, generator.beta(k * inside, k * (1 - inside)))
        return Binomial().draw(generator, n, chance)

    def sanitise(self, n: Values, p: Values, k: Values) -> tuple[Values, ...]:
        return *Binomial().sanitise(n, p), _positive(k)

    def validated(self, n: Values, p: Values, k: Values) -> tuple[Values, ...]:
        return *Binomial().validated(n, p), _positive(k)

    def log_density_to_edges(self, x: float, n: Values, p: Values, k: Values) -> Values:
        log_density = self.log_density(x, n, p, k)
        is_settled = (n < x) | (p == 0) | (p == 1)
        if is_settled.any():
            return np.where(is_settled & ~np.isnan(n + p + k), _log_certainty(x == n * p), log_density)
        return log_density

    def information(self, n: Values, p: Values, k: Values) -> Information:
        """Return the information, about as a normal distribution of this mean and variance has it.

        That neglects the skew, and so misjudges how the estimates of p and k go together.
        """
        variance = self.variance(n, p, k)
        return [(n * p, 1 / variance), (np.log(variance + 1), 0.5 + 0 * p)]


class Uniform(PriorFamily):
    """A value that is equally likely anywhere from low to high."""

    name = "uniform"
    arguments = ("low", "high")

    def support(self, *arguments: float) -> tuple[float, float]:
        low, high = arguments
        return low, high

    def log_kernel(self, x: Values, low: Values, high: Values) -> Values:
        return 0.0 * x

    def log_density(self, x: Values, low: Values, high: Values) -> Values:
        return self.log_kernel(x, low, high) - np.log(high - low)

    def cdf(self, x: Values, low: Values, high: Values) -> Values:
        return (x - low) / (high - low)

    def mean(self, low: Values, high: Values) -> Values:
        return (low + high) / 2

    def variance(self, low: Values, high: Values) -> Values:
        return (high - low) ** 2 / 12

    def draw(self, generator: Generator, low: Values, high: Values) -> Values:
        return generator.uniform(low, high)


class Gamma(PriorFamily):
    """The gamma distribution. Its rate is the reciprocal of the scale."""

    name = "gamma"
    arguments = ("shape", "rate")
    positive = ("shape", "rate")
    alternatives = (
        Parameterisation(("shape", "scale"), ("shape", "1 / scale")),
        Parameterisation(("mean", "sd"), ("(mean / sd)^2", "mean / sd^2")),
        Parameterisation(("mean", "shape"), ("shape", "shape / mean")),
    )
    convention = "here `gamma` takes a shape and a rate; not a scale, as in NumPy, nor a mean and an sd"

    def log_kernel(self, x: Values, shape: Values, rate: Values) -> Values:
        return (shape - 1) * np.log(x) - rate * x

    def log_density(self, x: Values, shape: Values, rate: Values) -> Values:
        return self.log_kernel(x, shape, rate) + shape * np.log(rate) - _special().gammaln(shape)

    def cdf(self, x: Values, shape: Values, rate: Values) -> Values:
        return _special().gammainc(shape, rate * x)

    def mean(self, shape: Values, rate: Values) -> Values:
        return shape / rate

    def variance(self, shape: Values, rate: Values) -> Values:
        return shape / rate**2

    def draw(self, generator: Generator, shape: Values, rate: Values) -> Values:
        return generator.gamma(shape, 1 / rate)

    def other_readings(self, *arguments: float) -> list[tuple[float, ...]]:
        shape, scale = arguments
        mean, sd = arguments
        return [(shape, 1 / scale), ((mean / sd) * (mean / sd), mean / sd / sd)]


class Beta(PriorFamily):
    """A proportion, with the two shapes a and b."""

    name = "beta"
    arguments = ("a", "b")
    positive = ("a", "b")
    alternatives = (
        Parameterisation(
            ("mean", "sd"),
            ("mean * (mean * (1 - mean) / sd^2 - 1)", "(1 - mean) * (mean * (1 - mean) / sd^2 - 1)"),
        ),
    )

    def support(self, *arguments: float) -> tuple[float, float]:
        return 0.0, 1.0

    def log_kernel(self, x: Values, a: Values, b: Values) -> Values:
        return (a - 1) * np.log(x) + (b - 1) * np.log1p(-x)

    def log_density(self, x: Values, a: Values, b: Values) -> Values:
        return self.log_kernel(x, a, b) - _special().betaln(a, b)

    def cdf(self, x: Values, a: Values, b: Values) -> Values:
        return _special().betainc(a, b, x)

    def mean(self, a: Values, b: Values) -> Values:
        return a / (a + b)

    def variance(self, a: Values, b: Values) -> Values:
        return a * b / ((a + b) ** 2 * (a + b + 1))

    def draw(self, generator: Generator, a: Values, b: Values) -> Values:
        return generator.beta(a, b)


class Exponential(PriorFamily):
    """The time to an event that comes at a constant rate."""

    name = "exponential"
    arguments = ("rate",)
    positive = ("rate",)
    alternatives = (Parameterisation(("mean",), ("1 / mean",)),)
    convention = "here `exponential` takes a rate; in NumPy it takes the mean"

    def log_kernel(self, x: Values, rate: Values) -> Values:
        return -rate * x

    def log_density(self, x: Values, rate: Values) -> Values:
        return self.log_kernel(x, rate) + np.log(rate)

    def cdf(self, x: Values, rate: Values) -> Values:
        return -np.expm1(-rate * x)

    def mean(self, rate: Values) -> Values:
        return 1 / rate

    def variance(self, rate: Values) -> Values:
        return 1 / rate**2

    def draw(self, generator: Generator, rate: Values) -> Values:
        return generator.exponential(1 / rate)

    def other_readings(self, *arguments: float) -> list[tuple[float, ...]]:
        (mean,) = arguments
        return [(1 / mean,)]


_CLASSES = (
    Poisson,
    NegativeBinomial,
    Normal,
    RoundedNormal,
    LogNormal,
    Binomial,
    BetaBinomial,
    Uniform,
    Gamma,
    Beta,
    Exponential,
)
FAMILIES: dict[str, Family] = {family.name: family() for family in _CLASSES}
PRIOR_FAMILIES = {name: x for name, x in FAMILIES.items() if isinstance(x, PriorFamily)}
OBSERVATION_FAMILIES = {name: x for name, x in FAMILIES.items() if isinstance(x, ObservationFamily)}
WITH_TRIALS = frozenset(name for name, x in OBSERVATION_FAMILIES.items() if x.has_trials)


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

    def log_kernel(self, x: Values) -> Values:
        """Return the log density up to a constant, for `x` within the support."""
        return PRIOR_FAMILIES[self.family].log_kernel(x, *self.arguments)

    @np.errstate(divide="ignore")
    def cdf(self, x: Values) -> Values:
        """Return the cumulative distribution function, P(X ≤ x), elementwise."""
        return PRIOR_FAMILIES[self.family].cdf(np.clip(x, *self.support), *self.arguments)

    def probability_between(self, low: float, high: float) -> float:
        """Return the probability of the interval from `low` to `high`."""
        return float(self.cdf(high) - self.cdf(low))


class Weibull(Family):
    """The Weibull distribution. Only delays have it, and `runtime/core/delay_weights.py` has its formulas."""

    name = "weibull"
    arguments = ("shape", "scale")


DELAY_FAMILIES: dict[str, Family] = {x: FAMILIES[x] for x in ("exponential", "gamma", "lognormal", "uniform")}
DELAY_FAMILIES["weibull"] = Weibull()
