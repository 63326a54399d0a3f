"""Sets compartments and parameters in a paused batch of runs, by the rules that an event follows.

A member is one run of the batch. A follower is a parameter whose default reads another, as in
`param beta = r0 * gamma`: setting `gamma` updates `beta`, unless `beta` has itself been given a value.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from compartc.codegen.outline import Outline
from compartc.codegen.program import CompiledModel
from compartc.diagnostics import Diagnostic, error
from compartc.runtime.core.states import MemberStates
from compartc.runtime.jumps.counting import are_counts
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector, part_of
from compartc.simulate.values import Values, members_in, uneven_members
from compartc.spelling import listed
from compartc.tables.parameters import Setting

if TYPE_CHECKING:
    from compartc.model.graph import Graph

Mask = NDArray[np.bool_]


def checked_values(runner: Runner, given: Any, is_lost: Mask) -> Values:
    """Check what a user gives to set, and return it under the spec's names.

    Where only some strata of an array are given, the others are NaN, which means "leave as it is".
    `is_lost` marks the members that have failed. They read as NaN, so they may be given that.
    """
    if not hasattr(given, "items"):
        raise error("E504", "`values` must map names to values", 'write, say, `{"I": 10, "beta": 0.3}`')
    outline, members = runner.outline, len(is_lost)
    settings = []
    for name, value in given.items():
        rank = len(outline.shape(runner.settable.spelling(str(name))))
        if isinstance(value, np.ndarray) and value.ndim == rank + 1 and len(value) == members:
            value = value.copy()
            value[is_lost] = 0
        settings.append(Setting(name, value))
    values = runner.settable.apply(settings, {}, for_members=True)
    for name, count in members_in(outline, values).items():
        if count != members:
            raise uneven_members({f"`{name}`": count, "the batch": members})
    return values


def given_parameters(outline: Outline, values: Values) -> Mask:
    """Return which entries of `p` the values set. Those no longer follow their defaults."""
    is_given = np.zeros(outline.size(outline.parameters), dtype=bool)
    for name in values.keys() & outline.parameters:
        is_given[outline.slices[name]] = ~np.isnan(_flat(outline, name, values[name])).all(axis=0)
    return is_given


def _flat(outline: Outline, name: str, value: Any) -> Vector:
    """Return a value with the shape (members, strata). Either axis has the length 1 if all are alike."""
    return np.reshape(value, (-1, outline.size([name]) if np.ndim(value) else 1))


def _write(outline: Outline, name: str, value: Any, rows: Vector) -> None:
    """Write a value to its place in `rows`, which are states or parameters, but for its open strata."""
    flat = _flat(outline, name, value)
    np.copyto(rows[:, outline.slices[name]], flat, where=~np.isnan(flat))


def set_compartments(runner: Runner, compiled: CompiledModel, states: MemberStates, values: Values) -> None:
    """Write the compartments among `values` to the states. A stochastic model takes only counts."""
    outline = runner.outline
    for name in outline.compartments:
        if name in values:
            value = values[name]
            if compiled.solver.model.network and not compiled.solver.model.diffusion:
                value = _as_counts(outline, name, value)
            _write(outline, name, value, states.y)


def _as_counts(outline: Outline, name: str, value: Any) -> Vector:
    """Return a compartment's value as whole numbers, or raise CompartcError if it holds no counts."""
    flat = _flat(outline, name, value)
    is_wrong = ~are_counts(flat) & ~np.isnan(flat)
    if is_wrong.any():
        member, stratum = np.argwhere(is_wrong)[0]
        label = outline.strata(name)[stratum] if flat.shape[1] > 1 else name
        message = f"`{label}` is given {flat[member, stratum]:.12g}"
        if len(flat) > 1:
            message += f" in member {member}"
        message += ", but a stochastic run counts whole individuals"
        raise error("E407", message, "give whole numbers from 0 to 2^53")
    return np.rint(value) + 0.0  # adding 0 turns -0 into 0


def set_parameters(
    runner: Runner, compiled: CompiledModel, states: MemberStates, values: Values, is_given: Mask
) -> set[str]:
    """Write the parameters among `values` to the states, and update the defaults that use them.

    `is_given` marks the entries of `p` that the user has set, now or earlier. Return the names of the
    parameters that were written: those in `values`, and their followers.
    """
    outline = runner.outline
    changed = values.keys() & outline.parameters
    if not changed:
        return changed
    graph, p = runner.program.graph, states.parameters
    # From these offsets on, `p` holds 1 for each stratum that still follows its default, and 0 for the rest.
    offsets = compiled.solver.model.follower_offsets
    for name in sorted(changed):
        _refuse_if_only_initial(graph, name)
        _write(outline, name, values[name], p)
        if name in offsets:  # so that no later event restores its default
            flags = p[:, offsets[name] : offsets[name] + outline.size([name])]
            flags[:, is_given[outline.slices[name]]] = 0.0
    for name in graph.followers(changed):
        span = outline.slices[name]
        causes = changed & graph.reads(graph.parameters[name].default)
        if not causes or is_given[span].all():
            continue
        follows = ~is_given[span]
        if name in offsets:
            follows = follows & (p[:, offsets[name] : offsets[name] + len(follows)] != 0.0)
        elif any(name in event.changed for event in graph.events):
            message = f"the default of `{name}` uses {listed(sorted(causes))}, but an event sets `{name}` too"
            raise error("E504", message, f"give `{name}` the value that it should have now")
        others = {other: part_of(outline, other, p) for other in outline.parameters if other != name}
        np.copyto(p[:, span], compiled.module.parameters(**others)[:, span], where=follows)
        changed.add(name)
    if outline.has_delays:
        _refuse_moving_delay(graph, changed)
    return changed


def _refuse_if_only_initial(graph: "Graph", name: str) -> None:
    """Raise CompartcError if a parameter is read only at the start, so that setting it does nothing."""
    from compartc.model.scheduling import why_constant

    if reason := why_constant(graph, name):
        raise error("E504", reason, "give it to `start`, or set the compartments themselves")


def _refuse_moving_delay(graph: "Graph", changed: set[str]) -> None:
    """Raise CompartcError if the length of a delay reads one of these parameters."""
    from compartc.language.printer import show
    from compartc.model.delays import all_delays

    for delay in all_delays(graph):
        if names := changed & graph.reads(delay.operands[1]):
            message = f"the length of `{show(delay)}` would change during the run, with `{min(names)}`"
            place = graph.source.place(delay.span)
            raise error("E408", message, "a delay is fixed: give its length to `start`", place)


def stay_warnings(runner: Runner, changed: set[str]) -> list[Diagnostic]:
    """Return a warning for each compartment with a fixed stay that a change to these names unbalances.

    In a fixed stay, as in `E -> I : delay(infection, tau)`, the exit is the earlier inflow times the share
    that survives. It does not see people who are set into `E`, or a new rate of loss from `E`.
    """
    if not runner.outline.has_delayed_exits:
        return []
    from compartc.model.mean_stays import balances

    graph = runner.program.graph
    warnings = []
    for balance in balances(graph):
        name = balance.place.name
        if name in changed:
            message = f"`{name}` is set, but its delayed exit takes just those whom it saw enter"
            hint = f"one stay later, set `{name}` again, to move on those who were added"
            warnings.append(Diagnostic("W312", message, hint))
        if losses := changed & graph.reads(balance.loss):
            message = (
                f"`{min(losses)}` is set, so the delayed exit of `{name}` no longer takes just the survivors"
            )
            hint = "give it to `start`, or write the stay as a chain of stages"
            warnings.append(Diagnostic("W313", message, hint))
    return warnings
