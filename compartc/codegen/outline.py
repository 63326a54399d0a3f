"""What a run needs to know of a spec. It is cached, so that a repeated run parses nothing."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

from compartc.diagnostics import Diagnostic, Place

if TYPE_CHECKING:
    from compartc.model.graph import Graph


@dataclasses.dataclass(frozen=True)
class Outline:
    name: str
    title: str
    start: float
    end: float
    step: float
    discrete: bool
    first_day: str | None
    compartments: list[str]
    parameters: list[str]
    outputs: list[str]
    # Lets and inputs: names that a run cannot set.
    formulas: list[str]
    # None for a scenario that holds a formula, and so needs a module of its own.
    scenarios: dict[str, dict[str, float] | None]
    files: list[str]
    warnings: list[Diagnostic]

    @classmethod
    def of(cls, graph: Graph, warnings: tuple[Diagnostic, ...]) -> Outline:
        from compartc.language.expressions import names_in
        from compartc.model.evaluate import evaluate

        clock = graph.clock
        return cls(
            name=graph.name,
            title=graph.title,
            start=clock.start,
            end=clock.end,
            step=clock.step,
            discrete=clock.discrete,
            first_day=clock.first_day.isoformat() if clock.first_day else None,
            compartments=list(graph.compartments),
            parameters=list(graph.parameters),
            outputs=[let.name for let in graph.outputs],
            formulas=[*graph.lets, *graph.inputs],
            scenarios={
                name: None
                if any(names_in(setting.value) for setting in settings)
                else {setting.target: evaluate(setting.value) for setting in settings}
                for name, settings in graph.scenarios.items()
            },
            files=list(graph.files),
            warnings=list(warnings),
        )

    @classmethod
    def from_entry(cls, entry: dict[str, Any]) -> Outline:
        warnings = [Diagnostic(**found | {"place": Place(**found["place"])}) for found in entry["warnings"]]
        return dataclasses.replace(cls(**entry), warnings=warnings)

    def to_entry(self) -> dict[str, Any]:
        return dataclasses.asdict(self)
