"""Each family of the table against `scipy.stats`. A new one needs a line in `REFERENCES`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from compartc.model.distributions import FAMILIES, OBSERVATION_FAMILIES, PRIOR_FAMILIES
from tests.support import ROOT, codes

# For each family: SciPy's distribution as a function of our arguments, and some values of those.
REFERENCES = {
    "poisson": (stats.poisson, [(0.4,), (37.5,)]),
    "negbin": (lambda mean, k: stats.nbinom(k, k / (k + mean)), [(3.0, 0.8), (120.0, 9.0)]),
    "normal": (stats.norm, [(-2.0, 0.3), (40.0, 7.0)]),
    "lognormal": (lambda median, sd: stats.lognorm(sd, scale=median), [(0.3, 0.5), (80.0, 0.1)]),
    "binomial": (stats.binom, [(12, 0.3), (400, 0.85)]),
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
}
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
