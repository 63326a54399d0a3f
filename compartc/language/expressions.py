"""Expression trees, and the functions that build, search and rewrite them.

Nodes are immutable and hashable. Two trees are equal if they have the same structure, wherever they stand in
the text. Nothing is simplified: `a + b` is not equal to `b + a`.

Some nodes exist only between the parser and the checker, which resolves them: `Subscripted`, `Binding`,
`Comprehension`, `Marked`, `Listing`, and `NamedArgument` outside a delay's distribution. Others never come
from the parser: `Index`, `Element`, `ArrayEntry`, `Tally`, `Summary`, `Total`, `Derivative` and
`SidedCompare`.

An axis is what an `index` statement declares, such as `age`. An array has one element, or stratum, for each
combination of its axes' labels. It is described by one formula in index variables, each of which ranges over
an axis. A variable is free in a formula unless a `Total` sums over it.
"""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, TypeGuard

from compartc.diagnostics import Span

# The span of a node that does not come from the spec's text.
NOWHERE = Span(0, 0)
DELAY_DISTRIBUTIONS = ("exponential", "gamma", "lognormal", "uniform", "weibull")
# The relation that says the same with its sides swapped.
MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


@dataclass(frozen=True)
class Expr:
    """A node of an expression tree. `span` is its place in the text, and is ignored in comparisons."""

    span: Span = field(default=NOWHERE, compare=False, repr=False, kw_only=True)


@dataclass(frozen=True)
class Number(Expr):
    """A number, held exactly: `0.1` is one tenth."""

    value: Fraction


@dataclass(frozen=True)
class Date(Expr):
    """A calendar date, such as `2020-03-01`."""

    value: datetime.date


@dataclass(frozen=True)
class Text(Expr):
    """A string in double quotes, such as the file name in a `read`."""

    value: str


@dataclass(frozen=True)
class Name(Expr):
    """A reference to a compartment, a parameter, a let, an input, a noise or the time `t`.

    `Element` and `Subscripted` are subclasses, so a test for `Name` finds references to arrays too.
    """

    name: str


# An index variable: its axis, and a number that tells it from other variables on the same axis.
Variable = tuple[str, int]


@dataclass(frozen=True)
class Index(Expr):
    """A position on an axis, counted from 0.

    It is the index variable `(axis, number)` plus `offset`, as in `S[a + 1]`. If `number` is None, it is the
    fixed position `offset`, as in `S[child]`.
    """

    axis: str
    number: int | None
    offset: int = 0
    # The variable or the label, as it was written.
    word: str = field(default="", compare=False, repr=False)

    @property
    def variable(self) -> Variable | None:
        """Return the index variable, or None for a fixed position."""
        return None if self.number is None else (self.axis, self.number)

    def moved(self, mapping: Mapping[Variable, Index]) -> Index:
        """Return this index with its variable replaced as `mapping` says. The two offsets add up."""
        new = mapping.get(self.variable) if self.variable else None
        return dataclasses.replace(new, offset=new.offset + self.offset) if new else self


@dataclass(frozen=True)
class Element(Name):
    """One element of an array, with an index for each axis. Beyond the ends of an axis it is 0."""

    indices: tuple[Index, ...]


@dataclass(frozen=True)
class Subscripted(Name):
    """An element as it was written, before its subscripts are known to be labels or variables."""

    subscripts: tuple[Expr, ...]


@dataclass(frozen=True)
class Binding(Expr):
    """The clause `a in age`, which names a variable that ranges over an axis."""

    variable: Name
    axis: Name


@dataclass(frozen=True)
class ArrayEntry(Expr):
    """One element of a constant array of numbers, such as a contact matrix.

    `values` is the whole NumPy array, and `indices` has an index for each of its dimensions. `key` is a hash
    of the array, which stands for it when nodes are compared or hashed.
    """

    key: str
    indices: tuple[Index, ...]
    values: Any = field(compare=False, repr=False)


@dataclass(frozen=True)
class Tally(Expr):
    """The amount that has passed through a named flow: `incidence(flow)` or `cumulative(flow)`.

    `kind` is "incidence" for the amount since the previous row, or "cumulative" for that since the start.
    `indices` choose one stratum of the flow; without them it is the total over all strata. Flows have a
    namespace of their own, so `flow` is a string and not a `Name`.
    """

    kind: str
    flow: str
    indices: tuple[Index, ...] = ()


@dataclass(frozen=True)
class Operation(Expr):
    """A node that has subtrees. `walk` and `map_operands` descend only into `operands`."""

    operands: tuple[Expr, ...]


@dataclass(frozen=True)
class Call(Operation):
    """A call of the named function, with the operands as arguments. The constant `pi` has none."""

    function: str


@dataclass(frozen=True)
class NamedArgument(Operation):
    """An argument that is written with its name, as `sd=2` is in `gamma(mean=5, sd=2)`."""

    name: str


@dataclass(frozen=True)
class Summary(Operation):
    """A number that comes from a whole run or from the analysis, such as `peak(I)`, `R0` or `dfe(S)`.

    `kind` is the name of the function. `subject` is the name that it is about, if any, as `S` is in `dfe(S)`,
    and `indices` choose a stratum of that. Any other arguments are the operands.
    """

    kind: str
    subject: str | None = None
    indices: tuple[Index, ...] = ()


@dataclass(frozen=True)
class Comprehension(Operation):
    """The form `function(operand for a in age)`, as it was written."""

    function: str
    bindings: tuple[Binding, ...]


@dataclass(frozen=True)
class Total(Operation):
    """The sum of its one operand over all values of the index variables in `over`."""

    over: tuple[Index, ...]


@dataclass(frozen=True)
class Marked(Operation):
    """A term of an equation that is written with a role or a name: `(new operand as name)`.

    `role` is "new", "transfer" or None.
    """

    role: str | None
    name: Name | None


@dataclass(frozen=True)
class Derivative(Operation):
    """The derivative of the first operand with respect to the second, for printing only.

    `sign` is d, ∂ or Δ.
    """

    sign: str


class Listing(Operation):
    """A list in square brackets: `[a, b, c]`."""


@dataclass(frozen=True)
class Compare(Operation):
    """A comparison of two operands. `relation` is one of `<`, `<=`, `>`, `>=`, `==` and `!=`."""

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
    """A product or quotient, from left to right. `divides[k]` says whether operand k is a divisor.

    So `a * b / c` has the operands `(a, b, c)`, and `divides` is `(False, False, True)`. The first operand is
    never a divisor.
    """

    divides: tuple[bool, ...]

    @property
    def numerators(self) -> list[Expr]:
        return [factor for factor, divides in zip(self.operands, self.divides, strict=True) if not divides]

    @property
    def denominators(self) -> list[Expr]:
        return [factor for factor, divides in zip(self.operands, self.divides, strict=True) if divides]


class Sum(Operation):
    """A sum of any number of terms, in which a subtracted term is a `Minus`.

    It is flat, so that a long sum is not a deep tree.
    """


class Minus(Operation):
    """The negative of its one operand."""


class Power(Operation):
    """The first operand raised to the power of the second."""


class And(Operation):
    """The condition that all operands hold."""


class Or(Operation):
    """The condition that at least one operand holds."""


class Not(Operation):
    """The condition that its one operand does not hold."""


class If(Operation):
    """A choice. The operands are the condition, the value if it holds, and the value if it does not."""


ZERO = Number(Fraction(0))
ONE = Number(Fraction(1))
R0 = Summary((), "R0")


def walk(expr: Expr) -> Iterator[Expr]:
    """Yield every node of a tree, each before its operands, from left to right."""
    pending = [expr]
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, Operation):
            pending.extend(reversed(node.operands))


def names_in(expr: Expr) -> list[str]:
    """Return the name of each `Name` node of a tree, once, in the order of first appearance."""
    return list(dict.fromkeys(node.name for node in walk(expr) if isinstance(node, Name)))


def is_literal(expr: Expr) -> bool:
    """Return whether a formula is made of constants alone, with no name, index, array or delay."""
    return not any(
        isinstance(x, Name | Tally | Summary | Index | ArrayEntry | Total) or is_delay(x) for x in walk(expr)
    )


def is_switch(node: Expr) -> bool:
    """Return whether a node changes from one formula to another at a threshold.

    Those are the comparisons, `min`, `max` and `abs`.
    """
    return isinstance(node, Compare) or (isinstance(node, Call) and node.function in ("min", "max", "abs"))


def is_delay(node: Expr) -> TypeGuard[Call]:
    """Return whether a node is a call of `delay`.

    Its operands are what is delayed, by how long, and optionally its value before the start.
    """
    return isinstance(node, Call) and node.function == "delay"


def has_distribution(node: Expr) -> TypeGuard[Call]:
    """Return whether a node is a `delay` whose second operand is a distribution, as a call of its family."""
    if not is_delay(node) or len(node.operands) < 2:
        return False
    return isinstance(node.operands[1], Call) and node.operands[1].function in DELAY_DISTRIBUTIONS


def map_operands(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """Return `expr` with `change` applied to each of its direct operands. A leaf is returned as it is."""
    if not isinstance(expr, Operation):
        return expr
    return dataclasses.replace(expr, operands=tuple(map(change, expr.operands)))


def unplaced(expr: Expr) -> Expr:
    """Return `expr` with the span `NOWHERE` throughout, for a formula from another text than the spec's."""
    return dataclasses.replace(map_operands(expr, unplaced), span=NOWHERE)


def substitute(expr: Expr, values: dict[str, Expr]) -> Expr:
    """Return `expr` with each name in `values` replaced by its formula.

    The formulas that are put in are not searched again. That of an array must be written in the array's
    `own_indices`, which are replaced by the indices of each reference.
    """
    if isinstance(expr, Element) and expr.name in values:
        own = own_indices([index.axis for index in expr.indices])
        return reindex(values[expr.name], dict(zip(variables_of(own), expr.indices, strict=True)))
    if isinstance(expr, Name):
        return values.get(expr.name, expr)
    return map_operands(expr, lambda operand: substitute(operand, values))


def own_indices(axes: Sequence[str]) -> tuple[Index, ...]:
    """Return the index variables in which the formula of an array on these axes is written.

    There is one for each axis. A repeated axis gets a new variable each time, shown as `age`, `age'` and so
    on.
    """
    counts = [list(axes[:i]).count(axis) for i, axis in enumerate(axes)]
    return tuple(Index(axis, k, word=axis + "'" * k) for axis, k in zip(axes, counts, strict=True))


def reference(name: str, indices: tuple[Index, ...], span: Span = NOWHERE) -> Name:
    """Return the node that refers to `name`: an `Element` if there are indices, or else a `Name`."""
    return Element(name, indices, span=span) if indices else Name(name, span=span)


def indices_of(expr: Expr) -> tuple[Index, ...]:
    """Return the indices of this node alone, not of its operands. An `Index` gives itself."""
    return (expr,) if isinstance(expr, Index) else getattr(expr, "indices", ())


def variables_of(indices: Iterable[Index]) -> tuple[Variable, ...]:
    """Return the distinct variables of these indices, in order. Fixed positions have none."""
    return tuple(dict.fromkeys(variable for index in indices if (variable := index.variable)))


def free_variables(*exprs: Expr) -> tuple[Variable, ...]:
    """Return the index variables that no `Total` sums over, in the order of first appearance."""
    free: dict[Variable, None] = {}
    for expr in exprs:
        inner = free_variables(*expr.operands) if isinstance(expr, Operation) else ()
        bound = variables_of(expr.over) if isinstance(expr, Total) else ()
        free |= dict.fromkeys(v for v in (*variables_of(indices_of(expr)), *inner) if v not in bound)
    return tuple(free)


def reindex(expr: Expr, mapping: Mapping[Variable, Index]) -> Expr:
    """Return `expr` with its free variables replaced by the indices that `mapping` gives them."""
    if isinstance(expr, Index):
        return expr.moved(mapping)
    if isinstance(expr, Total):
        # Renumber the variables that are summed over, so that they capture none that comes in.
        used = [*mapping.values(), *(index for node in walk(expr) for index in indices_of(node))]
        first = 1 + max((index.number or 0 for index in used), default=0)
        over = tuple(dataclasses.replace(index, number=first + k) for k, index in enumerate(expr.over))
        mapping = {**mapping, **dict(zip(variables_of(expr.over), over, strict=True))}
        expr = dataclasses.replace(expr, over=over)
    elif isinstance(expr, Element | ArrayEntry | Tally | SidedCompare):
        expr = dataclasses.replace(expr, indices=tuple(index.moved(mapping) for index in expr.indices))
    return map_operands(expr, lambda operand: reindex(operand, mapping))


def multiply(numerators: list[Expr], denominators: list[Expr] | None = None, span: Span = NOWHERE) -> Expr:
    """Return the product of `numerators`, divided by each of `denominators`.

    The second argument holds divisors, not further factors: `multiply([a, b], [c])` is `a * b / c`. No
    numerators mean 1, and a single one without divisors is returned as it is. Nothing is cancelled or
    flattened.
    """
    numerators = numerators or [ONE]
    denominators = denominators or []
    if len(numerators) == 1 and not denominators:
        return numerators[0]
    divides = (False,) * len(numerators) + (True,) * len(denominators)
    return Product((*numerators, *denominators), divides, span=span)


def add(terms: list[Expr], span: Span = NOWHERE) -> Expr:
    """Return the sum of `terms`. No terms mean 0, and a single one is returned as it is."""
    if len(terms) > 1:
        return Sum(tuple(terms), span=span)
    return terms[0] if terms else ZERO


def subtract(whole: Expr, *parts: Expr) -> Expr:
    """Return `whole` minus each of `parts`."""
    return add([whole, *(Minus((part,)) for part in parts)])


def factors_of(expr: Expr) -> list[Expr]:
    """Return the numerators of a product, without its divisors. Any other node is its own one factor."""
    return expr.numerators if isinstance(expr, Product) else [expr]


def exact(value: float) -> Number:
    """Return the `Number` of the shortest decimal that rounds to `value`."""
    return Number(Fraction(repr(float(value))))
