"""Deals batches out to threads or a cluster, and takes them back in order.

The caller's thread only waits and consumes, so Ctrl-C is seen at once, and never in mid-batch.
"""

import collections
import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from typing import Any, NamedTuple, Protocol

import numpy as np

from compartc.diagnostics import Interrupted, error
from compartc.progress import Progress
from compartc.runtime.core.memory import LANES
from compartc.simulate.arguments import check_count
from compartc.simulate.batches import Batch, Job, Part, Task

# A batch should take about this long, and hold no more numbers than this.
_SECONDS, _MOST_HELD = 0.25, 1_000_000


class Where(NamedTuple):
    """`client` is one of dask.distributed, or the address of its scheduler."""

    threads: int | None = None
    client: Any = None


class Pool(Protocol):
    slots: int

    def solve(self, job: Job, task: Task, halt: Any) -> Batch:
        """Called on a thread of its own."""

    def check(self) -> None:
        """Raises if waiting is in vain."""


class _Local:
    def __init__(self, slots: int) -> None:
        self.slots = slots

    def solve(self, job: Job, task: Task, halt: Any) -> Batch:
        return job(task, halt)

    def check(self) -> None:
        return None


def drive(parts: Sequence[Part], where: Where, consume: Callable[[Batch], None]) -> None:
    """Members are numbered through all parts. On Ctrl-C it raises Interrupted, between two batches."""
    total = sum(part.size for part in parts)
    halt, pace = np.zeros(1, dtype=np.uint8), _Pace()
    pending: collections.deque[Future[Batch]] = collections.deque()
    with (
        _pool(where, parts) as pool,
        contextlib.closing(Progress(total, "runs")) as progress,
        _patient() as stops,
    ):
        tasks, turns, done = _tasks(parts, pool.slots, pace), threading.Semaphore(pool.slots), 0

        def solve(job: Job, task: Task) -> Batch:
            with turns:
                if halt[0]:
                    raise Interrupted
                began = time.perf_counter()
                batch = pool.solve(job, task, halt)
                pace.note(task.size, time.perf_counter() - began)
                return batch

        try:
            while done < total:
                while len(pending) < 2 * pool.slots - 1 and (following := next(tasks, None)):
                    pending.append(_in_background(solve, *following))
                if wait([pending[0]], timeout=0.1).done:
                    consume(batch := pending.popleft().result())
                    done = batch.members.stop
                else:
                    pool.check()
                progress.update(done)
                if stops and done < total:
                    raise Interrupted
        finally:
            halt[0] = 1
            wait(pending, timeout=0.3)


class _Pace:
    """How many members a batch should have. It grows while they prove quick."""

    def __init__(self) -> None:
        self.size = 1.0

    def note(self, size: int, seconds: float) -> None:
        self.size = size * min(_SECONDS / max(seconds, 1e-6), 32.0)


def _tasks(parts: Sequence[Part], slots: int, pace: _Pace) -> Iterator[tuple[Job, Task]]:
    offset = 0
    for job, size, values_of in parts:
        unit, start = LANES if job.options.backend == "numba" and not job.options.jumps else 1, 0
        while start < size:
            share = size if slots == 1 else max((size - start) / (2 * slots), size / (16 * slots))
            count = max(int(min(pace.size, _MOST_HELD / job.width, share + unit - 1)) // unit, 1) * unit
            count = min(count, size - start)
            yield job, Task(offset + start, count, values_of(np.arange(start, start + count)))
            start += count
        offset += size


@contextlib.contextmanager
def _pool(where: Where, parts: Sequence[Part]) -> Iterator[Pool]:
    if where.client is None:
        default = _cores() if parts[0].job.is_parallel else 1
        yield _Local(default if where.threads is None else check_count("threads", where.threads))
        return
    if where.threads is not None:
        raise error(
            "E505", "`threads` is given together with a cluster", "each worker has its own: leave it out"
        )
    from compartc.simulate.cluster import connected

    with connected(where.client) as cluster:
        yield cluster


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_background(function: Callable[..., Batch], *arguments: Any) -> Future[Batch]:
    """An executor's threads would hold up the exit while Numba compiles."""
    future: Future[Batch] = Future()

    def work() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as cause:
            future.set_exception(cause)

    threading.Thread(target=work, name="compartc", daemon=True).start()
    return future


@contextlib.contextmanager
def _patient() -> Iterator[list[int]]:
    """A list that gains the first Ctrl-C. A second one acts at once."""
    stops: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield stops
        return

    def note(number: int, _: object) -> None:
        stops.append(number)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield stops
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
