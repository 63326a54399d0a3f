"""Parameters that follow a table over time."""

import itertools
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support import failure_of, read_csv

import compartc

SIR = """
time 0 to 40
param beta = 0.5, gamma = 0.2, force = beta / 1000, I0 = 10
compartments S = 990, I = I0
S -> I @ force * I
I -> @ gamma
output beta, Rt
scenario half: beta = beta / 2
scenario fixed: beta = 0.3
"""
STEPS = {"t": [0, 10, 20.5], "beta": [0.6, 0.1, 0.4]}


def by_scipy(times, rates, I0=10):
    y = [990, I0]
    for span, (beta, gamma) in zip(itertools.pairwise([*times, 40]), rates, strict=True):
        args = {"args": (beta / 1000, gamma), "rtol": 1e-11, "atol": 1e-11}
        y = solve_ivp(lambda _, y, b, g: [-b * y[0] * y[1], b * y[0] * y[1] - g * y[1]], span, y, **args).y[
            :, -1
        ]
    return y


@pytest.mark.parametrize("seed", range(3))
def test_any_rows_against_scipy(backend, seed):
    random, model = np.random.default_rng(seed), compartc.loads(SIR)
    times = np.sort([0, *random.uniform(0, 40, 3**seed + 1)])
    rates = random.uniform(0.05, 0.8, (len(times), 2))
    schedule = {"t": times, "beta": rates[:, 0], "gamma": rates[:, 1], "I0": np.full(len(times), 4)}
    for scenario, factors in ((None, [1, 1]), ("half", [0.5, 1])):
        run = model.simulate(schedule=schedule, scenario=scenario, backend=backend)
        assert_allclose([run["S"][-1], run["I"][-1]], by_scipy(times, rates * factors, 4), rtol=1e-6)
        beta, gamma = (rates * factors)[np.searchsorted(times, run.t, side="right") - 1].T
        assert_allclose([run["beta"], run["Rt"]], [beta, beta / gamma * run["S"] / 1000], rtol=1e-9)


def test_other_rows_compile_nothing(monkeypatch):
    model = compartc.loads(SIR)
    model.simulate(schedule=STEPS, backend="numpy")
    monkeypatch.setattr("compartc.codegen.program.Program._load_module", None)
    run = model.simulate(schedule={"t": range(40), "beta": np.linspace(0.5, 0.1, 40)}, backend="numpy")
    assert run["beta"][-1] == 0.1


def test_strata_events_and_discrete_time():
    model = compartc.loads(
        "time 0 to 6 discrete\nindex g = a, b\nparam r[g] = "
        "1\ncompartments X[g]\n-> X[i] : r[i]\nat 5: r[b] = 100"
    )
    run = model.simulate({"r[a]": 2}, schedule={"t": [0, 1.5, 4], "r[b]": [10, 20, 30]})
    assert run["X"][-1].tolist() == [12, 10 + 10 + 20 + 20 + 30 + 100]
    assert model.simulate(schedule={"t": [0, 3], "r": [0, 1]})["X[a]"][-1] == 3


def test_stochastic_runs_follow_it():
    model = compartc.loads("time 0 to 10\nparam r = 1\ncompartments X\n-> X : r")
    schedule = {"t": [0, 4, 6], "r": [0, 10, 0]}
    counts = model.ensemble(schedule=schedule, method="ssa", runs=200, seed=1, backend="numpy")["X"]
    assert not counts[:, 4].any() and (counts[:, 6] == counts[:, 10]).all()
    assert counts[:, -1].mean() == pytest.approx(20, abs=3 * np.sqrt(20 / 200))


def test_measures_take_the_values_of_their_time():
    found = compartc.loads(SIR).sweep(
        ["R0", "final(S)", "dfe(S) * force"], {"gamma": [0.2]}, schedule=STEPS, at=15
    )
    assert found["R0"] == pytest.approx(0.1 / 0.2)
    assert found["dfe(S) * force"] == pytest.approx(0.1)
    assert found["final(S)"] == pytest.approx(by_scipy(STEPS["t"], [(x, 0.2) for x in STEPS["beta"]])[0])


def test_it_overrides_a_file_and_its_result_repeats(cli, tmp_path):
    (tmp_path / "m.comp").write_text(SIR)
    (tmp_path / "s.csv").write_text("t,beta\n0,0.6\n10,0.1\n")
    (tmp_path / "p.json").write_text('{"beta": 9, "gamma": 0.3}')
    code, out, _ = cli("run", "m.comp", "--schedule", "s.csv", "--params", "p.json", "--json")
    assert code == 0 and "`" not in out
    (tmp_path / "first.json").write_text(out)
    again = read_csv(cli("run", "m.comp", "--schedule", "s.csv", "--params", "first.json")[1])
    assert again["S"] == json.loads(out)["columns"]["S"]
    assert again["S"][-1] == pytest.approx(by_scipy([0, 10], [(0.6, 0.3), (0.1, 0.3)])[0])


@pytest.mark.parametrize(
    ("schedule", "params", "words"),
    [
        ({"t": [0, 1], "bta": [1, 2]}, None, "did you mean `beta`"),
        ({"t": [0, 1], "S": [1, 2]}, None, "is a compartment"),
        ({"t": [0, 1]}, None, "no column for a parameter"),
        ({"beta": [1, 3, 2]}, None, "no column of times"),
        (STEPS, {"beta": 0.2}, "follows a schedule"),
        ({"t": [0, 10], "I0": [5, 50]}, None, "only sets initial values"),
        ({"t": [0, 5, 5], "beta": [1, 2, 3]}, None, "hint: keep one row"),
    ],
)
def test_errors(schedule, params, words):
    assert words in str(failure_of(compartc.loads(SIR).simulate, params, schedule=schedule))


def test_warnings():
    model = compartc.loads(SIR)
    assert "anew" in model.simulate(schedule=STEPS, scenario="fixed").warnings[0].message
    assert "from the start too" in model.simulate(schedule={"t": [5, 9], "beta": [1, 2]}).warnings[0].message


def test_a_period_that_ends_is_told_of():
    model = compartc.loads(SIR.replace("to 40", "to 40 from 2024-01-01"))
    periods = {"start": ["2024-01-01", "2024-01-11"], "end": ["2024-01-10", "2024-01-20"], "beta": [0.6, 0.1]}
    assert "stays at 0.1 after this period" in model.simulate(schedule=periods).warnings[0].message
    periods["end"][1] = "2024-02-10"
    assert not model.simulate(schedule=periods).warnings


def test_a_schedule_is_no_pulse():
    (warning,) = compartc.loads(SIR).sweep("R0", {"gamma": [0.1, 0.2]}, schedule=STEPS).warnings
    assert "the schedule changes `beta` later" in warning.message


@pytest.fixture(scope="module")
def locked():
    text = SIR.replace("force * I", "(1 - cut) * force * I as new_cases") + "param cut = 0\n"
    model = compartc.loads(
        text + "observe cases ~ poisson(incidence(new_cases))\noutput n = incidence(new_cases)"
    )
    cut = {"t": [0, 10.5], "cut": [0, 0.5]}
    run = model.simulate(schedule=cut, until=21)
    return model, cut, {"t": run.t[1:], "cases": run["n"][1:].round()}, run


@pytest.mark.parametrize("suffix", [".json", ".csv"])
@pytest.mark.slow(every=3)
def test_a_result_remembers_that_it_had_one(locked, tmp_path, suffix):
    model, cut, data, run = locked
    fit = model.fit(data, "beta", schedule=cut, starts=1)
    fit.save(tmp_path / f"fit{suffix}")
    model.sample(data, "beta", schedule=cut, starts=1, samples=100).save(tmp_path / f"draws{suffix}")
    givens = [
        {"defaults": x} for x in (tmp_path / f"fit{suffix}", fit.parameters, fit.estimates, run.parameters)
    ]
    for given in [*givens, {"draws": tmp_path / f"draws{suffix}"}]:
        without, again = (
            model.sweep("final(S)", scenarios=["default"], **given, **x) for x in ({}, {"schedule": cut})
        )
        assert "`cut` changing over time" in without.warnings[0].message and not again.warnings


def test_a_varying_fit_holds_the_schedule_that_it_was_given(locked):
    model, cut, data, run = locked
    fit = model.fit(data, varying="beta", every=7, schedule=cut, starts=1)
    again = model.simulate(schedule=fit, until=21)
    assert again["S"] == pytest.approx(run["S"], rel=0.01) and not again.warnings


def test_a_varying_fit_is_no_set_of_defaults(locked):
    model, _, data, _ = locked
    fit = model.fit(data, "gamma", varying="beta", every=7, starts=1)
    assert "`beta` changing over time" in model.simulate(defaults=fit.parameters).warnings[0].message
    bare = model.fit(data, varying="beta", every=7, starts=1)
    assert "`beta` changing over time" in model.simulate(defaults=bare.parameters).warnings[0].message
    assert "only sets initial" in failure_of(model.fit, data, varying="I0", every=7).message
    halved = compartc.loads(SIR + "at 9: beta = beta / 2")
    assert "this event sets it" in failure_of(halved.fit, data, varying="beta", every=7).message


@pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
@pytest.mark.parametrize("measure", ["R0", "periodic_R0()", "elasticity(gamma)"])
def test_an_analysis_names_a_column_that_changes_later(measure):
    model = compartc.loads(SIR + "param shown = 1\noutput seen = shown * I")
    schedule = STEPS | {"gamma": [0.2] * 3, "shown": [1, 2, 3]}
    for time, beta in ((0, 0.6), (15, 0.1), (20.5, 0.4)):
        found = model.sweep(measure, {"I0": [10]}, schedule=schedule, at=time)
        assert found[measure] == pytest.approx([beta / 0.2 if "R0" in measure else -1], rel=1e-5)
        told = [x.message for x in found.warnings]
        assert told == [f"time is frozen at t = {time}, but the schedule changes `beta` later"] * (time < 20)


@pytest.mark.slow
def test_a_report_names_it_too(cli, tmp_path):
    (tmp_path / "m.comp").write_text(SIR)
    (tmp_path / "s.csv").write_text("t,beta\n0,0.1\n10,0.6\n")
    assert (
        "the schedule changes `beta` later"
        in cli("report", "m.comp", "--schedule", "s.csv", "-o", "m.html")[2]
    )
    assert "Caution: time is frozen" in (tmp_path / "m.html").read_text()
