"""Each check of the analysis fires when its fault is planted, and withholds the result."""

import json
import math

import numpy as np
import pytest
from support import FAULTS, failure_of

import compartc
from compartc.analysis import bifurcation as threshold
from compartc.analysis import formulas as derivation
from compartc.analysis import global_stability as verdicts
from compartc.analysis import invasion, outbreak
from compartc.analysis.exact import equilibria
from compartc.analysis.exact import next_generation as reproduction
from compartc.analysis.numeric import bifurcation_diagram as diagram
from compartc.analysis.numeric import centre_manifold as bifurcation
from compartc.analysis.numeric import routh_hurwitz as factors
from compartc.analysis.numeric.continuation import BranchTracer
from compartc.analysis.numeric.periodic_r0 import PeriodicR0
from compartc.analysis.numeric.r0_curves import R0Curves
from compartc.language import expressions as ex
from compartc.runtime.r0.disease_free import DiseaseFreeState

SIRS = """
compartments S = 0.99, I = 0.01, R
param beta = 0.6, g = 0.2, mu = 0.1
-> S : mu
S -> I : beta * S * I
I -> R @ g
S, I, R -> @ mu
"""
SIR = "compartments S = 999, I = 1, R\nparam beta = 0.3, g = 0.1\nS -> I : beta * S * I / 1000\nI -> R @ g\n"
BACKWARD = (FAULTS / "backward_condition.comp").read_text()
MUTANT = (FAULTS / "mutant_branch.comp").read_text()


def plant(monkeypatch, owner, name, spoil):
    """Make a function return what `spoil` makes of its result."""
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments, **options: spoil(original(*arguments, **options)))


def doubled(formula):
    return ex.multiply([ex.exact(2), formula])


def withheld(analysis):
    return " ".join(x.message for x in analysis.warnings if x.code in ("W315", "W316"))


def analyze(text, **options):
    return compartc.loads(text).analyze(**options)


def test_an_endemic_state_that_is_not_at_rest(monkeypatch):
    plant(
        monkeypatch,
        equilibria,
        "endemic_points",
        lambda found: ([[s, i, 2 * r] for s, i, r in found[0]], True),
    )
    found = analyze(SIRS)
    with pytest.warns(compartc.CompartcWarning, match="W315"):
        assert found.endemic == []
    assert not found.endemic_complete
    assert "should be an equilibrium, but `R` changes at -0.0333333" in withheld(found)


def test_a_branch_that_leaves_out_an_equation(monkeypatch, cli):
    """It starts with the second strain empty, though the first feeds that."""
    start = (0.6, np.array([0.5 / 0.6, 0.1 * (1 - 0.5 / 0.6) / 0.5, 0.0]))
    monkeypatch.setattr(diagram, "points_near_bifurcation", lambda *_: iter([start]))
    code, out, err = cli("analyze", FAULTS / "mutant_branch.comp")
    assert (code, "bistable" in out, "No other fold" in out) == (0, False, False)
    assert all("is withheld: its point at" in text and "`I2` changes at" in text for text in (out, err))


@pytest.mark.slow
def test_a_report_says_what_is_withheld(monkeypatch, tmp_path):
    def page_of(model):
        model.report(tmp_path / "report.html")
        return (tmp_path / "report.html").read_text()

    page = page_of(compartc.load(FAULTS / "no_survival.comp"))
    assert ("is withheld: it comes out as" in page, "Its spectral radius" in page) == (True, False)
    plant(
        monkeypatch,
        BranchTracer,
        "_crossings",
        lambda found: [x._replace(state=1.01 * x.state) for x in found],
    )
    with pytest.warns(compartc.CompartcWarning, match="W315"):
        page = page_of(compartc.loads(BACKWARD))
    assert ("is withheld: its point at" in page, "bistable" in page) == (True, False)


def test_a_fold_that_is_not_at_rest(monkeypatch):
    plant(
        monkeypatch,
        BranchTracer,
        "_crossings",
        lambda found: [x._replace(state=1.01 * x.state) for x in found],
    )
    found = analyze(BACKWARD)
    assert (found.folds, found.hopf, found.bistable) == ([], [], [])
    assert "should be an equilibrium" in withheld(found)
    (verdict,) = compartc.loads(BACKWARD + "claim fold(beta) = 1.189187 within 1e-5").verify()
    assert (verdict.outcome, "withheld" in verdict.reason) == ("undecided", True)


def test_a_branch_through_a_state_that_a_complete_list_lacks(monkeypatch):
    plant(monkeypatch, equilibria, "endemic_points", lambda _: ([], True))
    found = analyze(BACKWARD)
    assert found.folds == []
    assert "13.0705 infected at the present value, but no endemic equilibrium does" in withheld(found)


def test_a_bistable_range_with_one_stable_state(monkeypatch):
    plant(
        monkeypatch,
        diagram,
        "_stable_up_to_special_points",
        lambda x: [p._replace(is_stable=True) for p in x],
    )
    found = analyze(MUTANT)
    assert found.bistable == []
    assert "two stable equilibria in it, but one was found" in withheld(found)


def test_a_disease_free_state_that_is_not_at_rest():
    found = analyze(SIRS + "I -> : 0.001")
    assert found.dfe.stable is None
    assert "should be an equilibrium, but `I` changes at -0.001" in withheld(found)


def by_place(count, rest="", step="", mixing=0.5):
    """Return a model in so many places, each of which has R0 = 3 without the `rest`."""
    places = ", ".join(f"p{k}" for k in range(count))
    return f"""
        time 0 to 100 {step}
        index place = {places}
        compartments S[place] = 1000, I[place], R[place]
        param beta = 0.3, g = 0.1, tau = 14
        let infection[a in place] = beta * S[a] * ({1 - mixing} * I[a] + {mixing} * sum(I) / {count}) / 1000
        S[a] -> I[a] : infection[a]
        I[a] -> R[a] @ g
        {rest}
    """


@pytest.mark.parametrize(
    "text",
    [
        SIRS,
        "time 0 to 9 discrete\n" + SIRS,
        SIRS.replace("S * I", "S * delay(I, 2)"),
        by_place(20),
        by_place(1100),
    ],
    ids=["small", "discrete", "delayed", "large", "sparse"],
)
@pytest.mark.parametrize(("beta", "wrong"), [(0.6, 0.5), (0.05, 2.0)])
def test_an_r0_on_the_wrong_side(monkeypatch, text, beta, wrong):
    model = compartc.loads(text)
    assert (model.analyze({"beta": beta}).r0.value > 1) == (wrong < 1)
    monkeypatch.setattr(DiseaseFreeState, "r0", wrong)
    found = model.analyze({"beta": beta})
    assert math.isnan(found.r0.value)
    assert (found.r0.formula, found.elasticities, found.critical_values) == (None, {}, {})
    assert f"R0 is withheld: it comes out as {wrong:g}" in withheld(found)
    assert ("a few cases grow" if wrong < 1 else "a few cases die out") in withheld(found)


def test_a_missing_survival_factor_withholds_r0_everywhere(cli):
    """The growth rate solves r = beta (1 - exp(-r tau)) - d."""
    spec = FAULTS / "no_survival.comp"
    code, out, err = cli("analyze", spec)
    assert (code, "R0 is withheld" in out, "R0 = 0.96" in out, "elasticity" in out) == (0, True, False, False)
    assert "0.967742, below 1, but a few cases grow (the growth rate is 0.284404)" in err
    assert pytest.approx(0.284404, abs=1e-6) == 0.3 * (1 - math.exp(-0.284404 * 14)) - 0.01
    document = json.loads(cli("analyze", spec, "--json")[1])
    assert [document["r0"][key] for key in ("value", "formula", "F")] == [None] * 3
    assert (document["dfe"]["stable"], document["strains"]) == (False, [])
    assert {"W313", "W316"} <= {x["code"] for x in document["warnings"]}
    _, out, err = cli("sweep", spec, "--vary", "beta=0.01,0.3", "--measure", "R0")
    assert (out.splitlines()[1:], "W316" in err) == (["0.01,0.5,ok", "0.3,nan,ok"], True)
    found = compartc.load(spec).analyze()
    assert failure_of(getattr, found.r0, "F").code == "E309"


@pytest.mark.parametrize("step", ["", "discrete"])
def test_a_missing_survival_factor_in_a_large_model(step):
    survival = "(1 - g)^tau" if step else "exp(-g * tau)"
    stay = "I[a] -> R[a] : {} * delay(infection[a], tau, 0)"
    found = analyze(by_place(20, stay.format(1), step, mixing=0))
    assert (math.isnan(found.r0.value), found.dfe.stable) == (True, None)
    assert "a few cases grow" in withheld(found)
    share = 0.9**14 if step else math.exp(-1.4)
    for beta in (0.3, 0.12):
        mended = compartc.loads(by_place(20, stay.format(survival), step)).analyze({"beta": beta})
        assert mended.r0.value == pytest.approx(10 * beta * (1 - share))


@pytest.mark.parametrize(
    "text", ["time 0 to 9 discrete\n" + SIR, by_place(20, step="discrete")], ids=["small", "large"]
)
def test_a_step_that_takes_more_than_is_there(cli, tmp_path, text):
    """With g = 3, each step multiplies the cases by 1 + 0.3 - 3."""
    (tmp_path / "m.comp").write_text(text)
    _, out, err = cli("sweep", "m.comp", "--vary", "g=0.1,1.5,3", "--measure", "R0")
    values = [float(line.split(",")[1]) for line in out.splitlines()[1:]]
    assert values == pytest.approx([3, 0.2, math.nan], nan_ok=True)
    assert "shorten the step" in err


def test_the_number_of_a_weaker_strain_on_the_wrong_side():
    other = "compartments J\nparam b = 0.9\nS -> J : b * S * J\nJ -> : delay(b * S * J, 9, 0)\nJ -> @ mu"
    assert "that of `J` comes out as 0.9, below 1" in withheld(analyze(SIRS + other))


def test_a_delay_that_unsettles_the_uninfected_leaves_r0_with_a_caution():
    """Hutchinson's equation is unstable once r tau exceeds pi / 2."""
    text = "compartments S = 1, I\ninfected I\nparam tau = 2\n-> S : S\nS -> : S * delay(S, tau)\n"
    model = compartc.loads(text + "S -> I : 0.1 * S * I\nI -> @ 0.2")
    for tau, codes in ((2, ["W303"]), (1, [])):
        found = model.analyze({"tau": tau})
        assert (found.r0.value, [x.code for x in found.warnings]) == (pytest.approx(0.5), codes)


def test_a_periodic_r0_on_the_wrong_side(monkeypatch):
    plant(monkeypatch, PeriodicR0, "_root", lambda _: 0.5)
    found = analyze(SIRS.replace("beta * S", "beta * (1 + 0.5 * cos(t)) * S"))
    assert found.periodic is None
    assert "the periodic R0 is withheld: it comes out as 0.5, below 1, but a few cases grow" in withheld(
        found
    )
    assert "growth rate is 0.3)" in withheld(found)


@pytest.mark.parametrize("is_number_first", [True, False])
def test_a_wrong_formula_of_r0(monkeypatch, is_number_first):
    plant(monkeypatch, reproduction.SymbolicNextGeneration, "r0", lambda found: (doubled(found[0]), found[1]))
    model = compartc.loads(SIRS + "claim elasticity(beta) = 1 within 1e-6")
    if is_number_first:
        (found,) = model.verify()
        assert found.outcome == "holds"
    else:
        found = model.analyze()
        assert (found.r0.value, found.r0.formula) == (pytest.approx(2), None)
    assert "the formula of R0 is withheld: it gives 4, but the equations give 2" in withheld(found)


def each_doubled(found):
    return found._replace(values={name: doubled(x) for name, x in found.values.items()})


def all_doubled(matrix):
    return [list(map(doubled, row)) for row in matrix]


def reversed_condition(found):
    return found._replace(condition=ex.Compare(found.condition.operands[::-1], ">"))


def reversed_direction(found):
    return found._replace(a=-found.a, direction="forward")


def all_failing(found):
    return [x._replace(holds=False) for x in found]


def all_holding(found):
    return [x._replace(holds=True) for x in found]


def with_false_condition(found):
    return found._replace(parameter_conditions=[ex.Compare((ex.Name("g"), ex.Name("mu")), "<=")])


# The spec; the function to spoil, and how; the result's path in JSON, what is left there, and the warning.
PLANTED = {
    "dfe": (SIRS, derivation, "disease_free", each_doubled, "dfe.formulas.S", None, "disease-free `S`"),
    "endemic": (
        SIRS,
        equilibria,
        "endemic_formulas",
        each_doubled,
        "endemic.0.formulas.S",
        None,
        "endemic `S`",
    ),
    "polynomial": (
        BACKWARD,
        equilibria,
        "endemic_formulas",
        lambda x: x._replace(polynomial=ex.add([x.polynomial, ex.exact(100)])),
        "endemic.0.polynomial",
        None,
        "an endemic polynomial",
    ),
    "K": (
        SIRS,
        reproduction.SymbolicNextGeneration,
        "next_generation",
        all_doubled,
        "r0.next_generation.formulas",
        None,
        "formula of K is withheld: it gives 4, but the equations give 2",
    ),
    "jacobian": (
        SIRS,
        derivation,
        "linearisation",
        lambda x: (all_doubled(x[0]), x[1]),
        "dfe.jacobian.formulas",
        None,
        "a Jacobian",
    ),
    "bound": (
        SIRS,
        derivation,
        "total_bounds",
        lambda found: [x._replace(formula=ex.exact(0.5), value=0.5) for x in found],
        "bounds",
        [],
        "0.5, but the disease-free equilibrium has 1",
    ),
    "failing conditions": (
        SIRS,
        factors,
        "stability_conditions",
        all_failing,
        "endemic.0.characteristic_factors",
        [],
        "its condition `a1 > 0` fails",
    ),
    "holding conditions": (
        SIRS,
        factors,
        "stability_conditions",
        all_holding,
        "dfe.characteristic_factors",
        [],
        "hold, but the leading growth rate is 0.3",
    ),
    "elasticity": (
        SIRS,
        R0Curves,
        "elasticity",
        lambda x: 2 * x,
        "elasticities.beta",
        None,
        "as 2, but a small",
    ),
    "critical": (
        SIRS,
        R0Curves,
        "critical_value",
        lambda x: x and 1.1 * x,
        "critical_values.beta",
        None,
        "1 at 0.33, but the growth rate there is 0.03",
    ),
    "a": (
        SIRS,
        threshold,
        "normal_form_formulas",
        lambda x: x._replace(a=doubled(x.a)),
        "bifurcation.a_formula",
        None,
        "the coefficient a",
    ),
    "condition": (
        BACKWARD,
        threshold,
        "normal_form_formulas",
        reversed_condition,
        "bifurcation.backward_if",
        None,
        "reads 3.52 > 10, but the bifurcation is backward",
    ),
    "direction": (
        BACKWARD,
        bifurcation,
        "normal_form_at",
        reversed_direction,
        "bifurcation",
        None,
        "forward, but the endemic equilibria next to it have R0 below 1",
    ),
    "invasion": (
        MUTANT,
        invasion,
        "reproduction_number",
        lambda x: 1 / x,
        "endemic.1.invasion",
        [],
        "0.625, below 1, but a few cases grow (the growth rate is 0.3)",
    ),
    "final size": (
        SIR,
        outbreak.Outbreak,
        "_integrate_outbreak",
        lambda x: (x[0] / 2, x[1]),
        "outbreak.final_size",
        None,
        "but the susceptible fall by 939.55",
    ),
    "early end": (
        SIR,
        outbreak.Outbreak,
        "_integrate_outbreak",
        lambda _: (99.0, np.array([900.0, 50.0])),
        "outbreak.final_size",
        None,
        "the last cases still grow, at the rate 0.17",
    ),
    "herd immunity": (
        SIR,
        outbreak.Outbreak,
        "_herd_immunity",
        lambda x: (x[0], doubled(x[1])),
        "outbreak.herd_immunity.formula",
        None,
        "the herd-immunity threshold",
    ),
    "minor outbreak": (
        SIR,
        outbreak.Outbreak,
        "_branching_events",
        lambda x: (x[0], x[1][::-1], x[2]),
        "outbreak.minor_outbreak",
        None,
        "it comes out as 1, but R0 is 3",
    ),
    "hypothesis": (
        SIRS,
        verdicts,
        "disease_free_stability",
        lambda x: x._replace(applies=True),
        "dfe.global.verdict",
        "false",
        "it needs R0 < 1, and R0 is 2",
    ),
    "limit": (
        SIRS,
        verdicts,
        "endemic_stability",
        with_false_condition,
        "endemic.0.global.verdict",
        "unknown",
        "`g <= mu` is false",
    ),
}


@pytest.mark.parametrize("name", PLANTED)
def test_a_formula_or_a_number_that_disagrees_with_its_neighbour(monkeypatch, name):
    text, owner, function, spoil, path, left, warning = PLANTED[name]
    plant(monkeypatch, owner, function, spoil)
    analysis = analyze(text)
    found = analysis.to_dict()
    for key in path.split("."):
        found = found[int(key) if key.isdigit() else key]
    assert (None if isinstance(found, float) and math.isnan(found) else found) == left
    assert warning in withheld(analysis)
