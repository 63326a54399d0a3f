"""The model's own functions in a generated module, as lines of Python for the templates to place.

They read the state from `y`, and the parameters from `p` or from the solver's work vector `env`. Those that
the solver calls write their results to `out`. `layout.py` says what these vectors hold.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import sympy
from sympy import Expr, Symbol

from compartc.codegen import strata
from compartc.codegen.layout import MemoryLayout, flag_symbol
from compartc.codegen.routine import LoopNest, LoopStyle, Routine, RoutineWriter, Store, with_grid
from compartc.codegen.strata import Slot
from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.cells import ArrayElement, Definition, Extent, Loops
from compartc.codegen.symbolic.jacobian import FactoredJacobian
from compartc.codegen.symbolic.network import IndexedFormula
from compartc.codegen.symbolic.switches import OutputTranslator
from compartc.codegen.symbolic.system import contribution, velocity
from compartc.codegen.symbolic.translate import TIME, SympyTranslator, increase_symbol, tally_symbol
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.graph import Event, Flow, Graph
from compartc.model.reporting_delays import Convolved


class FunctionWriter:
    """Writes the body of each of the model's functions.

    The order of the calls matters: identifiers are given out at first use, and `env` grows with the scratch
    space that is needed.
    """

    def __init__(self, layout: MemoryLayout) -> None:
        self.layout, self.system, self.graph = layout, layout.system, layout.graph
        self.names = layout.context.names
        self.literal = layout.system.literal
        graph = layout.graph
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
        """Return where each delayed value lies in the vector of all of them."""
        shapes = {x.value: self.layout.given[x.value].shape for x in self.system.lags.values()}
        return list(cells.lay_out(shapes).values())

    @property
    def threshold_guards(self) -> list[tuple[int, int]]:
        """Return the start and the end of each threshold's guards in the vector of margins."""
        return [(self.guards[x.guard].offset, self.guards[x.guard].end) for x in self.system.thresholds]

    # What Python calls

    def parameters(self) -> Routine:
        """Return the code that takes each parameter from `given`, or else computes its default.

        The results are the parameters, and then a flag for each that may follow its default during a run.
        """
        graph = self.graph
        wrappers = {}
        values = self.literal(*(item.default for item in graph.parameters.values()))
        definitions = dict(self.literal.definitions)
        for (name, item), value in zip(graph.parameters.items(), values, strict=True):
            definitions[Symbol(name)] = Definition(value, _variables_of_axes(item.axes))
            call = f"_given(given, {name!r}, " if item.axes else f"given.get({name!r}, "
            if item.axes:
                self.layout.context.helpers.add("given")
            wrappers[Symbol(name)] = lambda text, call=call: f"{call}{text})"
        routine = self.layout.numpy_writer(definitions, True, wrappers=wrappers).write(results=list(wrappers))
        flags = [f"1.0 * np.isnan(given.get({name!r}, np.nan))" for name in self.layout.followers]
        return routine._replace(results=routine.results + flags)

    def _values(
        self,
        formulas: Iterable[tuple[ex.Expr, tuple[ex.Variable, ...]]],
        extra: dict[Symbol, Slot | str],
        translate: SympyTranslator,
    ) -> Routine:
        """Return NumPy code that evaluates the formulas, each of which comes with its index variables.

        The value of an array is a flat vector. `extra` says where further symbols are loaded from.
        """
        results, arrays = [], {}
        for formula, own in formulas:
            results += translate(formula)
            if own:
                symbol = fn.Internal(f"result_{len(results)}")
                arrays[symbol] = Definition(results[-1], own)
                results[-1] = symbol
        return self.layout.numpy_writer(translate.definitions | arrays, True, extra).write(results=results)

    def initial_state(self) -> Routine:
        """Return the code whose results are the compartments' initial values."""
        return self._values(
            ((item.initial, _variables_of_axes(item.axes)) for item in self.graph.compartments.values()),
            {},
            self.literal,
        )

    def outputs(self) -> Routine:
        """Return the code whose results are the outputs. Its `y` has an array for each column of the rows."""
        lets = (let for let in self.graph.outputs if let not in self.graph.shown)
        outputs = [
            (ex.reference(let.name, ex.own_indices(let.axes)), _variables_of_axes(let.axes)) for let in lets
        ]
        return self._in_rows(
            outputs + [(let.value, _variables_of_axes(let.axes)) for let in self.graph.shown]
        )

    def convolution(self, node: Convolved) -> tuple[Routine, Routine]:
        """Return the code for what is delayed, which reads rows as the outputs do, and for the arguments."""
        source, *arguments = node.operands
        own = self.literal.convolutions[node].own
        return self._in_rows([(source, own)]), self._values([(x, own) for x in arguments], {}, self.literal)

    def _in_rows(self, formulas: Iterable[tuple[ex.Expr, tuple[ex.Variable, ...]]]) -> Routine:
        """Return the code that evaluates formulas in rows of results. Each comes with its index variables."""
        layout = self.layout
        extra: dict[Symbol, Slot | str] = {
            symbol: Slot("y", extent) for symbol, extent in layout.recorded.items()
        }
        extra |= {fn.Internal(x): f"numbers[{x!r}]" for x in layout.reproduction_numbers}
        for flow in self.system.tallies:
            extra[tally_symbol("incidence", flow)] = _increase(
                self.system.states[tally_symbol("cumulative", flow)]
            )
        for lag in (*self.system.lags.values(), *self.literal.convolutions.values()):
            if lag.value in layout.recorded:
                extra[increase_symbol(lag)] = _increase(layout.recorded[lag.value])
        extra |= {x.slope: "0.0" for x in self.system.lags.values()}
        translate = OutputTranslator(self.system.switching) if layout.shares else self.literal
        layout.register(translate)
        return self._values(formulas, extra, translate)

    def inspections(self) -> list[list[str]]:
        """Return the body of a generator for each group of flows that share their loops.

        For each flow, it yields the number, label, rate and effects, and the values that the rate reads.
        """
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
                rate = next(texts)
                shown = ", ".join(f"{show(x)!r}: {next(texts)}" for x in read)
                lines.append(f"yield {k}, {flow.label!r}, {rate}, [{effects}], {{{shown}}}")
            bodies.append(before + with_grid(self.layout.context, loops, lines))
        return bodies

    # What the solver calls

    def _solver_kernel(self, blocks: Sequence[LoopNest], results: Sequence[Expr] = ()) -> Routine:
        """Return the code of a kernel that the solver calls, which loads the kept values from `env`."""
        return self._write_routine(
            self.layout.stepping_writer(self.system.definitions, self.layout.kept), blocks, results
        )

    def in_solver(self, blocks: Sequence[LoopNest], loads: Mapping[Symbol, Slot]) -> Routine:
        """Return the code of blocks within a kernel, which takes these symbols from other places."""
        writer = self.layout.stepping_writer(self.system.definitions, self.layout.kept | dict(loads))
        return self._write_routine(writer, blocks)

    def _write_routine(
        self, writer: RoutineWriter, blocks: Sequence[LoopNest], results: Sequence[Expr] = ()
    ) -> Routine:
        """Return what `writer` writes, and enlarge `env` to hold its temporary arrays."""
        routine = writer.write(blocks, results)
        self.layout.env_size = max(self.layout.env_size, routine.scratch)
        return routine

    def _flows_by_loops(self) -> list[tuple[Loops, list[int]]]:
        """Return each distinct nest of loops, with the numbers of the flows that run over it."""
        groups: dict[tuple[object, ...], tuple[Loops, list[int]]] = {}
        for k, flow in enumerate(self.graph.flows):
            _, _, over, keeping = contribution(flow, [], sympy.S.Zero)
            loops = cells.loops_over(self.graph, self.literal.in_order(over), keeping)
            groups.setdefault(tuple(loops.items()), (loops, []))[1].append(k)
        return list(groups.values())

    def _derivatives(self, rates: list[Expr], size: int) -> tuple[list[LoopNest], dict[Symbol, Definition]]:
        """Return the blocks that write each state's derivative to `out`, and the scalar flows' definitions.

        Only the first `size` elements of the state are written. Flows over strata are defined within their
        blocks.
        """
        plain: dict[Any, Any] = {}
        blocks, filled = [], set()
        for loops, members in sorted(self._flows_by_loops(), key=lambda group: not group[0]):
            terms: dict[ArrayElement, list[Expr]] = {}
            for k in members:
                for place, weight in self.system.effects(self.graph.flows[k]):
                    if place.extent.offset < size:
                        terms.setdefault(place, []).append(sympy.Rational(repr(weight)) * self.flows[k])
            stores = []
            for place in sorted(terms, key=lambda place: place.extent):
                is_first = place.extent not in filled and _covers_array(place, loops)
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
            blocks.append(LoopNest(loops, stores, values if loops else {}))
            if not loops:
                plain |= {symbol: Definition(value) for symbol, value in values.items()}
        unfilled = (x for x in self.system.states.values() if x not in filled and x.offset < size)
        return [*(_zeros(self.graph, extent, self._axes_at(extent)) for extent in unfilled), *blocks], plain

    def _axes_at(self, extent: Extent) -> tuple[str, ...]:
        """Return the axes of the compartment or running total that lies at `extent` in the state."""
        axes = list(self.system.state_axes.values())
        return axes[list(self.system.states.values()).index(extent)]

    def rhs(self) -> Routine:
        """Return the body of the public `rhs`, which evaluates the formulas as they are written."""
        blocks, flows = self._derivatives(self.literal(*self.graph.rates), self.system.public_size)
        style = LoopStyle.LOOPS if self.layout.numba else LoopStyle.MIXED
        loads = self.layout.loads("p")
        loads |= {symbol: repr(noise.mean) for symbol, noise in self.system.noises.items()}
        first = self.layout.kept_end
        for lag in self.system.lags.values():
            extent = self.layout.given[lag.value]
            loads |= {
                lag.value: Slot("delayed", extent._replace(offset=extent.offset - first)),
                lag.slope: "0.0",
            }
        return RoutineWriter(self.layout.context, style, self.literal.definitions | flows, loads).write(
            blocks
        )

    def rates(self) -> Routine:
        """Return the solver's right-hand side, in which the switches and constants are kept values."""
        blocks, flows = self._derivatives(self.system.rates, self.system.size)
        return self._write_routine(
            self.layout.stepping_writer(self.system.definitions | flows, self.layout.kept), blocks
        )

    def one_way_flows(self) -> Routine:
        """Return the code that writes a margin for each one-way flow, which is negative if it runs backwards.

        The margin is the rate plus `share` times the smallest compartment at its ends, in the stratum where
        that is least.
        """
        definitions = dict(self.system.definitions)
        share = fn.Internal("share")
        stores = []
        for i, k in enumerate(self.system.one_way):
            ends = [fn.Magnitude(x) for x in self.literal(*self.graph.flows[k].effects)] or [sympy.S.Zero]
            margin = self.system.rates[k] + share * functools.reduce(fn.Smaller, ends)
            least = self.system.least(margin, f"least_{self.flows[k].name}", definitions)
            stores.append(Store(Slot("out", Extent(i, ())), (), least))
        return self._write_routine(
            self.layout.stepping_writer(definitions, self.layout.kept), [LoopNest({}, stores)]
        )

    def of_nodes(self, nodes: Sequence[IndexedFormula]) -> Routine:
        """Return the code that writes each element of the nodes to `out`.

        The element for a pair of strata that is skipped is never written.
        """
        blocks = [
            LoopNest(
                cells.loops_over(self.graph, node.over, node.keeping),
                [Store(Slot("out", node.extent), node.place.indices, node.value)],
            )
            for node in nodes
        ]
        return self._solver_kernel(blocks)

    def partials(self) -> Routine:
        """Return the code that writes the partial derivatives that the Jacobian's chain rule reads."""
        return self._solver_kernel(partial_blocks(self.graph, self.chain))

    def margins(self) -> Routine:
        """Return the code that writes each guard's margin, which turns negative once its switch should
        move.
        """
        guards = zip(self.system.switching.guards, self.guards.values(), strict=True)
        return self._solver_kernel(
            [_fill_block(self.graph, extent, guard.own, guard.margin) for guard, extent in guards]
        )

    def _consecutive_blocks(
        self, owns: Sequence[tuple[ex.Variable, ...]], values: Sequence[Expr]
    ) -> list[LoopNest]:
        """Return blocks that write the values one after another to `out`. `owns` has each one's variables."""
        extents = cells.lay_out({k: cells.shape_of(self.graph, own) for k, own in enumerate(owns)})
        return [_fill_block(self.graph, *parts) for parts in zip(extents.values(), owns, values, strict=True)]

    def delayed(self) -> Routine:
        """Return the code that writes the present value of each formula that is delayed."""
        return self._solver_kernel(
            self._consecutive_blocks([x.own for x in self.system.lags.values()], self.system.delayed)
        )

    def delays(self) -> Routine:
        """Return the code that writes each delayed formula, as it is written, and then each delay's
        length.
        """
        lags = self.system.lags
        values = self.literal(*(delayed for delayed, _ in lags), *(length for _, length in lags))
        blocks = self._consecutive_blocks([x.own for x in lags.values()] * 2, values)
        return self._write_routine(self.layout.stepping_writer(self.literal.definitions, {}), blocks)

    def noise_arguments(self) -> Routine:
        """Return the code that writes each noise's `sd`, and then its `time` or 1, from the parameters."""
        noises = self.graph.noises.values()
        times = (noise.arguments[1] if noise.family == "ou" else ex.ONE for noise in noises)
        values = self.literal(*(noise.arguments[0] for noise in noises), *times)
        blocks = self._consecutive_blocks([_variables_of_axes(noise.axes) for noise in noises] * 2, values)
        return self._write_routine(self.layout.stepping_writer(self.literal.definitions, {}), blocks)

    def drifts(self) -> Routine:
        """Return the code that writes the time derivative of each threshold's value, and then each value.

        It reads the derivatives of the states from `out`, where they lie after those results.
        """
        thresholds = self.system.thresholds
        drifts, definitions = self.system.drifts()
        first = 2 * sum(self.layout.given[x.hold].size for x in thresholds)
        velocities = {
            velocity(x): Slot("out", extent._replace(offset=first + extent.offset))
            for x, extent in self.system.states.items()
        }
        blocks = self._consecutive_blocks(
            [x.own for x in thresholds] * 2, [*drifts, *(x.value for x in thresholds)]
        )
        return self._write_routine(
            self.layout.stepping_writer(definitions, self.layout.kept | velocities), blocks
        )

    def watched(self) -> Routine:
        """Return the code that writes each formula whose peak is wanted."""
        return self._solver_kernel(
            [_fill_block(self.graph, Extent(k, ()), (), x) for k, x in enumerate(self.system.watched)]
        )

    def triggers(self) -> Routine:
        """Return the code that writes, for each event, a number that changes when the event is due.

        After those it writes the time at which each will next be due, which is infinite for a conditional
        event.
        """
        count = cells.end_of(self.events)
        blocks = []
        for event, trigger, extent in zip(
            self.graph.events, self.system.triggers, self.events.values(), strict=True
        ):
            if event.timed:
                timing = (TIME, *trigger) if event.period else (TIME, *trigger, sympy.oo)
                due = fn.helper("occurrence", *timing)
                when = fn.helper("next_occurrence", *timing)
            else:
                due = fn.Choose(trigger[0], 1, 0)
                when = sympy.oo
            later = extent._replace(offset=extent.offset + count)
            blocks += [
                _fill_block(self.graph, extent, event.variables, due),
                _fill_block(self.graph, later, event.variables, when),
            ]
        return self._solver_kernel(blocks)

    def refresh(self) -> Routine:
        """Return the code that sets the kept values.

        Its results are the times of the switches' next jumps.
        """
        kept = self.layout.kept
        before = {old: kept[new] for old, new in self.system.switching.previous.items()}
        writer = self.layout.stepping_writer(self.system.definitions, before, homes=True)
        stores = [Store(slot, (), symbol) for symbol, slot in kept.items() if not slot.extent.shape]
        arrays = [symbol for symbol, slot in kept.items() if slot.extent.shape]
        routine = self._write_routine(writer, [LoopNest({}, stores)], [*self.system.next_jumps, *arrays])
        return routine._replace(results=routine.results[: len(self.system.next_jumps)])

    def action(self, event: Event, stratum: str = "event", in_python: bool = False) -> Routine:
        """Return the code that applies an event's assignments and moves.

        Every value is worked out before the first store, so all are those from before the event. `stratum` is
        the code for the number of the stratum whose event this is. With `in_python`, it is NumPy code that
        Python can call.
        """
        changes: list[tuple[ex.Expr, list[tuple[ex.Name, str]]]] = [
            (s.value, [(s.place, "=")]) for s in event.assignments
        ]
        changes += [
            (m.amount, [(x, op) for x, op in ((m.source, "-="), (m.target, "+=")) if x]) for m in event.moves
        ]
        translate = self.literal if in_python else self.system.acting
        values = translate(*(formula for formula, _ in changes))
        lines = []
        own = {}
        extent = Extent(0, cells.shape_of(self.graph, event.variables))
        for k, variable in enumerate(event.variables):  # the stratum whose event this is
            own[variable] = self.names[fn.Internal(f"this_{strata.variable_name(self.names, variable)}")]
            lines.append(
                f"{own[variable]} = {stratum} // {Extent(0, extent.shape[k + 1 :]).size} % {extent.shape[k]}"
            )
        definitions = dict(translate.definitions)
        loads = self.layout.loads("env")
        blocks = []
        for k, (value, (_, targets)) in enumerate(zip(values, changes, strict=True)):
            indices = [index for place, _ in targets for index in ex.indices_of(place)]
            over = self.literal.in_order({*ex.variables_of(indices), *cells.variables(value)})
            symbol = fn.Internal(f"value_{k + 1}")
            definitions[symbol] = Definition(value, over)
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
                if isinstance(flag, Slot):  # once it is set, it no longer follows its default
                    stores.append(Store(flag, ex.indices_of(place), sympy.S.Zero))
            if self.system.has_counts and stores[0].operator != "=":
                self.layout.context.helpers.add("take")
                stores = _whole_move(stores)
            blocks.append(LoopNest(loops, stores))
        routine = self._write_routine(
            self.layout.stepping_writer(definitions, {}, in_python=in_python), blocks
        )
        if any(name in line for name in own.values() for line in routine.lines):
            return routine._replace(lines=lines + routine.lines)
        return routine

    def follow(self, name: str, in_python: bool = False) -> Routine:
        """Return the code that recomputes a parameter from its default, wherever it has not been set."""
        item, symbol = self.graph.parameters[name], Symbol(name)
        indices = ex.own_indices(item.axes)
        (default,) = self.literal(item.default)
        value = fn.Choose(cells.cell(flag_symbol(name), indices), default, cells.cell(symbol, indices))
        block = _fill_block(
            self.graph, self.layout.parameters[symbol], _variables_of_axes(item.axes), value, "env"
        )
        return self._write_routine(
            self.layout.stepping_writer(self.literal.definitions, {}, in_python=in_python), [block]
        )


def partial_blocks(graph: Graph, chain: FactoredJacobian) -> list[LoopNest]:
    """Return the blocks that write each partial derivative of a chain rule to `out`."""
    return [
        _fill_block(graph, x.extent, ex.variables_of(x.indices), partial)
        for partial, x in chain.partials.items()
    ]


def _increase(total: Extent) -> Slot:
    """Return how much these columns have grown since the previous row, or since the start."""
    return Slot(f"np.diff(y[{total.offset}:{total.end}], prepend=0.0)", total._replace(offset=0))


def _whole_move(stores: list[Store]) -> list[Store]:
    """Return the stores of a move, changed so that a whole number goes, and no more than there are."""
    first, last = stores[0], stores[-1]
    source = "{index}" if first.operator == "-=" else "-1"
    taken = f"_take(y, {source}, {{value}}, out)"
    if last.operator == "-=":
        return [first._replace(form=taken)]
    return [first._replace(form=f"moved = {taken}"), last._replace(form="y[{index}] += moved")]


def _variables_of_axes(axes: tuple[str, ...]) -> tuple[ex.Variable, ...]:
    return ex.variables_of(ex.own_indices(axes))


def _fill_block(
    graph: Graph, extent: Extent, own: tuple[ex.Variable, ...], value: Expr, vector: str = "out"
) -> LoopNest:
    """Return the block that writes `value` to each element of `extent` in `vector`."""
    return LoopNest(
        cells.loops_over(graph, own), [Store(Slot(vector, extent), cells.plain_indices(own), value)]
    )


def _zeros(graph: Graph, extent: Extent, axes: tuple[str, ...]) -> LoopNest:
    return _fill_block(graph, extent, _variables_of_axes(axes), sympy.S.Zero)


def _covers_array(place: ArrayElement, loops: Loops) -> bool:
    """Return whether the loops come to each element of the array at `place` exactly once."""
    whole = {
        index.variable: (0, size)
        for index, size in zip(place.indices, place.extent.shape, strict=True)
        if not index.offset
    }
    return len(whole) == len(place.indices) and whole == loops


def _references(rate: ex.Expr) -> Iterable[ex.Expr]:
    """Yield the names that a rate reads outside sums, other than `t`."""
    if isinstance(rate, ex.Name) and rate.name != "t":
        yield rate
    elif isinstance(rate, ex.Operation) and not isinstance(rate, ex.Total):
        for operand in rate.operands:
            yield from _references(operand)


def _flow_names(flows: Iterable[Flow]) -> list[str]:
    """Return a distinct name for each flow, such as `S_to_I`, `I_out` or `S_in`."""
    names: dict[str, None] = {}
    for flow in flows:
        source, target = (
            "_".join(share.compartment for share in side) for side in (flow.sources, flow.targets)
        )
        if source and target:
            stem = f"{source}_to_{target}"
        elif source:
            stem = f"{source}_out"
        else:
            stem = f"{target}_in"
        name = stem
        count = 1
        while name in names:
            count += 1
            name = f"{stem}_{count}"
        names[name] = None
    return list(names)
