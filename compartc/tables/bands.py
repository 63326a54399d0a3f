"""Age bands, by their labels."""

import contextlib
import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from compartc.tables.dates import folded

_BEFORE, _AFTER = r"(?:(?:age[sd]?|[axy])[-_ ]*)?", r"(?: ?(?:y|yrs?|years?|jahre|ans|anos)(?: old)?)?"
_AGE = r"(\d{1,3})(?:\.0+)?" + _AFTER
_FORMS = {
    kind: re.compile(f"{_BEFORE}(?:{form}){_AFTER}")
    for kind, form in {
        "one": _AGE,
        "range": rf"{_AGE} ?(?:[-–—_]|to|_to_|bis|a) ?[ay]?{_AGE}",
        "half-open": rf"\[{_AGE}[,;] ?{_AGE}\)",
        "under": rf"(?:<|under|below|less than|lt)[_ ]?{_AGE}",
        "up to": rf"(?:<=|≤|up to) ?{_AGE}",
        "from": (
            rf"{_AGE}[_ ]?(?:\+|p|plus|(?:and|or|&)[_ ](?:over|older|"
            rf"above|more))|(?:>=|≥|ge)[_ ]?{_AGE}|\[{_AGE}[,;] ?inf\)"
        ),
        "over": rf"(?:>|over|above)[_ ]?{_AGE}",
    }.items()
}
# Bare numbers that stay below this could be those of groups.
_LEAST_OLDEST = 50


class Band(NamedTuple):
    """From one birthday until another."""

    low: float
    high: float

    def holds(self, other: "Band") -> bool:
        return self.low <= other.low and other.high <= self.high

    def meets(self, other: "Band") -> bool:
        return self.low < other.high and other.low < self.high


def bands_of(labels: Iterable[str], are_ages: bool = False) -> dict[str, Band]:
    """Those that are bands. Bare numbers alone are lower ends; unless they `are_ages`, of single people."""
    found: dict[str, tuple[str, list[int]]] = {}
    for label in labels:
        for kind, form in _FORMS.items():
            if match := form.fullmatch(folded(label)):
                found.setdefault(label, (kind, [int(x) for x in match.groups() if x]))
        with contextlib.suppress(ValueError):
            if are_ages and 0 <= float(label) < 130:
                found[label] = "one", [int(float(label))]
    if not are_ages and all(kind == "one" for kind, _ in found.values()):
        lows = sorted({ends[0] for _, ends in found.values()})
        highs = dict(zip(lows, [*lows[1:], math.inf], strict=False))
        return {x: Band(low, highs[low]) for x, (_, (low,)) in found.items() if lows[-1] >= _LEAST_OLDEST}
    starts = {ends[0] for kind, ends in found.values() if kind in ("one", "range", "from")}
    lasts = {ends[1] for kind, ends in found.values() if kind == "range" and ends[0] < ends[1]}
    # Either 0-4 and 5-9, or 0-5 and 5-10.
    beyond = int(len(starts & {x + 1 for x in lasts}) >= len(starts & lasts))
    bands = {}
    for label, (kind, (first, *last)) in found.items():
        bands[label] = {
            "one": Band(first, first + 1),
            "range": Band(first, max(last, default=0) + beyond),
            "half-open": Band(first, max(last, default=0)),
            "under": Band(0, first),
            "up to": Band(0, first + 1),
            "from": Band(first, math.inf),
            "over": Band(first + (first - beyond not in lasts and first in lasts), math.inf),
        }[kind]
    return {label: band for label, band in bands.items() if band.low < band.high}


def index_bands(labels: Iterable[str]) -> dict[str, Band]:
    """Of an index, if all its labels are bands that do not overlap, and not all are bare numbers."""
    labels = list(labels)
    bands = bands_of(labels) if not all(map(str.isdecimal, labels)) else {}
    ordered = sorted(bands.values())
    are_apart = all(a.high <= b.low for a, b in zip(ordered, ordered[1:], strict=False))  # noqa: RUF007
    return bands if len(bands) == len(labels) and are_apart else {}


def tiles_of(band: Band, fine: Mapping[str, Band]) -> list[str] | None:
    """Labels that cover the band with no gap and no overlap, the widest first.

    An open band ends with the oldest.
    """
    top = min(band.high, max(x.high for x in fine.values())) if band.high == math.inf else band.high
    ways: dict[float, list[str]] = {band.low: []}
    for label, part in sorted(fine.items(), key=lambda item: (item[1].low, -item[1].high)):
        if part.low in ways and band.holds(part):
            ways.setdefault(part.high, [*ways[part.low], label])
    return ways.get(top) or None
