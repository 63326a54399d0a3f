"""Machine code that sums the Taylor series of the states: at the end of a step, and at times within it.

Horner's rule runs over the even and the odd coefficients apart, in the square of the time (Dorn 1962), and
over several states at once. The processor then has enough to do while each sum waits for its last term. Both
kernels round alike, so a row at the end of a step is the state there.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from compartc.runtime.core.memory import LANES
from compartc.runtime.ode.series_builder import (
    AHEAD,
    DOUBLE,
    HIGHEST_ORDER,
    INT32,
    INT64,
    SERIES,
    SeriesBuilder,
)

# Where in a state's node the slope of its series at the end of the step is put.
END_SLOPE = HIGHEST_ORDER * LANES
# Where in the node of time the order of the series is put.
_ORDER = HIGHEST_ORDER * LANES
# How many times `fill_samples` takes at once. A step seldom holds more rows.
_SAMPLES = 8
# The sums of so many states share a loop, and fill the registers. At the end of a step they have slopes too.
_STATES_IN_A_LOOP, _ENDS_IN_A_LOOP = 6, 2


def emit_sums(module: ir.Module, size: int, lanes: int) -> None:
    """Add two kernels to a module.

    `fill_ends(order, _, series, steps, _)` writes each state's value `AHEAD`, and its END_SLOPE. It notes the
    order in the node of time, for the other.

    `fill_samples(count, stride, series, times, out)` is given the series of one lane, and does the work of
    `states_at`.
    """
    _SumBuilder(module, "fill_ends", lanes).ends(size)
    _SumBuilder(module, "fill_samples", _SAMPLES).samples(size)


class _SumBuilder(SeriesBuilder):
    """The builder of either kernel."""

    def ends(self, size: int) -> None:
        build, h = self._build, self._load(self._env, 0)
        self._store(self._broadcast(build.sitofp(self._integer, DOUBLE)), self._y, size, _ORDER)
        square, twice = build.fmul(h, h), build.fadd(h, h)
        for first in range(0, size, _ENDS_IN_A_LOOP):
            states = range(first, min(first + _ENDS_IN_A_LOOP, size))
            sums, slopes = self._horner(self._integer, states, square, self._load, with_slopes=True)
            for k, state in enumerate(states):
                even, odd = sums[2 * k : 2 * k + 2]
                self._store(self._fma(odd, h, even), self._y, state, AHEAD)
                by_square = self._fma(slopes[2 * k + 1], h, slopes[2 * k])
                self._store(self._fma(by_square, twice, odd), self._y, state, END_SLOPE)
        self.finish()

    def samples(self, size: int) -> None:
        build, count = self._build, self._integer
        stride = build.fptosi(self._number, INT64)
        order = build.fptosi(self._scalar(self._y, size, _ORDER), INT64)
        start = self._broadcast(self._scalar(self._y, size, 0))
        values = build.alloca(self._pack, size=_STATES_IN_A_LOOP)
        scalars = build.bitcast(values, DOUBLE.as_pointer())

        def coefficient(row: Any, state: int, offset: int) -> Any:
            return self._broadcast(self._scalar(row, state, offset))

        with self._loop(build.udiv(build.add(count, INT64(_SAMPLES - 1)), INT64(_SAMPLES)), begin=0) as (
            part,
            _,
        ):
            done = build.mul(part, INT64(_SAMPLES))
            left = build.sub(count, done)
            filled = build.select(build.icmp_signed("<", left, INT64(_SAMPLES)), left, INT64(_SAMPLES))
            x = build.fsub(self._load_some(build.gep(self._env, [done]), filled, start), start)
            for first in range(0, size, _STATES_IN_A_LOOP):
                states = range(first, min(first + _STATES_IN_A_LOOP, size))
                sums, _ = self._horner(order, states, build.fmul(x, x), coefficient, with_slopes=False)
                for k in range(len(states)):
                    build.store(self._fma(sums[2 * k + 1], x, sums[2 * k]), build.gep(values, [INT64(k)]))
                with self._loop(filled, begin=0) as (j, _):
                    column, row = (
                        build.gep(scalars, [j]),
                        build.gep(self._out, [build.mul(build.add(done, j), stride)]),
                    )
                    for k, state in enumerate(states):
                        build.store(
                            build.load(build.gep(column, [INT64(k * _SAMPLES)])),
                            build.gep(row, [INT64(state)]),
                        )
        self.finish()

    def _scalar(self, row: Any, node: int, offset: int) -> Any:
        return self._build.load(self._build.gep(row, [INT64(node * SERIES + offset)]))

    def _load_some(self, vector: Any, count: Any, otherwise: Any) -> Any:
        """Return a pack of `count` numbers, and the rest from `otherwise`. Nothing beyond them is read."""
        build, pack = self._build, self._pack
        places = pack([float(k) for k in range(pack.count)])
        wanted = build.fcmp_ordered("<", places, self._broadcast(build.sitofp(count, DOUBLE)))
        arguments = build.bitcast(vector, pack.as_pointer()), INT32(8), wanted, otherwise
        return self._call(f"llvm.masked.load.v{pack.count}f64.p0", pack, arguments)

    def _horner(
        self,
        order: Any,
        states: Sequence[int],
        square: Any,
        coefficient: Callable[..., Any],
        with_slopes: bool,
    ) -> tuple[list[Any], list[Any]]:
        """Return each state's even and odd sums in turn; and, if asked for, their slopes by `square`."""
        build = self._build
        terms = [(state, offset) for state in states for offset in (0, LANES)]
        pairs = build.lshr(order, INT64(1))
        top = self._row_of(build.shl(pairs, INT64(1)))
        has_odd_top = build.trunc(order, ir.IntType(1))
        first = [coefficient(top, *term) for term in terms]
        first[1::2] = [build.select(has_odd_top, x, self._zero) for x in first[1::2]]
        count = len(terms)
        if with_slopes:
            first += [self._zero] * count
        with self._loop(build.add(pairs, INT64(1)), first) as (step, totals):
            row = build.gep(top, [build.mul(step, INT64(-2 * LANES))])
            sums, slopes = totals[:count], totals[count:]
            totals[:count] = [
                self._fma(x, square, coefficient(row, *term)) for x, term in zip(sums, terms, strict=True)
            ]
            totals[count:] = [self._fma(slope, square, sums[k]) for k, slope in enumerate(slopes)]
        return totals[:count], totals[count:]
