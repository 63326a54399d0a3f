"""What a pass of the Kalman filter says of each observation: its prediction, and what speaks against it."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import optimize, special

from compartc.diagnostics import Diagnostic
from compartc.diagnostics.options import option
from compartc.inference.filtering.filter_fit import OneStepPrediction
from compartc.inference.filtering.observed_rows import row_at, row_in_words
from compartc.inference.kalman.filter import KalmanFilter
from compartc.inference.observations.series import ObservedSeries
from compartc.model.distributions import OBSERVATION_FAMILIES
from compartc.runtime.kalman import state as ks
from compartc.runtime.kalman.scalar_update import TAIL_IN_LOGS, TAIL_OF_LEVELS
from compartc.simulate.trajectory import Vector

_MOST_DRAWN, _LEAST_DRAWS, _MOST_DRAWS = 2_000_000, 200, 4000
_SMALL_COUNT = 5
# A row is named if its error is so much beyond the beginning of the heavy tail.
_WILD_MARGIN, _MOST_NAMED = 1.5, 3
# Student's tails are taken if they gain this much log-likelihood, which normal errors do once in a thousand.
_LEAST_GAIN, _LEAST_FREEDOM, _LEAST_ERRORS = 4.8, 4.0, 30


def predicted_bands(series: Sequence[ObservedSeries], terms: Vector, seed: int) -> Vector:
    """Return each observation's mean and 95% band given the earlier times: (observations, 3)."""
    generator = np.random.default_rng([seed, 7])
    count = int(np.clip(_MOST_DRAWN // len(terms), _LEAST_DRAWS, _MOST_DRAWS))
    normals = special.ndtri((np.arange(count) + 0.5) / count)[:, None]
    bands = []
    for item, own in zip(series, np.split(terms, np.cumsum([len(x.t) for x in series])[:-1]), strict=True):
        arguments = within_domain(item, _moved_arguments(own, normals)[: len(item.arguments)])
        family = item.distribution()
        ends = np.quantile(
            family.exact_draw(generator, *arguments), (0.025, 0.975), axis=0, method="inverted_cdf"
        )
        bands.append(np.column_stack([family.mean(*arguments).mean(axis=0), *ends]))
    return np.vstack(bands)


def _moved_arguments(terms: Vector, normals: Vector) -> list[Vector]:
    """Return the arguments with each predictor so many of its standard deviations from the prediction."""
    moves = normals * np.sqrt(terms[:, ks.TERM_PRIOR_VARIANCE])
    is_log = terms[:, ks.TERM_IS_LOG] > 0
    arguments = [
        terms[:, ks.TERM_ARGUMENTS + k] * np.exp(terms[:, ks.TERM_SLOPES + k] * moves * is_log)
        for k in range(ks.MOST_ARGUMENTS)
    ]
    arguments[0] += moves * ~is_log
    return arguments


def one_step_prediction(filter: KalmanFilter, terms: Vector, seed: int) -> OneStepPrediction:
    """Return each observation's prediction from the earlier times, from the `terms` of a pass."""
    return OneStepPrediction(filter.series, filter.outline, predicted_bands(filter.series, terms, seed))


def tails_fields(filter: KalmanFilter) -> dict[str, float | None]:
    """Return the entry of the JSON's `filter` that has the degrees of freedom of Student's tails, if any."""
    return {"student_freedom": filter.freedom if filter.freedom < np.inf else None}


def within_domain(item: ObservedSeries, arguments: Sequence[Vector]) -> list[Vector]:
    """Return the arguments moved into their domain, which normal errors in the states may have left."""
    first, *others = arguments
    if item.family not in ("normal", "roundednormal"):
        first = np.maximum(first, 0.0)
    if OBSERVATION_FAMILIES[item.family].has_trials:
        others[0] = np.clip(others[0], 0.0, 1.0)
    return [first, *others]


def data_warnings(filter: KalmanFilter, terms: Vector) -> list[Diagnostic]:
    """Return the warnings of counts that are too small for the filter, of wild rows, and of delays."""
    return [*_small_counts(filter.series), *_wild_rows(filter, terms), *filter.system.warnings]


def _small_counts(series: Sequence[ObservedSeries]) -> Iterator[Diagnostic]:
    counts = [item.values for item in series if OBSERVATION_FAMILIES[item.family].is_discrete]
    if counts and (share := float(np.mean(np.concatenate(counts) < _SMALL_COUNT))) > 0.5:
        message = f"{share:.0%} of the counts are below {_SMALL_COUNT}, so the Kalman filter is only rough"
        hint = f"add up rows or strata; or give {option('filter', 'particle')}, if the series are few"
        yield Diagnostic("W616", message, hint)


def _wild_rows(filter: KalmanFilter, terms: Vector) -> Iterator[Diagnostic]:
    errors = np.abs(terms[:, ks.TERM_ERROR])
    tails = np.where(terms[:, ks.TERM_IS_LOG] > 0, TAIL_IN_LOGS, TAIL_OF_LEVELS)
    wild = np.flatnonzero(errors > tails + _WILD_MARGIN)
    if not len(wild):
        return
    wild = wild[np.argsort(-errors[wild], kind="stable")]
    items = [row_at(filter.series, int(k)) for k in wild[:_MOST_NAMED]]
    worst, *others = (row_in_words(filter.outline, item) for item in items)
    message = f"{worst} lies {errors[wild[0]]:.0f} standard deviations from its prediction"
    if len(wild) > 1:
        message += f"; {len(wild):,} of {len(errors):,} rows are that wild or nearly, such as "
        message += " and ".join(others)
    hint = (
        "such a row is given little weight, unless the row before erred the same way, and a heavier tail "
        "than the spec says; check it, or allow for more noise"
    )
    yield Diagnostic("W617", message, hint, items[0].place_of(items[0].t[0]))


def student_freedom(terms: Vector) -> float:
    """Return the degrees of freedom of the standardised errors, or infinity if they may well be normal.

    They are estimated by maximum likelihood, with a free scale. Small counts are left out, since their errors
    take few values. So is the largest error, since one wild report is no sign of heavy tails.
    """
    is_large = (terms[:, ks.TERM_IS_LOG] == 0) | (terms[:, ks.TERM_VARIANCE] - terms[:, ks.TERM_SPREAD] < 0.2)
    squares = terms[is_large, ks.TERM_ERROR] ** 2
    if len(squares) < _LEAST_ERRORS or not np.median(squares) > 0:
        return np.inf
    squares = np.sort(squares)[:-1]

    def log_likelihood(freedom: float) -> float:
        variance = np.median(squares) / 0.45
        for _ in range(25):  # the EM algorithm
            variance = np.mean((freedom + 1) * squares / (freedom + squares / variance))
        constant = -special.betaln(freedom / 2, 0.5) - 0.5 * np.log(freedom * variance)
        return float(np.sum(constant - (freedom + 1) / 2 * np.log1p(squares / (freedom * variance))))

    best = optimize.minimize_scalar(
        lambda x: -log_likelihood(1 / x), bounds=(1e-3, 1 / _LEAST_FREEDOM), options={"xatol": 1e-3}
    )
    return float(1 / best.x) if -best.fun - log_likelihood(1e6) > _LEAST_GAIN else np.inf
