"""The numbers of one run."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic
from compartc.simulate.settings import in_stratum
from compartc.simulate.times import dates_of
from compartc.spelling import canonical, did_you_mean, split_element

Vector = NDArray[np.floating[Any]]


def part_of(outline: Outline, name: str, rows: Vector) -> Vector:
    """A compartment out of states, or a parameter out of `p`, with an axis for each index."""
    span = outline.slices[name]
    if name not in outline.arrays:
        return rows[..., span.start]
    return rows[..., span].reshape(*rows.shape[:-1], *outline.shape(name))


def parameters_in(outline: Outline, p: Vector) -> dict[str, Any]:
    parts = {name: part_of(outline, name, p) for name in outline.parameters}
    return {name: part.copy() if part.ndim else float(part) for name, part in parts.items()}


def find_column(outline: Outline, text: str) -> tuple[str, tuple[int, ...]]:
    """The compartment or output that `text` names, and its stratum if it names one."""
    name, labels = split_element(str(text))
    known = {canonical(title): title for title in (*outline.compartments, *outline.outputs)}
    if found := known.get(canonical(name)):
        return found, outline.position(found, labels) if labels else ()
    hint = did_you_mean(name, known.values())
    if name in outline.formulas:
        hint = "declare it with `output` to make it one"
    raise KeyError(f"the results have no column `{name}`: {hint}")


class Trajectory:
    __slots__ = ("outline", "outputs", "p", "rows", "scenario", "t", "warnings")

    def __init__(
        self,
        outline: Outline,
        scenario: str | None,
        t: Vector,
        p: Vector,
        rows: Vector,
        outputs: list[Vector],
    ) -> None:
        self.outline, self.scenario = outline, scenario
        self.t, self.p, self.rows, self.outputs = t, p, rows, outputs
        self.warnings: list[Diagnostic] = []

    @property
    def names(self) -> list[str]:
        return [*self.outline.compartments, *self.outline.outputs]

    @property
    def dates(self) -> NDArray[np.datetime64] | None:
        return dates_of(self.outline, self.t)

    @property
    def parameters(self) -> dict[str, Any]:
        return parameters_in(self.outline, self.p)

    def column(self, name: str) -> Any:
        """A whole compartment or output, with the times first; or one stratum."""
        if name in self.outline.compartments:
            return part_of(self.outline, name, self.rows)
        if name == "t" or (name == "date" and self.outline.first_day):
            return self.t if name == "t" else self.dates
        whole, stratum = find_column(self.outline, name)
        if whole in self.outline.outputs:
            return in_stratum(self.outputs[self.outline.outputs.index(whole)], stratum)
        return in_stratum(part_of(self.outline, whole, self.rows), stratum)

    def curves(self, names: Iterable[str], strata: bool) -> dict[str, Vector]:
        """Each of the names' strata, or else their totals."""
        curves: dict[str, Vector] = {}
        for name in names:
            parts = self.column(name)
            if parts.ndim == 1:
                curves[name] = parts
            elif strata:
                whole = find_column(self.outline, name)[0]
                curves |= zip(self.outline.strata(whole), parts.reshape(len(self.t), -1).T, strict=True)
            else:
                curves[f"total {name}"] = parts.reshape(len(self.t), -1).sum(axis=1)
        return curves

    def columns(self) -> dict[str, Any]:
        dates = self.dates
        columns: dict[str, Any] = {"t": self.t} if dates is None else {"t": self.t, "date": dates}
        return columns | self.curves(self.names, strata=True)

    def document(self) -> dict[str, Any]:
        return {
            "model": self.outline.name,
            "scenario": self.scenario,
            "parameters": self.parameters,
            "columns": self.columns(),
            "warnings": [found.to_dict() for found in (*self.outline.warnings, *self.warnings)],
        }
