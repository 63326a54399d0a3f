"""The entries of the next-generation matrices F and V at any state, for generated code.

F holds new infections, and V the other transfers of the infected. For R0 their entries are derivatives, and
for Rt they are rates per case.
"""

from collections import Counter
from collections.abc import Iterable, Mapping

import sympy
from sympy import Expr, Symbol

from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.cells import ArrayElement, Definition
from compartc.codegen.symbolic.jacobian import FactoredJacobian, chain_rule
from compartc.codegen.symbolic.per_case import HIDDEN_FUNCTIONS, PerCaseRewriter, causes_in
from compartc.codegen.symbolic.system import contribution
from compartc.codegen.symbolic.translate import RELATIONS, SympyTranslator
from compartc.language import expressions as ex
from compartc.model.graph import Flow, Graph
from compartc.model.infection.counts import CompartmentCounts
from compartc.model.infection.population import InfectionStructure


class _FixedTotalsTranslator(SympyTranslator):
    """A translator that treats as constant the population totals, and complements such as `N - I`.

    A complement is held only where it stands for the susceptible, as a factor beside another count.
    """

    def __init__(
        self, graph: Graph, counts: CompartmentCounts, tallies: Mapping[str, tuple[str, ...]]
    ) -> None:
        super().__init__(graph, tallies)
        self._counts = counts
        self._complements: set[int] = set()
        self._is_within_sum = False

    def convert(self, expr: ex.Expr) -> Expr:
        """Translate a formula, and mark the totals and the complements in it as held."""
        counts = self._counts
        if isinstance(expr, ex.Product) and sum(counts(f) != Counter() for f in expr.numerators) > 1:
            self._complements.update(map(id, filter(counts.is_complement, expr.numerators)))
        if id(expr) in self._complements:
            return fn.Held(super().convert(expr))
        if self._is_within_sum or not isinstance(expr, ex.Sum | ex.Name | ex.Total) or not counts(expr):
            return super().convert(expr)
        self._is_within_sum = True
        value = super().convert(expr)
        self._is_within_sum = False
        return fn.Held(value) if counts.is_total(expr) else value

    def define(self, symbol: Symbol, definition: Definition) -> None:
        # A total is held where it is used, since `N - S` needs its derivative.
        value = definition.value
        super().define(
            symbol, definition._replace(value=value.args[0] if isinstance(value, fn.Held) else value)
        )

    def compare(self, node: ex.Compare, left: Expr, right: Expr) -> Expr:
        """Translate a comparison.

        A `SidedCompare` takes the side that its parameter names, unless that is 0.
        """
        plain = super().compare(node, left, right)
        if not isinstance(node, ex.SidedCompare):
            return plain
        side = self.convert(ex.reference(node.side, node.indices))
        chosen = RELATIONS[node.relation](node.turn * (2 * side - 3), sympy.S.Zero)
        # A secant also reads the formula with no infection, which is not on the threshold.
        if causes := causes_in(left - right):
            side = fn.Choose(sympy.Add(*map(fn.Magnitude, causes)), side, 0)
        return fn.Choose(side, chosen, plain)

    def call(self, node: ex.Call, arguments: list[Expr]) -> Expr:
        function = HIDDEN_FUNCTIONS.get(node.function)
        return function(*arguments) if function else super().call(node, arguments)


def generation(
    graph: Graph, infection: InfectionStructure, tallies: Mapping[str, tuple[str, ...]], is_per_case: bool
) -> tuple[FactoredJacobian, SympyTranslator]:
    """Return the chain rule for F and V, and the translator that has the definitions that it reads.

    The columns are the infected states. The rows are those of F, and then those of V.
    """
    columns = cells.lay_out({Symbol(name): graph.shape(graph.axes_of(name)) for name in infection.infected})
    healthy = graph.compartments.keys() - infection.returned.keys()
    per_case = is_per_case and PerCaseRewriter(
        graph, infection.infected, CompartmentCounts(graph, infection.infected, healthy)
    )
    graph = per_case.graph if per_case else graph
    translator = _FixedTotalsTranslator(graph, CompartmentCounts(graph, infection.infected, healthy), tallies)
    count = cells.end_of(columns)
    rates = []
    for k, flow in enumerate(graph.flows):
        rows: dict[ex.Expr, list[tuple[ArrayElement, float]]] = {}
        for place, change in flow.effects.items():
            if extent := columns.get(Symbol(place.name)):
                is_new = change > 0 and k in infection.new_flows
                row = ArrayElement(
                    extent if is_new else extent._replace(offset=extent.offset + count), ex.indices_of(place)
                )
                rate = _by_case(per_case, flow, place, is_new, infection) if per_case else flow.rate
                rows.setdefault(rate, []).append((row, change if is_new else -change))
        rates += [contribution(flow, places, translator(rate)[0]) for rate, places in rows.items()]
    lets = _differentiated_lets(translator.definitions, (rate.value for rate in rates))
    return chain_rule(graph, columns, 2 * count, lets, rates, translator.in_order), translator


def _by_case(
    per_case: PerCaseRewriter, flow: Flow, place: ex.Name, is_new: bool, infection: InfectionStructure
) -> ex.Expr:
    """Return a flow's rate as rates per case times cases, for the row of the compartment `place`.

    A new infection belongs to whoever causes it, and a transfer to whoever moves.
    """
    sources = [x for x, change in flow.effects.items() if change < 0 and x.name in infection.infected]
    if is_new or not sources:
        return per_case.of(flow.rate, avoid=sources)
    return per_case.from_source(flow.rate, place if place in sources else sources[0])


def _differentiated_lets(
    definitions: Mapping[Symbol, Definition], rates: Iterable[Expr]
) -> dict[Symbol, Definition]:
    """Return the lets that the rates read other than as held values."""

    def unheld(expr: Expr) -> set[Symbol]:
        return cells.families(expr.xreplace({held: sympy.Dummy() for held in expr.atoms(fn.Held)}))

    read: set[Symbol] = set().union(*map(unheld, rates))
    for symbol in reversed(list(definitions)):
        if symbol in read:
            read |= unheld(definitions[symbol].value)
    return {symbol: definition for symbol, definition in definitions.items() if symbol in read}
