"""`python -m benchmarks.regression CHECKOUT [NAME ...]` times this checkout against another, side by side.

A name selects the workloads that begin with it. The two checkouts take turns on one core, and each figure is
the least processor time of several rounds.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.measure import cores, print_table
from benchmarks.workloads import WORKLOADS

_HERE = Path(__file__).resolve().parents[1]
# compartc comes from the checkout that is timed, and the workloads always from this one.
_WORKER = f"""
import sys, compartc
sys.path.insert(0, {str(_HERE)!r})
from benchmarks.workloads import serve
serve()
"""
# A slow workload gets the fewest rounds, once it has had this many seconds.
_FEWEST_ROUNDS, _MOST_ROUNDS, _SECONDS = 3, 15, 10.0


@contextlib.contextmanager
def _timer(checkout: Path) -> Iterator[Callable[[str], float]]:
    """Yield a function that times a workload in a process of this checkout, with a cache of its own."""
    with tempfile.TemporaryDirectory() as folder:
        variables = {"PYTHONPATH": str(checkout), "COMPARTC_CACHE": f"{folder}/cache"}
        with subprocess.Popen(
            [sys.executable, "-c", _WORKER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=folder,
            env=os.environ | variables | {"OPENBLAS_NUM_THREADS": "1"},
        ) as worker:

            def seconds_of(name: str) -> float:
                print(name, file=worker.stdin, flush=True)
                return float(worker.stdout.readline())

            yield seconds_of


def _row(name: str, ours: Callable[[str], float], theirs: Callable[[str], float]) -> list[str]:
    rounds, began = [], time.perf_counter()
    while len(rounds) < _MOST_ROUNDS:
        rounds.append((ours(name), theirs(name)))
        if len(rounds) == 1:  # it has compiled what the others use
            began = time.perf_counter()
        if len(rounds) >= _FEWEST_ROUNDS and time.perf_counter() - began > _SECONDS:
            break
    mine, other = map(min, zip(*rounds, strict=True))
    return [name, f"{1e3 * mine:.4g}", f"{1e3 * other:.4g}", f"{mine / other:.2f}×"]


def main() -> None:
    if len(sys.argv) < 2 or not Path(sys.argv[1], "compartc").is_dir():
        sys.exit("give the folder of another checkout of compartc")
    names = [name for name in WORKLOADS if name.startswith(tuple(sys.argv[2:]) or "")]
    if not names:
        sys.exit(f"no such workload; choose from {', '.join(WORKLOADS)}")
    with cores(1), _timer(_HERE) as ours, _timer(Path(sys.argv[1]).resolve()) as theirs:
        rows = (_row(name, ours, theirs) for name in names)
        print_table(["Workload", "This checkout, ms", "The other, ms", "Time against the other"], rows)


if __name__ == "__main__":
    main()
