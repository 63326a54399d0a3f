"""Solves tasks on the workers of dask.distributed. A job takes its model along, so they read no files."""

import contextlib
import functools
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from compartc.codegen.cache import compiler_digest
from compartc.diagnostics import CompartcError, error, required
from compartc.diagnostics.options import option
from compartc.simulate.tasks import Job, Task, TaskResult

_SECONDS_TO_CONNECT, _SECONDS_WITHOUT_WORKERS = 3, 20
_SAME_VERSION = "install the same version of compartc wherever `dask worker` runs"


@contextlib.contextmanager
def connected(client: Any) -> Iterator["Cluster"]:
    """Yield the pool of a Dask client, or of a scheduler's address. A client that is given is left open."""
    distributed = required("distributed", "cluster")
    with contextlib.ExitStack() as stack:
        if isinstance(client, str):
            client = stack.enter_context(_own_client(distributed, client))
        elif not isinstance(client, distributed.Client) or client.asynchronous:
            hint = "give a synchronous `distributed.Client`, or its scheduler's address"
            raise error("E505", f"{option('client')} is {client!r:.60}", hint)
        yield stack.enter_context(contextlib.closing(Cluster(client)))


@contextlib.contextmanager
def _own_client(distributed: Any, address: str) -> Iterator[Any]:
    """Yield a new client for the scheduler at `address`, and close it afterwards."""
    try:
        if not address.strip():  # Dask would start a cluster of its own
            raise ValueError(address)
        client = distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError, OverflowError):
        hint = "check that `dask scheduler` runs, and give the address that it prints"
        raise error("E507", f"no scheduler answers at `{address}`", hint) from None
    try:
        yield client
    finally:
        with contextlib.suppress(OSError):
            client.close(timeout=1)


class Cluster:
    """A pool of Dask workers, with the methods of `dispatch.Pool`."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._lock = threading.Lock()
        self._jobs: dict[Job, Any] = {}
        self._running: set[Any] = set()
        self._checked = self._last_had_workers = time.monotonic()
        self.slots = max(self._threads(), 2)

    def _threads(self) -> int:
        """Return how many threads the workers have. Raise CompartcError if the scheduler is lost."""
        try:
            if self._client.status == "running":
                ask = self._client.scheduler.ncores
                return sum(self._client.sync(ask, callback_timeout=_SECONDS_WITHOUT_WORKERS).values())
        except (OSError, RuntimeError, AttributeError, CancelledError):
            pass
        raise _connection_lost()

    def check(self) -> None:
        """Raise CompartcError if there have been no workers for too long. This asks at most once a second."""
        now = time.monotonic()
        if now - self._checked > 1:
            if self._threads():
                self._last_had_workers = now
            self._checked = now
            if now - self._last_had_workers > _SECONDS_WITHOUT_WORKERS:
                message = f"the scheduler has had no workers for {_SECONDS_WITHOUT_WORKERS} seconds"
                raise error("E507", message, f"start some: `dask worker {self._client.scheduler.address}`")

    def solve(self, job: Job, task: Task, halt: Any) -> TaskResult:
        """Solve a task on a worker, and wait for it. Each job is sent only once."""
        from distributed import KilledWorker

        future = None
        try:
            with self._lock:
                if job not in self._jobs:
                    # The result of a task is made again when its worker dies. Scattered data would be lost.
                    self._jobs[job] = self._client.submit(bytes, pickle.dumps(job), pure=False)
                arguments = compiler_digest(), self._jobs[job], pickle.dumps(task)
                future = self._client.submit(_worker_function(), *arguments, pure=False)
                self._running.add(future)
            result = future.result()
        except ImportError as cause:
            raise error("E507", f"a worker lacks `{cause.name}`", _SAME_VERSION) from None
        except KilledWorker:
            raise error(
                "E507", "one batch made several workers die", "give the workers more memory"
            ) from None
        except (OSError, RuntimeError, CancelledError):
            self._threads()
            raise
        except Exception:
            if self._client.status != "running":
                raise _connection_lost() from None
            raise
        finally:
            self._running.discard(future)
        if result is None:
            raise error("E507", "a worker has another version of compartc", _SAME_VERSION)
        return pickle.loads(result)

    def close(self) -> None:
        """Release all tasks and jobs, so that the workers drop them."""
        for future in (*self._running.copy(), *self._jobs.values()):
            future.release()


def _connection_lost() -> CompartcError:
    return error("E507", "the connection to the scheduler was lost", "check that `dask scheduler` still runs")


def _worker_function() -> Callable[[str, bytes, bytes], bytes | None]:
    """Return the function that a worker runs. It gives None if the worker has another version of compartc.

    A local function is pickled whole, so the scheduler need not have compartc.
    """

    def compartc_batch(digest: str, job: bytes, task: bytes) -> bytes | None:
        """Solve the task on a worker. Dask's dashboard shows this function's name."""
        from compartc.codegen import cache

        if cache.compiler_digest() != digest:
            return None
        from compartc.simulate import cluster

        return cluster.solve_on_worker(job, task)

    return compartc_batch


_unpickled = functools.lru_cache(maxsize=4)(pickle.loads)


def solve_on_worker(job: bytes, task: bytes) -> bytes:
    """Return the pickled result for a pickled job and task.

    Dask cannot stop a task that nobody wants any more, so a thread watches for that and sets `halt`.
    """
    from distributed import Reschedule, get_worker

    worker = get_worker()
    halt = np.zeros(1, dtype=np.uint8)
    has_ended = threading.Event()
    state = worker.state.tasks[worker.get_current_task()]

    def watch() -> None:
        while not has_ended.wait(0.2):
            halt[0] |= state.state == "cancelled"

    threading.Thread(target=watch, daemon=True).start()
    try:
        result = _unpickled(job)(pickle.loads(task), halt)
    finally:
        has_ended.set()
    if halt[0]:
        raise Reschedule
    return pickle.dumps(result)
