import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.integrate import solve_ivp
from support import codes, failure_of, outside

import compartc
from compartc.model.distributions import FAMILIES

SCHOOL = """
time 0 to 14 from 1978-01-21
param N = 763, beta = 1 in [0, 5], gamma = 0.3 in [0.01, 2], share = 1, k = 10
compartments S = N - 1, I = 1, R
S -> I : beta * S * I / N  as infection
I -> R @ gamma
observe in_bed ~ poisson(share * I)
observe cases ~ negbin(incidence(infection), k)
"""
# Its solution is known, so it is quick without compiling.
DECAY = """
time 0 to 10
param rate = 0.2 in [0, 3], sd = 1, p = 0.5 in [0, 1]
compartments X = 100
X -> @ rate  as loss
observe level ~ normal(X, sd)
observe ratio ~ lognormal(X, sd)
observe caught ~ binomial(50, p * X / 100)
"""
DAYS = np.arange(1.0, 15)


@pytest.fixture(scope="module")
def school():
    return compartc.loads(SCHOOL)


def sir(beta, gamma, times):
    def rates(_, y):
        return [-beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]]

    return solve_ivp(rates, (0, times[-1]), [762, 1], "DOP853", times, rtol=1e-11, atol=1e-11).y


def test_the_boarding_school(school):
    data = outside("data/influenza_england_1978_school.csv")
    fit, squares = (school.fit(data, ["beta", "gamma"], least_squares=flag) for flag in (False, True))
    assert_allclose([*fit.estimates.values(), fit.log_likelihood], [1.689435, 0.476116, -76.28908], atol=6e-6)
    assert_allclose(list(squares.estimates.values()), [1.669226, 0.443450], atol=2e-6)
    assert [found.code for found in fit.warnings] == ["W601", "W614", "W605"]


def test_intervals_against_scipy(school):
    counts = np.random.default_rng(0).poisson(sir(1.7, 0.45, DAYS)[1])
    fit = school.fit({"t": DAYS, "in_bed": counts}, ["beta", "gamma"])

    def height(beta, gamma):
        return stats.poisson.logpmf(counts, sir(beta, gamma, DAYS)[1]).sum()

    assert height(*fit.estimates.values()) == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert fit.aic == pytest.approx(4 - 2 * fit.log_likelihood)
    along = [lambda g, x=x: height(x, g) for x in fit.intervals["beta"]]
    along += [lambda g, x=x: height(x * g, g) for x in fit.r0_interval]
    for function in along:
        top = optimize.minimize_scalar(
            lambda g, f=function: -f(g), bounds=(0.4, 0.5), options={"xatol": 1e-5}
        )
        assert fit.log_likelihood + top.fun == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=2e-3)


def test_intervals_cover_the_truth(school):
    generator, mean, hits = np.random.default_rng(1), sir(1.7, 0.45, DAYS)[1], []
    for _ in range(200):
        low, high = np.transpose(
            list(
                school.fit(
                    {"t": DAYS, "in_bed": generator.poisson(mean)}, ["beta", "gamma"], starts=2
                ).intervals.values()
            )
        )
        hits.append((low < [1.7, 0.45]) & (high > [1.7, 0.45]))
    assert_allclose(np.mean(hits, axis=0), 0.95, atol=0.04)


def test_a_late_case_after_the_epidemic_has_burnt_out(school):
    times = np.append(DAYS, [300, 2000])
    fit = school.fit({"t": times, "in_bed": [*sir(1.7, 0.45, DAYS)[1].round(), 0, 1]}, ["beta", "gamma"])
    assert np.isfinite([fit.log_likelihood, *fit.intervals["gamma"]]).all()
    assert_allclose(list(fit.estimates.values()), [1.7, 0.45], rtol=0.01)


def test_values_that_cannot_be_told_apart(school):
    fit = school.fit(
        {"t": DAYS, "in_bed": sir(1.7, 0.45, DAYS)[1].round()}, ["beta", "gamma", "N", "share", "I", "k"]
    )
    told = " ".join(found.message for found in fit.warnings if found.code == "W602")
    assert "say nothing about `k`" in told
    assert "`N`, `share`, `I` cannot be told apart" in told
    assert (fit.estimates["k"], fit.intervals["k"]) == (pytest.approx(10), (0, np.inf))


def test_intervals_of_estimates_at_an_edge(school):
    s, i = sir(1.7, 0.45, np.arange(15.0))
    data = {"t": DAYS, "in_bed": i[1:].round(), "cases": -np.diff(s).round()}
    fit = school.fit(data, ["beta", "k", "share"], {"gamma": 0.45})
    assert 10 < fit.intervals["k"][0] < 1e4 < fit.intervals["k"][1]


EARLY = """
time 0 to 11
param N = 1.4e9, beta = 0.001, gamma = 0.4
compartments S = N - 45, I = 45, R
S -> I : beta * S * I
I -> R @ gamma
"""
EARLY_CASES = {"t": np.arange(12), "I": [45, 69, 101, 165, 228, 391, 517, 922, 1178, 2160, 2704, 5024]}


def test_python_and_the_command_agree_from_a_guess_of_the_wrong_size(cli, tmp_path):
    (tmp_path / "early.comp").write_text(EARLY)
    pd.DataFrame(EARLY_CASES).to_csv("early.csv", index=False)
    fit = compartc.load("early.comp").fit("early.csv", ["beta"])
    before = dict(fit.parameters)
    assert fit.estimates["beta"] == pytest.approx(5.88679e-10, rel=1e-5, abs=0)
    printed = cli("fit", "early.comp", "early.csv", "--estimate", "beta", "--json")[1]
    assert fit.to_dict() == json.loads(printed.replace("--method binomial", r"method=\"binomial\""))
    assert fit.parameters == fit.estimates == before


@pytest.mark.parametrize("least_squares", [False, True])
@pytest.mark.parametrize("estimate", [["a", "b"], {"a": (0, 1e16), "b": (0, 1e13)}])
@pytest.mark.slow(every=2)
def test_estimates_of_any_size(least_squares, estimate):
    """Both guesses are 1, in units that make the right values tiny or huge."""
    model = compartc.loads(
        "time 0 to 10 discrete\nparam a = 1, b = 1, unit_a = 1, unit_b = 1\ncompartments X = a / unit_a\n"
        "X -> @ 1 - exp(-b / unit_b)\nobserve y ~ poisson(X)"
    )
    t = np.arange(1.0, 11)
    y = np.random.default_rng(0).poisson(300 * np.exp(-0.3 * t))

    def cost(values):
        mean = values[0] * np.exp(-values[1] * t)
        return ((y - mean) ** 2).sum() if least_squares else -stats.poisson.logpmf(y, mean).sum()

    expected = optimize.minimize(cost, [300, 0.3], method="Nelder-Mead", options={"xatol": 1e-7}).x
    for units in ([1e-15, 1e12], [1e12, 1e-15], [1e-6, 1e-9]):
        params = dict(zip(["unit_a", "unit_b"], units, strict=True))
        fit = model.fit(
            {"t": t, "y": y}, estimate, params, least_squares=least_squares, backend="numpy", starts=2
        )
        assert_allclose(list(fit.estimates.values()), expected * units, rtol=1e-4)


def test_a_first_guess_that_means_never():
    model = compartc.loads(
        "time 0 to 20 discrete\nparam day = 1e9\ncompartments X\n-> X : min(max(t - day, 0), 1)"
    )
    t = np.arange(21.0)
    data = {"t": t, "X": np.append(0, np.cumsum(np.clip(t - 6.4, 0, 1))[:-1])}
    assert model.fit(data, "day", backend="numpy").estimates["day"] == pytest.approx(6.4)


@pytest.mark.parametrize("is_gathered", [False, True])
def test_counts_with_gaps(is_gathered):
    """A missing day's count is either lost, or part of the next."""
    times = np.array([1, 2, 3, 6, 7, 9.0])
    began = np.append(0, times[:-1]) if is_gathered else times - 1
    data = {"t": times, "lost": 250 * (np.exp(-0.4 * began) - np.exp(-0.4 * times))}
    options = {"columns": {"incidence(loss)": "lost"}, "backend": "numpy", "starts": 1}
    fit = compartc.loads(DECAY).fit(data, ["rate", "X"], **options)
    assert_allclose(list(fit.estimates.values()), [0.4, 250], rtol=1e-6)
    assert ("`previous` fits best" in fit._fitted.first_warnings()[0].message) == is_gathered


def test_series_with_their_own_rows_and_distributions():
    generator, t = np.random.default_rng(2), np.arange(1.0, 9)
    x = 100 * np.exp(-0.3 * t)
    data = pd.DataFrame(
        {"level": generator.normal(x, 0.2), "ratio": generator.lognormal(np.log(x), 0.2)},
        pd.Index(t, name="t"),
    )
    data["caught"] = np.where(t % 2, generator.binomial(50, 0.008 * x), np.nan)

    def cost(values):
        mean, sd = 100 * np.exp(-values[0] * t), values[1]
        heights = (
            stats.norm.logpdf(data["level"], mean, sd),
            stats.lognorm.logpdf(data["ratio"], sd, scale=mean),
        )
        return -np.sum(heights) - np.nansum(stats.binom.logpmf(data["caught"], 50, values[2] * mean / 100))

    expected = optimize.minimize(
        cost, [0.3, 0.2, 0.8], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10}
    )
    fit = compartc.loads(DECAY).fit(data, ["rate", "sd", "p"], backend="numpy", starts=1)
    assert_allclose([*fit.estimates.values(), fit.log_likelihood], [*expected.x, -expected.fun], rtol=1e-4)


def test_strata_and_an_estimate_at_its_bound():
    model = compartc.loads(
        "time 0 to 4 discrete\nindex g = a, b\nparam rate[g] = 0.3 in [0, 1]\ncompartments X[g] = 64\n"
        "X[i] -> @ rate[i]\nobserve seen[i] ~ normal(X[i], 1)"
    )
    data = {"t": [1, 2, 3], "seen[a]": [32, 16, 8], "Seen[b]": [65, 66, 67]}
    fit = model.fit(data, ["rate[a]", "rate[b]"], backend="numpy")
    assert fit.estimates == {"rate[a]": pytest.approx(0.5), "rate[b]": 0}
    assert "W603" in [found.code for found in fit.warnings]


def test_the_negative_binomial():
    y, mean = np.array([0, 3, 40.0]), np.array([2.5, 0.1, 60])
    assert_allclose(
        FAMILIES["negbin"].log_density(y, mean, 1.7), stats.nbinom.logpmf(y, 1.7, 1.7 / (1.7 + mean))
    )
    assert_allclose(FAMILIES["negbin"].log_density(y, mean, 1e11), stats.poisson.logpmf(y, mean), rtol=1e-7)


@pytest.mark.parametrize("name", ["fit.json", "fit.csv"])
def test_the_result_works_as_params(cli, name, tmp_path):
    fit = ("fit", "jakarta_wave", "jakarta_2020.csv", "--estimate", "beta,N,I0,k", "--until", "2020-05-31")
    result = json.loads(cli(*fit, "--set", "gamma=0.1", "-o", name, "--json", "--residuals", "r.csv")[1])
    run = compartc.load("jakarta_wave").simulate(tmp_path / name)
    assert run.parameters == result["estimates"] | {"gamma": 0.1}
    residuals = pd.read_csv("r.csv")
    assert_allclose(residuals["fitted"], -np.diff(run["S"]), rtol=1e-6)
    assert 0.9 < residuals["observed"].between(residuals["low"], residuals["high"]).mean() <= 1


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ({"t": [1, 2, 3], "beds": [1, 2, 3]}, {}, 'columns={"in_bed": "beds"}'),
        ({"t": [1, 2, 3], "in_bed": [1, -2, 3]}, {}, "cannot give -2"),
        ({"t": [-1, 2, 3], "in_bed": [1, 2, 3]}, {}, "before the model's start"),
        ({"t": [1], "in_bed": [1]}, {}, "cannot determine"),
        ({"t": [1, 2, 3], "in_bed": [1, 2, 3]}, {"period": 1}, "no series is an `incidence`"),
        ({"t": [1, 2, 3], "in_bed": [1, 2, 3]}, {"since": 9}, "no row is left"),
        ({"t": [1, 2], "x": [1, 2]}, {"columns": {"in_bed": "x", "R": "x"}}, "no `observe`"),
        ({"t": [1, 2], "x": [1, 2]}, {"columns": {"Q": "x"}}, "not declared"),
    ],
)
def test_bad_requests(school, data, options, words):
    found = failure_of(school.fit, data, "beta", **options)
    assert words in found.message + found.hint


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("observe y ~ poison(X[a])", "E205"),
        ("observe y ~ negbin(sum(X))", "E205"),
        ("observe y ~ poisson(X[i])", "E214"),
        ("observe y ~ poisson(peak(X))", "E206"),
        ("observe y ~ poisson(1)\nobserve y ~ poisson(2)", "E202"),
        ("observe y = poisson(1)", "E102"),
    ],
)
def test_bad_observations(line, code):
    assert codes(f"index g = a, b\ncompartments X[g] = 1\n{line}") == [code]


def test_an_index_stands_for_each_stratum():
    model = compartc.loads(
        "index r = a, b\nparam c[r] = 1\ncompartments X[r]\n-> X[i] : c[i]\nobserve y[i] ~ poisson(X[i])"
    )
    data, options = {"t": [1, 2], "y[a]": [2, 4], "y[b]": [6, 12]}, {"backend": "numpy", "starts": 1}
    assert model.fit(data, "c[r]", **options).estimates == pytest.approx({"c[a]": 2, "c[b]": 6}, rel=1e-4)
    assert model.fit(data, "c", **options).estimates == pytest.approx({"c": 4}, rel=1e-4)
