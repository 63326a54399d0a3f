"""LSODA, which takes the long stretches of a run on the NumPy back end."""

import gc
import sys
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint, solve_ivp
from simulate.test_solvers import LOGISTIC, ROBERTSON, TROUBLE, logistic
from support import failure_of

import compartc
from compartc.runtime.ode import lsoda

needs_lsoda = pytest.mark.skipif(not lsoda.is_lsoda_safe(), reason="this SciPy's LSODA is not used")


@pytest.fixture
def verdicts(monkeypatch):
    """Whether each of LSODA's steps was taken."""
    found, step = [], lsoda.Lsoda.step
    monkeypatch.setattr(lsoda.Lsoda, "step", lambda self: found.append(step(self)) or found[-1])
    return found


@needs_lsoda
@pytest.mark.parametrize("method", ["auto", "explicit", "stiff"])
def test_only_auto_uses_it_and_rows_between_steps_are_right(method, verdicts):
    run = compartc.loads(LOGISTIC).simulate(until=10, step=0.003, backend="numpy", method=method)
    assert bool(verdicts) == (method == "auto") and all(verdicts)
    assert_allclose(run["X"], logistic(run.t), rtol=5e-9)
    assert_allclose(run["Y"], np.cos(run.t), atol=5e-9)


def test_an_older_scipy_does_without_it(monkeypatch, verdicts):
    monkeypatch.setattr("scipy.__version__", "1.16.3")
    run = compartc.loads(LOGISTIC).simulate(backend="numpy")
    assert not verdicts
    assert_allclose(run["X"], logistic(run.t), rtol=5e-9)


def test_short_stretches_do_without_it(verdicts):
    text = "time 0 to 50\ncompartments X = 1\nX -> @ 0.001 * floor(t)"
    assert compartc.loads(text).simulate(backend="numpy")["X"][-1] == pytest.approx(np.exp(-1.225), rel=1e-9)
    assert not verdicts


@needs_lsoda
def test_a_large_model_leaves_it_on_becoming_stiff(verdicts):
    text = """
        time 0 to 10
        index k = 1..60
        compartments X[k] = 1, Y[k]
        X[i] -> Y[i] @ 0.01 * i
        Y[i] -> @ 1e5
    """
    run, rates = compartc.loads(text).simulate(backend="numpy", rtol=1e-7), 0.01 * np.arange(1, 61)
    assert not all(verdicts) and len(verdicts) < 1000
    assert_allclose(run["Y"][-1], rates / (1e5 - rates) * np.exp(-10 * rates), rtol=1e-5)


def test_a_very_stiff_run_goes_on_after_a_late_stop():
    """RK45's steps would be lost in the rounding of the time. The value is that of `test_robertson`."""
    run = compartc.loads(ROBERTSON + "at 9e10: C = C").simulate(times=[1e11], backend="numpy")
    assert run["A"][-1] == pytest.approx(2.083340149701255e-8, rel=1e-6)


@pytest.mark.parametrize("params", [{"square": 1}, {"growth": 100}, {"pole": 1}, {"drain": 1, "root": 1e-9}])
def test_it_fails_without_a_word_from_scipy(params, capfd):
    model = compartc.loads(TROUBLE)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert failure_of(model.simulate, params, backend="numpy").code in ("E401", "E402")
    assert capfd.readouterr() == ("", "")


def test_threads_change_no_digit():
    model = compartc.loads(ROBERTSON)

    def last(start):
        return model.simulate({"A": start}, times=[10], backend="numpy", rtol=1e-6)["B"][-1]

    starts, interval = np.linspace(1, 2, 8), sys.getswitchinterval()
    alone = list(map(last, starts))
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(last, starts)) == alone
    finally:
        sys.setswitchinterval(interval)


def test_a_run_within_the_callers_own_lsoda():
    model = compartc.loads("time 0 to 20\ncompartments X = 1\nX -> @ 1")

    def rates(_, y):
        return -y * model.simulate(backend="numpy", rtol=1e-7)["X"][1]

    outer = solve_ivp(rates, (0, 1), [1.0], "LSODA", rtol=1e-5)
    assert outer.y[0, -1] == pytest.approx(np.exp(-np.exp(-1)), rel=1e-4)
    assert odeint(rates, [1.0], [0, 1], tfirst=True, rtol=1e-5)[-1, 0] == pytest.approx(
        outer.y[0, -1], rel=1e-4
    )


def test_runs_leave_no_memory_behind():
    model = compartc.loads("time 0 to 20\nindex k = 1..90\ncompartments X[k] = 1\nX[i] -> @ 1")
    model.simulate(backend="numpy", rtol=1e-6)
    tracemalloc.start()
    try:
        for _ in range(10):
            model.simulate(backend="numpy", rtol=1e-6)
        gc.collect()
        assert tracemalloc.get_traced_memory()[0] < 3 * 8 * 90**2  # each solver has room for a Jacobian
    finally:
        tracemalloc.stop()
