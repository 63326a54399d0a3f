"""Rt while a run slides along a threshold. It is that of the mixed rates."""

import numpy as np
import pytest

import compartc

SIR = "time 0 to 40 step 10\ncompartments S = 990, I = 10, R\nparam cap = 50\noutput Rt\n"
RECOVERY = "\nI -> R @ 0.1\n"


@pytest.mark.parametrize(
    "flows",
    [
        "S -> I : (if I > cap then 0.05 else 0.3) * S * I / 1000" + RECOVERY,
        "S -> I : (if I - cap < 0 then 0.3 else 0.05) * S * I / 1000" + RECOVERY,
        "infected I\nS -> I : if I >= cap then 2 else 0.3 * S * I / 1000" + RECOVERY,
        "let stay = if I > cap then 2 else 10\nS -> I : 0.3 * S * I / 1000\nI -> R @ 1 / stay",
    ],
)
def test_rt_is_1_while_the_cases_are_held_level(flows):
    run = compartc.loads(SIR + flows).simulate(backend="numpy")
    assert run["I"][1:] == pytest.approx([50] * 4)
    assert run["Rt"] == pytest.approx([2.97, 1, 1, 1, 1])
    assert run.warnings == ()


def test_summaries_of_members_that_slide_and_of_those_that_do_not(backend):
    model = compartc.loads(SIR + "S -> I : (if I > cap then 0.05 else 0.3) * S * I / 1000" + RECOVERY)
    found = model.sweep(["value(Rt, 30)", "final(Rt)", "final(S)"], {"cap": [50, 900, 60]}, backend=backend)
    assert found["value(Rt, 30)"][[0, 2]] == pytest.approx([1, 1])
    assert found["final(Rt)"] == pytest.approx([1, 0.003 * found["final(S)"][1], 1])


@pytest.mark.parametrize("count", [3, pytest.param(140, marks=pytest.mark.slow(every=2))])
def test_each_stratum_has_its_own_mix(count):
    caps = [50, 70] + [2000] * (count - 2)
    text = f"""time 0 to 30 step 10
        index town = {", ".join(f"t{k}" for k in range(count))}
        compartments S[town] = 990, I[town] = 10, R[town]
        param cap[town] = {caps}
        let beta[a in town] = if I[a] > cap[a] then 0.05 else 0.3
        let force[a in town] = beta[a] * (I[a] + 0.01 * sum(I) / {count}) / 1000
        S[a] -> I[a] @ force[a]
        I[a] -> R[a] @ 0.1
        output Rt
        output contacts[a in town] = beta[a] * S[a] / 1000"""
    run = compartc.loads(text).simulate(backend="numpy")
    mixing = np.eye(count) + 0.01 / count
    by_hand = [np.abs(np.linalg.eigvals(x[:, None] * mixing / 0.1)).max() for x in run["contacts"]]
    assert run["I"][-1, :2] == pytest.approx([50, 70])
    assert run["Rt"] == pytest.approx(by_hand)


def test_with_a_delay_and_an_event():
    flows = """let beta = (if I > cap then 0.05 else 0.3) * delay(S, 3) / 1000
        S -> I : beta * S * I / 1000
        at 15: cap = 55"""
    run = compartc.loads(SIR + flows + RECOVERY).simulate(backend="numpy")
    assert run["I"][2:] == pytest.approx([55] * 3)
    assert run["Rt"][2:] == pytest.approx([1] * 3)


def test_where_cases_are_a_difference_of_running_totals():
    text = """time 0 to 40 step 10
        compartments C = 10, R
        dC/dt = (if C - R > 50 then 0.05 else 0.3) * (C - R) * (1 - C / 1000)
        dR/dt = 0.1 * (C - R)
        output Rt"""
    assert compartc.loads(text).simulate(backend="numpy")["Rt"][1:] == pytest.approx([1] * 4)


def test_beside_a_count_that_is_reported_late():
    flows = """S -> I : (if I > cap then 0.05 else 0.3) * S * I / 1000 as cases
        output late = delay(incidence(cases), 10)"""
    run = compartc.loads(SIR + flows + RECOVERY).simulate(backend="numpy")
    assert (run["Rt"][-1], run["late"][-1]) == pytest.approx((1, 50))
