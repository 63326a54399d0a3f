"""The best fit to data, and what can be said of it. The costly parts are worked out when first read."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from compartc.analysis.members import SummariesJob
from compartc.diagnostics import CompartcError, Diagnostic, as_dicts, error
from compartc.inference.fitting.climb import Summit, climb
from compartc.inference.fitting.likelihood import NUDGE, Likelihood, Shape
from compartc.inference.fitting.prediction import Prediction, normal_draws
from compartc.inference.fitting.profile import Ends, covariance, profile
from compartc.inference.fitting.scouting import scout
from compartc.inference.fitting.unknowns import Unknowns, best_starts, shared_despite_prior
from compartc.inference.observations.columns import Data
from compartc.inference.observations.comparison import best_reading, compare
from compartc.simulate.arguments import check_count
from compartc.simulate.batches import Task
from compartc.simulate.options import Options, solver_settings
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values
from compartc.spelling import listed
from compartc.uncertainty.ranges import Vary

_ROUGH_RTOL = 1e-5
_MOST_STARTS = 10_000
# R0 is profiled in coordinates like those of the parameters.
_R0_SCALE = 1e-3
# How often a search begins again from a better point, and the gain in log-likelihood that is worth it.
_MOST_ROUNDS, _WORTHWHILE = 6, 0.01


class Search(NamedTuple):
    starts: Any = 8
    seed: Any = 0
    least_squares: bool = False
    period: Any = None

    def starts_and_seed(self) -> tuple[int, int]:
        return check_count("starts", self.starts, most=_MOST_STARTS), check_count("seed", self.seed, least=0)


class Fitted:
    def __init__(
        self, runner: Runner, base: Values, data: Data, estimate: Vary, options: Options, search: Search
    ) -> None:
        options = options.for_many_runs()
        solver_settings(runner.outline, options)
        self._runner, self.outline, self.options = runner, runner.outline, options
        self._starts, self._seed = search.starts_and_seed()
        comparison = compare(runner, data, search.least_squares, search.period)
        self.unknowns = Unknowns(
            comparison.runner, comparison.runner.for_members(options).module, base, estimate
        )
        self._data_warnings = comparison.warnings + shared_despite_prior(
            runner.program.graph, self.unknowns.names
        )
        self.is_squares = comparison.is_squares
        rough = (
            options if self.outline.discrete else options._replace(rtol=max(_ROUGH_RTOL, options.rtol or 0))
        )
        self._likelihoods = {
            meaning: [
                Likelihood(comparison.runner, x, self.unknowns, series, self.is_squares)
                for x in (options, rough)
            ]
            for meaning, series in comparison.readings.items()
        }
        self._fit()
        for _ in range(_MOST_ROUNDS):
            if (centre := self._better_centre()) is None:
                break
            self.unknowns.centre_on(*centre)
            self._fit()
        if not np.isfinite(self.log_likelihood):
            raise self.likelihood.refusal()

    @np.errstate(all="ignore")
    def _better_centre(self) -> tuple[Vector, Vector] | None:
        """Values to search from again, and their usual sizes. A clear summit is spared the costly checks."""
        unknowns, curvature = self.unknowns, self._top.curvature[0]
        usual = unknowns.sizes_at(self._best, curvature)
        is_coarse = usual < 1e-3 * unknowns.usual
        is_finite = np.isfinite(self.log_likelihood)
        if is_finite and self.prediction.is_exact:
            return None
        is_sharp = (
            self._has_settled and not self._at_bound.any() and covariance(curvature, 1.0).max() < 0.1**2
        )
        if is_sharp and self.prediction.is_close:
            return (self.values, usual) if is_coarse.any() else None
        exact, rough = self._likelihoods[self._meaning]
        values, sizes, height = scout(exact, rough, self.values, self._starts, self._seed)
        if height > self.log_likelihood + _WORTHWHILE:
            return values, sizes
        if is_coarse.any():
            return self.values, usual
        if is_finite and self._ends.highest[1] > self.log_likelihood + _WORTHWHILE:
            point = self._ends.highest[0]
            curvature = exact.shape(point[None]).curvature[0]
            return unknowns.values(point), unknowns.sizes_at(point, curvature)
        return None

    def _fit(self) -> None:
        for name in ("_ends", "prediction"):
            self.__dict__.pop(name, None)
        fits = {x: (exact, self._search(exact, rough)) for x, (exact, rough) in self._likelihoods.items()}
        heights = {meaning: float(summit.shape.height.max()) for meaning, (_, summit) in fits.items()}
        self._meaning, doubts = best_reading(heights)
        self._warnings, (self.likelihood, summit) = self._data_warnings + doubts, fits[self._meaning]
        self._settle(summit)

    def _search(self, likelihood: Likelihood[Unknowns], screen: Likelihood[Unknowns]) -> Summit:
        if likelihood.size <= len(self.unknowns.names):
            message = f"{likelihood.size} observations cannot determine {len(self.unknowns.names)} unknowns"
            raise error("E505", message, "estimate fewer, or give more data")
        points = self.unknowns.candidates(self._starts, self._seed)
        chosen = best_starts(points, screen.heights(self.unknowns.values(points)), self._starts)
        return climb(lambda x, _: likelihood.shape(x), chosen, self.unknowns.box, 1e-11, are_rivals=True)

    def _settle(self, summit: Summit) -> None:
        k, unknowns = int(summit.shape.height.argmax()), self.unknowns
        self._best, self._top = summit.points[k], Shape(*(part[k : k + 1] for part in summit.shape))
        # These keep their first guess, where that does as well.
        if (is_idle := self._top.curvature[0].diagonal() == 0).any():
            point = np.clip(
                np.where(is_idle, unknowns.coordinates(unknowns.guess), self._best),
                *(unknowns.box + np.array([[NUDGE], [-NUDGE]])),
            )
            if (top := self.likelihood.shape(point[None])).height[0] >= self._top.height[0] - 1e-6:
                self._best, self._top = point, top
        self._has_settled = bool(summit.has_settled[k])
        self._at_bound = self._bounds_reached(self._best)
        self.values, self.log_likelihood = unknowns.values(self._best), float(self._top.height[0])
        if self._at_bound.any():  # the search keeps a little way inside
            snapped = self._snapped(self._best)
            if (height := float(self.likelihood.heights(snapped[None])[0])) >= self.log_likelihood - 1e-6:
                self.values, self.log_likelihood = snapped, height

    def _bounds_reached(self, point: Vector) -> Any:
        return np.abs(point - self.unknowns.box) <= 1.01 * NUDGE

    def _snapped(self, point: Vector) -> Vector:
        ends = np.array([self.unknowns.low, self.unknowns.high])
        at_low, at_high = self._bounds_reached(point) & np.isfinite(ends)
        return np.where(at_low, ends[0], np.where(at_high, ends[1], self.unknowns.values(point)))

    @property
    def estimates(self) -> dict[str, float]:
        return dict(zip(self.unknowns.names, self.values.tolist(), strict=True))

    @property
    def aic(self) -> float:
        return 2 * (len(self.values) + self.is_squares) - 2 * self.log_likelihood

    @property
    def _drop(self) -> float:
        """How far the log-likelihood falls at the ends of a 95% interval.

        For least squares it is by the F test.
        """
        size = self.likelihood.size
        if not self.is_squares:
            return float(special.ndtri(0.975) ** 2 / 2)
        freedom = size - len(self.values)
        return float(size / 2 * np.log1p(special.stdtrit(freedom, 0.975) ** 2 / freedom))

    def _profile(self, functions: Any) -> Ends:
        return profile(self.likelihood, self._best, self._top, self._drop, functions)

    @cached_property
    def _ends(self) -> Ends:
        return self._profile(lambda points: points)

    @cached_property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """An end that the data leave open is the bound. One that could not be found is NaN."""
        unknowns, count, ends = self.unknowns, len(self.values), self._ends
        found = unknowns.values(ends.points)[np.arange(2 * count), np.arange(2 * count) % count]
        found = np.where(
            ends.is_open,
            np.concatenate([unknowns.low, unknowns.high]),
            np.where(ends.is_found, found, np.nan),
        )
        low, high = np.minimum(found[:count], self.values), np.maximum(found[count:], self.values)
        return dict(zip(unknowns.names, zip(low.tolist(), high.tolist(), strict=True), strict=True))

    @cached_property
    def _r0_job(self) -> SummariesJob:
        return SummariesJob(self._runner, ["R0"], Options())

    def _r0_at(self, values: Vector) -> Vector:
        return self._r0_job(Task(0, len(values), self.unknowns.for_members(values))).columns["R0"]

    @cached_property
    def r0(self) -> float | None:
        try:
            value = float(self._r0_at(self.values[None])[0])
        except CompartcError:  # the spec's own `R0` is no constant
            return None
        return value if np.isfinite(value) else None

    @cached_property
    def r0_doubts(self) -> list[Diagnostic]:
        if self.r0 is None:
            return []
        return self._r0_job(Task(0, 1, self.unknowns.for_members(self.values[None]))).warnings()

    @cached_property
    def r0_interval(self) -> tuple[float, float] | None:
        if self.r0 is None:
            return None
        ends = self._profile(
            lambda points: np.arcsinh(self._r0_at(self.unknowns.values(points)) / _R0_SCALE)[:, None]
        )
        found = np.where(ends.is_found, self._r0_at(np.array(list(map(self._snapped, ends.points)))), np.nan)
        low, high = np.where(
            ends.is_open & ((found < self.r0 / 500) | (found > self.r0 * 500)), [0, np.inf], found
        )
        return float(np.minimum(low, self.r0)), float(np.maximum(high, self.r0))

    @cached_property
    def prediction(self) -> Prediction:
        draw = partial(
            normal_draws, self.likelihood, self.values, self._best, self._top.curvature[0], self._seed
        )
        return Prediction(self.likelihood, self.outline, self.values, draw, self._seed)

    def first_warnings(self) -> list[Diagnostic]:
        """Those that need no intervals."""
        found, names = self._warnings + self.likelihood.doubts(self.values), np.array(self.unknowns.names)
        found += dict.fromkeys(self.prediction.running_totals())
        if not self._has_settled:
            message = "the search had not converged when it was stopped"
            found.append(Diagnostic("W604", message, "fit again from this result"))
        if (at_bound := self._at_bound.any(axis=0)).any():
            message = f"the estimate of {listed(names[at_bound])} lies at the end of its range"
            hint = "widen the range, or fix the value; its interval is only a rough guide"
            found.append(Diagnostic("W603", message, hint))
        curvature = self._top.curvature[0]
        sizes = np.sqrt(curvature.diagonal())
        is_felt = sizes > 1e-7 * max(sizes.max(), 1e-3)
        if (is_idle := ~is_felt & ~at_bound).any():
            message = f"near the estimate, the data say nothing about {listed(names[is_idle])}"
            hint = "quote its interval alone; if that is open too, leave it out of the fit"
            found.append(Diagnostic("W602", message, hint))
        strengths, directions = np.linalg.eigh(
            (curvature / np.maximum(np.outer(sizes, sizes), 1e-300))[np.ix_(is_felt, is_felt)]
        )
        if (is_tangled := np.linalg.norm(directions[:, strengths < 1e-6], axis=1) > 0.05).any():
            message = (
                f"{listed(names[is_felt][is_tangled])} cannot be told apart: other values of them fit as well"
            )
            found.append(Diagnostic("W602", message, "fix one of them from other knowledge, or observe more"))
        return found

    @cached_property
    def warnings(self) -> list[Diagnostic]:
        found, ends, names = self.first_warnings(), self._ends, np.array(self.unknowns.names)
        is_open = (ends.is_open.reshape(2, -1) & ~self._at_bound).any(axis=0)
        if is_open.any() and not any(fault.code == "W602" for fault in found):
            message = (
                f"the data do not bound {listed(names[is_open])}: the interval runs to the end of the range"
            )
            hint = "fix some parameters from other knowledge, or give more data"
            found.append(Diagnostic("W602", message, hint))
        if ends.highest[1] > self.log_likelihood + _WORTHWHILE and not self.prediction.is_exact:
            better = ", ".join(
                f"{x}={v:.6g}" for x, v in zip(names, self.unknowns.values(ends.highest[0]), strict=True)
            )
            message = (
                f"a better fit turned up on the way to the intervals: {better}, "
                f"with log-likelihood {ends.highest[1]:.6g}"
            )
            found.append(Diagnostic("W604", message, "fit again from there, or with more starts"))
        if not ends.is_found.all():
            message = "some ends of the intervals could not be found, and are NaN"
            found.append(Diagnostic("W604", message, "narrow the ranges"))
        found += self.prediction.misfits()
        return found + [doubt for doubt in self.r0_doubts if doubt not in found]

    def heading(self) -> dict[str, Any]:
        return {
            "model": self.outline.name,
            "scenario": self.options.scenario,
            "method": "least squares" if self.is_squares else "maximum likelihood",
            **self.likelihood.heading(),
            "estimates": self.estimates,
            "intervals": self.intervals,
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "r0": None if self.r0 is None else {"value": self.r0, "interval": self.r0_interval},
            "parameters": None,  # keeps the place for those of `Basis`
            "residuals": self.prediction.table,
            "warnings": as_dicts(self.outline.warnings, self.warnings),
        }
