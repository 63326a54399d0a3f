"""Expressions as exact ratios, with their derivatives."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from compartc.analysis.exact.field import Budget, Field, NoFormula, Rational
from compartc.analysis.exact.frozen import Frozen
from compartc.language import expressions as ex
from compartc.model.chains import Followed
from compartc.model.evaluate import evaluate

State = Mapping[str, float]

_X = ex.Name("x")
_ARGUMENT = ex.Name("`x")  # no name in a spec holds a backtick
_LARGEST_PLAIN_POWER = 12
_SPARE_GENERATORS = 40


def _call(function: str, argument: ex.Expr = _X) -> ex.Expr:
    return ex.Call((argument,), function)


_DERIVATIVES = {
    "exp": _call("exp"),
    "log": ex.multiply([], [_X]),
    "log10": ex.multiply([], [_X, _call("log", ex.exact(10))]),
    "sin": _call("cos"),
    "cos": ex.Minus((_call("sin"),)),
    "tan": ex.add([ex.ONE, ex.multiply([_call("tan")] * 2)]),
    "tanh": ex.subtract(ex.ONE, ex.multiply([_call("tanh")] * 2)),
    "sinh": _call("cosh"),
    "cosh": _call("sinh"),
    "atan": ex.multiply([], [ex.add([ex.ONE, ex.multiply([_X, _X])])]),
    "floor": ex.ZERO,
    "ceil": ex.ZERO,
}


class Dual(NamedTuple):
    """A value, and its derivatives by some compartments."""

    value: Rational
    slopes: dict[str, Rational]


class Undecided(Exception):
    """A `min`, `max`, `abs` or condition of the state has no side yet. The arguments: it, and how many."""


def no_state() -> State:
    raise NoFormula


class Expander:
    """Parameters are generators, or with `as_numbers` their values.

    Conditions of the state are settled at `state()`, or else by `sides`.
    """

    # Whether results must hold at other values too, so that no condition on the parameters can be settled.
    is_general = False

    def __init__(
        self,
        frozen: Frozen,
        budget: Budget,
        state: Callable[[], State],
        as_numbers: bool = False,
        sides: Mapping[ex.Expr, int] | None = None,
    ) -> None:
        self.frozen, self.graph, self.state = frozen, frozen.graph, state
        self.field = field = Field(len(frozen.parameters) + len(frozen.initial) + _SPARE_GENERATORS, budget)
        self.as_numbers, self._sides = as_numbers, sides
        self.bound: dict[ex.Expr, Dual] = {}
        self.forget_lets()
        # The generators that are to be solved for. No function of them may become a generator itself.
        self.unknowns: list[int] = []
        for name, value in frozen.parameters.items():
            self.bind(name, field.number(value) if as_numbers else field.generator(ex.Name(name), value))
        for name in self.graph.compartments.keys() - frozen.infection.active:  # only idle flows read these
            self.bind(name, field.zero)
        for name in ("t", *self.graph.inputs):
            self.bind(name, field.number(frozen.point.values[name]))

    def forget_lets(self) -> None:
        self._of_let = Followed[str, Dual](lambda name: self.dual(self.graph.lets[name].value))

    def bind(self, name: str, value: Rational, varies: bool = False) -> None:
        self.bound[ex.Name(name)] = Dual(value, {name: self.field.one} if varies else {})

    def unknown(self, name: str, value: float = 1.0) -> None:
        self.unknowns.append(self.field.position(ex.Name(name), value))
        self.bind(name, self.field.generator(ex.Name(name)))

    def rates(self, names: list[str]) -> list[Dual]:
        """The rate of change of each of these compartments."""
        terms: dict[str, list[tuple[Rational, Dual]]] = {name: [] for name in names}
        for flow in self.graph.flows:
            if changes := {name: change for name, change in flow.changes.items() if name in terms}:
                rate = self.dual(flow.rate)
                for name, change in changes.items():
                    terms[name].append((self.field.number(change), rate))
        return [self.combine(parts) for parts in terms.values()]

    def __call__(self, expr: ex.Expr) -> Rational:
        return self.dual(expr).value

    def combine(self, terms: list[tuple[Rational, Dual]], value: Rational | None = None) -> Dual:
        """The sum of weights times terms; or `value`, with that sum's derivatives."""
        zero, slopes = self.field.zero, dict[str, Rational]()
        for weight, term in terms:
            for name, slope in term.slopes.items() if weight else ():
                slopes[name] = slopes.get(name, zero) + weight * slope
        if value is None:
            value = sum((weight * term.value for weight, term in terms), zero)
        return Dual(value, {name: slope for name, slope in slopes.items() if slope})

    def dual(self, expr: ex.Expr) -> Dual:
        field = self.field
        match expr:
            case ex.Number(value):
                return Dual(field.number(value), {})
            case ex.Name() | ex.Summary() if expr in self.bound:
                return self.bound[expr]
            case ex.Name(name) if name in self.graph.lets:
                return self._of_let(name)
            case ex.Tally():
                return Dual(field.zero, {})
            case ex.Summary(_, "dfe", name) if name:
                return Dual(field.generator(expr, self.state()[name]), {})
            case ex.Sum(terms):
                return self.combine([(field.one, self.dual(term)) for term in terms])
            case ex.Minus((operand,)):
                return self.combine([(-field.one, self.dual(operand))])
            case ex.Product():
                return self._product(expr)
            case ex.Power((base, exponent)):
                return self._power(self.dual(base), self.dual(exponent))
            case ex.Call((base,), "sqrt"):
                return self._as_written(expr, self._power(self.dual(base), Dual(field.number(0.5), {})))
            case ex.If((condition, then, otherwise)):
                return self.dual(then if self._number(condition) else otherwise)
            case ex.Compare() | ex.And() | ex.Or() | ex.Not():
                return Dual(field.number(self._number(expr)), {})
            case ex.Call():
                return self._call(expr)
        raise NoFormula

    def _as_written(self, root: ex.Call, found: Dual) -> Dual:
        """Multiplied out, `(a - b)^2 + 4 * c` would be hard to recognise."""
        if set(ex.names_in(root)) <= self.frozen.parameters.keys() and not found.value.is_number:
            self.field.meanings[found.value.top.degrees().index(1)] = root
        return found

    def _reads_state(self, expr: ex.Expr) -> bool:
        return not self.graph.reads(expr).isdisjoint(self.graph.compartments)

    def _number(self, expr: ex.Expr) -> float:
        if self.graph.summaries(expr):
            raise NoFormula
        if (
            self.is_general
            and not self._reads_state(expr)
            and self.graph.reads(expr) & self.frozen.parameters.keys()
        ):
            raise NoFormula
        if self._sides is not None and self._reads_state(expr):
            return float(self._side(expr, 2))
        return (self.frozen.at(self.state()) if self._reads_state(expr) else self.frozen.point)(expr)

    def _side(self, switch: ex.Expr, count: int) -> int:
        if switch not in (sides := self._sides or {}):
            raise Undecided(switch, count)
        return sides[switch]

    def _product(self, expr: ex.Product) -> Dual:
        result = Dual(self.field.one, {})
        for factor in map(self.dual, expr.numerators):
            result = self.combine(
                [(factor.value, result), (result.value, factor)], result.value * factor.value
            )
        for divisor in map(self.dual, expr.denominators) if result.value or result.slopes else ():
            inverse = self.field.one / divisor.value
            value = result.value * inverse
            result = self.combine([(inverse, result), (-value * inverse, divisor)], value)
        return result

    def _power(self, base: Dual, exponent: Dual) -> Dual:
        field, power = self.field, float(exponent.value)
        if exponent.value.is_number and power.is_integer() and abs(power) <= _LARGEST_PLAIN_POWER:
            value = base.value ** int(power)
            terms = [(exponent.value * base.value ** int(power - 1), base)] if power else []
        elif not base.value:
            if base.slopes and power < 1:
                raise NoFormula
            value, terms = field.zero, [(field.number(float(power == 1)), base)]
        else:
            is_root = exponent.value == field.number(0.5)
            shape = _call("sqrt") if is_root else ex.Power((_X, ex.Name("y")))
            value = self._opaque(shape, {"x": base.value, "y": exponent.value})
            terms = [(exponent.value * value / base.value, base)]
        if exponent.slopes and value:
            terms.append((value * self._opaque(_call("log"), {"x": base.value}), exponent))
        return self.combine(terms, value)

    def _call(self, call: ex.Call) -> Dual:
        function, operands = call.function, call.operands
        if function in ("min", "max", "abs") and (function == "abs" or self._reads_state(call)):
            options = (*operands, ex.Minus(operands)) if function == "abs" else operands
            if self._sides is not None and self._reads_state(call):
                return self.dual(options[self._side(call, len(options))])
            return self.dual((min if function == "min" else max)(options, key=self._number))
        duals = {f"x{i or ''}": self.dual(operand) for i, operand in enumerate(operands)}
        if function in ("min", "max"):
            duals = dict(zip(duals, sorted(duals.values(), key=lambda dual: -float(dual.value)), strict=True))
        shape = ex.Call(tuple(map(ex.Name, duals)), function)
        value = self._opaque(shape, {name: dual.value for name, dual in duals.items()})
        if not any(dual.slopes for dual in duals.values()):
            return Dual(value, {})
        if function not in _DERIVATIVES:
            raise NoFormula
        self.bind(_ARGUMENT.name, duals["x"].value)
        return self.combine(
            [(self(ex.substitute(_DERIVATIVES[function], {"x": _ARGUMENT})), duals["x"])], value
        )

    def _opaque(self, shape: ex.Expr, arguments: dict[str, Rational]) -> Rational:
        """A generator for a function's value, unless that is a plain number."""
        if any(argument.reads(self.unknowns) for argument in arguments.values()):
            raise NoFormula
        value = evaluate(shape, lambda name: float(arguments[name]))
        is_plain = self.as_numbers or value.is_integer()
        if is_plain and all(argument.is_number for argument in arguments.values()):
            return self.field.number(value)
        formulas = {name: self.field.formula(argument) for name, argument in arguments.items()}
        return self.field.generator(ex.substitute(shape, formulas), value)
