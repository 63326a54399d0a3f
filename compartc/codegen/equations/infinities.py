"""Keeps the infinite parts of a finite formula out of JAX's gradients.

`1 / (1 + k * (h / I)^2)` is 0 at I = 0, but on the way a slope of 0 meets infinity, which gives NaN. So the
products and powers of such parts become calls of helpers, which pass on no slope there.
"""

import functools
from collections.abc import Mapping, Sequence

from compartc.codegen.equations.gradients import may_not_be_finite
from compartc.codegen.equations.system import Local, helper_call, needed_by
from compartc.language import expressions as ex


class InfinityGuard:
    """Gives a formula of the same value, whose gradient is finite even if a part of it is not.

    Only the *inner* parts need that: those in a divisor, a power or a call. Any other would make the whole
    formula infinite.
    """

    def __init__(self, variables: Mapping[str, Local]) -> None:
        self._unbounded: set[str] = set()
        inner: list[ex.Expr] = []
        for key, local in variables.items():
            if any(map(self._can_be_infinite, local.formulas)):
                self._unbounded.add(key)
            for node in (node for formula in local.formulas for node in ex.walk(formula)):
                if isinstance(node, ex.Product):
                    inner += node.denominators
                elif isinstance(node, ex.Power | ex.Call):
                    inner += node.operands
        self.inner_variables = needed_by(inner, variables)

    def __call__(self, formula: ex.Expr, is_inner: bool = False) -> ex.Expr:
        if isinstance(formula, ex.Compare):
            return formula
        if isinstance(formula, ex.Product):
            return self._quotient(formula, is_inner)
        if isinstance(formula, ex.Power) and any(map(self._can_be_infinite, formula.operands)):
            return helper_call("power", *(self(x, True) for x in formula.operands))
        is_inner = is_inner or isinstance(formula, ex.Power | ex.Call)
        return ex.map_operands(formula, lambda operand: self(operand, is_inner))

    def _quotient(self, product: ex.Product, is_inner: bool) -> ex.Expr:
        above, below = product.numerators, product.denominators
        guards_above = is_inner and any(map(self._can_be_infinite, above))
        guards_below = len(below) > 1 and any(map(self._can_be_infinite, below))
        if not (guards_above or guards_below):
            pairs = zip(product.operands, product.divides, strict=True)
            return ex.Product(tuple(self(x, is_inner or divides) for x, divides in pairs), product.divides)
        numerator = self._product(above, is_inner)
        return helper_call("divide", numerator, self._product(below, True)) if below else numerator

    def _product(self, factors: Sequence[ex.Expr], is_inner: bool) -> ex.Expr:
        guarded = [self(x, is_inner) for x in factors]
        if is_inner and any(map(self._can_be_infinite, factors)):
            return functools.reduce(functools.partial(helper_call, "multiply"), guarded)
        return ex.multiply(guarded)

    def _can_be_infinite(self, formula: ex.Expr) -> bool:
        is_inherited = not self._unbounded.isdisjoint(ex.names_in(formula))
        return is_inherited or any(map(may_not_be_finite, ex.walk(formula)))
