"""The results of an ensemble, as users hold them."""

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics import Diagnostic
from compartc.simulate.ensemble import STATUSES, Results
from compartc.simulate.times import dates_of
from compartc.simulate.trajectory import Vector


class Runs:
    """`runs["I"]` has the shape (members, times, *strata); a summary has one value for each member."""

    __slots__ = ("_results",)

    def __init__(self, results: Results) -> None:
        self._results = results

    def __repr__(self) -> str:
        return f"<Runs of {self._results.outline.name}: {len(self):,} members of {', '.join(self.names)}>"

    def __len__(self) -> int:
        return len(self._results.outcomes)

    def __getitem__(self, name: str) -> Vector:
        return self._results.column(name)

    def __contains__(self, name: str) -> bool:
        return name in self.names

    @property
    def names(self) -> tuple[str, ...]:
        """The compartments and outputs, or else the summaries."""
        return tuple(self._results.names)

    @property
    def t(self) -> Vector:
        return self._results.t

    @property
    def dates(self) -> NDArray[np.datetime64] | None:
        return dates_of(self._results.outline, self.t)

    @property
    def status(self) -> NDArray[np.str_]:
        """For each member: `ok`, `negative` if a compartment went below zero, or `failed` and all NaN."""
        return np.array(STATUSES)[self._results.outcomes]

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return tuple(self._results.warnings)
