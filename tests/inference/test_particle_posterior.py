"""Posteriors and forecasts of stochastic models, against the forward algorithm and a Kalman filter."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from support import failure_of

import compartc
from compartc.inference.bayes import warm_up
from compartc.inference.bayes.particle_chains import ParticleChains
from compartc.inference.filtering import paths
from compartc.inference.filtering.particle_filter import ParticleFilter
from compartc.inference.forecasting.scores import LEVELS
from inference import forward
from inference.forward import DAYS, INFECTIONS, PREVALENCE, of_infections, of_prevalence

SEEN = "observe seen ~ negbin(0.8 * I, 5)\n"
CASES = "observe cases ~ binomial(incidence(infection), 0.7)\n"
PRIOR = "prior beta ~ lognormal(1.2, 0.4)\n"
STEPS = {"method": "binomial", "dt": 0.25}
RISING = [5, 10, 14, 11]
EARLY = {"t": DAYS[:4], "seen": RISING}
BETAS = 1.2 * np.exp(0.4 * np.linspace(-4, 4, 15))
BETA_PRIOR = stats.norm.pdf(np.linspace(-4, 4, 15))
COUNTS = np.arange(150)


@functools.cache
def step(beta, gamma=0.5):
    return forward.transitions(beta=beta, gamma=gamma, dt=0.25)


def on_grid(matrices_of, grid=BETAS, prior=BETA_PRIOR, first_of=lambda _: None):
    """Return the posterior on a grid, the last filtered distribution at each point, and the evidence."""
    passes = [forward.forward(matrices_of(x), first_of(x)) for x in grid]
    weights = prior * np.exp([shares.sum() for shares, _ in passes])
    return weights / weights.sum(), np.array([states[-1] for _, states in passes]), weights.sum()


def of_early_rows(beta, without=None):
    return [step(beta) * (1 if k == without else of_prevalence(x)) for k, x in enumerate(RISING)]


def assert_has_moments(draws, grid, weights):
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    assert np.mean(draws) == pytest.approx(mean, abs=0.13 * sd)
    assert np.std(draws) == pytest.approx(sd, rel=0.1)


def assert_has_quantiles(quantiles, probabilities, tolerance=0.025):
    """Check quantiles of counts against the probability of each count from 0."""
    cdf, quantiles = np.append(0, np.cumsum(probabilities)), np.asarray(quantiles).astype(int)
    assert (cdf[quantiles + 1] > LEVELS - tolerance).all()
    assert (cdf[quantiles] < LEVELS + tolerance).all()


def by_horizon(forecast):
    return np.reshape(forecast["value"], (-1, len(LEVELS)))


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.fixture(scope="module")
def early():
    return compartc.loads(forward.SPEC + SEEN + PRIOR).forecast(EARLY, ahead=3, **STEPS)


def test_the_posterior_is_that_of_the_forward_algorithm(early):
    assert early.converged
    assert not early.warnings
    assert_has_moments(early.posterior["beta"], BETAS, on_grid(of_early_rows)[0])
    assert len(early.posterior["beta"]) == 4000
    assert_allclose(early.posterior["R0"], early.posterior["beta"] / 0.5)
    used = early.to_dict()["filter"]
    assert used.keys() == {"kind", "method", "dt", "particles", "log_likelihood_sd", "acceptance"}
    assert 0.1 < used["log_likelihood_sd"] < 1.3
    assert used["acceptance"] > 0.35


def test_the_forecast_is_that_of_the_forward_algorithm(early):
    weights, states, _ = on_grid(of_early_rows)
    for quantiles in by_horizon(early):
        states = np.array([x @ step(beta) for x, beta in zip(states, BETAS, strict=True)])
        assert_has_quantiles(quantiles, of_prevalence(COUNTS[:, None]) @ (weights @ states))


def test_the_pointwise_log_likelihood_gives_the_exact_leave_one_out(early):
    logs = early.posterior.to_arviz().log_likelihood["observed"].to_numpy().reshape(-1, 4)
    by_importance = np.log(len(logs)) - special.logsumexp(-logs, axis=0)
    evidence = on_grid(of_early_rows)[2]
    exact = [np.log(evidence / on_grid(functools.partial(of_early_rows, without=k))[2]) for k in range(3)]
    # Without the last row the outbreak may have ended, which no path that explains it has.
    assert_allclose(by_importance[:3], exact, atol=0.12)


def test_a_forecast_of_given_values_says_what_it_lacks():
    data = {"t": DAYS[:3], "cases": INFECTIONS[:3]}
    forecast = compartc.loads(forward.SPEC + CASES).forecast(data, ahead=2, **STEPS)
    state = forward.forward(step(1.5) * of_infections(x) for x in INFECTIONS[:3])[1][-1]
    for quantiles in by_horizon(forecast):
        new = np.bincount(forward.NEW.ravel(), (state[:, None] * step(1.5)).ravel())
        assert_has_quantiles(quantiles, stats.binom.pmf(COUNTS[:, None], np.arange(len(new)), 0.7) @ new)
        state = state @ step(1.5)
    assert forecast.posterior is None
    assert codes(forecast) == ["W601"]
    assert "uncertainty of the values is missing" in forecast.warnings[0].message


def test_pruning_the_genealogy_changes_no_path(monkeypatch):
    model, data = compartc.loads(forward.SPEC + CASES), {"t": DAYS, "cases": INFECTIONS}
    options = {"ahead": 2, "particles": 200, "samples": 100, **STEPS}
    whole = model.forecast(data, **options)._forecast.posterior.prediction.table
    monkeypatch.setattr(paths, "_LEAST_PRUNED", 1)
    assert_array_equal(
        model.forecast(data, **options)._forecast.posterior.prediction.table["fitted"], whole["fitted"]
    )


@pytest.mark.slow
def test_two_unknowns_from_a_poor_guess():
    data = {"t": DAYS, "cases": INFECTIONS}
    model = compartc.loads(forward.SPEC + CASES + PRIOR + "prior gamma ~ lognormal(0.5, 0.4)")
    posterior = model.sample(data, params={"beta": 0.4, "gamma": 2}, **STEPS)
    grid = np.array([(beta, gamma) for beta in BETAS for gamma in BETAS[::2] / 2.4])
    prior = np.outer(BETA_PRIOR, BETA_PRIOR[::2]).ravel()
    seen = [of_infections(x) for x in INFECTIONS]

    def matrices(point):
        matrix = step.__wrapped__(*point)
        return [matrix * x for x in seen]

    weights = on_grid(matrices, grid, prior)[0]
    assert posterior.converged
    assert_has_moments(np.log(posterior["beta"]), np.log(grid[:, 0]), weights)
    assert_has_moments(np.log(posterior["gamma"]), np.log(grid[:, 1]), weights)


@pytest.mark.slow
def test_the_warm_up_finds_its_way_from_where_every_filter_dies(monkeypatch):
    def no_modes(*_):
        raise compartc.CompartcError()

    monkeypatch.setattr(warm_up, "search_modes", no_modes)
    spec = forward.SPEC + CASES + "prior beta ~ lognormal(0.02, 0.5)"
    posterior = compartc.loads(spec).sample({"t": DAYS, "cases": INFECTIONS}, samples=2000, **STEPS)
    betas, seen = np.geomspace(0.15, 2, 16), [of_infections(x) for x in INFECTIONS]
    prior = stats.norm.pdf(np.log(betas / 0.02) / 0.5)
    weights = on_grid(lambda beta: [step(beta) * x for x in seen], betas, prior)[0]
    assert_has_moments(posterior["beta"], betas, weights)


@pytest.mark.slow
def test_too_few_particles_are_warned_of_and_leave_the_draws_exact():
    model = compartc.loads(forward.SPEC + CASES + PRIOR)
    posterior = model.sample({"t": DAYS, "cases": INFECTIONS}, particles=3, **STEPS)
    seen = [of_infections(x) for x in INFECTIONS]
    assert_has_moments(posterior["beta"], BETAS, on_grid(lambda beta: [step(beta) * x for x in seen])[0])
    assert "the chains stick" in next(x.message for x in posterior.warnings if x.code == "W615")


@pytest.mark.slow
def test_exact_jumps():
    posterior = compartc.loads(forward.SPEC + SEEN + PRIOR).sample(EARLY, filter="particle")
    assert posterior.to_dict()["filter"]["method"] == "ssa"

    def matrices(beta):
        jumps = forward.transitions(beta=beta)
        return [jumps * of_prevalence(x) for x in RISING]

    assert_has_moments(posterior["beta"], BETAS, on_grid(matrices)[0])


@pytest.mark.slow
def test_an_initial_count_is_estimated_and_its_draws_run():
    spec = forward.SPEC.replace("S = 28, I = 2", "S = 30 - I0, I = I0") + "param I0 = 3\n"
    model = compartc.loads(spec + SEEN + "prior I0 ~ uniform(2, 7)")
    posterior = model.sample(EARLY, **STEPS)
    grid = np.linspace(2.05, 6.95, 50)

    def first(count):
        low = int(count)
        return (low + 1 - count) * forward.start(30 - low, low) + (count - low) * forward.start(
            29 - low, low + 1
        )

    matrices = of_early_rows(1.5)
    assert_has_moments(posterior["I0"], grid, on_grid(lambda _: matrices, grid, 1.0, first)[0])
    runs = model.ensemble(draws=posterior, method="ssa", seed=1, until=1)
    assert_array_equal(runs["S"][:, 0] + runs["I"][:, 0], 30)
    assert np.abs(runs["I"][:, 0] - posterior["I0"]).max() < 1
    assert runs["I"][:, 0].mean() == pytest.approx(posterior["I0"].mean(), abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("is_scheduled", [False, True])
def test_a_change_that_comes_in_the_data_and_one_that_comes_after(is_scheduled):
    events = "" if is_scheduled else "at 2: gamma = 0.2\nat 5: gamma = 1.5\n"
    schedule = {"t": [0, 2, 5], "gamma": [0.5, 0.2, 1.5]} if is_scheduled else None
    model = compartc.loads(forward.SPEC + SEEN + PRIOR + events)
    forecast = model.forecast(EARLY, ahead=2, schedule=schedule, **STEPS)
    rows = list(zip([0.5, 0.5, 0.2, 0.2], RISING, strict=True))
    weights, states, _ = on_grid(lambda beta: [step(beta, gamma) * of_prevalence(x) for gamma, x in rows])
    assert_has_moments(forecast.posterior["beta"], BETAS, weights)
    states = np.array([x @ step(beta, 0.2) @ step(beta, 1.5) for x, beta in zip(states, BETAS, strict=True)])
    assert_has_quantiles(by_horizon(forecast)[1], of_prevalence(COUNTS[:, None]) @ (weights @ states))


@pytest.mark.slow
def test_strata_have_their_own_values_and_forecasts():
    spec = """
    time 0 to 10
    index town = a, b
    compartments S[town] = 28, I[town] = 2, R[town]
    param beta[town] = 1.5
    S[x] -> I[x] : beta[x] * S[x] * I[x] / 30
    I[x] -> R[x] @ 0.5
    observe seen[x in town] ~ negbin(0.8 * I[x], 5)
    """
    counts = {"a": RISING, "b": [1, 1, 0, 2]}
    data = {"t": DAYS[:4]} | {f"seen[{town}]": x for town, x in counts.items()}
    forecast = compartc.loads(spec + PRIOR).forecast(data, ahead=1, **STEPS)
    for (town, rows), quantiles in zip(counts.items(), by_horizon(forecast), strict=True):
        weights, states, _ = on_grid(lambda beta, rows=rows: [step(beta) * of_prevalence(x) for x in rows])
        assert_has_moments(forecast.posterior[f"beta[{town}]"], BETAS, weights)
        states = np.array([x @ step(beta) for x, beta in zip(states, BETAS, strict=True)])
        assert_has_quantiles(quantiles, of_prevalence(COUNTS[:, None]) @ (weights @ states))


OUTBREAK = """
time 0 to 14
param beta = 2.6, gamma = 1, delta = 0.47, N = 763
compartments S = N - 1, I = 1, B, R
S -> I @ beta * I / N
I -> B @ gamma
B -> R @ delta
observe in_bed ~ poisson(B)
prior beta ~ lognormal(2, 0.7)
prior gamma ~ lognormal(0.7, 0.7)
prior delta ~ lognormal(0.7, 0.7)
"""
LINEAR = """
time 0 to 30
compartments X = 1
param level = 1, sd = 0.3
noise u ~ ou(sd, 4)
X -> @ 0.1
observe y ~ normal(level + u, 0.5)
prior level ~ normal(0, 2)
"""


@pytest.mark.slow
def test_a_linear_gaussian_model_has_its_closed_form():
    t = np.arange(1.0, 23)
    correlation = np.exp(-np.abs(t[:, None] - t) / 4)
    y = np.random.default_rng(2).multivariate_normal(np.full(22, 1.0), correlation + 0.25 * np.eye(22))[:20]
    model = compartc.loads(LINEAR + "prior sd ~ lognormal(0.7, 0.6)")
    forecast = model.forecast({"t": t[:20], "y": y}, ahead=2, dt=0.25)
    sds = 0.7 * np.exp(0.6 * np.linspace(-4, 4, 81))
    # With the level integrated out, all 22 values are jointly normal.
    joint = sds[:, None, None] ** 2 * correlation + 0.25 * np.eye(22) + 4
    weights = stats.norm.pdf(np.linspace(-4, 4, 81))
    weights *= [stats.multivariate_normal.pdf(y, cov=x[:20, :20]) for x in joint]
    weights /= weights.sum()
    assert forecast.converged
    assert_has_moments(forecast.posterior["sd"], sds, weights)
    gains = np.linalg.solve(joint[:, :20, :20], joint[:, :20, 20:])
    means, variances = y @ gains, joint[:, [20, 21], [20, 21]] - (gains * joint[:, :20, 20:]).sum(axis=1)
    for k, quantiles in enumerate(by_horizon(forecast)):
        cdf = stats.norm.cdf(quantiles[:, None], means[:, k], np.sqrt(variances[:, k])) @ weights
        assert_allclose(cdf, LEVELS, atol=0.02)


@pytest.mark.slow
def test_a_noise_needs_no_prior_if_the_data_bound_it_and_a_dispersion_does():
    y = np.random.default_rng(1).normal(1, 1.2, 12)
    posterior = compartc.loads(LINEAR).sample({"t": np.arange(1, 13) * 2, "y": y}, "sd", samples=500, dt=0.5)
    assert 0.4 < posterior.summary["sd"]["quantiles"]["0.5"] < 2
    model = compartc.loads(forward.SPEC + "param k = 5\nobserve seen ~ negbin(0.8 * I, k)")
    assert "improper" in failure_of(lambda: model.sample(EARLY, "k", **STEPS)).message


def test_a_row_that_no_values_explain_is_named():
    data = {"t": DAYS[:4], "cases": [2, 3, 40, 4]}
    model = compartc.loads(forward.SPEC + CASES + PRIOR)
    failure = failure_of(lambda: model.sample(data, **STEPS))
    assert failure.code == "E606"
    assert "`cases` = 40 at t = 3" in failure.message


@pytest.mark.slow
def test_data_that_no_affordable_number_of_particles_follows_are_refused(monkeypatch):
    monkeypatch.setattr(ParticleFilter, "most_particles", 200)
    model = compartc.loads(forward.SPEC + PRIOR + "observe seen ~ normal(I, 0.3)")
    failure = failure_of(model.sample, {"t": DAYS[:6], "seen": [3, 5, 26, 1, 12, 3]}, **STEPS)
    assert "even with 200 particles" in failure.message


@pytest.mark.slow
def test_the_reading_of_gaps_that_fits_best_is_chosen():
    data = {"t": [1, 2, 5, 6, 7], "cases": [2, 2, 14, 1, 0]}
    posterior = compartc.loads(forward.SPEC + CASES + PRIOR).sample(data, samples=500, **STEPS)
    assert any("`previous` fits best" in x.message for x in posterior.warnings)


@pytest.mark.slow
def test_a_seed_gives_the_same_on_any_number_of_threads():
    model = compartc.loads(forward.SPEC + SEEN + PRIOR)
    one, three = (model.forecast(EARLY, ahead=2, samples=500, threads=x, **STEPS) for x in (1, 3))
    assert_array_equal(one["value"], three["value"])
    assert_array_equal(one.posterior["beta"], three.posterior["beta"])
    assert not np.array_equal(
        one.posterior["beta"], model.sample(EARLY, samples=500, seed=1, **STEPS)["beta"]
    )


@pytest.mark.slow
def test_a_backtest_reads_nothing_after_its_origins():
    model = compartc.loads(forward.SPEC + SEEN + PRIOR)
    options = {"ahead": 2, "backtest": True, "origins": 2, "samples": 500, **STEPS}
    true, altered = (
        model.forecast({"t": DAYS, "seen": x}, **options) for x in (PREVALENCE, [*PREVALENCE[:8], 9, 9])
    )
    assert_array_equal(true.backtest["reference_t"], [4, 4, 8, 8])
    for column in ("low", "median", "high"):
        assert_array_equal(true.backtest[column], altered.backtest[column])
    assert true.scores["seen"]["wis"] < altered.scores["seen"]["wis"]


@pytest.mark.slow
def test_outbreaks_from_one_case_are_calibrated():
    model = compartc.loads(OUTBREAK)
    truth, days = np.log([2.6, 1, 0.47]), np.arange(1, 15)
    in_bed = model.ensemble(method="ssa", runs=20, seed=1, times=days)["B"]
    distances = []
    for seed, counts in enumerate(np.random.default_rng(0).poisson(in_bed[in_bed.max(axis=1) > 38][:6])):
        guess = {"beta": 2, "gamma": 0.7, "delta": 0.7}
        posterior = model.sample(
            {"t": days, "in_bed": counts}, params=guess, method="ssa", samples=1000, seed=seed
        )
        assert posterior.converged
        logs = np.log([posterior[name] for name in guess])
        miss = truth - logs.mean(axis=1)
        distances.append(miss @ np.linalg.solve(np.cov(logs), miss))
    # The priors are wide, so these squared Mahalanobis distances add up to about a chi-squared.
    assert 0.005 < stats.chi2.cdf(sum(distances), 3 * 6) < 0.995


@pytest.mark.slow
def test_values_at_which_a_population_explodes_do_not_stall_exact_jumps():
    spec = """
    param beta = 0.5
    compartments I = 5
    -> I : beta * I
    observe seen ~ binomial(I, 1)
    prior beta ~ gamma(1, 1)
    """
    counts, betas = np.array([5, 6, 8, 9, 12, 15, 17, 22, 26]), np.linspace(0.01, 0.6, 200)
    data = {"t": np.arange(1, 9), "seen": counts[1:]}
    forecast = compartc.loads(spec).forecast(data, ahead=8, method="ssa", samples=1000)
    # The births of a Yule process in a unit of time are negative binomial.
    likelihoods = stats.nbinom.pmf(np.diff(counts), counts[:-1], np.exp(-betas[:, None])).prod(axis=1)
    weights = likelihoods * np.exp(-betas) / (likelihoods @ np.exp(-betas))
    assert_has_moments(forecast.posterior["beta"], betas, weights)
    later = stats.nbinom.pmf(np.arange(3000)[:, None] - 26, 26, np.exp(-8 * betas)) @ weights
    assert_has_quantiles(by_horizon(forecast)[-1], later, 0.04)
    growing = compartc.loads(spec.replace("binomial(I, 1)", "negbin(I, 10)"))
    assert growing.forecast(data, ahead=8, method="ssa", samples=1000).converged


def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    take_step = ParticleChains._accept_or_reject

    def interrupted(self, *arguments):
        if len(self._history) == 40:
            raise KeyboardInterrupt
        take_step(self, *arguments)

    monkeypatch.setattr(ParticleChains, "_accept_or_reject", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        compartc.loads(forward.SPEC + SEEN + PRIOR).forecast(EARLY, ahead=2, **STEPS)
    forecast = caught.value.results
    assert len(forecast.posterior["beta"]) == 8 * 24
    assert (forecast.converged, forecast.to_dict()["partial"], codes(forecast)[0]) == (False, True, "W606")


@pytest.mark.parametrize(
    ("more", "options", "words"),
    [
        ("", {"varying": "beta", "every": 2, "method": "ssa"}, "noise u ~ walk(sd)"),
        (
            "",
            {"least_squares": True, "particles": 100},
            "`least_squares` does not work with a filter",
        ),
        ("", {"threads": 2}, "only a filter"),
        ("", {"method": "stiff", "particles": 100}, "needs a stochastic method"),
        ("", {"method": "ssa", "dt": 0.5}, "has no `dt`"),
        ("", {"method": "ssa", "every": 2}, "nothing varies"),
        ("R -> S : 0.01 * delay(R, 2)", {"filter": "particle"}, "keeps no past states"),
    ],
)
def test_what_does_not_go_together_is_refused(more, options, words):
    model = compartc.loads(forward.SPEC + SEEN + PRIOR + more)
    for call in (model.sample, functools.partial(model.forecast, ahead=2)):
        failure = failure_of(functools.partial(call, EARLY, **options))
        assert words in failure.message + failure.hint
