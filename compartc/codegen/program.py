"""The compiler's driver, which turns the text of a spec into a module that can be run.

Each stage runs only when the cache lacks its result.

1. Checking (`model.build.build_graph`).
   Input: the text of a spec, and the data files that it names.
   Output: a `Graph`, and its `Outline`, which is cached.

2. Translation (`symbolic.system.ModelEquations`).
   Input: the `Graph`.
   Output: the rates, switches and triggers as SymPy formulas.

3. Layout (`layout.MemoryLayout`).
   Input: those formulas.
   Output: the position of each value in the flat vectors `p` and `env`, and in a row of results.

4. Printing (`function_bodies`, `kernels`, `r0_kernels` and `tape`).
   Input: the formulas and the layout.
   Output: the body of each generated function as lines of Python, and the tape for Taylor series.

5. Rendering and linking (`templates/module` and `linking`).
   Input: those bodies.
   Output: the source of a module that imports or copies the runtime. This is cached.

6. Loading (`cache.import_module`).
   Input: the source.
   Output: a `CompiledModel`, which holds the imported module and its solver.

`module.generate` runs stages 2 to 5.
"""

from __future__ import annotations

import copy
import dataclasses
import functools
import threading
import types
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from compartc.codegen import cache
from compartc.codegen.linking import joined_runtime
from compartc.codegen.outline import Outline
from compartc.diagnostics import CompartcError, Diagnostic, Place, Source, Span
from compartc.files import Snapshot

if TYPE_CHECKING:
    from compartc.model.graph import Graph
    from compartc.runtime.core.solver import Solver
    from compartc.runtime.r0.kernels import R0Kernels


_GENERATING = threading.Lock()


class CompiledModel(NamedTuple):
    """An imported module, its solver, and the places in the spec that its errors can point to.

    Only the public names of `module` are for use. All else goes through `solver` and its `model`.
    """

    module: types.ModuleType
    solver: Solver
    spans: dict[str, list[Span]]

    @property
    def kernels(self) -> R0Kernels:
        """Return an analysed module's kernels for R0. Raise SimulationError if the model has no R0."""
        assert self.solver.model.analysis
        return self.solver.model.analysis()


class Program:
    """A spec and its data as they were when loaded, with the modules that are compiled from them.

    With `scenario`, it is the spec under a scenario that changes its formulas.
    """

    def __init__(self, source: Source, folder: Path | Snapshot, scenario: str | None = None) -> None:
        self._files = folder if isinstance(folder, Snapshot) else Snapshot(folder)
        self.source = source
        self.folder = self._files.folder
        self.scenario = scenario
        self._spec_key = cache.digest(cache.compiler_digest(), source.name, source.text, repr(scenario))
        self._compiled: dict[tuple[str, bool, str], CompiledModel] = {}
        cache.limit()  # a bad limit is refused whether or not anything is stored
        entry = cache.read(self._spec_key)
        if entry and entry["data"] == self._data_digest(entry["outline"]["files"]):
            self.outline = Outline.from_entry(entry["outline"])
            self._data = entry["data"]
        else:
            self.outline = Outline.of(*self._checked)
            self._data = self._data_digest(self.outline.files)
            cache.write(self._spec_key, {"outline": self.outline.to_entry(), "data": self._data})

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle. It holds the graph and its data, so a copy elsewhere reads no files."""
        return {"_checked": self._checked, **self.__dict__, "_compiled": {}}

    @functools.cached_property
    def _checked(self) -> tuple[Graph, tuple[Diagnostic, ...]]:
        """Return the graph and the checker's warnings. This is stage 1."""
        from compartc.model.build import build_graph
        from compartc.model.overrides import under_scenario

        graph, warnings = build_graph(self.source, self._files)
        if self.scenario is not None:
            graph = under_scenario(graph, self.scenario)
        return graph, warnings

    @property
    def graph(self) -> Graph:
        return self._checked[0]

    def restated(self, label: str, graph: Graph) -> Program:
        """Return a `derived` program that keeps the spec's warnings, since its graph still stands for it."""
        program = self.derived(label, graph)
        program.outline = dataclasses.replace(program.outline, warnings=self.outline.warnings)
        return program

    def under(self, scenario: str) -> Program:
        """Return the program of the same spec and data under a scenario that holds a formula."""
        return Program(self.source, self._files, scenario)

    def derived(self, label: str, graph: Graph) -> Program:
        """Return the program of a graph that was made from this one's.

        `label` says how it was made. It goes into the cache key, so different graphs need different labels.
        """
        program = copy.copy(self)
        program._spec_key = cache.digest(self._spec_key, label)
        program._compiled = {}
        program.outline = Outline.of(graph, ())
        program._checked = (graph, ())
        return program

    def compiled(self, backend: str, analysed: bool = False, jumps: str = "") -> CompiledModel:
        """Return the module for a back end, which is generated or loaded at the first request.

        An `analysed` module also has `dfe` and `r0`. `jumps` names a stochastic method, or is "" for none.
        """
        kind = (backend, analysed, jumps)
        if kind not in self._compiled:
            with _GENERATING:
                self._compiled[kind] = self._compiled.get(kind) or self._load_module(*kind)
        return self._compiled[kind]

    def _load_module(self, backend: str, analysed: bool, jumps: str) -> CompiledModel:
        """Import a module (stage 6), after generating its source (stages 2 to 5) if the cache lacks it."""
        key = self._module_key(backend, analysed, jumps)
        entry = cache.read(key)
        source = entry and cache.read_module(entry["module"])
        if not source:
            from compartc.codegen.module import generate

            source, spans = generate(self.graph, backend, analysed, jumps)
            entry = {"module": cache.module_name(source), "spans": spans}
            cache.write(key, entry)
        if backend == "numba":
            cache.import_module(joined_runtime().source, is_runtime=True)
        module = cache.import_module(source)
        return CompiledModel(module, module._solver(), entry["spans"])

    def has_machine_code(self, jumps: str = "") -> bool:
        """Return whether the cache holds Numba's machine code for this model and method."""
        entry = cache.read(self._module_key("numba", False, jumps))
        return bool(entry) and cache.has_machine_code(entry["module"])

    def place_of(self, compiled: CompiledModel, origin: tuple[str, int] | None) -> Place | None:
        """Return where the flow, event or switch that a module blames stands in the spec, if anywhere.

        `origin` is the kind of statement, and its number among those of that kind.
        """
        span = origin and Span(*compiled.spans[origin[0]][origin[1]])
        return self.source.place(span) if span and span.end else None

    def _module_key(self, backend: str, analysed: bool, jumps: str) -> str:
        return cache.digest(self._spec_key, self._data, backend, str(analysed), jumps)

    def _data_digest(self, files: list[str]) -> str:
        """Return a hash of the contents of the data files, or "" if one cannot be read."""
        try:
            return cache.digest(*(self._files.read(file).data for file in files))
        except CompartcError:
            return ""  # checking the spec will say which file, and where it is named
