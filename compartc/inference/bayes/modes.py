"""The summits of a posterior, from many starts."""

from typing import NamedTuple

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.inference.bayes.charts import WIDEST, Chart
from compartc.inference.bayes.density import Density
from compartc.inference.bayes.problem import Problem
from compartc.inference.bayes.space import Space
from compartc.inference.fitting.climb import Summit, climb
from compartc.inference.fitting.likelihood import Likelihood
from compartc.inference.fitting.profile import covariance
from compartc.inference.fitting.scouting import brief, scout
from compartc.inference.fitting.unknowns import Unknowns, best_starts
from compartc.inference.observations.comparison import best_reading
from compartc.inference.observations.series import Series
from compartc.simulate.trajectory import Vector
from compartc.spelling import listed

_FIRST_LOG_SD, _MOST_ROUNDS = np.log(0.1), 8
# A mode with less of the probability than this is passed over.
_LEAST_SHARE = 1e-3


class Mode(NamedTuple):
    point: Vector
    curvature: Vector
    height: float
    # The logarithm of the probability around it, up to a constant.
    mass: float


class Modes(NamedTuple):
    """The likeliest comes first, and `chart` is laid around it."""

    density: Density
    found: list[Mode]
    log_sd: float
    chart: Chart
    warnings: list[Diagnostic]

    @property
    def shares(self) -> Vector:
        weights = np.exp([x.mass - self.found[0].mass for x in self.found])
        return weights / weights.sum()


def find_modes(problem: Problem) -> Modes:
    searched = {meaning: _search(problem, series) for meaning, series in problem.readings.items()}
    heights = {
        meaning: float(x.density.likelihood.heights(x.density.space.values(x.found[0].point[None]))[0])
        for meaning, x in searched.items()
    }
    meaning, doubts = best_reading(heights)
    _refuse_improper(modes := searched[meaning])
    return modes._replace(warnings=doubts + modes.warnings)


def _search(problem: Problem, series: list[Series]) -> Modes:
    unknowns, starts, usual = problem.unknowns, problem.starts, problem.unknowns.usual
    tried = unknowns.values(unknowns.candidates(starts, problem.seed))
    if not problem.varying and not all(x.is_proper for x in problem.beliefs):
        # A guess may be of the wrong size.
        plain = problem.plain_likelihood(series)
        best, sizes, _ = scout(plain, plain, unknowns.guess, starts, problem.seed)
        tried = np.vstack([tried, best])
        usual = np.where(sizes < 1e7 * usual, usual, np.where(_is_plateau(plain, best), usual, sizes))
    density = Density(problem.likelihood(series, usual))
    space, log_sd = density.space, float(_FIRST_LOG_SD)
    points = space.coordinates(
        np.column_stack([tried, *[tried[:, -1]] * (len(space.names) - tried.shape[1])])
    )
    points = best_starts(points, density.heights(points, log_sd), starts)
    for _ in range(_MOST_ROUNDS):
        summit = _climbed(density, points, log_sd)
        if not np.isfinite(summit.shape.height).any():
            raise density.likelihood.refusal()
        found = _distinct(density, summit, log_sd)
        chart = Chart(density, found[0].point, found[0].curvature, log_sd)
        if not space.knots or abs((likelier := chart.likely_log_sd()[0]) - log_sd) < 0.05:
            break
        points = np.array([x.point for x in found])
        settled = log_sd
        log_sd = float(np.clip(likelier, log_sd - 1, log_sd + 1))
    else:
        log_sd = settled
    found = [x for x in found if x.mass - found[0].mass > np.log(_LEAST_SHARE)]
    message = "the search for the mode had not converged when it was stopped"
    unsettled = Diagnostic("W604", message, "give better first guesses, or narrower ranges")
    return Modes(
        density, found, log_sd, chart, [unsettled] * (not summit.has_settled[summit.shape.height.argmax()])
    )


def _is_plateau(plain: Likelihood[Unknowns], values: Vector) -> Vector:
    """For each: whether it could as well be ten times larger."""
    heights = plain.heights(
        np.vstack([values, np.minimum(values * (1 + 9 * np.eye(len(values))), plain.unknowns.high)])
    )
    return heights[1:] > heights[0] - 1


def _climbed(density: Density, points: Vector, log_sd: float) -> Summit:
    """Many unknowns make a step costly, so starts that lag far behind are then given up."""
    is_large = points.shape[1] > 12
    return climb(lambda x, _: density.shape(x, log_sd), points, density.space.box, 1e-4, are_rivals=is_large)


def _distinct(density: Density, summit: Summit, log_sd: float) -> list[Mode]:
    """Those with a valley between each two, by their mass."""
    found: list[Mode] = []
    for k in np.argsort(-summit.shape.height, kind="stable"):
        point, curvature, height = summit.points[k], summit.shape.curvature[k], float(summit.shape.height[k])
        is_summit = summit.has_settled[k] and height > summit.shape.height.max() - 30
        if not found or (is_summit and all(_are_apart(density, x, point, height, log_sd) for x in found)):
            volume = np.linalg.slogdet(covariance(curvature, WIDEST))[1] / 2
            found.append(Mode(point, curvature, height, height + volume))
    return sorted(found, key=lambda x: -x.mass)


def _are_apart(density: Density, mode: Mode, point: Vector, height: float, log_sd: float) -> bool:
    offset = point - mode.point
    if offset @ mode.curvature @ offset < 4:
        return False
    between = mode.point + np.linspace(0, 1, 17)[1:-1, None] * offset
    return bool(density.heights(between, log_sd).min() < height - 1)


def _refuse_improper(modes: Modes) -> None:
    """Without a prior or a range, the density must have fallen away at the far end of each axis."""
    density, best = modes.density, modes.found[0]
    space = density.space
    if not (open_ones := [k for k in range(len(space.beliefs)) if space.is_open_above(k)]):
        return
    points = np.tile(best.point, (len(open_ones), 1))
    for point, k in zip(points, open_ones, strict=True):
        own = slice(k, k + 1 if k < space.fixed else None)
        point[own] = space.box[1, own]
    quick = Density(brief(density.likelihood, space.values(best.point)))
    # A coordinate that is no logarithm has so much more room out there.
    room = np.log(np.maximum(space.box[1, open_ones], 1.0)) * (space.box[1, open_ones] > 1e3)
    is_open = quick.heights(points, modes.log_sd) + room > best.height - 5
    if is_open.any():
        raise improper(space, [k for k, x in zip(open_ones, is_open, strict=True) if x])


def improper(space: Space, positions: list[int]) -> CompartcError:
    names = list(dict.fromkeys(space.beliefs[min(k, space.fixed)].name for k in positions))
    message = (
        f"the posterior is improper: the data allow {listed(names)} to be as large as you like, "
        "and no prior or range forbids it"
    )
    hint = (
        f"add a prior, as in `prior {names[0]} ~ lognormal(median, sd)`, or "
        f"a range, as in `--estimate {names[0]}=0:100`"
    )
    return error("E603", message, hint)
