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

from compartc.codegen.symbolic import cells, roots
from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.cells import Definition
from compartc.codegen.symbolic.surfaces import SurfaceMatch, SurfaceRegistry, SwitchingSurface, are_near
from compartc.codegen.symbolic.translate import RELATIONS, TIME, SympyTranslator, table_symbol
from compartc.diagnostics import Span
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.functions import PERIODIC, Shape, has_shape
from compartc.model.graph import Graph
from compartc.model.state_tests import AmbiguousRateTest, StateTest, StateTestCaveat, mixed_indicators
from compartc.model.switching_conditions import thresholds_of
from compartc.model.tolerances import cancelling_states

# Where in the instant of a stop the switches are being set.
PHASE = fn.Internal("phase")
_FOR_THE_MIX = "for the rates' mix of both sides, name their comparison with `let`, and use that name"


class Guard(NamedTuple):
    """A formula that turns negative once a switch should move, with its index variables and its source."""

    margin: Expr
    own: tuple[ex.Variable, ...]
    span: Span


class ConditionalWarning(NamedTuple):
    """A warning that applies only for some parameters: those for which the switch `holds` is not 0."""

    holds: Symbol
    reading: str
    remedy: str


class Line(NamedTuple):
    """The formula slope * t + offset."""

    slope: Expr
    offset: Expr


class SwitchingTranslator(SympyTranslator):
    """A translator that replaces each discontinuity with a switch, and collects what moves them.

    `next_jumps` gains the times of the switches that are linear in t, and `guards` the guards of the others.
    `thresholds` has the switches at which a rate jumps. `of_state` and `of_time` are the families that depend
    on the state and on time between stops.
    """

    def __init__(self, graph: Graph, tallies: Mapping[str, tuple[str, ...]], states: list[Symbol]) -> None:
        super().__init__(graph, tallies)
        self.of_state, self.of_time = set(states), {TIME}
        self.switches: dict[tuple[str, Expr], Symbol] = {}
        self.spans: dict[Symbol, Span] = {}
        self.next_jumps: list[Expr] = []
        self.guards: list[Guard] = []
        self.thresholds: dict[Expr, SwitchingSurface] = {}
        self._surfaces = SurfaceRegistry(SympyTranslator(graph, tallies), states)
        # By a threshold's guard: how a formula that could mean two things is read there, and a remedy.
        self.caveats: dict[int, tuple[str, str]] = {}
        self.coincidences: dict[int, ConditionalWarning] = {}
        # The comparisons at which a rate jumps.
        self._jumping = set(thresholds_of(graph))
        self._guard_of: dict[Symbol, int] = {}
        # The symbol for the value that a switch had before it is set, and that switch.
        self.previous: dict[Symbol, Symbol] = {}
        # Whether time, or a root, acts in a way that the solver has to look for.
        self.curved_in_time = False
        # How fast each wave in time turns, in radians for each unit of time.
        self.frequencies: list[Expr] = []
        self._lines: dict[Symbol, Line | None] = {TIME: Line(sympy.S.One, sympy.S.Zero)}

    def is_fixed(self, expr: Expr) -> bool:
        """Return whether `expr` is constant between stops."""
        symbols = cells.families(expr)
        return symbols.isdisjoint(self.of_state) and symbols.isdisjoint(self.of_time)

    def define(self, symbol: Symbol, definition: Definition) -> None:
        super().define(symbol, definition)
        if not self.is_fixed(definition.value) and not definition.own + definition.summed:
            self._lines[symbol] = self._as_line(definition.value)
        for dependents in (self.of_state, self.of_time):
            if not cells.families(definition.value).isdisjoint(dependents) and not definition.is_least:
                dependents.add(symbol)

    def convert(self, expr: ex.Expr) -> Expr:
        if isinstance(expr, ex.Operation) and (radicand := roots.radicand_of(expr)):
            return self.root(expr, radicand)
        return super().convert(expr)

    def root(self, node: ex.Operation, radicand: ex.Expr) -> Expr:
        """Translate a root, so that no step passes over a corner in it."""
        if roots.reads_state(self.graph, radicand):
            if power := roots.as_power_of_abs(self.graph, node):
                return self.convert(power)
            self.curved_in_time |= roots.may_touch_zero(self.graph, radicand, self._signed)
        return super().convert(node)

    @functools.cached_property
    def _signed(self) -> set[str]:
        return cancelling_states(self.graph)

    def ratio(self, numerator: Expr, denominator: Expr) -> Expr:
        self._note_curve(denominator)
        return super().ratio(numerator, denominator)

    def power(self, base: Expr, exponent: Expr) -> Expr:
        self._note_curve(base, exponent)
        return super().power(base, exponent)

    def compare(self, node: ex.Compare, left: Expr, right: Expr) -> Expr:
        """Translate a comparison as a test of a switch, which it shares with those on the same surface."""
        difference = left - right
        if self.is_fixed(difference):
            return super().compare(node, left, right)
        kind = "crossing" if node.relation in ("==", "!=") else "sign"
        # `a < b` and `b > a` share one switch.
        turn = -1 if not self._as_line(difference) and difference.could_extract_minus_sign() else 1
        value = turn * difference
        side = self.side_of(node)
        if side and isinstance(node, StateTest):
            sides = [(side._replace(turn=turn * side.turn), sympy.S.One)]
            switch = self._sliding_switch(kind, value, sides, node.span)
        elif sides := self.coinciding_with(node):
            switch = self._sliding_switch(kind, value, sides, node.span)
        elif side:
            switch, turn = self._sign_of(side), side.turn
        else:
            switch = self._switch(kind, value, node.span)
            if node in self._jumping and switch in self._guard_of and value not in self.thresholds:
                self._surfaces.add(self._add_threshold(switch, value), node, turn)
        if turn < 0:
            return RELATIONS[node.relation](sympy.S.Zero, switch)
        return RELATIONS[node.relation](switch, sympy.S.Zero)

    def side_of(self, node: ex.Compare) -> SurfaceMatch | None:
        """Return the threshold that a comparison heeds, if there is one. Any caveat about that is noted."""
        if not self.thresholds or not node.operands:
            return None
        if not isinstance(node, StateTest):
            side = self._surfaces.written_alike(node) if node.relation[0] in "<>" else None
            if side and isinstance(node, AmbiguousRateTest):
                reading = f"`if {show(node)}` gives the rates' mix of its two branches"
                remedy = (
                    "to test the state, multiply by the comparison in place of the `if`; "
                    "for the mix, name the comparison with `let`, and use that name in the rate too"
                )
                self.caveats.setdefault(side.threshold.guard, (reading, remedy))
            return side
        side = self._surfaces.written_alike(node) or self._surfaces.vanishing_with(node)
        if side and node.caveat != StateTestCaveat.NONE and node.relation[0] in "<>":
            self.caveats.setdefault(side.threshold.guard, (_reading_of(node), _FOR_THE_MIX))
        return side

    def coinciding_with(self, node: ex.Compare) -> list[tuple[SurfaceMatch, Expr]]:
        """Return the thresholds that a state test is on for some parameters, each with that condition."""
        if not self.thresholds or not isinstance(node, StateTest) or self.side_of(node):
            return []
        return self._surfaces.coinciding_with(node)

    def note_coincidences(self) -> None:
        """Note the caveat of `if H < 10 then cost else 0` beside a rate's `H < beds`, if `beds` is 10."""
        if not self.thresholds:
            return
        graph = self.graph
        tests_by_guard: dict[int, dict[ex.Compare, Expr]] = {}
        for node in graph.nodes(*graph.dynamic_formulas(), *graph.reported_formulas()):
            if (
                isinstance(node, StateTest)
                and node.caveat != StateTestCaveat.NONE
                and node.relation[0] in "<>"
            ):
                for side, condition in self.coinciding_with(node):
                    in_any_stratum = fn.Untrue(self.least(fn.Untrue(condition)))
                    tests = tests_by_guard.setdefault(side.threshold.guard, {})
                    tests[node] = fn.Either(tests[node], in_any_stratum) if node in tests else in_any_stratum
        for guard, tests in tests_by_guard.items():
            holds = functools.reduce(fn.Either, tests.values())
            span = self.guards[guard].span
            switch = self._new_switch((f"coincidence at {guard}", holds), holds, span)
            self.coincidences[guard] = ConditionalWarning(
                switch, ", or ".join(map(_reading_of, tests)), _FOR_THE_MIX
            )

    def note_mixed_indicators(self) -> None:
        """Note a warning for each named comparison that is a fraction, and not 0 or 1, during a slide."""
        if not self.thresholds:
            return
        for name, node in mixed_indicators(self.graph):
            if side := self.side_of(node):
                reading = f"`{name}` is not 1, but the share of the time in which the rates take it to hold"
                remedy = f"to test the state, write `{show(node)}` itself"
                self.caveats.setdefault(side.threshold.guard, (reading, remedy))

    def _sign_of(self, side: SurfaceMatch) -> Symbol:
        """Return the switch that holds the sign of a threshold's value in that stratum."""
        return cells.cell(cells.family_of(self.switches["sign", side.threshold.value]), side.indices)

    def _is_held(self, side: SurfaceMatch) -> Expr:
        """Return the condition that the run is held on that threshold."""
        hold = cells.cell(side.threshold.hold, side.indices)
        return fn.Either(fn.Less(hold, 0), fn.Both(hold, fn.Equal(self._sign_of(side), 0)))

    def _sliding_switch(
        self, kind: str, value: Expr, sides: list[tuple[SurfaceMatch, Expr]], span: Span
    ) -> Symbol:
        """Return a switch for the sign of `value` that is 0 during a slide, also on each side of the mix.

        Each of `sides` comes with the condition that `value` is 0 on its threshold.
        """
        key = (f"level of {kind}", value)
        if key in self.switches:
            return self.switches[key]
        held = (fn.Both(self._is_held(side), condition) for side, condition in sides)
        slides = self._new_switch((f"slide of {kind}", value), functools.reduce(fn.Either, held), span)
        side = sides[0][0]
        if side.turn and kind == "sign":
            sign = side.turn * self._sign_of(side)
        else:
            count = len(self.guards)
            sign = self._switch(kind, value, span)
            if len(self.guards) > count:  # rounding must not move it during the slide
                guard = self.guards.pop()
                self.guards.append(guard._replace(margin=fn.Choose(slides, 1, guard.margin)))
        return self._new_switch(key, fn.Choose(slides, 0, sign), span)

    def _add_threshold(self, switch: Symbol, value: Expr) -> SwitchingSurface:
        """Make a switch into a threshold, whose sign the runtime can hold, and return that."""
        family, indices = cells.family_of(switch), cells.indices_in(switch)
        hold, share = (fn.Internal(f"{family.name}_{x}") for x in ("hold", "share"))
        self.thresholds[value] = SwitchingSurface(
            self._guard_of[switch], value, ex.variables_of(indices), hold, share
        )
        held = fn.helper("held_sign", value, cells.cell(hold, indices))
        self.definitions[family] = self.definitions[family]._replace(value=held)
        return self.thresholds[value]

    def floor(self, node: ex.Call, value: Expr) -> Expr:
        return super().floor(node, value) if self.is_fixed(value) else self._switch("floor", value, node.span)

    def input_value(self, name: str) -> Expr:
        """Return an input's value between two rows of its table. A switch holds the number of the row."""
        table = table_symbol(name)
        knot = self._new_switch(("knot", table), fn.helper("knot", table, TIME), self.graph.inputs[name].span)
        self.next_jumps.append(fn.helper("next_knot", table, knot))
        time, level, slope = (fn.helper("entry", table, knot, column) for column in range(3))
        return level + slope * (TIME - time) if self.graph.inputs[name].linear else level

    def call(self, node: ex.Call, arguments: list[Expr]) -> Expr:
        """Translate a call, with switches for `mod`, `abs`, `min` and `max`.

        Note waves and curves in time.
        """
        function = node.function
        if function in ("floor", "ceil") or all(map(self.is_fixed, arguments)):
            return super().call(node, arguments)
        if function == "mod":
            dividend, divisor = arguments
            return dividend - divisor * self.floor(node, self.ratio(dividend, divisor))
        # A corner can hide a pulse, as in max(0, 1 - abs(t - 50)).
        if has_shape(node, Shape.CORNERS):
            order = ex.Compare((), "<" if function == "min" else ">", span=node.span)
            candidates = [arguments[0], -arguments[0]] if function == "abs" else arguments
            return functools.reduce(lambda a, b: fn.Choose(self.compare(order, a, b), a, b), candidates)
        if function in PERIODIC and (line := self._as_line(arguments[0])):
            self.frequencies.append(fn.Magnitude(line.slope))
        if not (has_shape(node, Shape.WAVE) and self._as_line(arguments[0])):  # a plain wave hides no pulse
            self._note_curve(*arguments)
        return super().call(node, arguments)

    def _note_curve(self, *arguments: Expr) -> None:
        """Note that time acts through a nonlinear function, if any of its arguments depends on time."""
        self.curved_in_time |= any(
            not cells.families(argument).isdisjoint(self.of_time) for argument in arguments
        )

    def _new_switch(self, key: tuple[str, Expr], value: Expr, span: Span) -> Symbol:
        """Define a switch as `value`, and return it. `key` has its kind and the formula that it follows."""
        family = fn.Internal(f"switch_{len(self.switches) + 1}")
        own = self.in_order(cells.variables(key[1]))
        self.definitions[family] = Definition(value, own)
        self.spans[family] = span
        self.switches[key] = cells.cell(family, cells.plain_indices(own))
        return self.switches[key]

    def _switch(self, kind: str, value: Expr, span: Span) -> Symbol:
        """Return the switch that follows `value`. If it is new, add its next jump or its guard.

        `kind` is "sign" for an inequality, "crossing" for an equality, or "floor".
        """
        if (kind, value) in self.switches:
            return self.switches[kind, value]
        shape = "floor" if kind == "floor" else "sign"
        if line := self._as_line(value):
            self.next_jumps.append(fn.helper(f"next_{shape}", TIME, *line))
            return self._new_switch((kind, value), fn.helper(f"timed_{shape}", TIME, *line, PHASE), span)
        self._note_curve(value)
        switch = self._new_switch((kind, value), fn.helper(f"state_{shape}", value), span)
        family, indices = cells.family_of(switch), cells.indices_in(switch)
        if kind == "crossing":
            before = fn.Internal(f"{family.name}_before")
            self.previous[before] = family
            crossing = fn.helper("crossing", value, cells.cell(before, indices), PHASE)
            self.definitions[family] = self.definitions[family]._replace(value=crossing)
        self._guard_of[switch] = len(self.guards)
        self.guards.append(Guard(fn.helper(f"{shape}_margin", value, switch), ex.variables_of(indices), span))
        return switch

    def _as_line(self, expr: Expr) -> Line | None:
        """Return `expr` as slope * t + offset if it is that between stops, and otherwise None."""
        if self.is_fixed(expr):
            return Line(sympy.S.Zero, expr)
        if expr.is_Symbol or not cells.families(expr).isdisjoint(self.of_state):
            return self._lines.get(expr)
        lines = [line for argument in expr.args if (line := self._as_line(argument))]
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


class OutputTranslator(SympyTranslator):
    """The translator for outputs, which heeds the thresholds that a row of results slides along.

    A `StateTest` on such a threshold finds its two sides equal. Any other comparison on it takes the side
    that the row's `share` names. All else is translated as it is written.
    """

    def __init__(self, switching: SwitchingTranslator) -> None:
        super().__init__(switching.graph, switching.tallies)
        self._switching = switching

    def compare(self, node: ex.Compare, left: Expr, right: Expr) -> Expr:
        plain = super().compare(node, left, right)
        if not (side := self._switching.side_of(node)):
            sides = [side for side, _ in self._switching.coinciding_with(node)]
            return _equal_if_near(node, left, right, sides, plain)
        share = cells.cell(side.threshold.share, side.indices)
        if isinstance(node, StateTest):
            return fn.Choose(share, _at_equality(node), plain)
        return fn.Choose(share, RELATIONS[node.relation](side.turn * (2 * share - 3), sympy.S.Zero), plain)


class ActionTranslator(SympyTranslator):
    """The translator for events' actions. During a slide, a comparison finds its two sides equal.

    Actions take no mix of the two sides.
    """

    def __init__(self, switching: SwitchingTranslator) -> None:
        super().__init__(switching.graph, switching.tallies)
        self._switching = switching

    def compare(self, node: ex.Compare, left: Expr, right: Expr) -> Expr:
        plain = super().compare(node, left, right)
        if isinstance(node, AmbiguousRateTest):  # its caveat is another one here
            node = ex.Compare(node.operands, node.relation, span=node.span)
        if not (side := self._switching.side_of(node)):
            sides = [side for side, _ in self._switching.coinciding_with(node)]
            return _equal_if_near(node, left, right, sides, plain)
        if not isinstance(node, StateTest):
            truth = "true" if _at_equality(node) else "false"
            reading = f"events and `value(…)` take `{show(node)}` to be {truth}, where the rates take a mix"
            remedy = "for the mix at one time, read an output's row, or `final(…)` of a run that ends then"
            self._switching.caveats.setdefault(side.threshold.guard, (reading, remedy))
        # An earlier event of the same instant may have moved the state away.
        return _equal_if_near(node, left, right, [side], plain)


def _equal_if_near(node: ex.Compare, left: Expr, right: Expr, sides: list[SurfaceMatch], plain: Expr) -> Expr:
    """Return the comparison that takes no notice of rounding while the run slides along one of `sides`."""
    if not sides:
        return plain
    slides = functools.reduce(fn.Either, (cells.cell(x.threshold.share, x.indices) for x in sides))
    return fn.Choose(fn.Both(slides, are_near(left, right, 9)), _at_equality(node), plain)


def _reading_of(node: ex.Compare) -> str:
    """Return the words that say how a state test is read during a slide."""
    return f"`{show(node)}` is {'true' if _at_equality(node) else 'false'} outside the rates"


def _at_equality(node: ex.Compare) -> Expr:
    """Return the value of a comparison, 1 or 0, when its two sides are equal."""
    return sympy.S.One if node.relation in ("<=", ">=", "==") else sympy.S.Zero


class JumpTranslator(SwitchingTranslator):
    """A translator that makes switches only for what is linear in time.

    The state stands still between jumps, so a comparison of the state needs no switch.
    """

    def compare(self, node: ex.Compare, left: Expr, right: Expr) -> Expr:
        if self._as_line(left - right):
            return super().compare(node, left, right)
        # Counts land exactly on thresholds such as I / N >= 0.07, so rounding must not decide.
        return RELATIONS[node.relation](fn.Gap(left, right), sympy.S.Zero)

    def root(self, node: ex.Operation, radicand: ex.Expr) -> Expr:
        return SympyTranslator.convert(self, node)

    def floor(self, node: ex.Call, value: Expr) -> Expr:
        return super().floor(node, value) if self._as_line(value) else fn.Floor(value)

    def call(self, node: ex.Call, arguments: list[Expr]) -> Expr:
        if has_shape(node, Shape.CORNERS) and not all(map(self._as_line, arguments)):
            return SympyTranslator.call(self, node, arguments)
        return super().call(node, arguments)
