"""The placing of boxes in a diagram."""

import itertools
import random

import pytest

from compartc.report.diagram.layout import place


@pytest.mark.parametrize("seed", range(30))
def test_boxes_do_not_overlap_and_links_run_to_the_right(seed):
    generator = random.Random(seed)
    names = [f"box {k}" for k in range(generator.randint(1, 14))]
    sizes = {name: (generator.uniform(10, 90), generator.uniform(10, 90)) for name in names}
    links = [pair for pair in itertools.combinations(names, 2) if generator.random() < 0.25]
    centres, routes = place(sizes, links, across=20, down=8)
    assert (centres, routes) == place(sizes, links, across=20, down=8)

    def gap(a, b, axis):
        return abs(centres[a][axis] - centres[b][axis]) - (sizes[a][axis] + sizes[b][axis]) / 2

    for a, b in itertools.combinations(names, 2):
        assert gap(a, b, 0) > 20 - 1e-4 or gap(a, b, 1) > 8 - 1e-4
    for (source, target), route in routes.items():
        across = [x for x, _ in (centres[source], *route, centres[target])]
        assert all(left < right for left, right in itertools.pairwise(across))
        for (x, y), name in itertools.product(route, names):
            assert (
                abs(x - centres[name][0]) > sizes[name][0] / 2
                or abs(y - centres[name][1]) > sizes[name][1] / 2
            )


def test_a_fork_lies_midway_between_its_branches():
    centres, _ = place(dict.fromkeys("abc", (10.0, 10.0)), [("a", "b"), ("a", "c")], across=5, down=4)
    assert abs(centres["b"][1] - centres["c"][1]) == pytest.approx(14)
    assert centres["a"][1] == pytest.approx((centres["b"][1] + centres["c"][1]) / 2)
