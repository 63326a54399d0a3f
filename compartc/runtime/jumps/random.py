"""Random numbers: the generator SFC64 of Doty-Humphrey, and draws from distributions that rest on it."""

import math
from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles, Words
from compartc.runtime.jit.primitives import fused, inner
from compartc.runtime.jumps.state import JumpRun


@inner
def seed_member(run: JumpRun, key: Words, member: int) -> None:
    """Start a member's own stream of random numbers, from two words of `key` and its number."""
    run.random[0], run.random[1], run.random[2], run.random[3] = key[0], key[1], member, 1
    for _ in range(20):  # until neighbouring members have nothing in common
        random_bits(run)


@fused
def random_bits(run: JumpRun) -> Any:
    """Return the next 64 bits."""
    state = run.random
    a, b, c, count = state[0], state[1], state[2], state[3]
    result = a + b + count
    state[0], state[1] = b ^ (b >> np.uint64(11)), c + (c << np.uint64(3))
    state[2], state[3] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + result, count + np.uint64(1)
    return result


@fused
def uniform(run: JumpRun) -> float:
    """Return a uniform draw that lies strictly between 0 and 1."""
    return (np.int64(random_bits(run) >> np.uint64(12)) + 0.5) * 2.0**-52


def _ziggurat_widths(first: float = 7.69711747013105) -> Doubles:
    """Return the widths of 256 boxes of equal area that cover exp(-x), and a final 0.

    The lowest box stands for the tail too.
    """
    area, widths = (first + 1.0) * np.exp(-first), [first + 1.0, first]
    while len(widths) < 256:
        widths.append(-np.log(np.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_ZIGGURAT = _ziggurat_widths()


@fused
def exponential(run: JumpRun) -> float:
    """Return a draw from Exp(1), by the ziggurat of Marsaglia and Tsang (2000)."""
    bits = random_bits(run)
    layer = np.int64(bits & np.uint64(255))
    x = (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52 * _ZIGGURAT[layer]
    return x if x < _ZIGGURAT[layer + 1] else _exponential_at_edge(run, layer, x)


@inner
def _exponential_at_edge(run: JumpRun, layer: Any, x: float) -> float:
    """Finish a draw that fell in the tail, or in the part of a box that the density cuts through."""
    if layer == 0:
        return _ZIGGURAT[1] - np.log(uniform(run))
    low, high = np.exp(-_ZIGGURAT[layer]), np.exp(-_ZIGGURAT[layer + 1])
    return x if low + uniform(run) * (high - low) < np.exp(-x) else -np.log(uniform(run))


@inner
def poisson(run: JumpRun, mean: float) -> float:
    """Return a Poisson draw: by inversion, or by Hörmann's transformed rejection with squeeze (1993)."""
    if mean < 10.0:
        count, chance, level = 0.0, np.exp(-mean), uniform(run)
        while level > chance > 0.0:
            count, level = count + 1.0, level - chance
            chance *= mean / count
        return count
    b = 0.931 + 2.53 * np.sqrt(mean)
    a = 0.02483 * b - 0.059
    scale = 1.1239 + 1.1328 / (b - 3.4)
    squeeze = 0.9277 - 3.6224 / (b - 2.0)
    while True:
        count, margin, level = _rejection_candidate(run, a, b, mean + 0.43)
        if margin >= 0.07 and level <= squeeze:
            return count
        if count >= 0.0:
            log_chance = count * np.log(mean) - mean - _log_factorial(count)
            if np.log(level * scale / (a / margin**2 + b)) <= log_chance:
                return count


# A binomial count with a lower mean than this is drawn by inversion.
INVERSION_LIMIT = 10.0
# The search of an inversion never gets as far as the end of this table, but for rounding.
_RECIPROCALS = 1.0 / np.arange(1.0, 129.0)
_LOG_FACTORIALS = np.array([math.lgamma(k + 1.0) for k in range(1024)])


@inner
def binomial(run: JumpRun, trials: float, share: float) -> float:
    """Return a binomial draw: by inversion, or by Hörmann's transformed rejection with squeeze (1993)."""
    p = min(share, 1.0 - share)
    if trials * p < INVERSION_LIMIT:
        level = uniform(run)
        if level <= 1.0 - trials * p:  # by Bernoulli's inequality, the chance of 0 is at least that
            count = 0.0
        else:
            count = binomial_by_inversion(run, level, trials, p / (1.0 - p), np.exp(trials * np.log1p(-p)))
    else:
        count = _binomial_by_rejection(run, trials, p)
    return count if p == share else trials - count


@fused
def binomial_by_inversion(
    run: JumpRun, level: float, trials: float, odds: float, chance_of_none: float
) -> float:
    """Return the binomial quantile at a uniform `level`, by a search from 0. The odds are p / (1 - p)."""
    most = min(int(trials), len(_RECIPROCALS) - 1)
    factor = odds * (trials + 1.0)
    while True:
        count, summed, chance, cumulative = 0, 0, chance_of_none, 0.0
        while count == summed and count <= most:
            for _ in range(4):  # four terms without a branch, which the processor would often guess wrong
                cumulative += chance
                count += int(cumulative < level)
                chance *= factor * _RECIPROCALS[summed] - odds
                summed += 1
        if count <= most:
            return float(count)
        level = uniform(run)  # rounding has left the sum of all chances below the level


@fused
def _binomial_by_rejection(run: JumpRun, trials: float, p: float) -> float:
    """Return a binomial draw by Hörmann's algorithm BTRS. It needs p <= 0.5, and a mean of 10 or more."""
    odds, sd = p / (1.0 - p), np.sqrt(trials * p * (1.0 - p))
    mode = np.floor((trials + 1.0) * p)
    b = 1.15 + 2.53 * sd
    a = 0.0248 * b + 0.01 * p - 0.0873
    scale = (2.83 + 5.1 / b) * sd
    squeeze = 0.92 - 4.2 / b
    while True:
        count, margin, level = _rejection_candidate(run, a, b, trials * p + 0.5)
        if 0.0 <= count <= trials:
            if margin >= 0.07 and level <= squeeze:
                return count
            log_ratio = _log_factorial(mode) - _log_factorial(count) + (count - mode) * np.log(odds)
            log_ratio += _log_factorial(trials - mode) - _log_factorial(trials - count)
            if np.log(level * scale / (a / margin**2 + b)) <= log_ratio:
                return count


@fused
def _log_factorial(count: float) -> float:
    """Return log(count!)."""
    return _LOG_FACTORIALS[int(count)] if count < len(_LOG_FACTORIALS) else math.lgamma(count + 1.0)


@fused
def _rejection_candidate(run: JumpRun, a: float, b: float, centre: float) -> tuple[float, float, float]:
    """Return a candidate from the hat function, its uniform's distance from the ends, and a test level."""
    u = uniform(run) - 0.5
    margin = 0.5 - abs(u)
    return np.floor((2.0 * a / margin + b) * u + centre), margin, uniform(run)
