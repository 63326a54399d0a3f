"""Arithmetic on rows that are whole packs, and the chain rule on such rows."""

import numpy as np

from compartc.runtime.core.memory import LANES, Doubles
from compartc.runtime.core.vectors import fill_values
from compartc.runtime.jit.primitives import fused, inner, load_pack, pack_of, store_pack, summing
from compartc.runtime.kalman.state import KalmanRun, Linearisation, as_linearisation


@fused
def add_row(target: Doubles, factor: float, row: Doubles, width: int) -> None:
    """Add a multiple of a row to another."""
    for k in range(0, width, LANES):
        store_pack(target, k, load_pack(target, k) + pack_of(factor) * load_pack(row, k))


@inner
def combine_rows(target: Doubles, factors: Doubles, count: int, rows: Doubles, width: int) -> None:
    """Set a row to the sum of `count` consecutive rows, each times its factor."""
    for k in range(0, width, LANES):
        total = pack_of(0.0)
        for j in range(count):
            total = total + pack_of(factors[j]) * load_pack(rows, j * width + k)
        store_pack(target, k, total)


@inner
def add_rows(target: Doubles, factors: Doubles, count: int, rows: Doubles, width: int) -> None:
    """Add to a row `count` consecutive rows, each times its factor."""
    for k in range(0, width, LANES):
        total = load_pack(target, k)
        for j in range(count):
            total = total + pack_of(factors[j]) * load_pack(rows, j * width + k)
        store_pack(target, k, total)


@summing
def row_product(a: Doubles, b: Doubles, count: int) -> float:
    """Return the scalar product of the first `count` elements."""
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total


@inner
def differentiate_rates(model: Linearisation, t: float, y: Doubles) -> None:
    """Work out the tangents of the lets and the rates from those of the states.

    A partial derivative that is not finite, as in an empty group, counts as 0.
    """
    model.partials(0, t, y, model.env, model.partial_values)
    values, columns, tangents = model.link_values, model.link_columns, model.tangents
    partial_values, which, weights = model.partial_values, model.link_partials, model.link_weights
    for link in range(model.link_count):
        value = weights[link] * partial_values[which[link]]
        values[link] = value if abs(value) < np.inf else 0.0
    starts, ends = model.row_starts, model.row_ends
    for k in range(0, model.width, LANES):
        first = 0
        for row in range(model.row_count):
            total = pack_of(0.0)
            for link in range(first, ends[row]):
                total = total + pack_of(values[link]) * load_pack(tangents, columns[link] + k)
            store_pack(tangents, starts[row] + k, total)
            first = ends[row]


@inner
def reset_tangents(run: KalmanRun) -> None:
    """Set the tangents of the states to the identity."""
    dynamics = as_linearisation(run.dynamics)
    tangents, width = dynamics.tangents, dynamics.width
    fill_values(tangents, 0, run.states * width, 0.0)
    for block in range(run.blocks):
        first = run.block_starts[block]
        for position in range(first, run.block_starts[block + 1]):
            tangents[position * width + position - first] = 1.0
    for position in range(run.first_shared, run.states):
        tangents[position * width + run.first_shared_column + position - run.first_shared] = 1.0
