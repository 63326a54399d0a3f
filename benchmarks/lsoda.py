"""a standalone NumPy module's `simulate` against `solve_ivp` with LSODA on its `rhs`, at no worse an error"""

import functools
import importlib.util
import tempfile
from pathlib import Path
from types import ModuleType

import numpy as np
from scipy.integrate import solve_ivp

import compartc
from benchmarks import strata
from benchmarks.measure import cores, print_table, processor_seconds, python
from benchmarks.models import CASES

_SHIPPED = ("sir", "seir", "host_vector", "sv1v2eir")
_ROBERTSON = """
time 0 to 1000 step 10
compartments A = 1, B, C
A -> B @ 0.04
B -> A @ 1e4 * C
B -> C @ 3e7 * B
"""
# Our default comes first. The peer gets the loosest of these at which it errs no more than we do.
_RTOLS = (1e-9, 5e-10, 3e-10, 2e-10, 1e-10, 5e-11, 3e-11, 2e-11, 1e-11, 5e-12, 2e-12, 1e-12)


def _standalone(spec: str, folder: str) -> ModuleType:
    path = Path(folder, "standalone.py")
    python("-m", "compartc", "compile", spec, "--backend", "numpy", "-o", str(path))
    found = importlib.util.spec_from_file_location("standalone", path)
    module = importlib.util.module_from_spec(found)
    found.loader.exec_module(module)
    return module


def _row(name: str, text: str | None) -> list[str]:
    """Return the cells for a shipped spec, or for this text."""
    with tempfile.TemporaryDirectory() as folder:
        spec = f"{folder}/model.comp" if text else name
        if text:
            Path(spec).write_text(text)
        module, model = _standalone(spec, folder), compartc.load(spec)
    times, p = model.simulate(backend="numpy").t, module.parameters()
    y0 = module.initial_state(p)

    def theirs(rtol: float, method: str = "LSODA") -> np.ndarray:
        atol = 1e-3 * rtol * y0[y0 > 0].min()
        return solve_ivp(module.rhs, times[[0, -1]], y0, method, times, args=(p,), rtol=rtol, atol=atol).y.T

    def error(rows: np.ndarray) -> float:
        """Return the largest error, as a share of its compartment's highest value."""
        return (np.abs(rows - exact) / np.abs(exact).max(axis=0).clip(1e-300)).max()

    exact = theirs(1e-13, "Radau" if len(y0) < 100 else "RK45")
    ours = functools.partial(module.simulate, times, p)
    our_error = error(ours())
    matching = next((rtol for rtol in _RTOLS if error(theirs(rtol)) <= our_error), _RTOLS[-1])
    jobs = {
        "module": ours,
        "compartc": functools.partial(model.simulate, backend="numpy"),
        "matching": functools.partial(theirs, matching),
        "same": functools.partial(theirs, _RTOLS[0]),
    }
    taken = processor_seconds(jobs)
    return [
        name,
        f"{1e3 * taken['module']:.1f}",
        f"{our_error:.0e}",
        " / ".join(f"{taken[job] / taken['matching']:.2f}×" for job in ("module", "compartc")),
        f"{taken['module'] / taken['same']:.2f}×",
        f"{error(theirs(_RTOLS[0])):.0e}",
    ]


def main() -> None:
    specs = dict.fromkeys(_SHIPPED) | {case.name: case.spec for case in CASES}
    specs |= {"Robertson, stiff": _ROBERTSON, "640 states in strata": strata.SPEC.format(patches=10)}
    titles = [
        "Model",
        "ms",
        "Error",
        "Time against LSODA at that error: module / compartc",
        "Against LSODA at our rtol",
        "Its error there",
    ]
    with cores(1):
        print_table(titles, (_row(name, text) for name, text in specs.items()))
