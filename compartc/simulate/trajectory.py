"""The numbers of one run."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic
from compartc.simulate.times import dates_of
from compartc.spelling import canonical, did_you_mean

Vector = NDArray[np.floating[Any]]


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
    def parameters(self) -> dict[str, float]:
        return dict(zip(self.outline.parameters, self.p.tolist(), strict=False))

    def column(self, name: str) -> Any:
        if name in self.outline.compartments:
            return self.rows[:, self.outline.compartments.index(name)]
        columns = {canonical(title): column for title, column in self.columns().items()}
        if canonical(str(name)) not in columns:
            hint = did_you_mean(str(name), self.columns())
            if name in self.outline.formulas:
                hint = "declare it with `output` to make it one"
            raise KeyError(f"the results have no column `{name}`: {hint}")
        return columns[canonical(name)]

    def columns(self) -> dict[str, Any]:
        dates = self.dates
        columns: dict[str, Any] = {"t": self.t} if dates is None else {"t": self.t, "date": dates}
        columns |= zip(self.outline.compartments, self.rows.T, strict=False)
        return columns | dict(zip(self.outline.outputs, self.outputs, strict=True))

    def document(self) -> dict[str, Any]:
        return {
            "model": self.outline.name,
            "scenario": self.scenario,
            "parameters": self.parameters,
            "columns": self.columns(),
            "warnings": [found.to_dict() for found in (*self.outline.warnings, *self.warnings)],
        }
