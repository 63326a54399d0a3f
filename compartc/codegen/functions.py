"""The model's own functions in a generated module, as lines of Python for the templates to place."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol

from compartc.codegen.names import Names
from compartc.codegen.printer import ArrayPrinter, ScalarPrinter
from compartc.codegen.routine import Routine, routine
from compartc.language.expressions import Name, names_in
from compartc.model.graph import Event, Flow
from compartc.symbolic import functions as fn
from compartc.symbolic.switches import PHASE
from compartc.symbolic.system import System
from compartc.symbolic.translate import TIME, table_symbol, tally_symbol


class Action(NamedTuple):
    lines: list[str]
    # A place in `y` or `env`, an assignment operator, and a value.
    updates: list[tuple[str, str, str]]


class Functions:
    """Parameters lie in `p`. The solver's `env` begins with a copy of `p`; then come the kept values."""

    def __init__(self, system: System) -> None:
        self.system, self.graph = system, system.graph
        graph = self.graph
        self.tables = {name: f"_INPUT_{i + 1}" for i, name in enumerate(graph.inputs)}
        own = {TIME: "t", PHASE: "phase"} | {table_symbol(name): table for name, table in self.tables.items()}
        self.names = Names(own, [*graph.compartments, *graph.parameters, *graph.lets, *graph.inputs])
        self.helpers: set[str] = set()
        self.scalar = ScalarPrinter(self.names, self.helpers)
        self.array = ArrayPrinter(self.names, self.helpers)

        assigned = {setting.target for event in graph.events for setting in event.assignments}
        # After the parameters, `p` has a flag for each of these: 1 while it still follows its default.
        self.followers = graph.followers(assigned & graph.parameters.keys())
        self.slots = {name: i for i, name in enumerate(graph.parameters)}
        self.flags = {name: len(self.slots) + i for i, name in enumerate(self.followers)}
        self.p_size = len(self.slots) + len(self.flags)
        self.kept = {symbol: f"env[{self.p_size + i}]" for i, symbol in enumerate(system.kept)}
        # The parameters that can change in a run and that outputs read. Each row of results holds them.
        outputs = [let.value for let in graph.outputs]
        self.reproduction_numbers = [summary.kind for summary in graph.summaries(*outputs)]
        reported = self.slots if self.reproduction_numbers else graph.reads(*outputs)
        changing = {
            *assigned,
            *self.flags,
            *(name for peak in graph.peaks for name in (peak.height, peak.time)),
        }
        self.recorded = [name for name in self.slots if name in reported and name in changing]
        self.recorded_slots = [self.slots[name] for name in self.recorded]
        self.peak_slots = [self.slots[peak.height] for peak in graph.peaks]

        self.flows = [fn.Internal(name) for name in _flow_names(graph.flows)]
        self.flow_labels = {symbol: flow.label for symbol, flow in zip(self.flows, graph.flows, strict=True)}
        self.chain = system.jacobian()

    def loads(self, parameters: str, states: str = "y[{}]") -> dict[Symbol, str]:
        loads = {symbol: states.format(i) for i, symbol in enumerate(self.system.states)}
        return loads | {Symbol(name): parameters.format(i) for name, i in self.slots.items()}

    def _stepping(self, results: Sequence[Expr], definitions: dict[Symbol, Expr] | None = None) -> Routine:
        loads = self.loads("env[{}]") | self.kept
        return routine(
            results, self.system.definitions | (definitions or {}), loads, self.scalar, self.flow_labels
        )

    def _literal_flows(self) -> dict[Symbol, Expr]:
        rates = self.system.literal(*(flow.rate for flow in self.graph.flows))
        return self.system.literal.definitions | dict(zip(self.flows, rates, strict=True))

    def parameters(self) -> list[str]:
        graph, literal = self.graph, self.system.literal
        defaults = [item.default for item in graph.parameters.values()]
        values = dict(zip(graph.parameters, literal(*defaults), strict=True))
        read, lines = graph.reads(*defaults), []
        for name in graph.order:
            if name in values:
                lines.append(f"{self.names[Symbol(name)]} = given.get({name!r}, {self.array(values[name])})")
            elif name in read:
                lines.append(f"{self.names[Symbol(name)]} = {self.array(literal.definitions[Symbol(name)])}")
        return lines

    def parameter_values(self) -> list[str]:
        flags = [f"float({name!r} not in given)" for name in self.followers]
        return [self.names[Symbol(name)] for name in self.slots] + flags

    def initial_state(self) -> Routine:
        values = self.system.literal(*(item.initial for item in self.graph.compartments.values()))
        values += [sympy.S.Zero] * (self.system.public_size - len(values))
        return routine(values, self.system.literal.definitions, self.loads("p[{}]"), self.array)

    def rhs(self) -> Routine:
        results = self.system.derivatives(self.flows)[: self.system.public_size]
        return routine(results, self._literal_flows(), self.loads("p[{}]"), self.scalar, self.flow_labels)

    def rates(self) -> Routine:
        flows = dict(zip(self.flows, self.system.rates, strict=True))
        return self._stepping(self.system.derivatives(self.flows), flows)

    def partials(self) -> Routine:
        return self._stepping(self.chain.partials)

    def margins(self) -> Routine:
        return self._stepping(self.system.margins)

    def watched(self) -> Routine:
        return self._stepping(self.system.watched)

    def triggers(self) -> Routine:
        """For each event, a number that changes when it is due, and the time when it next will be."""
        results: list[Expr] = []
        for event, trigger in zip(self.graph.events, self.system.triggers, strict=True):
            timing = (TIME, *trigger) if event.period else (TIME, *trigger, sympy.oo)
            timed = [fn.helper("occurrence", *timing), fn.helper("next_occurrence", *timing)]
            results += timed if event.timed else [fn.Choose(trigger[0], 1, 0), sympy.oo]
        return self._stepping(results)

    def refresh(self) -> Routine:
        """The kept values, and then the time of each switch's next jump."""
        switching = self.system.switching
        loads = self.loads("env[{}]") | {old: self.kept[new] for old, new in switching.previous.items()}
        comments = {switch: self.graph.source.excerpt(span) for switch, span in switching.spans.items()}
        return routine(
            [*self.kept, *switching.next_jumps], self.system.definitions, loads, self.scalar, comments
        )

    def action(self, event: Event) -> Action:
        formulas = [*(setting.value for setting in event.assignments), *(move.amount for move in event.moves)]
        values, loads = self.system.literal(*formulas), self.loads("env[{}]")
        # Every load comes before the first update, so that all values are those from before the event.
        prepared = routine(values, self.system.literal.definitions, loads, self.scalar)
        results, updates = iter(prepared.results), []
        for setting in event.assignments:
            updates.append((loads[Symbol(setting.target)], "=", next(results)))
            if setting.target in self.flags:
                updates.append((f"env[{self.flags[setting.target]}]", "=", "0.0"))
        for move, amount in zip(event.moves, results, strict=True):
            ends = ((move.source, "-="), (move.target, "+="))
            updates += [(loads[Symbol(end)], operator, amount) for end, operator in ends if end]
        return Action(prepared.lines, updates)

    def follow(self, name: str) -> Routine:
        default = self.system.literal(self.graph.parameters[name].default)
        return routine(default, self.system.literal.definitions, self.loads("env[{}]"), self.scalar)

    def outputs(self) -> Routine:
        """`y` holds one array for each column of the solver's rows."""
        system = self.system
        outputs = system.literal(*(Name(let.name) for let in self.graph.outputs))
        loads = self.loads("p[{}]")
        loads |= {Symbol(name): f"y[{len(system.states) + i}]" for i, name in enumerate(self.recorded)}
        for kind in self.reproduction_numbers:
            loads[fn.Internal(kind)] = f"_reproduction_rows({kind!r}, t, y, p, y0)"
        for i, flow in enumerate(system.tallies, len(self.graph.compartments)):
            loads[tally_symbol("incidence", flow)] = f"np.diff(y[{i}], prepend=0.0)"
        return routine(outputs, system.literal.definitions, loads, self.array)

    def inspection(self) -> tuple[Routine, list[str]]:
        """The flows and then the names that they read, for the message of a run that fails."""
        read = list(dict.fromkeys(name for flow in self.graph.flows for name in self.flow_reads(flow)))
        results = [*self.flows, *map(Symbol, read)]
        return routine(results, self._literal_flows(), self.loads("p[{}]"), self.array), read

    def flow_reads(self, flow: Flow) -> list[str]:
        return [name for name in names_in(flow.rate) if name != "t"]


def _flow_names(flows: Iterable[Flow]) -> list[str]:
    names: dict[str, None] = {}
    for flow in flows:
        source, target = (
            "_".join(share.compartment for share in side) for side in (flow.sources, flow.targets)
        )
        stem = name = (
            f"{source}_to_{target}" if source and target else f"{source}_out" if source else f"{target}_in"
        )
        count = 1
        while name in names:
            count += 1
            name = f"{stem}_{count}"
        names[name] = None
    return list(names)
