"""The check of a finished table against the hub's task, so that no file is written that it would reject."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from compartc.diagnostics import error
from compartc.inference.forecasting.hubs.config import ModelTask, OutputType
from compartc.inference.forecasting.hubs.places import NOT_APPLICABLE
from compartc.simulate.trajectory import Vector


def check_table(columns: Mapping[str, Any], task: ModelTask) -> None:
    """Refuse a table that breaks a rule of the task."""
    if fault := next(_faults(columns, task), None):
        hint = "the forecast has the same numbers without the hub, in its own columns"
        raise error("E609", f"the hub would reject this forecast, since {fault}", hint)


def _faults(columns: Mapping[str, Any], task: ModelTask) -> Iterator[str]:
    """Yield in words each rule that the table breaks."""
    if list(columns) != [*task.task_ids, "output_type", "output_type_id", "value"]:
        yield "its columns are not the hub's"
    cells = {title: column.astype(str).tolist() for title, column in columns.items() if title != "value"}
    for title, allowed in task.task_ids.items():
        for cell in sorted(set(cells[title]) - set(map(str, allowed.values or [NOT_APPLICABLE]))):
            yield f"`{cell}` is no `{title}` of the hub"
    groups = defaultdict(list)
    for row, key in enumerate(zip(cells["output_type"], *(cells[x] for x in task.task_ids), strict=True)):
        groups[key].append(row)
    for (name, *labels), rows in groups.items():
        ids = [cells["output_type_id"][k] for k in rows]
        for fault in _faults_of_output(name, task.output_type[name], ids, columns["value"][rows]):
            yield f"the `{name}` of {', '.join(labels)} {fault}"


def _faults_of_output(name: str, rules: OutputType, ids: list[str], values: Vector) -> Iterator[str]:
    """Yield the faults of the rows that share their task ids and their output type."""
    if len(set(ids)) < len(ids):
        yield "has a row twice"
    if not (np.isfinite(values) & (rules.value.minimum <= values) & (values <= rules.value.maximum)).all():
        yield "has a value that is missing or beyond the limits"
    if rules.value.type == "integer" and (values % 1).any():
        yield "has a value that is no whole number"
    if name == "quantile":
        levels = np.array(ids, dtype=float)
        if not set(rules.output_type_id.required or ()) <= set(levels) <= set(rules.output_type_id.values):
            yield "has other levels than the hub"
        if (np.diff(values[np.argsort(levels)]) < 0).any():
            yield "falls as its level rises"
    if rule := rules.output_type_id_params:
        if len(ids) < rule.min_samples_per_task:
            yield f"has {len(ids):,} paths, and needs at least {rule.min_samples_per_task:,}"
        if len(ids) > rule.max_samples_per_task:
            yield f"has more than {rule.max_samples_per_task:,} paths"
        if rule.max_length is not None and max(map(len, ids)) > rule.max_length:
            yield f"has ids of more than {rule.max_length} characters"
