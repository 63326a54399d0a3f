"""Translates formulas for a stochastic run."""

import sympy
from sympy import Expr

from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.switches import SwitchingTranslator
from compartc.codegen.symbolic.translate import RELATIONS, SympyTranslator
from compartc.language import expressions as ex
from compartc.model.functions import Shape, has_shape


class JumpTranslator(SwitchingTranslator):
    """A translator that makes switches only for what is linear in time.

    The state stands still between jumps, so a comparison of the state needs no switch.
    """

    def compare(self, node: ex.Compare, left: Expr, right: Expr) -> Expr:
        if self._line(left - right):
            return super().compare(node, left, right)
        # Counts land exactly on thresholds such as I / N >= 0.07, so rounding must not decide.
        return RELATIONS[node.relation](fn.Gap(left, right), sympy.S.Zero)

    def root(self, node: ex.Operation, radicand: ex.Expr) -> Expr:
        return SympyTranslator.convert(self, node)

    def floor(self, node: ex.Call, value: Expr) -> Expr:
        return super().floor(node, value) if self._line(value) else fn.Floor(value)

    def call(self, node: ex.Call, arguments: list[Expr]) -> Expr:
        if has_shape(node, Shape.CORNERS) and not all(map(self._line, arguments)):
            return SympyTranslator.call(self, node, arguments)
        return super().call(node, arguments)
