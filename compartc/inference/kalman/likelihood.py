"""The Kalman filter's likelihood as a function of the unknowns, and the search for a maximum."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from compartc.inference.fitting.likelihood import NUDGE, Likelihood, QuadraticModel, U
from compartc.inference.fitting.profile import covariance
from compartc.inference.fitting.scoring import ScoringResult, fisher_scoring
from compartc.inference.fitting.unknowns import best_starts
from compartc.inference.kalman.filter import FilterPass, KalmanFilter
from compartc.progress import Progress
from compartc.runtime.core.memory import LANES
from compartc.runtime.kalman import state as ks
from compartc.simulate.options import RunOptions
from compartc.simulate.trajectory import Vector

# A pass is costly beyond so many steps of one state, which take some milliseconds.
_MOST_WORK_IF_CHEAP = 10_000
# A search gives up on values that take so many times the steps of its first guess.
_STEP_ALLOWANCE, _LEAST_STEPS = 20, 2000
# Of a costly likelihood: how far its starts lie from the guess, as a share of the usual.
_COSTLY_REACH = 0.1
_TERMS = [ks.TERM_SHARE, ks.TERM_CENTRE, ks.TERM_SPREAD, ks.TERM_VARIANCE, ks.TERM_WEIGHT]


class KalmanLikelihood(Likelihood[U]):
    """A likelihood in which a pass of the Kalman filter takes the place of a run.

    Attributes:
        is_costly: Whether it can be afforded some hundreds of times, and not many thousands. That depends on
            the steps at the first guess, and not on the clock.
        passes: How many passes there have been.
    """

    def __init__(self, filter: KalmanFilter, unknowns: U, guess: Vector) -> None:
        plain = RunOptions(filter.options.scenario, backend="numpy")
        super().__init__(filter.runner.at_mean, plain, unknowns, filter.series, False)
        self.filter, self.passes = filter, 0
        self.on_pass: Callable[[int], None] | None = None
        (steps,) = filter.for_each(_steps_of, unknowns.for_members(guess[None]), 1)
        layout = filter.system.layout
        steps = max(steps, 2 * len(filter.system.plan.times))
        packs = -(-layout.used_columns // LANES) * max(layout.first_shared_column / LANES, 1.0)
        self.is_costly = steps * layout.states * packs > _MOST_WORK_IF_CHEAP
        filter.most_steps = _STEP_ALLOWANCE * steps + _LEAST_STEPS

    def _each(self, values: Vector, read: Callable[[Vector], Vector]) -> Vector:
        """Return what `read` makes of the terms at each row of values. They are NaN if the pass fails."""

        def work(started: FilterPass, _: int) -> Vector:
            started.finish()
            if started.failure:
                self.failure = started.failure
                started.terms[:] = np.nan
            return read(started.terms)

        before, on_pass = self.passes, self.on_pass
        self.passes += len(values)
        report = None if on_pass is None else lambda done: on_pass(before + done)
        return np.array(self.filter.for_each(work, self.unknowns.for_members(values), len(values), report))

    def heights(self, values: Vector) -> Vector:
        totals = self._each(values, lambda terms: terms[:, ks.TERM_SHARE].sum())
        return np.where(np.isfinite(totals), totals, -np.inf)

    def pointwise(self, values: Vector) -> Vector:
        """Return each observation's log density given the earlier ones: shape (members, observations)."""
        return self._each(values, lambda terms: terms[self.filter.system.numbers, ks.TERM_SHARE])

    @np.errstate(all="ignore")
    def quadratic_model(self, points: Vector) -> QuadraticModel:
        """Return the log-likelihood at each point, with its gradient and information by finite differences.

        The information is that of normal or Student's errors with the predicted means and variances (Harvey
        1989, section 3.4.6). A costly likelihood gets forward differences.
        """
        count, size = points.shape
        offsets = NUDGE * np.vstack([np.zeros(size), np.eye(size)])
        if not self.is_costly:
            offsets = np.vstack([offsets, -offsets[1:]])
        model = QuadraticModel(
            np.full(count, -np.inf), np.zeros((count, size)), np.zeros((count, size, size))
        )
        freedom = self.filter.freedom
        for k, point in enumerate(points):
            terms = self._each(self.unknowns.values(point + offsets), lambda terms: terms[:, _TERMS].T)
            if not np.isfinite(terms).all():
                continue
            above = terms[1 : 1 + size]
            slopes = (
                (above - terms[0]) / NUDGE if self.is_costly else (above - terms[1 + size :]) / (2 * NUDGE)
            )
            shares, _, _, variances, weights = terms[0]
            of_centres = slopes[:, 1] * np.sqrt(weights * (1 - 2 / (freedom + 3)) / variances)
            of_spreads = slopes[:, 2] * np.sqrt(weights * (1 - 3 / (freedom + 3)) / 2) / variances
            roots = np.hstack([of_centres, of_spreads])
            model.log_density[k], model.gradient[k] = shares.sum(), slopes[:, 0].sum(axis=1)
            model.fisher_information[k] = np.einsum("in,jn->ij", roots, roots)
        return model

    @contextlib.contextmanager
    def showing_progress(self, expected: int, purpose: str) -> Iterator[None]:
        """Show the passes that are made meanwhile, of which about so many are expected."""
        before = self.passes
        with contextlib.closing(Progress(expected, f"filters or so, {purpose}")) as progress:
            self.on_pass = lambda done: progress.update(min(done - before, expected - 1))
            try:
                yield
            finally:
                self.on_pass = None

    def first_points(
        self, candidates: Vector, starts: int, log_density: Callable[[Vector], Vector]
    ) -> Vector:
        """Return the best of some coordinates to climb from. The first of the `candidates` is the guess.

        A costly likelihood tries only `starts` of them, near the guess, and climbs from the best.
        """
        if not self.is_costly:
            return best_starts(candidates, log_density(candidates), starts)
        near = candidates[0] + _COSTLY_REACH * (candidates[:starts] - candidates[0])
        return near[[int(log_density(near).argmax())]]

    def maximise(
        self, objective: Callable[[Vector], QuadraticModel], points: Vector, box: Vector, gain: float
    ) -> ScoringResult:
        """Climb from each point by Fisher scoring. Raise CompartcError if none has a likelihood.

        A costly likelihood stops where a step would bring less than `gain`.
        """
        tolerance = gain if self.is_costly else 1e-6
        result = fisher_scoring(lambda x, _: objective(x), points, bounds=box, tol=tolerance, best_only=True)
        if not np.isfinite(result.objective.log_density).any():
            raise self.no_start_error()
        return result


def _steps_of(started: FilterPass, _: int) -> int:
    started.finish()
    return 0 if started.failure else int(started.run.steps)


def observed_covariance(
    log_density: Callable[[Vector], Vector], point: Vector, information: Vector, box: Vector, widest: float
) -> tuple[Vector, Vector]:
    """Return the centre and the covariance of the normal distribution that matches a density near its mode.

    The curvature is measured by differences of one standard deviation along the axes of the expected
    `information`, which is too large or too small where the model is not quite right. Along an axis that
    leaves the box or the density's support, the expected information is kept.
    """
    variances, axes = np.linalg.eigh(covariance(information, widest))
    steps = (axes * np.sqrt(variances)).T
    size = len(point)
    first, second = np.triu_indices(size, 1)
    points = point + np.vstack([np.zeros(size), steps, -steps, steps[first] + steps[second]])
    is_inside = ((box[0] <= points) & (points <= box[1])).all(axis=1)
    logs = np.full(len(points), np.nan)
    logs[is_inside] = log_density(points[is_inside])
    here, above, below, across = np.split(
        np.where(np.isfinite(logs), logs, np.nan), [1, 1 + size, 1 + 2 * size]
    )
    curvature = np.diag(np.nan_to_num(2 * here - above - below, nan=1.0))
    mixed = np.nan_to_num(above[first] + above[second] - across - here)
    curvature[first, second] = curvature[second, first] = mixed
    inverse = covariance(curvature, 2.0)
    move = inverse @ np.nan_to_num(above - below) / 2
    move /= max(np.linalg.norm(move), 1.0)
    return np.clip(point + move @ steps, *box), steps.T @ inverse @ steps
