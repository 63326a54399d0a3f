"""A layer: the values that come from one origin, such as a parameter file."""

import enum
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from compartc.diagnostics import Place
from compartc.simulate.schedules import Schedule
from compartc.simulate.values import Mask, Values, given_strata, uneven_members


class Level(enum.IntEnum):
    """The levels of the stack. A higher one overrides a lower one, and the lowest overrides the spec."""

    DEFAULTS = 1
    DRAWS = 2
    SCHEDULE = 3
    SCENARIO = 4
    PARAMS = 5
    # What is set by name, as with `--set`.
    SET = 6
    # What a sweep, a fit or an optimiser varies.
    VARIED = 7


class Origin(NamedTuple):
    """Where a layer comes from. `label` is what messages call it.

    If it is a result, `scenario` is the one that it was made under, and `scheduled` names the parameters
    that followed a schedule then.
    """

    label: str
    level: Level
    scenario: str | None = None
    scheduled: tuple[str, ...] = ()


SET_BY_NAME = Origin("the values that are set", Level.SET)
VARIED = Origin("the values that are varied", Level.VARIED)


class Layer(NamedTuple):
    """Checked values from one origin.

    Attributes:
        values: A number, or an array of shape (*strata) or (members, *strata), for each name that is given.
        masks: For an array that is given only in part, which strata are. Its other entries mean nothing.
        schedules: The values that change over time.
        role: How a result came by these values. Its `scenario` worked them out, or read them as a `default`.
            All others were `set`.
        places: Where each name stands in its file.
    """

    origin: Origin
    values: Mapping[str, Any]
    masks: Mapping[str, Mask] = {}
    schedules: tuple[Schedule, ...] = ()
    role: str = "set"
    places: Mapping[str, Place] = {}

    @classmethod
    def from_values(cls, origin: Origin, values: Values) -> "Layer":
        """Return the layer that holds the strata that these values of a run give."""
        return cls(origin, values).only({name: given_strata(values, name) for name in values})

    @property
    def is_empty(self) -> bool:
        """Return whether the layer gives nothing, as when a later file has replaced all that it had."""
        return not (self.values or self.schedules)

    def mask(self, name: str) -> Mask:
        """Return which strata of a name have a constant value here. It is a scalar if all or none do."""
        return self.masks.get(name, np.bool_(name in self.values))

    def all_masks(self) -> dict[str, Mask]:
        """Return the mask of each name that has a constant value here."""
        return {name: self.mask(name) for name in self.values}

    def only(self, kept: Mapping[str, Mask]) -> "Layer":
        """Return the layer with only these strata of its constant values."""
        values, masks = {}, {}
        for name, value in self.values.items():
            mask = self.mask(name) & kept.get(name, np.False_)
            if mask.any():
                values[name] = value
                if not mask.all():
                    masks[name] = mask
        return self._replace(values=values, masks=masks)

    def without(self, removed: Mapping[str, Mask]) -> "Layer":
        """Return the layer without these strata of its constant values."""
        if removed.keys().isdisjoint(self.values):
            return self
        return self.only({name: ~removed.get(name, np.False_) for name in self.values})

    def over(self, below: Values) -> Values:
        """Return the values of a run after this layer's constant values are laid over them."""
        values = {**below, **self.values}
        for name, mask in self.masks.items():
            upper, lower = self.values[name], below.get(name, np.nan)
            if np.ndim(upper) > mask.ndim and np.ndim(lower) > mask.ndim and len(upper) != len(lower):
                raise uneven_members({name: len(lower), "a stratum of it": len(upper)})
            values[name] = np.where(mask, upper, lower)
        return values


def overlay(layers: Iterable[Layer], below: Values) -> Values:
    """Return the values of a run after the layers are laid over them, one after the other."""
    for layer in layers:
        below = layer.over(below)
    return below


def masks_of(layers: Iterable[Layer]) -> dict[str, Mask]:
    """Return the strata that have a constant value in any of the layers, by name."""
    masks: dict[str, Mask] = {}
    for layer in layers:
        for name in layer.values:
            masks[name] = masks.get(name, np.False_) | layer.mask(name)
    return masks
