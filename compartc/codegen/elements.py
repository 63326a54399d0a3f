"""Writes the kernels of a stochastic run that evaluate one element of a formula over strata.

Such a kernel gives the element's value, or else bounds on it by interval arithmetic. The bounds hold while
each variable stays within its interval in the vector `box`.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import sympy
from sympy import Expr, Symbol

from compartc.codegen import strata
from compartc.codegen.layout import MemoryLayout
from compartc.codegen.printer import ScalarPrinter, number
from compartc.codegen.strata import Slot
from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.cells import ArrayElement, Extent
from compartc.codegen.symbolic.network import IndexedFormula, ReactionNetwork, is_outside, reindexed
from compartc.codegen.symbolic.translate import TIME
from compartc.language.expressions import Index, Variable
from compartc.model.functions import Function, Shape

_OPERATIONS = {sympy.Add: "add", sympy.Mul: "mul", sympy.Pow: "raised"}


def element_lines(
    layout: MemoryLayout, network: ReactionNetwork, nodes: Iterable[IndexedFormula], bounds: bool = False
) -> list[str]:
    """Return the body of a function that evaluates the element whose number is `node`.

    With `bounds`, the function reads `box`, and writes a lower and an upper bound to `out`.
    """

    def returning(text: str) -> list[str]:
        return [f"out[0], out[1] = {text}", "return 0.0"] if bounds else [f"return {text}"]

    names = layout.context.names
    zero = returning("0.0, 0.0" if bounds else "0.0")
    lines = []
    for node in nodes:
        extent = node.extent
        writer = _ElementWriter(layout, network, node.over, bounds)
        result = writer.text(node.value)
        ends = ArrayElement(Extent(0, layout.graph.shape(index.axis for index in node.keeping)), node.keeping)
        tests = writer.tests(ends)
        skip = [f"if not ({tests}):", *(f"    {x}" for x in zero)] if tests else []
        body = [*skip, *writer.lines, *returning(result)]
        position = f"(node - {extent.offset})" if extent.offset else "node"
        index_lines = []
        for k, variable in enumerate(node.over):
            stride = Extent(0, extent.shape[k + 1 :]).size
            quotient = f"{position} // {stride}" if stride > 1 else position
            index_lines.append(f"{strata.variable_name(names, variable)} = {quotient} % {extent.shape[k]}")
        body = [line for line in index_lines if _is_read(line, body)] + body
        test = f"{extent.offset} <= node < {extent.end}" if extent.shape else f"node == {extent.offset}"
        lines += [f"if {test}:", *(f"    {line}" for line in body)]
    return [*lines, *zero]


def stored_elements(
    layout: MemoryLayout, network: ReactionNetwork, nodes: Iterable[IndexedFormula]
) -> list[str]:
    """Return the lines that write these nodes, which have no strata, to `out`."""
    writer = _ElementWriter(layout, network, (), False)
    results = [f"out[{k}] = {writer.text(node.value)}" for k, node in enumerate(nodes)]
    return writer.lines + results


def _is_read(assignment: str, lines: list[str]) -> bool:
    """Return whether any of the lines reads the name that `assignment` sets."""
    return any(assignment.split()[0] in strata.words(line) for line in lines)


class _ElementWriter:
    """Prints one element of a formula, and collects in `lines` the assignments that it needs.

    Lets are written out in place, and sums as loops, unless the run keeps their values.
    """

    def __init__(
        self, layout: MemoryLayout, network: ReactionNetwork, over: Sequence[Variable], bounds: bool
    ) -> None:
        self.layout, self.network, self.over, self.bounds = layout, network, tuple(over), bounds
        self.names, self.helpers = layout.context.names, layout.context.helpers
        self.plain = ScalarPrinter(self.names, self.helpers)
        self.loads = layout.loads("env") | layout.kept
        self.loads |= {x: Slot("y", extent) for x, extent in network.exact.items()}
        self.known: set[Symbol] = set() if bounds else {TIME}
        self.lines: list[str] = []

    def text(self, expr: Expr) -> str:
        """Return the code for the value of `expr`, or for its bounds."""
        self._prepare(expr)
        return self._enclosure(expr) if self.bounds else self.plain(expr)

    def tests(self, place: ArrayElement) -> str:
        """Return the condition that the indices of `place` stay on their axes, or "" if they always do."""
        loops = cells.loops_over(self.layout.graph, self.over)
        return " and ".join(dict.fromkeys(strata.bounds_tests(self.names, place, loops)))

    def _is_enclosed(self, expr: Expr) -> bool:
        """Return whether `expr` is printed as an interval, and not as a number."""
        return self.bounds and not cells.families(expr).isdisjoint(self.network.system.varying)

    def _prepare(self, expr: Expr) -> None:
        """Add a line that defines each symbol of `expr` that is not defined yet."""
        for symbol in sorted(expr.free_symbols, key=lambda symbol: symbol.name):
            if symbol not in self.known:
                text = self._source(symbol)
                if text != self.names[symbol]:
                    self.lines.append(f"{self.names[symbol]} = {text}")
                self.known.add(symbol)

    def _source(self, symbol: Symbol) -> str:
        """Return the code that loads or computes a symbol. An element beyond its axis is 0."""
        family, indices = cells.family_of(symbol), cells.indices_in(symbol)
        if family == cells.POSITION:
            return f"1.0 * ({strata.position(self.names, indices[0])})"
        zero = "(0.0, 0.0)" if self._is_enclosed(symbol) else "0.0"
        place = ArrayElement(Extent(0, self.layout.graph.shape(index.axis for index in indices)), indices)
        if is_outside(place):
            return zero
        if self.bounds and family in self.network.variables:
            at = strata.flat_index(self.names, ArrayElement(self.network.variables[family], indices))
            if at.isdecimal():
                text = f"(box[{2 * int(at)}], box[{2 * int(at) + 1}])"
            else:
                text = f"(box[2 * ({at})], box[2 * ({at}) + 1])"
        elif isinstance(slot := self.loads.get(family), Slot):
            text = f"{slot.vector}[{strata.flat_index(self.names, ArrayElement(slot.extent, indices))}]"
        else:
            value, own, summed, _ = self.network.system.definitions[family]
            mapping = dict(zip(own, indices, strict=True))
            if summed:
                text = self._total(symbol, value, mapping, summed)
            else:
                value = reindexed(value, mapping)
                self._prepare(value)
                text = self._enclosure(value) if self._is_enclosed(symbol) else self.plain(value)
        tests = self.tests(place)
        return f"({text}) if {tests} else {zero}" if tests else text

    def _total(
        self, symbol: Symbol, term: Expr, mapping: Mapping[Variable, Index], summed: Sequence[Variable]
    ) -> str:
        """Add the loops that sum `term` over the variables `summed`, and return the name of the sum."""
        outer_variables, outer_known, outer_lines = self.over, self.known, self.lines
        name = self.names[symbol]
        # The sum's variables must differ from those that are in use around it.
        fresh = {}
        for variable in summed:
            axis = variable[0]
            free = next((axis, k) for k in itertools.count() if (axis, k) not in self.over)
            fresh[variable] = Index(*free)
            self.over = (*self.over, free)
        loops = cells.loops_over(self.layout.graph, self.over[len(outer_variables) :])
        self.known = set(self.known)
        self.lines = []
        term = reindexed(term, {**mapping, **fresh})
        self._prepare(term)
        body = strata.nested(self.names, loops, [*self.lines, f"{name} += {self.plain(term)}"])
        self.over, self.known, self.lines = outer_variables, outer_known, outer_lines
        self.lines += [f"{name} = 0.0", *body]
        return name

    def _enclosure(self, expr: Expr) -> str:
        """Return the code for an interval that contains `expr`."""
        if not self._is_enclosed(expr):
            return self._call("point")(self.plain(expr))
        if expr.is_Symbol:
            return self.names[expr]
        if function := fn.entry_of(expr):
            return self._function_enclosure(function, expr.args[0])
        call = self._call(_OPERATIONS.get(expr.func) or type(expr).__name__.lower())
        if not (expr.is_Add or expr.is_Mul):
            return call(*map(self._enclosure, expr.args))
        varying, fixed = sympy.sift(expr.args, self._is_enclosed, binary=True)
        operands = [expr.func(*fixed), *varying] if fixed else varying
        parts = list(map(self._enclosure, operands))
        while len(parts) > 1:  # in pairs, since Python limits the depth of brackets
            parts = [*map(call, parts[::2], parts[1::2]), *parts[len(parts) // 2 * 2 :]]
        return parts[0]

    def _function_enclosure(self, function: Function, argument: Expr) -> str:
        """Return the code for the bounds of a smooth function, which follow from the shape of its graph."""
        interval = self._enclosure(argument)
        if not argument.is_Symbol:
            name = self.names[fn.Internal(f"argument_{len(self.lines) + 1}")]
            self.lines.append(f"{name} = {interval}")
            interval = name
        f, landmark = self.plain.function_name(function), number(function.landmark)
        at_ends = f"{f}({interval}[0])", f"{f}({interval}[1])"
        call = self._call(function.shape.name.lower())
        if function.shape is Shape.MONOTONE:
            return call(*at_ends)
        if function.shape is Shape.VALLEY:
            return call(*at_ends, f"{f}(min(max({landmark}, {interval}[0]), {interval}[1]))")
        return call(interval, *at_ends, landmark, number(function.period_in_pi * math.pi))

    def _call(self, operation: str) -> Callable[..., str]:
        """Return a function that prints a call of the runtime's interval form of an operation."""
        self.helpers.add(f"{operation}_bounds")
        return lambda *arguments: f"_{operation}_bounds({', '.join(arguments)})"
