"""Places the boxes and labels of a diagram in columns from left to right, by Sugiyama's method."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from grandalf import graphs, layouts

Point = tuple[float, float]
Link = tuple[Hashable, Hashable]


@dataclasses.dataclass
class _View:
    """As grandalf wants it, which lays out from the top down."""

    w: float
    h: float
    xy: Point = (0.0, 0.0)
    path: Sequence[Point] = ()

    def setpath(self, path: Sequence[Point]) -> None:
        self.path = path


def place(
    sizes: Mapping[Hashable, Point], links: Sequence[Link], across: float, down: float
) -> tuple[dict[Hashable, Point], dict[Link, list[Point]]]:
    """The centre of each box, and the points that each link passes. Links must form no circle."""
    vertices = {key: graphs.Vertex(key) for key in sizes}
    for key, (width, height) in sizes.items():
        vertices[key].view = _View(height, width)
    edges: dict[Link, Any] = {link: graphs.Edge(vertices[link[0]], vertices[link[1]]) for link in links}
    for edge in edges.values():
        edge.view = _View(0, 0)
    centres: dict[Hashable, Point] = {}
    # In the order given: grandalf's own differs from run to run.
    routes: dict[Link, list[Point]] = {link: [] for link in links}
    top, order = 0.0, {key: k for k, key in enumerate(sizes)}
    for part in sorted(
        graphs.Graph(list(vertices.values()), list(edges.values())).C,
        key=lambda x: min(order[v.data] for v in x.sV),
    ):
        layout = layouts.SugiyamaLayout(part)
        layout.xspace, layout.yspace, layout.dw, layout.dh = down, across, 2, 2
        layout.init_all(sorted((v for v in part.sV if not v.e_in()), key=lambda v: order[v.data]), [])
        layout.draw(4)
        spans = [
            (v.view.xy[0] - v.view.w / 2, v.view.xy[0] + v.view.w / 2)
            for layer in layout.layers
            for v in layer
        ]
        shift = top - min(low for low, _ in spans)
        centres |= {v.data: (v.view.xy[1], -shift - v.view.xy[0]) for v in part.sV}
        routes |= {
            (e.v[0].data, e.v[1].data): [(x, -shift - y) for y, x in e.view.path[1:-1]] for e in part.sE
        }
        top = shift + max(high for _, high in spans) + down
    return centres, routes
