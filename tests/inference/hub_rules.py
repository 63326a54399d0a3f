"""A small hub, and the hubverse's rules for a file, written without any of compartc's code."""

import csv
import datetime
import itertools
import json
from collections import defaultdict

DAYS = {"day": 1, "week": 7}


def saturdays(first, count):
    return [str(datetime.date.fromisoformat(first) + datetime.timedelta(weeks=k)) for k in range(count)]


def optional(*values):
    return {"required": None, "optional": list(values)}


def required(*values):
    return {"required": list(values), "optional": None}


def model_task(target="admissions", units="count", time_unit="week", outputs=None, **task_ids):
    """A task in the manner of version 3, with whole numbers and other columns than FluSight's."""
    quantile = {"output_type_id": required(0.1, 0.5, 0.9), "value": {"type": "integer", "minimum": 0}}
    ids = {
        "origin_date": optional(*saturdays("2021-01-02", 8)),
        "target": optional(target),
        "location": optional("US", "01", "02"),
        "horizon": optional(-1, 0, 1, 2),
        "target_date": optional(*saturdays("2020-12-26", 12)),
    }
    metadata = {
        "target_id": target,
        "target_name": "weekly",
        "target_units": units,
        "target_keys": {"target": target},
        "is_step_ahead": True,
        "time_unit": time_unit,
    }
    return {
        "task_ids": {name: x for name, x in (ids | task_ids).items() if x is not None},
        "output_type": {"quantile": quantile} | (outputs or {}),
        "target_metadata": [metadata],
    }


def write_hub(folder, *tasks):
    round_ = {
        "round_id_from_variable": True,
        "round_id": "origin_date",
        "model_tasks": tasks or [model_task()],
    }
    (folder / "tasks.json").write_text(json.dumps({"rounds": [round_]}))
    return folder / "tasks.json"


def allowed(entry):
    return [str(x) for x in (entry.get("required") or []) + (entry.get("optional") or [])] or ["NA"]


def accepted_rows(file, tasks_json):
    """The rows of a CSV file, once it has passed the checks that a hub makes."""
    [round_] = json.loads(tasks_json.read_text())["rounds"]
    rows = list(csv.DictReader(file.read_text().splitlines()))
    [task] = [x for x in round_["model_tasks"] if rows[0]["target"] in allowed(x["task_ids"]["target"])]
    ids = task["task_ids"]
    assert list(rows[0]) == [*ids, "output_type", "output_type_id", "value"]
    [reference] = {row[round_["round_id"]] for row in rows}
    groups, samples = defaultdict(list), defaultdict(set)
    for row in rows:
        assert all(row[name] in allowed(ids[name]) for name in ids), row
        days = int(row["horizon"]) * DAYS[task["target_metadata"][0]["time_unit"]]
        end = str(datetime.date.fromisoformat(reference) + datetime.timedelta(days))
        assert row.get("target_end_date", row.get("target_date", end)) == end
        rule, value = task["output_type"][row["output_type"]]["value"], float(row["value"])
        assert rule.get("minimum", value) <= value <= rule.get("maximum", value)
        assert rule["type"] == "double" or value.is_integer()
        key = tuple(row[name] for name in ids)
        groups[row["output_type"], key].append((row["output_type_id"], value))
        if row["output_type"] == "sample":
            samples[row["output_type_id"]].add(key)
    for name in ids:
        assert set(map(str, ids[name]["required"] or [])) <= {row[name] for row in rows}
    for (name, _), pairs in groups.items():
        output = task["output_type"][name]
        assert len(dict(pairs)) == len(pairs)
        if name == "sample":
            rule = output["output_type_id_params"]
            assert rule["min_samples_per_task"] <= len(pairs) <= rule["max_samples_per_task"]
            assert all(len(x) <= rule.get("max_length", 99) for x, _ in pairs)
        else:
            assert [x for x, _ in pairs] == allowed(output["output_type_id"])
            assert all(a[1] <= b[1] for a, b in itertools.pairwise(pairs))
    assert all(x == next(iter(samples.values())) for x in samples.values())
    return rows
