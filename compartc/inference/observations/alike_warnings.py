"""One warning in the place of many that say the same of different strata."""

import dataclasses
import re
from collections import defaultdict
from collections.abc import Iterable

from compartc.diagnostics import Diagnostic

_MOST_ALIKE = 3
_STRATUM = re.compile(r"`\w+\[[^`]*\]`")
# What differs between such warnings, once the labels are gone: their numbers, and the grammar of those.
_COUNTED = re.compile(r"[\d.,]*\d|\b(?:is|are|has|have)\b|s\b")


def merged(warnings: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Return the warnings without repeats. Of many that differ only in the stratum, one stands for all."""
    groups = defaultdict(list)
    for warning in dict.fromkeys(warnings):
        pattern = warning.message
        if _STRATUM.search(pattern):
            pattern = _COUNTED.sub("", _STRATUM.sub(lambda x: x[0].partition("[")[0], pattern))
        groups[warning.code, pattern].append(warning)
    kept = []
    for group in groups.values():
        if len(group) <= _MOST_ALIKE:
            kept += group
        else:
            message = f"{group[0].message}; and likewise in {len(group) - 1:,} more series"
            kept.append(dataclasses.replace(group[0], message=message))
    return kept
