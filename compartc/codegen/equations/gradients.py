"""The Jacobian by the chain rule, in forward mode: each variable gets its gradient by the state.

A gradient is an array with one more axis than its variable. That axis comes first and runs over the state.
"""

from collections.abc import Callable, Mapping

from compartc.codegen.equations.system import (
    HELPER,
    EquationSystem,
    Local,
    Term,
    change_key,
    helper_call,
    is_flow_key,
    needed_by,
    negated,
    signed_sum,
)
from compartc.language import expressions as ex
from compartc.model.evaluate import evaluate
from compartc.model.functions import FUNCTIONS

STATE_AXIS = "`state"
# The name of the function that takes a slope which is not finite as 0.
FINITE = "`finite"
DIGAMMA = "`digamma"
_ALWAYS_FINITE = ("abs", "min", "max", "floor", "ceil", "sin", "cos", "atan", "tanh")
_BY_STATE = ex.Index(STATE_AXIS, 0)

# A gradient as a sum: the gradient of each variable or total that a formula reads, and the slope by that.
Slopes = dict[ex.Expr, ex.Expr]


def gradient_key(key: str) -> str:
    return f"`gradient {key}"


def gradients_of(system: EquationSystem, needed: set[str]) -> dict[str, Local]:
    """Return the gradient of each of the `needed` variables that depends on the state, by `gradient_key`."""
    rule = _ChainRule(system)
    gradients = {}
    for key, local in system.variables.items():
        if key not in needed:
            continue
        value = rule.gradient(local.value)
        updates = [Term((_BY_STATE, *x.indices), rule.gradient(x.value)) for x in local.updates]
        updates = [term for term in updates if term.value != ex.ZERO]
        if value != ex.ZERO or updates:
            rule.varying.add(key)
            axes = (STATE_AXIS, *local.axes)
            gradients[gradient_key(key)] = Local(f"grad_{local.stem}", axes, value, tuple(updates))
    return gradients


def has_kink(system: EquationSystem) -> bool:
    """Return whether a rate of change has a `min`, `max` or `abs` of the state."""
    needed = needed_by((ex.Name(change_key(key)) for key in system.states), system.variables)
    formulas = (x for key, local in system.variables.items() if key in needed for x in local.formulas)
    kinks = [
        x for formula in formulas for x in ex.walk(formula) if isinstance(x, ex.Call) and ex.is_switch(x)
    ]
    return not needed_by(kinks, system.variables).isdisjoint(system.states)


def may_not_be_finite(node: ex.Expr) -> bool:
    """Return whether an operation, or its slope, can be infinite or undefined at finite operands."""
    if ex.is_literal(node):
        return False
    match node:
        case ex.Product():
            return not all(map(is_never_zero, node.denominators))
        case ex.Power((_, exponent)):
            return not is_counting_number(exponent)
        case ex.Call(_, function):
            return function.removeprefix(HELPER) not in _ALWAYS_FINITE
    return False


def is_never_zero(formula: ex.Expr) -> bool:
    """Return whether a factor is a number other than 0, or a positive number plus more, as `1 + h * I` is."""
    if ex.is_literal(formula):
        return evaluate(formula) != 0
    if isinstance(formula, ex.Power) and is_counting_number(formula.operands[1]):
        return is_never_zero(formula.operands[0])
    if not isinstance(formula, ex.Sum) or any(isinstance(x, ex.Minus | ex.Index) for x in ex.walk(formula)):
        return False
    return any(isinstance(term, ex.Number) and term.value > 0 for term in formula.operands)


def is_counting_number(formula: ex.Expr) -> bool:
    return isinstance(formula, ex.Number) and formula.value.denominator == 1 and formula.value > 0


class _ChainRule:
    """Differentiates formulas. `varying` has the states, and the variables known to depend on them."""

    def __init__(self, system: EquationSystem) -> None:
        self._variables = system.variables
        self.varying = set(system.states)

    def gradient(self, formula: ex.Expr) -> ex.Expr:
        """Return a formula's gradient, term by term as it is written."""
        terms = formula.operands if isinstance(formula, ex.Sum) else (formula,)
        return signed_sum(_scaled(slope, x) for term in terms for x, slope in self._slopes(term).items())

    def _slopes(self, formula: ex.Expr) -> Slopes:
        match formula:
            case ex.Name(name) if name in self.varying:
                return {ex.Element(gradient_key(name), (_BY_STATE, *ex.indices_of(formula))): ex.ONE}
            case ex.Sum(terms):
                return _added(*map(self._slopes, terms))
            case ex.Minus((operand,)):
                return self._through(operand, negated)
            case ex.Product():
                return _added(*(self._of_factor(formula, k) for k in range(len(formula.operands))))
            case ex.Power((base, exponent)):
                by_exponent = _times(formula, ex.Call((base,), "log"))
                return _added(
                    self._chained(base, _slope_of_power(base, exponent)), self._chained(exponent, by_exponent)
                )
            case ex.If((condition, then, otherwise)):
                return _chosen(condition, self._slopes(then), self._slopes(otherwise))
            case ex.Total((body,), over):
                return self._of_total(body, over)
            case ex.Call(operands) if operands:
                return self._of_call(formula)
        return {}

    def _through(self, operand: ex.Expr, outer: Callable[[ex.Expr], ex.Expr]) -> Slopes:
        return {inner: outer(slope) for inner, slope in self._slopes(operand).items()}

    def _chained(self, operand: ex.Expr, outer_slope: ex.Expr) -> Slopes:
        return self._through(operand, lambda slope: _times(outer_slope, slope))

    def _of_factor(self, product: ex.Product, k: int) -> Slopes:
        """Return the part of the product rule that comes from the k-th operand."""
        factor = product.operands[k]
        others = [
            (x, divides)
            for i, (x, divides) in enumerate(zip(product.operands, product.divides, strict=True))
            if i != k
        ]
        numerators = [x for x, divides in others if not divides]
        denominators = [x for x, divides in others if divides]
        if not product.divides[k]:
            return self._chained(factor, ex.multiply(numerators, denominators))
        squared = ex.Power((factor, ex.exact(2)))
        return self._chained(factor, negated(ex.multiply(numerators, [*denominators, squared])))

    def _of_total(self, body: ex.Expr, over: tuple[ex.Index, ...]) -> Slopes:
        # The gradient of a flow between all pairs of strata would be large, so only its totals are formed.
        if isinstance(body, ex.Element) and is_flow_key(body.name) and not self._variables[body.name].updates:
            body = ex.substitute(body, {body.name: self._variables[body.name].value})
        parts: list[Slopes] = []
        for inner, slope in self._slopes(body).items():
            term = _scaled(slope, inner)
            if isinstance(term, ex.Minus):
                parts.append({ex.Total(term.operands, over): negated(ex.ONE)})
            else:
                parts.append({ex.Total((term,), over): ex.ONE})
        return _added(*parts)

    def _of_call(self, call: ex.Call) -> Slopes:
        first, *rest = call.operands
        match call.function:
            case "floor" | "ceil":
                return {}
            case "abs" | "min" | "max":
                # At a kink each state has its own side, so the slope is no multiple of the operands'.
                gradients = list(map(self.gradient, call.operands))
                if all(x == ex.ZERO for x in gradients):
                    return {}
                return {helper_call(f"slope_of_{call.function}", *call.operands, *gradients): ex.ONE}
            case "mod":
                quotient = ex.Call((ex.multiply([first], rest),), "floor")
                return _added(self._slopes(first), self._chained(rest[0], negated(quotient)))
            case "factorial":
                return self._chained(first, _times(call, ex.Call((ex.add([first, ex.ONE]),), DIGAMMA)))
        return self._chained(first, FUNCTIONS[call.function].derivative_at(first))


def _slope_of_power(base: ex.Expr, exponent: ex.Expr) -> ex.Expr:
    if not isinstance(exponent, ex.Number):
        return _times(exponent, ex.Power((base, ex.subtract(exponent, ex.ONE))))
    lower = ex.Number(exponent.value - 1)
    if lower == ex.ZERO:
        return ex.ONE
    return _times(exponent, base if lower == ex.ONE else ex.Power((base, lower)))


def _times(left: ex.Expr, right: ex.Expr) -> ex.Expr:
    """Return a product, flat and without factors of 1, with any sign in front."""
    if isinstance(left, ex.Minus):
        return negated(_times(left.operands[0], right))
    if isinstance(right, ex.Minus):
        return negated(_times(left, right.operands[0]))
    numerators = [x for side in (left, right) for x in ex.factors_of(side) if x != ex.ONE]
    denominators = [x for side in (left, right) if isinstance(side, ex.Product) for x in side.denominators]
    return ex.multiply(numerators, denominators)


def _scaled(slope: ex.Expr, gradient: ex.Expr) -> ex.Expr:
    """Return slope * gradient. A slope that is not finite would spoil the gradient's zeros too."""
    if isinstance(slope, ex.Minus):
        return negated(_scaled(slope.operands[0], gradient))
    if slope == ex.ONE:
        return gradient
    if any(map(may_not_be_finite, ex.walk(slope))):
        slope = ex.Call((slope,), FINITE)
    return ex.multiply([slope, gradient])


def _added(*parts: Mapping[ex.Expr, ex.Expr]) -> Slopes:
    terms: dict[ex.Expr, list[ex.Expr]] = {}
    for part in parts:
        for inner, slope in part.items():
            terms.setdefault(inner, []).append(slope)
    return {inner: signed_sum(slopes) for inner, slopes in terms.items()}


def _chosen(condition: ex.Expr, then: Slopes, otherwise: Slopes) -> Slopes:
    return {x: ex.If((condition, then.get(x, ex.ZERO), otherwise.get(x, ex.ZERO))) for x in then | otherwise}
