"""Conversion of MathML, as libSBML holds it, to the language's expressions.

A size is the volume of an SBML compartment, by which an amount is divided to give a concentration.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Container
from typing import Any, NamedTuple

import libsbml

from compartc.language import expressions as ex
from compartc.model.functions import FUNCTIONS

KINDS = {
    getattr(libsbml, name): name[4:].lower().removeprefix("function_")
    for name in dir(libsbml)
    if name.startswith("AST_") and not name.startswith("AST_TYPECODE")
}
RELATIONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
# The language's name for each function of MathML that it has too.
_OWN_NAMES = {function.name_in("mathml"): name for name, function in FUNCTIONS.items()}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_AVOGADRO, _MOST_NODES = 6.02214179e23, 2_000_000
_TRUE, _FALSE = (ex.Compare((ex.ONE, other), "==") for other in (ex.ONE, ex.ZERO))


class Unsupported(Exception):
    """A formula cannot be imported. The argument names what was met, for the message."""


class FormulaScope(NamedTuple):
    """The context in which a formula is converted.

    Attributes:
        value: Returns what an id means.
        rate: Returns the rate of change of an id.
        time: What time it is.
        is_early: Whether that is no later than the start.
        earlier: Returns the scope at such an early time.
        is_fixed: Returns whether a formula never changes.
    """

    value: Callable[[str], ex.Expr]
    rate: Callable[[str], ex.Expr]
    time: ex.Expr
    is_early: bool
    earlier: Callable[[ex.Expr], "FormulaScope"]
    is_fixed: Callable[[ex.Expr], bool]


def call(function: str, *arguments: ex.Expr) -> ex.Expr:
    return ex.Call(arguments, function)


def number(value: float) -> ex.Expr:
    if not math.isfinite(value):
        raise Unsupported("an infinite or undefined number")
    return ex.Minus((ex.exact(-value),)) if value < 0 else ex.exact(value + 0.0)


def as_condition(expr: ex.Expr) -> ex.Expr:
    """Return an expression as a condition. A number is true unless it is 0."""
    if isinstance(expr, ex.Compare | ex.And | ex.Or | ex.Not):
        return expr
    return ex.Compare((expr, ex.ZERO), "!=")


class Converter:
    """A converter of one model's formulas, which inlines the functions that the model defines.

    `sizes` are the names of SBML's compartments, which cancel where they can. `rate_functions` are the ids of
    the functions that stand for `rateOf`.
    """

    def __init__(self, model: Any, sizes: Container[str], rate_functions: Container[str]) -> None:
        self._functions = {item.getId(): item for item in model.function_definitions}
        self._rate_functions = rate_functions
        self._sizes = sizes
        self._budget = _MOST_NODES
        self._has_own_pi = model.getElementBySId("pi") is not None

    def __call__(self, node: Any, scope: FormulaScope, depth: int = 0) -> ex.Expr:
        """Return the expression for a node.

        Raise `Unsupported` if there is none, or it would be too large.
        """
        self._budget -= 1
        if self._budget < 0 or depth > 300:
            raise Unsupported("a formula that is so large or deep, or a function that calls itself,")
        kind = KINDS.get(node.getType(), "")
        if kind == "name":
            return scope.value(node.getName())
        if node.isNumber():
            return number(node.getValue())
        if kind == "name_time":
            return scope.time
        children = _operands(node)
        is_rate = kind == "rate_of" or (kind == "function" and node.getName() in self._rate_functions)
        if is_rate and len(children) == 1:
            return _rate(scope, children[0])
        arguments = [self(child, scope, depth + 1) for child in children]
        if kind == "delay" and len(children) == 2:
            earlier = [self(children[0], scope.earlier(x), depth + 1) for x in (ex.ZERO, ex.Name("t"))]
            return self._delay(arguments[0], arguments[1], earlier, scope)
        if kind != "function":
            return self._operation(kind, arguments, node)
        definition = self._functions.get(node.getName())
        if not definition or not definition.getBody() or definition.getNumArguments() != len(arguments):
            raise Unsupported(f"the call of `{node.getName()}`, which fits no definition,")
        names = [definition.getArgument(k).getName() for k in range(len(arguments))]
        self._budget -= sum(sum(1 for _ in itertools.islice(ex.walk(x), _MOST_NODES)) for x in arguments)

        def inside(outer: FormulaScope, values: list[ex.Expr]) -> FormulaScope:
            """Return the scope of the function's body, in which its arguments have these values."""
            return outer._replace(
                value=lambda name: values[_position(names, name)],
                rate=lambda name: _rate(outer, children[_position(names, name)]),
                earlier=lambda time: inside(
                    early := outer.earlier(time), [self(x, early, depth + 1) for x in children]
                ),
            )

        return self(definition.getBody(), inside(scope, arguments), depth + 1)

    def _delay(
        self, delayed: ex.Expr, length: ex.Expr, earlier: list[ex.Expr], scope: FormulaScope
    ) -> ex.Expr:
        """Return the expression for `delayed` as it was `length` ago.

        `earlier` holds its value at the start, and its history before that, when only assignments follow the
        time.
        """
        first, history = earlier
        if scope.is_early:
            return ex.substitute(history, {"t": ex.subtract(scope.time, length)})
        if not scope.is_fixed(length):
            raise Unsupported("a delay whose length changes")
        if history != first:
            return call("delay", delayed, length, history)
        return call("delay", delayed, length)

    def _operation(self, kind: str, xs: list[ex.Expr], node: Any) -> ex.Expr:
        """Return the expression for a built-in operator or function, given its converted arguments `xs`."""
        if not node.hasCorrectNumberArguments():
            raise Unsupported(f"`{kind}` with {len(xs)} arguments")
        if kind in _OWN_NAMES:
            return call(_OWN_NAMES[kind], *xs)
        if kind in _RECIPROCALS:
            return self.product([], [call(_RECIPROCALS[kind], *xs)])
        if kind.removeprefix("arc") in _RECIPROCALS:
            return call(f"a{_RECIPROCALS[kind[3:]]}", self.product([], xs))
        if kind.startswith("relational_"):
            links: list[ex.Expr] = [
                ex.Compare(pair, RELATIONS[kind.removeprefix("relational_")])
                for pair in itertools.pairwise(xs)
            ]
            return _joined(ex.And, links, _TRUE)
        if kind.startswith("logical_"):
            return _logic(kind.removeprefix("logical_"), list(map(as_condition, xs)))
        return self._arithmetic(kind, xs, node)

    def _arithmetic(self, kind: str, xs: list[ex.Expr], node: Any) -> ex.Expr:
        """Return the expression for an arithmetic operator, a piecewise function or a constant."""
        match kind:
            case "plus":
                return self.total(xs)
            case "minus":
                return self.total([*xs[:-1], ex.Minus((xs[-1],))])
            case "times":
                return self.product(xs, [])
            case "divide":
                return self.product(xs[:1], xs[1:])
            case "power":
                return ex.Power(tuple(xs))
            case "root":
                is_square = len(xs) == 1 or xs[0] == ex.exact(2)
                return call("sqrt", xs[-1]) if is_square else ex.Power((xs[1], self.product([], xs[:1])))
            case "log":
                is_common = len(xs) == 1 or xs[0] == ex.exact(10)
                if is_common:
                    return call("log10", xs[-1])
                return self.product([call("log", xs[1])], [call("log", xs[0])])
            case "min" | "max":
                return call(kind, *xs) if len(xs) > 1 else xs[0]
            case "quotient" | "rem":
                ratio = self.product(xs[:1], xs[1:])
                whole = ex.If((ex.Compare((ratio, ex.ZERO), "<"), call("ceil", ratio), call("floor", ratio)))
                if kind == "quotient":
                    return whole
                return self.total([xs[0], ex.Minus((self.product([xs[1], whole], []),))])
            case "piecewise":  # where no piece holds, SBML leaves the value open
                result = xs[-1] if len(xs) % 2 else ex.ZERO
                for value, condition in reversed(list(zip(xs[::2], xs[1::2], strict=False))):
                    result = ex.If((as_condition(condition), value, result))
                return result
            case "constant_pi":
                return ex.exact(math.pi) if self._has_own_pi else call("pi")
            case "constant_e":
                return call("exp", ex.ONE)
            case "constant_true":
                return _TRUE
            case "constant_false":
                return _FALSE
            case "name_avogadro":
                return ex.exact(_AVOGADRO)
        raise Unsupported(f"the function `{node.getName() or kind}`")

    def product(self, above: list[ex.Expr], below: list[ex.Expr]) -> ex.Expr:
        """Return the product of `above` over that of `below`, flattened, and with sizes cancelled."""
        top: list[ex.Expr] = []
        bottom: list[ex.Expr] = []
        for factor in above:
            if isinstance(factor, ex.Product):
                top.extend(factor.numerators)
                bottom.extend(factor.denominators)
            else:
                top.append(factor)
        for factor in below:
            # A divisor is taken apart only if it has a size that might cancel.
            if isinstance(factor, ex.Product) and self._size_names(list(factor.operands)):
                bottom.extend(factor.numerators)
                top.extend(factor.denominators)
            else:
                bottom.append(factor)
        for size in (Counter(self._size_names(top)) & Counter(self._size_names(bottom))).elements():
            top.remove(size)
            bottom.remove(size)
        if ex.ZERO in top and len(self._size_names(top)) == len(top) - 1 and not bottom:
            return ex.ZERO
        return ex.multiply([x for x in top if x != ex.ONE], [x for x in bottom if x != ex.ONE])

    def _size_names(self, factors: list[ex.Expr]) -> list[ex.Expr]:
        return [x for x in factors if isinstance(x, ex.Name) and x.name in self._sizes]

    def total(self, terms: list[ex.Expr]) -> ex.Expr:
        """Return the sum of the terms, flattened, and with a size that divides every term taken out."""
        terms = [
            x
            for term in terms
            for x in (term.operands if isinstance(term, ex.Sum) else [term])
            if x != ex.ZERO
        ]
        bare = [term.operands[0] if isinstance(term, ex.Minus) else term for term in terms]
        divisors = [set(self._size_names(getattr(term, "denominators", []))) for term in bare]
        shared = set.intersection(*divisors) if len(terms) > 1 else set()
        if not shared:
            return ex.add(terms)
        size = min(shared, key=repr)
        scaled = []
        for term, unsigned in zip(terms, bare, strict=True):
            product = self.product([unsigned, size], [])
            scaled.append(ex.Minus((product,)) if isinstance(term, ex.Minus) else product)
        return self.product([self.total(scaled)], [size])


def _operands(node: Any) -> list[Any]:
    """Return a node's operands as one list, though libSBML nests a long sum or product two at a time."""
    later_operands: list[Any] = []
    is_chain = KINDS.get(node.getType()) in ("plus", "times", "logical_and", "logical_or")
    kind = node.getType()
    while True:
        children = [node.getChild(k) for k in range(node.getNumChildren())]
        if not (is_chain and children and children[0].getType() == kind):
            return children + later_operands[::-1]
        node = children[0]
        later_operands += children[:0:-1]


def _rate(scope: FormulaScope, node: Any) -> ex.Expr:
    if KINDS.get(node.getType()) != "name":
        raise Unsupported("`rateOf` a formula")
    return scope.rate(node.getName())


def _position(names: list[str], name: str) -> int:
    if name not in names:
        raise Unsupported(f"a function that reads `{name}`, which is none of its arguments,")
    return names.index(name)


def _joined(kind: type[ex.Operation], parts: list[ex.Expr], empty: ex.Expr) -> ex.Expr:
    """Return the conditions joined by `and` or `or`, or `empty` if there are none."""
    if not parts:
        return empty
    return kind(tuple(parts)) if len(parts) > 1 else parts[0]


def _logic(word: str, parts: list[ex.Expr]) -> ex.Expr:
    if word == "xor":
        return functools.reduce(lambda a, b: ex.Compare((a, b), "!="), parts) if parts else _FALSE
    if word in ("not", "implies"):
        return _joined(ex.Or, [ex.Not((parts[0],)), *parts[1:]], _FALSE)
    return _joined(ex.And, parts, _TRUE) if word == "and" else _joined(ex.Or, parts, _FALSE)
