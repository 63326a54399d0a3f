"""A standalone module computes with its own code and in double precision, whatever it meets."""

import json
import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from support import module_of, python

import compartc

# The two differ only in a constant, so even their kernels' bytecode is the same.
DECAY = "compartments A = 1\nparam k = 0.1\nA -> @ {} * k\n"
LOADER = """
import importlib.util, json, shutil, sys
import numpy as np

def load(folder):
    spec = importlib.util.spec_from_file_location("model", f"{folder}/model.py")
    module = sys.modules["model"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module

def alone(module):
    return module.simulate([0, 10], method="stiff")[-1, 0]

def together(module):
    rows = np.tile(module.parameters(), (4000, 1))
    return np.unique(module.ensemble([0, 10], rows, method="stiff", threads=4)[:, -1]).tolist()
"""


def printed_by(script, folder):
    done = python("-B", "-c", LOADER + script, cwd=folder, env=os.environ | {"PYTHONHASHSEED": "0"})
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def write_modules(folder):
    for name, factor in (("slow", 2), ("fast", 3)):
        (folder / name).mkdir()
        compartc.loads(DECAY.format(factor)).compile(folder / name / "model.py", backend="numba")


def test_the_kernels_of_two_modules_of_one_name_have_different_symbols(tmp_path):
    write_modules(tmp_path)
    script = """
module = load({!r})
kernel = module._c_function(module._refresh.py_func, module._KERNEL, "exact")
(compiled,) = kernel.dispatcher.overloads.values()
print(json.dumps(compiled.fndesc.llvm_cfunc_wrapper_name))
"""
    slow, fast = (printed_by(script.format(name), tmp_path) for name in ("slow", "fast"))
    assert slow != fast


def test_the_jacobians_of_two_modules_of_one_name_are_their_own_from_warm_caches(tmp_path):
    """Each holds a copy of the kernels that it calls, and the linker merges copies of one name."""
    write_modules(tmp_path)
    script = "print([load(x).jacobian(0.0, [1], [0.5]).item() for x in {!r}])"
    assert [printed_by(script.format([x]), tmp_path) for x in ("slow", "fast")] == [[-1], [-1.5]]
    assert printed_by(script.format(["slow", "fast", "slow"]), tmp_path) == [-1, -1.5, -1]


def test_modules_that_differ_only_in_their_data_share_no_kernel(tmp_path):
    for value in (2, 3):
        (tmp_path / "x.csv").write_text(f"t,x\n0,{value}\n")
        model = compartc.loads('compartments X\ninput x = read("x.csv", "x")\n-> X : x', folder=tmp_path)
        module = module_of(model, "numba")
        assert module.rhs(0.5, [0], module.parameters()) == [value]
        assert module.simulate([1]).item() == pytest.approx(value)


@pytest.mark.slow
def test_two_modules_of_one_name_run_their_own_code_from_warm_caches(tmp_path):
    write_modules(tmp_path)
    for name in ("slow", "fast"):
        printed_by(f"print(together(load({name!r})))", tmp_path)
    script = """
slow = load("slow"); first = alone(slow)
fast = load("fast"); second = alone(fast)
print(json.dumps([[first, *together(slow)], [second, *together(fast)]]))
"""
    slow, fast = printed_by(script, tmp_path)
    assert_allclose(slow, np.exp(-2), rtol=1e-6)
    assert_allclose(fast, np.exp(-3), rtol=1e-6)


@pytest.mark.slow
def test_a_module_that_is_replaced_before_its_first_run_leaves_no_code_to_its_successor(tmp_path):
    write_modules(tmp_path)
    script = 'old = load("slow"); shutil.copy("fast/model.py", "slow/model.py"); print(alone(old))'
    assert printed_by(script, tmp_path) == pytest.approx(np.exp(-2))
    assert printed_by('print(alone(load("slow")))', tmp_path) == pytest.approx(np.exp(-3))


SIR = """
param N = 1e6, size = 3e9, beta = 3, order = -1
compartments S = N, I = size * size, R
S -> I : S * I * S * I * beta / N^3
I -> R : I * I / 7 + t^order
"""
FORMS = {
    "int32": lambda x: np.array(x, dtype=np.int32),
    "int64": lambda x: np.array(x, dtype=np.int64),
    "float32": lambda x: np.array(x, dtype=np.float32),
    "list": list,
    "mixed": lambda x: [*x[:-1], float(x[-1])],
    "tuple": tuple,
}


def test_states_and_parameters_of_any_numeric_type_count_as_doubles(backend):
    module = module_of(compartc.loads(SIR), backend)
    y, p = [900_000, 99_999, 1], [1_000_000, 100_001, 3, -1]
    infection, recovery = (900_000 * 99_999) ** 2 * 3 / 1e18, 99_999**2 / 7 + 1 / 3
    rates = [-infection, infection - recovery, recovery]
    for form in FORMS.values():
        t = form([3])[0]
        assert_allclose(module.rhs(t, form(y), form(p)), rates, rtol=1e-14)
        assert_allclose(module.rhs(t=t, y=form(y), p=form(p)), rates, rtol=1e-14)
        assert module.jacobian(t, form(y), form(p))[0, 0] == pytest.approx(-2 * infection / 9e5, rel=1e-14)
        assert_array_equal(module.initial_state(form(p)), [1e6, 100_001**2, 0])
        assert_array_equal(module.initial_state([form(p)] * 2)[1], [1e6, 100_001**2, 0])
        assert_array_equal(module.parameters(size=form(p)[1], N=form(p)[0]), p)


def test_rhs_takes_a_column_for_each_of_several_states():
    module = module_of(compartc.loads(DECAY.format(2) + "compartments B\n-> B : A * t"), "numba")
    y, p = np.array([[1, 2, 3], [0, 0, 0]]), module.parameters()
    for form in (y, y.astype(float), np.asfortranarray(y, float), y.tolist()):
        assert_allclose(module.rhs(2.0, form, p), [[-0.2, -0.4, -0.6], [2, 4, 6]], rtol=1e-15)
        assert_array_equal(form, [[1, 2, 3], [0, 0, 0]])
    assert [module.rhs(2.0, np.ones((2, k)), p).shape for k in (0, 1)] == [(2, 0), (2, 1)]
    solved = solve_ivp(
        module.rhs, (0, 10), [1, 0], "Radau", vectorized=True, args=(p,), rtol=1e-8, atol=1e-10
    )
    assert solved.y[0, -1] == pytest.approx(np.exp(-2), rel=1e-6)
    for function, wrong in (
        (module.rhs, y.T),
        (module.rhs, y[None]),
        (module.rhs, 1.0),
        (module.jacobian, y),
    ):
        with pytest.raises(ValueError, match="one value for each of STATES"):
            function(2.0, wrong, p)
    assert len(module.rhs.signatures) == 1


def test_compiled_callers_may_pass_integers_too():
    import numba

    rhs = module_of(compartc.loads(SIR), "numba").rhs
    y, p = np.array([900_000, 99_999, 1], dtype=np.int32), np.array([10**6, 1, 3, -1])
    found = numba.njit(lambda y, p: rhs(2, y, p))(y, p)
    assert found[0] == pytest.approx(-((900_000 * 99_999) ** 2) * 3 / 1e18, rel=1e-14)
    assert found[2] == pytest.approx(99_999**2 / 7 + 0.5, rel=1e-14)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_runs_r0_and_delayed_values_take_any_numeric_type(form):
    text = "param N = 1e6, b = 3, g = 1\ncompartments S = N * N / 1e6 - 1, I = 1, R\nI -> R @ g\n"
    module = module_of(compartc.loads(text + "S -> I : b * S * I / N"))
    y, p, times = [900_000, 100_000, 0], [1_000_000, 3, 2], [0, 1, 2]
    rows = module.simulate(np.array(times, float), np.array(p, float), np.array(y, float))
    assert_array_equal(module.simulate(form(times), form(p), form(y)), rows)
    assert_array_equal(module.ensemble(form(times), [form(p)], [form(y)])[0], rows)
    assert module.r0(form(p)) == pytest.approx(1.5, rel=1e-12)
    assert_allclose(module.dfe(form(p)), [1e6, 0, 0], rtol=1e-12)
    delayed = module_of(compartc.loads(text + "S -> I : b * S * delay(I, 2) / N"))
    assert delayed.rhs(0, form(y), form(p), form([100_000]))[0] == -270_000
