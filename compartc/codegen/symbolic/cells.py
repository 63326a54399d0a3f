"""Strata in SymPy. A reference such as `S[a + 1]` is one symbol, so a statement stays one formula."""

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
    """An array has a value for each of its `own` variables. It adds up over `summed`, or takes the least."""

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


class Place(NamedTuple):
    extent: Extent
    indices: tuple[Index, ...] = ()


def cell(family: Symbol, indices: Iterable[Index]) -> Symbol:
    return Cell(family, found) if (found := tuple(indices)) else family


def plain_indices(variables: Iterable[Variable]) -> tuple[Index, ...]:
    return tuple(Index(*variable) for variable in variables)


def family_of(symbol: Symbol) -> Symbol:
    return symbol.family if isinstance(symbol, Cell) else symbol


def indices_in(symbol: Symbol) -> tuple[Index, ...]:
    return symbol.indices if isinstance(symbol, Cell) else ()


def families(expr: Expr) -> set[Symbol]:
    return set(map(family_of, expr.free_symbols))


def variables(*exprs: Expr) -> set[Variable]:
    return {v for expr in exprs for symbol in expr.free_symbols for v in variables_of(indices_in(symbol))}


def shape_of(graph: Graph, own: Iterable[Variable]) -> tuple[int, ...]:
    return graph.shape(axis for axis, _ in own)


def lay_out(shapes: Mapping[Any, tuple[int, ...]], start: int = 0) -> dict[Any, Extent]:
    extents = {}
    for key, shape in shapes.items():
        extents[key] = Extent(start, shape)
        start = extents[key].end
    return extents


def end_of(extents: Mapping[Any, Extent], start: int = 0) -> int:
    return max((extent.end for extent in extents.values()), default=start)


def loops_over(graph: Graph, over: Iterable[Variable], keeping: Iterable[Index] = ()) -> Loops:
    """All values of the variables for which the indices in `keeping` stay on their axes."""
    loops: Loops = {variable: (0, len(graph.axes[variable[0]])) for variable in over}
    for index in keeping:
        if index.variable:
            first, last = loops[index.variable]
            first = max(first, -index.offset)
            loops[index.variable] = first, max(first, min(last, len(graph.axes[index.axis]) - index.offset))
    return loops
