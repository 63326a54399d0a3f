"""Simulation-based calibration (Talts et al. 2018). Run this file for all of it.

Truths come from the priors, and data from SciPy. Then each truth's rank among the draws is uniform, and a
90% forecast interval holds 90% of what comes.
"""

import warnings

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


def case(seed, varies):
    """The rank of each truth, as a share; and whether the 90% interval holds the count a week later."""
    random = np.random.default_rng([seed, varies])
    truth = {"I0": random.gamma(4, 10), "k": random.lognormal(np.log(15), 0.5)}
    levels, step_sd = np.full(6, random.normal(np.log(0.35), 0.2)), abs(random.normal(0, 0.5))
    if varies:
        levels[1:] += random.normal(0, step_sd, 5).cumsum()
        truth |= {
            "beta(t=14)": np.exp(levels[2]),
            "beta(t=28)": np.exp(levels[4]),
            "log_step_sd(beta)": step_sd,
        }
    else:
        truth["beta"] = np.exp(levels[0])
    mean = np.maximum(means(truth["I0"], lambda t: np.exp(np.interp(t, EVERY * np.arange(6), levels))), 1e-10)
    counts = random.poisson(random.gamma(truth["k"], mean / truth["k"]))
    data, varying = {"t": np.arange(DAYS) + 1, "cases": counts[:DAYS]}, {"varying": "beta", "every": EVERY}
    found = compartc.loads(SPEC).forecast(
        data, ahead=AHEAD, samples=1000, seed=seed, **varying if varies else {}
    )
    low, high = found["value"][-23:][[2, -3]]
    ranks = {name: np.mean(found.posterior[name] < value) for name, value in truth.items()}
    return ranks, low <= counts[-1] <= high, found.converged


def calibration(count, varies):
    """The p-value of each name's ranks against the uniform; the shares that are covered and converged."""
    ranks, covered, converged = zip(*(case(seed, varies) for seed in range(count)), strict=True)
    p = {name: stats.kstest([x[name] for x in ranks], "uniform").pvalue for name in ranks[0]}
    return p, np.mean(covered), np.mean(converged)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for title, count, varies in (("constant", 200, False), ("varying", 100, True)):
        p, covered, converged = calibration(count, varies)
        told = ", ".join(f"{name} {value:.2f}" for name, value in p.items())
        print(
            f"{title}, {count} cases: {converged:.0%} converged, "
            f"{covered:.0%} covered; p of uniform ranks: {told}",
            flush=True,
        )
