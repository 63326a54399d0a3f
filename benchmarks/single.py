"""one warm solve of jakarta_seirdv, 101 rows, rtol 1e-6, atol 1e-9"""

import functools

import numpy as np

import compartc
from benchmarks import seirdv
from benchmarks.measure import print_table, seconds


def main() -> None:
    model, p = compartc.load("jakarta_seirdv"), seirdv.DEFAULTS
    ours = functools.partial(model.simulate, step=7, rtol=1e-6, atol=1e-9)
    values = dict(zip(seirdv.NAMES, p.tolist(), strict=True))
    jobs = {
        "compartc, numba": functools.partial(ours, backend="numba"),
        "compartc, numba, setting 7 parameters": functools.partial(ours, values, backend="numba"),
        "compartc, numpy": functools.partial(ours, backend="numpy"),
        "libRoadRunner": functools.partial(seirdv.roadrunner_solver(1e-6, 1e-9), p),
        "SciPy odeint": functools.partial(seirdv.scipy_solver("odeint", 1e-6, 1e-9), p),
        "SciPy solve_ivp": functools.partial(seirdv.scipy_solver("RK45", 1e-6, 1e-9), p),
    }
    exact, times, rows = seirdv.reference(p), seconds(jobs), []
    for name, job in jobs.items():
        result = job()
        states = (
            np.column_stack([result[x] for x in seirdv.STATES])
            if isinstance(result, compartc.Run)
            else result
        )
        ratio = times["libRoadRunner"] / times[name]
        rows.append(
            [name, f"{1e6 * times[name]:,.0f}", f"{ratio:.2g}×", f"{np.abs(states - exact).max():.0e}"]
        )
    print_table(["Solver", "µs", "Speed against libRoadRunner", "Largest error"], rows)
