"""Folds hidden parameters into the graph as numbers, for the analysis, which names every parameter.

A shadow is a hidden parameter that holds a default that a scenario reads.
"""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from compartc.model.hidden_parameters import is_hidden_default
from compartc.model.overrides import with_values
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector
from compartc.simulate.values import Values

if TYPE_CHECKING:
    from compartc.model.graph import Graph


def inline_hidden_defaults(runner: Runner, values: Values) -> tuple[Runner, Values]:
    """Return a runner whose graph has no shadows, and the values without them."""
    shadows = {name: value for name, value in values.items() if is_hidden_default(name)}
    shown = {name: value for name, value in values.items() if name not in shadows}
    if shadows:
        runner = _FoldedRunner(runner, shadows)
    return runner, shown


class _FoldedRunner(Runner):
    """A runner whose graph has numbers in place of the shadows.

    It uses the original runner's modules, so nothing is compiled.
    """

    def __init__(self, original: Runner, shadows: Values) -> None:
        label = repr({name: np.asarray(value).tolist() for name, value in shadows.items()})
        self._original, self._shadows = original, shadows
        self._own = Runner(original.program.restated(label, with_values(original.program.graph, shadows)))
        super().__init__(copy.copy(self._own.program))
        vars(self.program)["compiled"] = original.program.compiled

    def __reduce__(self) -> tuple[Any, ...]:
        return _FoldedRunner, (self._original, self._shadows)

    def derived(self, label: str, make_graph: Callable[[], "Graph"]) -> Runner:
        return self._own.derived(label, make_graph)

    def start(self, module: Any, values: Values, members: int | None = None) -> tuple[Vector, Vector]:
        return self._original.start(module, {**self._shadows, **values}, members)
