"""Random flow graphs with strains that feed one another, reinfection and delays.

Both compartc and Python read the text of each rate, so the tests have equations that owe nothing to compartc.
"""

import math
import random
from typing import NamedTuple

import numpy as np


class FlowGraph(NamedTuple):
    compartments: list[str]
    infected: list[str]
    parameters: dict[str, float]
    # Source, target and rate. An end that is outside the model is "".
    flows: list[tuple[str, str, str]]
    # The parameter of the bifurcation diagram.
    varied: str

    @property
    def text(self):
        lines = [
            "compartments " + ", ".join(f"{x} = {0.9 if x == 'S' else 0.01}" for x in self.compartments),
            "infected " + ", ".join(self.infected),
            "param " + ", ".join(f"{name} = {value}" for name, value in self.parameters.items()),
            "let N = " + " + ".join(self.compartments),
        ]
        return "\n".join(lines + [f"{source} -> {target} : {rate}" for source, target, rate in self.flows])

    @property
    def has_delays(self):
        return any("delay" in rate for _, _, rate in self.flows)

    def terms(self, state, value):
        """Return what each flow adds to each compartment, in a state that has lasted for ever."""
        names = self.parameters | dict(zip(self.compartments, state, strict=True))
        names |= {self.varied: value, "N": sum(state), "exp": math.exp, "delay": lambda x, *_: x}
        terms = np.zeros((len(state), len(self.flows)), dtype=np.asarray(state).dtype)
        for k, (source, target, rate) in enumerate(self.flows):
            size = eval(rate, names)
            for name, sign in ((source, -1), (target, 1)):
                if name:
                    terms[self.compartments.index(name), k] += sign * size
        return terms

    def residual(self, state, value):
        """Return the largest rate of change, as a share of its equation's terms."""
        terms = self.terms(state, value)
        return (np.abs(terms.sum(axis=1)) / np.maximum(np.abs(terms).sum(axis=1), 1e-300)).max()

    def growth_rate(self, state, value):
        """Return the leading eigenvalue's real part, by complex steps. It ignores delays."""
        columns = [
            self.terms(state + 1e-30j * unit, value).sum(axis=1).imag / 1e-30 for unit in np.eye(len(state))
        ]
        return np.linalg.eigvals(np.transpose(columns)).real.max()


def random_flow_graph(seed):
    generator = random.Random(seed)
    parameters, flows = {}, []

    def parameter(name, low, high):
        parameters[name] = float(f"{low * (high / low) ** generator.random():.3g}")
        return name

    def chance(probability):
        return generator.random() < probability

    strains = range(1, generator.choice([1, 2, 2, 2, 3]) + 1)
    delay = generator.choice(["", "", "", "contact", "latency", "immunity"])
    per_head = generator.choice(["", " / N"])
    infected, entries = [f"I{k}" for k in strains], {k: f"I{k}" for k in strains}
    flows.append(("", "S", parameter("mu", 0.02, 0.1)))
    if delay:
        parameter("tau", 0.5, 6)
    if delay == "latency" or chance(0.25):
        infected.append("E1")
        entries[1] = "E1"
    for k in strains:
        cases = f"delay(I{k}, tau)" if delay == "contact" and k == 1 else f"I{k}"
        force = f"{parameter(f'beta{k}', 0.15, 2.5)} * {cases}{per_head}"
        arrivals = [("S", f"{force} * S")]
        if delay != "immunity" and chance(0.5):
            arrivals.append(("R", f"{parameter(f'sigma{k}', 0.1, 6)} * {force} * R"))
        flows += [(source, entries[k], rate) for source, rate in arrivals]
        if entries[k] == "E1" and delay == "latency":
            flows.append(("E1", "I1", f"exp(-mu * tau) * delay({' + '.join(x for _, x in arrivals)}, tau)"))
        elif entries[k] == "E1":
            flows.append(("E1", "I1", f"{parameter('kappa', 0.1, 1)} * E1"))
        flows.append((f"I{k}", "R", f"{parameter(f'gamma{k}', 0.05, 0.5)} * I{k}"))
        if chance(0.3):
            flows.append((f"I{k}", "", f"{parameter(f'alpha{k}', 0.02, 0.3)} * I{k}"))
    for j, k in ((j, k) for j in strains for k in strains if j != k):
        if chance(0.55 if j < k else 0.1):  # mutation
            flows.append((f"I{j}", f"I{k}", f"{parameter(f'm{j}{k}', 0.005, 0.2)} * I{j}"))
        elif chance(0.25):  # superinfection
            flows.append((f"I{j}", f"I{k}", f"{parameter(f's{j}{k}', 0.2, 3)} * I{j} * I{k}{per_head}"))
    if len(strains) == 2 and chance(0.25):  # co-infection
        infected.append("C")
        flows.append(("I1", "C", f"{parameter('c', 0.2, 3)} * I1 * (I2 + C){per_head}"))
        flows.append(("C", generator.choice(["S", "I2"]), f"{parameter('gammac', 0.05, 0.5)} * C"))
    if chance(0.25):  # treatment that saturates
        flows.append(("I1", "S", f"{parameter('r', 0.1, 1)} * I1 / (1 + {parameter('h', 5, 100)} * I1)"))
    if delay == "immunity":
        recoveries = " + ".join(rate for _, target, rate in flows if target == "R")
        flows.append(("R", "S", f"exp(-mu * tau) * delay({recoveries}, tau)"))
    elif chance(0.4):
        flows.append(("R", "S", f"{parameter('w', 0.01, 0.2)} * R"))
    compartments = ["S", *infected, "R"]
    flows += [(name, "", f"mu * {name}") for name in compartments]
    varied = generator.choice(["beta1", "beta1", f"beta{strains[-1]}", generator.choice(list(parameters))])
    return FlowGraph(compartments, infected, parameters, flows, varied)
