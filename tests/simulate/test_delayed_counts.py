"""Counts that are reported late, and delays that are too short to follow."""

from pathlib import Path

import numpy as np
import pytest

import compartc

FAULTS = Path(__file__).parents[1] / "faults"
SIR = """time 0 to 20{}
compartments S = 990, I = 10
param beta = 0.3, lag = 3 in [0, 8]
S -> I : beta * S * I / 1000  as infection
I -> @ 0.1
output cases = incidence(infection)
"""


def later(counts, rows):
    return np.concatenate([np.zeros_like(counts[:rows]), counts[: len(counts) - rows]])


@pytest.mark.parametrize("backend", ["numpy", pytest.param("numba", marks=pytest.mark.slow)])
def test_the_counts_of_three_days_before(backend):
    run = compartc.load(FAULTS / "report_lag.comp").simulate(backend=backend)
    assert run["reported"] == pytest.approx(later(-np.diff(run["S"], prepend=990), 3), abs=1e-6)


@pytest.mark.parametrize("clock", ["", " discrete"])
def test_lets_factors_histories_and_delays_within_delays(clock):
    lines = """output seen = delay(0.1 * t * cases, lag)
        output twice = delay(delay(cases, 1), lag)
        output known = delay(cases, 2, 7)"""
    runs = compartc.loads(SIR.format(clock) + lines).ensemble({"lag": [3, 0]})
    for k, lag in enumerate([3, 0]):
        cases = runs["cases"][k]
        assert runs["seen"][k] == pytest.approx(later(0.1 * runs.t * cases, lag), abs=1e-6)
        assert runs["twice"][k] == pytest.approx(later(cases, lag + 1), abs=1e-6)
        assert runs["known"][k] == pytest.approx([7, 7, *cases[:-2]], abs=1e-6)


def test_a_factor_for_one_day_of_the_week_is_delayed_with_its_count():
    lines = """let weekday = if mod(t, 7) == 0 then 0.25 else 1
        output today = weekday * cases
        output seen = delay(weekday * cases, lag)"""
    run = compartc.loads(SIR.format("") + lines).simulate()
    assert run["seen"] == pytest.approx(later(run["today"], 3), abs=1e-6)


def test_a_delay_need_not_be_a_whole_number_of_rows():
    model = compartc.loads(SIR.format("") + "output seen = delay(cases, lag)")
    fine = model.simulate(step=0.5)["S"]
    assert model.simulate({"lag": 2.5}, step=5)["seen"][1:] == pytest.approx(-np.diff([990, *fine[5::10]]))


def test_strata_have_their_own_lengths():
    spec = """time 0 to 12
        index g = a, b
        param lag[g] = [1, 4]
        compartments S[g] = [990, 500], I[g] = 10
        S[i] -> I[i] @ 0.0002 * sum(I)  as infection
        output cases[i in g] = incidence(infection[i])
        output seen[i in g] = delay(cases[i], lag[i])
        output all = delay(incidence(infection), 2) + delay(incidence(infection[b]), 1)"""
    runs = compartc.loads(spec).ensemble({"lag": [[1, 4], [0, 2]]})
    for cases, seen, total, lags in zip(
        runs["cases"], runs["seen"], runs["all"], [[1, 4], [0, 2]], strict=True
    ):
        assert pytest.approx(np.array(list(map(later, cases.T, lags))), abs=1e-6) == seen.T
        assert total == pytest.approx(later(cases.sum(axis=1), 2) + later(cases[:, 1], 1), abs=1e-6)


def test_summaries():
    model = compartc.loads(SIR.format(" step 2"))
    run = model.simulate(step=1)
    table = model.sweep(["integral(delay(cases, 3))", "value(delay(cases, lag), 10)"])
    assert table["integral(delay(cases, 3))"] == pytest.approx([990 - run["S"][17]])
    assert table["value(delay(cases, lag), 10)"] == pytest.approx([run["S"][5] - run["S"][7]])


@pytest.mark.slow
def test_the_length_can_be_fitted():
    model = compartc.loads(
        SIR.format("") + "observe seen ~ normal(0.5 * delay(incidence(infection), lag), 0.1)"
    )
    run = model.simulate({"beta": 0.35})
    fit = model.fit({"t": run.t[1:], "seen": 0.5 * later(run["cases"], 2)[1:]}, ["beta", "lag"], starts=1)
    assert fit.estimates == pytest.approx({"beta": 0.35, "lag": 2}, rel=1e-3)


@pytest.mark.parametrize(
    ("line", "told"),
    [("output x = delay(Rt, 3)", "worked out after the run"), ("I -> : delay(cases, 3)", "only in a row")],
)
def test_what_cannot_be_delayed(line, told):
    with pytest.raises(compartc.CompartcError, match=told):
        compartc.loads(SIR.format("") + line)


def test_a_tiny_delay_in_a_stiff_model_is_refused_early():
    model = compartc.load(FAULTS / "tiny_delay.comp")
    with pytest.raises(compartc.CompartcError, match=r"(?s)E409.*`delay\(B, tau\)`.*make its length 0"):
        model.simulate(until=1e5, backend="numpy")
    assert model.simulate({"tau": 0}, backend="numpy")["A"][-1] == pytest.approx(0.1073, abs=1e-4)
