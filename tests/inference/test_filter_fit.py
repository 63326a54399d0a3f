"""Maximum likelihood for stochastic models, against exact likelihoods."""

import functools
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, optimize, stats
from support import failure_of

import compartc
from compartc.diagnostics import Interrupted
from compartc.inference.filtering import particle_fit
from compartc.inference.filtering.coordinates import ArcsinhCoordinates
from compartc.inference.filtering.design import refine_profiles
from compartc.inference.filtering.iterated import IteratedFilter
from compartc.inference.filtering.smoothed import SmoothedLikelihood
from inference import forward
from inference.forward import DAYS, PREVALENCE, of_prevalence, transitions

pytestmark = pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")

SPEC = forward.SPEC + "observe seen ~ negbin(0.8 * I, 5)\n"
DATA = {"t": DAYS, "seen": PREVALENCE}
STEPS = {"method": "binomial", "dt": 1.0, "threads": 1}
DROP = stats.chi2.ppf(0.95, 1) / 2


def fitted(estimate, spec=SPEC, data=DATA, **options):
    return compartc.loads(spec).fit(data, estimate, **STEPS | options)


def exact(beta=1.5, gamma=0.5):
    return forward.log_likelihood(beta, gamma, dt=1.0)


def codes(fit):
    return [warning.code for warning in fit.warnings]


def profile_of(log_likelihood, low, high, points=13):
    """Return a spline of a function of one positive value, and its maximum."""
    grid = np.geomspace(low, high, points)
    spline = interpolate.CubicSpline(np.log(grid), [log_likelihood(x) for x in grid])
    return lambda x: float(spline(np.log(x))), spline(np.linspace(*np.log([low, high]), 500)).max()


def assert_matches(value, interval, profile, top):
    """Assert that an estimate is at the top of an exact profile, and each end where that has fallen."""
    assert profile(value) > top - 0.04
    assert_allclose([top - profile(end) for end in interval], DROP, atol=0.3)


@functools.cache
def two_rates():
    return fitted(["beta", "gamma"])


def test_estimates_and_intervals_are_those_of_the_exact_profiles():
    betas, gammas = np.geomspace(0.4, 8, 9), np.geomspace(0.12, 1.8, 9)
    heights = [[exact(beta, gamma) for gamma in gammas] for beta in betas]
    spline = interpolate.RectBivariateSpline(np.log(betas), np.log(gammas), heights)
    some_betas, some_gammas = np.linspace(*np.log([[0.4, 0.12], [8, 1.8]]), 200).T
    top = spline(some_betas, some_gammas).max()
    fit = two_rates()
    beta, gamma = fit.estimates.values()
    assert_matches(beta, fit.intervals["beta"], lambda x: spline(np.log(x), some_gammas).max(), top)
    assert_matches(gamma, fit.intervals["gamma"], lambda x: spline(some_betas, np.log(x)).max(), top)
    # The outbreak starts with 28 of 30 susceptible, but R0 is that of the state without it.
    assert fit.r0 == pytest.approx(beta / gamma, rel=0.07)
    scale = fit.r0 * gamma / beta
    assert_matches(
        fit.r0, fit.r0_interval, lambda x: spline.ev(some_gammas + np.log(x / scale), some_gammas).max(), top
    )
    assert 0.003 < fit.se < 0.05
    assert fit.log_likelihood == pytest.approx(exact(beta, gamma), abs=4 * fit.se)
    assert fit.aic == pytest.approx(4 - 2 * fit.log_likelihood)
    assert 0 < fit.monte_carlo_errors["beta"] < 0.05 * beta


def test_residuals_are_one_step_predictions():
    fit = two_rates()
    step = transitions(1.0, *fit.estimates.values(), dt=1.0)
    _, filtered = forward.forward(step * of_prevalence(x) for x in PREVALENCE)
    expected = 0.8 * np.vstack([forward.start(), filtered[:-1]]) @ step @ forward.INFECTED
    assert_allclose(fit.residuals["fitted"], expected, atol=0.2)
    assert fit.residuals.columns == ("series", "t", "observed", "fitted", "residual", "low", "high")
    assert len(fit.plot().lines) == 2


def test_a_seed_gives_one_result_on_any_number_of_threads():
    assert fitted(["beta", "gamma"], threads=3).to_dict() == two_rates().to_dict()


@pytest.mark.slow
@pytest.mark.parametrize("guess", [1e-7, 1e4])
def test_a_first_guess_at_which_all_particles_die(guess):
    fit = fitted("gamma", params={"gamma": guess})
    assert_matches(
        fit.estimates["gamma"], fit.intervals["gamma"], *profile_of(lambda x: exact(gamma=x), 0.1, 2)
    )


@pytest.mark.slow
def test_an_event_a_follower_and_a_schedule():
    spec = (
        SPEC.replace("beta = 1.5,", "contacts = 3, beta = contacts / 2, later = 1,") + "at 3: beta = later\n"
    )
    schedule = {"t": [0, 6], "gamma": [0.4, 0.7]}

    def log_likelihood(contacts):
        first, second, third = (transitions(1, *x, dt=1) for x in ((contacts / 2, 0.4), (1, 0.4), (1, 0.7)))
        steps = [first] * 3 + [second] * 3 + [third] * 4
        return forward.forward(step * of_prevalence(x) for step, x in zip(steps, PREVALENCE, strict=True))[
            0
        ].sum()

    fit = fitted("contacts", spec, schedule=schedule)
    assert_matches(fit.estimates["contacts"], fit.intervals["contacts"], *profile_of(log_likelihood, 0.3, 14))


@pytest.mark.slow
def test_iterated_filtering_moves_followers_and_initial_values_from_a_poor_start(monkeypatch):
    spec = """
    time 0 to 20
    compartments A = 1000 * start, B
    param start = 1, half = 0.02, rate = 2 * half, later = 0.1, own = 0
    A -> B @ rate + own
    at 10: own = later
    observe left ~ normal(A, 30)
    """
    t = np.arange(1.0, 21)
    left = 3000 * np.exp(-0.1 * t - 0.2 * np.maximum(t - 10, 0))
    centres, first_design = [], particle_fit._first_design
    monkeypatch.setattr(particle_fit, "candidate_starts", lambda unknowns, *_: unknowns.guess[None])
    monkeypatch.setattr(
        particle_fit, "_first_design", lambda *x: centres.append(x[0].centres[0]) or first_design(*x)
    )
    fit = fitted(["start", "half", "later"], spec, {"t": t, "left": left})
    assert_allclose(centres[0][:2], [3, 0.05], rtol=0.2)
    assert_allclose(list(fit.estimates.values()), [3, 0.05, 0.2], rtol=0.02)


@pytest.mark.slow
def test_strata_and_a_scenario():
    spec = """
    index place = north, south
    compartments S[place] = 28, I[place] = 2, R[place]
    param beta[place] = 1.5, gamma = 1
    S[p] -> I[p] : beta[p] * S[p] * I[p] / 30
    I[p] -> R[p] @ gamma
    observe seen[p in place] ~ negbin(0.8 * I[p], 5)
    scenario slow: gamma = gamma / 2
    """
    counts = {"north": PREVALENCE, "south": np.array([1, 2, 2, 4, 3, 5, 4, 4, 2, 3.0])}
    data = {"t": DAYS} | {f"seen[{place}]": x for place, x in counts.items()}
    fit = fitted("beta[place]", spec, data, scenario="slow")
    for place, seen in counts.items():
        profile = profile_of(functools.partial(forward.log_likelihood, dt=1.0, counts=seen), 0.25, 7)
        assert_matches(fit.estimates[f"beta[{place}]"], fit.intervals[f"beta[{place}]"], *profile)


@pytest.mark.slow
def test_an_initial_count_is_whole_and_starts_a_stochastic_run():
    spec = SPEC.replace("S = 28, I = 2", "S = 18, I = first") + "param first = 6 in [0, 12]\n"
    model, step = compartc.loads(spec), transitions(dt=1.0)
    matrices = [step * of_prevalence(x) for x in PREVALENCE]
    logs = [forward.forward(matrices, forward.start(18, k))[0].sum() for k in range(1, 13)]
    # A fraction is rounded at random, which mixes the likelihoods of its neighbours.
    mixed = interpolate.interp1d(np.arange(13), [0, *np.exp(logs)])
    fit = model.fit(DATA, "first", **STEPS)
    assert fit.estimates["first"] == 1 + np.argmax(logs)
    assert_allclose(max(logs) - np.log(mixed(fit.intervals["first"])), DROP, atol=0.3)
    assert model.simulate(defaults=fit.parameters, method="ssa", seed=1)["I"][0] == fit.estimates["first"]
    filtered = model.filter(DATA, defaults=fit.parameters, particles=1000, **STEPS)
    assert filtered.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.15)


@pytest.mark.slow
def test_an_initial_share_gives_whole_counts():
    spec = (
        SPEC.replace("S = 28, I = 2", "S = 30 * (1 - share), I = 30 * share")
        + "param share = 0.2 in [0, 1]\n"
    )
    fit = fitted("share", spec)
    first = compartc.loads(spec).simulate(defaults=fit.parameters, method="ssa", seed=1)["I"][0]
    matrices = [transitions(dt=1.0) * of_prevalence(x) for x in PREVALENCE]
    logs = {k: forward.forward(matrices, forward.start(30 - k, k))[0].sum() for k in range(2, 9)}
    assert logs[first] > max(logs.values()) - 0.04
    assert fit.estimates["share"] == pytest.approx(first / 30)
    assert "W601" not in codes(fit)


OU = """
time 0 to 40
compartments X = 1
param level = 1 in [-10, 10], sd = 0.3, error = 0.5
noise u ~ ou(sd, 3)
X -> @ 0
observe y ~ normal(level + u, error)
"""


def ou_law(t, level, sd, error=0.5):
    covariance = sd**2 * np.exp(-np.abs(t[:, None] - t) / 3) + error**2 * np.eye(len(t))
    return stats.multivariate_normal(np.full(len(t), level), covariance)


def test_noise_against_the_closed_form():
    t = np.arange(1.0, 31)
    y = ou_law(t, 0.2, 1.0).rvs(random_state=1)
    fit = compartc.loads(OU).fit({"t": t, "y": y}, ["level", "sd"], dt=1, particles=1500, threads=1)

    def highest(function, bounds):
        return -optimize.minimize_scalar(lambda x: -function(x), bounds=bounds).fun

    profiles = {
        "level": lambda level: highest(lambda sd: ou_law(t, level, sd).logpdf(y), (0.01, 5)),
        "sd": lambda sd: highest(lambda level: ou_law(t, level, sd).logpdf(y), (-5, 5)),
    }
    top = highest(profiles["sd"], (0.01, 5))
    for name, profile in profiles.items():
        assert_matches(fit.estimates[name], fit.intervals[name], profile, top)
    assert fit.log_likelihood == pytest.approx(top, abs=0.25)
    assert fit.filter["method"] == "sde"


@pytest.mark.slow
def test_noise_that_the_data_do_not_show_ends_at_its_bound():
    t = np.arange(1.0, 31)
    y = 1 + 0.3 * (-1) ** t
    fit = compartc.loads(OU).fit({"t": t, "y": y}, "sd", dt=1, threads=1)
    assert fit.estimates["sd"] < 0.02
    assert fit.intervals["sd"][0] == 0
    fall = ou_law(t, 1, 0).logpdf(y) - ou_law(t, 1, fit.intervals["sd"][1]).logpdf(y)
    assert fall == pytest.approx(DROP, abs=0.2)


@pytest.mark.slow
def test_bounds_ridges_and_open_ends_are_named():
    pressed = fitted({"beta": (0.1, 0.9)})
    assert (pressed.estimates["beta"], pressed.intervals["beta"][1]) == (0.9, 0.9)
    assert codes(pressed) == ["W407", "W603"]
    assert exact(0.9) - exact(pressed.intervals["beta"][0]) == pytest.approx(DROP, abs=0.3)

    dispersion = fitted("k", SPEC.replace("I, 5)", "I, k)") + "param k = 5\n")
    assert dispersion.intervals["k"][1] == np.inf
    assert {"W602", "W603"} & set(codes(dispersion))

    ridge = fitted({"a": (0.1, 10), "b": (0.1, 10)}, SPEC.replace("beta = 1.5", "a = 1, b = 1, beta = a * b"))
    assert any("`a`, `b` cannot be told apart" in x.message for x in ridge.warnings)
    assert ridge.intervals["a"] == (0.1, 10)
    assert_allclose(ridge.r0_interval, fitted("beta").r0_interval, rtol=0.08)


@pytest.mark.slow
def test_gaps_are_read_as_fit_reads_them():
    spec = forward.SPEC + "observe cases ~ poisson(incidence(infection))\n"
    fit = fitted("beta", spec, {"t": [1, 2, 5, 6, 7], "cases": [2, 4, 19, 1, 0]})
    assert any("`previous` fits best" in x.message for x in fit.warnings), fit.warnings


def test_the_monte_carlo_error_is_the_spread_over_seeds_and_the_bias_is_taken_out():
    """The noise grows with the value, so its bias would pull the maximum to the left."""
    low, high = np.array([-10.0]), np.array([10.0])
    estimates, errors, ends = [], [], []
    for seed in range(30):
        generator = np.random.default_rng(seed)

        def estimate_pairs(values, _, generator=generator):
            sd = np.clip(0.7 + 0.25 * values, 0.1, 1.5)
            return -(values**2) / 2 - sd**2 / 2 + sd * generator.standard_normal((len(values), 2))

        *_, (surface, found, _) = refine_profiles(
            estimate_pairs,
            lambda values, pairs: SmoothedLikelihood(values, pairs, np.ones(1), low, high),
            generator.normal(1, 0.3, (30, 1)),
            [lambda values: values[:, 0]],
            generator,
        )
        estimates.append(surface.values(surface.best)[0])
        errors.append(surface.likely_maxima(*found, generator).std())
        ends.append([surface.values(end.position)[0] for end in found])
    assert 0.5 < np.sqrt(np.mean(np.square(estimates))) / np.mean(errors) < 1.7
    assert_allclose(np.mean(ends, axis=0), [-1.96, 1.96], atol=0.12)


def test_points_are_mirrored_at_their_bounds():
    coordinates = ArcsinhCoordinates(np.ones(1), np.zeros(1), np.sinh([2.0]))
    assert_allclose(coordinates.reflected(np.array([[-0.5], [0.5], [2.5]])), [[0.5], [0.5], [1.5]], atol=1e-3)


def test_a_row_that_no_values_explain_is_named():
    spec = forward.SPEC + "observe cases ~ binomial(incidence(infection), 0.7)\n"
    data = {"t": [1, 2, 3, 4], "cases": [2, 3, 40, 1]}
    failure = failure_of(fitted, "beta", spec, data, particles=50, starts=2)
    assert failure.code == "E606"
    assert failure.message.startswith("no particle can give `cases` = 40 at t = 3")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "ssa", "varying": "beta"}, "noise u ~ walk(sd)"),
        ({"method": "ssa", "least_squares": True}, "`least_squares` is for the deterministic model"),
        ({"method": "stiff", "particles": 100}, "needs a stochastic method"),
        ({"threads": 2}, "only a filter uses them"),
        ({"method": "stiff", "dt": 0.5}, "needs a stochastic method"),
        ({"method": "ssa", "dt": 0.5}, "has no `dt`"),
    ],
)
def test_options_without_effect_are_refused(options, words):
    failure = failure_of(compartc.loads(SPEC).fit, DATA, "gamma", **options)
    assert words in failure.message + failure.hint


@pytest.mark.parametrize("noise", ["white(0.1)", "gamma(0.1)", "walk(0.1)"])
def test_each_kind_of_noise_asks_for_a_filter(noise):
    spec = SPEC.replace("@ gamma", "@ gamma * z") + f"noise z ~ {noise}\n"
    failure = failure_of(compartc.loads(spec).fit, DATA, "beta", least_squares=True)
    assert "this fit uses a filter" in failure.message


def test_delays_are_refused():
    spec = SPEC.replace("beta * S * I", "beta * S * delay(I, 1)")
    assert failure_of(fitted, "beta", spec).code == "E408"


def test_a_report_refuses_data_for_a_spec_with_noise(tmp_path):
    failure = failure_of(compartc.loads(OU).report, tmp_path / "x.html", data={"t": DAYS, "y": DAYS})
    assert "the noise `u`" in failure.message


def test_a_deterministic_fit_takes_its_solver_and_has_no_monte_carlo_error():
    model = compartc.loads(SPEC)
    fit = model.fit(DATA, "beta", method="explicit", starts=1)
    assert fit.estimates == pytest.approx(model.fit(DATA, "beta", starts=1).estimates, rel=1e-4)
    assert fit._fitted.options.method == "explicit"
    assert (fit.se, fit.filter, fit.monte_carlo_errors) == (None, None, None)
    assert "se" not in fit.to_dict()


@pytest.mark.parametrize(
    ("owner", "name", "calls", "has_intervals"),
    [(IteratedFilter, "run", 3, False), (particle_fit.ParticleFitter, "_estimate_pairs", 2, True)],
)
def test_an_interruption_keeps_what_there_is(monkeypatch, tmp_path, owner, name, calls, has_intervals):
    original, left = getattr(owner, name), list(range(calls))

    def interrupted(*arguments):
        if not left:
            raise KeyboardInterrupt
        left.pop()
        return original(*arguments)

    monkeypatch.setattr(owner, name, interrupted)
    with pytest.raises(Interrupted) as stop:
        fitted("beta")
    stop.value.results.save(tmp_path / "fit.json")
    saved = json.loads((tmp_path / "fit.partial.json").read_text())
    assert saved["partial"]
    assert saved["log_likelihood"] is None
    assert 0.8 < saved["estimates"]["beta"] < 3
    assert (saved["intervals"]["beta"][0] is not None) == has_intervals


@pytest.mark.parametrize("count", [2, pytest.param(8, marks=pytest.mark.slow)])
def test_intervals_cover_outbreaks_from_one_case(count):
    """The first outbreaks of `benchmarks/coverage.py`, with `gamma` known."""
    model = compartc.loads("""
    param beta = 2.6, delta = 0.47
    compartments S = 762, I = 1, B, R
    S -> I @ beta * I / 763
    I -> B @ 1
    B -> R @ delta
    observe in_bed ~ poisson(B)
    """)
    days = np.arange(1, 15)
    in_bed = model.ensemble(method="ssa", runs=40, seed=1, times=days)["B"]
    covered = 0
    for counts in np.random.default_rng(0).poisson(in_bed[in_bed.max(axis=1) > 38][:count]):
        fit = model.fit({"t": days, "in_bed": counts}, ["beta", "delta"], {"beta": 2}, method="ssa")
        low, high = fit.intervals["beta"]
        covered += low < 2.6 < high
        assert 0.5 < high - low < 1.6
    assert covered >= count - count // 8
