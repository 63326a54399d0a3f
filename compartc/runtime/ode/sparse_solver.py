"""The stiff method's linear equations, solved by GMRES (Saad and Schultz 1986).

Products with the Jacobian follow the links of the chain rule, so it is never formed. The preconditioner is an
incomplete LU of the links between states, which hold the fast transitions (Saad 2003, section 10.3.2).
"""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles, Ints, aligned_zeros
from compartc.runtime.core.vectors import add_scaled, extremes, fill_values
from compartc.runtime.jit.primitives import fast, handle_caster, new_struct, starting_at, summing
from compartc.runtime.ode.jacobian import as_linked_jacobian
from compartc.runtime.ode.state import OdeRun

# The largest dimension of the Krylov subspace. There are no restarts.
_BASIS = 30


class SparseSolver:
    """The workspace of GMRES and of its preconditioner."""

    # The `LinkedJacobian`, the value of each link, and each node's derivative along one direction.
    jacobian: Any
    link_values: Doubles
    node_slopes: Doubles
    # The preconditioner in compressed sparse rows: where each row starts, and each entry's column and value.
    entry_starts: Ints
    entry_columns: Ints
    factors: Doubles
    # The entry of each link, or -1; that of each row's diagonal; and scratch space for that of each column.
    link_entries: Ints
    diagonal: Ints
    marks: Ints
    # For each state: its weight in the norm, and 0.
    scales: Doubles
    zeros: Doubles
    # The Krylov basis, of shape (_BASIS + 1, size). The columns of the Hessenberg matrix, each of _BASIS + 1
    # numbers, are followed by the cosines and the sines of the rotations, and by the residuals.
    basis: Doubles
    hessenberg: Doubles


as_sparse_solver = handle_caster(SparseSolver)


def new_sparse_solver(jacobian: Any, size: int) -> Any:
    """Return the `SparseSolver` for a `LinkedJacobian` of `size` states."""
    rows, columns = jacobian.rows, jacobian.columns
    is_direct = (rows < size) & (columns < size)
    keys = np.concatenate([np.arange(size) * (size + 1), (rows * size + columns)[is_direct]])
    keys, entries = np.unique(keys, return_inverse=True)
    link_entries = np.full(len(rows), -1)
    link_entries[is_direct] = entries[size:]
    return new_struct(
        SparseSolver,
        jacobian=jacobian,
        link_values=aligned_zeros(len(rows)),
        node_slopes=aligned_zeros(jacobian.nodes),
        entry_starts=np.searchsorted(keys, np.arange(size + 1) * size),
        entry_columns=keys % size,
        factors=aligned_zeros(len(keys)),
        link_entries=link_entries,
        diagonal=entries[:size].copy(),
        marks=np.full(size, -1),
        scales=aligned_zeros(size),
        zeros=aligned_zeros(size),
        basis=aligned_zeros((_BASIS + 1) * size),
        hessenberg=aligned_zeros((_BASIS + 4) * (_BASIS + 1)),
    )


@fast
def linearise_sparse(run: OdeRun, solver: SparseSolver) -> float:
    """Evaluate the links and the rates' derivative by time. Return twice the largest diagonal entry.

    That bounds the fastest rate of a compartmental model.
    """
    jacobian = as_linked_jacobian(solver.jacobian)
    diagonal = run.probe
    fill_values(diagonal, 0, run.size, 0.0)
    for k in range(jacobian.link_count):
        value = jacobian.weights[k] * jacobian.partial_values[jacobian.which_partial[k]]
        solver.link_values[k] = value if abs(value) < np.inf else 0.0
        if jacobian.rows[k] == jacobian.columns[k]:
            diagonal[jacobian.rows[k]] += 2.0 * solver.link_values[k]
    _derivative_along(run, solver, solver.zeros, 1.0, jacobian.time_slope)
    run.rates(0, run.t, run.y, run.env, run.slope)
    return extremes(diagonal, run.size)[1]


@fast
def _derivative_along(
    run: OdeRun, solver: SparseSolver, direction: Doubles, time: float, out: Doubles
) -> None:
    """Write to `out` the rates' directional derivative, along `direction` in the state and `time`."""
    jacobian = as_linked_jacobian(solver.jacobian)
    rows = jacobian.rows
    columns = jacobian.columns
    values = solver.link_values
    nodes = solver.node_slopes
    size = run.size
    for i in range(jacobian.nodes):
        if i < size:
            nodes[i] = direction[i]
        else:
            nodes[i] = time if i == size else 0.0
    fill_values(out, 0, size, 0.0)
    for k in range(jacobian.link_count):
        if rows[k] < size:
            out[rows[k]] += values[k] * nodes[columns[k]]
        else:
            nodes[rows[k]] += values[k] * nodes[columns[k]]


@fast
def factorise_sparse(run: OdeRun, solver: SparseSolver, shift: float) -> None:
    """Compute the preconditioner, ILU(0) of shift * identity - the direct links, and the error weights."""
    jacobian = as_linked_jacobian(solver.jacobian)
    starts, columns, diagonal = solver.entry_starts, solver.entry_columns, solver.diagonal
    factors, marks = solver.factors, solver.marks
    fill_values(factors, 0, starts[run.size], 0.0)
    for k in range(jacobian.link_count):
        if solver.link_entries[k] >= 0:
            factors[solver.link_entries[k]] -= solver.link_values[k]
    for i in range(run.size):
        solver.scales[i] = 1.0 / (run.atol[i] + run.rtol * max(abs(run.y[i]), abs(run.slope[i]) / shift))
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
def _precondition(run: OdeRun, solver: SparseSolver, x: Doubles) -> None:
    """Overwrite `x` with the solution of L U z = x."""
    starts, columns, diagonal, factors = (
        solver.entry_starts,
        solver.entry_columns,
        solver.diagonal,
        solver.factors,
    )
    for i in range(run.size):
        for k in range(starts[i], diagonal[i]):
            x[i] -= factors[k] * x[columns[k]]
    for i in range(run.size - 1, -1, -1):
        for k in range(diagonal[i] + 1, starts[i + 1]):
            x[i] -= factors[k] * x[columns[k]]
        x[i] /= factors[diagonal[i]]


@summing
def _weighted_dot(run: OdeRun, solver: SparseSolver, a: Doubles, b: Doubles) -> float:
    """Return the mean of a * b, with each state weighted by its tolerance."""
    scales, total = solver.scales, 0.0
    for i in range(run.size):
        total += (a[i] * scales[i]) * (b[i] * scales[i])
    return total / run.size


@fast
def solve_sparse(run: OdeRun, solver: SparseSolver, shift: float, x: Doubles) -> None:
    """Overwrite `x` with (shift * identity - Jacobian)⁻¹ x, to a ten-thousandth of the tolerance.

    If GMRES does not converge, `x` is NaN, and the step is shortened.
    """
    size, width, table = run.size, _BASIS + 1, solver.hessenberg
    cosines, sines = starting_at(table, width * width), starting_at(table, (width + 1) * width)
    residuals = starting_at(table, (width + 2) * width)
    _precondition(run, solver, x)
    residuals[0] = length = np.sqrt(_weighted_dot(run, solver, x, x))
    enough, count = max(1e-4, 1e-14 * length), 0
    while count < _BASIS and abs(residuals[count]) > enough:
        vector, column = starting_at(solver.basis, count * size), starting_at(table, count * width)
        for i in range(size):
            vector[i] = x[i] / length
        _derivative_along(run, solver, vector, 0.0, x)
        for i in range(size):
            x[i] = shift * vector[i] - x[i]
        _precondition(run, solver, x)
        for j in range(count + 1):  # modified Gram-Schmidt
            column[j] = _weighted_dot(run, solver, x, starting_at(solver.basis, j * size))
            add_scaled(x, -column[j], starting_at(solver.basis, j * size), x, size)
        length = np.sqrt(_weighted_dot(run, solver, x, x))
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
        add_scaled(x, residuals[j], starting_at(solver.basis, j * size), x, size)
