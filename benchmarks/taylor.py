"""three models against heyoka on one core, at our default tolerance and no worse an error"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import compartc
from benchmarks import peers
from benchmarks.ensemble import MEMBERS
from benchmarks.measure import cores, installed, print_table, processor_seconds
from benchmarks.models import CASES, Case

CHECKED = 64
_BATCHES = (4, 8, 16, 32)
# heyoka's tolerance only sets the order of its series. Here is one for each order, the loosest first.
_TOLERANCES = [math.exp(3 - 2 * order) for order in range(5, 23)]

Job = Callable[[], Any]


def _tolerances(error_at: Callable[[float], float], ours: float) -> list[float]:
    """The loosest that errs no more than we do, then some tighter, since longer steps may be faster."""
    first = next((k for k, tolerance in enumerate(_TOLERANCES) if error_at(tolerance) <= ours), -1)
    return _TOLERANCES[first::2][:3]


def _fastest(jobs: dict[Any, Job]) -> Any:
    times = processor_seconds(jobs, 5, 0.02)
    return min(times, key=times.__getitem__)


def _compared(case: Case, ours: Job, theirs: Job, exact: np.ndarray, count: int) -> list[str]:
    mine, peer = processor_seconds({"compartc": ours, "heyoka": theirs}, 9).values()
    return [
        f"{1e6 * mine / count:.2f}",
        f"{1e6 * peer / count:.2f}",
        f"{peer / mine:.2f}×",
        " / ".join(f"{case.error(job(), exact):.1e}" for job in (ours, theirs)),
    ]


def _ensemble(case: Case, p: np.ndarray, times: np.ndarray, exact: np.ndarray) -> list[str]:
    def theirs(tolerance: float, batch: int, until: bool, count: int) -> Job:
        return functools.partial(peers.heyoka_solver(case, times, tolerance, batch, until), p[:count])

    def error_at(tolerance: float) -> float:
        return case.error(theirs(tolerance, _BATCHES[0], False, CHECKED)(), exact)

    def best(choices: list[tuple[float, int, bool]]) -> tuple[float, int, bool]:
        return _fastest({choice: theirs(*choice, MEMBERS // 4) for choice in choices})

    ours = functools.partial(peers.ours(case, times=times), p)
    tolerances = _tolerances(error_at, error := case.error(ours(), exact))
    # Stopping at each of many rows would cut every step short.
    ways = (False, True) if len(times) == 1 else (False,)
    tolerance, batch, until = best([(tolerances[0], batch, way) for batch in _BATCHES for way in ways])
    tolerance, *_ = best([(x, batch, until) for x in tolerances if x == tolerance or error_at(x) <= error])
    settings = f"tol {tolerance:.0e}, batches of {batch}, propagate_{'until' if until else 'grid'}"
    return [*_compared(case, ours, theirs(tolerance, batch, until, MEMBERS), exact, MEMBERS), settings]


def _single(case: Case) -> list[str]:
    @functools.cache
    def theirs(tolerance: float) -> Job:
        integrator = peers.heyoka_integrator(case, tolerance)
        integrator.pars[:], start = p, integrator.state.copy()

        def solve() -> np.ndarray:
            integrator.time, integrator.state[:] = 0.0, start
            return integrator.propagate_grid(case.times)[-1]

        return solve

    def error_at(tolerance: float) -> float:
        rows = theirs(tolerance)()  # fewer, if it gave up
        return case.error(rows, exact) if len(rows) == len(exact) else math.inf

    p = np.array(list(case.defaults.values()))
    ours, exact = functools.partial(compartc.loads(case.spec).simulate, backend="numba"), case.reference(p)
    tolerances = _tolerances(error_at, case.error(ours(), exact))
    tolerance = _fastest({x: theirs(x) for x in tolerances})
    return [*_compared(case, ours, theirs(tolerance), exact, 1), f"tol {tolerance:.0e}, propagate_grid"]


def _rows() -> Iterator[list[str]]:
    for case in CASES:
        p = case.members(MEMBERS)
        exact = np.array([case.reference(row) for row in p[:CHECKED]])
        yield [case.name, f"{MEMBERS:,} members, 101 rows", *_ensemble(case, p, case.times, exact)]
        yield [case.name, "the same, end state only", *_ensemble(case, p, case.times[-1:], exact[:, -1:])]
        yield [case.name, "one solve, 101 rows", *_single(case)]


def main() -> None:
    if installed("heyoka"):
        titles = [
            "Model",
            "Work",
            "µs a member",
            "heyoka, µs",
            "Speed against heyoka",
            "Error: ours / heyoka",
        ]
        with cores(1):
            print_table([*titles, "heyoka's best settings"], _rows())
