"""Proofs of global stability, tried on equations that SciPy integrates."""

import numpy as np
import pytest
import sympy
from classics import CLASSICS
from scipy.integrate import solve_ivp
from support import FAULTS

import compartc

BIRTHS = "param b = 2, mu = 0.1, g = 0.3, beta = 0.05\n-> S : b\n"
# Each with the value of a parameter that puts R0 below 1.
PROVABLE = {
    "SIR": (BIRTHS + "compartments S = 9, I = 1, R\nS -> I @ beta * I\nI -> R @ g\nS, I, R -> @ mu", "beta"),
    "SEIR": (
        BIRTHS + "compartments S = 9, E, I = 1, R\nS -> E @ beta * I\nE -> I @ 0.5\nI -> R @ g\n"
        "S, E, I, R -> @ mu",
        "beta",
    ),
    "saturated": (
        BIRTHS + "compartments S = 9, I = 1, R\nS -> I @ beta * I / (1 + 0.2 * I)\nI -> R @ g\n"
        "S, I, R -> @ mu",
        "beta",
    ),
    "staged progression": (
        BIRTHS + "compartments S = 9, I1 = 1, I2, I3\nS -> I1 @ beta * (I1 + 0.1 * I2 + 0.6 * I3)\n"
        "I1 -> I2 @ 1\nI2 -> I3 @ g\nI3 -> @ 0.4\nS, I1, I2, I3 -> @ mu",
        "beta",
    ),
    "host and vector": (
        BIRTHS + "compartments S = 9, I = 1, R, M = 30, V\nS -> I @ beta * V\nI -> R @ g\nS, I, R -> @ mu\n"
        "-> M : 10\nM -> V @ 0.02 * I\nM, V -> @ 0.3",
        "beta",
    ),
    "cholera": (
        BIRTHS + "compartments S = 9, I = 1, R, W\ninfected I, W\nS -> I @ beta * (I + 2 * W / (3 + W))\n"
        "I -> R @ g\nS, I, R -> @ mu\n-> W : 0.7 * I\nW -> @ 0.2",
        "beta",
    ),
}


def equations_of(analysis, values):
    names = list(analysis.equations)
    rates = sympy.Matrix([rate.subs(values) for rate in analysis.equations.values()])
    return names, sympy.lambdify([sympy.symbols(names)], rates.T)


def check_proof(model, params, analysis, point, rng):
    """The function does not rise, and runs converge."""
    values = dict(model.parameters) | params | {"R0": analysis.r0.value}
    names, rates = equations_of(analysis, values)
    rest = np.array([point.values[name] for name in names])
    function = point.global_stability.lyapunov
    function = function.subs(values | {f"{x}_star": point.values[x] for x in names})
    slope = sympy.lambdify([sympy.symbols(names)], [function.diff(name) for name in sympy.symbols(names)])
    ceiling = max(analysis.dfe.values.values())
    for _ in range(100):
        state = ceiling * rng.uniform(0, 1, len(names)) ** 3
        if point is analysis.dfe:
            # The invariant set: no pool is fuller than without infection.
            state *= min(x for x in analysis.dfe.values.values() if x) / state.sum() * rng.uniform()
        terms = np.array(slope(state)) * rates(state)[0]
        assert terms.sum() <= 1e-10 * np.abs(terms).sum()
    for _ in range(2):
        start = ceiling * rng.uniform(0.01, 2, len(names))
        run = solve_ivp(lambda t, y: rates(y)[0], (0, 4000), start, method="LSODA", rtol=1e-9, atol=1e-12)
        assert run.y[:, -1] == pytest.approx(rest, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("name", PROVABLE)
def test_textbook_models_are_proved_on_both_sides_of_the_threshold(name):
    (text, parameter), rng = PROVABLE[name], np.random.default_rng(3)
    model = compartc.loads(text)
    critical = model.analyze().critical_values[parameter]
    for factor in (rng.uniform(0.2, 0.8), rng.uniform(1.5, 6)):
        params = {parameter: factor * critical}
        analysis = model.analyze(params)
        assert analysis.non_negative.verdict == analysis.bounded.verdict == "proved"
        assert analysis.dfe.global_stability.verdict == ("proved" if factor < 1 else "false")
        point = analysis.dfe if factor < 1 else analysis.endemic[0]
        assert point.global_stability.verdict == "proved"
        assert "for all positive parameters" in point.global_stability.condition
        check_proof(model, params, analysis, point, rng)


@pytest.mark.parametrize("name", ["staged progression", "host and vector", "water-borne"])
def test_the_disease_free_state_of_classics(name):
    model = compartc.loads(CLASSICS[name].spec)
    bifurcation = model.analyze().bifurcation
    below = model.analyze({bifurcation.parameter: 0.01 * bifurcation.critical_value})
    assert below.dfe.global_stability.verdict == ("proved" if below.r0.value < 1 else "false")


@pytest.mark.parametrize("spec", ["ppkm", FAULTS / "reinfection.comp", FAULTS / "capped_treatment.comp"])
def test_no_proof_beside_a_second_equilibrium(spec):
    model = compartc.load(spec)
    analysis = model.analyze()
    name, folds = analysis.bifurcation.parameter, [fold.value for fold in analysis.folds]
    within = model.analyze({name: (min(folds) + analysis.bifurcation.critical_value) / 2})
    assert within.r0.value < 1
    assert [x.global_stability.verdict for x in (within.dfe, *within.endemic)] == ["false"] * 3
    for value in (0.5 * min(folds), 3 * analysis.bifurcation.critical_value):
        found = model.analyze({name: value})
        for proof in (x.global_stability for x in (found.dfe, *found.endemic)):
            assert proof.verdict != "proved" or "at these values" in proof.condition


def test_no_proof_beside_a_cycle():
    found = compartc.load(FAULTS / "media.comp").analyze({"mu": 1e-7, "b": 0.01, "m": 1e-8})
    assert [x.global_stability.verdict for x in (found.dfe, *found.endemic)] == ["false", "false"]


def test_an_unknown_verdict_names_its_obstacle():
    proof = compartc.load("host_vector").analyze().endemic[0].global_stability
    assert (proof.verdict, proof.lyapunov) == ("unknown", None)
    assert "gamma * Ih*" in proof.reason


def test_a_closed_population_has_many_rests():
    for text in (
        "compartments S = 99, I = 1, R\nS -> I @ 0.05 * I / (S + I + R)\nI -> R @ 0.1",
        "compartments S = 99, I = 1, R, M = 50, V\ninfected I, V\nS -> I @ 1e-4 * V\nI -> R @ 0.1\n"
        "-> M : 5\nM -> V @ 1e-4 * I\nM, V -> @ 0.1\nR -> @ 0 * S",
    ):
        assert compartc.loads(text).analyze().dfe.global_stability.verdict != "proved"


@pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
def test_a_compartment_that_can_fall_below_zero():
    found = compartc.loads(PROVABLE["SIR"][0].replace("S -> I @ beta * I", "S -> I : beta * I"))
    assert found.analyze().non_negative.verdict == "false"
    assert compartc.load("age_seir").analyze().non_negative.verdict == "proved"


def test_proofs_can_be_claimed():
    claims = "claim globally_stable(1)\nerratum globally_stable()\nclaim non_negative() and bounded()"
    assert [x.passed for x in compartc.loads(f"{PROVABLE['SEIR'][0]}\n{claims}").verify()] == [True] * 3
    unknown = compartc.loads(f"{PROVABLE['SIR'][0]}\nR -> S @ 0.1\nerratum globally_stable(1)").verify()
    assert unknown[0].outcome == "undecided"


def test_a_passing_loss_keeps_the_bound_and_a_passing_gain_does_not():
    spec = PROVABLE["SIR"][0] + "\nlet campaign = if t > 5 then 0.4 else 0\n"
    assert compartc.loads(spec + "S -> @ campaign").analyze().bounded.verdict == "proved"
    assert compartc.loads(spec + "-> S : campaign * S").analyze().bounded.verdict != "proved"


SPLIT = """
compartments S = 10, I = 1, A, R
param p = 0.2, start = 0
S -> I : p * 0.01 * S * I
S -> A : (1 - p) * 0.01 * S * I
I, A -> R @ 0.1
"""


@pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
def test_a_proof_of_non_negativity_names_the_events_that_may_undo_it():
    model = compartc.loads(SPLIT + "at 1: p = 2")
    assert model.simulate()["A"].min() < -1
    assert model.analyze().non_negative.condition.endswith("only while the events that change p keep to that")
    assert model.analyze(at=2).non_negative.verdict == "false"
    assert "event" not in compartc.loads(SPLIT).analyze().non_negative.condition


@pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
def test_a_counterexample_is_no_rounding_and_may_be_the_start():
    logistic = "compartments S = 10, I = 1, R\nlet N = S + I + R\n-> S : 0.1 * N * (1 - N / 100)\n"
    found = compartc.loads(logistic + "S -> I : 0.01 * S * I\nI -> R @ 0.1").analyze().non_negative
    assert found.verdict == "false"
    assert float(found.reason.split("at the rate ")[1].split(", from")[0].replace(",", "")) > 1
    below = compartc.loads(SPLIT.replace("A, R\n", "A, R = start\n", 1)).analyze({"start": -1})
    assert (below.non_negative.verdict, below.non_negative.reason) == ("false", "R starts below 0")


@pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
def test_no_summary_passes_off_the_first_values_as_those_of_the_whole_run():
    spec = "compartments S = 9, I = 1\nparam b = 1\n-> S : b\nS -> I @ 0.1 * I\nS, I -> @ 0.1\n"
    spec += "claim non_negative()\nclaim bounded()\nclaim total_bound() = 10 within 1e-9\n"
    assert [(x.outcome, x.warnings) for x in compartc.loads(spec).verify()] == [("holds", ())] * 3
    *region, bound = compartc.loads(spec + "at 5: b = -20").verify()
    assert [x.outcome for x in region] == ["undecided"] * 2
    assert [x.code for x in bound.warnings] == ["W305"]
