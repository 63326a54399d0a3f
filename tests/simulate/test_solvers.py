import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support import failure_of, states_of

import compartc

ROBERTSON = """
compartments A = 1, B, C
A -> B @ 0.04
2 B -> B + C : 3e7 * B^2
B + C -> A + C : 1e4 * B * C
"""
# With these defaults X = 1 / (1 + 9 exp(-t - sin t)). Y is pulled towards cos t at any rate.
LOGISTIC = """
time 0 to 2
compartments X = 0.1, Y = 1
param pull = 1, crowding = 1
dX/dt = (1 + cos(t)) * X * (1 - crowding * X)
dY/dt = -pull * (Y - cos(t)) - sin(t)
"""
ENDEMIC = """
time 0 to 7300 step 10
compartments S = N - 1e-7 * N, I = 1e-7 * N, R
param N = 1, beta = 2, gamma = 0.2, mu = 1 / 20000
-> S : mu * N
S -> I : beta * S * I / N
I -> R @ gamma
S, I, R -> @ mu
"""


def logistic(t):
    return 1 / (1 + 9 * np.exp(-t - np.sin(t)))


@pytest.mark.parametrize("method", ["explicit", "stiff"])
def test_error_follows_the_tolerance(backend, method):
    model = compartc.load("sir")
    exact = model.simulate(backend="numpy", rtol=1e-13)["I"]
    for rtol in (1e-4, 1e-7):
        error = np.abs(model.simulate(backend=backend, method=method, rtol=rtol)["I"] / exact - 1).max()
        assert 1e-5 * rtol < error < 40 * rtol


@pytest.mark.parametrize("method", ["auto", "stiff"])
def test_robertson(backend, method):
    """The values at 1e11 are those of the Test Set for IVP Solvers (Mazzia and Magherini)."""
    run = compartc.loads(ROBERTSON).simulate(times=[40, 1e11], backend=backend, method=method)
    assert_allclose([run[x][0] for x in "ABC"], [0.7158270687, 9.185534765e-6, 0.2841637457], rtol=1e-7)
    assert_allclose(
        [run[x][1] for x in "ABC"],
        [2.083340149701255e-8, 8.333360770334713e-14, 0.999999979166505],
        rtol=1e-6,
    )


def test_a_forced_explicit_method_gives_up_on_a_stiff_model(backend):
    found = failure_of(compartc.loads(ROBERTSON).simulate, times=[1e11], backend=backend, method="explicit")
    assert found.code == "E404"
    assert "stiff" in found.hint


def test_a_very_stiff_state_is_right_between_steps(backend):
    run = compartc.loads(LOGISTIC).simulate({"pull": 1e9}, until=20, step=0.01, backend=backend)
    assert_allclose(run["Y"], np.cos(run.t), atol=1e-7)
    assert_allclose(run["X"], logistic(run.t), rtol=1e-7)


def test_six_digits_at_any_scale_and_through_a_deep_trough(backend):
    def in_logarithms(t, y):
        return [(1 - y[0]) / 20000 - 2 * y[0] * np.exp(y[1]), 2 * y[0] - 0.2 - 1 / 20000]

    model = compartc.loads(ENDEMIC)
    times = np.arange(0, 7301, 10.0)
    exact = solve_ivp(
        in_logarithms,
        (0, 7300),
        [1 - 1e-7, np.log(1e-7)],
        "DOP853",
        times,
        rtol=1e-13,
        atol=1e-16,
        max_step=2,
    )
    infected = np.exp(exact.y[1])
    assert infected.min() < 1e-80
    assert infected[exact.y[1].argmin() :].max() > 1e-3
    for size in (1, 1e7):
        assert_allclose(model.simulate({"N": size}, backend=backend)["I"], size * infected, rtol=2e-6)


def test_an_empty_population_gives_zeros(backend):
    model = compartc.load("sir")
    for method in ("auto", "stiff"):
        run = model.simulate({"N": 0, "I0": 0}, backend=backend, method=method)
        assert not states_of(model, run).any()
        assert not run["cases"].any()


TROUBLE = """
time 0 to 10
compartments X = 1, S = 5, V, W = 1
param square = 0, growth = 0, births = 0, N = 1, drain = 0, root = 0, pole = 0
-> X : square * X^2 + growth * X
-> S : births
S -> V : 2 * ceil(S / 100)
V -> : V / N * S
W -> : drain + root * sqrt(if root > 0 then W else 1) + pole / (3 - t)^2
"""


@pytest.mark.parametrize(
    ("params", "code", "line", "words"),
    [
        ({"square": 1}, "E402", 5, "`X` grows without bound at t = 1,"),
        ({"growth": 100}, "E402", 5, "`X` grows without bound at t = 3.5"),
        ({"births": 1}, "E403", 7, "`ceil(S / 100)` switches back and forth without end at t = 5"),
        ({"N": 0, "V": 1}, "E401", 8, "the flow `V ->` is inf at t = 0, where V = 1, N = 0, S = 5"),
        ({"drain": 1, "root": 1e-9}, "E401", 9, "the flow `W ->` is nan at t = 1"),
        ({"pole": 1}, "E402", 9, "`W` grows without bound at t = 3"),
    ],
)
def test_a_run_that_cannot_go_on_says_where_and_why(backend, params, code, line, words):
    found = failure_of(compartc.loads(TROUBLE).simulate, params, backend=backend)
    assert (found.code, found.place.line) == (code, line)
    assert words in found.message


def test_going_negative_is_reported_and_not_clamped(backend):
    run = compartc.loads(TROUBLE).simulate({"drain": 0.25}, backend=backend)
    assert run["W"][-1] == pytest.approx(-1.5)
    assert [found.message for found in run.warnings] == [
        "`W` goes negative at t = 4, through the flow `W ->`"
    ]


def test_imported_cases_after_a_long_decline(backend):
    model = compartc.loads("""
        time 0 to 420 step 10
        compartments A = 1, B, C, D, E, F
        -> A : 0.1 * F + 1e-3 * max(0, t - 400)^2
        A -> B @ 1
        B -> C @ 1
        C -> D @ 1
        D -> E @ 1
        E -> F @ 1
        F -> @ 1
    """)
    matrix = np.eye(6, k=-1) - np.eye(6) + 0.1 * np.eye(6, k=5)
    imports = solve_ivp(
        lambda t, y: matrix @ y + 1e-3 * t**2 * np.eye(6)[0], (0, 20), np.zeros(6), rtol=1e-11, atol=1e-14
    )
    assert_allclose(states_of(model, model.simulate(backend=backend))[-1], imports.y[:, -1], rtol=1e-7)


def test_auto_hands_a_long_job_to_numba(monkeypatch):
    monkeypatch.setattr("compartc.simulate.runner._STEPS_BEFORE_COMPILING", {"continuous": 5})
    monkeypatch.setattr("compartc.codegen.program.Program.has_machine_code", lambda *_: False)
    model = compartc.load("sir")
    assert (model.simulate()["I"] == model.simulate(backend="numba")["I"]).all()


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("time 0 to 3\ncompartments T = 4e8\nT -> @ 0.01\nat 0: X = 1e-6\nX -> @ 3", 1e-6 * np.exp(-9)),
        ("compartments S = 1e9\nS -> X @ 1e-14\nX -> @ 0.2", 5e-5 * (1 - np.exp(-20))),
        ("time 0 to 300\ncompartments E = 1\nE -> @ 0.25\nat 200: E -> X : E\n-> X : 0.5 * X", 1),
        ("compartments I = 100\nI -> X : 2 * sqrt(max(I, 0))", 100),
    ],
)
def test_small_values_beside_large_ones(lines, expected):
    run = compartc.loads(f"compartments X\n{lines}").simulate(backend="numpy")
    assert run["X"][-1] == pytest.approx(expected, rel=1e-6, abs=0)


def test_a_balance_of_large_flows_does_not_slow_the_run():
    text = "compartments S = 1e7, X\nS -> @ 0.01\n-> X : 0.1 * S + 0.2 * S\nX -> : 0.3 * S / 3 * 3"
    assert abs(compartc.loads(text).simulate(backend="numpy")["X"][-1]) < 1e-6
