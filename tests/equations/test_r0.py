"""The short module's `dfe` and `r0` agree with the numerical ones at other values too, or warn."""

import math
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import FAULTS, codes, module_of

import compartc
from compartc.api.warning_handling import collect_warnings
from compartc.resources import shipped_specs
from equations.comparison import short_module

SIR = """
compartments S = 990, I = 10, R
param beta = 0.3, gamma = 0.1
I -> R @ gamma
"""
INFECTION = "S -> I : beta * S * I / 1000\n"


def compiled(text, backend="numpy", **options):
    """Return the short module, and the messages of the warnings from compiling it."""
    model = compartc.loads(text)
    with collect_warnings() as found:
        module = short_module(model, backend, **options)
    return module, [x.message for x in found]


def outcome(module, values):
    """Return the disease-free state followed by any R0, and whether there was a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        p = module.parameters(**values)
        warnings.simplefilter("always")
        numbers = [module.dfe(p)] if hasattr(module, "dfe") else [np.full(len(module.STATES), np.nan)]
        numbers.append([module.r0(p) if hasattr(module, "r0") else np.nan])
    return np.concatenate(numbers), bool(caught)


def assert_never_silently_wrong(model, trials=25):
    """Assert it at random values, some of which are 0, and return at how many of them R0 is a number."""
    short, whole = short_module(model), module_of(model)
    generator, count = np.random.default_rng(5), 0
    for k in range(trials if hasattr(short, "r0") or hasattr(short, "dfe") else 0):
        values = {}
        for name, default in short.PARAMETERS.items():
            if k and generator.random() < 0.5:
                factor = 0.0 if generator.random() < 0.1 else 4 ** generator.uniform(-1, 1)
                values[name] = factor * (default if np.any(default) else default + 0.2)
        with warnings.catch_warnings(action="ignore"):
            start = whole.initial_state(whole.parameters(**values))
        if not (np.isfinite(start).all() and start.min() >= 0 and start.any()):
            continue
        computed, has_warned = outcome(short, values)
        is_given = np.isfinite(computed)
        try:
            expected, has_caveat = outcome(whole, values)
        except whole.SimulationError:
            assert has_warned or not hasattr(short, "r0"), values
            continue
        assert has_warned or not has_caveat, values
        slack = 1e-9 * np.abs(expected).max()
        assert_allclose(computed[is_given], expected[is_given], rtol=1e-6, atol=slack, err_msg=str(values))
        count += is_given[-1]
    return count


@pytest.mark.slow(every=3)
@pytest.mark.parametrize("name", sorted(set(shipped_specs()) - {"regions", "respiratory"}))
def test_shipped_specs_at_other_values(name):
    assert assert_never_silently_wrong(compartc.load(name)) >= 8


# The whole module has no R0 with delays.
MISLEADING = [path for path in sorted(FAULTS.glob("*.comp")) if "delay(" not in path.read_text()]


@pytest.mark.slow(every=6)
@pytest.mark.parametrize("path", MISLEADING, ids=lambda path: path.stem)
def test_specs_that_have_misled_the_analysis(path):
    if not any(code.startswith("E") for code in codes(path.read_text(), folder=FAULTS)):
        assert_never_silently_wrong(compartc.load(path))


def test_the_textbook_formulas():
    module = short_module(compartc.load("seir"))
    p = module.parameters(N=500, beta=0.9, sigma=0.25, gamma=0.5, mu=0.01)
    assert module.r0(p) == pytest.approx(0.9 * 0.25 / (0.26 * 0.51), rel=1e-14)
    assert module.dfe(p).tolist() == [500, 0, 0, 0]


def test_without_a_closed_form_r0_is_a_spectral_radius():
    module = short_module(compartc.load("age_seir"))
    contacts = np.array([[3.0, 1, 2], [5, 9, 1], [1, 4, 2]])
    expected = 0.05 / 0.2 * np.linalg.eigvals(contacts).real.max()
    assert module.r0(module.parameters(beta=0.05, contacts=contacts)) == pytest.approx(expected, rel=1e-12)
    p = module.parameters(beta=0.05, contacts=contacts, pop=[100, 0, 100])
    assert module.r0(p) == pytest.approx(0.05 / 0.2 * 4) and " != 0 or " not in module.r0.__doc__


@pytest.mark.parametrize(
    ("more", "inside", "outside"),
    [
        # A branch that a parameter chooses, however far away its threshold is.
        (
            "param start = 1e6\nS -> I : (if t < start then beta else 9) * S * I / 1000",
            {"start": 1},
            {"start": 0},
        ),
        ("param cap = 1e9\nS -> I : beta * min(S, cap) * I / 1000", {"cap": 2000}, {"cap": 999}),
        # A flow that is idle by default.
        (INFECTION + "param v = 0\nS -> R @ v", {"gamma": 0.1}, {"v": 1e-3}),
        # Without births and deaths, the population is the initial one, which is N only by chance.
        (
            "param N = 1000, mu = 0.01\n-> S : mu * N\nS, I, R -> @ mu\nS -> I : beta * S * I / N",
            None,
            {"mu": 0, "N": 2000},
        ),
        (INFECTION + "param day = 20\nat day: beta = 0.1", {"day": 3}, {"day": 0}),
        ("param e = 0\nS -> I : beta * (1 - e) * S * I / 1000", {"e": 0}, {"e": 1.5}),
        (INFECTION, {"beta": 0.3}, {"gamma": -0.1}),
    ],
)
def test_a_formula_is_nan_with_a_warning_where_it_does_not_hold(more, inside, outside):
    module, _ = compiled(SIR + more)
    if inside:
        assert module.r0(module.parameters(**inside)) == pytest.approx(3)
    for function in (module.r0, module.dfe):
        with pytest.warns(RuntimeWarning, match="does not hold"):
            assert np.isnan(function(module.parameters(**outside))).all()
        assert "NaN" in function.__doc__


def test_a_condition_that_nobody_would_expect_is_said_when_compiling():
    module, messages = compiled(SIR + INFECTION + "param v = 0\nS -> R @ v")
    assert len(messages) == 1 and "`v == 0`" in messages[0] and "`v == 0`" in module.__doc__


def test_a_caveat_stands_beside_r0():
    module, messages = compiled(SIR + INFECTION + "-> I : 0.5")
    caveat = "goes on with nobody infected"
    assert any(caveat in message for message in messages)
    assert caveat in " ".join(module.r0.__doc__.split())
    with pytest.warns(RuntimeWarning, match=caveat):
        assert module.r0() == pytest.approx(3)


@pytest.mark.parametrize(
    ("more", "caveat"),
    [
        ("S -> I : beta * (1 + x * sin(t)) * S * I / 1000", "seasonal"),
        (INFECTION + "-> I : x", "nobody infected"),
    ],
)
def test_a_caveat_for_other_values_is_given_at_those(more, caveat):
    module, _ = compiled(f"{SIR}param x = 0\n{more}")
    assert module.r0() == pytest.approx(3)
    with pytest.warns(RuntimeWarning, match=caveat):
        assert module.r0(module.parameters(x=1e-4)) == pytest.approx(3)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("compartments X = 1\nX -> @ 0.1", "infect"),
        (SIR + INFECTION + "at 0: beta = 0.2", "an event sets `beta` at the start"),
        ("index k = 1..20\ncompartments S[k] = 9, I[k] = 1\nS[j] -> I[j] @ sum(I)\nI[j] -> @ 1", "40 states"),
    ],
)
def test_where_there_is_no_formula_both_say_so(text, reason):
    module, messages = compiled(text)
    assert not hasattr(module, "r0") and not hasattr(module, "dfe")
    assert any("no `dfe` or `r0`" in message and reason in message for message in messages)
    assert "no `dfe` or `r0`" in module.__doc__


def test_values_that_are_set_when_compiling_decide_the_formula():
    text = (
        SIR
        + INFECTION
        + "param v = 0, w = 0.3\nS -> V @ v\nV -> S @ w\ncompartments V\nscenario half: beta = beta / 2"
    )
    module, _ = compiled(text, params={"v": 0.1, "S": 1990}, scenario="half")
    assert module.r0() == pytest.approx(1.5 * 2 * 0.75)
    assert module.dfe(module.parameters(v=0.3)) == pytest.approx([1000, 0, 0, 1000])


def test_a_logistic_population_has_its_formula_while_it_can_persist():
    module, _ = compiled("""
    compartments S = 50, I = 1
    param r = 0.5, K = 100, m = 0.1, b = 0.01, g = 0.2
    -> S : r * S * (1 - (S + I) / K)
    S, I -> @ m
    S -> I : b * S * I
    I -> @ g
    """)
    assert module.r0(module.parameters(b=0.03)) == pytest.approx(8)
    with pytest.warns(RuntimeWarning, match="several disease-free states"):
        assert module.dfe(module.parameters(K=300, r=0.2)) == pytest.approx([150, 0])
    numbers, has_warned = outcome(module, {"r": 0.05})
    assert np.isnan(numbers).all() and has_warned


@pytest.mark.parametrize("backend", ["numpy", "jax"])
def test_the_long_condition_of_a_caveat_is_wrapped(backend):
    names = [f"a_rather_long_amplitude_{k}" for k in range(5)]
    text = SIR + "".join(f"param {name} = 0\n" for name in names)
    text += f"S -> I : beta * (1 + ({' + '.join(names)}) * sin(t)) * S * I / 1000"
    source = compartc.loads(text).compile(only="equations", backend=backend)
    compile(source, "module", "exec")
    assert "seasonal" in source and max(map(len, source.splitlines())) <= 88


def test_a_state_in_running_totals_is_given_as_the_spec_writes_it():
    text = "compartments C = 5, R\nparam N = 1000, b = 0.3, g = 0.1\n"
    text += "dC/dt = b * (N - C) * (C - R) / N\ndR/dt = g * (C - R)"
    module, _ = compiled(text)
    assert module.dfe().tolist() == [0, 0] and module.r0(module.parameters(b=0.5)) == pytest.approx(5)


def test_outputs_read_r0_and_hide_no_nan_behind_a_comparison():
    module, _ = compiled(SIR + INFECTION + "output Reff = R0 * S / 1000\noutput spreads = Reff > 1")
    assert module.outputs(0, [500, 1, 0], module.parameters(beta=0.6)) == pytest.approx([3, 1])
    with pytest.warns(RuntimeWarning, match="does not hold"):
        assert all(map(math.isnan, module.outputs(0, [500, 1, 0], module.parameters(beta=-1))))
