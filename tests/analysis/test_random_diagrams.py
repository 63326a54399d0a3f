"""The bifurcation diagrams of random flow graphs, against equations that Python evaluates."""

import random

import numpy as np
import pytest

import compartc
from analysis.random_flows import random_flow_graph


def assert_sound_diagram(seed):
    graph, generator = random_flow_graph(seed), random.Random(seed)
    model, name = compartc.loads(graph.text), graph.varied
    analysis = model.analyze(parameter=name)
    diagram = analysis._analysis.diagram
    assert [x["message"] for x in analysis.to_dict()["warnings"] if x["code"] in ("W315", "W316")] == []
    for point in analysis.endemic:
        assert graph.residual(list(point.values.values()), graph.parameters[name]) < 1e-8
    assert diagram.branches or not analysis.endemic

    for branch in diagram.branches:
        for point in branch:
            assert point.state.min() >= 0
            assert graph.residual(point.state, point.parameter) < 1e-6
        # Within a few points of its ends, a branch cannot be told from the one that it meets.
        inner = [x for x in branch[3:-3] if not x.kind and x.state[x.state > 0].min() > 1e-6]
        for point in generator.sample(inner, min(2, len(inner))):
            there = model.analyze({name: point.parameter}).endemic
            (found,) = [x for x in there if np.allclose(list(x.values.values()), point.state, 1e-3, 0)]
            assert found.stable == point.is_stable
            if not graph.has_delays:
                assert found.stable == (graph.growth_rate(point.state, point.parameter) < 0)

    for low, high in diagram.bistable:
        there = model.analyze({name: generator.uniform(0.95 * low + 0.05 * high, 0.05 * low + 0.95 * high)})
        assert sum(point.stable for point in (there.dfe, *there.endemic)) >= 2
    return diagram


# The usual run has 7 (a fold), 13 (a strain that feeds another) and 3 (that, with a delay).
# Seed 171 has dozens of unstable roots, 191 a formula for an empty compartment,
# and 295 a Hopf point just beside a fold.
@pytest.mark.parametrize("seed", [7, *range(20, 29), 13, *range(29, 38), 3, 0, 5, 9, 11, 17, 171, 191, 295])
@pytest.mark.slow(every=10)
def test_each_point_of_a_diagram_is_an_equilibrium_that_analyze_finds(seed):
    assert_sound_diagram(seed)
