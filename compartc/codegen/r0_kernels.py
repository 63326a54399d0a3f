"""The kernels for R0, Rt and the disease-free equilibrium, as lines of Python for the templates.

A reading is one way to decide which compartments are infected and which flows are new infections.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from sympy import Symbol

from compartc.codegen.function_bodies import FunctionWriter, partial_blocks
from compartc.codegen.layout import MemoryLayout
from compartc.codegen.routine import LoopNest, LoopStyle, Routine, RoutineWriter, Store
from compartc.codegen.strata import Slot
from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.cells import Definition
from compartc.codegen.symbolic.jacobian import FactoredJacobian
from compartc.codegen.symbolic.next_generation import generation
from compartc.codegen.symbolic.translate import SympyTranslator
from compartc.language import expressions as ex
from compartc.model.evaluate import evaluate
from compartc.model.graph import Event
from compartc.model.infection.population import candidate_roles, infection_with
from compartc.model.infection.prevalence import in_prevalence
from compartc.model.infection.roles import InfectionRoles, network_of
from compartc.model.omissions import omissions
from compartc.model.timeline import timed_settings


class NextGenerationKernel(NamedTuple):
    """A generated function for the entries of F and V: its name, chain rule and body."""

    name: str
    chain: FactoredJacobian
    lines: list[str]

    @property
    def size(self) -> int:
        """Return the length of the vector of partial derivatives, which is at least 1."""
        return max((place.extent.end for place in self.chain.partials.values()), default=1)


class R0KernelWriter:
    """Writes the functions that only an analysed module has."""

    def __init__(self, layout: MemoryLayout) -> None:
        """Raise CompartcError if the model has no R0 at any values."""
        self._layout = layout
        self.graph, self.differences = in_prevalence(layout.graph)
        self.readings, refusal = candidate_roles(self.graph)
        if refusal and not self.readings:
            raise refusal
        self.refusal = refusal and refusal.diagnostics[0]
        self.network = network_of(self.graph)
        self.extents = dict(zip(self.graph.compartments, layout.system.states.values(), strict=False))
        self.renamed = {x.whole: x.name for x in self.differences}
        active = dict.fromkeys(name for roles in self.readings for name in roles.active)
        omitted = omissions(self.graph, active, self.readings[-1].infected)
        self.omissions = sorted(omitted, key=lambda omission: omission.is_at_start)
        self.derivatives = [list(self._derivatives(k, roles)) for k, roles in enumerate(self.readings, 1)]

    def _writer(self, definitions: Mapping[Symbol, Definition], parameters: str = "p") -> RoutineWriter:
        """Return a writer of NumPy code, since Python cannot call the scalar helpers of a Numba module."""
        loads = {
            Symbol(self.renamed[x.name]) if x in map(Symbol, self.renamed) else x: slot
            for x, slot in self._layout.loads(parameters).items()
        }
        return RoutineWriter(self._layout.context, LoopStyle.ARRAYS, definitions, loads)

    def _translator(self) -> SympyTranslator:
        """Return a new translator, whose constant arrays the module will hold."""
        translator = SympyTranslator(self.graph, self._layout.system.tallies)
        self._layout.register(translator)
        return translator

    def _derivatives(self, number: int, roles: InfectionRoles) -> Iterator[NextGenerationKernel]:
        """Yield one reading's kernels: the slopes for R0, and the rates per case if an output reads Rt."""
        graph, layout = self.graph, self._layout
        infection = infection_with(graph, roles, roles.idle)
        kinds = ["slopes", "per_case"] if "Rt" in layout.reproduction_numbers else ["slopes"]
        for kind in kinds:
            chain, translator = generation(graph, infection, layout.system.tallies, kind == "per_case")
            layout.register(translator)
            lines = self._writer(translator.definitions).write(partial_blocks(graph, chain)).lines
            yield NextGenerationKernel(f"_{kind}_{number}", chain, lines)

    def pins(self) -> Routine:
        """Return the code that writes the values of the `dfe` statement to `y`."""
        translate = self._translator()
        blocks = []
        for setting in self.graph.dfe:
            indices = ex.indices_of(setting.place)
            (value,) = translate(setting.value)
            stores = [Store(Slot("y", self.extents[setting.target]), indices, value)]
            blocks.append(LoopNest(cells.loops_over(self.graph, ex.variables_of(indices), indices), stores))
        return self._writer(translate.definitions).write(blocks)

    def _values(
        self, formulas: Sequence[tuple[ex.Expr, tuple[ex.Variable, ...]]], parameters: str
    ) -> Routine:
        """Return the code that evaluates the formulas, each of which comes with its index variables.

        `parameters` names the vector that holds the parameters. The value of an array is a flat vector.
        """
        translate = self._translator()
        arrays = {}
        results = translate(*(formula for formula, _ in formulas))
        for k, (_, own) in enumerate(formulas):
            if own:
                symbol = fn.Internal(f"result_{k + 1}")
                arrays[symbol] = Definition(results[k], own)
                results[k] = symbol
        return self._writer(translate.definitions | arrays, parameters).write(results=results)

    def omitted(self, at_start: bool) -> Routine:
        """Return the code that evaluates the condition of each omission whose `is_at_start` is `at_start`."""
        return self._values([(x.condition, ()) for x in self.omissions if x.is_at_start == at_start], "p")

    def at_start(self, functions: FunctionWriter) -> list[tuple[Routine, Routine]]:
        """Return two routines for each event that may set parameters at the start.

        The first says for which strata the event is due, and the second sets the parameters.
        """
        graph = self._layout.graph
        routines = []
        for event in timed_settings(graph):
            if not (ex.is_literal(event.trigger) and evaluate(event.trigger) > graph.clock.start):
                settings = tuple(x for x in event.assignments if x.target in graph.parameters)
                action = event.model_copy(update={"assignments": settings, "moves": ()})
                due = self._values([(_is_due(event), event.variables)], "env")
                routines.append((due, functions.action(action, in_python=True)))
        return routines


def _is_due(event: Event) -> ex.Expr:
    """Return the condition that a timed event happens at the time `t`."""
    since = ex.subtract(ex.Name("t"), event.trigger)
    if not event.period:
        return ex.Compare((ex.Name("t"), event.trigger), "==")
    again = ex.Compare((ex.Call((since, event.period), "mod"), ex.ZERO), "==")
    return ex.And((ex.Compare((ex.Name("t"), event.trigger), ">="), again))
