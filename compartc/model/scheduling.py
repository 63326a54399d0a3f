"""Makes the graph of a model whose parameters follow a schedule. It holds the columns, but no rows."""

from collections.abc import Collection, Sequence

from compartc.language import expressions as ex
from compartc.model.graph import Assignment, Event, Graph, Parameter
from compartc.model.hidden_parameters import NEXT_ROW, row_names
from compartc.model.overrides import with_assignments
from compartc.spelling import split_element


def with_schedule(graph: Graph, columns: Sequence[str], bound: Collection[str]) -> Graph:
    """Return the graph with hidden parameters for the present row of a schedule with these columns.

    The columns that are `bound` take the place of their parameters' defaults.
    """
    pairs = zip(columns, row_names(len(columns))[1:], strict=True)
    settings = [Assignment(place=_place(graph, x), value=ex.Name(name)) for x, name in pairs if x in bound]
    return with_assignments(graph if graph.scheduled else _with_row(graph, columns), settings)


def why_constant(graph: Graph, column: str) -> str:
    """Return why a parameter or a stratum cannot be given values over time, or "" if it can."""
    name = split_element(column)[0]
    if name in graph.compartments:
        return f"`{column}` is a compartment, and follows its flows"
    observed = (argument for item in graph.observations for argument in item.arguments)
    read_in_a_run = graph.rests_on(*graph.dynamic_formulas(), *(x.value for x in graph.outputs), *observed)
    read_at_the_start = graph.rests_on(*(x.initial for x in graph.compartments.values()))
    if name in read_at_the_start and name not in read_in_a_run:
        return f"`{column}` only sets initial values, so its later values would do nothing"
    return ""


def _with_row(graph: Graph, columns: Sequence[str]) -> Graph:
    """Return the graph with the hidden parameters of a row, and a hidden first event.

    The runtime loads each row as that event fires. The event itself only makes defaults follow.
    """
    names = row_names(len(columns))
    row = {x: Parameter(name=x, default=ex.ONE) for x in names}
    kept = tuple(Assignment(place=ex.Name(x), value=ex.Name(x)) for x in names)
    event = Event(
        timed=True, trigger=ex.Name(NEXT_ROW), period=None, assignments=kept, moves=(), span=ex.NOWHERE
    )
    changes = {
        "parameters": graph.parameters | row,
        "events": (event, *graph.events),
        "scheduled": tuple(columns),
    }
    return graph.model_copy(update=changes)


def _place(graph: Graph, column: str) -> ex.Name:
    """Return the place that a column sets: a scalar, a whole array, or a stratum such as `beta[child]`."""
    name, labels = split_element(column)
    axes = graph.axes_of(name)
    if not labels:
        return ex.reference(name, ex.own_indices(axes))
    pairs = zip(axes, labels, strict=True)
    return ex.reference(name, tuple(ex.Index(axis, None, graph.axes[axis].index(x), x) for axis, x in pairs))
