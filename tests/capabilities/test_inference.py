"""Estimates of each allowed cell, from data that `reference.py` makes."""

import numpy as np
import pytest
from scipy import stats

import compartc
from capabilities.cells import covers
from capabilities.models import build
from capabilities.reference import END, STEP
from capabilities.trajectories import expected_compartments, names_of, with_faint_noise
from compartc.model.capabilities import NOISES, Feature, Operation, allows

BETA = 0.55
DAYS = np.arange(1, 31)
OBSERVED = "observe counts ~ normal(cases, 0.5)\nprior beta ~ uniform(0.3, 0.8)"


def counts(case, days=DAYS, beta=BETA):
    """Return the expected counts of these days, which begin with day 1."""
    return case.reference(beta=beta).run.cases(days)


@covers(Operation.FIT, every=8)
def test_a_fit_recovers_the_rate_that_made_the_data(features, tmp_path):
    if set(NOISES).intersection(features):
        check_a_fit_with_faint_noise(features, tmp_path)
        return
    case = build(features, more=OBSERVED)
    data = {"t": DAYS, "counts": counts(case)}
    fit = case.model(tmp_path).fit(data, {"beta": (0.45, 0.65)}, starts=2, backend="numpy", **case.arguments)
    assert fit.estimates["beta"] == pytest.approx(BETA, rel=1e-4)
    assert fit.log_likelihood == pytest.approx(len(DAYS) * stats.norm.logpdf(0, scale=0.5), abs=1e-2)


def check_a_fit_with_faint_noise(features, tmp_path):
    """The filter's fit is then that of the equations, but for the error of its steps."""
    case, options = case_and_options(features)
    data = {"t": DAYS, "counts": counts(case)}
    fit = case.model(tmp_path).fit(data, {"beta": (0.45, 0.65)}, starts=2, **options)
    slopes = (counts(case, beta=BETA + 0.005) - counts(case, beta=BETA - 0.005)) / 0.01
    assert fit.estimates["beta"] == pytest.approx(BETA, rel=0.01)
    assert np.ptp(fit.intervals["beta"]) == pytest.approx(1.96 / np.linalg.norm(slopes), rel=0.1)


def posterior_on_a_grid(case, data):
    """Return values of beta, their posterior probabilities, and the expected counts of each up to day 35."""
    slopes = (counts(case, beta=BETA + 0.005) - counts(case, beta=BETA - 0.005)) / 0.01
    betas = BETA + np.linspace(-5, 5, 31) * 0.5 / np.linalg.norm(slopes)
    means = np.array([counts(case, np.arange(1, 36), beta) for beta in betas])
    weights = np.exp(-0.5 * (((means[:, : len(DAYS)] - data["counts"]) / 0.5) ** 2).sum(axis=1))
    return betas, weights / weights.sum(), means


def case_and_options(features):
    """Return the case for a posterior. With noise that is too faint to see, a filter has the same one."""
    if not set(NOISES).intersection(features):
        case = build(features, more=OBSERVED)
        return case, case.arguments
    if not allows(Operation.FILTER, features):
        pytest.skip("a filter refuses this model")
    case = with_faint_noise(features, more=OBSERVED)
    return case, case.arguments | {"particles": 2, "dt": 1 / 32}


@covers(Operation.SAMPLE, every=0)
def test_the_posterior_is_that_on_a_grid(features, tmp_path):
    case, options = case_and_options(features)
    data = {"t": DAYS, "counts": counts(case)}
    draws = case.model(tmp_path).sample(data, samples=1000, **options)["beta"]
    betas, weights, _ = posterior_on_a_grid(case, data)
    mean = weights @ betas
    sd = np.sqrt(weights @ (betas - mean) ** 2)
    assert draws.mean() == pytest.approx(mean, abs=0.3 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.25)


@covers(Operation.FORECAST, every=0)
def test_a_forecast_goes_on_as_the_reference_does(features, tmp_path):
    case, options = case_and_options(features)
    data = {"t": DAYS, "counts": counts(case)}
    forecast = case.model(tmp_path).forecast(data, ahead=5, samples=1000, **options)
    medians = forecast["value"][np.asarray(forecast["output_type_id"], float) == 0.5]
    assert medians == pytest.approx(counts(case, np.arange(1, 36))[30:], abs=0.1)
    assert np.median(forecast.paths["value"].reshape(-1, 5), axis=0) == pytest.approx(medians, abs=0.1)


@covers(Operation.FILTER, every=8)
def test_a_filter_in_a_large_population_has_the_likelihood_of_the_equations(features, tmp_path):
    case = with_faint_noise(features, Operation.BINOMIAL, {"N": 10**9}, "observe counts ~ normal(cases, 3e6)")
    expected = counts(case, DAYS[:20])
    data = {"t": DAYS[:20], "counts": expected + 3e6}
    dt = STEP if case.has(Feature.DISCRETE) else 1 / 64
    options = {"method": "binomial", "dt": dt, "particles": 2, "backend": "numpy"}
    result = case.model(tmp_path).filter(data, {"beta": BETA}, **options, **case.arguments)
    assert result["cases"] == pytest.approx(expected, rel=0.03, abs=3e5)
    assert result.log_likelihood == pytest.approx(20 * stats.norm.logpdf(3e6, scale=3e6), abs=1.0)


@covers(Operation.KALMAN, every=6)
def test_a_kalman_filter_with_faint_noise_has_the_likelihood_of_the_equations(features, tmp_path):
    if not set(NOISES).intersection(features):
        features = (*features, Feature.NOISE)
    case = with_faint_noise(features, more=OBSERVED)
    expected = counts(case, DAYS[:20])
    data = {"t": DAYS[:20], "counts": expected + 0.5}
    options = {"filter": "kalman", "dt": 0.5, "backend": "numpy"}
    result = case.model(tmp_path).filter(data, {"beta": BETA}, **options, **case.arguments)
    if case.has(Feature.REPORTING_DELAY):  # its stages have the mean and the sd, and say so
        assert result["cases"] == pytest.approx(expected, abs=0.01 * expected.max())
        assert "W619" in [warning.code for warning in result.warnings]
        return
    assert result["cases"] == pytest.approx(expected, rel=2e-3)
    assert result.log_likelihood == pytest.approx(20 * stats.norm.logpdf(0.5, scale=0.5), abs=0.2)


@covers(Operation.ESTIMATE, every=4)
def test_one_step_estimates_recover_the_rate(features, tmp_path):
    case = build(features)
    times = np.arange(0, END, STEP if case.has(Feature.DISCRETE) else 0.05)
    states = expected_compartments(case, times, beta=BETA)
    groups = ["[young]", "[old]"] if case.has(Feature.STRATA) else [""]
    data = {
        name + group: states[:, k, j]
        for k, name in enumerate(names_of(case))
        for j, group in enumerate(groups)
    }
    result = case.model(tmp_path).estimate({"t": times} | data, "beta")
    is_sliding = case.has(Feature.THRESHOLD) and not case.has(Feature.DISCRETE)
    assert any("are left out" in warning.message for warning in result.warnings) == is_sliding
    assert result.estimates["beta"] == pytest.approx(BETA, rel=1e-6 if case.has(Feature.DISCRETE) else 2e-3)


@covers(Operation.TTEST, every=5)
def test_a_t_test_against_the_model_is_one_against_the_reference(features, tmp_path):
    case = build(features)
    model, reference = case.model(tmp_path), case.reference()
    noise = np.random.default_rng(1).normal(0.1, 1, len(DAYS))
    data = {"t": DAYS, "seen": reference.run.known(DAYS) + noise, "ratio": reference.r0() + noise / 10}
    expected = stats.ttest_ind(data["seen"], reference.run.known(DAYS), equal_var=False).statistic
    assert compartc.ttest(data, "seen", "known", model=model).statistic == pytest.approx(expected, abs=1e-5)
    expected = stats.ttest_1samp(noise, 0).statistic
    assert compartc.ttest(data, "ratio", "R0", model=model).statistic == pytest.approx(expected, abs=1e-3)
