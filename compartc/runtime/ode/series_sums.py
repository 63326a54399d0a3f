"""Machine code that sums the Taylor series of the states: at the end of a step, and at times within it.

Horner's rule runs over the even and the odd coefficients apart, in the square of the time (Dorn 1962), and
over several states at once. The processor then has enough to do while each sum waits for its last term. Both
kernels round alike, so a row at the end of a step is the state there.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from compartc.runtime.core.memory import LANES
from compartc.runtime.ode.series_builder import AHEAD, HIGHEST_ORDER, INT64, SERIES, SeriesBuilder

# Where in a state's node the slope of its series at the end of the step is put.
END_SLOPE = HIGHEST_ORDER * LANES
# How many times `fill_samples` takes at once. A step seldom holds more rows.
SAMPLES = 8
# The sums of so many states fill the registers, if each has two that are SAMPLES long.
_STATES_IN_A_LOOP = 6


def emit_sums(module: ir.Module, size: int, lanes: int) -> None:
    """Add the kernels `fill_ends` and `fill_samples` to a module. Each is given the order.

    The first is given the series as `y`, and each lane's step as `env`. It writes each state's value `AHEAD`,
    and its END_SLOPE. The second is given the series of one lane as `y`, and SAMPLES times since the start of
    the step as `env`. It writes `out`, flattened from (states, SAMPLES).
    """
    _SumBuilder(module, "fill_ends", lanes).ends(size)
    _SumBuilder(module, "fill_samples", SAMPLES).samples(size)


class _SumBuilder(SeriesBuilder):
    """The builder of either kernel."""

    def ends(self, size: int) -> None:
        build, h = self._build, self._load(self._env, 0)
        square, twice = build.fmul(h, h), build.fadd(h, h)
        group = _STATES_IN_A_LOOP if self._pack.count == 1 else _STATES_IN_A_LOOP // 2
        for first in range(0, size, group):
            states = range(first, min(first + group, size))
            sums, slopes = self._horner(states, square, self._load, with_slopes=True)
            for k, state in enumerate(states):
                even, odd = sums[2 * k : 2 * k + 2]
                self._store(self._fma(odd, h, even), self._y, state, AHEAD)
                by_square = self._fma(slopes[2 * k + 1], h, slopes[2 * k])
                self._store(self._fma(by_square, twice, odd), self._y, state, END_SLOPE)
        self.finish()

    def samples(self, size: int) -> None:
        build, x = self._build, self._load(self._env, 0)
        square = build.fmul(x, x)

        def coefficient(row: Any, state: int, offset: int) -> Any:
            return self._broadcast(build.load(build.gep(row, [INT64(state * SERIES + offset)])))

        for first in range(0, size, _STATES_IN_A_LOOP):
            states = range(first, min(first + _STATES_IN_A_LOOP, size))
            sums, _ = self._horner(states, square, coefficient, with_slopes=False)
            for k, state in enumerate(states):
                self._store(self._fma(sums[2 * k + 1], x, sums[2 * k]), self._out, 0, state * SAMPLES)
        self.finish()

    def _horner(
        self, states: Sequence[int], square: Any, coefficient: Callable[..., Any], with_slopes: bool
    ) -> tuple[list[Any], list[Any]]:
        """Return each state's even and odd sums in turn; and, if asked for, their slopes by `square`."""
        build = self._build
        terms = [(state, offset) for state in states for offset in (0, LANES)]
        pairs = build.lshr(self._order, INT64(1))
        top = self._row_of(build.shl(pairs, INT64(1)))
        has_odd_top = build.trunc(self._order, ir.IntType(1))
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
