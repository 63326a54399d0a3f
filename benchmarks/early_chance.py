"""How often a deterministic fit to a stochastic outbreak covers the true beta, and how often it warns."""

import numpy as np

import compartc
from benchmarks.measure import print_table

SPEC = """
param beta = 2.6, delta = 0.47, N = 763, I0 = 1, k = 10
compartments S = N - I0, I = I0, B
S -> I @ beta * I / N
I -> B @ 1
B -> @ delta
observe y ~ negbin(B, k)
"""
DAYS = np.arange(1, 15)
OUTBREAKS = 100
POISSON = 1e6
# The population, the first cases, and the dispersion of the counts.
CASES = [(763, 1, POISSON), (763, 1, 10), (1e5, 10, 10), (1e5, 30, 10), (1e5, 300, 10), (1e5, 300, POISSON)]


def main() -> None:
    """Print a row for each case, with the first cases fixed at the truth and with them estimated."""
    model, generator = compartc.loads(SPEC), np.random.default_rng(0)
    rows = []
    for people, first_cases, k in CASES:
        params = {"N": people, "I0": first_cases, "k": k}
        in_bed = model.ensemble(params, method="ssa", runs=3 * OUTBREAKS, seed=1, times=DAYS)["B"]
        major = in_bed[in_bed.max(axis=1) > people / 20][:OUTBREAKS]
        counts = generator.poisson(generator.gamma(k, major / k))
        cells = [f"{people:,.0f}", str(first_cases), "Poisson" if k == POISSON else f"k = {k}"]
        for estimate in (["beta", "delta"], ["beta", "delta", "I0"]):
            fits = [model.fit({"t": DAYS, "y": y}, estimate, params) for y in counts]
            covered = [fit.intervals["beta"][0] < 2.6 < fit.intervals["beta"][1] for fit in fits]
            warned = [any(x.code == "W614" for x in fit.warnings) for fit in fits]
            cells += [f"{np.mean(covered):.0%}", f"{np.mean(warned):.0%}"]
        rows.append(cells)
    print_table(
        ["People", "First cases", "Counts", "Fixed: covered", "Warned", "Estimated: covered", "Warned"], rows
    )
