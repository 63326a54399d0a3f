"""Says where a generated module keeps each value, and makes the writers that load from there.

A kept value is computed at each stop of the solver, and is constant until the next. A given value is one that
the runtime writes: a delayed value and its slope, a convolved total, or a threshold's hold and share.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

from sympy import Symbol

from compartc.codegen.names import Identifiers
from compartc.codegen.routine import LoopStyle, ModuleContext, RoutineWriter
from compartc.codegen.strata import Slot
from compartc.codegen.symbolic import cells
from compartc.codegen.symbolic import functions as fn
from compartc.codegen.symbolic.cells import Definition, Extent
from compartc.codegen.symbolic.switches import PHASE
from compartc.codegen.symbolic.system import SymbolicSystem
from compartc.codegen.symbolic.translate import TIME, SympyTranslator, table_symbol
from compartc.language import expressions as ex
from compartc.model.hidden_parameters import NEXT_ROW


def flag_symbol(name: str) -> Symbol:
    """Return the symbol of the flag that is 1 while a parameter still follows its default."""
    return fn.Internal(f"{name}_follows")


class MemoryLayout:
    """The positions of a model's values in the flat vectors of its module.

    `p` has the parameters, and then their flags. `env` has a copy of `p`, the kept values, the given values,
    and scratch space. A row of results has the state, and then the `recorded` values.
    """

    def __init__(self, system: SymbolicSystem, numba: bool) -> None:
        self.system, self.graph, self.numba = system, system.graph, numba
        graph = self.graph
        self.inputs = {name: f"_INPUT_{i + 1}" for i, name in enumerate(graph.inputs)}
        own = {TIME: "t", PHASE: "phase", fn.Internal("share"): "share"} | {
            table_symbol(name): table for name, table in self.inputs.items()
        }
        names = Identifiers(
            own,
            [*graph.compartments, *graph.parameters, *graph.lets, *graph.inputs, *graph.noises, *graph.axes],
        )
        self.context = ModuleContext(graph, names, set(), {})
        self.translators = [system.literal, system.switching, system.acting]

        assigned = {setting.target for event in graph.events for setting in event.assignments}
        # A flag is 1 while its parameter still follows a default that events can change.
        self.followers = graph.followers(assigned & graph.parameters.keys())
        shapes = {Symbol(name): graph.shape(item.axes) for name, item in graph.parameters.items()}
        self.parameters: dict[Symbol, Extent] = cells.lay_out(
            shapes | {flag_symbol(name): shapes[Symbol(name)] for name in self.followers}
        )
        self.p_size = cells.end_of(self.parameters)
        kept = {symbol: cells.shape_of(graph, system.definitions[symbol].own) for symbol in system.kept}
        self.kept = {
            symbol: Slot("env", extent) for symbol, extent in cells.lay_out(kept, self.p_size).items()
        }
        self.kept_end = self.p_size + sum(slot.extent.size for slot in self.kept.values())
        # What the runtime writes, each kind in one stretch.
        lags, thresholds = system.lags.values(), system.thresholds
        own_of = {x.value: x.own for x in lags} | {x.slope: x.own for x in lags}
        convolved = system.literal.convolutions.values()
        own_of |= {x.value: x.own for x in convolved}
        own_of |= {x.hold: x.own for x in thresholds} | {x.share: x.own for x in thresholds}
        self.given: dict[Symbol, Extent] = cells.lay_out(
            {x: cells.shape_of(graph, own) for x, own in own_of.items()}, self.kept_end
        )
        self.lag_count = sum(self.given[x.value].size for x in lags)
        self.scratch = self.env_size = cells.end_of(self.given, self.kept_end)

        # Each row of results holds the parameters that can change in a run and that outputs read.
        outputs = [let.value for let in graph.outputs]
        self.reproduction_numbers = [summary.kind for summary in graph.summaries(*outputs)]
        reported = graph.parameters if self.reproduction_numbers else graph.reads(*outputs)
        changing = {
            *assigned,
            *self.followers,
            *(x for peak in graph.peaks for x in (peak.height, peak.time)),
        }
        recorded = {x: shape for x, shape in shapes.items() if x.name in reported and x.name in changing}
        # After those, the delayed values that they read, and how each threshold that they read is mixed.
        compared = [x for x in graph.nodes(*outputs) if isinstance(x, ex.Compare)]
        sides = [system.switching.side_of(x) for x in compared]
        sides += [side for x in compared for side, _ in system.switching.coinciding_with(x)]
        self.shares = list(dict.fromkeys(side.threshold.share for side in sides if side))
        if "Rt" in self.reproduction_numbers:  # it mixes the rates as the run did
            self.shares = [x.share for x in thresholds]
        delayed = [system.lags[x.operands[:2]] for x in graph.delays(*outputs)]
        if self.reproduction_numbers:  # R0 and Rt read all of them
            delayed = list(lags)
        further = [*(x.value for x in (*delayed, *convolved)), *self.shares]
        recorded |= {x: self.given[x].shape for x in further}
        self.recorded: dict[Symbol, Extent] = cells.lay_out(recorded, system.size)
        self.recorded_ranges = [
            (x.offset, x.end) for x in map((self.parameters | self.given).__getitem__, recorded)
        ]
        self.peak_slots = [self.parameters[Symbol(peak.height)].offset for peak in graph.peaks]

    @property
    def caveats(self) -> dict[int, tuple[str, str, int]]:
        """Return the warning about each ambiguous threshold by its guard, for the runtime's `Thresholds`.

        Each has the reading that was taken, a remedy, and the position in `env` of the switch that says
        whether it applies. That is -1 if it always does.
        """
        switching = self.system.switching
        conditional = {
            guard: (x.reading, x.remedy, self.kept[x.holds].extent.offset)
            for guard, x in switching.coincidences.items()
        }
        return conditional | {guard: (*caveat, -1) for guard, caveat in switching.caveats.items()}

    @property
    def follower_offsets(self) -> dict[str, int]:
        """Return the position in `p` of the flags of each parameter that has them."""
        return {name: self.parameters[flag_symbol(name)].offset for name in self.followers}

    @property
    def schedule_slot(self) -> int:
        """Return the position in `p` of the time at which a schedule's next row begins."""
        return self.parameters[Symbol(NEXT_ROW)].offset

    @property
    def tables(self) -> dict[Symbol, tuple[str, Any]]:
        """Return the identifier and the numbers of each constant array that has been met so far."""
        arrays = {
            symbol: values for translator in self.translators for symbol, values in translator.tables.items()
        }
        return {
            symbol: (f"_{re.sub('[^0-9a-zA-Z]', '_', symbol.name).upper()}", x)
            for symbol, x in arrays.items()
        }

    def loads(self, parameters: str, batch: bool = False) -> dict[Symbol, Slot | str]:
        """Return where each symbol is loaded from. `parameters` names their vector, `p` or `env`.

        With `batch`, constant arrays gain a last axis, to broadcast over times or members.
        """
        loads: dict[Symbol, Slot | str] = {x: Slot("y", extent) for x, extent in self.system.states.items()}
        loads |= {
            symbol: Slot(parameters, extent) for symbol, extent in (self.parameters | self.given).items()
        }
        for symbol, (name, values) in self.tables.items():
            vector = f"{name}[:, None]" if batch else name
            loads[symbol] = Slot(vector, Extent(0, getattr(values, "shape", ())))
        return loads

    def stepping_writer(
        self,
        definitions: Mapping[Symbol, Definition],
        extra: Mapping[Symbol, Slot],
        homes: bool = False,
        in_python: bool = False,
    ) -> RoutineWriter:
        """Return a writer of functions that the solver calls; or `in_python`, of ones that Python can call.

        `extra` says where further symbols are loaded from. With `homes`, kept arrays are computed straight
        into their places in `env`.
        """
        if in_python:
            style = LoopStyle.ARRAYS
        elif self.numba or self.system.stochastic:
            style = LoopStyle.LOOPS
        else:
            style = LoopStyle.MIXED
        loads = self.loads("env") | dict(extra)
        arrays = {symbol: slot for symbol, slot in self.kept.items() if homes and slot.extent.shape}
        return RoutineWriter(self.context, style, definitions, loads, self.scratch, arrays)

    def numpy_writer(
        self,
        definitions: Mapping[Symbol, Definition],
        batch: bool = False,
        extra: Mapping[Symbol, Slot | str] | None = None,
        wrappers: Mapping[Symbol, Callable[[str], str]] | None = None,
    ) -> RoutineWriter:
        """Return a writer of functions that Python calls.

        The parameters that have `wrappers` are defined by the function, and not loaded.
        """
        batch = batch and bool(self.graph.axes)
        loads = self.loads("p", batch) | dict(extra or {})
        loads = {symbol: slot for symbol, slot in loads.items() if symbol not in (wrappers or ())}
        return RoutineWriter(
            self.context,
            LoopStyle.BATCH if batch else LoopStyle.ARRAYS,
            definitions,
            loads,
            wrappers=wrappers,
        )

    def register(self, translator: SympyTranslator) -> None:
        """Note a further translator, so that the module holds the constant arrays that it meets."""
        self.translators.append(translator)
