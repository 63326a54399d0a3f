"""A model's differential equations and their Jacobian, in the form that a solver evaluates."""

import functools

import sympy
from sympy import Expr, Symbol

from compartc.model.graph import Event, Graph
from compartc.symbolic import functions as fn
from compartc.symbolic.chain import Chain, chain_rule
from compartc.symbolic.switches import SwitchingTranslator
from compartc.symbolic.translate import TIME, Translator, tally_symbol


class System:
    """`states` are the compartments, then the running totals of named flows."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        reported = [*(let.value for let in graph.outputs), *(peak.watched for peak in graph.peaks)]
        steering = graph.tallied(*graph.dynamic_formulas())
        self.tallies = list(dict.fromkeys(steering + graph.tallied(*reported)))
        self.states = [
            *map(Symbol, graph.compartments),
            *(tally_symbol("cumulative", f) for f in self.tallies),
        ]
        # The states that `rhs` takes: a total that only outputs read is the solver's own affair.
        self.public_size = len(graph.compartments) + len(steering)
        position = {name: i for i, name in enumerate(graph.compartments)}
        self.changes = [
            {position[name]: change for name, change in flow.changes.items()}
            | ({len(position) + self.tallies.index(flow.name): 1.0} if flow.name in self.tallies else {})
            for flow in graph.flows
        ]

        self.literal = Translator(graph)
        self.switching = SwitchingTranslator(graph, self.states)
        # A difference equation is only ever evaluated at its steps, so it needs no switches.
        self._stepping = self.literal if graph.clock.discrete else self.switching
        self._lifted: dict[Expr, Symbol] = {}
        self._varying = {*self.states, TIME}
        self.definitions: dict[Symbol, Expr] = {}
        # What is computed once at each stop and kept until the next.
        self.kept: dict[Symbol, None] = {}

        rates = self._stepping(*(flow.rate for flow in graph.flows))
        self.triggers = [self._trigger(event) for event in graph.events]
        self.watched = self._stepping(*(peak.watched for peak in graph.peaks))
        self.kept.update(dict.fromkeys(self.switching.switches.values()))
        for symbol, value in self._stepping.definitions.items():
            if symbol not in self.kept and not self._is_fixed(value):
                self._varying.add(symbol)
                value = self._lift(value)
            self.definitions[symbol] = value
        self.rates = list(map(self._lift, rates))
        waves = self.switching.frequencies
        self.frequency = self._keep(functools.reduce(fn.Larger, dict.fromkeys(waves))) if waves else None
        self.margins = [guard.margin for guard in self.switching.guards]

    def derivatives(self, flows: list[Symbol]) -> list[Expr]:
        """The rate of change of each state, given a symbol for each flow."""
        terms: list[list[Expr]] = [[] for _ in self.states]
        for flow, changes in zip(flows, self.changes, strict=True):
            for state, change in changes.items():
                terms[state].append(sympy.Rational(repr(change)) * flow)
        return [sympy.Add(*parts) for parts in terms]

    def jacobian(self) -> Chain:
        """Rows and columns count the states, then time, then the lets that vary."""
        variables = [*self.states] if self.graph.clock.discrete else [*self.states, TIME]
        lets = {symbol: value for symbol, value in self.definitions.items() if symbol in self._varying}
        rates = zip(self.changes, self.rates, strict=True)
        return chain_rule(
            {symbol: i for i, symbol in enumerate(variables)}, len(self.states) + 1, lets, rates
        )

    def _trigger(self, event: Event) -> list[Expr]:
        """A condition, or else a first time and perhaps a period."""
        return self._stepping(event.trigger, *([event.period] if event.period else []))

    def _is_fixed(self, expr: Expr) -> bool:
        return expr.free_symbols.isdisjoint(self._varying)

    def _keep(self, expr: Expr) -> Expr:
        if not expr.is_Symbol:
            symbol = self._lifted.setdefault(expr, fn.Internal(f"k{len(self._lifted) + 1}"))
            self.definitions[symbol], expr = expr, symbol
        if expr in self._stepping.definitions or expr in self.definitions:
            self.kept[expr] = None
        return expr

    def _lift(self, expr: Expr) -> Expr:
        """`expr`, with each part that is constant between stops replaced by a kept symbol."""
        if expr.is_number:
            return expr
        if self._is_fixed(expr):
            scale, rest = expr.as_coeff_Mul()
            return scale * self._keep(rest) if scale == -1 else self._keep(expr)
        if expr.is_Symbol or isinstance(expr, sympy.core.function.AppliedUndef):
            return expr
        if expr.is_Add or expr.is_Mul:
            fixed, varying = sympy.sift(expr.args, self._is_fixed, binary=True)
            return expr.func(self._lift(expr.func(*fixed)), *map(self._lift, varying))
        if isinstance(expr, fn.Ratio) and self._is_fixed(expr.args[1]) and not expr.args[1].is_number:
            fixed, varying = sympy.sift(sympy.Mul.make_args(expr.args[0]), self._is_fixed, binary=True)
            factor = self._keep(fn.Ratio(sympy.Mul(*fixed), expr.args[1]))
            return fn.Scaled(factor, self._lift(sympy.Mul(*varying)))
        return expr.func(*map(self._lift, expr.args))
