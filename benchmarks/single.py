"""one warm solve of jakarta_seirdv, 101 rows, rtol 1e-6, atol 1e-9"""

import functools

import compartc
from benchmarks import seirdv
from benchmarks.measure import installed, print_table, processor_seconds
from benchmarks.models import SEIRDV


def main() -> None:
    model, p = compartc.load("jakarta_seirdv"), seirdv.DEFAULTS
    ours = functools.partial(model.simulate, step=7, rtol=1e-6, atol=1e-9)
    values = dict(zip(seirdv.NAMES, p.tolist(), strict=True))
    jobs = {
        "compartc, numba": functools.partial(ours, backend="numba"),
        "compartc, numba, setting 7 parameters": functools.partial(ours, values, backend="numba"),
        "compartc, numpy": functools.partial(ours, backend="numpy"),
        "SciPy odeint": functools.partial(seirdv.scipy_solver("odeint", 1e-6, 1e-9), p),
        "SciPy solve_ivp": functools.partial(seirdv.scipy_solver("RK45", 1e-6, 1e-9), p),
    }
    if installed("roadrunner") and installed("libsbml"):
        jobs["libRoadRunner"] = functools.partial(seirdv.roadrunner_solver(1e-6, 1e-9), p)
    exact, times = seirdv.reference(p), processor_seconds(jobs)
    rival = min((name for name in jobs if not name.startswith("compartc")), key=times.__getitem__)
    rows = (
        [x, f"{1e6 * time:,.0f}", f"{times[rival] / time:.2g}×", f"{SEIRDV.error(jobs[x](), exact):.0e}"]
        for x, time in times.items()
    )
    print_table(["Solver", "µs", f"Speed against {rival}", "Largest error"], rows)
