"""Renders a checked model as the source of a module: stages 2 to 5 of those in `program.py`."""

import functools
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jinja2

from compartc.codegen import DEFAULT_LEAP_RTOL, DEFAULT_RTOL, LARGEST_DENSE, literals
from compartc.codegen.function_bodies import FunctionWriter
from compartc.codegen.kernels import kernels_of, kernels_of_jumps
from compartc.codegen.layout import MemoryLayout
from compartc.codegen.linking import DEFINITIONS, IMPORTS, Linker, joined_runtime
from compartc.codegen.memories import outputs_of, past_of_dynamics
from compartc.codegen.noise_kernels import DiffusionWriter, kernels_of_noise, noises_of
from compartc.codegen.r0_kernels import R0KernelWriter
from compartc.codegen.routine import comment_text
from compartc.codegen.symbolic.cells import Extent
from compartc.codegen.symbolic.network import ReactionNetwork, count
from compartc.codegen.symbolic.system import SymbolicSystem
from compartc.codegen.tape import tape_of
from compartc.codegen.trimming import ModelFacts
from compartc.diagnostics import CompartcError, Span
from compartc.language import expressions as ex
from compartc.language.printer import show
from compartc.model.capabilities import Feature, Operation, objection, require
from compartc.model.delayed_counts import with_delayed_counts
from compartc.model.features import features_of
from compartc.model.graph import Event, Graph
from compartc.model.held_delays import with_remembered_delays
from compartc.model.infection.population import find_infection
from compartc.model.noise import at_mean
from compartc.model.reporting_delays import Convolved, cell_width, has_changing_factors
from compartc.model.tolerances import cancelling_states, regrowing_groups
from compartc.resources import TEMPLATES
from compartc.runtime.ode.state import LARGEST_FACTORED
from compartc.timegrid import as_ratio
from compartc.version import VERSION

# Line numbers are known only after linking. Until then, a heading's first words stand between two of these.
_LINE_MARK = "\N{START OF HEADING}"


class GeneratedSource(NamedTuple):
    """The source of a module, and the places in the spec that its errors can point to."""

    source: str
    # Where each flow, event, switch and compartment stands in the spec, in the module's order.
    spans: dict[str, list[Span]]


def generate(
    graph: Graph, backend: str, analysed: bool, jumps: str = "", standalone: bool = False
) -> GeneratedSource:
    """Return the module for a graph and a back end.

    Only an `analysed` module has `dfe` and `r0`. `jumps` names the method of a stochastic module. A
    `standalone` module holds a copy of the runtime, and any other imports it.
    """
    as_written = graph
    features = features_of(graph)
    if standalone:
        require(Operation.COMPILE, features)
    else:  # compartc itself hands the module a schedule's rows
        features.pop(Feature.SCHEDULE, None)
    if jumps:
        require(Operation(jumps), features)
        graph = with_delayed_counts(graph, is_stochastic=True)
    else:
        graph = at_mean(graph)
        # A standalone module gives no R0 in its rows, so its DELAYED are just the spec's.
        graph = with_delayed_counts(graph) if standalone else with_remembered_delays(graph)
    numba = backend == "numba"
    system = SymbolicSystem(graph, bool(jumps), is_diffusion=jumps == "sde")
    layout = MemoryLayout(system, numba)
    linker = Linker(numba, layout.context.helpers)
    analysis = None
    refusal = None
    try:
        if analysed:
            require(Operation.MODULE_R0, features)
            analysis = R0KernelWriter(layout)
    except CompartcError as failure:
        refusal = failure.diagnostics[0]
    guards = [guard.span for guard in system.switching.guards]
    axes = system.state_axes
    states = dict(zip(axes, system.states.values(), strict=True))
    functions = FunctionWriter(layout)
    network = ReactionNetwork(system, jumps in ("binomial", "sde")) if jumps else None
    events = [graph.source.excerpt(event.span) or show(event.trigger) for event in graph.events]
    kernels = dict(kernels_of(functions, events))
    if network:
        kernels.update(kernels_of_jumps(functions, network, jumps == "tau"))
    diffusion = None
    if network and graph.noises:
        kernels.update(kernels_of_noise(functions, network))
        if jumps == "sde":
            writer = DiffusionWriter(functions, network)
            kernels["diffuse"], diffusion = writer.kernel(), writer.description()
    variables = {
        "version": VERSION,
        "runtime": linker,
        "linked": {"imports": IMPORTS, "definitions": DEFINITIONS},
        "line_of": lambda heading: f"{_LINE_MARK}{heading}{_LINE_MARK}",
        "rtol": DEFAULT_RTOL,
        "leap_rtol": DEFAULT_LEAP_RTOL,
        "numba": numba,
        "standalone": standalone,
        "graph": graph,
        "clock": graph.clock,
        "grid": as_ratio(graph.clock.start, graph.clock.step),
        "system": system,
        "layout": layout,
        "functions": functions,
        "kernels": kernels,
        "network": network,
        "noises": noises_of(graph) if graph.noises else None,
        "diffusion": diffusion,
        "count": count,
        "carriers": _carriers(at_mean(graph)) if system.has_counts else (),
        "tape": tape_of(layout) if numba and not (jumps or graph.clock.discrete or system.lags) else None,
        "analysed": analysed,
        "analysis": analysis,
        "refusal": refusal,
        "jacobian_refusal": objection(Operation.MODULE_JACOBIAN, features),
        "state_axes": axes,
        "has_corners": _has_corners(graph),
        "compartment_spans": [(states[name].offset, states[name].end) for name in graph.compartments],
        "past": past_of_dynamics(as_written) if standalone else "",
        "outputs": outputs_of(as_written) if standalone else [],
        "is_large": system.size > LARGEST_DENSE,
        "jumps": jumps,
        "groups": [_ranges(states, group) for group in regrowing_groups(graph)],
        "balances": _ranges(states, cancelling_states(graph)),
        "guards": list(map(graph.source.excerpt, guards)),
        "delayed": [
            (show(ex.Call(key, "delay")), [axis for axis, _ in x.own]) for key, x in system.lags.items()
        ],
        "convolutions": _convolutions(layout),
        "cell_width": cell_width(graph.clock),
        "events": events,
        "event_kinds": [(x.timed, x.after_start, _changes_counts(graph, x)) for x in graph.events],
    }
    source = _environment().get_template("module/module.py.j2").render(variables)
    parts: dict[str, Any] = {
        "flow": graph.flows,
        "event": graph.events,
        "noise": graph.noises.values(),
        "compartment": graph.compartments.values(),
    }
    spans = {kind: [x.span for x in items] for kind, items in parts.items()} | {
        "switch": guards,
        "convolution": [x.span for x in system.literal.convolutions],
        "delay": [length.span for _, length in system.lags],
    }
    if standalone:
        facts = ModelFacts(
            is_discrete=graph.clock.discrete,
            is_sparse=system.size > LARGEST_FACTORED,
            has_tape=variables["tape"] is not None,
            has_events=bool(events),
            has_guards=bool(guards),
            has_thresholds=bool(system.thresholds),
            has_delays=bool(system.lags),
            has_noise=bool(graph.noises),
        )
        return GeneratedSource(_with_line_numbers(linker.copied(source, facts)), spans)
    if numba:
        joined = joined_runtime()
        return GeneratedSource(linker.imported(source, joined.name, joined.files), spans)
    return GeneratedSource(linker.imported(source, "", []), spans)


def _convolutions(layout: MemoryLayout) -> dict[Convolved, dict[str, Any]]:
    """Return the fields of the runtime's `Convolution` for each, without its functions."""
    graph, lags = layout.graph, layout.system.literal.convolutions
    sources = [x.operands[0] for x in lags]
    fields = {}
    for node, lag in lags.items():
        written = " ".join(graph.source.excerpt(node.span).split())
        fields[node] = {
            "text": written if written.startswith("delay") else "delay(…)",
            "family": node.family,
            "column": layout.recorded[lag.value].offset,
            "size": layout.recorded[lag.value].size,
            "is_count": node.is_count,
            "has_factors": has_changing_factors(graph, node.operands[0]),
            "is_nested": node in graph.nodes(*sources),
        }
    return fields


def _with_line_numbers(source: str) -> str:
    """Return the source with each marked heading in the table at its head replaced by its line number."""

    def number(match: re.Match[str]) -> str:
        return str(source.count("\n", 0, source.index(f"\n# {match[1]}")) + 2).rjust(5)

    return re.sub(f"{_LINE_MARK}(.*?){_LINE_MARK}", number, source)


def _has_corners(graph: Graph) -> bool:
    """Return whether a rate has a corner or a jump that depends on the compartments."""
    switches = filter(ex.is_switch, graph.nodes(*graph.rates))
    return any(graph.reads(switch) & graph.compartments.keys() for switch in switches)


def _carriers(graph: Graph) -> list[str]:
    """Return the compartments that are all empty once the infection has died out."""
    try:
        return find_infection(graph).infected
    except CompartcError:
        return list(graph.infected or graph.compartments)


def _changes_counts(graph: Graph, event: Event) -> bool:
    """Return whether an event changes a compartment, and not just parameters."""
    return bool(event.moves) or any(x.target in graph.compartments for x in event.assignments)


@functools.cache
def _environment() -> jinja2.Environment:
    """Return the Jinja environment, with the filters that the module's templates use."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        undefined=jinja2.StrictUndefined,
        optimized=False,  # each template is rendered once or twice, so compiling it is the cost
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"repr": repr, "tuple": tuple, "comment": comment_text}
    environment.tests["is_packed"] = literals.is_packed
    for name in (
        "docstring",
        "wrapped",
        "flat_array",
        "labels",
        "input_rows",
        "numbered",
        "differences",
        "link_lines",
    ):
        environment.filters[name] = getattr(literals, name)
    return environment


def _ranges(states: Mapping[str, Extent], names: Collection[str]) -> list[tuple[int, int]]:
    """Return the start and the end of each stretch of the state that holds these compartments."""
    ranges: list[tuple[int, int]] = []
    for name, extent in states.items():
        if name in names:
            start = ranges.pop()[0] if ranges and ranges[-1][1] == extent.offset else extent.offset
            ranges.append((start, extent.end))
    return ranges
