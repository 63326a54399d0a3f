"""an ensemble of an SEIR model with a fixed latent period, against JiTCDDE at equal error"""

import contextlib
import functools
import tempfile

import numpy as np

import compartc
from benchmarks.measure import cores, installed, print_table, seconds

SPEC = """
time 0 to 200 step 2
compartments S = 0.96, E = 0.03, I = 0.01
param beta = 0.4
let x = beta * S * I
S -> E : x
E -> I : delay(x, 5)
I -> @ 0.1
"""
TIMES, RATES = np.arange(26.0, 201, 2), np.linspace(0.2, 0.6, 512)


def _peer():
    """Compiled once, with the rate as a control parameter."""
    import symengine
    from jitcdde import jitcdde, t, y

    beta = symengine.Symbol("beta")
    now, then = beta * y(0) * y(2), beta * y(0, t - 5) * y(2, t - 5)
    solver = jitcdde([-now, now - then, then - 0.1 * y(2)], control_pars=[beta], delays=[5], verbose=False)
    # Its build would take the pyproject.toml of the working folder for its own.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        solver.compile_C(simplify=False)

    def solve(rtol: float) -> np.ndarray:
        solver.set_integration_parameters(rtol=rtol, atol=1e-3 * rtol)
        rows = []
        for rate in RATES:
            solver.purge_past()
            solver.constant_past([0.96, 0.03, 0.01])
            solver.set_parameters(rate)
            solver.adjust_diff()
            rows.append([solver.integrate(time)[2] for time in TIMES])
        return np.array(rows)

    return solve


def main() -> None:
    if not installed("jitcdde"):
        return
    model, peer, rows = compartc.loads(SPEC), _peer(), []

    def ours(rtol: float) -> np.ndarray:
        return model.ensemble({"beta": RATES}, times=TIMES, rtol=rtol, backend="numba", threads=1)["I"]

    exact = ours(1e-13)
    with cores(1):
        # At 1e-5 and looser, the peer gives NaN for some members.
        for tolerance in (1e-7, 1e-9):
            error = np.abs(peer(tolerance) - exact).max()
            rtol = next(x for x in 10.0 ** np.arange(-6, -13, -0.1) if np.abs(ours(x) - exact).max() <= error)
            times = seconds(
                {"ours": functools.partial(ours, rtol), "peer": functools.partial(peer, tolerance)}, rounds=3
            )
            each = [f"{1e6 * times[x] / len(RATES):,.0f}" for x in ("ours", "peer")]
            rows.append([f"{error:.0e}", *each, f"{times['peer'] / times['ours']:.0f}×"])
    print_table(["error", "compartc, µs a member", "JiTCDDE, µs a member", "rate against JiTCDDE"], rows)
