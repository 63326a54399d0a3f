"""A mixture of Student's t that resembles a posterior, and the moves that it suggests.

A move is a Crank–Nicolson step within one component (Cotter et al. 2013). It leaves the mixture as it is, so
it is accepted as far as the posterior is like the mixture, however many unknowns there are. A whole step is
an independent draw.
"""

from typing import Any

import numpy as np

from compartc.simulate.trajectory import Vector

_SIZES, _FITTED, _ITERATIONS = (2, 4, 8, 16), 4000, 12


def _log_sum(logs: Vector) -> Vector:
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).sum(axis=0))


class Mixture:
    def __init__(self, weights: Vector, means: Vector, covariances: Vector) -> None:
        self.weights, self.means, self.covariances = weights / weights.sum(), means, covariances
        self._size = size = means.shape[1]
        # With many unknowns, heavier tails would spread the radius more than a normal posterior does.
        self._freedom = 4.0 + size * min(max(size / 16, 1.0), 2.5)
        self._roots = np.linalg.cholesky(covariances)
        self._inverses = np.linalg.inv(self._roots).transpose(0, 2, 1)
        self._constants = np.log(self.weights) - np.log(self._roots.diagonal(axis1=1, axis2=2)).sum(axis=1)

    def _parts(self, points: Vector) -> tuple[Vector, Vector]:
        """By component and point: the standardised offset, and the weighted log-density."""
        offsets = (points - self.means[:, None]) @ self._inverses
        squares = np.einsum("kij,kij->ki", offsets, offsets)
        return offsets, self._constants[:, None] - (self._freedom + self._size) / 2 * np.log1p(
            squares / self._freedom
        )

    def log_density(self, points: Vector) -> Vector:
        return _log_sum(self._parts(points)[1])

    def draw(self, count: int, random: Any) -> Vector:
        return self.moved(np.zeros((count, self._size)), np.ones(count), random)[0]

    def moved(self, points: Vector, steps: Vector, random: Any) -> tuple[Vector, Vector]:
        """The proposals, and the logarithm of Hastings' ratio for each."""
        (offsets, logs), is_whole, each = self._parts(points), steps == 1, np.arange(len(points))
        before = _log_sum(logs)
        shares = np.where(is_whole, self.weights[:, None], np.exp(logs - before))
        chosen = (shares.cumsum(axis=0)[:-1] < random.random(len(points))).sum(axis=0)
        offsets = offsets[chosen, each] * ~is_whole[:, None]
        # Student's t is a normal whose variance is random; here that is drawn given the point.
        variances = (self._freedom + (offsets**2).sum(axis=1)) / random.chisquare(
            self._freedom + self._size * ~is_whole
        )
        noise = (steps * np.sqrt(variances))[:, None] * random.standard_normal(points.shape)
        offsets = np.sqrt(1 - steps**2)[:, None] * offsets + noise
        proposed = self.means[chosen] + (self._roots[chosen] @ offsets[..., None])[..., 0]
        return proposed, before - self.log_density(proposed)

    def refitted(self, points: Vector, worth: float) -> "Mixture":
        """One step of expectation and maximisation. The points are worth so many independent ones."""
        logs = self._parts(points)[1]
        return _of_shares(points, np.exp(logs - _log_sum(logs)), worth)


def _of_shares(points: Vector, shares: Vector, worth: float) -> Mixture:
    """A component that few points speak for leans on the spread of all."""
    size, shares = points.shape[1], shares[shares.mean(axis=1) > 1e-3]
    totals = shares.sum(axis=1)
    means = shares @ points / totals[:, None]
    offsets = points - means[:, None]
    own = (offsets * shares[..., None]).transpose(0, 2, 1) @ offsets / totals[:, None, None]
    trust = (worth * totals / len(points))[:, None, None]
    pooled = np.average(own, axis=0, weights=totals) + 1e-12 * np.eye(size)
    return Mixture(totals, means, (trust * own + pooled) / (trust + 1) + 1e-6 * own * np.eye(size))


def fitted(chains: Vector, worth: float, earlier: Mixture | None, generator: np.random.Generator) -> Mixture:
    """To draws by chain, worth so many independent ones.

    Half of the chains say which size of mixture is best.
    """
    size = chains.shape[-1]
    odds = _tail_odds(chains.reshape(-1, size)).reshape(chains.shape[:2])
    learnt, held = (
        generator.choice(
            chains[k::2].reshape(-1, size), _FITTED // 2, p=odds[k::2].ravel() / odds[k::2].sum()
        )
        for k in (0, 1)
    )
    both, worth = np.vstack([learnt, held]), min(worth, _FITTED)
    earlier = earlier or _of_shares(learnt, np.ones((1, len(learnt))), worth)
    shares = (0.0, 0.2, 0.4, 0.7, 1.0)
    scores = [_blended(earlier, learnt, worth / 2, x).log_density(held).mean() for x in shares]
    best, score = _blended(earlier, both, worth, shares[int(np.argmax(scores))]), max(scores)
    for count in (x for x in _SIZES if 4 * x * (size + 2) < worth and x >= len(earlier.weights)):
        mixture = _seeded(learnt, count, worth / 2, generator)
        if (own := mixture.log_density(held).mean()) > score + 0.02:
            best, score = mixture.refitted(both, worth).refitted(both, worth), own
        elif count > 2:
            break
    return best


def _tail_odds(points: Vector) -> Vector:
    """A chain sticks wherever the mixture is thinner than the posterior.

    So the ends of each axis count for more.
    """
    shares = (points.argsort(axis=0).argsort(axis=0) + 0.5) / len(points)
    return (np.minimum(shares, 1 - shares).min(axis=1) + 1e-4) ** -(0.45 * min(1.0, 8 / points.shape[1]))


def _blended(earlier: Mixture, points: Vector, worth: float, share: float) -> Mixture:
    """So far of the way from the earlier one to what the points say."""
    later = earlier.refitted(points, worth)
    if len(later.weights) < len(earlier.weights):
        return later if share else earlier
    weights, means, covariances = (
        (1 - share) * getattr(earlier, x) + share * getattr(later, x)
        for x in ("weights", "means", "covariances")
    )
    return Mixture(weights, later.means if share else means, covariances)


def _seeded(points: Vector, count: int, worth: float, generator: np.random.Generator) -> Mixture:
    whole = _of_shares(points, np.ones((1, len(points))), worth)
    along = points @ np.linalg.eigh(whole.covariances[0])[1][:, -1]
    centres = points[
        along.argsort()[((np.arange(count) + generator.random()) * len(points) / count).astype(int)]
    ]
    mixture = Mixture(np.ones(count), centres, np.repeat(whole.covariances / count, count, axis=0))
    for _ in range(_ITERATIONS):
        mixture = mixture.refitted(points, worth)
    return mixture
