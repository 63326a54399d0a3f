"""The kernels that a module gives the runtime's analysis, for the templates to place."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from sympy import Symbol

from compartc.codegen.blocks import Block, Routine, Store, Style
from compartc.codegen.functions import Functions, partial_blocks
from compartc.codegen.layout import Layout
from compartc.codegen.routine import Writer
from compartc.codegen.strata import Slot
from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.cells import Definition
from compartc.codegen.symbolic.chain import Chain
from compartc.codegen.symbolic.generation import generation
from compartc.codegen.symbolic.translate import Translator
from compartc.language import expressions as ex
from compartc.model.evaluate import evaluate
from compartc.model.graph import Event
from compartc.model.infection.population import infection_with, readings
from compartc.model.infection.prevalence import in_prevalence
from compartc.model.infection.roles import Roles, network_of
from compartc.model.omissions import omissions
from compartc.model.timeline import timed_settings


class Derivatives(NamedTuple):
    name: str
    chain: Chain
    lines: list[str]

    @property
    def size(self) -> int:
        return max((place.extent.end for place in self.chain.partials.values()), default=1)


class AnalysisFunctions:
    def __init__(self, layout: Layout) -> None:
        """Raises CompartcError if the model has no R0 at any values."""
        self._layout, (self.graph, self.differences) = layout, in_prevalence(layout.graph)
        self.readings, refusal = readings(self.graph)
        if refusal and not self.readings:
            raise refusal
        self.refusal = refusal and refusal.diagnostics[0]
        self.network = network_of(self.graph)
        self.extents = dict(zip(self.graph.compartments, layout.system.states.values(), strict=False))
        self.renamed = {x.whole: x.name for x in self.differences}
        active = dict.fromkeys(name for roles in self.readings for name in roles.active)
        found = omissions(self.graph, active, self.readings[-1].infected)
        self.omissions = sorted(found, key=lambda omission: omission.is_at_start)
        self.derivatives = [list(self._derivatives(k, roles)) for k, roles in enumerate(self.readings, 1)]

    def _writer(self, definitions: Mapping[Symbol, Definition], parameters: str = "p") -> Writer:
        """Python cannot call the scalar helpers of a Numba module."""
        loads = {
            Symbol(self.renamed[x.name]) if x in map(Symbol, self.renamed) else x: slot
            for x, slot in self._layout.loads(parameters).items()
        }
        return Writer(self._layout.context, Style.ARRAYS, definitions, loads)

    def _translator(self) -> Translator:
        self._layout.register(translator := Translator(self.graph, self._layout.system.tallies))
        return translator

    def _derivatives(self, number: int, roles: Roles) -> Iterator[Derivatives]:
        graph, layout = self.graph, self._layout
        infection = infection_with(graph, roles, roles.idle)
        for kind in ("slopes", "per_case")[: 1 + ("Rt" in layout.reproduction_numbers)]:
            chain, translator = generation(graph, infection, layout.system.tallies, kind == "per_case")
            layout.register(translator)
            lines = self._writer(translator.definitions).write(partial_blocks(graph, chain)).lines
            yield Derivatives(f"_{kind}_{number}", chain, lines)

    def pins(self) -> Routine:
        """Writes the `dfe` statement to `y`."""
        translate, blocks = self._translator(), []
        for setting in self.graph.dfe:
            indices, (value,) = ex.indices_of(setting.place), translate(setting.value)
            stores = [Store(Slot("y", self.extents[setting.target]), indices, value)]
            blocks.append(Block(cells.loops_over(self.graph, ex.variables_of(indices), indices), stores))
        return self._writer(translate.definitions).write(blocks)

    def _values(
        self, formulas: Sequence[tuple[ex.Expr, tuple[ex.Variable, ...]]], parameters: str
    ) -> Routine:
        translate, arrays = self._translator(), {}
        results = translate(*(formula for formula, _ in formulas))
        for k, (_, own) in enumerate(formulas):
            if own:
                arrays[symbol := fn.Internal(f"result_{k + 1}")] = Definition(results[k], own)
                results[k] = symbol
        return self._writer(translate.definitions | arrays, parameters).write(results=results)

    def omitted(self, at_start: bool) -> Routine:
        return self._values([(x.condition, ()) for x in self.omissions if x.is_at_start == at_start], "p")

    def at_start(self, functions: Functions) -> list[tuple[Routine, Routine]]:
        """For each event that may set parameters at the start: for which strata it does, and how."""
        graph, found = self._layout.graph, []
        for event in timed_settings(graph):
            if not (ex.is_literal(event.trigger) and evaluate(event.trigger) > graph.clock.start):
                settings = tuple(x for x in event.assignments if x.target in graph.parameters)
                action = event.model_copy(update={"assignments": settings, "moves": ()})
                due = self._values([(_is_due(event), event.variables)], "env")
                found.append((due, functions.action(action, in_python=True)))
        return found


def _is_due(event: Event) -> ex.Expr:
    since = ex.subtract(ex.Name("t"), event.trigger)
    if not event.period:
        return ex.Compare((ex.Name("t"), event.trigger), "==")
    again = ex.Compare((ex.Call((since, event.period), "mod"), ex.ZERO), "==")
    return ex.And((ex.Compare((ex.Name("t"), event.trigger), ">="), again))
