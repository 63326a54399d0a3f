"""The stiff method's linear equations, solved by LU factors of the dense Jacobian.

Matrices are flat, in row-major order.
"""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles
from compartc.runtime.jit.machine import fast, inner, starting_at
from compartc.runtime.ode.state import OdeRun


def link_arrays(links: Doubles) -> tuple[Any, Any, Any, Doubles]:
    """Return the links' rows, columns, indices of partial derivatives, and weights, as four vectors."""
    rows, columns, partials = np.ascontiguousarray(links[:, :3].T, dtype=np.int64)
    return rows, columns, partials, links[:, 3].copy()


@inner
def add_links(links: Any, count: int, partials: Doubles, gradients: Doubles, size: int) -> None:
    """Add to row i of `gradients`, of shape (nodes, size + 1), node i's derivatives by states and time."""
    rows, columns, which, weights = links
    for link in range(count):
        row = rows[link] * (size + 1)
        column = columns[link]
        value = weights[link] * partials[which[link]]
        if not abs(value) < np.inf:
            continue
        if column <= size:
            gradients[row + column] += value
        else:
            for j in range(size + 1):
                gradients[row + j] += value * gradients[column * (size + 1) + j]


@fast
def linearise_dense(run: OdeRun) -> float:
    """Form the Jacobian and the rates' derivative by time. Return the Jacobian's 1-norm.

    That bounds the fastest rate in the model.
    """
    size, gradients, largest = run.size, run.gradients, 0.0
    for i in range(run.nodes * (size + 1)):
        gradients[i] = 0.0
    links = run.link_rows, run.link_columns, run.link_partials, run.link_weights
    add_links(links, run.link_count, run.partial_values, gradients, size)
    for j in range(size):
        run.time_slope[j] = gradients[j * (size + 1) + size]
        total = 0.0
        for i in range(size):
            total += abs(gradients[i * (size + 1) + j])
        largest = max(largest, total)
    return largest


@fast
def factorise_dense(run: OdeRun, shift: float) -> None:
    """Write to `run.factors` the LU factors of shift * identity - Jacobian, with partial pivoting.

    Pivots are chosen relative to each state's size, so that the rounding of large states swamps no small one.
    """
    size, factors, scales = run.size, run.factors, run.scales
    for i in range(size):
        scales[i] = 1.0 / (run.atol[i] + run.rtol * abs(run.y[i]))
        for j in range(size):
            factors[i * size + j] = -run.gradients[i * (size + 1) + j]
        factors[i * size + i] += shift
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(factors[i * size + k]) * scales[i] > abs(factors[best * size + k]) * scales[best]:
                best = i
        run.pivots[k] = best
        pivot, other = starting_at(factors, k * size), starting_at(factors, best * size)
        scales[k], scales[best] = scales[best], scales[k]
        if best != k:
            for j in range(size):
                pivot[j], other[j] = other[j], pivot[j]
        for i in range(k + 1, size):
            row = starting_at(factors, i * size)
            multiple = row[k] = row[k] / pivot[k]
            if multiple != 0.0:
                for j in range(k + 1, size):
                    row[j] -= multiple * pivot[j]


@fast
def substitute_dense(run: OdeRun, x: Doubles) -> None:
    """Overwrite the right-hand side `x` with the solution, by forward and back substitution."""
    size, factors = run.size, run.factors
    for i in range(size):
        value, x[run.pivots[i]] = x[run.pivots[i]], x[i]
        for j in range(i):
            value -= factors[i * size + j] * x[j]
        x[i] = value
    for i in range(size - 1, -1, -1):
        value = x[i]
        for j in range(i + 1, size):
            value -= factors[i * size + j] * x[j]
        x[i] = value / factors[i * size + i]
