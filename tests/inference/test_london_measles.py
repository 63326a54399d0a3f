"""Measles in London (He, Ionides and King 2010), against the published likelihood and a plain filter."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import outside

import compartc

H = 1 / 365.25


@pytest.fixture
def model(tmp_path):
    """The spec, beside a copy of the covariates that it reads."""
    shutil.copy(outside("data/london_covariates.csv"), tmp_path)
    return compartc.load(shutil.copy(Path(__file__).with_name("london_measles.comp"), tmp_path))


def plain_filter(weeks, size, seed):
    """Return each week's share of the log-likelihood, and the filtered mean of S."""
    cases = pd.read_csv(outside("data/london_measles_cases.csv"))["cases"][:weeks]
    covariates = pd.read_csv(outside("data/london_covariates.csv"))
    generator = np.random.default_rng(seed)

    def exits(count, rate):
        """Return how many leave at this rate, and how many leave in all, with the deaths."""
        leaving = generator.binomial(count, -np.expm1(-(rate + 0.02) * H))
        return generator.binomial(leaving, rate / (rate + 0.02)), leaving

    s, e, i = (np.full(size, count) for count in (100_693, 175, 174))
    shares, susceptible = [], []
    for week, y in enumerate(cases):
        recovered = 0
        for step in range(7 * week, 7 * week + 7):
            pop, births = (
                np.interp(1950 + (step - 2) * H, covariates["time"], covariates[x])
                for x in ("pop", "birthrate")
            )
            day = (step - 2) % 365.25
            in_term = 7 <= day <= 100 or 115 <= day <= 199 or 252 <= day <= 300 or 308 <= day <= 356
            season = 1 + 0.554 * 0.2411 / 0.7589 if in_term else 1 - 0.554
            is_entry = abs(day * H - 251 / 365) < H / 2
            noise = generator.gamma(H / 0.0878**2, 0.0878**2, size) / H
            infected, from_s = exits(s, 56.8 * 30.42 * season * (i + 2.9) ** 0.976 / pop * noise)
            ill, from_e = exits(e, 28.9)
            cured, from_i = exits(i, 30.4)
            born = generator.poisson(births * (0.443 * H + 0.557 * is_entry), size)
            s, e, i = s + born - from_s, e + infected - from_e, i + ill - from_i
            recovered += cured
        mean = 0.488 * recovered
        normal = stats.norm(mean, np.sqrt(mean * (1 - 0.488 + 0.116**2 * mean)) + 1e-9)
        weights = normal.cdf(y + 0.5) - normal.cdf(y - 0.5)
        shares.append(np.log(weights.mean()))
        susceptible.append(np.average(s, weights=weights))
        chosen = generator.choice(size, size, p=weights / weights.sum())
        s, e, i = s[chosen], e[chosen], i[chosen]
    return np.array(shares), np.array(susceptible)


def test_the_first_year_is_that_of_a_plain_filter(model):
    """It has all four terms, and the week in which the cohort enters."""
    data = outside("data/london_measles_cases.csv")
    filtered = model.filter(data, method="binomial", particles=500, until=1951, seed=1)
    shares, susceptible = plain_filter(52, 5000, seed=0)
    assert_allclose(filtered["S"], susceptible, rtol=0.01)
    assert_allclose(filtered["log_likelihood"], shares, atol=0.25)
    assert filtered.log_likelihood == pytest.approx(shares.sum(), abs=0.7)


@pytest.mark.slow
def test_the_likelihood_is_the_published_one(model):
    """The paper prints -3804.9. Single filters of this size have a standard deviation of about 2."""
    filtered = model.filter(outside("data/london_measles_cases.csv"), method="binomial", particles=2000)
    assert len(filtered["t"]) == 730
    assert -3809 < filtered.log_likelihood < -3796
    assert -3809 < np.median(filtered._filtered._log_likelihoods) < -3796
