"""Prints constants as Python source: tuples, arrays of numbers, and the links of a chain rule."""

import base64
import itertools
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from compartc.codegen import strata
from compartc.codegen.printer import number
from compartc.codegen.routine import ModuleContext
from compartc.codegen.symbolic.jacobian import Link
from compartc.diagnostics import printable
from compartc.model.graph import Input
from compartc.model.infection.prevalence import Difference

_WIDTH = 88
# More numbers than this are packed, since Python is slow to read long lists.
_MOST_WRITTEN_OUT = 2_000


def docstring(text: str) -> str:
    """Return a user's text, escaped so that it can stand within a docstring."""
    return printable(text).replace("\\", "\\\\").replace('"', '\\"').strip()


def wrapped(items: Iterable[object], indent: int = 0, brackets: str = "()") -> str:
    """Return the source of a tuple or a list of the items, on as many lines as it needs."""
    texts = list(map(str, items))
    if sum(len(text) + 2 for text in texts) < _WIDTH - 30:
        comma = "," if len(texts) == 1 and brackets == "()" else ""
        return brackets[0] + ", ".join(texts) + comma + brackets[1]
    lines = [""]
    for text in texts:
        if lines[-1] and indent + len(lines[-1]) + len(text) + 6 > _WIDTH:
            lines.append("")
        lines[-1] += f" {text},"
    margin = " " * indent
    return "\n".join([brackets[0], *(f"{margin}   {line}" for line in lines), margin + brackets[1]])


def is_packed(values: Any) -> bool:
    """Return whether an array is so long that it is written as compressed bytes."""
    return np.size(values) > _MOST_WRITTEN_OUT


def flat_array(values: Any) -> str:
    """Return the source of an expression that gives the values as a flat array."""
    if not is_packed(values):
        return f"np.array({wrapped(map(number, np.ravel(values)), 0, '[]')})"
    text = base64.b64encode(zlib.compress(np.ravel(values).astype("<f8").tobytes())).decode()
    return "_unpacked(\n" + "".join(f'    "{text[i : i + 100]}"\n' for i in range(0, len(text), 100)) + ")"


def labels(names: Sequence[str]) -> str:
    """Return the source of an axis's labels: a `range` for a run of whole numbers, or else a tuple."""
    if len(names) > 3 and all(name.isdecimal() for name in names):
        first = int(names[0])
        if list(names) == list(map(str, range(first, first + len(names)))):
            return f"range({first}, {first + len(names)})"
    return wrapped(map(repr, names), 4)


def input_rows(series: Input) -> list[str]:
    """Return the source of each row (time, value, slope). The first is for all time before the series."""
    times, values = series.times, series.values
    slopes = [(values[i + 1] - values[i]) / (times[i + 1] - times[i]) for i in range(len(times) - 1)]
    rows = zip(times, values, [*slopes, 0.0] if series.linear else [0.0] * len(times), strict=True)
    return [f"({', '.join(map(number, row))})" for row in [(times[0], values[0], 0.0), *rows]]


def link_lines(links: list[Link], context: ModuleContext) -> list[str]:
    """Return the body of a generator of arrays with the rows (row, column, partial, weight)."""
    names, lines = context.names, []
    for loops, group in itertools.groupby(links, key=lambda link: link.loops):
        rows = [
            ", ".join([*(strata.flat_index(names, place) for place in link[:3]), repr(link.weight)])
            for link in group
        ]
        if not loops:
            lines += f"yield np.array({wrapped((f'({row})' for row in rows), 0, '[]')})".split("\n")
            continue
        context.helpers.update(("grid", "linked"))
        variables = [strata.variable_name(names, variable) for variable in loops]
        lines += [
            strata.grid_line(names, loops, variables),
            *(f"yield _linked({row}, {', '.join(variables)})" for row in rows),
        ]
    return [*lines, "yield np.empty((0, 4))"]


def signed(value: float) -> str:
    """Return a number as a further term of a sum, such as ` - 2.0`."""
    return f" {'-' if value < 0 else '+'} {number(abs(value))}"


def numbered(number: int, form: str) -> str:
    """Return `form` with the number in place of each `%d`."""
    return form.replace("%d", str(number))


def differences(subtractions: Sequence[Difference]) -> list[tuple[str, str]]:
    """Return each compartment paired with each that is taken off it, by their names in the analysis."""
    renamed = {x.whole: x.name for x in subtractions}
    return [(x.name, renamed.get(part, part)) for x in subtractions for part in x.parts]
