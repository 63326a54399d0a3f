"""How often the 95% intervals of a fit cover the truth, on outbreaks that are simulated exactly.

`python -m benchmarks.coverage [OUTBREAKS]` runs it.
"""

import sys
import time
import warnings

import numpy as np

import compartc
from benchmarks.measure import print_table

SPEC = """
param beta = 2.6, gamma = 1, delta = 0.47, N = 763
compartments S = N - 1, I = 1, B, R
S -> I @ beta * I / N
I -> B @ gamma
B -> R @ delta
observe in_bed ~ poisson(B)
"""
TRUTH = {"beta": 2.6, "gamma": 1.0, "delta": 0.47, "R0": 2.6}
FIRST_GUESS = {"beta": 2.0, "gamma": 0.7, "delta": 0.7}
DAYS = np.arange(1, 15)
OUTBREAKS = 80
# An outbreak has taken off if more than so many are in bed on some day.
TAKEN_OFF = 38


def outbreaks(model: compartc.Model, count: int) -> np.ndarray:
    """Return the daily counts of the first so many outbreaks that take off."""
    in_bed = model.ensemble(method="ssa", runs=3 * count + 30, seed=1, times=DAYS)["B"]
    return np.random.default_rng(0).poisson(in_bed[in_bed.max(axis=1) > TAKEN_OFF][:count])


def fit(model: compartc.Model, counts: np.ndarray, **options: object) -> compartc.Fit:
    """Return the fit of all three rates, from a first guess that is not the truth."""
    return model.fit({"t": DAYS, "in_bed": counts}, list(FIRST_GUESS), FIRST_GUESS, **options)


def covers(result: compartc.Fit) -> list[bool]:
    """Return whether each interval has the truth. One with an end that was not found has not."""
    intervals = result.intervals | {"R0": result.r0_interval}
    return [intervals[name][0] <= value <= intervals[name][1] for name, value in TRUTH.items()]


def main(count: int = OUTBREAKS) -> None:
    """Print a row for the deterministic fit, and one for the fit by the particle filter."""
    warnings.simplefilter("ignore", compartc.CompartcWarning)
    model = compartc.loads(SPEC)
    data, rows = outbreaks(model, count), []
    for label, options in {"Deterministic": {}, "`--method ssa`": {"method": "ssa", "threads": 1}}.items():
        fit(model, data[0], **options)  # compiles
        covered, widths, seconds, warned = [], [], [], 0
        for seed, counts in enumerate(data):
            began = time.process_time()
            result = fit(model, counts, seed=seed, **options)
            covered.append(covers(result))
            seconds.append(time.process_time() - began)
            widths.append(np.ptp(result.intervals["beta"]))
            warned += bool(result.warnings)
        cells = [f"{x} of {len(data)}" for x in np.sum(covered, axis=0)]
        rows.append(
            [label, *cells, f"{np.nanmedian(widths):.2f}", str(warned), f"{np.median(seconds):.1f} s"]
        )
    print_table(["Fit", *TRUTH, "Width for beta", "Warned", "Time"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
