"""one region from a long table of a million rows, against pandas.read_csv of the whole, on one core"""

import tempfile
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np

import compartc
from benchmarks.measure import cores, installed, print_table, seconds

_ROWS = 1_000_000


def _megabytes(job: Callable[[], object]) -> float:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _row(path: Path, regions: int) -> list[str]:
    import pandas

    days, random = _ROWS // regions, np.random.default_rng(0)
    frame = pandas.DataFrame(
        {
            "date": np.repeat(np.datetime64("1990-01-01") + np.arange(days), regions),
            "region": np.tile([f"Region {k}" for k in range(regions)], days),
            **{
                name: random.poisson(mean, _ROWS)
                for name, mean in {"cases": 500, "deaths": 9, "tests": 8000}.items()
            },
        }
    )
    is_parquet = path.suffix == ".parquet"
    (frame.to_parquet if is_parquet else frame.to_csv)(path, index=False)
    jobs = {
        "ours": lambda: compartc.table(path, reading={"where": {"region": "Region 7"}}),
        "pandas": lambda: (pandas.read_parquet if is_parquet else pandas.read_csv)(path),
    }
    assert jobs["ours"]()["cases"].tolist() == frame["cases"][7::regions].tolist()
    ours, theirs = seconds(jobs, 3).values()
    return [
        f"{path.name.partition('.')[2]}, {path.stat().st_size / 1e6:.0f} MB",
        f"{days:,}",
        f"{ours:.2f}",
        f"{ours / theirs:.1f}×",
        "–" if is_parquet else " / ".join(f"{_megabytes(job):.0f}" for job in jobs.values()),
    ]


def main() -> None:
    if installed("pandas"):
        titles = ["File", "Rows kept", "Seconds", "Time against pandas", "Most memory in MB: ours / pandas"]
        cases = [("csv", 1000), ("csv", 200), ("csv.gz", 1000), ("parquet", 1000)]
        with cores(1), tempfile.TemporaryDirectory() as folder:
            print_table(titles, (_row(Path(folder, f"long.{kind}"), regions) for kind, regions in cases))
