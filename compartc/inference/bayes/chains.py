"""Independent Markov chains, run in one batch by emcee until ArviZ's diagnostics are good.

A round has fixed moves. If it would take too long, its draws only teach the moves of the next, as warm-up.
"""

import contextlib
from typing import Any, NamedTuple

import emcee
import numpy as np
from arviz_stats.base import array_stats

from compartc.diagnostics import Interrupted, error
from compartc.diagnostics.quiet import ignoring_warnings
from compartc.inference.bayes.charts import WIDEST, Chart
from compartc.inference.bayes.mixture import Mixture, fitted
from compartc.inference.bayes.modes import Modes, improper
from compartc.inference.bayes.powers import PowerChart
from compartc.inference.fitting.profile import covariance
from compartc.progress import Progress
from compartc.simulate.arguments import check_count
from compartc.simulate.trajectory import Vector

_STEPS = np.array([1.0, 0.7, 0.45, 0.25, 0.12, 0.05, 0.01])
_MOST_CHAINS, _LEAST_CHAINS, _MOST_KEPT, _FIRST_ROUND = 128, 16, 500, 20
# The budget counts the numbers that runs give, so that it does not depend on the clock.
_MOST_NUMBERS, _RUNS = 2e9, (2e5, 3e6)
# The chains are held in memory, several times over: this many draws, and this many numbers in them.
_MOST_DRAWS, _MOST_DRAWN = 5_000_000, 50_000_000


class Precision(NamedTuple):
    """What the chains must reach."""

    draws: int = 4000
    rhat: float = 1.01

    @classmethod
    def of_samples(cls, samples: Any) -> "Precision":
        """Return the precision for the option `samples`."""
        return cls(check_count("samples", samples, least=2, most=_MOST_DRAWS))

    @property
    def effective(self) -> float:
        return max(self.draws / 4, 400 if self.rhat < 1.02 else 200)


class Diagnosis(NamedTuple):
    """For each quantity. `ess` is that of the bulk, and `tail` that of the 5% and 95% quantiles."""

    ess: Vector
    tail: Vector
    rhat: Vector

    def shortfall(self, precision: Precision) -> float:
        """About how many times as long the chains would have to be."""
        least = min(self.ess.min(), self.tail.min() * 2)
        return float(
            np.nan_to_num(
                max(precision.effective / least, (self.rhat.max() - 1) / (precision.rhat - 1)), nan=np.inf
            )
        )


def diagnosed(values: Vector) -> Diagnosis:
    """From draws by chain, step and quantity."""
    by_quantity = np.moveaxis(values, -1, 0)
    with ignoring_warnings():
        tail = array_stats.ess(by_quantity, method="tail", prob=(0.05, 0.95))
        return Diagnosis(array_stats.ess(by_quantity), tail, array_stats.rhat(by_quantity))


class Chains:
    """`values` are by chain, step and quantity."""

    def __init__(self, modes: Modes, precision: Precision, seed: int) -> None:
        if precision.draws * modes.chart.size > _MOST_DRAWN:
            message = f"{precision.draws:,} draws of {modes.chart.size:,} values would not fit in memory"
            raise error("E505", message, f"give `--samples {_MOST_DRAWN // modes.chart.size}` at most")
        self._modes, self._precision = modes, precision
        self._chart: Chart | PowerChart = modes.chart
        self._generator, likelihood = np.random.default_rng([seed, 0]), modes.density.likelihood
        self._budget = (
            np.clip(_MOST_NUMBERS / (likelihood.job.width + 2 * likelihood.size), *_RUNS)
            + 8 * precision.draws
        )
        self._mixture, self._odds = _around(modes), np.full(len(_STEPS), 1 / len(_STEPS))
        self._is_costly = self._chart.size >= 16 or likelihood.job.width > 2000
        self._drawn: list[Vector] = []
        self.runs, self.is_partial, self.has_converged = 0, False, False
        self._state = self._first_state()
        try:
            self._run()
        except KeyboardInterrupt:
            if len(self._drawn) < 8:
                raise Interrupted from None
            self.is_partial = True
            self._keep()

    def _first_state(self) -> Any:
        count = _MOST_CHAINS // 2 if self._is_costly else _MOST_CHAINS
        points = self._mixture.draw(4 * count, self._generator)
        # Where the approximation reaches far past the posterior, starts are drawn nearer the modes.
        for shrunk in (1.0, 0.3, 0.03, 1e-4):
            trial = self._mixture.means[0] + shrunk * (points - self._mixture.means[0])
            heights = self._chart.heights(trial)
            if (is_fit := heights > heights.max() - 20 - 2 * self._chart.size).sum() >= count:
                random = np.random.RandomState(self._generator.integers(2**32)).get_state()
                return emcee.State(trial[is_fit][:count], heights[is_fit][:count], random_state=random)
        raise error(
            "E601",
            "the posterior has no value around its mode",
            "check the ranges, and the noise in `observe`",
        )

    def _run(self) -> None:
        length, precision = _FIRST_ROUND, self._precision
        self._advance(length)
        while True:
            self._learn()
            length = max(int(1.6 * length), 2 * _FIRST_ROUND, -(-precision.draws // self._count))
            self._drawn = []
            self._advance(length)
            self._keep()
            # More of the same is cheaper than learning, once the end is in sight.
            hoped = 6.0
            while 1 < (times := self.diagnosis.shortfall(precision)) < hoped and self.runs < self._budget:
                hoped = min(times, 1.7)
                self._advance(int(len(self._drawn) * (1.15 * times - 1)) + 1)
                self._keep()
            self.has_converged = times <= 1
            if self.has_converged or self.runs >= self._budget:
                return
            length = self._with_fewer_chains(len(self._drawn), times)

    @property
    def _count(self) -> int:
        return len(self._state.coords)

    def _with_fewer_chains(self, length: int, times: float) -> int:
        """Each chain has to be long against its own memory, so slow ones had better be few.

        Returns their length.
        """
        if length * times < 1000 or self._count <= (_LEAST_CHAINS if self._is_costly else 64):
            return length
        state, count = self._state, self._count // 2
        self._state = emcee.State(
            state.coords[:count], state.log_prob[:count], random_state=state.random_state
        )
        return 2 * length

    def _advance(self, length: int) -> None:
        steps, taken, tried = np.empty(0, int), np.zeros(len(_STEPS)), np.full(len(_STEPS), 1e-9)

        def propose(points: Vector, random: Any) -> tuple[Vector, Vector]:
            nonlocal steps
            steps = np.searchsorted(self._odds.cumsum()[:-1], random.random(len(points)))
            return self._mixture.moved(points, _STEPS[steps], random)

        move, before = emcee.moves.MHMove(propose), self._state.coords.copy()
        sampler = emcee.EnsembleSampler(
            self._count, self._chart.size, self._chart.heights, moves=move, vectorize=True
        )
        states = sampler.sample(self._state, iterations=length, store=False, skip_initial_state_check=True)
        with contextlib.closing(Progress(length * self._count, "draws in this round")) as progress:
            for k, self._state in enumerate(states, 1):
                self._drawn.append(after := self._state.coords.copy())
                taken += np.bincount(steps, (after != before).any(axis=1), len(_STEPS))
                tried += np.bincount(steps, minlength=len(_STEPS))
                before, self.runs = after, self.runs + self._count
                progress.update(k * self._count)
        self._accepted = taken / tried

    def _keep(self) -> None:
        stride = max(len(self._drawn) // max(_MOST_KEPT, 2 * self._precision.draws // self._count), 1)
        variables = np.stack(self._drawn[stride - 1 :: stride], axis=1)
        self._refuse_runaways(values := self._chart.values(variables.reshape(-1, self._chart.size)))
        self.values: Any = values.reshape(variables.shape)
        self.diagnosis = diagnosed(self.values)

    def _refuse_runaways(self, values: Vector) -> None:
        space = self._modes.density.space
        shares = (np.abs(values[:, : len(space.names)]) > space.values(space.box[1]) / 1e3).mean(axis=0)
        if runaways := [k for k in np.flatnonzero(shares > 0.005).tolist() if space.is_open_above(k)]:
            raise improper(space, runaways)

    def _learn(self) -> None:
        chains = np.stack(self._drawn[len(self._drawn) // 4 :], axis=1)
        # A step forgets this share of where it was.
        gains = self._accepted * (1 - np.sqrt(1 - _STEPS**2))
        worth = len(chains) * (1 + chains.shape[1] * float(self._odds @ gains) / 2)
        earlier: Mixture | None = self._mixture
        if not self._chart.has_walk and len(self._modes.found) == 1 and worth > 20 * self._chart.size:
            chains, earlier = self._in_powers(chains), None
        self._mixture = fitted(chains, worth, earlier, self._generator)
        odds = (gains / max(gains.max(), 1e-300)) ** 2 + 1e-9
        self._odds = 0.72 * odds / odds.sum() + np.array([0.1, 0.03, 0.03, 0.04, 0.04, 0.02, 0.02])

    def _in_powers(self, chains: Vector) -> Vector:
        """Goes over to the variables that suit these draws, and returns them in those."""
        values = self._chart.values(chains.reshape(-1, self._chart.size))
        present = self._chart.values(self._state.coords)
        self._chart = chart = PowerChart(self._modes.density, values[:: len(values) // 5000 + 1])
        coords = chart.variables(present)
        self._state = emcee.State(coords, chart.heights(coords), random_state=self._state.random_state)
        return chart.variables(values).reshape(chains.shape)


def _around(modes: Modes) -> Mixture:
    chart = modes.chart
    inverse = np.linalg.inv(chart.axes)
    log_sd, spread = chart.likely_log_sd() if chart.has_walk else (0.0, 1.0)
    means = np.full((len(modes.found), chart.size), log_sd)
    covariances = np.tile(spread**2 * np.eye(chart.size), (len(means), 1, 1))
    own = slice(len(chart.mode))
    for k, mode in enumerate(modes.found):
        means[k, own] = inverse @ (mode.point - chart.mode)
        covariances[k, own, own] = inverse @ covariance(mode.curvature, WIDEST) @ inverse.T
    return Mixture(np.maximum(modes.shares, 0.1), means, covariances)
