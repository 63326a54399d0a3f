"""Jacobians, assembled by the chain rule.

A node is a state, time or a let. A link is a row of (row, column, partial, weight): it adds `weight *
partials[partial]` to the derivative of the node `row` by the node `column`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]


def link_values(links: Array, partials: Array) -> Array:
    """Return each link's term, with members as a last axis if `partials` has them.

    A derivative that is not finite, as in an empty group, counts as 0.
    """
    values = (links[:, 3] * partials[links[:, 2].astype(int)].T).T
    return np.where(np.isfinite(values), values, 0.0)


def assemble(links: Array, partials: Array, gradients: Array) -> None:
    """Fill `gradients`, of shape (nodes, variables), with each node's total derivatives.

    A link whose column lies beyond the variables is to a let, and adds a multiple of that let's row.
    """
    rows, columns = links[:, :2].astype(int).T
    values = link_values(links, partials)
    gradients[:] = 0.0
    direct = columns < gradients.shape[1]
    np.add.at(gradients, (rows[direct], columns[direct]), values[direct])
    for row, column, value in zip(rows[~direct], columns[~direct], values[~direct], strict=True):
        gradients[row] += value * gradients[column]


def linked_nodes(links: Array, partials: Array, nodes: int) -> Any:
    """Return a sparse square matrix of each node's derivatives by the nodes that it reads directly."""
    from scipy.sparse import csr_array

    matrix = csr_array((link_values(links, partials), links[:, :2].astype(int).T), shape=(nodes, nodes))
    matrix.eliminate_zeros()
    return matrix


def through_lets(matrix: Any, rows: Any, first_let: int, most: float = np.inf) -> Any:
    """Return the total derivatives of these rows of `matrix` by the nodes before the lets.

    The chain rule stops at a level of lets that would add more than `most` entries.
    """
    lets, reached = matrix[first_let:], matrix[rows]
    total = reached[:, :first_let]
    while reached[:, first_let:].nnz and np.diff(lets.indptr)[reached[:, first_let:].indices].sum() <= most:
        reached = reached[:, first_let:] @ lets
        total = total + reached[:, :first_let]
    return total
