"""Three small models, each as a spec and as equations written by hand for peers and references."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import compartc
from benchmarks import seirdv


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    start: Mapping[str, float]
    defaults: Mapping[str, float]
    times: np.ndarray
    equations: str
    # Of the time, the state, the parameters, and the module whose `cos` suits them.
    rates: Callable[[Any, Any, Any, Any], tuple[Any, ...]]

    @property
    def spec(self) -> str:
        def listed(values: Mapping[str, float]) -> str:
            return ", ".join(f"{name} = {value}" for name, value in values.items())

        return f"""
            time 0 to {self.times[-1]} step {self.times[1]}
            compartments {listed(self.start)}
            param {listed(self.defaults)}
            {self.equations}
        """

    def members(self, count: int) -> np.ndarray:
        """A row of parameters for each."""
        scales = np.random.default_rng(0).uniform(0.7, 1.5, (count, len(self.defaults)))
        return scales * list(self.defaults.values())

    def reference(self, p: np.ndarray) -> np.ndarray:
        def rates(t: float, y: np.ndarray) -> tuple[float, ...]:
            return self.rates(t, y.tolist(), values, math)

        values, y0, span = p.tolist(), list(self.start.values()), self.times[[0, -1]]
        # No longer than a row, since DOP853 interpolates less well than it steps.
        return solve_ivp(
            rates, span, y0, "DOP853", self.times, rtol=3e-14, atol=1e-20, max_step=self.times[1]
        ).y.T

    def error(self, result: Any, exact: np.ndarray) -> float:
        """The largest over the members that `exact` has, as a share of the population."""
        if isinstance(result, compartc.Run | compartc.Runs):
            result = np.stack([result[name] for name in self.start], axis=-1)
        elif isinstance(result, list):
            result = np.concatenate(result)
        return np.abs(np.asarray(result)[: len(exact)] - exact).max() / sum(self.start.values())


def vaccinating_from(switch: float) -> Case:
    """Its last parameter, the rate of vaccination, is 0 until the switch."""
    return Case(
        "SEIRDV",
        dict(zip(seirdv.STATES, seirdv.START.tolist(), strict=True)),
        dict(zip(seirdv.NAMES, seirdv.DEFAULTS.tolist(), strict=True)),
        seirdv.TIMES,
        f"""
        let dose = {f"if t >= {switch} then v else 0" if switch else "v"}
        dS/dt = mu - S * (beta * I + eta + dose)
        dE/dt = beta * S * I - E * (eta + delta)
        dI/dt = delta * E - I * (eta + gamma + alpha)
        dR/dt = gamma * I - (eta + dose) * R
        dD/dt = alpha * I
        dV/dt = dose * (S + R)
        """,
        lambda t, y, p, _: seirdv.rates(y, p, t >= switch if switch else 1.0),
    )


def _waning(_t: Any, y: Any, p: Any, _functions: Any) -> tuple[Any, ...]:
    (s, e, i, r, _), (beta, sigma, gamma, omega, alpha) = y, p
    new = beta * s * i / (s + e + i + r)
    return omega * r - new, new - sigma * e, sigma * e - (gamma + alpha) * i, gamma * i - omega * r, alpha * i


def _seasonal(t: Any, y: Any, p: Any, functions: Any) -> tuple[Any, ...]:
    (s, i, r), (beta, swing, gamma, omega) = y, p
    new = beta * (1 + swing * functions.cos(2 * math.pi / 365 * t)) * s * i
    return omega * r - new, new - gamma * i, gamma * i - omega * r


SEIRDV = vaccinating_from(0.0)
WANING = Case(
    "SEIRS with N",
    {"S": 999_900, "E": 0, "I": 100, "R": 0, "D": 0},
    {"beta": 0.45, "sigma": 0.25, "gamma": 0.15, "omega": 1 / 180, "alpha": 0.002},
    np.linspace(0, 700, 101),
    """
    let N = S + E + I + R
    S -> E @ beta * I / N
    E -> I @ sigma
    I -> R @ gamma
    I -> D @ alpha
    R -> S @ omega
    """,
    _waning,
)
# Its troughs are shallow: heyoka bounds only the absolute error, and would need a far tighter tolerance.
SEASONAL = Case(
    "seasonal SIRS",
    {"S": 0.5, "I": 0.01, "R": 0.49},
    {"beta": 0.45, "swing": 0.2, "gamma": 0.2, "omega": 1 / 90},
    np.linspace(0, 1100, 101),
    """
    S -> I @ beta * (1 + swing * cos(2 * pi * t / 365)) * I
    I -> R @ gamma
    R -> S @ omega
    """,
    _seasonal,
)
CASES = (SEIRDV, WANING, SEASONAL)
