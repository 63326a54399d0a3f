import handwritten
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import module_of, states_of

import compartc
from compartc.resources import shipped_specs

# Compiling takes seconds, so one of each kind is run on Numba too.
COMPILED = ("jakarta_sir", "jakarta_seirdv", "ppkm_daily", "psbb", "age_seir", "regions")


# The runs of `respiratory` are random. Its equations are compared in tests/equations.
@pytest.mark.parametrize("name", sorted(shipped_specs().keys() - {"respiratory"}))
def test_every_value_agrees_with_handwritten_equations(name):
    model = compartc.load(name)
    assert set(handwritten.SCENARIOS[name]) == {None, *model.scenarios}
    for scenario, arguments in handwritten.SCENARIOS[name].items():
        backends = ["numpy", *["numba"] * (name in COMPILED)]
        runs = [model.simulate(scenario=scenario, backend=backend) for backend in backends]
        expected = getattr(handwritten, name)(runs[0].t, **arguments)
        for run in runs:
            assert_allclose(states_of(model, run), expected, rtol=1e-6, atol=1e-30)
            assert not run.warnings


@pytest.mark.parametrize("name", shipped_specs())
def test_only_the_spec_that_creates_people_has_a_warning(name):
    assert [found.code for found in compartc.load(name).warnings] == (["W204"] if name == "sv1v2eir" else [])


@pytest.mark.parametrize("name", shipped_specs())
def test_jacobian_agrees_with_finite_differences(name):
    module = module_of(compartc.load(name))
    p = module.parameters()
    y = np.random.default_rng(1).uniform(0.5, 1.5, len(module.STATES)) * module.initial_state(p).max()
    for t in (0.0, 400.0):
        columns = [
            (module.rhs(t, y + h, p) - module.rhs(t, y - h, p)) / (2 * h.sum()) for h in np.diag(1e-5 * y)
        ]
        assert_allclose(module.jacobian(t, y, p), np.transpose(columns), rtol=1e-6, atol=1e-9)


def test_jakarta_sir_from_its_listing(backend):
    run = compartc.load("jakarta_sir").simulate(scenario="listing", step=0.1, backend=backend)
    assert_allclose(run["I"][[300, 1210, 2440]], [16.2, 929.7, 251.4], atol=0.05)
    assert run["I"].max() == pytest.approx(1069.99, abs=0.005)
    assert run.t[run["I"].argmax()] + 1 == pytest.approx(141.3)


def test_jakarta_vaccination_table(backend):
    model = compartc.load("jakarta_seirdv")
    runs = [model.simulate(scenario=name, backend=backend) for name in model.scenarios]
    deaths = [0.557137, 0.519834, 0.422587, 0.379502, 0.339389, 0.332902]
    assert_allclose([run["D"][-1] for run in runs], deaths, atol=5e-7)
    assert_allclose(
        [run["V"][-1] for run in runs], [0, 0.268356, 1.049808, 1.604215, 2.625702, 2.840272], atol=5e-7
    )


@pytest.mark.parametrize(
    ("scenario", "height", "day"),
    [(None, 27300.7, 86.0), ("psbb", 9035.3, 102.1), ("weak", 12030.4, 98.7), ("strict", 5316.8, 104.7)],
)
def test_psbb_peaks(scenario, height, day):
    run = compartc.load("psbb").simulate(scenario=scenario, step=0.01)
    assert run["I"].max() == pytest.approx(height, abs=0.05)
    assert run.t[run["I"].argmax()] == pytest.approx(day, abs=0.051)


def test_psbb_with_a_stiff_start(backend):
    model = compartc.load("psbb")
    run = model.simulate({"S": 10_645_000, "Sr": 0, "beta": 1.4e-5}, backend=backend)
    expected = handwritten.psbb(run.t, beta=1.4e-5, s0=10_645_000, sr0=0)
    assert_allclose(states_of(model, run), expected, rtol=1e-6)


def test_the_daily_ppkm_equation_warns_when_it_goes_negative(backend):
    with pytest.warns(compartc.CompartcWarning, match="goes negative"):
        run = compartc.load("ppkm_daily").simulate(until=250, backend=backend)
    first = np.argmax(handwritten.ppkm_daily(run.t)[:, 0] < 0)
    assert 190 < first < 230
    assert run.warnings[0].message == f"`S` goes negative at t = {first}, through the flow `S -> I`"
