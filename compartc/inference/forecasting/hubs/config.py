"""A hub's `tasks.json`: the parts of the hubverse's schema, versions 3 to 6, that bear on a submission."""

import datetime
import json
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, Field, StrictFloat, StrictInt, StrictStr, ValidationError

from compartc.diagnostics import Source, Span, error
from compartc.files import read_text

Value = StrictInt | StrictFloat | StrictStr

# The hubverse's names for the task ids that hold a round's date, and the end of what is forecast.
_REFERENCE_IDS = ("reference_date", "origin_date", "forecast_date")
_END_IDS = ("target_end_date", "target_date")
_WHICH_FILE = "give the hub's own `hub-config/tasks.json`"


class Allowed(BaseModel):
    """The values that a column must have, and those that it may have. With neither, it is left empty."""

    required: list[Value] | None = None
    optional: list[Value] | None = None

    @property
    def values(self) -> list[Value]:
        return [*(self.required or ()), *(self.optional or ())]


class ValueRule(BaseModel):
    """The type and the limits of the column `value`."""

    type: str
    minimum: float = -float("inf")
    maximum: float = float("inf")


class SampleRule(BaseModel):
    """How many sample paths a hub takes, and how they are named."""

    type: Literal["character", "integer"]
    min_samples_per_task: Annotated[int, Field(ge=1)]
    max_samples_per_task: Annotated[int, Field(ge=1)]
    max_length: int | None = None
    is_required: bool = False


class OutputType(BaseModel):
    """One form of a forecast, such as quantiles."""

    value: ValueRule
    output_type_id: Allowed = Allowed()
    output_type_id_params: SampleRule | None = None
    is_required: bool | None = None

    @property
    def is_compulsory(self) -> bool:
        """Return whether a submission needs this form. Before version 4, its ids said so."""
        if self.is_required is not None:
            return self.is_required
        if self.output_type_id_params:
            return self.output_type_id_params.is_required
        return bool(self.output_type_id.required)


class TargetMetadata(BaseModel):
    """What a target is. `target_keys` has the values of the task ids that name it."""

    target_id: str
    target_name: str = ""
    target_units: str = ""
    target_keys: dict[str, str] | None = None
    is_step_ahead: bool = False
    time_unit: str | None = None


class ModelTask(BaseModel):
    """Targets that share their task ids, which are the first columns of a file, and their output types."""

    task_ids: dict[str, Allowed]
    output_type: dict[str, OutputType]
    target_metadata: list[TargetMetadata]


class Round(BaseModel):
    """One round; or with `round_id_from_variable`, one for each date in the column `round_id`."""

    round_id_from_variable: bool
    round_id: str
    model_tasks: list[ModelTask]
    file_format: list[str] | None = None


class Target(NamedTuple):
    """A target, with the task and the round that it stands in."""

    round: Round
    task: ModelTask
    metadata: TargetMetadata

    @property
    def name(self) -> str:
        return self.metadata.target_id

    @property
    def keys(self) -> dict[str, str]:
        return self.metadata.target_keys or {}

    @property
    def reference_id(self) -> str:
        """Return the column of the date from which horizons count, or "" if there is none."""
        own = [self.round.round_id] if self.round.round_id_from_variable else []
        return next((x for x in (*_REFERENCE_IDS, *own) if self.allowed(x)), "")

    @property
    def end_id(self) -> str:
        """Return the column of the date on which what is forecast ends, or "" if there is none."""
        return next((x for x in _END_IDS if self.allowed(x)), "")

    def allowed(self, column: str) -> list[Value]:
        """Return the values that this target may have in a column."""
        if column in self.keys:
            return [self.keys[column]]
        return self.task.task_ids.get(column, Allowed()).values


class HubConfig(BaseModel):
    """All that a hub accepts."""

    rounds: list[Round]
    output_type_id_datatype: str = "auto"

    @property
    def targets(self) -> list[Target]:
        return [
            Target(x, task, y) for x in self.rounds for task in x.model_tasks for y in task.target_metadata
        ]

    @property
    def _output_types(self) -> list[OutputType]:
        return [y for x in self.rounds for task in x.model_tasks for y in task.output_type.values()]

    @property
    def has_text_ids(self) -> bool:
        """Return whether `output_type_id` is text. A hub has one type for a column, in all its files."""
        if self.output_type_id_datatype != "auto":
            return self.output_type_id_datatype == "character"
        for output in self._output_types:
            if output.output_type_id_params and output.output_type_id_params.type == "character":
                return True
            if any(isinstance(x, str) and x != "NA" for x in output.output_type_id.values):
                return True
        return False

    @property
    def has_whole_values(self) -> bool:
        """Return whether `value` is a column of integers."""
        return all(x.value.type == "integer" for x in self._output_types)


def read_config(path: Path) -> HubConfig:
    """Read a hub's `tasks.json`, and check what is used of it."""
    source = Source(str(path), read_text(path))
    try:
        config = HubConfig.model_validate(json.loads(source.text, parse_float=_number))
    except json.JSONDecodeError as cause:
        place = source.place(Span(cause.pos, cause.pos + 1))
        raise error("E609", f"this is not valid JSON: {cause.msg.lower()}", _WHICH_FILE, place) from None
    except ValidationError as cause:
        fault = cause.errors()[0]
        where = "/".join(map(str, fault["loc"]))
        reason = f"at `{where}`, {fault['msg'].lower()}" if where else "it holds no JSON object"
        raise error("E609", f"`{path}` does not describe a hub: {reason}", _WHICH_FILE) from None
    except (ValueError, RecursionError):
        raise error("E609", f"`{path}` does not describe a hub", _WHICH_FILE) from None
    for target in config.targets:
        if fault_in_words := _fault_of(target):
            raise error("E609", f"in `{path}`, the target `{target.name}` {fault_in_words}", _WHICH_FILE)
    return config


def _number(text: str) -> int | float:
    """Return a number that is written with a point. To JSON's schemas, 1.0 is an integer."""
    number = float(text)
    return int(number) if number.is_integer() and abs(number) < 1e15 else number


def _fault_of(target: Target) -> str:
    """Return what is wrong with a target's keys, dates, horizons or levels; or "" if nothing is."""
    for column, key in target.keys.items():
        if key not in target.task.task_ids.get(column, Allowed()).values:
            return f"is named by `{key}`, which is not among the values of `{column}`"
    for column in (target.reference_id, target.end_id):
        for value in target.allowed(column):
            if not _is_date(value):
                return f"has `{value}` as a `{column}`, which is no date of the form YYYY-MM-DD"
    for value in target.allowed("horizon"):
        if not isinstance(value, int) or abs(value) > 10_000:
            return f"has `{value}` as a `horizon`, which is no usual whole number"
    if quantile := target.task.output_type.get("quantile"):
        for value in quantile.output_type_id.values:
            if isinstance(value, str) or not 0 <= value <= 1:
                return f"has `{value}` as the level of a quantile, which is no number from 0 to 1"
    return ""


def _is_date(value: Any) -> bool:
    try:
        return datetime.date.fromisoformat(value).isoformat() == value
    except (TypeError, ValueError):
        return False
