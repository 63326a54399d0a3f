"""Places the boxes and labels of a diagram in columns from left to right, by Sugiyama's method.

fast-sugiyama chooses the columns, and an order within each that has few crossings. It takes all boxes to be
of one size, so the coordinates are worked out here.
"""

import itertools
import statistics
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from fast_sugiyama import from_edges
from scipy import optimize, sparse

Point = tuple[float, float]
Link = tuple[Hashable, Hashable]
Edge = tuple[int, int]

# The width and height of a point at which a long link passes through a column.
_WAYPOINT = (2.0, 2.0)


def place(
    sizes: Mapping[Hashable, Point], links: Sequence[Link], across: float, down: float
) -> tuple[dict[Hashable, Point], dict[Link, list[Point]]]:
    """Return the centre of each box, and the points that each link passes between its ends.

    `sizes` are widths and heights, and the links must form no cycle. `across` is the gap between columns, and
    `down` the least gap within one. Parts that no link joins stand one below the other.
    """
    keys = list(sizes)
    numbers = {key: k for k, key in enumerate(keys)}
    edges = list(dict.fromkeys((numbers[source], numbers[target]) for source, target in links))
    centres: dict[Hashable, Point] = {}
    routes: dict[Link, list[Point]] = {link: [] for link in links}
    top = 0.0
    for columns, segments in _connected_parts(len(keys), edges):
        nodes = list(itertools.chain(*columns))
        boxes = {k: sizes[keys[k]] if k < len(keys) else _WAYPOINT for k in nodes}
        offsets = _column_centres(columns, boxes, across)
        depths = _depths(columns, segments, boxes, down)
        shift = top - min(depths[k] - boxes[k][1] / 2 for k in nodes)
        points = {k: (offsets[k], -shift - depths[k]) for k in nodes}
        top = shift + max(depths[k] + boxes[k][1] / 2 for k in nodes) + down
        centres |= {keys[k]: points[k] for k in nodes if k < len(keys)}
        following = dict(segments)  # a waypoint has only one segment out of it
        for source, node in segments:
            if source < len(keys):
                route = []
                while node >= len(keys):
                    route.append(points[node])
                    node = following[node]
                routes[keys[source], keys[node]] = route
    return centres, routes


def _connected_parts(count: int, edges: list[Edge]) -> list[tuple[list[list[int]], list[Edge]]]:
    """Return each part's columns, from the top down, and the segments between neighbouring columns.

    Nodes from `count` on are waypoints, which cut an edge that spans several columns into segments.
    """
    linked = sorted({node for edge in edges for node in edge})
    # fast-sugiyama numbers its waypoints on from the nodes that it is given.
    compact = {node: k for k, node in enumerate(linked)}

    def restored(k: int | str) -> int:
        return linked[int(k)] if int(k) < len(linked) else count + int(k)

    parts: list[tuple[list[list[int]], list[Edge]]] = [([[k]], []) for k in range(count) if k not in compact]
    layouts = from_edges([(compact[a], compact[b]) for a, b in edges], dummy_vertices=True) if edges else []
    for positions, _, _, segments in layouts:
        layers: dict[float, list[int]] = {}
        for node, (_, height) in sorted(positions, key=lambda item: (-item[1][1], -item[1][0])):
            layers.setdefault(height, []).append(restored(node))
        parts.append((list(layers.values()), sorted((restored(a), restored(b)) for a, b in segments or ())))
    return sorted(parts, key=lambda part: min(map(min, part[0])))


def _column_centres(columns: list[list[int]], boxes: Mapping[int, Point], gap: float) -> dict[int, float]:
    """Return each node's distance from the left edge. A column is as wide as its widest box."""
    centres: dict[int, float] = {}
    left = 0.0
    for column in columns:
        width = max(boxes[k][0] for k in column)
        centres |= dict.fromkeys(column, left + width / 2)
        left += width + gap
    return centres


def _depths(
    columns: list[list[int]], segments: list[Edge], boxes: Mapping[int, Point], gap: float
) -> dict[int, float]:
    """Return each node's distance from the top, such that the segments are as level as the boxes allow.

    This is the linear program of Gansner, Koutsofios, North and Vo (1993): it minimises the weighted sum of
    the segments' rises, where neighbours in a column must not overlap.
    """
    nodes = list(itertools.chain(*columns))
    if not segments:
        return dict.fromkeys(nodes, 0.0)
    # The variables are the depth of each node, and then a bound on the rise of each segment.
    place_of = {node: k for k, node in enumerate(nodes)}
    constraints: list[tuple[dict[int, float], float]] = []  # each says: coefficients @ variables <= limit
    for rise, (source, target) in enumerate(segments, len(nodes)):
        for sign in (1.0, -1.0):
            constraints.append(({place_of[source]: sign, place_of[target]: -sign, rise: -1.0}, 0.0))
    for column in columns:
        for upper, lower in itertools.pairwise(column):
            distance = (boxes[upper][1] + boxes[lower][1]) / 2 + gap
            constraints.append(({place_of[upper]: 1.0, place_of[lower]: -1.0}, -distance))
    matrix = sparse.dok_array((len(constraints), len(nodes) + len(segments)))
    for row, (coefficients, _) in enumerate(constraints):
        for variable, coefficient in coefficients.items():
            matrix[row, variable] = coefficient
    # A line should bend where it forks, and not along the way.
    sources, targets = (Counter(ends) for ends in zip(*segments, strict=True))
    weights = [8.0 if sources[source] == targets[target] == 1 else 1.0 for source, target in segments]
    costs = np.concatenate([np.zeros(len(nodes)), weights])
    solution = optimize.linprog(costs, matrix, [limit for _, limit in constraints], method="highs-ds")
    depths = dict(zip(nodes, solution.x.round(6).tolist(), strict=False))
    _centre_forks(depths, columns, segments, boxes, gap)
    return depths


def _centre_forks(
    depths: dict[int, float],
    columns: list[list[int]],
    segments: list[Edge],
    boxes: Mapping[int, Point],
    gap: float,
) -> None:
    """Move each node to the median depth of those that it is joined to, as far as its column has room.

    The linear program is content to put a fork level with one of its two branches. This puts it midway.
    """
    joined = defaultdict(list)
    for source, target in segments:
        joined[source].append(target)
        joined[target].append(source)
    for column in columns:
        for k, node in enumerate(column):
            is_on_a_line = len(joined[node]) == 2 and depths[node] in (depths[x] for x in joined[node])
            is_end = column is columns[0] or column is columns[-1]
            if is_on_a_line and not is_end:
                continue
            depth = statistics.median(depths[x] for x in joined[node])
            room = boxes[node][1] / 2 + gap
            if k > 0:
                depth = max(depth, depths[column[k - 1]] + boxes[column[k - 1]][1] / 2 + room)
            if k + 1 < len(column):
                depth = min(depth, depths[column[k + 1]] - boxes[column[k + 1]][1] / 2 - room)
            depths[node] = depth
