"""work against precision for 2,048 members of SEIRDV, drawn as docs/work_precision.png"""

import functools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import peers, seirdv
from benchmarks.measure import cores, print_table, seconds
from benchmarks.models import SEIRDV
from compartc.report.plots import style

MEMBERS, CHECKED = 2048, 32
TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10)
PICTURE = Path(__file__).parent.parent / "docs" / "work_precision.png"


def _curves() -> dict[str, list[tuple[float, float]]]:
    """For each solver, the error and the microseconds a member at each tolerance."""
    p, jobs, cuts = SEIRDV.members(MEMBERS), {}, {}
    exact = np.array([seirdv.reference(row) for row in p[:CHECKED]])
    for rtol in TOLERANCES:
        settings = rtol, rtol / 1000, seirdv.SWITCH
        solvers = {"compartc": (peers.our_seirdv(*settings), 1)} | peers.peers(*settings)
        for name, (solve, cut) in solvers.items():
            cuts[name] = cut
            jobs[f"{name} {rtol}"] = functools.partial(solve, p[: MEMBERS // cuts[name]])
    times = seconds(jobs, rounds=5)
    return {
        name: [
            (SEIRDV.error(jobs[key](), exact), 1e6 * times[key] * cut / MEMBERS)
            for key in (f"{name} {rtol}" for rtol in TOLERANCES)
        ]
        for name, cut in cuts.items()
    }


def main() -> None:
    with cores(1):
        curves = _curves()
    figure = Figure(figsize=(style.WIDTH, 4.2), layout="constrained")
    ax = figure.subplots()
    for k, (name, points) in enumerate(curves.items()):
        ax.loglog(*zip(*points, strict=True), marker="o", label=name, **style.line_style(k))
    ax.set(xlabel="largest absolute error", ylabel="µs a member, one core")
    ax.grid(alpha=0.3)
    style.set_title(ax, "SEIRDV with its switch, at rtol 1e-10 to 1e-4 (lower left is better)")
    style.side_legend(ax)
    figure.savefig(PICTURE, dpi=110)
    rows = ([name, *(f"{time:,.1f} µs, {error:.0e}" for error, time in x)] for name, x in curves.items())
    print_table(["Solver", *(f"rtol {rtol:.0e}" for rtol in TOLERANCES)], rows)
