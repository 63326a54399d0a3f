"""Runs a program's generated modules: picks a back end, and turns failures into diagnostics."""

import sys
import time
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from compartc.codegen import BACKENDS, DEFAULT_RTOL
from compartc.codegen.program import Compiled, Program
from compartc.diagnostics import CompartcError, Diagnostic, error
from compartc.simulate.settings import Settable, Values, check_scenario, to_number
from compartc.simulate.times import output_times
from compartc.simulate.trajectory import Trajectory, Vector
from compartc.spelling import did_you_mean
from compartc.tables.parameters import Setting

if TYPE_CHECKING:
    from compartc.model.graph import Graph

METHODS = ("auto", "explicit", "stiff")

_CODES = {
    "undefined": "E401",
    "blow-up": "E402",
    "chatter": "E403",
    "slow": "E404",
    "timing": "E405",
    "negative": "W401",
    "dfe": "E304",
    "r0": "E305",
}
# `auto` stays with NumPy until that has cost about as much as Numba would to get ready.
_SECONDS_TO_COMPILE, _SECONDS_TO_LOAD = 2.0, 0.3
_STEPS_BEFORE_COMPILING = {"continuous": 20_000, "discrete": 100_000}


class Options(NamedTuple):
    scenario: str | None = None
    until: Any = None
    step: Any = None
    times: Any = None
    method: str = "auto"
    rtol: float | None = None
    atol: float | None = None
    backend: str = "auto"


class Runner:
    def __init__(self, program: Program) -> None:
        self.program, self.outline = program, program.outline
        self.settable = Settable(program.outline)
        self._compartments = frozenset(self.outline.compartments)
        self._variants: dict[str, Runner] = {}
        self._derived: dict[str, Runner] = {}
        self._defaults: tuple[Vector, Vector] | None = None
        self._seconds_in_numpy = 0.0
        self._prefers_numba = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, (self.program,)

    def under(
        self, scenario: str | None, settings: Iterable[Setting], for_members: bool = False
    ) -> tuple["Runner", Values]:
        """The runner for a scenario, and the values to give it."""
        if scenario is not None:
            check_scenario(self.outline, scenario)
        numbers = {} if scenario is None else self.outline.scenarios[scenario]
        values = self.settable.check(settings, numbers or {}, for_members)
        if scenario is None or numbers is not None:
            return self, values
        if scenario not in self._variants:
            self._variants[scenario] = Runner(Program(self.program.source, self.program.folder, scenario))
        return self._variants[scenario], values

    def derived(self, label: str, make_graph: Callable[[], "Graph"]) -> "Runner":
        """The runner of a graph that is made from this one's, once for each label."""
        if label not in self._derived:
            self._derived[label] = Runner(self.program.derived(label, make_graph()))
        return self._derived[label]

    def run(self, values: Values, options: Options) -> Trajectory:
        check_choice("back end", options.backend, ("auto", *BACKENDS))
        if options.backend != "auto":
            return self._solve(options.backend, values, options)
        if self._prefers_numba or self._numba_pays():
            return self._solve("numba", values, options)
        self.program.compiled("numpy")
        began = time.perf_counter()
        budget = _STEPS_BEFORE_COMPILING["discrete" if self.outline.discrete else "continuous"]
        try:
            return self._solve("numpy", values, options, budget)
        except CompartcError as failure:
            if failure.diagnostics[0].code != _CODES["slow"]:
                raise
        finally:
            self._seconds_in_numpy += time.perf_counter() - began
        self._prefers_numba = True
        return self._solve("numba", values, options)

    def _numba_pays(self) -> bool:
        spent = self._seconds_in_numpy
        is_near = spent > _SECONDS_TO_LOAD or "numba" in sys.modules
        self._prefers_numba = spent > _SECONDS_TO_COMPILE or (is_near and self.program.has_machine_code())
        return self._prefers_numba

    def solver_settings(self, options: Options) -> tuple[Any, ...]:
        check_choice("method", options.method, METHODS)
        if self.outline.discrete:
            if (options.method, options.rtol, options.atol) != ("auto", None, None):
                message = "a discrete model is stepped exactly: it has no method or tolerances"
                raise error("E505", message, "leave out `method`, `rtol` and `atol`")
            return ()
        rtol = DEFAULT_RTOL if options.rtol is None else to_number(options.rtol, "`rtol`", self.outline)
        atol = None if options.atol is None else to_number(options.atol, "`atol`", self.outline)
        if not 1e-13 <= rtol <= 0.1:
            raise error("E505", f"`rtol` is {rtol:g}", "give a value between 1e-13 and 0.1")
        if atol is not None and atol <= 0:
            raise error("E505", f"`atol` is {atol:g}", "give a positive value, or leave it out")
        return options.method, rtol, atol

    def times(self, module: Any, options: Options) -> Vector:
        if options.times is None:
            return output_times(self.outline, options.until, options.step)
        if options.until is not None or options.step is not None:
            raise error("E505", "`times` is given together with `until` or `step`", "give one or the other")
        try:
            times = np.asarray(options.times)
            if times.dtype.kind in "MOU" and times.ndim == 1:
                times = np.array([to_number(value, "`times`", self.outline) for value in times])
            return module._checked_times(times)
        except (ValueError, TypeError) as cause:
            raise error("E505", str(cause), "give `times` as an ascending list") from None

    def start(self, module: Any, values: Values, members: int | None = None) -> tuple[Vector, Vector]:
        """The parameters and the initial state; with `members`, a row of them for each."""
        if not values and self._defaults:
            return self._defaults
        p = module.parameters(**{x: value for x, value in values.items() if x not in self._compartments})
        y0 = module.initial_state(p)
        if members is not None and p.ndim == 1:
            p, y0 = np.tile(p, (members, 1)), np.tile(y0, (members, 1))
        for name in values.keys() & self._compartments:
            part, value = y0[..., self.outline.slices[name]], values[name]
            value = np.reshape(value, (-1, part.shape[-1])[2 - part.ndim :]) if np.ndim(value) else value
            np.copyto(part, value, where=~np.isnan(value))
        if not values:
            self._defaults = p, y0
        return p, y0

    def _solve(self, backend: str, values: Values, options: Options, *budget: int) -> Trajectory:
        solver = self.solver_settings(options)
        compiled = self.program.compiled(backend)
        module = compiled.module
        times = self.times(module, options)
        p, y0 = self.start(module, values)
        try:
            rows, negative = module._solve(times, p, y0, *solver, *budget)
        except module.SimulationError as failure:
            raise CompartcError(self.diagnostic(compiled, failure)) from None
        columns = self.outputs(module, times, rows, p, y0)
        trajectory = Trajectory(self.outline, options.scenario, times, p, rows, columns)
        if y0[lowest := y0.argmin()] < 0 and lowest < self.outline.state_size:
            message = f"`{module.STATES[lowest]}` starts negative, at {y0[lowest]:g}"
            trajectory.warnings.append(Diagnostic("W401", message, "check the values that it is made from"))
        if negative:
            trajectory.warnings.append(self.diagnostic(compiled, negative))
        for name, column in zip(self.outline.outputs, columns, strict=True):
            if not (finite := np.isfinite(column)).all():
                row, k = divmod(finite.argmin(), column[0].size)
                value = column[row].flat[k]
                message = f"the output `{self.outline.strata(name)[k]}` is {value} at t = {times[row]:.6g}"
                hint = "look for a division by zero, or a root or logarithm of a number that is not positive"
                trajectory.warnings.append(Diagnostic("W402", message, hint))
        return trajectory

    def outputs(self, module: Any, times: Vector, rows: Vector, p: Vector, y0: Vector) -> list[Vector]:
        """Each output, with the times as its first axis and then its strata."""
        found = module._outputs(times, rows.T, p, y0) if self.outline.outputs else ()
        return [
            np.full((self.outline.size([name]), len(times)), output).T.reshape(-1, *shape)
            if (shape := self.outline.shape(name))
            else np.full(len(times), output)
            for name, output in zip(self.outline.outputs, found, strict=True)
        ]

    def diagnostic(self, compiled: Compiled, failure: Any) -> Diagnostic:
        place = self.program.place_of(compiled, failure._origin)
        return Diagnostic(_CODES[failure._kind], failure._cause, failure._remedy, place)


def check_choice(subject: str, choice: str, known: tuple[str, ...]) -> None:
    if choice not in known:
        raise error("E505", f"there is no {subject} `{choice}`", did_you_mean(str(choice), known))
