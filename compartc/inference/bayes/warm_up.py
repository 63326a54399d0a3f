"""The first proposal and the number of particles of particle chains, by adaptive importance sampling.

Each round draws points from a mixture, runs a filter at each, and refits the mixture to the weighted points
(Cappé et al. 2008). The weights are tempered so that enough points count (Koblents and Míguez 2015). Nothing
here is kept as a draw, so none of it has to be exact.

A filter's *shares* are the terms of its log-likelihood, one for each observation. It *dies* at an observation
that none of its particles can give, and its shares are -inf from there on.
"""

import contextlib
import dataclasses

import numpy as np
from scipy import optimize

from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.diagnostics.options import option
from compartc.inference.bayes.mixture import Mixture
from compartc.inference.bayes.modes import improper_error, search_modes
from compartc.inference.bayes.problem import InferenceProblem
from compartc.inference.bayes.pseudo_marginal import NOISE_POINTS, PseudoMarginalDensity
from compartc.inference.bayes.space import ParameterSpace
from compartc.inference.bayes.whitening import WIDEST
from compartc.inference.filtering.observed_rows import row_at, row_in_words
from compartc.inference.filtering.particle_filter import log_mean_exp, rounded_up
from compartc.inference.fitting.profile import covariance
from compartc.inference.observations.series import ObservedSeries
from compartc.progress import Progress
from compartc.simulate.trajectory import Vector

# The standard deviation of the log-likelihood that the number of particles aims at (Doucet et al. 2015).
AIMED_NOISE = 0.9
# With more than this, chains all but never move.
_HOPELESS_NOISE = 3.0
_FIRST_PARTICLES, _LEAST_PARTICLES = 50, 20
# The most particles with which values are looked for that explain every row.
_MOST_SEARCHING = 10_000
_MOST_ROUNDS = 40
# The share of a round's points that tempering leaves in effect.
_KEPT = 0.2
# A posterior whose density at the far end of an axis is within this of its bulk's is improper.
_FAR_DROP = 5.0


class WarmUp:
    """A mixture that resembles the posterior for one reading of the data. It is found on construction.

    Attributes:
        density: The estimates of the posterior density.
        mixture: The proposal, in the coordinates of `density.space`.
        particles: The number that was given, or else chosen.
        bulk: Some points of the posterior, roughly.
    """

    def __init__(
        self,
        problem: InferenceProblem,
        series: list[ObservedSeries],
        hints: Vector | None,
        most_particles: int | None = None,
    ) -> None:
        """Take as `hints` rows of values that are likely, such as the draws from fewer rows of the data.

        `most_particles` limits the number that is chosen, for a warm-up that may be rough.
        """
        assert problem.filtering
        space, self.mixture = _first_mixture(problem, series, hints)
        self.density = PseudoMarginalDensity(problem.particle_filter(series), space, problem.seed)
        self._generator = np.random.default_rng([problem.seed, 4])
        self._is_given = problem.filtering.particles is not None
        self.particles: int = problem.filtering.particles or _FIRST_PARTICLES
        self._most = most_particles or self.density.filter.most_particles
        self._noise = 0.0
        self._count = max(192, 48 * len(space.names))
        with contextlib.closing(Progress(_MOST_ROUNDS, "rounds of warm-up, at most")) as self._progress:
            self._adapt_mixture(*self._find_living_filters())

    def _find_living_filters(self) -> tuple[Vector, Vector]:
        """Return points and their log-densities, of which some are finite. Raise if none can be found.

        While nearly all filters die, the mixture moves towards the points whose filters lived longest. When
        that brings nothing, the particles are multiplied.
        """
        density, order = self.density, self.density.filter.order
        most = self.particles if self._is_given else min(self._most, _MOST_SEARCHING)
        longest_lived, stalls, count = np.full((1, len(order)), -np.inf), 0, self._count
        while True:
            self._progress.update(0)
            points = self.mixture.draw(count, self._generator)
            logs, shares = density.evaluate(points, self.particles)
            alive = np.isfinite(logs).sum()
            if alive >= min(count * _KEPT, 4 + 2 * points.shape[1]) or (alive and stalls >= 2):
                return points, logs
            is_explained = np.isfinite(shares[:, order])
            lengths = is_explained.sum(axis=1)
            if lengths.max() > np.isfinite(longest_lived).sum():
                longest_lived = shares[lengths.argmax()][None]
            elif self.particles < most:
                self.particles = min(4 * self.particles, most)
                count = max(count // 2, 40)
            elif stalls < 2:
                stalls += 1
            else:
                raise self._no_start_error(longest_lived)
            if lengths.max():
                so_far = np.where(is_explained, shares[:, order], 0.0).sum(axis=1)
                best = np.lexsort((so_far, lengths))[-int(count * _KEPT) :]
                self.mixture = self.mixture.reweighted(points[best], np.ones(len(best)))
                # So few points would soon shrink it to nothing.
                self.mixture = Mixture(self.mixture.weights, self.mixture.means, 2 * self.mixture.covariances)

    def _no_start_error(self, longest_lived: Vector) -> CompartcError:
        """Return the error for a search in which every filter died or failed.

        It names the observation that killed the longest-lived filter, whose shares are given.
        """
        density = self.density
        if density.failure and 2 * density.undefined > density.runs:
            hint = "check the ranges and the first guesses"
            return CompartcError(density.failure, Diagnostic("E601", "no start has a likelihood", hint))
        cause = density.filter.unexplained(longest_lived, self.particles)
        message = f"{cause.message}, at any of the {density.runs:,} sets of values that were tried"
        return CompartcError(dataclasses.replace(cause, message=message))

    def _adapt_mixture(self, points: Vector, logs: Vector) -> None:
        """Refit the mixture round by round, from these points and log-densities, and choose the particles.

        It ends when the weights need little tempering, when the mean log-density has stopped rising, or when
        the filters are hopelessly noisy.
        """
        highest, stalls = -np.inf, 0
        for k in range(_MOST_ROUNDS):
            self._progress.update(k)
            if np.isfinite(logs).any():
                weights, power = tempered(logs - self.mixture.log_density(points), _KEPT * len(points))
                self.mixture = self.mixture.reweighted(points, weights)
                self.bulk = self._generator.choice(points, NOISE_POINTS, p=weights)
                level = float(weights[weights > 0] @ logs[weights > 0])
                is_stalled, highest = level < highest + 0.3, max(level, highest)
            else:
                power, is_stalled = 0.0, True
            if power > 0.8 or is_stalled:
                before = self.particles
                self.choose_particles(self.bulk)
                stalls += 1
                if (
                    power > 0.8
                    or (stalls > 2 and self.particles < 2 * before)
                    or self._noise > _HOPELESS_NOISE
                ):
                    return
            points = self.mixture.draw(self._count, self._generator)
            logs = self.density.evaluate(points, self.particles).log_densities
        self.choose_particles(self.bulk)

    def choose_particles(self, points: Vector, least: int = _LEAST_PARTICLES) -> None:
        """Set the number of particles that gives `AIMED_NOISE` at these points, unless it was given."""
        if self._is_given:
            return
        most = self._most
        while (noise := self.density.noise(points, self.particles)) > 1.5 and self.particles < most:
            self.particles = min(3 * self.particles, most)
        self._noise = noise
        # The variance falls as 1 / particles. Far fewer than were tried may all die.
        needed = self.particles * max((noise / AIMED_NOISE) ** 2, 0.2)
        self.particles = min(rounded_up(max(needed, least)), most)

    def log_likelihood(self) -> float:
        """Return the log-likelihood at the centre of the bulk."""
        centre = np.tile(np.median(self.bulk, axis=0), (8, 1))
        return log_mean_exp(self.density.evaluate(centre, self.particles).shares.sum(axis=1))[0]

    def refuse_hopeless(self) -> None:
        """Raise an error if the most particles that are ever chosen are far too few."""
        if self._noise <= _HOPELESS_NOISE:
            return
        particle_filter = self.density.filter
        shares = self.density.evaluate(self.bulk, self.particles).shares
        order = particle_filter.order
        item = row_at(particle_filter.series, order[np.median(shares[:, order], axis=0).argmin()])
        message = (
            f"even with {self.particles:,} particles the log-likelihood has a standard deviation of "
            f"{self._noise:.2g}, so chains would not move; "
            f"the least likely is {row_in_words(particle_filter.outline, item)}"
        )
        hint = (
            "check that row, or allow for more noise, as with `negbin` for `poisson`; "
            f"or give {option('particles')} to run all the same"
        )
        raise error("E606", message, hint, item.place_of(item.t[0]))

    def refuse_improper(self) -> None:
        """Raise an error if the density does not fall away along an axis without a prior or a range.

        The way to the far end is taken in steps, since a run with a huge rate may take for ever.
        """
        density, space = self.density, self.density.space
        open_axes = [k for k in range(len(space.names)) if space.is_open_above(k)]
        if not open_axes:
            return
        logs, shares = density.evaluate(self.bulk, self.particles)
        best = int(logs.argmax())
        improper = [
            k for k in open_axes if self._is_flat_along(k, self.bulk[best], float(shares[best].sum()))
        ]
        if improper:
            raise improper_error(space, improper)

    def _is_flat_along(self, axis: int, point: Vector, log_likelihood: float) -> bool:
        """Return whether the likelihood fails to fall as one unknown grows from `point` to its largest value.

        Under a flat prior the far values have more room, so it must fall by more than the logarithm of that.
        """
        space = self.density.space
        start = space.values(point)
        end = space.values(space.box[1])[axis]
        size = abs(start[axis]) + 1e-300
        least = log_likelihood - _FAR_DROP - np.log(end / size)
        for factor in (2, 4, 10, 100, 1e4, np.inf):
            values = np.tile(start, (4, 1))
            values[:, axis] = min(start[axis] + (factor - 1) * size, end)
            shares = self.density.evaluate(space.coordinates(values), self.particles).shares
            if not shares.sum(axis=1).max() > least:
                return False
        return True


def tempered(log_weights: Vector, least: float) -> tuple[Vector, float]:
    """Return the weights to the highest power up to 1 that leaves an effective size of `least`, and that.

    The weights add up to 1. If few are above 0, most of those are left in effect.
    """
    is_positive = np.isfinite(log_weights)
    relative = np.where(is_positive, log_weights - log_weights[is_positive].max(), 0.0)

    def weights(log_power: float) -> Vector:
        raw = np.exp(np.exp(log_power) * relative) * is_positive
        return raw / raw.sum()

    def surplus(log_power: float) -> float:
        return 1 / (weights(log_power) ** 2).sum() - min(least, 0.7 * is_positive.sum())

    log_power = 0.0 if surplus(0.0) >= 0 else optimize.brentq(surplus, -720.0, 0.0, xtol=0.01)
    return weights(log_power), float(np.exp(log_power))


def _first_mixture(
    problem: InferenceProblem, series: list[ObservedSeries], hints: Vector | None
) -> tuple[ParameterSpace, Mixture]:
    """Return the coordinates, and a mixture of the priors with what else is known of the posterior.

    That is the hints; or else the first guess and the modes of the deterministic model, if it has any.
    """
    unknowns = problem.unknowns
    space = problem.space(unknowns.usual)
    components: list[tuple[float, Vector, Vector]] = []  # each has a weight, a mean and a covariance
    if hints is not None:
        points = space.coordinates(hints)
        spread = np.atleast_2d(np.cov(points.T)) + 1e-12 * np.eye(len(space.names))
        components.append((4.0, points.mean(axis=0), spread))
    else:
        # The deterministic model may be unable to give data that the stochastic one can.
        with contextlib.suppress(CompartcError):
            modes = search_modes(problem, series)
            space = modes.density.space
            # Chance makes a posterior wider.
            components += [
                (2.0 * max(share, 0.2), mode.point, 4 * covariance(mode.fisher_information, WIDEST / 2))
                for mode, share in zip(modes.found, modes.shares, strict=True)
            ]
    is_on_edge = unknowns.guess == unknowns.low
    guess = space.coordinates(np.where(is_on_edge, unknowns.low + unknowns.usual, unknowns.guess))
    quantiles = [
        [x.quantile(level) if x.is_proper else np.nan for x in space.beliefs] for level in (0.16, 0.5, 0.84)
    ]
    low, middle, high = space.coordinates(np.array(quantiles))
    sds = np.maximum(np.nan_to_num((high - low) / 2, nan=1.5), 1e-6)
    components.append((1.0, np.where(np.isnan(middle), guess, middle), np.diag(sds**2)))
    if hints is None:
        components.append((1.0, guess, np.diag(np.minimum(sds, 0.3) ** 2)))
    return space, Mixture(*map(np.array, zip(*components, strict=True)))
