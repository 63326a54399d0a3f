"""The threshold of a model that repeats in time (Bacaër and Guernaoui 2006; Wang and Zhao 2008).

It is the number by which F must be divided for the infected to neither grow nor fall over a period.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import cached_property

import numpy as np

from compartc.analysis.exact.field import Budget
from compartc.analysis.exact.matrices import coupled, spectral_radius
from compartc.analysis.numeric import growth as growth_rates
from compartc.analysis.numeric.numerics import Numerics
from compartc.analysis.numeric.orbit import Cells, NoOrbit, Orbit
from compartc.analysis.numeric.thresholds import crossings
from compartc.diagnostics import CompartcError, Diagnostic
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.evaluate import Point
from compartc.model.seasons import Seasons, repeats_after
from compartc.simulate.trajectory import Vector

_MOST_INFECTED, _MOST_LEVELS, _MOST_TURNS = 150, 8, 400
_ACCURACY, _POOR_ACCURACY = 1e-8, 1e-5
_WORK = 8e6
_PERIODIC_R0 = "the periodic R0"
_ASK = "give it with `--period 365`, or as `periodic_R0(365)`"


class Periodic:
    """Reading `value` raises CompartcError where there is none."""

    def __init__(self, numerics: Numerics, period: float | None = None, like: Periodic | None = None) -> None:
        """`like` is the same model at other values."""
        self._numerics, self._given, self._like = numerics, period, like
        graph, active = numerics.runner.program.graph, set(numerics.population.reading.active)
        self._seasons: Seasons = (
            like._seasons if like else Seasons(graph, numerics.frozen.time, active, period)
        )
        self._cells: list[Cells] = []
        self._error, self._budget = 0.0, Budget(_WORK)
        self.cut_short: dict[str, None] = {}

    @property
    def is_forced(self) -> bool:
        return self._seasons.is_forced or bool(self._scheduled)

    @property
    def _scheduled(self) -> tuple[str, ...]:
        """The columns of a schedule that look seasonal, or that alone could have the period given."""
        unseen = self._numerics.unseen
        return unseen.changing if self._given and not self._seasons.is_forced else unseen.swinging

    @property
    def needs_period(self) -> bool:
        try:
            return not self._found_period()
        except CompartcError:
            return True

    def _refusal(self, cause: str, fix: str) -> CompartcError:
        return CompartcError(
            self._numerics.graph.fault("E307", None, f"there is no periodic R0: {cause}", fix)
        )

    @cached_property
    def period(self) -> float:
        graph = self._numerics.runner.program.graph
        if self._numerics.has_delays:
            raise self._refusal(
                "it is not worked out for a model with delays", "write each as a chain of stages"
            )
        for name in self._scheduled:
            raise self._refusal(
                f"the schedule of `{name}` is not followed",
                "if it repeats, read the file as an `input` of the spec, and give the period",
            )
        for event in self._seasons.refused:
            raise self._refusal(
                f"`{graph.source.excerpt(event.span)}` sets its own next time", "write it with `every`"
            )
        period = self._found_period() if self._given is None else self._given
        if not 0 < period < math.inf:
            raise self._refusal(f"the period is {period:g}", "give one above 0")
        if graph.clock.discrete:
            steps = Fraction(period / graph.clock.step).limit_denominator(50)
            if not math.isclose(steps, period / graph.clock.step, rel_tol=1e-9):
                raise self._refusal(f"the period, {period:g}, is no whole number of steps", _ASK)
            return steps.numerator * graph.clock.step
        return period

    @cached_property
    def _rhythms(self) -> tuple[list[float], list[ex.Expr]]:
        """The periods that the formulas show, from the shortest; and what repeats without showing one."""
        unknown = list(self._seasons.unknown)
        graph, numerics, periods = self._numerics.runner.program.graph, self._numerics, set[float]()
        points = [Point(graph, t, numerics.parameters) for t in (0.0, 1024.0, 2718.28)]
        for phase, turn in self._seasons.rhythms:
            first, second, third = (point.everywhere(phase) for point in points)
            speeds, turns = (second - first) / 1024, [point.everywhere(turn) for point in points]
            if np.allclose((third - first) / 2718.28, speeds, rtol=1e-9, atol=0) and np.array_equal(
                turns[1], turns[2]
            ):
                periods |= {
                    float(f"{abs(x / y):.13g}") for x in np.unique(turns[0]) for y in np.unique(speeds) if y
                }
            else:
                unknown.append(phase)
        return sorted(periods), unknown

    def _found_period(self) -> float:
        periods, unknown = self._rhythms
        if unknown:
            raise self._refusal(f"`{show(unknown[0])}` does not show the period", _ASK)
        shortest, *others = periods or [1.0]
        common = shortest
        for period in others:
            ratio = Fraction(period / common).limit_denominator(_MOST_TURNS)
            if (
                not math.isclose(ratio, period / common, rel_tol=1e-9)
                or common * ratio.numerator > _MOST_TURNS * shortest
            ):
                raise self._refusal(
                    f"the periods {common:g} and {period:g} have no short common multiple", _ASK
                )
            common *= ratio.numerator
        return common

    @cached_property
    def _orbit(self) -> Orbit:
        if (count := len(self._numerics.infected)) > _MOST_INFECTED:
            raise NoOrbit(
                f"the model has {count:,} infected states", f"it is worked out for up to {_MOST_INFECTED}"
            )
        return Orbit(
            self._numerics,
            self._seasons,
            self.period,
            min(self._rhythms[0], default=math.inf),
            is_tested=self._like is None,
        )

    def _refine(self, levels: int) -> None:
        try:
            self._cells += [self._orbit.cells(level) for level in range(len(self._cells), levels)]
        except NoOrbit as reason:
            raise self._refusal(*reason.args) from None
        _, new, transfers, _ = self._cells[-1]
        between = transfers * (1 - np.eye(new.shape[1]))
        if not (new.min() >= -1e-12 * new.max() and between.max() <= 1e-12 * transfers.max()):
            raise self._refusal(
                "a flow of the infected is negative or undefined for part of the period",
                "look for an amplitude above 1",
            )

    @property
    def _is_stepped(self) -> bool:
        return self._numerics.graph.clock.discrete

    def _growth(self, divisor: float, levels: int) -> float:
        """The logarithm of the growth over a period, with Romberg's extrapolation to cells of no width."""
        self._refine(levels)
        column = [_growth(cells, divisor, self._is_stepped) for cells in self._cells[:levels]]
        for order in range(1, min(levels, 4)) if all(map(math.isfinite, column)) else ():
            column = [b + (b - a) / (4**order - 1) for a, b in itertools.pairwise(column)]
        return column[-1]

    def _root(self, guess: float, spread: float, levels: int) -> float:
        from scipy.optimize import brentq

        def growth(x: float) -> float:
            return max(self._growth(math.exp(x), levels), -1e6)

        near = math.log(guess)
        side = 1 if growth(near) > 0 else -1
        while side * growth(far := near + side * spread) > 0:
            near, spread = far, 4 * spread
            if abs(near - math.log(guess)) > 30:
                if side > 0:
                    raise self._refusal(
                        "the infected grow even without new infections", "look at their transfers and pulses"
                    )
                return 0.0
        return math.exp(brentq(growth, near, far, xtol=1e-12))

    @cached_property
    def _solved(self) -> tuple[float, int]:
        """The value, and how many levels of cells it took."""
        self._refine(1)
        widths, new, transfers, _ = self._cells[0]
        if not new.any():
            return 0.0, 1
        gains, losses = (np.tensordot(widths, x, 1) for x in (new, transfers))
        value = self._root(spectral_radius(np.linalg.pinv(losses) @ gains) or 1.0, 0.1, 1)
        for levels in range(2, _MOST_LEVELS) if value and not self._is_stepped else ():
            last, value = value, self._root(value, max(self._error, 1e-6) if levels > 2 else 0.01, levels)
            self._error = abs(value - last) / last
            if not value or (levels > 2 and self._error < _ACCURACY) or self._cells[-1].new.size > 2e6:
                break
        return value, len(self._cells)

    @property
    def value(self) -> float:
        if not self.is_forced:
            if not self._numerics.is_r0_confirmed:
                raise self._numerics.checks.refusal(growth_rates.R0)
            return self._numerics.r0
        if not self._is_confirmed:
            raise self._numerics.checks.refusal(_PERIODIC_R0)
        return self._solved[0]

    @cached_property
    def _is_confirmed(self) -> bool:
        """Whether it is above 1 exactly if a few cases grow over a period, with transmission as it is."""
        value, levels = self._solved
        rate = self._growth(1.0, levels) / self.period
        agree = abs(value - 1) <= 10 * self._error or growth_rates.on_same_side(value, rate)
        side, fate = growth_rates.contrast(value, rate)
        return self._numerics.checks.confirm(agree, _PERIODIC_R0, f"it comes out as {side}", fate)

    @cached_property
    def doubts(self) -> list[Diagnostic]:
        found = []
        if self.is_forced and self.value and self._error > _POOR_ACCURACY:
            found.append(
                Diagnostic(
                    "W304",
                    f"the periodic R0 is known only to about {self._error:.0e} of its value",
                    "long runs show whether infection lasts",
                )
            )
        if self.is_forced and self._given is not None and (lapse := self._lapse()):
            message = (
                f"the periodic R0 is that of the {self.period:g} from t = {self._numerics.frozen.time:g} "
                f"repeated, but {lapse}"
            )
            found.append(Diagnostic("W305", message, "check the period, and that any data cover the run"))
        if change := self._later_change():
            message = (
                f"the periodic R0 is for the model as it is at t = {self._numerics.frozen.time:g}, but "
                f"{change}"
            )
            found.append(Diagnostic("W305", message, "work it out `at` a time after the last change too"))
        return found + list(self._late_pulses()) + self._numerics.unseen.doubts_of_schedule

    def _latest(self, time: ex.Expr) -> float:
        """In any stratum."""
        numerics = self._numerics
        point = Point(numerics.runner.program.graph, numerics.frozen.time, numerics.parameters)
        return float(np.max(point.everywhere(time)))

    def _late_pulses(self) -> Iterator[Diagnostic]:
        """Those that miss at least one turn."""
        source = self._numerics.runner.program.graph.source
        for event in self._seasons.pulses:
            first = self._latest(event.trigger)
            if event.period and first - self._latest(event.period) > self._numerics.frozen.time:
                message = (
                    f"the periodic R0 takes `{source.excerpt(event.span)}` to be under way, "
                    "but it begins more than a period later"
                )
                yield Diagnostic("W305", message, "an outbreak may come before that: a run shows it")

    def _later_change(self) -> str:
        graph, frozen = self._numerics.runner.program.graph, self._numerics.frozen
        for event in self._seasons.single_changes:
            if self._latest(event.trigger) > frozen.time:
                return f"`{graph.source.excerpt(event.span)}` comes later"
        for comparison, moment in self._seasons.steps.items():
            if self._latest(moment) >= frozen.time:
                return f"`{show(comparison)}` switches later"
        for name in map(show, self._seasons.trends):
            if name == "t" or graph.inputs[name].times[-1] > frozen.time:
                return f"a rate follows `{name}` without repeating"
        return ""

    def _lapse(self) -> str:
        """How a run fails to repeat with the period, if it does."""
        time, end = self._numerics.frozen.time, self._numerics.graph.clock.end
        for name, series in self._seasons.followed.items():
            ended = f"the data of `{name}` end at t = {series.times[-1]:g}, and it keeps its last value"
            if series.times[-1] <= time:
                return ended
            if not repeats_after(series, self.period, time, min(end, series.times[-1]) - self.period):
                return f"`{name}` does not repeat so"
            if not repeats_after(series, self.period, time, max(end - self.period, time + self.period)):
                return ended
        return "" if self._repeats() else "the model does not repeat so"

    def _repeats(self) -> bool:
        try:
            first, second = self._cells[0], self._orbit.cells(0, self.period)
        except (NoOrbit, CompartcError):
            return False
        return all(
            np.abs(a - b).max() <= 1e-6 * np.abs(a).max()
            for a, b in zip(first[1:3], second[1:3], strict=True)
        )

    def _growth_with(self, name: str, value: float | Vector, divisor: float, levels: int) -> float:
        self._budget.spend(
            sum(x.new.size * (20 + x.new.shape[1]) + 200 * len(x.new) for x in self._cells[:levels]) + 2e4
        )
        try:
            moved = self._numerics.with_parameter(name, value)
            return Periodic(moved, self._given, self)._growth(divisor, levels)
        except CompartcError:
            return math.nan

    @cached_property
    def _enough_levels(self) -> int:
        """For six digits."""
        value, most = self._solved
        if not value:
            return 3 if not self._is_stepped else 1
        return next((k for k in range(1, most) if abs(self._growth(value, k)) < 1e-7 * self._steepness), most)

    @cached_property
    def _steepness(self) -> float:
        value, levels = self._solved
        return (
            self._growth(value * math.exp(-1e-4), levels) - self._growth(value * math.exp(1e-4), levels)
        ) / 2e-4

    def elasticity(self, name: str) -> float:
        """From the growth over a period, which stays 0 as the parameter and the threshold change."""
        size = self._numerics.parameters[name]
        if not (self.value and np.any(size) and self._numerics.rests_on(name)):
            return 0.0
        h, levels = 5e-4, self._enough_levels
        up, down = (self._growth_with(name, size * math.exp(k * h), self.value, levels) for k in (1, -1))
        slope = next(filter(math.isfinite, ((up - down) / 2, up, -down)), math.nan) / h
        return round(slope / self._steepness, 5) + 0.0

    def critical_value(self, name: str) -> float | None:
        """The nearest value at which the periodic R0 is 1, within a factor of 256 or the declared range."""
        size, levels = self._numerics.parameters[name], self._enough_levels
        if np.ndim(size) or not self._numerics.rests_on(name):
            return None
        if size and self.value and not self.elasticity(name):
            return None

        def curve(count: int) -> Callable[[float], float]:
            return lambda x: 1 + math.asinh(max(self._growth_with(name, x, 1.0, count), -1e6))

        item = self._numerics.runner.program.graph.parameters[name]
        reach = max((abs(x) for x in item.bounds or () if math.isfinite(x)), default=0.0)
        powers: tuple[float, ...] = (1, 3, 8)
        if size and reach > 256 * abs(size):
            powers = (*powers, math.log2(reach / abs(size)))
        for root in crossings(curve(1), size, powers):
            for _ in range(6):  # the secant method, on the finest cells
                here, beside = (curve(levels)(root * k) - 1 for k in (1, 1 - 1e-6))
                step = 1e-6 * here / (here - beside) if here != beside else 0.0
                if not abs(step) < 0.5:
                    break
                root *= 1 - step
                if abs(step) < 1e-5:
                    return root if abs(here) < 1e-2 else None
        return None

    @cached_property
    def responses(self) -> dict[str, tuple[float, float | None]]:
        """The elasticity and the critical value of each parameter, as far as the budget goes."""
        names, found = list(self._numerics.parameters), dict[str, tuple[float, float | None]]()
        for name in names:
            if self._budget.is_spent:
                self.cut_short[
                    f"the response of the periodic R0 to {len(names) - len(found)} parameters, from "
                    f"`{name}` on"
                ] = None
                break
            found[name] = self.elasticity(name), self.critical_value(name)
        return found


def _growth(cells: Cells, divisor: float, is_stepped: bool) -> float:
    """Each strain by itself, lest the weaker be lost in rounding."""
    linked = (cells.new != 0).any(axis=0) | (cells.transfers != 0).any(axis=0)
    linked = np.any([linked, *(pulse != 0 for pulse in cells.pulses.values())], axis=0)
    blocks = (np.ix_(group, group) for group in coupled(linked))
    exponents = cells.widths[:, None, None] * (cells.new / divisor - cells.transfers)
    return max(
        (
            _log_radius(exponents[:, i, j], {k: x[i, j] for k, x in cells.pulses.items()}, is_stepped)
            for i, j in blocks
            if cells.new[:, i, j].any()
        ),
        default=-math.inf,
    )


@np.errstate(all="ignore")
def _log_radius(exponents: Vector, pulses: dict[int, Vector], is_stepped: bool) -> float:
    from scipy.linalg import expm

    unit, total = np.eye(exponents.shape[1]), 0.0
    if is_stepped:
        factors = unit + exponents
    else:
        shifts = np.linalg.eigvals(exponents).real.max(axis=1)
        factors, total = expm(exponents - shifts[:, None, None] * unit), shifts.sum()
    for cell, pulse in pulses.items():
        factors[cell] = pulse @ factors[cell]
    while len(factors) > 1:
        sizes = np.maximum(np.abs(factors).max(axis=(1, 2)), 1e-300)
        factors, total = factors / sizes[:, None, None], total + np.log(sizes).sum()
        factors = np.concatenate(
            [factors[1::2] @ factors[: len(factors) // 2 * 2 : 2], factors[len(factors) // 2 * 2 :]]
        )
    return float(total + np.log(spectral_radius(factors[0])))
