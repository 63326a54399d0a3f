"""Equilibria, R0 and stability with delays, and where a rate jumps."""

import numpy as np
import pytest
from scipy.optimize import brentq, fsolve
from scipy.special import lambertw
from support import ROOT

import compartc

SURVIVAL = """compartments S = 0.99, E, I = 0.01
param beta = 0.5, gamma = 0.1, tau = 5, mu = 0.02
dS/dt = mu - beta*S*I - mu*S
dE/dt = beta*S*I - beta*exp(-mu*tau)*delay(S, tau)*delay(I, tau, 0) - mu*E
dI/dt = beta*exp(-mu*tau)*delay(S, tau)*delay(I, tau, 0) - (gamma + mu)*I
"""
IMMUNITY = """time 0 to 3000
compartments S = 0.99, I = 0.01, R
param beta = 0.5, gamma = 0.2, tau = 10
S -> I : beta * S * I
I -> R @ gamma
R -> S : delay(gamma * I, tau, 0)
"""
LOGISTIC = (
    "compartments y = 0.5\nparam r = 1.8\ninfected y\n-> y : (r + 1) * y\ny -> : y * (1 + r * delay(y, 1))\n"
)


def test_a_fixed_latent_period():
    found = compartc.loads(
        "compartments S = 0.99, E, I = 0.01\nlet x = 0.4*S*I\nS -> E : x\nE -> I : delay(x, 5, 0)\nI -> @ 0.1"
    ).analyze()
    assert found.r0.value == pytest.approx(4)
    assert found.dfe.eigenvalues[0] == pytest.approx(lambertw(2 * np.exp(0.5)) / 5 - 0.1, rel=1e-9)
    assert not found.warnings


@pytest.mark.parametrize("infected", ["", "infected E, I", "infected I"])
def test_survival_through_the_delay(infected):
    model = compartc.loads(SURVIVAL + infected)
    found = model.analyze()
    assert found.r0.value == pytest.approx(0.5 * np.exp(-0.1) / 0.12)
    run = model.simulate(until=2000)
    assert found.endemic[0].values == pytest.approx({x: run[x][-1] for x in "SEI"}, rel=1e-6)
    assert found.endemic[0].global_stability.verdict == "unknown"
    assert model.sweep("R0", {"tau": [10]})["R0"] == pytest.approx(0.5 * np.exp(-0.2) / 0.12)


def test_a_fixed_infectious_period():
    spec = (
        "compartments S = 1, I = {}, R\nparam tau = 4\nlet x = 0.5*S*I\nS -> I : x\nI -> R : delay(x, tau, 0)"
    )
    found = compartc.loads(spec.format(0)).analyze()
    growth = found.dfe.eigenvalues[0]
    assert (found.r0.value, growth) == pytest.approx((2, 0.5 * (1 - np.exp(-4 * growth))))
    assert (growth.real > 0.3, found.dfe.critical_delays[0].value) == (True, pytest.approx(2, rel=1e-6))
    assert [x.code for x in compartc.loads(spec.format(0.01)).analyze().warnings] == ["W312"]


def test_the_logistic_equation_loses_stability_at_half_pi():
    found = compartc.loads(LOGISTIC).analyze(parameter="r")
    (point,) = found.endemic
    assert (point.stable, point.eigenvalues[0]) == (False, pytest.approx(lambertw(-1.8), rel=1e-9))
    assert (found.hopf[0].value, found.hopf[0].period) == pytest.approx((np.pi / 2, 4))
    assert point.critical_delays[0].value == pytest.approx(np.pi / 3.6)


def test_the_same_in_steps():
    """Levin and May (1976): stable while the rate is below 2 cos(k pi / (2 k + 1))."""
    model, edge = (
        compartc.loads(LOGISTIC.replace("y, 1)", "y, 3)") + "time 0 to 9 discrete"),
        2 * np.cos(3 * np.pi / 7),
    )
    assert [model.analyze({"r": edge * x}).endemic[0].stable for x in (0.999, 1.001)] == [True, False]
    assert model.analyze({"r": edge * 0.999}).endemic[0].critical_delays[0].value == 4


def test_immunity_that_lasts_a_set_time():
    model = compartc.loads(IMMUNITY)
    (point,) = model.analyze().endemic
    assert point.values == pytest.approx({"S": 0.4, "I": 0.2, "R": 0.4})

    def characteristic(x):
        root, tau = 1j * x[0], x[1]
        value = root + 0.3 / (1 + 0.2 * tau) * (1 + 0.2 * (1 - np.exp(-root * tau)) / root)
        return value.real, value.imag

    found = point.critical_delays[0]
    assert [2 * np.pi / found.period, found.value] == pytest.approx(
        fsolve(characteristic, [0.15, 25]), rel=1e-6
    )
    swings = [np.ptp(model.simulate({"tau": found.value * x})["I"][-200:]) for x in (0.85, 1.15)]
    assert swings[0] < 1e-3 < 0.03 < swings[1]


def test_every_view_takes_delays(cli, tmp_path):
    (path := tmp_path / "m.comp").write_text(IMMUNITY.replace("3000", "200") + "output Rt")
    assert "Stability is lost as the delay `tau` rises" in cli("analyze", path)[1]
    assert cli("analyze", path, "--json")[0] == cli("report", path, "-o", "m.html")[0] == 0
    run = compartc.load(path).simulate()
    assert run["Rt"] == pytest.approx(2.5 * run["S"])


def test_a_constant_removal_makes_the_disease_free_state_attract():
    model = compartc.load(next(ROOT.glob("tests/faults/**/constant_removal.comp")))
    found = model.analyze()
    assert (found.dfe.stable, found.bifurcation, [x.code for x in found.warnings][:1]) == (
        True,
        None,
        ["W311"],
    )
    assert [x.code for x in model.sweep("R0", {"h": [2]}).warnings] == ["W311"]
    assert (model.analyze({"h": 0}).dfe.stable, model.analyze({"h": 0}).warnings) == (False, [])


def test_a_jump_may_also_repel():
    spec = (
        "compartments S = 1, I\ninfected I\n-> S : 0.1\nS -> I : 0.05 * S * I\nS, I -> @ 0.1\nS -> I @ if "
        "I > 0 then 0.01 else 0"
    )
    found = compartc.loads(spec).analyze()
    assert (found.r0.value < 1, found.dfe.stable) == (True, False)


@pytest.mark.parametrize("beta", [0.1, 0.3, 0.5, 1])
@pytest.mark.parametrize("target", ["S", "R"])
def test_the_leading_root_with_a_fixed_infectious_period(beta, target):
    """The roots of λ = β (1 - exp(-4 λ)), but for 0."""
    spec = (
        f"compartments S = 0.99, I = 0.01, R\nlet f = {beta} * S * I\nS -> I : f\nI -> {target} : delay(f, "
        "4, 0.0025)"
    )
    found = compartc.loads(spec).analyze()
    root = beta + lambertw(-4 * beta * np.exp(-4 * beta), 0 if beta > 0.25 else -1) / 4
    assert (found.dfe.stable, found.dfe.eigenvalues[0]) == (beta < 0.25, pytest.approx(root))
    assert all(
        np.sum(x.eigenvalues[:2]).imag == pytest.approx(0) or not x.eigenvalues[0].imag for x in found.endemic
    )


def test_several_delays_in_one_flow():
    mixed = IMMUNITY.replace(
        "delay(gamma * I, tau, 0)", "gamma * (delay(I, tau, 0) + delay(I, 3 * tau, 0)) / 2"
    )
    assert compartc.loads(mixed).analyze().endemic[0].values == pytest.approx(
        {"S": 0.4, "I": 0.12, "R": 0.48}
    )
    spec = (
        "compartments S = 1, I\nlet f = 0.5 * S * I\nS -> I : f\nI -> : 0.5 * delay(f, 2) + 0.5 * delay(f, 8)"
    )
    assert compartc.loads(spec).analyze().r0.value == pytest.approx(2.5)


@pytest.mark.parametrize(
    "dynamics",
    [
        "S -> I : 0.5 * S * I\nI -> @ 0.2\n-> S : 0.2 * delay(I, 10, 0)",
        "dS/dt = -0.5 * S * I + 0.2 * I\ndI/dt = delay(0.5 * S * I, 5, 0) - 0.2 * I",
    ],
)
def test_people_within_a_delay_need_a_compartment(dynamics):
    model = compartc.loads(f"compartments S = 0.99, I = 0.01\n{dynamics}")
    assert model.simulate(until=2000, backend="numpy")["S"][-1] == pytest.approx(0.4, rel=1e-4)
    for ask in (model.analyze, lambda: model.sweep("R0", {"I": [0.01]})):
        with pytest.raises(compartc.CompartcError, match="E408"):
            ask()


@pytest.mark.parametrize("returning", ["0.2 * I", "0.1 * I", "0.1 * delay(I, 4)"])
def test_the_susceptible_may_be_fed_by_a_flow_without_a_source(returning):
    spec = f"compartments S = 0.99, I = 0.01\nS -> I : 0.5 * S * I\nI -> @ 0.2\n-> S : {returning}"
    assert compartc.loads(spec).analyze().r0.value == pytest.approx(2.5)


@pytest.mark.parametrize("gamma", [0.2, 4])
def test_a_delay_outside_every_loop_adds_no_root(gamma):
    found = compartc.loads(IMMUNITY).analyze(params={"gamma": gamma})
    assert list(found.dfe.eigenvalues) == pytest.approx([0.5 - gamma])


@pytest.mark.parametrize(("tau", "bracket", "stable_below"), [(2, (0.5, 5), True), (12, (5, 13.99), False)])
def test_the_nearer_of_two_critical_delays(tau, bracket, stable_below):
    """Nicholson's blowflies, with deaths during the delay: y' = -y - b y(t - tau) about the equilibrium."""
    text = "compartments y = 0.5\ninfected y\nparam tau = 10\ny -> @ 1\n"
    text += "new -> y : 30 * exp(-0.1 * tau) * delay(y * exp(-y), tau)"

    def excess(length):
        b = np.log(30) - 0.1 * length - 1
        return length - np.arccos(-1 / b) / np.sqrt(b**2 - 1)

    (found,) = compartc.loads(text).analyze({"tau": tau}).endemic[0].critical_delays
    assert (found.value, found.stable_below) == (pytest.approx(brentq(excess, *bracket)), stable_below)


@pytest.mark.parametrize("lag", [0.3, 2.4])
def test_a_delay_between_two_steps_has_no_stability(lag):
    model = compartc.loads(
        "time 0 to 9 discrete\ncompartments S = 99, I = 1\nparam lag = 2\n"
        "S -> I : 0.3 * S * delay(I, lag) / 100\nI -> S @ 0.1"
    )
    with pytest.raises(compartc.CompartcError, match="no whole number of this model's steps"):
        model.analyze({"lag": lag}).to_dict()
