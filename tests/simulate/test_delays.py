"""Runs with delays, against closed forms and the method of steps."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy.special import lambertw
from support import module_of

import compartc

BOTH = pytest.mark.parametrize("backend", ["numpy", "numba"])
SEIR = """time 0 to 60
compartments S = 0.99, E, I = 0.01
param tau = 5 in [0, 10], beta = 0.4 in [0, 1]
let x = beta * S * I
S -> E : x
E -> I : delay(x, tau, 0) as onset
I -> @ 0.1
"""
LINEAR = "param a = -1, tau = 1\ncompartments y = 1\ndy/dt = a * delay(y, tau)\n"


def by_steps(t, a, tau, first=1):
    """Solves y' = a y(t - tau) from y = 1 ever before; or with `first` 0, from a jump to 1 at t = 0."""
    spans = ((k, t - (k - first) * tau) for k in range(min(int(t / tau) + 2, 60)))
    return sum((a * span) ** k / math.factorial(k) for k, span in spans if span >= 0)


@BOTH
def test_a_fixed_latent_period(backend):
    run = compartc.loads(SEIR).simulate(backend=backend)
    assert [run[x][-1] for x in "SEI"] == pytest.approx([0.04277191, 0.01851972, 0.15325254], abs=6e-9)
    assert not run.warnings


@BOTH
@pytest.mark.parametrize("method", ["explicit", "stiff"])
def test_hutchinson(backend, method):
    model = compartc.loads("time 0 to 20\ncompartments y = 0.5\ndy/dt = 1.8 * y * (1 - delay(y, 1))")
    assert model.simulate(backend=backend, method=method)["y"][-1] == pytest.approx(0.20530062, abs=2e-8)


@BOTH
@pytest.mark.parametrize("tau", [1, 0.3, 0.01, 1e-5, 1e-12])
def test_the_method_of_steps_at_any_length(backend, tau):
    run = compartc.loads(LINEAR).simulate({"tau": tau}, until=4, step=0.25, backend=backend)
    assert run["y"] == pytest.approx([by_steps(t, -1, tau) for t in run.t], rel=2e-7, abs=1e-9)


@BOTH
def test_no_delay_at_all(backend):
    assert compartc.loads(LINEAR).simulate({"tau": 0}, until=3, backend=backend)["y"][-1] == pytest.approx(
        math.exp(-3)
    )


@BOTH
def test_the_kinks_of_events_are_carried_forward(backend):
    model = compartc.loads(LINEAR + "at 0.4 every 1.7: y = y + 2\noutput late = delay(y, 0.5)")
    run = model.simulate(until=6, step=0.1, backend=backend)

    def exact(t):
        return by_steps(t, -1, 1) + sum(
            2 * by_steps(t - x + 1e-13, -1, 1, 0) for x in (0.4, 2.1, 3.8, 5.5) if x < t + 1e-9
        )

    assert run["y"] == pytest.approx(list(map(exact, run.t)), abs=2e-8)
    assert run["late"] == pytest.approx([1] * 5 + list(run["y"][:-5]), abs=2e-8)


def test_a_history_in_time():
    rate = lambertw(0.5).real
    model = compartc.loads(f"time 0 to 9\ncompartments y = 1\ndy/dt = 0.5 * delay(y, 1, exp({rate} * t))")
    assert model.simulate()["y"] == pytest.approx(np.exp(rate * np.arange(10)), rel=1e-8)


@BOTH
def test_delays_within_delays_add_up_and_strata_have_their_own(backend):
    spec = """time 0 to 5
        index g = 1..3
        param tau[g] = [0.3, 0.45, 1]
        compartments y[g] = 1, z = 1
        let half = delay(z, 0.25)
        dy[a]/dt = -delay(y[a], tau[a])
        dz/dt = -delay(half, 0.5)
        output late[a in g] = delay(y[a], 2)"""
    run = compartc.loads(spec).simulate(backend=backend)
    exact = [by_steps(5, -1, tau) for tau in (0.3, 0.45, 1, 0.75)]
    assert [*run["y"][-1], run["z"][-1]] == pytest.approx(exact, abs=1e-8)
    assert run["late"][2:] == pytest.approx(run["y"][:-2], abs=1e-8)


@BOTH
def test_policy_that_answers_to_last_week(backend):
    spec = (
        "time 0 to 9\ncompartments y, z\nparam seen = 0\ndy/dt = if delay(y, 1) < 2 then 1 else -1\nwhen "
        "delay(y, 3) > 2.5: seen = t\ndz/dt = seen"
    )
    run = compartc.loads(spec).simulate(backend=backend)
    assert run["y"] == pytest.approx([0, 1, 2, 3, 2, 1, 2, 3, 2, 1], abs=1e-9)
    assert run["z"][-1] == pytest.approx(5.5 * 3.5)


@BOTH
def test_discrete_time(backend):
    model = compartc.loads("time 0 to 400 discrete\nparam k = 1\ncompartments y = 1\ndy/dt = delay(y, k, 0)")
    for k in (1, 90):
        y = [0] * k + [1]
        for _ in range(400):
            y.append(y[-1] + y[-1 - k])
        assert model.simulate({"k": k}, backend=backend)["y"] == pytest.approx(np.array(y[k:], dtype=float))
    with pytest.raises(compartc.CompartcError, match=r"is 1\.5"):
        model.simulate({"k": 1.5}, backend=backend)


def test_an_erlang_chain_tends_to_the_delay():
    def chain(n):
        spec = (
            SEIR.replace("E,", "E[k],")
            .replace("-> E :", "-> E[first] :")
            .replace("E -> I : delay(x, tau, 0) as onset", "")
        )
        spec += f"index k = 1..{n}\nE[j] -> E[j + 1] @ {n} / tau\nE[last] -> I @ {n} / tau"
        return compartc.loads(spec).simulate()["I"][-1]

    short, long = chain(100), chain(200)
    assert abs(long - 0.15325254) < 0.51 * abs(short - 0.15325254)
    assert 2 * long - short == pytest.approx(0.15325254, rel=1e-4)


def test_members_equal_their_single_runs_and_the_delay_can_be_fitted():
    model, lengths = compartc.loads(SEIR), [5, 0, 0.02, 9, 2.5]
    runs = model.ensemble({"tau": lengths}, backend="numba", threads=2)
    for k, tau in enumerate(lengths):
        assert np.array_equal(runs["I"][k], model.simulate({"tau": tau}, backend="numba")["I"])
    fit = model.fit({"t": runs.t, "I": runs["I"][-1]}, "tau", starts=2)
    assert fit.estimates["tau"] == pytest.approx(2.5, rel=1e-4)
    total = model.sweep(["integral(delay(I, 3, 0))", "final(cumulative(onset))"], {"tau": [5]})
    assert total[total.columns[1]] == pytest.approx(
        model.sweep("integral(I)", {"tau": [5]}, until=57)["integral(I)"]
    )
    assert total[total.columns[2]] == pytest.approx(0.99 - 0.04277191 - 0.01851972)


@pytest.mark.slow
def test_memory_follows_the_delay():
    module = module_of(compartc.loads("compartments y = 0.5\ndy/dt = 1.8 * y * (1 - delay(y, 1))"), "numba")
    module.simulate([20.0])
    tracemalloc.start()
    module.simulate([20_000.0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000


def test_a_module_does_not_pretend_to_be_an_ode():
    module = module_of(compartc.loads(SEIR))
    p, y = module.parameters(), np.array([0.5, 0.1, 0.2])
    assert module.simulate([60])[0, 2] == pytest.approx(0.15325254)
    assert module.DELAYED == ("delay(x, tau)",)
    assert module.rhs(7.0, y, p, np.array([0.03])) == pytest.approx([-0.04, 0.01, 0.01])
    with pytest.raises(TypeError):
        module.rhs(7.0, y, p)
    for call in (module.r0, lambda: module.jacobian(0.0, y, p)):
        with pytest.raises(module.SimulationError, match="delay"):
            call()


@pytest.mark.parametrize(
    ("spec", "told"),
    [
        ("output z = delay(I, -1)", "negative"),
        ("output z = delay(I, tau - 6)", "this delay is -1"),
        ("output z = delay(I, I)", "the length of a delay cannot use `I`"),
        ("output z = delay(I, 1, S)", "before the start cannot use `S`"),
        ("I -> : delay(incidence(onset), 1)", "only in a row"),
        ("output z = delay(I)", "2 or 3 arguments"),
        ("param z = delay(beta, 1)", "a parameter cannot use"),
        ("at 3: tau = 2", "would change during the run"),
    ],
)
def test_faulty_delays(spec, told):
    with pytest.raises(compartc.CompartcError, match=told):
        compartc.loads(SEIR + spec)


def test_a_schedule_cannot_change_the_length_of_a_delay():
    with pytest.raises(compartc.CompartcError, match=r"delay\(x, tau, 0\)"):
        compartc.loads(SEIR).simulate(schedule={"t": [0, 9], "tau": [1, 2]})
