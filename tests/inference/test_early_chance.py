"""The warning of a deterministic fit to an outbreak whose timing is up to chance."""

from pathlib import Path

import numpy as np
import pytest
from support import outside

import compartc

SPEC = """
time 0 to 14
param beta = 2.6, N = 763, I0 = 1, k = 10, scale = 1, t0 = 100
compartments S = N - I0, I = I0, B
S -> I @ beta * I / N
I -> B @ 1
B -> @ 0.47
at t0: I = I + 500
observe y ~ negbin(scale * B, k)
"""
T = np.arange(1, 15)


def told(result):
    return " ".join(f"{x.message}: {x.hint}" for x in result.warnings if x.code == "W614")


def counts(model, params=None, t=T):
    """Return Poisson counts about the deterministic run."""
    mean = model.simulate(params, times=t)["B"] * (params or {}).get("scale", 1)
    return {"t": t, "y": np.random.default_rng(0).poisson(mean)}


@pytest.fixture(scope="module")
def model():
    return compartc.loads(SPEC)


@pytest.mark.parametrize("estimate", [["beta"], ["beta", "I0"]])
def test_outbreaks_from_one_case_among_763(model, estimate):
    in_bed = model.ensemble(method="ssa", runs=12, seed=1, times=T, backend="numpy")["B"]
    outbreaks = in_bed[in_bed.max(axis=1) > 50][:4]
    assert len(outbreaks) == 4
    for y in np.random.default_rng(0).poisson(outbreaks):
        warning = told(model.fit({"t": T, "y": y}, estimate, {"k": 1e6}, starts=1))
        assert 'with `method="ssa"`' in warning
        assert ("estimate the initial cases" in warning) == ("I0" not in estimate)


def test_the_boarding_school():
    spec = """
    time 0 to 14 from 1978-01-21
    param beta = 2, gamma = 0.4, k = 10
    compartments S = 762, I = 1, R
    S -> I @ beta * I / 763
    I -> R @ gamma
    observe in_bed ~ negbin(I, k)
    """
    fit = compartc.loads(spec).fit(outside("data/influenza_england_1978_school.csv"), ["beta", "gamma", "k"])
    assert "grows from 1 infected on 1978-01-21" in told(fit)


@pytest.mark.parametrize(
    ("params", "estimate", "first_day", "method"),
    [
        ({"N": 1e6, "I0": 3}, ["beta"], 1, "binomial"),
        ({"N": 1e6, "I0": 300, "k": 1e6}, ["beta"], 1, None),
        # The same cases are seeded later, and all at once.
        ({"N": 1e6, "I0": 0, "t0": 2.5, "k": 1e6}, ["beta"], 3, None),
        # An estimated start takes up what happened before the data.
        ({"N": 1e6, "k": 1e6}, ["beta"], 6, "binomial"),
        ({"N": 1e6, "k": 1e6}, ["beta", "I0"], 6, None),
        # The data are so noisy that the fit is no more precise than the timing.
        ({"N": 1e6, "I0": 60, "k": 1e6}, ["beta"], 1, "binomial"),
        ({"N": 1e6, "I0": 60, "k": 1}, ["beta"], 1, None),
        ({"beta": 0.5, "I0": 50}, ["beta"], 1, None),
        ({"N": 1, "I0": 1e-3, "scale": 1e5}, ["beta"], 1, None),
    ],
)
def test_when_it_is_given(model, params, estimate, first_day, method):
    warning = told(model.fit(counts(model, params, T[first_day - 1 :]), estimate, params, starts=1))
    assert f'method="{method}"' in warning if method else not warning


def test_densities_and_growth_without_infection_get_none(model):
    densities = compartc.loads(SPEC.replace("I0 = 1,", "I0 = 0.01,"))
    assert not told(densities.fit(counts(densities, {"scale": 100}), "beta", {"scale": 100}, starts=1))
    levels = {"t": T, "y": counts(model)["y"] + 0.37}
    assert not told(model.fit(levels, "beta", least_squares=True, starts=1))
    growth = compartc.loads("param beta = 0.4\ncompartments B = 1\n-> B : beta * B\nobserve y ~ poisson(B)")
    assert not told(growth.fit(counts(growth), "beta", starts=1))


def test_samples_forecasts_varying_fits_and_least_squares(model):
    data = counts(model)
    forecast = model.forecast(data, "beta", ahead=2, samples=300)
    assert "grows from 1 infected at t = 0" in told(forecast)
    assert told(forecast.posterior) == told(forecast)
    assert "in the place of the varying `beta`" in told(model.fit(data, varying="beta", every=7, starts=1))
    assert "`observe`" in told(model.fit(data, "beta", least_squares=True, starts=1))


@pytest.mark.slow(every=3)
@pytest.mark.parametrize(
    ("old", "new", "advice"),
    [
        ("to 14", "to 14 step 0.25 discrete", 'with `method="binomial"`'),
        ("beta * I / N", "beta * delay(I, 1) / N", "no stochastic method takes this model"),
        # The bacteria in the water are many, and the cases few.
        (
            "B\nS -> I @ beta * I",
            "B, W = 1e6\n-> W : 5e6 * I\nW -> @ 5\nS -> I @ beta * W / 1e6",
            "from 1 infected",
        ),
    ],
)
def test_other_kinds_of_model(old, new, advice):
    model = compartc.loads(SPEC.replace(old, new))
    assert advice in told(model.fit(counts(model), "beta", starts=1))


def test_strata_count_together():
    spec = """
    index place = north, south
    param beta = 1, I0 = 1
    compartments S[place] = 2000, I[place] = I0, B
    S[p] -> I[p] @ beta * sum(I) / 4000
    I[p] -> B @ 0.3
    observe y ~ poisson(B)
    """
    model = compartc.loads(spec)
    assert "from 2 infected" in told(model.fit(counts(model), "beta", starts=1))
    assert not told(model.fit(counts(model, {"I0": 60}), "beta", {"I0": 60}, starts=1))


def test_the_command_and_the_report_name_the_flag(cli, model):
    Path("spec.comp").write_text(SPEC)
    Path("y.csv").write_text(
        "t,y\n" + "".join(f"{t},{y}\n" for t, y in zip(*counts(model).values(), strict=True))
    )
    code, _, err = cli("fit", "spec.comp", "y.csv", "--estimate", "beta", "--starts", "1")
    assert code == 0
    assert "W614" in err and "--method ssa" in " ".join(err.split())
    code, _, err = cli("report", "spec.comp", "--data", "y.csv", "--estimate", "beta", "-o", "r.html")
    assert code == 0, err
    assert "chance decides its timing" in Path("r.html").read_text(encoding="utf-8")
