"""The stiff method's linear equations, solved by GMRES (Saad and Schultz 1986).

Products with the Jacobian follow the links of the chain rule, so it is never formed. The preconditioner is an
incomplete LU of the links between states, which hold the fast transitions.
"""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles, Ints, aligned_zeros
from compartc.runtime.core.vectors import add_scaled, extremes, fill_values
from compartc.runtime.jit.machine import fast, starting_at, summing
from compartc.runtime.ode.state import OdeRun

# The largest dimension of the Krylov subspace. There are no restarts.
_BASIS = 30


def sparse_workspace(rows: Ints, columns: Ints, size: int, nodes: int) -> dict[str, Any]:
    """Return a run's fields for GMRES, with the preconditioner's pattern in compressed sparse rows.

    `link_entries` has each link's position in that pattern, or -1.
    """
    is_direct = (rows < size) & (columns < size)
    keys = np.concatenate([np.arange(size) * (size + 1), (rows * size + columns)[is_direct]])
    keys, entries = np.unique(keys, return_inverse=True)
    link_entries = np.full(len(rows), -1)
    link_entries[is_direct] = entries[size:]
    sizes = {"link_values": len(rows), "gradients": nodes, "factors": len(keys), "basis": (_BASIS + 1) * size}
    return {name: aligned_zeros(count) for name, count in sizes.items()} | {
        "hessenberg": aligned_zeros((_BASIS + 4) * (_BASIS + 1)),
        "link_entries": link_entries,
        "entry_starts": np.searchsorted(keys, np.arange(size + 1) * size),
        "entry_columns": keys % size,
        "diagonal": entries[:size].copy(),
    }


@fast
def linearise_sparse(run: OdeRun) -> float:
    """Evaluate the links and the rates' derivative by time. Return twice the largest diagonal entry.

    That bounds the fastest rate of a compartmental model.
    """
    diagonal = run.probe
    fill_values(diagonal, 0, run.size, 0.0)
    for k in range(run.link_count):
        value = run.link_weights[k] * run.partial_values[run.link_partials[k]]
        run.link_values[k] = value if abs(value) < np.inf else 0.0
        if run.link_rows[k] == run.link_columns[k]:
            diagonal[run.link_rows[k]] += 2.0 * run.link_values[k]
    _derivative_along(run, run.zeros, 1.0, run.time_slope)
    run.rates(0, run.t, run.y, run.env, run.slope)
    return extremes(diagonal, run.size)[1]


@fast
def _derivative_along(run: OdeRun, direction: Doubles, time: float, out: Doubles) -> None:
    """Write to `out` the rates' directional derivative, along `direction` in the state and `time`."""
    rows = run.link_rows
    columns = run.link_columns
    values = run.link_values
    nodes = run.gradients
    size = run.size
    for i in range(run.nodes):
        if i < size:
            nodes[i] = direction[i]
        else:
            nodes[i] = time if i == size else 0.0
    fill_values(out, 0, size, 0.0)
    for k in range(run.link_count):
        if rows[k] < size:
            out[rows[k]] += values[k] * nodes[columns[k]]
        else:
            nodes[rows[k]] += values[k] * nodes[columns[k]]


@fast
def factorise_sparse(run: OdeRun, shift: float) -> None:
    """Compute the preconditioner, ILU(0) of shift * identity - the direct links, and the error weights."""
    starts, columns, diagonal = run.entry_starts, run.entry_columns, run.diagonal
    factors, marks = run.factors, run.pivots
    fill_values(factors, 0, starts[run.size], 0.0)
    for k in range(run.link_count):
        if run.link_entries[k] >= 0:
            factors[run.link_entries[k]] -= run.link_values[k]
    for i in range(run.size):
        run.scales[i] = 1.0 / (run.atol[i] + run.rtol * max(abs(run.y[i]), abs(run.slope[i]) / shift))
        factors[diagonal[i]] += shift
        for k in range(starts[i], starts[i + 1]):
            marks[columns[k]] = k
        for k in range(starts[i], diagonal[i]):
            factors[k] /= factors[diagonal[columns[k]]]
            for m in range(diagonal[columns[k]] + 1, starts[columns[k] + 1]):
                if marks[columns[m]] >= starts[i]:
                    factors[marks[columns[m]]] -= factors[k] * factors[m]
        for k in range(starts[i], starts[i + 1]):
            marks[columns[k]] = -1


@fast
def _precondition(run: OdeRun, x: Doubles) -> None:
    """Overwrite `x` with the solution of L U z = x."""
    starts, columns, diagonal, factors = run.entry_starts, run.entry_columns, run.diagonal, run.factors
    for i in range(run.size):
        for k in range(starts[i], diagonal[i]):
            x[i] -= factors[k] * x[columns[k]]
    for i in range(run.size - 1, -1, -1):
        for k in range(diagonal[i] + 1, starts[i + 1]):
            x[i] -= factors[k] * x[columns[k]]
        x[i] /= factors[diagonal[i]]


@summing
def _weighted_dot(run: OdeRun, a: Doubles, b: Doubles) -> float:
    scales, total = run.scales, 0.0
    for i in range(run.size):
        total += (a[i] * scales[i]) * (b[i] * scales[i])
    return total / run.size


@fast
def substitute_sparse(run: OdeRun, shift: float, x: Doubles) -> None:
    """Overwrite `x` with (shift * identity - Jacobian)⁻¹ x, to a ten-thousandth of the tolerance.

    If GMRES does not converge, `x` is NaN, and the step is shortened.
    """
    size, width, table = run.size, _BASIS + 1, run.hessenberg
    cosines, sines = starting_at(table, width * width), starting_at(table, (width + 1) * width)
    residuals = starting_at(table, (width + 2) * width)
    _precondition(run, x)
    residuals[0] = length = np.sqrt(_weighted_dot(run, x, x))
    enough, count = max(1e-4, 1e-14 * length), 0
    while count < _BASIS and abs(residuals[count]) > enough:
        vector, column = starting_at(run.basis, count * size), starting_at(table, count * width)
        for i in range(size):
            vector[i] = x[i] / length
        _derivative_along(run, vector, 0.0, x)
        for i in range(size):
            x[i] = shift * vector[i] - x[i]
        _precondition(run, x)
        for j in range(count + 1):  # modified Gram-Schmidt
            column[j] = _weighted_dot(run, x, starting_at(run.basis, j * size))
            add_scaled(x, -column[j], starting_at(run.basis, j * size), x, size)
        length = np.sqrt(_weighted_dot(run, x, x))
        for j in range(count):  # Givens rotations
            upper, lower = column[j], column[j + 1]
            column[j] = cosines[j] * upper + sines[j] * lower
            column[j + 1] = cosines[j] * lower - sines[j] * upper
        radius = np.sqrt(column[count] * column[count] + length * length)
        cosines[count], sines[count], column[count] = column[count] / radius, length / radius, radius
        residuals[count + 1] = -sines[count] * residuals[count]
        residuals[count] *= cosines[count]
        count += 1
    fill_values(x, 0, size, 0.0 if abs(residuals[count]) <= enough else np.nan)
    for j in range(count - 1, -1, -1):
        for m in range(j + 1, count):
            residuals[j] -= table[m * width + j] * residuals[m]
        residuals[j] /= table[j * width + j]
        add_scaled(x, residuals[j], starting_at(run.basis, j * size), x, size)
