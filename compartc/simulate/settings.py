"""Checks the values that a user gives for parameters and initial values."""

import contextlib
import datetime
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.codegen.outline import Outline
from compartc.diagnostics import CompartcError, Diagnostic, Place, Source, error
from compartc.diagnostics.options import as_option
from compartc.model.shadows import SCHEDULE, is_hidden
from compartc.spelling import canonical, did_you_mean, element_names, split_element
from compartc.tables.parameters import Setting

# Numbers or arrays. NaN leaves a stratum at its default. In an ensemble, a first axis counts the members.
Values = Mapping[str, Any]


def check_scenario(outline: Outline, name: str) -> None:
    if name not in outline.scenarios:
        hint = did_you_mean(str(name), outline.scenarios) or f"add one to the spec: `scenario {name}: …`"
        raise error("E504", f"`{outline.name}` has no scenario `{name}`", hint)


class Settable:
    """The names that a run may set."""

    def __init__(self, outline: Outline) -> None:
        self.outline = outline
        self.names = {
            canonical(name): name
            for name in (*outline.parameters, *outline.compartments)
            if not is_hidden(name)
        }
        self._plain = set(self.names.values()) - {split_element(x)[0] for x in outline.scheduled}

    def check(self, settings: Iterable[Setting], base: Values, for_members: bool = False) -> Values:
        """The settings on top of `base`, under the spec's spelling of their names. A later one wins."""
        values = dict(base)
        faults: list[Diagnostic] = []
        for given, value, place, origin, _ in settings:
            if origin:
                values[given] = on_top(value, values.get(given))
                continue
            if type(value) is float and given in self._plain and math.isfinite(value):
                values[given] = value  # the usual case, kept quick for callers in a loop
                continue
            try:
                name, stratum = self._target(str(given), place)
                shape = self.outline.shape(name) if stratum is None else ()
                checked = self._value(value, f"`{given}`", shape, place, for_members)
                values[name] = (
                    checked if stratum is None else self._with_stratum(values, name, stratum, checked)
                )
            except CompartcError as failure:
                faults += failure.diagnostics
        if faults:
            raise CompartcError(*faults)
        return values

    def spelling(self, text: str) -> str:
        """A name or a stratum, as the spec writes it."""
        name, stratum = self._target(text, None)
        labels = zip(self.outline.arrays.get(name, ()), stratum or (), strict=False)
        return element_names(name, [[self.outline.axes[axis][k]] for axis, k in labels])[0]

    def for_each(self, points: Mapping[str, Any], base: Values) -> Values:
        """One number for each member, on top of `base`. It fills an array."""
        settings = (
            Setting(name, column.reshape(-1, *[1] * len(self.outline.shape(name))))
            for name, column in points.items()
        )
        return self.check(
            sorted(settings, key=lambda x: x.name not in self.outline.slices), base, for_members=True
        )

    def _target(self, text: str, place: Place | None) -> tuple[str, tuple[int, ...] | None]:
        name, stratum = self._find(text, place)
        if (
            name not in self._plain
            and strata_among(self.outline, name, self.outline.scheduled)[stratum or ()].any()
        ):
            hint = (
                "leave it out here; to act on a schedule or a varying rate, write a scenario such as `b = "
                "b / 2`"
            )
            raise error(
                "E504", f"`{text}` follows a schedule or varies, and is given a value too", hint, place
            )
        return name, stratum

    def _find(self, text: str, place: Place | None) -> tuple[str, tuple[int, ...] | None]:
        if found := self.names.get(canonical(text)):
            return found, None
        name, labels = split_element(text)
        if labels and (found := self.names.get(canonical(name))):
            try:
                return found, self.outline.position(found, labels)
            except KeyError as cause:
                raise error("E504", f"cannot set `{text}`", cause.args[0], place) from None
        hint = did_you_mean(name, self.names.values())
        if name in self.outline.formulas:
            hint = (
                f"`{name}` is worked out by the spec: set the parameters that it uses, or make it a `param`"
            )
        raise error("E504", f"`{self.outline.name}` has no parameter or compartment `{name}`", hint, place)

    def _value(
        self, value: Any, subject: str, shape: tuple[int, ...], place: Place | None, for_members: bool
    ) -> Any:
        if shape and isinstance(value, str) and value.lstrip().startswith("["):
            with contextlib.suppress(ValueError, RecursionError):
                value = json.loads(value)
        is_list = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
        if not is_list or not (shape or for_members):
            return to_number(value, subject, self.outline, place)
        array = self._numbers(value, subject, place)
        if array.shape == shape:
            return array.copy()  # a result remembers it
        fits = array.ndim == len(shape) + 1 and all(
            k in (1, n) for k, n in zip(array.shape[1:], shape, strict=True)
        )
        if for_members and fits:
            return np.broadcast_to(array, (len(array), *shape))
        hint = f"give one number, or an array of shape {shape}" if shape else "give one number"
        hint += f", or one of shape ({', '.join(['members', *map(str, shape)])})" if for_members else ""
        raise error("E504", f"{subject} is given the shape {array.shape}", hint, place)

    def _numbers(self, value: Any, subject: str, place: Place | None) -> NDArray[np.float64]:
        try:
            array = np.asarray(value)
        except ValueError:
            raise error("E504", f"the rows of {subject} differ in length", "make them equal", place) from None
        if array.dtype.kind not in "biuf":
            numbers = [to_number(item, subject, self.outline, place) for item in array.flat]
            array = np.reshape(numbers, array.shape)
        if not (finite := np.isfinite(array)).all():
            where = ", ".join(map(str, np.argwhere(~finite)[0]))
            raise error(
                "E504", f"{subject} is {array[~finite][0]} at [{where}]", "give finite numbers", place
            )
        return np.asarray(array, dtype=float)

    def _with_stratum(self, values: Values, name: str, stratum: tuple[int, ...], value: Any) -> Any:
        shape, earlier = self.outline.shape(name), values.get(name, np.nan)
        members = np.shape(value) or np.shape(earlier)[: -len(shape)]
        if np.ndim(earlier) > len(shape) and np.shape(earlier)[:1] != members:
            raise uneven_members({name: len(earlier), "a stratum of it": members[0]})
        array = np.array(np.broadcast_to(earlier, (*members, *shape)))
        in_stratum(array, stratum)[...] = value
        return array


def on_top(value: Any, earlier: Any) -> Any:
    """The strata that `value` leaves open are those of `earlier`."""
    if earlier is None or not np.isnan(value).any():
        return value
    if np.ndim(value) == np.ndim(earlier) and len(value) != len(earlier):
        raise uneven_members({"an array": len(earlier), "a stratum of it": len(value)})
    return np.where(np.isnan(value), earlier, value)


def without(value: Any, strata: Any) -> Any:
    """`value` with these strata left open; or None if nothing is left."""
    is_open = np.isnan(value) | strata
    return None if is_open.all() else np.where(is_open, np.nan, value) if is_open.any() else value


def set_by(outline: Outline, scenario: str | None, name: str) -> NDArray[np.bool_]:
    """Which strata of a name the scenario sets."""
    strata = np.zeros(outline.shape(name), dtype=bool)
    if scenario is not None:
        positions = outline.reaches[scenario].sets.get(name, [])
        strata.flat[slice(None) if positions is None else positions] = True
    return strata


def strata_among(outline: Outline, name: str, columns: Iterable[str]) -> NDArray[np.bool_]:
    """Which strata of a name these columns are for."""
    strata = np.zeros(outline.shape(name), dtype=bool)
    for whole, labels in map(split_element, columns):
        if whole == name:
            strata[outline.position(name, labels) if labels else ()] = True
    return strata


def members_in(outline: Outline, values: Values) -> dict[str, int]:
    """The names that have a value for each member, and how many."""
    return {
        name: len(value)
        for name, value in values.items()
        if np.ndim(value) > (2 if name == SCHEDULE else len(outline.shape(name)))
    }


def some_members(outline: Outline, values: Values, members: Any) -> Values:
    return {**values, **{name: values[name][members] for name in members_in(outline, values)}}


def medians(outline: Outline, values: Values) -> Values:
    """Over the members."""
    return {**values, **{name: np.median(values[name], axis=0) for name in members_in(outline, values)}}


def flattened(outline: Outline, values: Values) -> dict[str, float]:
    """One number for each name or stratum that is set."""
    flat: dict[str, float] = {}
    for name, value in ((name, value) for name, value in values.items() if not is_hidden(name)):
        pairs = zip(outline.strata(name) if np.ndim(value) else [name], np.ravel(value).tolist(), strict=True)
        flat |= {stratum: number for stratum, number in pairs if not math.isnan(number)}
    return flat


def in_stratum(array: Any, stratum: tuple[int, ...]) -> Any:
    """A view of an array whose last axes are strata."""
    return array[(..., *stratum)]


def uneven_members(counts: Mapping[str, int]) -> CompartcError:
    told = ", ".join(f"{count} for {name}" for name, count in counts.items())
    return error(
        "E504", f"the numbers of members differ: {told}", "give each one value, or one for each member"
    )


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
        "E504",
        f"{as_option(subject)} must be one finite number, not {value!r:.60}",
        "give a number such as 0.3",
        place,
    )


def _day_fraction(moment: Any) -> float:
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
            "E504", f"cannot read `{text}` for {as_option(subject)}: {found.message}", found.hint, place
        ) from None
