"""A scenario over defaults as the analysis needs it, which names every parameter: without hidden ones."""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from compartc.model.overrides import with_values
from compartc.model.shadows import is_shadow
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values

if TYPE_CHECKING:
    from compartc.model.graph import Graph


def folded(runner: Runner, values: Values) -> tuple[Runner, Values]:
    shadows = {name: value for name, value in values.items() if is_shadow(name)}
    shown = {name: value for name, value in values.items() if name not in shadows}
    return _Folded(runner, shadows) if shadows else runner, shown


class _Folded(Runner):
    """Its graph has numbers for the hidden parameters. Its modules are the lender's, so none is compiled."""

    def __init__(self, lender: Runner, shadows: Values) -> None:
        label = repr({name: np.asarray(value).tolist() for name, value in shadows.items()})
        self._lender, self._shadows = lender, shadows
        self._own = Runner(lender.program.restated(label, with_values(lender.program.graph, shadows)))
        super().__init__(copy.copy(self._own.program))
        vars(self.program)["compiled"] = lender.program.compiled

    def __reduce__(self) -> tuple[Any, ...]:
        return _Folded, (self._lender, self._shadows)

    def derived(self, label: str, make_graph: Callable[[], "Graph"]) -> Runner:
        return self._own.derived(label, make_graph)

    def start(self, module: Any, values: Values, members: int | None = None) -> tuple[Vector, Vector]:
        return self._lender.start(module, {**self._shadows, **values}, members)
