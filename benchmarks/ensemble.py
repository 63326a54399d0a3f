"""8,192 members of SEIRDV, 101 rows each, rtol 1e-6, atol 1e-9"""

import functools
import time

import numpy as np

from benchmarks import peers, seirdv
from benchmarks.measure import cores, print_table, seconds
from benchmarks.models import SEIRDV

MEMBERS, CHECKED = 8192, 128


def _matching(p: np.ndarray, exact: np.ndarray, switch: float, error: float) -> float:
    """The loosest rtol, with atol = rtol / 1000, at which we err no more than this."""
    ladder = (1e-4, 7e-5, 5e-5, 3e-5, 1e-5, 3e-6, 1e-6)
    return next(
        (x for x in ladder if SEIRDV.error(peers.our_seirdv(x, x / 1000, switch)(p), exact) <= error), 1e-7
    )


def _first_calls() -> dict[str, str]:
    """With compiling, but without the imports. heyoka and libRoadRunner compile before the call."""
    p, found = SEIRDV.members(MEMBERS), {}
    for name, (solve, _) in (
        {"compartc": (peers.our_seirdv(1e-6, 1e-9, 0.0), 1)} | peers.peers(1e-6, 1e-9, 0.0)
    ).items():
        began = time.perf_counter()
        solve(p)
        found[name] = f"{time.perf_counter() - began:.1f}"
    return found


def _cells(switch: float) -> dict[str, list[str]]:
    p = SEIRDV.members(MEMBERS)
    exact = np.array([seirdv.reference(row, switch) for row in p[:CHECKED]])
    others = peers.peers(1e-6, 1e-9, switch)
    jobs = {name: functools.partial(solve, p[: MEMBERS // cut]) for name, (solve, cut) in others.items()}
    trial = seconds(jobs, rounds=1)
    rival = min(others, key=lambda name: trial[name] * others[name][1])
    rtol = _matching(p, exact, switch, SEIRDV.error(jobs[rival](), exact))
    jobs = {
        "compartc, at the fastest peer's error": functools.partial(
            peers.our_seirdv(rtol, rtol / 1000, switch), p
        ),
        "compartc": functools.partial(peers.our_seirdv(1e-6, 1e-9, switch), p),
    } | jobs
    times = {name: each * others.get(name, (None, 1))[1] for name, each in seconds(jobs, 9, 0.3).items()}
    fastest = min(times[name] for name in others)
    return {
        name: [
            f"{1e6 * each / MEMBERS:,.2f}",
            f"{fastest / each:.3g}×",
            f"{SEIRDV.error(jobs[name](), exact):.0e}",
        ]
        for name, each in times.items()
    }


def main() -> None:
    with cores(1):
        first, plain, switched = _first_calls(), _cells(0.0), _cells(seirdv.SWITCH)
    titles = [
        "Solver",
        "µs a member",
        "Against the fastest peer",
        "Error",
        "With the switch: µs",
        "Against",
        "Error",
    ]
    print_table([*titles, "First call, s"], ([x, *plain[x], *switched[x], first.get(x, "")] for x in plain))
