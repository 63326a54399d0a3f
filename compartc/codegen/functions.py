"""The model's own functions in a generated module, as lines of Python for the templates to place."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import sympy
from sympy import Expr, Symbol

from compartc.codegen import strata
from compartc.codegen.blocks import Block, Routine, Store, Style
from compartc.codegen.layout import Layout, flag_symbol
from compartc.codegen.routine import Writer, with_grid
from compartc.codegen.strata import Slot
from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.cells import Definition, Extent, Loops, Place
from compartc.codegen.symbolic.chain import Chain
from compartc.codegen.symbolic.network import Node
from compartc.codegen.symbolic.switches import SidedTranslator
from compartc.codegen.symbolic.system import contribution, velocity
from compartc.codegen.symbolic.translate import TIME, Translator, increase_symbol, tally_symbol
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.graph import Event, Flow, Graph


class Functions:
    def __init__(self, layout: Layout) -> None:
        self.layout, self.system, self.graph = layout, layout.system, layout.graph
        self.names, self.literal, graph = layout.context.names, layout.system.literal, layout.graph
        self.flows = [fn.Internal(name) for name in _flow_names(graph.flows)]
        layout.context.comments.update(zip(self.flows, (flow.label for flow in graph.flows), strict=True))
        layout.context.comments.update(
            {x: graph.source.excerpt(span) for x, span in self.system.switching.spans.items()}
        )
        self.chain = self.system.jacobian()
        self.partial_count = max((x.extent.end for x in self.chain.partials.values()), default=1)
        self.guards = cells.lay_out(
            {k: cells.shape_of(graph, g.own) for k, g in enumerate(self.system.switching.guards)}
        )
        self.events = cells.lay_out(
            {k: cells.shape_of(graph, event.variables) for k, event in enumerate(graph.events)}
        )

    @property
    def lag_extents(self) -> list[Extent]:
        shapes = {x.value: self.layout.given[x.value].shape for x in self.system.lags.values()}
        return list(cells.lay_out(shapes).values())

    @property
    def threshold_guards(self) -> list[tuple[int, int]]:
        return [(self.guards[x.guard].offset, self.guards[x.guard].end) for x in self.system.thresholds]

    # What Python calls

    def parameters(self) -> Routine:
        graph, wrappers = self.graph, {}
        values = self.literal(*(item.default for item in graph.parameters.values()))
        definitions = dict(self.literal.definitions)
        for (name, item), value in zip(graph.parameters.items(), values, strict=True):
            definitions[Symbol(name)] = Definition(value, _own(item.axes))
            call = f"_given(given, {name!r}, " if item.axes else f"given.get({name!r}, "
            self.layout.context.helpers.update(["given"] * bool(item.axes))
            wrappers[Symbol(name)] = lambda text, call=call: f"{call}{text})"
        routine = self.layout.numpy_writer(definitions, True, wrappers=wrappers).write(results=list(wrappers))
        flags = [f"1.0 * np.isnan(given.get({name!r}, np.nan))" for name in self.layout.followers]
        return routine._replace(results=routine.results + flags)

    def _values(
        self,
        formulas: Iterable[tuple[ex.Expr, tuple[ex.Variable, ...]]],
        extra: dict[Symbol, Slot | str],
        translate: Translator,
    ) -> Routine:
        """An array's value is a flat vector."""
        results, arrays = [], {}
        for formula, own in formulas:
            results += translate(formula)
            if own:
                arrays[symbol := fn.Internal(f"result_{len(results)}")] = Definition(results[-1], own)
                results[-1] = symbol
        return self.layout.numpy_writer(translate.definitions | arrays, True, extra).write(results=results)

    def initial_state(self) -> Routine:
        return self._values(
            ((item.initial, _own(item.axes)) for item in self.graph.compartments.values()), {}, self.literal
        )

    def outputs(self) -> Routine:
        """`y` holds one array for each column of the solver's rows."""
        layout = self.layout
        extra: dict[Symbol, Slot | str] = {
            symbol: Slot("y", extent) for symbol, extent in layout.recorded.items()
        }
        extra |= {fn.Internal(x): f"numbers[{x!r}]" for x in layout.reproduction_numbers}
        for flow in self.system.tallies:
            extra[tally_symbol("incidence", flow)] = _increase(
                self.system.states[tally_symbol("cumulative", flow)]
            )
        for lag in self.system.lags.values():
            if lag.value in layout.recorded:
                extra[increase_symbol(lag)] = _increase(layout.recorded[lag.value])
        lets = (let for let in self.graph.outputs if let not in self.graph.shown)
        outputs = [(ex.reference(let.name, ex.own_indices(let.axes)), _own(let.axes)) for let in lets]
        extra |= {x.slope: "0.0" for x in self.system.lags.values()}
        layout.register(
            translate := SidedTranslator(self.system.switching) if layout.shares else self.literal
        )
        return self._values(
            outputs + [(let.value, _own(let.axes)) for let in self.graph.shown], extra, translate
        )

    def inspections(self) -> list[list[str]]:
        """For each group of flows, a function's body that lists their values, effects and what they read."""
        bodies = []
        for loops, members in self._flows_by_loops():
            flows = [self.graph.flows[k] for k in members]
            reads = [list(dict.fromkeys(_references(flow.rate))) for flow in flows]
            values = self.literal(
                *(x for flow, read in zip(flows, reads, strict=True) for x in (flow.rate, *read))
            )
            before, routine = self.layout.numpy_writer(self.literal.definitions).write_within(loops, values)
            texts, lines = iter(routine.results), routine.lines
            for k, flow, read in zip(members, flows, reads, strict=True):
                effects = ", ".join(
                    f"({strata.flat_index(self.names, x)}, {w})" for x, w in self.system.effects(flow)
                )
                rate, shown = next(texts), ", ".join(f"{show(x)!r}: {next(texts)}" for x in read)
                lines.append(f"yield {k}, {flow.label!r}, {rate}, [{effects}], {{{shown}}}")
            bodies.append(before + with_grid(self.layout.context, loops, lines))
        return bodies

    # What the solver calls

    def _stepping(self, blocks: Sequence[Block], results: Sequence[Expr] = ()) -> Routine:
        return self._written(
            self.layout.stepping_writer(self.system.definitions, self.layout.kept), blocks, results
        )

    def _written(self, writer: Writer, blocks: Sequence[Block], results: Sequence[Expr] = ()) -> Routine:
        routine = writer.write(blocks, results)
        self.layout.env_size = max(self.layout.env_size, routine.scratch)
        return routine

    def _flows_by_loops(self) -> list[tuple[Loops, list[int]]]:
        groups: dict[tuple[object, ...], tuple[Loops, list[int]]] = {}
        for k, flow in enumerate(self.graph.flows):
            _, _, over, keeping = contribution(flow, [], sympy.S.Zero)
            loops = cells.loops_over(self.graph, self.literal.in_order(over), keeping)
            groups.setdefault(tuple(loops.items()), (loops, []))[1].append(k)
        return list(groups.values())

    def _derivatives(self, rates: list[Expr], size: int) -> tuple[list[Block], dict[Symbol, Definition]]:
        """Blocks that write each state's rate of change to `out`, and the definitions of the plain flows."""
        plain: dict[Any, Any] = {}
        blocks, filled = [], set()
        for loops, members in sorted(self._flows_by_loops(), key=lambda group: not group[0]):
            terms: dict[Place, list[Expr]] = {}
            for k in members:
                for place, weight in self.system.effects(self.graph.flows[k]):
                    if place.extent.offset < size:
                        terms.setdefault(place, []).append(sympy.Rational(repr(weight)) * self.flows[k])
            stores = []
            for place in sorted(terms, key=lambda place: place.extent):
                is_first = place.extent not in filled and _covers(place, loops)
                if not is_first and place.extent not in filled:
                    blocks.append(_zeros(self.graph, place.extent, self._axes_at(place.extent)))
                stores.append(
                    Store(
                        Slot("out", place.extent),
                        place.indices,
                        sympy.Add(*terms[place]),
                        "=" if is_first else "+=",
                    )
                )
                filled.add(place.extent)
            values = {self.flows[k]: rates[k] for k in members}
            blocks.append(Block(loops, stores, values if loops else {}))
            plain |= {} if loops else {symbol: Definition(value) for symbol, value in values.items()}
        unfilled = (x for x in self.system.states.values() if x not in filled and x.offset < size)
        return [*(_zeros(self.graph, extent, self._axes_at(extent)) for extent in unfilled), *blocks], plain

    def _axes_at(self, extent: Extent) -> tuple[str, ...]:
        axes = [*(item.axes for item in self.graph.compartments.values()), *self.system.tallies.values()]
        return axes[list(self.system.states.values()).index(extent)]

    def rhs(self) -> Routine:
        blocks, flows = self._derivatives(self.literal(*self.graph.rates), self.system.public_size)
        style = Style.LOOPS if self.layout.numba else Style.MIXED
        loads, first = self.layout.loads("p"), self.layout.kept_end
        for lag in self.system.lags.values():
            extent = self.layout.given[lag.value]
            loads |= {
                lag.value: Slot("delayed", extent._replace(offset=extent.offset - first)),
                lag.slope: "0.0",
            }
        return Writer(self.layout.context, style, self.literal.definitions | flows, loads).write(blocks)

    def rates(self) -> Routine:
        blocks, flows = self._derivatives(self.system.rates, self.system.size)
        return self._written(
            self.layout.stepping_writer(self.system.definitions | flows, self.layout.kept), blocks
        )

    def one_way_flows(self) -> Routine:
        definitions, stores, share = dict(self.system.definitions), [], fn.Internal("share")
        for i, k in enumerate(self.system.one_way):
            ends = [fn.Magnitude(x) for x in self.literal(*self.graph.flows[k].effects)] or [sympy.S.Zero]
            margin = self.system.rates[k] + share * functools.reduce(fn.Smaller, ends)
            least = self.system.least(margin, f"least_{self.flows[k].name}", definitions)
            stores.append(Store(Slot("out", Extent(i, ())), (), least))
        return self._written(self.layout.stepping_writer(definitions, self.layout.kept), [Block({}, stores)])

    def of_nodes(self, nodes: Sequence[Node]) -> Routine:
        """Writes each element to `out`. That of a pair of strata which is skipped is never written."""
        blocks = [
            Block(
                cells.loops_over(self.graph, node.over, node.keeping),
                [Store(Slot("out", node.extent), node.place.indices, node.value)],
            )
            for node in nodes
        ]
        return self._stepping(blocks)

    def partials(self) -> Routine:
        return self._stepping(partial_blocks(self.graph, self.chain))

    def margins(self) -> Routine:
        guards = zip(self.system.switching.guards, self.guards.values(), strict=True)
        return self._stepping(
            [_filling(self.graph, extent, guard.own, guard.margin) for guard, extent in guards]
        )

    def _in_turn(self, owns: Sequence[tuple[ex.Variable, ...]], values: Sequence[Expr]) -> list[Block]:
        extents = cells.lay_out({k: cells.shape_of(self.graph, own) for k, own in enumerate(owns)})
        return [_filling(self.graph, *parts) for parts in zip(extents.values(), owns, values, strict=True)]

    def delayed(self) -> Routine:
        return self._stepping(self._in_turn([x.own for x in self.system.lags.values()], self.system.delayed))

    def delays(self) -> Routine:
        lags = self.system.lags
        values = self.literal(*(delayed for delayed, _ in lags), *(length for _, length in lags))
        blocks = self._in_turn([x.own for x in lags.values()] * 2, values)
        return self._written(self.layout.stepping_writer(self.literal.definitions, {}), blocks)

    def drifts(self) -> Routine:
        thresholds, (drifts, definitions) = self.system.thresholds, self.system.drifts()
        first = 2 * sum(self.layout.given[x.hold].size for x in thresholds)
        velocities = {
            velocity(x): Slot("out", extent._replace(offset=first + extent.offset))
            for x, extent in self.system.states.items()
        }
        blocks = self._in_turn([x.own for x in thresholds] * 2, [*drifts, *(x.value for x in thresholds)])
        return self._written(self.layout.stepping_writer(definitions, self.layout.kept | velocities), blocks)

    def watched(self) -> Routine:
        return self._stepping(
            [_filling(self.graph, Extent(k, ()), (), x) for k, x in enumerate(self.system.watched)]
        )

    def triggers(self) -> Routine:
        """For each event, a number that changes when it is due; after those, when it next will be."""
        blocks, count = [], cells.end_of(self.events)
        for event, trigger, extent in zip(
            self.graph.events, self.system.triggers, self.events.values(), strict=True
        ):
            timing = (TIME, *trigger) if event.period else (TIME, *trigger, sympy.oo)
            timed = fn.helper("occurrence", *timing), fn.helper("next_occurrence", *timing)
            due, when = timed if event.timed else (fn.Choose(trigger[0], 1, 0), sympy.oo)
            later = extent._replace(offset=extent.offset + count)
            blocks += [
                _filling(self.graph, extent, event.variables, due),
                _filling(self.graph, later, event.variables, when),
            ]
        return self._stepping(blocks)

    def refresh(self) -> Routine:
        """Sets the kept values. Its results are the times of the switches' next jumps."""
        kept = self.layout.kept
        before = {old: kept[new] for old, new in self.system.switching.previous.items()}
        writer = self.layout.stepping_writer(self.system.definitions, before, homes=True)
        stores = [Store(slot, (), symbol) for symbol, slot in kept.items() if not slot.extent.shape]
        arrays = [symbol for symbol, slot in kept.items() if slot.extent.shape]
        routine = self._written(writer, [Block({}, stores)], [*self.system.next_jumps, *arrays])
        return routine._replace(results=routine.results[: len(self.system.next_jumps)])

    def action(self, event: Event, stratum: str = "event", in_python: bool = False) -> Routine:
        """Every value is worked out before the first store, so all are those from before the event."""
        changes: list[tuple[ex.Expr, list[tuple[ex.Name, str]]]] = [
            (s.value, [(s.place, "=")]) for s in event.assignments
        ]
        changes += [
            (m.amount, [(x, op) for x, op in ((m.source, "-="), (m.target, "+=")) if x]) for m in event.moves
        ]
        translate = self.literal if in_python else self.system.acting
        values, lines, own = translate(*(formula for formula, _ in changes)), [], {}
        extent = Extent(0, cells.shape_of(self.graph, event.variables))
        for k, variable in enumerate(event.variables):  # the stratum whose event this is
            own[variable] = self.names[fn.Internal(f"this_{strata.variable_name(self.names, variable)}")]
            lines.append(
                f"{own[variable]} = {stratum} // {Extent(0, extent.shape[k + 1 :]).size} % {extent.shape[k]}"
            )
        definitions, blocks, loads = dict(translate.definitions), [], self.layout.loads("env")
        for k, (value, (_, targets)) in enumerate(zip(values, changes, strict=True)):
            indices = [index for place, _ in targets for index in ex.indices_of(place)]
            over = self.literal.in_order({*ex.variables_of(indices), *cells.variables(value)})
            definitions[symbol := fn.Internal(f"value_{k + 1}")] = Definition(value, over)
            loops = cells.loops_over(self.graph, over, indices)
            loops |= {
                v: (f"max({own[v]}, {a})", f"min({own[v]} + 1, {b})")
                for v, (a, b) in loops.items()
                if v in own
            }
            stores = []
            for place, operator in targets:
                slot, flag = loads[Symbol(place.name)], loads.get(flag_symbol(place.name))
                assert isinstance(slot, Slot)
                stores.append(
                    Store(slot, ex.indices_of(place), cells.cell(symbol, cells.plain_indices(over)), operator)
                )
                stores += [Store(flag, ex.indices_of(place), sympy.S.Zero)] if isinstance(flag, Slot) else []
            is_counted = self.system.stochastic and stores[0].operator != "="
            self.layout.context.helpers.update(["take"] * is_counted)
            blocks.append(Block(loops, _whole_move(stores) if is_counted else stores))
        routine = self._written(self.layout.stepping_writer(definitions, {}, in_python=in_python), blocks)
        is_used = any(name in line for name in own.values() for line in routine.lines)
        return routine._replace(lines=lines * is_used + routine.lines)

    def follow(self, name: str, in_python: bool = False) -> Routine:
        item, symbol = self.graph.parameters[name], Symbol(name)
        indices, (default,) = ex.own_indices(item.axes), self.literal(item.default)
        value = fn.Choose(cells.cell(flag_symbol(name), indices), default, cells.cell(symbol, indices))
        block = _filling(self.graph, self.layout.parameters[symbol], _own(item.axes), value, "env")
        return self._written(
            self.layout.stepping_writer(self.literal.definitions, {}, in_python=in_python), [block]
        )


def partial_blocks(graph: Graph, chain: Chain) -> list[Block]:
    return [
        _filling(graph, x.extent, ex.variables_of(x.indices), partial)
        for partial, x in chain.partials.items()
    ]


def _increase(total: Extent) -> Slot:
    """Return how much these columns have grown since the previous row, or since the start."""
    return Slot(f"np.diff(y[{total.offset}:{total.end}], prepend=0.0)", total._replace(offset=0))


def _whole_move(stores: list[Store]) -> list[Store]:
    """The stores of a move, such that a whole number goes, and no more than there are."""
    first, last = stores[0], stores[-1]
    source = "{index}" if first.operator == "-=" else "-1"
    taken = f"_take(y, {source}, {{value}}, out)"
    if last.operator == "-=":
        return [first._replace(form=taken)]
    return [first._replace(form=f"moved = {taken}"), last._replace(form="y[{index}] += moved")]


def _own(axes: tuple[str, ...]) -> tuple[ex.Variable, ...]:
    return ex.variables_of(ex.own_indices(axes))


def _filling(
    graph: Graph, extent: Extent, own: tuple[ex.Variable, ...], value: Expr, vector: str = "out"
) -> Block:
    return Block(cells.loops_over(graph, own), [Store(Slot(vector, extent), cells.plain_indices(own), value)])


def _zeros(graph: Graph, extent: Extent, axes: tuple[str, ...]) -> Block:
    return _filling(graph, extent, _own(axes), sympy.S.Zero)


def _covers(place: Place, loops: Loops) -> bool:
    """Whether the loops come to each of its elements exactly once."""
    whole = {
        index.variable: (0, size)
        for index, size in zip(place.indices, place.extent.shape, strict=True)
        if not index.offset
    }
    return len(whole) == len(place.indices) and whole == loops


def _references(rate: ex.Expr) -> Iterable[ex.Expr]:
    """The names that a rate reads, outside sums."""
    if isinstance(rate, ex.Name) and rate.name != "t":
        yield rate
    elif isinstance(rate, ex.Operation) and not isinstance(rate, ex.Total):
        for operand in rate.operands:
            yield from _references(operand)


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
