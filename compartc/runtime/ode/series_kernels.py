"""Machine code for the Taylor coefficients of a solution, by the recurrences of automatic differentiation.

Griewank and Walther (2008), "Evaluating Derivatives", section 13.2, lists the recurrences.
A model's tape goes straight to LLVM, which takes a small part of the time that Numba would.

`series_builder` says how the nodes lie in memory. Each instruction begins with its kind and the node that it
writes:

| Kind | Then | Writes |
|---|---|---|
| sum, rate | Pairs of a constant and a node | Their sum; for a rate, its integral |
| product, quotient | a, b | a * b; a / b, where 0/0 is 0 |
| choice | A constant, a, b | a, or b where the constant is 0 |
| pow, or a C function of one argument, such as exp | u, f'(u), and a constant for pow | f(u) |
"""

import math
import threading
from collections.abc import Sequence
from typing import Any

from llvmlite import binding, ir

from compartc.runtime.core.memory import LANES, Doubles, aligned_zeros
from compartc.runtime.core.model import Model, Tape
from compartc.runtime.jit.numba_primitives import cached_object_code, target_machine
from compartc.runtime.ode.series_builder import (
    DOUBLE,
    INT32,
    INT64,
    LARGEST_ANGLE,
    LAST_ARGUMENT,
    LAST_RESULT,
    SERIES,
    SeriesBuilder,
)
from compartc.runtime.ode.series_sums import emit_sums

# So many sums over earlier coefficients share a loop, and fill the registers.
_SUMS_IN_A_LOOP = 4
# The newest coefficients of at most so many states stay in registers from one order to the next.
_MOST_HELD = 8
# An instruction of any other kind calls the function of that name in the C library.
_ARITHMETIC_KINDS = ("sum", "rate", "product", "quotient", "choice")

# Runs point into the machine code, so none of it may be dropped.
_ENGINES: dict[Any, Any] = {}
_EMITTING = threading.Lock()


def series_kernels(model: Model, lanes: int) -> dict[str, int]:
    """Return the addresses of the kernels `fill_constants` and `fill_series`, and those of `emit_sums`.

    Each of the two is given the order, and the series as `env`. It fills the series at `y`, which may lie
    `AHEAD`.
    """
    tape, size = model.tape, len(model.labels)
    assert tape

    def emitted() -> bytes:
        module = ir.Module()
        _Emitter(module, "fill_constants", tape, size, lanes).values(tape.constants).finish()
        _Emitter(module, "fill_series", tape, size, lanes).values(tape.code).higher_orders().finish()
        emit_sums(module, size, lanes)
        return target_machine().emit_object(binding.parse_assembly(str(module)))

    with _EMITTING:
        key = tape, lanes
        if key not in _ENGINES:
            code = cached_object_code(
                model.kernels["refresh"], f"series and their sums in {lanes} lanes", (tape, size), emitted
            )
            engine = binding.create_mcjit_compiler(binding.parse_assembly(""), target_machine())
            engine.add_object_file(binding.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _ENGINES[key] = engine
        names = "fill_constants", "fill_series", "fill_ends", "fill_samples"
        return {name: _ENGINES[key].get_function_address(name) for name in names}


def blank_series(tape: Tape, size: int) -> Doubles:
    """Return the storage for all series, flattened from (nodes, coefficients, LANES)."""
    series = aligned_zeros(tape.nodes * SERIES)
    nodes = series.reshape(tape.nodes, -1, LANES)
    nodes[size, 1] = 1.0  # the slope of time
    nodes[:, LAST_ARGUMENT // LANES] = math.nan  # no function has a result as yet
    for node, value in tape.numbers:
        nodes[node, 0] = value
    return series


class _Emitter(SeriesBuilder):
    """The builder of a kernel that fills in coefficients."""

    def __init__(self, module: Any, name: str, tape: Tape, size: int, lanes: int) -> None:
        super().__init__(module, name, lanes)
        self._tape = tape
        self._size = size
        self._numbers = dict(tape.numbers)
        self._degrees = _degrees(tape, size)
        # The coefficients of the order in hand, and where they lie.
        self._known: dict[int, Any] = {}
        self._row = self._y
        # The reciprocal of each divisor's value, since a product takes a quarter of the time of a quotient.
        self._reciprocals: dict[int, Any] = {}

    def values(self, instructions: Sequence[Sequence[Any]]) -> "_Emitter":
        """Emit the coefficients of order 0, which are the nodes' values. Return self."""
        build = self._build
        for kind, node, *operands in instructions:
            values = [self._coefficient(x) for x in operands] if kind in _ARITHMETIC_KINDS else []
            if kind in ("sum", "rate"):
                value = self._weighted(operands)
            elif kind == "product":
                value = build.fmul(*values)
            elif kind == "quotient":
                value = self._where(values[0], build.fdiv(*values), self._zero)
            elif kind == "choice":
                value = self._where(*values)
            else:
                value = self._function(kind, node, operands[0], operands[2])
            self._write(kind, node, value)
        return self

    def higher_orders(self) -> "_Emitter":
        """Emit the loop over the orders k from 1 up, with the recurrence of each node. Return self."""
        build = self._build
        for kind, _, *operands in self._tape.code:
            if kind == "quotient":
                self._reciprocals[operands[1]] = build.fdiv(self._pack(1.0), self._value(operands[1]))
        held = range(self._size if self._size <= _MOST_HELD else 0)
        start = [self._pack(1.0), *(self._load(self._y, state, LANES) for state in held)]
        with self._loop(self._integer, start) as (k, carried):
            self._row = self._row_of(k)
            self._known = dict(zip(held, carried[1:], strict=True))
            next_power = build.sitofp(build.add(k, INT64(1)), DOUBLE)
            share, next_share = carried[0], self._broadcast(build.fdiv(DOUBLE(1.0), next_power))
            carried[0] = next_share
            long = [x for x in self._tape.code if self._has_long_sum(*x)]
            earlier: dict[int, Any] = {}
            for first in range(0, len(long), _SUMS_IN_A_LOOP):
                earlier |= self._earlier_terms(long[first : first + _SUMS_IN_A_LOOP], k)
            for kind, node, *operands in self._tape.code:
                if kind not in _ARITHMETIC_KINDS:
                    value = self._of_function(operands[0], operands[1], earlier.get(node), share)
                else:
                    value = self._of_arithmetic(kind, node, operands, earlier.get(node, self._zero))
                if kind == "rate":
                    value = build.fmul(value, next_share)
                    if node in held:
                        carried[1 + node] = value
                self._write(kind, node, value)
        return self

    def _of_arithmetic(self, kind: str, node: int, operands: list[int], earlier: Any) -> Any:
        """Return a node's k-th coefficient, given the inner terms of its Cauchy product as `earlier`."""
        if kind in ("sum", "rate"):
            return self._weighted(operands)
        if kind == "choice":
            return self._where(self._value(operands[0]), *map(self._coefficient, operands[1:]))
        a, b = operands
        if kind == "product":
            return self._fma(
                self._value(a), self._coefficient(b), self._fma(self._coefficient(a), self._value(b), earlier)
            )
        rest = self._build.fsub(
            self._coefficient(a), self._fma(self._value(node), self._coefficient(b), earlier)
        )
        return self._where(rest, self._build.fmul(rest, self._reciprocals[b]), self._zero)

    def _of_function(self, u: int, slope: int, earlier: Any, share: Any) -> Any:
        """Return the k-th coefficient of f(u), from f' = slope * u'. `share` is 1 / k."""
        if earlier is None:  # u is a straight line
            term = self._build.fmul(self._load(self._y, u, LANES), self._load(self._row, slope, -LANES))
            return self._build.fmul(term, share)
        return self._fma(self._coefficient(u), self._value(slope), self._build.fmul(earlier, share))

    def _has_long_sum(self, kind: str, node: int, *operands: int) -> bool:
        """Return whether an instruction's recurrence sums over all earlier coefficients."""
        if kind not in _ARITHMETIC_KINDS:
            return self._degrees[operands[0]] > 1
        return kind in ("product", "quotient") and self._degrees[operands[1]] > 0

    def _earlier_terms(self, instructions: Sequence[Sequence[Any]], k: Any) -> dict[int, Any]:
        """Return by node the sum of a[j] * b[k - j] with 0 < j < k; for a function, each term times j.

        It goes from the middle outwards, so that only its last terms wait for the newest coefficients.
        """
        build, half = self._build, self._build.lshr(k, INT64(1))
        pairs = [(node, b) if kind == "quotient" else (a, b) for kind, node, a, b, *_ in instructions]

        def terms(j: Any, totals: Sequence[Any]) -> list[Any]:
            """Return the totals with the j-th term of each sum added."""
            low, high, weight = self._row_of(j), self._row_of(build.sub(k, j)), build.sitofp(j, DOUBLE)
            sums = []
            for (kind, *_), (a, b), total in zip(instructions, pairs, totals, strict=True):
                term = self._load(low, a)
                term = build.fmul(term, self._broadcast(weight)) if kind not in _ARITHMETIC_KINDS else term
                sums.append(self._fma(term, self._load(high, b), total))
            return sums

        count, is_odd = len(pairs), build.trunc(k, ir.IntType(1))
        middle = [build.select(is_odd, self._zero, x) for x in terms(half, [self._zero] * count)]
        above = build.sub(k, half)
        with self._loop(above, [*middle, *[self._zero] * count]) as (step, totals):
            j = build.sub(above, step)
            totals[:] = [*terms(j, totals[:count]), *terms(build.sub(k, j), totals[count:])]
        return {x[1]: build.fadd(totals[n], totals[count + n]) for n, x in enumerate(instructions)}

    def _function(self, kind: str, node: int, argument: int, exponent: int) -> Any:
        """Return f(u), which is worked out only if u has changed.

        A step begins where the last one looked ahead, so the last result often serves again.
        """
        build, u = self._build, self._coefficient(argument)
        varies = self._degrees[node] and (kind != "pow" or exponent in self._numbers)
        is_new = build.fcmp_unordered("!=", u, self._load(self._env, node, LAST_ARGUMENT))
        self._store(u if varies else self._pack(math.nan), self._env, node, LAST_ARGUMENT)
        with self._if_any(is_new):
            if kind in ("sin", "cos"):
                self._store(self._sine_and_cosine(u)[kind], self._env, node, LAST_RESULT)
                is_large = build.fcmp_ordered(">", build.fmul(u, u), self._pack(LARGEST_ANGLE**2))
                with self._if_any(is_large):
                    self._call_by_lane(kind, node, [u], is_large)
            else:
                self._call_by_lane(kind, node, [u, self._value(exponent)] if kind == "pow" else [u], is_new)
        return self._load(self._env, node, LAST_RESULT)

    def _call_by_lane(self, kind: str, node: int, arguments: list[Any], is_wanted: Any) -> None:
        """Call a function of the C library in the lanes that want it, and store each as the node's result."""
        build = self._build
        for lane in map(INT32, range(self._pack.count)):
            with build.if_then(build.extract_element(is_wanted, lane)):
                value = self._call(kind, DOUBLE, [build.extract_element(x, lane) for x in arguments])
                build.store(value, build.gep(self._env, [INT64(node * SERIES + LAST_RESULT + lane.constant)]))

    def _weighted(self, pairs: list[int]) -> Any:
        """Return the sum of constant * node over the pairs. The newest come last, so others need not wait."""
        total = None
        for node, factor in sorted(zip(pairs[1::2], pairs[::2], strict=True)):
            if self._degrees[node] or self._row is self._y:
                term = self._value(factor), self._coefficient(node)
                total = self._build.fmul(*term) if total is None else self._fma(*term, total)
        return total or self._zero

    def _coefficient(self, node: int) -> Any:
        """Return a node's coefficient of the order in hand."""
        if not self._degrees[node]:
            return self._value(node) if self._row is self._y else self._zero
        if node not in self._known:
            self._known[node] = self._load(self._row, node)
        return self._known[node]

    def _value(self, node: int) -> Any:
        """Return a node's coefficient of order 0."""
        if node in self._numbers:
            return self._pack(self._numbers[node])
        return self._load(self._y if self._degrees[node] else self._env, node)

    def _write(self, kind: str, node: int, value: Any) -> None:
        """Store a node's coefficient of the order in hand; for a rate, the state's of the next order."""
        if kind == "rate":
            self._store(value, self._row, node, LANES)
        else:
            self._store(value, self._row, node, 0)
            self._known[node] = value


def _degrees(tape: Tape, size: int) -> list[int]:
    """Return for each node 0 if it is constant, 1 if it is a straight line in time, and else 2."""
    degrees = [*[2] * size, 1, *[0] * (tape.nodes - size - 1)]
    for kind, node, *operands in tape.code:
        if kind != "rate":
            degrees[node] = max(degrees[x] for x in operands) if kind in ("sum", "choice") else 2
    return degrees
