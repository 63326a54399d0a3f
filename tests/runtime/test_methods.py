"""The compiled methods, as plain Python; and what joining the runtime's files relies on."""

import collections
import ctypes
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_models import random_model
from simulate.test_solvers import LOGISTIC, logistic
from support import states_of

import compartc
from compartc import runtime
from compartc.codegen import cache, linking
from compartc.runtime.ode import compiled_steps, taylor
from compartc.runtime.ode.state import EXPLICIT, STIFF


def callable_at(address):
    pointers = [np.ctypeslib.ndpointer(np.float64)] * 3
    return ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, ctypes.c_double, *pointers)(address)


def run_at(text, t, y, method=None):
    """In plain Python, with the methods that are otherwise compiled."""
    program = compartc.loads(text)._runner.program
    module, solver, _ = program.compiled("numpy")
    model = solver.model._replace(tape=program.compiled("numba").solver.model.tape)
    run = type(solver)(model, lanes=1).new_lanes()[0]
    compiled_steps.prepare_steps(model, [run])
    for kernel in ("fill_constants", "fill_series", "fill_ends", "fill_samples"):
        setattr(run.taylor, kernel, callable_at(getattr(run.taylor, kernel)))
    if method:
        compiled_steps.set_up_method(model, [run], method)
    run.y[:], run.env[: model.p_size], run.atol[:] = y, module.parameters(), 1e6
    run.t, run.is_fresh, run.given_atol, run.active_method = t, 1, 1e6, method
    run.refresh(2, t, run.y, run.env, None)
    return run


@pytest.mark.parametrize(("method", "orders"), [(EXPLICIT, [6, 5]), (STIFF, [6, 5]), (None, [8, 8])])
def test_order_of_convergence(method, orders):
    """Of single steps: at the end, and half-way."""
    errors = []
    for h in (0.1, 0.05):
        run, half_way = run_at(LOGISTIC, 0.5, [logistic(0.5), np.cos(0.5)], method), np.zeros(2)
        run.h, run.longest_step, run.stop, run.method = h, h, 0.5 + h, method or EXPLICIT
        with np.errstate(all="ignore"):
            if method:
                assert compiled_steps.take_step(run)
            else:
                run.order = 7
                taylor.enter_lane(run)
                run.h = h
                taylor.enter_lane(run)
                taylor.step_in_lanes(run, 1, 7)
                assert not taylor.stays_in_lane(run)
        compiled_steps.states_at(run, np.array([0.5 + h / 2]), 1, half_way, 0)
        errors.append([run.y_new[0] - logistic(0.5 + h), half_way[0] - logistic(0.5 + h / 2)])
    assert_allclose(np.log2(np.divide(*np.abs(errors))), orders, atol=0.45)


def test_the_series_of_each_function():
    """Each integral is known."""
    pairs = {
        "exp(-t)": "1 - exp(-t)",
        "log(1 + t)": "(1 + t) * log(1 + t) - t",
        "sqrt(1 + t)": "((1 + t)^1.5 - 1) / 1.5",
        "(1 + t)^-k": "((1 + t)^(1 - k) - 1) / (1 - k)",
        "k^t": "(k^t - 1) / log(k)",
        "sin(t) * cos(t)": "sin(t)^2 / 2",
        "tanh(t)": "log(cosh(t))",
        "t^3 / (1 + t^4)": "log(1 + t^4) / 4",
        "if t < 2 then t else 2": "if t < 2 then t^2 / 2 else 2 * t - 2",
    }
    lines = (f"compartments X{k}\ndX{k}/dt = {x}\noutput Y{k} = {pairs[x]}" for k, x in enumerate(pairs))
    model = compartc.loads("\n".join(["time 0 to 5 step 0.25", "param k = 1.7", *lines]))
    assert model._runner.program.compiled("numba").solver.model.tape
    run = model.simulate(backend="numba", rtol=1e-12)
    for k in range(len(pairs)):
        assert_allclose(run[f"X{k}"], run[f"Y{k}"], rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("seed", range(6))
def test_a_member_is_the_same_in_any_lane_and_agrees_with_scipy(seed):
    model = compartc.loads(random_model(seed).text)
    betas = model.parameters["beta"] * np.random.default_rng(seed).uniform(0.3, 3, 37)
    runs = model.ensemble({"beta": betas}, until=60, backend="numba")
    for k in (0, 20, 36):
        alone = model.simulate({"beta": betas[k]}, until=60, backend="numba")
        assert all(np.array_equal(runs[name][k], alone[name]) for name in model.compartments)
    exact = model.simulate({"beta": betas[36]}, until=60, backend="numpy", rtol=1e-12)
    assert_allclose(states_of(model, alone), states_of(model, exact), rtol=1e-7, atol=1e-12)


def test_no_two_files_of_the_runtime_share_a_name():
    root = Path(runtime.__file__).parent
    files = {".".join(x.relative_to(root).with_suffix("").parts) for x in root.rglob("[a-z]*.py")}
    for left_out in (linking._TWINS.keys(), [*linking._TWINS.values(), "ode.taylor"]):
        groups = (names for file in files - set(left_out) for names in linking._parsed(file).definitions)
        counts = collections.Counter(name for names in groups for name in names)
        assert [name for name, count in counts.items() if count > 1] == []


@pytest.mark.parametrize(("swing", "codes"), [(1.0, []), (-1.03, ["W406"]), (1.03, ["W406"])])
def test_a_wave_that_briefly_turns_a_flow_is_seen(backend, swing, codes):
    text = "time 0 to 30\ncompartments X = 100, Y = 100\nparam a = 0\nX -> Y @ 0.01 * (1 + a * cos(t))"
    run = compartc.loads(text).simulate({"a": swing}, backend=backend)
    assert [found.code for found in run.warnings] == codes
    assert_allclose(run["X"], 100 * np.exp(-0.01 * (run.t + swing * np.sin(run.t))), rtol=1e-8)


def test_a_new_model_compiles_none_of_the_runtime(monkeypatch):
    compartc.load("sir").ensemble({"beta": [0.3]}, summaries=["peak(I)"], backend="numba")
    monkeypatch.setattr(cache, "compiling_listeners", listeners := [pytest.fail])
    model = compartc.loads("time 0 to 1\ncompartments X = 1\nX -> @ 0.8125")
    found = model.ensemble({"X": [1, 2]}, summaries=["integral(X)", "peak(X)"], backend="numba")
    assert_allclose(found["integral(X)"], np.array([1, 2]) * -np.expm1(-0.8125) / 0.8125)
    assert listeners


@pytest.mark.parametrize("rtol", [1e-6, 1e-12])
@pytest.mark.parametrize("start", [0, 400])
def test_a_window_on_a_state_that_starts_empty_is_not_passed_over(start, rtol):
    window = "1 / (1 + (Y / (2 * K))^n) - 1 / (1 + (Y / K)^n)"
    text = f"compartments X, Y\nparam K = 20\n-> Y : t > {start}\n-> X : 1 + {window}"
    for n in (12, 19, 30, 60):
        run = compartc.loads(text.replace("^n", f"^{n}")).simulate(
            until=start + 300, rtol=rtol, backend="numba"
        )
        assert run["X"][-1] - start - 300 == pytest.approx(20 * np.pi / n / np.sin(np.pi / n), rel=1e4 * rtol)


def test_switches_on_a_function_of_the_state(backend):
    def final(text):
        return compartc.loads(f"time 0 to 364\n{text}").simulate(backend=backend)["X"][-1]

    assert final("compartments X, Y = 100\nY -> @ 0.03\nwhen exp(-(Y - 30)^2) > 0.5: X = X + 1") == 1
    wave = "compartments X, Y\n-> Y : 1\nlet w = sin(2 * pi * Y / 7)\n"
    assert final(wave + "-> X : w > 0.5") == pytest.approx(364 / 3)
    assert final(wave + "when w > 0.5: X = X + 1") == 52


def test_a_run_that_leaves_the_series_at_an_event_fires_it_once():
    """The root of an empty compartment has no series."""
    text = "time 0 to 2\ncompartments X, Y, Z\n-> Y : 1\n-> Z : sqrt(Y)\nat 0: X = X + 1"
    run = compartc.loads(text).simulate(backend="numba")
    assert run["X"][-1] == 1
    assert run["Z"][-1] == pytest.approx(2**1.5 / 1.5)


def test_a_lane_keeps_nothing_of_its_last_member():
    """Here each would find its power's argument unchanged."""
    model = compartc.loads("time 0 to 1\ncompartments X, Y = 2\nparam n = 1\n-> X : Y^n + exp(n * Y)")
    n = np.linspace(0.5, 3, 50)
    assert_allclose(model.ensemble({"n": n}, backend="numba")["X"][:, -1], 2**n + np.exp(2 * n))


def test_the_height_and_time_of_a_peak():
    model = compartc.loads("time 0 to 40\ncompartments X = 1, Y\nparam a = 1\nX -> Y @ a\nY -> @ 0.3")
    a = np.geomspace(0.4, 50, 40)
    found = model.ensemble({"a": a}, summaries=["peak(Y)", "peak_time(Y)"], backend="numba")
    assert_allclose(found["peak(Y)"], (0.3 / a) ** (0.3 / (a - 0.3)), rtol=1e-10)
    assert_allclose(found["peak_time(Y)"], np.log(a / 0.3) / (a - 0.3), rtol=1e-6)


@pytest.mark.parametrize("roots", [(36, 37, 54), (16, 28, 42), (73, 83, 98)])
def test_a_peak_within_a_very_long_step(backend, roots):
    model = compartc.loads("compartments X = 1e6\ndX/dt = -" + " * ".join(f"(t - {x})" for x in roots))
    found = model.ensemble({"X": [1e6]}, summaries="peak(X)", backend=backend)
    curve = 1e6 - np.polynomial.Polynomial.fromroots(roots).integ()
    assert found["peak(X)"][0] == pytest.approx(curve(np.array(roots)).max(), rel=1e-9)


@pytest.mark.parametrize(
    "text", ["X = 10.65\n-> X : 0.05 * t\nX -> : 1\nX -> @ 0.01", "X = 2499.1\ndX/dt = 2 * (t - 50)"]
)
def test_a_negative_row_is_never_passed_in_silence(backend, text):
    run = compartc.loads(f"compartments {text}").simulate(backend=backend)
    assert run["X"].min() < 0
    assert [found.code for found in run.warnings] == ["W401"]


@pytest.mark.parametrize(
    ("extra", "backend", "expected"),
    [
        ("", "numpy", "ScipyStepper EventLocator"),
        ("", "numba", "Tsitouras Rodas TaylorLanes EventLocator"),
        ("time 0 to 9 discrete", "numba", "TimeGrid"),
        ("-> X : delay(X, 1)", "numpy", "ScipyStepper EventLocator DelayHistory"),
        ("-> X : X < 0.5", "numpy", "ScipyStepper EventLocator SlidingMode"),
    ],
)
def test_a_standalone_module_holds_only_the_workspaces_that_it_uses(extra, backend, expected):
    source = compartc.loads(f"compartments X = 1\nX -> @ 0.1\n{extra}").compile(backend=backend)
    names = "ScipyStepper Tsitouras Rodas TaylorLanes TimeGrid EventLocator DelayHistory SlidingMode"
    assert {name for name in names.split() if f"class {name}:" in source} == set(expected.split())
    assert ("def first_crossing" in source) == ("<" in extra) and "def locate_peaks" not in source


def test_waves_at_any_angle():
    """The series have their own sine and cosine, and leave the largest angles to the C library."""
    text = "time 0 to 2 step 2\ncompartments X, Y\nparam a = 0\ndX/dt = cos(a + t)\ndY/dt = sin(a + t)"
    a = np.concatenate([np.arange(-20, 21) * np.pi / 4, np.geomspace(1e-3, 1e7, 40), [1e6 - 1, -3e6]])
    runs = compartc.loads(text).ensemble({"a": a}, backend="numba", rtol=1e-11)
    rounding = 1e-12 + 1e-15 * np.abs(a)  # of the angle itself
    assert (np.abs(runs["X"][:, -1] - np.sin(a + 2) + np.sin(a)) < rounding).all()
    assert (np.abs(runs["Y"][:, -1] + np.cos(a + 2) - np.cos(a)) < rounding).all()
