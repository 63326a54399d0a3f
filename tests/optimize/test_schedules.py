"""Answers against known optima, and against other schedules."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import compartc
from optimize.problems import AGES, LOCKDOWN, TWO, VACCINATION


def codes(found):
    return [x.code for x in found.warnings]


def measured(model, measures, schedule, **more):
    table = model.sweep(measures, schedule=schedule, **more)
    return [table[x][0] for x in measures]


def test_quadratic_cost():
    found = compartc.loads(VACCINATION).control("u", minimize="integral(I + 50 * u^2)")
    assert found.objective == pytest.approx(5.86206, rel=4e-5)

    def rates(t, y, u):
        return [-0.4 * y[0] * y[1] - u * y[0], 0.4 * y[0] * y[1] - 0.1 * y[1], y[1] + 50 * u**2]

    y = [0.99, 0.01, 0]
    for start, end, u in zip(found["t"], [*found["t"][1:], 100], found["u"], strict=True):
        y = solve_ivp(rates, (start, end), y, args=(u,), rtol=1e-10, atol=1e-12).y[:, -1]
    assert found.objective == pytest.approx(y[2], rel=1e-7)
    assert codes(found) == []


def test_bang_bang():
    found = compartc.loads(VACCINATION).control("u", minimize="integral(I + 2 * u)")
    assert found.objective == pytest.approx(5.699717, rel=4e-5)
    assert (found["u"][0], found["u"][-1]) == (0.05, 0)
    assert np.count_nonzero((found["u"] > 0) & (found["u"] < 0.05)) <= 1
    assert found.pontryagin["controls"]["u"]["switching_function"] == "2 - S * lambda_S"


def test_a_cap_holds_between_the_points_too():
    model = compartc.loads(LOCKDOWN)
    found = model.control("u", minimize="integral(u^2)", subject_to="peak(I) <= 0.05")
    assert found.objective == pytest.approx(24.6995, rel=4e-5)
    assert 0.04999 < model.simulate(schedule=found, step=0.01)["I"].max() <= 0.05
    assert found.constraints[0]["binds"]
    assert found.pontryagin["residual"] < 1e-6


def test_jakarta():
    model = compartc.load("jakarta_seirdv")
    found = model.control("v", minimize="final(D)", subject_to="cost <= budget")
    assert found.objective == pytest.approx(0.366947, rel=1e-5)
    assert found.constraints[0]["value"] <= 3e12
    assert not found["v"][found["t"] < 337].any()
    rows = {x["strategy"]: x for x in found.strategies}
    assert rows["best constants"]["objective"] == pytest.approx(0.436601, rel=1e-5)
    assert rows["no control"]["objective"] == pytest.approx(0.557137, rel=1e-5)
    assert rows["best constants"]["dominated"] == "strongly"


def test_riccati():
    spec = (
        "time 0 to 5\ncompartments x = 1, y = -0.5\nparam u = 0 in [-20, 20]\ndx/dt = y\ndy/dt = 0.5 * x - "
        "0.2 * y + u"
    )
    found = compartc.loads(spec).control(
        "u", minimize="integral(x^2 + 0.5 * y^2 + 0.3 * u^2) + 2 * final(x)^2"
    )
    A, B, Q = np.array([[0, 1], [0.5, -0.2]]), np.array([[0], [1]]), np.diag([1, 0.5])

    def riccati(_, P):
        P = P.reshape(2, 2)
        return -(A.T @ P + P @ A - P @ B @ B.T @ P / 0.3 + Q).ravel()

    P, start = (
        solve_ivp(riccati, (5, 0), [2, 0, 0, 0], rtol=1e-11, atol=1e-12).y[:, -1].reshape(2, 2),
        np.array([1, -0.5]),
    )
    assert found.objective == pytest.approx(start @ P @ start, rel=5e-5)
    assert list(found.pontryagin["initial_adjoints"].values()) == pytest.approx(2 * P @ start, rel=3e-4)


def test_an_end_value():
    spec = "time 0 to 2\ncompartments x = 1\nparam u = 0 in [-5, 5]\ndx/dt = u - x"
    found = compartc.loads(spec).control("u", minimize="integral(u^2)", subject_to="final(x) == 2")
    assert found.objective == pytest.approx(2 * (2 - np.exp(-2)) ** 2 / (1 - np.exp(-4)), rel=5e-5)
    assert found.constraints[0]["value"] == pytest.approx(2, rel=1e-7)


def test_discrete_time_equals_a_direct_search():
    model = compartc.loads(VACCINATION.replace("time 0 to 100", "time 0 to 24 step 2 discrete"))
    found = model.control("u", minimize="integral(I + 50 * u^2) + 3 * final(I)")

    def objective(controls):
        S, I, total = 0.99, 0.01, 0
        for u in controls / 20:
            S, I, total = S - 2 * S * (0.4 * I + u), I + 2 * I * (0.4 * S - 0.1), total + 2 * (I + 50 * u**2)
        return total + 3 * I

    best = minimize(objective, np.full(12, 0.5), bounds=[(0, 1)] * 12, tol=1e-14)
    assert found.objective == pytest.approx(best.fun, rel=1e-7)
    assert found["u"] == pytest.approx(best.x / 20, abs=2e-5)
    assert found.pontryagin["residual"] < 1e-6


FEATURES = {
    "switch": (
        VACCINATION.replace("@ u", "@ (if mod(t, 30) < 17.3 then u else 0)"),
        "u",
        "final(R) - final(cumulative(doses))",
        "integral(u) <= 0.8",
    ),
    "events": (
        VACCINATION.replace("0.4 *", "b *")
        + "param b = 0.3, c = 2 * b\nI -> @ c / 50\n"
        + "at 13.5: b = 0.15\nat 10 every 25: S -> I : 0.02 * S\nwhen t > 60: b = 2 * b",
        "u",
        "integral(I) + value(I, 41)",
        "final(cumulative(doses)) <= 0.3",
    ),
    "pulses": (
        VACCINATION.replace("S -> R @ u as doses", "at 0 every 20: S -> R : 10 * u * S"),
        "u",
        "integral(I + 20 * u^2)",
        "peak(I) <= 0.2",
    ),
    "strata": (AGES, "v", "final(sum(D))", "peak(sum(v[a] * S[a] for a in age)) <= 8000"),
    "least peak": (TWO, "u,v", "peak(I)", "integral(u + v) <= 3"),
    "discrete": (
        TWO.replace("to 60", "to 56 discrete") + "at 20: S -> I : 0.05 * S",
        "u,v",
        "integral(I) + 10 * peak(I)",
        "integral(u + v) <= 3",
    ),
}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.slow(every=3)
def test_no_other_schedule_does_better(feature):
    spec, vary, aim, limit = FEATURES[feature]
    model, (subject, cap) = compartc.loads(spec), limit.split(" <= ")
    found = model.control(vary, minimize=aim, subject_to=limit, every=14)
    assert (codes(found), set(np.diff(found["t"]))) == ([], {14})
    assert found.pontryagin["residual"] < 1e-6
    objective, spent = measured(model, [aim, subject], found)
    assert objective == pytest.approx(found.objective, rel=1e-7)
    assert spent <= float(cap) * (1 + 1e-7)
    generator, names, tried = np.random.default_rng(1), found.columns[1:], 0
    highest = {x: 0.05 if "u,v" not in vary else {"u": 0.1, "v": 0.3}[x] for x in names}
    for _ in range(40):
        reach, shrink = generator.choice([0.01, 0.1, 0.5]), generator.uniform(0.85, 1.05)
        other = {
            x: (
                shrink * found[x]
                + reach * highest[x] * generator.normal(size=len(found)) * generator.random()
            ).clip(0, highest[x])
            for x in names
        }
        value, spent = measured(model, [aim, subject], other | {"t": found["t"]})
        tried += spent <= float(cap)
        assert spent > float(cap) or value >= found.objective * (1 - 1e-6)
    assert tried > 2


@pytest.mark.parametrize(
    "aim", ["integral(I + 50 * u^2)", "integral((u - 0.02)^2)", "integral(I)", "integral(u^2)"]
)
def test_it_is_never_worse_than_the_best_constants(aim):
    model = compartc.loads(VACCINATION)
    assert (
        model.control("u", minimize=aim, every=10).objective
        <= model.optimize("u", minimize=aim).objective * (1 + 1e-8) + 1e-14
    )


def test_an_input_and_a_schedule_act_alike(tmp_path):
    (tmp_path / "b.csv").write_text("t,b\n0,0.4\n11.3,0.1\n40,0.5\n")
    (tmp_path / "m.comp").write_text(VACCINATION.replace("0.4 *", "b *") + 'input b = read("b.csv", "b")')
    aim = {"minimize": "integral(I + 50 * u^2)", "every": 20}
    by_input = compartc.load(tmp_path / "m.comp").control("u", **aim)
    by_schedule = compartc.loads(VACCINATION.replace("0.4 *", "b *") + "param b = 0.3").control(
        "u", schedule=tmp_path / "b.csv", **aim
    )
    assert by_input.objective == pytest.approx(by_schedule.objective, rel=1e-7)
    assert codes(by_input) == codes(by_schedule) == []


def test_maximising_mirrors_minimising():
    model = compartc.loads(VACCINATION)
    least = model.control("u", minimize="integral(incidence(infection)) + 20 * integral(u^2)", every=20)
    most = model.control("u", maximize="1e3 - final(cumulative(infection)) - 20 * integral(u^2)", every=20)
    assert 1e3 - most.objective == pytest.approx(least.objective, rel=1e-5)
    assert [x["cost"] for x in most.strategies] == pytest.approx(
        [x["cost"] for x in least.strategies], rel=1e-3
    )


def test_no_control_may_be_the_present_value():
    spec = LOCKDOWN.replace("0.3 * (1 - u)", "beta").replace("u = 0 in [0, 0.8]", "beta = 0.3 in [0, 0.3]")
    found = compartc.loads(spec).control("beta", minimize="integral(I + (0.3 - beta)^2)", every=50)
    assert found.strategies[0]["infections"] == pytest.approx(0.9312, abs=1e-4)
    assert found.strategies[0]["cost"] == 0


def test_one_case_in_sixty_million():
    spec = (
        "time 0 to 260\ncompartments S = 6e7 - 100, I = 100\nparam u = 0 in [0, 0.8]\nS -> I : 0.3 * (1 - "
        "u) * S * I / 6e7\nI -> @ 0.1"
    )
    found = compartc.loads(spec).control("u", minimize="integral(u^2)", subject_to="final(I) <= 1")
    # No control for 100 days and then 0.6989 costs 78.15.
    assert (found.objective < 78.15, found.constraints[0]["binds"], codes(found)) == (True, True, [])
    assert all(x["feasible"] for x in found.strategies[1:])


def steered(end):
    """Every constant guess grows as exp(t). By Riccati's equation, a long run costs 1 + sqrt(2)."""
    model = compartc.loads(f"time 0 to {end}\ncompartments x = 1\nparam u = 0\ndx/dt = x + u")
    return model.control("u=-10:10", minimize="integral(x^2 + u^2)")


@pytest.mark.parametrize("end", [6, 10])
def test_an_objective_far_below_every_guess_is_as_accurate(end):
    found = steered(end)
    assert (found.objective, codes(found)) == (pytest.approx(1 + np.sqrt(2), rel=1e-4), [])


def test_a_discrete_objective_far_below_every_guess_is_as_accurate():
    model = compartc.loads("time 0 to 15 discrete\ncompartments x = 1\nparam u = 0\n-> x : x + u")
    found = model.control("u=-10:10", minimize="integral(x^2 + u^2)")
    assert found.objective == pytest.approx(2 + np.sqrt(5), rel=1e-4)  # P = 1 + 4 P / (1 + P)


@pytest.mark.parametrize("weight", [1e-8, 1e-12])
def test_cheap_tracking_costs_what_it_should(weight):
    model = compartc.loads("time 0 to 40 discrete\ncompartments x = 0\nparam u = 0\ndx/dt = u - x")
    found = model.control("u=0:1e4", minimize=f"integral((x - t^2)^2 + {weight} * u^2)")
    least = sum(t**4 for t in range(40)) * weight / (1 + weight)
    assert (found.objective, codes(found)) == (pytest.approx(least, rel=1e-4), [])


@pytest.mark.parametrize(("clock", "least"), [("", 1e9 * np.exp(-30)), ("discrete", 1e9 * 0.5**60)])
def test_no_constant_beats_the_best_schedule(clock, least):
    model = compartc.loads(f"time 0 to 60 {clock}\ncompartments I = 1e9\nparam u = 0\ndI/dt = (0.5 - u) * I")
    assert model.control("u=0:1", minimize="final(I)").objective == pytest.approx(least, rel=1e-6, abs=0)


@pytest.mark.parametrize("end", [30, 50])
def test_an_answer_that_its_run_does_not_bear_out_is_doubted(end):
    found = steered(end)
    assert found.objective == pytest.approx(1 + np.sqrt(2), rel=1e-3) or "W609" in codes(found)
