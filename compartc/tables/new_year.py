"""Numbers of weeks, fortnights, months or quarters that begin again at New Year."""

import itertools
from collections.abc import Sequence

from compartc.tables.periods import PeriodLabel

PERIODS_IN_YEAR = {"week": 52, "fortnight": 26, "month": 12, "quarter": 4}
_MOST_IN_YEAR = PERIODS_IN_YEAR | {"week": 53, "fortnight": 27}


def are_within_a_year(numbers: Sequence[float], unit: str) -> bool:
    """Return whether each of these could be the number of such a period within its year."""
    return unit in _MOST_IN_YEAR and all(x % 1 == 0 and 1 <= x <= _MOST_IN_YEAR[unit] for x in numbers)


def counted_over_years(labels: Sequence[PeriodLabel], unit: str) -> list[float]:
    """Return the number of each period, counted from the beginning of the earliest year."""
    years = range(min(labels).year, max(labels).year + 1)
    lengths = dict.fromkeys(years, PERIODS_IN_YEAR[unit])
    for label in labels:
        lengths[label.year] = max(lengths[label.year], label.part)
    passed = dict(zip(years, itertools.accumulate(lengths.values(), initial=0), strict=False))
    return [float(passed[label.year] + label.part) for label in labels]


def unwrap_new_year(numbers: Sequence[float], unit: str) -> list[float] | None:
    """Return numbers that go on past New Year, if these pass it in their order or its reverse; or None.

    No step may exceed half a year. Shuffled rows can meet that by chance, so the rows must also lie within
    one year, or have only short steps, or have mostly the same step.
    """
    if not are_within_a_year(numbers, unit) or list(numbers) == sorted(numbers):
        return None
    year = PERIODS_IN_YEAR[unit]
    for order in (1, -1):
        unwrapped = _unwrap_years(numbers[::order], year)
        if unwrapped[-1] == numbers[::order][-1]:  # New Year is not passed
            continue
        steps = [b - a for a, b in itertools.pairwise(unwrapped) if b > a]
        is_regular = 2 * steps.count(min(steps)) > len(steps)
        if max(steps) <= year / 2 and (sum(steps) < year or max(steps) <= year / 4 or is_regular):
            return unwrapped[::order]
    return None


def as_one_season(
    series: Sequence[Sequence[float]], numbers: Sequence[float], unit: str
) -> list[float] | None:
    """Return `numbers` counted on, if the `series` that were counted on all lie within one year.

    This places rows whose own order does not show New Year. Each goes to the nearer end of the season.
    """
    year = max(PERIODS_IN_YEAR[unit], *numbers)
    first = min(map(min, series))
    last = max(map(max, series)) - year
    if last >= first or not are_within_a_year(numbers, unit):
        return None
    return [x + year if x < (first + last) / 2 else x for x in numbers]


def may_pass_new_year(series: Sequence[Sequence[float]], unit: str) -> bool:
    """Return whether sorting these numbers may be wrong, though their order does not prove it."""
    distinct = sorted({x for numbers in series for x in numbers})
    if len(distinct) < 2 or not are_within_a_year(distinct, unit):
        return False
    year = PERIODS_IN_YEAR[unit]
    widest = max(b - a for a, b in itertools.pairwise(distinct))
    if widest > max(0.38 * year, distinct[0] + year - distinct[-1]):  # they lie closer around New Year
        return True
    for numbers in series:
        steps = [b - a for a, b in itertools.pairwise(_unwrap_years(numbers, year))]
        if list(numbers) != sorted(numbers) and max(steps) < 0.75 * year:
            return True
    return False


def _unwrap_years(numbers: Sequence[float], year: int) -> list[float]:
    """Return the numbers with a further year added wherever they fall."""
    unwrapped = list(numbers[:1])
    passed = 0.0
    for before, number in itertools.pairwise(numbers):
        if number < before:
            passed += max(before, year)
        unwrapped.append(number + passed)
    return unwrapped
