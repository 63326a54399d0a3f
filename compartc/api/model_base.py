"""The base class of `Model`: what a checked spec says of itself."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from compartc.api.call_values import CallValues, Params, TableArguments
from compartc.diagnostics import Diagnostic
from compartc.simulate.options import RunOptions
from compartc.simulate.provenance import Parameters, provenance
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import parameters_in


class ModelBase:
    """The base of `Model` that describes the spec. `sources` are the files that it was made from."""

    def __init__(self, runner: Runner, *sources: Path) -> None:
        self._runner, self._outline = runner, runner.outline
        files = (*sources, *(runner.program.folder / file for file in runner.outline.files))
        self._inputs = tuple(file.absolute() for file in files)
        # The path of a shipped spec that is loaded again for data with a `places.csv` beside them.
        self._follows_data: Path | None = None

    def _values(
        self,
        params: Params,
        defaults: Params,
        scenario: str | None,
        for_members: bool = False,
        tables: TableArguments | None = None,
    ) -> CallValues:
        """Read and check the values that a call is given."""
        return CallValues(self._runner, self._inputs, params, defaults, scenario, for_members, tables)

    def _run_options(self, scenario: str | None, seed: int | None, given: Mapping[str, Any]) -> RunOptions:
        """Return the options of a call that may be stochastic, with the method that `auto` stands for."""
        return RunOptions(scenario, seed=seed, **given).for_model(self._outline)

    def _is_stochastic(self, method: str) -> bool:
        """Return whether runs by this method, which may be `auto`, draw random numbers."""
        return bool(self._run_options(None, None, {"method": method}).jumps)

    def __repr__(self) -> str:
        return f"<Model {self.name}: {', '.join(self.compartments)}>"

    @property
    def name(self) -> str:
        """Return the name in the spec's `model` statement."""
        return self._outline.name

    @property
    def title(self) -> str:
        """Return the title in the spec's `model` statement."""
        return self._outline.title

    @property
    def folder(self) -> Path:
        """Return the folder of the files that the spec reads."""
        return self._runner.program.folder

    @property
    def compartments(self) -> tuple[str, ...]:
        """Return the names of the compartments."""
        return tuple(self._outline.compartments)

    @property
    def outputs(self) -> tuple[str, ...]:
        """Return the names of the outputs."""
        return tuple(self._outline.outputs)

    @property
    def parameters(self) -> dict[str, Any]:
        """Return each parameter's default: a number, or an array."""
        values = parameters_in(self._outline, self._runner.program.compiled("numpy").module.parameters())
        json_fields = {"parameters": values, "provenance": provenance(self._outline, None, {}, values)}
        return Parameters(json_fields, "the model's `parameters`")

    @property
    def indices(self) -> dict[str, tuple[str, ...]]:
        """Return the labels of each index."""
        return {axis: tuple(labels) for axis, labels in self._outline.axes.items()}

    @property
    def scenarios(self) -> tuple[str, ...]:
        """Return the names of the scenarios."""
        return tuple(self._outline.scenarios)

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """Return the warnings that `compartc check` reports, except W310."""
        return tuple(self._outline.warnings)

    @property
    def _text(self) -> str:
        """Return the spec as it is written."""
        return self._runner.program.source.text

    @property
    def _has_events(self) -> bool:
        return bool(self._runner.program.graph.events)

    @property
    def _ranged_parameters(self) -> list[str]:
        """Return the names of the parameters that have a declared range."""
        return list(self._outline.ranges)
