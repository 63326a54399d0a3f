"""Specs written as equations get all that flows do."""

import numpy as np
import pytest
from scipy import stats
from support import FAULTS, codes, diagnostics, graph_of

import compartc

SIR = "compartments S = 990, I = 10, R\nparam b = 0.0004, g = 0.1, m = 0.02\n"
CHAIN = """
index stage = 1..3
compartments S = 990, E[stage], I = 10, R
param b = 0.0004, s = 0.6, g = 0.1, m = 0.01
"""
CHAIN_FLOWS = """
S -> E[first] : b * S * I
E[k] -> E[k + 1] @ s
E[last] -> I @ s
I -> R @ g
E[k] -> @ m
I -> @ m
"""
CHAIN_ENDS = "dS/dt = -b * S * I\ndI/dt = s * E[last] - (g + m) * I\ndR/dt = g * I\n"
CHAINS = [
    "dE[k]/dt = (if k == first then b * S * I else s * E[k - 1]) - (s + m) * E[k]",
    "dE[k]/dt = (if k == 1 then b * S * I else 0) + s * E[k - 1] - s * E[k] - m * E[k]",
    "dE[k]/dt = (if k == first then b * S * I else 0) + s * (E[k - 1] - E[k]) - m * E[k]",
    "dE[first]/dt = b * S * I - (s + m) * E[first]\ndE[k + 1]/dt = s * E[k] - (s + m) * E[k + 1]",
]
PATCHES = """
index place = a, b, c
param beta[place] = [0.0005, 0.0002, 0.0001], g = 0.1
param M[place, place] = [[0, 0.02, 0.01], [0.02, 0, 0.03], [0.01, 0.03, 0]]
param L[place, place] = [[-0.03, 0.02, 0.01], [0.02, -0.05, 0.03], [0.01, 0.03, -0.04]]
compartments S[place] = [900, 500, 100], I[place] = [10, 0, 0], R[place]
"""
TRAVELS = [
    "sum(M[q, r] * X[q] for q in place) - sum(M[r, q] for q in place) * X[r]",
    "sum(M[q, r] * X[q] - M[r, q] * X[r] for q in place)",
    "sum(M[r, q] * (X[q] - X[r]) for q in place)",
    "sum(L[r, q] * X[q] for q in place)",
]


def assert_alike(equations, flows):
    one, other = compartc.loads(equations), compartc.loads(flows)
    assert [x.code for x in one.warnings if x.code != "W201"] == []
    assert one.analyze().r0.value == pytest.approx(other.analyze().r0.value, rel=1e-9)
    runs = [model.simulate(until=40, backend="numpy") for model in (one, other)]
    assert runs[0]["I"] == pytest.approx(runs[1]["I"], rel=1e-7)


@pytest.mark.parametrize("chain", CHAINS)
def test_a_chain_of_stages(chain):
    assert_alike(CHAIN + CHAIN_ENDS + chain, CHAIN + CHAIN_FLOWS)
    assert compartc.loads(CHAIN + CHAIN_ENDS + chain).analyze().r0.value == pytest.approx(
        0.4 / 0.11 * (0.6 / 0.61) ** 3
    )


@pytest.mark.parametrize("travel", TRAVELS)
def test_travel(travel):
    equations = f"""
dS[r]/dt = -beta[r] * S[r] * I[r] + {travel.replace("X", "S")}
dI[r]/dt = beta[r] * S[r] * I[r] - g * I[r] + {travel.replace("X", "I")}
dR[r]/dt = g * I[r]"""
    flows = """
S[r] -> I[r] @ beta[r] * I[r]
I[r] -> R[r] @ g
S[r] -> S[q] @ M[r, q]
I[r] -> I[q] @ M[r, q]"""
    assert_alike(PATCHES + equations, PATCHES + flows)


def test_pairing_strata_never_changes_an_equation():
    text = """
index stage = 1..3
param up[stage] = 0.5, out[stage] = 0.5
compartments E[stage] = 1
dE[k]/dt = up[k - 1] * E[k - 1] - out[k] * E[k]"""
    run = compartc.loads(text).simulate({"out": 0}, until=2, backend="numpy")
    assert run["E"][-1] == pytest.approx([1, 2, 2.5])


def test_named_terms_are_counted():
    model = compartc.loads(
        SIR
        + """
dS/dt = -(b * S * I as infection)
dI/dt = (new b * S * I as infection) - g * I - (m * I as deaths)
dR/dt = g * I
output cases = cumulative(infection), dead = cumulative(deaths), daily = incidence(infection)"""
    )
    run = model.simulate(backend="numpy")
    assert run["cases"] == pytest.approx(990 - run["S"], abs=1e-6)
    assert run["dead"] == pytest.approx(run["R"] / 5, abs=1e-6)
    assert run["daily"][1:] == pytest.approx(-np.diff(run["S"]), abs=1e-6)


def test_a_named_loss_covers_all_its_flows():
    text = SIR + "dS/dt = -b*S*I\ndI/dt = b*S*I - ((g + m) * I as ends)\ndR/dt = g*I"
    assert {x.label for x in graph_of(text).flows if x.name} == {"I -> R", "I ->"}


def test_a_named_term_has_strata():
    model = compartc.loads(
        PATCHES
        + """
dS[r]/dt = -beta[r] * S[r] * I[r]
dI[r]/dt = (beta[r] * S[r] * I[r] as infection) - g * I[r]
output cases[r in place] = cumulative(infection[r])"""
    )
    run = model.simulate(backend="numpy")
    assert run["cases"] == pytest.approx(run["S"][0] - run["S"], abs=1e-6)


@pytest.mark.parametrize(("role", "r0"), [("new", 0.42 / 0.1), ("transfer", 0.4 / 0.08)])
def test_a_term_says_whether_it_is_a_new_infection(role, r0):
    text = SIR + f"dS/dt = -b*S*I\ndI/dt = b*S*I + ({role} m * I) - g * I\ndR/dt = g*I"
    assert compartc.loads(text).analyze().r0.value == pytest.approx(r0)


@pytest.mark.parametrize(
    ("lines", "code", "words"),
    [
        ("dI/dt = b * S * I as infection", "E102", "brackets"),
        ("dI/dt = 2 * (b * S * I as infection)", "E210", "whole term"),
        ("S -> I : (b * S * I as infection)", "E210", "whole term"),
        ("dS/dt = -(b*S*I as one)\ndI/dt = (b*S*I as other)", "E210", "one name"),
        ("dS/dt = -b*S*I\ndI/dt = (b*S*I as cases) - m*b*S*I", "E210", "one pair of brackets"),
        ("dI/dt = (0 as none) - g * I", "E210", "it is 0"),
    ],
)
def test_bad_marks(lines, code, words):
    found = next(x for x in diagnostics(SIR + lines) if x.severity == "error")
    assert found.code == code and words in found.message + found.hint


def test_production_gets_no_warning_and_a_slip_does():
    assert compartc.load(FAULTS / "shedding.comp").warnings == ()
    virus = "compartments T = 9, I, V = 1\nparam b = 1, d = 1, p = 9, c = 3\n"
    assert codes(virus + "dT/dt = -b*T*V\ndI/dt = b*T*V - d*I\ndV/dt = p*I - c*V") == []
    seir = "compartments S = 9, E, I = 1, R\nparam b = 1, s = 1, k = 1, g = 1, m = 0.1\ndS/dt = -b*S*I"
    for deaths in ("", " - m*{}"):
        slip = f"\ndE/dt = b*S*I - k*E{deaths}\ndI/dt = s*E - g*I{deaths}\ndR/dt = g*I{deaths}"
        assert "W204" in codes(seir + slip.format(*"EIR"))
    assert "W204" not in codes(seir + "\ndE/dt = b*S*I - k*E\ndI/dt = (s*E as onset) - g*I\ndR/dt = g*I")


def test_a_predator_is_not_taken_for_an_infection():
    found = compartc.load(FAULTS / "predator.comp").analyze()
    assert found.infected == ("I",) and found.r0.value == pytest.approx(1.1842105)


def test_equations_are_printed_as_typed():
    equations = compartc.load(FAULTS / "smoking.comp").analyze().to_dict()["equations"]
    assert equations["S"] == "-(mu + gamma) * S + beta * P * S + alpha * Qt"


LEAVING = """time 0 to 2
index j = 1..3
compartments A[j] = 10
dA[j]/dt = {} - (0.5 * A[j] as leaving)
output {}"""


def test_a_named_loss_counts_its_moves_between_strata():
    """Those in stage k leave stages as a Poisson process does, until they have left 4 - k."""
    run = compartc.loads(LEAVING.format("0.5 * A[j-1]", "n = cumulative(leaving)")).simulate(backend="numpy")
    expected = 10 * sum(stats.poisson(1).sf(i) for stages in (1, 2, 3) for i in range(stages))
    assert run["n"][-1] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("gain", "output", "message"),
    [
        ("0.5 * A[j-1]", "n[j] = incidence(leaving[j])", "only a total"),
        ("(0.5 * A[j-1] as entering)", "n = incidence(leaving)", "they are one flow"),
    ],
)
def test_a_named_loss_that_cannot_be_counted_is_refused(gain, output, message):
    with pytest.raises(compartc.CompartcError, match=message):
        compartc.loads(LEAVING.format(gain, output))
