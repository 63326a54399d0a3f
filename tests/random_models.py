"""Random models with nonlinear rates, a constant population, and births that keep an infection going."""

import random
from typing import NamedTuple

# Each is a rate per susceptible, of the infectious `x`. Near x = 0, all are beta * x / N.
FORCES = [
    "beta * {x} / N",
    "beta * {x} / N / (1 + h * {x})",
    "beta * exp(-h * {x}) * {x} / N",
    "(1 - exp(-beta * {x} / N))",
    "beta * min({x}, 1 / h) / N",
    "beta * log(1 + h * {x}) / h / N",
    "beta * {x} * (1 + 0.1 * tanh(h * {x})) / N",
    "(if {x} < 1 / h then beta * {x} else beta * sqrt({x} / h)) / N",
]
# Near x = 0, all are g * x.
EXITS = [
    "g * {x}",
    "g * {x} * (1 + h * {x})",
    "g * {x} / (2 + h * {x}) + g / 2 * {x}",
    "g * {x} * exp(h * {x} / 9)",
]


class Random(NamedTuple):
    text: str
    infected: list[str]
    compartments: list[str]
    # By hand, for a model without strata.
    r0: float


def random_model(seed, *, stages=None, discrete=False, strata=False, total="let", extra=""):
    """`total` says how N is written: as a let, a param or a state."""
    generator = random.Random(seed)
    count = generator.randint(1, 3) if stages is None else stages
    infected, (own, each) = [f"I{k}" for k in range(count)], ("[a]", "[age]") if strata else ("", "")
    beta, g, mu, w = (
        round(generator.uniform(*x), 3) for x in [(0.4, 0.8), (0.08, 0.15), (0.02, 0.05), (0, 0.1)]
    )
    weights = [1, *(generator.choice([0, 0.5, 1]) for _ in infected[1:])]
    cases = " + ".join(f"{weight} * {x}{'[b]' * strata}" for weight, x in zip(weights, infected, strict=True))
    names, size = ["S", *infected, "R"], 2000 if strata else 1000
    lines = [
        "time 0 to 1500 step 1" + " discrete" * discrete,
        f"compartments S{each} = 990, I0{each} = 10, " + ", ".join(x + each for x in names[2:]),
        f"param beta = {beta}, g = {g}, mu = {mu}, w = {w}, h = {generator.uniform(0.002, 0.02):.4f}",
        {
            "let": "let N = " + " + ".join(f"sum({x})" if strata else x for x in names),
            "param": f"param N = {size}",
            "state": f"compartments N = {size}\n-> N : mu * N\nN -> @ mu",
        }[total],
        f"let x[a in age] = sum(C[a, b] * ({cases}) for b in age)" if strata else f"let x = {cases}",
        f"S{own} -> I0{own} @ " + generator.choice(FORCES).format(x=f"x{own}"),
        *(
            f"{x}{own} -> {y}{own} : " + generator.choice(EXITS).format(x=x + own)
            for x, y in zip(infected, names[2:], strict=True)
        ),
        f"R{own} -> S{own} @ w",
        f"-> S{own} : mu * N" + " / 2" * strata,
        ", ".join(x + own for x in names) + " -> @ mu",
        *["index age = young, old\nparam C[age, age] = [[1.5, 0.4], [0.3, 1.1]]"] * strata,
        extra,
    ]
    r0 = beta / (g + mu) * sum(weight * (g / (g + mu)) ** k for k, weight in enumerate(weights))
    return Random("\n".join(lines), infected, names, r0)
