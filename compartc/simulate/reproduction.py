"""The one way from a model to the numbers of `runtime/r0`, and to their warnings as diagnostics.

- `r0_warnings` serves the analysis: `analyze`, `report`, claims and the editor.
- `r0_of_members` serves the measure `R0` of an ensemble, as in a sweep.
- `numbers_in_rows` serves the outputs `R0` and `Rt` of a run.

R0 is a threshold by a theorem (van den Driessche and Watmough 2002; for discrete time, Allen and van den
Driessche 2008). Its conditions on F and V are tested as R0 is worked out. It also needs that no flow takes
more from an infected compartment than is in it, which a delay or a long step can break. `_threshold_risks`
finds where they may. The analysis then compares R0 with the growth rate, an ensemble hands those members to
the analysis, and a run warns.
"""

import functools
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from compartc.codegen.program import Program
from compartc.diagnostics import CompartcError, Diagnostic
from compartc.model.capabilities import Operation, require
from compartc.runtime.core.failure import SimulationError
from compartc.runtime.core.model import OU, WALK, Model
from compartc.runtime.r0.assumptions import assumption_warnings_of
from compartc.runtime.r0.batched import (
    basic_reproduction_numbers,
    effective_reproduction_numbers,
)
from compartc.runtime.r0.disease_free import DiseaseFreeState, f_and_v_at
from compartc.runtime.r0.kernels import R0Kernels
from compartc.runtime.r0.next_generation import TRACE
from compartc.runtime.r0.rows import apply_recorded_parameters, share_columns
from compartc.simulate.stays import stay_faults
from compartc.simulate.trajectory import Vector

if TYPE_CHECKING:
    from compartc.model.graph import Flow, Graph
    from compartc.simulate.runner import Runner

_MOST_VALUES_AT_ONCE = 2_000_000
_CHECK_BY_ANALYSIS = "`analyze` compares R0 with the growth rate, and withholds it if they disagree"

# A warning, and a mask of the members that it holds for.
MemberDiagnostic = tuple[Diagnostic, NDArray[np.bool_]]


def r0_warnings(runner: "Runner", disease_free: DiseaseFreeState) -> list[Diagnostic]:
    """Return the warnings about one disease-free state of `runner.analysed`, and about its R0."""
    warnings = [runner.diagnostic(runner.analysed, x) for x in assumption_warnings_of(disease_free)]
    y0 = disease_free.kernels.to_model(disease_free.y0)
    for warning, _ in stay_faults(runner.program, disease_free.p[None], y0[None], lasting_only=True):
        warnings.append(warning)
    return warnings


def r0_of_members(
    runner: "Runner", time: float, p: Vector, y0: Vector
) -> tuple[Vector, list[MemberDiagnostic]]:
    """Return R0 at `time` for each member, and the warnings. `p` and `y0` have a row for each member.

    R0 is NaN for a member that needs the analysis: to say why it has none, or to compare it with the growth
    rate.
    """
    compiled = runner.analysed
    try:
        kernels = compiled.kernels
    except SimulationError:
        return np.full(len(p), np.nan), []
    t, start = np.full(len(p), time), kernels.from_model(y0.T)
    computed = basic_reproduction_numbers(kernels, t, p.T, start)
    warnings = [(runner.diagnostic(compiled, x.warning), x.members) for x in computed.warnings.values()]
    for _, members in _threshold_risks(runner.program, kernels, t, p.T, start):
        computed.values[members] = np.nan
    if runner.outline.has_delays and _delays_the_uninfected(runner.program, _ever_infected(kernels)):
        computed.values[:] = np.nan  # only the characteristic roots show whether that state is stable
    for warning, members in stay_faults(runner.program, p, y0, lasting_only=True):
        warnings.append((warning, members))
        if warning.code == "W313":  # more leave after a fixed stay than are there
            computed.values[members] = np.nan
    warnings += [(warning, np.ones(len(p), bool)) for warning in runner.at_mean_warnings()]
    return computed.values, warnings


def numbers_in_rows(
    runner: "Runner", model: Model, times: Vector, rows: Vector, p: Vector, y0: Vector
) -> tuple[dict[str, Vector], list[MemberDiagnostic]]:
    """Return whichever of R0 and Rt the outputs read, each (members, times); and their warnings.

    Each warning comes with a mask of the members that it holds for. `rows` is (members, times, columns), and
    `p` and `y0` have a row for each member. The columns end with the parameters that events change, the
    delayed values, and the thresholds' shares.
    """
    require(Operation.RT, runner.outline.features)
    n_members, n_states = y0.shape
    n_times = len(times)
    all_rows = rows.reshape(n_members * n_times, -1)
    chunk_size = max(_MOST_VALUES_AT_ONCE // (p.shape[1] + n_states), 1)
    is_sliding = np.count_nonzero(all_rows[:, share_columns(model)], axis=1) > 0
    numbers: dict[str, Vector] = {}
    warnings: dict[Hashable, MemberDiagnostic] = {}
    for kind in model.reproduction_numbers:
        values = np.empty(len(all_rows))
        is_mixed = is_sliding & (kind == "Rt")  # R0 is of the disease-free state, not of the row's
        for reader, chunk in _readers(runner, model, kind, is_mixed, chunk_size):
            members, places = np.divmod(chunk, n_times)
            values[chunk], raised = reader.read(
                times[places], all_rows[chunk].T, p.T[:, members], y0.T[:, members]
            )
            for key, (warning, in_rows) in raised.items():
                _, holds = warnings.setdefault(key, (warning, np.zeros(n_members, bool)))
                holds[members[in_rows]] = True
        numbers[kind] = values.reshape(n_members, n_times)
    return numbers, list(warnings.values())


def _readers(
    runner: "Runner", model: Model, kind: str, is_mixed: NDArray[np.bool_], most: int
) -> Iterator[tuple["_RowReader", NDArray[np.intp]]]:
    """Yield the rows, at most `most` at a time, with the reader that suits them."""
    for mixes in (False, True):
        rows = np.flatnonzero(is_mixed == mixes)
        if len(rows):
            reader = _RowReader(runner, model, kind, mixes)
            for first in range(0, len(rows), most):
                yield reader, rows[first : first + most]


class _RowReader:
    """Works out R0 or Rt from rows of a run. Its arrays have the rows as their last axis."""

    def __init__(self, runner: "Runner", model: Model, kind: str, mixes: bool) -> None:
        """Choose the analysed module.

        With `mixes`, the rows slide along a threshold and need both its sides.
        """
        self._own_parameters = runner.outline.size(runner.outline.parameters)
        self._share_columns = share_columns(model) if mixes else []
        self._shares = range(self._own_parameters, self._own_parameters + len(self._share_columns))
        if mixes:
            from compartc.codegen.symbolic.sides import with_sides

            unsided = runner.program.graph
            runner = runner.derived("with sides", lambda: with_sides(unsided))
        self._runner, self._model, self._kind = runner, model, kind
        self._holds_delays = runner.outline.has_delays and runner.program.graph.has_delays
        # Running totals, each with one that is taken off it, where the module expects their difference.
        self._differences: list[tuple[str, str]] = []
        self._noise_columns = _columns_of_lasting_noise(model)
        if self._noise_columns:
            from compartc.model.noise import with_held_noise

            noisy = runner.program.graph
            self._compiled = runner.derived("with held noise", lambda: with_held_noise(noisy)).analysed
            return
        if not self._holds_delays:
            self._compiled = runner.analysed
            return
        from compartc.model.held_delays import for_r0_in_rows, for_rt_in_rows
        from compartc.model.infection.prevalence import in_prevalence

        graph = runner.program.graph
        derive = for_rt_in_rows if kind == "Rt" else for_r0_in_rows
        held = runner.derived(f"{kind} in rows", lambda: derive(graph))
        self._compiled = held.program.compiled("numpy", analysed=True)
        if kind == "Rt":
            self._differences = [(x.whole, part) for x in in_prevalence(graph)[1] for part in x.parts]

    def read(
        self, t: Vector, rows: Vector, p: Vector, y0: Vector
    ) -> tuple[Vector, dict[Hashable, MemberDiagnostic]]:
        """Return the number in each row, and each warning with a mask of its rows. `p` is overwritten.

        A warning's key is the same from one call to the next.
        """
        warnings: dict[Hashable, MemberDiagnostic] = {}
        try:
            kernels = self._compiled.kernels
            p = self._parameters(rows, p)
            if self._kind == "R0":
                start = kernels.from_model(self._states(y0))
                computed = basic_reproduction_numbers(kernels, t, p, start)
                for risk, in_rows in _threshold_risks(self._runner.program, kernels, t, p, start):
                    in_rows = in_rows & ~np.isnan(computed.values)
                    if in_rows.any():
                        warnings[risk.message] = risk, in_rows
            else:
                states = kernels.from_model(self._states(rows))
                computed = effective_reproduction_numbers(kernels, t, p, states, self._shares)
        except SimulationError as failure:
            raise CompartcError(self._runner.diagnostic(self._compiled, failure)) from None
        for (cause, origin), (warning, in_rows) in computed.warnings.items():
            if cause != "unapplied":  # the rows hold what conditional events did to the parameters
                warnings[cause, origin] = self._runner.diagnostic(self._compiled, warning), in_rows
        return computed.values, warnings

    def _parameters(self, rows: Vector, p: Vector) -> Vector:
        """Return the parameters as they are in each row, then the shares, and the held noise or delays."""
        model = self._model
        apply_recorded_parameters(model, rows, p)
        if not self._holds_delays and not self._shares and not self._noise_columns:
            return p
        held = np.zeros((self._compiled.solver.model.p_size, p.shape[1]))
        held[: self._own_parameters] = p[: self._own_parameters]
        held[self._shares] = rows[self._share_columns]
        held[self._shares.stop :][: len(self._noise_columns)] = rows[self._noise_columns]
        if self._holds_delays:
            positions, recorded = np.array(model.recorded_positions), rows[len(model.labels) :]
            is_delayed = (positions >= model.lag_slot) & (positions < model.lag_slot + model.delays.total)
            held[self._shares.stop + positions[is_delayed] - model.lag_slot] = recorded[is_delayed]
        return held

    def _states(self, states: Vector) -> Vector:
        """Return the analysed module's states. It may lack running totals that only delays read."""
        model, own = self._model, self._compiled.solver.model
        totals = []
        for label in own.labels[own.compartments : own.public_size]:
            parts = [k for k, x in enumerate(model.labels) if x == label or x.startswith(f"{label}[")]
            totals.append(states[parts].sum(axis=0))
        computed = np.vstack([states[: model.compartments], *totals])
        slices = self._runner.outline.slices
        for whole, part in self._differences:
            computed[slices[whole]] -= states[slices[part]]
        return computed


def _columns_of_lasting_noise(model: Model) -> list[int]:
    """Return the columns of a row that hold `ou` and `walk` noise."""
    if not model.noise:
        return []
    families = np.repeat(model.noise.families, model.noise.statements.sizes)
    return (len(model.labels) - len(families) + np.flatnonzero(np.isin(families, (OU, WALK)))).tolist()


def _threshold_risks(
    program: Program, kernels: R0Kernels, t: Vector, p: Vector, y0: Vector
) -> Iterator[MemberDiagnostic]:
    """Yield a warning for each way in which the infected may lose more than they have. Members come last.

    Fixed stays are left to `stay_faults`, which knows for each member whether they do.
    """
    if program.outline.has_delays and (flow := _unbounded_delayed_exit(program, _ever_infected(kernels))):
        message = f"R0 may be no threshold: `{flow.label}` is delayed, and can take more than is there"
        yield program.graph.fault("W317", flow.span, message, _CHECK_BY_ANALYSIS), np.ones(len(t), bool)
    if kernels.step is not None:
        overshoots = kernels.step * _fastest_exit_rates(kernels, t, p, y0) > 1 + 1e-12
        if overshoots.any():
            message = "R0 may be no threshold: one step takes more from an infected compartment than is there"
            yield Diagnostic("W317", message, _CHECK_BY_ANALYSIS), overshoots


def _ever_infected(kernels: R0Kernels) -> frozenset[str]:
    """Return the compartments that count as infected at some values of the parameters."""
    return frozenset(name for roles in kernels.role_options for name in roles.infected)


@np.errstate(all="ignore")
def _fastest_exit_rates(kernels: R0Kernels, t: Vector, p: Vector, y0: Vector) -> Vector:
    """Return the largest diagonal entry of each member's V, at its initial state without infection.

    It is infinite if V cannot be formed.
    """
    try:
        population = DiseaseFreeState(kernels, t[0], p[:, 0], y0[:, 0]).population
    except SimulationError:
        return np.full(len(t), np.inf)

    def transfers(members: int | slice) -> Vector:
        start = population.without_infection(p[:, members], y0[:, members])
        return f_and_v_at(
            population, population.roles.slopes, t[members], start, p[:, members], TRACE
        ).transfers

    if kernels.takes_members:
        return transfers(slice(None)).diagonal(axis1=1, axis2=2).max(axis=1)
    return np.array([transfers(k).diagonal().max() for k in range(len(t))])


def _delayed_flows(graph: "Graph") -> list["Flow"]:
    """Return the flows whose rates hold a delay, apart from those that end a fixed stay."""
    from compartc.model.mean_stays import fixed_stays

    delayed = [k for k, flow in enumerate(graph.flows) if graph.delays(flow.rate)]
    ending_stays = {k for stay in fixed_stays(graph) for k in stay.shares} if delayed else set()
    return [graph.flows[k] for k in delayed if k not in ending_stays]


@functools.lru_cache(maxsize=16)
def _unbounded_delayed_exit(program: Program, infected: frozenset[str]) -> "Flow | None":
    """Return a delayed flow out of an infected compartment that does not stop when that is empty, if any.

    One such as `I * f(delay(I, tau))` does stop: its delay only sets a rate.
    """
    from compartc.language import expressions as ex
    from compartc.model.delays import inline_delayed_lets
    from compartc.model.infection.constant_folding import ConstantFolder

    def with_unknown_past(formula: ex.Expr) -> ex.Expr:
        return ex.Name("`past") if ex.is_delay(formula) else ex.map_operands(formula, with_unknown_past)

    graph = program.graph
    for flow in _delayed_flows(graph):
        rate = with_unknown_past(inline_delayed_lets(graph, flow.rate))
        for source in infected.intersection(flow.ends(-1)):
            if not ConstantFolder(graph, [source]).is_zero(rate):
                return flow
    return None


@functools.lru_cache(maxsize=16)
def _delays_the_uninfected(program: Program, infected: frozenset[str]) -> bool:
    """Return whether a flow that goes on without infection holds a delay, as delayed births do."""
    from compartc.model.infection.constant_folding import ConstantFolder

    without_infection = ConstantFolder(program.graph, infected)
    return not all(without_infection.is_zero(flow.rate) for flow in _delayed_flows(program.graph))
