"""The choice of the hub's target that a model's series are forecasts of."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from compartc.codegen.outline import Outline
from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.diagnostics.options import option
from compartc.inference.forecasting.hubs.config import HubConfig, Target
from compartc.inference.forecasting.hubs.periods import UNIT_DAYS, day_numbers
from compartc.inference.forecasting.hubs.places import Strata, units_of
from compartc.inference.forecasting.paths import are_counts
from compartc.inference.observations.series import ObservedSeries
from compartc.spelling import did_you_mean, listed, split_element

# A hub gives its units and names in free words.
_RATIO = re.compile(r"proportion|percent|\brate\b|\bper\b", re.IGNORECASE)
_COUNT = re.compile(r"count|number", re.IGNORECASE)
_INCIDENT = re.compile(r"\b(?:inc|incident|incidence|new)\b", re.IGNORECASE)
_CUMULATIVE = re.compile(r"\b(?:cum|cumulative)\b", re.IGNORECASE)
_MOST_REASONS = 3


class TargetChoice:
    """The matching of one observation's `series` to targets. `chosen` has the user's values of task ids.

    `future` has the rows that will be forecast, and `axes` the labels of each of the observation's indices.
    """

    def __init__(
        self,
        outline: Outline,
        series: list[ObservedSeries],
        future: list[ObservedSeries],
        axes: Mapping[str, list[str]],
        chosen: Mapping[str, str],
    ) -> None:
        self._series, self._axes, self._chosen = series, axes, chosen
        self._name = split_element(series[0].name)[0]
        self._are_counts = are_counts(series)
        self._is_level = series[0].began is None
        item = future[0]
        if item.began is None:
            before = next(x.t[-1] for x in series if x.name == item.name)
            self._row_days = float(np.diff(day_numbers(outline, np.append(before, item.t))).min())
        else:
            self._row_days = float((day_numbers(outline, item.t) - day_numbers(outline, item.began)).min())

    def fitting(self, config: HubConfig) -> list[Target]:
        """Return the one target that fits, as it stands in each of its rounds. Refuse none, or several."""
        targets = [x for x in self._as_chosen(config.targets) if _is_step_ahead(x)]
        if not targets:
            some = "has no target" if not self._chosen else f"has, for this {option('hub_task')}, no target"
            hint = "only such targets are forecast, and no peaks, categories or scenarios"
            raise error("E609", f"the hub {some} with quantiles by `horizon` from a date", hint)
        targets = _passing(targets, self._check_values)
        targets = _passing(targets, self._check_spacing)
        targets = _passing(targets, lambda x: units_of(x, self.strata(x), self._chosen))
        targets = [x for x in targets if self._has_spacing(x)] or targets
        if len(names := dict.fromkeys(x.name for x in targets)) > 1:
            message = f"it is open which target `{self._name}` is: {listed(names)} fit"
            raise error("E609", message, f"choose one, as in {_choosing(targets[0])}")
        return targets

    def strata(self, target: Target) -> Strata:
        return Strata([x.name for x in self._series], self._axes, self._is_additive(target))

    def warnings(self, target: Target) -> list[Diagnostic]:
        """Return warnings if the target's words speak of another kind of value than the series has."""
        words = f"{target.name} {target.metadata.target_name}"
        doubts = []
        if mismatch := self._other_unit(target):
            doubts.append((mismatch, "they are sent as they are"))
        if self._is_level and self._are_counts and _INCIDENT.search(words):
            message = f"`{target.name}` counts what is new in a period, but `{self._name}` is a level"
            doubts.append((message, "if the data are new counts, observe an `incidence`"))
        if not self._is_level and _CUMULATIVE.search(words):
            message = f"`{target.name}` is a running total, but `{self._name}` counts what is new in a period"
            doubts.append((message, "observe the running total itself"))
        return [Diagnostic("W621", message, hint) for message, hint in doubts]

    def _as_chosen(self, targets: list[Target]) -> list[Target]:
        """Return the targets that allow the user's values."""
        for column, value in self._chosen.items():
            columns = dict.fromkeys(y for x in targets for y in x.task.task_ids)
            if column not in columns:
                raise error("E609", f"the hub has no task id `{column}`", did_you_mean(column, columns))
            if column == "horizon" or any(column == x.end_id for x in targets):
                raise error("E609", f"the `{column}` cannot be chosen", f"{option('ahead')} decides it")
            allowed = dict.fromkeys(str(y) for x in targets for y in x.allowed(column))
            if value not in allowed:
                hint = f"it has {listed(allowed)}" if allowed else "it leaves that column empty"
                raise error("E609", f"the hub has no `{column}` `{value}`", hint)
            targets = [x for x in targets if value in map(str, x.allowed(column))]
        return targets

    def _is_named(self, target: Target) -> bool:
        return self._chosen.keys() >= target.keys.keys()

    def _is_additive(self, target: Target) -> bool:
        units = target.metadata.target_units
        return not _RATIO.search(units) and (self._are_counts or bool(_COUNT.search(units)))

    def _check_values(self, target: Target) -> None:
        """Refuse a target whose limits the data exceed, or whose units are not theirs unless it is named."""
        units = target.metadata.target_units
        highest = target.task.output_type["quantile"].value.maximum
        if units.lower() == "proportion":
            highest = min(highest, 1)
        top = max(item.values.max() for item in self._series)
        if top > highest:
            message = f"the target `{target.name}` is at most {highest:g}, and `{self._name}` reaches {top:g}"
            raise error("E609", message, f"give data in the hub's unit: {units}")
        if (mismatch := self._other_unit(target)) and not self._is_named(target):
            raise error("E609", mismatch, f"if it is the target all the same, give {_choosing(target)}")

    def _other_unit(self, target: Target) -> str:
        """Return in words how the target's unit differs from that of the data, or "" if it seems not to."""
        units = target.metadata.target_units
        start = f"the unit of `{target.name}` is `{units}`, and the values of `{self._name}`"
        if _RATIO.search(units):
            return f"{start} are counts" if self._are_counts else ""
        return f"{start} are no whole numbers" if _COUNT.search(units) and not self._are_counts else ""

    def _has_spacing(self, target: Target) -> bool:
        fewest, most = UNIT_DAYS[target.metadata.time_unit or ""]
        return fewest <= self._row_days <= most

    def _check_spacing(self, target: Target) -> None:
        """Refuse a target whose period is neither that of the rows nor a sum of them."""
        unit = target.metadata.time_unit or ""
        is_finer = self._row_days < UNIT_DAYS[unit][0]
        if self._has_spacing(target) or (is_finer and not self._is_level and self._is_additive(target)):
            return
        message = (
            f"the target `{target.name}` is by the {unit}, "
            f"and `{self._name}` has a row for {self._row_days:g} {'day' if self._row_days == 1 else 'days'}"
        )
        hint = f"give data by the {unit}"
        if is_finer:
            hint += ": only counts that are observed as an `incidence` can be added up"
        raise error("E609", message, hint)


def _is_step_ahead(target: Target) -> bool:
    quantile = target.task.output_type.get("quantile")
    is_in_steps = target.metadata.is_step_ahead and target.metadata.time_unit in UNIT_DAYS
    has_times = target.reference_id and target.allowed("horizon")
    return bool(is_in_steps and has_times and quantile and quantile.output_type_id.values)


def _choosing(target: Target) -> str:
    """Return the options that name a target."""
    return " and ".join(option("hub_task", {column: value}) for column, value in target.keys.items())


def _passing(targets: list[Target], check: Callable[[Target], Any]) -> list[Target]:
    """Return the targets that pass a check. If none does, raise the reasons."""
    passed = []
    reasons: list[Diagnostic] = []
    for target in targets:
        try:
            check(target)
        except CompartcError as failure:
            reasons += failure.diagnostics
        else:
            passed.append(target)
    if not passed:
        raise CompartcError(*list(dict.fromkeys(reasons))[:_MOST_REASONS])
    return passed
