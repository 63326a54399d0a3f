"""Strains, folds, Hopf points and outbreaks."""

import math

import numpy as np
import pytest
import sympy
from classics import CLASSICS
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import FAULTS, ROOT

import compartc

pytestmark = pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
MEDIA = {"mu": 1e-7, "b": 0.01, "m": 1e-8}


def passes(text):
    return [(x.statement, x.reason) for x in compartc.loads(text).verify() if not x.passed] == []


def test_an_invasion_number_is_above_1_exactly_where_the_strain_grows():
    model, rng, signs = compartc.loads(CLASSICS["two strains"].spec), np.random.default_rng(2), set()
    for _ in range(6):
        p = dict(model.parameters) | dict(
            zip(["beta1", "beta2", "nu"], rng.uniform(0.22, 0.9, 3), strict=True)
        )
        analysis = model.analyze(p)
        strains = sorted(analysis.strains, key=lambda x: x.infected)
        assert [x.r0.value for x in strains] == pytest.approx([p["beta1"] / 0.15, p["beta2"] / 0.2])
        assert [x.bifurcation.critical_value for x in strains] == pytest.approx([0.15, 0.2])
        for point in analysis.endemic:
            s, i1, i2 = (point.values[name] for name in ("S", "I1", "I2"))
            growth = {"I1": p["beta1"] * s - 0.15 + p["nu"] * i2, "I2": p["beta2"] * s - 0.2 - p["nu"] * i1}
            assert len(point.invasion) == (0 in (i1, i2))
            for invader in point.invasion:
                assert (invader.value > 1) == (growth[invader.infected[0]] > 0)
                assert float(invader.formula.subs(p)) == pytest.approx(invader.value)
                signs.add(invader.value > 1)
    assert signs == {True, False}


@pytest.mark.parametrize("beta1", [0.3, 0.9])
def test_a_strain_is_named_beside_its_number_whichever_is_stronger(cli, tmp_path, beta1):
    (tmp_path / "two.comp").write_text(CLASSICS["two strains"].spec)
    _, out, _ = cli("analyze", "two.comp", "--set", f"beta1={beta1}", "--set", "beta2=0.5")
    for k in (1, 2):
        assert f"in I{k} has the reproduction number R_alone = beta{k} /" in " ".join(out.split())


def test_strains_can_be_claimed():
    assert passes(
        CLASSICS["two strains"].spec.replace("nu = 0.4", "nu = 0")
        + "\nclaim strain_R0(I1) = beta1 / (b + g1)\nclaim invasion(I1) = 2 / 2.5 within 1e-9\n"
        "erratum backward(I2)"
    )


def test_each_host_of_a_reservoir_has_its_threshold():
    strains = compartc.load(FAULTS / "reservoir.comp").analyze().strains
    assert len(strains) == 2
    assert all(x.bifurcation.direction == "forward" for x in strains)


def test_a_run_just_past_a_hopf_point_has_its_period():
    model = compartc.load(FAULTS / "media.comp")
    (hopf,) = model.analyze(MEDIA).hopf
    assert (hopf.parameter, hopf.value) == ("mu", pytest.approx(5.76275e-8, rel=1e-5))

    def rates(t, y):
        s, e, i = y
        new = 1.002 * hopf.value * math.exp(-1e-8 * i) * s * i
        return [0.01 * s * (1 - s / 5e6) - new, new - 0.101 * e, 0.1 * e - 0.05 * i]

    def crossing(t, y):
        return y[0] - hopf.state["S"]

    crossing.direction = 1
    start = 1.02 * np.array(list(hopf.state.values()))
    times = solve_ivp(rates, (0, 4000), start, events=crossing, rtol=1e-9).t_events[0]
    assert np.diff(times)[-1] == pytest.approx(hopf.period, rel=3e-3)
    text = (FAULTS / "media.comp").read_text() + "\nscenario s: mu = 1e-7, b = 0.01, m = 1e-8\n"
    assert passes(
        text + "claim hopf(mu) = 5.76275e-8 within 0.01% under s\nclaim hopf_period(mu) > 380 under s"
    )


@pytest.mark.parametrize("name", ["reinfection", "capped_treatment"])
def test_equilibria_come_in_a_pair_at_a_fold(name):
    model = compartc.load(FAULTS / f"{name}.comp")
    analysis = model.analyze()
    fold = min(analysis.folds, key=lambda x: x.value)
    counts = [len(model.analyze({fold.parameter: k * fold.value}).endemic) for k in (0.9999, 1.0001)]
    assert counts == [0, 2]
    assert analysis.bistable
    claim = f"\nclaim fold({fold.parameter}) = {fold.value} within 0.001%"
    assert passes((FAULTS / f"{name}.comp").read_text() + claim)


def test_the_formulas_of_the_direction_and_of_the_force():
    model = compartc.load(FAULTS / "reinfection.comp")
    analysis = model.analyze()
    found = analysis.bifurcation
    values = dict(model.parameters) | {found.parameter: found.critical_value}
    assert float(found.a_formula.subs(values)) == pytest.approx(found.a, rel=1e-5)
    assert bool(found.backward_if.subs(values)) == (found.direction == "backward")
    for point in analysis.to_dict()["endemic"]:
        assert point["force"]["polynomial"]
    for point in analysis.endemic:
        polynomial = sympy.expand(point.force.polynomial.subs(dict(model.parameters)))
        terms = [float(x.subs(point.force.values)) for x in polynomial.args]
        assert abs(sum(terms)) < 1e-9 * max(map(abs, terms))


def test_another_split_is_told_from_a_wrong_formula():
    text = (FAULTS / "other_split.comp").read_text()
    (verdict,) = compartc.loads(text).verify()
    assert verdict.outcome == "holds"
    assert "another split" in verdict.reason
    assert "0.197411" in verdict.reason
    (wrong,) = compartc.loads(text.replace("claim R0 = ", "claim R0 = 1.001 * ")).verify()
    assert wrong.outcome == "refuted"


def test_starting_populations_are_symbols():
    document = compartc.load(FAULTS / "number_in_formula.comp").analyze().to_dict()
    assert len(document["symbols"]) == 2
    assert all(name in document["r0"]["printed"] for name in document["symbols"])


def test_check_says_what_the_analysis_would_ask(cli, tmp_path):
    (tmp_path / "decay.comp").write_text("compartments A = 1, B\nA -> B @ 0.1")
    code, _, err = cli("check", "decay.comp")
    assert (code, "W310" in err) == (0, True)
    assert "W310" not in cli("check", FAULTS / "predator.comp")[2]


def test_the_final_size_and_herd_immunity():
    text = "compartments S = 990, E, I = 10, R\nparam b = 0.25\nS -> E @ b * I / (S + E + I + R)\n"
    text += "E -> I @ 0.3\nI -> R @ 0.1\n"
    outbreak = compartc.loads(text).analyze().outbreak
    left = brentq(lambda s: math.log(s / 990) + 2.5 * (1000 - s) / 1000, 1, 900)
    assert (outbreak.final_size.cases, outbreak.final_size.share) == pytest.approx(
        (990 - left, 1 - left / 990)
    )
    assert outbreak.herd_immunity.value == pytest.approx(0.6)
    assert outbreak.minor_outbreak.probability == pytest.approx(0.4**10)
    assert passes(
        text
        + f"claim final_size() = {1 - left / 990} within 1e-7\nclaim herd_immunity() = max(0, 1 - 1 / R0)\n"
        "claim minor_outbreak(E) = min(1, 1 / R0)"
    )
    assert compartc.loads(text + "R -> S @ 0.01").analyze().outbreak.final_size is None


def test_the_chance_of_a_minor_outbreak_agrees_with_exact_runs():
    model = compartc.loads(
        "time 0 to 150\ncompartments S = 3000, I = 2, R, M = 4000, V\ninfected I, V\nS -> I @ 0.4 * V / "
        "3000\n"
        "I -> R @ 0.2\nM -> V @ 0.3 * I / 3000\nV -> M @ 0.25"
    )
    sizes = model.ensemble(method="ssa", runs=1500, seed=4, summaries=["final(R)"], backend="numba")
    chance = model.analyze().outbreak.minor_outbreak.probability
    assert (sizes["final(R)"] < 100).mean() == pytest.approx(chance, abs=0.035)


@pytest.mark.parametrize("name", ["reinfection", "pulse", "reservoir"])
@pytest.mark.slow(every=3)
def test_the_report_has_the_findings(name, tmp_path):
    model = compartc.load(FAULTS / f"{name}.comp")
    for suffix in ("html", "tex"):
        model.report(tmp_path / f"report.{suffix}")
        page = (tmp_path / f"report.{suffix}").read_text()
        assert {"pulse": "1.0208", "reservoir": "forward"}.get(name, "fold") in page
    assert "@font-face" in (tmp_path / "report.html").read_text()
    assert str(ROOT) not in page


@pytest.mark.parametrize("mark", ["", "new "])
def test_herd_immunity_does_not_depend_on_the_split(mark):
    """A quarter relapse, so a case is infectious 4 / 3 times, and infects 4 each time."""
    text = "compartments S = 999, I = 1, L, R\ninfected I, L\nS -> I @ 0.4 * I / 1000\nI -> L @ 0.1\n"
    found = compartc.loads(text + f"{mark}L -> I @ 0.01\nL -> R @ 0.03").analyze().outbreak.herd_immunity
    assert (found.value, found.formula is None) == (pytest.approx(1 - 3 / 16), bool(mark))
