"""Functions that work out one element of a formula over strata: its value, or bounds on it."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence

import sympy
from sympy import Expr, Symbol

from compartc.codegen import strata
from compartc.codegen.layout import Layout
from compartc.codegen.printer import ScalarPrinter
from compartc.codegen.strata import Slot
from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic.cells import Extent, Place
from compartc.codegen.symbolic.network import Network, Node, is_outside, reindexed
from compartc.codegen.symbolic.translate import TIME
from compartc.language.expressions import Index, Variable

_OPERATIONS = {sympy.Add: "add", sympy.Mul: "mul", sympy.Pow: "raised"}


def element_lines(layout: Layout, network: Network, nodes: Iterable[Node], bounds: bool = False) -> list[str]:
    """The body of a function of `node`. With `bounds`, it reads `box`, and writes them to `out`."""

    def giving(text: str) -> list[str]:
        return [f"out[0], out[1] = {text}", "return 0.0"] if bounds else [f"return {text}"]

    names, lines, zero = layout.context.names, [], giving("0.0, 0.0" if bounds else "0.0")
    for node in nodes:
        extent, writer = node.extent, _Element(layout, network, node.over, bounds)
        result = writer.text(node.value)
        ends = Place(Extent(0, layout.graph.shape(index.axis for index in node.keeping)), node.keeping)
        skip = [f"if not ({tests}):", *(f"    {x}" for x in zero)] if (tests := writer.tests(ends)) else []
        body = [*skip, *writer.lines, *giving(result)]
        position = f"(node - {extent.offset})" if extent.offset else "node"
        for k, variable in enumerate(node.over):
            stride, name = Extent(0, extent.shape[k + 1 :]).size, strata.variable_name(names, variable)
            body.insert(k, f"{name} = {position}{f' // {stride}' * (stride > 1)} % {extent.shape[k]}")
        body = [x for k, x in enumerate(body) if k >= len(node.over) or _is_read(x, body[len(node.over) :])]
        test = f"{extent.offset} <= node < {extent.end}" if extent.shape else f"node == {extent.offset}"
        lines += [f"if {test}:", *(f"    {line}" for line in body)]
    return [*lines, *zero]


def stored_elements(layout: Layout, network: Network, nodes: Iterable[Node]) -> list[str]:
    """Lines that write these nodes, which have no strata, to `out`."""
    writer = _Element(layout, network, (), False)
    results = [f"out[{k}] = {writer.text(node.value)}" for k, node in enumerate(nodes)]
    return writer.lines + results


def _is_read(assignment: str, lines: list[str]) -> bool:
    return any(assignment.split()[0] in strata.words(line) for line in lines)


class _Element:
    """Lets are written out in place, and sums as loops, unless the run keeps them."""

    def __init__(self, layout: Layout, network: Network, over: Sequence[Variable], bounds: bool) -> None:
        self.layout, self.network, self.over, self.bounds = layout, network, tuple(over), bounds
        self.names, self.helpers = layout.context.names, layout.context.helpers
        self.plain = ScalarPrinter(self.names, self.helpers)
        self.loads = layout.loads("env") | layout.kept
        self.loads |= {x: Slot("y", extent) for x, extent in network.exact.items()}
        self.known: set[Symbol] = set() if bounds else {TIME}
        self.lines: list[str] = []

    def text(self, expr: Expr) -> str:
        self._prepare(expr)
        return self._enclosure(expr) if self.bounds else self.plain(expr)

    def tests(self, place: Place) -> str:
        loops = cells.loops_over(self.layout.graph, self.over)
        return " and ".join(dict.fromkeys(strata.bounds_tests(self.names, place, loops)))

    def _is_enclosed(self, expr: Expr) -> bool:
        return self.bounds and not cells.families(expr).isdisjoint(self.network.system.varying)

    def _prepare(self, expr: Expr) -> None:
        for symbol in sorted(expr.free_symbols, key=lambda symbol: symbol.name):
            if symbol not in self.known:
                text = self._source(symbol)
                self.lines += [f"{self.names[symbol]} = {text}"] if text != self.names[symbol] else []
                self.known.add(symbol)

    def _source(self, symbol: Symbol) -> str:
        family, indices = cells.family_of(symbol), cells.indices_in(symbol)
        if family == cells.POSITION:
            return f"1.0 * ({strata.position(self.names, indices[0])})"
        zero = "(0.0, 0.0)" if self._is_enclosed(symbol) else "0.0"
        place = Place(Extent(0, self.layout.graph.shape(index.axis for index in indices)), indices)
        if is_outside(place):
            return zero
        if self.bounds and family in self.network.variables:
            at = strata.flat_index(self.names, Place(self.network.variables[family], indices))
            low, high = (
                (2 * int(at), 2 * int(at) + 1) if at.isdecimal() else (f"2 * ({at})", f"2 * ({at}) + 1")
            )
            text = f"(box[{low}], box[{high}])"
        elif isinstance(slot := self.loads.get(family), Slot):
            text = f"{slot.vector}[{strata.flat_index(self.names, Place(slot.extent, indices))}]"
        else:
            value, own, summed, _ = self.network.system.definitions[family]
            mapping = dict(zip(own, indices, strict=True))
            if summed:
                text = self._total(symbol, value, mapping, summed)
            else:
                self._prepare(value := reindexed(value, mapping))
                text = self._enclosure(value) if self._is_enclosed(symbol) else self.plain(value)
        return f"({text}) if {tests} else {zero}" if (tests := self.tests(place)) else text

    def _total(
        self, symbol: Symbol, term: Expr, mapping: Mapping[Variable, Index], summed: Sequence[Variable]
    ) -> str:
        outer, name, fresh = (self.over, self.known, self.lines), self.names[symbol], {}
        for variable in summed:
            axis = variable[0]
            free = next((axis, k) for k in itertools.count() if (axis, k) not in self.over)
            fresh[variable], self.over = Index(*free), (*self.over, free)
        loops = cells.loops_over(self.layout.graph, self.over[len(outer[0]) :])
        self.known, self.lines = set(self.known), []
        self._prepare(term := reindexed(term, {**mapping, **fresh}))
        body = strata.nested(self.names, loops, [*self.lines, f"{name} += {self.plain(term)}"])
        self.over, self.known, self.lines = outer
        self.lines += [f"{name} = 0.0", *body]
        return name

    def _enclosure(self, expr: Expr) -> str:
        if not self._is_enclosed(expr):
            return self._call("point")(self.plain(expr))
        if expr.is_Symbol:
            return self.names[expr]
        call = self._call(_OPERATIONS.get(expr.func) or type(expr).__name__.lower())
        if not (expr.is_Add or expr.is_Mul):
            return call(*map(self._enclosure, expr.args))
        varying, fixed = sympy.sift(expr.args, self._is_enclosed, binary=True)
        parts = list(map(self._enclosure, [*([expr.func(*fixed)] if fixed else []), *varying]))
        while len(parts) > 1:  # in pairs, since Python limits the depth of brackets
            parts = [*map(call, parts[::2], parts[1::2]), *parts[len(parts) // 2 * 2 :]]
        return parts[0]

    def _call(self, operation: str) -> Callable[..., str]:
        self.helpers.add(f"{operation}_bounds")
        return lambda *arguments: f"_{operation}_bounds({', '.join(arguments)})"
