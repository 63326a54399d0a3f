"""The one evaluator gives what generated modules give, with or without strata, and for ensembles."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import compartc
from compartc.language import expressions as ex
from compartc.model.evaluate import EnsembleEvaluator, Evaluator, Point
from tests.support import graph_of, module_of

HEAD = "param big = 800, zero = 0, minus = -8, a = 0.1, b = 0.2\ncompartments X = 1\nX -> @ 1\n"
UNUSED_ARRAY = "index age = young, old\nparam unused[age] = [1, 2]\n"
# Each value is that of IEEE arithmetic, but for the language's own rules on 0 / 0 and on rounding.
VALUES = {
    "1 / (1 + exp(big))": 0.0,
    "1 / (1 + 10^big)": 0.0,
    "exp(big)": math.inf,
    "tanh(cosh(big))": 1.0,
    "1 / zero": math.inf,
    "min(1 / zero, 3)": 3.0,
    "zero / zero": 0.0,
    "zero / sqrt(minus)": 0.0,
    "zero * exp(big)": math.nan,
    "zero^minus": math.inf,
    "zero^zero": 1.0,
    "minus^a": math.nan,
    "exp(log(zero))": 0.0,
    "atanh(1 + zero)": math.inf,
    "min(3, sqrt(minus))": math.nan,
    "max(sqrt(minus), 3)": math.nan,
    "1 / floor(exp(big))": 0.0,
    "mod(big, zero)": math.nan,
    "mod(9 + 3 * a, 1) == 0.3": 1.0,
    "floor(0.3 / a)": 3.0,
    "if zero then 1 / zero else 2": 2.0,
    "(a < b) + (b > a) - (not zero)": 1.0,
    "(big and minus) + (zero or b) + (zero and big)": 2.0,
    "t >= a + b": 1.0,
}


@pytest.mark.parametrize("strata", ["", UNUSED_ARRAY], ids=["scalar", "unused array"])
def test_values_are_those_of_the_generated_module(strata):
    spec = strata + HEAD + "".join(f"output y{k} = {formula}\n" for k, formula in enumerate(VALUES))
    expected = list(VALUES.values())
    point = Point(graph_of(spec), 0.3, {})
    assert_allclose([point.values[f"y{k}"] for k in range(len(VALUES))], expected)
    module = module_of(compartc.loads(spec))
    with np.errstate(all="ignore"):
        outputs = module._outputs(np.array([0.3]), np.ones((1, 1)), module.parameters(), {})
    assert_allclose(np.hstack(outputs), expected)


@pytest.mark.parametrize("strata", ["", UNUSED_ARRAY], ids=["scalar", "unused array"])
@pytest.mark.parametrize("default", ["1 / (1 + exp(800))", "1 / (1 + exp(big))", "1 / (1 + 10^800)"])
def test_an_overflow_on_the_way_to_a_finite_default_is_no_error(strata, default):
    model = compartc.loads(f"{strata}{HEAD}param p = 2 + {default}\nX -> @ p\ntime 0 to 1")
    assert model.simulate(backend="numpy")["X"][-1] == pytest.approx(math.exp(-3))


@pytest.mark.parametrize("strata", ["", UNUSED_ARRAY], ids=["scalar", "unused array"])
@pytest.mark.parametrize(
    ("default", "place", "hint"),
    [
        ("a * (1 + exp(800))", "exp(800)", "overflow"),
        ("2 + 1 / 0", "1 / 0", "division by zero"),
        ("if log(-1) > 0 then 1 else 2", "log(-1)", "`log` takes a number of at least 0, and is given -1"),
        ("a * asin(2)", "asin(2)", "from -1 to 1"),
        ("1 + exp(big)", "1 + exp(big)", "overflow"),
    ],
)
def test_a_result_that_is_not_finite_is_an_error_at_its_place(strata, default, place, hint):
    line = f"param p = {default}"
    with pytest.raises(compartc.CompartcError) as caught:
        compartc.loads(f"{strata}{HEAD}{line}\nX -> @ p")
    (error,) = caught.value.diagnostics
    assert (error.code, error.place.column, error.place.length) == ("E208", line.index(place) + 1, len(place))
    assert hint in error.hint


@pytest.mark.parametrize("axes", [{}, {"age": ("young", "old")}], ids=["scalar", "unused array"])
def test_a_summary_that_cannot_matter_is_not_asked_for(axes):
    formulas = {"if R0 > 1 then endemic(X) else 7": 7, "R0 < 1 or endemic(X) > 4": 1, "0 / endemic(X)": 0}
    graph = graph_of(HEAD + "".join(f"claim ({formula}) = 0\n" for formula in formulas))
    evaluator = Evaluator(summary_of={ex.R0: 0.5}.__getitem__, axes=axes)
    assert [evaluator(claim.left) for claim in graph.claims] == list(formulas.values())


def test_a_member_that_lacks_a_value_lacks_all_that_rests_on_it():
    formulas = {
        "a < 1": [1, math.nan, math.nan],
        "if b then 5 else a": [0, 5, math.nan],
        "b or a > 1": [0, 1, math.nan],
        "b and a > 1": [0, math.nan, 0],
        "a > 1 or b": [0, math.nan, math.nan],
    }
    graph = graph_of(HEAD + "".join(f"output y{k} = {formula}\n" for k, formula in enumerate(formulas)))
    members = {"a": np.array([0, math.nan, math.nan]), "b": np.array([0.0, 1.0, 0.0])}
    evaluator = EnsembleEvaluator(graph, 3, 0.0, members.__getitem__, {})
    assert_allclose([evaluator.values(let.value) for let in graph.outputs], list(formulas.values()))
