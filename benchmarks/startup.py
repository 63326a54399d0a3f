"""`compartc run` of a small spec, from a new process"""

import tempfile

from benchmarks.measure import print_table, python, seconds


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
