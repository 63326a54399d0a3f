"""Independent Markov chains, run in one batch by emcee until ArviZ's diagnostics are good.

The chains run in rounds, each with a fixed Metropolis–Hastings proposal from `mixture.py`. If a round would
take too long to converge, its draws are only warm-up, and serve to adapt the proposal of the next.
"""

import contextlib
from typing import Any, NamedTuple

import emcee
import numpy as np
from arviz_stats.base import array_stats

from compartc.diagnostics import Interrupted, error
from compartc.diagnostics.options import option
from compartc.diagnostics.quiet import ignoring_warnings
from compartc.inference.bayes.box_cox import BoxCox
from compartc.inference.bayes.mixture import Mixture, fit_mixture
from compartc.inference.bayes.modes import Modes, improper_error
from compartc.inference.bayes.space import ParameterSpace
from compartc.inference.bayes.whitening import WIDEST, WalkWhitening, Whitening
from compartc.inference.fitting.profile import covariance
from compartc.progress import Progress
from compartc.simulate.arguments import check_count
from compartc.simulate.trajectory import Vector

_STEPS = np.array([1.0, 0.7, 0.45, 0.25, 0.12, 0.05, 0.01])
_MOST_CHAINS, _LEAST_CHAINS, _MOST_KEPT, _FIRST_ROUND = 128, 16, 500, 20
# The hyperparameters of walks take a Gibbs step after so many proposals.
_GIBBS_EVERY = 2
# The budget counts the numbers that runs give, so that it does not depend on the clock.
_MOST_NUMBERS, _RUNS = 2e9, (2e5, 3e6)
# The chains are held in memory, several times over: this many draws, and this many numbers in them.
_MOST_DRAWS, _MOST_DRAWN = 5_000_000, 50_000_000


class ConvergenceTarget(NamedTuple):
    """What the chains must reach: a number of draws, and the greatest R-hat."""

    draws: int = 4000
    rhat: float = 1.01

    @classmethod
    def of_samples(cls, samples: Any) -> "ConvergenceTarget":
        """Return the precision for the option `samples`."""
        return cls(check_count("samples", samples, least=2, most=_MOST_DRAWS))

    @property
    def effective(self) -> float:
        """Return the least effective sample size that is accepted."""
        return max(self.draws / 4, 400 if self.rhat < 1.02 else 200)


class ChainDiagnostics(NamedTuple):
    """The effective sample sizes and R-hat of each quantity.

    `ess` is that of the bulk, and `tail` that of the 5% and 95% quantiles.
    """

    ess: Vector
    tail: Vector
    rhat: Vector

    def shortfall(self, precision: ConvergenceTarget) -> float:
        """Return about how many times as long the chains would have to be. At most 1 means converged."""
        least = min(self.ess.min(), self.tail.min() * 2)
        return float(
            np.nan_to_num(
                max(precision.effective / least, (self.rhat.max() - 1) / (precision.rhat - 1)), nan=np.inf
            )
        )


def diagnose(values: Vector) -> ChainDiagnostics:
    """Return the diagnostics of draws of shape (chains, steps, quantities)."""
    by_quantity = np.moveaxis(values, -1, 0)
    with ignoring_warnings():
        tail = array_stats.ess(by_quantity, method="tail", prob=(0.05, 0.95))
        return ChainDiagnostics(array_stats.ess(by_quantity), tail, array_stats.rhat(by_quantity))


class ChainDraws(NamedTuple):
    """What some chains have drawn. `values` has the shape (chains, steps, quantities).

    `runs` counts the proposals, and `is_partial` says that the user interrupted the chains.
    """

    values: Vector
    diagnosis: ChainDiagnostics
    runs: int
    has_converged: bool
    is_partial: bool


def check_size(precision: ConvergenceTarget, unknowns: int) -> None:
    """Refuse more draws than memory would hold."""
    if precision.draws * unknowns > _MOST_DRAWN:
        message = f"{precision.draws:,} draws of {unknowns:,} values would not fit in memory"
        raise error("E505", message, f"give {option('samples', _MOST_DRAWN // unknowns)} at most")


def refuse_runaways(space: ParameterSpace, values: Vector) -> None:
    """Raise an error if draws of an unbounded unknown come near the limit of its coordinate."""
    shares = (np.abs(values[:, : len(space.names)]) > space.values(space.box[1]) / 1e3).mean(axis=0)
    if runaways := [k for k in np.flatnonzero(shares > 0.005).tolist() if space.is_open_above(k)]:
        raise improper_error(space, runaways)


class Chains:
    """Adaptive Markov chains from the modes of a posterior, which are run on construction."""

    def __init__(
        self, modes: Modes, precision: ConvergenceTarget, seed: int, most_runs: float = np.inf
    ) -> None:
        """Take as `most_runs` a tighter limit on the proposals, where each is costly."""
        check_size(precision, modes.transform.size)
        self._modes, self._precision = modes, precision
        self._transform: Whitening | WalkWhitening | BoxCox = modes.transform
        self._generator = np.random.default_rng([seed, 0])
        likelihood = modes.density.likelihood
        self._budget = (
            min(np.clip(_MOST_NUMBERS / (likelihood.job.width + 2 * likelihood.size), *_RUNS), most_runs)
            + 8 * precision.draws
        )
        self._mixture = _laplace_mixture(modes)
        self._step_probabilities = np.full(len(_STEPS), 1 / len(_STEPS))
        self._is_costly = (
            modes.transform.has_walk or modes.transform.size >= 16 or likelihood.job.width > 2000
        )
        self._drawn: list[Vector] = []
        self.runs = 0
        self.is_partial = False
        self.has_converged = False
        self._state = self._first_state()
        try:
            self._run()
        except KeyboardInterrupt:
            if len(self._drawn) < 8:
                raise Interrupted from None
            self.is_partial = True
            self._keep()

    @property
    def draws(self) -> ChainDraws:
        """Return the draws of the last round."""
        return ChainDraws(self.values, self.diagnosis, self.runs, self.has_converged, self.is_partial)

    def _first_state(self) -> Any:
        """Return emcee's first state, with starts from the normal approximation."""
        count = _MOST_CHAINS // 2 if self._is_costly else _MOST_CHAINS
        points = self._mixture.draw(4 * count, self._generator)
        # Where the approximation reaches far past the posterior, starts are drawn nearer the modes.
        for shrunk in (1.0, 0.3, 0.03, 1e-4):
            trial = self._mixture.means[0] + shrunk * (points - self._mixture.means[0])
            logs = self._transform.log_density(trial)
            is_plausible = logs > logs.max() - 20 - 2 * self._transform.size
            if is_plausible.sum() >= count:
                random = np.random.RandomState(self._generator.integers(2**32)).get_state()
                return emcee.State(
                    trial[is_plausible][:count], logs[is_plausible][:count], random_state=random
                )
        raise error(
            "E601",
            "the posterior has no value around its mode",
            "check the ranges, and the noise in `observe`",
        )

    def _run(self) -> None:
        """Run ever longer rounds, until the chains converge or the budget is spent."""
        length, precision = _FIRST_ROUND, self._precision
        self._advance(length)
        while True:
            self._adapt()
            if self._transform.has_walk:  # its chains always mix slowly
                self._keep_chains(max(self._n_chains // 2, _LEAST_CHAINS))
            length = max(int(1.6 * length), 2 * _FIRST_ROUND, -(-precision.draws // self._n_chains))
            self._drawn = []
            self._advance(length)
            self._keep()
            # More of the same is cheaper than learning, once the end is in sight.
            most_shortfall = 6.0
            shortfall = self.diagnosis.shortfall(precision)
            while 1 < shortfall < most_shortfall and self.runs < self._budget:
                most_shortfall = min(shortfall, 1.7)
                self._advance(int(len(self._drawn) * (1.15 * shortfall - 1)) + 1)
                self._keep()
                shortfall = self.diagnosis.shortfall(precision)
            self.has_converged = shortfall <= 1
            if self.has_converged or self.runs >= self._budget:
                return
            length = self._with_fewer_chains(len(self._drawn), shortfall)

    @property
    def _n_chains(self) -> int:
        return len(self._state.coords)

    def _with_fewer_chains(self, length: int, shortfall: float) -> int:
        """Halve the number of chains if they mix slowly, and return the length for the rest.

        Each chain has to be long against its autocorrelation time, so slow ones had better be few.
        """
        if length * shortfall < 1000 or self._n_chains <= (_LEAST_CHAINS if self._is_costly else 64):
            return length
        self._keep_chains(self._n_chains // 2)
        return 2 * length

    def _keep_chains(self, count: int) -> None:
        state = self._state
        self._state = emcee.State(
            state.coords[:count], state.log_prob[:count], random_state=state.random_state
        )

    def _advance(self, length: int) -> None:
        """Take `length` steps in every chain, and record the rate of acceptance for each size of step."""
        steps = np.empty(0, int)  # for each chain, the index in `_STEPS` of its latest proposal
        transform = self._transform
        taken = np.zeros(len(_STEPS))
        tried = np.full(len(_STEPS), 1e-9)

        def propose(points: Vector, random: Any) -> tuple[Vector, Vector]:
            nonlocal steps
            steps = np.searchsorted(self._step_probabilities.cumsum()[:-1], random.random(len(points)))
            return self._mixture.propose(points, _STEPS[steps], random)

        move = emcee.moves.MHMove(propose)
        before = self._state.coords.copy()
        sampler = emcee.EnsembleSampler(
            self._n_chains, transform.size, transform.log_density, moves=move, vectorize=True
        )
        states = sampler.sample(self._state, iterations=length, store=False, skip_initial_state_check=True)
        with contextlib.closing(Progress(length * self._n_chains, "draws in this round")) as progress:
            for k, state in enumerate(states, 1):
                self._state = state
                taken += np.bincount(steps, (state.coords != before).any(axis=1), len(_STEPS))
                tried += np.bincount(steps, minlength=len(_STEPS))
                if isinstance(transform, WalkWhitening) and k % _GIBBS_EVERY == 0:
                    state.coords, changes = transform.gibbs_step(state.coords, self._generator)
                    state.log_prob += changes
                before = state.coords.copy()
                self._drawn.append(before)
                self.runs += self._n_chains
                progress.update(k * self._n_chains)
        self._acceptance = taken / tried

    def _keep(self) -> None:
        """Thin the draws of this round, and set `values` and `diagnosis` from them."""
        stride = max(len(self._drawn) // max(_MOST_KEPT, 2 * self._precision.draws // self._n_chains), 1)
        variables = np.stack(self._drawn[stride - 1 :: stride], axis=1)
        values = self._transform.values(variables.reshape(-1, self._transform.size))
        refuse_runaways(self._modes.density.space, values)
        self.values: Any = values.reshape(*variables.shape[:2], -1)
        self.diagnosis = diagnose(self.values)

    def _adapt(self) -> None:
        """Refit the proposal to the draws of this round, and favour the sizes of step that mixed best."""
        chains = np.stack(self._drawn[len(self._drawn) // 4 :], axis=1)
        # A step forgets this share of where it was.
        gains = self._acceptance * (1 - np.sqrt(1 - _STEPS**2))
        ess = len(chains) * (1 + chains.shape[1] * float(self._step_probabilities @ gains) / 2)
        earlier: Mixture | None = self._mixture
        if not self._transform.has_walk and len(self._modes.found) == 1 and ess > 20 * self._transform.size:
            chains, earlier = self._switch_to_box_cox(chains), None
        self._mixture = fit_mixture(chains, ess, earlier, self._generator)
        odds = (gains / max(gains.max(), 1e-300)) ** 2 + 1e-9
        self._step_probabilities = 0.72 * odds / odds.sum() + np.array(
            [0.1, 0.03, 0.03, 0.04, 0.04, 0.02, 0.02]
        )

    def _switch_to_box_cox(self, chains: Vector) -> Vector:
        """Go over to the Box–Cox variables that suit these draws, and return the draws in those."""
        values = self._transform.values(chains.reshape(-1, self._transform.size))
        present = self._transform.values(self._state.coords)
        transform = BoxCox(self._modes.density, values[:: len(values) // 5000 + 1])
        self._transform = transform
        coords = transform.variables(present)
        self._state = emcee.State(
            coords, transform.log_density(coords), random_state=self._state.random_state
        )
        return transform.variables(values).reshape(chains.shape)


def _laplace_mixture(modes: Modes) -> Mixture:
    """Return the first proposal, which has a component for each mode, in whitened variables."""
    transform = modes.transform
    inverse = np.linalg.inv(transform.axes)
    means = np.zeros((len(modes.found), transform.size))
    covariances = np.zeros((len(means), transform.size, transform.size))
    columns, of_walks = slice(len(transform.mode)), slice(len(transform.mode), None)
    if isinstance(transform, WalkWhitening):
        means[:, of_walks] = transform.likely_hyper
        covariances[:, of_walks, of_walks] = transform.hyper_covariance
    for k, mode in enumerate(modes.found):
        means[k, columns] = inverse @ (mode.point - transform.mode)
        covariances[k, columns, columns] = inverse @ covariance(mode.fisher_information, WIDEST) @ inverse.T
    return Mixture(np.maximum(modes.shares, 0.1), means, covariances)
