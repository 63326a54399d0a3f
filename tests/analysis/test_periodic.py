"""The periodic R0, against closed forms and long runs."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import FAULTS

import compartc

pytestmark = pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
SEIR = """
compartments S = 1, E, I = 1e-6, R
param b = 0.12, a = 0.8, sigma = 0.02, gamma = 0.1, mu = 0.001
-> S : mu
S -> E @ {} * I
E -> I @ sigma
I -> R @ gamma
S, E, I, R -> @ mu
"""
SEASONAL = SEIR.format("b * (1 + a * cos(2 * pi * t / 365))")
SIS = "compartments S = 1, I = 1e-9\nparam b = 0.3, g = 0.1\nI -> S @ g\ndfe S = 1\n"


def test_the_seasonal_seir():
    model = compartc.loads(SEASONAL)
    periodic = model.analyze().periodic
    assert (periodic.period, periodic.value) == pytest.approx((365, 1.0775591), rel=1e-7)
    assert periodic.elasticities["b"] == pytest.approx(1, abs=1e-4)
    assert periodic.critical_values["b"] == pytest.approx(0.12 / 1.0775591, rel=1e-6)
    flat = model.analyze({"a": 0})
    assert flat.periodic.value == pytest.approx(flat.r0.value, rel=1e-8)
    assert compartc.load("seir").analyze().periodic is None


def test_it_is_below_1_exactly_when_a_long_run_dies_out():
    model, rng = compartc.loads(SEASONAL), np.random.default_rng(5)
    values = {"b": rng.uniform(0.09, 0.14, 8), "a": rng.uniform(0, 1, 8), "sigma": rng.uniform(0.01, 0.3, 8)}
    thresholds = model.ensemble(values, summaries=["periodic_R0()"])["periodic_R0()"]
    for b, a, sigma, threshold in zip(*values.values(), thresholds, strict=True):

        def linear(t, y, b=b, a=a, sigma=sigma):
            force = b * (1 + a * math.cos(2 * math.pi * t / 365))
            return [force * y[1] - (sigma + 0.001) * y[0], sigma * y[0] - 0.101 * y[1]]

        run = solve_ivp(linear, (0, 1460), [1, 1], t_eval=[1095, 1460], rtol=1e-8, atol=1e-30)
        assert (run.y[1, 1] > run.y[1, 0]) == (threshold > 1)
    assert thresholds.min() < 1 < thresholds.max()


def test_pulses_of_vaccination():
    found = compartc.load(FAULTS / "pulse.comp").sweep("periodic_R0()", {"p": [0, 0.5, 0.9]})
    assert found["periodic_R0()"] == pytest.approx([17.996401, 1.020799, 0.431701], rel=2e-6)


@pytest.mark.parametrize(
    ("forcing", "expected"),
    [
        ("S -> I @ (if mod(t, 7) < 5 then b else b / 3) * I", (5 * 0.3 + 2 * 0.1) / 0.7),
        ("S -> I @ b * I\nat 0 every 10: b = 0.3\nat 4 every 10: b = 0.05", 4 * 0.3 + 6 * 0.05),
        ("S -> I @ b * I\nat 3 every 10: I -> S : 0.5 * I", 3 / (1 + math.log(2))),
        ("S -> I @ b * (1 + sin(pi * t / 3) * cos(pi * t / 5)) * I", 3),
    ],
)
def test_with_one_infected_compartment_it_is_a_ratio_of_means(forcing, expected):
    assert compartc.loads(SIS + forcing).analyze().periodic.value == pytest.approx(expected, rel=1e-7)


def test_in_discrete_time():
    text = "time 0 to 9 step 1 discrete\n" + SIS + "S -> I @ (if mod(t, 2) < 1 then b else 0) * I"
    assert compartc.loads(text).analyze().periodic.value == pytest.approx(0.3 / (1 / 0.9 - 0.9), rel=1e-9)


def test_with_strata():
    text = """index a = 1..3
    compartments S[a] = 1, I[a] = 1e-6
    param b[a] = [0.1, 0.2, 0.3]
    S[i] -> I[i] @ b[i] * (1 + 0.5 * sin(t)) * sum(I)
    I[i] -> S[i] @ 0.4"""
    assert compartc.loads(text).analyze().periodic.value == pytest.approx(1.5, rel=1e-5)


def test_a_period_that_does_not_show_is_asked_for():
    model = compartc.loads(SIS + "S -> I @ b * (t - 10 * floor(t / 10)) / 5 * I")
    assert model.analyze().periodic is None
    assert "period" in model.sweep("periodic_R0()", {"b": [1]}).warnings[0].message
    assert model.analyze(period=10).periodic.value == pytest.approx(3, rel=1e-7)
    wrong = model.analyze(period=7)
    assert wrong.periodic
    assert any("does not repeat" in x.message for x in wrong.warnings)


def test_in_claims_and_optima():
    claims = "claim periodic_R0() = 1.0775591 within 1e-7\nclaim periodic_elasticity(b) = 1 within 1e-4\n"
    claims += "claim periodic_critical(b) = 0.12 / 1.0775591 within 1e-7"
    assert [x.passed for x in compartc.loads(SEASONAL + claims).verify()] == [True] * 3
    best = compartc.loads(SIS + "S -> I @ b * (1 + sin(t)) * I").optimize(
        {"b": (0, 1)}, maximize="b", subject_to="periodic_R0() <= 1"
    )
    assert best.values["b"] == pytest.approx(0.1, rel=1e-5)


@pytest.mark.parametrize(
    ("change", "cause", "later"),
    [
        ("at 100: b = 0.06", "`at 100` comes later", 0.5),
        ("when t > 100: b = 0.06", "comes later", 0.5),
        ("at 100: I = I + 1e-6", None, 1),
    ],
)
def test_a_change_that_comes_later_is_named_beside_it(cli, tmp_path, change, cause, later):
    (tmp_path / "m.comp").write_text(f"{SEASONAL}{change}\n")
    said = cli("sweep", "m.comp", "--measure", "periodic_R0()", "--vary", "a=0.8")[2]
    assert ("W305" in said, cause is None or cause in said) == (cause is not None, True)
    after = compartc.load(tmp_path / "m.comp").analyze(at=200)
    assert after.periodic.value == pytest.approx(1.0775591 * later, rel=1e-6)
    assert not any("periodic R0 is for" in x.message for x in after.warnings)


def test_a_trend_is_named_beside_it():
    found = compartc.loads(SEIR.format("b * exp(-t / 900) * (1 + a * cos(2 * pi * t / 365))")).analyze()
    assert found.periodic.value == pytest.approx(1.0775591, rel=1e-6)
    assert any("follows `t` without repeating" in x.message for x in found.warnings)


@pytest.mark.parametrize(("first", "time", "is_late"), [(365, 0, False), (1125, 0, True), (1125, 800, False)])
def test_a_pulse_that_begins_late_is_named_beside_it(first, time, is_late):
    model = compartc.loads(f"{SIS}S -> I @ b * I\nat {first} every 365: I -> S : I / 2")
    found = model.ensemble({"b": [0.3]}, summaries=["periodic_R0()"]) if not time else model.analyze(at=time)
    value = found.periodic.value if time else found["periodic_R0()"][0]
    assert value == pytest.approx(0.3 / (0.1 + math.log(2) / 365), rel=1e-6)
    assert any("begins more than a period later" in x.message for x in found.warnings) == is_late


@pytest.mark.parametrize("step", ["if t > 500 then 0.06 else b", "if 500 >= t then b else 0.06"])
def test_a_step_is_named_only_until_it_has_passed(step):
    model = compartc.loads(f"{SIS}S -> I @ ({step}) * (1 + cos(t)) * I")
    for time, value in ((0, 3), (500, 3), (600, 0.6)):
        found = model.sweep("periodic_R0()", {"g": [0.1]}, at=time)
        assert found["periodic_R0()"] == pytest.approx([value], rel=1e-7)
        assert [x.code for x in found.warnings] == ["W305"] * (time <= 500)


def test_a_table_that_repeats_is_followed_as_an_input_and_refused_as_a_schedule(tmp_path):
    (tmp_path / "b.csv").write_text("t,b\n0,0.2\n100,0.02\n365,0.2\n465,0.02\n730,0.2\n830,0.02\n")
    spec = "compartments S = 1, I = 1e-9\nparam g = 0.1\nS -> I @ b * I\nI -> S @ g\ndfe S = 1\n"
    (tmp_path / "m.comp").write_text(spec + 'input b = read("b.csv", "b")')
    followed = compartc.load(tmp_path / "m.comp").sweep("periodic_R0(365)", {"g": [0.1]})
    assert followed["periodic_R0(365)"] == pytest.approx([(20 + 5.3) / 36.5], rel=1e-8)
    assert not followed.warnings
    model = compartc.loads(spec + "param b = 0.3")
    refused = model.sweep("periodic_R0(365)", {"g": [0.1]}, schedule=tmp_path / "b.csv")
    assert np.isnan(refused["periodic_R0(365)"][0])
    assert "`input`" in refused.warnings[0].hint
    replaced = compartc.loads(spec + "param b = 0.3\nscenario fixed: b = 0.2")
    fixed = replaced.sweep("periodic_R0(365)", scenarios="fixed", schedule=tmp_path / "b.csv")
    assert fixed["periodic_R0(365)"] == pytest.approx([2])
    assert "W305" not in [x.code for x in fixed.warnings]


def test_its_contour_is_the_one_on_a_heat_map(monkeypatch):
    monkeypatch.setattr("compartc.uncertainty.threshold._COARSE", 3)
    model = compartc.loads(f"{SIS}param a = 0\nS -> I @ b * (1 + a * cos(t)) * I\nat 900: b = 0")
    ax = model.sweep("b", {"b": "0.04:0.2:5", "a": "0:0.9:5"}).plot()
    # In an SIS model it is the mean of the rate over g, whatever the amplitude.
    assert ax.collections[-1].get_paths()[0].vertices[:, 0] == pytest.approx(0.1, rel=1e-4)
    assert [x.get_text() for x in ax.texts] == ["periodic R0 = 1"]
    assert "`at 900` comes later" in ax.figure.get_supxlabel().replace("\n", " ")


def test_a_critical_value_after_an_event_says_so():
    model = compartc.loads(f"{SIS}S -> I @ b * I\nat 50: b = b / 2")
    for time in (0, 60):
        found = model.sweep("critical(b)", {"g": [0.1]}, at=time)
        assert found["critical(b)"] == pytest.approx([0.1])
        assert any("after an event has set `b`" in x.message for x in found.warnings) == bool(time)


@pytest.mark.parametrize("clock", ["time 0 to 1000", "time 0 to 1000 step 1 discrete"])
def test_an_input_is_read_from_the_time_of_the_analysis(tmp_path, clock):
    levels = [1, 0.2] * 3 + [0.3, 0.1] * 3
    (tmp_path / "x.csv").write_text("t,x\n" + "".join(f"{100 * k},{x}\n" for k, x in enumerate(levels)))
    (tmp_path / "m.comp").write_text(f'{clock}\n{SIS}input x = read("x.csv", "x")\nS -> I @ b * x * I')
    model = compartc.load(tmp_path / "m.comp")
    for time, rates in ((0, (1, 0.2)), (650, (0.3, 0.1)), (2000, (0.1, 0.1))):
        found = model.sweep("periodic_R0(200)", {"g": [0.1]}, at=time)
        scaled = 0.3 * np.array(rates) / found["periodic_R0(200)"][0] - 0.1
        assert (np.log1p(scaled) if "discrete" in clock else scaled).sum() == pytest.approx(0, abs=1e-8)
        told = {0: ["`x` does not repeat so"], 650: [], 2000: ["the data of `x` end at t = 1100"]}[time]
        assert all(x in y.message for x, y in zip(told, found.warnings, strict=True))


@pytest.mark.parametrize(("ending", "repeats"), [([0, 1, 0, 1, 0], True), ([1, 0, 1, 0, 1], False)])
def test_a_linear_input_that_changes_phase_late_does_not_repeat(tmp_path, ending, repeats):
    levels = [0, 1] * 4 + ending
    (tmp_path / "x.csv").write_text("t,x\n" + "".join(f"{100 * k},{x}\n" for k, x in enumerate(levels)))
    spec = f'time 0 to 1200\n{SIS}input x = read("x.csv", "x") linear\nS -> I @ b * x * I'
    found = compartc.loads(spec, folder=tmp_path).sweep("periodic_R0(200)", {"g": [0.1]})
    assert found["periodic_R0(200)"] == pytest.approx([0.3 * 0.5 / 0.1])
    assert any("does not repeat" in x.message for x in found.warnings) != repeats


TWO_GROUPS = """
index age = young, old
compartments S[age] = 0.5, I[age] = 1e-9
param g = 0.1, w = 1, b[age] = 0.3 * w
S[age] -> I[age] @ b[age] * {} * sum(I)
I[age] -> S[age] @ g
"""


def test_the_response_to_an_array():
    text = TWO_GROUPS.format("(1 + cos(t) / 2)") + "claim periodic_elasticity(b) = 1 within 1e-4\n"
    model = compartc.loads(text + "claim periodic_critical(b) > 0")
    elasticity, critical = model.verify()
    assert (elasticity.outcome, "`b` is an array" in critical.reason) == ("holds", True)
    assert model.analyze().periodic.elasticities == pytest.approx({"g": -1, "w": 1, "b": 1}, abs=1e-4)


@pytest.mark.parametrize(
    ("given", "mean"), [({}, 0.21), ({"b": [0.5, 0.7]}, 0.6), ({"b[old]": 0.7}, (0.21 + 0.7) / 2)]
)
def test_strata_that_are_set_do_not_follow_the_seasons_of_their_default(given, mean):
    model = compartc.loads(TWO_GROUPS.format(1) + "at 0 every 10: w = 1\nat 4 every 10: w = 0.5")
    assert model.analyze(given).periodic.value == pytest.approx(mean / 0.1, rel=1e-6)


def test_one_year_of_data_is_followed_once_its_period_is_given(tmp_path):
    (tmp_path / "x.csv").write_text("t,x\n0,0.5\n100,0.1\n")
    model = compartc.loads(f'{SIS}input x = read("x.csv", "x")\nS -> I @ b * x * I', folder=tmp_path)
    assert model.analyze(period=365).periodic.value == pytest.approx(3 * (50 + 26.5) / 365)
    frozen = model.sweep("R0")
    assert (frozen["R0"].tolist(), [x.code for x in frozen.warnings]) == ([pytest.approx(1.5)], ["W305"])
    assert [x.code for x in model.analyze().warnings] == ["W305"]
    assert not model.sweep("R0", at=100).warnings
    scheduled = compartc.loads(f"{SIS}S -> I @ b * I").sweep(
        "periodic_R0(365)", schedule={"t": [0, 100], "b": [0.5, 0.1]}
    )
    assert np.isnan(scheduled["periodic_R0(365)"][0])
