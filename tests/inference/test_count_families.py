"""`betabinomial` and `roundednormal`, for weekly counts in strata, against SciPy on a closed form."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import failure_of

import compartc

SPEC = """
time 0 to 140
index age = young, old
param p = 0.4 in [0, 1], k = 10, size[age] = [40, 10]
compartments X[age]
-> X[a] : size[a] as onset
observe y[a] ~ {}
prior p ~ beta(1, 1)
prior k ~ lognormal(10, 1)
"""
T = np.arange(7, 141, 7)
ONSETS = np.array([[280], [70]])


def beta_binomial(p, k):
    return stats.betabinom(ONSETS, k * p, k * (1 - p))


def log_beta_binomial(y, p, k):
    return beta_binomial(p, k).logpmf(y)


@np.errstate(divide="ignore")
def log_rounded_normal(y, p, k):
    normal = stats.norm(p * ONSETS, np.sqrt(k * p * ONSETS))
    return np.log(normal.cdf(y + 0.5) - np.where(y > 0, normal.cdf(y - 0.5), 0))


@pytest.mark.parametrize(
    ("written", "log_density"),
    [
        ("betabinomial(incidence(onset[a]), p, k)", log_beta_binomial),
        ("roundednormal(p * incidence(onset[a]), sqrt(k * p * incidence(onset[a])))", log_rounded_normal),
    ],
)
def test_fit_sample_and_forecast(written, log_density):
    y = beta_binomial(0.2, 8).rvs((2, len(T)), random_state=1)
    y[1, 3] = 0
    data = {"t": T, "y[young]": y[0], "y[old]": y[1]}
    model = compartc.loads(SPEC.format(written))

    best = optimize.minimize(lambda x: -log_density(y, *x).sum(), [0.2, 8], method="Nelder-Mead", tol=1e-9)
    fit = model.fit(data, ["p", "k"])
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    assert list(fit.estimates.values()) == pytest.approx(best.x, rel=1e-3)
    assert not fit.warnings

    p, k = (x.reshape(-1, 1, 1) for x in np.meshgrid(np.linspace(0.1, 0.35, 40), np.linspace(3, 40, 60)))
    weights = np.exp(log_density(y, p, k).sum(axis=(1, 2))) * stats.lognorm.pdf(k.ravel(), 1, scale=10)
    weights /= weights.sum()
    forecast = model.forecast(data, ahead=7)
    for name, grid in {"p": p, "k": k}.items():
        found = forecast.posterior.summary[name]
        assert found["mean"] == pytest.approx(weights @ grid.ravel(), abs=0.1 * found["sd"])
    cdf = np.cumsum(weights @ np.exp(log_density(np.arange(71), p, k)[:, 1]))
    is_old = forecast["target"] == "y[old]"
    expected = np.searchsorted(cdf, forecast["output_type_id"][is_old])
    assert np.abs(forecast["value"][is_old] - expected).max() <= 1


def test_a_rounded_normal_is_fitted_through_rows_whose_sd_is_zero():
    spec = "param a = 1\ncompartments X\n-> X : if t > 2 then a else 0\nobserve y ~ roundednormal(X, sqrt(X))"
    y, exposure = np.array([0, 0, 4, 11, 14]), np.arange(1, 4)

    def cost(a):
        normal = stats.norm(a * exposure, np.sqrt(a * exposure))
        return -np.log(normal.cdf(y[2:] + 0.5) - normal.cdf(y[2:] - 0.5)).sum()

    best = optimize.minimize_scalar(cost, bounds=(2, 9))
    fit = compartc.loads(spec).fit({"t": [1, 2, 3, 4, 5], "y": y}, "a")
    assert [fit.estimates["a"], fit.log_likelihood] == pytest.approx([best.x, -best.fun], rel=1e-4)


def test_a_beta_binomial_refuses_more_than_its_column_of_trials():
    model = compartc.loads(
        "param a = 1\ncompartments X = 1\nX -> @ a\nobserve y ~ betabinomial(tested, X, 9)"
    )
    failure = failure_of(model.fit, {"t": [1, 2, 3], "y": [3, 9, 1], "tested": [8, 8, 8]}, "a")
    assert "cannot give 9 out of 8" in failure.message
