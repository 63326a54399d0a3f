"""Differentiates rates by the chain rule, with each let as a node of its own.

That keeps the code as short as the spec, and the links sparse, even where a total makes a Jacobian dense.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol

from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic.cells import ArrayElement, Definition, Extent, Loops
from compartc.language.expressions import Index, Variable
from compartc.model.graph import Graph


class Link(NamedTuple):
    """One term of the chain rule, for each turn of the loops: d(row) gains weight * partial * d(column)."""

    row: ArrayElement
    column: ArrayElement
    partial: ArrayElement
    weight: float
    loops: Loops


class Contribution(NamedTuple):
    """A rate, and the rows that it adds to, with weights."""

    rows: list[tuple[ArrayElement, float]]
    value: Expr
    over: tuple[Variable, ...]
    # The indices that have to stay on their axes.
    keeping: tuple[Index, ...] = ()


class FactoredJacobian(NamedTuple):
    """A Jacobian in factored form: the distinct partial derivatives, and the links that combine them."""

    partials: dict[Expr, ArrayElement]
    links: list[Link]
    # The number of rows, those of the lets included.
    nodes: int


def chain_rule(
    graph: Graph,
    columns: Mapping[Symbol, Extent],
    first_let: int,
    definitions: Mapping[Symbol, Definition],
    rates: Iterable[Contribution],
    in_order: Callable[[Iterable[Variable]], tuple[Variable, ...]],
) -> FactoredJacobian:
    """Return the derivatives of `rates` with respect to the families in `columns`.

    Each definition that depends on those becomes a further row and column, numbered from `first_let`.
    `in_order` sorts index variables into the order of an array's axes.
    """
    columns = dict(columns)
    lets = []
    nodes = first_let
    for symbol, (value, own, summed, _) in definitions.items():
        if not cells.families(value).isdisjoint(columns):
            columns[symbol] = Extent(nodes, cells.shape_of(graph, own))
            lets.append(
                Contribution(
                    [(ArrayElement(columns[symbol], cells.plain_indices(own)), 1.0)], value, own + summed
                )
            )
            nodes = columns[symbol].end
    partials: dict[Expr, ArrayElement] = {}
    links, size = [], 0
    for rows, value, over, keeping in (*lets, *rates):
        if not rows:
            continue
        for term in sympy.Add.make_args(value):
            read = [symbol for symbol in term.free_symbols if cells.family_of(symbol) in columns]
            for symbol in sorted(read, key=lambda symbol: (columns[cells.family_of(symbol)], symbol.name)):
                scale, partial = term.diff(symbol).as_coeff_Mul()
                if not scale:
                    continue
                if partial not in partials:
                    own = in_order(cells.variables(partial))
                    partials[partial] = ArrayElement(
                        Extent(size, cells.shape_of(graph, own)), cells.plain_indices(own)
                    )
                    size = partials[partial].extent.end
                column = ArrayElement(columns[cells.family_of(symbol)], cells.indices_in(symbol))
                loops = cells.loops_over(graph, over, (*keeping, *column.indices))
                links += [Link(row, column, partials[partial], float(scale) * w, loops) for row, w in rows]
    return FactoredJacobian(partials, links, nodes)
