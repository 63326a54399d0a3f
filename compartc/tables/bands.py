"""Age bands, parsed from labels such as `0-4`, `under 5` or `65+`."""

import contextlib
import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from compartc.tables.dates import fold_case_and_accents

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
    """The ages from `low` up to, but not including, `high`, which may be infinite."""

    low: float
    high: float

    def contains(self, other: "Band") -> bool:
        return self.low <= other.low and other.high <= self.high

    def overlaps(self, other: "Band") -> bool:
        return self.low < other.high and other.low < self.high


def bands_of(labels: Iterable[str], are_ages: bool = False) -> dict[str, Band]:
    """Return the band of each label that is one.

    If all are bare numbers, they are the lower ends of bands; unless they `are_ages` of single people, each
    of which is a band of one year.
    """
    # For each label: its form in `_FORMS`, and the ages that it names.
    parsed: dict[str, tuple[str, list[int]]] = {}
    for label in labels:
        for kind, form in _FORMS.items():
            if match := form.fullmatch(fold_case_and_accents(label)):
                parsed.setdefault(label, (kind, [int(x) for x in match.groups() if x]))
        with contextlib.suppress(ValueError):
            if are_ages and 0 <= float(label) < 130:
                parsed[label] = "one", [int(float(label))]
    if not are_ages and all(kind == "one" for kind, _ in parsed.values()):
        lows = sorted({ends[0] for _, ends in parsed.values()})
        highs = dict(zip(lows, [*lows[1:], math.inf], strict=False))
        if not lows or lows[-1] < _LEAST_OLDEST:
            return {}
        return {label: Band(ends[0], highs[ends[0]]) for label, (_, ends) in parsed.items()}
    starts = {ends[0] for kind, ends in parsed.values() if kind in ("one", "range", "from")}
    lasts = {ends[1] for kind, ends in parsed.values() if kind == "range" and ends[0] < ends[1]}
    # A range includes its last age (1), as with 0-4 and 5-9; or it does not (0), as with 0-5 and 5-10.
    beyond = int(len(starts & {x + 1 for x in lasts}) >= len(starts & lasts))
    bands = {}
    for label, (kind, (first, *last)) in parsed.items():
        # `over 64` begins at 65 if another band includes 64.
        is_over_next = first - beyond not in lasts and first in lasts
        bands[label] = {
            "one": Band(first, first + 1),
            "range": Band(first, max(last, default=0) + beyond),
            "half-open": Band(first, max(last, default=0)),
            "under": Band(0, first),
            "up to": Band(0, first + 1),
            "from": Band(first, math.inf),
            "over": Band(first + 1 if is_over_next else first, math.inf),
        }[kind]
    return {label: band for label, band in bands.items() if band.low < band.high}


def index_bands(labels: Iterable[str]) -> dict[str, Band]:
    """Return the band of each label of an index, or {} if it is no index of ages.

    It is one if all its labels are bands that do not overlap, and not all are bare numbers.
    """
    labels = list(labels)
    bands = bands_of(labels) if not all(map(str.isdecimal, labels)) else {}
    ordered = sorted(bands.values())
    are_apart = all(a.high <= b.low for a, b in zip(ordered, ordered[1:], strict=False))  # noqa: RUF007
    return bands if len(bands) == len(labels) and are_apart else {}


def covering_bands(band: Band, fine: Mapping[str, Band]) -> list[str] | None:
    """Return labels of `fine` that cover the band with no gap and no overlap, or None if none do.

    They are in order of age, and wider bands are preferred. An open band ends with the oldest of `fine`.
    """
    top = min(band.high, max(x.high for x in fine.values())) if band.high == math.inf else band.high
    ways: dict[float, list[str]] = {band.low: []}
    for label, part in sorted(fine.items(), key=lambda item: (item[1].low, -item[1].high)):
        if part.low in ways and band.contains(part):
            ways.setdefault(part.high, [*ways[part.low], label])
    return ways.get(top) or None
