"""a particle filter on the boarding school against pypomp, on one core; and its memory on long series"""

import functools
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np

import compartc
from benchmarks.fit import DATA
from benchmarks.measure import cores, installed, print_table, processor_seconds
from compartc.inference.filtering.particle_filter import log_mean_exp

_DAYS = np.arange(1.0, 15.0)
# The log-likelihood by the forward algorithm.
_EXACT = -61.448292
_PARTICLES, _STEPS_A_DAY = 10_000, 8
# For the log-likelihoods. `Model.filter` runs as many.
_FILTERS = 10

_ENDEMIC = """time 0 to 1000
compartments S = 500, I = 500
S -> I @ 0.4 * I / 1000
I -> S @ 0.2
observe seen ~ negbin(I, 10)
"""

# It runs one filter with this seed, and returns the log-likelihood.
Filter = Callable[[int], float]


def _likelihood_only(filtered: Any) -> Filter:
    """Return the filter behind a result of `Model.filter`, as `fit` and `sample` run it: without bands."""
    inner = filtered._filtered
    return lambda seed: inner.filter.estimate(inner._values, 1, inner.particles, [seed]).log_likelihoods[0]


def _pypomp(is_exact: bool, is_double: bool) -> Filter:
    """Return pypomp's filter, with JAX's exact binomial draws or with its own approximate ones."""
    import jax
    import jax.numpy as jnp
    import pandas as pd
    import pypomp
    from jax.scipy import stats

    draw: Any = jax.random.binomial if is_exact else pypomp.random.fast_binomial

    # pypomp finds the arguments of these three by their names.
    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return {"S": 762.0, "I": 1.0, "R": 0.0}

    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        first_key, second_key = jax.random.split(key)
        infected = draw(first_key, X_["S"], -jnp.expm1(-theta_["beta"] * X_["I"] / 763 * dt))
        recovered = draw(second_key, X_["I"], -jnp.expm1(-theta_["gamma"] * dt))
        return {"S": X_["S"] - infected, "I": X_["I"] + infected - recovered, "R": X_["R"] + recovered}

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        return stats.nbinom.logpmf(Y_["in_bed"], theta_["k"], theta_["k"] / (theta_["k"] + X_["I"]))

    with jax.enable_x64(is_double):
        model = pypomp.Pomp(
            ys=pd.read_csv(DATA)[["in_bed"]].astype(float).set_index(_DAYS),
            theta=pypomp.PompParameters({"beta": 1.9, "gamma": 0.5, "k": 10.0}),
            statenames=["S", "I", "R"],
            t0=0.0,
            rinit=rinit,
            rproc=rproc,
            dmeas=dmeas,
            nstep=_STEPS_A_DAY,
        )

    def run(seed: int) -> float:
        with jax.enable_x64(is_double):
            model.pfilter(J=_PARTICLES, key=jax.random.key(seed))
        return np.asarray(model.results_history[-1].logLiks).item()

    return run


def _speed() -> None:
    if not DATA.exists():
        print("Skipped: the public data are not beside this checkout.")
        return
    options = {"method": "binomial", "dt": 1 / _STEPS_A_DAY, "particles": _PARTICLES, "threads": 1}
    with_bands = functools.partial(compartc.load("school").filter, DATA, **options)
    filtered = with_bands()
    filters = {"compartc": _likelihood_only(filtered)}
    if installed("pypomp"):
        filters |= {
            "pypomp, exact draws, float64": _pypomp(is_exact=True, is_double=True),
            "pypomp, exact draws, float32": _pypomp(is_exact=True, is_double=False),
            "pypomp, approximate draws, float64": _pypomp(is_exact=False, is_double=True),
            "pypomp, approximate draws, float32": _pypomp(is_exact=False, is_double=False),
        }
    logs = {name: log_mean_exp(np.array([run(k) for k in range(_FILTERS)])) for name, run in filters.items()}
    jobs = {name: functools.partial(run, 0) for name, run in filters.items()}
    bands = "compartc, with the states' bands"
    times = processor_seconds(jobs | {bands: with_bands}, rounds=5)
    times[bands] /= _FILTERS
    logs[bands] = filtered.log_likelihood, filtered.se
    steps = _PARTICLES * len(_DAYS) * _STEPS_A_DAY
    rows = [
        [name, f"{1e9 * time / steps:.0f}", f"{time / times['compartc']:.2g}×", f"{log:.3f} ± {se:.3f}"]
        for name, time in times.items()
        for log, se in [logs[name]]
    ]
    print_table(["Filter", "ns a step", "Time against ours", f"Log-likelihood (exact: {_EXACT:.3f})"], rows)


def _peak_megabytes(job: Callable[[], object]) -> float:
    """Return the most memory that Python and NumPy hold for a job. Compiled code allocates none."""
    tracemalloc.start()
    job()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def _memory() -> None:
    model, lengths = compartc.loads(_ENDEMIC), (10, 100, 1000)

    def peak(particles: int, length: int) -> str:
        data = {"t": np.arange(1.0, length + 1), "seen": np.full(length, 500.0)}
        filtered = model.filter(data, method="binomial", dt=1, particles=100, threads=1)
        inner = filtered._filtered
        return f"{_peak_megabytes(lambda: inner.filter.estimate(inner._values, 1, particles, [0])):.1f}"

    rows = [[f"{particles:,}", *(peak(particles, x) for x in lengths)] for particles in (2_000, 20_000)]
    print_table(["Particles", *(f"MB, {length:,} observations" for length in lengths)], rows)


def main() -> None:
    with cores(1):
        _speed()
        print()
        _memory()
