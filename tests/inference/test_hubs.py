"""Files for forecast hubs. The rate has a gamma posterior, so sums of counts are negative binomial."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import failure_of, outside

import compartc
from compartc.diagnostics import CompartcError
from compartc.inference.forecasting import forecast as forecast_module
from compartc.inference.forecasting.hubs.config import ModelTask
from compartc.inference.forecasting.hubs.periods import later
from compartc.inference.forecasting.hubs.validation import check_table
from inference.hub_rules import accepted_rows, model_task, optional, required, write_hub

SPEC = """
time 0 to 400 from 2020-12-01
index location = "01", "02"
param a = 1, w[location] = [1, 3]
compartments X[location]
-> X[location] : a * w[location] as arrival
observe y[location] ~ poisson(incidence(arrival[location]))
prior a ~ gamma(3, 2)
"""
ALONE = (
    "time 0 to 400 from 2020-12-01\nparam a = 1\ncompartments X\n-> X : a as arrival\nprior a ~ gamma(3, 2)\n"
)
COUNTED = ALONE + "observe y ~ poisson(incidence(arrival))\n"
SAMPLES = {
    "output_type_id_params": {"type": "integer", "min_samples_per_task": 5, "max_samples_per_task": 50},
    "value": {"type": "integer", "minimum": 0},
}


def rows_to(last, step=7, count=3, values=(14, 42), places=("01", "02")):
    dates = np.datetime64(last) - step * np.arange(count)[::-1]
    return {
        "date": np.repeat(dates, len(places)),
        "location": list(places) * count,
        "y": list(values) * count,
    }


WEEKS = rows_to("2021-01-16")
ONE_SERIES = {"date": WEEKS["date"][::2], "y": [14, 15, 13]}


def quantiles_of(table, location, horizon):
    return table["value"][(table["location"] == location) & (table["horizon"] == horizon)]


def test_places_and_their_sum_against_the_negative_binomial(tmp_path):
    hub = write_hub(tmp_path)
    found = compartc.loads(SPEC).forecast(WEEKS, ahead=14, hub=hub)
    found.save(tmp_path / "sent.csv")
    assert len(accepted_rows(tmp_path / "sent.csv", hub)) == 3 * 2 * 3
    for location, exposure in (("01", 7), ("02", 21), ("US", 28)):
        exact = stats.nbinom(3 + 168, 86 / (86 + exposure)).ppf([0.1, 0.5, 0.9])
        assert_allclose(quantiles_of(found, location, 1), exact, atol=1)
    assert found.hub["file_name"] == "2021-01-23-TEAM-MODEL.csv" and found.hub["horizons"] == [0, 1]
    [warning] = found.warnings
    assert "horizon 2 is left out" in warning.message and "ahead=21" in warning.hint
    assert found.paths.columns == ("path", "target", "horizon", "target_end_date", "value")


def test_days_are_added_to_weeks_with_those_that_were_observed(tmp_path):
    days = rows_to("2021-01-19", step=1, count=10, values=(2, 6))
    days["y"][-2] = 40  # only this week holds it
    hub = write_hub(tmp_path, model_task(outputs={"sample": SAMPLES}))
    found = compartc.loads(SPEC).forecast(days, ahead=18, hub=hub)
    shape, rate = 3 + 118, 2 + 40
    for horizon, known, n_days in ((0, 44, 4), (1, 0, 7)):
        exact = known + stats.nbinom(shape, rate / (rate + n_days)).ppf([0.1, 0.5, 0.9])
        assert_allclose(quantiles_of(found, "01", horizon), exact, atol=1)
    found.paths.save(tmp_path / "paths.csv")
    accepted_rows(tmp_path / "paths.csv", hub)
    nation, first, second = found.paths["value"].reshape(3, 3, 50)
    assert (nation == first + second).all() and nation.std() > 5


def test_flusight(cli, tmp_path):
    hub, places = outside("hubs/flusight_tasks.json"), outside("hubs/places.csv")
    (tmp_path / "places.csv").write_bytes(places.read_bytes())
    spec = SPEC.replace('"01", "02"', 'read("places.csv", "location")').replace("[1, 3]", "1")
    (tmp_path / "flu.comp").write_text(spec.replace("2020-12-01", "2024-12-01").replace("a = 1", "a = 50"))
    data = outside("hubs/flu_admissions.csv.gz")
    options = f"--column y=value --from 2024-12-28 --as-of 2025-01-15 --ahead 28 --samples 200 --hub {hub}"
    code, _, err = cli("forecast", "flu.comp", data, *options.split(), "--hub-samples", "-o", "sent.csv")
    assert code == 0 and "`wk inc flu hosp`" in err and "2025-01-18-TEAM-MODEL.csv" in err, err
    rows = accepted_rows(tmp_path / "sent.csv", hub)
    assert len(rows) == 53 * 4 * (23 + 100)
    assert [rows[0][x] for x in ("reference_date", "horizon", "location")] == ["2025-01-18", "0", "US"]


def test_other_columns_and_output_types(tmp_path):
    spec = (
        SPEC.replace("index location", "index age")
        .replace("location]", "age]")
        .replace('"01", "02"', "a1, a2")
    )
    mean = {"output_type_id": required("NA"), "value": {"type": "double"}}
    task = model_task(outputs={"mean": mean}, variant=optional(), scenario=required("A"), target_date=None)
    hub = write_hub(tmp_path, task, model_task("deaths"))
    data = rows_to("2021-01-16", places=("a1", "a2"))
    data["age"] = data.pop("location")
    chosen = {"target": "admissions", "location": "02", "origin_date": "2021-01-16"}
    found = compartc.loads(spec).forecast(data, ahead=14, hub=hub, hub_task=chosen)
    found.save(tmp_path / "sent.csv")
    *_, last = accepted_rows(tmp_path / "sent.csv", hub)
    assert float(last.pop("value")) == pytest.approx(171 / 86 * 28, rel=0.01)
    assert list(last.values()) == ["2021-01-16", "admissions", "02", "2", "NA", "A", "mean", "NA"]
    assert "`age`, so its strata are added up" in found.warnings[0].message


def test_shares_go_to_the_target_of_proportions_and_keep_its_limits(tmp_path):
    quantile = {"output_type_id": required(0.01, 0.5), "value": {"type": "double", "minimum": 0}}
    share = model_task("visits", "proportion", outputs={"quantile": quantile})
    hub = write_hub(tmp_path, model_task(), share)
    model = compartc.loads(
        SPEC.replace("poisson(incidence(arrival[location]))", "normal(X[location] / 1e4, 0.01)")
    )
    found = model.forecast(rows_to("2021-01-16", values=(0.004, 0.012)), ahead=21, hub=hub, samples=200)
    assert found.hub["target"] == "visits" and found.hub["locations"] == ["01", "02"]
    assert found["value"][0] == 0 < found["value"][1] < 0.02
    assert "moved onto them" in found.warnings[-1].message


@pytest.mark.parametrize(
    ("task", "options", "message"),
    [
        (model_task("cum deaths"), {}, "is a running total"),
        (model_task(units="percent"), {"hub_task": {"target": "admissions"}}, "the values of `y` are counts"),
        (model_task(), {"hub_task": {"origin_date": "2021-01-09"}}, "as they were known on 2021-01-16"),
        (
            model_task(location=optional("US", "01", "02", "04")),
            {},
            "`US` is left out, since the data lack `04`",
        ),
        (
            model_task("inc cases"),
            {"spec": SPEC.replace("incidence(arrival[location])", "X[location]")},
            "a level",
        ),
    ],
)
def test_doubts_are_said(task, options, message, tmp_path):
    options = {"spec": SPEC, "hub": write_hub(tmp_path, task)} | options
    found = compartc.loads(options.pop("spec")).forecast(WEEKS, ahead=21, samples=200, **options)
    [warning] = [x for x in found.warnings if x.code == "W621"]
    assert message in warning.message


PMF = {"pmf": {"output_type_id": required("up"), "value": {"type": "double"}}}
ALL_REQUIRED = model_task("deaths", location=required("US"), horizon=required(1))
ALL_REQUIRED["task_ids"]["target"] = required("deaths")
REFUSED = {
    "no round of the hub follows the last row, 2021-03-06": {"data": rows_to("2021-03-06")},
    "no round of the hub follows the date of the data, 2021-02-24": {
        "data": WEEKS | {"as_of": ["2021-01-20"] * 6},
        "as_of": "2021-02-24",
    },
    "for horizon -1, `ahead` does not reach its end, 2021-01-30": {
        "hub_task": {"origin_date": "2021-02-06"},
        "ahead": 7,
    },
    "requires horizon 2, but `ahead`": {"tasks": [model_task(horizon=required(0, 2.0))], "ahead": 14},
    "requires horizon -1, but the data already reach": {"tasks": [model_task(horizon=required(-1, 0))]},
    "do not make up the week to 2021-01-23": {"data": rows_to("2021-01-17")},
    "the hub has no `target_date` 2021-01-23": {"tasks": [model_task(target_date=optional("2021-01-24"))]},
    "the hub has no `location` `02`": {"tasks": [model_task(location=optional("01", "04"))]},
    "requires the `location` `US`, `04`": {"tasks": [model_task(location=required("US", "01", "02", "04"))]},
    "requires the `location` `US`, which": {
        "tasks": [model_task(location=optional("01", "02", "01001") | {"required": ["US"]})]
    },
    "requires the output type `pmf`": {"tasks": [model_task(outputs=PMF)]},
    "requires `deaths` too": {"tasks": [model_task(), ALL_REQUIRED], "hub_task": {"target": "admissions"}},
    "`admissions`, `deaths` fit": {"tasks": [model_task(), model_task("deaths")]},
    "is at most 1, and `y` reaches 42": {"tasks": [model_task(units="proportion")]},
    "the values of `y` are counts": {"tasks": [model_task(units="rate per 100,000")]},
    "is by the day, and `y` has a row for 7 days": {"tasks": [model_task(time_unit="day")]},
    "no target with quantiles": {"tasks": [model_task(horizon=optional())]},
    "no format for samples": {"hub_samples": True},
    "no task id `place`": {"hub_task": {"place": "01"}},
    "the hub has no `location` `99`": {"hub_task": {"location": "99"}},
    "the `horizon` cannot be chosen": {"hub_task": {"horizon": 1}},
    "no observation `z`": {"hub_series": "z"},
    "it is open which `location`": {"spec": COUNTED, "data": ONE_SERIES},
    "which of `y`, `z` the hub is to get": {
        "spec": COUNTED + "observe z ~ poisson(X)",
        "data": ONE_SERIES | {"z": [1, 2, 3]},
    },
    "is by the week, and `y` has a row for 1 day": {
        "spec": ALONE + "observe y ~ poisson(X)",
        "data": {"date": ["2021-01-15", "2021-01-16"], "y": [40, 41]},
    },
    "a hub needs dates": {
        "spec": COUNTED.replace(" from 2020-12-01", ""),
        "data": {"t": [7, 14], "y": [7, 8]},
    },
    "`2021-1-2` as a `origin_date`": {"tasks": [model_task(origin_date=optional("2021-1-2"))]},
    "is named by `admissions`": {"tasks": [model_task() | {"task_ids": {"target": optional("Admissions")}}]},
    "at `rounds/0/model_tasks/0/task_ids`": {"tasks": [{}]},
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_come_before_any_sampling(message, tmp_path, monkeypatch):
    monkeypatch.setattr(forecast_module, "forecaster", None)
    options = {"spec": SPEC, "data": WEEKS, "ahead": 21} | REFUSED[message]
    hub = write_hub(tmp_path, *options.pop("tasks", []))
    failure = failure_of(compartc.loads(options.pop("spec")).forecast, hub=hub, **options)
    assert failure.code == "E609" and message in failure.message and failure.hint


@pytest.mark.parametrize("flag", ["--hub-samples", "--hub-series=y", "--hub-task=location=US"])
def test_no_flag_is_without_effect(flag, cli, tmp_path):
    (tmp_path / "m.comp").write_text(COUNTED)
    code, _, err = cli("forecast", "m.comp", "y.csv", "--ahead", 7, flag)
    assert code == 1 and "without a hub" in err


def test_the_command_writes_paths_and_keeps_its_inputs(cli, tmp_path):
    (tmp_path / "m.comp").write_text(COUNTED)
    (tmp_path / "y.csv").write_text("date,y\n2021-01-09,14\n2021-01-16,15\n")
    hub = write_hub(tmp_path, model_task(outputs={"sample": SAMPLES}))
    line = "forecast m.comp y.csv --ahead 21 --samples 200 --hub tasks.json --hub-task location=US --paths"
    code, _, err = cli(*line.split(), "tasks.json")
    assert code == 1 and "is an input" in err
    code, out, _ = cli(*line.split(), "paths.csv", "--json")
    assert code == 0 and json.loads(out)["hub"]["locations"] == ["US"]
    assert len(accepted_rows(tmp_path / "paths.csv", hub)) == 3 * 50
    hub.write_text('{"rounds": [}')
    assert "tasks.json:1:13" in cli(*line.split(), "paths.csv")[2]


@pytest.mark.parametrize(
    ("title", "cells", "fault"),
    [
        ("location", ["01", "01", "1"], "`1` is no `location`"),
        ("output_type_id", [0.1, 0.5, 0.5], "has a row twice"),
        ("output_type_id", [0.1, 0.5, 0.8], "has other levels"),
        ("value", [-1, 2, 3], "beyond the limits"),
        ("value", [1, 2, np.nan], "missing"),
        ("value", [1, 2, 3.5], "no whole number"),
        ("value", [1, 3, 2], "falls"),
        ("extra", [1, 1, 1], "its columns"),
    ],
)
def test_the_last_check_finds_each_fault(title, cells, fault):
    task = ModelTask.model_validate(model_task(target_date=None))
    row = {"origin_date": "2021-01-02", "target": "admissions", "location": "01", "horizon": 0}
    table = {name: np.full(3, x) for name, x in (row | {"output_type": "quantile"}).items()}
    table |= {"output_type_id": np.array([0.1, 0.5, 0.9]), "value": np.array([1, 2, 3])}
    check_table(table, task)
    with pytest.raises(CompartcError, match=fault):
        check_table(table | {title: np.array(cells)}, task)


@pytest.mark.parametrize(
    ("date", "months", "expected"),
    [("2021-02-28", 1, "2021-03-31"), ("2021-01-30", 1, "2021-02-28"), ("2021-01-15", -1, "2020-12-15")],
)
def test_a_horizon_in_months(date, months, expected):
    assert str(later(np.datetime64(date).item(), months, "month")) == expected
