"""Ensembles, by us and by each peer. A solver takes a row of parameters for each member."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import compartc
from benchmarks import seirdv
from benchmarks.measure import installed
from benchmarks.models import SEIRDV, Case, vaccinating_from
from benchmarks.seirdv import START, TIMES

Solver = Callable[[np.ndarray], Any]


def ours(case: Case, threads: int = 1, **options: Any) -> Solver:
    run = functools.partial(compartc.loads(case.spec).ensemble, backend="numba", threads=threads, **options)
    return lambda p: run(dict(zip(case.defaults, p.T, strict=True)))


def our_seirdv(rtol: float, atol: float, switch: float) -> Solver:
    return ours(vaccinating_from(switch), rtol=rtol, atol=atol)


def heyoka_integrator(case: Case, tolerance: float, batch: int | None = None) -> Any:
    """With fast arithmetic, and the widest vectors that the processor has."""
    import heyoka

    # It would write outside our temporary cache, and hide its time for compiling.
    heyoka.llvm_state.set_diskcache_enabled(False)
    y, p = heyoka.make_vars(*case.start), [heyoka.par[k] for k in range(len(case.defaults))]
    system = list(zip(y, case.rates(heyoka.time, y, p, heyoka), strict=True))
    start = np.array(list(case.start.values()), dtype=float)
    options = {"tol": tolerance, "fast_math": True, "force_avx512": True}
    if batch:
        return heyoka.taylor_adaptive_batch(system, np.outer(start, np.ones(batch)), **options)
    return heyoka.taylor_adaptive(system, start, **options)


def heyoka_solver(case: Case, times: np.ndarray, tolerance: float, batch: int, until: bool = False) -> Solver:
    """Gives a list with the rows of each batch, uncopied. With `until`, there is only the last row."""
    integrator = heyoka_integrator(case, tolerance, batch)
    state, parameters, start = integrator.state, integrator.pars, integrator.state.copy()
    grid = np.outer(np.union1d(0.0, times), np.ones(batch))

    def solve(p: np.ndarray) -> np.ndarray:
        integrator.set_time(0.0)
        state[:], parameters[:] = start, p
        if until:
            integrator.propagate_until(times[-1])
            return state.copy().T[:, None]
        return integrator.propagate_grid(grid)[-1][-len(times) :].transpose(2, 0, 1)

    return lambda p: list(map(solve, p.reshape(-1, batch, p.shape[1]).transpose(0, 2, 1)))


def heyoka_seirdv(tolerance: float, switch: float, batch: int = 32) -> Solver:
    """Restarted at the switch. The benchmark `taylor` searches for its best settings."""
    if not switch:
        return heyoka_solver(SEIRDV, TIMES, tolerance, batch)
    integrator = heyoka_integrator(SEIRDV, tolerance, batch)
    before, after = (np.outer(times, np.ones(batch)) for times in _around(switch))

    def solve(p: np.ndarray) -> np.ndarray:
        integrator.set_time(0.0)
        integrator.state[:], integrator.pars[:-1], integrator.pars[-1] = START[:, None], p[:-1], 0.0
        early = integrator.propagate_grid(before)[-1][:-1]
        integrator.pars[-1] = p[-1]
        late = integrator.propagate_grid(after)[-1][len(early) - len(TIMES) :]
        return np.concatenate([early, late]).transpose(2, 0, 1)

    return lambda p: list(map(solve, p.reshape(-1, batch, p.shape[1]).transpose(0, 2, 1)))


def _around(switch: float) -> tuple[np.ndarray, np.ndarray]:
    """The times up to the switch, and those from it on."""
    return np.append(TIMES[switch > TIMES], switch), np.unique([switch, *TIMES[switch < TIMES]])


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
    before, after = _around(switch)
    return lambda p: _numbalsoda_loop(method)(p, before, after, rtol, atol)


def peers(rtol: float, atol: float, switch: float) -> dict[str, tuple[Solver, int]]:
    """Each solver, and by how much its ensemble is cut down because it is slow and has no setup to share."""
    found: dict[str, tuple[Solver, int]] = {}
    if installed("heyoka"):
        found["heyoka"] = heyoka_seirdv(rtol, switch), 1
    if installed("numbalsoda"):
        for method in ("DOP853", "LSODA"):
            found[f"numbalsoda {method}"] = numbalsoda_solver(method.lower(), rtol, atol, switch), 1
    if installed("diffrax"):
        found["diffrax Tsit5"] = diffrax_solver(rtol, atol, switch), 1
    if installed("roadrunner") and installed("libsbml"):
        found["libRoadRunner"] = one_by_one(seirdv.roadrunner_solver(rtol, atol, switch)), 8
    return found | {"SciPy odeint": (one_by_one(seirdv.scipy_solver("odeint", rtol, atol, switch)), 32)}
