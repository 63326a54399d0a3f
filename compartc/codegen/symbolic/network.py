"""The dependency graph of a stochastic run: what each jump changes, and what must be recomputed after it.

The variables are the states, the sums that vary, and time. A running sum is updated term by term. Any other
sum is only enclosed between bounds, and added up when its value is needed. A formula drifts if it changes
between jumps, because it reads the time.
"""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from sympy import Expr, Symbol

from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.cells import ArrayElement, Extent
from compartc.codegen.symbolic.clocks import refuse_clocks
from compartc.codegen.symbolic.jacobian import Link
from compartc.codegen.symbolic.system import SymbolicSystem, contribution
from compartc.codegen.symbolic.translate import TIME
from compartc.diagnostics import CompartcError
from compartc.language import expressions as ex

# The lists that each variable has: what reads it, by kind, and for a sum its own terms.
LISTS = ("terms", "conditions", "enclosed", "flows", "parts")
# A sum runs if a change reaches this few of its terms, or this few times fewer than adding it up takes.
_FEW = 4


class IndexedFormula(NamedTuple):
    """A formula with an element for each value of its index variables, which `extent` numbers."""

    value: Expr
    over: tuple[ex.Variable, ...]
    extent: Extent
    # The indices that have to stay on their axes.
    keeping: tuple[ex.Index, ...] = ()

    @property
    def place(self) -> ArrayElement:
        return ArrayElement(self.extent, cells.plain_indices(self.over))


def reindexed(expr: Expr, mapping: Mapping[ex.Variable, ex.Index]) -> Expr:
    """Return `expr` with its index variables replaced as `mapping` says."""
    return expr.xreplace(
        {
            x: cells.cell(cells.family_of(x), (i.moved(mapping) for i in cells.indices_in(x)))
            for x in expr.free_symbols
        }
    )


class ReactionNetwork:
    """The flows, conditions and sums of a stochastic model, and which variables each of them reads."""

    def __init__(self, system: SymbolicSystem, is_stepped: bool) -> None:
        """Build the graph. With `is_stepped`, the method works everything out afresh at each fixed step."""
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
    ) -> list[IndexedFormula]:
        """Return a node for each (value, variables, indices to keep), with the elements numbered in turn."""
        nodes: list[IndexedFormula] = []
        for value, over, keeping in parts:
            nodes.append(
                IndexedFormula(value, over, Extent(count(nodes), cells.shape_of(self.graph, over)), keeping)
            )
        return nodes

    def _terms(self, sums: list[Symbol]) -> dict[Symbol, IndexedFormula]:
        """Return, for each sum, the node whose elements are its terms."""
        definitions = (self.system.definitions[symbol] for symbol in sums)
        return dict(zip(sums, self._nodes((x.value, x.own + x.summed, ()) for x in definitions), strict=True))

    def reads(self, expr: Expr) -> set[Symbol]:
        """Return the elements of variables that `expr` reads, directly or through lets."""
        elements: set[Symbol] = set()
        for symbol in expr.free_symbols:
            if (family := cells.family_of(symbol)) not in self.system.varying:
                continue
            definition = self.system.definitions.get(family)
            if not definition or definition.summed:
                elements.add(symbol)
                continue
            if family not in self._read_by:
                self._read_by[family] = self.reads(definition.value)
            mapping = dict(zip(definition.own, cells.indices_in(symbol), strict=True))
            elements |= {reindexed(x, mapping) for x in self._read_by[family]}
        return elements

    def drifts(self, expr: Expr) -> bool:
        """Return whether `expr` changes between jumps."""
        return not cells.families(expr).isdisjoint(self._drifting)

    def _is_exact(self, expr: Expr, exact: Iterable[Symbol]) -> bool:
        """Return whether `expr` reads only variables whose families are among `exact`."""
        return set(map(cells.family_of, self.reads(expr))).issubset(exact)

    def _sums(self) -> tuple[list[Symbol], list[Symbol]]:
        """Return the running sums and the enclosed ones, each after those that it reads.

        This also finds the definitions that drift.
        """
        definitions = self.system.definitions
        self._drifting = {TIME}
        for_rates = self._needed(self.flows)
        needed = for_rates | self._needed([*self.conditions.values(), *self.followed])
        running: list[Symbol] = []
        enclosed: list[Symbol] = []
        for symbol, (value, own, summed, _) in definitions.items():
            if symbol not in needed or symbol not in self.system.varying:
                continue
            if self.drifts(value):
                self._drifting.add(symbol)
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

    def _needed(self, nodes: Iterable[IndexedFormula]) -> set[Symbol]:
        return self.system.needed_by(node.value for node in nodes)

    def _count(self, variables: Iterable[ex.Variable]) -> int:
        """Return the number of combinations of values that the index variables have."""
        return math.prod(cells.shape_of(self.graph, variables))

    def _refuse_what_cannot_jump(self) -> None:
        """Raise CompartcError for a clock, a fractional effect, or an event at an equality that drifts."""
        graph = self.graph
        if not self.system.has_counts:
            self._refuse_equalities(self.system.varying)
            return
        refuse_clocks(graph)
        for flow in self.jumping:
            if any(change % 1 or abs(change) > 1e9 for change in flow.effects.values()):
                message = f"the flow `{flow.label}` does not move a whole number of individuals"
                hint = "give it whole coefficients, or use a deterministic method"
                raise CompartcError(graph.fault("E407", flow.span, message, hint))
        if not self.is_stepped:
            self._refuse_equalities(self._drifting)

    def _refuse_equalities(self, gliding: set[Symbol]) -> None:
        """Raise CompartcError for an event at an equality of these families, which pass over any value."""
        graph, definitions = self.graph, self.system.definitions
        for k, node in self.conditions.items():
            lets = self._needed([node]) & self.system.varying & definitions.keys()
            formulas = [node.value, *(definitions[symbol].value for symbol in lets)]
            if any(
                cells.families(test) & gliding for x in formulas for test in x.atoms(fn.Equal, fn.Unequal)
            ):
                message = "a stochastic run cannot find the instant at which this equality holds"
                raise CompartcError(graph.fault("E405", graph.events[k].span, message, "write `>=` or `<=`"))

    @functools.cached_property
    def thresholds(self) -> list[IndexedFormula]:
        """Return the difference between the two sides of each comparison that steers the run."""
        nodes = [*self.flows, *self.conditions.values(), *self.followed]
        definitions = self.system.definitions
        lets = self._needed(nodes) & self.system.varying & definitions.keys()
        formulas = [*(node.value for node in nodes), *(definitions[symbol].value for symbol in lets)]
        gaps = sorted({gap.args[0] - gap.args[1] for x in formulas for gap in x.atoms(fn.Gap)}, key=str)
        moving = (gap for gap in gaps if not cells.families(gap).isdisjoint(self.system.varying))
        return self._nodes((gap, self.system.literal.in_order(cells.variables(gap)), ()) for gap in moving)

    def change_table(self) -> dict[int, list[float]]:
        """Return what each flow adds to each state that some flow changes. The model must have no strata."""
        effects = [{x.extent.offset: change for x, change in self.system.effects(f)} for f in self.jumping]
        states = sorted({state for changes in effects for state in changes})
        return {state: [changes.get(state, 0.0) for changes in effects] for state in states}

    def first_list(self, kind: str) -> int:
        """Return the number of the first list of one of the kinds in `LISTS`.

        The lists of the flows' effects come before all of those.
        """
        return count(self.flows) + LISTS.index(kind) * cells.end_of(self.variables)

    def links(self) -> Iterator[Link]:
        """Yield the items of all lists, as rows of (list, item, the sum that the item is a term of,
        change).
        """
        nothing = ArrayElement(Extent(0, ()))
        for flow, node in zip(self.jumping, self.flows, strict=True):
            loops = cells.loops_over(self.graph, node.over, node.keeping)
            yield from (
                Link(node.place, state, nothing, change, loops) for state, change in self.system.effects(flow)
            )
        if self.is_direct:
            return
        readers = [("flows", node, nothing) for node in self.flows]
        if self.are_conditions_exact:
            readers += [("conditions", node, nothing) for node in self.conditions.values()]
        for kind, sums in (("terms", self.terms), ("enclosed", self.enclosed)):
            for symbol, node in sums.items():
                _, own, summed, _ = self.system.definitions[symbol]
                whole = ArrayElement(self.variables[symbol], cells.plain_indices(own))
                readers.append((kind, node, whole))
                first = ArrayElement(
                    node.extent, (*whole.indices, *(ex.Index(axis, None) for axis, _ in summed))
                )
                width = ArrayElement(Extent(self._count(summed), ()))
                loops = cells.loops_over(self.graph, own)
                yield Link(self._list("parts", whole), first, width, 1.0, loops)
        for kind, node, whole in readers:
            for symbol in sorted(self.reads(node.value), key=lambda symbol: symbol.name):
                variable = ArrayElement(self.variables[cells.family_of(symbol)], cells.indices_in(symbol))
                loops = cells.loops_over(self.graph, node.over, (*node.keeping, *variable.indices))
                if not is_outside(variable):
                    yield Link(self._list(kind, variable), node.place, whole, 1.0, loops)

    def _list(self, kind: str, variable: ArrayElement) -> ArrayElement:
        """Return the number of a variable's list of that kind."""
        extent = variable.extent
        return variable._replace(extent=extent._replace(offset=self.first_list(kind) + extent.offset))


def count(nodes: Iterable[IndexedFormula]) -> int:
    """Return how many elements these consecutive nodes have together."""
    return max((node.extent.end for node in nodes), default=0)


def is_outside(place: ArrayElement) -> bool:
    """Return whether a fixed index lies beyond the ends of its axis."""
    pairs = zip(place.indices, place.extent.shape, strict=True)
    return any(not index.variable and not 0 <= index.offset < size for index, size in pairs)
