"""Renders a checked model as the source of a standalone module."""

import functools
from collections.abc import Collection, Iterable
from typing import NamedTuple

import jinja2

from compartc.codegen import DEFAULT_RTOL
from compartc.codegen.analysis import AnalysisFunctions
from compartc.codegen.functions import Functions
from compartc.codegen.printer import number
from compartc.codegen.routine import comment_text
from compartc.diagnostics import CompartcError, Span, printable
from compartc.model.accuracy import balances, regrowing_groups
from compartc.model.graph import Graph, Input
from compartc.model.infection import find_infection
from compartc.resources import TEMPLATES
from compartc.symbolic.system import System
from compartc.timegrid import as_ratio
from compartc.version import VERSION

_WIDTH = 88


class Generated(NamedTuple):
    source: str
    # Where each flow, event and switch stands in the spec, in the order that the module numbers them.
    spans: dict[str, list[Span]]


def generate(graph: Graph, backend: str, analysed: bool) -> Generated:
    """A module that is only run has no `dfe` and `r0`, unless `analysed` or its outputs ask for them."""
    system = System(graph)
    functions = Functions(system)
    analysed, analysis, refusal = analysed or bool(functions.reproduction_numbers), None, None
    try:
        analysis = AnalysisFunctions(functions, find_infection(graph)) if analysed else None
    except CompartcError as failure:
        if functions.reproduction_numbers:
            raise
        refusal = failure.diagnostics[0]
    guards = [guard.span for guard in system.switching.guards]
    states = [*graph.compartments, *(f"cumulative({flow})" for flow in system.tallies)]
    source = (
        _environment()
        .get_template("module/module.py.j2")
        .render(
            version=VERSION,
            rtol=DEFAULT_RTOL,
            numba=backend == "numba",
            graph=graph,
            clock=graph.clock,
            grid=as_ratio(graph.clock.start, graph.clock.step),
            system=system,
            functions=functions,
            analysed=analysed,
            analysis=analysis,
            refusal=refusal,
            states=states,
            tables={functions.tables[name]: _table(series) for name, series in graph.inputs.items()},
            groups=[_ranges(states, group) for group in regrowing_groups(graph)],
            balances=_ranges(states, balances(graph)),
            guards=list(map(graph.source.excerpt, guards)),
            events=[graph.source.excerpt(event.span) for event in graph.events],
        )
    )
    flows, events = [flow.span for flow in graph.flows], [event.span for event in graph.events]
    return Generated(source, {"flow": flows, "event": events, "switch": guards})


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(TEMPLATES),
        undefined=jinja2.StrictUndefined,
        optimized=False,  # each template is rendered once or twice, so compiling it is the cost
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {
        "repr": repr,
        "link": lambda link: repr(tuple(link)),
        "docstring": _docstring,
        "comment": comment_text,
        "wrapped": _wrapped,
    }
    return environment


def _docstring(text: str) -> str:
    return printable(text).replace("\\", "\\\\").replace('"', '\\"').strip()


def _wrapped(items: Iterable[object], indent: int = 0, brackets: str = "()") -> str:
    """A tuple or a list of the items, on as many lines as it needs."""
    texts = list(map(str, items))
    if sum(len(text) + 2 for text in texts) < _WIDTH - 30:
        return (
            brackets[0]
            + ", ".join(texts)
            + ("," if len(texts) == 1 and brackets == "()" else "")
            + brackets[1]
        )
    lines = [""]
    for text in texts:
        if lines[-1] and indent + len(lines[-1]) + len(text) + 6 > _WIDTH:
            lines.append("")
        lines[-1] += f" {text},"
    margin = " " * indent
    return "\n".join([brackets[0], *(f"{margin}   {line}" for line in lines), margin + brackets[1]])


def _table(series: Input) -> list[str]:
    """Rows of (time, value, slope). The first stands for all the time before the series."""
    times, values = series.times, series.values
    slopes = [(values[i + 1] - values[i]) / (times[i + 1] - times[i]) for i in range(len(times) - 1)]
    rows = zip(times, values, [*slopes, 0.0] if series.linear else [0.0] * len(times), strict=True)
    return [f"({', '.join(map(number, row))})" for row in [(times[0], values[0], 0.0), *rows]]


def _ranges(states: list[str], names: Collection[str]) -> list[tuple[int, int]]:
    """The stretches of the state that hold these compartments."""
    ranges: list[tuple[int, int]] = []
    for i, name in enumerate(states):
        if name in names:
            start = ranges.pop()[0] if ranges and ranges[-1][1] == i else i
            ranges.append((start, i + 1))
    return ranges
