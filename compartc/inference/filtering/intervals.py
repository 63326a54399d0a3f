"""The estimates and intervals that a smoothed likelihood gives, and the warnings that go with them."""

import functools
import math
from typing import Any

import numpy as np

from compartc.analysis.summaries.ensembles import SummariesJob
from compartc.diagnostics import CompartcError, Diagnostic
from compartc.diagnostics.options import option
from compartc.inference.filtering.design import AIMED_ERROR, Profiles
from compartc.inference.filtering.filter_fit import Estimate
from compartc.inference.filtering.smoothed import Quantity, SmoothedLikelihood
from compartc.inference.fitting.unknowns import Unknowns
from compartc.inference.observations.weekdays import WeekdayFactors
from compartc.simulate.options import RunOptions
from compartc.simulate.runner import Runner
from compartc.simulate.tasks import Task
from compartc.simulate.trajectory import Vector
from compartc.spelling import listed

# An end of R0's interval that is at a bound, and further than this factor from the estimate, is open.
_OPEN_FACTOR = 500.0
# Above this standard deviation of a filter's log-likelihood, its bias can no longer be taken out.
_UNRELIABLE_SD = 2.0


class ReproductionNumber:
    """R0 as a function of the unknowns, with any noise at its mean."""

    def __init__(self, runner: Runner, unknowns: Unknowns) -> None:
        self._runner, self._unknowns = runner, unknowns

    @functools.cached_property
    def _job(self) -> SummariesJob:
        return SummariesJob(self._runner.at_mean, ["R0"], RunOptions())

    def _task(self, values: Vector) -> Task:
        return Task(0, len(values), self._unknowns.for_members(values))

    def __call__(self, values: Vector) -> Vector:
        return self._job(self._task(values)).columns["R0"]

    def at(self, values: Vector) -> float | None:
        """Return R0 at one set of values, or None if it has no finite value."""
        try:
            value = float(self(values[None])[0])
        except CompartcError:  # the spec's own `R0` is no constant
            return None
        return value if math.isfinite(value) else None

    def caveats(self, values: Vector) -> list[Diagnostic]:
        """Return the warnings that come with R0 at one set of values."""
        return self._job(self._task(values[None])).warnings() + self._runner.at_mean_warnings()


def quantities_of(unknowns: Unknowns, r0: ReproductionNumber | None) -> list[Quantity]:
    """Return what is profiled: each unknown, each remaining factor of weekdays, and R0 if it is given."""

    def unknown(k: int, values: Vector) -> Vector:
        return np.arcsinh(values[:, k] / unknowns.usual[k])

    quantities: list[Quantity] = [functools.partial(unknown, k) for k in range(len(unknowns.names))]
    quantities += [functools.partial(factors.remainder, unknowns.names) for factors in unknowns.weekdays]
    if r0 is not None:
        quantities.append(lambda values: np.arcsinh(np.nan_to_num(r0(values), posinf=1e300) / 1e-3))
    return quantities


class ProfileIntervals:
    """Reads the last round of a design, whose quantities were those of `quantities_of`."""

    def __init__(self, profiles: Profiles, unknowns: Unknowns, seed: int) -> None:
        self._profiles, self._unknowns, self._seed = profiles, unknowns, seed
        self._surface: SmoothedLikelihood = profiles.surface
        self._names = np.array(unknowns.names)
        self._profiled = [*unknowns.names, *(factors.remaining for factors in unknowns.weekdays)]
        self._bounds = np.array([unknowns.low, unknowns.high])
        # While the log-likelihood is tempered, the ends are not those of 95% intervals.
        self._is_found = [end.is_found and self._surface.temperature == 1 for end in profiles.ends]

    @property
    def has_r0(self) -> bool:
        return len(self._profiles.ends) > 2 * len(self._profiled)

    def snapped(self, position: Vector) -> Vector:
        """Return the values at a position, with those that have reached a finite bound set exactly to it."""
        at_low, at_high = self._surface.bounds_reached(position) & np.isfinite(self._bounds)
        return np.where(
            at_low, self._bounds[0], np.where(at_high, self._bounds[1], self._surface.values(position))
        )

    @functools.cached_property
    def _is_open(self) -> Any:
        """Return whether the lower and the upper end of each unknown is its bound: shape (2, unknowns)."""
        ends, reached = self._profiles.ends, self._surface.bounds_reached
        return np.array(
            [
                [reached(ends[2 * k + side].position)[side, k] for k in range(len(self._names))]
                for side in (0, 1)
            ]
        )

    def _likely_maxima(self, k: int) -> Vector:
        low, high = self._profiles.ends[2 * k : 2 * k + 2]
        return self._surface.likely_maxima(low, high, np.random.default_rng(self._seed))

    def _estimate(self, k: int, value: float, ends: Any, error: float) -> Estimate:
        low, high = np.where(self._is_found[2 * k : 2 * k + 2], ends, np.nan)
        return Estimate(
            float(value), float(np.minimum(low, value)), float(np.maximum(high, value)), float(error)
        )

    def of_unknowns(self, values: Vector) -> dict[str, Estimate]:
        """Return each of these estimates with its interval. An end that the data leave open is the bound."""
        found = {}
        for k, name in enumerate(self._unknowns.names):
            ends = [self._surface.values(end.position)[k] for end in self._profiles.ends[2 * k : 2 * k + 2]]
            limits = np.where(self._is_open[:, k], self._bounds[:, k], ends)
            found[name] = self._estimate(k, values[k], limits, self._likely_maxima(k)[:, k].std())
        return found

    def of_remainders(self, values: Vector) -> dict[WeekdayFactors, Estimate]:
        """Return the remaining factor of each `with weekdays`, with its interval."""
        found = {}
        for k, factors in enumerate(self._unknowns.weekdays, len(self._names)):
            remainder = functools.partial(factors.remainder, self._unknowns.names)
            positions = np.array([end.position for end in self._profiles.ends[2 * k : 2 * k + 2]])
            ends, error = remainder(self._surface.values(positions)), remainder(self._likely_maxima(k)).std()
            found[factors] = self._estimate(k, float(remainder(values)), ends, error)
        return found

    def of_r0(self, r0: ReproductionNumber, value: float) -> Estimate:
        """Return R0's estimate with its interval. An open end is 0 or infinity."""
        k, positions = len(self._profiled), np.array([end.position for end in self._profiles.ends[-2:]])
        ends = r0(self._surface.values(positions))
        is_bounded = np.array([self._surface.bounds_reached(x).any() for x in positions])
        is_far = (ends < value / _OPEN_FACTOR) | (ends > value * _OPEN_FACTOR)
        limits = np.where(is_bounded & is_far, [0.0, np.inf], ends)
        return self._estimate(k, value, limits, r0(self._likely_maxima(k)).std())

    def warnings(self, particles: int) -> list[Diagnostic]:
        """Return the warnings about bounds, open intervals, and intervals that are not to be relied on."""
        return self._bound_warnings() + self._precision_warnings(particles)

    def _bound_warnings(self) -> list[Diagnostic]:
        warnings, names = [], self._names
        at_bound = self._surface.bounds_reached(self._surface.best)
        # Where the likelihood is flat, the noise alone may have put the maximum at a bound.
        is_flat = self._is_open.all(axis=0)
        is_pressed = at_bound.any(axis=0) & ~is_flat
        if is_pressed.any():
            message = f"the estimate of {listed(names[is_pressed])} lies at the end of its range"
            hint = "widen the range, or fix the value; its interval is only a rough guide"
            warnings.append(Diagnostic("W603", message, hint))
        is_open = (self._is_open & ~at_bound).any(axis=0)
        is_tied = (np.abs(self._surface.correlations) > 0.95) & ~np.eye(len(names), dtype=bool)
        is_tied &= is_open[:, None] | is_open
        is_confounded = is_tied.any(axis=0)
        if is_confounded.any():
            message = f"{listed(names[is_confounded])} cannot be told apart: other values of them fit as well"
            warnings.append(
                Diagnostic("W602", message, "fix one of them from other knowledge, or observe more")
            )
        if (is_open & ~is_confounded).any():
            unbounded = listed(names[is_open & ~is_confounded])
            message = f"the data do not bound {unbounded}: the interval runs to the end of the range"
            warnings.append(
                Diagnostic("W602", message, "fix some parameters from other knowledge, or give more data")
            )
        return warnings

    def _precision_warnings(self, particles: int) -> list[Diagnostic]:
        warnings, surface, ends = [], self._surface, self._profiles.ends
        more = f"give more than {particles:,} {option('particles')}"
        if surface.temperature > 1 or not surface.is_trusted(surface.best):
            message = "the search had not converged when it was stopped"
            warnings.append(Diagnostic("W604", message, "fit again from this result"))
        if not all(self._is_found):
            message = "some ends of the intervals could not be found, and are NaN"
            warnings.append(Diagnostic("W604", message, f"narrow the ranges, or {more}"))
        is_rough = np.array([end.error > 2 * AIMED_ERROR for end in ends]) | ~self._profiles.is_confirmed
        is_rough = (is_rough & self._is_found).reshape(-1, 2).any(axis=1)
        if is_rough.any():
            rough = listed(np.array([*self._profiled, "R0"])[np.flatnonzero(is_rough)])
            message = f"the interval of {rough} is only a rough guide: fresh filters did not confirm its ends"
            warnings.append(Diagnostic("W604", message, f"narrow the ranges, or {more}"))
        if surface.noise > _UNRELIABLE_SD:
            message = (
                f"near the estimates the filters' log-likelihoods have an sd of {surface.noise:.2g}, "
                "so they lean to values with more noise, and the log-likelihood is probably too low"
            )
            warnings.append(Diagnostic("W615", message, more))
        return warnings
