"""The neutral form of a generated function, between the formulas and their text."""

import enum
from collections.abc import Mapping
from typing import NamedTuple

from sympy import Expr, Symbol

from compartc.codegen.names import Names
from compartc.codegen.strata import Slot
from compartc.codegen.symbolic.cells import Loops, Place
from compartc.language.expressions import Index
from compartc.model.graph import Graph


class Style(enum.Enum):
    LOOPS = enum.auto()  # for Numba
    MIXED = enum.auto()  # plain numbers, and NumPy arrays for strata
    ARRAYS = enum.auto()  # NumPy throughout
    BATCH = enum.auto()  # the same, with a last axis for many times or members


class Store(NamedTuple):
    slot: Slot
    indices: tuple[Index, ...]
    value: Expr
    operator: str = "="
    # A line of its own making, in which `{index}` and `{value}` are filled in. Not for NumPy arrays.
    form: str = ""

    @property
    def place(self) -> Place:
        return Place(self.slot.extent, self.indices)


class Block(NamedTuple):
    """Stores that share their loops, and the values that they share."""

    loops: Loops
    stores: list[Store]
    values: Mapping[Symbol, Expr] = {}


class Routine(NamedTuple):
    """`lines` do the stores, and prepare the names that `results` read."""

    lines: list[str]
    results: list[str]
    # How far into `env` its temporary arrays reach.
    scratch: int


class Context(NamedTuple):
    """What all the functions of a module share. `helpers` gains each one that the printed code calls."""

    graph: Graph
    names: Names
    helpers: set[str]
    comments: dict[Symbol, str]
