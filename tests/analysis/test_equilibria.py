import json
import random

import handwritten
import numpy as np
import pytest
import sympy
from classics import CLASSICS
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from support import module_of

import compartc
from analysis.test_reproduction_number import INFECTION, SIR, at
from compartc.analysis.exact.rational_functions import Budget
from compartc.analysis.numeric.equilibria import search_equilibria
from compartc.resources import shipped_specs

ALL = [*(name for name in shipped_specs() if name not in ("age_seir", "regions", "respiratory")), *CLASSICS]


def load(name):
    return compartc.loads(CLASSICS[name].spec) if name in CLASSICS else compartc.load(name)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.slow(every=3)
def test_numbers_and_formulas_agree_with_each_other(name):
    """Two routes to everything: FLINT's formulas, and the generated module's numbers."""
    model = load(name)
    analysis, variable = model.analyze(), sympy.Symbol("λ")
    printed = analysis.to_dict()
    for point, record in zip(
        (analysis.dfe, *analysis.endemic), (printed["dfe"], *printed["endemic"]), strict=True
    ):
        values = model.parameters | point.values | {"t": 0}
        for compartment, formula in point.formulas.items():
            assert formula is None or at(formula, values) == pytest.approx(
                point.values[compartment], rel=1e-6
            )
        if point is not analysis.dfe or name != "psbb":
            for compartment in point.values:
                terms = [at(term, values) for term in sympy.Add.make_args(analysis.equations[compartment])]
                assert abs(sum(terms)) <= 1e-9 * sum(map(abs, terms)) + 1e-15
        if point.polynomial:
            root, polynomial = point.polynomial
            assert np.prod([at(polynomial, values | {root: values[root] * k}) for k in (0.9999, 1.0001)]) < 0
        matrix = point.jacobian.values
        assert_allclose(
            np.vectorize(at)(np.array(point.jacobian.formula), values), matrix, rtol=1e-7, atol=1e-13
        )
        expected = np.linalg.det(0.37 * np.eye(len(matrix)) - matrix)
        assert at(point.characteristic_polynomial.subs(variable, 0.37), values) == pytest.approx(
            expected, rel=1e-6
        )
        conditions = [f["conditions"] for f in record["characteristic_factors"]]
        if point is analysis.dfe and name == "psbb":  # cases arise without infection, so there is no verdict
            assert point.stable is None
        else:
            assert all(all(each.values()) for each in conditions) == point.stable
    assert None not in analysis.dfe.formulas.values()
    assert analysis.endemic_complete == (name != "survival through a delay")
    for found in search_equilibria(analysis._analysis.numerics, Budget(1e9)) if name in CLASSICS else ():
        assert any(np.allclose(found, list(point.values.values()), rtol=1e-6) for point in analysis.endemic)


def test_a_closed_population_keeps_its_total():
    analysis = compartc.loads(SIR.replace(", R\n", ", R = 50\n", 1) + INFECTION + "R -> S @ 0.05").analyze()
    assert analysis.dfe.values == pytest.approx({"S": 1050, "I": 0, "R": 0})
    assert any("initial total" in note for note in analysis.assumptions)
    (point,) = analysis.endemic
    assert point.values == pytest.approx({"S": 350, "I": 700 / 3, "R": 1400 / 3})
    assert point.stable
    assert len(point.eigenvalues) == 2


def test_the_vaccinated_stay_vaccinated():
    text = SIR.replace("S + I + R", "S + I + R + V") + INFECTION + "compartments V = 500"
    assert compartc.loads(text).analyze().dfe.values == pytest.approx({"S": 1000, "I": 0, "R": 0, "V": 500})


def test_accumulators_are_left_out_and_the_total_is_bounded():
    analysis = compartc.load("jakarta_seirdv").analyze()
    assert list(analysis.dfe.values) == ["S", "E", "I", "R"]
    assert [bound.formula for bound in analysis.bounds] == [sympy.sympify("mu / eta")]
    assert not compartc.load("sv1v2eir").analyze().bounds


def test_logistic_hosts_take_the_stable_state():
    analysis = load("logistic host").analyze()
    assert analysis.dfe.values["S"] == pytest.approx(800)
    assert any("reaches without infection" in note for note in analysis.assumptions)


@pytest.mark.parametrize(
    ("births", "hosts", "has_formula"),
    [
        ("2 * S * exp(-S / 100)", 100 * np.log(4), False),
        ("10 + S * (1 - S / 100)", 25 + np.sqrt(1625), True),
    ],
)
def test_nonlinear_births(births, hosts, has_formula):
    text = f"compartments S = 1, I\nparam beta = 0.01\n-> S : {births}\nS -> I @ beta * I\nS, I -> @ 0.5"
    analysis = compartc.loads(text).analyze()
    assert analysis.dfe.values["S"] == pytest.approx(hosts)
    assert analysis.r0.value == pytest.approx(hosts / 50)
    assert ("dfe(S)" not in str(analysis.r0.formula)) == has_formula
    assert len(analysis.endemic) == 1


def test_each_strain_alone_and_both_together():
    points = load("two strains").analyze().endemic
    assert sorted((point.values["I1"] > 0, point.values["I2"] > 0) for point in points) == [(0, 1), (1, 0)]
    points = load("two strains").analyze({"nu": 0.075}).endemic
    assert [point.stable for point in points if all(point.values.values())] == [True]
    assert len(points) == 3


def test_a_continuum_is_not_called_complete():
    analysis = load("two strains").analyze({"nu": 0, "beta2": 0.4})
    assert not analysis.endemic_complete


def test_ppkm():
    analysis = compartc.load("ppkm").analyze()
    assert analysis.bifurcation.parameter == "beta"
    assert analysis.bifurcation.critical_value == pytest.approx(0.0560148, abs=5e-8)
    assert (analysis.bifurcation.direction, analysis.bifurcation.a) == (
        "backward",
        pytest.approx(2 * 0.1 * 0.2),
    )
    assert [point.values["I"] for point in analysis.endemic] == pytest.approx([14.47638, 10112.89], rel=5e-7)
    assert [point.stable for point in analysis.endemic] == [False, True]
    for point in analysis.endemic:
        assert_allclose(handwritten.ppkm_rates(list(point.values.values())), 0, atol=1e-9)


def test_a_difference_equation_is_judged_by_the_unit_circle():
    continuous, daily = (compartc.load(name).analyze().endemic[1] for name in ("ppkm", "ppkm_daily"))
    assert not daily.stable
    assert_allclose(np.sort(daily.eigenvalues), np.sort(continuous.eigenvalues) + 1)


def test_the_fold_of_ppkm():
    def needed_beta(i, s=None):
        loss = 0.0600421496 + 0.1 / (1 + 0.2 * i)
        s = s or (607.6997968 - loss * i) / 0.0000421496
        return loss * (1 + 0.35 * s) / s

    (branch,) = compartc.load("ppkm").analyze()._analysis.diagram.branches
    (fold,) = (point for point in branch if point.kind == "fold")
    assert fold.parameter == pytest.approx(needed_beta(np.linspace(1, 10112, 10**6)).min(), rel=1e-8)
    assert_allclose(
        [point.parameter for point in branch],
        [needed_beta(*point.state[1::-1]) for point in branch],
        rtol=1e-6,
    )


@pytest.mark.parametrize("seed", range(16))
def test_the_direction_agrees_with_the_slope_of_the_branch(seed):
    """A leaky vaccine: given the share infected, the equilibrium's beta solves one equation."""
    generator, model = random.Random(seed), load("leaky vaccine")
    p = {x: value * 10 ** generator.uniform(-1, 0.6) for x, value in model.parameters.items()}

    def needed_beta(i):
        def growth(beta):
            v = p["phi"] * (1 - i) / (p["phi"] + p["sigma"] * beta * i + p["mu"] + p["theta"])
            return beta * (1 - i - (1 - p["sigma"]) * v) - p["mu"] - p["c"]

        return brentq(growth, 1e-6, 1e4, xtol=1e-15)

    found = model.analyze(p, parameter="beta").bifurcation
    slope = (needed_beta(1e-8) - needed_beta(0)) / 1e-8 / 1000
    assert found.critical_value == pytest.approx(needed_beta(0))
    assert found.direction == ("forward" if slope > 0 else "backward")
    assert -found.a / (2 * found.b) == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize(("boost", "direction"), [(0.999, "forward"), (1, "degenerate"), (1.001, "backward")])
def test_the_direction_near_the_border(boost, direction):
    text = f"compartments S = 1, I\nparam beta = 2\nS -> I @ beta * I * (1 + {boost} * I)\nI -> S @ 1"
    assert compartc.loads(text).analyze().bifurcation.direction == direction


def test_a_parameter_that_lowers_r0_gives_the_same_direction():
    found = compartc.load("sveir").analyze(parameter="nu").bifurcation
    assert (found.direction, found.b < 0) == ("forward", True)


def test_psbb_has_no_true_disease_free_state():
    analysis = compartc.load("psbb").analyze()
    assert [found.code for found in analysis.warnings] == ["W301"]
    assert analysis.bifurcation is None


def test_a_module_gives_the_disease_free_state():
    module = module_of(compartc.load("sveir"))
    p = module.parameters(nu=0.01)
    assert_allclose(module.dfe(p), [0.01755 / 0.016567, 0.01 * 0.01755 / 0.016567 / 0.006567, 0, 0, 0, 0])


def test_the_command(cli, tmp_path):
    code, out, err = cli(
        "analyze", "seir", "--json", "--parameter", "gamma", "--plot", "b.png", "--set", "beta=0.4"
    )
    document = json.loads(out)
    assert (code, err) == (0, "Wrote b.png\n")
    assert document["r0"]["formula"] == "beta * sigma / ((sigma + mu) * (gamma + mu))"
    assert document["r0"]["new_infections"] == ["S -> E"]
    assert document["dfe"]["formulas"] == {"S": "N", "E": "0", "I": "0", "R": "0"}
    assert document["bifurcation"]["parameter"] == "gamma"
    assert [point["stable"] for point in (document["dfe"], *document["endemic"])] == [False, True]
    assert (tmp_path / "b.png").stat().st_size > 10_000
    assert "did you mean `beta`" in cli("analyze", "seir", "--parameter", "bta")[2]


@pytest.mark.parametrize("name", shipped_specs())
@pytest.mark.slow(every=4)
def test_the_text_of_every_shipped_spec(cli, name):
    code, out, _ = cli("analyze", name)
    assert code == 0
    assert f"R0 = {compartc.load(name).analyze().r0.value:.6g}\n" in out


def test_a_compartment_that_infection_leaves_alone_hides_no_bifurcation():
    model = compartc.load("sv1v2eir")
    found = model.analyze(parameter="beta").bifurcation
    assert found.direction == "forward"
    (near,) = model.analyze({"beta": found.critical_value * (1 + 1e-5)}).endemic
    slope = (near.values["E"] + near.values["I"]) / (found.critical_value * 1e-5)
    assert -2 * found.b / found.a == pytest.approx(slope, rel=1e-3)
