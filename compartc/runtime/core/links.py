"""Derivatives, added up from the terms of a chain rule: rows of (row, column, partial, weight)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]


def link_values(links: Array, partials: Array) -> Array:
    """A derivative that is not finite, as in an empty group, counts as 0. Members are a last axis."""
    values = (links[:, 3] * partials[links[:, 2].astype(int)].T).T
    return np.where(np.isfinite(values), values, 0.0)


def assemble(links: Array, partials: Array, gradients: Array) -> None:
    """A link to a column that `gradients` lacks is to a let's row."""
    (rows, columns), values = links[:, :2].astype(int).T, link_values(links, partials)
    gradients[:] = 0.0
    direct = columns < gradients.shape[1]
    np.add.at(gradients, (rows[direct], columns[direct]), values[direct])
    for row, column, value in zip(rows[~direct], columns[~direct], values[~direct], strict=True):
        gradients[row] += value * gradients[column]


def linked_nodes(links: Array, partials: Array, nodes: int) -> Any:
    """A sparse matrix with the derivative of each node by those that it reads itself."""
    from scipy.sparse import csr_array

    matrix = csr_array((link_values(links, partials), links[:, :2].astype(int).T), shape=(nodes, nodes))
    matrix.eliminate_zeros()
    return matrix


def through_lets(matrix: Any, rows: Any, first_let: int, most: float = np.inf) -> Any:
    """These rows, by the nodes before the lets. Paths that would add over `most` entries are left out."""
    lets, reached = matrix[first_let:], matrix[rows]
    total = reached[:, :first_let]
    while reached[:, first_let:].nnz and np.diff(lets.indptr)[reached[:, first_let:].indices].sum() <= most:
        reached = reached[:, first_let:] @ lets
        total = total + reached[:, :first_let]
    return total
