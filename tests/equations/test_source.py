"""The short module as a file and as an interface: how it reads, what it takes, and what `compile` says."""

import ast
import inspect
import io
import sys
import tokenize
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import failure_of, module_of, python

import compartc
from compartc.api.warning_handling import collect_warnings
from compartc.resources import shipped_specs
from equations.comparison import short_module
from equations.specs import FORMS, NAMES, with_every_function

BACKENDS = ("numpy", "jax")


def ruff(*arguments):
    result = python("-m", "ruff", *arguments, "--isolated", "--no-cache")
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.slow(every=2)
@pytest.mark.parametrize("backend", BACKENDS)
def test_ruff_has_nothing_to_say(backend, tmp_path):
    for name in shipped_specs():
        source = compartc.load(name).compile(tmp_path / f"{name}.py", only="equations", backend=backend)
        assert max(map(len, source.splitlines())) <= 88
    ruff("format", "--diff", tmp_path)
    for name, text in {**FORMS, "functions": with_every_function(), "least": "compartments X"}.items():
        compartc.loads(text).compile(tmp_path / f"{name}.py", only="equations", backend=backend)
    ruff("check", tmp_path)


@pytest.mark.parametrize("backend", BACKENDS)
def test_seir_is_short_documented_and_in_the_specs_words(backend):
    source = compartc.load("seir").compile(only="equations", backend=backend)
    assert len(source.splitlines()) < 200
    assert '"sigma": 1 / 5,  # 1 / latent period' in source
    assert "dE_dt = infection - E_to_I - mu * E" in source
    tree = ast.parse(source)
    for function in (x for x in tree.body if isinstance(x, ast.FunctionDef)):
        assert ast.get_docstring(function) and function.returns
        assert all(argument.annotation for argument in function.args.args)
    assert not [x.attr for x in ast.walk(tree) if isinstance(x, ast.Attribute) and x.attr.startswith("_")]
    imported = {x.module for x in tree.body if isinstance(x, ast.ImportFrom)}
    imported |= {x.names[0].name for x in tree.body if isinstance(x, ast.Import)}
    assert {name.partition(".")[0] for name in imported} - sys.stdlib_module_names == {"numpy", backend}


def test_the_names_that_both_modules_have_take_the_same_arguments():
    model = compartc.load("seir")
    short, whole = short_module(model), module_of(model)
    for name in ("parameters", "initial_state", "rhs", "jacobian", "outputs", "dfe", "r0"):
        signatures = (inspect.signature(getattr(module, name)).parameters for module in (short, whole))
        first, second = (
            [(x.name, x.kind, x.default) for x in signature.values()] for signature in signatures
        )
        assert first == second


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_users_text_is_never_code(backend):
    source = compartc.loads(NAMES).compile(only="equations", backend=backend)
    tree = ast.parse(source)
    assert "SystemExit" not in {x.id for x in ast.walk(tree) if isinstance(x, ast.Name)}
    assert ast.get_docstring(tree).startswith('def: A "title" with """ and \\N{x} # and \\\n')
    tokens = tokenize.generate_tokens(io.StringIO(source).readline)
    comments = [x.string for x in tokens if x.type == tokenize.COMMENT]
    assert {"# `noqa`", "# `fmt: off`", "# `type: int  x`"} <= set(comments)


@pytest.mark.slow
def test_the_same_spec_gives_the_same_bytes():
    script = "import compartc; print(compartc.load('sveir').compile(only='equations'), end='')"
    assert python("-c", script).stdout == compartc.load("sveir").compile(only="equations")


def test_parameters_are_checked():
    module = short_module(compartc.load("age_seir"))
    for value in (None, [1, None, 3]):
        with pytest.raises(TypeError, match="pop must be a number"):
            module.parameters(pop=value)
    with pytest.raises(TypeError, match="no parameter 'bta'"):
        module.parameters(bta=1)
    with pytest.raises(ValueError, match=r"pop needs the shape \(3,\)"):
        module.parameters(pop=[1, 2])
    with pytest.warns(RuntimeWarning, match="beta = 2 is outside its range, 0 to 1") as caught:
        assert module.parameters(beta=2, pop=7)[9:13].tolist() == [7, 7, 7, 2]
    assert caught[0].filename == __file__


def test_defaults_follow_until_they_are_set():
    text = "compartments X = c\nparam c = 2 * k in [0, 9], a = 1, b = a + 1\nlet k = b * a"
    module = short_module(compartc.loads(text))
    assert module.PARAMETERS == {"c": 4, "a": 1, "b": 2}
    assert module.parameters(b=3).tolist() == [6, 1, 3]
    assert module.initial_state(module.parameters(a=2, c=5)).tolist() == [5]
    with pytest.warns(RuntimeWarning, match="c = 12.0 is outside"):
        assert module.parameters(a=2).tolist() == [12, 2, 3]


@pytest.mark.parametrize("name", ["seir", "age_seir"])
def test_rhs_takes_what_scipy_passes(name):
    module = short_module(compartc.load(name))
    p, y = module.parameters(), 10**10 + np.arange(len(module.STATES))
    expected = module.rhs(0.0, y.astype(float), p)
    assert np.array_equal(module.rhs(0, y, p), expected)
    assert np.array_equal(module.rhs(0, y.tolist(), p.tolist()), expected)
    y0 = module.initial_state(p) + 1
    plain, vectorized = (
        solve_ivp(module.rhs, (0, 9), y0, "BDF", args=(p,), vectorized=x).y[:, -1] for x in (False, True)
    )
    assert vectorized == pytest.approx(plain, rel=1e-9)
    for arguments in ((y[1:], p), (y, p[1:])):
        with pytest.raises(ValueError, match=r"values to unpack|y needs|p must"):
            module.rhs(0, *arguments)


def test_flows_are_given_by_name_and_stratum():
    text = """
    index k = 1..3
    compartments A[k], B, C
    A[j] -> A[j + 1] @ 2 as ageing
    B, C -> @ 0.5 as deaths
    """
    module = short_module(compartc.loads(text))
    flows = module.flows(0, [1, 2, 3, 10, 20], module.parameters())
    assert {name: np.asarray(x).tolist() for name, x in flows.items()} == {"ageing": [2, 4, 0], "deaths": 15}


def test_an_output_that_needs_a_run_is_nan_and_says_so():
    text = """
    compartments S = 99, I = 1
    S -> I : 0.01 * S * I * (1 + t) as infection
    I -> @ 0.5
    output many = cumulative(infection) > 5
    output late = delay(I, 2)
    output Rt
    output R0
    output now = I
    """
    model = compartc.loads(text)
    with collect_warnings() as found:
        module = short_module(model)
    row = dict(zip(module.OUTPUTS, module.outputs(0, [9, 4], module.parameters()), strict=True))
    assert row.pop("now") == 4 and len(row) == 4
    for name, value in row.items():
        assert np.isnan(value) and f"`{name}` is NaN" in module.outputs.__doc__
        assert any(f"`{name}` is NaN" in x.message for x in found)


@pytest.mark.parametrize("flags", [("--only", "equations"), ("--backend", "jax")])
def test_the_command_lists_the_events_and_so_does_the_module(flags, cli):
    code, _, err = cli("compile", "regions", *flags, "-o", "m.py")
    assert code == 0 and "warning[W702]" in err and "`simulate` applies them" not in err
    for event in ("at 0: S[port] -> I[port] : 5", "when I[r] > alarm * N[r]: locked[r] = 1"):
        assert event in " ".join(err.split()) and event in Path("m.py").read_text()


def test_the_command_writes_what_python_does(cli):
    code, out, err = cli("compile", "seir", "--only", "equations", "--set", "beta=0.25")
    assert (code, err) == (0, "") and '"beta": 0.25,' in out
    assert out == compartc.load("seir").compile(only="equations", backend="numpy", params={"beta": 0.25})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"only": "equations", "method": "ssa"}, ["--method ssa", "--only equations"]),
        ({"backend": "jax", "method": "tau"}, ["--method tau", "--backend jax"]),
        ({"only": "equations", "backend": "numba"}, ["--backend numba", "--only equations"]),
    ],
)
def test_what_could_have_no_effect_is_refused_by_name(options, words, cli):
    flags = [word for name, value in options.items() for word in (f"--{name}", value)]
    code, _, err = cli("compile", "sir", *flags, "-o", "m.py")
    assert code == 1 and all(word in " ".join(err.split()) for word in words) and not Path("m.py").exists()
    assert failure_of(compartc.load("sir").compile, **options).code == "E505"


def test_an_unknown_part_is_refused():
    assert "`equations`" in failure_of(compartc.load("sir").compile, only="equation").hint
