"""What a user asks to vary: lists, grids and ranges."""

import dataclasses
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.simulate.arguments import to_number
from compartc.simulate.layers.settings import SettableNames
from compartc.simulate.trajectory import Vector
from compartc.spelling import split_element, split_varied

# Names, perhaps with their values or ranges.
Vary = Mapping[str, Any] | Iterable[str] | str | None

_FORMS = (
    "write `0.1,0.2,0.5` for a list, `0:1:11` for a grid, or `0:1` "
    "for a range; end in `:log` for equal ratios"
)
_MOST_ON_AN_AXIS = 10_000_000


@dataclasses.dataclass(frozen=True)
class Variation:
    """A name to vary: over its `values`, or without those over the range from `low` to `high`."""

    name: str
    low: float
    high: float
    is_log: bool = False
    values: Vector | None = None

    def at(self, shares: Any) -> Vector:
        """Return the values at these fractions of the range, on a logarithmic scale if `is_log`."""
        if self.is_log:
            return self.low * (self.high / self.low) ** shares
        return self.low + (self.high - self.low) * shares

    def on_grid(self, count: int) -> "Variation":
        """Return a copy whose values are `count` evenly spaced points, including both ends."""
        values = self.at(np.linspace(0, 1, count))
        if count <= 100_000:  # 0.3, not 0.30000000000000004
            noise = 0 if self.is_log else 1e-15 * abs(self.high - self.low)
            values = np.array([float(f"{value:.14g}") if abs(value) > noise else 0.0 for value in values])
        values[[0, -1]] = self.low, self.high
        return dataclasses.replace(self, values=values)


def read_varied(settable: SettableNames, vary: Vary, pairs_are_ranges: bool) -> list[Variation]:
    """Parse what is to be varied. With `pairs_are_ranges`, a sequence of two numbers is a range."""
    names = list(map(str.strip, split_varied(vary))) if isinstance(vary, str) else vary or ()
    found: dict[str, Variation] = {}
    for given, values in vary.items() if isinstance(vary, Mapping) else map(_name_and_values, names):
        name = settable.spelling(str(given))
        if name in found:
            raise error("E505", f"`{name}` is varied twice", "give all its values at once")
        found[name] = _parse_variation(settable, name, values, pairs_are_ranges)
    return list(found.values())


def _name_and_values(text: str) -> tuple[str, str | None]:
    name, equals, values = str(text).partition("=")
    return name.strip(), values if equals else None


def _parse_variation(settable: SettableNames, name: str, given: Any, pairs_are_ranges: bool) -> Variation:
    """Parse one name's list, grid or range. With `given` None, it is the range that the spec declares."""
    outline = settable.outline

    def number(value: Any) -> float:
        return to_number(value, f"`{name}`", outline)

    if given is None:
        declared = outline.ranges.get(split_element(name)[0])
        if not declared or not math.isfinite(sum(declared)):
            raise error("E505", f"`{name}` has no declared range", f"give one, as in `{name}=0:1`")
        return Variation(name, declared[0], declared[1])
    if isinstance(given, str) and ":" in given:
        parts = [part.strip() for part in given.split(":")]
        is_log = parts[-1] == "log"
        if is_log:
            parts.pop()
        if len(parts) not in (2, 3):
            raise error("E505", f"cannot read `{given}` for `{name}`", _FORMS)
        span = _checked_range(name, number(parts[0]), number(parts[1]), is_log, may_fall=len(parts) == 3)
        return span if len(parts) == 2 else span.on_grid(_count(name, parts[2]))
    if isinstance(given, str) and re.fullmatch(r"\s*[\d.]+\s*[-–]\s*[\d.]+\s*", given):
        raise error("E505", f"`{given}` for `{name}` could be a range or a difference", _FORMS)
    if isinstance(given, str):
        items = given.split(",")
    elif np.iterable(given):
        items = list(given)
    else:
        items = [given]
    values = list(map(number, items))
    if not values:
        raise error("E505", f"`{name}` is given no values", "give at least one")
    if pairs_are_ranges and len(values) == 2 and not isinstance(given, str):
        return _checked_range(name, values[0], values[1], is_log=False, may_fall=False)
    return Variation(name, min(values), max(values), values=np.array(values))


def _checked_range(name: str, low: float, high: float, is_log: bool, may_fall: bool) -> Variation:
    """Return a checked range. If it `may_fall`, as a grid may, `high` can be below `low`."""
    if low == high or (high < low and not may_fall):
        raise error(
            "E505", f"the range of `{name}` is from {low:g} to {high:g}", "give the smaller end first"
        )
    if is_log and min(low, high) <= 0:
        raise error(
            "E505", f"the range of `{name}` reaches {min(low, high):g}", "with `log`, give positive ends"
        )
    return Variation(name, low, high, is_log)


def _count(name: str, text: str) -> int:
    if not (text.isdecimal() and len(text) < 10 and 2 <= int(text) <= _MOST_ON_AN_AXIS):
        hint = f"the third part is the number of points, from 2 to {_MOST_ON_AN_AXIS:,}, and not a step"
        raise error("E505", f"a grid of `{name}` cannot have `{text}` points", hint)
    return int(text)


def require_ranges(varied: Iterable[Variation], purpose: str) -> None:
    """Raise an error for each name that has values where `purpose` needs a range."""
    faults = [
        Diagnostic("E505", f"{purpose} needs a range of `{x.name}`, not values", f"write `{x.name}=LOW:HIGH`")
        for x in varied
        if x.values is not None
    ]
    if faults:
        raise CompartcError(*faults)


def out_of_range_warnings(settable: SettableNames, varied: Iterable[Variation]) -> list[Diagnostic]:
    """Return a warning for each name that is varied outside the range that the spec declares."""
    found = []
    for item in varied:
        low, high = settable.outline.ranges.get(split_element(item.name)[0], (-math.inf, math.inf))
        if outside := [end for end in (item.low, item.high) if not low <= end <= high]:
            message = f"`{item.name}` is taken to {outside[0]:g}, outside its range [{low:g}, {high:g}]"
            found.append(Diagnostic("W205", message, "check the values, or widen the range in the spec"))
    return found


def ranges_to_search(settable: SettableNames, vary: Vary, result: str) -> list[Variation]:
    """Return the ranges of a search. `result` names what it gives in messages, as "an optimum"."""
    varied = read_varied(settable, vary, pairs_are_ranges=True)
    if not varied:
        raise error("E505", "there is nothing to vary", "name a parameter")
    require_ranges(varied, result)
    return varied
