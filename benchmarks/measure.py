"""Timing and tables."""

import contextlib
import functools
import importlib.util
import itertools
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping

_ALL_CORES = os.sched_getaffinity(0)


@functools.cache
def installed(module: str) -> bool:
    """Says so, once, if a peer is missing."""
    if not (found := importlib.util.find_spec(module)):
        print(f"Skipped: {module} is not installed.\n", flush=True)
    return bool(found)


def seconds(
    jobs: Mapping[str, Callable[[], object]], rounds: int = 7, least: float = 0.1
) -> dict[str, float]:
    """The median time of each job. They take turns, so that a busy moment slows all alike."""
    samples = _samples(jobs, rounds, least, time.perf_counter)
    return {name: statistics.median(times) for name, times in samples.items()}


def processor_seconds(
    jobs: Mapping[str, Callable[[], object]], rounds: int = 7, least: float = 0.03
) -> dict[str, float]:
    """The least processor time of each job, which other work on the machine hardly changes. For one core."""
    return {name: min(times) for name, times in _samples(jobs, rounds, least, time.process_time).items()}


def _samples(
    jobs: Mapping[str, Callable[[], object]], rounds: int, least: float, clock: Callable[[], float]
) -> dict[str, list[float]]:
    samples: dict[str, list[float]] = {name: [] for name in jobs}
    for job in jobs.values():
        job()
    for _ in range(rounds):
        for name, job in jobs.items():
            # The processor's clock is slow to read, so the other one ends the round.
            calls, began, end = 0, clock(), time.perf_counter() + least
            while not calls or time.perf_counter() < end:
                job()
                calls += 1
            samples[name].append((clock() - began) / calls)
    return samples


def print_table(titles: list[str], rows: Iterable[Iterable[object]]) -> None:
    for cells in itertools.chain([titles, ["---"] * len(titles)], rows):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def python(*arguments: str, **environment: str) -> str:
    """What a new Python process prints."""
    command, variables = [sys.executable, *arguments], os.environ | environment
    return subprocess.run(command, env=variables, check=True, capture_output=True, text=True).stdout


@contextlib.contextmanager
def cores(count: int) -> Iterator[None]:
    """Holds this thread, and those that it starts, to so many cores."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(_ALL_CORES)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)
