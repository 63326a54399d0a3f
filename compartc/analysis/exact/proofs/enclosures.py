"""Enclosures of rates: rational functions that take every value that the rates can take, at any time."""

import math

from compartc.analysis.exact.expander import Dual, Expander, no_state
from compartc.analysis.exact.rational_functions import Budget, NoFormula, RationalFunction
from compartc.analysis.exact.signs import SignProver, Simplex, proportion_conditions, proportion_simplices
from compartc.analysis.frozen_model import FrozenModel
from compartc.language import expressions as ex
from compartc.model.functions import Shape, function_called, has_shape


class EnclosingExpander(Expander):
    """An Expander that replaces each function of the state or the time by a generator.

    That generator ranges over [0, 1], or over all non-negative numbers. For example, cos(t) becomes 2 u - 1
    with u in [0, 1]. A sign that is proved for all values of the generators then holds at all times.
    """

    def __init__(self, frozen: FrozenModel, budget: Budget, as_numbers: bool, empty: str = "") -> None:
        """`empty` names a compartment that is set to 0."""
        super().__init__(frozen, budget, no_state, as_numbers)
        self._unit_simplices: list[Simplex] = []
        self.unbounded: list[int] = []
        for name in self.graph.compartments:
            self.unknown(name)
        if empty:
            self.bind(empty, self.field.zero)
        self._proportions = proportion_simplices(self)

    @property
    def parameter_conditions(self) -> list[ex.Expr] | None:
        """Return the conditions on the parameters that proofs assume, or None if they are numbers."""
        return None if self.as_numbers else proportion_conditions(self.field, self._proportions)

    @property
    def signs(self) -> SignProver:
        return SignProver(self.field, [*self._unit_simplices, *self._proportions])

    @property
    def varying(self) -> list[int]:
        """Return the generators that can change during a run, the compartments first."""
        return [*self.unknowns, *self.unbounded, *(x.generators[0] for x in self._unit_simplices)]

    def _unit_generator(self, of: ex.Expr) -> RationalFunction:
        """Return a generator for this expression that ranges over [0, 1]."""
        meaning = ex.Minus((ex.Minus((of,)),))  # so that SignProver does not judge it as the function itself
        if (
            simplex := Simplex([self.field.index_of(meaning, 0.5)], self.field.one)
        ) not in self._unit_simplices:
            self._unit_simplices.append(simplex)
        return self.field.generator(meaning)

    def _non_negative_generator(self, of: ex.Expr) -> RationalFunction:
        """Return a generator for this expression that ranges over all non-negative numbers."""
        meaning = ex.Sum((of,))
        self.unbounded.append(self.field.index_of(meaning))
        return self.field.generator(meaning)

    def _between(self, of: ex.Expr, one: RationalFunction, other: RationalFunction) -> RationalFunction:
        """Return an enclosure for this expression that ranges between two values."""
        return other + self._unit_generator(of) * (one - other)

    def dual(self, expr: ex.Expr) -> Dual:
        """Return an enclosure of an expression. No derivatives are tracked."""
        graph = self.graph
        match expr:
            case ex.Name("t"):
                return Dual(self.field.number(graph.clock.start) + self._non_negative_generator(expr), {})
            case ex.Name(name) if name in graph.inputs:
                ends = (self.field.number(pick(graph.inputs[name].values)) for pick in (min, max))
                return Dual(self._between(expr, *ends), {})
            case ex.Tally():
                return Dual(self._non_negative_generator(expr), {})
            case ex.If((condition, then, otherwise)):
                share = self(
                    condition if isinstance(condition, ex.Compare) else ex.Not((ex.Not((condition,)),))
                )
                sides = ((share, then), (self.field.one - share, otherwise))
                return Dual(sum((weight * self(x) for weight, x in sides if weight), self.field.zero), {})
            case ex.Compare():
                return Dual(self._enclose_comparison(expr), {})
            case ex.And() | ex.Or() | ex.Not():
                return Dual(self._unit_generator(expr), {})
            case ex.Call() | ex.Power() if (
                self._can_change(expr) and (value := self._enclose_function(expr)) is not None
            ):
                return Dual(value, {})
            case ex.Call(_, "min" | "max" | "abs") if not self.as_numbers:
                return Dual(self._enclose_extremum(expr), {})
        return super().dual(expr)

    def _can_change(self, expr: ex.Expr) -> bool:
        """Return whether an expression can change during a run."""
        graph = self.graph
        return bool(
            graph.reads(expr) & {"t", *graph.inputs, *graph.compartments} or graph.counted_flows(expr)
        )

    def _enclose_comparison(self, test: ex.Compare) -> RationalFunction:
        """Return 1 or 0 if a comparison is decided throughout the region, or else a fraction."""
        excess = self(test.operands[0]) - self(test.operands[1])
        sign = self.signs(excess)
        holds = {-1: "<" in test.relation, 0: "=" in test.relation, 1: ">" in test.relation}
        if test.relation == "!=":
            holds = {-1: True, 0: False, 1: True}
        # What is positive within the region may be 0 on its edge.
        is_strict = not excess.depends_on(self.varying) and bool(float(excess))
        if sign is not None and (is_strict or holds[sign] == holds[0]):
            return self.field.number(float(holds[sign]))
        return self._unit_generator(test)

    def _enclose_extremum(self, call: ex.Call) -> RationalFunction:
        """Return an enclosure of a `min`, `max` or `abs`."""
        best, *others = map(self, call.operands)
        for k, other in enumerate(others or [-best]):
            sign = self.signs(other - best)
            if sign is not None:
                best = other if (sign < 0) == (call.function == "min") else best
            elif call.function == "abs" or (call.function == "max" and not (best and other)):
                best = self._non_negative_generator(ex.Listing((call, ex.exact(k))))
            else:
                best = self._between(ex.Listing((call, ex.exact(k))), best, other)
        return best

    def _enclose_function(self, expr: ex.Operation) -> RationalFunction | None:
        """Return an enclosure of a function or power, or None for a whole power, which needs none."""
        if isinstance(expr, ex.Call) and has_shape(expr, Shape.CORNERS):
            return self._enclose_extremum(expr)
        one = self.field.one
        first, last = self(expr.operands[0]), self(expr.operands[-1])
        sign = self.signs(first)
        if isinstance(expr, ex.Power):
            if last.is_number and float(last).is_integer():
                return None
            if self.signs(last) == 1 and sign in (0, 1):
                return first and self._non_negative_generator(expr)
        function = function_called(expr)
        if not function:
            raise NoFormula
        if function.name == "mod":
            return self._unit_generator(expr) * last
        if function.name == "exp" and sign in (0, -1):
            return self._unit_generator(expr) if sign else one
        low, high = function.domain
        if high < math.inf or not (low == -math.inf or (low == 0 and sign in (0, 1))):
            raise NoFormula  # it may be undefined somewhere
        is_within_one = function.range == (-1, 1)
        if function.keeps_sign and sign == 0:
            return first
        if function.keeps_sign and sign is not None:
            return self.field.number(sign) * (
                self._unit_generator(expr) if is_within_one else self._non_negative_generator(expr)
            )
        if is_within_one:
            return self._between(expr, one, -one)
        if function.is_never_negative:
            return self._non_negative_generator(expr)
        raise NoFormula
