"""Forecasts of `respiratory` in every round of two CDC hubs, against each hub's baseline and ensemble"""

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd

import compartc
from benchmarks.measure import print_table
from benchmarks.revisions import HUBS

# The disease, and the first and last reference date of the rounds.
SEASONS = {
    "Influenza 2023/24": ("flu", "2023-09-01", "2024-08-31"),
    "Influenza 2024/25": ("flu", "2024-09-01", "2025-08-31"),
    "COVID-19": ("covid", "2025-01-01", "2025-08-31"),
}
KEYS = ["target_end_date", "location"]


def _read(name: str) -> pd.DataFrame:
    return pd.read_csv(HUBS / name, dtype={"location": str})


def _quantiles(forecast: pd.DataFrame) -> pd.DataFrame:
    """Return a forecast with a row for each date and place, and a column for each level."""
    forecast = forecast.assign(
        target_end_date=forecast["target_end_date"].astype(str),
        location=forecast["target"].str.extract(r"\[(.*)\]")[0],
    )
    return forecast.pivot(index=KEYS, columns="output_type_id", values="value")


def scored_rounds(disease: str, first: str, last: str) -> Iterator[pd.DataFrame]:
    """Yield the hub's scores of each round, with ours beside them. Each round is a fit of its own."""
    model = compartc.load("respiratory", folder=HUBS)
    versions, scores = _read(f"{disease}_admissions.csv.gz"), _read(f"{disease}_scores.csv.gz")
    final = versions[versions["as_of"] == versions["as_of"].max()].set_index(["date", "location"])["value"]
    for reference, rows in scores[scores["reference_date"].between(first, last)].groupby("reference_date"):
        wednesday = str(np.datetime64(reference) - 3)
        began = time.process_time()
        forecast = model.forecast(
            HUBS / f"{disease}_admissions.csv.gz", ahead=28, reading={"as_of": wednesday}
        )
        seconds = time.process_time() - began
        targets = pd.MultiIndex.from_frame(rows[KEYS])
        quantiles = _quantiles(forecast.to_pandas()).loc[targets]
        observed = final.loc[targets].to_numpy()
        misses, levels = observed[:, None] - quantiles.to_numpy(), quantiles.columns.to_numpy()
        yield rows.assign(
            ours=2 * np.maximum(levels * misses, (levels - 1) * misses).mean(axis=1),
            covered_50=(quantiles[0.25].to_numpy() <= observed) & (observed <= quantiles[0.75].to_numpy()),
            covered_90=(quantiles[0.05].to_numpy() <= observed) & (observed <= quantiles[0.95].to_numpy()),
            seconds=seconds,
        )


def summary(scores: pd.DataFrame) -> list[object]:
    """Return the cells of a season's row."""
    relative = [f"{scores[x].sum() / scores['baseline'].sum():.2f}" for x in ("ensemble", "ours")]
    covered = [f"{scores[x].mean():.0%}" for x in ("covered_50", "covered_90")]
    return [scores["reference_date"].nunique(), *relative, *covered, f"{scores['seconds'].median():.0f} s"]


def main() -> None:
    if not HUBS.exists():
        print("The hubs' data are not beside this checkout.")
        return
    titles = ["Season", "Rounds", "The ensemble", "`respiratory`", "50% intervals covered", "90% covered"]
    rows = ([name, *summary(pd.concat(scored_rounds(*season)))] for name, season in SEASONS.items())
    print_table([*titles, "A round takes"], rows)
