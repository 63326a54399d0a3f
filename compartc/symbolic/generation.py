"""The derivatives that make up F and V, at any state, for generated code."""

from collections import Counter
from collections.abc import Mapping

from sympy import Expr, Symbol

from compartc.language import expressions as ex
from compartc.model.chains import Followed
from compartc.model.graph import Graph
from compartc.model.infection import Infection
from compartc.symbolic import cells
from compartc.symbolic import functions as fn
from compartc.symbolic.cells import Definition, Place
from compartc.symbolic.chain import Chain, chain_rule
from compartc.symbolic.system import contribution
from compartc.symbolic.translate import Translator


class _FixedTotals(Translator):
    """Holds population totals fixed, so that an SIR has Rt = 1 at its peak.

    A total is a sum that counts both infected and healthy people. `N - S` is none. In `(1 - I) * I`,
    the first factor stands for the susceptible, and is held like any uninfected compartment.
    """

    def __init__(self, graph: Graph, infection: Infection, tallies: Mapping[str, tuple[str, ...]]) -> None:
        super().__init__(graph, tallies)
        self._infected = set(infection.infected)
        self._healthy = graph.compartments.keys() - infection.returned.keys()
        self._counts = Followed[str, Counter[str] | None](lambda name: self._counted(graph.lets[name].value))
        self._complements: set[int] = set()
        self._is_within_sum = False

    def convert(self, expr: ex.Expr) -> Expr:
        if isinstance(expr, ex.Product) and sum(self._counted(f) != Counter() for f in expr.numerators) > 1:
            self._complements.update(map(id, filter(self._is_complement, expr.numerators)))
        if id(expr) in self._complements:
            return fn.Held(super().convert(expr))
        counts = (
            None
            if self._is_within_sum or not isinstance(expr, ex.Sum | ex.Name | ex.Total)
            else self._counted(expr)
        )
        if not counts:
            return super().convert(expr)
        self._is_within_sum = True
        value = super().convert(expr)
        self._is_within_sum = False
        counted = (+counts).keys()
        is_total = not counted.isdisjoint(self._infected) and not counted.isdisjoint(self._healthy)
        return fn.Held(value) if is_total else value

    def _is_complement(self, factor: ex.Expr) -> bool:
        counts = self._counted(factor) or Counter()
        weights = [counts[name] for name in self._infected]
        return min(weights) < 0 and max(weights) <= 0 and not isinstance(factor, ex.Minus)

    def define(self, symbol: Symbol, definition: Definition) -> None:
        # A total is held where it is used, since `N - S` needs its derivative.
        value = definition.value
        super().define(
            symbol, definition._replace(value=value.args[0] if isinstance(value, fn.Held) else value)
        )

    def _counted(self, expr: ex.Expr) -> Counter[str] | None:
        """The sign with which a weighted sum counts each compartment, or None for any other formula."""
        match expr:
            case ex.Name(name) if name in self.graph.lets:
                return self._counts(name)
            case ex.Name(name) if name in self.graph.compartments:
                return Counter([name])
            case ex.Operation(operands):
                parts = [part for operand in operands if (part := self._counted(operand)) is not None]
                if len(parts) < len(operands):
                    return None
                if isinstance(expr, ex.Sum | ex.Minus | ex.Total):
                    total: Counter[str] = Counter()
                    for part in parts:
                        (total.subtract if isinstance(expr, ex.Minus) else total.update)(part)
                    return total
                varying = [operand for operand, part in zip(operands, parts, strict=True) if part]
                is_scaled = (
                    isinstance(expr, ex.Product) and len(varying) == 1 and varying[0] in expr.numerators
                )
                return None if varying and not is_scaled else next(filter(None, parts), Counter())
        return Counter()


def generation(
    graph: Graph, infection: Infection, tallies: Mapping[str, tuple[str, ...]]
) -> tuple[Chain, Translator]:
    """Columns count the infected states. Rows count those of F, then those of V."""
    columns = cells.lay_out({Symbol(name): graph.shape(graph.axes_of(name)) for name in infection.infected})
    count, translator, rates = cells.end_of(columns), _FixedTotals(graph, infection, tallies), []
    for k, flow in enumerate(graph.flows):
        rows = []
        for place, change in flow.effects.items():
            if extent := columns.get(Symbol(place.name)):
                is_new = change > 0 and k in infection.new_flows
                row = Place(
                    extent if is_new else extent._replace(offset=extent.offset + count), ex.indices_of(place)
                )
                rows.append((row, change if is_new else -change))
        rates += [contribution(flow, rows, translator(flow.rate)[0])] if rows else []
    return chain_rule(
        graph, columns, 2 * count, translator.definitions, rates, translator.in_order
    ), translator
