"""Gains that no equation loses: the usual forms of delays and predation, and slips that look like them."""

import pytest

import compartc

PARAMETERS = """param b = 0.5, d = 0.3, p = 1, c = 0.2, k = 9, u = 2, m = 0.1
param g = 0.2, tau = 2, lam = 1, e = 0.4, q = 1"""
USUAL = {
    "killer cells": """
        compartments T = 9, I = 1, V = 1, Z = 1
        dT/dt = lam - m*T - b*T*V
        dI/dt = b*T*V - d*I - p*I*Z
        dV/dt = k*I - u*V
        dZ/dt = c*I*Z - q*Z""",
    "killer cells with the targets' death rate": """
        compartments T = 9, I = 1, V = 1, Z = 1
        dT/dt = lam - m*T - b*T*V
        dI/dt = b*T*V - d*I - p*I*Z
        dV/dt = k*I - u*V
        dZ/dt = c*I*Z - m*Z""",
    "antibodies": """
        compartments T = 9, I = 1, V = 1, Z = 1
        dT/dt = lam - m*T - b*T*V
        dI/dt = b*T*V - d*I
        dV/dt = k*I - u*V - p*V*Z
        dZ/dt = c*V*Z - q*Z""",
    "a virus with delays": """
        compartments T = 9, I = 1, V = 1, Z = 1
        dT/dt = lam - m*T - b*T*V
        dI/dt = b*exp(-m*tau)*delay(T, tau)*delay(V, tau) - d*I - p*I*Z
        dV/dt = k*exp(-d*tau)*delay(I, tau) - u*V
        dZ/dt = c*delay(I*Z, tau) - q*Z""",
    "predators": """
        compartments x = 1, y = 1
        dx/dt = b*x*(1 - x) - p*x*y/(1 + x)
        dy/dt = c*x*y/(1 + x) - d*y""",
    "predators in strata": """
        index a = 1..2
        compartments x[a] = 9, y[a] = 1
        dx[i]/dt = x[i] - p*x[i]*y[i]
        dy[i]/dt = c*x[i]*y[i] - g*y[i]""",
    "latency": """
        compartments S = 9, I = 1, R
        dS/dt = lam - b*S*I - m*S
        dI/dt = b*exp(-m*tau)*delay(S*I, tau) - (g + m)*I
        dR/dt = g*I - m*R""",
    "latency, through a let": """
        compartments S = 9, I = 1, R
        let f = b*S*I
        dS/dt = lam - f - m*S
        dI/dt = exp(-m*tau)*delay(f, tau, 0) - (g + m)*I
        dR/dt = g*I - m*R""",
    "latency, factor by factor": """
        compartments S = 9, I = 1, R
        let N = S + I + R
        dS/dt = lam - b*S*I/N - m*S
        dI/dt = b*delay(S, tau)*delay(I, tau)/delay(N, tau) - (g + m)*I
        dR/dt = g*I - m*R""",
    "a delayed vector": """
        compartments S = 9, I = 1, R
        dS/dt = lam - b*S*I - m*S
        dI/dt = b*S*delay(I, tau) - (g + m)*I
        dR/dt = g*I - m*R""",
    "immunity": """
        compartments S = 9, I = 1, R
        dS/dt = lam - b*S*I - m*S + g*exp(-m*tau)*delay(I, tau)
        dI/dt = b*S*I - (g + m)*I""",
    "delayed deaths": """
        compartments S = 9, I = 1, D
        dS/dt = -b*S*I
        dI/dt = b*S*I - g*I
        dD/dt = e*delay(b*S*I, tau)""",
}
SLIPS = {
    "another rate": """
        compartments S = 9, I = 1, R
        dS/dt = -b*S*I
        dI/dt = c*S*I - g*I
        dR/dt = g*I""",
    "another rate, with births": """
        compartments S = 9, I = 1, R
        dS/dt = lam - b*S*I - m*S
        dI/dt = c*S*I - g*I - m*I
        dR/dt = g*I - m*R""",
    "another rate, without recovery": """
        compartments S = 9, I = 1
        dS/dt = lam - b*S*I - m*S
        dI/dt = c*S*I - (d + m)*I""",
    "another rate, without immunity": """
        compartments S = 9, I = 1
        dS/dt = -b*S*I + g*I
        dI/dt = c*S*I - g*I""",
    "a missing total": """
        compartments S = 9, I = 1, R
        dS/dt = -b*S*I/(S + I + R)
        dI/dt = b*S*I - g*I
        dR/dt = g*I""",
    "no loss": """
        compartments S = 9, I = 1, R
        dS/dt = lam - m*S
        dI/dt = b*S*I - g*I - m*I
        dR/dt = g*I - m*R""",
    "no loss before a delay": """
        compartments S = 9, I = 1, R
        dS/dt = lam - m*S
        dI/dt = b*delay(S*I, tau) - g*I - m*I
        dR/dt = g*I - m*R""",
    "another rate after a delay": """
        compartments S = 9, I = 1, R
        dS/dt = -b*S*I
        dI/dt = c*delay(S*I, tau) - g*I
        dR/dt = g*I""",
}


def codes(equations):
    return [x.code for x in compartc.loads(PARAMETERS + equations).warnings]


@pytest.mark.parametrize("name", USUAL)
def test_the_usual_forms_get_no_warning(name):
    assert "W204" not in codes(USUAL[name])


@pytest.mark.parametrize("name", SLIPS)
def test_slips_still_do(name):
    assert codes(SLIPS[name]).count("W204") == 1
