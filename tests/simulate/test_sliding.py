"""Motion along thresholds."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import ROOT, module_of

import compartc

BOTH = pytest.mark.parametrize("backend", ["numpy", "numba"])
ICU, REMOVAL = (
    next(ROOT.glob(f"tests/faults/**/{name}.comp")).read_text() for name in ("icu", "constant_removal")
)
LOCKDOWN = """time 0 to 200 step 10
compartments S = 990, I = 10, R
let N = S + I + R
let beta = if I / N > 0.05 then 0.05 else 0.3
S -> I : beta * S * I / N as infection
I -> R @ 0.1
I -> @ 0.02
output beta
output cases = incidence(infection)
"""


@BOTH
@pytest.mark.parametrize("method", ["auto", "stiff"])
def test_full_hospitals(backend, method):
    times = [37.670077, 37.670079, 60, 80.574269, 80.58, 300]
    run = compartc.loads(ICU).simulate(times=times, backend=backend, method=method)
    assert (run["C"] == 100).tolist() == [False, True, True, True, False, False]
    assert run["D"][-1] == pytest.approx(753.599887, abs=2e-5)


def test_they_equal_the_same_model_with_min():
    admitted = "(if C >= cap - 1e-9 then min(need, 0.1 * C) else need)"
    with_min = ICU.split("I->C")[0] + f"I -> C : {admitted}\nI -> O : need - {admitted}"
    a, b = (compartc.loads(x).simulate(step=10) for x in (ICU, with_min))
    for name in "CODR":
        assert a[name] == pytest.approx(b[name], rel=1e-6, abs=1e-6)


@BOTH
def test_an_emptied_compartment_stays_at_zero(backend):
    run = compartc.loads(REMOVAL).simulate(times=[0.55678, 0.5568, 1, 100], backend=backend)
    assert (run["I"][0] > 0, run["I"][1:].tolist(), run.warnings) == (True, [0, 0, 0], ())


@BOTH
def test_it_is_the_limit_of_steep_switches(backend):
    run = compartc.loads(LOCKDOWN).simulate(backend=backend)

    def smooth(width):
        def beta(y):
            return 0.175 - 0.125 * np.tanh((y[1] / y.sum(axis=0) - 0.05) / width)

        def rates(_, y):
            cases = beta(y) * y[0] * y[1] / y.sum()
            return -cases, cases - 0.12 * y[1], 0.1 * y[1]

        y = solve_ivp(rates, (0, 200), [990, 10, 0], "Radau", run.t, rtol=1e-10, atol=1e-10).y
        return np.array([*y, beta(y), -np.diff(y[0], prepend=990)])

    found = np.array([run[x] for x in ("S", "I", "R", "beta", "cases")])
    errors = [
        (np.abs(found - smooth(width)).max(axis=1) / found.max(axis=1)).max() for width in (1e-4, 1e-5, 1e-6)
    ]
    assert errors[2] < 0.15 * errors[1] < 0.03 * errors[0] < 1e-3
    assert ((run["beta"] > 0.06) & (run["beta"] < 0.29)).sum() > 5


def test_summaries_take_the_mix():
    model = compartc.loads("time 0 to 4\nparam k = 1\ncompartments x = 1\nlet on = x > 0\ndx/dt = k - 4 * on")
    found = model.sweep(["integral(on)", "final(on)", "peak(-on)"], {"k": [1, 2]})
    assert [found[x].tolist() for x in found.columns[1:4]] == [
        pytest.approx(x) for x in ([1.25, 2.25], [0.25, 0.5], [-0.25, -0.5])
    ]


@BOTH
def test_events_move_it_on_and_off(backend):
    spec = """time 0 to 10
        compartments x = 1, pulses, entries, exits
        param k = 1
        dx/dt = k - (if x > 0 then 2 else 0)
        at 2: x = 1
        at 2.5: x = 0; pulses = pulses + 1
        at 6: k = 3
        when x <= 0: entries = entries + 1
        when x < 0: exits = exits + 1"""
    run = compartc.loads(spec).simulate(backend=backend)
    assert run["x"] == pytest.approx([1, 0, 1, 0, 0, 0, 0, 1, 2, 3, 4], abs=1e-12)
    assert [run[x][-1] for x in ("pulses", "entries", "exits")] == [1, 2, 0]


@BOTH
def test_strata_slide_at_once_and_members_apart(backend):
    spec = """time 0 to 8
        index g = 1..3
        param cap[g] = [1, 2, 3], peak_at = 5
        compartments x[g], lost
        let need = max(peak_at + 1 - abs(t - peak_at) * 1.2, 0) / 3
        -> x[a] : if x[a] < cap[a] then need else 0
        -> lost : sum(if cap[a] > x[a] then 0 else need for a in g)
        x[a] -> @ 0.2
        output admitted[a in g] = if x[a] < cap[a] then need else 0"""
    runs = compartc.loads(spec).ensemble({"peak_at": [5, 3, 4]}, backend=backend)
    for k, peak in enumerate([5, 3, 4]):
        x, lost = np.zeros(3), 0.0
        for t in np.arange(0.0005, 8, 0.001):
            x = x * np.exp(-0.0002) + 0.001 * max(peak + 1 - abs(t - peak) * 1.2, 0) / 3
            x, lost = np.minimum(x, [1, 2, 3]), lost + np.maximum(x - [1, 2, 3], 0).sum()
        assert [*runs["x"][k, -1], runs["lost"][k, -1]] == pytest.approx([*x, lost], rel=1e-3)
    assert runs["admitted"][0, 6] == pytest.approx([0.2, 0.4, 0.6])


def test_it_slides_with_delays_and_in_a_module():
    spec = (
        "time 0 to 6\ncompartments x, y\nlet f = if x < 1 then 2 else 0\ndx/dt = f - 0.5\ndy/dt = delay(f, "
        "1, 0)"
    )
    assert module_of(compartc.loads(spec)).simulate([6.0])[0] == pytest.approx([1, 3.5])


def test_two_thresholds_on_one_flow_are_refused():
    spec = (
        "compartments x = 1, y = 1.5, z\ndx/dt = 1 - 2 * (x > 0)\ndy/dt = 1 - 2 * (y > 0)\ndz/dt = x > 0 "
        "and y > 0"
    )
    with pytest.raises(compartc.CompartcError, match="leaves that mix open"):
        compartc.loads(spec).simulate()


@BOTH
def test_an_event_that_lands_on_a_switch_fires_once(backend):
    spec = "time 0 to 3\ncompartments x = 1, pulses\ndx/dt = 1 + (x > 0)\nat 2: x = 0; pulses = pulses + 1"
    assert compartc.loads(spec).simulate(backend=backend)["pulses"][-1] == 1


@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.parametrize("full", ["C / beds >= 1", "C >= 10"])
def test_one_threshold_written_in_two_ways_is_refused(full, backend):
    spec = "time 0 to 10\nparam beds = 10\ncompartments C, O\n-> C : if C < beds then 5 else 0\nC -> @ 0.2\n"
    with pytest.raises(compartc.CompartcError, match="E403"):
        compartc.loads(f"{spec}-> O : if {full} then 5 else 0").simulate(backend=backend)
