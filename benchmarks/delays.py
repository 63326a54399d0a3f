"""an ensemble of an SEIR model with a fixed latent period, against JiTCDDE at equal error"""

import functools

import numpy as np

import compartc
from benchmarks.measure import cores, installed, print_table, seconds

SPEC = """
time 0 to 200 step 2
compartments S = 0.99, E, I = 0.01
param beta = 0.4
let x = beta * S * I
S -> E : x
E -> I : delay(x, 5)
I -> @ 0.1
"""
TIMES, RATES = np.arange(26.0, 201, 2), np.linspace(0.2, 0.6, 64)


def _peer():
    """Compiled once, with the rate as a control parameter."""
    import symengine
    from jitcdde import jitcdde, t, y

    beta = symengine.Symbol("beta")
    now, then = beta * y(0) * y(2), beta * y(0, t - 5) * y(2, t - 5)
    solver = jitcdde([-now, now - then, then - 0.1 * y(2)], control_pars=[beta], delays=[5], verbose=False)
    solver.compile_C(simplify=False)

    def solve(rtol: float) -> np.ndarray:
        solver.set_integration_parameters(rtol=rtol, atol=1e-3 * rtol)
        rows = []
        for rate in RATES:
            solver.purge_past()
            solver.constant_past([0.99, 0, 0.01])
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
        for tolerance in (1e-5, 1e-7):
            error = np.abs(peer(tolerance) - exact).max()
            rtol = next(x for x in 10.0 ** np.arange(-3, -13, -0.5) if np.abs(ours(x) - exact).max() <= error)
            times = seconds(
                {"ours": functools.partial(ours, rtol), "peer": functools.partial(peer, tolerance)}, rounds=3
            )
            each = [f"{1e6 * times[x] / len(RATES):,.0f}" for x in ("ours", "peer")]
            rows.append([f"{error:.0e}", *each, f"{times['peer'] / times['ours']:.0f}×"])
    print_table(["error", "compartc, µs a member", "JiTCDDE, µs a member", "rate against JiTCDDE"], rows)
