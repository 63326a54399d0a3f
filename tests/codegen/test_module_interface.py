"""A standalone module's outputs, its runs from a later time, and what its functions accept."""

import inspect
import re
import typing
import warnings

import numpy as np
import pytest
from capabilities.cells import covers
from capabilities.models import build
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support import module_of

import compartc
from compartc.model.capabilities import NOISES, Operation
from compartc.resources import shipped_specs

DECAY = "time 0 to 100\ncompartments X = 100, Y\nparam k = 0.1 in [0, 1]\nX -> Y @ k as loss\n"


def module_from(text, backend="numpy", **options):
    return module_of(compartc.loads(text), backend, **options)


def said_by(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    assert all(x.filename == __file__ for x in caught)
    return result, [str(x.message) for x in caught]


def test_outputs_have_their_closed_forms(backend):
    module = module_from(f"{DECAY}output lost = incidence(loss), share = X / 100", backend)
    times, p = np.array([2.0, 3, 7]), module.parameters()
    x = 100 * np.exp(-0.1 * times)
    rows = module.simulate(times, outputs=True)
    assert module.OUTPUTS == ("lost", "share")
    assert_allclose(rows, np.transpose([x, 100 - x, -np.diff([100, *x]), x / 100]), rtol=1e-7)
    assert_allclose(module.outputs(times, rows[:, :2], p), np.transpose([0.1 * x, x / 100]), rtol=1e-7)
    assert module.outputs(0, [50, 0], p) == pytest.approx([5, 0.5])
    members = module.ensemble(times, module.parameters(k=[0.1, 0.2]), outputs=True)
    assert_allclose(members[0], rows, rtol=1e-7)
    assert_allclose(members[1, :, 2], -np.diff([100, *(x**2 / 100)]), rtol=1e-7)


@pytest.mark.parametrize("name", sorted(shipped_specs().keys() - {"respiratory"}))  # its runs are random
@pytest.mark.filterwarnings("ignore")
def test_the_outputs_of_shipped_specs_are_those_of_a_run(name):
    model = compartc.load(name)
    module = module_of(model)
    run = model.simulate(backend="numpy", until=model._outline.start + 10 * model._outline.step)
    rows = module.simulate(run.t, outputs=True)[:, len(module.STATES) :]
    assert rows.shape[1] == len(module.OUTPUTS)
    for label, column in zip(module.OUTPUTS, rows.T, strict=True):
        assert_allclose(column, run[label], rtol=1e-6, atol=1e-9)


@covers(Operation.COMPILE, every=4)
def test_a_run_in_two_pieces_is_one_run_with_the_models_outputs(features, tmp_path):
    if set(NOISES).intersection(features):
        pytest.skip("a piece from a later time draws other random numbers")
    model = build(features).model(tmp_path)
    module, times = module_of(model), np.arange(41.0)
    whole, said = said_by(module.simulate, times, outputs=True)
    run, size = model.simulate(times=times, backend="numpy"), len(module.STATES)
    for label, column in zip(module.OUTPUTS, whole[:, size:].T, strict=True):
        is_given = ~np.isnan(column) if label == "Rt" and said else slice(None)
        assert_allclose(column[is_given], run[label][is_given], rtol=1e-6, atol=1e-6)
    for k in (5, 17):
        rest, also = said_by(module.simulate, times[k + 1 :], y0=whole[k, :size], t0=k, outputs=True)
        assert_allclose(rest, whole[k + 1 :], rtol=1e-5, atol=1e-5)
        assert not any("past" in text for text in also)


def test_outputs_that_one_state_does_not_tell_say_so():
    module = module_from(
        f"{DECAY}output total = if cumulative(loss) > 1 then 1 else 2, late = delay(X, 2), rate = k * X\n"
        "at 5: k = 0.2"
    )
    values, said = said_by(module.outputs, 9, [50, 0], module.parameters())
    assert values == pytest.approx([np.nan, np.nan, 5], nan_ok=True)
    assert [text.split("`")[1::2][:2] for text in said] == [
        ["total", "cumulative(loss)"],
        ["late", "delay(X, 2)"],
        ["rate", "k"],
    ]
    x = 100 * np.exp(-0.5 - 0.8)
    assert_allclose(module.simulate([9], outputs=True)[0, 2:], [1, x * np.exp(0.4), 0.2 * x], rtol=1e-6)


def test_outputs_with_strata_and_reproduction_numbers():
    module = module_from(
        "index a = young, old\ncompartments S[a] = 490, I[a] = 10, R[a]\nparam b[a] = [0.4, 0.2]\n"
        "S[a] -> I[a] : b[a] * S[a] * sum(I) / 1000 as infection\nI[a] -> R[a] @ 0.1\n"
        "output cases[a] = incidence(infection[a]), R0, Rt"
    )
    assert module.OUTPUTS == ("cases[young]", "cases[old]", "R0", "Rt")
    values = module.outputs(0, [100, 200, 5, 15, 0, 0], module.parameters())
    assert values == pytest.approx([0.8, 0.8, 3, 0.8])


def test_an_output_that_is_not_finite_is_warned_of():
    _, said = said_by(module_from(f"{DECAY}output odds = X / Y").simulate, [0, 1], outputs=True)
    assert said == ["the output `odds` is inf at t = 0"]


def test_a_later_start_sees_the_time_and_earlier_events(backend):
    module = module_from(
        "compartments X, Y\nparam a = 1\n-> X : a\n-> Y : t\nat 2 every 2: a = 2 * a; X = X + 100", backend
    )
    # By t = 4 the rate has doubled twice, and the row at 4 already holds the pulse.
    assert_allclose(module.simulate([4, 5, 7], y0=[1, 0], t0=4), [[1, 0], [5, 4.5], [117, 16.5]], atol=1e-7)
    members = module.ensemble([5], module.parameters(a=[1, 2]), [[1, 0], [0, 1]], t0=4)
    assert_allclose(members[:, 0], [[5, 4.5], [8, 5.5]])


@pytest.mark.parametrize(("clock", "expected"), [("", 1 + 10.5), ("step 0.5 discrete", 1 + 10.25)])
def test_a_model_without_a_past_is_not_run_from_its_start(clock, expected):
    """From its start, this model would blow up."""
    module = module_from(f"time 0 to 20 {clock}\ncompartments X = 1e200\n-> X : if t < 5 then X^2 else t")
    assert module.simulate([11], y0=[1], t0=10)[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize("extra", ["-> Y : delay(X, 3)", "when X < 50: k = 0.05"])
def test_a_past_that_does_not_lead_to_the_state_is_warned_of(extra):
    module = module_from(DECAY + extra)
    at_10, at_20 = module.simulate([10, 20])
    rows, said = said_by(module.simulate, [20], y0=at_10, t0=10)
    assert_allclose(rows[0], at_20, rtol=1e-6)
    assert not said
    (text,) = said_by(module.simulate, [20], y0=1.01 * at_10, t0=10)[1]
    assert "does not tell the past of `" in text


def test_a_when_that_moves_people_does_not_fire_again():
    module = module_from(f"{DECAY}when X < 50: Y = Y + 1000")
    assert module.simulate([2], y0=[40, 0], t0=1)[0].sum() == pytest.approx(40)
    assert module.simulate([50], y0=[80, 0], t0=30)[0].sum() == pytest.approx(1080)


@pytest.mark.parametrize("method", ["ssa", "tau", "binomial"])
def test_stochastic_pieces_are_independent_and_have_the_right_law(method):
    module = module_from("compartments X = 100\nparam k = 0.05\nX -> @ k", method=method)
    p = module.parameters(k=np.full(300, 0.05))
    first = module.ensemble([2], p, seed=1)[:, 0]
    second = module.ensemble([4], p, np.full((300, 1), 100), t0=2, seed=1)[:, 0]
    survival = np.exp(-0.1)
    assert second.mean() == pytest.approx(100 * survival, abs=0.7)
    assert second.var() == pytest.approx(100 * survival * (1 - survival), rel=0.3)
    assert abs(np.corrcoef(first.T, second.T)[0, 1]) < 0.2
    with pytest.raises(module.SimulationError, match="whole individuals"):
        module.simulate([4], y0=[1.5], t0=2)


def test_a_failure_before_the_later_start_is_named():
    module = module_from("compartments X = 1\nparam a = 1\n-> X : a * X^2\nat 9: X = 0")
    with pytest.raises(module.SimulationError, match="in the run up to t0, `X` grows"):
        module.simulate([5], y0=[0], t0=4)
    members, (text,) = said_by(module.ensemble, [5], module.parameters(a=[0, 1]), [[3], [0]], t0=4)
    assert members.ravel() == pytest.approx([3, np.nan], nan_ok=True)
    assert text.startswith("in member 1: in the run up to t0")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t0": 3}, "t0 needs the state"),
        ({"t0": -1, "y0": [1, 1]}, "t0 must be a finite time, from 0 on"),
        ({"t0": np.nan, "y0": [1, 1]}, "t0 must be a finite time"),
        ({"t0": 6, "y0": [1, 1]}, "from t0 = 6 or later"),
    ],
)
def test_a_bad_later_start_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        module_from(DECAY).simulate([5], **arguments)


def test_none_is_an_error_and_a_value_outside_its_range_a_warning():
    module = module_from(DECAY)
    for value in (None, [0.1, None]):
        with pytest.raises(TypeError, match="k is given None"):
            module.parameters(k=value)
    for value in (2.0, 2, [0.5, 2]):
        assert said_by(module.parameters, k=value)[1] == ["k is given 2, outside its range [0, 1]"]
    assert not said_by(module.parameters, k=1)[1]


def test_rhs_takes_what_scipy_passes():
    module = module_from(DECAY)
    p = module.parameters()
    assert module.rhs(0, [10, 0], list(p)).tolist() == [-1, 1]
    assert module.rhs(0, np.array([[10, 20, 30], [0, 0, 0]]), p).tolist() == [[-1, -2, -3], [1, 2, 3]]
    solution = solve_ivp(module.rhs, (0, 10), [100, 0], "Radau", args=(p,), vectorized=True, rtol=1e-8)
    assert solution.y[0, -1] == pytest.approx(100 / np.e)


@pytest.mark.parametrize("options", [{}, {"method": "tau"}, {"backend": "numba"}])
def test_public_functions_have_type_hints_and_docstrings(options):
    module = module_of(compartc.load("seir"), **options)
    for name in module.__all__:
        function = getattr(getattr(module, name), "py_func", getattr(module, name))
        if inspect.isfunction(function):
            assert function.__doc__
            assert typing.get_type_hints(function).keys() == {
                *inspect.signature(function).parameters,
                "return",
            }


@pytest.mark.parametrize("options", [{"backend": "numpy"}, {"backend": "numba"}, {"method": "tau"}])
def test_no_name_of_the_runtime_hides_one_of_the_model(options):
    model = compartc.loads(
        "compartments S = 99, I = 1\nparam b = 1\nS -> I : b * S * I / 100 * (I < 50)\nI -> S @ 0.1\n"
        "at 0: b = 2\nwhen I > 9: b = 1\noutput R0, Rt"
    )
    names = re.findall(r"^(?:def|class) (\w+)", model.compile(**options), re.MULTILINE)
    assert len(names) == len(set(names))


@pytest.mark.parametrize("event", ["at 0", "when X > 50"])
def test_going_on_from_the_first_row_repeats_no_event(event):
    module = module_from(f"compartments X = 100, Y\nX -> Y @ 0\n{event}: X -> Y : 10")
    (first,) = module.simulate([0], t0=0)
    assert first.tolist() == module.simulate([1], y0=first, t0=0)[0].tolist() == [90, 10]


@pytest.mark.parametrize(
    ("strata", "clock", "backend"),
    [(1, "", "numpy"), (1, "", "numba"), (1, "discrete", "numpy"), (200, "", "numpy")],
)
@pytest.mark.parametrize("cases", ["max(I[a], 0) + max(0, I[a]) + abs(I[a])", "3 * min(I[a], 2 * I[a])"])
def test_at_an_empty_compartment_the_jacobian_has_the_slope_of_its_rise(cases, strata, clock, backend):
    module = module_from(
        f"time 0 to 9 {clock}\nindex a = 1..{strata}\ncompartments S[a] = 1000, I[a], R[a]\n"
        f"S[a] -> I[a] : 0.1 * S[a] * ({cases}) / 1000\nI[a] -> R[a] @ 0.1\nR[a] -> S[a] : 0.02 * abs(R[a])\n"
        "S[a] -> R[a] @ if I[a] > 0 then 0.5 else 0",
        backend,
    )
    p = module.parameters()
    matrix = module.jacobian(0.0, module.initial_state(p), p)
    slopes = (matrix if strata == 1 else matrix.toarray())[::strata, ::strata]
    assert_allclose(slopes, [[0, -0.3, 0.02], [0, 0.2, 0], [0, 0.1, -0.02]], atol=1e-15)


def test_a_corner_at_an_empty_compartment_leaves_the_disease_free_state_stable():
    model = compartc.loads(
        "compartments S = 990, I = 10, R\nS -> I : 0.05 * S * I / 1000\nI -> R @ 0.1\nR -> S : 0.02 * abs(R)"
    )
    assert model.analyze().dfe.eigenvalues == pytest.approx([-0.02, -0.05])
