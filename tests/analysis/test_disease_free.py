"""The rule for the disease-free state, and what must not change it."""

import itertools
import random

import numpy as np
import pytest
import sympy
from random_models import random_model
from support import FAULTS, module_of

import compartc
from analysis.test_reproduction_number import at

SIR = "param beta = 0.2, g = 0.1\nlet N = S + I + R\nS -> I : beta * S * I / N\nI -> R @ g\n"
IMMUNE = f"compartments S = 399, I = 1, R = 600\n{SIR}"


def analyze(name, *values):
    return compartc.load(FAULTS / f"{name}.comp").analyze(*values)


def numbers(text, names):
    """Of the analysis, for these compartments; and Rt in a run."""
    model = compartc.loads(text + "\noutput Rt")
    found = model.analyze()
    points = [point.totals[x] for point in (found.dfe, *found.endemic) for x in names if x in point.totals]
    local = [found.bifurcation.critical_value, found.bifurcation.a] if found.bifurcation else []
    strengths = [found.elasticities[x] for x in ("beta", "g")]
    rt = model.simulate(until=20, step=10, backend="numpy")["Rt"]
    return [found.r0.value, found.dfe.stable, *points, *local, *strengths, found.critical_values["g"], *rt]


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow(every=6)
def test_a_flow_whose_rate_is_zero_changes_no_number(seed):
    generator, made = random.Random(seed), random_model(seed, discrete=seed % 4 == 3)
    closed = (
        made.text.replace("990", "690").replace(", R\n", ", R = 200, V = 100\n") + "\nV -> I0 @ 0.1 * x / N"
    )
    closed = closed.replace("mu = 0.0", "mu = 0 * 0.0").replace("w = 0.", "w = 0 * 0.")
    text, ends = (
        (closed, [*made.compartments, "V", ""]) if seed % 2 else (made.text, [*made.compartments, ""])
    )
    expected = numbers(text, ["S", *made.infected])
    for source, target in generator.sample(list(itertools.permutations(ends, 2)), 3):
        rate = generator.choice(["0", "z", "z * I0"])
        zero = f"param z = 0\n{source} -> {target} {'@' if source else ':'} {rate}"
        assert numbers(f"{text}\n{zero}", ["S", *made.infected]) == pytest.approx(expected, rel=1e-6), zero


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow(every=6)
def test_how_the_total_is_written_changes_no_number(seed):
    kind = [{}, {"discrete": True}, {"strata": True}][seed % 3]
    first, *others = (random_model(seed, total=x, **kind) for x in ("let", "param", "state"))
    expected = numbers(first.text, first.compartments)
    for other in others:
        assert numbers(other.text, other.compartments) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", ["immune", "immune_v0"])
def test_those_who_start_immune_are_returned_and_named(name):
    found = analyze(name)
    assert (found.r0.value, str(found.r0.formula)) == (pytest.approx(2), "beta/gamma")
    assert [(x.code, "60%" in x.message) for x in found.warnings] == [("W306", True)]
    assert any("The 600 who start in R" in note for note in found.assumptions)


@pytest.mark.parametrize(
    ("statement", "susceptible", "recovered"),
    [
        ("S = 400", 400, 600),
        ("R = 600", 400, 600),
        ("S = 1000", 1000, 0),
        ("R = 0", 1000, 0),
        ("S = 700", 700, 300),
        ("S = 100", 100, 600),
    ],
)
def test_a_partial_dfe_statement(statement, susceptible, recovered):
    model = compartc.loads(f"{IMMUNE}dfe {statement}")
    found = model.analyze()
    assert at(found.r0.formula, model.parameters) == pytest.approx(
        2 * susceptible / (susceptible + recovered)
    )
    assert list(found.dfe.values.values()) == pytest.approx([susceptible, 0, recovered])
    assert module_of(model).dfe() == pytest.approx([susceptible, 0, recovered])
    assert not found.warnings


def test_the_total_as_a_state():
    found = analyze("n_as_state")
    assert found.r0.formula == sympy.sympify("B / (u + a + g)")
    assert [found.elasticities[x] for x in "bu"] == pytest.approx([0, -1 / 6], abs=1e-8)
    printed = found.to_dict()
    for point in (printed["dfe"], *printed["endemic"]):
        assert all(all(x["conditions"].values()) for x in point["characteristic_factors"]) == point["stable"]


@pytest.mark.parametrize("births", [0, 0.01, 0.02, 0.05])
def test_a_population_that_shrinks_or_grows_is_taken_by_its_shares(births):
    found = analyze("shrinking", {"b": births})
    assert (found.r0.value, found.dfe.values["S"]) == pytest.approx((0.5 / 0.12, 1000))
    assert found.dfe.jacobian.values[0, 0] == pytest.approx(births - 0.02)
    assert [x.code for x in found.warnings] == ["W303"] * (births != 0.02)


@pytest.mark.parametrize("births", [0.01, 0.02, 0.05])
def test_the_shares_of_a_vaccinated_population(births):
    model = compartc.loads(
        IMMUNE + f"param b = {births}, u = 0.02, v = 0.03\n-> S : b * N\nS, I, R -> @ u\nS -> R @ v"
    )
    found, right = (
        model.analyze(),
        sympy.sympify("beta / (g + u) * b / (b + v)", {"beta": sympy.Symbol("beta")}),
    )
    assert sympy.simplify(found.r0.formula - right) == 0
    assert found.r0.value == pytest.approx(at(right, model.parameters))
    assert model.sweep("R0", {"v": [0.03]})["R0"][0] == pytest.approx(found.r0.value)


def test_a_cap_ends_the_growth():
    model = compartc.loads(IMMUNE + "-> S : min(0.05 * N, 100)\nS, I, R -> @ 0.02")
    assert model.analyze().dfe.values["S"] == pytest.approx(5000)


def test_an_empty_group():
    model = compartc.load(FAULTS / "empty_group.comp")
    assert [model.analyze().r0.value, module_of(model).r0()] == pytest.approx([3, 3])


@pytest.mark.parametrize(
    "text",
    [
        (FAULTS / "cumulative_form.comp").read_text(),
        "compartments C = 10, R\nparam N = 1000\ndC/dt = 0.3 * (N - C) * (C - R) / N\ndR/dt = 0.1 * (C - R)",
        "compartments C = 10, K = 4, R\nparam N = 1000\nlet E = C - K, I = K - R\n"
        "dC/dt = 0.3 * (N - C) * I / N\ndK/dt = 0.5 * E\ndR/dt = 0.1 * I",
    ],
)
def test_a_model_in_running_totals(text):
    model = compartc.loads(text + "\noutput Rt")
    run = model.simulate(until=50, backend="numpy")
    assert [model.analyze({"C": 20}).r0.value, module_of(model).r0()] == pytest.approx([3, 3])
    assert np.allclose(run["Rt"], 3 * (1 - run["C"] / 1000))


def test_a_module_applies_the_events_at_the_start():
    text = "compartments S = 999, I = 1, R\nparam b = 0.2, beta = 2 * b, g = 0.1, first = 0\n"
    model = compartc.loads(
        text + "S -> I : beta * S * I / 1000\nI -> R @ g\nat first: b = b * 1.5\nat 1: g = 9"
    )
    module = module_of(model)
    for values, r0 in [({}, 6), ({"first": 1}, 4), ({"beta": 0.1}, 1)]:
        assert [module.r0(module.parameters(**values)), model.analyze(values).r0.value] == pytest.approx(
            [r0, r0]
        )


def test_a_module_refuses_an_r0_that_divides_by_zero():
    module = module_of(
        compartc.loads("compartments S = 9, I = 1\nparam N = 9\nS -> I : 2 * S * I / N\nI -> S @ 1")
    )
    with pytest.raises(module.SimulationError, match="divides by zero"):
        module.r0(module.parameters(N=0))


def sir(equations, start="S = 990, I = 10, R"):
    return compartc.loads(f"compartments {start}\nparam b = 0.5, g = 0.1, u = 0.4, k = g + u\n{equations}")


FLOWS = "S -> I : b * S * I / 1000\nI -> R @ g\n"
RECOVERY = "\ndR/dt = g * I"


@pytest.mark.parametrize("loss", ["-(1 - u) * X", "(u - 1) * X", "-X + u * X", "u * X - X"])
@pytest.mark.parametrize("gain", ["(1 - u) * X", "X - u * X"])
def test_the_way_that_a_term_is_written_changes_nothing(loss, gain):
    model = sir(f"dS/dt = {loss}\ndI/dt = {gain} - g * I{RECOVERY}".replace("X", "b * S * I / 1000"))
    found = model.analyze()
    assert (found.r0.value, found.dfe.totals["S"]) == pytest.approx((0.5 * 0.6 / 0.1, 1000))
    assert not found.warnings and "W204" not in [x.code for x in model.warnings]


@pytest.mark.parametrize(
    "equations",
    [
        FLOWS.replace("-> I", "-> I + C"),
        FLOWS.replace("-> I", "-> C + I"),
        FLOWS.replace("-> R", "-> R + C"),
        f"{FLOWS}-> C : b * S * I / 1000",
        f"dS/dt = -b * S * I / 1000\ndC/dt = b * S * I / 1000\ndI/dt = b * S * I / 1000 - g * I{RECOVERY}",
    ],
)
def test_a_count_of_cases_holds_nobody(equations):
    model = sir(equations, "S = 900, I = 100, R, C = 250")
    found = model.analyze()
    assert (found.r0.value, found.dfe.totals["S"]) == pytest.approx((5, 1000))
    assert not found.warnings


@pytest.mark.parametrize(
    "equations",
    [
        "S -> I : b * S * I / N\nI -> R @ g\nI + N -> D : u * I",
        f"dS/dt = -b * S * I / N\ndI/dt = b * S * I / N - k * I\ndD/dt = u * I\ndN/dt = -u * I{RECOVERY}",
    ],
)
def test_the_dead_return_to_a_total_that_is_a_state(equations):
    model = sir(equations, "S = 895, I = 100, R, D = 5, N = 995")
    found = model.analyze()
    assert (found.r0.value, found.dfe.totals["N"]) == pytest.approx((0.5 / 0.5, 1000))
    assert found.r0.formula is not None


@pytest.mark.parametrize("rate", ["(g + u)", "k"])
def test_naming_a_sum_of_rates_changes_nothing(rate):
    equations = f"dS/dt = -b * S * I / 1000\ndI/dt = b * S * I / 1000 - {rate} * I\ndD/dt = u * I{RECOVERY}"
    model = sir(equations, "S = 300, I = 100, R = 600, D")
    assert model.analyze().r0.value == pytest.approx(0.5 / 0.5)
    assert not model.simulate(backend="numpy").warnings


@pytest.mark.parametrize(
    ("equations", "start", "code", "words"),
    [
        ("dR/dt = g * I + u * S", "I = 10, R", "W302", "drain into `R`"),
        ("dR/dt = g * I", "I = 10, R = 600", "W306", "the 600 who start in `R`"),
    ],
)
def test_the_susceptible_as_a_difference_have_the_same_doubts(equations, start, code, words):
    model = sir(f"let S = 1000 - I - R\ndI/dt = b * S * I / 1000 - g * I\n{equations}", start)
    (caveat,) = model.analyze().warnings
    assert caveat.code == code and words in caveat.message


def test_those_whom_no_flow_reaches_are_not_dropped_in_silence():
    equations = f"dS/dt = -b * S * I / 1000\ndI/dt = b * S * I / 1000 - b * I{RECOVERY}"
    (caveat,) = sir(equations, "S = 300, I = 100, R = 600").analyze().warnings
    assert "the 600 who start in `R` are left out" in caveat.message


def test_cases_written_as_a_difference_are_refused():
    with pytest.raises(compartc.CompartcError, match="reads no infected compartment"):
        sir("infected I\nS -> I : b * S * (1 - S / 1000)\nI -> S @ g", "S = 970, I = 30").analyze()


@pytest.mark.parametrize(
    "rest",
    [
        "param v = 0, w = 0.01\nS -> R @ v\nR -> S @ w",
        "param v = 1, w = 0.01\nS -> R @ 1 - v\nR -> S @ w",
        "param v = 0, w = 0.05, m = 0.01\nS -> R @ v\nR -> S @ w\n-> S : 10\nS, I, R -> @ m",
    ],
)
def test_a_rate_of_zero_stays_in_the_formula(rest):
    model = sir(f"{FLOWS}{rest}\nclaim R0 = b / {'(g + m)' if 'm =' in rest else 'g'}")
    formula, elsewhere = model.analyze().r0.formula, model.analyze({"v": 0.3})
    assert sympy.simplify(formula - elsewhere.r0.formula) == 0
    assert [verdict.outcome for verdict in model.verify()] == ["refuted"]


def test_a_formula_that_needs_a_rate_of_zero_says_so():
    births = "param N = 1000, m = 0\n-> S : m * N\nS, I, R -> @ m\nclaim R0 = 1000 * b / N / g"
    found = sir(FLOWS.replace("1000", "N") + births).analyze()
    assert any("hold only while `-> S`" in note for note in found.assumptions)
    assert (found.elasticities["N"], found.critical_values["N"]) == pytest.approx((-1, 5000))
