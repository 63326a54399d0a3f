"""Sets up a model's analysis: the full one for a small model, and numbers alone for a large one."""

from compartc.analysis.frozen_model import FrozenModel
from compartc.analysis.model_analysis import FullAnalysis
from compartc.analysis.numeric.model import NumericModel
from compartc.analysis.r0_analysis import R0Analysis
from compartc.analysis.time_dependence import NO_CHANGES, LaterChanges
from compartc.codegen import LARGEST_DENSE
from compartc.diagnostics import error
from compartc.model.graph import Graph
from compartc.model.infection.population import NO_INFECTION, find_infection
from compartc.model.infection.prevalence import in_prevalence
from compartc.model.scalar import by_stratum, write_out
from compartc.simulate.runner import Runner
from compartc.simulate.values import Values
from compartc.spelling import did_you_mean

# The most strata, of compartments and of parameters, for which formulas are sought.
_MOST_STATES, _MOST_PARAMETERS = 32, 100
# The most parameters for which formulas are sought in a spec without strata.
_MOST_NAMED = 1_000


def analysis_time(graph: Graph, time: float | None) -> float:
    """Return the time at which the model is frozen: `time`, or the start if that is None."""
    if time is not None and time < graph.clock.start:
        raise error(
            "E505", f"t = {time:g} lies before the start, at {graph.clock.start:g}", "give a later time"
        )
    return graph.clock.start if time is None else time


def examine(
    runner: Runner,
    given: Values,
    time: float | None,
    parameter: str | None = None,
    period: float | None = None,
    neglected: LaterChanges = NO_CHANGES,
) -> FullAnalysis | R0Analysis:
    """Return the analysis that the model's size allows, with its rates frozen at `time`.

    `given` holds the values that replace the spec's. `parameter` is the one that the bifurcation varies,
    `period` that of the seasons, and `neglected` what a schedule does at other times.
    """
    graph, outline = runner.at_rest.program.graph, runner.outline
    time = analysis_time(graph, time)
    graph, given = _in_prevalence(graph, {**given, **dict(neglected.late.values)})
    frozen = FrozenModel(graph, NO_INFECTION, given, time, {})
    infection = frozen.infection = find_infection(graph, frozen.point)
    if not graph.axes and outline.state_size <= LARGEST_DENSE and len(graph.parameters) <= _MOST_NAMED:
        return FullAnalysis(NumericModel(runner, frozen, neglected), parameter, period)
    if outline.state_size <= _MOST_STATES and outline.size(outline.parameters) <= _MOST_PARAMETERS:
        frozen = FrozenModel(*write_out(graph, infection), by_stratum(graph, given), time, {})
        return FullAnalysis(NumericModel(runner, frozen, neglected), parameter, period)
    r0_analysis = R0Analysis(NumericModel(runner, frozen, neglected), period)
    if parameter is not None:
        raise r0_analysis.refusal("the bifurcation")
    return r0_analysis


def _in_prevalence(graph: Graph, given: Values) -> tuple[Graph, Values]:
    """Rewrite a model in cumulative counts in terms of prevalence, and its given values to match."""
    rewritten, differences = in_prevalence(graph)
    if not differences or given.keys().isdisjoint(graph.compartments):
        return rewritten, given
    initial = FrozenModel(graph, NO_INFECTION, given, graph.clock.start, {}).initial
    values = {x.name: initial[x.whole] - sum(initial[part] for part in x.parts) for x in differences}
    return rewritten, {x: value for x, value in given.items() if x not in rewritten.lets} | values


def with_infected(runner: Runner, names: list[str]) -> Runner:
    """Return a runner whose infected compartments are `names`, or the same one if there are none."""
    known = runner.outline.compartments
    for name in names:
        if name not in known:
            raise error(
                "E504", f"`{runner.outline.name}` has no compartment `{name}`", did_you_mean(name, known)
            )
    if not names:
        return runner
    return runner.derived(
        f"infected {names}", lambda: runner.program.graph.model_copy(update={"infected": tuple(names)})
    )
