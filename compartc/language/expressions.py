"""Expression trees. Two trees are equal when they say the same, wherever they stand."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, TypeGuard

from compartc.diagnostics import Span

NOWHERE = Span(0, 0)
# The relation that says the same with its sides swapped.
MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


@dataclass(frozen=True)
class Expr:
    span: Span = field(default=NOWHERE, compare=False, repr=False, kw_only=True)


@dataclass(frozen=True)
class Number(Expr):
    value: Fraction


@dataclass(frozen=True)
class Date(Expr):
    value: datetime.date


@dataclass(frozen=True)
class Text(Expr):
    value: str


@dataclass(frozen=True)
class Name(Expr):
    name: str


# An axis, and which of the variables on that axis it is.
Variable = tuple[str, int]


@dataclass(frozen=True)
class Index(Expr):
    """A position on an axis, from 0: that of a variable plus `offset`, or `offset` alone."""

    axis: str
    number: int | None
    offset: int = 0
    # The variable or the label, as it was written.
    word: str = field(default="", compare=False, repr=False)

    @property
    def variable(self) -> Variable | None:
        return None if self.number is None else (self.axis, self.number)

    def moved(self, mapping: Mapping[Variable, Index]) -> Index:
        """With another index in place of its variable, if `mapping` has one."""
        new = mapping.get(self.variable) if self.variable else None
        return dataclasses.replace(new, offset=new.offset + self.offset) if new else self


@dataclass(frozen=True)
class Element(Name):
    """One stratum of an array. Beyond the ends of an axis it is 0."""

    indices: tuple[Index, ...]


@dataclass(frozen=True)
class Subscripted(Name):
    """An element as it was written, before its subscripts are known to be labels or variables."""

    subscripts: tuple[Expr, ...]


@dataclass(frozen=True)
class Binding(Expr):
    """`a in age`"""

    variable: Name
    axis: Name


@dataclass(frozen=True)
class Table(Expr):
    """One element of an array of numbers. `key` stands for the values in comparisons."""

    key: str
    indices: tuple[Index, ...]
    values: Any = field(compare=False, repr=False)


@dataclass(frozen=True)
class Tally(Expr):
    """`incidence(flow)` or `cumulative(flow)`: without indices, the total. Flows have names of their own."""

    kind: str
    flow: str
    indices: tuple[Index, ...] = ()


@dataclass(frozen=True)
class Operation(Expr):
    operands: tuple[Expr, ...]


@dataclass(frozen=True)
class Call(Operation):
    function: str


@dataclass(frozen=True)
class Summary(Operation):
    """A number from a whole run or from the analysis. `subject` is the name that it is about, if any."""

    kind: str
    subject: str | None = None
    indices: tuple[Index, ...] = ()


@dataclass(frozen=True)
class Comprehension(Operation):
    """`function(operand for a in age)`, as it was written."""

    function: str
    bindings: tuple[Binding, ...]


@dataclass(frozen=True)
class Total(Operation):
    """The sum of its operand over all values of some variables."""

    over: tuple[Index, ...]


@dataclass(frozen=True)
class Marked(Operation):
    """`(new operand as name)`: a term of an equation, as it was written."""

    role: str | None
    name: Name | None


@dataclass(frozen=True)
class Derivative(Operation):
    """Of the first operand by the second, for printing. `sign` is d, ∂ or Δ."""

    sign: str


class Listing(Operation):
    """`[a, b, c]`"""


@dataclass(frozen=True)
class Compare(Operation):
    relation: str


@dataclass(frozen=True)
class SidedCompare(Compare):
    """A threshold's comparison, for which the parameter `side`, at `indices`, can choose the side.

    That parameter is 0 to compare as written, 1 for the lower side, and 2 for the upper side.
    `turn` is the sign of the left operand less the right one on the upper side.
    """

    side: str
    indices: tuple[Index, ...]
    turn: int


@dataclass(frozen=True)
class Product(Operation):
    """The operands multiplied in turn, or divided where `divides` says so."""

    divides: tuple[bool, ...]

    @property
    def numerators(self) -> list[Expr]:
        return [factor for factor, divides in zip(self.operands, self.divides, strict=True) if not divides]

    @property
    def denominators(self) -> list[Expr]:
        return [factor for factor, divides in zip(self.operands, self.divides, strict=True) if divides]


class Sum(Operation):
    """Flat, so that a long sum is not a deep tree. A subtracted term is a `Minus`."""


class Minus(Operation):
    pass


class Power(Operation):
    pass


class And(Operation):
    pass


class Or(Operation):
    pass


class Not(Operation):
    pass


class If(Operation):
    """The condition, the value when it holds, and the value when it does not."""


ZERO = Number(Fraction(0))
ONE = Number(Fraction(1))
R0 = Summary((), "R0")


def walk(expr: Expr) -> Iterator[Expr]:
    """Every node of a tree, in reading order."""
    pending = [expr]
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, Operation):
            pending.extend(reversed(node.operands))


def names_in(expr: Expr) -> list[str]:
    return list(dict.fromkeys(node.name for node in walk(expr) if isinstance(node, Name)))


def is_literal(expr: Expr) -> bool:
    return not any(
        isinstance(x, Name | Tally | Summary | Index | Table | Total) or is_delay(x) for x in walk(expr)
    )


def is_switch(node: Expr) -> bool:
    """Whether it has sides, on each of which it is another formula."""
    return isinstance(node, Compare) or (isinstance(node, Call) and node.function in ("min", "max", "abs"))


def is_delay(node: Expr) -> TypeGuard[Call]:
    """Its operands are what is delayed, by how long, and perhaps its value before the start."""
    return isinstance(node, Call) and node.function == "delay"


def map_operands(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    if not isinstance(expr, Operation):
        return expr
    return dataclasses.replace(expr, operands=tuple(map(change, expr.operands)))


def unplaced(expr: Expr) -> Expr:
    """For a formula from another text than the spec's."""
    return dataclasses.replace(map_operands(expr, unplaced), span=NOWHERE)


def substitute(expr: Expr, values: dict[str, Expr]) -> Expr:
    """The value of an array is written in its `own_indices`."""
    if isinstance(expr, Element) and expr.name in values:
        own = own_indices([index.axis for index in expr.indices])
        return reindex(values[expr.name], dict(zip(variables_of(own), expr.indices, strict=True)))
    if isinstance(expr, Name):
        return values.get(expr.name, expr)
    return map_operands(expr, lambda operand: substitute(operand, values))


def own_indices(axes: Sequence[str]) -> tuple[Index, ...]:
    """The variables in which the formula of an array on these axes is written."""
    counts = [list(axes[:i]).count(axis) for i, axis in enumerate(axes)]
    return tuple(Index(axis, k, word=axis + "'" * k) for axis, k in zip(axes, counts, strict=True))


def reference(name: str, indices: tuple[Index, ...], span: Span = NOWHERE) -> Name:
    return Element(name, indices, span=span) if indices else Name(name, span=span)


def indices_of(expr: Expr) -> tuple[Index, ...]:
    return (expr,) if isinstance(expr, Index) else getattr(expr, "indices", ())


def variables_of(indices: Iterable[Index]) -> tuple[Variable, ...]:
    return tuple(dict.fromkeys(variable for index in indices if (variable := index.variable)))


def free_variables(*exprs: Expr) -> tuple[Variable, ...]:
    found: dict[Variable, None] = {}
    for expr in exprs:
        inner = free_variables(*expr.operands) if isinstance(expr, Operation) else ()
        bound = variables_of(expr.over) if isinstance(expr, Total) else ()
        found |= dict.fromkeys(v for v in (*variables_of(indices_of(expr)), *inner) if v not in bound)
    return tuple(found)


def reindex(expr: Expr, mapping: Mapping[Variable, Index]) -> Expr:
    """`expr` with other indices in place of its free variables."""
    if isinstance(expr, Index):
        return expr.moved(mapping)
    if isinstance(expr, Total):  # its own variables step aside for those that come in
        used = (
            index.number or 0
            for index in (*mapping.values(), *(i for n in walk(expr) for i in indices_of(n)))
        )
        first = 1 + max(used, default=0)
        over = tuple(dataclasses.replace(index, number=first + k) for k, index in enumerate(expr.over))
        mapping = {**mapping, **dict(zip(variables_of(expr.over), over, strict=True))}
        expr = dataclasses.replace(expr, over=over)
    elif isinstance(expr, Element | Table | Tally | SidedCompare):
        expr = dataclasses.replace(expr, indices=tuple(index.moved(mapping) for index in expr.indices))
    return map_operands(expr, lambda operand: reindex(operand, mapping))


def multiply(numerators: list[Expr], denominators: list[Expr] | None = None, span: Span = NOWHERE) -> Expr:
    numerators, denominators = numerators or [ONE], denominators or []
    if len(numerators) == 1 and not denominators:
        return numerators[0]
    divides = (False,) * len(numerators) + (True,) * len(denominators)
    return Product((*numerators, *denominators), divides, span=span)


def add(terms: list[Expr], span: Span = NOWHERE) -> Expr:
    return Sum(tuple(terms), span=span) if len(terms) > 1 else terms[0] if terms else ZERO


def subtract(whole: Expr, *parts: Expr) -> Expr:
    return add([whole, *(Minus((part,)) for part in parts)])


def factors_of(expr: Expr) -> list[Expr]:
    """Without its divisors."""
    return expr.numerators if isinstance(expr, Product) else [expr]


def exact(value: float) -> Number:
    """The shortest decimal that rounds to `value`."""
    return Number(Fraction(repr(float(value))))
