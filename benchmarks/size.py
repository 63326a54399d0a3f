"""how time and memory grow with a flat spec and with data, each in a new process with an empty cache"""

import tempfile
import time
from pathlib import Path

from benchmarks.measure import print_table, python

_PROGRAM = """
import sys
from compartc.__main__ import main
try:
    main()
finally:
    print(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1])
"""


def _flat(compartments: int) -> str:
    """SEIR in a ring of places, each written out."""
    places, lines = compartments // 4, ["param beta = 0.3, sigma = 0.2, gamma = 0.1, near = 0.01"]
    for k in range(places):
        lines += [
            f"compartments S{k} = 1000, E{k}, I{k} = {int(k == 0)}, R{k}",
            f"S{k} -> E{k} @ beta * (I{k} + near * I{(k - 1) % places}) / 1000",
            f"E{k} -> I{k} @ sigma",
            f"I{k} -> R{k} @ gamma",
        ]
    return "\n".join(lines)


def _measured(folder: Path, *arguments: object) -> str:
    began = time.perf_counter()
    printed = python("-c", _PROGRAM, *map(str, arguments), COMPARTC_CACHE=tempfile.mkdtemp(dir=folder))
    return f"{time.perf_counter() - began:.1f} s, {int(printed.split()[-1]) * 1024 / 1e6:.0f} MB"


def _column(folder: Path, compartments: int, rows: int) -> list[str]:
    flat, data, driven, fitted = (folder / name for name in ("flat.comp", "x.csv", "driven.comp", "fit.comp"))
    flat.write_text(_flat(compartments))
    lines = (f"{100 * k / rows},{2 + (k * 7919 % 100) / 100}\n" for k in range(rows + 1))
    data.write_text("t,X\n" + "".join(lines))
    driven.write_text('compartments X\ninput x = read("x.csv", "X")\n-> X : x\nX -> @ 1')
    fitted.write_text("compartments X = 2\nparam k = 1\n-> X : k\nX -> @ 1")
    commands = (
        ("check", flat),
        ("run", flat),
        ("analyze", flat),
        ("check", driven),
        ("run", driven),
        ("fit", fitted, data, "--estimate", "k", "--json"),
    )
    return [_measured(folder, *command) for command in commands]


def main() -> None:
    jobs = [f"`{command}`, flat spec" for command in ("check", "run", "analyze")]
    jobs += ["`check`, data as an input", "`run`, data as an input", "`fit` to the data"]
    with tempfile.TemporaryDirectory() as folder:
        columns = [_column(Path(folder), *sizes) for sizes in ((200, 10_000), (2_000, 100_000))]
    titles = ["Job", "200 compartments, or 10,000 rows", "2,000, or 100,000"]
    print_table(titles, zip(jobs, *columns, strict=True))
