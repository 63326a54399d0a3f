"""Malaria and cholera in one population, with vectors and bacteria."""

import pytest

import compartc

SPEC = """time 0 to 100
compartments S = 9000, M = 200, C = 100, X = 20, R, U = 18000, V = 500, B = 2000
param bites = 0.06, mu = 0.00005, u = 0 in [0, 0.9]
let N = S + M + C + X + R
let malaria = (1 - u) * bites * V / N
let cholera = 0.05 * B / (100000 + B)
-> S : 0.5
S -> M @ malaria
S -> C @ cholera
M -> X @ 1.2 * cholera
C -> X @ malaria
M -> R @ 0.05
C -> R @ 0.2
X -> R @ 0.04
M, X -> @ 0.001
C, X -> @ 0.005
R -> S @ 0.005
S, M, C, X, R -> @ mu
-> U : 1400
U -> V @ 0.15 * (M + X) / N
U, V -> @ 0.07
-> B : 15 * (C + 1.3 * X)
B -> @ 0.23
"""


def test_the_weaker_disease_has_its_equilibrium_too():
    """The values are SciPy's, from the four equations without malaria."""
    alone = [x for x in compartc.loads(SPEC).analyze().endemic if not x.values["M"]]
    assert [(x.values["S"], x.values["B"], x.stable) for x in alone] == [
        (pytest.approx(6393.39, rel=1e-5), pytest.approx(1672.88, rel=1e-5), False)
    ]


def test_a_control_counts_second_infections_and_no_vectors():
    """The four flows into infected people add up to 12,204 in SciPy."""
    found = compartc.loads(SPEC).control("u", minimize="integral(M + 400 * u^2)", every=100)
    assert found.to_dict()["strategies"][0]["infections"] == pytest.approx(12_204, abs=1)
