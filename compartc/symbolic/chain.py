"""Derivatives by the chain rule, with lets as nodes of their own.

That keeps the code as short as the spec, even where a total makes a Jacobian dense.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol


class Link(NamedTuple):
    """One term of the chain rule: d(row) gains weight * partials[partial] * d(column)."""

    row: int
    column: int
    partial: int
    weight: float


class Chain(NamedTuple):
    partials: list[Expr]
    links: list[Link]
    # The number of rows, those of the lets included.
    nodes: int


def chain_rule(
    variables: Mapping[Symbol, int],
    first_let: int,
    definitions: Mapping[Symbol, Expr],
    rates: Iterable[tuple[Mapping[int, float], Expr]],
) -> Chain:
    """Each rate adds to some rows, with weights. The lets that vary are numbered from `first_let`."""
    columns = dict(variables)
    rows: list[tuple[Mapping[int, float], Expr]] = []
    for symbol, value in definitions.items():
        if not value.free_symbols.isdisjoint(columns):
            columns[symbol] = first_let + len(rows)
            rows.append(({columns[symbol]: 1.0}, value))
    partials: dict[Expr, int] = {}
    links = []
    for weights, value in (*rows, *rates):
        for term in sympy.Add.make_args(value):
            for symbol in sorted(term.free_symbols & columns.keys(), key=columns.__getitem__):
                scale, partial = term.diff(symbol).as_coeff_Mul()
                if scale and weights:
                    index = partials.setdefault(partial, len(partials))
                    links += [
                        Link(row, columns[symbol], index, float(scale) * w) for row, w in weights.items()
                    ]
    return Chain(list(partials), links, first_let + len(rows))
