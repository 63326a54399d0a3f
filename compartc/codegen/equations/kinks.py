"""Chooses the side of a kink from which JAX takes its slope.

At a tie `jnp.maximum` gives the mean of two slopes, but an empty compartment can only rise. Reverse mode
needs one side for all directions, so it is read off the formula, with all values taken to be positive.
"""

from collections.abc import Iterable

from compartc.codegen.equations.system import EquationSystem, helper_call, negated
from compartc.language import expressions as ex

# How a formula can move as states rise: 1 is up and -1 is down. A constant has neither.
Trend = frozenset[int]

_UP, _DOWN = Trend({1}), Trend({-1})


class KinkSides:
    """Gives a formula of the same value, whose slope at a tie is from the side that rising states enter."""

    def __init__(self, system: EquationSystem) -> None:
        self._trends = dict.fromkeys(system.states, _UP)
        for key, local in system.variables.items():
            self._trends[key] = self._together(local.formulas)

    def __call__(self, formula: ex.Expr) -> ex.Expr:
        result = ex.map_operands(formula, self)
        match formula, result:
            case ex.Call((x,), "abs"), ex.Call((operand,)) if self._trend(x) == _DOWN:
                # At 0, `jnp.abs` has the slope of its operand.
                return ex.Call((negated(operand),), "abs")
            case ex.Call((a, b), "min" | "max" as function), ex.Call(operands):
                if lead := self._lead(a, b):
                    is_first = (lead > 0) == (function == "max")
                    return helper_call(function, *(operands if is_first else operands[::-1]))
        return result

    def _lead(self, a: ex.Expr, b: ex.Expr) -> int:
        """Return 1 if rising states take a above b, -1 if they take it below, and 0 if that is not known."""
        first, second = self._trend(a), self._trend(b)
        difference = first | _opposite(second)
        if len(difference) == 1:
            return min(difference)
        # Against a constant, a rate such as S * I / N counts as rising: from 0 it can do nothing else.
        return bool(first) - bool(second)

    def _together(self, formulas: Iterable[ex.Expr]) -> Trend:
        return Trend().union(*map(self._trend, formulas))

    def _trend(self, formula: ex.Expr) -> Trend:
        match formula:
            case ex.Name(name):
                return self._trends.get(name, Trend())
            case ex.Minus((operand,)) | ex.Power((operand, ex.Minus())):
                return _opposite(self._trend(operand))
            case ex.Product():
                trend = self._together(formula.numerators) | _opposite(self._together(formula.denominators))
                # The sign of a constant factor, as in `-k * I`, turns the whole product.
                signs = sum(isinstance(x, ex.Minus) and not self._trend(x) for x in formula.operands)
                return _opposite(trend) if signs % 2 else trend
            case ex.If((_, *branches)):
                return self._together(branches)
            case ex.Sum() | ex.Power() | ex.Total() | ex.Call():
                return self._together(formula.operands)
        return Trend()


def _opposite(trend: Trend) -> Trend:
    return Trend(-direction for direction in trend)
