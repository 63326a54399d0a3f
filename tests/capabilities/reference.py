"""The model of `models.py`, written by hand with NumPy and SciPy. Nothing here comes from compartc.

A state has the shape (5, groups). Its rows are S, E, I, R and the cumulative infections. Without strata there
is one group, and without a fixed stay E is always 0.
"""

import bisect
import math
from functools import cached_property
from types import SimpleNamespace

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

END = 40
STEP = 0.5  # Of discrete time. A step of 1 would hide a missing factor.
S, E, I, R, CUMULATIVE = range(5)

VALUES = {
    "N": 1000,
    "beta": 0.5,
    "gamma": 0.2,
    "mu": 0.02,
    "u": 0,
    "lag": 2,
    "stay": 3,
    "reporting_lag": 3,
    "reporting_mean": 4,
    "cap": 0.08,
    "treatment": 0.4,
    "alarm": 1,
    "share": [0.6, 0.4],
    "mixing": [[0.9, 0.3], [0.2, 0.5]],
    "amplitude": 0.3,
    "masks": 0.8,
    "coverage": 0.1,
    "strictness": 0.25,
    "drift_sd": 0.2,
    "shock_sd": 0.05,
    "burst_sd": 0.3,
}
NEUTRAL = {
    "lag": 0,
    "stay": 0,
    "reporting_lag": 0,
    "cap": 2,
    "alarm": 0,
    "share": [0.5, 0.5],
    "mixing": [[0.7, 0.3], [0.3, 0.7]],
    "amplitude": 0,
    "masks": 1,
    "coverage": 0,
    "strictness": 0,
    "drift_sd": 0,
    "shock_sd": 0,
    "burst_sd": 0,
}
MOBILITY = {0: 1.1, 8: 1.3, 24: 0.8}  # Interpolated linearly.
POLICY = {0: 0.95, 7: 1.2, 17: 0.85}  # Each value lasts until the next.
PULSES = (5, 15, 25, 35)


class Reference:
    """The rates of the model with the features of these names, at these values. Delays are whole numbers."""

    def __init__(self, features, values):
        self.features = features
        self.values = values
        # A feature that the model lacks has its neutral value.
        p = self.p = SimpleNamespace(**values)
        for feature, name in [
            ("DELAY", "lag"),
            ("FIXED_STAY", "stay"),
            ("OUTPUT_DELAY", "reporting_lag"),
            ("THRESHOLD", "cap"),
            ("CUMULATIVE", "alarm"),
            ("TIME", "amplitude"),
            ("TIMED_CHANGE", "masks"),
            ("PULSE", "coverage"),
            ("WHEN", "strictness"),
        ]:
            if feature not in features:
                setattr(p, name, NEUTRAL[name])
        self.discrete = "DISCRETE" in features
        self.size = p.N * np.array(p.share if "STRATA" in features else [1.0])
        self.mixing = np.array(p.mixing if "STRATA" in features else [[1.0]])
        self.survival = (1 - p.mu * STEP) ** (p.stay / STEP) if self.discrete else math.exp(-p.mu * p.stay)
        self.initial_state = np.outer([0.98, 0, 0.02, 0, 0], self.size)

    def at_values(self, **values):
        return Reference(self.features, self.values | values)

    def contact(self, t, cumulative=0.0, locked=False):
        """Return the rate of contact. The parameter `u` may be a function of time."""
        p = self.p
        rate = p.beta * (1 - (p.u(t) if callable(p.u) else p.u))
        rate *= 1 + p.amplitude * math.cos(2 * math.pi * t / 20)
        if "INPUT" in self.features:
            rate *= np.interp(t, list(MOBILITY), list(MOBILITY.values()))
        if "SCHEDULE" in self.features:
            rate *= POLICY[max(start for start in POLICY if start <= t)]
        if t >= 12:
            rate *= p.masks
        if locked:
            rate *= 1 - p.strictness
        return rate / (1 + p.alarm * cumulative / p.N)

    def change(self, y, infections, onsets, treated):
        """Return the state's rate of change, given the flows that are not linear in it."""
        p = self.p
        return np.array(
            [
                p.mu * (self.size - y[S]) - infections,
                infections - onsets - p.mu * y[E],
                onsets - (p.gamma + p.mu) * y[I] - treated,
                p.gamma * y[I] + treated - p.mu * y[R],
                infections,
            ]
        )

    def rhs(self, t, y):
        """Return the rate of change before any `when` fires, with each delayed state as the present one."""
        infections = y[S] * (self.mixing @ (self.contact(t, y[CUMULATIVE].sum()) * y[I] / self.size))
        treated = np.where(y[I] > self.p.cap * self.size, self.p.treatment * y[I], 0)
        return self.change(y, infections, self.survival * infections, treated)

    def reproduction_number(self, contact, susceptible, treatment=0.0):
        """Return the spectral radius of the next-generation matrix, at these rates per case."""
        new = contact * self.survival * susceptible[:, None] * self.mixing / self.size
        return np.abs(np.linalg.eigvals(new / (self.p.gamma + self.p.mu + treatment))).max()

    def r0(self, at=0):
        """Return R0 at a time. The delay only says when a case acts, so the contact is that time's own."""
        return self.reproduction_number(self.contact(at), self.size)

    @cached_property
    def run(self):
        return Trajectory(self)


class Trajectory:
    """A run of the reference. Equations are solved by the method of steps, and slide as Filippov defines."""

    def __init__(self, model, end=END):
        self.model, self.end = model, end
        self.locked_at = math.inf
        self._starts, self._pieces = [], []
        if model.discrete:
            self._iterate()
        else:
            self._integrate()

    def state(self, t):
        """Return the state at a time, after any event there. Before the start it is the initial state."""
        t = max(t, 0)
        return self._pieces[bisect.bisect_right(self._starts, t) - 1](t).reshape(5, -1)

    def states(self, times):
        """Return an array of shape (times, 5, groups)."""
        return np.array([self.state(t) for t in times])

    def known(self, times):
        """Return the output `known`."""
        return self.states(np.subtract(times, self.model.p.reporting_lag))[:, I].sum(axis=1)

    def cases(self, times):
        """Return the output `cases`, for rows at these times. The first counts from the start."""
        p = self.model.p
        times = np.subtract(times, p.reporting_lag)
        if "REPORTING_DELAY" not in self.model.features:
            return np.diff(self.states(times)[:, CUMULATIVE].sum(axis=1), prepend=0)
        middles, infections = self._infections_by_instant
        arrived = stats.gamma.cdf(
            times[:, None] - middles, (p.reporting_mean / 2) ** 2, scale=4 / p.reporting_mean
        )
        return np.diff(arrived @ infections, prepend=0)

    @cached_property
    def _infections_by_instant(self):
        """The middles of short intervals, and the infections in each. Those of a step are spread evenly."""
        edges = np.linspace(0, self.end, 50 * self.end + 1)
        known = edges[:: round(50 * STEP)] if self.model.discrete else edges
        totals = np.interp(edges, known, self.states(known)[:, CUMULATIVE].sum(axis=1))
        return edges[1:] - 0.01, np.diff(totals)

    def rt(self, t):
        y = self.state(t)
        sides = np.sign(y[I] - self.model.p.cap * self.model.size) if self.model.discrete else self._sides(y)
        treated = self._treated(y, self._onsets(t, y), sides)
        return self.model.reproduction_number(self._contact(t, y), y[S], treated / y[I])

    def _contact(self, t, y):
        return self.model.contact(t, y[CUMULATIVE].sum(), t >= self.locked_at)

    def _infections(self, t, y):
        model, then, earlier = self.model, y, max(t - self.model.p.lag, 0)
        if earlier < t:
            then = self.state(earlier) if earlier > 0 else model.initial_state
        return y[S] * (model.mixing @ (self._contact(earlier, then) * then[I] / model.size))

    def _onsets(self, t, y):
        stay = self.model.p.stay
        if stay == 0:
            return self._infections(t, y)
        if t < stay:
            return np.zeros_like(y[I])
        return self.model.survival * self._infections(t - stay, self.state(t - stay))

    def _treated(self, y, onsets, sides):
        """Return the flow into treatment. On the threshold it is whatever keeps I there, if any does."""
        p = self.model.p
        full = p.treatment * y[I]
        if self.model.discrete:
            return np.where(sides > 0, full, 0)
        holding = np.clip(onsets - (p.gamma + p.mu) * y[I], 0, full)
        return np.where(sides == 0, holding, np.where(sides > 0, full, 0))

    def _change(self, t, y, sides):
        onsets = self._onsets(t, y)
        return self.model.change(y, self._infections(t, y), onsets, self._treated(y, onsets, sides))

    def _excess(self, y):
        return y[I] / self.model.size - self.model.p.cap

    def _sides(self, y):
        """Return -1, 0 or 1 for each group: below its threshold, on it, or above it."""
        return np.where(np.abs(self._excess(y)) < 1e-10, 0, np.sign(self._excess(y)))

    def _apply_events(self, t, y):
        y = y.copy()
        if t % 10 == PULSES[0]:
            y[R] += self.model.p.coverage * y[S]
            y[S] *= 1 - self.model.p.coverage
        if y[R].sum() > 0.15 * self.model.p.N * (1 - 1e-12):
            self.locked_at = min(self.locked_at, t)
        return y

    def _hold(self, t, y):
        self._starts.append(t)
        self._pieces.append(lambda _: y)

    def _iterate(self):
        y = self.model.initial_state
        for t in np.arange(0, self.end + STEP / 2, STEP):
            y = self._apply_events(t, y)
            self._hold(t, y)
            y = y + STEP * self._change(t, y, np.sign(self._excess(y)))

    def _integrate(self):
        t, y, p = 0.0, self.model.initial_state, self.model.p
        while t < self.end:
            # The rates jump only at whole times, and at the lockdown and a delay after it.
            echoes = [self.locked_at + delay for delay in (p.lag, p.stay, p.lag + p.stay)]
            stop = min(time for time in [math.floor(t) + 1, *echoes] if time > t)
            t, y = self._advance(t, y, stop)
            y = self._apply_events(t, y)
        self._hold(t, y)

    def _advance(self, start, y, stop):
        """Solve up to the stop, or until a group reaches or leaves its threshold, or the lockdown begins."""
        sides = self._sides(y)

        def rhs(t, flat):
            # A jump at either end belongs to the neighbouring interval.
            inside = min(max(t, start + 1e-12), stop - 1e-12)
            return self._change(inside, flat.reshape(5, -1), sides).ravel()

        def margin(_, flat):
            state = flat.reshape(5, -1)
            excess = self._excess(state)
            least = np.where(sides == 0, 2e-10 - np.abs(excess), sides * excess).min()
            if self.locked_at == math.inf:
                return min(least, 0.15 - state[R].sum() / self.model.p.N)
            return least

        margin.terminal = True
        atol = 1e-13 * self.model.p.N
        piece = solve_ivp(
            rhs, (start, stop), y.ravel(), "DOP853", dense_output=True, events=margin, rtol=1e-11, atol=atol
        )
        self._starts.append(start)
        self._pieces.append(piece.sol)
        return piece.t[-1], piece.y[:, -1].reshape(5, -1)
