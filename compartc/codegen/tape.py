"""A model's rates as a tape of arithmetic on Taylor series, stratum by stratum."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from compartc.codegen.layout import Layout
from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.system import contribution
from compartc.codegen.symbolic.translate import TIME
from compartc.language.expressions import Index, Variable

Positions = Mapping[Variable, int]

# Beyond these, the series of all lanes no longer fit the processor's second cache.
_MOST_STATES, _MOST_WORDS, _MOST_NODES = 128, 4_000, 1_500
_FUNCTIONS = {sympy.exp: "exp", sympy.sin: "sin", sympy.cos: "cos", sympy.tanh: "tanh", fn.Log: "log"}


class _Unsuited(Exception):
    pass


class _Term(NamedTuple):
    """A constant node times any node. Sums take the factor for nothing."""

    factor: int
    node: int


def tape_of(layout: Layout) -> "Recorder | None":
    """None for a model that is too large, or has a function that the series would not know of."""
    try:
        return (
            Recorder(layout)
            if layout.system.size <= _MOST_STATES and not layout.system.watches_a_curve
            else None
        )
    except (_Unsuited, RecursionError):
        return None


class Recorder:
    """Its public fields are those of `runtime.model.Tape`."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._system, system = layout, layout.system, layout.system
        self.nodes, self._fixed, self._words = system.size + 1, set[int](), 0
        self.constants: list[list[Any]] = []
        self.code: list[list[Any]] = []
        self.numbers: dict[int, float] = {}
        self.loads: dict[int, int] = {}
        self.steep: list[int] = []
        self._known: dict[Any, int] = {}
        self._lets: dict[tuple[Symbol, tuple[int, ...]], _Term] = {}
        self._slots = layout.parameters | {symbol: slot.extent for symbol, slot in layout.kept.items()}
        self._tables, self._one = layout.tables, self._number(1.0)
        rates: list[list[_Term]] = [[] for _ in range(system.size)]
        for flow, rate in zip(layout.graph.flows, system.rates, strict=True):
            _, _, over, keeping = contribution(flow, [], rate)
            for at in self._each(over, keeping):
                term = self._term(rate, at)
                for place, weight in system.effects(flow):
                    state = place.extent.offset + _flat(_positions(place.indices, at), place.extent.shape)
                    rates[state].append(self._times(_Term(self._number(weight), self._one), term))
        for state, terms in enumerate(rates):
            self._record(False, ["rate", state, *self._pairs(terms)])

    def _each(self, over: Iterable[Variable], keeping: Iterable[Index] = ()) -> Iterator[Positions]:
        loops = cells.loops_over(self._layout.graph, over, keeping)
        for places in itertools.product(*(range(*span) for span in loops.values())):
            yield dict(zip(loops, places, strict=True))

    # Nodes

    def _new(self, key: Any, is_fixed: bool) -> int:
        if self.nodes > _MOST_NODES:
            raise _Unsuited
        node = self._known[key] = self.nodes
        self.nodes += 1
        self._fixed.update([node] * is_fixed)
        return node

    def _record(self, is_fixed: bool, instruction: list[Any]) -> None:
        (self.constants if is_fixed else self.code).append(instruction)
        self._words += 0 if is_fixed else len(instruction)
        if self._words > _MOST_WORDS:
            raise _Unsuited

    def _number(self, value: float) -> int:
        if not math.isfinite(value):
            raise _Unsuited
        if (key := ("number", value)) not in self._known:
            self.numbers[self._new(key, True)] = value
        return self._known[key]

    def _load(self, slot: int) -> int:
        if (key := ("load", slot)) not in self._known:
            self.loads[self._new(key, True)] = slot
        return self._known[key]

    def _step(self, kind: str, *words: int) -> int:
        if (kind, words) not in self._known:
            is_fixed = self._fixed.issuperset(words)
            self._record(is_fixed, [kind, self._new((kind, words), is_fixed), *words])
        return self._known[kind, words]

    def _pairs(self, terms: Iterable[_Term]) -> list[int]:
        """Each node once, after the sum of its factors."""
        factors: dict[int, list[int]] = {}
        for factor, node in terms:
            factors.setdefault(node, []).append(factor)
        words = []
        for node, some in factors.items():
            joined = (x for factor in some for x in (factor, self._one))
            words += [self._step("sum", *joined) if len(some) > 1 else some[0], node]
        return words

    def _product(self, a: int, b: int) -> int:
        if self._one in (a, b):
            return a + b - self._one
        if a in self.numbers and b in self.numbers:
            return self._number(self.numbers[a] * self.numbers[b])
        return self._step("product", *sorted((a, b)))

    def _quotient(self, a: int, b: int) -> int:
        return a if b == self._one else self._step("quotient", a, b)

    def _function(self, kind: str, u: int, exponent: int | None = None) -> int:
        """Its derivative is made from itself, so it is written down first, and completed then."""
        if (key := (kind, u, exponent)) in self._known:
            return self._known[key]
        one, f = self._one, self._new(key, u in self._fixed)
        self._record(u in self._fixed, instruction := [kind, f, u, f, exponent or one])
        minus = self._number(-1.0)
        if kind in ("exp", "tanh") and u not in self._fixed:
            self.steep.append(u)
        match kind:
            case "log":
                instruction[3] = self._quotient(one, u)
            case "pow" if exponent:
                instruction[3] = self._node(_Term(exponent, self._quotient(f, u)))
            case "sin":
                instruction[3] = self._function("cos", u)
            case "cos":
                instruction[3] = self._node(_Term(minus, self._function("sin", u)))
            case "tanh":
                instruction[3] = self._node(self._sum([_Term(one, one), _Term(minus, self._product(f, f))]))
        return f

    # Terms

    def _whole(self, node: int) -> _Term:
        return _Term(node, self._one) if node in self._fixed else _Term(self._one, node)

    def _node(self, term: _Term) -> int:
        return self._product(*term) if self._one in term else self._step("sum", *term)

    def _sum(self, terms: list[_Term]) -> _Term:
        words = self._pairs(terms)
        return _Term(*words) if len(words) == 2 else self._whole(self._step("sum", *words))

    def _times(self, a: _Term, b: _Term) -> _Term:
        return _Term(self._product(a.factor, b.factor), self._product(a.node, b.node))

    def _over(self, a: _Term, b: _Term) -> _Term:
        return _Term(self._quotient(a.factor, b.factor), self._quotient(a.node, b.node))

    def _term(self, expr: Expr, at: Positions) -> _Term:
        if expr.is_Symbol:
            return self._symbol(cells.family_of(expr), _positions(cells.indices_in(expr), at))
        if expr.is_Atom:
            return self._whole(self._number(float(expr) if expr.is_extended_real else math.nan))
        kind, terms = type(expr), [self._term(argument, at) for argument in expr.args]
        if expr.is_Add:
            return self._sum(terms)
        if expr.is_Mul or kind is fn.Scaled:
            return functools.reduce(self._times, terms)
        if kind is fn.Ratio:
            return self._over(*terms)
        if expr.is_Pow and expr.exp.is_Integer and 0 < expr.exp < 20:
            return functools.reduce(self._times, terms[:1] * int(expr.exp))
        nodes = list(map(self._node, terms))
        if kind is fn.Choose and nodes[0] in self._fixed:
            return self._whole(self._step("choice", *nodes))
        if kind is fn.Root:
            return self._whole(self._function("pow", nodes[0], self._number(0.5)))
        if (expr.is_Pow or kind is fn.Raised) and nodes[1] in self._fixed:
            return self._whole(self._function("pow", *nodes))
        if expr.is_Pow or kind is fn.Raised:
            power = self._times(terms[1], self._whole(self._function("log", nodes[0])))
            return self._whole(self._function("exp", self._node(power)))
        if kind not in _FUNCTIONS:
            raise _Unsuited
        return self._whole(self._function(_FUNCTIONS[kind], nodes[0]))

    def _symbol(self, family: Symbol, places: tuple[int, ...]) -> _Term:
        system = self._system
        if family == TIME or family == cells.POSITION:
            return self._whole(self._number(float(places[0])) if places else system.size)
        extent, table = system.states.get(family) or self._slots.get(family), self._tables.get(family)
        if not (extent or table or family in system.definitions):
            raise _Unsuited
        shape = (
            extent.shape
            if extent
            else np.shape(table[1])
            if table
            else cells.shape_of(system.graph, system.definitions[family].own)
        )
        if not all(0 <= place < size for place, size in zip(places, shape, strict=True)):
            return self._whole(self._number(0.0))
        if extent:
            position = extent.offset + _flat(places, shape)
            return self._whole(position if family in system.states else self._load(position))
        if table:
            return self._whole(self._number(float(np.asarray(table[1])[places])))
        if (family, places) not in self._lets:
            value, own, summed, is_least = system.definitions[family]
            if is_least:
                raise _Unsuited
            outer = dict(zip(own, places, strict=True))
            self._lets[family, places] = self._sum(
                [self._term(value, {**outer, **x}) for x in self._each(summed)]
            )
        return self._lets[family, places]


def _positions(indices: Iterable[Index], at: Positions) -> tuple[int, ...]:
    return tuple(index.offset + (at[index.variable] if index.variable else 0) for index in indices)


def _flat(places: tuple[int, ...], shape: tuple[int, ...]) -> int:
    return int(np.ravel_multi_index(places, shape)) if shape else 0
