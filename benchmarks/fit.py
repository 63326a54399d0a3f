"""a warm fit of the boarding-school influenza, against scipy.optimize over solve_ivp"""

import csv
import functools
from pathlib import Path

import numpy as np
from scipy import optimize, special
from scipy.integrate import solve_ivp

import compartc
from benchmarks.measure import cores, print_table, seconds

DATA = Path(__file__).parents[2] / "shared/outside/data/influenza_england_1978_school.csv"
SPEC = """
time 0 to 14 from 1978-01-21
param beta = 1 in [0, 5], gamma = 0.3 in [0.01, 2]
compartments S = 762, I = 1, R
S -> I : beta * S * I / 763
I -> R @ gamma
observe in_bed ~ poisson(I)
"""
BEST = np.array([1.689435, 0.476116])


def _scipy(method: str, counts: np.ndarray) -> np.ndarray:
    def cost(rates: np.ndarray) -> float:
        def slope(_: float, y: np.ndarray) -> list[float]:
            return [-rates[0] * y[0] * y[1] / 763, rates[0] * y[0] * y[1] / 763 - rates[1] * y[1]]

        mean = np.maximum(
            solve_ivp(slope, (0, 14), [762, 1], t_eval=np.arange(1, 15), rtol=1e-7, atol=1e-9).y[1], 1e-10
        )
        return -(counts * np.log(mean) - mean - special.gammaln(counts + 1)).sum()

    options = {"xatol": 1e-6} if method == "Nelder-Mead" else {}
    return optimize.minimize(cost, [1, 0.3], method=method, bounds=[(0, 5), (0.01, 2)], options=options).x


def main() -> None:
    if not DATA.exists():
        print("Skipped: the public data are not beside this checkout.")
        return
    model, counts = (
        compartc.loads(SPEC),
        np.array([float(row["in_bed"]) for row in csv.DictReader(DATA.read_text().splitlines())]),
    )

    def ours(starts: int, with_intervals: bool = False) -> np.ndarray:
        fit = model.fit(DATA, ["beta", "gamma"], starts=starts)
        _ = with_intervals and (fit.intervals, fit.r0_interval)
        return np.array(list(fit.estimates.values()))

    jobs = {
        "compartc, one start": functools.partial(ours, 1),
        "compartc, 8 starts from 256 (the default)": functools.partial(ours, 8),
        "the same, with intervals of both rates and R0": functools.partial(ours, 8, True),
    }
    peers = {
        f"SciPy {method}, one start": functools.partial(_scipy, method, counts)
        for method in ("L-BFGS-B", "Nelder-Mead")
    }
    with cores(1):
        times = seconds(jobs | peers, 9)
    fastest = min(times[name] for name in peers)
    rows = (
        [x, f"{1e3 * times[x]:.1f}", f"{fastest / times[x]:.3g}×", f"{np.abs(job() - BEST).max():.0e}"]
        for x, job in (jobs | peers).items()
    )
    print_table(["Method", "ms", "Against the faster peer", "Distance from the optimum"], rows)
