"""Expansion of a model's expressions into exact rational functions, with forward-mode derivatives.

A switch is a `min`, `max`, `abs` or condition that depends on the state, and a side is one of its branches.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from compartc.analysis.exact.rational_functions import Budget, FunctionField, NoFormula, RationalFunction
from compartc.analysis.frozen_model import FrozenModel
from compartc.language import expressions as ex
from compartc.model.evaluate import evaluate
from compartc.model.functions import FUNCTIONS
from compartc.model.recursion import RecursiveMemo

State = Mapping[str, float]

_X = ex.Name("x")
_ARGUMENT = ex.Name("`x")  # no name in a spec holds a backtick
_LARGEST_PLAIN_POWER = 12
_SPARE_GENERATORS = 40


def _call(function: str, argument: ex.Expr = _X) -> ex.Expr:
    return ex.Call((argument,), function)


class Dual(NamedTuple):
    """A dual number: a value, and its non-zero partial derivatives by the name of the compartment."""

    value: RationalFunction
    partials: dict[str, RationalFunction]


class UndecidedSwitch(Exception):
    """No side has been chosen for a switch. The arguments are the switch and its number of sides."""


def no_state() -> State:
    """Raise NoFormula. This is the `state` of an Expander whose results must not rest on one."""
    raise NoFormula


class Expander:
    """Converts expressions to rational functions. Calling it returns an expression's value.

    Parameters become generators, or with `as_numbers` their values. Switches take the branch that `sides`
    gives if there is such a mapping, and otherwise the one that holds at `state()`.
    """

    # Whether results must hold at other values too, so that no condition on the parameters can be settled.
    is_general = False

    def __init__(
        self,
        frozen: FrozenModel,
        budget: Budget,
        state: Callable[[], State],
        as_numbers: bool = False,
        sides: Mapping[ex.Expr, int] | None = None,
    ) -> None:
        self.frozen = frozen
        self.graph = frozen.graph
        self.state = state
        self.field = field = FunctionField(
            len(frozen.parameters) + len(frozen.initial) + _SPARE_GENERATORS, budget
        )
        self.as_numbers = as_numbers
        self._sides = sides
        self.bindings: dict[ex.Expr, Dual] = {}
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
        """Clear the cache of expanded lets."""
        self._expanded_let = RecursiveMemo[str, Dual](lambda name: self.dual(self.graph.lets[name].value))

    def bind(self, name: str, value: RationalFunction, varies: bool = False) -> None:
        """Give a name a value. If it `varies`, derivatives with respect to it are tracked."""
        self.bindings[ex.Name(name)] = Dual(value, {name: self.field.one} if varies else {})

    def unknown(self, name: str, value: float = 1.0) -> None:
        """Make a name a generator that is to be solved for, with this present value."""
        self.unknowns.append(self.field.index_of(ex.Name(name), value))
        self.bind(name, self.field.generator(ex.Name(name)))

    def rates(self, names: list[str]) -> list[Dual]:
        """Return the rate of change of each of these compartments."""
        terms: dict[str, list[tuple[RationalFunction, Dual]]] = {name: [] for name in names}
        for flow in self.graph.flows:
            if changes := {name: change for name, change in flow.changes.items() if name in terms}:
                rate = self.dual(flow.rate)
                for name, change in changes.items():
                    terms[name].append((self.field.number(change), rate))
        return [self.combine(parts) for parts in terms.values()]

    def __call__(self, expr: ex.Expr) -> RationalFunction:
        return self.dual(expr).value

    def combine(
        self, terms: list[tuple[RationalFunction, Dual]], value: RationalFunction | None = None
    ) -> Dual:
        """Return the sum of weight × term over the pairs, or `value` with that sum's derivatives."""
        zero = self.field.zero
        partials = dict[str, RationalFunction]()
        for weight, term in terms:
            if not weight:
                continue
            for name, derivative in term.partials.items():
                partials[name] = partials.get(name, zero) + weight * derivative
        if value is None:
            value = sum((weight * term.value for weight, term in terms), zero)
        return Dual(value, {name: derivative for name, derivative in partials.items() if derivative})

    def dual(self, expr: ex.Expr) -> Dual:
        """Return an expression's value and derivatives. Raise NoFormula if it is no rational function."""
        field = self.field
        match expr:
            case ex.Number(value):
                return Dual(field.number(value), {})
            case ex.Name() | ex.Summary() if expr in self.bindings:
                return self.bindings[expr]
            case ex.Name(name) if name in self.graph.lets:
                return self._expanded_let(name)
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
                return self.dual(then if self._decide(condition) else otherwise)
            case ex.Compare() | ex.And() | ex.Or() | ex.Not():
                return Dual(field.number(self._decide(expr)), {})
            case ex.Call():
                return self._call(expr)
        raise NoFormula

    def _as_written(self, root: ex.Call, expanded: Dual) -> Dual:
        """Return `expanded`, having made a root of parameters print as the spec writes it.

        Multiplied out, `(a - b)^2 + 4 * c` would be hard to recognise.
        """
        if set(ex.names_in(root)) <= self.frozen.parameters.keys() and not expanded.value.is_number:
            self.field.meanings[expanded.value.numerator.degrees().index(1)] = root
        return expanded

    def _reads_state(self, expr: ex.Expr) -> bool:
        return not self.graph.reads(expr).isdisjoint(self.graph.compartments)

    def _decide(self, expr: ex.Expr) -> float:
        """Return the numerical value of a condition or operand that decides a branch."""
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
        point = self.frozen.at(self.state()) if self._reads_state(expr) else self.frozen.point
        return point(expr)

    def _side(self, switch: ex.Expr, count: int) -> int:
        """Return the index of the side chosen for a switch, which has `count` sides."""
        sides = self._sides or {}
        if switch not in sides:
            raise UndecidedSwitch(switch, count)
        return sides[switch]

    def _product(self, expr: ex.Product) -> Dual:
        """Expand a product. If its numerator and that one's derivatives are 0, so is the result."""
        result = Dual(self.field.one, {})
        for factor in map(self.dual, expr.numerators):
            result = self.combine(
                [(factor.value, result), (result.value, factor)], result.value * factor.value
            )
        if not (result.value or result.partials):
            return result
        for divisor in map(self.dual, expr.denominators):
            inverse = self.field.one / divisor.value
            value = result.value * inverse
            result = self.combine([(inverse, result), (-value * inverse, divisor)], value)
        return result

    def _power(self, base: Dual, exponent: Dual) -> Dual:
        """Expand a power. A small whole one is multiplied out, and others become generators."""
        field = self.field
        power = float(exponent.value)
        if exponent.value.is_number and power.is_integer() and abs(power) <= _LARGEST_PLAIN_POWER:
            value = base.value ** int(power)
            terms = [(exponent.value * base.value ** int(power - 1), base)] if power else []
        elif not base.value:
            if base.partials and power < 1:
                raise NoFormula
            value = field.zero
            terms = [(field.number(float(power == 1)), base)]
        else:
            is_root = exponent.value == field.number(0.5)
            shape = _call("sqrt") if is_root else ex.Power((_X, ex.Name("y")))
            value = self._as_generator(shape, {"x": base.value, "y": exponent.value})
            terms = [(exponent.value * value / base.value, base)]
        if exponent.partials and value:
            terms.append((value * self._as_generator(_call("log"), {"x": base.value}), exponent))
        return self.combine(terms, value)

    def _call(self, call: ex.Call) -> Dual:
        """Expand a call: a switch as the branch that holds, and another function as a generator."""
        function, operands = call.function, call.operands
        if function in ("min", "max", "abs") and (function == "abs" or self._reads_state(call)):
            options = (*operands, ex.Minus(operands)) if function == "abs" else operands
            if self._sides is not None and self._reads_state(call):
                return self.dual(options[self._side(call, len(options))])
            return self.dual((min if function == "min" else max)(options, key=self._decide))
        duals = {f"x{i or ''}": self.dual(operand) for i, operand in enumerate(operands)}
        if function in ("min", "max"):
            duals = dict(zip(duals, sorted(duals.values(), key=lambda dual: -float(dual.value)), strict=True))
        shape = ex.Call(tuple(map(ex.Name, duals)), function)
        value = self._as_generator(shape, {name: dual.value for name, dual in duals.items()})
        if not any(dual.partials for dual in duals.values()):
            return Dual(value, {})
        if function not in FUNCTIONS or not FUNCTIONS[function].derivative:
            raise NoFormula
        self.bind(_ARGUMENT.name, duals["x"].value)
        return self.combine([(self(FUNCTIONS[function].derivative_at(_ARGUMENT)), duals["x"])], value)

    def _as_generator(self, shape: ex.Expr, arguments: dict[str, RationalFunction]) -> RationalFunction:
        """Return a generator that stands for a function's value, unless that is a plain number.

        `shape` is the function applied to placeholder names, and `arguments` gives the value of each name.
        """
        if any(argument.depends_on(self.unknowns) for argument in arguments.values()):
            raise NoFormula
        try:
            value = evaluate(shape, lambda name: float(arguments[name]))
        except OverflowError:  # an argument is too large for a float
            raise NoFormula from None
        is_plain = self.as_numbers or value.is_integer()
        if is_plain and all(argument.is_number for argument in arguments.values()):
            return self.field.number(value)
        formulas = {name: self.field.formula(argument) for name, argument in arguments.items()}
        return self.field.generator(ex.substitute(shape, formulas), value)
