"""The kernels that a model gives the runtime's solvers, as lines of Python for the template to place."""

from collections.abc import Iterator
from typing import NamedTuple

from compartc.codegen import literals
from compartc.codegen.elements import element_lines, stored_elements
from compartc.codegen.function_bodies import FunctionWriter
from compartc.codegen.routine import comment_text
from compartc.codegen.symbolic.network import ReactionNetwork, count

# Beyond this many flows, finding the one that jumps costs less than adding up all their changes.
_MOST_WITHOUT_BRANCHES = 16


class Kernel(NamedTuple):
    """A generated function's list of arguments, and the lines of its body."""

    arguments: str
    lines: list[str]


def _kernel_with_out(lines: list[str]) -> Kernel:
    """Return a kernel whose results are all in `out`."""
    return Kernel("_, t, y, env, out", [*lines, "return 0.0"])


def kernels_of(functions: FunctionWriter, events: list[str]) -> Iterator[tuple[str, Kernel]]:
    """Yield the name and the code of each kernel that the model needs, other than those for jumps.

    `refresh` and `partials` are left to the template, since the module calls them too. `events` has each
    event's text.
    """
    system = functions.system
    if not system.stochastic:
        yield "rates", _kernel_with_out(functions.rates().lines)
    if system.watched and not system.stochastic:
        yield "watched", _kernel_with_out(functions.watched().lines)
    if system.one_way:
        yield "one_way_flows", _kernel_with_out(["share = out[0]", *functions.one_way_flows().lines])
    if functions.guards:
        yield "margins", _kernel_with_out(functions.margins().lines)
    if system.lags:
        yield "delayed", _kernel_with_out(functions.delayed().lines)
        yield "delays", _kernel_with_out(functions.delays().lines)
    if system.thresholds:
        yield "drifts", _kernel_with_out(functions.drifts().lines)
    if events:
        yield "triggers", _kernel_with_out(functions.triggers().lines)
        yield "fire", Kernel("_event, t, y, env, out", [*_event_lines(functions, events), "return 0.0"])


def _event_lines(functions: FunctionWriter, texts: list[str]) -> Iterator[str]:
    """Yield the lines that apply the event numbered `_event`, and then update the defaults that follow."""
    for event, text, extent in zip(functions.graph.events, texts, functions.events.values(), strict=True):
        test = f"{extent.offset} <= _event < {extent.end}" if extent.shape else f"_event == {extent.offset}"
        yield f"if {test}:  # {comment_text(text)}"
        yield from (
            f"    {x}" for x in functions.action(event, f"(_event - {extent.offset})").lines or ["pass"]
        )
    for name in functions.layout.followers:
        yield f"# {comment_text(name)} follows its default, unless it has been set"
        yield from functions.follow(name).lines


def kernels_of_jumps(
    functions: FunctionWriter, network: ReactionNetwork, leaps: bool
) -> Iterator[tuple[str, Kernel]]:
    """Yield the name and the code of each kernel for stochastic runs. `leaps` is for tau-leaping."""
    layout = functions.layout
    peaks = len(functions.graph.peaks)
    if network.is_direct or leaps:
        rates = [*functions.of_nodes(network.flows).lines, *_total_rate_lines(count(network.flows))]
        yield "flow_rates", Kernel("_, t, y, env, out", rates)
        is_few = 1 < len(network.flows) <= _MOST_WITHOUT_BRANCHES
        if network.is_direct and not network.is_stepped and is_few and network.change_table():
            yield "react", Kernel("_, t, y, env, out", [*_jump_lines(network), *rates])
    if leaps and network.thresholds:
        yield "distances", _kernel_with_out(functions.of_nodes(network.thresholds).lines)
    flows = [] if network.is_direct else network.flows
    valued = {"rate": flows, "term": network.terms.values(), "condition": network.conditions.values()}
    for name, nodes in valued.items():
        if nodes or (name == "rate" and not network.is_direct):
            yield name, Kernel("node, t, y, env, out", element_lines(layout, network, nodes))
    for name, nodes in {"rate_bounds": flows, "term_bounds": network.enclosed.values()}.items():
        if nodes:
            yield name, Kernel("node, t, box, env, out", element_lines(layout, network, nodes, bounds=True))
    integrands = network.followed[peaks:] if functions.system.has_counts else []  # `diffuse` has them
    for name, nodes in {"watched": network.followed[:peaks], "integrands": integrands}.items():
        if nodes:
            yield name, _kernel_with_out(stored_elements(layout, network, nodes))


def _jump_lines(network: ReactionNetwork) -> Iterator[str]:
    """Yield the lines that choose and apply one jump of the direct method.

    Here `t` is a uniform random number, which picks the flow at that share of the total rate. The lines have
    no branch for each flow, since the processor could not predict it. They return -1 if a state would turn
    negative.
    """
    yield f"_level = t * ({' + '.join(f'out[{k}]' for k in range(len(network.flows)))})"
    for flow in range(1, len(network.flows)):
        yield f"_below {'+=' if flow > 1 else '='} out[{flow - 1}]"
        yield f"_past_{flow} = 1.0 if _below <= _level else 0.0"
    table = network.change_table()
    for state, changes in table.items():
        steps = [(changes[k] - changes[k - 1], f" * _past_{k}") for k in range(1, len(changes))]
        terms = (literals.signed(step) + factor for step, factor in [(changes[0], ""), *steps] if step)
        yield f"_y_{state} = y[{state}]{''.join(terms)}"
    yield f"if {' | '.join(f'(_y_{state} < 0.0)' for state in table)}:"
    yield "    return -1.0"
    yield from (f"y[{state}] = _y_{state}" for state in table)


def _total_rate_lines(flows: int) -> list[str]:
    """Return the lines that return the sum of the rates in `out`, or NaN if one is negative.

    The next jump waits for that sum, so a few rates are added up without a loop.
    """
    if 0 < flows <= _MOST_WITHOUT_BRANCHES:
        rates = [f"out[{k}]" for k in range(flows)]
        return [f"return {' + '.join(rates)} if {' & '.join(f'({x} >= 0.0)' for x in rates)} else np.nan"]
    adding = ["    _total += out[_k]", "    _is_sound &= out[_k] >= 0.0"]
    start = ["_total, _is_sound = np.float64(0.0), True", f"for _k in range({flows}):"]
    return [*start, *adding, "return _total if _is_sound else np.nan"]
