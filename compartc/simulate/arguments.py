"""Checks single arguments: numbers, dates, counts and choices."""

import contextlib
import datetime
import math
import numbers
import re
from typing import Any

import numpy as np

from compartc.codegen.outline import Outline
from compartc.diagnostics import CompartcError, Place, Source, error
from compartc.diagnostics.options import option
from compartc.spelling import did_you_mean

_DAY_AND_HOUR = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:")


def to_number(value: Any, subject: str, outline: Outline, place: Place | None = None) -> float:
    """Return a finite float from a number, a date, or text that holds either of those or arithmetic.

    A date becomes a time on the model's clock. `subject` names the value in the error for anything else.
    """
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
        "E504",
        f"{subject} must be one finite number, not {value!r:.60}",
        "give a number such as 0.3",
        place,
    )


def option_value(name: str, value: Any, outline: Outline) -> float:
    """Return `to_number` of the named option. Every run calls this, so plain numbers take a short cut."""
    if type(value) in (float, int) and abs(value) < 1e300:
        return float(value)
    return to_number(value, option(name), outline)


def _day_fraction(moment: Any) -> float:
    """Return the time of day of a date or a datetime, as a fraction of a day."""
    instant = np.datetime64(moment.replace(tzinfo=None) if isinstance(moment, datetime.datetime) else moment)
    return float((instant - instant.astype("datetime64[D]")) / np.timedelta64(1, "D"))


def _from_text(text: str, subject: str, outline: Outline, place: Place | None) -> float:
    """Return the number that text gives: a date with an hour, or any value that a spec could hold."""
    from compartc.model.graph import Clock
    from compartc.model.overrides import read_value

    if _DAY_AND_HOUR.match(text.strip()):
        try:
            return to_number(datetime.datetime.fromisoformat(text.strip()), subject, outline, place)
        except ValueError as cause:
            message = f"cannot read `{text}` for {subject}: {cause}"
            raise error("E504", message, "write YYYY-MM-DD, or YYYY-MM-DDTHH:MM", place) from None
    first_day = datetime.date.fromisoformat(outline.first_day) if outline.first_day else None
    try:
        return read_value(Source(subject, text), Clock(start=outline.start, first_day=first_day))
    except CompartcError as failure:
        fault = failure.diagnostics[0]
        raise error(
            "E504", f"cannot read `{text}` for {subject}: {fault.message}", fault.hint, place
        ) from None


def check_choice(subject: str, choice: str, known: tuple[str, ...]) -> None:
    """Raise CompartcError, with a suggestion, unless `choice` is among `known`."""
    if choice not in known:
        raise error("E505", f"there is no {subject} `{choice}`", did_you_mean(str(choice), known))


def check_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """Return the value of the option `name`, which must be an integer from `least` to `most`."""
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise error("E505", f"{option(name)} is {value!r:.60}", f"give a whole number from {least}")
    if int(value) > most:
        raise error(
            "E505", f"{option(name)} is {value!r:.60}, and {most:,} is the most", "give a smaller number"
        )
    return int(value)
