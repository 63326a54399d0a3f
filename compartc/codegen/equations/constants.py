"""Writes the constants at the head of the short module: labels, defaults, ranges and tables."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from compartc.codegen.equations.bodies import BodyWriter, Lines
from compartc.codegen.equations.printer import ArrayPrinter, float_text, shape_text
from compartc.codegen.equations.wrapping import WIDTH, comment, filled, statement, string
from compartc.language import expressions as ex
from compartc.model.evaluate import Point

# The longest array, in characters, that stands among the defaults and not in a table of its own.
_LONGEST_INLINE = 60


class ConstantWriter:
    """Returns the lines of each constant. `tables` comes last, when all that reads one has been written."""

    def __init__(self, bodies: BodyWriter) -> None:
        self._bodies, self._graph, self._names = bodies, bodies.graph, bodies.names
        self._defaults: dict[str, Any] = {}

    def axes(self) -> Lines:
        """Return a tuple of labels for each axis, and the positions of the labels that formulas name."""
        lines = []
        for axis, labels in self._graph.axes.items():
            lines += _tuple(self._axis(axis), list(map(string, labels)))
        for name, (axis, label) in self._bodies.printer.labels.items():
            lines += statement(f"{name} = ", f"{self._axis(axis)}.index({string(label)})", "")
        return lines

    def labels(self, constant: str, arrays: Iterable[tuple[str, Sequence[str]]]) -> Lines:
        """Return a tuple with the label of each stratum of these arrays, which are names with their axes."""
        items = [
            f"*_strata({', '.join([string(name), *map(self._axis, axes)])})" if axes else string(name)
            for name, axes in arrays
        ]
        return statement(f"{constant} = ", f"({', '.join(items)}{',' if len(items) == 1 else ''})", "")

    def parameters(self) -> Lines:
        graph = self._graph
        values = Point(graph, graph.clock.start, {}).values
        lines = []
        for name, item in graph.parameters.items():
            remarks = [item.description] if item.description.strip() else []
            if read := [x for x in graph.parameters if x in graph.reads(item.default)]:
                remarks.append(f"follows {', '.join(read)}")
            if item.axes:
                value = self._array(name, values[name])
            elif all(
                isinstance(x, ex.Number | ex.Product | ex.Sum | ex.Minus) for x in ex.walk(item.default)
            ):
                value = self._bodies.printer.value(item.default)
            else:
                value = float_text(float(values[name]))
            lines += statement(f"{string(name)}: ", value, remark=comment("; ".join(remarks)), tail=",")
        return ["PARAMETERS = {", *lines, "}"] if lines else ["PARAMETERS: dict[str, float] = {}"]

    def ranges(self) -> Lines:
        ranges = [
            f"{string(name)}: ({', '.join(float_text(float(end)) for end in item.bounds)})"
            for name, item in self._graph.parameters.items()
            if item.bounds
        ]
        return statement("RANGES = ", f"{{{', '.join(ranges)}}}", "") if ranges else []

    def tables(self) -> Lines:
        lines = []
        for name, values in (self._defaults | self._bodies.printer.tables).items():
            lines += _table(name, values)
        for name, series in self._graph.inputs.items():
            lines.append(f"# The times of `{comment(name)}`, and its values.")
            lines += _table(
                self._bodies.input_table(name), np.array([series.times, series.values], dtype=float)
            )
        return lines

    def _axis(self, axis: str) -> str:
        return self._names.add(f"`axis {axis}", axis.upper())

    def _array(self, name: str, values: Any) -> str:
        """Return the code of an array's default."""
        if np.all(values == values.flat[0]):
            return f"np.full({shape_text(values.shape)}, {float_text(float(values.flat[0]))})"
        if values.size < _LONGEST_INLINE and len(text := _nested(values)) <= _LONGEST_INLINE:
            return f"np.array({text})"
        # A formula in the positions alone is shorter than its table, if it needs no helper of the module.
        item = self._graph.parameters[name]
        if not any(isinstance(x, ex.Name | ex.ArrayEntry | ex.If) for x in ex.walk(item.default)):
            printer = ArrayPrinter(self._bodies.system, self._names, is_jax=False)
            code = printer.array(item.default, item.axes)
            if not (printer.helpers or printer.labels):
                return code
        table = self._names.add(f"`default {name}", name.upper())
        self._defaults[table] = values
        return table


def _nested(values: Any) -> str:
    return f"[{', '.join(map(_nested, values))}]" if np.ndim(values) else float_text(float(values))


def _tuple(name: str, items: list[str]) -> Lines:
    """Return the lines of a tuple of strings. A long one has several on a line."""
    line = f"{name} = ({', '.join(items)}{',' if len(items) == 1 else ''})"
    if len(line) <= WIDTH:
        return [line]
    rows = [""]
    for item in items:
        if rows[-1] and len(rows[-1]) + len(item) + 5 > WIDTH:
            rows.append("")
        rows[-1] += f" {item},"
    return [f"{name} = (", *(f"   {row}" for row in rows), ")  # fmt: skip"]


def _table(name: str, values: Any) -> Lines:
    """Return the lines of a constant array, with each row on lines of its own."""
    if values.size < WIDTH and len(line := f"{name} = np.array({_nested(values)})") <= WIDTH:
        return [line]
    lines = []
    for row in values.reshape(-1, values.shape[-1]).tolist():
        lines += filled(list(map(float_text, row)), "    ", "[" if values.ndim > 1 else "")
        lines[-1] += "]," if values.ndim > 1 else ","
    reshape = f".reshape{values.shape}" if values.ndim > 2 else ""
    return [f"{name} = np.array([", *lines, f"]){reshape}  # fmt: skip"]
