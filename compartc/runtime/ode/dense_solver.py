"""The stiff method's linear equations, solved by LU factors of the dense Jacobian.

This is Gaussian elimination with scaled partial pivoting (Golub and Van Loan 2013, sections 3.4 and 3.5).
Matrices are flat, in row-major order.
"""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles, Ints, aligned_zeros
from compartc.runtime.jit.primitives import fast, handle_caster, new_struct, starting_at
from compartc.runtime.ode.jacobian import add_links, as_linked_jacobian
from compartc.runtime.ode.state import OdeRun


class DenseSolver:
    """The Jacobian as a matrix, and the LU factors of shift * identity - Jacobian."""

    # The `LinkedJacobian`; and each node's derivatives by the states and time, of shape (nodes, size + 1).
    jacobian: Any
    gradients: Doubles
    # L and U in one matrix of shape (size, size); the row swapped with each; and each row's weight.
    factors: Doubles
    pivots: Ints
    scales: Doubles


as_dense_solver = handle_caster(DenseSolver)


def new_dense_solver(jacobian: Any, size: int) -> Any:
    """Return the `DenseSolver` for a `LinkedJacobian` of `size` states."""
    return new_struct(
        DenseSolver,
        jacobian=jacobian,
        gradients=aligned_zeros(jacobian.nodes * (size + 1)),
        factors=aligned_zeros(size * size),
        pivots=np.zeros(size, dtype=np.int64),
        scales=aligned_zeros(size),
    )


@fast
def linearise_dense(run: OdeRun, solver: DenseSolver) -> float:
    """Form the Jacobian and the rates' derivative by time. Return the Jacobian's 1-norm.

    That bounds the fastest rate in the model.
    """
    jacobian = as_linked_jacobian(solver.jacobian)
    size, gradients, largest = run.size, solver.gradients, 0.0
    for i in range(jacobian.nodes * (size + 1)):
        gradients[i] = 0.0
    links = jacobian.rows, jacobian.columns, jacobian.which_partial, jacobian.weights
    add_links(links, jacobian.link_count, jacobian.partial_values, gradients, size)
    for j in range(size):
        jacobian.time_slope[j] = gradients[j * (size + 1) + size]
        total = 0.0
        for i in range(size):
            total += abs(gradients[i * (size + 1) + j])
        largest = max(largest, total)
    return largest


@fast
def factorise_dense(run: OdeRun, solver: DenseSolver, shift: float) -> None:
    """Write to `solver.factors` the LU factors of shift * identity - Jacobian, with partial pivoting.

    Pivots are chosen relative to each state's size, so that the rounding of large states swamps no small one.
    """
    size, factors, scales = run.size, solver.factors, solver.scales
    for i in range(size):
        scales[i] = 1.0 / (run.atol[i] + run.rtol * abs(run.y[i]))
        for j in range(size):
            factors[i * size + j] = -solver.gradients[i * (size + 1) + j]
        factors[i * size + i] += shift
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(factors[i * size + k]) * scales[i] > abs(factors[best * size + k]) * scales[best]:
                best = i
        solver.pivots[k] = best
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
def solve_dense(run: OdeRun, solver: DenseSolver, x: Doubles) -> None:
    """Overwrite the right-hand side `x` with the solution, by forward and back substitution."""
    size, factors = run.size, solver.factors
    for i in range(size):
        value, x[solver.pivots[i]] = x[solver.pivots[i]], x[i]
        for j in range(i):
            value -= factors[i * size + j] * x[j]
        x[i] = value
    for i in range(size - 1, -1, -1):
        value = x[i]
        for j in range(i + 1, size):
            value -= factors[i * size + j] * x[j]
        x[i] = value / factors[i * size + i]
