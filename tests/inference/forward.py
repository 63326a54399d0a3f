"""The exact likelihood of a small stochastic SIR, by the forward algorithm on all its states."""

import numpy as np
from scipy import linalg, stats

SPEC = """
time 0 to 10
compartments S = 28, I = 2, R
param beta = 1.5, gamma = 0.5
S -> I : beta * S * I / 30  as infection
I -> R @ gamma
"""
DAYS = np.arange(1.0, 11)
PREVALENCE = np.array([2, 5, 7, 9, 6, 5, 3, 2, 0, 1.0])
INFECTIONS = np.array([2, 3, 5, 4, 2, 1, 1, 0, 0, 0.0])

STATES = [(s, i) for s in range(29) for i in range(31 - s)]
NUMBER = {state: k for k, state in enumerate(STATES)}
S, INFECTED = np.transpose(STATES)
# The new infections on the way from one state, by row, to another.
NEW = np.maximum(S[:, None] - S, 0)


def start(s=28, i=2):
    return np.eye(len(STATES))[NUMBER[s, i]]


def transitions(length=1.0, beta=1.5, gamma=0.5, dt=None):
    """Return the matrix of probabilities over a time: of the jump process, or of binomial steps of `dt`."""
    matrix = np.zeros((len(STATES), len(STATES)))
    if dt is None:
        for (s, i), k in NUMBER.items():
            for target, rate in (((s - 1, i + 1), beta * s * i / 30), ((s, i - 1), gamma * i)):
                if rate:
                    matrix[k, NUMBER[target]] += rate
                    matrix[k, k] -= rate
        return linalg.expm(length * matrix)
    infected = stats.binom.pmf(NEW, S[:, None], -np.expm1(-beta * INFECTED[:, None] / 30 * dt))
    recoveries = INFECTED[:, None] + NEW - INFECTED
    recovered = stats.binom.pmf(recoveries, INFECTED[:, None], -np.expm1(-gamma * dt))
    return np.linalg.matrix_power(infected * recovered * (S[:, None] >= S), round(length / dt))


def of_prevalence(count, share=0.8):
    """Return the probability of a count in each state."""
    return stats.nbinom.pmf(count, 5, 5 / (5 + share * INFECTED))


def of_infections(count):
    """Return the probability of a count on each way between two states."""
    return stats.binom.pmf(count, NEW, 0.7)


def forward(matrices, first=None):
    """Return each step's share of the log-likelihood, and the filtered distributions.

    Each matrix is the transitions times the probability of what is observed.
    """
    distribution, shares, filtered = start() if first is None else first, [], []
    for matrix in matrices:
        distribution = distribution @ matrix
        shares.append(np.log(distribution.sum()))
        distribution = distribution / distribution.sum()
        filtered.append(distribution)
    return np.array(shares), np.array(filtered)


def log_likelihood(beta=1.5, gamma=0.5, dt=None, counts=PREVALENCE):
    step = transitions(1.0, beta, gamma, dt)
    return forward(step * of_prevalence(count) for count in counts)[0].sum()
