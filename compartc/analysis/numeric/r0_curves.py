"""How R0 depends on each parameter: its elasticities, and the values at which it is 1."""

import collections
import math
from collections.abc import Callable, Iterator

import numpy as np

from compartc.analysis.numeric.model import NumericModel
from compartc.language import expressions as ex

Curve = Callable[[float], float]

# Where to look for R0 = 1, as powers of 2 away from the present value. A formula is cheap to try.
_FINE_POWERS = (*(k / 4 for k in range(1, 17)), *range(5, 41))
_COARSE_POWERS = (0.5, 1, 2, 4, 8, 16, 30)


class R0Curves:
    """R0 as a function of one parameter at a time, by its formula if there is one, or by the module.

    A default that uses the varied parameter follows it, as it would in a run.
    """

    def __init__(self, numerics: NumericModel, formula: ex.Expr | None) -> None:
        # What the search for each critical value took, in the units of a `Budget`.
        self.work_for: dict[str, float] = collections.defaultdict(float)
        self._work = 0.0
        self.numerics = numerics
        is_closed = formula is not None and not numerics.graph.summaries(formula)
        self._formula = formula if is_closed else None

    def _by_module(self, name: str, strain: list[int] | None = None) -> Curve:
        def curve(value: float) -> float:
            self._work += 8 * self.numerics.cost
            return self.numerics.with_parameter(name, value).r0_or_nan(strain)

        return curve

    def _by_formula(self, name: str, formula: ex.Expr) -> Curve:
        def curve(value: float) -> float:
            self._work += self.numerics.cost / 4
            return self.numerics.frozen.with_held_parameters({name: value}).point(formula)

        return curve

    def elasticity(self, name: str, is_rough: bool = False) -> float:
        """Return (p / R0) dR0/dp, where all strata of an array rise by the same share.

        It is by central differences of fourth order; or if it `is_rough`, of second order, at half the cost.
        It is NaN where R0 jumps at this very value, as when a delay reaches back exactly to an event.
        """
        value = self.numerics.frozen.parameters[name]
        r0 = self.numerics.r0
        if not r0 or not np.any(value) or not self.numerics.depends_on(name):
            return 0.0
        curve = self._by_formula(name, self._formula) if self._formula else self._by_module(name)

        def relative_r0(h: float) -> tuple[float, float]:
            return curve(value * (1 + h)) / r0, curve(value * (1 - h)) / r0

        # The step shrinks until R0 looks smooth across it: it may be near a jump, or an edge such as p = 1.
        is_smooth = False
        for h in (1e-4, 1e-7) if is_rough else (1e-3, 1e-5, 1e-7):
            up, down = relative_r0(h)
            central = (up - down) / (2 * h)
            if is_rough:
                # One side that is NaN passes this test. The other side then has to do.
                is_smooth = not abs(up - 2 + down) > 0.1 * abs(up - down) + 1e-9
                if is_smooth:
                    break
            else:
                far_up, far_down = relative_r0(2 * h)
                wider = (far_up - far_down) / (4 * h)
                if abs(central - wider) <= 1e-4 * abs(central) + 1e-12 / h:
                    return _without_noise((4 * central - wider) / 3, h)  # Richardson extrapolation
        if not is_smooth:
            # Across a corner the gap shrinks with the step. Across a jump it stays.
            nearer_up, nearer_down = relative_r0(h / 100)
            if abs(nearer_up - nearer_down) > 0.5 * abs(up - down) + 1e-9:
                return math.nan
        one_sided = [(up - 1) / h, (1 - down) / h]
        if is_rough:
            slope = next(filter(math.isfinite, [central, *one_sided]), math.nan)
            return round(slope, 6) + 0.0
        return next(filter(math.isfinite, one_sided), math.nan)

    def critical_value(self, name: str, strain: list[int] | None = None) -> float | None:
        """Return the nearest value of the parameter at which R0 is 1, or None.

        It has the same sign or is zero, and turns no flow or state negative. With a strain, it is that one's
        own reproduction number that is 1.
        """
        self._work = 0.0
        critical = self._search(name, strain) if self.numerics.depends_on(name) else None
        if not strain:
            self.work_for[name] = self._work
        return critical

    def _search(self, name: str, strain: list[int] | None) -> float | None:
        """Return the critical value: from the formula where that settles it, or else from the module."""
        by_module = self._by_module(name, strain)

        def is_critical(value: float) -> bool:
            moved = self.numerics.with_parameter(name, value)
            return (
                abs(moved.r0_or_nan(strain) - 1) < 1e-7
                and moved.negative_parts <= self.numerics.negative_parts
            )

        if self._formula and not strain:
            roots = list(crossings(self._by_formula(name, self._formula), self._value(name), _FINE_POWERS))
            # The formula holds only on this side of each condition, and of any change of equilibrium.
            if (root := next(filter(is_critical, roots), None)) is not None:
                return root
            if not (roots or self._has_conditions() or not self._value(name)):
                return None
        return next(filter(is_critical, crossings(by_module, self._value(name), _COARSE_POWERS)), None)

    def _value(self, name: str) -> float:
        return self.numerics.frozen.parameters[name]

    def _has_conditions(self) -> bool:
        """Return whether a rate has a switch that does not depend on time."""
        graph = self.numerics.graph
        return any(ex.is_switch(node) and "t" not in graph.reads(node) for node in graph.nodes(*graph.rates))


def _without_noise(slope: float, h: float) -> float:
    """Return a difference quotient of step `h`, without the digits that rounding decides."""
    return round(slope, round(math.log10(h)) + 14) + 0.0


def crossings(curve: Curve, value: float, powers: tuple[float, ...]) -> Iterator[float]:
    """Yield the points at which the curve crosses 1, the nearest to `value` first.

    They are bracketed by multiplying and dividing `value` by 2 to each of the `powers`, on both sides in
    turn.
    """
    from scipy.optimize import brentq

    present = curve(value)
    if present == 1:
        yield value
    sides = [[value * 2.0**k for k in powers], [*(value / 2.0**k for k in powers), 0.0]]
    if not value:
        sides = [[2.0**k for k in (*(-k for k in reversed(powers)), 0, *powers)]]
    # For each side that is still open: its last point, and the curve's excess over 1 there.
    last: dict[int, tuple[float, float]] = dict.fromkeys(range(len(sides)), (value, present - 1))
    for step in range(max(map(len, sides))):
        for side in [side for side in last if step < len(sides[side])]:
            before, excess_before = last[side]
            here = sides[side][step]
            excess = curve(here) - 1
            last[side] = here, excess
            if not math.isfinite(excess):
                del last[side]
                here, excess = _bisect_to_edge(curve, before, excess_before, here)
            if excess_before * excess < 0 or (excess == 0 and excess_before != 0):
                try:
                    yield brentq(lambda x: curve(x) - 1, before, here, xtol=1e-300, rtol=1e-14, disp=False)
                except ValueError:  # undefined somewhere in between
                    continue


def _bisect_to_edge(curve: Curve, inside: float, excess: float, outside: float) -> tuple[float, float]:
    """Bisect towards where the curve stops being defined, and return a point and its excess over 1.

    The point lies past a crossing, if one is found. `excess` is that at `inside`.
    """
    for _ in range(14):
        middle = (inside + outside) / 2
        excess_at_middle = curve(middle) - 1
        if not math.isfinite(excess_at_middle):
            outside = middle
        elif excess_at_middle * excess <= 0:
            return middle, excess_at_middle
        else:
            inside = middle
    return inside, excess
