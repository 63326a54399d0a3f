"""Rt, by rates per case, and its summaries."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_models import random_model
from scipy.integrate import quad
from support import FAULTS, failure_of

import compartc

KINDS = [{}, {"discrete": True}, {"strata": True}, {"strata": True, "discrete": True}]
SIR = "compartments S = 990, I = 10, R\nparam beta = 0.3, g = 0.1\nI -> R @ g\n"


def simulate(model, *values, **options):
    return model.simulate(*values, backend="numpy", **options)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow(every=4)
def test_it_is_r0_without_infection_and_one_at_each_endemic_state(seed):
    made = random_model(seed, **KINDS[seed % 4], extra="output Rt, R0")
    model = compartc.loads(made.text)
    analysis, start = model.analyze(), {"times": [0]}
    clean = simulate(model, {"S": 1000, "I0": 0}, **start)
    assert [clean["Rt"][0], clean["R0"][0]] == pytest.approx([analysis.r0.value] * 2, rel=1e-9)
    assert seed % 4 > 1 or analysis.r0.value == pytest.approx(made.r0, rel=1e-9)
    assert analysis.endemic
    for point in analysis.endemic:
        assert simulate(model, point.values, **start)["Rt"][0] == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("seed", range(16))
def test_with_one_infected_compartment_it_is_inflow_over_outflow(seed):
    is_discrete = bool(seed % 2)
    model = compartc.loads(random_model(seed, stages=1, discrete=is_discrete, extra="output Rt").text)
    run = simulate(model, until=150, step=1 if is_discrete else 0.05)
    growth = np.diff(run["I0"]) if is_discrete else np.gradient(run["I0"], run.t)[:-1]
    is_clear = np.abs(run["Rt"][:-1] - 1) > 2e-3
    assert is_clear.sum() > 10
    assert ((growth > 0) == (run["Rt"][:-1] > 1))[is_clear].all()


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_a_strain_that_nobody_carries_does_not_count(kind):
    own, each = ("[a]", "[age]") if kind.get("strata") else ("", "")
    rival = f"compartments J{each}\nS{own} -> J{own} @ 0.009 * J{own}\nJ{own} -> R{own} @ g\noutput Rt"
    alone, both = (compartc.loads(random_model(3, **kind, extra=x).text) for x in ("output Rt", rival))
    assert_allclose(simulate(both, until=60)["Rt"], simulate(alone, until=60)["Rt"], rtol=1e-6)
    assert simulate(both, {"J": 1e-9}, until=1)["Rt"][0] > 50
    assert simulate(both, {"I0": 0}, until=1)["Rt"][0] > 50


@pytest.mark.parametrize(
    ("spec", "ours", "right"),
    [("sis", "Re", "right"), ("behaviour", "Re", "right"), ("strain", "rt", "hand")],
)
@pytest.mark.parametrize("method", ["explicit", "stiff"])
def test_closed_forms(spec, ours, right, method):
    run = simulate(compartc.load(FAULTS / f"rt_{spec}.comp"), method=method)
    assert_allclose(run[ours], run[right], rtol=1e-12)


@pytest.mark.parametrize(
    ("flows", "right"),
    [
        (
            "compartments H\nI -> H @ g\nH -> R @ g\ninfected I, H\nS -> I @ beta * exp(-H / 50) * I / 1000",
            "1.5 * exp(-H / 50) * S / 1000",
        ),
        ("let escape = (1 - beta / 1000)^I\nS -> I : S * (1 - escape)", "S * (1 - escape) / (g * I)"),
        ("S -> I : beta * S * I^2 / 10000", "beta * S * I / 10000 / g"),
        (
            "S -> I @ beta * I / 1000\nI -> R : 0.1 * min(I, 20)",
            "beta * S * I / 1000 / (g * I + 0.1 * min(I, 20))",
        ),
        (
            "infected I\nparam m = 0\nS -> I @ beta * (I + m) / (1000 + 9 * I)",
            "beta * S / (1000 + 9 * I) / g",
        ),
        (
            "S -> I : if I < 30 then beta * S * I / 1000 else 10 * S / 990",
            "(if I < 30 then beta * S / 1000 else 10 * S / 990 / I) / g",
        ),
    ],
)
def test_other_shapes_of_flow(flows, right):
    run = simulate(compartc.loads(f"{SIR}{flows}\noutput Rt\noutput right = {right}"), until=40)
    assert_allclose(run["Rt"], run["right"], rtol=1e-7, atol=1e-15)


def test_many_strata_with_an_empty_and_an_unreached_group():
    model = compartc.loads(
        "index g = 1..150\ncompartments S[a in g] = 100 * (a > 1), I[a in g] = 5 * (a == 2), R[g]\n"
        "S[a] -> I[a] @ 0.1 * a * I[a] / (S[a] + I[a] + R[a]) / (1 + I[a])\nI[a] -> R[a] @ 0.1\noutput Rt, R0"
    )
    run = simulate(model, until=4, step=2)
    assert_allclose(run["Rt"], 2 * run["S[2]"] / 105 / (1 + run["I[2]"]))
    assert_allclose(run["R0"], 150)


@pytest.mark.parametrize("step", [30, 7, 120])
def test_summaries_do_not_depend_on_the_rows(step):
    measures = [f"{x}({y})" for y in ("Rt", "right") for x in ("peak", "integral", "final")]
    measures += [
        "first_time(Rt < 1)",
        "integral(Rt < 1)",
        "integral(right < 1)",
        "integral(incidence(infection))",
        "9990 - final(S)",
    ]
    found = compartc.load(FAULTS / "rt_rows.comp").sweep(measures, {"beta": [0.3]}, step=step)
    values = [found[x][0] for x in measures]
    assert values[:3] == pytest.approx(values[3:6], rel=1e-7)
    assert values[6:8] == pytest.approx([10, values[8]], rel=1e-7)
    assert values[9] == pytest.approx(values[10], rel=1e-7)
    assert round(values[9]) == 9374


def test_a_brief_dip_and_the_highest_of_several_peaks():
    wave = "(2 + (1 + t / 1e4) * cos(t - 1))"
    model = compartc.loads(
        f"compartments S = 1, I = 1e-99\nS -> I @ (if 70 < t < 70.001 then 0.5 else {wave}) * I\nI -> S @ 1"
    )
    measures = ["first_time(Rt < 0.7)", "peak_time(Rt)", "integral(Rt)"]
    found = model.sweep(measures, {"S": [1]})

    def rate(t):
        return 2 + (1 + t / 1e4) * np.cos(t - 1)

    area = quad(rate, 0, 100, limit=200)[0] - 0.001 * (rate(70.0005) - 0.5)
    assert [found[x][0] for x in measures] == pytest.approx(
        [70, 1 + 30 * np.pi + 1e-4 / 1.0095, area], rel=1e-7
    )


def test_summaries_in_discrete_time_see_every_step():
    model = compartc.loads(
        f"time 0 to 40 discrete\n{SIR}S -> I @ (if t == 13 then 0.01 else beta) * I / 1000"
    )
    assert model.sweep("first_time(Rt < 1)", {"g": [0.1]}, step=10)["first_time(Rt < 1)"][0] == 13


def test_an_integral_that_mixes_incidence_with_values_is_refused():
    model = compartc.load(FAULTS / "rt_rows.comp")
    assert (
        "final(cumulative("
        in failure_of(model.sweep, "integral(incidence(infection) + I)", {"beta": [0.3]}).hint
    )


def test_an_output_needs_the_infected_in_the_spec():
    text = "compartments I = 1\n-> I : 0.3 * I\nI -> @ 0.1\n"
    assert compartc.loads(text).analyze(infected="I").r0.value == pytest.approx(3)
    failure = failure_of(compartc.loads, text + "output r = Rt")
    assert (failure.code, "`r` needs them in the spec itself" in failure.hint) == ("E301", True)
    assert compartc.loads(text + "output r = Rt\ninfected I").simulate(times=[0])["r"] == pytest.approx([3])


def test_export_and_report_take_outputs_of_r0_and_rt(cli):
    Path("m.comp").write_text(
        "compartments S = 99, I = 1\nS -> I : 0.003 * S * I\nI -> S @ 0.1\n"
        "let y = 2 * Rt\noutput Rt, R0, x = y"
    )
    code, _, err = cli("export", "m.comp", "-o", "m.xml")
    assert (code, "the outputs `x`, `Rt`, `R0` are left out" in err) == (0, True)
    assert compartc.import_sbml("m.xml").analyze().r0.value == pytest.approx(3)
    assert cli("report", "m.comp", "-o", "m.tex")[0] == 0
    assert "2\\,R_{t}" in Path("m.tex").read_text()
