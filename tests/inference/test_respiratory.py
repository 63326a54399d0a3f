"""The shipped spec `respiratory`, on its simulated data."""

import csv
from pathlib import Path

import numpy as np
import pytest

import compartc
from compartc.resources import SPECS

pytestmark = pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")

ROWS = list(csv.DictReader((SPECS / "data/respiratory_simulated.csv").read_text().splitlines()))


def test_it_recovers_its_values_and_forecasts_weeks_that_it_has_not_seen():
    model = compartc.load("respiratory")
    forecast = model.forecast("respiratory_simulated.csv", ahead=28, until="2024-12-07", samples=1000)
    assert forecast.to_dict()["filter"]["kind"] == "kalman"
    for name in ("sd_local", "admitted", "waning"):
        assert 0.5 < forecast.posterior.summary[name]["mean"] / model.parameters[name] < 2
    counts = {(f"value[{x['location']}]", x["date"]): float(x["value"]) for x in ROWS}
    keys = zip(forecast["target"][::23], forecast["target_end_date"][::23], strict=True)
    observed = np.array([counts[name, str(day)] for name, day in keys])
    low, median, high = forecast["value"].reshape(20, 23).T[[2, 11, 20]]
    assert np.mean((low <= observed) & (observed <= high)) >= 0.75
    assert np.median(high / median) < 3


def test_one_place_with_a_short_file_from_a_much_later_year(cli):
    Path("places.csv").write_text("location,population\n06,39000000\n")
    days = np.datetime64("2031-03-01") + 7 * np.arange(12)
    Path("counts.csv").write_text("date,location,value\n" + "".join(f"{x},06,500\n" for x in days))
    forecast = compartc.load("respiratory").forecast("counts.csv", ahead=7, samples=1000)
    assert forecast.to_dict()["filter"]["kind"] == "kalman"
    assert (forecast["target"][0], str(forecast["target_end_date"][0])) == ("value[06]", "2031-05-24")
    assert forecast["value"][11] == pytest.approx(500, rel=0.1)
