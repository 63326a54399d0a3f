import json
import math

import pytest
from support import FAULTS

import compartc
from analysis.test_reproduction_number import INFECTION, SIR
from compartc.resources import shipped_specs


@pytest.mark.parametrize("name", shipped_specs())
@pytest.mark.slow(every=4)
def test_every_shipped_spec_verifies(cli, name):
    code, out, _ = cli("verify", name)
    assert code == 0, out
    assert "  ok  " in out


def test_a_changed_parameter_fails(cli):
    code, out, _ = cli("verify", "sir", "jakarta_sir", "--set", "beta=0.2", "--json")
    failed = [claim for claim in json.loads(out)["claims"] if not claim["passed"]]
    assert code == 1
    assert {claim["spec"] for claim in failed} == {"jakarta_sir"}
    assert (failed[0]["stated"], failed[0]["computed"]) == (3.4932, pytest.approx(0.2 / 0.02265323939))


def verdicts(*claims, spec=SIR + INFECTION):
    return compartc.loads("\n".join([spec, *claims])).verify()


@pytest.mark.parametrize(
    ("claim", "outcome", "reason"),
    [
        ("R0 = beta / gamma", "holds", "proved"),
        ("sqrt(R0) = sqrt(beta) / sqrt(gamma)", "holds", "proved"),
        ("R0 = 1 / gamma under fast", "holds", "proved"),
        ("R0 = 3", "refuted", "not an identity"),
        ("R0 = 10 * beta", "refuted", "not an identity"),
        ("R0 = beta / gamma + 1e-9", "refuted", "not an identity"),
        ("critical(beta) = gamma", "holds", "random"),
        ("R0 = 3.05 within 0.05", "holds", ""),
        ("R0 = 3.1 within 3%", "refuted", ""),
        ("2 < R0 < 4 and elasticity(gamma) < 0", "holds", ""),
        ("R0 = sqrt(-gamma) within 1", "undecided", "finite"),
        ("not log(-R0) > 0", "undecided", "finite"),
        ("endemic(I) > 0", "undecided", "0 endemic equilibria"),
        ("backward()", "undecided", "not replenished"),
        ("first_time(I > 1000) > 0", "undecided", "never holds"),
        ("value(I, 101) > 0", "undecided", "outside the run"),
    ],
)
def test_outcomes(claim, outcome, reason):
    as_claim, as_erratum = verdicts("scenario fast: beta = 1", f"claim {claim}", f"erratum {claim}")
    assert (as_claim.outcome, as_claim.passed, as_erratum.passed) == (
        outcome,
        outcome == "holds",
        outcome == "refuted",
    )
    assert reason in as_claim.reason


PULSE = """
time 0 to 30 step 7
compartments A = 1, B, C
A -> B @ 0.5 as first
B -> C @ 0.25
at 20: B -> C : B
"""
TOP = 4 * math.log(2)
SUMMARIES = {
    "peak(B)": 0.5,
    "peak_time(B)": TOP,
    "peak_time(A)": 0,
    "peak_time(C)": 30,
    "peak(if t > 19 then B / A else 0)": 2 * (math.exp(5) - 1),
    "final(A)": math.exp(-15),
    "value(B, 20)": 0,
    "value(B, 3.3)": 2 * (math.exp(-0.825) - math.exp(-1.65)),
    "integral(A)": 2 * (1 - math.exp(-15)),
    "integral(A > 0.5)": TOP / 2,
    "first_time(B > A)": 4 * math.log(1.5),
    "first_time(A > 0)": 0,
    "peak(cumulative(first))": 1 - math.exp(-15),
}


def test_summaries_of_a_run_do_not_depend_on_its_rows(backend):
    from compartc.analysis.summaries.evaluator import measuring
    from compartc.simulate.options import RunOptions

    runner = compartc.loads(PULSE + "".join(f"claim {text} > 0\n" for text in SUMMARIES))._runner
    graph = runner.program.graph
    summaries = graph.summaries(*(claim.left for claim in graph.claims))
    run = measuring(runner, summaries).run({}, RunOptions(times=[30], backend=backend))
    assert [column[-1] for column in run.outputs] == pytest.approx(list(SUMMARIES.values()), rel=1e-6)


def test_summaries_of_incidence_and_rt():
    found = verdicts(
        "claim first_time(Rt < 1) = peak_time(I) within 1e-5",
        "claim value(Rt, 12.5) = 3 * value(S, 12.5) / 1000 within 1e-8",
        "claim integral(Rt) = 3 * integral(S) / 1000 within 1e-5",
        "claim integral(incidence(cases)) = 990 - final(S) within 1e-6",
        "claim peak(incidence(cases)) = value(S, 20) - value(S, 21) within 2%",
        spec=SIR + INFECTION.replace("\n", " as cases"),
    )
    assert [verdict.outcome for verdict in found] == ["holds"] * 5


def test_summaries_of_a_difference_equation():
    spec = "time 0 to 3 discrete\ncompartments X = 1\n-> X : if t < 2 then X else -1"
    found = verdicts(
        *(f"claim {x} > 0" for x in ("peak(X)", "peak_time(X)", "integral(X)", "first_time(X > 1)")),
        spec=spec,
    )
    assert [verdict.computed for verdict in found] == [4, 2, 7, 1]


@pytest.mark.parametrize("name", ["claim_at", "conserved"])
def test_events_and_rounding_refute_nothing(name):
    assert [x.outcome for x in compartc.load(FAULTS / f"{name}.comp").verify()] == ["holds"] * 2


@pytest.mark.parametrize(
    ("claim", "outcome"),
    [
        ("peak(S + I + R) < 1000", "refuted"),
        ("peak(S + I + R - 1000) <= 0", "holds"),
        ("peak(S + I + R) <= 999.999", "refuted"),
        ("peak(S + I + R) <= 999.999999", "undecided"),
        ("R0 >= 3 and R0 <= 3 and not R0 < 3", "holds"),
        ("beta - 3 * gamma = 0 within 0", "holds"),
        ("elasticity(beta) <= 1", "holds"),
        ("final(I) > 0", "holds"),
    ],
)
def test_rounding_decides_nothing(claim, outcome):
    assert verdicts(f"claim {claim}")[0].outcome == outcome


@pytest.mark.parametrize(
    ("declared", "rate", "omitted"),
    [
        ("cap = 2", "min(beta, cap)", "beta"),
        ("cap = 1e7", "min(beta, cap)", "beta"),
        ("p = 0", "beta * (1 - p^3)", "beta"),
        ("p = 0, q = 0", "beta * (1 - p * q)", "beta"),
        ("p = 0.1 in [0, 1]", "(if p > 0.97 then beta / 2 else beta)", "beta"),
        ("p = 0.1 in [0, 1]", "(if 0.7 < p < 0.71 then beta / 2 else beta)", "beta"),
        ("p = 0.1", "(if p > 0 then beta else 1)", "beta"),
        ("p = 0.1 in [-1, 1]", "beta * abs(p)", "beta * p"),
        ("p = 0.9", "max(beta - p / 9, 0)", "(beta - p / 9)"),
    ],
)
@pytest.mark.parametrize("strata", ["", "index a = 1..2\ncompartments X[a] = 1"])
@pytest.mark.slow(every=3)
def test_an_identity_is_tried_far_from_the_defaults(declared, rate, omitted, strata):
    """With strata there is no algebra, so the trials decide."""
    spec = f"{SIR}{strata}\nparam {declared}\nS -> I : {rate} * S * I / N"
    right, wrong = verdicts(f"claim R0 = {rate} / gamma", f"claim R0 = {omitted} / gamma", spec=spec)
    assert (right.outcome, wrong.outcome) == ("holds", "refuted")


def test_a_zero_that_leaves_the_state_open_refutes_nothing():
    spec = (
        SIR
        + INFECTION
        + "param mu = 0.01, p = 0.5\n-> S : mu * (1 - p) * N\n-> R : mu * p * N\nS, I, R -> @ mu"
    )
    claims = "critical(beta) = (gamma + mu) / (1 - p)", "elasticity(beta) = 1"
    assert [x.outcome for x in verdicts(*(f"claim {x}" for x in claims), spec=spec)] == ["holds"] * 2


def test_trials_that_need_another_order_of_eigenvalues_are_counted_apart():
    spec = """
    compartments S = 0.99, I = 0.01
    param beta = 0.5, gamma = 0.2, mu = 0.001
    -> S : mu
    S -> I @ beta * I
    I -> @ gamma + mu
    S -> @ mu
    claim growth_rate() = beta - gamma - mu
    """
    (verdict,) = compartc.loads(spec).verify()
    assert verdict.outcome == "holds"
    assert "only with the eigenvalues in another order" in verdict.reason
