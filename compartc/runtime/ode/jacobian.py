"""The Jacobian of the rates, as the links of a chain rule. Both linear solvers of the stiff method read it.

The nodes are the states, time, and then the lets. A link says that the derivative of one node, its row, by
another, its column, has a term: its weight times one of the model's partial derivatives.
"""

from typing import Any

import numpy as np

from compartc.runtime.core.memory import Doubles, Ints, Kernel, aligned_zeros
from compartc.runtime.core.model import Model
from compartc.runtime.jit.primitives import handle_caster, inner, kernel_pointer, new_struct


class LinkedJacobian:
    """The links, and the values of the partial derivatives at the start of a step."""

    partials: Kernel
    partial_values: Doubles
    nodes: int
    # For each link: its row, its column, the position of its partial derivative, and its weight.
    link_count: int
    rows: Ints
    columns: Ints
    which_partial: Ints
    weights: Doubles
    # The rates' derivative by time, which the linear solver works out with the rest.
    time_slope: Doubles


as_linked_jacobian = handle_caster(LinkedJacobian)


def new_linked_jacobian(model: Model) -> Any:
    """Return the `LinkedJacobian` of a model. Numba compiles its partial derivatives now."""
    rows, columns, which_partial, weights = link_arrays(model.links())
    return new_struct(
        LinkedJacobian,
        partials=kernel_pointer(model.kernels["partials"]),
        partial_values=aligned_zeros(model.partials),
        nodes=model.nodes,
        link_count=len(rows),
        rows=rows,
        columns=columns,
        which_partial=which_partial,
        weights=weights,
        time_slope=aligned_zeros(len(model.labels)),
    )


def link_arrays(links: Doubles) -> tuple[Ints, Ints, Ints, Doubles]:
    """Return the links' rows, columns, positions of partial derivatives, and weights, as four vectors."""
    rows, columns, which_partial = np.ascontiguousarray(links[:, :3].T, dtype=np.int64)
    return rows, columns, which_partial, links[:, 3].copy()


@inner
def add_links(links: Any, count: int, partials: Doubles, gradients: Doubles, size: int) -> None:
    """Add to row i of `gradients`, of shape (nodes, size + 1), node i's derivatives by states and time.

    `links` has the four vectors of `link_arrays`. A term that is not finite is left out.
    """
    rows, columns, which_partial, weights = links
    for link in range(count):
        row = rows[link] * (size + 1)
        column = columns[link]
        value = weights[link] * partials[which_partial[link]]
        if not abs(value) < np.inf:
            continue
        if column <= size:
            gradients[row + column] += value
        else:
            for j in range(size + 1):
                gradients[row + j] += value * gradients[column * (size + 1) + j]
