"""Rt, and R0 at a time, in models with delays: against the rates that the spec itself writes out."""

from pathlib import Path

import numpy as np
import pytest

import compartc

FAULTS = Path(__file__).parents[1] / "faults"
SIR = """time 0 to 60 step 5{clock}
compartments S = 9990, I = 10, R, D
{lines}
S -> I : contact * S * I / 1e4  as infection
I -> R @ 0.19
I -> D @ 0.01
output Rt
output R0
output right = contact * S / 1e4 / 0.2
"""


def sir(lines, clock="", folder="."):
    spec = SIR.format(lines=lines, clock=clock)
    return compartc.loads(spec.replace("FOLDER", str(folder)))


def codes(found):
    return [x.code for x in found.warnings]


@pytest.mark.parametrize("name", ["rt_delay", "rt_delay_measure"])
def test_rt_has_the_delayed_contact_rate(name):
    run = compartc.load(FAULTS / f"{name}.comp").simulate()
    assert run["Rt"] == pytest.approx(run["right"], rel=1e-12)
    assert not run.warnings


@pytest.mark.parametrize(
    ("lines", "clock"),
    [
        ("let contact = 0.4 / (1 + 0.1 * delay(D, 10))", ""),
        ("let contact = 0.4 * exp(-0.001 * delay(cumulative(infection), 7))", ""),
        ("let contact = 0.4 / (1 + 0.01 * delay(I, 10, 30) + 1e-4 * cumulative(infection))", " discrete"),
        ("param tau = 0\nlet contact = 0.3 / (1 + 0.01 * delay(I, tau))", " discrete"),
        ("let contact = if delay(I, 7) > 100 then 0.1 else 0.4", ""),
        ("let news = delay(I, 3)\nlet contact = delay(0.4 / (1 + 0.01 * news), 4, 0.3 + 0.01 * t)", ""),
    ],
)
def test_whatever_the_contact_rate_remembers(lines, clock):
    run = sir(lines, clock).simulate()
    assert run["Rt"] == pytest.approx(run["right"], rel=1e-12)


def test_summaries_and_ensembles_have_the_same_rt():
    model = sir("param tau = 10\nlet contact = 0.4 / (1 + 0.01 * delay(I, tau))")
    runs = model.ensemble({"tau": [0, 4, 10]})
    assert runs["Rt"] == pytest.approx(runs["right"], rel=1e-12)
    table = model.sweep(["value(Rt, 20)", "first_time(Rt < 1)", "peak_time(I)"], {"tau": [10]})
    assert table["value(Rt, 20)"] == pytest.approx([1.273], abs=1e-3)
    assert table["first_time(Rt < 1)"] == pytest.approx(table["peak_time(I)"], rel=1e-6)


def test_strata_have_their_own_delays():
    spec = """time 0 to 40 step 5
        index g = a, b
        param tau[g] = [3, 9], C[g, g] = [[2, 1], [0.5, 3]]
        compartments S[g] = 990, I[g] = 10
        output contact[i in g] = 0.1 / (1 + 0.02 * delay(I[i], tau[i]) +
            0.001 * delay(cumulative(cases[i]), 2))
        S[i] -> I[i] : contact[i] * S[i] * sum(C[i, j] * I[j] for j in g) / 1000  as cases
        I[i] -> @ 0.2
        output Rt"""
    runs = compartc.loads(spec).ensemble({"tau": [[3, 9], [0, 1]]})
    generations = (runs["contact"] * runs["S"] / 200)[..., None] * np.array([[2, 1], [0.5, 3]])
    assert runs["Rt"] == pytest.approx(np.abs(np.linalg.eigvals(generations)).max(axis=-1), rel=1e-10)


@pytest.mark.parametrize(
    ("flows", "right"),
    [
        ("S -> I : contact * S * delay(I, 3)\nI -> R @ 0.2", "contact * S / 0.2"),
        ("S -> I : contact * S * (I + delay(I, 3)) / 2\nI -> R @ 0.2", "contact * S / 0.2"),
        ("S -> E : x\nE -> I : delay(x, 4, 0)\nI -> R @ 0.2", "contact * S / 0.2"),
        ("S -> I : x\nI -> R : delay(x, 6, 0)\nat 6: I -> R : 0.01", "contact * S * 6"),
        (
            "S -> I : x\nI -> R @ 0.2\nI -> : 0.02 * delay(I, 4)",
            "contact * S / (0.2 + 0.02 * delay(I, 4) / I)",
        ),
        ("S -> I : S * delay(I, 3) / (2 + delay(I, 3))\nI -> R @ 0.2", "S / (2 + I) / 0.2"),
    ],
)
def test_a_delay_that_carries_the_cases_only_says_when_they_act(flows, right):
    spec = f"""time 0 to 30 step 3
        compartments S = 0.99, {"E, " if "E" in flows else ""}I = 0.01, R
        let contact = 0.5 / (1 + 5 * delay(I, 10))
        let x = contact * S * I
        {flows}
        output Rt
        output right = {right}"""
    run = compartc.loads(spec).simulate()
    assert run["Rt"] == pytest.approx(run["right"], rel=1e-10)


def test_rt_needs_no_compartment_for_those_within_a_delay():
    spec = """compartments S = 0.99, I = 0.01
        dS/dt = -0.4 * S * I + 0.2 * I
        dI/dt = 0.4 * delay(S * I, 3) - 0.2 * I
        output Rt"""
    run = compartc.loads(spec).simulate(until=9)
    assert run["Rt"] == pytest.approx(2 * run["S"])


def test_a_model_in_running_totals():
    spec = """time 0 to 40 step 5
        compartments C = 10, R
        let contact = 0.4 / (1 + 0.01 * delay(C - R, 10))
        dC/dt = contact * (1 - C / 1e4) * (C - R)
        dR/dt = 0.2 * (C - R)
        output Rt
        output right = contact * (1 - C / 1e4) / 0.2"""
    run = compartc.loads(spec).simulate()
    assert run["Rt"] == pytest.approx(run["right"], rel=1e-10)


def random_model(generator):
    """Return a spec with one infected compartment and a delayed contact rate, and dI/dt as `growth`."""
    is_discrete = generator.random() < 0.3

    def delayed():
        signal = generator.choice(["I", "20 * D", "cumulative(infection) / 5", "R / 4", "100 * (t > 12)"])
        length = generator.integers(1, 15) if is_discrete else round(generator.uniform(0.5, 15), 2)
        return f"delay({signal}, {length}{generator.choice(['', ', 0', ', 20'])})"

    response = generator.choice(["1 / (1 + 0.01 * {})", "exp(-0.003 * {})", "(if {} > 80 then 0.3 else 1)"])
    contact = f"{generator.uniform(0.3, 0.6):.3f} * {response.format(delayed())}"
    if generator.random() < 0.4:
        contact = f"delay({contact}, 2) / (1 + 0.001 * {delayed()})"
    force = generator.choice(["contact * I / N", "contact * I / (N + 3 * I)", "(1 - exp(-contact * I / N))"])
    recovery = generator.choice(
        ["0.15 * I", "0.15 * I + 0.0001 * I * delay(I, 4)", "0.15 * I + 0.005 * delay(I, 2)"]
    )
    waning = generator.choice(["", "R -> S @ 0.03"])
    reinfected = generator.choice([0, 0.3])
    return f"""time 0 to 50{" discrete" if is_discrete else ""}
        compartments S = 4990, I = 10, R, D
        let N = S + I + R
        let contact = {contact}
        let force = {force}
        S -> I @ force  as infection
        R -> I @ {reinfected} * force
        I -> R : {recovery}
        I -> D @ 0.01
        {waning}
        output Rt
        output growth = force * (S + {reinfected} * R) - ({recovery}) - 0.01 * I"""


@pytest.mark.parametrize(
    "seed", [*range(5), *(pytest.param(x, marks=pytest.mark.slow(every=20)) for x in range(5, 45))]
)
def test_rt_is_above_one_exactly_while_infection_grows(seed):
    spec = random_model(np.random.default_rng(seed))
    run = compartc.loads(spec).simulate(backend="numpy", rtol=None if "discrete" in spec else 1e-6)
    assert np.isfinite(run["Rt"]).all(), spec
    assert np.array_equal(run["Rt"] > 1, run["growth"] > 0), spec


MEASURES = {
    "time": "let contact = delay(if t < 15 then 0.4 else 0.1, 14)",
    "event": "param beta = 0.4\nat 15: beta = 0.1\nlet contact = delay(beta, 14)",
    "event and state": "param b = 0.4\nwhen t >= 15: b = 0.1\nlet contact = delay(b / (1 + I), 14)",
    "input": 'input beta = read("FOLDER/beta.csv", "beta")\nparam lag = 14\nlet contact = delay(beta, lag)',
    "two delays": "let early = delay(if t < 15 then 0.4 else 0.1, 4)\nlet contact = delay(early, 10)",
}


@pytest.mark.parametrize("measure", MEASURES)
def test_r0_at_a_time_waits_for_the_delay(measure, tmp_path):
    (tmp_path / "beta.csv").write_text("t,beta\n0,0.4\n15,0.1\n")
    model = sir(MEASURES[measure], folder=tmp_path)
    run = model.simulate()
    assert run["R0"] == pytest.approx(np.where(run.t < 29, 2, 0.5))
    for time, r0 in ((20, 2), (30, 0.5)):
        table = model.sweep(["R0", "growth_rate()"], at=time)
        assert (*table["R0"], *table["growth_rate()"]) == pytest.approx((r0, 0.2 * (r0 - 1)))
        assert "W314" not in codes(table)


def test_a_schedule_acts_after_the_delay_too():
    model, schedule = (
        sir("param beta = 0.4\nlet contact = delay(beta, 14)"),
        {"t": [0, 15], "beta": [0.4, 0.1]},
    )
    run = model.simulate(schedule=schedule)
    assert run["R0"] == pytest.approx(np.where(run.t < 29, 2, 0.5))
    assert run["Rt"] == pytest.approx(run["right"])
    assert [model.sweep("R0", schedule=schedule, at=x)["R0"][0] for x in (20, 30)] == pytest.approx([2, 0.5])
    assert model.analyze(schedule=schedule, at=20).r0.value == pytest.approx(2)


def test_a_change_that_acts_both_at_once_and_later_is_warned_of():
    model = sir("param beta = 0.4\nat 15: beta = 0.1\nlet contact = (beta + delay(beta, 14)) / 2")
    assert ["W314" in codes(model.sweep("R0", at=x)) for x in (10, 20, 30)] == [False, True, False]
    assert model.simulate()["R0"][[2, 4, 6]] == pytest.approx([2, 1.25, 0.5])


def test_an_input_whose_delay_is_changed_is_warned_of(tmp_path):
    (tmp_path / "beta.csv").write_text("t,beta\n0,0.4\n15,0.1\n")
    assert "W314" in codes(sir(MEASURES["input"], folder=tmp_path).sweep("R0", {"lag": [2]}, at=20))
