"""How complete the recent rows of some series are, judged by how rows of the same age were revised before.

This is the chain ladder of insurers (Mack 1993), with the credibility weights of Bühlmann (1967) between
series. The age of a row is the number of periods from it to the newest row of a version.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc.simulate.trajectory import Vector

# Fewer earlier versions than this leave an age uncorrected.
_LEAST_VERSIONS = 3
# The weight of a version halves when so many more have followed.
_HALF_LIFE = 6.0
# Rows are taken as final once their age is this share of the time that the versions span.
_FINAL_AGE = 0.6
# The ratios of a count of this size have half the weight of those of a large one.
_SMALL_COUNT = 20.0
# The mean and the variance of all series count as at most so many versions of each series' own.
_POOLED_MEAN, _POOLED_VARIANCE = 4.0, 4.0
# A series' revisions come in runs, so each says less of the next than an independent one would.
_CAUTION = 2.0
# This share of the ratios at each end is moved in to the next one.
_WILD = 0.005
# A residual beyond so many times their median has less weight.
_HUBER, _ITERATIONS = 2.0, 6
_NEGLIGIBLE = 0.005


class Revisions(NamedTuple):
    """How rows will be revised, as in `ObservedSeries`. For several series, each has a row."""

    completeness: Vector
    revision_sd: Vector


def estimate_revisions(reports: Vector, ages: NDArray[np.intp]) -> Revisions:
    """Return the revisions to expect of the last version, of shape (series, times).

    `reports` has the shape (versions, series, times), with NaN for a value that a version lacks. `ages` has
    the shape (versions, times). The series are of one kind, such as the admissions in each place.
    """
    current, age_now = reports[-1], ages[-1]
    # How many periods have passed since each earlier version, and usually do from one to the next.
    elapsed = age_now[0] - ages[:, 0]
    pace = max(float(np.median(-np.diff(elapsed))), 0.2) if len(ages) > 1 else 1.0
    final_age = int(np.ceil(_FINAL_AGE * pace * (len(ages) - 1)))
    recency = 0.5 ** np.clip(elapsed / pace / _HALF_LIFE, 0, 50)
    are_counts = not (np.nan_to_num(current) % 1).any()
    age_now = np.clip(age_now, 0, final_age)
    completeness, variance = np.ones((len(current), final_age + 1)), np.zeros((len(current), final_age + 1))
    # A row that is still young is no final value, so the older ages are settled first, and correct it.
    for age in reversed(range(final_age)):
        versions, times = np.nonzero((ages[:-1] == age) & (age_now > age))
        then, final = reports[versions, :, times].T, current[:, times] / completeness[:, age_now[times]]
        is_usable = (then >= 0) & (final > 0)
        if is_usable.any(axis=0).sum() < _LEAST_VERSIONS:
            continue
        final = np.where(is_usable, final, 1.0)
        weights = is_usable * recency[versions] / recency[versions].max()
        if are_counts:
            weights *= final / (final + _SMALL_COUNT)
        ratios = _winsorised(np.where(is_usable, then / final, 1.0), is_usable)
        mean = np.maximum(_robust_means(ratios, weights), 0.01)
        squares = (ratios / mean - 1) ** 2
        if are_counts:  # which cases are late is a matter of chance, and a distribution of counts has that
            squares -= np.abs(1 - mean) / (mean * final)
        squares += variance[:, age_now[times]]
        completeness[:, age] = mean[:, 0]
        # The mean is an estimate too.
        inflation = 1 + 1 / (weights.sum(axis=1) + _POOLED_MEAN)
        variance[:, age] = inflation * np.maximum(_shrunk_means(squares, weights, _POOLED_VARIANCE), 0.0)
    sd = np.sqrt(np.log1p(variance))
    is_final = (np.abs(completeness - 1) < _NEGLIGIBLE) & (sd < 2 * _NEGLIGIBLE)
    return Revisions(
        np.where(is_final, 1.0, completeness)[:, age_now], np.where(is_final, 0.0, sd)[:, age_now]
    )


def _winsorised(ratios: Vector, is_usable: NDArray[np.bool_]) -> Vector:
    """Return the ratios with the wildest, and at least one at each end, moved in to the rest."""
    low = np.quantile(ratios[is_usable], _WILD, method="higher")
    high = np.quantile(ratios[is_usable], 1 - _WILD, method="lower")
    return np.clip(ratios, low, high)


def _robust_means(ratios: Vector, weights: Vector) -> Vector:
    """Return Huber's mean of each row, drawn towards that of all rows, as a column.

    A few large revisions among many small ones then widen the spread, and hardly move the mean.
    """
    kept, pooled_weight = weights, _pooled_weight(ratios, weights)
    for _ in range(_ITERATIONS):
        means = _shrunk_means(ratios, kept, pooled_weight)[:, None]
        residuals = np.abs(ratios - means)
        limit = _HUBER * np.median(residuals[weights > 0]) + _NEGLIGIBLE
        kept = weights * limit / np.maximum(residuals, limit)
    return means


def _pooled_weight(ratios: Vector, weights: Vector) -> float:
    """Return the weight of the mean of all rows, from the variances within rows and between them."""
    means, totals = _shrunk_means(ratios, weights, 1e-9), weights.sum(axis=1)
    within = np.average((ratios - means[:, None]) ** 2, weights=weights)
    between = np.average((means - np.average(means, weights=totals)) ** 2, weights=totals)
    return float(np.clip(_CAUTION * within / max(between, 1e-12), 0.1, _POOLED_MEAN))


def _shrunk_means(values: Vector, weights: Vector, pooled_weight: float) -> Vector:
    """Return the weighted mean of each row, drawn towards that of all rows."""
    totals = (weights * values).sum(axis=1)
    pooled = totals.sum() / weights.sum()
    return (totals + pooled_weight * pooled) / (weights.sum(axis=1) + pooled_weight)
