"""Each family of the table against `scipy.stats`. A new one needs a line in `REFERENCES`."""

import itertools

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from compartc.model.distributions import FAMILIES, OBSERVATION_FAMILIES, PRIOR_FAMILIES
from tests.support import ROOT, codes


def rounded_normal(mean, sd):
    counts = np.arange(int(mean + 9 * sd))
    return stats.rv_discrete(values=(counts, np.diff(stats.norm.cdf(counts + 0.5, mean, sd), prepend=0)))()


# For each family: SciPy's distribution as a function of our arguments, and some values of those.
REFERENCES = {
    "poisson": (stats.poisson, [(0.4,), (37.5,)]),
    "negbin": (lambda mean, k: stats.nbinom(k, k / (k + mean)), [(3.0, 0.8), (120.0, 9.0)]),
    "normal": (stats.norm, [(-2.0, 0.3), (40.0, 7.0)]),
    "lognormal": (lambda median, sd: stats.lognorm(sd, scale=median), [(0.3, 0.5), (80.0, 0.1)]),
    "binomial": (stats.binom, [(12, 0.3), (400, 0.85)]),
    "betabinomial": (
        lambda n, p, k: stats.betabinom(n, k * p, k * (1 - p)),
        [(30, 0.3, 8.0), (400, 0.85, 60.0)],
    ),
    "roundednormal": (rounded_normal, [(14.3, 2.0), (120.0, 15.0)]),
    "uniform": (lambda low, high: stats.uniform(low, high - low), [(-1.0, 2.5)]),
    "gamma": (lambda shape, rate: stats.gamma(shape, scale=1 / rate), [(0.7, 3.0), (9.0, 0.2)]),
    "beta": (stats.beta, [(0.6, 2.0), (14.0, 5.0)]),
    "exponential": (lambda rate: stats.expon(scale=1 / rate), [(0.25,)]),
}
# Where the information is an approximation: its relative tolerance, for each argument.
APPROXIMATE_INFORMATION = {
    ("negbin", (3.0, 0.8)): [1e-4, 0.7],
    ("negbin", (120.0, 9.0)): [1e-4, 0.02],
    ("binomial", (12, 0.3)): [0.1, 0.1],
    ("binomial", (400, 0.85)): [0.01, 0.01],
    ("betabinomial", (30, 0.3, 8.0)): [0.4, 0.4, 0.4],
    ("betabinomial", (400, 0.85, 60.0)): [0.45, 0.4, 0.45],
    ("roundednormal", (14.3, 2.0)): [1e-3, 1e-3],
}
# The family, an observation, arguments on or beyond the edge of their domain, and the true log density.
EDGES = [
    ("poisson", 0, (0,), 0),
    ("poisson", 0, (-1e-12,), 0),
    ("poisson", 2, (0,), -np.inf),
    ("poisson", 0, (-0.1,), np.nan),
    ("negbin", 0, (0, 5), 0),
    ("negbin", 2, (0, 5), -np.inf),
    ("negbin", 0, (3, 0), np.nan),
    ("negbin", 2, (-1, 5), np.nan),
    ("normal", 0, (0, 0), 0),
    ("normal", 1, (0, 0), -np.inf),
    ("normal", 1, (np.nan, 0), np.nan),
    ("normal", 1, (0, -1), np.nan),
    ("lognormal", 1, (0, 0.5), -np.inf),
    ("lognormal", 1, (1, 0), 0),
    ("lognormal", 1, (-1, 0), np.nan),
    ("roundednormal", 0, (0, 0), 0),
    ("roundednormal", 0, (-3, 0), 0),
    ("roundednormal", 3, (2.5, 0), 0),
    ("roundednormal", 2, (2.5, 0), -np.inf),
    ("roundednormal", 1, (0, 1e-200), -np.inf),
    ("roundednormal", 1, (1, -1), np.nan),
    ("binomial", 0, (0, 0.3), 0),
    ("binomial", 0, (5, 0), 0),
    ("binomial", 5, (5, 1 + 1e-12), 0),
    ("binomial", 6, (5, 0.3), -np.inf),
    ("binomial", 6, (5, 1), -np.inf),
    ("binomial", 4, (5, 1), -np.inf),
    ("binomial", 1, (5, 0), -np.inf),
    ("binomial", 0, (0, 1.1), np.nan),
    ("binomial", 1, (-1, 0.3), np.nan),
    ("betabinomial", 0, (0, 0.3, 2), 0),
    ("betabinomial", 0, (5, 0, 2), 0),
    ("betabinomial", 5, (5, 1, 2), 0),
    ("betabinomial", 6, (5, 0.3, 2), -np.inf),
    ("betabinomial", 4, (5, 1, 2), -np.inf),
    ("betabinomial", 1, (5, 0, 2), -np.inf),
    ("betabinomial", 0, (5, 0, 0), np.nan),
    ("betabinomial", 6, (5, -0.1, 2), np.nan),
]
HEAD = "param b = 0.5\ncompartments X = 1\nX -> @ b\n"


def cases(families):
    return pytest.mark.parametrize(
        ("name", "arguments"), [(name, arguments) for name in families for arguments in REFERENCES[name][1]]
    )


def reference(name, arguments):
    return REFERENCES[name][0](*arguments)


def log_density_of(distribution, x):
    return distribution.logpmf(x) if hasattr(distribution.dist, "pmf") else distribution.logpdf(x)


@cases(FAMILIES)
def test_support_density_distribution_function_and_moments(name, arguments):
    family, expected = FAMILIES[name], reference(name, arguments)
    x = expected.ppf([1e-6, 0.1, 0.5, 0.9, 1 - 1e-6])
    assert family.is_discrete == hasattr(expected.dist, "pmf")
    if name != "roundednormal":  # whose reference is a finite table
        assert_allclose(family.support(*arguments), expected.support())
    assert_allclose(family.log_density(x, *arguments), log_density_of(expected, x), rtol=1e-10)
    assert_allclose(family.cdf(x, *arguments), expected.cdf(x), rtol=1e-9)
    assert_allclose([family.mean(*arguments), family.variance(*arguments)], expected.stats("mv"))


@cases(FAMILIES)
def test_draws_have_the_distribution(name, arguments):
    expected, count = reference(name, arguments), 20_000
    draws = FAMILIES[name].draw(np.random.default_rng(0), *(np.full(count, x) for x in arguments))
    x = expected.ppf(np.linspace(0.02, 0.98, 25))
    assert_allclose((draws[:, None] <= x).mean(axis=0), expected.cdf(x), atol=2 / np.sqrt(count))


@cases(PRIOR_FAMILIES)
def test_a_kernel_differs_from_the_density_by_a_constant(name, arguments):
    expected = reference(name, arguments)
    x = expected.ppf([0.01, 0.3, 0.6, 0.99])
    assert np.ptp(PRIOR_FAMILIES[name].log_kernel(x, *arguments) - expected.logpdf(x)) < 1e-12


@cases(OBSERVATION_FAMILIES)
def test_the_information_is_the_variance_of_the_score(name, arguments):
    """Scores are central differences of the log density, at SciPy's quantiles or at all likely counts."""
    family, expected = OBSERVATION_FAMILIES[name], reference(name, arguments)
    if family.is_discrete:
        x = np.arange(expected.ppf(1 - 1e-12) + 1)
        x = x[x < expected.support()[1]]  # at that end, the density has a corner in the number of trials
        weights = expected.pmf(x)
    else:
        z, weights = np.polynomial.hermite_e.hermegauss(11)
        x, weights = expected.ppf(stats.norm.cdf(z)), weights / weights.sum()
    at = np.array(arguments, dtype=float)
    steps = np.diag(1e-5 * np.abs(at))

    def slopes(function):
        return np.array([(function(*(at + h)) - function(*(at - h))) / (2 * h.sum()) for h in steps])

    scores = slopes(lambda *moved: family.log_density(x, *moved))
    gradients = slopes(lambda *moved: np.array([quantity for quantity, _ in family.information(*moved)]))
    found = gradients * [weight for _, weight in family.information(*at)] @ gradients.T
    wanted = scores * weights @ scores.T
    tolerance = np.array(APPROXIMATE_INFORMATION.get((name, arguments), [1e-4] * len(at)))
    scale = np.sqrt(np.diag(wanted) * tolerance)
    assert (np.abs(found - wanted) <= np.outer(scale, scale)).all(), (found, wanted)


@cases(OBSERVATION_FAMILIES)
def test_sanitising_keeps_sound_arguments_and_passes_no_others(name, arguments):
    family, expected = OBSERVATION_FAMILIES[name], reference(name, arguments)
    assert_allclose(family.sanitise(*arguments), arguments, rtol=1e-9)
    assert family.least == pytest.approx(expected.support()[0])
    assert family.has_trials == (expected.support()[1] == arguments[0])
    assert family.centre(*arguments) in (pytest.approx(expected.mean()), pytest.approx(expected.median()))
    for k in map(family.arguments.index, family.positive):
        assert not family.sanitise(*arguments[:k], -1.0, *arguments[k + 1 :])[k] <= 0


@cases(OBSERVATION_FAMILIES)
def test_the_exact_density_is_scipys_however_the_arguments_broadcast(name, arguments):
    family, expected = OBSERVATION_FAMILIES[name], reference(name, arguments)
    for x in expected.ppf([1e-6, 0.5, 0.999]):
        for sizes in itertools.product([1, 1000], repeat=len(arguments)):
            found = family.exact_log_density(x, *map(np.full, sizes, arguments))
            assert found.shape == (max(sizes),)
            assert_allclose(found, log_density_of(expected, x), rtol=1e-9)


@pytest.mark.parametrize(("name", "x", "arguments", "expected"), EDGES)
def test_the_exact_density_and_draws_at_the_edges(name, x, arguments, expected):
    family, sound = OBSERVATION_FAMILIES[name], REFERENCES[name][1][0]
    assert_allclose(family.exact_log_density(x, *arguments), expected, atol=1e-12)
    beside_sound = np.repeat([arguments, sound], 100, axis=0).T
    found = family.exact_log_density(x, *beside_sound)
    assert_allclose(found[[0, -1]], [expected, family.exact_log_density(x, *sound)], atol=1e-12)
    draws = family.exact_draw(np.random.default_rng(0), *beside_sound)
    assert np.isfinite(draws[100:]).all()
    assert (np.isnan(draws[:100]) == np.isnan(expected)).all()
    assert ((draws[:100] == x) == (expected == 0)).all()


def test_the_exact_binomial_looks_up_each_number_of_trials():
    n = np.random.default_rng(0).integers(0, 20, 500)
    assert_allclose(FAMILIES["binomial"].exact_log_density(7, n + 1e-9, 0.3), stats.binom.logpmf(7, n, 0.3))


@pytest.mark.parametrize(
    ("x", "mean", "sd"), [(0, 0.2, 1), (0, 900, 3), (1, 900, 3), (900, 1, 0.5), (3, -2, 1), (5000, 4000, 1e5)]
)
def test_a_rounded_normal_keeps_its_digits_far_in_both_tails(x, mean, sd):
    with mpmath.workdps(50):
        low, high = ((mpmath.mpf(x) + half - mean) / sd for half in (-0.5, 0.5))
        if x == 0:
            mass = mpmath.ncdf(high)
        elif x < mean:
            mass = mpmath.ncdf(high) - mpmath.ncdf(low)
        else:
            mass = mpmath.ncdf(-low) - mpmath.ncdf(-high)
        expected = float(mpmath.log(mass))
    assert FAMILIES["roundednormal"].exact_log_density(x, mean, sd) == pytest.approx(expected, rel=1e-10)


def test_a_beta_binomial_with_a_huge_k_is_a_binomial():
    found = FAMILIES["betabinomial"].log_density(np.arange(31.0), 30.0, 0.3, 1e13)
    assert_allclose(found, stats.binom.logpmf(np.arange(31), 30, 0.3), atol=1e-9)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_is_accepted_and_documented_just_where_it_may_be_used(name):
    call = f"{name}({', '.join(map(str, REFERENCES[name][1][0]))})"
    uses = {"prior b": (PRIOR_FAMILIES, "forecasts"), "observe y": (OBSERVATION_FAMILIES, "language")}
    for statement, (families, page) in uses.items():
        errors = [code for code in codes(f"{HEAD}{statement} ~ {call}") if code.startswith("E")]
        assert errors == ([] if name in families else ["E205"])
        if name in families:
            assert f"`{FAMILIES[name]}`" in (ROOT / f"docs/{page}.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", PRIOR_FAMILIES)
def test_a_prior_is_refused_just_where_scipy_has_no_such_distribution(name):
    sound = REFERENCES[name][1][0]
    for k in range(len(sound)):
        arguments = (*sound[:k], -3.0, *sound[k + 1 :])
        found = codes(f"{HEAD}prior b ~ {name}({', '.join(map(str, arguments))})")
        assert ("E208" in found) == np.isnan(reference(name, arguments).mean())
