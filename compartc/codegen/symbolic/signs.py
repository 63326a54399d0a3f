"""Finds when a flow can be negative though no compartment is. Most cannot, and so need not be watched."""

from collections.abc import Callable, Container, Mapping

import sympy
from sympy import Expr, Symbol

from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.cells import Definition
from compartc.model.functions import Shape

# These are not negative unless an argument is.
_KEEPING = (sympy.Add, sympy.Mul, fn.Ratio, fn.Scaled, fn.Smaller, fn.Larger)
Factors = dict[Expr, None] | None


class SignAnalysis:
    """Proves formulas non-negative, given that the states and certain constants are."""

    def __init__(
        self, states: Container[Symbol], lets: Mapping[Symbol, Definition], is_fixed: Callable[[Expr], bool]
    ) -> None:
        """Analyse `lets`, which are those that vary, each after those that it reads."""
        self._states, self._is_fixed = states, is_fixed
        self._of_let: dict[Symbol, Factors] = {}
        for symbol, definition in lets.items():
            self._of_let[symbol] = self.factors(definition.value)

    def factors(self, expr: Expr) -> Factors:
        """Return the constants that must not be negative for `expr` not to be, as the keys of a dict.

        Return None if no such condition is enough.
        """
        function = fn.entry_of(expr)
        if isinstance(expr, fn.Magnitude | fn.Predicate) or (function and function.is_never_negative):
            return {}
        if expr.is_Number:
            return None if expr.is_negative else {}
        if self._is_fixed(expr):
            return {expr: None}
        if expr.is_Symbol:
            return {} if cells.family_of(expr) in self._states else self._of_let.get(cells.family_of(expr))
        if isinstance(expr, sympy.Pow | fn.Raised) or (function and function.keeps_sign):
            return self.factors(expr.args[0])
        if expr.is_Add and (least := self._lower_bound_of_waves(expr)) is not None:
            return self.factors(least)
        if not isinstance(expr, (*_KEEPING, fn.Choose)):
            return None
        operands = expr.args[1:] if isinstance(expr, fn.Choose) else expr.args  # not the condition
        parts = list(map(self.factors, operands))
        return None if None in parts else {factor: None for part in parts for factor in part or ()}

    def _lower_bound_of_waves(self, total: Expr) -> Expr | None:
        """Return the least that a constant plus waves can be, as in `1 + swing * cos(t)`; or else None."""
        least, waves = sympy.sift(total.args, self._is_fixed, binary=True)
        for wave in waves:
            heights, rest = sympy.sift(sympy.Mul.make_args(wave), self._is_fixed, binary=True)
            function = fn.entry_of(rest[0])
            if len(rest) > 1 or not function or function.shape is not Shape.WAVE:
                return None
            height = sympy.Mul(*heights)
            least.append(-abs(height) if height.is_Number else -fn.Magnitude(height))
        return sympy.Add(*least)
