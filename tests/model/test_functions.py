"""Each function of the table, on every back end, against mpmath.

A new entry is tested without a change here, if mpmath knows it by the same name. Where a back end falls back
to something else, the function is listed below.
"""

import ctypes
import math
import re
import types

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import compartc
from compartc.analysis.exact.export import to_sympy
from compartc.language import expressions as ex
from compartc.model.evaluate import Evaluator, evaluate
from compartc.model.functions import FUNCTIONS, Shape
from compartc.report.markup import Html, Tex
from compartc.report.typeset import Typesetter
from tests.support import ROOT, codes, module_of

# Runs take Runge-Kutta steps with these, and not Taylor series.
WITHOUT_SERIES = {"factorial"}
# R0 is a number without a formula, if the state is an argument of one of these.
WITHOUT_EXACT_DERIVATIVE = {"factorial", "mod"}

# A function of two arguments has this as its second.
SECOND = 0.7
REFERENCES = {
    "cbrt": lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x)),  # mpmath takes the complex root
    "abs": abs,
    "min": lambda x: min(x, SECOND),
    "max": lambda x: max(x, SECOND),
    "mod": lambda x: x % SECOND,
}
X = ex.Name("x")
SMOOTH = [name for name, function in FUNCTIONS.items() if function.is_smooth]
each_function = pytest.mark.parametrize("name", FUNCTIONS)


def reference(name):
    return REFERENCES.get(name) or getattr(mpmath, name)


def exact(name, xs, order=0):
    """Return the derivative of that order, or the value, at each of `xs`."""
    return np.array([float(mpmath.diff(reference(name), mpmath.mpf(float(x)), order)) for x in xs])


def points(name):
    """Return seven points in the domain, of both signs if it has them, and at no corner or jump."""
    low, high = np.clip(FUNCTIONS[name].domain, -4.0, 4.0)
    return low + (high - low) * np.array([0.031, 0.207, 0.443, 0.566, 0.683, 0.809, 0.962])


def inner_point(name):
    return float(points(name)[3])


def text_of(name, argument):
    return f"{name}({argument}, {SECOND})" if FUNCTIONS[name].arguments[0] == 2 else f"{name}({argument})"


def tree_of(name):
    return ex.Call((X, ex.exact(SECOND))[: FUNCTIONS[name].arguments[0]], name)


def at_points(formula, xs):
    return Evaluator(lambda _: xs).array(formula) + 0 * xs


@pytest.fixture(scope="module")
def model():
    """Return a model in which the k-th compartment changes by the k-th function of itself."""
    lines = (
        f"compartments X{k} = {inner_point(name)}\ndX{k}/dt = {text_of(name, f'X{k}')}"
        for k, name in enumerate(FUNCTIONS)
    )
    return compartc.loads("\n".join(lines))


def by_function(order=0):
    """Return states of that model, and the functions' values or derivatives there, as (points, functions)."""
    states = np.column_stack([points(name) for name in FUNCTIONS])
    return states, np.column_stack([exact(name, points(name), order) for name in FUNCTIONS])


# The table itself


@each_function
def test_the_entry_has_the_right_value_derivative_and_definition(name):
    function, xs, call = FUNCTIONS[name], points(name), tree_of(name)
    assert_allclose(at_points(call, xs), exact(name, xs), rtol=1e-12)
    assert_allclose([evaluate(call, {"x": x}.get) for x in xs.tolist()], exact(name, xs), rtol=1e-12)
    if function.derivative:
        assert_allclose(at_points(function.derivative_at(X), xs), exact(name, xs, 1), rtol=1e-11)
    if function.definition:
        assert_allclose(at_points(function.written_out(*call.operands), xs), exact(name, xs), rtol=1e-12)


@each_function
def test_the_entry_has_the_right_domain_range_and_shape(name):
    function = FUNCTIONS[name]
    (low, high), call = function.domain, tree_of(name)
    beyond = np.array([x for x in (low - 0.01, high + 0.01) if math.isfinite(x)])
    assert np.isnan(at_points(call, beyond)).all()
    xs = np.linspace(max(low, -9.0), min(high, 9.0), 20_001)[1:-1]
    values = at_points(call, xs)
    assert function.range[0] <= values.min() <= values.max() <= function.range[1]
    assert ex.is_switch(call) == (function.shape is Shape.CORNERS)
    if function.period_in_pi:
        assert_allclose(at_points(call, xs + function.period_in_pi * np.pi), values, rtol=1e-8, atol=1e-12)
    if function.keeps_sign:
        assert (np.sign(values) == np.sign(xs)).all()
    if function.derivative:
        places = np.array([x for x in (low, 0.0, high) if math.isfinite(x)])
        is_vertical = np.isinf(at_points(function.derivative_at(X), places))
        assert function.has_vertical_tangent == (is_vertical & np.isfinite(at_points(call, places))).any()


@each_function
def test_the_manual_lists_it(name):
    assert f"`{name}(x" in (ROOT / "docs/language.md").read_text(encoding="utf-8")


# Generated modules


def test_modules_have_the_right_rates_and_jacobian(model, backend):
    module = module_of(model, backend)
    p = module.parameters()
    states, values = by_function()
    assert_allclose([module.rhs(0.0, y, p) for y in states], values, rtol=1e-12)
    assert_allclose([np.diag(module.jacobian(0.0, y, p)) for y in states], by_function(1)[1], rtol=1e-8)


def test_outputs_and_defaults_with_strata_have_the_right_values():
    lines = ["index k = 1..7", "compartments X = 1", "X -> @ 0"]
    for name in FUNCTIONS:
        lines += [
            f"param at_{name}[k] = {points(name).tolist()}",
            f"param default_{name}[i in k] = {text_of(name, f'at_{name}[i]')}",
            f"output output_{name}[i in k] = {text_of(name, f'X * at_{name}[i]')}",
        ]
    model = compartc.loads("\n".join(lines))
    run = model.simulate(times=[0, 1], backend="numpy")
    for name in FUNCTIONS:
        assert_allclose(model.parameters[f"default_{name}"], exact(name, points(name)), rtol=1e-12)
        assert_allclose(run[f"output_{name}"][-1], exact(name, points(name)), rtol=1e-12)


def test_a_run_integrates_each_function(backend):
    """The arguments cross the corners and jumps."""
    spans = {name: points(name)[2:5:2] for name in FUNCTIONS}
    lines = (
        f"compartments X_{name}\ndX_{name}/dt = {text_of(name, f'{a} + {b - a} * t')}"
        for name, (a, b) in spans.items()
    )
    run = compartc.loads("\n".join(lines)).simulate(times=[1], backend=backend)
    for name, (a, b) in spans.items():
        breaks = [x for x in (0, SECOND, 1, 2 * SECOND) if a < x < b]
        assert run[f"X_{name}"][0] == pytest.approx(mpmath.quad(reference(name), [a, *breaks, b]) / (b - a))


def tape_model(names):
    """Return the runtime's model, in which each compartment integrates a function of a curve in time."""
    lines = (f"compartments X_{x}\ndX_{x}/dt = {x}({inner_point(x)} + t / 2 + t^2 / 4)" for x in names)
    return compartc.loads("\n".join(lines))._runner.program.compiled("numba").solver.model


def test_taylor_series_have_the_right_coefficients():
    from compartc.runtime.core.memory import LANES
    from compartc.runtime.ode.series_kernels import blank_series, series_kernels

    names, order = [name for name in SMOOTH if name not in WITHOUT_SERIES], 7
    model = tape_model(names)
    assert model.tape
    series = blank_series(model.tape, len(names))
    kernel = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, ctypes.c_double, *[ctypes.c_void_p] * 3)
    for name in ("fill_constants", "fill_series"):
        kernel(series_kernels(model, 1)[name])(order, 0.0, series.ctypes.data, series.ctypes.data, None)
    coefficients = series.reshape(model.tape.nodes, -1, LANES)[: len(names), 1 : order + 1, 0]
    for name, of_integral in zip(names, coefficients, strict=True):
        f, x = reference(name), inner_point(name)
        expected = mpmath.taylor(lambda t, f=f, x=x: f(x + t / 2 + t**2 / 4), 0, order - 1)
        assert_allclose(of_integral * np.arange(1, order + 1), np.array(expected, float), 1e-9, err_msg=name)


@pytest.mark.parametrize("name", sorted(WITHOUT_SERIES))
def test_the_listed_functions_have_no_tape(name):
    assert not tape_model([name]).tape


def test_series_miss_no_pulse_and_no_corner():
    """Each formula looks smooth or flat from far away."""
    integrals = {
        "1 / cosh(5 * (T - 50))^2": 0.4,
        "atan(20 * (T - 50)) - atan(20 * (T - 51))": math.pi - (1 / 50.5 + 1 / 49.5) / 20,
        "asin(sin(T * pi / 40))": 10 * math.pi / 2,
        "acos(cos(T * pi / 25))": 50 * math.pi,
    }
    for formula, integral in integrals.items():
        model = compartc.loads(f"compartments T, X\ndT/dt = 1\ndX/dt = {formula}")
        assert model.simulate(times=[100], backend="numba")["X"][0] == pytest.approx(integral, rel=1e-6)


def test_bounds_for_stochastic_runs_hold_all_values_and_no_more():
    flows = "".join(f"-> Y : {text_of(name, 'X / 8 - 9')}\n" for name in FUNCTIONS)
    module = module_of(compartc.loads(f"compartments X, Y\nX -> @ t^2\n{flows}"), method="ssa")
    env, bounds, generator = np.zeros(module._ENV_SIZE), np.empty(2), np.random.default_rng(0)
    module._refresh(module.AFTER, 0.0, np.zeros(2), env, None)
    for flow, (name, function) in enumerate(FUNCTIONS.items(), 1):
        low, high = np.clip(function.domain, -9.0, 9.0)
        for start, width in generator.uniform(0.01, 0.99, (40, 2)):
            first = low + start * (high - low)
            xs = np.linspace(first, first + width**2 * (high - first), 2001)
            box = np.array([8 * (xs[0] + 9), 8 * (xs[-1] + 9), 0, 0, 0, 0])
            module._rate_bounds(flow, None, box, env, bounds)
            values = at_points(tree_of(name), xs)
            rounding = 1e-10 * (1 + np.abs(values).max())
            assert bounds[0] - rounding <= values.min() <= values.max() <= bounds[1] + rounding, name
            has_pole = function.shape is Shape.POLES and (np.diff(values) < 0).any()
            if function.is_smooth and not has_pole:
                assert_allclose(bounds, [values.min(), values.max()], rtol=1e-4, atol=1e-4, err_msg=name)


@pytest.mark.parametrize("backend", ["numpy", pytest.param("numba", marks=pytest.mark.slow)])
def test_exact_stochastic_runs_count_the_integral_of_each_function(backend):
    spans = {name: points(name)[2:5:2] for name in SMOOTH}
    lines = (
        f"compartments X_{name}\n-> X_{name} : 100 * abs({name}({a} + {b - a} * t))"
        for name, (a, b) in spans.items()
    )
    run = compartc.loads("\n".join(lines)).simulate(times=[1], method="ssa", seed=1, backend=backend)
    for name, (a, b) in spans.items():
        mean = 100 * np.abs(exact(name, np.linspace(a, b, 201))).mean()
        assert abs(run[f"X_{name}"][0] - mean) < 4 * math.sqrt(mean), name


# Formulas, optimal control, SBML and print


def analysis_of(names):
    """Return the analysis of a model whose R0 is the sum of b_f * |f'(c_f)| over these functions."""
    lines = ["compartments S = 1, I", "infected I", "I -> S @ 1"]
    for name in names:
        x = inner_point(name)
        rise = f"{text_of(name, f'c_{name} + I')} - {text_of(name, f'c_{name}')}"
        sign = "-" if exact(name, [x], 1)[0] < 0 else ""
        lines += [f"param b_{name} = 1, c_{name} = {x}", f"S -> I : b_{name} * S * ({sign}({rise}))"]
    return compartc.loads("\n".join(lines)).analyze()


WITH_EXACT_DERIVATIVE = [name for name in FUNCTIONS if name not in WITHOUT_EXACT_DERIVATIVE]


@pytest.mark.parametrize("names", [WITH_EXACT_DERIVATIVE[k::4] for k in range(4)], ids="-".join)
def test_r0_has_the_right_formula(names):
    """The formula is tried at other values than those that it was derived at."""
    analysis = analysis_of(names)
    assert analysis.r0.value == pytest.approx(sum(abs(exact(x, [inner_point(x)], 1)[0]) for x in names))
    for name in names:
        x = inner_point(name) + 0.01
        values = {f"b_{other}": int(other == name) for other in names}
        values |= {f"c_{other}": inner_point(other) + 0.01 for other in names}
        found = float(analysis.r0.formula.subs(values | {"S": 1, "S_0": 1}))
        assert found == pytest.approx(abs(exact(name, [x], 1)[0])), name


@pytest.mark.parametrize("name", sorted(WITHOUT_EXACT_DERIVATIVE))
def test_the_listed_functions_give_r0_as_a_number(name):
    analysis = analysis_of([name])
    assert analysis.r0.value == pytest.approx(abs(exact(name, [inner_point(name)], 1)[0]))
    assert analysis.r0.formula is None


@each_function
def test_formulas_for_users_have_the_right_value_in_sympy(name):
    formula = to_sympy(tree_of(name))
    assert_allclose([float(formula.subs("x", x)) for x in points(name)], exact(name, points(name)), 1e-12)


@each_function
def test_casadi_has_the_right_value_and_derivative(name):
    casadi = pytest.importorskip("casadi")
    from compartc.optimize.control.translate import CasadiTranslator

    dynamics = types.SimpleNamespace(
        states=["x"], controls=[], drivers=[], definitions={}, point=types.SimpleNamespace(values={})
    )
    translator = CasadiTranslator(dynamics)
    value = translator(tree_of(name))
    function = casadi.Function("f", [translator.z], [value, casadi.gradient(value, translator.z)])
    xs = points(name)
    found = np.array([[float(result) for result in function(x)] for x in xs])
    assert_allclose(found, np.column_stack([exact(name, xs), exact(name, xs, 1)]), rtol=1e-11)


@pytest.mark.parametrize("level", [2, 3])
def test_sbml_has_the_right_values_and_is_read_back(model, level, tmp_path):
    libsbml = pytest.importorskip("libsbml")
    from compartc.sbml.mathml import MathWriter

    writer = MathWriter(str, 0.0, lambda _: False)
    for name in FUNCTIONS.keys() - {"factorial"}:  # libSBML takes the whole part of its argument
        calls = (ex.substitute(tree_of(name), {"x": ex.exact(x)}) for x in points(name))
        found = [libsbml.SBMLTransforms.evaluateASTNode(writer(call)) for call in calls]
        assert_allclose(found, exact(name, points(name)), rtol=1e-12, err_msg=name)
    model.export_sbml(tmp_path / "all.xml", level=level)
    module = module_of(compartc.import_sbml(tmp_path / "all.xml"))
    states, values = by_function()
    assert_allclose([module.rhs(0.0, y, module.parameters()) for y in states], values, rtol=1e-12)


@pytest.mark.parametrize("markup", [Html, Tex])
def test_each_function_is_typeset_in_its_own_way(markup):
    printed = {name: Typesetter(markup())(tree_of(name)) for name in FUNCTIONS}
    assert len(set(printed.values())) == len(FUNCTIONS)
    as_symbols = {"exp", "log10", "sqrt", "abs", "floor", "ceil"}
    for name in FUNCTIONS.keys() - as_symbols:
        assert re.search(rf"\b{FUNCTIONS[name].name_in('print')}\b", printed[name])


@each_function
def test_a_spec_may_use_its_name_for_something_else(name):
    """So a new function breaks no released spec."""
    head = "compartments X = 1\n"
    specs = [
        f"{head}param {name} = 2\nX -> @ {name}",
        f"{head}let {name} = 2 * X\nX -> : {name} as {name}",
        f"compartments {name} = 1\nd{name}/dt = -2 * {name}",
        f"index {name} = a, b\ncompartments X[{name}] = 1\nX[i] -> @ 2",
        f"{head}X -> @ 2\nobserve y ~ poisson({name} * X)",
    ]
    for spec in specs:
        assert not [code for code in codes(spec) if code.startswith("E")], spec


def test_a_name_and_a_function_of_that_name_keep_apart():
    spec = "param cbrt = -8\ncompartments X = 1\nX -> @ -cbrt(cbrt)\nobserve y ~ poisson(X)"
    assert compartc.loads(spec).simulate(times=[1], backend="numpy")["X"][0] == pytest.approx(math.exp(-2))
