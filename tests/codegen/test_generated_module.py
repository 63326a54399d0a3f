import ast
import os

import handwritten
import numpy as np
import pytest
from model.test_strata import PATCHES
from numpy.testing import assert_allclose
from simulate.test_switches_and_events import CURVED_PULSES, EVENTS, PULSES, pulse_model
from support import FAULTS, module_of, python

import compartc
from compartc.resources import shipped_specs

STANDALONE = """
import sys
for name in ("compartc", "sympy", "lark", "jinja2", "pydantic", {other!r}):
    sys.modules[name] = None

import numpy as np
import model

p = model.parameters(beta=0.4)
y0, times = model.initial_state(p), np.arange(161.0)
assert np.isclose(model.r0(p), 4) and model.dfe(p).tolist() == [1000, 0, 0]
np.save("simulated", model.simulate(times, p))
del sys.modules[{other!r}]

from scipy.integrate import solve_ivp
options = dict(args=(p,), jac=model.jacobian, rtol=1e-11, atol=1e-12)
solution = solve_ivp(model.rhs, (0, 160), y0, "LSODA", times, **options)
np.save("solve_ivp", solution.y.T)

if "numba" in sys.modules:
    from numba import njit

    @njit
    def users_own(y, p):
        return model.rhs(0.0, y, p)[1] + model.jacobian(0.0, y, p)[1, 1]

    print(users_own(y0, p))
"""


def test_a_module_stands_alone(backend, tmp_path):
    compartc.load("sir").compile(tmp_path / "model.py", backend=backend)
    done = python("-c", STANDALONE.format(other="numba" if backend == "numpy" else "pandas"), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for name in ("simulated", "solve_ivp"):
        assert_allclose(
            np.load(tmp_path / f"{name}.npy"), handwritten.sir(np.arange(161), beta=0.4), rtol=1e-6
        )
    if backend == "numba":
        assert float(done.stdout) == pytest.approx(2 * (0.4 * 0.999 - 0.1))


AWKWARD = [
    *[
        "lambda",
        "lambda_",
        "gamma",
        "I",
        "E",
        "N",
        "O",
        "np",
        "class",
        "y",
        "p",
        "β",
        "μ_1",
        "µ2",
        "out",
        "env",
        "given",
        "min",
        "float",
        "time",
        "pi",
        "R0",
        "self",
        "numba",
        "None",
    ],
    *[
        "ﬁ",
        "fi",
        "mu'",
        "_",
        "_rates",
        "__x",
        "t_",
        "phase",
        "event",
        "overrides",
        "k1",
        "common_1",
        "switch_1",
        "X_out",
        "STATES",
        "rhs",
    ],
    "`in`",
    "`a b`",
    '`"""{{ \\N`',
]


def awkward_model(as_parameters):
    if as_parameters:
        declared = ", ".join(f"{name} = {i + 1}" for i, name in enumerate(AWKWARD))
        text = (
            f"compartments X = 1\nparam {declared}\nX -> @ min(1, ({' + '.join(AWKWARD)}) / 1e5) * (t >= 0)"
        )
        return compartc.loads(f"{text}\nat 200: y = p")
    lines = (f"compartments {name} = 1\n{name} -> @ {i} / 1e3" for i, name in enumerate(AWKWARD))
    return compartc.loads("\n".join(lines))


def test_awkward_names_of_parameters(backend):
    total = len(AWKWARD) * (len(AWKWARD) + 1) / 2
    run = awkward_model(True).simulate({"lambda": 101, "self": 123}, backend=backend)
    assert run["X"][-1] == pytest.approx(np.exp(-(total + 200) / 1e3))


def test_awkward_names_of_compartments():
    run = awkward_model(False).simulate()
    assert_allclose(
        [run[name.strip("`")][-1] for name in AWKWARD], np.exp(-np.arange(len(AWKWARD)) / 10), rtol=1e-7
    )


@pytest.mark.parametrize(
    "title", ['""" + print(1) + """', "C:\\new\\N{x} \\", "{{ 7*7 }} {% raw %} {0}", 'ends "']
)
def test_a_title_stays_text(title):
    quoted = title.replace("\\", "\\\\").replace('"', '\\"')
    model = compartc.loads(f'model m "{quoted}"\ncompartments X = 1\nparam a = 1 "{quoted}"\nX -> @ a')
    assert model.title == title
    assert ast.get_docstring(ast.parse(model.compile())).splitlines()[0] == f"m: {title}"


@pytest.mark.slow
def test_modules_pass_ruff(tmp_path):
    (tmp_path / "x.csv").write_text("t,x\n0,1\n")
    with_input = 'compartments X\ninput x = read("x.csv", "x") linear\n-> X : x + floor(X)\noutput y = x / X'
    models = [
        *map(compartc.load, shipped_specs()),
        compartc.loads(EVENTS),
        pulse_model(PULSES | CURVED_PULSES),
    ]
    models += [
        awkward_model(True),
        compartc.loads(PATCHES.format(count=200)),
        compartc.loads("compartments X"),
        compartc.loads("compartments S = 9, I\ndfe S = 5\nS -> I @ I\nI -> @ 1\noutput r = R0 + Rt"),
        compartc.loads(with_input, folder=tmp_path),
        compartc.loads((FAULTS / "cumulative_form.comp").read_text() + "param b = 2 * N\nat 0: N = b"),
    ]
    for i, model in enumerate(models):
        for backend in ("numpy", "numba"):
            model.compile(tmp_path / f"{backend}_{i}.py", backend=backend)
        if not model._outline.discrete and model.name not in ("seir", "sveir", "sv1v2eir", "jakarta_sir"):
            backend, method = ("numpy", "numba")[i % 2], ("ssa", "tau")[i // 2 % 2]
            if model._outline.noises:
                method = "binomial"
            model.compile(tmp_path / f"jumps_{i}.py", backend=backend, method=method)
    for path in tmp_path.glob("*.py"):  # the runtime's names and the templates' share one module
        body = ast.parse(path.read_text()).body
        names = [x.name for x in body if isinstance(x, ast.FunctionDef | ast.ClassDef)]
        names += [ast.unparse(x.targets[0]) for x in body if isinstance(x, ast.Assign)]
        assert len(names) == len(set(names)), path.name
    for command in (["check"], ["check", "--select", "E4,E7,E9,F,W"], ["format", "--check"]):
        done = python("-m", "ruff", *command, "--isolated", "--no-cache", tmp_path)
        assert done.returncode == 0, done.stdout[-3000:]


def test_the_same_spec_gives_the_same_bytes(tmp_path):
    (tmp_path / "m.comp").write_text(EVENTS)
    script = "import compartc; print([compartc.load(s).compile() for s in ('m.comp', 'sv1v2eir', 'sveir')])"
    sources = [
        python("-c", script, cwd=tmp_path, env=os.environ | {"PYTHONHASHSEED": seed}).stdout for seed in "12"
    ]
    assert "def rhs" in sources[0]
    assert sources[0] == sources[1]


def test_constant_terms_leave_the_time_loop():
    source = compartc.loads("compartments X = 1\nparam a = 1, b = 2\nX -> @ exp(a * b) * (a + b)").compile()
    functions = {
        node.name: ast.unparse(node) for node in ast.parse(source).body if isinstance(node, ast.FunctionDef)
    }
    assert "exp" in functions["_refresh"]
    assert "exp" not in functions["_rates"]


def test_settings_become_defaults():
    module = module_of(compartc.load("sir"), scenario="distancing", params={"N": 50, "R": 3})
    assert module.PARAMETERS == {"N": 50, "I0": 1, "beta": 0.15, "gamma": 0.1}
    assert module.initial_state(module.parameters(I0=5)).tolist() == [45, 5, 3]


def test_a_module_refuses_bad_arguments():
    module = module_of(compartc.load("sir"))
    with pytest.raises(TypeError, match="did you mean 'beta'"):
        module.parameters(bta=1)
    for call in (
        lambda: module.simulate([2, 1]),
        lambda: module.simulate([-1, 1]),
        lambda: module.simulate([0, 1], [1.0]),
        lambda: module.rhs(0, np.zeros(2), module.parameters()),
    ):
        with pytest.raises(ValueError, match=r"times|parameters\(\)"):
            call()
    with pytest.raises(module.SimulationError, match="the flow `S -> I` is -inf at t = 0"):
        module.simulate([0, 1], module.parameters(N=0))
