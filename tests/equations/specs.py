"""Specs that between them use every form of the language which the short module has to print."""

import random

from compartc.model.functions import FUNCTIONS

STRATA = """
index age = child, adult, "65+"
index place = north, south
index stage = 2..5
index only = one
param C[age, age] = [[2, 1, 0.5], [0.3, 3, 1], [0.1, 0.7, 1.5]], M[place, place] = [[0.9, 0.1], [0.4, 0.6]]
param g = 0.2, w[age] = [0.1, 2 * g, 0.3], size[a in age, r in place] = 100 * a + 10 * r
param cube[a in age, r in place, k in stage] = a + r / k
compartments S[a in age, r in place] = size[a, r], I[place, age] = 1, E[age, stage], D = 2
compartments pairs[age, age], lone[only], table[stage] = [1, 2, 3, 4]
let N[a in age, r in place] = S[a, r] + I[r, a]
let force[a in age, r in place] = sum(C[a, b] * M[r, q] * I[q, b] / N[b, q] for b in age, q in place)
let flat[age, place] = g * D
let nested[a in age] = sum(C[b, a] * sum(C[b, c] * E[c, last] for c in age) for b in age) +
    sum(D for r in place)
S[a, r] -> I[r, a] @ 0.01 * force[a, r]  as infection
I[r, a] -> E[a, first] @ w[a] * (a >= adult) + 0.001 * flat[a, r]  as onset
E[a, k] -> E[a, k + 1] @ g * k / w[a]  as moving
E[a, k] -> E[a + 1, k - 2] @ 0.01 * E[a - 1, k + 1] + 0.02 * C[a, a]  as moving
E[a, k] -> E[a, k - 1] @ 1 / cube[a, south, k - 1]
E[a, last] -> D : 1e-4 * nested[a]  as mixed
S[a, r] -> S[a, q] @ M[r, q] * cube[a, q, 3]  as travel
S[a, r] + 2 I[r, b] -> pairs[b, a] : 1e-5 * S[a, r] * I[r, b]^2  as mixed
pairs[a, a] -> D @ 0.1 + 1e-4 * cumulative(onset[north, a]) + 1e-5 * cumulative(travel)
lone[o] -> lone[o + 1] @ 3
-> lone[o] : sum(pairs) / sum(S) + sum(if a == b then pairs[a, b] else 0 for a in age, b in age)
table[k] -> @ if table[k - 1] > 120 then sqrt(sum(E[a, k] for a in age)) else 1 / k
output by_place[r in place, a in age] = incidence(infection[a, r])
output moved[k in stage] = incidence(moving[adult, k]) + cumulative(onset[south, child])
output all = incidence(mixed) + incidence(travel)
output rank[a in age] = a
output w
"""

EQUATIONS = """
index k = 1..3
compartments A[k] = 5, B = 1, idle, fed
param r = 0.3, K = 100
dA[j]/dt = r * A[j - 1] - r * A[j] - (A[j] * B / K as leaving)
dB/dt = (r * B * (1 - B / K) as growth) - 0.1 * B * sum(A)
dfed/dt = r
output grown = incidence(growth)
output left[j in k] = incidence(leaving[j])
"""

SCALARS = """
time 0 to 9 step 0.5 discrete
compartments X = 3, Y, idle, fed
param a = 2, start = 0.1, width = 0.2, big = 300_000 * 10_915_000, half = a / 4
let k = 2
let on = t >= start + width and not X < Y or a == 3
-> fed : a
X -> Y : (X > 100) + (Y > 100) + (0 < X < 500) - -X^2 / 1e4 + 2^-half^k + (-k)^2 - (X - (Y - 1))  as first
Y -> X @ if on then X / (Y / a) / 1e3 else if a then -(X + Y) / 1e3 else 7  as second
X -> : 300_000 * 10_915_000 * X / big + 1 / (1 + exp(800)) + min(X, Y, 150) * max(1, t) +
    (if 1 < 2 then 1 else X)
Y -> : abs(X - Y) + mod(X, a + Y / 100) + floor(t / 2) * ceil(Y / 70) + X^(Y / 200) + pi * (X and not Y)
output counted = incidence(first) - incidence(second)
output clock = t / 2
output one = 1
output a
"""

NAMES = """
model `def` "A \\"title\\" with \\"\\"\\" and \\\\N{x} # and \\\\"
index range = `class`, OUTPUTS, "a \\"b\\"", STATES
compartments y[range] = 1, p = 2, np = 3, jnp = 4, `if` = 5, dp_dt = 6, grad_p = 7, `a b` = 8, β = 9
param lambda = 0.1 "noqa", lambda_ = 0.2 "fmt: off", mu' = 0.3 "type: int # x", _checked = 0.4
param values = lambda + 1, overrides = values * 2, name = overrides, value = name / 2, len = 1, float = 2
param `"); raise SystemExit("` = 0.5 "\\"\\"\\"; raise SystemExit", RANGE = 2, NP = 3, r0 = 1, None = 2
let rhs = p * np
let identity = jnp + `if` + y[OUTPUTS] + y[`class`]
y[i] -> p @ lambda * lambda_ * mu' * _checked * value * len * float * RANGE * NP * r0 * None  as flows
np -> jnp : rhs / identity * `"); raise SystemExit("`  as p
`if`, dp_dt, grad_p, `a b` -> β @ 0.1  as `for`
when p > 1e9: lambda = 0
output outputs = incidence(p) + incidence(`for`)
output zip = incidence(flows)
"""

FORMS = {"strata": STRATA, "equations": EQUATIONS, "scalars": SCALARS, "names": NAMES}


def inside_domain(name):
    """Return a point at which a function of the language is smooth."""
    return 1.3 if FUNCTIONS[name].domain[0] == 1 else 0.3


def with_every_function():
    """Return a spec in which each function is the rate into a compartment, of the state of another."""
    lines = []
    for name, function in FUNCTIONS.items():
        others = ", 0.4" * (function.arguments[0] - 1)
        lines.append(f"compartments x_{name} = {inside_domain(name)}, of_{name}")
        lines.append(f"-> of_{name} : {name}(x_{name}{others})")
    return "\n".join(lines)


def random_arrays(seed):
    """Return a spec whose flows have random ends, with random formulas over two axes."""
    generator = random.Random(seed)
    axes = {"age": "abcd", "k": "ijlm"}
    arrays = {"X": ("age", "k"), "Y": ("k", "age"), "Z": ("age",), "P": ("age", "age"), "W": ()}

    def element(name, variables):
        indices = []
        for axis in arrays[name]:
            own = [v for v in variables if v in axes[axis]]
            shifted = [f"{v} {shift}" for v in own for shift in ("+ 1", "- 1")]
            indices.append(generator.choice([*own * 6, *shifted, "first", "last"]))
        return f"{name}[{', '.join(indices)}]" if indices else name

    def formula(variables, depth):
        if depth == 0:
            return generator.choice([element(x, variables) for x in arrays] + ["h", "0.7", *variables[:1]])
        a, b, c = (formula(variables, generator.randrange(depth)) for _ in range(3))
        axis = generator.choice(list(axes))
        new = next((v for v in axes[axis][2:] if v not in variables), None)
        forms = [
            f"({a} + {b})",
            f"({a} - {b})",
            f"{a} * {b} * {c}",
            f"{a} * {b} / (h + ({c})^2)",
            f"tanh({a})",
        ]
        forms += [f"(if {a} > {b} + 0.123 then {c} else sqrt(h + ({a})^2))", f"max({a}, {b} + 0.123)"]
        if new:
            factors = " * ".join(formula([*variables, new], generator.randrange(depth)) for _ in range(2))
            forms += [f"sum({factors} for {new} in {axis})"] * 3
        return generator.choice(forms)

    lines = ["index age = young, middle, old", "index k = 1..2", "param h = 0.6"]
    lines.append("compartments X[age, k], Y[k, age], Z[age], P[age, age], W")
    for number in range(5):
        ends = [element(name, list("abij")) for name in generator.choices(list(arrays), k=2)]
        words = " ".join(ends).replace("[", " ").replace("]", " ").replace(",", " ").split()
        if ends[0] != ends[1]:
            rate = formula([v for v in "abij" if v in words], 3)
            lines.append(f"{ends[0]} -> {ends[1]} : {rate}  as f{number}")
            lines.append(f"output o{number} = incidence(f{number})")
    return "\n".join(lines)
