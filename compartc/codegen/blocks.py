"""The intermediate form of a generated function, between its SymPy formulas and its text."""

import enum
from collections.abc import Mapping
from typing import NamedTuple

from sympy import Expr, Symbol

from compartc.codegen.names import Identifiers
from compartc.codegen.strata import Slot
from compartc.codegen.symbolic.cells import ArrayElement, Loops
from compartc.language.expressions import Index
from compartc.model.graph import Graph


class Style(enum.Enum):
    """How statements over strata are written."""

    LOOPS = enum.auto()  # for Numba
    MIXED = enum.auto()  # plain numbers, and NumPy arrays for strata
    ARRAYS = enum.auto()  # NumPy throughout
    BATCH = enum.auto()  # the same, with a last axis for many times or members


class Store(NamedTuple):
    """One assignment to an element of a vector: `slot[indices] operator value`."""

    slot: Slot
    indices: tuple[Index, ...]
    value: Expr
    operator: str = "="
    # A template for the whole line, with `{index}` and `{value}` to fill in. It is not for NumPy arrays.
    form: str = ""

    @property
    def place(self) -> ArrayElement:
        return ArrayElement(self.slot.extent, self.indices)


class LoopNest(NamedTuple):
    """A nest of loops, with the stores inside it and the named values that those share."""

    loops: Loops
    stores: list[Store]
    values: Mapping[Symbol, Expr] = {}


class Routine(NamedTuple):
    """The printed body of a function.

    `lines` do the stores, and define the names that the expressions in `results` read.
    """

    lines: list[str]
    results: list[str]
    # How far into `env` its temporary arrays reach.
    scratch: int


class Context(NamedTuple):
    """What all the functions of a module share. `helpers` gains each one that the printed code calls."""

    graph: Graph
    names: Identifiers
    helpers: set[str]
    comments: dict[Symbol, str]
