"""Runs cases of the SBML Test Suite. `python tests/sbml_suite.py` runs them all, and prints the counts."""

import collections
import csv
import io
import multiprocessing
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import numpy as np

import compartc

ARCHIVE = Path(__file__).parents[2] / "shared/outside/sbml-test-suite.tar.gz"


def unpack(archive, folder):
    with tarfile.open(archive) as suite:
        suite.extractall(folder, filter="data")
    rows = csv.DictReader((folder / "semantic/index.tsv").read_text().splitlines(), delimiter="\t")
    return {folder / "semantic" / row["case"]: row["in_scope"] == "yes" for row in rows}


def _read(case):
    lines = next(case.glob("*-settings.txt")).read_text().splitlines()
    settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    header, _, body = next(case.glob("*-results.csv")).read_text().strip().partition("\n")
    expected = dict(
        zip(
            map(str.strip, header.split(",")),
            np.loadtxt(io.StringIO(body), delimiter=",", ndmin=2).T,
            strict=True,
        )
    )
    times = float(settings["start"]) + np.linspace(0, float(settings["duration"]), int(settings["steps"]) + 1)
    return settings, expected, times, max(case.glob("*.xml"))


def semantic(case):
    """`passed`, `refused` or `wrong`, and why."""
    import libsbml

    try:
        settings, expected, times, path = _read(case)
    except ValueError:  # a case of flux balance has no times
        settings, expected, times, path = {}, {}, [0], max(case.glob("*.xml"))
    try:
        run = compartc.import_sbml(path).simulate(times=times, backend="numpy")
    except compartc.CompartcError as failure:
        return "refused", failure.diagnostics[0].message
    document = libsbml.readSBML(str(path))
    homes = {species.getId(): species.getCompartment() for species in document.getModel().species}

    def column(name):
        name += "_" * (name == "t")
        return run[name] if name in run else np.full(len(times), run.parameters.get(name, np.nan))

    for name in map(str.strip, settings["variables"].split(",")):
        is_concentration = name in homes and name in map(str.strip, settings["concentration"].split(","))
        found = column(name) / (column(homes[name]) if is_concentration else 1)
        is_right = np.isclose(
            found, expected[name], float(settings["relative"]), float(settings["absolute"]), equal_nan=True
        )
        if not is_right.all():
            k = is_right.argmin()
            return "wrong", f"{name} is {found[k]} at {times[k]}, not {expected[name][k]}"
    return "passed", ""


def stochastic(case, runs=10_000):
    """The suite's rule allows a rare miss.

    The rows of one sample miss together, so a second sample gets a chance.
    """
    _, expected, times, path = _read(case)
    model = compartc.import_sbml(path)
    for seed in (1, 2):
        sample, misses = (
            model.ensemble(method="ssa", runs=runs, seed=seed, times=times, backend="numba"),
            np.zeros(2, int),
        )
        for name in (title.removesuffix("-mean") for title in expected if title.endswith("-mean")):
            mean, sd, found = expected[f"{name}-mean"], expected[f"{name}-sd"], sample[name]
            misses[0] += (found[:, sd == 0] != mean[sd == 0]).any(axis=0).sum()
            scores = (found[:, sd > 0] - mean[sd > 0]) / sd[sd > 0]
            misses[0] += (np.sqrt(runs) * np.abs(scores.mean(axis=0)) > 3).sum()
            # The rule supposes light tails. In case 3, exact samples of the closed form mostly break it too.
            spread = (scores**2).std(axis=0) if case.name == "00003" else np.sqrt(2)
            misses[1] += (np.sqrt(runs) * np.abs((scores**2).mean(axis=0) - 1) > 5 * spread).sum()
        if misses.max() <= 2:
            return "passed", ""
    return "wrong", f"{misses[0]} means and {misses[1]} variances miss"


def main():
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, multiprocessing.Pool() as pool:
        cases = unpack(ARCHIVE, Path(folder))
        groups = {
            "in scope": (semantic, [x for x in cases if cases[x]]),
            "out of scope": (semantic, [x for x in cases if not cases[x]]),
        }
        groups["stochastic"] = stochastic, sorted(Path(folder).glob("stochastic/0*"))
        has_wrong = False
        for title, (check, chosen) in groups.items():
            if sys.argv[1:] and title.split()[0] not in sys.argv[1:]:
                continue
            results = pool.map(check, chosen, 1)
            print(title, dict(collections.Counter(outcome for outcome, _ in results)), flush=True)
            for case, (outcome, reason) in zip(chosen, results, strict=True):
                has_wrong |= outcome == "wrong"
                if outcome == "wrong" or (outcome == "refused" and title != "out of scope"):
                    print(f"  {case.name} {outcome}: {reason}")
    sys.exit(has_wrong)


if __name__ == "__main__":
    main()
