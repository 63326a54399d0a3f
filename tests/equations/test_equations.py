"""The short module's numbers, against the whole module, hand-written equations and mpmath."""

import handwritten
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_models import random_model
from scipy.integrate import solve_ivp
from support import module_of

import compartc
from compartc.model.functions import FUNCTIONS
from compartc.resources import shipped_specs
from equations.comparison import assert_same_equations, short_module
from equations.specs import FORMS, inside_domain, random_arrays, with_every_function


@pytest.mark.slow(every=3)
@pytest.mark.parametrize("name", shipped_specs())
@pytest.mark.filterwarnings("ignore:`admissions` is NaN")
def test_a_shipped_spec_has_the_whole_modules_equations(name):
    model = compartc.load(name)
    assert_same_equations(short_module(model), module_of(model))


# For a spec with events: a scenario in which they only seed the infection, and the seed.
SEEDED = {
    "age_seir": ("closed", {"S[adult]": -10, "I[adult]": 10}),
    "regions": ("no_lockdown", {"S[port]": -5, "I[port]": 5}),
    "jakarta_quarantine": ("none", {}),
    "psbb": (None, {}),
}


@pytest.mark.parametrize("name", shipped_specs())
def test_scipy_solves_it_to_the_handwritten_trajectory(name):
    scenario, seed = SEEDED.get(name, (list(handwritten.SCENARIOS[name])[-1], {}))
    module = short_module(compartc.load(name), scenario=scenario)
    p, times = module.parameters(), np.arange(31.0 if name == "ppkm_daily" else 61.0)
    rows = [module.initial_state(p) + np.array([seed.get(label, 0) for label in module.STATES])]
    if name == "ppkm_daily":
        for t in times[:-1]:
            rows.append(rows[-1] + module.rhs(t, rows[-1], p))
    else:
        options = {"args": (p,), "t_eval": times, "rtol": 1e-10, "atol": 1e-14, "jac": module.jacobian}
        rows = solve_ivp(module.rhs, (0, 60), rows[0], "LSODA", **options).y.T
    # Some of the hand-written models must run past the day on which vaccination begins.
    later = np.append(times, [340, 341]) if name in ("jakarta_seirdv", "jakarta_quarantine") else times
    expected = getattr(handwritten, name)(later, **handwritten.SCENARIOS[name][scenario])
    assert_allclose(rows, expected[: len(times)], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_the_language(form):
    model = compartc.loads(FORMS[form])
    assert_same_equations(short_module(model), module_of(model), scale=120)


@pytest.mark.slow(every=4)
@pytest.mark.parametrize("seed", range(24))
def test_random_epidemics(seed):
    total = ("let", "param", "state")[seed % 3]
    spec = random_model(seed, discrete=seed % 5 == 0, strata=seed % 8 < 3, total=total)
    model = compartc.loads(spec.text)
    short, whole = short_module(model), module_of(model)
    assert_same_equations(short, whole, scale=100)
    p = short.parameters(beta=0.9, g=0.2, mu=0.01)
    assert short.r0(p) == pytest.approx(whole.r0(p), rel=1e-9)
    assert_allclose(short.dfe(p), whole.dfe(p), rtol=1e-9, atol=1e-9)
    if "index" not in spec.text:
        assert short.r0() == pytest.approx(spec.r0, rel=1e-12)


@pytest.mark.slow(every=10)
@pytest.mark.parametrize("seed", range(80))
def test_random_formulas_over_strata(seed):
    model = compartc.loads(random_arrays(seed))
    assert_same_equations(short_module(model), module_of(model), scale=1)


BY_HAND = {
    "abs": abs,
    "min": lambda x: min(x, 0.4),
    "max": lambda x: max(x, 0.4),
    "mod": lambda x: mpmath.fmod(x, 0.4),
}


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_every_function_has_the_right_value_and_slope(backend, request):
    wrap = request.getfixturevalue("jax").jit if backend == "jax" else lambda function: function
    module = short_module(compartc.loads(with_every_function()), backend)
    p = module.parameters()
    y = module.initial_state(p)
    values, slopes = wrap(module.rhs)(0.0, y, p), np.asarray(wrap(module.jacobian)(0.0, y, p))
    for k, name in enumerate(FUNCTIONS):
        function, x = BY_HAND.get(name) or getattr(mpmath, name), inside_domain(name)
        assert float(values[2 * k + 1]) == pytest.approx(float(function(x)), rel=1e-12), name
        assert slopes[2 * k + 1, 2 * k] == pytest.approx(float(mpmath.diff(function, x)), rel=1e-9), name


def test_lets_that_double_at_each_step_are_not_written_out():
    lets = "".join(f"let x{k + 1} = (x{k} + x{k}) / 2\n" for k in range(60))
    text = f"compartments S = 9, I = 1\nlet x0 = I / S\n{lets}S -> I : if S > 1 then x60 else 0\nI -> @ 0.1"
    model = compartc.loads(text)
    assert len(model.compile(backend="jax")) < 10_000
    assert short_module(model).jacobian(0, [4, 2], [])[1] == pytest.approx([-2 / 16, 1 / 4 - 0.1])


ROUNDING = """
compartments X
param a = 0.3, b = 0.1, c = 0.2
output whole = floor(a / b) + 10 * ceil((b + c) / a)
output rest = mod(9 + a, 1) == a
output due = (t >= b + c) + (t >= 0.1 * 3) + (t == 0.30000000000000004)
output root = cbrt(-8) + mod(-1, 3)
"""


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_decimals_round_as_the_language_says(backend, request):
    if backend == "jax":
        request.getfixturevalue("jax")
    module = short_module(compartc.loads(ROUNDING), backend)
    assert module.outputs(0.3, [0], module.parameters()).tolist() == pytest.approx([13, 1, 3, 0], abs=1e-15)


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_inputs_keep_their_ends_and_step_at_their_times(backend, request, tmp_path):
    if backend == "jax":
        request.getfixturevalue("jax")
    (tmp_path / "u.csv").write_text("t,u\n1,10\n3,30\n4,20\n")
    (tmp_path / "m.comp").write_text(
        'compartments X\ninput u = read("u.csv", "u")\ninput v = read("u.csv", "u") linear\n'
        "output u\noutput v"
    )
    module = short_module(compartc.load(tmp_path / "m.comp"), backend)
    rows = module.outputs([0, 2, 3, 3.5, 9], np.zeros((5, 1)), module.parameters())
    assert rows.T.tolist() == [[10, 10, 30, 30, 20], [10, 20, 30, 25, 20]]


def test_an_empty_group_has_no_flow_and_no_slope():
    model = compartc.load("regions")
    short, whole = short_module(model), module_of(model)
    y = np.tile([900.0, 0, 50, 0, 7], 3)
    assert_allclose(short.rhs(0, y, short.parameters()), whole.rhs(0, y, whole.parameters()), rtol=1e-12)
    assert_allclose(short.jacobian(0, y, short.parameters()), whole.jacobian(0, y, whole.parameters()))
