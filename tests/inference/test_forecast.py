"""Forecasts, backtests and rates that vary."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import failure_of

import compartc
from compartc.inference.fitting.likelihood import Likelihood
from compartc.inference.forecasting.scores import LEVELS, interval_score
from inference.calibration import SPEC, case, means, p_of_distances

STEADY = """
time 0 to 400 from 2021-01-01
param a = 1
compartments X
-> X : a as arrival
observe y ~ poisson(incidence(arrival))
prior a ~ gamma(3, 2)
"""


def weekly(counts):
    return {"date": np.datetime64("2021-01-09") + 7 * np.arange(len(counts)), "y": counts}


def test_against_the_negative_binomial():
    found = compartc.loads(STEADY).forecast(weekly([20, 31, 25]), ahead=15)
    exact = stats.nbinom(3 + 76, 23 / 30).ppf(LEVELS)
    assert_allclose(found["value"].reshape(2, -1), [exact, exact], atol=1)
    first = {name: str(found[name][23]) for name in found.columns[:-1]}
    assert first == {
        "reference_date": "2021-01-23",
        "target": "y",
        "horizon": "2",
        "target_end_date": "2021-02-06",
        "output_type": "quantile",
        "output_type_id": "0.01",
    }


def test_months_keep_their_lengths():
    data = {"month": ["2021-11", "2021-12"], "y": [30_000, 31_000]}
    found = compartc.loads(STEADY).forecast(data, ahead=62)
    assert found["target_end_date"][::23].astype(str).tolist() == ["2022-01-31", "2022-02-28"]
    assert_allclose(found["value"][11::23], np.array([31, 28]) * 61_003 / 63, rtol=1e-3)


def test_quarters_keep_their_ends():
    data = {"date": ["2021-06-30", "2021-09-30", "2021-12-31"], "y": [91, 92, 92]}
    found = compartc.loads(STEADY).forecast(data, ahead=200, samples=200)
    assert found["target_end_date"][::23].astype(str).tolist() == ["2022-03-31", "2022-06-30"]


def test_ahead_is_a_time():
    assert "28" in failure_of(compartc.loads(STEADY).forecast, weekly([20, 31]), ahead=4).hint


def test_the_interval_score_as_it_is_defined():
    quantiles, observed = stats.norm.ppf(LEVELS)[:, None], np.array([1.3])
    total = abs(observed - quantiles[11]) / 2
    for alpha, low, high in zip(2 * LEVELS[:11], quantiles, quantiles[::-1], strict=False):
        total += (
            alpha
            / 2
            * (high - low + 2 / alpha * (np.maximum(low - observed, 0) + np.maximum(observed - high, 0)))
        )
    assert interval_score(quantiles, observed) == pytest.approx(total / 11.5)


def test_a_backtest_sees_no_future():
    found = compartc.loads(STEADY).forecast(weekly([20] * 4 + [200] * 4), ahead=7, backtest=True, origins=2)
    assert found.backtest["reference_date"].astype(str).tolist() == ["2021-01-30", "2021-02-20"]
    assert_allclose(found.backtest["median"], [83 / 30 * 7, 683 / 51 * 7], atol=1.5)
    assert found.scores["y"]["coverage_90"] == 0 and found.scores["y"]["relative_wis"] > 1
    assert "as badly as the baseline" in found.warnings[-1].message


@pytest.fixture(scope="module", params=[(8, False), (3, True)], ids=["constant", "varying"])
def cases(request):
    count, varies = request.param
    return [case(seed, varies) for seed in range(count)]


def test_calibration(cases):
    assert p_of_distances(cases) > 0.005
    assert all(x.has_converged for x in cases) and np.mean([x.is_covered for x in cases]) >= 0.5


@pytest.mark.parametrize(
    ("width", "shift"), [(0.5, 1), (2.5, 1), (1, 1.3)], ids=["narrow", "wide", "displaced"]
)
def test_calibration_fails_on_wrong_draws(cases, width, shift):
    def spoilt(draws):
        centre = np.exp(np.log(draws).mean(axis=0))
        return shift * centre * (draws / centre) ** width

    assert p_of_distances([x._replace(draws=spoilt(x.draws)) for x in cases]) < 0.005


@pytest.mark.slow
def test_calibration_fails_if_the_data_are_counted_four_times(monkeypatch):
    heights = Likelihood.heights
    monkeypatch.setattr(Likelihood, "heights", lambda self, values: 4 * heights(self, values))
    assert p_of_distances([case(seed, False) for seed in range(8)]) < 0.005


def test_a_known_rt_is_recovered():
    def rate(t):
        return 0.35 + 0.15 * np.tanh((16 - t) / 4)

    mean, model, covered = means(60, rate), compartc.loads(SPEC), []
    for random in map(np.random.default_rng, range(3)):  # one curve's misses come in runs
        data = {"t": np.arange(35) + 1, "cases": random.poisson(random.gamma(100, mean / 100))}
        fit = model.fit(data, varying="beta", every=7)
        truth = rate(fit["t"] + 0.5) / 0.2 * (1 - np.append(0, mean.cumsum()) / 1e5)
        covered.append((fit["Rt_low"] <= truth) & (truth <= fit["Rt_high"]))
    assert np.mean(covered) >= 0.9
    assert np.median(fit["Rt_high"] / fit["Rt_low"]) < 1.4
    assert_allclose(-np.diff(model.simulate(schedule=fit, until=35)["S"]), fit.residuals["fitted"], rtol=1e-5)


def test_a_varying_rate_is_not_reported_as_a_schedule():
    data = {"t": np.arange(35) + 1, "cases": np.rint(means(60, lambda t: 0.35 + 0 * t))}
    posterior = compartc.loads(SPEC).sample(data, varying="beta", every=14, samples=200)
    assert np.median(posterior["R0"]) == pytest.approx(0.35 / 0.2, rel=0.15)
    assert "W305" not in [x.code for x in posterior.warnings]


def test_a_missing_row_is_not_closed_up():
    from compartc.inference.forecasting.scores import LEVELS, baseline

    t = 7.0 * np.array([0, 1, 2, 4, 5, 6, 7])
    # On a straight line, every change over h rows is 70 h.
    for lag, pairs in ((1, 5), (2, 4)):
        spread = np.quantile([-70 * lag] * pairs + [0] + [70 * lag] * pairs, LEVELS)
        assert_allclose(baseline(t, 10 * t, t[-1:] + 7 * lag)[:, 0], 490 + spread)
    steady = compartc.loads("param a = 1\ncompartments X\n-> X : a\nobserve y ~ poisson(X)")
    data = {"t": [1, 2, 3, 4, 5, 6, 7], "y": [2, 5, 6, 8, 9, np.nan, 15]}
    past = steady.forecast(data, "a", ahead=2, backtest=True, origins=2, samples=300).backtest
    assert past["horizon"].tolist() == (past["target_end_t"] - past["reference_t"]).tolist() == [1, 2]
