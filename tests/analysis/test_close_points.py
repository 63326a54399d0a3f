"""Folds that are hard to see, and models within a host."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import compartc

RUAN_WANG = """compartments S = 100, I = 1, R
param A = 1, d = 0.018, k = 0.039, al = 0.36, g = 0.2, nu = 0.017
infected I
dS/dt = A - d*S - k*I^2*S/(1 + al*I^2) + nu*R
dI/dt = k*I^2*S/(1 + al*I^2) - (d + g)*I
dR/dt = g*I - (d + nu)*R"""


@pytest.mark.parametrize("k", [0.039, 0.02, 0.008])
def test_a_hopf_point_beside_a_fold(k):
    found = compartc.loads(RUAN_WANG).analyze({"k": k}, parameter="k").to_dict()

    def needed(I):
        return 0.218 * (1 + 0.36 * I**2) / (I * (1 / 0.018 - I - 0.2 * I / 0.035))

    fold = minimize_scalar(needed, bounds=(0.1, 5), options={"xatol": 1e-9}).fun
    assert [x["value"] for x in found["folds"]] == pytest.approx([fold], rel=1e-8)
    # Between the two, the upper equilibrium is still unstable.
    assert found["bistable"][0][0] == pytest.approx(0.005752058)
    assert not [x for x in found["warnings"] if x["code"] == "W315"]
    # Its first Lyapunov coefficient is positive.
    assert (found["hopf"][0]["value"], found["hopf"][0]["direction"]) == (
        pytest.approx(0.005752058),
        "subcritical",
    )


def test_a_fold_at_which_one_equation_is_flat():
    spec = (
        "compartments S = 1, I = 0.01\nparam beta = 8\n-> S : 0.02\nS -> I : beta*S*I/(1 + 60*S^2)\nI -> @ "
        "0.22\nS -> @ 0.02"
    )
    assert [x.value for x in compartc.loads(spec).analyze().folds] == pytest.approx(
        [0.44 * np.sqrt(60)], rel=1e-8
    )


def test_virions_are_not_returned_to_the_cells():
    spec = "compartments T = 1000, I, V = 1000\nT + V -> I : 0.001*T*V\nI -> 10 V : 0.5*I\nV -> @ 3\n"
    for more in ("", "infected I, V"):
        assert compartc.loads(spec + more).analyze().r0.value == pytest.approx(10 * 1 / (1 + 3))


def test_cells_that_grow_by_themselves_are_not_the_infected():
    spec = """compartments T = 1000, I, V = 1
        dT/dt = 10 - 0.01*T + 0.5*T*(1 - T/1500) - 2e-5*T*V
        dI/dt = 2e-5*T*V - 0.5*I
        dV/dt = 100*I - 3*V - 2e-5*T*V"""
    uptake = 2e-5 * max(np.roots([-0.5 / 1500, 0.49, 10]))
    assert compartc.loads(spec).analyze().r0.value == pytest.approx(200 * uptake / (3 + uptake))


def test_a_proof_for_one_moment_says_so():
    spec = (
        "compartments S = 1, I = 0.01\n-> S : 0.02\nS -> I @ (0.1 + t / 100) * I\nI -> @ 0.22\nS -> @ "
        "0.02\nclaim globally_stable()"
    )
    assert [x.code for x in compartc.loads(spec).verify()[0].warnings] == ["W305"]
