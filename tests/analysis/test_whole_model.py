"""Results that once came from a part of the model, or of a parameter's range."""

import json
import math

import numpy as np
import pytest
import sympy
from scipy.optimize import brentq
from support import FAULTS, failure_of

import compartc


def no_check_failed(analysis):
    return not [x.message for x in analysis.warnings if x.code in ("W315", "W316")]


def test_a_strain_that_feeds_a_stronger_one_has_no_branch_of_its_own():
    """The second strain alone rests at S = 0.4, which the first invades from beta1 = 0.5 / 0.4."""
    found = compartc.load(FAULTS / "mutant_branch.comp").analyze()
    special = [(x.kind, x.parameter) for x in found._analysis.diagram.special_points]
    assert (special, found.bistable) == ([("branch point", pytest.approx(1.25))], [])
    assert any("negative in I2" in note for note in found.assumptions)
    assert no_check_failed(found)


def test_a_branch_keeps_the_compartments_that_fill_at_second_order():
    """Two cases must meet to make one in J."""
    text = "compartments S = 1, I, J\ninfected I, J\nparam beta = 0.1\n-> S : 0.1\nS -> I : beta * S * I\n"
    found = compartc.loads(text + "I -> J : 2 * I * I\nS, I, J -> @ 0.1\nI -> @ 0.1").analyze()
    (branch,) = found._analysis.diagram.branches
    assert [x.state[2] for x in branch] == pytest.approx([20 * x.state[1] ** 2 for x in branch], rel=1e-6)


@pytest.mark.parametrize(
    ("declared", "rate"),
    [("", "beta"), ("", "beta^2"), ("", "beta * (1 + beta)"), ("param c = beta / 2", "(beta + c)")],
)
def test_the_condition_for_a_backward_bifurcation_holds_at_the_values_of_the_spec(declared, rate):
    """At the threshold the rate of transmission is 1.6, and a = 2 (A r - 1.6 b (mu + r)) / (A b)."""
    text = (FAULTS / "backward_condition.comp").read_text().replace("beta*", f"{rate}*")
    model = compartc.loads(text + declared)
    analysis = model.analyze(parameter="beta")
    found = analysis.bifurcation

    def value_of(formula):
        return formula.subs(sympy.Function("critical")(sympy.Symbol("beta")), found.critical_value).subs(
            {sympy.Symbol(x): v for x, v in model.parameters.items()}
        )

    assert float(value_of(found.a_formula)) == pytest.approx(2 * (10 - 3.52) / 20)
    assert bool(value_of(found.backward_if))
    assert no_check_failed(analysis)


def test_hopf_points_are_sought_over_the_declared_range():
    def growth_rate(nu):
        b, g, k, mu = 250, 16, 0.1, 1 / 80
        s = (g + mu) / b

        def waning(i):
            return 2 * k * g * i / ((2 * k + mu) * (2 * k + mu + nu * b * i) - 2 * k * nu * b * i)

        i = brentq(lambda i: mu + 2 * k * waning(i) - b * s * i - mu * s, 1e-9, 0.1, xtol=1e-16)
        w = waning(i)
        jacobian = [
            [-b * i - mu, -b * s, 0, 2 * k],
            [b * i, 0, 0, 0],
            [0, g + nu * b * w, -2 * k - mu, nu * b * i],
            [0, -nu * b * w, 2 * k, -2 * k - mu - nu * b * i],
        ]
        return np.linalg.eigvals(jacobian).real.max()

    text = (FAULTS / "hopf_range.comp").read_text()
    # From 200, the first lies below a fiftieth of the present value.
    for spec in (text, text.replace("nu = 1 in [0, 30]", "nu = 200 in [0, 300]")):
        found = [x.value for x in compartc.loads(spec).analyze(parameter="nu").hopf]
        assert found == pytest.approx([brentq(growth_rate, 1, 5), brentq(growth_rate, 5, 30)], rel=1e-6)


def test_a_critical_delay_is_sought_over_the_declared_range():
    """Hutchinson's equation loses its stability at r tau = pi / 2."""
    text = (
        "compartments S = 1, I\ninfected I\nparam tau = 0.1 in [0, 2]\n-> S : S\nS -> : S * delay(S, tau)\n"
    )
    (found,) = compartc.loads(text + "S -> I : 0.1 * S * I\nI -> @ 0.2").analyze().dfe.critical_delays
    assert found.value == pytest.approx(math.pi / 2)


def test_a_state_that_is_no_equilibrium_is_not_called_stable(cli, tmp_path):
    arguments = "analyze", FAULTS / "linear.comp", "--infected", "A"
    out = cli(*arguments)[1]
    assert ("There is no disease-free equilibrium" in out, "disease-free equilibrium is" in out) == (
        True,
        False,
    )
    assert json.loads(cli(*arguments, "--json")[1])["dfe"]["stable"] is None
    model = compartc.loads((FAULTS / "linear.comp").read_text() + "infected A")
    assert "There is no disease-free equilibrium" in model.analyze()._repr_html_()
    assert not any(
        np.ptp(line.get_xdata()) and not np.any(line.get_ydata()) for line in model.analyze().plot().lines
    )


def test_a_stated_disease_free_state_that_moves_is_not_called_an_equilibrium(cli, tmp_path):
    text = "compartments S = 1, I\ndfe S = 0.5\n-> S : 0.1\nS -> I : S * I\nS, I -> @ 0.1"
    (tmp_path / "m.comp").write_text(text)
    out = cli("analyze", "m.comp")[1]
    assert ("W303" in out, "disease-free equilibrium" in out.lower()) == (True, False)


@pytest.mark.parametrize("susceptible", ["(1 - e - v)", "(1 - (e + v))", "(1 - (e + v) / 1)", "free"])
def test_vectors_whose_susceptible_are_eliminated(susceptible):
    text = (FAULTS / "reduced_vector.comp").read_text().replace("(1 - e - v)", susceptible)
    found = compartc.loads(text + "let free = 1 - e - v").analyze()
    assert found.r0.value**2 == pytest.approx(0.3 * 0.3 * 0.1 / (0.1 * 0.2 * 0.11))


def test_shedding_up_to_a_capacity_is_still_asked_about():
    text = (FAULTS / "reduced_vector.comp").read_text().replace("(1 - e - v)", "(1 - e / 100)")
    assert failure_of(compartc.loads(text).analyze).code == "E303"


def test_the_disease_free_formula_is_from_before_a_rate_jumps():
    text = "compartments S = 1, I\ninfected I\n-> S : 0.1\nS -> I : 0.05 * S * I\nS, I -> @ 0.1\n"
    found = compartc.loads(text + "S -> I : if I > 0 then 0.01 * S else 0").analyze()
    assert (found.dfe.values["S"], found.dfe.formulas["S"]) == (pytest.approx(1), 1)
    assert no_check_failed(found)
