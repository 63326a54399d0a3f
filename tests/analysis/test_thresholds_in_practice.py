"""Bifurcations, elasticities and forces of infection where rounding or the form of a spec could decide."""

import math

import numpy as np
import pytest

import compartc
from compartc.analysis.numeric import centre_manifold

SIS = """
param N = 763, beta = 0.3, g = 0.1, r = 0, a = 0.2
compartments S = N - 1, I = 1
S -> I : beta * S * I / N
I -> S : g * I + r * I / (1 + a * I)
"""
REINFECTION = """
compartments S = 0.99, E, I = 0.01
param beta = 0.5, mu = 0.02, k = 0.005, g = 0.1, p = 3
let force = beta * I
let progress = k + p * force
-> S : mu
S -> E @ beta * I
I -> S @ g
S, E, I -> @ mu
"""
SPILLOVER = """
compartments S = 999, I = 1, R
infected I
param beta = 0.3, g = 0.1, eps = 0.0005
S -> I : S * (beta * I / 1000 + eps)
I -> R @ g
R -> S @ 0.01
"""


def codes(found):
    return [warning.code for warning in found.warnings]


def test_rounding_does_not_decide_whether_an_sis_model_bifurcates():
    model, generator = compartc.loads(SIS), np.random.default_rng(763)
    for size in (101, 763, int(generator.integers(10, 10**7))):
        recovery = generator.uniform(0.02, 1, 3).round(2)
        found = model.sweep(["backward()"], {"N": [size], "g": [0.1, *recovery], "r": [0, 0.3]})
        # At the threshold beta = g + r, the bifurcation is backward exactly if r a N > g + r.
        expected = [r * 0.2 * size > g + r for g in (0.1, *recovery) for r in (0, 0.3)]
        assert np.ravel(found["backward()"]).tolist() == expected


def test_the_coefficients_of_an_sis_model():
    found = compartc.loads(SIS).analyze().bifurcation
    assert (found.direction, found.a, found.b) == ("forward", pytest.approx(-0.2 / 763), pytest.approx(1))


def test_two_level_sis_infections_have_no_single_branch():
    text = "index k = x, y\ncompartments S[k] = 762, I[k] = 1\nparam beta = 0.3, g = 0.1\n"
    text += "S[j] -> I[j] : beta * S[j] * I[j] / 763\nI[j] -> S[j] @ g\nclaim backward()"
    assert "together" in compartc.loads(text).verify()[0].reason


def test_an_endemic_equilibrium_contradicts_a_lack_of_replenishment(monkeypatch, cli, tmp_path):
    def planted(*_):
        raise centre_manifold.NotReplenished("the susceptible are not replenished")

    monkeypatch.setattr(centre_manifold, "normal_form_at", planted)
    (tmp_path / "sis.comp").write_text(SIS)
    _, out, err = cli("analyze", tmp_path / "sis.comp")
    assert "not replenished" not in out
    assert "W315" in err
    assert "but there is an endemic equilibrium" in err


@pytest.mark.parametrize(
    "rate",
    ["@ k + p * beta * I", "@ progress", ": k * E + p * beta * E * I", "@ k + p * beta * (I + E)"],
)
def test_reinfection_leaves_beta_to_transmission(rate):
    found = compartc.loads(f"{REINFECTION}E -> I {rate}").analyze().bifurcation
    # R0 = beta k / ((k + mu) (g + mu))
    assert (found.parameter, found.critical_value, found.direction) == (
        "beta",
        pytest.approx(0.6),
        "backward",
    )


def test_a_parameter_that_also_sets_progression_must_be_chosen():
    (verdict,) = compartc.loads(REINFECTION + "E -> I @ k + beta\nclaim backward()").verify()
    assert "one to vary with `parameter`" in verdict.reason


@pytest.mark.parametrize("strata", [1, 300])
def test_r0_has_no_elasticity_where_it_jumps(strata):
    model = compartc.loads(f"""
        time 0 to 14
        index k = 1..{strata}
        compartments S[k] = 990, I[k] = 10, R[k]
        param beta = 0.3, g = 0.1, tau = 4
        S[j] -> I[j] : delay(beta, tau) * S[j] * I[j] / 1000
        I[j] -> R[j] @ g
        at 5: beta = 0.05
    """)
    on_the_jump, after = model.analyze(at=9), model.analyze(at=9.0001)
    assert math.isnan(on_the_jump.elasticities["tau"])
    assert on_the_jump.elasticities["g"] == pytest.approx(-1)
    assert after.elasticities["tau"] == 0
    assert "W315" not in codes(on_the_jump)


@pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
def test_spillover_is_not_a_shrinking_population():
    assert codes(compartc.loads(SPILLOVER).analyze()) == ["W301"]
    with_deaths = compartc.loads(SPILLOVER + "S, I, R -> @ 0.001").analyze()
    assert any("0.0015, counting those who leave it as new cases" in x.message for x in with_deaths.warnings)


def test_no_force_is_taken_per_head_of_a_compartment_that_the_flow_does_not_leave():
    (endemic,) = (
        compartc.loads("""
        compartments e = 0.01, i = 0.01, v = 0
        param c = 0.9, sg = 0.2, g = 0.1, phi = 0.05, th = 0.01, w = 0.2
        de/dt = c * (1 - e - i - v) * i + w * c * v * i - sg * e
        di/dt = sg * e - g * i
        dv/dt = phi * (1 - e - i - v) - th * v - w * c * v * i
    """)
        .analyze()
        .endemic
    )
    assert endemic.force is None
    e, i, v = (endemic.values[name] for name in "eiv")
    assert 0.9 * (1 - e - i - v + 0.2 * v) == pytest.approx(0.1)
