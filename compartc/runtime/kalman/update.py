"""The update step: one observation at a time, each through its scalar predictor.

Given the standard normal vector that U multiplies, blocks are independent. So an observation changes only its
own block, that block's rows of U, and the distribution of the vector, whose root is updated as by Potter.
"""

import numpy as np

from compartc.runtime.core.memory import Doubles, Ints
from compartc.runtime.core.vectors import copy_values, fill_values
from compartc.runtime.jit.primitives import fused, inner, starting_at
from compartc.runtime.kalman.scalar_update import (
    TAIL_IN_LOGS,
    TAIL_OF_LEVELS,
    tail_correction,
    update_in_logs,
    update_normal,
    update_weight,
)
from compartc.runtime.kalman.state import (
    AS_BETABINOMIAL,
    AS_BINOMIAL,
    AS_LOGNORMAL,
    AS_NEGBIN,
    AS_NORMAL,
    AS_ROUNDEDNORMAL,
    MOST_ARGUMENTS,
    NO_DENSITY,
    OBSERVATION_WIDTH,
    OF_BLOCK,
    OF_FAMILY,
    OF_POSITIVE_MEAN,
    OF_PROBES,
    OF_SERIES,
    OF_VARYING_ARGUMENTS,
    REPORT_COMPLETENESS,
    REPORT_REVISION,
    REPORT_VALUE,
    REPORT_WIDTH,
    TERM_ARGUMENTS,
    TERM_CENTRE,
    TERM_ERROR,
    TERM_IS_LOG,
    TERM_PRECISION,
    TERM_PRIOR_VARIANCE,
    TERM_SHARE,
    TERM_SHIFT,
    TERM_SLOPES,
    TERM_SPREAD,
    TERM_VARIANCE,
    TERM_WEIGHT,
    TERM_WIDTH,
    KalmanRun,
    as_linearisation,
)
from compartc.runtime.kalman.tangents import add_row, add_rows, combine_rows, row_product

# After an epidemic has burnt out a mean is next to 0. A late case is then unlikely, and not impossible.
_LEAST_POSITIVE_MEAN = 1e-10
# A row that is set aside adds to its predictor a standard deviation of this share of its error. The error
# counts up to so many of the predictor's standard deviations, and up to so much in logarithms.
_DOUBT_SHARE, _WIDEST_DOUBT, _WIDEST_LOG_DOUBT = 0.7, 20.0, 1.5


@inner
def update_stage(run: KalmanRun, first: int, last: int) -> None:
    """Take in the observations with these numbers. That sets `shift`, and leaves the mean as it is."""
    width = run.factor_width
    fill_values(run.shift, 0, run.states, 0.0)
    fill_values(run.doubt, 0, run.states, 0.0)
    fill_values(run.factor_mean, 0, width, 0.0)
    fill_values(run.factor_root, 0, run.rank * width, 0.0)
    for k in range(run.rank):
        run.factor_root[k * width + k] = 1.0
    stride = as_linearisation(run.probes).width
    for number in range(first, last):
        gradient = starting_at(run.gradients, (number - first) * stride)
        _linearise_predictor(run, number, gradient)
        if run.is_recording:
            _, own, of_factor = _project_predictor(run, number, gradient)
            _regress_arguments(run, number, own + of_factor)
            term = starting_at(run.terms, number * TERM_WIDTH)
            term[TERM_PRIOR_VARIANCE] = own + of_factor
            copy_values(run.slopes, starting_at(term, TERM_SLOPES), MOST_ARGUMENTS)
    for number in range(first, last):
        if not np.isnan(run.reports[number * REPORT_WIDTH + REPORT_VALUE]) and not run.status:
            _take_observation(run, number, starting_at(run.gradients, (number - first) * stride))
    for position in range(run.states if run.rank else 0):
        row = starting_at(run.factor, position * width)
        run.shift[position] += row_product(row, run.factor_mean, width)
        copy_values(row, run.loading, width)
        combine_rows(row, run.loading, run.rank, run.factor_root, width)


@fused
def _observation_row(run: KalmanRun, number: int) -> Ints:
    return starting_at(run.observations, number * OBSERVATION_WIDTH)  # type: ignore[arg-type, return-value]


@fused
def _probe_tangent(run: KalmanRun, observation: Ints, argument: int) -> Doubles:
    probes = as_linearisation(run.probes)
    return starting_at(probes.tangents, probes.first_slope + observation[OF_PROBES + argument] * probes.width)


@fused
def _has_trials(family: int) -> bool:
    return family in (AS_BINOMIAL, AS_BETABINOMIAL)


@inner
def _linearise_predictor(run: KalmanRun, number: int, gradient: Doubles) -> None:
    """Check an observation's arguments, choose the scale of its predictor, and write that one's tangent."""
    observation = _observation_row(run, number)
    term = starting_at(run.terms, number * TERM_WIDTH)
    family, arguments = observation[OF_FAMILY], starting_at(term, TERM_ARGUMENTS)
    width = as_linearisation(run.probes).width
    is_valid = abs(arguments[0]) < np.inf and 0.0 <= arguments[1] < np.inf and arguments[2] > 0.0
    if (family == AS_NEGBIN and arguments[1] == 0.0) or (_has_trials(family) and arguments[1] > 1.0 + 1e-9):
        is_valid = False
    if not is_valid and not run.status:
        run.status, run.culprit = NO_DENSITY, number
    fill_values(gradient, 0, width, 0.0)
    is_level = not (observation[OF_POSITIVE_MEAN] and arguments[0] > 0.0)
    if family in (AS_NORMAL, AS_ROUNDEDNORMAL) and is_level:
        term[TERM_IS_LOG] = 0.0
        add_row(gradient, 1.0, _probe_tangent(run, observation, 0), width)
        return
    term[TERM_IS_LOG] = 1.0
    for k in range(2 if _has_trials(family) else 1):
        if arguments[k] > 1e-100:
            add_row(gradient, 1.0 / arguments[k], _probe_tangent(run, observation, k), width)
        else:
            arguments[k] = _LEAST_POSITIVE_MEAN


@inner
def _project_predictor(run: KalmanRun, number: int, gradient: Doubles) -> tuple[float, float, float]:
    """Set `gain`, `loading`, `whitened` and `direction`.

    Return how far this stage has moved the predictor, and its variance from its block and from U.
    """
    block, width = run.observations[number * OBSERVATION_WIDTH + OF_BLOCK], run.factor_width
    first = run.block_starts[block]
    size = run.block_starts[block + 1] - first
    combine_rows(
        run.gain, gradient, size, starting_at(run.covariance, first * run.block_width), run.block_width
    )
    moved = row_product(gradient, starting_at(run.shift, first), size)
    own = max(row_product(gradient, run.gain, size), 0.0)
    if not run.rank:
        return moved, own, 0.0
    shared_rows = starting_at(run.factor, run.first_shared * width)
    combine_rows(run.loading, gradient, size, starting_at(run.factor, first * width), width)
    by_shared = starting_at(gradient, run.first_shared_column)
    add_rows(run.loading, by_shared, run.states - run.first_shared, shared_rows, width)
    combine_rows(run.whitened, run.loading, run.rank, run.factor_root, width)
    fill_values(run.direction, 0, width, 0.0)
    for k in range(run.rank):
        run.direction[k] = row_product(starting_at(run.factor_root, k * width), run.whitened, width)
    moved += row_product(run.loading, run.factor_mean, width)
    return moved, own, row_product(run.whitened, run.whitened, width)


@inner
def _regress_arguments(run: KalmanRun, number: int, variance: float) -> None:
    """Set `slopes` to the regression of each argument's logarithm on a predictor that has been projected."""
    observation = _observation_row(run, number)
    arguments = starting_at(run.terms, number * TERM_WIDTH + TERM_ARGUMENTS)
    first, width = run.block_starts[observation[OF_BLOCK]], run.factor_width
    run.slopes[0], run.slopes[1], run.slopes[2] = 1.0, 0.0, 0.0
    for k in range(1, MOST_ARGUMENTS if observation[OF_VARYING_ARGUMENTS] and variance > 0.0 else 1):
        if observation[OF_PROBES + k] >= 0 and arguments[k] > 0.0:
            tangent, total = _probe_tangent(run, observation, k), 0.0
            for i in range(run.block_starts[observation[OF_BLOCK] + 1] - first):
                row = starting_at(run.factor, (first + i) * width)
                total += tangent[i] * (run.gain[i] + row_product(row, run.direction, width))
            for i in range(run.states - run.first_shared):
                row = starting_at(run.factor, (run.first_shared + i) * width)
                total += tangent[run.first_shared_column + i] * row_product(row, run.direction, width)
            run.slopes[k] = min(max(total / (variance * arguments[k]), -2.0), 2.0)
    if _has_trials(observation[OF_FAMILY]):
        run.slopes[0] = 1.0 - run.slopes[1]


@inner
def _take_observation(run: KalmanRun, number: int, gradient: Doubles) -> None:
    """Write an observation's terms, and update the covariance and `shift` with it."""
    observation = _observation_row(run, number)
    report, term = (
        starting_at(run.reports, number * REPORT_WIDTH),
        starting_at(run.terms, number * TERM_WIDTH),
    )
    family, value, completeness = observation[OF_FAMILY], report[REPORT_VALUE], report[REPORT_COMPLETENESS]
    moved, own, of_factor = _project_predictor(run, number, gradient)
    variance, arguments = own + of_factor, run.arguments
    copy_values(starting_at(term, TERM_ARGUMENTS), arguments, MOST_ARGUMENTS)
    tail, revision = TAIL_IN_LOGS, report[REPORT_REVISION]
    if not term[TERM_IS_LOG]:
        # The value is scaled in the place of the mean.
        tail, centre = TAIL_OF_LEVELS, arguments[0] + moved
        noise = (arguments[1] ** 2 + (1.0 / 12.0 if family == AS_ROUNDEDNORMAL else 0.0)) / completeness**2
        noise += revision * centre * centre
        found = update_normal(value / completeness, centre, variance, noise)
        log_jacobian = -np.log(completeness)
    elif family == AS_LOGNORMAL:
        centre, log_jacobian = np.log(arguments[0] * completeness) + moved - 0.5 * revision, -np.log(value)
        found = update_normal(np.log(value), centre, variance, arguments[1] ** 2 + revision)
    else:
        _regress_arguments(run, number, variance)
        arguments[1 if _has_trials(family) else 0] *= completeness
        reference = np.log(arguments[0] * arguments[1] if _has_trials(family) else arguments[0])
        centre, log_jacobian = reference + moved - 0.5 * revision, 0.0
        varies = observation[OF_VARYING_ARGUMENTS] != 0
        found = update_in_logs(run, family, value, reference, centre, variance + revision, varies)
    log_density, slope, curvature, error, spread, noise = found
    if not abs(log_density + slope + curvature) < np.inf:
        run.status, run.culprit = NO_DENSITY, number
        return
    series = observation[OF_SERIES]
    weight = update_weight(error, run.last_errors[series], tail, run.freedom, noise / (variance + noise))
    run.last_errors[series] = error
    slope, curvature = weight * slope, weight * curvature
    term[TERM_SHARE] = log_density + log_jacobian + tail_correction(error, tail, run.freedom)
    term[TERM_CENTRE], term[TERM_ERROR], term[TERM_WEIGHT] = centre, error, weight
    term[TERM_SPREAD], term[TERM_VARIANCE] = variance + spread, variance + noise
    remaining = max(1.0 - curvature * variance, 1e-7)
    term[TERM_PRECISION], term[TERM_SHIFT] = curvature / remaining, slope / remaining
    term[TERM_SHIFT] += term[TERM_PRECISION] * moved
    if weight < 1.0 and variance > 1e-280:
        distance = min(abs(error) * np.sqrt(variance + noise), _WIDEST_DOUBT * np.sqrt(variance))
        distance = min(distance, _WIDEST_LOG_DOUBT) if term[TERM_IS_LOG] else distance
        _add_doubt(run, observation[OF_BLOCK], _DOUBT_SHARE * (1.0 - weight) ** 2 * distance / variance)
    _apply_observation(run, observation[OF_BLOCK], slope, curvature, of_factor)


@inner
def _add_doubt(run: KalmanRun, block: int, multiple: float) -> None:
    """Add to `doubt` a multiple of each compartment's covariance with a projected observation.

    A row that is set aside may be the first of a new level. So the next is weighed more, and a forecast is
    wider. The noises are left out, since a level says little of the growth to come.
    """
    first = run.block_starts[block]
    for position in range(first, run.block_starts[block + 1]):
        if not run.is_noise[position]:
            row = starting_at(run.factor, position * run.factor_width)
            covariance = run.gain[position - first] + row_product(row, run.direction, run.factor_width)
            run.doubt[position] += multiple * covariance


@inner
def _apply_observation(run: KalmanRun, block: int, slope: float, curvature: float, of_factor: float) -> None:
    """Update with a projected observation, from its log density's derivatives by the predictor's mean."""
    first, width = run.block_starts[block], run.factor_width
    remaining = max(1.0 - curvature * of_factor, 1e-14)
    precision = curvature / remaining
    pull = (slope + curvature * row_product(run.loading, run.factor_mean, width)) / remaining
    for i in range(run.block_starts[block + 1] - first):
        run.shift[first + i] += run.gain[i] * pull
        factor = -precision * run.gain[i]
        add_row(starting_at(run.covariance, (first + i) * run.block_width), factor, run.gain, run.block_width)
        add_row(starting_at(run.factor, (first + i) * width), factor, run.loading, width)
    add_row(run.factor_mean, slope, run.direction, width)
    shrinking = curvature / (1.0 + np.sqrt(remaining))
    for k in range(run.rank):
        add_row(starting_at(run.factor_root, k * width), -shrinking * run.direction[k], run.whitened, width)
