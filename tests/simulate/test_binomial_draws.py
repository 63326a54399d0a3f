"""Binomial draws are exact, on both sides of each edge between the ways of drawing them."""

import numpy as np
import pytest
from scipy import stats

import compartc

RUNS = 200_000
# X has a sole exit. Those of Z compete, and the second has whoever the first leaves.
SPEC = """time 0 to 1
param n = 1, risk = 1
compartments X = n, A, Z = n, B, C
X -> A @ risk
Z -> B @ 0.9 * risk
Z -> C @ 0.1 * risk
"""
# The edges: a mean of 10; risks of 0.4 and 0.5; a chance of a half; the ends of the tables, at 128 and 1024.
CASES = [
    (1, 0.3),
    (2, 4.0),
    (5, 0.39),
    (5, 0.41),
    (19, 0.49),
    (19, 0.51),
    (21, 0.69),
    (21, 0.70),
    (40, 3.0),
    (127, 0.078),
    (128, 0.08),
    (129, 0.082),
    (300, 0.0625),
    (762, 1e-4),
    (1040, 0.02),
    (2060, 0.68),
    (5000, 6.5),
    (10**9, 9.9e-9),
    (10**9, 1.01e-8),
    (10**9, 0.2),
]


@pytest.fixture(scope="module")
def model():
    return compartc.loads(SPEC)


def chi_square_p_value(counts, law):
    """Test the counts against a distribution, in bins of about equal chance and finer ones in the tails."""
    edges = np.unique(law.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 50), 1 - 1e-3, 1 - 1e-4]))
    edges = edges[law.sf(edges) * len(counts) > 2]
    expected = len(counts) * np.diff([0, *law.cdf(edges), 1])
    observed = np.bincount(np.searchsorted(edges, counts), minlength=len(expected))
    return stats.chisquare(observed, expected).pvalue


@pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")  # many of these steps are long
@pytest.mark.parametrize(("n", "risk"), CASES)
def test_counts_have_the_binomial_distribution(model, n, risk):
    options = {"method": "binomial", "dt": 1, "times": [1], "backend": "numba", "threads": 1}
    runs = model.ensemble({"n": n, "risk": risk}, runs=RUNS, seed=n, **options)
    leaves = -np.expm1(-risk)
    for name, chance in {"A": leaves, "B": 0.9 * leaves, "C": 0.1 * leaves}.items():
        assert chi_square_p_value(runs[name][:, 0], stats.binom(n, chance)) > 1e-4, name


def test_a_rate_that_underflows_in_a_step_moves_nobody(model):
    options = {"method": "binomial", "dt": 0.125, "times": [1], "backend": "numba"}
    result = model.simulate({"n": 1, "risk": 1e-323}, seed=1, **options)
    assert (result["X"][0], result["Z"][0]) == (1, 1)
