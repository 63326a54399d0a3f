"""Steps that are too long for a model, too many, or that would pass over a corner."""

import numpy as np
import pytest
from scipy.integrate import quad
from support import FAULTS, failure_of, module_of

import compartc
from compartc.codegen.symbolic.system import SymbolicSystem

WEEKLY = FAULTS / "binomial_weekly.comp"
# With a chance of 1 - exp(-3.5) to leave in each step of 7, a stay lasts 7.218.
SAID = "the step of 7 is long for these rates: the wait for `E -> I` is 7.22 on average, not 2"


def says_so(text):
    return SAID in text.replace("I -> R", "E -> I")


@pytest.mark.parametrize(
    "command",
    [["run"], ["run", "--runs", 20], ["sweep", "--measure", "final(R)", "--runs", 5]],
    ids=["run", "runs", "sweep"],
)
def test_commands_warn_of_a_long_binomial_step(cli, command):
    code, _, err = cli(command[0], WEEKLY, *command[1:], "--method", "binomial", "--seed", 1)
    assert (code, err.count("W407"), says_so(err)) == (0, 1, True)


def test_python_and_the_module_warn_too(backend):
    model, options = compartc.load(WEEKLY), {"method": "binomial", "seed": 1, "backend": backend}
    assert [says_so(x.message) for x in model.simulate(**options).warnings] == [True]
    runs = model.ensemble(runs=30, **options)
    assert [says_so(x.message) and "30 of 30" in x.message for x in runs.warnings] == [True]
    assert set(runs.status) == {"ok"}


def test_the_module_warns_and_refuses():
    module = module_of(compartc.load(WEEKLY), method="binomial")
    with pytest.warns(RuntimeWarning, match="the step of 7 is long"):
        module.simulate([280.0], seed=1)
    with pytest.warns(RuntimeWarning, match="in 3 members, such as member 0: the step of 7"):
        module.ensemble([280.0], [module.parameters()] * 3, seed=1)
    with pytest.raises(module.SimulationError, match=r"2\.8e\+11 steps"):
        module.simulate([280.0], dt=1e-9)


def test_the_step_that_the_hint_gives_comes_near_the_limit():
    model = compartc.load(WEEKLY)
    (warning,) = model.simulate(method="binomial", seed=1).warnings
    assert "`dt` of 0.07" in warning.hint
    run = model.simulate(method="binomial", seed=1, dt=0.07)
    assert (run["R"][-1], run.warnings) == (pytest.approx(58_503, rel=0.05), ())


def test_only_members_with_fast_rates_are_warned_of_and_others_keep_their_outcome():
    model = compartc.loads("time 0 to 20\nparam k = 0.1\ncompartments A = 1000, B = 3\nA -> @ k\nB -> : 1")
    runs = model.ensemble({"k": [0.1, 0.2, 0.3, 2]}, method="binomial", seed=1, dt=1)
    assert set(runs.status) == {"limited"}
    assert "4 of 4" in runs.warnings[0].message
    plain = compartc.loads("time 0 to 20\nparam k = 0.1\ncompartments A = 1000\nA -> @ k")
    (warning,) = plain.ensemble({"k": [0.1, 0.2, 0.3, 2]}, method="binomial", seed=1).warnings
    assert "in 2 of 4 members, such as member 2" in warning.message
    assert f"is {1 / -np.expm1(-0.3):.3g} on average, not 3.33" in warning.message


@pytest.mark.parametrize(
    ("text", "codes"),
    [
        ("time 0 to 10\ncompartments X = 1000\n-> X : 0.5 * X", ["W407"]),
        ("time 0 to 10\ncompartments X\n-> X : if t < 9 then 1 else 5000", []),
        ("time 0 to 10 discrete\ncompartments X = 1000\nX -> @ 0.9", []),
        ("time 0 to 60\ncompartments X = 1, Y\nX -> Y @ 0.2\nY -> @ 0.2", []),
    ],
    ids=["births", "arrivals", "discrete", "one person"],
)
def test_which_steps_are_long(text, codes):
    runs = compartc.loads(text).ensemble(runs=20, method="binomial", seed=1)
    assert [x.code for x in runs.warnings] == codes


def test_too_many_steps_or_stops_are_refused_at_once(cli):
    code, out, err = cli("run", "sir", "--method", "binomial", "--dt", "1e-9", "--runs", 5)
    assert (code != 0, out) == (True, "")
    assert "E404" in err
    assert "1.6e+11 steps of 1e-09" in err
    model = compartc.loads("compartments A = 100\nA -> @ 0.1\nat 0 every 1e-9: A = A")
    assert "very short period" in failure_of(model.simulate, method="ssa", backend="numpy").hint


U = "(Y - 40) * (Y - 50)"
CORNERS = {
    f"sqrt(({U})^2)": lambda u: abs(u),
    "sqrt(u * u)": lambda u: abs(u),
    "square^0.5": lambda u: abs(u),
    "(u^2)^power": lambda u: abs(u),
    "(u^4)^0.25": lambda u: abs(u),
    "(u^2)^1.5 / 1000": lambda u: abs(u) ** 3 / 1000,
    "sqrt(u^2 + 1e-12)": lambda u: abs(u),
    "sqrt((Y - 40)^2 * (Y - 50)^2)": lambda u: abs(u),
    "sqrt(4 * square)": lambda u: 2 * abs(u),
}


@pytest.mark.slow(every=3)
@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.parametrize("rate", CORNERS)
def test_a_root_has_the_corners_of_abs(rate, backend):
    lets = f"let u = {U}\nlet square = u^2\nparam power = 0.5\n"
    run = compartc.loads(f"compartments X, Y\n{lets}-> Y : 1\n-> X : {rate}").simulate(backend=backend)
    right = quad(lambda y: CORNERS[rate]((y - 40) * (y - 50)), 0, 100, points=[40, 50])[0]
    assert run["X"][-1] == pytest.approx(right, rel=1e-6)


def test_the_root_of_a_square_is_exact_in_a_long_run():
    run = compartc.load(FAULTS / "root_of_square.comp").simulate(times=[100, 1e5])
    assert run["X"][0] == pytest.approx(251_000 / 3, rel=1e-9)


@pytest.mark.parametrize(
    "factor", ["sqrt(I)", "(S / N)^p", "(1 - R / N)^p", "I^p / (9^p + I^p)", "(S * I)^p"]
)
def test_the_usual_powers_keep_their_long_steps(factor):
    text = f"param p = 0.9\ncompartments S = 99, I = 1, R\nlet N = S + I + R\nS -> I @ {factor}\nI -> R @ 0.1"
    assert not SymbolicSystem(compartc.loads(text)._runner.program.graph).switching.curved_in_time
