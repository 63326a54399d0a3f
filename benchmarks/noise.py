"""paths of the SIS equation with white noise, against diffrax's batched Euler at equal steps"""

import functools

import numpy as np

import compartc
from benchmarks.measure import cores, installed, print_table, processor_seconds

SPEC = """
time 0 to 10
compartments I = 10
dI = I * (5 - 0.5 * I) * dt + 0.01 * I * (100 - I) * dW
"""
PATHS, END, STEPS = 20_000, 10.0, 1000
# The stationary variance, by Gray et al. (2011).
VARIANCE = 7.575120


def _peer(kind: str):
    """Euler–Maruyama with `UnsafeBrownianPath`, which is diffrax's fastest Brownian path."""
    import diffrax
    import jax
    import jax.numpy as jnp

    def path(key):
        motion = diffrax.UnsafeBrownianPath(jax.ShapeDtypeStruct((), kind), key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: y * (5 - 0.5 * y)),
            diffrax.ControlTerm(lambda t, y, _: 0.01 * y * (100 - y), motion),
        )
        start, end, step, first = (jnp.asarray(x, kind) for x in (0, END, END / STEPS, 10))
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": STEPS + 1}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), start, end, step, first, **options).ys[0]

    paths = jax.jit(jax.vmap(path))

    def solve(seed: int) -> np.ndarray:
        with jax.enable_x64(kind == "float64"):
            return np.asarray(paths(jax.random.split(jax.random.key(seed), PATHS)))

    return solve


def main() -> None:
    if not installed("diffrax"):
        return
    model = compartc.loads(SPEC)

    def ours(seed: int) -> np.ndarray:
        options = {"dt": END / STEPS, "times": [END], "backend": "numba", "threads": 1}
        return model.ensemble(runs=PATHS, seed=seed, **options)["I"][:, 0]

    with cores(1):
        solvers = {"compartc": ours} | {f"diffrax, {kind}": _peer(kind) for kind in ("float64", "float32")}
        times = processor_seconds({name: functools.partial(x, 0) for name, x in solvers.items()}, rounds=5)
        rows = []
        for name, solve in solvers.items():
            errors = [100 * (solve(seed).var(dtype=float) / VARIANCE - 1) for seed in range(20)]
            error = f"{np.mean(errors):+.1f}% ± {np.std(errors, ddof=1) / len(errors) ** 0.5:.1f}"
            ratio = times[name] / times["compartc"]
            rows.append([name, f"{1e9 * times[name] / (PATHS * STEPS):.1f}", f"{ratio:.1f}×", error])
    print_table(["solver", "ns a step", "time against ours", "error of the variance"], rows)
