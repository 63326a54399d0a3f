"""A mixture of Student's t that resembles a posterior, and the proposals that it makes.

A proposal is a Crank–Nicolson step within one component (Cotter et al. 2013). It leaves the mixture
invariant, so it is accepted as far as the posterior is like the mixture, however many unknowns there are. A
step of size 1 is an independent draw.

Throughout, `ess` is the effective sample size of the points that a mixture is fitted to.
"""

from typing import Any

import numpy as np

from compartc.simulate.trajectory import Vector

_SIZES, _FITTED, _ITERATIONS = (2, 4, 8, 16), 4000, 12


def _logsumexp(logs: Vector) -> Vector:
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).sum(axis=0))


class Mixture:
    """A mixture of k multivariate t distributions in d dimensions.

    `weights` has the shape (k,), `means` (k, d), and `covariances`, the scale matrices, (k, d, d).
    """

    def __init__(self, weights: Vector, means: Vector, covariances: Vector) -> None:
        self.weights, self.means, self.covariances = weights / weights.sum(), means, covariances
        size = means.shape[1]
        self._size = size
        # With many unknowns, heavier tails would spread the radius more than a normal posterior does.
        self._freedom = 4.0 + size * min(max(size / 16, 1.0), 2.5)
        self._roots = np.linalg.cholesky(covariances)
        self._inverses = np.linalg.inv(self._roots).transpose(0, 2, 1)
        self._constants = np.log(self.weights) - np.log(self._roots.diagonal(axis1=1, axis2=2)).sum(axis=1)

    def _by_component(self, points: Vector) -> tuple[Vector, Vector]:
        """Return the standardised offsets (k, points, d), and the weighted log-densities (k, points)."""
        offsets = (points - self.means[:, None]) @ self._inverses
        squares = np.einsum("kij,kij->ki", offsets, offsets)
        return offsets, self._constants[:, None] - (self._freedom + self._size) / 2 * np.log1p(
            squares / self._freedom
        )

    def log_density(self, points: Vector) -> Vector:
        """Return the log-density at each point, up to a constant."""
        return _logsumexp(self._by_component(points)[1])

    def draw(self, count: int, random: Any) -> Vector:
        return self.propose(np.zeros((count, self._size)), np.ones(count), random)[0]

    def propose(self, points: Vector, steps: Vector, random: Any) -> tuple[Vector, Vector]:
        """Return a proposal from each point, and the logarithm of its Hastings ratio.

        `steps` has the size of each point's step, in (0, 1].
        """
        offsets, logs = self._by_component(points)
        is_independent = steps == 1
        each = np.arange(len(points))
        before = _logsumexp(logs)
        shares = np.where(is_independent, self.weights[:, None], np.exp(logs - before))
        chosen = (shares.cumsum(axis=0)[:-1] < random.random(len(points))).sum(axis=0)
        offsets = offsets[chosen, each] * ~is_independent[:, None]
        # Student's t is a normal whose variance is random; here that is drawn given the point.
        variances = (self._freedom + (offsets**2).sum(axis=1)) / random.chisquare(
            self._freedom + self._size * ~is_independent
        )
        noise = (steps * np.sqrt(variances))[:, None] * random.standard_normal(points.shape)
        offsets = np.sqrt(1 - steps**2)[:, None] * offsets + noise
        proposed = self.means[chosen] + (self._roots[chosen] @ offsets[..., None])[..., 0]
        return proposed, before - self.log_density(proposed)

    def refitted(self, points: Vector, ess: float) -> "Mixture":
        """Return the mixture after one step of expectation and maximisation on these points."""
        logs = self._by_component(points)[1]
        return _m_step(points, np.exp(logs - _logsumexp(logs)), ess)

    def reweighted(self, points: Vector, weights: Vector) -> "Mixture":
        """Return the mixture after one step of expectation and maximisation on a few weighted points.

        Each component keeps a little of its own shape, so that few points cannot flatten it.
        """
        logs = self._by_component(points)[1]
        responsibilities = np.exp(logs - _logsumexp(logs)) * weights / weights.sum()
        is_kept = responsibilities.sum(axis=1) > 0.01
        responsibilities = responsibilities[is_kept]
        totals = responsibilities.sum(axis=1)
        means = responsibilities @ points / totals[:, None]
        offsets = points - means[:, None]
        scatter = (offsets * responsibilities[..., None]).transpose(0, 2, 1) @ offsets / totals[:, None, None]
        ess = totals**2 / (responsibilities**2).sum(axis=1)
        trust = (ess / (ess + self._size))[:, None, None]
        return Mixture(totals, means, trust * scatter + (1 - trust) * self.covariances[is_kept])

    def with_wide_component(self) -> "Mixture":
        """Return the mixture with a light and wide component, which guards its tails (Hesterberg 1995)."""
        mean = self.weights @ self.means
        offsets = self.means - mean
        spreads = self.covariances + offsets[:, :, None] * offsets[:, None]
        wide = (1 + 6 / self._size) * np.average(spreads, axis=0, weights=self.weights)
        return Mixture(
            np.append(self.weights, 0.08),
            np.vstack([self.means, mean]),
            np.vstack([self.covariances, [wide]]),
        )


def _m_step(points: Vector, responsibilities: Vector, ess: float) -> Mixture:
    """Return the mixture for these responsibilities, of shape (components, points): the M step.

    A component that few points speak for is shrunk towards the pooled covariance, and a negligible one is
    dropped.
    """
    size = points.shape[1]
    responsibilities = responsibilities[responsibilities.mean(axis=1) > 1e-3]
    totals = responsibilities.sum(axis=1)
    means = responsibilities @ points / totals[:, None]
    offsets = points - means[:, None]
    scatter = (offsets * responsibilities[..., None]).transpose(0, 2, 1) @ offsets / totals[:, None, None]
    trust = (ess * totals / len(points))[:, None, None]
    pooled = np.average(scatter, axis=0, weights=totals) + 1e-12 * np.eye(size)
    return Mixture(totals, means, (trust * scatter + pooled) / (trust + 1) + 1e-6 * scatter * np.eye(size))


def fit_mixture(
    chains: Vector, ess: float, earlier: Mixture | None, generator: np.random.Generator
) -> Mixture:
    """Return a mixture fitted to draws of shape (chains, steps, d), perhaps by updating an earlier one.

    Half of the chains are held out, to choose the number of components and how far to move from `earlier`.
    """
    size = chains.shape[-1]
    odds = _tail_weights(chains.reshape(-1, size)).reshape(chains.shape[:2])
    training, held_out = (
        generator.choice(
            chains[k::2].reshape(-1, size), _FITTED // 2, p=odds[k::2].ravel() / odds[k::2].sum()
        )
        for k in (0, 1)
    )
    both = np.vstack([training, held_out])
    ess = min(ess, _FITTED)
    earlier = earlier or _m_step(training, np.ones((1, len(training))), ess)
    shares = (0.0, 0.2, 0.4, 0.7, 1.0)
    scores = [_blended(earlier, training, ess / 2, x).log_density(held_out).mean() for x in shares]
    best = _blended(earlier, both, ess, shares[int(np.argmax(scores))])
    best_score = max(scores)
    counts = [x for x in _SIZES if 4 * x * (size + 2) < ess and x >= len(earlier.weights)]
    for count in counts:
        mixture = _fit_afresh(training, count, ess / 2, generator)
        score = mixture.log_density(held_out).mean()
        if score > best_score + 0.02:
            best = mixture.refitted(both, ess).refitted(both, ess)
            best_score = score
        elif count > 2:
            break
    return best


def _tail_weights(points: Vector) -> Vector:
    """Return weights for resampling the points, by which the ends of each axis count for more.

    A chain sticks wherever the mixture is thinner than the posterior.
    """
    shares = (points.argsort(axis=0).argsort(axis=0) + 0.5) / len(points)
    return (np.minimum(shares, 1 - shares).min(axis=1) + 1e-4) ** -(0.45 * min(1.0, 8 / points.shape[1]))


def _blended(earlier: Mixture, points: Vector, ess: float, share: float) -> Mixture:
    """Return the mixture that is this share of the way from `earlier` to its refit to the points.

    For any share above 0, the means move all the way.
    """
    later = earlier.refitted(points, ess)
    if len(later.weights) < len(earlier.weights):
        return later if share else earlier
    weights = (1 - share) * earlier.weights + share * later.weights
    means = later.means if share else (1 - share) * earlier.means + share * later.means
    covariances = (1 - share) * earlier.covariances + share * later.covariances
    return Mixture(weights, means, covariances)


def _fit_afresh(points: Vector, count: int, ess: float, generator: np.random.Generator) -> Mixture:
    """Fit a new mixture of `count` components, from centres spread along the first principal axis."""
    whole = _m_step(points, np.ones((1, len(points))), ess)
    along = points @ np.linalg.eigh(whole.covariances[0])[1][:, -1]
    centres = points[
        along.argsort()[((np.arange(count) + generator.random()) * len(points) / count).astype(int)]
    ]
    mixture = Mixture(np.ones(count), centres, np.repeat(whole.covariances / count, count, axis=0))
    for _ in range(_ITERATIONS):
        mixture = mixture.refitted(points, ess)
    return mixture
