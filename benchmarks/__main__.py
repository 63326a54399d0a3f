"""`python -m benchmarks [NAME ...]` prints each benchmark as a Markdown table."""

import importlib
import os
import sys
import tempfile
import warnings

NAMES = (
    "single",
    "lsoda",
    "ensemble",
    "taylor",
    "threads",
    "precision",
    "strata",
    "jumps",
    "noise",
    "delays",
    "fit",
    "early_chance",
    "posterior",
    "filtering",
    "kalman",
    "coverage",
    "backtests",
    "revisions",
    "hubs",
    "control",
    "tables",
    "memory",
    "size",
    "startup",
    "compiling",
    "editor",
    "r0",
    "analysis",
)


def main() -> None:
    chosen = sys.argv[1:] or NAMES
    if unknown := set(chosen) - set(NAMES):
        sys.exit(f"unknown: {', '.join(unknown)}; choose from {', '.join(NAMES)}")
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as cache:
        os.environ |= {"COMPARTC_CACHE": cache, "OPENBLAS_NUM_THREADS": "1"}
        for name in chosen:
            benchmark = importlib.import_module(f"benchmarks.{name}")
            print(f"\n## {name}: {benchmark.__doc__}\n", flush=True)
            benchmark.main()


main()
