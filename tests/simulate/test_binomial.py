"""Stochastic steps of fixed length."""

import functools

import numpy as np
import pytest
from scipy import stats
from support import module_of, read_csv

import compartc

STEPS = {"method": "binomial", "seed": 1, "backend": "numba"}
EXITS = "compartments X = 200, A, B, C\nX -> A @ 0.3\nX -> B @ 0.5\n-> C : 3\n"
REGIONS = """time 0 to 40
index r = a, b
param travel[r, r] = [[0, 0.4], [0.1, 0]], beta = 3
compartments S[r] = 500, I[r] = 3, R[r], P[r]
S[i] -> I[i] @ beta * I[i] / 500 as infection
I[i] -> R[i] @ 2
S[i] -> S[j] @ travel[i, j]
I[i] + R[i] -> 2 P[i] : 0.01 * I[i] * R[i]
at 4.3: S[i] -> R[i] : 0.25 * S[i]
when sum(I) > 60: beta = 1
output cases = incidence(infection)
"""


def test_reed_frost():
    @functools.cache
    def chances(s, i):
        """Of how many escape."""
        if not i:
            return np.eye(9)[s]
        return sum(stats.binom.pmf(k, s, 1 - 0.8**i) * chances(s - k, k) for k in range(s + 1))

    model = compartc.loads(
        "time 0 to 10 discrete\ncompartments S = 8, I = 1, R\nS -> I : S * (1 - 0.8^I)\nI -> R @ 1"
    )
    runs = model.ensemble(runs=40_000, **STEPS)
    assert stats.chisquare(np.bincount(runs["S"][:, -1].astype(int)), 40_000 * chances(8, 1)).pvalue > 1e-3
    assert not runs.warnings


@pytest.mark.parametrize(
    ("clock", "leaves"), [("time 0 to 1 discrete", 0.8), ("time 0 to 1", 1 - np.exp(-0.8))]
)
def test_competing_exits_are_multinomial(clock, leaves):
    runs = compartc.loads(EXITS + clock).ensemble(runs=40_000, **STEPS)
    counts, shares = np.array([runs[x][:, -1] for x in "ABC"]), leaves * np.array([3 / 8, 5 / 8])
    assert counts.mean(axis=1) == pytest.approx([*200 * shares, 3], rel=6e-3)
    assert np.cov(counts[:2]) == pytest.approx(200 * (np.diag(shares) - np.outer(shares, shares)), rel=0.05)


def test_short_steps_tend_to_the_exact_process():
    model = compartc.loads("time 0 to 4\ncompartments S = 60, I = 2\nS -> I : 0.03 * S * I\nI -> @ 0.6")
    stepped = model.ensemble(runs=5000, dt=0.005, **STEPS)["S"][:, -1]
    assert (
        stats.ks_2samp(stepped, model.ensemble(runs=5000, **STEPS | {"method": "ssa"})["S"][:, -1]).pvalue
        > 1e-3
    )


@pytest.mark.parametrize("dt", [1, 0.1])
def test_counts_are_whole_and_totals_kept(dt):
    model = compartc.loads(REGIONS)
    runs = model.ensemble(runs=200, dt=dt, **STEPS)
    counts = np.array([runs[x] for x in "SIRP"])
    assert (counts.min(), np.unique(counts.sum(axis=(0, 3))).tolist()) == (0, [1006])
    assert np.array_equal(counts, counts.round())
    again = model.ensemble(runs=3, dt=dt, step=2, **STEPS | {"backend": "numpy"})
    assert np.array_equal(again["I"], runs["I"][:3, ::2])
    table = model.sweep(
        ["final(sum(R))", "peak(sum(I))", "integral(sum(I))"], {"beta": [3]}, runs=200, dt=dt, **STEPS
    )
    assert np.array_equal(table["final(sum(R))"], runs["R"][:, -1].sum(axis=1))
    assert (table["peak(sum(I))"] >= runs["I"].sum(axis=2).max(axis=1)).all()


def test_a_step_that_asks_for_too_many_is_told():
    run = compartc.loads(EXITS.replace("0.5", "0.9") + "time 0 to 3 discrete").simulate(
        method="binomial", seed=1
    )
    assert (run["X"][1], [x.code for x in run.warnings]) == (0, ["W404"])


def test_the_command_and_a_module_agree(cli, tmp_path):
    (path := tmp_path / "m.comp").write_text(EXITS + "time 0 to 3")
    out = cli("run", path, "--method", "binomial", "--dt", "1/4", "--seed", "7")[1]
    module = module_of(compartc.load(path), method="binomial")
    assert module.simulate([0, 1, 2, 3], seed=7, dt=0.25)[:, 1].tolist() == read_csv(out)["A"]


@pytest.mark.parametrize(
    ("clock", "options", "told"),
    [
        ("", {"dt": 0.3}, "between steps"),
        ("", {"dt": 0}, "is 0"),
        ("", {"rtol": 0.1}, "has no"),
        ("", {"method": "ssa", "dt": 1}, "has no"),
        ("time 0 to 3 discrete", {"dt": 0.5}, "moves in steps of 1"),
        ("time 0 to 3 discrete", {"method": "ssa"}, "binomial"),
    ],
)
def test_faulty_options(clock, options, told):
    with pytest.raises(compartc.CompartcError, match=told):
        compartc.loads(EXITS + clock).simulate(**{"method": "binomial"} | options)


@pytest.mark.parametrize("order", [1, -1])
def test_a_flow_with_two_sources_competes_in_both(order):
    flows = "\n".join(["A + B -> C : 0.5 * A", "B -> D @ 0.4"][::order])
    model = compartc.loads(f"time 0 to 1 discrete\ncompartments A = 1000, B = 1100, C, D\n{flows}")
    runs = model.ensemble(runs=400, **STEPS | {"backend": "numpy"})
    assert [runs[x][:, -1].mean() for x in "CD"] == pytest.approx([500, 440], abs=3)
