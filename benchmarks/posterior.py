"""the posterior of the boarding-school influenza against Stan, and Rt from 272 days, on one core"""

import contextlib
import csv
import os
import tempfile
import time
from pathlib import Path

import numpy as np
from arviz_stats.base import array_stats

import compartc
from benchmarks.fit import DATA
from benchmarks.measure import cores, installed, print_table, python

SPEC = """
time 0 to 14 from 1978-01-21
param beta = 2, gamma = 0.4, phi = 0.2
compartments S = 762, I = 1, R
S -> I : beta * S * I / 763
I -> R @ gamma
observe in_bed ~ negbin(I, 1 / phi)
prior beta ~ normal(2, 1)
prior gamma ~ normal(0.4, 0.5)
prior phi ~ exponential(5)
"""
STAN = """
functions {
  vector slope(real t, vector y, real beta, real gamma) {
    real infection = beta * y[1] * y[2] / 763;
    return [-infection, infection - gamma * y[2]]';
  }
}
data { array[14] int in_bed; }
transformed data { array[14] real days = linspaced_array(14, 1, 14); }
parameters { real<lower=0> beta; real<lower=0> gamma; real<lower=0> phi; }
model {
  array[14] vector[2] y = ode_rk45(slope, [762, 1]', 0, days, beta, gamma);
  beta ~ normal(2, 1);
  gamma ~ normal(0.4, 0.5);
  phi ~ exponential(5);
  in_bed ~ neg_binomial_2(y[:, 2], 1 / phi);
}
"""
NAMES = ("beta", "gamma", "phi")
MEANS, SDS = np.array([1.7349, 0.5420, 0.1375]), np.array([0.0529, 0.0454, 0.0748])


def _quality(chains: np.ndarray) -> tuple[float, str]:
    """From draws by name, chain and step: the least effective size, and the largest error of a mean."""
    return array_stats.ess(chains).min(), f"{(np.abs(chains.mean(axis=(1, 2)) - MEANS) / SDS).max():.3f}"


def _stan(folder: str) -> tuple[float, float, np.ndarray]:
    """The seconds of compiling and of sampling, and the draws."""
    os.environ |= {"XDG_CACHE_HOME": folder, "CFLAGS": "-w", "CXXFLAGS": "-w"}
    import stan

    counts = [int(row["in_bed"]) for row in csv.DictReader(DATA.read_text().splitlines())]
    with (
        Path(os.devnull).open("w") as quiet,
        contextlib.redirect_stdout(quiet),
        contextlib.redirect_stderr(quiet),
    ):
        began = time.perf_counter()
        model = stan.build(STAN, data={"in_bed": counts}, random_seed=1)
        built = time.perf_counter()
        fit = model.sample(num_chains=4, num_samples=1000, init=[{"beta": 2, "gamma": 0.4, "phi": 0.2}] * 4)
    draws = np.array([fit[name].reshape(-1, 4).T for name in NAMES])
    return built - began, time.perf_counter() - built, draws


def _command(*arguments: object) -> float:
    began = time.perf_counter()
    python("-m", "compartc", *map(str, arguments))
    return time.perf_counter() - began


def main() -> None:
    if not DATA.exists():
        print("Skipped: the public data are not beside this checkout.")
    if not DATA.exists() or not installed("stan"):
        return
    with cores(1), tempfile.TemporaryDirectory() as folder:
        # Another spec's runs compile the solvers, as any earlier use would have.
        _command("sample", "jakarta_wave", "jakarta_2020.csv", "--estimate", "beta", "--until", "2020-04-01")
        Path(folder, "new.comp").write_text(SPEC)
        whole = _command("sample", Path(folder, "new.comp"), DATA)
        rt = {
            x: _command(x, "jakarta_rt", "jakarta_2020.csv", "--varying", "beta") for x in ("fit", "sample")
        }
        model, ours = compartc.loads(SPEC), []
        for seed in range(6):
            began = time.perf_counter()
            posterior = model.sample(DATA, seed=seed)
            taken = time.perf_counter() - began
            size, miss = _quality(posterior.to_arviz().to_array().values)
            ours.append((size / taken, taken, size, miss))
        compiling, sampling, draws = _stan(folder)
    (pace, taken, size, miss), (their_size, their_miss) = sorted(ours[1:])[2], _quality(draws)
    print_table(
        ["Sampler", "Seconds", "Effective draws", "A second", "Against Stan", "Error of a mean, in sd"],
        [
            [
                "compartc",
                f"{taken:.2f}",
                f"{size:,.0f}",
                f"{pace:,.0f}",
                f"{pace * sampling / their_size:.1f}×",
                miss,
            ],
            [
                "Stan",
                f"{sampling:.2f}",
                f"{their_size:,.0f}",
                f"{their_size / sampling:,.0f}",
                "1×",
                their_miss,
            ],
        ],
    )
    print()
    rows = [
        ["`sample` of the school, from a new spec", whole, compiling + sampling, "compiling and sampling"]
    ]
    rows += [
        [f"Rt with 40 knots by `{x}`", seconds, compiling, "compiling the school"]
        for x, seconds in rt.items()
    ]
    print_table(
        ["Command, in a new process", "Seconds", "Stan, s", "Stan's work", "Time against Stan"],
        ([title, f"{a:.1f}", f"{b:.1f}", work, f"{a / b:.2f}×"] for title, a, b, work in rows),
    )
