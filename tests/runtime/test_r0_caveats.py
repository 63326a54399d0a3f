"""Wherever a number goes, the warnings that qualify it go too, once each."""

import json
import warnings

import numpy as np
import pytest
from random_models import random_model
from support import FAULTS, module_of

import compartc

# What is added to a random model, what is set, and the warnings that this must give.
CAVEATS = [
    ("", {}, []),
    ("-> I0 : 0.01", {}, ["W301"]),
    ("compartments V\nS -> V @ 0.01", {"mu": 0}, ["W302"]),
    ("S -> @ 0.01", {}, ["W303"]),
    ("dfe S = 500\nS -> R @ 0.01", {"mu": 0}, ["W303"]),
    ("param amp = 0.5\nI0 -> R @ 0.01 * (1 + amp * cos(t / 58))", {}, ["W305"]),
    ("param amp = 0.5\nI0 -> R @ 0.01 * (1 + amp * cos(t / 58))", {"amp": 0}, []),
    ("at 9 every 9: S -> R : 0.1 * S", {}, ["W305"]),
    ("at 0: S -> R : 0.1 * S", {}, ["W305"]),
    ("at 0: S -> I0 : 1\nat 9: beta = 0.1", {}, []),
    ("", {"mu": 0, "w": 0, "R": 500}, ["W306"]),
    ("I0 -> R @ 0.01 * (1 - 3 * h / h)", {}, ["W307"]),
    ("-> I0 : 0.01\nparam next = 5\nat next: g = 0.3 - g; next = next + 5", {}, ["W301", "W305"]),
]
SIR = "compartments S = 990, I = 10, R\nI -> R @ 0.1\n"


def codes(found):
    return [x.code for x in found if x.code not in ("W304", "W406")]


def issued(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments, **options), [str(x.message) for x in caught]


@pytest.mark.parametrize("case", range(len(CAVEATS)))
def test_r0_and_its_warnings_are_the_same_everywhere(case):
    extra, values, expected = CAVEATS[case]
    made = random_model(100 + case, extra=f"infected I0\n{extra}\noutput R0\nclaim R0 > -1", stages=1)
    model = compartc.loads(made.text)
    analysis, said = issued(model.analyze, values)
    sweep = model.sweep("R0", {"h": [0.01, 0.02]}, values)
    run, (verdict,) = model.simulate(values, times=[0], backend="numpy"), model.verify(values)
    module = module_of(model, params=values)
    r0, told = issued(module.r0)
    assert [*sweep["R0"], run["R0"][0], verdict.computed, r0] == pytest.approx(
        [analysis.r0.value] * 5, rel=1e-9
    )
    for found in (analysis, sweep, run, verdict):
        assert codes(found.warnings) == expected
    caveats = [x for x in analysis.warnings if x.code in expected]
    assert told == [f"{x.message}; {x.hint}" for x in caveats]
    assert said == [f"\n{x}" for x in caveats]
    assert list(verdict.warnings) == caveats


@pytest.mark.parametrize(
    "command",
    [
        "optimize drain.comp --vary v --minimize v --subject-to R0<=1",
        "fit drain.comp drain.csv --estimate beta --backend numpy --starts 1",
        "sweep drain.comp --vary v=0,0.01,0.02 --measure R0 --measure 2*R0 --measure dfe(V)",
        "sensitivity drain.comp --vary beta=0.2:0.4 --measure R0 --samples 16",
        "verify drain.comp",
        "ttest drain.csv --column cases --against R0 --spec drain.comp",
    ],
)
def test_each_command_gives_the_warning_once(cli, monkeypatch, command):
    monkeypatch.chdir(FAULTS)
    code, out, err = cli(*command.split(), "--json")
    assert (code, err.count("W302")) == (0, 1)
    assert [x["code"] for x in json.loads(out)["warnings"]].count("W302") == 1


def test_a_sweep_says_which_rows():
    (found,) = compartc.load(FAULTS / "seasonal.comp").sweep("R0", {"amp": [0, 0.5]}).warnings
    assert "seasonal" in found.message
    assert "1 of 2 rows, such as the one with amp = 0.5" in found.message


def test_ensembles_and_reports_have_them_too(tmp_path):
    model = compartc.loads((FAULTS / "drain.comp").read_text() + "output R0")
    assert codes(model.ensemble({"v": [0, 0.01]}, until=2).warnings) == ["W302"]
    assert codes(model.ensemble({"v": [0, 0.01]}, summaries="peak(R0)", until=2).warnings) == ["W302"]
    _, said = issued(model.report, tmp_path / "r.html")
    assert (tmp_path / "r.html").read_text().count("drains away") == sum("W302" in x for x in said) == 1


def test_a_choice_among_endemic_equilibria():
    model = compartc.load("ppkm")
    (found,) = model.sweep("endemic(I)", {"beta": [0.03]}).warnings
    assert (found.code, "lowest of 2" in found.message, "unstable" in found.message) == ("W308", True, True)
    assert not model.sweep("endemic(I, 2)", {"beta": [0.03]}).warnings


def test_a_negative_flow_in_a_run(backend):
    model = compartc.loads(
        f"time 0 to 100 step 100\n{SIR}param e = 0, fall = 0\n"
        "S -> I : (1 - e - fall * t) * 0.3 * S * I / 1000"
    )
    assert not model.simulate(backend=backend).warnings
    for values, time in [({"e": 1.2}, 0), ({"fall": 1 / 40}, 40)]:
        (found,) = model.simulate(values, backend=backend).warnings
        assert (found.code, found.place.line) == ("W406", 5)
        assert f"`S -> I` is negative from t = {time}," in found.message
    runs = model.ensemble({"e": np.linspace(0, 1.9, 20)}, backend=backend)
    assert (runs.status == "negative").tolist() == [False] * 11 + [True] * 9
    assert [x.code for x in runs.warnings] == ["W406"]


@pytest.mark.parametrize(
    ("lines", "time"),
    [
        ("param b = 3e-4\nS -> I @ b * I\nat 30: b = -b", 30),
        ("time 0 to 7 discrete\nS -> I @ 3e-4 * (4.5 - t) * I", 5),
        ("index a = 1..3\nparam e[a] = [0, 2, 0]\ncompartments X[a] = 1\nX[i] -> R @ 0.01 * (1 - e[i])", 0),
        ("S -> R : 0.1 * S - 5 * R", None),
        ("compartments X = 1\n-> X : X * (1 - X / 1e6)", None),
        ("compartments X = 9\ndX/dt = X * (1 - X)", None),
    ],
)
def test_which_flows_count_as_negative(lines, time):
    said = [x.message for x in compartc.loads(SIR + lines).simulate(backend="numpy").warnings]
    assert [f"from t = {time}," in x for x in said] == [True] * (time is not None)


WHEN = SIR + "param b = 0.3, c = b, other = 1\nS -> I : c * S * I / 1000 as infection\noutput R0\n"


@pytest.mark.parametrize(
    ("event", "values", "warns"),
    [
        ("when I > 5: b = b / 2", {}, True),
        ("when I > 5: b = b / 2", {"I": 1, "S": 999}, False),
        ("when I > 50: b = b / 2", {"I": 60, "S": 940}, True),
        ("when I > 5 after start: b = b / 2", {}, False),
        ("when I < 50: b = 0.3", {}, False),
        ("when I > 5: other = 2", {}, False),
        ("when cumulative(infection) < 1: b = b / 2", {}, True),
        ("index k = u, v\nparam x[k] = [5, 50]\nwhen I > x[k]: b = b / 2", {}, True),
    ],
)
def test_a_condition_that_holds_at_the_start(event, values, warns):
    model = compartc.loads(WHEN + event)
    analysis, sweep = (
        issued(model.analyze, values)[0],
        issued(model.sweep, "R0", {"other": [1, 3]}, values)[0],
    )
    r0, told = issued(module_of(model, params=values).r0)
    assert [analysis.r0.value, *sweep["R0"], r0] == pytest.approx([3] * 4)
    assert codes(analysis.warnings) == codes(sweep.warnings) == ["W305"] * warns
    assert ["is not applied" in x for x in told] == [True] * warns
    run = model.simulate(values, times=[0], backend="numpy")
    assert (run["R0"][0], codes(run.warnings)) == (pytest.approx(1.5 if warns else 3), [])


def test_a_condition_is_tested_at_the_start_whatever_the_time():
    model = compartc.loads(WHEN + "let early = t < 1\nwhen early and I > 5: b = b / 2")
    assert codes(issued(model.analyze, at=20)[0].warnings) == ["W305"]


def test_a_sweep_of_r0_where_only_parameters_have_strata():
    model = compartc.loads(
        SIR + "index k = u, v\nparam b = 1, x[k] = [1, 2]\nS -> I : b * sum(x) * S * I / 1e4"
    )
    assert model.sweep("R0", {"b": [1, 2]})["R0"] == pytest.approx([3, 6])


def test_rounding_in_an_emptied_compartment_reverses_no_flow(backend):
    """The three shares add up to 1, so `A` is left with a rounding error, which may be below 0."""
    model = compartc.loads(
        "time 0 to 8 step 1 discrete\ncompartments A = 122.45175801514769, B, C, D, S = 100\n"
        "param p = 0.21, q = 0.7\nA -> B @ p\nA -> C @ q\nA -> D @ 1 - p - q\n"
        "S -> B : S * (1 - exp(-A / 1000))"
    )
    assert not model.simulate(backend=backend).warnings


@pytest.mark.parametrize("strata", [1, 400])
def test_the_state_that_never_empties_is_named(strata):
    """`E` multiplies into `I`, which gives it the least column sum in V. But only `C` keeps its cases."""
    model = compartc.loads(
        f"index a = 1..{strata}\ncompartments S[a] = 999, E[a], I[a] = 1, C[a]\ninfected E, I, C\n"
        "S[a] -> E[a] : S[a] * (I[a] + C[a]) / 1000\nE[a] -> @ 1\n-> I[a] : 5 * E[a]\nI[a] -> C[a] @ 1"
    )
    with pytest.raises(RuntimeError, match=r"`C\[\d+\]` never empties"):
        module_of(model).r0()


@pytest.mark.parametrize("strata", [1, 400])
@pytest.mark.parametrize(
    "cases", ["cbrt(I[a]^3)", "(I[a]^4)^0.25", "sqrt(I[a]^2)", "I[a] + cbrt(cube[a])", "(I[a]^n)^(1 / n)"]
)
def test_a_slope_that_underflows_gives_no_r0(cases, strata):
    """Each of these is I or 2 I, but its slope at I = 1e-200 is lost."""
    model = compartc.loads(
        f"index a = 1..{strata}\ncompartments S[a] = 999, I[a] = 1, R[a]\n"
        "param n = 5\nlet cube[a] = I[a]^3\n"
        f"S[a] -> I[a] : 0.3 * S[a] * ({cases}) / 1000\nI[a] -> R[a] @ 0.1"
    )
    with pytest.raises(compartc.CompartcError, match="R0 is undefined: a flow of `I"):
        model.analyze().to_dict()


def test_sweeps_and_rt_withhold_what_underflows():
    model = compartc.loads(
        "compartments S = 999, E = 1, I, R\nparam n = 3\nS -> E : 0.3 * S * (I^n)^(1 / n) / 1000\n"
        "E -> I @ 0.2\nI -> R @ 0.1\noutput Rt"
    )
    sweep = model.sweep("R0", {"n": [1, 1.5, 2, 3, 4]})
    assert sweep["R0"] == pytest.approx([3, 3, np.nan, np.nan, np.nan], nan_ok=True)
    assert sweep.warnings
    run = model.simulate(times=[0, 1], backend="numpy")
    assert run["Rt"] == pytest.approx([np.nan, 3 * run["S"][1] / 1000], nan_ok=True)
    assert run.warnings


def test_a_power_that_underflows_harmlessly_leaves_r0_alone():
    model = compartc.loads(f"{SIR}S -> I : 0.3 * S * (I + I^4) / 1000\noutput Rt")
    assert model.analyze().r0.value == pytest.approx(3)
    assert model.simulate({"I": 0}, times=[0], backend="numpy")["Rt"] == pytest.approx([2.97])


def test_factorial_overflows_to_infinity(backend):
    run = compartc.loads("time 0 to 1\ncompartments X = 200\nX -> : 1 / factorial(X)").simulate(
        backend=backend
    )
    assert run["X"][-1] == 200
