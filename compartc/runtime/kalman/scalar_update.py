"""What one observation says of its predictor, which is normal before it: its mean, or the logarithm of that.

For counts, Newton's method finds the predictor's mode under a quasi-likelihood with the family's variance.
Gauss–Hermite nodes around the mode then weigh the true density, so a count of 0 is like any other.
"""

import math

import numpy as np

from compartc.runtime.core.memory import Doubles
from compartc.runtime.jit.primitives import fused, inner
from compartc.runtime.kalman.state import (
    AS_BETABINOMIAL,
    AS_BINOMIAL,
    AS_NEGBIN,
    AS_NORMAL,
    AS_POISSON,
    AS_ROUNDEDNORMAL,
    MOST_ARGUMENTS,
    KalmanRun,
)

# Beyond so many standard deviations an observation has a heavy tail: if its mean is positive, and otherwise.
# The second is far out, so that a linear Gaussian model keeps its exact likelihood.
TAIL_IN_LOGS, TAIL_OF_LEVELS = 3.5, 8.0
_HERMITE_NODES = (0.0, -1.3556261799742659, 1.3556261799742659, -2.8569700138728056, 2.8569700138728056)
_HERMITE_WEIGHTS = (8 / 15, 0.2220759220056126, 0.2220759220056126, 0.0112574113277207, 0.0112574113277207)
_LOG_TWO_PI = 1.8378770664093453
# The dispersion that stands for none.
_POISSON_DISPERSION = 1e-30

# The log density of an observation; that logarithm's slope and minus its curvature, by the predictor's mean;
# the standardised error; and the variance of the observation about its predictor, without and with counting.
ScalarUpdate = tuple[float, float, float, float, float, float]
# The variance of an observation with the mean m is scale * m + dispersion * m², or else the constant.
VarianceFunction = tuple[float, float, float]


@inner
def update_normal(value: float, mean: float, variance: float, noise: float) -> ScalarUpdate:
    """Return the exact update for a normal observation, whose own variance is `noise`."""
    total = variance + noise
    error = (value - mean) / np.sqrt(total)
    log_density = -0.5 * (_LOG_TWO_PI + np.log(total) + error * error)
    return log_density, (value - mean) / total, 1.0 / total, error, noise, noise


@inner
def update_in_logs(
    run: KalmanRun, family: int, value: float, reference: float, centre: float, variance: float, varies: bool
) -> ScalarUpdate:
    """Return the update for a predictor that is the logarithm of the mean, with this centre and variance.

    `run.arguments` are those at the predictor `reference`. If they vary with it otherwise than as the mean,
    `run.slopes` say how.
    """
    variance += 1e-10
    mode, curvature = centre, 1.0
    form = (0.0, 0.0, 0.0)
    for _ in range(3 if varies else 1):
        _move_arguments(run, family, mode - reference)
        form = _variance_function(family, value, run.moved_arguments)
        mode, curvature = _posterior_mode(value, centre, variance, form)
    width = 1.0 / (1.0 / variance + curvature)
    peak = _highest_log_density(value, form)
    squared_error = (mode - centre) ** 2 / variance + _quasi_deviance(value, mode, form)
    error = np.copysign(np.sqrt(max(squared_error, 0.0)), value - np.exp(centre))
    log_density = peak - 0.5 * squared_error
    mean_shift, variance_ratio, log_ratio = 0.0, 1.0, 0.0
    # Far out in the tail, the nodes would miss the true density's own mode.
    trust = min((TAIL_IN_LOGS + 2.0 - abs(error)) / 2.0, 1.0)
    if trust > 0.0:
        is_quasi = _is_quasi_likelihood(family, value, run.moved_arguments, varies)
        mass, first_moment, second_moment = 0.0, 0.0, 0.0
        for k in range(5):
            x = _HERMITE_NODES[k]
            node = mode + np.sqrt(width) * x
            if is_quasi:
                at_node = peak - 0.5 * _quasi_deviance(value, node, form)
            else:
                _move_arguments(run, family, node - reference)
                at_node = _true_log_density(family, value, run.moved_arguments)
            excess = at_node - log_density + 0.5 * (x * x - (node - centre) ** 2 / variance)
            weight = _HERMITE_WEIGHTS[k] * np.exp(excess)
            mass, first_moment = mass + weight, first_moment + weight * x
            second_moment += weight * x * x
        if 0.0 < mass < np.inf:
            node_variance = second_moment / mass - (first_moment / mass) ** 2
            mean_shift, log_ratio = trust * first_moment / mass, trust * np.log(mass)
            variance_ratio += trust * (max(node_variance, 0.25) - 1.0)
    log_density += log_ratio + 0.5 * np.log(width / variance)
    slope = (mode + np.sqrt(width) * mean_shift - centre) / variance
    curvature = max(1.0 - variance_ratio * width / variance, 0.0) / variance
    inverse = np.exp(-centre)
    spread = form[1] + form[2] * inverse * inverse
    return log_density, slope, curvature, error, spread, spread + form[0] * inverse


@inner
def _move_arguments(run: KalmanRun, family: int, distance: float) -> None:
    """Set `moved_arguments` to the arguments where the predictor is so much larger."""
    for k in range(MOST_ARGUMENTS):
        change = run.slopes[k] * distance
        run.moved_arguments[k] = run.arguments[k] * np.exp(change) if change else run.arguments[k]
    if family in (AS_BINOMIAL, AS_BETABINOMIAL):
        run.moved_arguments[1] = min(run.moved_arguments[1], 1.0 - 1e-9)


@inner
def _variance_function(family: int, value: float, arguments: Doubles) -> VarianceFunction:
    """Return how the variance of a family depends on its mean, near these arguments."""
    if family == AS_POISSON:
        return 1.0, _POISSON_DISPERSION, 0.0
    if family == AS_NEGBIN:
        return 1.0, max(1.0 / arguments[1], _POISSON_DISPERSION), 0.0
    if family == AS_NORMAL:
        return 0.0, 0.0, arguments[1] ** 2 + 1e-16 * value * value + 1e-200
    if family == AS_ROUNDEDNORMAL:
        return 0.0, 0.0, arguments[1] ** 2 + 1.0 / 12.0
    # A whole number stands for all within a half of it, even where every trial succeeds.
    failure = max(1.0 - arguments[1], 1.0 / (6.0 * value + 6.0))
    if family == AS_BINOMIAL:
        return failure, _POISSON_DISPERSION, 0.0
    k = arguments[2]
    return failure * k / (k + 1.0), max(failure / (arguments[1] * (k + 1.0)), _POISSON_DISPERSION), 0.0


@fused
def _is_quasi_likelihood(family: int, value: float, arguments: Doubles, varies: bool) -> bool:
    """Return whether the quasi-likelihood is the true one, or must stand for one that ends abruptly."""
    if family in (AS_BINOMIAL, AS_BETABINOMIAL):
        return arguments[1] > 0.5 and (1.0 - arguments[1]) * (value + 1.0) < 3.0
    return family != AS_ROUNDEDNORMAL and not varies


@inner
def _posterior_mode(
    value: float, centre: float, variance: float, form: VarianceFunction
) -> tuple[float, float]:
    """Return the predictor's mode, and minus the curvature of the log quasi-likelihood there.

    Newton's method starts between the centre and the value, and bisects where it would leave its bracket.
    """
    scale, dispersion, constant = form
    start = max(value, 0.5 * (scale + np.sqrt(constant)))
    precision = start * start / (constant + start * (scale + dispersion * start))
    mode = centre + (np.log(start) - centre) * precision / (precision + 1.0 / variance)
    low, high, curvature = -np.inf, np.inf, 0.0
    for _ in range(60):
        mean = np.exp(mode)
        if constant:
            slope, curvature = (
                (value - mean) * mean / constant,
                mean * max(mean, 2.0 * mean - value) / constant,
            )
        else:
            inverse = 1.0 / (scale + dispersion * mean)
            slope, curvature = (
                (value - mean) * inverse,
                mean * (scale + dispersion * value) * inverse * inverse,
            )
        slope -= (mode - centre) / variance
        step = slope / (curvature + 1.0 / variance)
        if not step * slope > 1e-7:
            return mode + step, curvature
        if slope > 0.0:
            low = mode
        else:
            high = mode
        mode += min(max(step, -2.0), 2.0)
        if not low < mode < high:
            mode = 0.5 * (low + high)
    return mode, curvature


@inner
def _quasi_deviance(value: float, log_mean: float, form: VarianceFunction) -> float:
    """Return the deviance of a normal distribution, or of a multiple of a negative binomial one."""
    scale, dispersion, constant = form
    mean = np.exp(log_mean)
    if constant:
        return (value - mean) ** 2 / constant
    ratio = dispersion * (value - mean) / (scale + dispersion * mean)
    half = -(value / scale + 1.0 / dispersion) * np.log1p(max(ratio, -1.0 + 1e-16))
    if value > 0.0:
        half += value / scale * (np.log(value) - log_mean)
    return 2.0 * half


@inner
def _highest_log_density(value: float, form: VarianceFunction) -> float:
    """Return the log quasi-likelihood where the mean is the value, in the form of Loader (2000)."""
    scale, dispersion, constant = form
    if constant:
        return -0.5 * (_LOG_TWO_PI + np.log(constant))
    if value <= 0.0:
        return 0.0
    count, shape = value / scale, 1.0 / dispersion
    errors = _stirling_error(count + shape) - _stirling_error(shape) - _stirling_error(count)
    return errors - 0.5 * (_LOG_TWO_PI + np.log(value * (scale + dispersion * value)))


@inner
def _stirling_error(x: float) -> float:
    """Return log Γ(x) less Stirling's approximation to it."""
    if x < 12.0:
        return math.lgamma(x) - (x - 0.5) * np.log(x) + x - 0.5 * _LOG_TWO_PI
    square = 1.0 / (x * x)
    return (1.0 / 12.0 - square * (1.0 / 360.0 - square * (1.0 / 1260.0 - square / 1680.0))) / x


@inner
def _true_log_density(family: int, value: float, arguments: Doubles) -> float:
    """Return the log density of an observation. A number of trials need not be whole."""
    if family == AS_ROUNDEDNORMAL:
        unit = 1.0 / (np.sqrt(2.0) * max(arguments[1], 1e-9))
        if value < 0.5:
            return np.log(0.5 * math.erfc((arguments[0] - 0.5) * unit))
        distance = abs(value - arguments[0])
        return np.log(0.5 * (math.erfc((distance - 0.5) * unit) - math.erfc((distance + 0.5) * unit)))
    if family not in (AS_BINOMIAL, AS_BETABINOMIAL):
        form = _variance_function(family, value, arguments)
        return _highest_log_density(value, form) - 0.5 * _quasi_deviance(value, np.log(arguments[0]), form)
    trials, chance = arguments[0], arguments[1]
    failures = trials - value
    if failures <= -1.0:
        return -np.inf
    ways = math.lgamma(trials + 1.0) - math.lgamma(value + 1.0) - math.lgamma(failures + 1.0)
    failures = max(failures, 0.0)
    if family == AS_BINOMIAL:
        return ways + value * np.log(chance) + failures * np.log1p(-chance)
    a, b = arguments[2] * chance, arguments[2] * (1.0 - chance)
    ways += math.lgamma(value + a) - math.lgamma(a) + math.lgamma(failures + b) - math.lgamma(b)
    return ways + math.lgamma(a + b) - math.lgamma(value + failures + a + b)


@inner
def tail_correction(error: float, tail: float, freedom: float) -> float:
    """Return what heavy tails add to the log density at this standardised error.

    With finite `freedom` they are Student's. Otherwise a power continues the normal density beyond `tail`.
    """
    if freedom < np.inf:
        # This is the ratio of the two densities at 0, by its asymptotic series.
        constant = (-0.25 + 1.0 / (24.0 * freedom * freedom)) / freedom
        return constant + 0.5 * (error * error - (freedom + 1.0) * np.log1p(error * error / freedom))
    if abs(error) <= tail:
        return 0.0
    return 0.5 * (error * error - tail * tail) - tail * tail * np.log(abs(error) / tail)


@inner
def update_weight(error: float, last_error: float, tail: float, freedom: float, noise_share: float) -> float:
    """Return the share of an update that is applied.

    Beyond `tail` it falls as the error's square, so a wild report moves next to nothing. But if the series'
    last error lay on the same side, the level has changed, and the update is believed. Under Student's tails
    the observation's own noise, which is `noise_share` of the variance, also grows with the error.
    """
    confirmation = last_error if error > 0.0 else -last_error
    believed = tail + 2.0 * max(confirmation - 2.0, 0.0)
    weight = (believed / error) ** 2 if abs(error) > believed else 1.0
    unconfirmed = abs(error) - max(confirmation - 1.0, 0.0)
    if freedom < np.inf and unconfirmed > 1.0:
        inflation = (freedom + unconfirmed * unconfirmed) / (freedom + 1.0)
        weight = min(weight, 1.0 / (1.0 + noise_share * (inflation - 1.0)))
    return weight
