"""What the templates need for a module's `dfe` and `r0`."""

from sympy import Symbol

from compartc.codegen.blocks import Block, Routine, Store, Style
from compartc.codegen.functions import partial_blocks
from compartc.codegen.layout import Layout
from compartc.codegen.routine import Writer
from compartc.codegen.strata import Slot
from compartc.language import expressions as ex
from compartc.model.infection import Infection, shared_axes
from compartc.symbolic import cells
from compartc.symbolic.generation import generation


class AnalysisFunctions:
    def __init__(self, layout: Layout, infection: Infection) -> None:
        self._layout, graph = layout, layout.graph
        extents = {name: layout.system.states[Symbol(name)] for name in graph.compartments}
        self.infected = [(extents[name].offset, extents[name].end) for name in infection.infected]
        self.free = [(extents[name].offset, extents[name].end) for name in infection.free]
        self.returned = []
        for name, sources in infection.returned.items():
            axes = shared_axes(graph, [name, *sources])
            members = [(*extents[x], tuple(map(graph.axes_of(x).index, axes))) for x in (name, *sources)]
            self.returned.append(members)
        self.chain, self._translator = generation(graph, infection, layout.system.tallies)
        layout.register(self._translator)

    def pins(self) -> Routine:
        """Writes the `dfe` statement to `y`."""
        layout, literal, blocks = self._layout, self._layout.system.literal, []
        for setting in layout.graph.dfe:
            extent, indices = layout.system.states[Symbol(setting.target)], ex.indices_of(setting.place)
            (value,) = literal(setting.value)
            stores = [Store(Slot("y", extent), indices, value)]
            blocks.append(Block(cells.loops_over(layout.graph, ex.variables_of(indices), indices), stores))
        return layout.numpy_writer(literal.definitions).write(blocks)

    def partials(self, of_many: bool = False) -> Routine:
        """Python cannot call the scalar helpers of a Numba module."""
        layout = self._layout
        style = Style.ARRAYS if layout.numba or of_many else Style.MIXED
        writer = Writer(layout.context, style, self._translator.definitions, layout.loads("p"))
        return writer.write(partial_blocks(layout.graph, self.chain))
