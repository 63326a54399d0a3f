"""Ensembles of SEIRDV, by us and by each peer. A solver takes a row of parameters for each member."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import compartc
from benchmarks import seirdv
from benchmarks.seirdv import START, TIMES

Solver = Callable[[np.ndarray], Any]


def members(count: int) -> np.ndarray:
    return seirdv.DEFAULTS * np.random.default_rng(0).uniform(0.7, 1.5, (count, len(seirdv.DEFAULTS)))


def largest_error(result: Any, exact: np.ndarray) -> float:
    if isinstance(result, compartc.Runs):
        result = np.stack([result[name] for name in seirdv.STATES], axis=-1)
    return np.abs(np.asarray(result)[: len(exact)] - exact).max()


def ours(rtol: float, atol: float, switch: float, threads: int = 1) -> Solver:
    model = compartc.loads(f"""
        time 0 to 700 step 7
        compartments S = 0.99, E, I = 0.01, R, D, V
        param {", ".join(f"{name} = 1" for name in seirdv.NAMES)}
        let dose = {f"if t >= {switch} then v else 0" if switch else "v"}
        dS/dt = mu - S * (beta * I + eta + dose)
        dE/dt = beta * S * I - E * (eta + delta)
        dI/dt = delta * E - I * (eta + gamma + alpha)
        dR/dt = gamma * I - (eta + dose) * R
        dD/dt = alpha * I
        dV/dt = dose * (S + R)
    """)
    run = functools.partial(model.ensemble, rtol=rtol, atol=atol, backend="numba", threads=threads)
    return lambda p: run(dict(zip(seirdv.NAMES, p.T, strict=True)))


def one_by_one(solve: seirdv.Solver) -> Solver:
    return lambda p: np.array(list(map(solve, p)))


def diffrax_solver(rtol: float, atol: float, switch: float) -> Solver:
    """Tsit5 under jit and vmap, told of the switch. Batches of 512 stay in the processor's cache."""
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    term = diffrax.ODETerm(lambda t, y, p: jax.numpy.stack(seirdv.rates(y, p, t >= switch)))
    control = diffrax.PIDController(rtol, atol, jump_ts=np.array([switch]) if switch else None)

    def solve(p: Any) -> Any:
        saved = diffrax.SaveAt(ts=TIMES)
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0.0, TIMES[-1], None, START, p, saveat=saved, stepsize_controller=control
        ).ys

    many = jax.jit(jax.vmap(solve))
    return lambda p: np.concatenate([many(p[first : first + 512]) for first in range(0, len(p), 512)])


@functools.cache
def _numbalsoda_loop(method: str) -> Callable[..., np.ndarray]:
    import numba
    import numbalsoda

    rates, solve = numba.njit(seirdv.rates), getattr(numbalsoda, method)

    @numba.cfunc(numbalsoda.lsoda_sig)
    def rhs(_: float, y: Any, out: Any, p: Any) -> None:
        out[0], out[1], out[2], out[3], out[4], out[5] = rates(y, p, p[7])

    address = rhs.address

    @numba.njit
    def loop(p: np.ndarray, before: np.ndarray, after: np.ndarray, rtol: float, atol: float) -> np.ndarray:
        rows, data, split = np.empty((len(p), len(TIMES), 6)), np.empty(8), len(before) - 1
        for k in range(len(p)):
            y, data[:7], data[7] = START.copy(), p[k], 0.0
            if split:
                piece = solve(address, y, before, data, rtol, atol)[0]
                y, rows[k, :split] = piece[-1].copy(), piece[:-1]
            data[7] = 1.0
            rows[k, split:] = solve(address, y, after, data, rtol, atol)[0][split - len(TIMES) :]
        return rows

    loop.keeps_alive = rhs
    return loop


def numbalsoda_solver(method: str, rtol: float, atol: float, switch: float) -> Solver:
    """A compiled loop over the members, restarted at the switch."""
    before, after = np.append(TIMES[switch > TIMES], switch), np.unique([switch, *TIMES[switch < TIMES]])
    return lambda p: _numbalsoda_loop(method)(p, before, after, rtol, atol)


def peers(rtol: float, atol: float, switch: float) -> dict[str, tuple[Solver, int]]:
    """Each solver, and by how much its ensemble is cut down because it is slow and has no setup to share."""
    return {
        "numbalsoda DOP853": (numbalsoda_solver("dop853", rtol, atol, switch), 1),
        "numbalsoda LSODA": (numbalsoda_solver("lsoda", rtol, atol, switch), 1),
        "diffrax Tsit5": (diffrax_solver(rtol, atol, switch), 1),
        "libRoadRunner": (one_by_one(seirdv.roadrunner_solver(rtol, atol, switch)), 8),
        "SciPy odeint": (one_by_one(seirdv.scipy_solver("odeint", rtol, atol, switch)), 32),
    }
