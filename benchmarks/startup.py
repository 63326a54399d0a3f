"""`compartc run`, the very first sweep, and generated modules, each from a new process"""

import ctypes
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import compartc
from benchmarks.measure import cores, print_table, python, seconds
from benchmarks.models import SEIRDV

_HERE = Path(__file__).resolve().parents[1]
# The very first use is compared with that of this commit.
_EARLIER = "6514526"
_ROUNDS = 5
_USE = """
import model
p = model.parameters()
model.simulate(range(101), p)
"""
_USE_ALL = _USE + "model.rhs(0.0, model.initial_state(p), p), model.jacobian(0.0, model.initial_state(p), p)"


def _obey_permissions() -> None:
    """Take from root the capability to write to what is read-only."""
    drop_capability, override_permissions = 24, 1
    if os.geteuid() == 0 and ctypes.CDLL(None).prctl(drop_capability, override_permissions, 0, 0, 0):
        raise PermissionError


def _cost(folder: Path, cache: Path, *arguments: str) -> float:
    """Return the processor time of a new Python process that runs in this folder, and imports from it."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    variables = {"PYTHONPATH": str(folder), "COMPARTC_CACHE": str(cache), "PYTHONDONTWRITEBYTECODE": ""}
    subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | variables,
        preexec_fn=_obey_permissions,
        check=True,
        capture_output=True,
    )
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def _row(name: str, other: str, pair: Callable[[Path], tuple[float, float]]) -> list[str]:
    """Return the least times of several rounds. Each round measures both in a new folder."""
    rounds = []
    for _ in range(_ROUNDS):
        with tempfile.TemporaryDirectory() as folder:
            rounds.append(pair(Path(folder)))
    ours, theirs = map(min, zip(*rounds, strict=True))
    return [name, f"{ours:.2f}", other, f"{theirs:.2f}", f"{ours / theirs:.2f}×"]


def _module_in(folder: Path, spec: str) -> Path:
    folder.mkdir()
    compartc.load(spec).compile(folder / "model.py")
    return folder


def _second_module(folder: Path) -> tuple[float, float]:
    _cost(_module_in(folder / "first", "sir"), folder / "cache", "-c", _USE)
    second = _module_in(folder / "second", "seir")
    return _cost(second, folder / "cache", "-c", _USE), _cost(second, folder / "cache", "-c", _USE)


def _read_only(folder: Path) -> tuple[float, float]:
    built, copy = _module_in(folder / "built", "seir"), folder / "copy"
    _cost(built, folder / "cache", "model.py")
    shutil.copytree(built, copy, copy_function=shutil.copyfile)
    for path in (copy, *copy.rglob("*")):
        path.chmod(0o555)
    return _cost(copy, copy / "cache", "-c", _USE_ALL), _cost(built, folder / "cache", "-c", _USE_ALL)


def _first_sweep(checkout: Path, folder: Path) -> float:
    (folder / "model.comp").write_text(SEIRDV.spec)
    options = "--vary", "beta=0.1:0.6:1000", "--measure", "final(R)", "--json"
    cache = Path(tempfile.mkdtemp(dir=folder))
    return _cost(checkout, cache, "-m", "compartc", "sweep", str(folder / "model.comp"), *options)


def _compare_starts() -> None:
    rows = [
        _row("`seir` as a module, after `sir`", "its next start", _second_module),
        _row("a warmed module in a read-only copy", "where it was warmed", _read_only),
    ]
    archive = subprocess.run(["git", "archive", _EARLIER], cwd=_HERE, capture_output=True, check=False)
    if archive.returncode:
        print(f"Skipped: this checkout lacks the commit {_EARLIER}.\n")
    else:
        with tempfile.TemporaryDirectory() as earlier:
            subprocess.run(["tar", "-x"], input=archive.stdout, cwd=earlier, check=True)

            def both(folder: Path) -> tuple[float, float]:
                return _first_sweep(_HERE, folder), _first_sweep(Path(earlier), folder)

            rows.append(_row("the very first sweep, empty cache", f"at commit {_EARLIER}", both))
    print_table(["First run of", "Seconds", "Against", "Seconds", "Time against that"], rows)


def main() -> None:
    def first_run() -> None:
        with tempfile.TemporaryDirectory() as empty:
            python("-m", "compartc", "run", "seir", COMPARTC_CACHE=empty)

    baseline = '`python -c "import sympy, scipy.integrate"`'
    times = seconds(
        {
            baseline: lambda: python("-c", "import sympy, scipy.integrate"),
            "first run, empty cache": first_run,
            "repeat": lambda: python("-m", "compartc", "run", "seir"),
        }
    )
    rows = ([name, f"{time:.2f}", f"{time / times[baseline]:.2f}×"] for name, time in times.items())
    print_table(["Command", "Seconds", "Time against the imports"], rows)
    print()
    with cores(1):
        _compare_starts()
