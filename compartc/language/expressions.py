"""Expression trees. Two trees are equal when they say the same, wherever they stand."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction

from compartc.diagnostics import Span

NOWHERE = Span(0, 0)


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


@dataclass(frozen=True)
class Tally(Expr):
    """`incidence(flow)` or `cumulative(flow)`. Flows have a name space of their own."""

    kind: str
    flow: str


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


@dataclass(frozen=True)
class Compare(Operation):
    relation: str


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
    return not any(isinstance(node, Name | Tally | Summary) for node in walk(expr))


def map_operands(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    if not isinstance(expr, Operation):
        return expr
    return dataclasses.replace(expr, operands=tuple(map(change, expr.operands)))


def substitute(expr: Expr, values: dict[str, Expr]) -> Expr:
    if isinstance(expr, Name):
        return values.get(expr.name, expr)
    return map_operands(expr, lambda operand: substitute(operand, values))


def multiply(numerators: list[Expr], denominators: list[Expr] | None = None, span: Span = NOWHERE) -> Expr:
    numerators, denominators = numerators or [ONE], denominators or []
    if len(numerators) == 1 and not denominators:
        return numerators[0]
    divides = (False,) * len(numerators) + (True,) * len(denominators)
    return Product((*numerators, *denominators), divides, span=span)


def add(terms: list[Expr], span: Span = NOWHERE) -> Expr:
    return Sum(tuple(terms), span=span) if len(terms) > 1 else terms[0] if terms else ZERO


def exact(value: float) -> Number:
    """The shortest decimal that rounds to `value`."""
    return Number(Fraction(repr(float(value))))
