"""Machine code for the Taylor coefficients of a solution, by the recurrences of automatic differentiation.

Griewank and Walther (2008), "Evaluating Derivatives", section 13.2, lists the recurrences.
A model's tape goes straight to LLVM, which takes a small part of the time that Numba would.

Node n holds its k-th coefficient as a pack, at n * SERIES + k * LANES. The states are the first nodes, and
time is the next. Each instruction begins with its kind and the node that it writes:

| Kind | Then | Writes |
|---|---|---|
| sum, rate | Pairs of a constant and a node | Their sum; for a rate, its integral |
| product, quotient | a, b | a * b; a / b, where 0/0 is 0 |
| choice | A constant, a, b | a, or b where the constant is 0 |
| pow, or a C function of one argument, such as exp | u, f'(u), and a constant for pow | f(u) |
"""

import contextlib
import math
import threading
from collections.abc import Iterator, Sequence
from typing import Any

from llvmlite import binding, ir

from compartc.runtime.core.memory import LANES, Doubles, aligned_zeros
from compartc.runtime.core.model import Model, Tape
from compartc.runtime.jit.numba_primitives import cached_object_code, target_machine

HIGHEST_ORDER = 24
# After its coefficients, a node has room for two at the end of the step, and for a function's last result.
AHEAD, _ARGUMENT, _RESULT, SERIES = ((HIGHEST_ORDER + k) * LANES for k in (1, 3, 4, 5))
_INT64, _DOUBLE, _INT32 = ir.IntType(64), ir.DoubleType(), ir.IntType(32)
# So many sums over earlier coefficients share a loop, and fill the registers.
_SUMS_IN_A_LOOP = 4
# An instruction of any other kind calls the function of that name in the C library.
_ARITHMETIC_KINDS = ("sum", "rate", "product", "quotient", "choice")

# Runs point into the machine code, so none of it may be dropped.
_ENGINES: dict[Any, Any] = {}
_EMITTING = threading.Lock()


def series_kernels(model: Model, lanes: int) -> dict[str, int]:
    """Return the addresses of the kernels `fill_constants` and `fill_series`.

    Each is given the order, and the series as `env`. It fills the series at `y`, which may lie `AHEAD`.
    """
    tape, size = model.tape, len(model.labels)
    assert tape

    def emitted() -> bytes:
        module = ir.Module()
        _Emitter(module, "fill_constants", tape, size, lanes).values(tape.constants).finish()
        _Emitter(module, "fill_series", tape, size, lanes).values(tape.code).higher_orders().finish()
        return target_machine().emit_object(binding.parse_assembly(str(module)))

    with _EMITTING:
        key = tape, lanes
        if key not in _ENGINES:
            code = cached_object_code(
                model.kernels["refresh"], f"series in {lanes} lanes", (tape, size), emitted
            )
            engine = binding.create_mcjit_compiler(binding.parse_assembly(""), target_machine())
            engine.add_object_file(binding.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _ENGINES[key] = engine
        return {name: _ENGINES[key].get_function_address(name) for name in ("fill_constants", "fill_series")}


def blank_series(tape: Tape, size: int) -> Doubles:
    """Return the storage for all series, flattened from (nodes, coefficients, LANES)."""
    series = aligned_zeros(tape.nodes * SERIES)
    nodes = series.reshape(tape.nodes, -1, LANES)
    nodes[size, 1] = 1.0  # the slope of time
    nodes[:, _ARGUMENT // LANES] = math.nan  # no function has a result as yet
    for node, value in tape.numbers:
        nodes[node, 0] = value
    return series


class _Emitter:
    """The builder of one LLVM function. Every rounding is explicit, so all widths give the same digits."""

    def __init__(self, module: Any, name: str, tape: Tape, size: int, lanes: int) -> None:
        function = ir.Function(
            module, ir.FunctionType(_DOUBLE, [_INT64, _DOUBLE, *[_DOUBLE.as_pointer()] * 3]), name
        )
        self._order, _, self._y, self._env, _ = function.args
        self._build = ir.IRBuilder(function.append_basic_block())
        self._tape = tape
        self._pack = ir.VectorType(_DOUBLE, lanes)
        self._zero = ir.Constant(self._pack, None)
        self._numbers = dict(tape.numbers)
        self._degrees = _degrees(tape, size)
        # The coefficients of the order in hand, and where they lie.
        self._known: dict[int, Any] = {}
        self._row = self._y

    def finish(self) -> None:
        self._build.ret(_DOUBLE(0.0))

    def values(self, instructions: Sequence[Sequence[Any]]) -> "_Emitter":
        """Emit the coefficients of order 0, which are the nodes' values. Return self."""
        build = self._build
        for kind, node, *operands in instructions:
            arguments = operands[:1] if kind not in _ARITHMETIC_KINDS else operands
            values = [self._coefficient(x) for x in arguments]
            if kind in ("sum", "rate"):
                value = self._weighted(operands)
            elif kind == "product":
                value = build.fmul(*values)
            elif kind == "quotient":
                value = self._where(values[0], build.fdiv(*values), self._zero)
            elif kind == "choice":
                value = self._where(*values)
            else:
                value = self._function(kind, node, values[0], operands[2])
            self._write(kind, node, value)
        return self

    def higher_orders(self) -> "_Emitter":
        """Emit the loop over the orders k from 1 up, with the recurrence of each node. Return self."""
        build = self._build
        with self._loop(self._order) as (k, _):
            self._row = self._row_of(k)
            self._known = {}
            power = build.sitofp(k, _DOUBLE)
            share, next_share = (
                self._broadcast(build.fdiv(_DOUBLE(1.0), x)) for x in (power, build.fadd(power, _DOUBLE(1.0)))
            )
            long = [x for x in self._tape.code if self._has_long_sum(*x)]
            earlier: dict[int, Any] = {}
            for first in range(0, len(long), _SUMS_IN_A_LOOP):
                earlier |= self._earlier_terms(long[first : first + _SUMS_IN_A_LOOP], k)
            for kind, node, *operands in self._tape.code:
                if kind not in _ARITHMETIC_KINDS:
                    value = self._of_function(operands[0], operands[1], earlier.get(node), k, share)
                else:
                    value = self._of_arithmetic(kind, node, operands, earlier.get(node, self._zero))
                self._write(kind, node, build.fmul(value, next_share) if kind == "rate" else value)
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
        return self._where(rest, self._build.fdiv(rest, self._value(b)), self._zero)

    def _of_function(self, u: int, slope: int, earlier: Any, k: Any, share: Any) -> Any:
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
        build, half = self._build, self._build.lshr(k, _INT64(1))
        pairs = [(node, b) if kind == "quotient" else (a, b) for kind, node, a, b, *_ in instructions]

        def terms(j: Any, totals: Sequence[Any]) -> list[Any]:
            """Return the totals with the j-th term of each sum added."""
            low, high, weight = self._row_of(j), self._row_of(build.sub(k, j)), build.sitofp(j, _DOUBLE)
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

    def _function(self, kind: str, node: int, u: Any, exponent: int) -> Any:
        """Return f(u), calling the C library only in the lanes where u has changed.

        A step begins where the last one looked ahead, so the last result often serves again.
        """
        build, varies = self._build, self._degrees[node] and (kind != "pow" or exponent in self._numbers)
        is_old = build.fcmp_ordered("==", u, self._load(self._env, node, _ARGUMENT))
        arguments = [u, self._value(exponent)] if kind == "pow" else [u]
        for lane in map(_INT32, range(self._pack.count)):
            with build.if_then(build.not_(build.extract_element(is_old, lane))):
                value = self._call(kind, _DOUBLE, [build.extract_element(x, lane) for x in arguments])
                build.store(value, build.gep(self._env, [_INT64(node * SERIES + _RESULT + lane.constant)]))
        self._store(u if varies else self._pack(math.nan), self._env, node, _ARGUMENT)
        return self._load(self._env, node, _RESULT)

    @contextlib.contextmanager
    def _loop(self, end: Any, carried: Sequence[Any] = ()) -> Iterator[tuple[Any, list[Any]]]:
        """Emit a loop over range(1, end), and yield its counter and a list of the carried values.

        The body replaces the values in the list. After the loop, it holds the last ones.
        """
        build = self._build
        before, test, body, after = build.block, *(build.append_basic_block() for _ in range(3))
        build.branch(test)
        build.position_at_end(test)
        count, *held = phis = [build.phi(x.type) for x in (end, *carried)]
        build.cbranch(build.icmp_signed("<", count, end), body, after)
        build.position_at_end(body)
        values = list(held)
        yield count, values
        for phi, first, then in zip(
            phis, [_INT64(1), *carried], [build.add(count, _INT64(1)), *values], strict=True
        ):
            phi.add_incoming(first, before)
            phi.add_incoming(then, build.block)
        build.branch(test)
        build.position_at_end(after)
        values[:] = held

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

    def _row_of(self, k: Any) -> Any:
        return self._build.gep(self._y, [self._build.mul(k, _INT64(LANES))])

    def _place(self, row: Any, node: int, offset: int) -> Any:
        return self._build.bitcast(
            self._build.gep(row, [_INT64(node * SERIES + offset)]), self._pack.as_pointer()
        )

    def _load(self, row: Any, node: int, offset: int = 0) -> Any:
        return self._build.load(self._place(row, node, offset), align=8)

    def _store(self, value: Any, row: Any, node: int, offset: int) -> None:
        self._build.store(value, self._place(row, node, offset), align=8)

    def _broadcast(self, value: Any) -> Any:
        first = self._build.insert_element(self._zero, value, _INT32(0))
        return self._build.shuffle_vector(first, first, ir.VectorType(_INT32, self._pack.count)(None))

    def _where(self, condition: Any, then: Any, otherwise: Any) -> Any:
        return self._build.select(self._build.fcmp_unordered("!=", condition, self._zero), then, otherwise)

    def _fma(self, *values: Any) -> Any:
        return self._call(f"llvm.fmuladd.v{self._pack.count}f64", self._pack, values)

    def _call(self, name: str, kind: Any, values: Sequence[Any]) -> Any:
        module = self._build.module
        known = module.globals.get(name) or ir.Function(
            module, ir.FunctionType(kind, [kind] * len(values)), name
        )
        return self._build.call(known, values)


def _degrees(tape: Tape, size: int) -> list[int]:
    """Return for each node 0 if it is constant, 1 if it is a straight line in time, and else 2."""
    degrees = [*[2] * size, 1, *[0] * (tape.nodes - size - 1)]
    for kind, node, *operands in tape.code:
        if kind != "rate":
            degrees[node] = max(degrees[x] for x in operands) if kind in ("sum", "choice") else 2
    return degrees
