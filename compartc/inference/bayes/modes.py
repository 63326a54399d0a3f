"""The modes of a posterior, found by Fisher scoring from many starts."""

from typing import NamedTuple

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.diagnostics.options import option
from compartc.inference.bayes.density import NO_WALKS, PosteriorDensity
from compartc.inference.bayes.problem import InferenceProblem
from compartc.inference.bayes.space import ParameterSpace
from compartc.inference.bayes.threshold import InitialRt
from compartc.inference.bayes.whitening import WIDEST, WalkWhitening, Whitening
from compartc.inference.fitting.likelihood import Likelihood
from compartc.inference.fitting.magnitudes import search_magnitudes, with_step_limit
from compartc.inference.fitting.profile import covariance
from compartc.inference.fitting.scoring import ScoringResult, fisher_scoring
from compartc.inference.fitting.unknowns import Unknowns, best_starts
from compartc.inference.observations.observed_data import best_reading
from compartc.inference.observations.series import ObservedSeries
from compartc.simulate.trajectory import Vector
from compartc.spelling import listed

_FIRST_SD, _FIRST_PERSISTENCE, _MOST_ROUNDS = 0.15, 0.8, 8
# A mode with less of the probability than this is passed over.
_LEAST_SHARE = 1e-3


class Mode(NamedTuple):
    """A local maximum of the posterior density, at the coordinates `point`."""

    point: Vector
    fisher_information: Vector
    log_density: float
    # The logarithm of the probability around it, by Laplace's approximation and up to a constant.
    log_mass: float


class Modes(NamedTuple):
    """The modes that were `found`, with the likeliest first. `transform` whitens around that one.

    They are conditional on `hyper`, the hyperparameters of the walks of any varying parameters.
    """

    density: PosteriorDensity
    found: list[Mode]
    transform: Whitening | WalkWhitening
    warnings: list[Diagnostic]
    hyper: Vector = NO_WALKS

    @property
    def shares(self) -> Vector:
        """Return each mode's share of the probability, by Laplace's approximation."""
        weights = np.exp([x.log_mass - self.found[0].log_mass for x in self.found])
        return weights / weights.sum()


def find_modes(problem: InferenceProblem) -> Modes:
    """Return the modes under the reading of the data that fits best. Refuse an improper posterior."""
    searched = {meaning: search_modes(problem, series) for meaning, series in problem.readings.items()}
    log_likelihoods = {}
    for meaning, modes in searched.items():
        values = modes.density.space.values(modes.found[0].point[None])
        log_likelihoods[meaning] = float(modes.density.likelihood.heights(values)[0])
    meaning, warnings = best_reading(log_likelihoods)
    modes = searched[meaning]
    refuse_improper(modes)
    return modes._replace(warnings=warnings + modes.warnings)


def search_modes(problem: InferenceProblem, series: list[ObservedSeries]) -> Modes:
    """Return the modes for one reading of the data.

    With knots, it alternates between the modes for given hyperparameters, and the marginal mode of those.
    """
    unknowns, starts, usual = problem.unknowns, problem.starts, problem.unknowns.usual
    tried = unknowns.values(unknowns.candidates(starts, problem.seed))
    if not problem.varying and not all(x.is_proper for x in problem.beliefs):
        # A guess may be of the wrong size.
        plain = problem.plain_likelihood(series)
        best, sizes, _ = search_magnitudes(plain, plain, unknowns.guess, starts, problem.seed)
        tried = np.vstack([tried, best])
        usual = np.where(sizes < 1e7 * usual, usual, np.where(_is_plateau(plain, best), usual, sizes))
    density = PosteriorDensity(problem.likelihood(series, usual))
    space = density.space
    hyper = density.walks.typical(_FIRST_SD, _FIRST_PERSISTENCE)
    points = space.coordinates(space.constant_in_time(tried))
    transform: Whitening | WalkWhitening
    points = best_starts(points, density.log_density(points, hyper), starts)
    initial_rt = InitialRt(problem.runner, problem.options, space)
    for k in range(_MOST_ROUNDS):
        if k == 1:  # now that the data have told how large each value is
            density = PosteriorDensity(density.likelihood, initial_rt.threshold_prior(points[0]))
        elif before := density.threshold:
            density.threshold = initial_rt.linearised(before.walk, points[0]) or before
        result = _maximise(density, points, hyper)
        if not np.isfinite(result.objective.log_density).any():
            raise density.likelihood.no_start_error()
        found = distinct_modes(density, result, hyper)
        if not space.knots:
            transform = Whitening(density, found[0].point, found[0].fisher_information)
            break
        transform = WalkWhitening(density, found[0].point, found[0].fisher_information, hyper)
        ratios = density.walks.precisions(transform.likely_hyper) / density.walks.precisions(hyper)
        if k > 0 and np.abs(np.log(ratios)).max() < 0.1:
            break
        points = np.array([x.point for x in found])
        last_used, hyper = hyper, transform.likely_hyper
    else:
        hyper = last_used
    found = [x for x in found if x.log_mass - found[0].log_mass > np.log(_LEAST_SHARE)]
    warnings = []
    if not result.converged[result.objective.log_density.argmax()]:
        message = "the search for the mode had not converged when it was stopped"
        warnings.append(Diagnostic("W604", message, "give better first guesses, or narrower ranges"))
    return Modes(density, found, transform, warnings, hyper)


def _is_plateau(plain: Likelihood[Unknowns], values: Vector) -> Vector:
    """Return for each value whether ten times as much would fit the data about as well."""
    log_likelihoods = plain.heights(
        np.vstack([values, np.minimum(values * (1 + 9 * np.eye(len(values))), plain.unknowns.high)])
    )
    return log_likelihoods[1:] > log_likelihoods[0] - 1


def _maximise(density: PosteriorDensity, points: Vector, hyper: Vector) -> ScoringResult:
    """Run Fisher scoring on the posterior from each point.

    Many unknowns make a step costly, so starts that lag far behind are then given up.
    """
    is_large = points.shape[1] > 12
    return fisher_scoring(
        lambda x, _: density.quadratic_model(x, hyper),
        points,
        bounds=density.space.box,
        tol=1e-4,
        best_only=is_large,
    )


def distinct_modes(density: PosteriorDensity, result: ScoringResult, hyper: Vector = NO_WALKS) -> list[Mode]:
    """Return the maxima that have a valley between each two of them, with the greatest mass first."""
    modes: list[Mode] = []
    objective = result.objective
    for k in np.argsort(-objective.log_density, kind="stable"):
        point = result.points[k]
        information = objective.fisher_information[k]
        log_density = float(objective.log_density[k])
        is_candidate = result.converged[k] and log_density > objective.log_density.max() - 30
        if not modes or (
            is_candidate and all(_are_apart(density, x, point, log_density, hyper) for x in modes)
        ):
            log_volume = np.linalg.slogdet(covariance(information, WIDEST))[1] / 2
            modes.append(Mode(point, information, log_density, log_density + log_volume))
    return sorted(modes, key=lambda x: -x.log_mass)


def _are_apart(
    density: PosteriorDensity, mode: Mode, point: Vector, log_density: float, hyper: Vector
) -> bool:
    """Return whether a point is two standard deviations or more from a mode, with a dip between."""
    offset = point - mode.point
    if offset @ mode.fisher_information @ offset < 4:
        return False
    between = mode.point + np.linspace(0, 1, 17)[1:-1, None] * offset
    return bool(density.log_density(between, hyper).min() < log_density - 1)


def refuse_improper(modes: Modes) -> None:
    """Raise an error if the posterior seems to be improper.

    Without a prior or a range, the density must have fallen away at the far end of each axis.
    """
    density, best = modes.density, modes.found[0]
    space = density.space
    unbounded = [k for k in space.prior_columns if space.is_open_above(k)]
    if not unbounded:
        return
    points = np.tile(best.point, (len(unbounded), 1))
    for point, k in zip(points, unbounded, strict=True):
        columns = slice(k, k + 1 if k < space.fixed else k + space.n_knots + 1)
        point[columns] = space.box[1, columns]
    quick = PosteriorDensity(with_step_limit(density.likelihood, space.values(best.point)), density.threshold)
    # A coordinate that is no logarithm has so much more room out there.
    room = np.log(np.maximum(space.box[1, unbounded], 1.0)) * (space.box[1, unbounded] > 1e3)
    if density.threshold:  # a level could follow its threshold there
        room += 0.5 * density.threshold.standardised(points) ** 2
    is_open = quick.log_density(points, modes.hyper) + room > best.log_density - 5
    if is_open.any():
        raise improper_error(space, [k for k, x in zip(unbounded, is_open, strict=True) if x])


def improper_error(space: ParameterSpace, positions: list[int]) -> CompartcError:
    """Return the error for a posterior that leaves the unknowns at these positions unbounded."""
    names = list(dict.fromkeys(space.prior_of(k).name for k in positions))
    message = (
        f"the posterior is improper: the data allow {listed(names)} to be as large as you like, "
        "and no prior or range forbids it"
    )
    hint = (
        f"add a prior, as in `prior {names[0]} ~ lognormal(median, sd)`, or "
        f"a range, as in {option('estimate', {names[0]: '0:100'})}"
    )
    return error("E603", message, hint)
