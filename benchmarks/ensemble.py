"""8,192 members of SEIRDV, 101 rows each, rtol 1e-6, atol 1e-9"""

import functools

import numpy as np

from benchmarks import peers, seirdv
from benchmarks.measure import cores, print_table, seconds

MEMBERS, CHECKED = 8192, 128


def _on_two_cores(solve: peers.Solver, p: np.ndarray) -> object:
    with cores(2):
        return solve(p)


def _matching(p: np.ndarray, exact: np.ndarray, switch: float, error: float) -> float:
    """The loosest rtol, with atol = rtol / 1000, at which we err no more than this."""
    ladder = (1e-4, 7e-5, 5e-5, 3e-5, 1e-5, 3e-6, 1e-6)
    return next(
        (x for x in ladder if peers.largest_error(peers.ours(x, x / 1000, switch)(p), exact) <= error), 1e-7
    )


def _cells(switch: float) -> dict[str, list[str]]:
    p = peers.members(MEMBERS)
    exact = np.array([seirdv.reference(row, switch) for row in p[:CHECKED]])
    others = peers.peers(1e-6, 1e-9, switch)
    jobs = {name: functools.partial(solve, p[: MEMBERS // cut]) for name, (solve, cut) in others.items()}
    trial = seconds(jobs, rounds=1)
    rival = min(others, key=lambda name: trial[name] * others[name][1])
    rtol = _matching(p, exact, switch, peers.largest_error(jobs[rival](), exact))
    jobs = {
        "compartc, at the fastest peer's error": functools.partial(peers.ours(rtol, rtol / 1000, switch), p),
        "compartc": functools.partial(peers.ours(1e-6, 1e-9, switch), p),
        "compartc, two cores": functools.partial(_on_two_cores, peers.ours(1e-6, 1e-9, switch, 2), p),
    } | jobs
    times = {name: time * others.get(name, (None, 1))[1] for name, time in seconds(jobs, 9, 0.3).items()}
    fastest = min(times[name] for name in others)
    return {
        name: [
            f"{1e6 * time / MEMBERS:,.2f}",
            f"{fastest / time:.3g}×",
            f"{peers.largest_error(jobs[name](), exact):.0e}",
        ]
        for name, time in times.items()
    }


def main() -> None:
    with cores(1):
        plain, switched = _cells(0.0), _cells(seirdv.SWITCH)
    titles = [
        "Solver",
        "µs a member",
        "Against the fastest peer",
        "Error",
        "With the switch: µs",
        "Against",
        "Error",
    ]
    print_table(titles, ([name, *plain[name], *switched[name]] for name in plain))
