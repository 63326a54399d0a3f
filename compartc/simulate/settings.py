"""Checks the values that a user gives for parameters and initial values."""

import contextlib
import datetime
import math
from collections.abc import Iterable
from typing import Any

from compartc.codegen.outline import Outline
from compartc.diagnostics import CompartcError, Diagnostic, Place, Source, error
from compartc.spelling import canonical, did_you_mean
from compartc.tables.parameters import Setting


def check_scenario(outline: Outline, name: str) -> None:
    if name not in outline.scenarios:
        hint = did_you_mean(str(name), outline.scenarios) or f"add one to the spec: `scenario {name}: …`"
        raise error("E504", f"`{outline.name}` has no scenario `{name}`", hint)


class Settable:
    """The names that a run may set."""

    def __init__(self, outline: Outline) -> None:
        self.outline = outline
        self.names = {canonical(name): name for name in (*outline.parameters, *outline.compartments)}

    def check(self, settings: Iterable[Setting]) -> dict[str, float]:
        """Each value as a number, under the spec's spelling of its name. A later one wins."""
        values: dict[str, float] = {}
        faults: list[Diagnostic] = []
        for name, value, place in settings:
            try:
                values[self.name(name, place)] = to_number(value, f"`{name}`", self.outline, place)
            except CompartcError as failure:
                faults += failure.diagnostics
        if faults:
            raise CompartcError(*faults)
        return values

    def name(self, name: Any, place: Place | None = None) -> str:
        if found := self.names.get(canonical(str(name))):
            return found
        hint = did_you_mean(str(name), self.names.values())
        if name in self.outline.formulas:
            hint = (
                f"`{name}` is worked out by the spec: set the parameters that it uses, or make it a `param`"
            )
        raise error("E504", f"`{self.outline.name}` has no parameter or compartment `{name}`", hint, place)


def to_number(value: Any, subject: str, outline: Outline, place: Place | None = None) -> float:
    """A finite number from a number, a date, or text that holds either or arithmetic."""
    number = math.nan
    if isinstance(value, float):
        number = float(value)
    elif isinstance(value, datetime.date) or getattr(getattr(value, "dtype", None), "kind", "") == "M":
        return _from_text(str(value)[:10], subject, outline, place) + _day_fraction(value)
    elif not isinstance(value, str) or value.isascii():
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            number = float(value) if getattr(value, "ndim", 0) == 0 else math.nan
    if math.isfinite(number):
        return number
    if isinstance(value, str):
        return _from_text(value, subject, outline, place)
    raise error(
        "E504", f"{subject} must be one finite number, not {value!r:.60}", "give a number such as 0.3", place
    )


def _day_fraction(moment: Any) -> float:
    import numpy as np

    instant = np.datetime64(moment.replace(tzinfo=None) if isinstance(moment, datetime.datetime) else moment)
    return float((instant - instant.astype("datetime64[D]")) / np.timedelta64(1, "D"))


def _from_text(text: str, subject: str, outline: Outline, place: Place | None) -> float:
    from compartc.model.graph import Clock
    from compartc.model.overrides import read_value

    first_day = datetime.date.fromisoformat(outline.first_day) if outline.first_day else None
    try:
        return read_value(Source(subject, text), Clock(start=outline.start, first_day=first_day))
    except CompartcError as failure:
        found = failure.diagnostics[0]
        raise error(
            "E504", f"cannot read `{text}` for {subject}: {found.message}", found.hint, place
        ) from None
