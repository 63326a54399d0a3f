"""The threshold of a model that repeats in time (Bacaër and Guernaoui 2006; Wang and Zhao 2008).

Along the periodic disease-free orbit, a few cases follow x' = (F(t) / r - V(t)) x, with r = 1. The periodic
R0 is the divisor r at which the dominant Floquet multiplier of that equation is 1. The monodromy matrix is a
product of matrix exponentials, one for each cell of a grid over the period.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import cached_property

import numpy as np

from compartc.analysis.exact.rational_functions import Budget
from compartc.analysis.matrices import irreducible_blocks, spectral_radius
from compartc.analysis.numeric.growth_rates import R0_RESULT, agrees_with_growth, contrast_clauses
from compartc.analysis.numeric.model import NumericModel
from compartc.analysis.numeric.periodic_orbit import NoOrbit, PeriodGrid, PeriodicOrbit
from compartc.analysis.numeric.r0_curves import crossings
from compartc.diagnostics import CompartcError, Diagnostic
from compartc.diagnostics.options import option
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model import capabilities
from compartc.model.capabilities import Operation
from compartc.model.evaluate import Point
from compartc.model.seasons import PeriodicPart, repeats_after
from compartc.simulate.trajectory import Vector

_MOST_INFECTED, _MOST_LEVELS, _MOST_TURNS = 150, 8, 400
_ACCURACY, _POOR_ACCURACY = 1e-8, 1e-5
_WORK = 8e6
_PERIODIC_R0 = "the periodic R0"


class PeriodicR0:
    """The periodic R0, with its elasticities and critical values.

    Reading `value` raises `CompartcError` where there is none. The period is cut into cells, and each level
    of refinement halves them.
    """

    def __init__(
        self, numerics: NumericModel, period: float | None = None, base: PeriodicR0 | None = None
    ) -> None:
        """Reuse the seasons of `base`, if given, which is the same model at other values."""
        self._numerics = numerics
        self._given_period = period
        self._base = base
        graph = numerics.runner.program.graph
        active = set(numerics.population.roles.active)
        self._seasons: PeriodicPart = (
            base._seasons if base else PeriodicPart(graph, numerics.frozen.time, active, period)
        )
        self._grids: list[PeriodGrid] = []
        self._relative_error = 0.0  # relative, from the last two levels
        self._budget = Budget(_WORK)
        self.cut_short: dict[str, None] = {}

    @property
    def is_forced(self) -> bool:
        """Return whether anything in the model repeats in time."""
        return self._seasons.is_forced or bool(self._seasonal_columns)

    @property
    def _seasonal_columns(self) -> tuple[str, ...]:
        """Return the columns of a schedule that look seasonal, or alone could have the period given."""
        neglected = self._numerics.neglected
        return (
            neglected.changing
            if self._given_period and not self._seasons.is_forced
            else neglected.oscillating
        )

    @property
    def needs_period(self) -> bool:
        """Return whether the formulas do not show the period, so that it has to be given."""
        try:
            return not self._inferred_period()
        except CompartcError:
            return True

    def _refusal(self, cause: str, fix: str) -> CompartcError:
        return CompartcError(
            self._numerics.graph.fault("E307", None, f"there is no periodic R0: {cause}", fix)
        )

    @cached_property
    def period(self) -> float:
        """Return the period, given or inferred. In discrete time it is extended to whole steps."""
        graph = self._numerics.runner.program.graph
        capabilities.require(Operation.PERIODIC_R0, self._numerics.runner.outline.features)
        if self._seasonal_columns:
            raise self._refusal(
                f"the schedule of `{self._seasonal_columns[0]}` is not followed",
                "if it repeats, read the file as an `input` of the spec, and give the period",
            )
        if self._seasons.refused:
            event = self._seasons.refused[0]
            raise self._refusal(
                f"`{graph.source.excerpt(event.span)}` sets its own next time", "write it with `every`"
            )
        period = self._inferred_period() if self._given_period is None else self._given_period
        if not 0 < period < math.inf:
            raise self._refusal(f"the period is {period:g}", "give one above 0")
        if graph.clock.discrete:
            steps = Fraction(period / graph.clock.step).limit_denominator(50)
            if not math.isclose(steps, period / graph.clock.step, rel_tol=1e-9):
                raise self._refusal(f"the period, {period:g}, is no whole number of steps", _period_hint())
            return steps.numerator * graph.clock.step
        return period

    @cached_property
    def _forcing_periods(self) -> tuple[list[float], list[ex.Expr]]:
        """Return the periods that the formulas show, in order, and what repeats without showing one."""
        unknown = list(self._seasons.unknown)
        numerics = self._numerics
        graph = numerics.runner.program.graph
        periods: set[float] = set()
        points = [Point(graph, t, numerics.parameters) for t in (0.0, 1024.0, 2718.28)]
        for phase, turn in self._seasons.rhythms:
            first, second, third = (point.everywhere(phase) for point in points)
            speeds = (second - first) / 1024
            turns = [point.everywhere(turn) for point in points]
            is_linear = np.allclose((third - first) / 2718.28, speeds, rtol=1e-9, atol=0)
            if is_linear and np.array_equal(turns[1], turns[2]):
                periods |= {
                    float(f"{abs(x / y):.13g}") for x in np.unique(turns[0]) for y in np.unique(speeds) if y
                }
            else:
                unknown.append(phase)
        return sorted(periods), unknown

    def _inferred_period(self) -> float:
        """Return the least common multiple of the periods that the formulas show."""
        periods, unknown = self._forcing_periods
        if unknown:
            raise self._refusal(f"`{show(unknown[0])}` does not show the period", _period_hint())
        shortest, *others = periods or [1.0]
        common = shortest
        for period in others:
            ratio = Fraction(period / common).limit_denominator(_MOST_TURNS)
            if (
                not math.isclose(ratio, period / common, rel_tol=1e-9)
                or common * ratio.numerator > _MOST_TURNS * shortest
            ):
                raise self._refusal(
                    f"the periods {common:g} and {period:g} have no short common multiple", _period_hint()
                )
            common *= ratio.numerator
        return common

    @cached_property
    def _orbit(self) -> PeriodicOrbit:
        """Return the periodic disease-free orbit, or raise `NoOrbit`."""
        count = len(self._numerics.infected)
        if count > _MOST_INFECTED:
            raise NoOrbit(
                f"the model has {count:,} infected states", f"it is worked out for up to {_MOST_INFECTED}"
            )
        return PeriodicOrbit(
            self._numerics,
            self._seasons,
            self.period,
            min(self._forcing_periods[0], default=math.inf),
            is_tested=self._base is None,
        )

    def _refine(self, levels: int) -> None:
        """Compute the grids up to this many levels, and refuse F and V if they have the wrong signs."""
        try:
            self._grids += [self._orbit.grid(level) for level in range(len(self._grids), levels)]
        except NoOrbit as reason:
            raise self._refusal(*reason.args) from None
        new, transfers = self._grids[-1].new, self._grids[-1].transfers
        between = transfers * (1 - np.eye(new.shape[1]))
        if not (new.min() >= -1e-12 * new.max() and between.max() <= 1e-12 * transfers.max()):
            raise self._refusal(
                "a flow of the infected is negative or undefined for part of the period",
                "look for an amplitude above 1",
            )

    @property
    def _is_discrete(self) -> bool:
        return self._numerics.graph.clock.discrete

    def _log_multiplier(self, divisor: float, levels: int) -> float:
        """Return the logarithm of the dominant Floquet multiplier, with F divided by `divisor`.

        Romberg's method extrapolates it from the first `levels` grids to cells of no width.
        """
        self._refine(levels)
        column = [_log_multiplier_on(cells, divisor, self._is_discrete) for cells in self._grids[:levels]]
        if not all(map(math.isfinite, column)):
            return column[-1]
        for order in range(1, min(levels, 4)):
            column = [b + (b - a) / (4**order - 1) for a, b in itertools.pairwise(column)]
        return column[-1]

    def _root(self, guess: float, spread: float, levels: int) -> float:
        """Return the divisor of F at which nothing grows, or 0 if the infected always decline.

        It is bracketed from `guess`, in steps of its logarithm that start at `spread`.
        """
        from scipy.optimize import brentq

        def growth(x: float) -> float:
            return max(self._log_multiplier(math.exp(x), levels), -1e6)

        near = math.log(guess)
        side = 1 if growth(near) > 0 else -1
        far = near + side * spread
        while side * growth(far) > 0:
            near = far
            spread *= 4
            far = near + side * spread
            if abs(near - math.log(guess)) > 30:
                if side > 0:
                    raise self._refusal(
                        "the infected grow even without new infections", "look at their transfers and pulses"
                    )
                return 0.0
        return math.exp(brentq(growth, near, far, xtol=1e-12))

    @cached_property
    def _value_and_levels(self) -> tuple[float, int]:
        """Return the periodic R0, unchecked, and how many levels of cells it took."""
        self._refine(1)
        widths, new, transfers, _ = self._grids[0]
        if not new.any():
            return 0.0, 1
        mean_f, mean_v = (np.tensordot(widths, x, 1) for x in (new, transfers))
        value = self._root(spectral_radius(np.linalg.pinv(mean_v) @ mean_f) or 1.0, 0.1, 1)
        if not value or self._is_discrete:
            return value, len(self._grids)
        for levels in range(2, _MOST_LEVELS):
            last = value
            spread = max(self._relative_error, 1e-6) if levels > 2 else 0.01
            value = self._root(last, spread, levels)
            self._relative_error = abs(value - last) / last
            if (
                not value
                or (levels > 2 and self._relative_error < _ACCURACY)
                or self._grids[-1].new.size > 2e6
            ):
                break
        return value, len(self._grids)

    @property
    def value(self) -> float:
        """Return the periodic R0, which is the ordinary R0 if nothing repeats."""
        if not self.is_forced:
            if not self._numerics.is_r0_confirmed:
                raise self._numerics.checks.refusal(R0_RESULT)
            return self._numerics.r0
        if not self._is_confirmed:
            raise self._numerics.checks.refusal(_PERIODIC_R0)
        return self._value_and_levels[0]

    @cached_property
    def _is_confirmed(self) -> bool:
        """Return whether it is above 1 exactly if a few cases grow over a period."""
        value, levels = self._value_and_levels
        rate = self._log_multiplier(1.0, levels) / self.period
        agree = abs(value - 1) <= 10 * self._relative_error or agrees_with_growth(value, rate)
        side, fate = contrast_clauses(value, rate)
        return self._numerics.checks.confirm(agree, _PERIODIC_R0, f"it comes out as {side}", fate)

    @cached_property
    def warnings(self) -> list[Diagnostic]:
        """Return the warnings about its accuracy, and about changes that do not repeat with the period."""
        warnings = []
        if self.is_forced and self.value and self._relative_error > _POOR_ACCURACY:
            warnings.append(
                Diagnostic(
                    "W304",
                    f"the periodic R0 is known only to about {self._relative_error:.0e} of its value",
                    "long runs show whether infection lasts",
                )
            )
        if self.is_forced and self._given_period is not None and (failure := self._failure_to_repeat()):
            message = (
                f"the periodic R0 is that of the {self.period:g} from t = {self._numerics.frozen.time:g} "
                f"repeated, but {failure}"
            )
            warnings.append(Diagnostic("W305", message, "check the period, and that any data cover the run"))
        if change := self._later_change():
            message = (
                f"the periodic R0 is for the model as it is at t = {self._numerics.frozen.time:g}, but "
                f"{change}"
            )
            warnings.append(Diagnostic("W305", message, "work it out `at` a time after the last change too"))
        return warnings + list(self._late_pulses()) + self._numerics.neglected.schedule_warnings

    def _latest(self, time: ex.Expr) -> float:
        """Return the latest value of a time in any stratum."""
        numerics = self._numerics
        point = Point(numerics.runner.program.graph, numerics.frozen.time, numerics.parameters)
        return float(np.max(point.everywhere(time)))

    def _late_pulses(self) -> Iterator[Diagnostic]:
        """Yield a warning for each repeating event that misses at least one turn before it begins."""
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
        """Return a clause about a later change that does not repeat, or "" if there is none."""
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

    def _failure_to_repeat(self) -> str:
        """Return a clause on how a run fails to repeat with the period, or "" if it repeats."""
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
        """Return whether F and V are the same in the second period as in the first."""
        try:
            first = self._grids[0]
            second = self._orbit.grid(0, self.period)
        except (NoOrbit, CompartcError):
            return False
        return all(
            np.abs(a - b).max() <= 1e-6 * np.abs(a).max()
            for a, b in ((first.new, second.new), (first.transfers, second.transfers))
        )

    def _log_multiplier_with(self, name: str, value: float | Vector, divisor: float, levels: int) -> float:
        """Return `_log_multiplier` with one parameter changed, or NaN if it is undefined there."""
        self._budget.spend(
            sum(x.new.size * (20 + x.new.shape[1]) + 200 * len(x.new) for x in self._grids[:levels]) + 2e4
        )
        try:
            moved = self._numerics.with_parameter(name, value)
            return PeriodicR0(moved, self._given_period, self)._log_multiplier(divisor, levels)
        except CompartcError:
            return math.nan

    @cached_property
    def _enough_levels(self) -> int:
        """Return how many levels of cells give six digits."""
        value, most = self._value_and_levels
        if not value:
            return 3 if not self._is_discrete else 1
        return next(
            (k for k in range(1, most) if abs(self._log_multiplier(value, k)) < 1e-7 * self._slope_at_root),
            most,
        )

    @cached_property
    def _slope_at_root(self) -> float:
        """Return how fast the multiplier's logarithm falls with that of the divisor, at the periodic R0."""
        value, levels = self._value_and_levels
        below = self._log_multiplier(value * math.exp(-1e-4), levels)
        above = self._log_multiplier(value * math.exp(1e-4), levels)
        return (below - above) / 2e-4

    def elasticity(self, name: str) -> float:
        """Return the periodic R0's elasticity to a parameter, by implicit differentiation.

        The logarithm of the growth over a period stays 0 as the parameter and the threshold change.
        """
        size = self._numerics.parameters[name]
        if not (self.value and np.any(size) and self._numerics.depends_on(name)):
            return 0.0
        h = 5e-4
        levels = self._enough_levels
        up, down = (
            self._log_multiplier_with(name, size * math.exp(k * h), self.value, levels) for k in (1, -1)
        )
        slope = next(filter(math.isfinite, ((up - down) / 2, up, -down)), math.nan) / h
        return round(slope / self._slope_at_root, 5) + 0.0

    def critical_value(self, name: str) -> float | None:
        """Return the nearest value of a parameter at which the periodic R0 is 1, or None.

        It is sought within a factor of 256, or the declared range.
        """
        size = self._numerics.parameters[name]
        levels = self._enough_levels
        if np.ndim(size) or not self._numerics.depends_on(name):
            return None
        if size and self.value and not self.elasticity(name):
            return None

        def curve(count: int) -> Callable[[float], float]:
            return lambda x: 1 + math.asinh(max(self._log_multiplier_with(name, x, 1.0, count), -1e6))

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
    def sensitivities(self) -> dict[str, tuple[float, float | None]]:
        """Return the elasticity and the critical value of each parameter, as far as the budget goes."""
        names = list(self._numerics.parameters)
        by_name: dict[str, tuple[float, float | None]] = {}
        for name in names:
            if self._budget.is_spent:
                count = len(names) - len(by_name)
                omitted = f"the response of the periodic R0 to {count} parameters, from `{name}` on"
                self.cut_short[omitted] = None
                break
            by_name[name] = self.elasticity(name), self.critical_value(name)
        return by_name


def _log_multiplier_on(grid: PeriodGrid, divisor: float, is_discrete: bool) -> float:
    """Return the logarithm of the monodromy matrix's spectral radius on one grid, with F / `divisor`.

    Each strain is taken by itself, lest the weaker be lost in rounding.
    """
    linked = (grid.new != 0).any(axis=0) | (grid.transfers != 0).any(axis=0)
    linked = np.any([linked, *(pulse != 0 for pulse in grid.pulses.values())], axis=0)
    blocks = (np.ix_(group, group) for group in irreducible_blocks(linked))
    exponents = grid.widths[:, None, None] * (grid.new / divisor - grid.transfers)
    return max(
        (
            _log_spectral_radius(
                exponents[:, i, j], {k: x[i, j] for k, x in grid.pulses.items()}, is_discrete
            )
            for i, j in blocks
            if grid.new[:, i, j].any()
        ),
        default=-math.inf,
    )


@np.errstate(all="ignore")
def _log_spectral_radius(exponents: Vector, pulses: dict[int, Vector], is_discrete: bool) -> float:
    """Return the logarithm of the spectral radius of the product of the cells' propagators.

    Each is the exponential of its entry of `exponents`, or in discrete time the identity plus that. They are
    multiplied in pairs, and rescaled each time so that nothing overflows.
    """
    from scipy.linalg import expm

    identity = np.eye(exponents.shape[1])
    log_scale = 0.0
    if is_discrete:
        propagators = identity + exponents
    else:
        shifts = np.linalg.eigvals(exponents).real.max(axis=1)
        propagators = expm(exponents - shifts[:, None, None] * identity)
        log_scale = shifts.sum()
    for cell, pulse in pulses.items():
        propagators[cell] = pulse @ propagators[cell]
    while len(propagators) > 1:
        sizes = np.maximum(np.abs(propagators).max(axis=(1, 2)), 1e-300)
        propagators = propagators / sizes[:, None, None]
        log_scale += np.log(sizes).sum()
        paired = len(propagators) // 2 * 2
        propagators = np.concatenate([propagators[1::2] @ propagators[:paired:2], propagators[paired:]])
    return float(log_scale + np.log(spectral_radius(propagators[0])))


def _period_hint() -> str:
    return f"give it with {option('period', 365)}, or as `periodic_R0(365)`"
