"""what compiling adds to a `compartc sweep` of 1,000 members, from a new process on one core"""

import statistics
import tempfile
import time
from pathlib import Path

from benchmarks.measure import cores, print_table, python
from benchmarks.models import CASES, SEIRDV, vaccinating_from
from benchmarks.seirdv import SWITCH

_MEMBERS = 1000


def _first_and_repeated(spec: str, measure: str, folder: str) -> tuple[float, float]:
    def sweep() -> float:
        began = time.perf_counter()
        options = "--vary", f"beta=0.1:0.6:{_MEMBERS}", "--measure", measure, "--json"
        python("-m", "compartc", "sweep", str(path), *options, COMPARTC_CACHE=str(Path(folder, "cache")))
        return time.perf_counter() - began

    path = Path(folder, "model.comp")
    path.write_text(spec)
    return sweep(), statistics.fmean([sweep(), sweep()])


def main() -> None:
    # In this order, since each finds in the cache what those before it left.
    steps = [
        ("the very first use, empty cache", SEIRDV.spec, "final(R)"),
        *((f"a new spec: {case.name}", case.spec, "final(R)") for case in CASES if case is not SEIRDV),
        ("a new spec: SEIRDV with its switch", vaccinating_from(SWITCH).spec, "final(R)"),
        *((f"a new summary: `{x}`", SEIRDV.spec, x) for x in ("peak(I)", "peak_time(E + I)", "integral(I)")),
    ]
    with cores(1), tempfile.TemporaryDirectory() as folder:
        times = {name: _first_and_repeated(spec, measure, folder) for name, spec, measure in steps}
    rows = (
        [x, f"{first:.2f}", f"{again:.2f}", f"{first / again:.2f}×"] for x, (first, again) in times.items()
    )
    print_table(["Sweep", "First, s", "Repeated, s", "First against repeated"], rows)
