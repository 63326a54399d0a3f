"""Writes hidden defaults into the graph as numbers, for the analysis, whose formulas name every parameter.

A hidden default holds a given value that a scenario reads (see `model/hidden_parameters.py`).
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
    """Return a runner whose graph has no hidden defaults, and the values without them."""
    hidden = {name: value for name, value in values.items() if is_hidden_default(name)}
    visible = {name: value for name, value in values.items() if name not in hidden}
    if hidden:
        runner = _InlinedRunner(runner, hidden)
    return runner, visible


class _InlinedRunner(Runner):
    """A runner whose graph has numbers in place of the hidden defaults.

    It uses the original runner's modules, so nothing is compiled.
    """

    def __init__(self, original: Runner, hidden: Values) -> None:
        label = repr({name: np.asarray(value).tolist() for name, value in hidden.items()})
        self._original, self._hidden = original, hidden
        self._inlined = Runner(original.program.restated(label, with_values(original.program.graph, hidden)))
        super().__init__(copy.copy(self._inlined.program))
        # This copy of the program has the new graph, but hands out the original's modules.
        vars(self.program)["compiled"] = original.program.compiled

    def __reduce__(self) -> tuple[Any, ...]:
        return _InlinedRunner, (self._original, self._hidden)

    def derived(self, label: str, make_graph: Callable[[], "Graph"]) -> Runner:
        return self._inlined.derived(label, make_graph)

    @property
    def at_mean(self) -> Runner:
        return self._inlined.at_mean if self.outline.noises else self

    def start(self, module: Any, values: Values, members: int | None = None) -> tuple[Vector, Vector]:
        return self._original.start(module, {**self._hidden, **values}, members)
