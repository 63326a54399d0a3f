"""Draws the flow diagram. Lengths are in points.

The layout has a node for each compartment, keyed by its name, and one for the label of each arrow between
compartments, keyed by the arrow's number. A link joins a compartment to a label. A local arrow touches one
compartment only, and is drawn above or below its box.
"""

import itertools
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import path as curves
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.textpath import text_to_path

from compartc.diagnostics import error
from compartc.files import write_bytes
from compartc.language import expressions as ex
from compartc.model.graph import Graph
from compartc.report import PICTURE_FORMATS
from compartc.report.diagram.arrows import Arrow, as_dot, flow_diagram
from compartc.report.diagram.layout import Point, place
from compartc.report.markup import PlotTex
from compartc.report.plots import style
from compartc.report.typeset import Typesetter, differentials_of
from compartc.tables.writer import check_format

MOST_DRAWN = 150
_BOX_HEIGHT = 34.0
_STUB = 24.0  # the length of a local arrow
_WIDEST_LABEL = 95.0
_WIDEST_NOTE = 900.0
_INK = "0.25"
_INFECTION = style.COLOURS[2]


class _Label(NamedTuple):
    """A formula in Matplotlib's TeX, with its font size and its measured width and height."""

    text: str
    size: float
    width: float
    height: float

    @classmethod
    def of(cls, formula: str, size: float = 12.5) -> "_Label":
        font = FontProperties(size=size, math_fontfamily="stix")
        width, height, _ = text_to_path.get_text_width_height_descent(f"${formula}$", font, True)
        return cls(f"${formula}$", size, width, height)

    def draw(self, ax: Axes, x: float, y: float, ha: str = "center", va: str = "center") -> None:
        ax.text(x, y, self.text, fontsize=self.size, math_fontfamily="stix", ha=ha, va=va)


def save_flow_diagram(graph: Graph, path: Path) -> None:
    """Write the flow diagram as a picture or as DOT, according to the suffix of `path`."""
    if check_format(path, (*PICTURE_FORMATS, ".dot", ".gv")) in PICTURE_FORMATS:
        style.save_figure(lambda figure: draw_flow_diagram(graph, figure), path)
        return
    write_bytes(path, as_dot(graph).encode())


def draw_flow_diagram(graph: Graph, where: Figure | Axes, typeset: Typesetter | None = None) -> Axes:
    """Draw the flow diagram, and return its axes. A figure is resized to fit the diagram."""
    if len(graph.compartments) > MOST_DRAWN or len(graph.flows) > 4 * MOST_DRAWN:
        hint = "use strata, which are drawn once; or write `.dot`, and lay it out with Graphviz"
        raise error(
            "E505",
            f"{len(graph.compartments):,} compartments and {len(graph.flows):,} flows are too many to draw",
            hint,
        )
    ax = where if isinstance(where, Axes) else where.add_axes((0, 0, 1, 1))
    typeset = typeset or Typesetter(PlotTex(), graph.names, differentials=differentials_of(graph))
    left, bottom, right, top = _Drawing(graph, ax, typeset).draw()
    ax.set(xlim=(left - 8, right + 8), ylim=(bottom - 8, top + 8), aspect="equal")
    ax.set_axis_off()
    if isinstance(where, Figure):
        where.set_size_inches((right - left + 16) / 72, (top - bottom + 16) / 72)
    return ax


class _Drawing:
    """Lays out one model's flow diagram, and draws it on `ax`."""

    def __init__(self, graph: Graph, ax: Axes, typeset: Typesetter) -> None:
        self._graph = graph
        self._ax = ax
        self._content = flow_diagram(graph)
        self._typeset = typeset
        self._notes: list[_Label] = []
        # Half the width of each column, by its centre. Lines bend only between columns, where no text is.
        self._columns: dict[int, float] = {}
        self._labels = [self._rate_label(arrow.rate) for arrow in self._content.arrows]
        self._names = {
            name: _Label.of(
                self._typeset.name(name, map(self._typeset.markup.word, item.axes)),
                16 if len(typeset.symbols.get(name, name)) < 6 else 13,
            )
            for name, item in graph.compartments.items()
        }
        self._local: dict[str, dict[str, _Label]] = {name: {} for name in graph.compartments}
        for arrow, label in zip(self._content.arrows, self._labels, strict=True):
            if arrow.is_local:
                if arrow.sources and arrow.targets:
                    kind = "loop"
                elif arrow.sources:
                    kind = "out"
                else:
                    kind = "in"
                self._local[(*arrow.sources, *arrow.targets)[0]][kind] = label

    def _rate_label(self, rate: ex.Expr) -> _Label:
        """Return the label of a rate. A long rate gets a symbol, which a note under the diagram defines."""
        is_huge = sum(1 for _ in itertools.islice(ex.walk(rate), 201)) > 200
        if not is_huge and (label := _Label.of(self._typeset(rate))).width <= _WIDEST_LABEL:
            return label
        name = f"\\mathcal{{F}}_{{{len(self._notes) + 1}}}"
        note = None if is_huge else _Label.of(f"{name} = {self._typeset(rate)}")
        if not (note and note.width <= _WIDEST_NOTE):
            note = _Label.of(f"{name}:\\ \\mathrm{{too\\ long\\ to\\ show}}")
        self._notes.append(note)
        return _Label.of(name)

    def _box_width(self, name: str) -> float:
        return max(self._names[name].width + 18, 44.0)

    def _above(self, name: str) -> list[tuple[str, _Label, float]]:
        """Return the kind, the label and the offset to the right of a box's inflow and of its loop."""
        present = [(kind, self._local[name][kind]) for kind in ("in", "loop") if kind in self._local[name]]
        shift = [0.0] if len(present) == 1 else [-13.0, 9.0]
        return [(kind, label, x) for (kind, label), x in zip(present, shift, strict=False)]

    def _reach(self, name: str) -> tuple[float, float, float]:
        """Return how far a box and its local arrows extend from its centre: sideways, up and down."""
        above = self._above(name)
        below = self._local[name].get("out")
        widths = [self._box_width(name) / 2]
        if below:
            widths.append(below.width / 2)
        widths += [label.width / 2 if len(above) == 1 else label.width + 4 for _, label, _ in above]
        up = max((_STUB + label.height + 5 for _, label, _ in above), default=5.0)
        return max(widths), _BOX_HEIGHT / 2 + up, _BOX_HEIGHT / 2 + (_STUB + below.height + 4 if below else 2)

    def draw(self) -> tuple[float, float, float, float]:
        """Draw the whole diagram, and return its extent: left, bottom, right and top."""
        reach = {x: self._reach(x) for x in self._graph.compartments}
        rank = {x: k for k, x in enumerate(self._content.order)}
        sizes: dict[Hashable, Point] = {
            x: (2 * side, 2 * max(up, down)) for x, (side, up, down) in reach.items()
        }
        joining = {k: x for k, x in enumerate(self._content.arrows) if not x.is_local}
        links = []
        for k, arrow in joining.items():
            # Its label is a box of its own, which the line passes through, so nothing can cross it.
            sizes[k] = self._labels[k].width + 4, 2 * self._labels[k].height + 4
            ends = sorted((*arrow.sources, *arrow.targets), key=rank.__getitem__)
            first_side = arrow.sources if ends[0] in arrow.sources else arrow.targets
            before = max(sum(x in first_side for x in ends[:-1]), 1)
            links += [*((x, k) for x in ends[:before]), *((k, x) for x in ends[before:])]
        centres, routes = place(sizes, links, across=22, down=8)
        for key, (x, _) in centres.items():
            self._columns[round(x)] = max(self._columns.get(round(x), 0), sizes[key][0] / 2)
        for name in self._graph.compartments:
            self._draw_box(name, *centres[name])
        ports = self._ports(centres, routes)
        for k, arrow in joining.items():
            self._draw_arrow(k, arrow, centres, routes, ports)
        corners = []
        for name, (side, up, down) in reach.items():
            x, y = centres[name]
            corners += [(x - side, y - down), (x + side, y + up)]
        corners += [
            (centres[k][0], centres[k][1] + dy) for k in joining for dy in (-3, self._labels[k].height + 4)
        ]
        points = np.array([*corners, *itertools.chain(*routes.values())])
        left, bottom = points.min(axis=0)
        right, top = points.max(axis=0)
        for note in self._notes:
            note.draw(self._ax, left, bottom - 10, ha="left", va="top")
            bottom = bottom - note.height - 10
            right = max(right, left + note.width)
        return left, bottom, right + 5, top

    def _draw_box(self, name: str, x: float, y: float) -> None:
        """Draw a compartment centred at (x, y), with its local arrows.

        One with strata is a stack of boxes.
        """
        ax = self._ax
        width = self._box_width(name)
        is_infected = name in self._content.infected
        top = y + _BOX_HEIGHT / 2
        looks: dict[str, Any] = (
            {"facecolor": "#fbe0cc", "edgecolor": _INFECTION, "linewidth": 1.9}
            if is_infected
            else {"facecolor": "#eaf2f8", "edgecolor": _INK}
        )
        for shift in (4.0, 2.0, 0.0) if self._graph.axes_of(name) else (0.0,):
            corner = x - width / 2 + shift, y - _BOX_HEIGHT / 2 + shift
            ax.add_patch(
                FancyBboxPatch(
                    corner, width, _BOX_HEIGHT, boxstyle="round,pad=0,rounding_size=5", zorder=2, **looks
                )
            )
        self._names[name].draw(ax, x, y)
        if self._graph.axes_of(name):
            top += 4
        above = self._above(name)
        for kind, label, shift in above:
            at = x + shift
            loop = [(at - 6, top), (at - 16, top + 26), (at + 16, top + 26), (at + 6, top)]
            self._line(loop if kind == "loop" else [(at, top + _STUB - 2), (at, top)], _INK, has_head=True)
            if len(above) == 1:
                label.draw(ax, at, top + _STUB, ha="center", va="bottom")
            elif kind == "in":
                label.draw(ax, at + 9, top + _STUB, ha="right", va="bottom")
            else:
                label.draw(ax, at - 5, top + _STUB, ha="left", va="bottom")
        if outflow := self._local[name].get("out"):
            self._line([(x, y - _BOX_HEIGHT / 2), (x, y - _BOX_HEIGHT / 2 - _STUB)], _INK, has_head=True)
            outflow.draw(ax, x, y - _BOX_HEIGHT / 2 - _STUB - 2, va="top")

    def _ports(self, centres: dict[Hashable, Point], routes: dict[Any, list[Point]]) -> dict[Any, Point]:
        """Return the point at which each link meets its box.

        The points are spread along the side of the box, in the order of the heights from which the links
        come.
        """
        sides: dict[tuple[str, int], list[tuple[float, Any]]] = {}
        for link, route in routes.items():
            if isinstance(link[0], str):  # it leaves the right side of the box
                name, label = link
                side = 1
                _, height = route[0] if route else centres[label]
            else:
                label, name = link
                side = -1
                _, height = route[-1] if route else centres[label]
            sides.setdefault((name, side), []).append((height, link))
        ports = {}
        for (name, side), arrivals in sides.items():
            x, y = centres[name]
            step = min(9.0, (_BOX_HEIGHT - 8) / len(arrivals))
            edge = x + side * self._box_width(name) / 2
            if side > 0 and self._graph.axes_of(name):
                edge += 4  # past the stack of strata
            for k, (_, link) in enumerate(sorted(arrivals, key=lambda arrival: arrival[0])):
                ports[link] = edge, y + step * (k - (len(arrivals) - 1) / 2)
        return ports

    def _draw_arrow(
        self,
        k: int,
        arrow: Arrow,
        centres: dict[Hashable, Point],
        routes: dict[Any, list[Point]],
        ports: dict[Any, Point],
    ) -> None:
        """Draw arrow `k`: its label, and a curve from there to each compartment that it joins."""
        x, y = centres[k]
        colour = _INFECTION if arrow.is_infection else _INK
        links = [link for link in routes if k in link]
        if all(abs(centres[name][1] - y) < 12 and not routes[link] for link in links for name in link):
            y = float(np.mean([ports[link][1] for link in links]))  # a short arrow need not bend
        self._labels[k].draw(self._ax, x, y + 3, va="bottom")
        for link in links:
            name, side = (link[0], -1) if link[1] == k else (link[1], 1)
            stops = [(x, y), (x + side * self._columns[round(x)], y)]
            end, level = ports[link]
            for at, height in routes[link][::side]:
                stops += [(at + k * side * self._columns.get(round(at), 0), height) for k in (-1, 1)]
            room = max(self._columns[round(centres[name][0])] - abs(centres[name][0] - end), 7)
            stops += [(end - side * room, level), (end, level)]
            points = [stops[0]]
            for (x0, y0), (x1, y1) in itertools.pairwise(stops):
                points += [((x0 + x1) / 2, y0), ((x0 + x1) / 2, y1), (x1, y1)]
            self._line(points, colour, has_head=name in arrow.targets)

    def _line(self, points: list[Point], colour: str, has_head: bool) -> None:
        """Draw a straight line through two points, or else cubic Bézier curves with these control points."""
        kind = curves.Path.LINETO if len(points) == 2 else curves.Path.CURVE4
        path = curves.Path(points, [curves.Path.MOVETO, *[kind] * (len(points) - 1)])
        head = "-|>,head_length=6,head_width=2.6" if has_head else "-"
        self._ax.add_patch(FancyArrowPatch(path=path, arrowstyle=head, color=colour, linewidth=1.1, zorder=1))
