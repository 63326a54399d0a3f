"""The compiler's driver: text -> graph -> module, each stage only when the cache lacks its result."""

from __future__ import annotations

import copy
import dataclasses
import functools
import threading
import types
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from compartc.codegen import cache, compiled_runtime
from compartc.codegen.outline import Outline
from compartc.diagnostics import CompartcError, Diagnostic, Place, Source, Span
from compartc.files import Snapshot

if TYPE_CHECKING:
    from compartc.model.graph import Graph
    from compartc.runtime.core.solver import Solver
    from compartc.runtime.r0.kernels import Kernels


_GENERATING = threading.Lock()


class Compiled(NamedTuple):
    """Of `module`, only the public names are for use. All else goes through `solver` and its `model`."""

    module: types.ModuleType
    solver: Solver
    spans: dict[str, list[Span]]

    @property
    def kernels(self) -> Kernels:
        """Of an analysed module. Raises SimulationError if the model has no R0."""
        assert self.solver.model.analysis
        return self.solver.model.analysis()


class Program:
    """One spec and its data as they were when loaded, perhaps under a scenario that changes its formulas."""

    def __init__(self, source: Source, folder: Path | Snapshot, scenario: str | None = None) -> None:
        self._files = folder if isinstance(folder, Snapshot) else Snapshot(folder)
        self.source, self.folder, self.scenario = source, self._files.folder, scenario
        self._spec_key = cache.digest(cache.compiler_digest(), source.name, source.text, repr(scenario))
        self._compiled: dict[tuple[str, bool, str], Compiled] = {}
        cache.limit()  # a bad one is refused whether or not anything is stored
        entry = cache.read(self._spec_key)
        if entry and entry["data"] == self._data_digest(entry["outline"]["files"]):
            self.outline, self._data = Outline.from_entry(entry["outline"]), entry["data"]
        else:
            self.outline = Outline.of(*self._checked)
            self._data = self._data_digest(self.outline.files)
            cache.write(self._spec_key, {"outline": self.outline.to_entry(), "data": self._data})

    def __getstate__(self) -> dict[str, Any]:
        """It holds the data of the spec's files, so a copy elsewhere reads none."""
        return {"_checked": self._checked, **self.__dict__, "_compiled": {}}

    @functools.cached_property
    def _checked(self) -> tuple[Graph, tuple[Diagnostic, ...]]:
        from compartc.model.build import build_graph
        from compartc.model.overrides import under_scenario

        graph, warnings = build_graph(self.source, self._files)
        return graph if self.scenario is None else under_scenario(graph, self.scenario), warnings

    @property
    def graph(self) -> Graph:
        return self._checked[0]

    def restated(self, label: str, graph: Graph) -> Program:
        """As `derived`, for a graph that still stands for the spec, and so keeps its warnings."""
        program = self.derived(label, graph)
        program.outline = dataclasses.replace(program.outline, warnings=self.outline.warnings)
        return program

    def under(self, scenario: str) -> Program:
        """The same spec and data, under a scenario that holds a formula."""
        return Program(self.source, self._files, scenario)

    def derived(self, label: str, graph: Graph) -> Program:
        """The program of a graph that was made from this one's. `label` says how."""
        program = copy.copy(self)
        program._spec_key, program._compiled = cache.digest(self._spec_key, label), {}
        program.outline, program._checked = Outline.of(graph, ()), (graph, ())
        return program

    def compiled(self, backend: str, analysed: bool = False, jumps: str = "") -> Compiled:
        if (kind := (backend, analysed, jumps)) not in self._compiled:
            with _GENERATING:
                self._compiled[kind] = self._compiled.get(kind) or self._loaded(*kind)
        return self._compiled[kind]

    def _loaded(self, backend: str, analysed: bool, jumps: str) -> Compiled:
        entry = cache.read(key := self._module_key(backend, analysed, jumps))
        source = entry and cache.read_module(entry["module"])
        if not source:
            from compartc.codegen.module import generate

            source, spans = generate(self.graph, backend, analysed, jumps)
            cache.write(key, entry := {"module": cache.module_name(source), "spans": spans})
        if backend == "numba":
            cache.import_module(compiled_runtime.joined().source, is_runtime=True)
        module = cache.import_module(source)
        return Compiled(module, module._solver(), entry["spans"])

    def has_machine_code(self, jumps: str = "") -> bool:
        entry = cache.read(self._module_key("numba", False, jumps))
        return bool(entry) and cache.has_machine_code(entry["module"])

    def place_of(self, compiled: Compiled, origin: tuple[str, int] | None) -> Place | None:
        """Where the flow, event or switch that a module blames stands in the spec."""
        span = origin and Span(*compiled.spans[origin[0]][origin[1]])
        return self.source.place(span) if span and span.end else None

    def _module_key(self, backend: str, analysed: bool, jumps: str) -> str:
        return cache.digest(self._spec_key, self._data, backend, str(analysed), jumps)

    def _data_digest(self, files: list[str]) -> str:
        try:
            return cache.digest(*(self._files.read(file).data for file in files))
        except CompartcError:
            return ""  # checking the spec will say which file, and where it is named
