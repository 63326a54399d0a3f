"""What is sent to a hub: its target, round, locations and horizons, all settled before any sampling."""

import datetime
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import Diagnostic, error
from compartc.diagnostics.options import option
from compartc.inference.bayes.problem import InferenceProblem
from compartc.inference.forecasting.future_rows import origin_of
from compartc.inference.forecasting.hubs.config import HubConfig, Target, Value, read_config
from compartc.inference.forecasting.hubs.periods import DatedRows, day_numbers, later, next_round
from compartc.inference.forecasting.hubs.places import NOT_APPLICABLE, Unit, units_of
from compartc.inference.forecasting.hubs.targets import TargetChoice
from compartc.inference.forecasting.paths import PathSum, by_observation
from compartc.inference.observations.series import ObservedSeries
from compartc.inference.observations.version_notes import version_of
from compartc.spelling import did_you_mean, listed

_KNOWN_OUTPUT_TYPES = ("quantile", "sample", "mean", "median")


class HubRequest(NamedTuple):
    """A hub, and the user's choices: values of its task ids, the observation, and whether to add samples."""

    config: HubConfig
    task: Mapping[str, str]
    series: str | None
    has_samples: bool


def hub_request(path: Any, task: Any, series: str | None, has_samples: bool) -> HubRequest | None:
    """Check the option `hub` and those that go with it, and read the hub's file. Without one, return None."""
    if path is None:
        for name, given in (("hub_task", task), ("hub_series", series), ("hub_samples", has_samples)):
            if given:
                hint = f"add {option('hub', 'tasks.json')}, or leave it out"
                raise error("E505", f"{option(name)} is given without a hub", hint)
        return None
    if not isinstance(path, str | os.PathLike):
        raise error("E505", f"{option('hub')} is no path", "give that of the hub's `tasks.json`")
    if not isinstance(task, Mapping | None):
        hint = f"write it as in {option('hub_task', {'location': 'US'})}"
        raise error("E505", f"{option('hub_task')} is no dict", hint)
    chosen = {str(column): str(value) for column, value in (task or {}).items()}
    return HubRequest(read_config(Path(path)), chosen, series, has_samples)


class Submission:
    """The plan of a hub's file, for the observed `series` and the rows of their `future`.

    Attributes:
        target: The hub's target.
        reference: The date of the round.
        units: What is forecast at each of the `horizons`.
        tasks: The values of the task ids, for each unit and horizon.
        sums: The rows of the series that make up each of `tasks`.
        output_types: The forms in which the table has the forecast.
    """

    def __init__(
        self,
        request: HubRequest,
        problem: InferenceProblem,
        series: list[ObservedSeries],
        future: list[ObservedSeries],
    ) -> None:
        outline = problem.outline
        if not outline.first_day:
            hint = "give the spec's `time` a first day, as in `time 0 to 100 from 2025-01-04`"
            raise error("E609", "a hub needs dates, and this model has none", hint)
        self.config = request.config
        self._last_row = datetime.date.fromordinal(
            int(day_numbers(outline, np.array([origin_of(series)]))[0])
        )
        self.observation, series = _observation(series, request.series)
        coming = {item.name: item for item in future}
        own_future = [coming[item.name] for item in series if item.name in coming]
        if not own_future:
            message = f"`{self.observation}` has no row within {option('ahead')}"
            raise error("E609", message, "look further ahead")
        choice = TargetChoice(outline, series, own_future, _axes(problem, self.observation), request.task)
        self.target, self.reference = self._round(
            choice.fitting(request.config), request.task, _as_of(series)
        )
        self._unit = self.target.metadata.time_unit or ""
        self.units, self.warnings = units_of(self.target, choice.strata(self.target), request.task)
        self.warnings += choice.warnings(self.target) + self._hindsight(series)
        self.output_types = self._output_types(request.has_samples)

        rows = {item.name: DatedRows(outline, item, coming.get(item.name)) for item in series}
        last_day = day_numbers(outline, np.array([max(item.t[-1] for item in own_future)]))[0]
        by_horizon = self._covered(rows, last_day)
        self.horizons = list(by_horizon)
        self.tasks = [self._task(unit, horizon) for unit in self.units for horizon in self.horizons]
        self.sums = [
            _joined(by_horizon[horizon][name] for name in unit.series)
            for unit in self.units
            for horizon in self.horizons
        ]
        self._check_required()
        if any(x.known for x in self.sums) and any(item.completeness is not None for item in series):
            message = f"the observed days of horizon {self.horizons[0]} will be revised, but count as certain"
            self.warnings.append(Diagnostic("W621", message, "its intervals are too narrow by that"))

    @property
    def takes_samples(self) -> bool:
        """Return whether the hub has a format for this target's sample paths."""
        sample = self.target.task.output_type.get("sample")
        return bool(sample and sample.output_type_id_params)

    def json_fields(self) -> dict[str, Any]:
        """Return what was chosen, and the name that the hub expects of the file."""
        round = self.target.round
        round_id = self.tasks[0].get(round.round_id) if round.round_id_from_variable else round.round_id
        has_gaps = NOT_APPLICABLE in self.tasks[0].values() or {"mean", "median"} & set(self.output_types)
        formats = round.file_format or ["csv"]
        return {
            "target": self.target.name,
            "target_name": self.target.metadata.target_name,
            "observation": self.observation,
            "reference_date": str(self.reference),
            "locations": list(dict.fromkeys(x["location"] for x in self.tasks if "location" in x)),
            "horizons": self.horizons,
            "output_types": self.output_types,
            "file_name": f"{round_id}-TEAM-MODEL.{'csv' if 'csv' in formats or has_gaps else formats[0]}",
        }

    def _round(
        self, targets: list[Target], chosen: Mapping[str, str], as_of: datetime.date | None
    ) -> tuple[Target, datetime.date]:
        """Return the date of the round, after the one of `targets` that belongs to it."""
        column = targets[0].reference_id
        if column in chosen:
            return targets[0], datetime.date.fromisoformat(chosen[column])
        rounds = {str(date): x for x in reversed(targets) for date in x.allowed(x.reference_id)}
        date = next_round(list(rounds), column, targets[0].metadata.time_unit or "", self._last_row, as_of)
        return rounds[str(date)], date

    def _hindsight(self, series: list[ObservedSeries]) -> list[Diagnostic]:
        """Return a warning if the data were not yet known on the date of the round."""
        known = max(self._last_row, _date_in(version_of(series)) or self._last_row)
        if known <= self.reference:
            return []
        message = f"the round is that of {self.reference}, but the data are as they were known on {known}"
        return [
            Diagnostic("W621", message, f"for a fair forecast, give {option('as_of')} or {option('until')}")
        ]

    def _output_types(self, has_samples: bool) -> list[str]:
        """Return the quantiles, and whatever else the hub requires or the user asks for."""
        outputs = self.target.task.output_type
        names = ["quantile", *(x for x in outputs if outputs[x].is_compulsory)]
        if has_samples:
            names.append("sample")
        if unknown := [x for x in names if x not in _KNOWN_OUTPUT_TYPES]:
            message = f"the hub requires the output type {listed(unknown)} for `{self.target.name}`"
            raise error("E609", message, f"only {listed(_KNOWN_OUTPUT_TYPES)} can be written")
        if "sample" in names and not self.takes_samples:
            message = f"the hub has no format for samples of `{self.target.name}`"
            raise error("E609", message, f"leave out {option('hub_samples')}")
        return list(dict.fromkeys(names))

    def _end(self, horizon: int) -> datetime.date:
        return later(self.reference, horizon, self._unit)

    def _covered(self, rows: Mapping[str, DatedRows], last_day: float) -> dict[int, dict[str, PathSum]]:
        """Return each series' sum at each horizon that all can give, if the future ends on `last_day`.

        A horizon that is missing is an error if it is required or all are, and else a warning.
        """
        target = self.target
        required = target.task.task_ids["horizon"].required or []
        horizons = sorted(map(int, target.allowed("horizon")))
        names = dict.fromkeys(name for unit in self.units for name in unit.series)
        covered: dict[int, dict[str, PathSum]] = {}
        reasons: dict[int, tuple[str, str]] = {}
        for horizon in horizons:
            end = self._end(horizon)
            if end <= self._last_row:
                if horizon in required or horizon == horizons[-1]:
                    hint = f"only later rows are forecast: end the data earlier, with {option('until')}"
                    reasons[horizon] = f"the data already reach its end, {end}", hint
            elif target.end_id and str(end) not in target.allowed(target.end_id):
                hint = f"that date is taken as the `{target.reference_id}` and `horizon` {self._unit}s"
                reasons[horizon] = f"the hub has no `{target.end_id}` {end}", hint
            elif end.toordinal() > last_day:
                needed = (self._end(horizons[-1]) - self._last_row).days
                hint = (
                    f"the last row is of {self._last_row}: for all horizons, give {option('ahead', needed)}"
                )
                reasons[horizon] = f"{option('ahead')} does not reach its end, {end}", hint
            else:
                sums = {name: rows[name].over(self._end(horizon - 1), end) for name in names}
                if lacking := [name for name in names if sums[name] is None]:
                    hint = (
                        f"each of its days needs a row; if a row's date is the first of its {self._unit}, "
                        f"give {option('dated', 'start')}"
                    )
                    reasons[horizon] = (
                        f"the rows of {listed(lacking)} do not make up the {self._unit} to {end}",
                        hint,
                    )
                else:
                    covered[horizon] = {name: x for name, x in sums.items() if x is not None}
        for horizon, (reason, hint) in reasons.items():
            if horizon in required:
                raise error("E609", f"the hub requires horizon {horizon}, but {reason}", hint)
        if reasons:
            first = next(iter(reasons))
            reason, hint = reasons[first]
            if not covered:
                raise error("E609", f"no horizon can be given: for horizon {first}, {reason}", hint)
            message = f"horizon {first} is left out, since {reason}"
            if len(reasons) > 1:
                message += (
                    f"; and so {'is' if len(reasons) == 2 else 'are'} {listed(map(str, list(reasons)[1:]))}"
                )
            self.warnings.append(Diagnostic("W621", message, hint))
        return covered

    def _task(self, unit: Unit, horizon: int) -> dict[str, Value]:
        """Return the value of each task id, in the hub's order."""
        target = self.target
        times = {target.reference_id: str(self.reference), target.end_id: str(self._end(horizon))}
        values = unit.labels | times | {"horizon": horizon}
        return {column: values[column] for column in target.task.task_ids}

    def _check_required(self) -> None:
        """Refuse a plan that lacks a value which the hub requires, of this target or of another."""
        target = self.target
        # These follow from the round.
        derived = (target.reference_id, target.end_id)
        for column, allowed in target.task.task_ids.items():
            given = {x[column] for x in self.tasks}
            missing = [str(x) for x in allowed.required or () if x not in given]
            if missing and column not in derived:
                message = f"the hub requires the `{column}` {listed(missing)}, which this forecast lacks"
                hint = (
                    "a run forecasts one target" if column in target.keys else "add it to the spec and data"
                )
                raise error("E609", message, hint)
        for task in target.round.model_tasks:
            used = [x for column, x in task.task_ids.items() if x.values and column not in derived]
            dates = task.task_ids.get(target.reference_id)
            is_due = dates is not None and str(self.reference) in dates.values
            is_asked = any(x.is_compulsory for x in task.output_type.values()) and all(
                x.required for x in used
            )
            if task is not target.task and is_due and is_asked:
                message = f"the hub requires {listed(x.target_id for x in task.target_metadata)} too"
                raise error("E609", message, "a run forecasts one target, for one group of task ids")


def _observation(series: list[ObservedSeries], chosen: str | None) -> tuple[str, list[ObservedSeries]]:
    """Return the name and the series of the observation that is sent: the chosen one, or the only one."""
    groups = by_observation(series)
    name = chosen or next(iter(groups))
    if name not in groups:
        raise error("E609", f"the data have no observation `{name}`", did_you_mean(name, groups))
    if not chosen and len(groups) > 1:
        message = f"it is open which of {listed(groups)} the hub is to get"
        raise error("E609", message, f"choose one, as in {option('hub_series', name)}")
    return name, groups[name]


def _axes(problem: InferenceProblem, name: str) -> dict[str, list[str]]:
    """Return the labels of each index of an observation, or of a curve that is fitted without one."""
    observed = {item.name: list(item.axes) for item in problem.spec.program.graph.observations}
    axes = observed.get(name, problem.outline.arrays.get(name, []))
    return {axis: problem.outline.axes[axis] for axis in axes}


def _as_of(series: list[ObservedSeries]) -> datetime.date | None:
    """Return the date that the option `as_of` gave, if it gave one."""
    source = series[0].source
    return _date_in(source.table.conventions.as_of) if source else None


def _date_in(version: str | None) -> datetime.date | None:
    """Return the date that the name of a version begins with. A version may also be a plain number."""
    if version and re.match(r"\d{4}-\d\d-\d\d", version):
        return datetime.date.fromisoformat(version[:10])
    return None


def _joined(sums: Iterable[PathSum]) -> PathSum:
    """Return the sum of these sums."""
    parts = list(sums)
    return PathSum([term for x in parts for term in x.terms], sum(x.known for x in parts))
