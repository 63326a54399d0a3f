"""An `observe` that reads other columns of the data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import diagnostics, failure_of

import compartc

QUICK = {"backend": "numpy", "starts": 1}
SERA = "time 0 to 20 discrete\ncompartments S = 1, Z\nparam lam = 0.1\nS -> Z @ lam as infection\n"
SURVEY = {"t": [3, 8, 13, 15], "tested": [50, 40, 90, 20], "negative": [40, 22, 25, 5]}


@pytest.fixture(scope="module")
def sera():
    return compartc.loads(SERA + "observe negative ~ binomial(tested, S)")


def test_a_serosurvey_against_scipy(sera):
    age, tested, negative = map(np.array, SURVEY.values())
    best = optimize.minimize_scalar(
        lambda x: -stats.binom.logpmf(negative, tested, (1 - x) ** age).sum(), bounds=(0.01, 0.5)
    )
    fit = sera.fit(SURVEY, "lam", **QUICK)
    assert_allclose([fit.estimates["lam"], fit.log_likelihood], [best.x, -best.fun], rtol=1e-3)
    assert not fit.warnings and (fit.residuals["high"] <= tested).all()
    renamed = {"age": age, "n": tested, "negative": negative}
    assert sera.fit(renamed, "lam", columns={"t": "age", "tested": "n"}, **QUICK).estimates == fit.estimates


@pytest.mark.slow
def test_a_posterior_and_its_plot():
    model = compartc.loads(
        "time 0 to 15 discrete\nparam p = 0.5 in [0, 1]\ncompartments X = 1\n"
        "observe negative ~ binomial(tested, p)"
    )
    posterior = model.sample(SURVEY, "p", samples=1000)
    assert posterior.summary["p"]["sd"] == pytest.approx(stats.beta(93, 109).std(), rel=0.1)
    assert_allclose(posterior.plot().lines[0].get_ydata(), 0.46 * np.array(SURVEY["tested"]), rtol=0.01)


def test_a_column_beside_a_changing_factor():
    model = compartc.loads(
        "time 0 to 14 discrete\nparam r = 1\ncompartments X\n-> X : r as onset\n"
        "observe y ~ poisson(sites * (if mod(t, 7) == 0 then 0.5 else 1) * incidence(onset))"
    )
    fit = model.fit({"t": [7, 14], "y": [130, 195], "sites": [2, 3]}, "r", **QUICK)
    assert_allclose([fit.estimates["r"], *fit.residuals["fitted"]], [10, 130, 195])
    data = {"t": np.arange(1, 15), "y": [9] * 14, "sites": [2] * 14}
    assert failure_of(model.fit, data, "r", reading={"sum_every": 7}).code == "E605"


@pytest.mark.parametrize("column", ["tested", "tested[i]"])
def test_strata_in_long_and_wide_tables(column):
    model = compartc.loads(
        "time 0 to 2 discrete\nindex g = a, b\nparam p[g] = 0.5 in [0, 1]\ncompartments X = 1\n"
        f"observe y[i] ~ binomial({column}, p[i])"
    )
    long = {"t": [1, 1, 2, 2], "g": list("abab"), "y": [1, 30, 3, 50], "tested": [10, 40, 30, 60]}
    wide = {"t": [1, 2], "y[a]": [1, 3], "y[b]": [30, 50], "tested[a]": [10, 30], "tested[b]": [40, 60]}
    for data in (long, wide):
        assert model.fit(data, "p[g]", **QUICK).estimates == pytest.approx(
            {"p[a]": 0.1, "p[b]": 0.8}, rel=1e-5
        )


def test_a_row_without_its_covariate_is_left_out(sera):
    fit = sera.fit(SURVEY | {"tested": [50, np.nan, 90, 20]}, "lam", **QUICK)
    assert fit.residuals["t"].tolist() == [3, 13, 15]
    assert "`tested` is empty" in fit.warnings[0].message


def test_refusals(sera):
    assert "out of 4" in failure_of(sera.fit, SURVEY | {"tested": [50, 4, 90, 20]}, "lam").message
    found = failure_of(sera.fit, {"t": [1, 2], "testd": [5, 5], "negative": [1, 1]}, "lam")
    assert (found.code, found.place.line) == ("E201", 5) and "`testd`" in found.hint
    found = failure_of(sera.forecast, SURVEY, "lam", ahead=5)
    assert found.code == "E605" and "`tested`" in found.message


@pytest.mark.parametrize(
    ("distribution", "words"),
    [
        ("binomial(50, lamb)", "did you mean `lam`"),
        ("poisson(infection)", "is a flow"),
        ("negbin(Z, k)", "param k"),
        ("poisson(y)", "own prediction"),
        ("poisson(delay(tested, 1))", "declare it"),
    ],
)
def test_a_slip_is_no_column(distribution, words):
    (found,) = diagnostics(f"{SERA}observe y ~ {distribution}")
    assert found.code == "E201" and words in found.hint


def test_a_column_has_no_past():
    (found,) = diagnostics(f"{SERA}observe y ~ poisson(tested * delay(tested, 1))")
    assert found.code == "E206"


def test_backticks_make_any_name_a_column():
    assert not diagnostics(f"{SERA}observe y ~ binomial(`s`, S)")
