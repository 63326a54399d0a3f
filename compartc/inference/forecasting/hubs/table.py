"""The table that a hub takes, made from the sample paths of a forecast."""

from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import Diagnostic
from compartc.inference.forecasting.hubs.places import NOT_APPLICABLE
from compartc.inference.forecasting.hubs.submission import Submission
from compartc.inference.forecasting.hubs.validation import check_table
from compartc.inference.forecasting.paths import USUAL_PATHS, PathSums
from compartc.simulate.trajectory import Vector

# Hubs are checked in R, whose integers have 32 bits.
_LARGEST_INTEGER = 2**31 - 1


class _Output(NamedTuple):
    """A forecast in one output type. `values` has the shape (tasks, ids)."""

    ids: list[Any]
    values: Vector


class HubTable:
    """The rows of a submission. All sample paths must be added to `sums` before they are asked for."""

    def __init__(self, submission: Submission) -> None:
        self.submission = submission
        self._rules = submission.target.task.output_type
        self._levels = sorted(self._rules["quantile"].output_type_id.values, key=float)
        count = 0
        if "sample" in self._rules and (rule := self._rules["sample"].output_type_id_params):
            count = min(max(USUAL_PATHS, rule.min_samples_per_task), rule.max_samples_per_task)
        self.sums = PathSums(submission.sums, np.array([*self._levels, 0.5]), count)

    def columns(self, output_types: list[str]) -> dict[str, Any]:
        """Return the checked columns of a table with these output types, of the types that the hub reads."""
        submission = self.submission
        target, config = submission.target, submission.config
        tasks, names, ids, values = [], [], [], []
        for name in output_types:
            output = self._output(name)
            tasks.append(np.repeat(np.arange(len(submission.tasks)), len(output.ids)))
            names += [name] * output.values.size
            ids += output.ids * len(submission.tasks)
            values.append(self._within_limits(name, output.values).ravel())
        rows = np.concatenate(tasks)
        columns = {}
        for title in target.task.task_ids:
            is_date = title in (target.reference_id, target.end_id)
            columns[title] = np.array([x[title] for x in submission.tasks], "M8[D]" if is_date else None)[
                rows
            ]
        columns["horizon"] = columns["horizon"].astype(np.int32)
        is_text = config.has_text_ids or any(isinstance(x, str) for x in ids)
        columns["output_type"] = np.array(names)
        columns["output_type_id"] = np.array(list(map(str, ids)) if is_text else ids)
        columns["value"] = np.concatenate(values).astype(np.int32 if config.has_whole_values else float)
        check_table(columns, target.task)
        return columns

    def warnings(self) -> list[Diagnostic]:
        """Return the plan's warnings, and one if quantiles lay beyond the hub's limits."""
        low, high = self._limits("quantile")
        values = self._output("quantile").values
        warnings = list(self.submission.warnings)
        if beyond := np.count_nonzero((values < low) | (values > high)):
            message = (
                f"{beyond:,} of {values.size:,} quantiles lay beyond the hub's limits, "
                f"{low:g} to {high:g}, and are moved onto them"
            )
            warnings.append(Diagnostic("W621", message, "observe with a distribution that keeps within them"))
        return warnings

    def _output(self, name: str) -> _Output:
        if name == "quantile":
            return _Output(self._levels, self.sums.quantiles[:, :-1])
        if name == "median":
            return _Output([NOT_APPLICABLE], self.sums.quantiles[:, -1:])
        if name == "mean":
            return _Output([NOT_APPLICABLE], self.sums.means[:, None])
        # One id for all locations says that they are joint, which hubs accept whatever they ask for.
        draws, rule = np.array(self.sums.draws), self._rules[name].output_type_id_params
        assert rule
        numbers = range(1, draws.shape[1] + 1)
        if rule.type == "integer":
            return _Output(list(numbers), draws)
        has_room = rule.max_length is None or len(f"s{numbers[-1]}") <= rule.max_length
        return _Output([f"s{k}" if has_room else str(k) for k in numbers], draws)

    def _limits(self, name: str) -> tuple[float, float]:
        rule = self._rules[name].value
        if rule.type == "integer":
            return np.ceil(rule.minimum), min(np.floor(rule.maximum), _LARGEST_INTEGER)
        return rule.minimum, rule.maximum

    def _within_limits(self, name: str, values: Vector) -> Vector:
        if self._rules[name].value.type == "integer":
            values = np.rint(values)
        return np.clip(values, *self._limits(name))
