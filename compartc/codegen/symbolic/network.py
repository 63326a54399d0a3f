"""What each jump of a stochastic run changes, and what has to be worked out again after it.

The variables are the states, the sums that vary, and time. A running sum is updated term by term. Any
other sum is only enclosed between bounds, and added up when its value is needed.
"""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from sympy import Expr, Symbol

from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.cells import Extent, Place
from compartc.codegen.symbolic.chain import Link
from compartc.codegen.symbolic.clocks import refuse_clocks
from compartc.codegen.symbolic.system import System, contribution
from compartc.codegen.symbolic.translate import TIME
from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex

# The lists that each variable has: what reads it, by kind, and for a sum its own terms.
LISTS = ("terms", "conditions", "enclosed", "flows", "parts")
# A sum runs if a change reaches this few of its terms, or this few times fewer than adding it up takes.
_FEW = 4


class Node(NamedTuple):
    """A formula, with an element for each value of its variables."""

    value: Expr
    over: tuple[ex.Variable, ...]
    extent: Extent
    # The indices that have to stay on their axes.
    keeping: tuple[ex.Index, ...] = ()

    @property
    def place(self) -> Place:
        return Place(self.extent, cells.plain_indices(self.over))


def reindexed(expr: Expr, mapping: Mapping[ex.Variable, ex.Index]) -> Expr:
    return expr.xreplace(
        {
            x: cells.cell(cells.family_of(x), (i.moved(mapping) for i in cells.indices_in(x)))
            for x in expr.free_symbols
        }
    )


class Network:
    def __init__(self, system: System, is_stepped: bool) -> None:
        """One that `is_stepped` works everything out afresh at each step."""
        self.system, self.graph, self.is_stepped = system, system.graph, is_stepped
        self._read_by: dict[Symbol, set[Symbol]] = {}
        pairs = list(zip(self.graph.flows, system.rates, strict=True))
        # A flow without ends is an integral that a summary asks for. These come last.
        self.jumping = [flow for flow, _ in pairs if flow.sources or flow.targets]
        self.integrals = [system.effects(flow)[0][0].extent.offset for flow, _ in pairs[len(self.jumping) :]]
        self.flows = self._nodes(
            (rate, system.literal.in_order(flow.variables), contribution(flow, [], rate).keeping)
            for flow, rate in pairs[: len(self.jumping)]
        )
        events = list(zip(self.graph.events, system.triggers, strict=True))
        nodes = self._nodes((trigger[0], event.variables, ()) for event, trigger in events)
        self.conditions = {k: node for k, node in enumerate(nodes) if not self.graph.events[k].timed}
        self.followed = self._nodes(
            (x, (), ()) for x in (*system.watched, *system.rates[len(self.jumping) :])
        )

        running, enclosed = self._sums()
        shapes = {x: cells.shape_of(self.graph, system.definitions[x].own) for x in (*running, *enclosed)}
        self.variables = system.states | cells.lay_out(shapes | {TIME: ()}, system.size)
        self.exact = {x: self.variables[x] for x in (*system.states, *running)}
        self.terms, self.enclosed = self._terms(running), self._terms(enclosed)
        self.rates_drift = any(self.drifts(node.value) for node in self.flows)
        self.followed_drift = any(self.drifts(node.value) for node in self.followed)
        self.conditions_drift = any(self.drifts(node.value) for node in self.conditions.values())
        self.are_conditions_exact = all(self._is_exact(x.value, self.exact) for x in self.conditions.values())
        # Working out every rate after every jump is quickest where there are few.
        self.is_direct = is_stepped or (not self.graph.axes and not self.rates_drift)
        self._refuse_what_cannot_jump()

    def _nodes(
        self, parts: Iterable[tuple[Expr, tuple[ex.Variable, ...], tuple[ex.Index, ...]]]
    ) -> list[Node]:
        nodes: list[Node] = []
        for value, over, keeping in parts:
            nodes.append(Node(value, over, Extent(count(nodes), cells.shape_of(self.graph, over)), keeping))
        return nodes

    def _terms(self, sums: list[Symbol]) -> dict[Symbol, Node]:
        definitions = (self.system.definitions[symbol] for symbol in sums)
        return dict(zip(sums, self._nodes((x.value, x.own + x.summed, ()) for x in definitions), strict=True))

    def reads(self, expr: Expr) -> set[Symbol]:
        """The elements of variables that it reads, directly or through lets."""
        found: set[Symbol] = set()
        for symbol in expr.free_symbols:
            if (family := cells.family_of(symbol)) not in self.system.varying:
                continue
            definition = self.system.definitions.get(family)
            if not definition or definition.summed:
                found.add(symbol)
                continue
            if family not in self._read_by:
                self._read_by[family] = self.reads(definition.value)
            mapping = dict(zip(definition.own, cells.indices_in(symbol), strict=True))
            found |= {reindexed(x, mapping) for x in self._read_by[family]}
        return found

    def drifts(self, expr: Expr) -> bool:
        """Whether it changes between jumps."""
        return not cells.families(expr).isdisjoint(self._drifting)

    def _is_exact(self, expr: Expr, exact: Iterable[Symbol]) -> bool:
        return set(map(cells.family_of, self.reads(expr))).issubset(exact)

    def _sums(self) -> tuple[list[Symbol], list[Symbol]]:
        """The running sums and the enclosed ones, each after those that it reads."""
        definitions, self._drifting = self.system.definitions, {TIME}
        for_rates = self._needed(self.flows)
        needed = for_rates | self._needed([*self.conditions.values(), *self.followed])
        running: list[Symbol] = []
        enclosed: list[Symbol] = []
        for symbol, (value, own, summed, _) in definitions.items():
            if symbol not in needed or symbol not in self.system.varying:
                continue
            self._drifting |= {symbol} if self.drifts(value) else set()
            read = self.reads(value)  # in this order, `reads` never recurses far
            if not summed:
                self._read_by[symbol] = read
                continue
            reach = max((self._count({*own, *summed} - cells.variables(x)) for x in read), default=0)
            is_cheap = reach <= max(_FEW, self._count(summed) / _FEW)
            if is_cheap and self._is_exact(value, (*self.system.states, *running)):
                running.append(symbol)
            elif symbol in for_rates:
                enclosed.append(symbol)
        return ([], []) if self.is_stepped else (running, enclosed)

    def _needed(self, nodes: Iterable[Node]) -> set[Symbol]:
        return self.system.needed_by(node.value for node in nodes)

    def _count(self, variables: Iterable[ex.Variable]) -> int:
        return math.prod(cells.shape_of(self.graph, variables))

    def _refuse_what_cannot_jump(self) -> None:
        graph, definitions = self.graph, self.system.definitions
        refuse_clocks(graph)
        for flow in self.jumping:
            if any(change % 1 or abs(change) > 1e9 for change in flow.effects.values()):
                message = f"the flow `{flow.label}` does not move a whole number of individuals"
                hint = "give it whole coefficients, or use a deterministic method"
                raise CompartcError(graph.fault("E407", flow.span, message, hint))
        for k, node in () if self.is_stepped else self.conditions.items():
            lets = self._needed([node]) & self.system.varying & definitions.keys()
            formulas = [node.value, *(definitions[symbol].value for symbol in lets)]
            if any(self.drifts(test) for x in formulas for test in x.atoms(fn.Equal, fn.Unequal)):
                message = "a stochastic run cannot find the instant at which this equality holds"
                raise CompartcError(graph.fault("E405", graph.events[k].span, message, "write `>=` or `<=`"))

    @functools.cached_property
    def thresholds(self) -> list[Node]:
        """The difference between the two sides of each comparison that steers the run."""
        nodes, definitions = [*self.flows, *self.conditions.values(), *self.followed], self.system.definitions
        lets = self._needed(nodes) & self.system.varying & definitions.keys()
        formulas = [*(node.value for node in nodes), *(definitions[symbol].value for symbol in lets)]
        gaps = sorted({gap.args[0] - gap.args[1] for x in formulas for gap in x.atoms(fn.Gap)}, key=str)
        moving = (gap for gap in gaps if not cells.families(gap).isdisjoint(self.system.varying))
        return self._nodes((gap, self.system.literal.in_order(cells.variables(gap)), ()) for gap in moving)

    def change_table(self) -> dict[int, list[float]]:
        """For a model without strata: what each flow adds to each state that some flow changes."""
        effects = [{x.extent.offset: change for x, change in self.system.effects(f)} for f in self.jumping]
        states = sorted({state for changes in effects for state in changes})
        return {state: [changes.get(state, 0.0) for changes in effects] for state in states}

    def first_list(self, kind: str) -> int:
        """The flows' effects are the first lists."""
        return count(self.flows) + LISTS.index(kind) * cells.end_of(self.variables)

    def links(self) -> Iterator[Link]:
        """Rows of (list, item, the sum that the item is a term of, change)."""
        nothing = Place(Extent(0, ()))
        for flow, node in zip(self.jumping, self.flows, strict=True):
            loops = cells.loops_over(self.graph, node.over, node.keeping)
            yield from (
                Link(node.place, state, nothing, change, loops) for state, change in self.system.effects(flow)
            )
        if self.is_direct:
            return
        readers = [("flows", node, nothing) for node in self.flows]
        readers += [("conditions", x, nothing) for x in self.conditions.values() if self.are_conditions_exact]
        for kind, sums in (("terms", self.terms), ("enclosed", self.enclosed)):
            for symbol, node in sums.items():
                _, own, summed, _ = self.system.definitions[symbol]
                whole = Place(self.variables[symbol], cells.plain_indices(own))
                readers.append((kind, node, whole))
                first = Place(node.extent, (*whole.indices, *(ex.Index(axis, None) for axis, _ in summed)))
                width, loops = Place(Extent(self._count(summed), ())), cells.loops_over(self.graph, own)
                yield Link(self._list("parts", whole), first, width, 1.0, loops)
        for kind, node, whole in readers:
            for symbol in sorted(self.reads(node.value), key=lambda symbol: symbol.name):
                variable = Place(self.variables[cells.family_of(symbol)], cells.indices_in(symbol))
                loops = cells.loops_over(self.graph, node.over, (*node.keeping, *variable.indices))
                if not is_outside(variable):
                    yield Link(self._list(kind, variable), node.place, whole, 1.0, loops)

    def _list(self, kind: str, variable: Place) -> Place:
        extent = variable.extent
        return variable._replace(extent=extent._replace(offset=self.first_list(kind) + extent.offset))


def count(nodes: Iterable[Node]) -> int:
    return max((node.extent.end for node in nodes), default=0)


def is_outside(place: Place) -> bool:
    """Whether a fixed index lies beyond the ends of its axis."""
    pairs = zip(place.indices, place.extent.shape, strict=True)
    return any(not index.variable and not 0 <= index.offset < size for index, size in pairs)
