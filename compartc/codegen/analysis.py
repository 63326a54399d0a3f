"""What the templates need for a module's `dfe` and `r0`."""

from compartc.codegen.functions import Functions
from compartc.codegen.routine import Routine, routine
from compartc.model.infection import Infection
from compartc.symbolic.generation import generation


class AnalysisFunctions:
    def __init__(self, functions: Functions, infection: Infection) -> None:
        self._functions, graph = functions, functions.graph
        position = {name: i for i, name in enumerate(graph.compartments)}
        self.infected = [position[name] for name in infection.infected]
        self.free = [position[name] for name in infection.free]
        self.returned = {
            position[name]: [position[source] for source in sources]
            for name, sources in infection.returned.items()
        }
        self.pinned = [position[setting.target] for setting in graph.dfe]
        self.chain, self._definitions = generation(graph, infection)

    def pinned_values(self) -> Routine:
        functions = self._functions
        values = functions.system.literal(*(setting.value for setting in functions.graph.dfe))
        return routine(
            values, functions.system.literal.definitions, functions.loads("p[{}]"), functions.array
        )

    def partials(self, numba: bool) -> Routine:
        """Python cannot call the scalar helpers of a Numba module."""
        functions = self._functions
        printer = functions.array if numba else functions.scalar
        return routine(self.chain.partials, self._definitions, functions.loads("p[{}]"), printer)
