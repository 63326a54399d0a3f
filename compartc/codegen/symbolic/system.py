"""A model's differential equations and their Jacobian, in the form that a solver evaluates.

A stop is a time at which the solver halts, because a switch moves or an event happens. Whatever is constant
between stops is lifted out of the rates: it is computed once at each stop, and kept until the next.
"""

import functools
import math
from collections.abc import Iterable

import sympy
from sympy import Expr, Symbol

from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.cells import ArrayElement, Definition, Extent
from compartc.codegen.symbolic.jacobian import Contribution, FactoredJacobian, chain_rule
from compartc.codegen.symbolic.signs import SignAnalysis
from compartc.codegen.symbolic.surfaces import SwitchingSurface
from compartc.codegen.symbolic.switches import ActionTranslator, JumpTranslator, SwitchingTranslator
from compartc.codegen.symbolic.translate import TIME, SympyTranslator, tally_symbol
from compartc.language import expressions as ex
from compartc.model.delays import refuse_moving_delays
from compartc.model.graph import Event, Flow, Graph
from compartc.model.infection.roles import is_signed
from compartc.model.noise import split_white
from compartc.model.state_tests import with_state_tests

_PLAIN = (fn.Lagged, fn.Ratio, fn.Scaled, fn.Choose, fn.Stepwise, sympy.core.function.AppliedUndef)


def contribution(flow: Flow, rows: list[tuple[ArrayElement, float]], rate: Expr) -> Contribution:
    """Return a flow's rate with the rows that it adds to, over the strata in which its ends exist."""
    ends = tuple(index for share in (*flow.sources, *flow.targets) for index in ex.indices_of(share.place))
    return Contribution(rows, rate, flow.variables, ends)


def _drift_and_white_part(graph: Graph, rate: ex.Expr) -> tuple[ex.Expr, ex.Expr]:
    """Return a rate without white noise, and what that adds to it."""
    if not graph.noises:
        return rate, ex.ZERO
    drift, coefficients = split_white(graph, rate)
    return drift, ex.add([ex.Product((x, noise), (False, False)) for noise, x in coefficients.items()])


def velocity(symbol: Symbol) -> Symbol:
    """Return the symbol for the time derivative of a state or a let."""
    suffix = "_" if isinstance(symbol, fn.Internal) else ""  # a spec may have a symbol of the same name
    return fn.Internal(f"{symbol.name}_velocity{suffix}")


class SymbolicSystem:
    """A model's rates, triggers and watched formulas in SymPy, with the definitions that they read.

    `states` are the compartments, then the running totals of named flows, and then the noises. `rates` are
    without white noise, and `white_rates` has what that adds. Of its translators, `literal` takes formulas as
    they are written, `switching` is for the solver, and `acting` is for the actions of events.
    """

    def __init__(self, graph: Graph, stochastic: bool = False, is_diffusion: bool = False) -> None:
        """Translate a graph. A `stochastic` run counts whole individuals, unless it `is_diffusion`."""
        graph = graph if stochastic else with_state_tests(graph)
        self.graph, self.stochastic = graph, stochastic
        self.has_counts = stochastic and not is_diffusion
        refuse_moving_delays(graph)
        reported = graph.reported_formulas()
        steering = graph.counted_flows(*graph.dynamic_formulas())
        # A flow's total is kept by stratum only if something reads it so.
        read = (x for x in graph.nodes(*graph.dynamic_formulas(), *reported) if isinstance(x, ex.Tally))
        self.tallies: dict[str, tuple[str, ...]] = dict.fromkeys(
            steering + graph.counted_flows(*reported), ()
        )
        self.tallies |= {
            node.flow: tuple(index.axis for index in node.indices) for node in read if node.indices
        }
        axes = {Symbol(name): item.axes for name, item in graph.compartments.items()}
        axes |= {tally_symbol("cumulative", flow): flow_axes for flow, flow_axes in self.tallies.items()}
        self.noises = {Symbol(name): noise for name, noise in graph.noises.items()}
        axes |= {symbol: noise.axes for symbol, noise in self.noises.items()}
        # The axes of each state, by its label.
        labels = [*graph.compartments, *(f"cumulative({flow})" for flow in self.tallies), *graph.noises]
        self.state_axes = dict(zip(labels, axes.values(), strict=True))
        self.states: dict[Symbol, Extent] = cells.lay_out(
            {x: graph.shape(names) for x, names in axes.items()}
        )
        self.size = cells.end_of(self.states)
        self.compartments_size = self.states[Symbol(list(graph.compartments)[-1])].end
        # The states that `rhs` takes: a total that only outputs read is the solver's own affair.
        self.public_size = list(self.states.values())[len(graph.compartments) + len(steering) - 1].end

        self.literal = SympyTranslator(graph, self.tallies)
        switching_class = JumpTranslator if stochastic else SwitchingTranslator
        self.switching = switching_class(graph, self.tallies, list(self.states))
        # A difference equation is only ever evaluated at its steps, so it needs no switches.
        self._stepping = self.literal if graph.clock.discrete else self.switching
        self._lifted: dict[Expr, Symbol] = {}
        self.varying = {*self.states, TIME}
        self.definitions: dict[Symbol, Definition] = {}
        # What is computed once at each stop and kept until the next.
        self.kept: dict[Symbol, None] = {}

        # The flows that move something come first, since they make the thresholds that others heed.
        parts = [(flow, *_drift_and_white_part(graph, flow.rate)) for flow in graph.flows]
        moving = iter(self._stepping(*(drift for flow, drift, _ in parts if flow.effects)))
        counting = iter(self._stepping(*(drift for flow, drift, _ in parts if not flow.effects)))
        rates = [next(moving if flow.effects else counting) for flow in graph.flows]
        white_rates = self._stepping(*(white for _, _, white in parts))
        self.switching.note_mixed_indicators()
        self.switching.note_coincidences()
        self.acting = ActionTranslator(self.switching) if self.thresholds else self.literal
        self.triggers = [self._trigger(event) for event in graph.events]
        self.watched = self._stepping(*(peak.watched for peak in graph.peaks))
        self.lags = self.literal.lags
        self.delayed = self._stepping(*(delayed for delayed, _ in self.lags))
        self.next_jumps = list(map(self.switching.least, self.switching.next_jumps))
        waves = [-self.switching.least(-wave) for wave in dict.fromkeys(self.switching.frequencies)]
        self.kept.update(dict.fromkeys(self.switching.spans))
        for symbol, definition in self._stepping.definitions.items():
            if symbol not in self.kept and not definition.is_least and not self._is_fixed(definition.value):
                self.varying.add(symbol)
                definition = definition._replace(value=self._hoist_constants(definition.value))
            self.definitions[symbol] = definition
        self.rates = list(map(self._hoist_constants, rates))
        self.white_rates = list(map(self._hoist_constants, white_rates))
        if stochastic:  # these are then read after every jump
            self.triggers = [list(map(self._hoist_constants, trigger)) for trigger in self.triggers]
            self.watched = list(map(self._hoist_constants, self.watched))
        self.frequency = self._kept_symbol(functools.reduce(fn.Larger, waves)) if waves else None
        # The flows that are meant to run one way, and could fail to; and if that needs a negative constant,
        # the least of those.
        self.one_way: list[int] = []
        self.least_factor = None if stochastic else self._watch_signs()

    @functools.cached_property
    def watches_a_curve(self) -> bool:
        """Return whether a switch or a peak reads a nonlinear function of the state, such as `sin(Y)`.

        Error control knows nothing of it, so long steps could pass over its bumps.
        """
        formulas = [*(guard.margin for guard in self.switching.guards), *self.watched]
        read = self.needed_by(formulas) & self.varying
        formulas += [definition.value for symbol, definition in self.definitions.items() if symbol in read]
        calls = (
            x for formula in formulas for x in formula.atoms(sympy.Function) if not isinstance(x, _PLAIN)
        )
        return any(cells.families(call) & self.switching.of_state for call in calls)

    def needed_by(self, formulas: Iterable[Expr]) -> set[Symbol]:
        """Return the families that the formulas read, directly or through the definitions that vary."""
        needed = {family for formula in formulas for family in cells.families(formula)}
        for symbol, definition in reversed(self.definitions.items()):
            if symbol in needed and symbol in self.varying:
                needed |= cells.families(definition.value)
        return needed

    def _watch_signs(self) -> Expr | None:
        """Set `one_way` to the flows that are meant to run one way, and could turn negative.

        If none can unless some constant is negative, return a kept symbol for the least of those constants.
        Otherwise, or if there is no such flow, return None.
        """
        lets = {symbol: value for symbol, value in self.definitions.items() if symbol in self.varying}
        signs = SignAnalysis(self.states, lets, self._is_fixed)
        factors_by_flow = {
            k: signs.factors(x) for k, x in enumerate(self.rates) if not is_signed(self.graph.flows[k])
        }
        self.one_way = [k for k, factors in factors_by_flow.items() if factors != {}]
        if None in factors_by_flow.values() or not self.one_way:
            return None
        factors = dict.fromkeys(factor for of_flow in factors_by_flow.values() for factor in of_flow or ())
        least = [self.least(x, f"least_factor_{k}", self.definitions) for k, x in enumerate(factors, 1)]
        while len(least) > 1:  # in pairs, since Python limits the depth of brackets
            least = [*map(fn.Smaller, least[::2], least[1::2]), *least[len(least) // 2 * 2 :]]
        symbol = fn.Internal("least_factor")
        self.definitions[symbol] = Definition(least[0])
        self.kept[symbol] = None
        return symbol

    def least(self, value: Expr, name: str, definitions: dict[Symbol, Definition]) -> Expr:
        """Return the minimum of `value` over all strata.

        If it has any, `definitions` gains that as `name`.
        """
        over = self.literal.in_order(cells.variables(value))
        if not over:
            return value
        symbol = fn.Internal(name)
        definitions[symbol] = Definition(value, (), over, is_least=True)
        return symbol

    def effects(self, flow: Flow) -> list[tuple[ArrayElement, float]]:
        """Return what one unit of the flow adds to each state that it changes."""
        effects = [
            (ArrayElement(self.states[Symbol(x.name)], ex.indices_of(x)), w) for x, w in flow.effects.items()
        ]
        if flow.name in self.tallies:
            indices = cells.plain_indices(flow.variables if self.tallies[flow.name] else ())
            effects.append((ArrayElement(self.states[tally_symbol("cumulative", flow.name)], indices), 1.0))
        return effects

    def jacobian(self) -> FactoredJacobian:
        """Return the Jacobian's chain rule.

        Its rows and columns are the states, time, and the varying lets.
        """
        columns = self.states if self.graph.clock.discrete else self.states | {TIME: Extent(self.size, ())}
        lets = {symbol: value for symbol, value in self.definitions.items() if symbol in self.varying}
        rates = (
            contribution(f, self.effects(f), rate)
            for f, rate in zip(self.graph.flows, self.rates, strict=True)
        )
        return chain_rule(self.graph, columns, self.size + 1, lets, rates, self.literal.in_order)

    @property
    def thresholds(self) -> list[SwitchingSurface]:
        return list(self.switching.thresholds.values())

    def drifts(self) -> tuple[list[Expr], dict[Symbol, Definition]]:
        """Return the time derivative of each threshold's value, and the definitions that those read.

        The derivatives are in terms of the `velocity` of each state.
        """
        definitions = dict(self.definitions)
        moving = set(self.states)

        def time_derivative(value: Expr) -> Expr:
            read = sorted(
                (x for x in value.free_symbols if cells.family_of(x) in moving), key=lambda x: x.name
            )
            parts = (
                value.diff(x) * cells.cell(velocity(cells.family_of(x)), cells.indices_in(x)) for x in read
            )
            return sympy.Add(value.diff(TIME), *parts)

        needed = self.needed_by(x.value for x in self.thresholds)
        for symbol, definition in self.definitions.items():
            if symbol in needed and symbol in self.varying:
                definitions[velocity(symbol)] = definition._replace(value=time_derivative(definition.value))
                moving.add(symbol)
        return [time_derivative(x.value) for x in self.thresholds], definitions

    def _trigger(self, event: Event) -> list[Expr]:
        """Return an event's condition; or else its first time, and its period if it has one."""
        if event.period:
            return self._stepping(event.trigger, event.period)
        return self._stepping(event.trigger)

    def _is_fixed(self, expr: Expr) -> bool:
        return cells.families(expr).isdisjoint(self.varying)

    def _count(self, expr: Expr) -> int:
        """Return the number of elements that `expr` has over its index variables."""
        return math.prod(cells.shape_of(self.graph, cells.variables(expr)))

    def _kept_symbol(self, expr: Expr) -> Expr:
        """Return a symbol for a constant formula, and keep its value unless it is a parameter or a table."""
        if not expr.is_Symbol:
            symbol = self._lifted.setdefault(expr, fn.Internal(f"k{len(self._lifted) + 1}"))
            own = self.literal.in_order(cells.variables(expr))
            self.definitions[symbol] = Definition(expr, own)
            expr = cells.cell(symbol, cells.plain_indices(own))
        family = cells.family_of(expr)
        if family in self._stepping.definitions or family in self.definitions:
            self.kept[family] = None
        return expr

    def _hoist_constants(self, expr: Expr) -> Expr:
        """Return `expr`, with each part that is constant between stops replaced by a kept symbol."""
        if expr.is_number:
            return expr
        # An outer product would take longer to read than to work out.
        if self._is_fixed(expr) and self._count(expr) <= max(map(self._count, expr.free_symbols)):
            scale, rest = expr.as_coeff_Mul()
            return scale * self._kept_symbol(rest) if scale == -1 else self._kept_symbol(expr)
        if expr.is_Symbol or isinstance(expr, sympy.core.function.AppliedUndef):
            return expr
        if (expr.is_Add or expr.is_Mul) and not self._is_fixed(expr):
            fixed, varying = sympy.sift(expr.args, self._is_fixed, binary=True)
            return expr.func(self._hoist_constants(expr.func(*fixed)), *map(self._hoist_constants, varying))
        if isinstance(expr, fn.Ratio) and self._is_fixed(expr.args[1]) and not expr.args[1].is_number:
            fixed, varying = sympy.sift(sympy.Mul.make_args(expr.args[0]), self._is_fixed, binary=True)
            if varying:
                factor = self._hoist_constants(fn.Ratio(sympy.Mul(*fixed), expr.args[1]))
                return fn.Scaled(factor, self._hoist_constants(sympy.Mul(*varying)))
        return expr.func(*map(self._hoist_constants, expr.args))
