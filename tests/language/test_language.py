import math
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import codes, diagnostics, graph_of, module_of

import compartc
from compartc.diagnostics import Findings, Source
from compartc.language.parser import parse_expression
from compartc.language.printer import show


def parsed(text):
    return parse_expression(Findings(Source("test", text)))


# With x = 3 and t = 2.
VALUES = {
    "-x^2": -9,
    "2^x^2": 512,
    "2**-x": 0.125,
    "x - 2 - 1": 0,
    "12 / x / 2 * 5": 10,
    "1 < x < 2": 0,
    "not x > 5 and x != 1 or t == 7": 1,
    "not (x > 1 or x > 5)": 0,
    "if x > 5 then 1 else if x >= 3 then 2 else 3": 2,
    "(if x then 2 else 4) * 2": 4,
    "min(x, 5, t) + max(x, t)": 5,
    "mod(-x, 5) + floor(x / 2) + ceil(x / 2) + abs(t - x)": 6,
    "floor((x + 46) / 49) + floor(log10(997 + x))": 4,
    "exp(x) + log(x) + sqrt(x)": math.exp(3) + math.log(3) + math.sqrt(3),
    "sin(x) + cos(pi * x) + tan(x) + tanh(x)": math.sin(3) - 1 + math.tan(3) + math.tanh(3),
    "(x - 3) / (x - 3) + 1": 1,
    "2 × x − 1 · t ÷ 4": 5.5,
    "(x\u00a0≤ 3) + (x ≥ 4) + (x ≠ 1)": 2,
    "1_000 * .5e-2 + 2.": 7,
    "0.5^1e9 + (x / 3)^1e9": 1,
}


def test_expressions_mean_the_same_in_rates_outputs_and_defaults():
    lines = [f"compartments X{i}\n-> X{i} : {text}\noutput o{i} = {text}" for i, text in enumerate(VALUES)]
    model = compartc.loads("param x = 3\n" + "\n".join(lines))
    module, run, expected = module_of(model), model.simulate(times=[2]), list(VALUES.values())
    assert_allclose(module.rhs(2.0, np.zeros(len(VALUES)), module.parameters()), expected, rtol=1e-14)
    assert_allclose([run[name][0] for name in model.outputs], expected, rtol=1e-14)


@pytest.mark.parametrize("text", VALUES)
def test_printing_round_trips(text):
    assert parsed(show(parsed(text))) == parsed(text)


def random_formula(generator, depth):
    """The same formula in the language and in Python."""
    if depth == 0:
        return (generator.choice(["X", "Y", "t", "a", "b", "L", "2", "0.7"]),) * 2
    forms = [
        ("({} + {})",) * 2,
        ("({} - {})",) * 2,
        ("({} * {})",) * 2,
        ("({} / (1 + {}^2))", "({} / (1 + {}**2))"),
        ("(1.5 + sin({}))^tanh({})", "(1.5 + sin({}))**tanh({})"),
        ("min({}, cos({}))",) * 2,
        ("sqrt(1 + abs({} * {}))",) * 2,
        ("(if X > a then {} else -{})", "({} if X > a else -{})"),
    ]
    ours, pythons = generator.choice(forms)
    left, right = random_formula(generator, depth - 1), random_formula(generator, depth - 1)
    return ours.format(f"({left[0]})", f"({right[0]})"), pythons.format(f"({left[1]})", f"({right[1]})")


@pytest.mark.parametrize("seed", range(12))
def test_random_equations_and_their_jacobians_agree_with_python(seed):
    generator = random.Random(seed)
    formulas = [random_formula(generator, 3) for _ in range(2)]
    module = module_of(
        compartc.loads(
            f"compartments X, Y\nparam a = 0.9, b = 1.3\nlet L = a * X + b * Y * t\n"
            f"dX/dt = {formulas[0][0]}\ndY/dt = {formulas[1][0]} - {formulas[0][0]}"
        )
    )

    def rates(x, y, t=0.37):
        names = vars(math) | {"X": x, "Y": y, "t": t, "a": 0.9, "b": 1.3, "L": 0.9 * x + 1.3 * y * t}
        first, second = (eval(formula[1], names) for formula in formulas)
        return np.array([first, second - first])

    for x, y in ((0.41, 1.73), (1.19, 0.23)):
        state, h = np.array([x, y]), 1e-6
        assert_allclose(module.rhs(0.37, state, module.parameters()), rates(x, y), rtol=1e-12, atol=1e-13)
        slopes = np.transpose([rates(x + h, y) - rates(x - h, y), rates(x, y + h) - rates(x, y - h)]) / (
            2 * h
        )
        assert_allclose(module.jacobian(0.37, state, module.parameters()), slopes, rtol=1e-6, atol=1e-7)


def test_flow_forms():
    module = module_of(
        compartc.loads("""
            compartments A, B, C
            -> A : 7
            A, B -> C @ 2
            2 A + B -> C : 0.5
            transfer C -> @ 3
            new B -> 3 B : 1
        """)
    )
    assert module.rhs(0.0, np.array([10.0, 100, 1000]), module.parameters()).tolist() == [
        -14,
        -198.5,
        -2779.5,
    ]


def test_layout():
    model = compartc.loads("""
        # Statements come in any order, and go on inside brackets and after an operator or a comma.
        index -> at @ step +   # a comment
            to
        at → time : (to *
            at)  as as
        compartments index = 1,
            at, time
        param step = 0.25, to = 0.5 in [0, 1] “a rate”
        time 0 to 2 step 0.5
        at 1:
            index -> time : 0;
            to = to
    """)
    assert_allclose(model.simulate()["index"], np.exp(-0.75 * np.arange(5) / 2), rtol=1e-8)


def test_names_that_look_alike_are_one():
    model = compartc.loads("compartments X = 1\nparam μ′ = 0.1\nX -> @ µ'")
    assert model.parameters == {"μ′": 0.1}
    assert model.simulate({"μ'": 0.01})["X"][-1] == pytest.approx(math.exp(-1))


def test_scenarios_and_precedence(tmp_path):
    model = compartc.loads("""
        compartments X = start
        param a = 1, b = 2 * a, c = 5, start = b
        scenario plain: a = 3, X = 7
        scenario derived: c = b + 1, a = 10 * a
    """)
    (tmp_path / "p.json").write_text('{"a": 4}')
    assert model.simulate(scenario="plain").parameters == {"a": 3, "b": 6, "c": 5, "start": 6}
    assert model.simulate(scenario="plain")["X"][0] == 7
    assert model.simulate(scenario="derived").parameters == {"a": 10, "b": 20, "c": 21, "start": 20}
    assert model.simulate(tmp_path / "p.json", scenario="derived").parameters["c"] == 9
    assert model.simulate({"b": "1/4"})["X"][0] == 0.25


def test_dates_count_from_the_start():
    run = compartc.loads(
        "time 1 to 3 step 0.5 from 2020-02-28\ncompartments X\nat 2020-02-29: X = 1"
    ).simulate()
    assert run["X"].tolist() == [0, 0, 1, 1, 1]
    assert str(run.dates[1]) == "2020-02-28T12:00:00"


RECOVERED = {
    "dS/dt = -b*S*I\ndI/dt = I*S*b - (g + m)*I\ndR/dt = g*I": {"S -> I", "I -> R", "I ->"},
    "dS/dt = -S*(b*I + m)\ndI/dt = (1 - p)*b*S*I\ndR/dt = p*b*S*I": {"S -> I", "S -> R", "S ->"},
    "let k = g + m\ndI/dt = -k*I\ndR/dt = g*I": {"I -> R", "I ->"},
    "let f = b*I/(S + I)\ndS/dt = -f*S\ndI/dt = b*S*I/(I + S)": {"S -> I"},
    "dI/dt = -g*I\ndR/dt = p*g*I": {"I -> R", "I ->"},
    "let N = S + I + R\ndS/dt = m*N - m*S\ndI/dt = -m*I": {"-> S", "S ->", "I ->"},
    "dS/dt = if t > 1 then -g*S else 0\ndR/dt = if t > 1 then g*S else 0": {"S -> R"},
    "dS/dt = g*S*(1 - (S + I)/b)": {"-> S"},
    "dS/dt = (g - b*I)*S\ndI/dt = (b*S - m)*I": {"-> S", "S -> I", "I ->"},
}


@pytest.mark.parametrize("equations", RECOVERED)
def test_flows_are_recovered_from_equations(equations):
    text = f"compartments S = 1, I = 1, R = 1\nparam b = 2, g = 0.1, m = 0.01, p = 0.3\n{equations}"
    assert {flow.label for flow in graph_of(text).flows} == RECOVERED[equations]
    assert "W204" not in codes(text)


def test_production_is_not_mistaken_for_a_flow():
    text = "compartments I = 1, V\nparam d = 0.5, burst = 100\ndI/dt = -d*I\ndV/dt = burst*d*I"
    assert [flow.label for flow in graph_of(text).flows] == ["I ->", "-> V"]
    assert [(found.code, found.place.line) for found in diagnostics(text)] == [("W204", 4)]
