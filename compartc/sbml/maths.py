"""MathML, as libSBML holds it, to the language's expressions."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Container
from typing import Any, NamedTuple

import libsbml

from compartc.language import expressions as ex

KINDS = {
    getattr(libsbml, name): name[4:].lower().removeprefix("function_")
    for name in dir(libsbml)
    if name.startswith("AST_") and not name.startswith("AST_TYPECODE")
}
RELATIONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
# By SBML's name, those that the language has too.
FUNCTIONS = (
    {name: name for name in ("exp", "abs", "floor", "factorial", *_TRIGONOMETRIC)}
    | {f"arc{name}": f"a{name}" for name in _TRIGONOMETRIC}
    | {"ln": "log", "ceiling": "ceil"}
)
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_AVOGADRO, _MOST_NODES = 6.02214179e23, 2_000_000
_TRUE, _FALSE = (ex.Compare((ex.ONE, other), "==") for other in (ex.ONE, ex.ZERO))


class Unsupported(Exception):
    """Its argument names what was met."""


class Scope(NamedTuple):
    """What an id means, what its rate of change is, and what time it is."""

    value: Callable[[str], ex.Expr]
    rate: Callable[[str], ex.Expr]
    time: ex.Expr
    # Whether this is no later than the start; the scope at such a time; and whether a formula never changes.
    is_early: bool
    earlier: Callable[[ex.Expr], "Scope"]
    is_fixed: Callable[[ex.Expr], bool]


def call(function: str, *arguments: ex.Expr) -> ex.Expr:
    return ex.Call(arguments, function)


def number(value: float) -> ex.Expr:
    if not math.isfinite(value):
        raise Unsupported("an infinite or undefined number")
    return ex.Minus((ex.exact(-value),)) if value < 0 else ex.exact(value + 0.0)


def truth(expr: ex.Expr) -> ex.Expr:
    return (
        expr if isinstance(expr, ex.Compare | ex.And | ex.Or | ex.Not) else ex.Compare((expr, ex.ZERO), "!=")
    )


class Converter:
    def __init__(self, model: Any, sizes: Container[str], rate_functions: Container[str]) -> None:
        """`sizes` are the names of SBML's compartments, which cancel where they can."""
        self._functions = {item.getId(): item for item in model.function_definitions}
        self._rate_functions = rate_functions
        self._sizes = sizes
        self._budget = _MOST_NODES
        self._has_own_pi = model.getElementBySId("pi") is not None

    def __call__(self, node: Any, scope: Scope, depth: int = 0) -> ex.Expr:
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

        def inside(outer: Scope, values: list[ex.Expr]) -> Scope:
            return outer._replace(
                value=lambda name: values[_position(names, name)],
                rate=lambda name: _rate(outer, children[_position(names, name)]),
                earlier=lambda time: inside(
                    early := outer.earlier(time), [self(x, early, depth + 1) for x in children]
                ),
            )

        return self(definition.getBody(), inside(scope, arguments), depth + 1)

    def _delay(self, delayed: ex.Expr, length: ex.Expr, earlier: list[ex.Expr], scope: Scope) -> ex.Expr:
        """`earlier` has its value at the start and before, when only assignments follow the time."""
        first, history = earlier
        if scope.is_early:
            return ex.substitute(history, {"t": ex.subtract(scope.time, length)})
        if not scope.is_fixed(length):
            raise Unsupported("a delay whose length changes")
        return call("delay", delayed, length, *[history] * (history != first))

    def _operation(self, kind: str, xs: list[ex.Expr], node: Any) -> ex.Expr:
        if not node.hasCorrectNumberArguments():
            raise Unsupported(f"`{kind}` with {len(xs)} arguments")
        if kind in FUNCTIONS:
            return call(FUNCTIONS[kind], *xs)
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
            return _logic(kind.removeprefix("logical_"), list(map(truth, xs)))
        return self._arithmetic(kind, xs, node)

    def _arithmetic(self, kind: str, xs: list[ex.Expr], node: Any) -> ex.Expr:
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
                return (
                    call("log10", xs[-1])
                    if is_common
                    else self.product([call("log", xs[1])], [call("log", xs[0])])
                )
            case "min" | "max":
                return call(kind, *xs) if len(xs) > 1 else xs[0]
            case "quotient" | "rem":
                ratio = self.product(xs[:1], xs[1:])
                whole = ex.If((ex.Compare((ratio, ex.ZERO), "<"), call("ceil", ratio), call("floor", ratio)))
                return (
                    whole
                    if kind == "quotient"
                    else self.total([xs[0], ex.Minus((self.product([xs[1], whole], []),))])
                )
            case "piecewise":  # where no piece holds, SBML leaves the value open
                pieces = reversed(list(zip(xs[::2], xs[1::2], strict=False)))
                return functools.reduce(
                    lambda rest, x: ex.If((truth(x[1]), x[0], rest)),
                    pieces,
                    xs[-1] if len(xs) % 2 else ex.ZERO,
                )
            case "constant_pi":
                return ex.exact(math.pi) if self._has_own_pi else call("pi")
        constants = {"constant_e": call("exp", ex.ONE), "constant_true": _TRUE, "constant_false": _FALSE}
        if found := (constants | {"name_avogadro": ex.exact(_AVOGADRO)}).get(kind):
            return found
        raise Unsupported(f"the function `{node.getName() or kind}`")

    def product(self, above: list[ex.Expr], below: list[ex.Expr]) -> ex.Expr:
        """Flat, and with the sizes of compartments cancelled."""
        sides: tuple[list[ex.Expr], list[ex.Expr]] = [], []
        for factor, side in (*((x, 0) for x in above), *((x, 1) for x in below)):
            is_open = isinstance(factor, ex.Product) and bool(
                not side or self._size_names(list(factor.operands))
            )
            sides[side].extend(factor.numerators if isinstance(factor, ex.Product) and is_open else [factor])
            sides[1 - side].extend(factor.denominators if isinstance(factor, ex.Product) and is_open else [])
        for size in (Counter(self._size_names(sides[0])) & Counter(self._size_names(sides[1]))).elements():
            for factors in sides:
                factors.remove(size)
        if ex.ZERO in sides[0] and len(self._size_names(sides[0])) == len(sides[0]) - 1 and not sides[1]:
            return ex.ZERO
        top, bottom = ([factor for factor in factors if factor != ex.ONE] for factors in sides)
        return ex.multiply(top, bottom)

    def _size_names(self, factors: list[ex.Expr]) -> list[ex.Expr]:
        return [x for x in factors if isinstance(x, ex.Name) and x.name in self._sizes]

    def total(self, terms: list[ex.Expr]) -> ex.Expr:
        """Flat, and with a size that divides every term taken out."""
        terms = [
            x
            for term in terms
            for x in (term.operands if isinstance(term, ex.Sum) else [term])
            if x != ex.ZERO
        ]
        bare = [term.operands[0] if isinstance(term, ex.Minus) else term for term in terms]
        divisors = [set(self._size_names(getattr(term, "denominators", []))) for term in bare]
        if len(terms) < 2 or not (shared := sorted(set.intersection(*divisors), key=repr)):
            return ex.add(terms)
        scaled = (self.product([x, shared[0]], []) for x in bare)
        return self.product(
            [
                self.total(
                    [
                        x if term is old else ex.Minus((x,))
                        for x, term, old in zip(scaled, terms, bare, strict=True)
                    ]
                )
            ],
            shared[:1],
        )


def _operands(node: Any) -> list[Any]:
    """libSBML nests a long sum or product two at a time."""
    found: list[Any] = []
    is_chain = KINDS.get(node.getType()) in ("plus", "times", "logical_and", "logical_or")
    kind = node.getType()
    while True:
        children = [node.getChild(k) for k in range(node.getNumChildren())]
        if not (is_chain and children and children[0].getType() == kind):
            return children + found[::-1]
        node = children[0]
        found += children[:0:-1]


def _rate(scope: Scope, node: Any) -> ex.Expr:
    if KINDS.get(node.getType()) != "name":
        raise Unsupported("`rateOf` a formula")
    return scope.rate(node.getName())


def _position(names: list[str], name: str) -> int:
    if name not in names:
        raise Unsupported(f"a function that reads `{name}`, which is none of its arguments,")
    return names.index(name)


def _joined(kind: type[ex.Operation], parts: list[ex.Expr], empty: ex.Expr) -> ex.Expr:
    return kind(tuple(parts)) if len(parts) > 1 else parts[0] if parts else empty


def _logic(word: str, parts: list[ex.Expr]) -> ex.Expr:
    if word == "xor":
        return functools.reduce(lambda a, b: ex.Compare((a, b), "!="), parts) if parts else _FALSE
    if word in ("not", "implies"):
        return _joined(ex.Or, [ex.Not((parts[0],)), *parts[1:]], _FALSE)
    return _joined(ex.And, parts, _TRUE) if word == "and" else _joined(ex.Or, parts, _FALSE)
