"""One round of a forecast hub by the Kalman filter, against a filter written by hand; and more places"""

import importlib.util
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy import optimize

import compartc
from benchmarks.measure import installed, print_table
from benchmarks.revisions import HUBS

TRIAL = HUBS.parents[1] / "trials/kalman_sirs.py"
SPEC = Path(__file__).parents[1] / "specs/respiratory.comp"
ROUND = "2025-01-15"
PLACES, MOST_SMOOTHED, WEEKS = (52, 156, 520), 156, 150


def _seconds(job: Callable[[], object]) -> float:
    began = time.process_time()
    job()
    return time.process_time() - began


def _trial_round() -> float:
    """Return the time in which the trial reads the round, fits from its priors, and forecasts."""
    import pandas as pd

    source = importlib.util.spec_from_file_location("trial", TRIAL)
    trial = importlib.util.module_from_spec(source)
    source.loader.exec_module(trial)
    trial.kalman(np.ones((2, 1)), 0.0, np.ones(1), trial.parameters(np.zeros(11)), 1)  # compiles it

    def forecast() -> None:
        places = pd.read_csv(HUBS / "places.csv", dtype={"location": str})
        rows = pd.read_csv(HUBS / "flu_admissions.csv.gz", dtype={"location": str}, parse_dates=["date"])
        table = rows[rows.as_of == ROUND].pivot(index="date", columns="location", values="value").asfreq("7D")
        counts = np.ascontiguousarray(table[places.location], dtype=float)
        data = counts, float((table.index[0] - pd.Timestamp("2020")).days), places.population.to_numpy(float)

        def loss(z: np.ndarray) -> float:
            return np.nan_to_num((z @ z / 2 - trial.kalman(*data, trial.parameters(z), 0)[0]) / 1000, nan=1e3)

        best = optimize.minimize(loss, np.zeros(11), method="L-BFGS-B", options={"maxiter": 45})
        trial.kalman(*data, trial.parameters(best.x), 4)

    return _seconds(forecast)


def _our_round() -> float:
    """Return the time of the whole job, from the table with all its versions to the quantiles."""
    model, data = compartc.load("respiratory"), HUBS / "flu_admissions.csv.gz"
    model.forecast(data, ["k"], ahead=7, until="2022-04-01", samples=24, threads=1)  # compiles it
    return _seconds(lambda: model.forecast(data, ahead=28, reading={"as_of": ROUND}, threads=1))


def _growth() -> Iterator[list[object]]:
    """Yield the times for one simulated run of the spec in ever more places."""
    for count in PLACES:
        generator = np.random.default_rng(count)
        with tempfile.TemporaryDirectory() as folder:
            sizes = np.rint(4e6 * generator.lognormal(0, 0.8, count))
            lines = "".join(f"p{k},{size:.0f}\n" for k, size in enumerate(sizes))
            Path(folder, "places.csv").write_text(f"location,population\n{lines}")
            model = compartc.load(shutil.copy(SPEC, folder))
            run = model.simulate(until=7 * WEEKS, seed=1, dt=1, backend="numba")
            counts = generator.poisson(generator.gamma(400, run["admissions"][1:] / 400))
            data = {"t": run.t[1:]} | {f"value[p{k}]": counts[:, k] for k in range(count)}
            first = {name: column[:3] for name, column in data.items()}
            model.forecast(first, ["k"], ahead=7, samples=24, threads=1)  # compiles it
            forecast = _seconds(lambda: model.forecast(data, ahead=28, threads=1))  # noqa: B023
            smoothing = ""
            if count <= MOST_SMOOTHED:
                model.filter(first)
                smoothing = f"{_seconds(lambda: model.filter(data)):.1f}"  # noqa: B023
        yield [count, f"{forecast:.1f}", f"{1000 * forecast / count:.0f}", smoothing]


def main() -> None:
    if not (TRIAL.exists() and HUBS.exists()):
        print(f"Skipped the round: it needs {TRIAL} and {HUBS}, which are not part of the project.\n")
    elif installed("pandas"):
        ours, trial = _our_round(), _trial_round()
        rows = [
            ["compartc", f"{ours:.1f}", "1×"],
            ["Written by hand", f"{trial:.1f}", f"{trial / ours:.1f}×"],
        ]
        print_table(["One round", "Seconds", "Time against ours"], rows)
        print()
    print_table(["Places", "`forecast`, s", "ms a place", "`filter`, s"], _growth())
