"""over a second's work on one thread and on two, beside what two separate processes gain"""

import functools
import math
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from benchmarks import peers
from benchmarks.ensemble import MEMBERS
from benchmarks.measure import cores, print_table, seconds
from benchmarks.models import WANING

_LEAST_SECONDS = 1.4
# The rows of so many members would not fit in memory.
_WORK: dict[str, dict[str, Any]] = {
    "end states": {"times": WANING.times[-1:]},
    "three summaries": {"summaries": ["peak(I)", "peak_time(I)", "final(D)"]},
}


@functools.cache
def _job(work: str, count: int, threads: int) -> Callable[[], object]:
    return functools.partial(peers.ours(WANING, threads=threads, **_WORK[work]), WANING.members(count))


def _solve(work: str, count: int) -> None:
    """Returns nothing, so that no time goes on sending results between processes."""
    _job(work, count, 1)()


def _row(work: str, processes: list[ProcessPoolExecutor]) -> list[str]:
    def apart() -> None:
        for half in [process.submit(_solve, work, count // 2) for process in processes]:
            half.result()

    count = MEMBERS * math.ceil(_LEAST_SECONDS / seconds({work: _job(work, MEMBERS, 1)}, 3)[work])
    jobs = {"one": _job(work, count, 1), "two": _job(work, count, 2), "apart": apart}
    one, two, separate = seconds(jobs, 3).values()
    gains = f"{one / two:.2f}×", f"{one / separate:.2f}×", f"{separate / two:.0%}"
    return [f"{WANING.name}, {work}", f"{count:,}", f"{one:.2f}", *gains]


def main() -> None:
    titles = ["Work", "Members", "One thread, s", "Gain of two threads", "Of two processes"]
    process = functools.partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"))
    with cores(2), process() as first, process() as second:
        print_table([*titles, "Threads against processes"], (_row(work, [first, second]) for work in _WORK))
