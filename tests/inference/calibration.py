"""Simulation-based calibration (Talts et al. 2018). Run this file for all of it.

Truths come from the priors, and data from SciPy. Then each truth's rank among the draws is uniform, and a
90% forecast interval holds 90% of what comes.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp

import compartc

SPEC = """
time 0 to 60
param beta = 0.3, I0 = 20, k = 10
compartments S = 1e5, I = I0
S -> I @ beta * I / 1e5 as infection
I -> @ 0.2
observe cases ~ negbin(incidence(infection), k)
prior beta ~ lognormal(0.35, 0.2)
prior I0 ~ gamma(4, 0.1)
prior k ~ lognormal(15, 0.5)
"""
DAYS, AHEAD, EVERY = 28, 7, 7


def means(I0, rate):
    def slope(t, y):
        return [-rate(t) * y[0] * y[1] / 1e5, rate(t) * y[0] * y[1] / 1e5 - 0.2 * y[1]]

    days = np.arange(DAYS + AHEAD + 1)
    return -np.diff(
        solve_ivp(slope, days[[0, -1]], [1e5, I0], t_eval=days, rtol=1e-9, atol=1e-9, max_step=1).y[0]
    )


class Case(NamedTuple):
    """`draws` has a column for each name of `truth`. `is_covered` is of the count a week later."""

    truth: dict
    draws: np.ndarray
    is_covered: bool
    has_converged: bool


def case(seed, varies):
    random = np.random.default_rng([seed, varies])
    truth = {"I0": random.gamma(4, 10), "k": random.lognormal(np.log(15), 0.5)}
    levels, step_sd = np.full(6, random.normal(np.log(0.35), 0.2)), abs(random.normal(0, 0.5))
    if varies:
        # Rt is 1 at a rate of 0.2.
        long_run, persistence = random.normal(np.log(0.2), 0.1), random.random()
        for k, innovation in enumerate(step_sd * random.standard_t(4, 5) / np.sqrt(2)):
            levels[k + 1] = long_run + persistence * (levels[k] - long_run) + innovation
        truth |= {"long_run(beta)": np.exp(long_run), "persistence(beta)": persistence}
        truth |= {f"beta(t={EVERY * k})": np.exp(levels[k]) for k in range(5)}
        truth["log_step_sd(beta)"] = step_sd
    else:
        truth["beta"] = np.exp(levels[0])
    mean = np.maximum(means(truth["I0"], lambda t: np.exp(np.interp(t, EVERY * np.arange(6), levels))), 1e-10)
    counts = random.poisson(random.gamma(truth["k"], mean / truth["k"]))
    data, varying = {"t": np.arange(DAYS) + 1, "cases": counts[:DAYS]}, {"varying": "beta", "every": EVERY}
    found = compartc.loads(SPEC).forecast(
        data, ahead=AHEAD, samples=1000, seed=seed, **varying if varies else {}
    )
    low, high = found["value"][-23:][[2, -3]]
    draws = np.column_stack([found.posterior[name] for name in truth])
    return Case(truth, draws, low <= counts[-1] <= high, found.converged)


def p_of_ranks(cases):
    """For each name, the p-value of the truths' ranks against the uniform. It needs dozens of cases."""
    ranks = np.array([(x.draws < list(x.truth.values())).mean(axis=0) for x in cases])
    return {
        name: stats.kstest(own, "uniform").pvalue for name, own in zip(cases[0].truth, ranks.T, strict=True)
    }


def p_of_distances(cases):
    """The two-sided p-value of the truths' squared Mahalanobis distances from their draws, in logarithms.

    Their sum is about chi-squared, with a degree of freedom for each name in each case. So a few cases show a
    posterior that is too narrow, too wide or displaced, in any direction.
    """
    total = 0.0
    for truth, draws, *_ in cases:
        logs = np.log(draws)
        miss = np.log(list(truth.values())) - logs.mean(axis=0)
        total += miss @ np.linalg.solve(np.cov(logs.T), miss)
    law = stats.chi2(sum(len(x.truth) for x in cases))
    return 2 * min(law.cdf(total), law.sf(total))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for title, count, varies in (("constant", 200, False), ("varying", 60, True)):
        cases = [case(seed, varies) for seed in range(count)]
        told = ", ".join(f"{name} {value:.2f}" for name, value in p_of_ranks(cases).items())
        print(
            f"{title}, {count} cases: {np.mean([x.has_converged for x in cases]):.0%} converged, "
            f"{np.mean([x.is_covered for x in cases]):.0%} covered; p of uniform ranks: {told}",
            flush=True,
        )
