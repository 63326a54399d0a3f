"""Fits, posteriors and forecasts by the Kalman filter, against closed forms and known truths."""

import json

import numpy as np
import pytest
from scipy import optimize, stats

import compartc
from compartc.inference.bayes.importance import importance_sample
from compartc.inference.kalman import likelihood, residuals
from compartc.runtime.kalman import state
from inference.test_kalman import COUNTS, SIRS, WEEKS, load, places, weekly_counts  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")

LEVEL = """
time 0 to 40
param level = 1, sd = 1
compartments X = 1
X -> @ 0.01
noise u ~ ou(sd, 5)
observe y ~ normal(level + u, 0.5)
"""
TIMES = np.arange(1.0, 41)


def covariance(sd, times=TIMES):
    return sd**2 * np.exp(-np.abs(times[:, None] - times) / 5) + 0.25 * np.eye(len(times))


VALUES = 3 + np.linalg.cholesky(covariance(1.2)) @ np.random.default_rng(2).standard_normal(len(TIMES))
DATA = {"t": TIMES, "y": VALUES}


def log_likelihood(level, sd):
    return stats.multivariate_normal.logpdf(VALUES - level, cov=covariance(sd))


def quantiles(forecast, level):
    return forecast["value"][np.asarray(forecast["output_type_id"], float) == level]


@pytest.fixture(params=["cheap", "costly"])
def is_costly(request, monkeypatch):
    if request.param == "costly":
        monkeypatch.setattr(likelihood, "_MOST_WORK_IF_CHEAP", 0)
    return request.param == "costly"


@pytest.mark.slow
def test_a_fit_has_the_maximum_and_the_intervals_of_the_closed_form(load, is_costly):  # noqa: F811
    fit = load(LEVEL).fit(DATA, ["level", "sd"], filter="kalman")
    best = optimize.minimize(lambda x: -log_likelihood(*x), [3, 1], method="Nelder-Mead", tol=1e-9)
    assert list(fit.estimates.values()) == pytest.approx(best.x, rel=0.04 if is_costly else 1e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.03 if is_costly else 1e-3)
    for sd in fit.intervals["sd"]:
        highest = optimize.minimize_scalar(lambda level, sd=sd: -log_likelihood(level, sd))
        assert highest.fun - best.fun == pytest.approx(1.92, abs=0.8 if is_costly else 5e-3)
    assert fit.filter["intervals"] == ("wald" if is_costly else "profile")


@pytest.mark.slow
def test_the_posterior_is_that_on_a_grid(load, is_costly):  # noqa: F811
    model = load(LEVEL + "prior level ~ normal(0, 5)\nprior sd ~ lognormal(1, 0.5)")
    posterior = model.sample(DATA, filter="kalman")
    levels, sds = np.linspace(-1, 7, 81), np.linspace(0.3, 3.5, 65)
    logs = np.array([log_likelihood(levels[:, None], sd) for sd in sds])
    weights = np.exp(logs) * stats.norm.pdf(levels, 0, 5) * stats.lognorm.pdf(sds, 0.5)[:, None]
    for name, grid, marginal in (("level", levels, weights.sum(axis=0)), ("sd", sds, weights.sum(axis=1))):
        mean = np.average(grid, weights=marginal)
        sd = np.sqrt(np.average((grid - mean) ** 2, weights=marginal))
        assert posterior[name].mean() == pytest.approx(mean, abs=0.12 * sd)
        assert posterior[name].std() == pytest.approx(sd, rel=0.1)
    assert posterior.converged
    assert posterior.to_dict()["filter"]["sampler"] == ("importance" if is_costly else "chains")


@pytest.mark.slow
@pytest.mark.parametrize("prior_sd", [0, 5])
def test_a_forecast_has_the_normal_quantiles_with_the_uncertainty_of_the_level(load, prior_sd):  # noqa: F811
    model = load(LEVEL + (f"prior level ~ normal(0, {prior_sd})" if prior_sd else ""))
    known = 8
    forecast = model.forecast({x: v[:known] for x, v in DATA.items()}, ahead=12, filter="kalman")
    joint, mean = covariance(1.0, TIMES[: known + 12]) + prior_sd**2, 0.0 if prior_sd else 1.0
    gain = np.linalg.solve(joint[:known, :known], joint[:known, known:]).T
    centre = mean + gain @ (VALUES[:known] - mean)
    spread = np.sqrt((joint[known:, known:] - gain @ joint[:known, known:]).diagonal())
    for level in (0.05, 0.5, 0.95):
        assert quantiles(forecast, level) == pytest.approx(stats.norm.ppf(level, centre, spread), abs=0.13)


@pytest.mark.slow
def test_a_forecast_of_counts_agrees_with_that_of_the_particle_filter(load):  # noqa: F811
    model = load(SIRS.replace(", Rt", "") + COUNTS + "\nat 90: beta = 0.25")
    data = {"t": WEEKS[:12], "cases": weekly_counts(model)[1][:12]}
    kalman = model.forecast(data, ahead=28, filter="kalman")
    particles = model.forecast(data, ahead=28, particles=1000, dt=0.25)
    for level in (0.05, 0.5, 0.95):
        assert quantiles(kalman, level) == pytest.approx(quantiles(particles, level), rel=0.08)


@pytest.mark.slow
def test_heavy_tailed_errors_give_a_forecast_heavy_tails(load):  # noqa: F811
    model = load(LEVEL.replace("level + u, 0.5", "level + u / 100, sd") + "prior sd ~ lognormal(1, 1)")
    data = {"t": np.arange(1, 401) / 10, "y": 1 + stats.t.rvs(4, size=400, random_state=1)}
    forecast = model.forecast(data, ahead=0.1, filter="kalman", samples=1000)
    for level in (0.01, 0.25, 0.75, 0.99):  # a normal forecast of this variance has 3.3 and 0.95
        assert quantiles(forecast, level) - 1 == pytest.approx(stats.t.ppf(level, 4), rel=0.15)
    assert forecast.to_dict()["filter"]["student_freedom"] < 6


@pytest.mark.slow
def test_many_places_get_the_kalman_filter_and_one_answer_on_any_threads(load, monkeypatch):  # noqa: F811
    monkeypatch.setattr("compartc.inference.kalman.filter._LEAST_WORK_FOR_THREADS", 0)
    monkeypatch.setattr(likelihood, "_MOST_WORK_IF_CHEAP", 0)
    model, _, data = places(load, 12, seed=3)
    estimate = {"beta": (0.1, 0.6), "sd": (0.01, 0.3), "common": (0.01, 0.5)}
    past = {name: column[:16] for name, column in data.items()}
    one, three = (model.forecast(past, estimate, ahead=28, threads=x) for x in (1, 3))
    assert np.array_equal(one["value"], three["value"]) and one.converged
    fields = one.to_dict()
    assert fields["filter"]["kind"] == "kalman" and fields["filter"]["student_freedom"] is None
    assert fields["r0"] is None and "no findings" in fields["filter"]["note"]
    came = np.concatenate([column[16:] for name, column in data.items() if name != "t"])
    assert np.mean((quantiles(one, 0.05) <= came) & (came <= quantiles(one, 0.95))) > 0.75
    fit = model.fit(data, estimate)
    for name, truth in {"beta": 0.3, "sd": 0.05, "common": 0.1}.items():
        assert fit.intervals[name][0] < truth < fit.intervals[name][1] < 2.5 * truth
    assert model.filter(past, particles=20, dt=1).filter["kind"] == "particle"


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", ["fit --estimate level", "sample", "forecast --ahead 3 --backtest --origins 2"]
)
def test_each_command_says_that_it_approximates(load, cli, tmp_path, command):  # noqa: F811
    load(LEVEL + "prior level ~ normal(0, 5)")
    (tmp_path / "data.csv").write_text(
        "t,y\n" + "".join(f"{t},{y}\n" for t, y in zip(TIMES, VALUES, strict=True))
    )
    name, *more = command.split()
    words = [name, str(tmp_path / "model.comp"), str(tmp_path / "data.csv"), "--filter", "kalman", *more]
    code, out, err = cli(*words)
    assert code == 0 and "approximation" in out + err
    assert json.loads(cli(*words, "--json")[1])["filter"]["approximate"]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "passes"), [("fit", 80), ("sample", 150)])
def test_ctrl_c_keeps_what_has_been_found(load, monkeypatch, method, passes):  # noqa: F811
    monkeypatch.setattr(likelihood, "_MOST_WORK_IF_CHEAP", 0 if method == "sample" else 1e9)
    heights = likelihood.KalmanLikelihood._each

    def interrupted(self, values, read):
        if self.passes > passes:
            raise KeyboardInterrupt
        return heights(self, values, read)

    monkeypatch.setattr(likelihood.KalmanLikelihood, "_each", interrupted)
    with pytest.raises(compartc.Interrupted) as caught:
        getattr(load(LEVEL), method)(
            DATA, {"level": (0, 9)}, starts=1 if method == "sample" else 2, filter="kalman"
        )
    assert caught.value.results.to_dict()["partial"]


@pytest.mark.parametrize(("freedom", "least", "most"), [(np.inf, np.inf, np.inf), (5, 4.3, 6)])
def test_tails_are_estimated_and_normal_errors_get_none(freedom, least, most):
    terms = np.zeros((5000, state.TERM_WIDTH))
    terms[:, state.TERM_ERROR] = 0.8 * stats.t.rvs(freedom, size=len(terms), random_state=1)
    terms[0, state.TERM_ERROR] = 100
    assert least <= residuals.student_freedom(terms) <= most


def test_importance_sampling_corrects_a_poor_approximation():
    target = stats.gamma(8)
    generator = np.random.default_rng(1)
    draws = importance_sample(
        lambda x: target.logpdf(x[:, 0]), np.array([6.0]), 4 * np.eye(1), 3000, 9000, generator
    )
    values = draws.resampled(4000, generator)[:, 0]
    assert draws.ess >= 3000 and draws.pareto_k < 0.7
    assert np.quantile(values, [0.05, 0.5, 0.95]) == pytest.approx(target.ppf([0.05, 0.5, 0.95]), abs=0.3)
