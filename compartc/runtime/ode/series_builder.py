"""How Taylor series lie in memory, and a builder of LLVM functions that work on them, pack by pack.

Node n holds its k-th coefficient as a pack, at n * SERIES + k * LANES. The states are the first nodes, and
time is the next.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

from llvmlite import ir

from compartc.runtime.core.memory import LANES

HIGHEST_ORDER = 24
# After its coefficients, a node has room for two at the end of the step, and for a function's last result.
AHEAD, LAST_ARGUMENT, LAST_RESULT, SERIES = ((HIGHEST_ORDER + k) * LANES for k in (1, 3, 4, 5))
INT32, INT64, DOUBLE = ir.IntType(32), ir.IntType(64), ir.DoubleType()

# Pi / 2 in three parts. The first two are so short that their multiples are exact, up to this argument.
_QUARTER_TURN_HEAD = round(math.pi / 2 * 2**32) / 2**32
_QUARTER_TURN = _QUARTER_TURN_HEAD, math.pi / 2 - _QUARTER_TURN_HEAD, 6.123233995736766e-17
LARGEST_ANGLE = 1e6
# Adding this rounds a number to an integer, which then stands in the lowest bits.
_ROUNDER = 1.5 * 2**52


class SeriesBuilder:
    """The builder of one kernel, whose packs are `width` long.

    Every rounding is explicit, so all widths give the same digits.
    """

    def __init__(self, module: Any, name: str, width: int) -> None:
        kind = ir.FunctionType(DOUBLE, [INT64, DOUBLE, *[DOUBLE.as_pointer()] * 3])
        function = ir.Function(module, kind, name)
        self._integer, self._number, self._y, self._env, self._out = function.args
        self._build = ir.IRBuilder(function.append_basic_block())
        self._pack = ir.VectorType(DOUBLE, width)
        self._zero = ir.Constant(self._pack, None)

    def finish(self) -> None:
        self._build.ret(DOUBLE(0.0))

    @contextlib.contextmanager
    def _loop(self, end: Any, carried: Sequence[Any] = (), begin: int = 1) -> Iterator[tuple[Any, list[Any]]]:
        """Emit a loop over range(begin, end), and yield its counter and a list of the carried values.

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
            phis, [INT64(begin), *carried], [build.add(count, INT64(1)), *values], strict=True
        ):
            phi.add_incoming(first, before)
            phi.add_incoming(then, build.block)
        build.branch(test)
        build.position_at_end(after)
        values[:] = held

    def _if_any(self, conditions: Any) -> Any:
        """Return a context whose code runs if the condition holds in any lane."""
        mask = ir.IntType(self._pack.count)
        return self._build.if_then(
            self._build.icmp_unsigned("!=", self._build.bitcast(conditions, mask), mask(0))
        )

    def _row_of(self, k: Any) -> Any:
        """Return where the first node's k-th coefficient lies."""
        return self._build.gep(self._y, [self._build.mul(k, INT64(LANES))])

    def _place(self, row: Any, node: int, offset: int) -> Any:
        place = self._build.gep(row, [INT64(node * SERIES + offset)])
        return self._build.bitcast(place, self._pack.as_pointer())

    def _load(self, row: Any, node: int, offset: int = 0) -> Any:
        return self._build.load(self._place(row, node, offset), align=8)

    def _store(self, value: Any, row: Any, node: int, offset: int) -> None:
        self._build.store(value, self._place(row, node, offset), align=8)

    def _broadcast(self, value: Any) -> Any:
        first = self._build.insert_element(self._zero, value, INT32(0))
        return self._build.shuffle_vector(first, first, ir.VectorType(INT32, self._pack.count)(None))

    def _where(self, condition: Any, then: Any, otherwise: Any) -> Any:
        return self._build.select(self._build.fcmp_unordered("!=", condition, self._zero), then, otherwise)

    def _fma(self, *values: Any) -> Any:
        return self._call(f"llvm.fmuladd.v{self._pack.count}f64", self._pack, values)

    def _call(self, name: str, kind: Any, values: Sequence[Any]) -> Any:
        module = self._build.module
        known = module.globals.get(name) or ir.Function(
            module, ir.FunctionType(kind, [x.type for x in values]), name
        )
        return self._build.call(known, values)

    def _sine_and_cosine(self, angle: Any) -> dict[str, Any]:
        """Return `sin` and `cos` of a pack, to within rounding in the lanes that are below LARGEST_ANGLE.

        The C library would take the lanes one by one. Whole quarter turns are taken off as by Cody and Waite
        (1980), and the power series serve for the rest.
        """
        build, pack = self._build, self._pack
        rounded = self._fma(angle, pack(2 / math.pi), pack(_ROUNDER))
        turns, rest = build.fsub(rounded, pack(_ROUNDER)), angle
        for part in _QUARTER_TURN:
            rest = self._fma(turns, pack(-part), rest)
        square = build.fmul(rest, rest)
        odd, even = pack(1 / math.factorial(17)), pack(1 / math.factorial(16))
        for k in range(7, 0, -1):
            odd = self._fma(odd, square, pack((-1) ** k / math.factorial(2 * k + 1)))
            even = self._fma(even, square, pack((-1) ** k / math.factorial(2 * k)))
        sine, cosine = self._fma(odd, build.fmul(square, rest), rest), self._fma(even, square, pack(1.0))
        integers = ir.VectorType(INT64, pack.count)
        for bit in (1, 2):
            is_set = build.and_(build.bitcast(rounded, integers), integers(bit))
            is_set = build.icmp_unsigned("!=", is_set, integers(None))
            turned = (cosine if bit == 1 else build.fneg(sine)), build.fneg(sine if bit == 1 else cosine)
            sine, cosine = build.select(is_set, turned[0], sine), build.select(is_set, turned[1], cosine)
        return {"sin": sine, "cos": cosine}
