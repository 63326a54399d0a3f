"""Adds to a graph what the solver needs to work out summaries as it goes.

Each summary becomes an output whose last row holds it. The added names hold a backtick, which no name
in a spec can.
"""

from collections.abc import Sequence

from compartc.language import expressions as ex
from compartc.model import graph as g
from compartc.model.dependencies import REPORTED

# What a summary is until the run has found it. Parameters have to be finite.
UNSET = -1e308


def needs_rows(graph: g.Graph, summary: ex.Summary) -> bool:
    """Return whether the summary's argument exists only in rows of results.

    That holds for `incidence`, `R0`, `Rt`, and a delay with a distribution.
    """
    return any(
        isinstance(node, ex.Summary) or getattr(node, "kind", "") == "incidence" or ex.has_distribution(node)
        for node in graph.nodes(summary.operands[0])
    )


def with_summaries(graph: g.Graph, summaries: Sequence[ex.Summary]) -> g.Graph:
    """Return the graph with one output for each summary, in order, and no others.

    For a summary that `needs_rows`, the output is its argument.
    """
    adding = _SummaryStates()
    values = [s.operands[0] if needs_rows(graph, s) else adding.summary(s) for s in summaries]
    graph = with_outputs(graph, [(value, ()) for value in values])
    changes = {
        "parameters": graph.parameters | adding.parameters,
        "flows": (*graph.flows, *adding.flows),
        "events": (*graph.events, *adding.events),
        "peaks": tuple(adding.peaks.values()),
        "order": (*adding.parameters, *graph.order),
    }
    return graph.model_copy(update=changes)


def with_outputs(graph: g.Graph, formulas: Sequence[tuple[ex.Expr, tuple[str, ...]]]) -> g.Graph:
    """Return the graph whose only outputs are these formulas, each given with its axes."""
    lets = {name: let.model_copy(update={"is_output": False}) for name, let in graph.lets.items()}
    for i, (value, axes) in enumerate(formulas):
        lets[f"`{i}"] = g.Let(
            name=f"`{i}", axes=axes, value=value, is_output=True, needs=REPORTED, span=value.span
        )
    return graph.model_copy(
        update={"lets": lets, "shown": (), "order": (*graph.order, *list(lets)[len(graph.lets) :])}
    )


def has_incidence(graph: g.Graph, *formulas: ex.Expr) -> bool:
    """Return whether the formulas read an `incidence`, directly or through lets."""
    return any(getattr(node, "kind", "") == "incidence" for node in graph.nodes(*formulas))


class _SummaryStates:
    """Collects the hidden parameters, flows, events and peaks with which a run works out summaries."""

    def __init__(self) -> None:
        self.parameters: dict[str, g.Parameter] = {}
        self.flows: list[g.Flow] = []
        self.events: list[g.Event] = []
        self.peaks: dict[ex.Expr, g.Peak] = {}

    def summary(self, summary: ex.Summary) -> ex.Expr:
        """Add what the summary needs, and return the formula that holds it at the end of a run."""
        watched, *time = summary.operands
        match summary.kind:
            case "final":
                return watched
            case "integral":
                name = f"integral`{len(self.flows)}"
                self.flows.append(g.Flow(sources=(), targets=(), rate=watched, name=name, span=summary.span))
                return ex.Tally("cumulative", name)
            case "peak" | "peak_time":
                if watched not in self.peaks:
                    height, when = (
                        self._hidden_parameter("peak", summary),
                        self._hidden_parameter("peak_time", summary),
                    )
                    self.peaks[watched] = g.Peak(watched=watched, height=height.name, time=when.name)
                return ex.Name(
                    self.peaks[watched].height if summary.kind == "peak" else self.peaks[watched].time
                )
        # An event records `value(x, time)` at that time, and `first_time(condition)` when it first holds.
        memory = self._hidden_parameter(summary.kind, summary)
        first = ex.If((ex.Compare((memory, ex.exact(UNSET)), "=="), ex.Name("t"), memory))
        assignment = g.Assignment(place=memory, value=watched if time else first)
        trigger = time[0] if time else watched
        self.events.append(
            g.Event(
                timed=bool(time),
                trigger=trigger,
                period=None,
                assignments=(assignment,),
                moves=(),
                span=summary.span,
            )
        )
        return memory

    def _hidden_parameter(self, kind: str, summary: ex.Summary) -> ex.Name:
        """Add a hidden parameter that starts as `UNSET`, and return its name."""
        name = f"{kind}`{len(self.parameters)}"
        self.parameters[name] = g.Parameter(name=name, default=ex.exact(UNSET), span=summary.span)
        return ex.Name(name)
