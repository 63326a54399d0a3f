"""The printed formulas, solved by SciPy and set against finite differences."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import compartc
from compartc.optimize.control.strategies import Strategy, with_increments
from optimize.problems import TWO, VACCINATION

AIM = "integral(I + 1500 * u^2 + 500 * v^2 + 100 * u * v) + final(I)^2 / 5"


def test_the_printed_adjoints_are_slopes_of_the_objective():
    model = compartc.loads(TWO)
    found = model.control("u,v", minimize=AIM)
    derived, edges = found.pontryagin, [*found["t"], 60]

    def value(formula, **names):
        names |= {"beta": 0.4, "final": lambda _: run["I"][-1], "exp": math.exp}
        for name, definition in derived["definitions"].items():
            names[name] = eval(definition, names)
        return eval(formula.replace("^", "**"), names)

    def rates(t, y, controls):
        names = dict(zip(["S", "I", "R", *derived["adjoints"]], y, strict=True)) | controls
        force = 0.4 * y[1] / y[:3].sum()
        own = [
            -(force + controls["u"]) * y[0],
            force * y[0] - (0.12 + controls["v"]) * y[1],
            (0.1 + controls["v"]) * y[1] + controls["u"] * y[0],
        ]
        return own + [value(x, **names) for x in derived["adjoints"].values()]

    run = model.simulate(schedule=found, times=edges)
    adjoints = [value(x, I=0, S=1, R=0) for x in derived["end_conditions"].values()]
    for k in reversed(range(len(found))):
        controls, state = {x: found[x][k] for x in "uv"}, [run[x][k + 1] for x in "SIR"]
        path = solve_ivp(
            rates,
            (edges[k + 1], edges[k]),
            [*state, *adjoints],
            args=(controls,),
            rtol=1e-9,
            dense_output=True,
        )
        adjoints, middle = (
            path.y[3:, -1],
            dict(zip(["S", "I", "R", *derived["adjoints"]], path.sol(path.t[[0, -1]].mean()), strict=True)),
        )
        for name, rule in derived["controls"].items():
            assert value(rule["formula"], **middle, **controls) == pytest.approx(controls[name], abs=1e-3)
    starts = {"S": 990, "I": 10, "R": 0}
    slopes = [
        np.diff(model.sweep(AIM, {x: [y - 0.01, y + 0.01]}, schedule=found)[AIM])[0] / 0.02
        for x, y in starts.items()
    ]
    assert adjoints == pytest.approx(slopes, rel=1e-4)
    assert list(derived["initial_adjoints"].values()) == pytest.approx(slopes, rel=1e-4)


@pytest.mark.parametrize("clock", ["", " discrete"])
def test_adjoints_pass_through_events_and_kinks(clock):
    spec = VACCINATION.replace("to 100", f"to 60{clock}").replace(
        "@ 0.1", ": min(0.1 * I, 0.012 + 0.02 * sqrt(I)) + 0.01 * I * exp(-abs(S - 2))"
    )
    model, objective_text = (
        compartc.loads(spec + "at 0 every 25: S -> I : 0.1 * S^2"),
        "integral(I + 50 * u^2) + value(I, 25) * final(S)",
    )
    found = model.control("u", minimize=objective_text, every=15)
    slopes = [
        np.diff(model.sweep(objective_text, {x: [y - 1e-4, y + 1e-4]}, schedule=found)[objective_text])[0]
        / 2e-4
        for x, y in (("S", 0.99), ("I", 0.01))
    ]
    assert list(found.pontryagin["initial_adjoints"].values()) == pytest.approx(slopes, rel=5e-3)


def test_the_residual_notices_a_wrong_equation():
    from compartc.optimize.control.adjoint_check import check

    found = compartc.loads(VACCINATION).control("u", minimize="integral(I + 50 * u^2)", every=10)._solution
    assert found.residual < 1e-7
    adjoints = found.conditions.adjoints
    adjoints["S"] = adjoints["S"].operands[0]
    assert check(found.conditions, found.result.solution, found.search.bounds).gap > 1e-2


def test_a_multiplier_is_the_worth_of_its_limit():
    model = compartc.loads(VACCINATION)
    low, middle, high = (
        model.control("u", minimize="integral(I)", subject_to=f"integral(u^2) <= {x}", every=10)
        for x in (0.0199, 0.02, 0.0201)
    )
    assert middle.pontryagin["multipliers"]["nu"] == pytest.approx(
        (low.objective - high.objective) / 2e-4, rel=2e-3
    )


def test_strategies_add_up():
    model = compartc.loads(TWO.replace("@ force", "@ force as cases"))
    rows = {x["strategy"]: x for x in model.control("u,v", minimize=AIM, every=20).strategies}
    assert set(rows) == {"no control", "best constants", "u alone", "v alone", "all together"}
    alone, measures = (
        model.control("v", minimize=AIM, every=20),
        ["final(cumulative(cases))", "integral(500 * v^2)"],
    )
    none, (cases, cost) = (
        model.sweep(measures, params={"v": 0})[measures[0]][0],
        (model.sweep(measures, schedule=alone)[x][0] for x in measures),
    )
    assert [rows["v alone"][x] for x in ("averted", "cost", "acer")] == pytest.approx(
        [none - cases, cost, cost / (none - cases)], rel=1e-4
    )
    assert min(rows.values(), key=lambda x: x["objective"])["strategy"] == "all together"


@pytest.mark.parametrize("seed", range(30))
def test_the_undominated_are_those_that_some_price_would_choose(seed):
    points = np.vstack([[0, 0], np.random.default_rng(seed).uniform([0, -0.2], 1, (6, 2))])
    rows = with_increments([Strategy("", 0, True, 0, averted, cost, 0) for cost, averted in points])
    chosen = {
        int((price * points[:, 1] - points[:, 0]).argmax()) for price in np.geomspace(1e-5, 1e5, 20_000)
    }
    assert {k for k, x in enumerate(rows) if not x.dominated} == chosen
    for k, row in enumerate(rows):
        assert (row.dominated == "strongly") == any(c < points[k, 0] and a > points[k, 1] for c, a in points)
    steps = np.diff(points[order := sorted(chosen, key=lambda k: points[k, 0])], axis=0)
    assert [rows[k].icer for k in order[1:]] == pytest.approx(steps[:, 0] / steps[:, 1])
