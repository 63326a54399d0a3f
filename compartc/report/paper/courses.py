"""The sections that rest on runs: trajectories under each scenario, and phase portraits."""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartc.analysis import caveats
from compartc.analysis.full_analysis import FullAnalysis
from compartc.analysis.members import SummariesJob, read_measure
from compartc.analysis.r0_analysis import R0Analysis
from compartc.diagnostics import CompartcError, Diagnostic, once_each
from compartc.language import expressions as ex
from compartc.language.printer import show_name
from compartc.model.infection.population import hosts
from compartc.model.measured import has_incidence
from compartc.model.scenarios import acting_on
from compartc.model.shadows import SCHEDULE, is_shadow
from compartc.report.paper.page import Marked, Page
from compartc.report.plots import style
from compartc.simulate.batches import Task
from compartc.simulate.options import Options
from compartc.simulate.precedence import in_order
from compartc.simulate.runner import Runner
from compartc.simulate.times import dates_of
from compartc.simulate.trajectory import Trajectory, Vector
from compartc.simulate.values import Values
from compartc.spelling import split_element
from compartc.tables.parameters import Setting

_POINTS, _MOST_PANELS, _MOST_SCENARIOS = 600, 12, 14


class _Course(NamedTuple):
    scenario: str | None
    # In the spec's rows, and closely enough for smooth curves.
    rows: Trajectory
    fine: Trajectory
    peak: float
    peak_time: float
    r0: float
    warnings: list[Diagnostic]

    @property
    def label(self) -> str:
        return self.scenario or "as stated"


def _total(run: Trajectory, *names: str) -> Vector:
    return sum(run.column(name).reshape(len(run.t), -1).sum(axis=1) for name in names)  # type: ignore[return-value]


class Courses:
    def __init__(
        self,
        page: Page,
        runner: Runner,
        settings: list[Setting],
        scenario: str | None,
        examined: FullAnalysis | R0Analysis | None,
    ) -> None:
        self._page = page
        self._graph = runner.program.graph
        self._outline = runner.outline
        self._examined = examined
        self._typeset, self._courses, self.notes = page.for_plots, list[_Course](), list[Marked]()
        pool = hosts(examined.graph, examined.infection) if examined else []
        self.infected = self._wholes(examined.numerics.cases if examined else [])
        self._susceptible = self._wholes(
            [x for x in pool if examined and x in examined.infection.susceptible]
        )
        self._set = {setting.name for setting in in_order(scenario, settings)[2]} - {SCHEDULE}
        self._runner, self._settings = runner, settings
        self.warnings = examined.doubts + caveats.withheld(examined) if examined else []
        self.scenarios = [scenario] if scenario else [None, *runner.outline.scenarios][:_MOST_SCENARIOS]
        for name in self.scenarios:
            lead = f"Under the scenario {name}, " if name else "In the run, "
            try:
                self._courses.append(course := self._follow(name, *runner.under(name, settings)))
            except CompartcError as failure:
                self.notes.append(
                    page.message(f"{lead}{failure.diagnostics[0].message}, so it is not shown.")
                )
            else:
                fresh = once_each([*self.warnings, *course.warnings])[len(self.warnings) :]
                self.notes += [page.message(f"{lead}{found.message}.") for found in fresh]
                self.warnings += fresh

    def _wholes(self, names: Iterable[str]) -> list[str]:
        wholes = {split_element(name)[0] for name in names}
        return [name for name in self._outline.compartments if name in wholes]

    def total_of(self, names: Iterable[str]) -> str:
        """As a measure would have it."""
        return " + ".join(
            f"sum({show_name(x)})" if x in self._outline.arrays else show_name(x) for x in names
        )

    def _follow(self, scenario: str | None, runner: Runner, values: Values) -> _Course:
        outline, fine = self._outline, runner.run(values, Options(scenario))
        rows, found, warnings = fine, [math.nan] * 3, list(fine.warnings)
        if self._examined:
            total = self.total_of(self.infected)
            measures = {x: read_measure(runner.program.graph, f"{x}({total})") for x in ("peak", "peak_time")}
            job = SummariesJob(runner, measures | {"R0": ex.R0}, Options(), self._examined.frozen.time)
            batch = job(Task(0, 1, values))
            found = [float(column[0]) for column in batch.columns.values()]
            warnings += [doubt.diagnostic for doubt in batch.doubts.values()]
        if not outline.discrete and outline.state_size < 10_000:
            # An outbreak may be over within one step of a long run.
            near = found[1] + np.outer(
                [-1, 0, 1], np.geomspace(1e-5, 1e-2, 40) * (outline.end - outline.start)
            )
            even = np.linspace(outline.start, outline.end, int(np.clip(len(rows.t), _POINTS, 10 * _POINTS)))
            fine = runner.run(
                values, Options(scenario, times=np.union1d(even, near[(near > even[0]) & (near < even[-1])]))
            )
        return _Course(scenario, rows, fine, found[0], found[1], found[2], warnings)

    def _symbol(self, *names: str) -> str:
        text = " + ".join(("\\Sigma " * (x in self._outline.arrays)) + self._typeset.name(x) for x in names)
        return (
            f"${text}$"
            if len(names) <= 4 and len("".join(self._page.symbols.get(x, x) for x in names)) < 30
            else "infected"
            if len(names) > 1
            else style.folded(names[0], 20)
        )

    def trajectories(self) -> None:
        page, outline = self._page, self._outline
        if not self._courses:
            page.say("No run could be finished.")
            return
        names = [*outline.compartments, *outline.outputs]
        ceilings = {name: self._ceiling(name) for name in names[:_MOST_PANELS]}
        page.say(
            "The model is solved from ",
            page.equality("t", outline.start),
            " to ",
            page.equality("t", outline.end),
            ".",
        )
        caption = (
            "Each compartment"
            + " and output" * bool(outline.outputs)
            + " over time"
            + f" (the first {_MOST_PANELS})" * (len(names) > _MOST_PANELS)
            + " under each scenario" * (len(self._courses) > 1)
            + ", summed over strata" * bool(outline.axes)
        )
        cut = " A curve that would dwarf the others is cut off." * any(ceilings.values())
        page.figure("trajectories", functools.partial(self._draw_courses, ceilings), f"{caption}.{cut}")
        rows = (
            [
                x.label,
                self._changes(x.scenario),
                "" if np.isnan(x.r0) else page.math(page.typeset.number(x.r0, 4)),
                *self._peak(x),
            ]
            for x in self._courses
        )
        if self.infected or len(self._courses) > 1:
            titles = [
                "Scenario",
                "Sets",
                page.name("R0"),
                "Most infected",
                "On" if outline.first_day else "At time",
            ]
            page.table(
                page.text(
                    "The scenarios, and the highest total of ",
                    page.names(self.infected) if 0 < len(self.infected) < 9 else "the infected compartments",
                    " in each.",
                    *(
                        [" All share the given ", page.names(sorted(self._set)), "."]
                        if 0 < len(self._set) < 9
                        else []
                    ),
                ),
                titles,
                rows,
                "lprrr",
            )

    def _changes(self, scenario: str | None) -> Marked:
        page, settings = self._page, self._graph.scenarios.get(scenario or "", ())
        _, values = self._runner.under(scenario, self._settings)
        if scenario and any(map(is_shadow, values)):
            settings = acting_on(self._graph, scenario, values)
        return Marked(
            ", ".join(
                page.math(
                    ex.Name(x.target) if isinstance(x.value, ex.Table) else x.place,
                    page.markup.sign("="),
                    x.value,
                )
                for x in settings
                if x.target not in self._set
            )
        )

    def _peak(self, course: _Course) -> list[str]:
        if math.isnan(course.peak):
            return ["", ""]
        page, dates = self._page, dates_of(self._outline, np.rint([course.peak_time]))
        when = page.math(page.typeset.number(course.peak_time, 3)) if dates is None else str(dates[0])[:10]
        return [page.math(page.typeset.number(float(f"{course.peak:.3g}"))), when]

    def _grid(self, figure: Figure, count: int, height: float) -> list[Axes]:
        columns = 1 if count == 1 else 2 if count in (2, 4) else 3
        axes = list(
            style.panels(figure, -(-count // columns), columns, height * (1.4 if columns == 1 else 1)).flat
        )
        for ax in axes[count:]:
            ax.remove()
        return axes[:count]

    def _legend(self, figure: Figure, ax: Axes) -> None:
        handles, labels = ax.get_legend_handles_labels()
        if len(labels) > 1:
            figure.legend(
                handles,
                labels,
                loc="outside lower center",
                ncols=min(len(labels), 5 if max(map(len, labels)) < 12 else 4),
                frameon=False,
            )

    def _line(self, ax: Axes, k: int, x: Any, y: Vector) -> None:
        label = style.plain(self._courses[k].label)
        ax.plot(x, y, label=label, zorder=3 - k / 100, **style.line_style(k))[0].set_linewidth(1.4)

    def _runs(self, name: str) -> list[Trajectory]:
        in_rows = name in self._graph.lets and has_incidence(self._graph, self._graph.lets[name].value)
        return [x.rows if in_rows else x.fine for x in self._courses]

    def _ceiling(self, name: str) -> float | None:
        """The second highest peak, if the highest dwarfs it."""
        peaks = [np.nan_to_num(_total(run, name), posinf=0).max() for run in self._runs(name)]
        return None if style.dwarfing(peaks) is None else sorted(peaks)[-2]

    def _draw_courses(self, ceilings: dict[str, float | None], figure: Figure) -> None:
        outline, axes = self._outline, self._grid(figure, len(ceilings), 1.9)
        for ax, (name, ceiling) in zip(axes, ceilings.items(), strict=True):
            for k, run in enumerate(self._runs(name)):
                self._line(ax, k, run.t if run.dates is None else run.dates, _total(run, name))
            if ceiling:
                ax.set_ylim(-0.05 * ceiling, 1.3 * ceiling)
            ax.set_ylabel(self._symbol(name), math_fontfamily="stix", fontsize=12)
            ax.set_xlabel("" if outline.first_day else "time")
            ax.margins(x=0)
            _compact(ax, bool(outline.first_day))
        self._legend(figure, axes[0])

    def portraits(self) -> None:
        if not self._courses:
            return
        self._page.say("The same runs are shown without time.")
        plane = " The first panel sets the infected against the susceptible." * bool(self._susceptible)
        peaks = [_total(x.fine, *self.infected or self._outline.compartments).max() for x in self._courses]
        if (hidden := style.dwarfing(peaks)) is not None:
            plane += f" The scenario {self._courses[hidden].label} would dwarf the others, and is left out."
        self._page.figure(
            "portraits",
            functools.partial(self._draw_portraits, hidden),
            f"Each compartment against its rate of change. A dot marks the start.{plane}",
        )

    def _draw_portraits(self, hidden: int | None, figure: Figure) -> None:
        susceptible = self._susceptible
        names = self._outline.compartments[: 9 - bool(susceptible)]
        axes = self._grid(figure, len(names) + bool(susceptible), 2.0)
        for ax, name in zip(axes, [None] * bool(susceptible) + list(names), strict=True):
            for k, (_, _, run, *_) in enumerate(self._courses):
                if k == hidden:
                    continue
                x, y = (
                    (_total(run, *susceptible), _total(run, *self.infected))
                    if name is None
                    else self._with_slope(run, name)
                )
                self._line(ax, k, x, y)
                ax.plot(x[:1], y[:1], "o", color=style.line_style(k)["color"], markersize=4)
            across = (
                self._symbol(*susceptible).replace("infected", "susceptible")
                if name is None
                else self._symbol(name)
            )
            ax.set_xlabel(across, math_fontfamily="stix", fontsize=12)
            up = (
                self._symbol(*self.infected)
                if name is None
                else f"$d{across[1:-1]}/dt$"
                if across.startswith("$")
                else "rate"
            )
            ax.set_ylabel(up, math_fontfamily="stix", fontsize=12)
            _compact(ax, dated=False)
        self._legend(figure, axes[0])

    def _with_slope(self, run: Trajectory, name: str) -> tuple[Vector, Vector]:
        """The jump that an event makes is no rate, and is left out."""
        values = _total(run, name)
        slopes = np.diff(values) / np.diff(run.t)
        if any(x.moves or x.assignments for x in self._graph.events) and len(slopes) > 2:
            beside = np.maximum(np.abs(np.append(slopes[1:], 0)), np.abs(np.append(0, slopes[:-1])))
            slopes[1:] = np.where(np.abs(slopes) > 10 * beside, np.nan, slopes)[1:]
        return (values[1:] + values[:-1]) / 2, slopes


def _compact(ax: Axes, dated: bool) -> None:
    style.dress(ax, dated, most_ticks=5)
    ax.tick_params(labelsize=8.5)
    for axis in (ax.yaxis,) if dated else (ax.xaxis, ax.yaxis):
        style.abridge(axis)
