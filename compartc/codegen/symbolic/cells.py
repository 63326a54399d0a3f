"""Represents strata in SymPy. A reference such as `S[a + 1]` is one symbol, so a statement stays one formula.

Such a symbol is a cell, and the symbol of its whole array is its family. A scalar is its own family. An index
variable is a pair of an axis and a number, which tells apart several variables on one axis.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from sympy import Expr, Symbol

from compartc.codegen.symbolic.functions import Internal
from compartc.language.expressions import Index, Variable, variables_of
from compartc.model.graph import Graph

# The first value of each variable, and one past its last. Generated code may supply them as text.
Loops = dict[Variable, tuple[Any, Any]]

# The family of the cells that stand for an index's own position.
POSITION = Internal("position")


class Cell(Symbol):
    """An element of the array `family`."""

    __slots__ = ("family", "indices")
    family: Symbol
    indices: tuple[Index, ...]

    def __new__(cls, family: Symbol, indices: tuple[Index, ...]) -> "Cell":
        subscripts = [(index.axis, index.number, index.offset) for index in indices]
        made: Cell = Symbol.__xnew__(cls, f"{family.name}{subscripts}{type(family).__name__}")
        made.family, made.indices = family, indices
        return made


class Definition(NamedTuple):
    """The formula of a scalar or an array.

    An array has an element for each value of its `own` variables. Each element is the sum of `value` over the
    variables `summed`, or its minimum over them if `is_least`.
    """

    value: Expr
    own: tuple[Variable, ...] = ()
    summed: tuple[Variable, ...] = ()
    is_least: bool = False


class Extent(NamedTuple):
    """Where an array lies in a flat vector."""

    offset: int
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def end(self) -> int:
        return self.offset + self.size


class ArrayElement(NamedTuple):
    """An element of an array in a flat vector, whose indices may be variables."""

    extent: Extent
    indices: tuple[Index, ...] = ()


def cell(family: Symbol, indices: Iterable[Index]) -> Symbol:
    """Return the symbol of an element of `family`, or `family` itself if there are no indices."""
    indices = tuple(indices)
    return Cell(family, indices) if indices else family


def plain_indices(variables: Iterable[Variable]) -> tuple[Index, ...]:
    """Return an index for each variable, without a shift."""
    return tuple(Index(*variable) for variable in variables)


def family_of(symbol: Symbol) -> Symbol:
    return symbol.family if isinstance(symbol, Cell) else symbol


def indices_in(symbol: Symbol) -> tuple[Index, ...]:
    return symbol.indices if isinstance(symbol, Cell) else ()


def families(expr: Expr) -> set[Symbol]:
    """Return the families of all symbols in `expr`."""
    return set(map(family_of, expr.free_symbols))


def variables(*exprs: Expr) -> set[Variable]:
    """Return the index variables that occur in the formulas."""
    return {v for expr in exprs for symbol in expr.free_symbols for v in variables_of(indices_in(symbol))}


def shape_of(graph: Graph, own: Iterable[Variable]) -> tuple[int, ...]:
    return graph.shape(axis for axis, _ in own)


def lay_out(shapes: Mapping[Any, tuple[int, ...]], start: int = 0) -> dict[Any, Extent]:
    """Return the extent of each array when they lie one after another from `start`."""
    extents = {}
    for key, shape in shapes.items():
        extents[key] = Extent(start, shape)
        start = extents[key].end
    return extents


def end_of(extents: Mapping[Any, Extent], start: int = 0) -> int:
    """Return the position just after the last of the extents, or `start` if there are none."""
    return max((extent.end for extent in extents.values()), default=start)


def loops_over(graph: Graph, over: Iterable[Variable], keeping: Iterable[Index] = ()) -> Loops:
    """Return the range of each variable within which the indices in `keeping` stay on their axes."""
    loops: Loops = {variable: (0, len(graph.axes[variable[0]])) for variable in over}
    for index in keeping:
        if index.variable:
            first, last = loops[index.variable]
            first = max(first, -index.offset)
            loops[index.variable] = first, max(first, min(last, len(graph.axes[index.axis]) - index.offset))
    return loops
