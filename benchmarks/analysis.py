"""a whole `compartc analyze`, from a new process with an empty cache"""

import tempfile
import time
from pathlib import Path

from benchmarks.measure import print_table, python
from compartc.resources import shipped_specs
from tests.classics import dense_model


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        dense = Path(folder, "dense.comp")
        dense.write_text(dense_model())
        times = {}
        for spec in (*shipped_specs(), str(dense)):
            began = time.perf_counter()
            python("-m", "compartc", "analyze", spec, COMPARTC_CACHE=folder)
            times[spec] = time.perf_counter() - began
    hardest = times.pop(str(dense))
    rows = [
        [f"{word} shipped spec: {(name := pick(times, key=times.__getitem__))}", f"{times[name]:.1f}"]
        for word, pick in (("quickest", min), ("slowest", max))
    ]
    print_table(
        ["Spec", "Seconds"],
        [*rows, ["dense and nonlinear: 30 compartments", f"{hardest:.1f}"]],
    )
