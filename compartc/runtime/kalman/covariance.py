"""Linear maps of the covariance, and the moves of the mean that keep compartments positive.

The covariance is held in the states' own units. For a compartment that cannot be negative it stands for that
of the logarithm, times the median squared. It is a matrix for each block plus U U', where U is `run.factor`.
`state.py` explains blocks, groups, positions, drivers and tangents.
"""

import numpy as np

from compartc.runtime.core.memory import Doubles
from compartc.runtime.core.vectors import copy_values, fill_values
from compartc.runtime.jit.primitives import fused, inner, starting_at
from compartc.runtime.kalman.state import DIVERGED, KalmanRun, as_linearisation
from compartc.runtime.kalman.tangents import add_row, add_rows, combine_rows, reset_tangents, row_product

# Of a compartment's logarithm: the largest standard deviation, and the longest move that is taken in full.
# Beyond these a linearisation says nothing.
WIDEST_LOG_SD, LONGEST_LOG_MOVE = 3.0, 4.0
_POWER_ITERATIONS = 2


@inner
def map_covariance(run: KalmanRun) -> None:
    """Replace the covariance P by T P T' + N N'.

    The tangents hold T, the derivatives by the earlier states, and N, those by the drivers. The part of N
    that belongs to shared drivers becomes new columns of U.
    """
    dynamics = as_linearisation(run.dynamics)
    for block in range(run.blocks):
        _map_block(run, run.block_starts[block], run.block_starts[block + 1] - run.block_starts[block])
    if run.rank:
        _map_rows(run, run.factor, run.factor_width)
        count = run.used_columns - run.first_shared_driver_column
        for position in range(run.states):
            for k in range(count):
                term = dynamics.tangents[position * dynamics.width + run.first_shared_driver_column + k]
                run.factor[position * run.factor_width + run.rank + k] = term
    if run.is_recording:
        _map_rows(run, run.transition, dynamics.width)


@inner
def _map_block(run: KalmanRun, first: int, size: int) -> None:
    """Replace a block B by T B T' + N N', where its tangents are T for its states and N for its drivers."""
    dynamics = as_linearisation(run.dynamics)
    width, stride = run.block_width, dynamics.width
    block = starting_at(run.covariance, first * width)
    tangents = starting_at(dynamics.tangents, first * stride)
    product, transposed = run.product, run.transposed
    first_term = run.first_driver_column
    terms = run.first_shared_driver_column - first_term
    fill_values(transposed, 0, (size + terms) * width, 0.0)
    for i in range(size):
        combine_rows(starting_at(product, i * width), starting_at(tangents, i * stride), size, block, width)
        for k in range(size):
            transposed[k * width + i] = tangents[i * stride + k]
        for k in range(terms):
            transposed[(size + k) * width + i] = tangents[i * stride + first_term + k]
    for i in range(size):
        row, noise = starting_at(block, i * width), starting_at(tangents, i * stride + first_term)
        combine_rows(row, starting_at(product, i * width), size, transposed, width)
        add_rows(row, noise, terms, starting_at(transposed, size * width), width)
        for k in range(i):  # a lack of symmetry from rounding would grow
            block[k * width + i] = row[k]


@inner
def _map_rows(run: KalmanRun, matrix: Doubles, width: int) -> None:
    """Replace a matrix M, which has a row for each state, by T M. T is as in `map_covariance`."""
    dynamics = as_linearisation(run.dynamics)
    shared_count, shared_rows = run.states - run.first_shared, starting_at(matrix, run.first_shared * width)
    for block in range(run.blocks + 1):  # the last holds the shared states, which the others read
        first = run.block_starts[block]
        size = run.block_starts[block + 1] - first
        own_count, own_rows = size if block < run.blocks else 0, starting_at(matrix, first * width)
        for i in range(size):
            row = starting_at(run.product, i * width)
            tangent = starting_at(dynamics.tangents, (first + i) * dynamics.width)
            combine_rows(row, tangent, own_count, own_rows, width)
            add_rows(row, starting_at(tangent, run.first_shared_column), shared_count, shared_rows, width)
        copy_values(run.product, own_rows, size * width)


@inner
def measure_variances(run: KalmanRun) -> None:
    """Set `variances`. One that is not finite fails the run, and so does such a mean."""
    for block in range(run.blocks + 1):
        first = run.block_starts[block]
        for position in range(first, run.block_starts[block + 1]):
            row = starting_at(run.factor, position * run.factor_width)
            variance = row_product(row, row, run.factor_width)
            if block < run.blocks:
                variance += run.covariance[position * run.block_width + position - first]
            run.variances[position] = variance
            if not (variance < np.inf and abs(run.y[run.order[position]]) < np.inf):
                run.status, run.culprit = DIVERGED, run.order[position]


@inner
def truncate_factor(run: KalmanRun) -> None:
    """Reduce U to `rank` columns, and add to the blocks their part of what is dropped.

    So each block keeps its covariance, and only the weakest correlations between blocks are lost.
    """
    width, rank = run.factor_width, run.rank
    columns = rank + run.used_columns - run.first_shared_driver_column
    _choose_kept_directions(run, columns)
    rotation, kept = run.gram, run.product
    fill_values(rotation, 0, columns * width, 0.0)
    for k in range(rank):
        for j in range(columns):
            rotation[j * width + k] = run.basis[k * width + j]
    for block in range(run.blocks + 1):
        first = run.block_starts[block]
        size, rows = run.block_starts[block + 1] - first, starting_at(run.factor, first * width)
        own = starting_at(run.covariance, first * run.block_width)
        for i in range(size):
            row, kept_row = starting_at(rows, i * width), starting_at(kept, i * width)
            combine_rows(kept_row, row, columns, rotation, width)
            for k in range(i + 1 if block < run.blocks else 0):
                dropped = row_product(row, starting_at(rows, k * width), width)
                dropped -= row_product(kept_row, starting_at(kept, k * width), width)
                own[i * run.block_width + k] += dropped
                own[k * run.block_width + i] = own[i * run.block_width + k]
        copy_values(kept, rows, size * width)


@inner
def _choose_kept_directions(run: KalmanRun, columns: int) -> None:
    """Set the rows of `basis` to the orthonormal combinations of U's columns that are kept.

    The first span the rows of the shared states, which so lose nothing. The others approach the principal
    axes of the correlations by orthogonal iteration, which is smooth in the parameters.
    """
    width, shared_count = run.factor_width, run.states - run.first_shared
    factor, weights, scaled = run.factor, run.row_weights, run.y_trial
    for position in range(run.states):
        weights[position] = 1.0 / run.variances[position] if run.variances[position] > 1e-280 else 0.0
    for k in range(columns):
        for position in range(run.states):
            scaled[position] = weights[position] * factor[position * width + k]
        combine_rows(starting_at(run.gram, k * width), scaled, run.states, factor, width)
    copy_values(starting_at(factor, run.first_shared * width), run.basis, shared_count * width)
    for k in range(run.rank):
        row = starting_at(run.basis, k * width)
        if k >= shared_count:
            fill_values(row, 0, width, 0.0)
            for j in range(columns):  # the column itself, and an irregular part of all others
                row[j] = (1.0 if j == k else 0.0) + 0.5 * ((0.618034 * (j + 1) * (j + 3 * k)) % 1.0 - 0.5)
            for _ in range(_POWER_ITERATIONS):
                _orthonormalise(run, k)
                copy_values(row, run.loading, width)
                combine_rows(row, run.loading, columns, run.gram, width)
        _orthonormalise(run, k)
        _orthonormalise(run, k)  # once is not enough where most of the row cancels


@inner
def _orthonormalise(run: KalmanRun, k: int) -> None:
    """Make a row of `basis` orthogonal to the earlier ones and of length 1, or 0 if nothing is left of it."""
    width = run.factor_width
    row = starting_at(run.basis, k * width)
    before = row_product(row, row, width)
    for j in range(k):
        earlier = starting_at(run.basis, j * width)
        add_row(row, -row_product(row, earlier, width), earlier, width)
    after = row_product(row, row, width)
    scale = 1.0 / np.sqrt(after) if after > 1e-24 * before + 1e-290 else 0.0
    for j in range(width):
        row[j] *= scale


@fused
def _is_in_logs(run: KalmanRun, position: int) -> bool:
    return run.is_positive[position] != 0 and run.y[run.order[position]] > 0.0


@inner
def limit_variances(run: KalmanRun) -> None:
    """Scale down each compartment's variance that exceeds WIDEST_LOG_SD, as it may without data."""
    is_needed = False
    for position in range(run.states):
        value = run.y[run.order[position]]
        run.row_weights[position] = 1.0
        if _is_in_logs(run, position) and run.variances[position] > (WIDEST_LOG_SD * value) ** 2:
            run.row_weights[position] = WIDEST_LOG_SD * value / np.sqrt(run.variances[position])
            is_needed = True
    if is_needed:
        reset_tangents(run)
        for group in range(run.groups):
            _scale_group(run, group, 1.0)
        map_covariance(run)


@inner
def move_mean(run: KalmanRun) -> None:
    """Add `doubt` to the covariance, move the mean by `shift`, and rescale the covariance to the new mean.

    `shift` is the correction from this time's observations, and `doubt` the standard deviation that wild ones
    add. A group is a set of compartments that exchange individuals.

    The shares of a group and its total move in logarithms. So no compartment turns negative, and a total that
    is certain stays as it is.
    """
    for block in range(run.blocks):
        first = run.block_starts[block]
        for i in range(first, run.block_starts[block + 1]):
            for k in range(first, run.block_starts[block + 1] if run.doubt[i] else first):
                run.covariance[i * run.block_width + k - first] += run.doubt[i] * run.doubt[k]
    reset_tangents(run)
    for group in range(run.groups):
        total, change, moved = 0.0, 0.0, 0.0
        for position in range(run.group_starts[group], run.group_starts[group + 1]):
            state, shift = run.order[position], run.shift[position]
            run.row_weights[position] = 1.0
            if _is_in_logs(run, position):
                run.row_weights[position] = _growth_factor(shift / run.y[state])
                total, change = total + run.y[state], change + shift
                moved += run.y[state] * run.row_weights[position]
            elif run.is_noise[position]:
                longest = run.longest_move * np.sqrt(max(run.variances[position], 0.0))
                run.y[state] += min(max(shift, -longest), longest)
            elif not run.is_positive[position] or run.y[state] < 0.0:
                run.y[state] += shift
        if total > 0.0:
            is_alone = run.group_starts[group + 1] - run.group_starts[group] == 1
            growth = moved / total if is_alone else _growth_factor(change / total)
            for position in range(run.group_starts[group], run.group_starts[group + 1]):
                if _is_in_logs(run, position):
                    run.row_weights[position] *= growth * total / moved
                    run.y[run.order[position]] *= run.row_weights[position]
            _scale_group(run, group, growth)
    map_covariance(run)


@inner
def _growth_factor(log_move: float) -> float:
    """Return the exponential of a move, which grows only slowly beyond LONGEST_LOG_MOVE."""
    excess = abs(log_move) - LONGEST_LOG_MOVE
    if excess > 0.0:
        return np.exp(np.copysign(LONGEST_LOG_MOVE + np.log1p(excess), log_move))
    return np.exp(log_move)


@inner
def _scale_group(run: KalmanRun, group: int, growth: float) -> None:
    """Set a group's rows of T, so that `map_covariance` rescales its deviations.

    A state's deviation is multiplied by its entry in `row_weights`. The states then share a correction, in
    proportion to their sizes, by which the deviation of their total is multiplied by `growth`.
    """
    dynamics = as_linearisation(run.dynamics)
    first, last = run.group_starts[group], run.group_starts[group + 1]
    total = 0.0
    for position in range(first, last):
        total += run.y[run.order[position]] if _is_in_logs(run, position) else 0.0
    for i in range(first, last):
        if _is_in_logs(run, i):
            row = starting_at(dynamics.tangents, i * dynamics.width + run.group_first_columns[group])
            share = run.y[run.order[i]] / total
            if last - first > 1:
                for k in range(first, last):
                    row[k - first] = share * (growth - run.row_weights[k])
                row[i - first] += run.row_weights[i]
            else:
                row[0] = run.row_weights[i]


@inner
def clear_state(run: KalmanRun, position: int, block: int) -> None:
    """Set a state of this block to exactly 0."""
    first = run.block_starts[block]
    run.y[run.order[position]] = 0.0
    width, column = run.block_width, position - first
    fill_values(run.covariance, position * width, (position + 1) * width, 0.0)
    for row in range(first, run.block_starts[block + 1]):
        run.covariance[row * width + column] = 0.0
    fill_values(run.factor, position * run.factor_width, (position + 1) * run.factor_width, 0.0)
    if run.is_recording:
        width = as_linearisation(run.dynamics).width
        fill_values(run.transition, position * width, (position + 1) * width, 0.0)
