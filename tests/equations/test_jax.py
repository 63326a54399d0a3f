"""The short module for JAX, under `jit`, `grad` and `vmap`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import module_of, python

import compartc
from compartc.resources import shipped_specs
from equations.comparison import assert_close, assert_same_equations, short_module
from equations.specs import FORMS, random_arrays


def jax_module(text):
    return module_of(compartc.loads(text), "jax")


@pytest.mark.slow(every=10)
@pytest.mark.parametrize("name", shipped_specs())
@pytest.mark.filterwarnings("ignore:`admissions` is NaN")
def test_a_shipped_spec_has_the_whole_modules_equations(name, jax):
    model = compartc.load(name)
    short, whole = module_of(model, "jax"), module_of(model)
    assert_same_equations(short, whole, wrap=jax.jit)


@pytest.mark.slow(every=4)
@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_the_language(form, jax):
    model = compartc.loads(FORMS[form])
    assert_same_equations(module_of(model, "jax"), module_of(model), scale=120, wrap=jax.jit)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_formulas_over_strata(seed, jax):
    model = compartc.loads(random_arrays(seed))
    assert_same_equations(module_of(model, "jax"), module_of(model), scale=1, wrap=jax.jit)


def test_gradients_pass_through_every_function_with_strata(jax):
    model = compartc.load("age_seir")
    plain, traced = short_module(model), module_of(model, "jax")

    def measure(module, x):
        p = module.parameters(beta=x[0], pop=[x[1], 6e4, 2e4], school=x[2], severity=x[3])
        y = module.initial_state(p) + 50
        for t in range(3):
            y = y + module.rhs(t, y, p)
        return module.outputs(3, y, p).sum() + y[15] + 100 * module.r0(p) + 1e-3 * module.dfe(p)[0]

    points = np.array([[0.03, 2e4, 0.5, 0.1], [0.05, 1e4, 0.9, 0.2]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda x: measure(traced, x))))(points)
    for x, value, gradient in zip(points, values, gradients, strict=True):
        differences = [
            (measure(plain, x + h) - measure(plain, x - h)) / (2 * h.sum()) for h in np.diag(1e-5 * x)
        ]
        assert_close(value, measure(plain, x))
        assert_allclose(gradient, differences, rtol=1e-6)


def test_the_gradient_of_r0_is_that_of_the_textbook(jax):
    module = module_of(compartc.load("host_vector"), "jax")
    slope = jax.grad(lambda a: module.r0(module.parameters(a=a)))(0.2)
    assert float(slope) == pytest.approx(float(module.r0(module.parameters(a=0.2))) / 0.2, rel=1e-12)


@pytest.mark.parametrize(
    ("rate", "by_x", "by_a"),
    [
        ("a * X / (X + Y)", 0, 0),
        ("a * X / (Y + a)", 1, 0),
        ("if X > 0 then a * log(X) else a * X", 2, 0),
        ("if X == 0 then a + X else a / X + sqrt(X - 1) + asin(a + X)", 1, 1),
        ("if X > 0 then a * risky else a", 0, 1),
        ("if X < 1 then (if Y > 0 then X^-a else a * X) else acosh(X)", 2, 0),
        ("sum(if Z[j] > 0 then a * sum(log(Z[i] * Z[j]) for i in k) else a * X for j in k)", 4, 0),
        ("a * sqrt(X) + X^(a / 4) + cbrt(X) + X^a + a", 0, 1),
        ("a / (1 + exp(800 * a + X)) + X", 1, 0),
    ],
)
def test_no_gradient_is_nan_in_an_empty_group_or_a_branch_not_taken(rate, by_x, by_a, jax):
    module = jax_module(
        f"index k = 1..2\ncompartments W, X, Y, Z[k]\nparam a = 2\nlet risky = log(X) / Y\n-> W : {rate}"
    )

    def derivatives(y, p):
        return *jax.grad(lambda y, p: module.rhs(0.0, y, p)[0], (0, 1))(y, p), module.jacobian(0.0, y, p)

    by_state, by_parameters, jacobian = jax.jit(derivatives)(np.zeros(5), np.array([2.0]))
    assert by_state.tolist() == jacobian[0].tolist() == [0, by_x, 0, 0, 0]
    assert by_parameters.tolist() == [by_a]


def test_values_are_checked_where_they_are_known(jax):
    module = module_of(compartc.load("sir"), "jax")
    for value in (None, np.nan):
        with pytest.raises(TypeError, match="beta must be a number"):
            module.parameters(beta=value)
    with pytest.raises(TypeError, match="beta must be a number"):
        module_of(compartc.load("regions"), "jax").parameters(beta=[1, None, 1, 1, 1])
    with pytest.warns(RuntimeWarning, match="outside its range"):
        module.parameters(beta=3)
    assert jax.jit(lambda beta: module.parameters(beta=beta))(3.0)[2] == 3


def test_a_default_that_divides_by_zero_is_warned_of(jax):
    module = jax_module("compartments I = 1\nparam period = 5, gamma = 1 / period\nI -> @ gamma")
    with pytest.warns(RuntimeWarning, match="the default of gamma is infinite"):
        assert module.parameters(period=0).tolist() == [0, np.inf]


def test_r0_and_its_gradient_are_nan_where_the_formula_does_not_hold(jax):
    module = module_of(compartc.load("sir"), "jax")
    r0 = jax.jit(jax.vmap(jax.value_and_grad(lambda gamma: module.r0(module.parameters(gamma=gamma)))))
    assert_allclose(r0(np.array([0.1, -0.1])), [[3, np.nan], [-30, np.nan]])


def test_single_precision_is_left_on_and_warned_of(jax, tmp_path):
    compartc.load("seir").compile(tmp_path / "seir.py", backend="jax")
    script = "import seir; p = seir.parameters(); print(seir.rhs(0, seir.initial_state(p), p).dtype)"
    result = python("-c", script, cwd=tmp_path)
    assert result.stdout == "float32\n" and "RuntimeWarning: JAX is in single precision" in result.stderr


def test_compiling_needs_no_jax():
    script = "import sys, compartc; compartc.load('sir').compile(backend='jax'); print('jax' in sys.modules)"
    assert python("-c", script).stdout == "False\n"
