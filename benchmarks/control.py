"""optimal control, against hand-written CasADi scripts that are as accurate"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import numpy as np

import compartc
from benchmarks.measure import cores, print_table, seconds

SIR = "compartments S = 0.99, I = 0.01\nI -> @ 0.1\n"
VACCINATION = SIR + "time 0 to 100\nparam u = 0 in [0, 0.05]\nS -> I : 0.4 * S * I\nS -> @ u"
LOCKDOWN = SIR + "time 0 to 200\nparam u = 0 in [0, 0.8]\nS -> I : 0.3 * (1 - u) * S * I"
GRIDS = (25, 35, 50, 70, 100, 140, 200, 280, 400, 560, 800)


class Script(NamedTuple):
    """The objective is the last state at the end. `cap` and `budget` are a state and its limit."""

    rates: Callable[[Any, Any], list]
    start: list[float]
    span: float
    most: float
    cap: tuple[int, float] | None = None
    budget: tuple[int, float] | None = None

    def solve(self, count: int) -> float:
        """Multiple shooting with Runge–Kutta steps, as CasADi's own examples have it."""
        x, u, h = casadi.SX.sym("x", len(self.start)), casadi.SX.sym("u"), self.span / count
        f = casadi.Function("f", [x, u], [casadi.vertcat(*self.rates(x, u))])
        k1 = f(x, u)
        k2 = f(x + h / 2 * k1, u)
        k3 = f(x + h / 2 * k2, u)
        step = casadi.Function("step", [x, u], [x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3, u))])
        opti = casadi.Opti()
        X, U = opti.variable(len(self.start), count + 1), opti.variable(1, count)
        opti.subject_to(
            [X[:, 0] == self.start, X[:, 1:] == step.map(count)(X[:, :-1], U), opti.bounded(0, U, self.most)]
        )
        if self.cap:
            opti.subject_to(X[self.cap[0], :] <= self.cap[1])
        if self.budget:
            opti.subject_to(X[self.budget[0], -1] <= self.budget[1])
        opti.minimize(X[-1, -1])
        opti.set_initial(U, self.most / 2)
        opti.set_initial(X, casadi.horzcat(self.start, step.mapaccum(count)(self.start, self.most / 2)))
        opti.solver("ipopt", {"expand": True, "print_time": False}, {"print_level": 0, "sb": "yes"})
        return opti.solve().value(X[-1, -1])


def _vaccination(cost: Callable) -> Script:
    def rates(x: Any, u: Any) -> list:
        return [-0.4 * x[0] * x[1] - u * x[0], (0.4 * x[0] - 0.1) * x[1], x[1] + cost(u)]

    return Script(rates, [0.99, 0.01, 0], 100, 0.05)


def _lockdown(x: Any, u: Any) -> list:
    return [-0.3 * (1 - u) * x[0] * x[1], (0.3 * (1 - u) * x[0] - 0.1) * x[1], u**2]


def _jakarta(x: Any, v: Any) -> list:
    S, E, I, R = x[0], x[1], x[2], x[3]
    beta, gamma, alpha, mu = 0.07913350836, 0.02265323939, 0.01013392178, 0.00625
    return [
        mu - (beta * I + v + mu) * S,
        beta * S * I - (1 / 7 + mu) * E,
        E / 7 - (gamma + alpha + mu) * I,
        gamma * I - (v + mu) * R,
        v * (S + R),
        alpha * I,
    ]


def _ages(count: int) -> compartc.Model:
    k = np.arange(count)
    contacts = np.exp(-abs(k[:, None] - k) / 3) * np.outer(1.3 - k / count, 1.3 - k / count)
    contacts *= 12 / max(abs(np.linalg.eigvals(contacts)))
    risk = 1e-4 * np.exp(6 * (k + 0.5) / count)
    return compartc.loads(f"""time 0 to 200
        index age = 1..{count}
        param C[age, age] = {contacts.round(4).tolist()}, risk[age] = {risk.round(6).tolist()}
        param N = {1e6 / count}, v[age] = 0 in [0, 0.05]
        compartments S[age] = N - 10, I[age] = 10, D[age]
        S[a] -> I[a] @ 0.02 * sum(C[a, b] * I[b] / N for b in age)
        I[a] -> @ 0.1 * (1 - risk[a])
        I[a] -> D[a] @ 0.1 * risk[a]
        S[a] -> @ v[a]
        output doses = sum(v[a] * S[a] for a in age)""")


def main() -> None:
    jakarta = compartc.load("jakarta_seirdv")
    before = jakarta.simulate(until=337, backend="numba")  # so that no timed round compiles the solvers
    campaign = Script(
        _jakarta, [before[x][-1] for x in "SEIRVD"], 363, 0.1, budget=(4, 3e12 / 300_000 / 10_915_000)
    )
    problems = {
        "quadratic cost": (
            compartc.loads(VACCINATION),
            "u",
            "integral(I + 50 * u^2)",
            (),
            _vaccination(lambda u: 50 * u**2),
            5.86206,
        ),
        "linear cost": (
            compartc.loads(VACCINATION),
            "u",
            "integral(I + 2 * u)",
            (),
            _vaccination(lambda u: 2 * u),
            5.699717,
        ),
        "a cap": (
            compartc.loads(LOCKDOWN),
            "u",
            "integral(u^2)",
            "peak(I) <= 0.05",
            Script(_lockdown, [0.99, 0.01, 0], 200, 0.8, (1, 0.05)),
            24.6995,
        ),
        "Jakarta": (jakarta, "v", "final(D)", "cost <= budget", campaign, 0.366947),
    }
    rows = []
    with cores(1):
        for name, (model, vary, aim, limits, script, best) in problems.items():
            ours = functools.partial(model.control, vary, minimize=aim, subject_to=limits)
            error = max(abs(ours().objective / best - 1), 2e-6)  # the known values have no more digits
            count = next((n for n in GRIDS if abs(script.solve(n) / best - 1) <= error), GRIDS[-1])
            times = seconds({"ours": ours, "script": functools.partial(script.solve, count)}, rounds=3)
            rows.append(
                [
                    name,
                    f"{error:.0e}",
                    f"{times['ours']:.2f}",
                    count,
                    f"{times['script']:.2f}",
                    f"{times['ours'] / times['script']:.1f}×",
                ]
            )
        print_table(["problem", "error", "compartc, s", "script's intervals", "script, s", "ratio"], rows)
        jobs = {
            n: functools.partial(
                _ages(n).control, "v", minimize="final(sum(D))", subject_to="peak(doses) <= 3000", every=7
            )
            for n in (1, 16)
        }
        times = seconds(jobs, rounds=1)
    print()
    print_table(
        ["one age, s", "16 ages, s", "ratio"],
        [[f"{times[1]:.2f}", f"{times[16]:.1f}", f"{times[16] / times[1]:.0f}×"]],
    )
