"""one solve of SEIR in 16 ages and 1 to 1,000 patches, 101 rows"""

import functools
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import compartc
from benchmarks.measure import cores, installed, print_table, processor_seconds, python

TIMES = np.linspace(0, 200, 101)
AGES = np.arange(1, 17)
CONTACTS = np.exp(-np.abs(AGES[:, None] - AGES) / 3) * (1 + AGES / 16)
# We take the first of these at which we err no more than any peer does at 1e-6.
_RTOLS = (1e-6, 9e-7, 8e-7, 7e-7, 6e-7, 5e-7, 3e-7, 1e-7)
SPEC = """
time 0 to 200 step 2
index age = 1..16
index patch = 1..{patches}
param C[a in age, b in age] = exp(-abs(a - b) / 3) * (1 + b / 16)
param beta[r in patch] = 0.05 + 0.02 * sin(r)
param sigma = 0.25, gamma = 0.2, mixing = 0.05
compartments S[age, patch] = 0.999, E[age, patch], I[age, patch] = 0.001, R[age, patch]
let mean[a in age] = sum(I[a, r] for r in patch) / {patches}
let met[a in age, r in patch] = (1 - mixing) * I[a, r] + mixing * mean[a]
S[a, r] -> E[a, r] @ beta[r] * sum(C[a, b] * met[b, r] for b in age)
E[a, r] -> I[a, r] @ sigma
I[a, r] -> R[a, r] @ gamma
"""


def _rates(xp: Any, y: Any) -> Any:
    s, e, i, _ = y
    beta = 0.05 + 0.02 * np.sin(np.arange(1, y.shape[-1] + 1))
    new = s * beta * (CONTACTS @ (0.95 * i + 0.05 * i.mean(axis=1, keepdims=True)))
    return xp.stack([-new, new - 0.25 * e, 0.25 * e - 0.2 * i, 0.2 * i])


def _scipy(y0: np.ndarray, method: str, rtol: float, atol: float) -> np.ndarray:
    def rates(_: float, y: np.ndarray) -> np.ndarray:
        return _rates(np, y.reshape(y0.shape)).ravel()

    return solve_ivp(rates, (0, 200), y0.ravel(), method, TIMES, rtol=rtol, atol=atol).y.T.reshape(
        -1, *y0.shape
    )


def _diffrax(y0: np.ndarray) -> Callable[[], Any]:
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    term, control = diffrax.ODETerm(lambda _t, y, _: _rates(jax.numpy, y)), diffrax.PIDController(1e-6, 1e-9)

    @jax.jit
    def solve(y: Any) -> Any:
        saved = diffrax.SaveAt(ts=TIMES)
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0.0, 200.0, None, y, saveat=saved, stepsize_controller=control
        ).ys

    start = jax.numpy.asarray(y0)
    return lambda: solve(start).block_until_ready()


def _first_result(text: str, backend: str) -> float:
    """From nothing: a new process and an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        began = time.perf_counter()
        python(
            "-c",
            f"import compartc; compartc.loads({text!r}).simulate(backend={backend!r})",
            COMPARTC_CACHE=cache,
        )
        return time.perf_counter() - began


def _row(patches: int, peers: list[str]) -> list[str]:
    text, y0 = SPEC.format(patches=patches), np.multiply.outer([0.999, 0, 0.001, 0], np.ones((16, patches)))
    model, exact = compartc.loads(text), _scipy(y0, "DOP853", 1e-12, 1e-14)
    jobs = {
        **({"diffrax": _diffrax(y0)} if "diffrax" in peers else {}),
        "SciPy": functools.partial(_scipy, y0, "RK45", 1e-6, 1e-9),
    }
    least_error = min(np.abs(job() - exact).max() for job in jobs.values())
    for rtol in _RTOLS:
        jobs["compartc"] = functools.partial(model.simulate, rtol=rtol, atol=rtol / 1000, backend="numba")
        run = jobs["compartc"]()
        ours = np.stack([run[name] for name in "SEIR"], axis=1)
        if np.abs(ours - exact).max() <= least_error:
            break
    times = processor_seconds(jobs)
    states = ours, *(jobs[peer]() for peer in peers)
    return [
        f"{y0.size:,}",
        f"{1e3 * times['compartc']:.3g}",
        *(f"{times[peer] / times['compartc']:,.1f}×" for peer in peers),
        " / ".join(f"{np.abs(found - exact).max():.1e}" for found in states),
        " / ".join(f"{_first_result(text, backend):.1f}" for backend in ("auto", "numba")),
    ]


def main() -> None:
    peers = ["diffrax", "SciPy"] if installed("diffrax") else ["SciPy"]
    titles = ["States", "ms", *(f"Against {peer}" for peer in peers), " / ".join(["Error: ours", *peers])]
    with cores(1):
        rows = (_row(patches, peers) for patches in (1, 10, 100, 1000))
        print_table([*titles, "Spec to first result, s: auto / numba"], rows)
