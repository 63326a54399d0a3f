"""Checks the names and values that a user gives, and makes a layer of them."""

import contextlib
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.codegen.outline import Outline
from compartc.diagnostics import CompartcError, Diagnostic, Place, error
from compartc.diagnostics.options import option
from compartc.model.hidden_parameters import is_hidden
from compartc.simulate.arguments import to_number
from compartc.simulate.layers.layer import SET_BY_NAME, VARIED, Layer, Origin
from compartc.simulate.values import Values, column_masks, in_stratum, uneven_members
from compartc.spelling import canonical, did_you_mean, element_names, split_element
from compartc.tables.parameters import Setting


def check_scenario(outline: Outline, name: str) -> None:
    """Raise CompartcError unless the spec has a scenario of that name."""
    if name not in outline.scenarios:
        hint = did_you_mean(str(name), outline.scenarios) or f"add one to the spec: `scenario {name}: …`"
        raise error("E504", f"`{outline.name}` has no scenario `{name}`", hint)


class SettableNames:
    """The names that a run may set, and the checks of values for them."""

    def __init__(self, outline: Outline) -> None:
        self.outline = outline
        self.names = {
            canonical(name): name
            for name in (*outline.parameters, *outline.compartments)
            if not is_hidden(name)
        }
        self._scheduled: Mapping[str, Any] = column_masks(outline, outline.scheduled)
        self._unscheduled = set(self.names.values()) - self._scheduled.keys()

    def layer(self, settings: Iterable[Setting], origin: Origin, for_members: bool = False) -> Layer:
        """Return the settings as a layer, under the spec's spelling of their names. A later setting wins.

        With `for_members`, a value may have a first axis of members. All faults are raised together.
        """
        values: dict[str, Any] = {}
        masks: dict[str, Any] = {}
        places: dict[str, Place] = {}
        faults: list[Diagnostic] = []
        for text, value, place in settings:
            is_plain = type(value) is float and text in self._unscheduled and math.isfinite(value)
            if is_plain and place is None and not masks:
                values[text] = value  # the usual case, kept quick for callers in a loop
                continue
            try:
                name, stratum = self._target(str(text), place)
                if stratum is None:
                    values[name] = self._value(
                        value, f"`{text}`", self.outline.shape(name), place, for_members
                    )
                    masks.pop(name, None)
                else:
                    number = self._value(value, f"`{text}`", (), place, for_members)
                    if name not in values:
                        masks[name] = np.zeros(self.outline.shape(name), dtype=bool)
                    values[name] = self._with_stratum(name, values.get(name, 0.0), stratum, number)
                    if name in masks:
                        masks[name][stratum] = True
                if place is not None:
                    places[name] = place
            except CompartcError as failure:
                faults += failure.diagnostics
        if faults:
            raise CompartcError(*faults)
        return Layer(origin, values, masks, (), "set", places)

    def layer_of_members(self, points: Mapping[str, Any], origin: Origin) -> Layer:
        """Return the layer that has an array of shape (members,) for each name or stratum in `points`.

        The number for an array goes to all its strata, other than those that `points` has too.
        """
        wholes, strata = [], []
        for name, column in points.items():
            if name in self.outline.slices:
                wholes.append(Setting(name, column.reshape(-1, *[1] * len(self.outline.shape(name)))))
            else:
                strata.append(Setting(name, column.reshape(-1)))
        return self.layer(wholes + strata, origin, for_members=True)

    def apply(self, settings: Iterable[Setting], base: Values, for_members: bool = False) -> Values:
        """Return the values of a run with these settings on top."""
        return self.layer(settings, SET_BY_NAME, for_members).over(base)

    def for_each(self, points: Mapping[str, Any], base: Values) -> Values:
        """Return the values of an ensemble with the points that a sweep or a search varies on top."""
        return self.layer_of_members(points, VARIED).over(base)

    def spelling(self, text: str) -> str:
        """Return a name or a stratum as the spec writes it. Raise CompartcError if it cannot be set."""
        name, stratum = self._target(text, None)
        labels = zip(self.outline.arrays.get(name, ()), stratum or (), strict=False)
        return element_names(name, [[self.outline.axes[axis][k]] for axis, k in labels])[0]

    def _target(self, text: str, place: Place | None) -> tuple[str, tuple[int, ...] | None]:
        """Return what `_find` does, but raise CompartcError if that follows a schedule."""
        name, stratum = self._find(text, place)
        if name in self._scheduled and self._scheduled[name][stratum or ()].any():
            hint = (
                f"give it in one place, here or in {option('schedule')}; to act on values over time, "
                "write a scenario such as `b = b / 2`"
            )
            raise error(
                "E504", f"`{text}` follows a schedule or varies, and is given a value too", hint, place
            )
        return name, stratum

    def _find(self, text: str, place: Place | None) -> tuple[str, tuple[int, ...] | None]:
        """Return the name that `text` means, and its stratum's indices or None. Raise if there is none."""
        if spelt := self.names.get(canonical(text)):
            return spelt, None
        name, labels = split_element(text)
        if labels and (spelt := self.names.get(canonical(name))):
            try:
                return spelt, self.outline.position(spelt, labels)
            except KeyError as cause:
                raise error("E504", f"cannot set `{text}`", cause.args[0], place) from None
        hint = did_you_mean(name, self.names.values())
        if name in self.outline.noises:
            hint = f"`{name}` is a noise, which is drawn at random: make its `sd` a parameter, and set that"
        elif name in self.outline.formulas:
            hint = (
                f"`{name}` is worked out by the spec: set the parameters that it uses, or make it a `param`"
            )
        raise error("E504", f"`{self.outline.name}` has no parameter or compartment `{name}`", hint, place)

    def _value(
        self, value: Any, subject: str, shape: tuple[int, ...], place: Place | None, for_members: bool
    ) -> Any:
        """Return one number, an array of `shape`, or with `for_members` an array of (members, *shape)."""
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
        if for_members:
            hint += f", or one of shape ({', '.join(['members', *map(str, shape)])})"
        raise error("E504", f"{subject} is given the shape {array.shape}", hint, place)

    def _numbers(self, value: Any, subject: str, place: Place | None) -> NDArray[np.float64]:
        """Return nested sequences as an array of finite floats."""
        if np.ma.is_masked(value):
            raise error("E504", f"{subject} has masked entries", "give a number for each", place)
        try:
            array = np.asarray(value)
        except ValueError:
            raise error("E504", f"the rows of {subject} differ in length", "make them equal", place) from None
        if array.dtype.kind not in "biuf":
            numbers = [to_number(item, subject, self.outline, place) for item in array.flat]
            array = np.reshape(numbers, array.shape)
        finite = np.isfinite(array)
        if not finite.all():
            where = ", ".join(map(str, np.argwhere(~finite)[0]))
            raise error(
                "E504", f"{subject} is {array[~finite][0]} at [{where}]", "give finite numbers", place
            )
        return np.asarray(array, dtype=float)

    def _with_stratum(self, name: str, earlier: Any, stratum: tuple[int, ...], value: Any) -> Any:
        """Return a copy of a name's `earlier` value with one stratum set. Either may have members."""
        shape = self.outline.shape(name)
        members = np.shape(value) or np.shape(earlier)[: -len(shape)]
        if np.ndim(earlier) > len(shape) and np.shape(earlier)[:1] != members:
            raise uneven_members({name: len(earlier), "a stratum of it": members[0]})
        array = np.array(np.broadcast_to(earlier, (*members, *shape)))
        in_stratum(array, stratum)[...] = value
        return array
