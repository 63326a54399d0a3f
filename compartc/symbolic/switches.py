"""Turns every jump in a formula into a switch: a number that the solver holds fixed between stops.

With its switches fixed, a model is smooth. A comparison reads the sign of a difference, and `floor`
reads a whole number. Where that difference is a straight line in t, the time of the next jump is
known in advance. Any other switch has a guard, which turns negative once the switch should move.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol

from compartc.diagnostics import Span
from compartc.language import expressions as ex
from compartc.model.graph import Graph
from compartc.model.thresholds import thresholds_of
from compartc.symbolic import cells
from compartc.symbolic import functions as fn
from compartc.symbolic.cells import Definition
from compartc.symbolic.translate import RELATIONS, TIME, Translator, table_symbol

# Where in the instant of a stop the switches are being set.
PHASE = fn.Internal("phase")


class Guard(NamedTuple):
    margin: Expr
    own: tuple[ex.Variable, ...]
    span: Span


class Threshold(NamedTuple):
    """A switch at which a rate jumps. The family `hold` fixes its side, and `share` is its sliding mix."""

    guard: int
    value: Expr
    own: tuple[ex.Variable, ...]
    hold: Symbol
    share: Symbol


class Line(NamedTuple):
    slope: Expr
    offset: Expr


class SwitchingTranslator(Translator):
    def __init__(self, graph: Graph, tallies: Mapping[str, tuple[str, ...]], states: list[Symbol]) -> None:
        super().__init__(graph, tallies)
        self.of_state, self.of_time = set(states), {TIME}
        self.switches: dict[tuple[str, Expr], Symbol] = {}
        self.spans: dict[Symbol, Span] = {}
        self.next_jumps: list[Expr] = []
        self.guards: list[Guard] = []
        self.thresholds: dict[Expr, Threshold] = {}
        # By the two sides of a comparison: its threshold, and the sign that their difference has in that.
        self.sided: dict[tuple[ex.Expr, ...], tuple[Threshold, int]] = {}
        self._jumping, self._guard_of = set(thresholds_of(graph)), dict[Symbol, int]()
        # The symbol for the value that a switch had before it is set, and that switch.
        self.previous: dict[Symbol, Symbol] = {}
        # Whether time acts in a way that the solver has to look for.
        self.curved_in_time = False
        # How fast each wave in time turns, in radians for each unit of time.
        self.frequencies: list[Expr] = []
        self._lines: dict[Symbol, Line | None] = {TIME: Line(sympy.S.One, sympy.S.Zero)}

    def is_fixed(self, expr: Expr) -> bool:
        """Whether `expr` is constant between stops."""
        symbols = cells.families(expr)
        return symbols.isdisjoint(self.of_state) and symbols.isdisjoint(self.of_time)

    def define(self, symbol: Symbol, definition: Definition) -> None:
        super().define(symbol, definition)
        if not self.is_fixed(definition.value) and not definition.own + definition.summed:
            self._lines[symbol] = self._line(definition.value)
        for dependents in (self.of_state, self.of_time):
            if not cells.families(definition.value).isdisjoint(dependents) and not definition.is_least:
                dependents.add(symbol)

    def ratio(self, numerator: Expr, denominator: Expr) -> Expr:
        self._note_curve(denominator)
        return super().ratio(numerator, denominator)

    def power(self, base: Expr, exponent: Expr) -> Expr:
        self._note_curve(base, exponent)
        return super().power(base, exponent)

    def compare(self, node: ex.Compare, left: Expr, right: Expr) -> Expr:
        if self.is_fixed(difference := left - right):
            return super().compare(node, left, right)
        kind = "crossing" if node.relation in ("==", "!=") else "sign"
        # `a < b` and `b > a` share one switch.
        turn = -1 if not self._line(difference) and difference.could_extract_minus_sign() else 1
        switch = self._switch(kind, value := turn * difference, node.span)
        if node in self._jumping and switch in self._guard_of and value not in self.thresholds:
            self._add_threshold(switch, value)
        if node.operands and value in self.thresholds:
            self.sided |= {
                node.operands: (self.thresholds[value], turn),
                node.operands[::-1]: (self.thresholds[value], -turn),
            }
        return RELATIONS[node.relation](*(switch, sympy.S.Zero)[::turn])

    def _add_threshold(self, switch: Symbol, value: Expr) -> None:
        family, indices = cells.family_of(switch), cells.indices_in(switch)
        hold, share = (fn.Internal(f"{family.name}_{x}") for x in ("hold", "share"))
        self.thresholds[value] = Threshold(
            self._guard_of[switch], value, ex.variables_of(indices), hold, share
        )
        held = fn.helper("held_sign", value, cells.cell(hold, indices))
        self.definitions[family] = self.definitions[family]._replace(value=held)

    def floor(self, node: ex.Call, value: Expr) -> Expr:
        return super().floor(node, value) if self.is_fixed(value) else self._switch("floor", value, node.span)

    def sampled(self, name: str) -> Expr:
        table = table_symbol(name)
        knot = self._new_switch(("knot", table), fn.helper("knot", table, TIME), self.graph.inputs[name].span)
        self.next_jumps.append(fn.helper("next_knot", table, knot))
        time, level, slope = (fn.helper("entry", table, knot, column) for column in range(3))
        return level + slope * (TIME - time) if self.graph.inputs[name].linear else level

    def call(self, node: ex.Call, arguments: list[Expr]) -> Expr:
        function = node.function
        if function in ("floor", "ceil") or all(map(self.is_fixed, arguments)):
            return super().call(node, arguments)
        if function == "mod":
            dividend, divisor = arguments
            return dividend - divisor * self.floor(node, self.ratio(dividend, divisor))
        # A corner can hide a pulse, as in max(0, 1 - abs(t - 50)).
        if function in ("abs", "min", "max"):
            order = ex.Compare((), "<" if function == "min" else ">", span=node.span)
            candidates = [arguments[0], -arguments[0]] if function == "abs" else arguments
            return functools.reduce(lambda a, b: fn.Choose(self.compare(order, a, b), a, b), candidates)
        if function in ("sin", "cos", "tan") and (line := self._line(arguments[0])):
            self.frequencies.append(fn.Magnitude(line.slope))
        if function not in ("sin", "cos") or not self._line(arguments[0]):  # a plain wave hides no pulse
            self._note_curve(*arguments)
        return super().call(node, arguments)

    def _note_curve(self, *arguments: Expr) -> None:
        self.curved_in_time |= any(
            not cells.families(argument).isdisjoint(self.of_time) for argument in arguments
        )

    def _new_switch(self, key: tuple[str, Expr], value: Expr, span: Span) -> Symbol:
        family, own = fn.Internal(f"switch_{len(self.switches) + 1}"), self.in_order(cells.variables(key[1]))
        self.definitions[family], self.spans[family] = Definition(value, own), span
        self.switches[key] = cells.cell(family, cells.plain_indices(own))
        return self.switches[key]

    def _switch(self, kind: str, value: Expr, span: Span) -> Symbol:
        if (kind, value) in self.switches:
            return self.switches[kind, value]
        shape = "floor" if kind == "floor" else "sign"
        if line := self._line(value):
            self.next_jumps.append(fn.helper(f"next_{shape}", TIME, *line))
            return self._new_switch((kind, value), fn.helper(f"timed_{shape}", TIME, *line, PHASE), span)
        self._note_curve(value)
        switch = self._new_switch((kind, value), fn.helper(f"state_{shape}", value), span)
        family, indices = cells.family_of(switch), cells.indices_in(switch)
        if kind == "crossing":
            self.previous[before := fn.Internal(f"{family.name}_before")] = family
            crossing = fn.helper("crossing", value, cells.cell(before, indices), PHASE)
            self.definitions[family] = self.definitions[family]._replace(value=crossing)
        self._guard_of[switch] = len(self.guards)
        self.guards.append(Guard(fn.helper(f"{shape}_margin", value, switch), ex.variables_of(indices), span))
        return switch

    def _line(self, expr: Expr) -> Line | None:
        """`expr` as slope * t + offset, if it is that between stops."""
        if self.is_fixed(expr):
            return Line(sympy.S.Zero, expr)
        if expr.is_Symbol or not cells.families(expr).isdisjoint(self.of_state):
            return self._lines.get(expr)
        lines = [line for argument in expr.args if (line := self._line(argument))]
        moving = [i for i, argument in enumerate(expr.args) if not self.is_fixed(argument)]
        if len(lines) < len(expr.args):
            return None
        if expr.is_Add:
            return Line(*(sympy.Add(*parts) for parts in zip(*lines, strict=True)))
        if isinstance(expr, fn.Choose) and 0 not in moving:
            return Line(*(fn.Choose(expr.args[0], *parts) for parts in zip(*lines[1:], strict=True)))
        if (expr.is_Mul and len(moving) == 1) or (isinstance(expr, fn.Ratio) and moving == [0]):
            i = moving[0]
            return Line(*(expr.func(*expr.args[:i], part, *expr.args[i + 1 :]) for part in lines[i]))
        return None


class SidedTranslator(Translator):
    """For outputs: as written, but a comparison takes any side that a row's `share` names."""

    def __init__(self, switching: SwitchingTranslator) -> None:
        super().__init__(switching.graph, switching.tallies)
        self._sided = switching.sided

    def compare(self, node: ex.Compare, left: Expr, right: Expr) -> Expr:
        plain = super().compare(node, left, right)
        if node.operands not in self._sided or node.relation[0] not in "<>":
            return plain
        threshold, turn = self._sided[node.operands]
        share = cells.cell(threshold.share, cells.plain_indices(threshold.own))
        return fn.Choose(share, RELATIONS[node.relation](turn * (2 * share - 3), sympy.S.Zero), plain)
