"""Records a model's rates as a tape of arithmetic on Taylor series, stratum by stratum.

A node is the number of one series. The states come first, then time, then the intermediate results. A fixed
node is constant between stops, so its instruction goes to `constants`; the others go to `code`. An
instruction is a list of words: the operation, the node of its result, and its operands.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from compartc.codegen.layout import MemoryLayout
from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.system import contribution
from compartc.codegen.symbolic.translate import TIME
from compartc.language.expressions import Index, Variable
from compartc.model.functions import FUNCTIONS, Function

Positions = Mapping[Variable, int]

# Beyond these, the series of all lanes no longer fit the processor's second cache.
_MOST_STATES, _MOST_WORDS, _MOST_NODES = 128, 4_000, 1_500


class _UnsupportedModel(Exception):
    """The model is too large for a tape, or has an operation that tapes lack."""


class _Term(NamedTuple):
    """The product of a fixed node and any node. A sum applies such factors at no further cost."""

    factor: int
    node: int


def tape_of(layout: MemoryLayout) -> "TapeRecorder | None":
    """Return the model's tape, or None if it is too large or has a function that series cannot follow."""
    try:
        if layout.system.size > _MOST_STATES or layout.system.watches_a_curve:
            return None
        return TapeRecorder(layout)
    except (_UnsupportedModel, RecursionError):
        return None


class TapeRecorder:
    """Records the tape when it is made. Its public fields are those of the runtime's `Tape`."""

    def __init__(self, layout: MemoryLayout) -> None:
        system = layout.system
        self._layout = layout
        self._system = system
        self.nodes = system.size + 1
        self._fixed: set[int] = set()
        self._words = 0
        self.constants: list[list[Any]] = []
        self.code: list[list[Any]] = []
        self.numbers: dict[int, float] = {}
        self.loads: dict[int, int] = {}
        self.steep: list[int] = []
        self._known: dict[Any, int] = {}
        self._lets: dict[tuple[Symbol, tuple[int, ...]], _Term] = {}
        # The node that each placeholder in a function's derivative stands for.
        self._arguments: dict[Expr, int] = {}
        self._slots = layout.parameters | {symbol: slot.extent for symbol, slot in layout.kept.items()}
        self._tables = layout.tables
        self._one = self._number(1.0)
        rates: list[list[_Term]] = [[] for _ in range(system.size)]
        for flow, rate in zip(layout.graph.flows, system.rates, strict=True):
            _, _, over, keeping = contribution(flow, [], rate)
            for at in self._loop_positions(over, keeping):
                term = self._term(rate, at)
                for place, weight in system.effects(flow):
                    state = place.extent.offset + _flat(_positions(place.indices, at), place.extent.shape)
                    rates[state].append(self._multiply_terms(_Term(self._number(weight), self._one), term))
        for state, terms in enumerate(rates):
            self._record(False, ["rate", state, *self._sum_operands(terms)])

    def _loop_positions(self, over: Iterable[Variable], keeping: Iterable[Index] = ()) -> Iterator[Positions]:
        """Yield the positions of the index variables at each turn of their loops."""
        loops = cells.loops_over(self._layout.graph, over, keeping)
        for places in itertools.product(*(range(*span) for span in loops.values())):
            yield dict(zip(loops, places, strict=True))

    # Nodes

    def _new_node(self, key: Any, is_fixed: bool) -> int:
        """Return a new node, and remember it under `key` so that it is computed only once."""
        if self.nodes > _MOST_NODES:
            raise _UnsupportedModel
        node = self._known[key] = self.nodes
        self.nodes += 1
        if is_fixed:
            self._fixed.add(node)
        return node

    def _record(self, is_fixed: bool, instruction: list[Any]) -> None:
        if is_fixed:
            self.constants.append(instruction)
        else:
            self.code.append(instruction)
            self._words += len(instruction)
        if self._words > _MOST_WORDS:
            raise _UnsupportedModel

    def _number(self, value: float) -> int:
        if not math.isfinite(value):
            raise _UnsupportedModel
        key = ("number", value)
        if key not in self._known:
            self.numbers[self._new_node(key, True)] = value
        return self._known[key]

    def _load(self, slot: int) -> int:
        """Return the node for the value at a position in `env`."""
        key = ("load", slot)
        if key not in self._known:
            self.loads[self._new_node(key, True)] = slot
        return self._known[key]

    def _operation_node(self, kind: str, *words: int) -> int:
        """Return the node for an operation on other nodes, which is recorded if it is new."""
        if (kind, words) not in self._known:
            is_fixed = self._fixed.issuperset(words)
            self._record(is_fixed, [kind, self._new_node((kind, words), is_fixed), *words])
        return self._known[kind, words]

    def _sum_operands(self, terms: Iterable[_Term]) -> list[int]:
        """Return the operands of a sum: each distinct node, after the node for the sum of its factors."""
        factors: dict[int, list[int]] = {}
        for factor, node in terms:
            factors.setdefault(node, []).append(factor)
        words = []
        for node, own_factors in factors.items():
            joined = (x for factor in own_factors for x in (factor, self._one))
            words += [self._operation_node("sum", *joined) if len(own_factors) > 1 else own_factors[0], node]
        return words

    def _product(self, a: int, b: int) -> int:
        if a == self._one:
            return b
        if b == self._one:
            return a
        if a in self.numbers and b in self.numbers:
            return self._number(self.numbers[a] * self.numbers[b])
        return self._operation_node("product", *sorted((a, b)))

    def _quotient(self, a: int, b: int) -> int:
        return a if b == self._one else self._operation_node("quotient", a, b)

    def _function(self, function: Function, u: int) -> int:
        """Return the node for a smooth function f of the node `u`.

        Its series follows from (f(u))' = f'(u) u', so the instruction also names the node of f'(u). That may
        be made from f itself, so the instruction is recorded first and completed afterwards.
        """
        kind = function.name_in("c")
        if not kind or not function.derivative:
            raise _UnsupportedModel
        if (kind, u) not in self._known:
            instruction = self._record_call((kind, u), self._one)
            if function.is_exponential and u not in self._fixed:
                self.steep.append(u)
            argument = sympy.Dummy()
            self._arguments[argument] = u
            instruction[3] = self._as_node(self._term(fn.derivative(function, argument), {}))
        return self._known[kind, u]

    def _power(self, u: int, exponent: int) -> int:
        """Return the node for `u` to a fixed power. Its derivative is exponent * power / u."""
        key = ("pow", u, exponent)
        if key not in self._known:
            instruction = self._record_call(key, exponent)
            instruction[3] = self._as_node(_Term(exponent, self._quotient(self._known[key], u)))
        return self._known[key]

    def _record_call(self, key: tuple[Any, ...], exponent: int) -> list[Any]:
        """Record and return the instruction for the function `key[0]` of the node `key[1]`.

        The node of the derivative, at position 3, is still to be filled in.
        """
        kind, u = key[:2]
        node = self._new_node(key, u in self._fixed)
        instruction = [kind, node, u, node, exponent]
        self._record(u in self._fixed, instruction)
        return instruction

    # Terms

    def _as_term(self, node: int) -> _Term:
        """Return a node as a term."""
        return _Term(node, self._one) if node in self._fixed else _Term(self._one, node)

    def _as_node(self, term: _Term) -> int:
        """Return a term as one node."""
        return self._product(*term) if self._one in term else self._operation_node("sum", *term)

    def _sum(self, terms: list[_Term]) -> _Term:
        words = self._sum_operands(terms)
        return _Term(*words) if len(words) == 2 else self._as_term(self._operation_node("sum", *words))

    def _multiply_terms(self, a: _Term, b: _Term) -> _Term:
        return _Term(self._product(a.factor, b.factor), self._product(a.node, b.node))

    def _divide_terms(self, a: _Term, b: _Term) -> _Term:
        return _Term(self._quotient(a.factor, b.factor), self._quotient(a.node, b.node))

    def _term(self, expr: Expr, at: Positions) -> _Term:
        """Return the term for a formula, with its index variables at the positions `at`."""
        if expr in self._arguments:
            return self._as_term(self._arguments[expr])
        if expr.is_Symbol:
            return self._symbol(cells.family_of(expr), _positions(cells.indices_in(expr), at))
        if expr.is_Atom:
            return self._as_term(self._number(float(expr) if expr.is_extended_real else math.nan))
        kind = type(expr)
        terms = [self._term(argument, at) for argument in expr.args]
        if expr.is_Add:
            return self._sum(terms)
        if expr.is_Mul or kind is fn.Scaled:
            return functools.reduce(self._multiply_terms, terms)
        if kind is fn.Ratio:
            return self._divide_terms(*terms)
        if expr.is_Pow and expr.exp.is_Integer and 0 < expr.exp < 20:
            return functools.reduce(self._multiply_terms, [terms[0]] * int(expr.exp))
        nodes = list(map(self._as_node, terms))
        if kind is fn.Choose and nodes[0] in self._fixed:
            return self._as_term(self._operation_node("choice", *nodes))
        if kind is fn.SMOOTH["sqrt"]:  # as a power, its series is 0 and not NaN where the argument stays 0
            return self._as_term(self._power(nodes[0], self._number(0.5)))
        if (expr.is_Pow or kind is fn.Raised) and nodes[1] in self._fixed:
            return self._as_term(self._power(*nodes))
        if expr.is_Pow or kind is fn.Raised:
            power = self._multiply_terms(terms[1], self._as_term(self._function(FUNCTIONS["log"], nodes[0])))
            return self._as_term(self._function(FUNCTIONS["exp"], self._as_node(power)))
        function = fn.entry_of(expr)
        if not function:
            raise _UnsupportedModel
        return self._as_term(self._function(function, nodes[0]))

    def _symbol(self, family: Symbol, places: tuple[int, ...]) -> _Term:
        """Return the term for one element of an array, or for a scalar. An element beyond its axis is 0."""
        system = self._system
        if family == TIME or family == cells.POSITION:
            return self._as_term(self._number(float(places[0])) if places else system.size)
        extent = system.states.get(family) or self._slots.get(family)
        table = self._tables.get(family)
        if extent:
            shape = extent.shape
        elif table:
            shape = np.shape(table[1])
        elif family in system.definitions:
            shape = cells.shape_of(system.graph, system.definitions[family].own)
        else:
            raise _UnsupportedModel
        if not all(0 <= place < size for place, size in zip(places, shape, strict=True)):
            return self._as_term(self._number(0.0))
        if extent:
            position = extent.offset + _flat(places, shape)
            return self._as_term(position if family in system.states else self._load(position))
        if table:
            return self._as_term(self._number(float(np.asarray(table[1])[places])))
        if (family, places) not in self._lets:
            value, own, summed, is_least = system.definitions[family]
            if is_least:
                raise _UnsupportedModel
            outer = dict(zip(own, places, strict=True))
            self._lets[family, places] = self._sum(
                [self._term(value, {**outer, **x}) for x in self._loop_positions(summed)]
            )
        return self._lets[family, places]


def _positions(indices: Iterable[Index], at: Positions) -> tuple[int, ...]:
    return tuple(index.offset + (at[index.variable] if index.variable else 0) for index in indices)


def _flat(places: tuple[int, ...], shape: tuple[int, ...]) -> int:
    return int(np.ravel_multi_index(places, shape)) if shape else 0
