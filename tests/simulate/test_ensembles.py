import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import failure_of, module_of

import compartc

# A switch in time, one on the state, events of both kinds, and parameters that make it stiff or fail.
SPEC = """
time 0 to 120 step 4
param beta = 0.3, day = 30, alarm = 0.05, fast = 0.1, power = 0, drain = 0, closed = 0
compartments S = 0.99, I = 0.01, R, A = 1, B, X = 1
S -> I : beta * (1 - 0.4 * closed) * S * I  as infection
I -> R @ if I > 0.08 then 0.101 else 0.1
S -> R @ if t > day then 0.004 else 0
A -> B @ fast
B -> A @ fast * (1 + I)
-> X : power * X^2
X -> : drain
when I > alarm: closed = 1
at day + 10 every 25: S -> R : 0.05 * S
output cases = incidence(infection)
output contact = beta * (1 - 0.4 * closed)
"""
NAMES = ("S", "I", "R", "A", "X", "cases", "contact")


@pytest.fixture(scope="module")
def model():
    return compartc.loads(SPEC)


def draws(count):
    ranges = {"beta": (0.05, 0.6), "day": (5, 60), "alarm": (0.02, 0.2), "I": (1e-4, 0.015)}
    return {x: np.random.default_rng(k).uniform(*span, count) for k, (x, span) in enumerate(ranges.items())}


def assert_as_alone(model, values, runs, members, backend):
    for k in members:
        alone = model.simulate({name: value[k] for name, value in values.items()}, backend=backend)
        for name in NAMES:
            assert_allclose(runs[name][k], alone[name], rtol=1e-6, atol=1e-12)


def test_each_member_agrees_with_its_own_run(model, backend):
    values = draws(count := 53 if backend == "numba" else 3)
    runs = model.ensemble(values, backend=backend)
    assert runs["S"].shape == (count, 31)
    assert set(runs.status) == {"ok"}
    assert_as_alone(model, values, runs, range(count), backend)


def test_switches_and_events_stay_in_the_lanes(model):
    solver = model._runner.program.compiled("numba").solver
    solver._idle_lanes.clear()
    assert np.isfinite(model.ensemble(draws(100), backend="numba", threads=1)["S"]).all()
    assert not any(solver._idle_lanes[0][0].steppers)


def test_a_member_in_trouble_spoils_no_other(model):
    values = draws(20) | {"fast": np.full(20, 0.1), "power": np.zeros(20), "drain": np.zeros(20)}
    values["fast"][3], values["power"][7], values["drain"][18] = 1e7, 0.1, 0.05
    with pytest.warns(compartc.CompartcWarning):
        runs = model.ensemble(values, backend="numba")
    assert {k: x for k, x in enumerate(runs.status) if x != "ok"} == {7: "failed", 18: "negative"}
    assert np.isnan(runs["S"][7]).all()
    assert np.isnan(runs["contact"][7]).all()
    assert "in member 7" in runs.warnings[0].message
    assert_as_alone(model, values, runs, set(range(20)) - {7}, "numba")


@pytest.mark.parametrize(
    ("drain", "first"), [([0, 0, 0, 20], "1, `S` starts"), ([20, 0, 0, 0], "0, `X` goes")]
)
def test_a_member_that_starts_negative_is_not_ok(drain, first):
    model = compartc.loads(
        "time 0 to 1\nparam I0 = 1, drain = 0\ncompartments S = 100 - I0, X = 10\nS -> @ 1\nX -> : drain"
    )
    values = {"I0": np.array([10, 120, 100, 10]), "drain": np.array(drain)}
    with pytest.warns(compartc.CompartcWarning, match=f"2 of 4 members went negative; in member {first}"):
        runs = model.ensemble(values, backend="numpy")
    assert_array_equal(runs.status == "negative", (values["I0"] > 100) | (values["drain"] > 10))
    assert_allclose(runs["S"][:, -1], (100 - values["I0"]) / np.e)


def test_results_do_not_depend_on_the_threads(model):
    one, three = (model.ensemble(draws(1700), backend="numba", threads=count) for count in (1, 3))
    assert_array_equal(one["I"], three["I"])


def test_summaries_against_closed_forms(backend):
    beta = np.linspace(0.15, 0.9, 700 if backend == "numba" else 3)
    names = [
        "peak(I)",
        "value(I, 0) / N",
        "integral(gamma * I) - final(R)",
        "first_time(I > 100)",
        "final(S)",
    ]
    runs = compartc.load("sir").ensemble({"beta": beta}, summaries=names, until=2000, backend=backend)
    threshold = 1000 * 0.1 / beta
    peak = 1000 - threshold * (1 + np.log(999 / threshold))
    assert_allclose(runs["peak(I)"], peak, rtol=1e-7)
    assert_allclose(runs["value(I, 0) / N"], 0.001)
    assert_allclose(runs[names[2]], 0, atol=1e-5)
    assert_array_equal(np.isnan(runs["first_time(I > 100)"]), peak < 100)
    assert_allclose(runs["final(S)"], 999 * np.exp((runs["final(S)"] - 1000) / threshold), rtol=1e-6)


def test_summaries_that_need_rows_or_the_analysis():
    sir, values = compartc.load("sir"), {"beta": [0.2, 0.5]}
    runs = sir.ensemble(values, summaries=["R0", "peak(cases)"], step=7, backend="numpy")
    assert_allclose(runs["R0"], [2, 5])
    assert_allclose(runs["peak(cases)"], sir.ensemble(values, step=7, backend="numpy")["cases"].max(axis=1))


def test_members_with_strata(backend):
    model, pop = compartc.load("age_seir"), np.array([[1e4, 2e4, 3e4], [5e4, 1e3, 0]])
    values = {"pop": pop, "severity[senior]": [0.1, 0.3], "contacts": 4}
    runs = model.ensemble(values, backend=backend)
    finals = model.ensemble(values, summaries="final(sum(R)) / sum(pop)", backend="numpy")
    for k in range(2):
        alone = model.simulate({"pop": pop[k], "severity[senior]": [0.1, 0.3][k], "contacts": 4})
        assert_allclose(runs["H"][k], alone["H"], rtol=1e-6)
        assert_allclose(runs["cases[child]"][k], alone["cases[child]"], atol=1e-3)
        assert finals[finals.columns[0]][k] == pytest.approx(alone["R"][-1].sum() / pop[k].sum())


def test_the_ensemble_of_a_generated_module():
    module = module_of(compartc.loads("param k = 1\ncompartments X = k\n-> X : k * X^2"))
    with pytest.warns(RuntimeWarning, match="member 1"):
        rows = module.ensemble([0, 0.5], module.parameters(k=[1, 2, -1]))
    assert_allclose(rows[:, 1, 0], [2, np.nan, -2])


@pytest.mark.parametrize(
    ("values", "options", "code"),
    [
        ({"beta": 0.3}, {}, "E504"),
        ({"beta": []}, {}, "E504"),
        ({"beta": [1, 2], "gamma": [1, 2, 3]}, {}, "E504"),
        ({"beta": [[1, 2]]}, {}, "E504"),
        ({"beta": [1, np.inf]}, {}, "E504"),
        ({"beta": [1]}, {"threads": 0}, "E505"),
        ({"beta": [1]}, {"summaries": ["peak(Q)"]}, "E201"),
        ({"beta": [1]}, {"summaries": ["peak(I)"], "times": [3]}, "E505"),
    ],
)
def test_bad_requests(values, options, code):
    assert failure_of(compartc.load("sir").ensemble, values, **options).code == code


def test_the_outputs_of_strata_are_each_member_s_own():
    model = compartc.load("age_seir")
    name = next(x for x, value in model.parameters.items() if not np.ndim(value) and 0 < value < 2)
    values = model.parameters[name] * np.linspace(0.8, 1.2, 150)
    runs = model.ensemble({name: values}, times=[3, 10, 40], backend="numba")
    for k in (0, 1, 149):
        alone = model.simulate({name: values[k]}, times=[3, 10, 40], backend="numpy")
        for output in model.outputs:
            assert_allclose(runs[output][k], alone[output], rtol=1e-6)
