"""Particle marginal Metropolis–Hastings (Andrieu, Doucet and Holenstein 2010), in chains side by side.

A chain's state is a point, the estimate of its density, and the paths of that one filter. It keeps all three
until a proposal is accepted, so its draws are exact however noisy the estimate is. The chains run in rounds.
Within one, neither the proposal nor the number of particles changes, and only the last is kept.
"""

import contextlib
import itertools
from typing import NamedTuple

import numpy as np

from compartc.diagnostics import Interrupted, error
from compartc.diagnostics.options import option
from compartc.inference.bayes.chains import (
    ChainDraws,
    ConvergenceTarget,
    check_size,
    diagnose,
    refuse_runaways,
)
from compartc.inference.bayes.mixture import fit_mixture
from compartc.inference.bayes.pseudo_marginal import NOISE_POINTS
from compartc.inference.bayes.warm_up import WarmUp, tempered
from compartc.inference.filtering.paths import PathFilter
from compartc.progress import Progress
from compartc.simulate.trajectory import Vector

# Few and long, since a chain that holds a lucky estimate stays where it is for a while.
_CHAINS = 8
# The sizes of steps, and how many of each a cycle has at first. Those of size 1 are independent draws.
_STEPS, _FIRST_CYCLE = np.array([1.0, 0.6, 0.3, 0.12]), np.array([29, 1, 1, 1])
_BURN_IN, _FIRST_LENGTH, _MOST_KEPT = 16, 160, 2000
# A filter gives at most so many paths of the future, with about so many values in all.
_MOST_PATHS, _MOST_PREDICTED = 8, 1000
# In filters for each effective draw that is wanted: the budget, and a cost that is not worth adapting.
_MOST_FILTERS, _SLOWEST = 80, 16


class _State(NamedTuple):
    """Where a chain is. `log_weight` is the logarithm of the estimated density over the mixture's."""

    point: Vector
    log_weight: float
    past: Vector
    future: Vector


class ParticleChains:
    """Particle Markov chains, which are run on construction.

    Attributes:
        draws: The values of the chains, and their diagnostics.
        states: The states of those draws, by chain and step.
        particles: How many particles their filters had.
        acceptance: The share of proposals that were accepted.
    """

    def __init__(
        self, warm_up: WarmUp, path_filter: PathFilter, precision: ConvergenceTarget, seed: int
    ) -> None:
        self._warm_up, self._density, self._filter = warm_up, warm_up.density, path_filter
        self._precision = precision
        self._size = len(self._density.space.names)
        check_size(precision, self._size)
        self._generator = np.random.default_rng([seed, 0])
        self._mixture, self._cycle = warm_up.mixture, _FIRST_CYCLE
        self._steps_left = int(_MOST_FILTERS * precision.effective) // _CHAINS
        self._history: list[list[_State]] = []
        self._has_draws = False
        try:
            self._run()
        except KeyboardInterrupt:
            if len(self._history) >= _BURN_IN + 8:
                self._keep()
            if not self._has_draws:
                raise Interrupted from None
            self.draws: ChainDraws = self.draws._replace(has_converged=False, is_partial=True)

    def _run(self) -> None:
        """Run ever longer rounds, until the chains converge or the budget is spent."""
        length = _FIRST_LENGTH
        while not self._run_round(length):
            self._adapt()
            length *= 2

    def _run_round(self, length: int) -> bool:
        """Run a round of at least this length, and return whether it is the last."""
        least_length = -(-self._precision.draws // _CHAINS)
        self._start()
        self._advance(_BURN_IN + length)
        while True:
            needed = self._keep() * length
            if length >= least_length and (needed <= length or self._steps_left <= 0):
                return True
            # More of the same is cheaper than learning, once the end is in sight.
            in_sight = max(6 * length, _SLOWEST * self._precision.effective / _CHAINS)
            if needed > in_sight and self._steps_left > 4 * length:
                return False
            more = int(max(min(1.1 * needed - length, length, self._steps_left), least_length - length, 32))
            self._advance(more)
            length += more

    def _evaluate(self, points: Vector) -> list[_State]:
        """Run a filter at each point, and return the states that a chain would have there."""
        particles = self._warm_up.particles
        ahead = sum(len(item.t) for item in self._filter.future)
        paths = int(np.clip(_MOST_PREDICTED // ahead, 1, min(_MOST_PATHS, particles))) if ahead else 1
        logs, past, future = self._density.with_paths(self._filter, points, particles, paths)
        log_weights = logs - self._mixture.log_density(points)
        # Copies let go of the paths of proposals that are rejected.
        return [
            _State(points[k], log_weights[k], past[k].copy(), future[k].copy()) for k in range(len(points))
        ]

    def _start(self) -> None:
        """Begin a round at states that are resampled from an importance sample, and so are near the bulk."""
        self._history = []
        self._tried, self._taken = np.zeros((2, len(_STEPS)))
        self._mixture = self._mixture.with_wide_component()
        points = np.vstack([self._warm_up.bulk, self._mixture.draw(16 * _CHAINS, self._generator)])
        states = self._evaluate(points)
        log_weights = np.array([x.log_weight for x in states])
        if not np.isfinite(log_weights).any():
            message = f"nearly every filter of {self._warm_up.particles:,} particles dies, so no chain starts"
            raise error("E606", message, f"give more {option('particles')}, or allow for more noise")
        weights, _ = tempered(log_weights, 2 * _CHAINS)
        is_repeated = bool(np.count_nonzero(weights) < _CHAINS)
        chosen = self._generator.choice(len(states), _CHAINS, replace=is_repeated, p=weights)
        self._states = [states[k] for k in chosen]

    def _advance(self, length: int) -> None:
        """Take `length` steps in every chain, going round the cycle of their sizes."""
        cycle = np.repeat(np.arange(len(_STEPS)), self._cycle)
        first = len(self._history)
        kinds = cycle[np.arange(first, first + length) % len(cycle)]
        with contextlib.closing(Progress(length * _CHAINS, "draws in this round")) as progress:
            for kind, group in itertools.groupby(kinds.tolist()):
                count = len(list(group))
                if _STEPS[kind] == 1:
                    self._independent_steps(count, progress, first)
                    continue
                for _ in range(count):
                    points = np.array([x.point for x in self._states])
                    proposed, _ = self._mixture.propose(
                        points, np.full(_CHAINS, _STEPS[kind]), self._generator
                    )
                    self._accept_or_reject(self._evaluate(proposed), kind)
                    progress.update((len(self._history) - first) * _CHAINS)

    def _independent_steps(self, count: int, progress: Progress, first: int) -> None:
        """Take steps whose proposals do not depend on the present states, so that they can run together."""
        at_once = max(200_000 // (_CHAINS * self._warm_up.particles), 1)
        for done in range(0, count, at_once):
            steps = min(at_once, count - done)
            proposals = self._evaluate(self._mixture.draw(steps * _CHAINS, self._generator))
            for k in range(steps):
                self._accept_or_reject(proposals[k * _CHAINS : (k + 1) * _CHAINS], 0)
            progress.update((len(self._history) - first) * _CHAINS)

    def _accept_or_reject(self, proposals: list[_State], kind: int) -> None:
        """Take one step in each chain. Every proposal is reversible under the mixture, so weights decide."""
        thresholds = -self._generator.standard_exponential(_CHAINS)
        states = list(self._states)
        for k, proposal in enumerate(proposals):
            if proposal.log_weight - states[k].log_weight > thresholds[k]:
                states[k] = proposal
                self._taken[kind] += 1
        self._tried[kind] += _CHAINS
        self._states = states
        self._history.append(states)
        self._steps_left -= 1

    def _points(self) -> Vector:
        """Return the points of this round after its burn-in, of shape (chains, steps, unknowns)."""
        return np.array([[x.point for x in step] for step in self._history[_BURN_IN:]]).swapaxes(0, 1)

    def _keep(self) -> float:
        """Take this round's draws as the result, and return how many times as long it would have to be."""
        steps = self._history[_BURN_IN:]
        stride = max(len(steps) // max(_MOST_KEPT, 2 * self._precision.draws // _CHAINS), 1)
        values = self._density.space.values(self._points()[:, ::stride])
        refuse_runaways(self._density.space, values.reshape(-1, self._size))
        diagnosis = diagnose(values)
        shortfall = diagnosis.shortfall(self._precision)
        self.draws = ChainDraws(values, diagnosis, self._density.runs, shortfall <= 1, False)
        self.states = [list(chain) for chain in zip(*steps[::stride], strict=True)]
        self.particles = self._warm_up.particles
        self.acceptance = float(self._taken.sum() / self._tried.sum())
        self._has_draws = True
        return shortfall

    def _adapt(self) -> None:
        """Refit the proposal and the number of particles to this round, and favour the steps that mixed."""
        points = self._points()
        ess = max(float(np.nan_to_num(self.draws.diagnosis.ess).mean()), _CHAINS)
        self._mixture = fit_mixture(points, ess, self._warm_up.mixture, self._generator)
        self._warm_up.mixture = self._mixture
        self._warm_up.bulk = self._generator.choice(points.reshape(-1, self._size), NOISE_POINTS)
        # A step forgets this share of where it was.
        gains = (self._taken + 0.5) / (self._tried + 1) * (1 - np.sqrt(1 - _STEPS**2))
        self._cycle = np.maximum(np.rint(_FIRST_CYCLE.sum() * gains**2 / (gains**2).sum()), 1).astype(int)
        # Where even the least step is seldom taken, it is the noise that holds the chains.
        rates = self._taken / np.maximum(self._tried, 1)
        growth = 2.0 if rates.max() < 0.25 else 1.3
        self._warm_up.choose_particles(self._warm_up.bulk, least=int(growth * self.particles))
