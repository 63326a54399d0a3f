"""The model of jakarta_seirdv, written out for each peer."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import odeint, solve_ivp

NAMES = ("beta", "gamma", "delta", "alpha", "mu", "eta", "v")
DEFAULTS = np.array([0.07913350836, 0.02265323939, 1 / 7, 0.01013392178, 0.00625, 0.00625, 0.01])
STATES = ("S", "E", "I", "R", "D", "V")
START = np.array([0.99, 0, 0.01, 0, 0, 0])
TIMES = np.linspace(0, 700, 101)
SWITCH = 337.0

Solver = Callable[[np.ndarray], np.ndarray]


def rates(y: Any, p: Any, vaccinating: Any) -> tuple[Any, ...]:
    s, e, i, r = y[0], y[1], y[2], y[3]
    beta, gamma, delta, alpha, mu, eta, v = p[0], p[1], p[2], p[3], p[4], p[5], p[6] * vaccinating
    return (
        mu - s * (beta * i + eta + v),
        beta * s * i - e * (eta + delta),
        delta * e - i * (eta + gamma + alpha),
        gamma * i - (eta + v) * r,
        alpha * i,
        v * (s + r),
    )


def in_pieces(solve: Callable[..., np.ndarray], p: np.ndarray, switch: float) -> np.ndarray:
    """Restarts `solve(times, y0, p, vaccinating)` at the switch, as a careful user would."""
    y, rows = START, []
    for start, end in itertools.pairwise(sorted({0.0, switch, TIMES[-1]})):
        times = np.unique([start, *TIMES[(start < TIMES) & (end > TIMES)], end])
        piece = solve(times, y, p, float(start >= switch))
        y = piece[-1]
        rows.append(piece[np.isin(times, TIMES)][len(rows) > 0 and start in TIMES :])
    return np.concatenate(rows)


def scipy_solver(method: str, rtol: float, atol: float, switch: float = SWITCH) -> Solver:
    def solve(times: np.ndarray, y0: np.ndarray, p: np.ndarray, on: float) -> np.ndarray:
        values = p.tolist()
        if method == "odeint":
            return odeint(lambda y, _: rates(y.tolist(), values, on), y0, times, rtol=rtol, atol=atol)
        span = times[0], times[-1]
        return solve_ivp(
            lambda _, y: rates(y.tolist(), values, on), span, y0, method, times, rtol=rtol, atol=atol
        ).y.T

    return lambda p: in_pieces(solve, p, switch)


def reference(p: np.ndarray, switch: float = SWITCH) -> np.ndarray:
    return scipy_solver("DOP853", 1e-13, 1e-15, switch)(p)


def roadrunner_solver(rtol: float, atol: float, switch: float = SWITCH) -> Solver:
    import libsbml
    import roadrunner

    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    for name, value in (
        *zip(NAMES, DEFAULTS, strict=True),
        *zip(STATES, START, strict=True),
        ("on", not switch),
    ):
        parameter = model.createParameter()
        parameter.setId(name)
        parameter.setValue(float(value))
        parameter.setConstant(name in NAMES)
    formulas = (
        "mu - S * (beta * I + eta + v * on)",
        "beta * S * I - E * (eta + delta)",
        "delta * E - I * (eta + gamma + alpha)",
        "gamma * I - (eta + v * on) * R",
        "alpha * I",
        "v * on * (S + R)",
    )
    for state, formula in zip(STATES, formulas, strict=True):
        rule = model.createRateRule()
        rule.setVariable(state)
        rule.setMath(libsbml.parseL3Formula(formula))
    if switch:
        event = model.createEvent()
        event.setUseValuesFromTriggerTime(True)
        trigger, assignment = event.createTrigger(), event.createEventAssignment()
        trigger.setMath(libsbml.parseL3Formula(f"time > {switch}"))
        trigger.setInitialValue(False)
        trigger.setPersistent(True)
        assignment.setVariable("on")
        assignment.setMath(libsbml.parseL3Formula("1"))
    runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = rtol, atol
    runner.timeCourseSelections = list(STATES)
    ids = runner.model.getGlobalParameterIds()
    positions = np.array([ids.index(name) for name in (*NAMES, "on")], dtype=np.int32)

    def solve(p: np.ndarray) -> np.ndarray:
        runner.reset()
        runner.model.setGlobalParameterValues(positions, np.append(p, not switch))
        return np.array(runner.simulate(TIMES[0], TIMES[-1], len(TIMES)))

    return solve
