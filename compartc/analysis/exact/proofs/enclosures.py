"""Enclosures of rates: rational functions that take every value that the rates can take, at any time."""

import math

from compartc.analysis.exact.expand import Dual, Expander, no_state
from compartc.analysis.exact.field import Budget, NoFormula, Rational
from compartc.analysis.exact.signs import SignProver, Simplex, share_limits, shares
from compartc.analysis.frozen_model import FrozenModel
from compartc.language import expressions as ex
from compartc.model.functions import Shape, function_called, has_shape


class EnclosingExpander(Expander):
    """An Expander that replaces each function of the state or the time by a generator.

    That generator ranges over [0, 1], or over all non-negative numbers.
    """

    def __init__(self, frozen: FrozenModel, budget: Budget, as_numbers: bool, empty: str = "") -> None:
        """`empty` names a compartment that is set to 0."""
        super().__init__(frozen, budget, no_state, as_numbers)
        self._fractions: list[Simplex] = []
        self.unbounded: list[int] = []
        for name in self.graph.compartments:
            self.unknown(name)
        if empty:
            self.bind(empty, self.field.zero)
        self._shares = shares(self)

    @property
    def limits(self) -> list[ex.Expr] | None:
        """Return the conditions on the parameters that proofs assume, or None if they are numbers."""
        return None if self.as_numbers else share_limits(self.field, self._shares)

    @property
    def signs(self) -> SignProver:
        return SignProver(self.field, [*self._fractions, *self._shares])

    @property
    def varying(self) -> list[int]:
        """Return the generators that can change during a run, the compartments first."""
        return [*self.unknowns, *self.unbounded, *(x.generators[0] for x in self._fractions)]

    def _fraction(self, of: ex.Expr) -> Rational:
        """Return a generator for this expression that ranges over [0, 1]."""
        meaning = ex.Minus((ex.Minus((of,)),))  # so that SignProver does not judge it as the function itself
        if (simplex := Simplex([self.field.position(meaning, 0.5)], self.field.one)) not in self._fractions:
            self._fractions.append(simplex)
        return self.field.generator(meaning)

    def _any_size(self, of: ex.Expr) -> Rational:
        """Return a generator for this expression that ranges over all non-negative numbers."""
        meaning = ex.Sum((of,))
        self.unbounded.append(self.field.position(meaning))
        return self.field.generator(meaning)

    def _between(self, of: ex.Expr, one: Rational, other: Rational) -> Rational:
        """Return an enclosure for this expression that ranges between two values."""
        return other + self._fraction(of) * (one - other)

    def dual(self, expr: ex.Expr) -> Dual:
        """Return an enclosure of an expression. No derivatives are tracked."""
        graph = self.graph
        match expr:
            case ex.Name("t"):
                return Dual(self.field.number(graph.clock.start) + self._any_size(expr), {})
            case ex.Name(name) if name in graph.inputs:
                ends = (self.field.number(pick(graph.inputs[name].values)) for pick in (min, max))
                return Dual(self._between(expr, *ends), {})
            case ex.Tally():
                return Dual(self._any_size(expr), {})
            case ex.If((condition, then, otherwise)):
                share = self(
                    condition if isinstance(condition, ex.Compare) else ex.Not((ex.Not((condition,)),))
                )
                sides = ((share, then), (self.field.one - share, otherwise))
                return Dual(sum((weight * self(x) for weight, x in sides if weight), self.field.zero), {})
            case ex.Compare():
                return Dual(self._truth(expr), {})
            case ex.And() | ex.Or() | ex.Not():
                return Dual(self._fraction(expr), {})
            case ex.Call() | ex.Power() if (
                self._changes(expr) and (value := self._function(expr)) is not None
            ):
                return Dual(value, {})
            case ex.Call(_, "min" | "max" | "abs") if not self.as_numbers:
                return Dual(self._extreme(expr), {})
        return super().dual(expr)

    def _changes(self, expr: ex.Expr) -> bool:
        """Return whether an expression can change during a run."""
        graph = self.graph
        return bool(graph.reads(expr) & {"t", *graph.inputs, *graph.compartments} or graph.tallied(expr))

    def _truth(self, test: ex.Compare) -> Rational:
        """Return 1 or 0 if a comparison is decided throughout the region, or else a fraction."""
        excess = self(test.operands[0]) - self(test.operands[1])
        sign = self.signs(excess)
        holds = {-1: "<" in test.relation, 0: "=" in test.relation, 1: ">" in test.relation}
        if test.relation == "!=":
            holds = {-1: True, 0: False, 1: True}
        # What is positive within the region may be 0 on its edge.
        is_strict = not excess.reads(self.varying) and bool(float(excess))
        if sign is not None and (is_strict or holds[sign] == holds[0]):
            return self.field.number(float(holds[sign]))
        return self._fraction(test)

    def _extreme(self, call: ex.Call) -> Rational:
        """Return an enclosure of a `min`, `max` or `abs`."""
        best, *others = map(self, call.operands)
        for k, other in enumerate(others or [-best]):
            sign = self.signs(other - best)
            if sign is not None:
                best = other if (sign < 0) == (call.function == "min") else best
            elif call.function == "abs" or (call.function == "max" and not (best and other)):
                best = self._any_size(ex.Listing((call, ex.exact(k))))
            else:
                best = self._between(ex.Listing((call, ex.exact(k))), best, other)
        return best

    def _function(self, expr: ex.Operation) -> Rational | None:
        """Return an enclosure of a function or power, or None for a whole power, which needs none."""
        if isinstance(expr, ex.Call) and has_shape(expr, Shape.CORNERS):
            return self._extreme(expr)
        one = self.field.one
        first, last = self(expr.operands[0]), self(expr.operands[-1])
        sign = self.signs(first)
        if isinstance(expr, ex.Power):
            if last.is_number and float(last).is_integer():
                return None
            if self.signs(last) == 1 and sign in (0, 1):
                return first and self._any_size(expr)
        function = function_called(expr)
        if not function:
            raise NoFormula
        if function.name == "mod":
            return self._fraction(expr) * last
        if function.name == "exp" and sign in (0, -1):
            return self._fraction(expr) if sign else one
        low, high = function.domain
        if high < math.inf or not (low == -math.inf or (low == 0 and sign in (0, 1))):
            raise NoFormula  # it may be undefined somewhere
        is_within_one = function.range == (-1, 1)
        if function.keeps_sign and sign == 0:
            return first
        if function.keeps_sign and sign is not None:
            return self.field.number(sign) * (self._fraction(expr) if is_within_one else self._any_size(expr))
        if is_within_one:
            return self._between(expr, one, -one)
        if function.is_never_negative:
            return self._any_size(expr)
        raise NoFormula
