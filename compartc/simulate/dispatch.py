"""Deals tasks out to threads or a cluster, and takes their results back in order.

The caller's thread only waits and consumes, so Ctrl-C is seen at once, and never within a task.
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
from compartc.diagnostics.options import option
from compartc.progress import Progress
from compartc.runtime.core.memory import LANES
from compartc.simulate.arguments import check_count
from compartc.simulate.tasks import Job, Task, TaskResult, Workload

# A task should take about this long, and hold no more numbers than this.
_TASK_SECONDS = 0.25
_MOST_VALUES_IN_A_TASK = 1_000_000


class Workers(NamedTuple):
    """Where tasks are solved: on this many local threads, or on a cluster.

    `client` is a client of dask.distributed, or the address of its scheduler.
    """

    threads: int | None = None
    client: Any = None


class Pool(Protocol):
    """Something that solves up to `slots` tasks at once."""

    slots: int

    def solve(self, job: Job, task: Task, halt: Any) -> TaskResult:
        """Return the result of a task. This is called on a thread of its own."""

    def check(self) -> None:
        """Raise an error if waiting is in vain."""


class _LocalPool:
    """The pool that solves each task on the thread that asks for it."""

    def __init__(self, slots: int) -> None:
        self.slots = slots

    def solve(self, job: Job, task: Task, halt: Any) -> TaskResult:
        return job(task, halt)

    def check(self) -> None:
        return None


def run_tasks(workloads: Sequence[Workload], where: Workers, consume: Callable[[TaskResult], None]) -> None:
    """Solve all members, and pass each task's result to `consume` in order.

    Members are numbered through all workloads. On Ctrl-C this raises Interrupted, between two tasks.
    """
    total = sum(workload.size for workload in workloads)
    halt = np.zeros(1, dtype=np.uint8)
    sizer = _TaskSizer()
    pending: collections.deque[Future[TaskResult]] = collections.deque()
    with (
        _pool(where, workloads) as pool,
        contextlib.closing(Progress(total, "runs")) as progress,
        _deferred_interrupt() as interrupts,
    ):
        tasks = _tasks(workloads, pool.slots, sizer)
        free_slots = threading.Semaphore(pool.slots)
        done = 0

        def solve(job: Job, task: Task) -> TaskResult:
            """Wait for a free slot, solve the task, and note how long it took."""
            with free_slots:
                if halt[0]:
                    raise Interrupted
                began = time.perf_counter()
                result = pool.solve(job, task, halt)
                sizer.record(task.size, time.perf_counter() - began)
                return result

        try:
            while done < total:
                while len(pending) < 2 * pool.slots - 1 and (following := next(tasks, None)):
                    pending.append(_in_background(solve, *following))
                if wait([pending[0]], timeout=0.1).done:
                    result = pending.popleft().result()
                    consume(result)
                    done = result.members.stop
                else:
                    pool.check()
                progress.update(done)
                if interrupts and done < total:
                    raise Interrupted
        finally:
            halt[0] = 1
            wait(pending, timeout=0.3)


class _TaskSizer:
    """Estimates how many members a task should have, from how long the last one took."""

    def __init__(self) -> None:
        self.size = 1.0

    def record(self, size: int, seconds: float) -> None:
        """Scale the size towards the time that a task should take. It grows at most 32-fold."""
        self.size = size * min(_TASK_SECONDS / max(seconds, 1e-6), 32.0)


def _tasks(workloads: Sequence[Workload], slots: int, sizer: _TaskSizer) -> Iterator[tuple[Job, Task]]:
    """Yield the tasks of all workloads in order, each as large as `sizer` says at that moment.

    With several slots, they shrink towards the end of a workload, so that all finish at about the same time.
    Deterministic runs in Numba are dealt in whole sets of vector lanes.
    """
    offset = 0
    for job, size, values_of in workloads:
        unit = LANES if job.options.backend == "numba" and not job.options.jumps else 1
        start = 0
        while start < size:
            share = size if slots == 1 else max((size - start) / (2 * slots), size / (16 * slots))
            most = int(min(sizer.size, _MOST_VALUES_IN_A_TASK / job.width, share + unit - 1))
            count = max(most // unit, 1) * unit
            count = min(count, size - start)
            yield job, Task(offset + start, count, values_of(np.arange(start, start + count)))
            start += count
        offset += size


@contextlib.contextmanager
def _pool(where: Workers, workloads: Sequence[Workload]) -> Iterator[Pool]:
    """Yield the pool that `where` asks for. By default, a job that releases the GIL gets all cores."""
    if where.client is None:
        default = available_cores() if workloads[0].job.is_parallel else 1
        yield _LocalPool(default if where.threads is None else check_count("threads", where.threads))
        return
    if where.threads is not None:
        raise error(
            "E505",
            f"{option('threads')} is given together with a cluster",
            "each worker has its own: leave it out",
        )
    from compartc.simulate.cluster import connected

    with connected(where.client) as cluster:
        yield cluster


def available_cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_background(function: Callable[..., TaskResult], *arguments: Any) -> Future[TaskResult]:
    """Call a function on a daemon thread, and return its future.

    An executor's threads would hold up the exit while Numba compiles.
    """
    future: Future[TaskResult] = Future()

    def work() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as cause:
            future.set_exception(cause)

    threading.Thread(target=work, name="compartc", daemon=True).start()
    return future


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[list[int]]:
    """Yield a list to which the first Ctrl-C is added, in place of raising. A second acts at once."""
    interrupts: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield interrupts
        return

    def on_interrupt(number: int, _: object) -> None:
        interrupts.append(number)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, on_interrupt)
    try:
        yield interrupts
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
