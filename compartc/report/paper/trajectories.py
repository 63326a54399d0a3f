"""The sections that rest on runs: trajectories under each scenario, and phase portraits."""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from compartc.analysis.model_analysis import ModelAnalysis
from compartc.analysis.summaries.ensembles import SummariesJob, read_measure
from compartc.diagnostics import CompartcError, Diagnostic, once_each
from compartc.language import expressions as ex
from compartc.language.printer import show_name
from compartc.model.infection.population import hosts
from compartc.model.scenarios import acting_on
from compartc.model.summary_states import has_incidence
from compartc.report.paper.page import Page, SafeString
from compartc.report.plots import style
from compartc.simulate.layers.layer import masks_of
from compartc.simulate.layers.stack import Stack
from compartc.simulate.options import RunOptions
from compartc.simulate.runner import Runner
from compartc.simulate.tasks import Task
from compartc.simulate.times import dates_of
from compartc.simulate.trajectory import Trajectory, Vector
from compartc.simulate.values import Values, defaults_read, strata_named
from compartc.spelling import split_element

_POINTS = 600  # the fewest on a smooth curve
_MOST_PANELS = 12
_MOST_SCENARIOS = 14


class _ScenarioRun(NamedTuple):
    """A run under one scenario, with the peak of its total infected and its R0.

    `rows` has the spec's own times, and `fine` enough of them for smooth curves. The three numbers are NaN if
    the model has no analysis.
    """

    scenario: str | None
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
    """Return the sum of these columns over all their strata, at each time."""
    return sum(run.column(name).reshape(len(run.t), -1).sum(axis=1) for name in names)  # type: ignore[return-value]


class ScenarioRuns:
    """Runs the model under each scenario, and writes the sections that show those runs.

    If `scenario` is given, only that one is run. `notes` and `warnings` are for the report's cautions, and
    `notes` also tell of each run that failed.
    """

    def __init__(
        self,
        page: Page,
        stack: Stack,
        scenario: str | None,
        analysis: ModelAnalysis | None,
    ) -> None:
        runner = stack.runner.at_mean
        self._page = page
        self._graph = runner.program.graph
        self._outline = runner.outline
        self._analysis = analysis
        self._typeset = page.for_plots
        self._runs: list[_ScenarioRun] = []
        self.notes: list[SafeString] = []
        pool = hosts(analysis.graph, analysis.infection) if analysis else []
        self.infected = self._compartments_of(analysis.numerics.case_compartments if analysis else [])
        self._susceptible = self._compartments_of(
            [x for x in pool if analysis and x in analysis.infection.susceptible]
        )
        self._stack = stack
        # The names and strata whose values override every scenario.
        self._given: set[str] = set()
        _, above = stack.split(scenario)
        for given, mask in masks_of(above).items():
            self._given.update(strata_named(runner.outline, given, mask))
        self.warnings = analysis.r0_warnings + analysis.withheld if analysis else []
        self.scenarios = [scenario] if scenario else [None, *runner.outline.scenarios][:_MOST_SCENARIOS]
        for name in self.scenarios:
            lead = f"Under the scenario {name}, " if name else "In the run, "
            try:
                run = self._run_scenario(name, *stack.resolve(name))
            except CompartcError as failure:
                self.notes.append(
                    page.message(f"{lead}{failure.diagnostics[0].message}, so it is not shown.")
                )
            else:
                self._runs.append(run)
                fresh = once_each([*self.warnings, *run.warnings])[len(self.warnings) :]
                self.notes += [page.message(f"{lead}{found.message}.") for found in fresh]
                self.warnings += fresh

    def _compartments_of(self, names: Iterable[str]) -> list[str]:
        """Return the compartments that these names or strata belong to, in the spec's order."""
        wholes = {split_element(name)[0] for name in names}
        return [name for name in self._outline.compartments if name in wholes]

    def total_of(self, names: Iterable[str]) -> str:
        """Return the text of a measure that sums these compartments over all their strata."""
        return " + ".join(
            f"sum({show_name(x)})" if x in self._outline.arrays else show_name(x) for x in names
        )

    def _run_scenario(self, scenario: str | None, runner: Runner, values: Values) -> _ScenarioRun:
        outline = self._outline
        rows = fine = runner.run(values, RunOptions(scenario))
        peak = peak_time = r0 = math.nan
        warnings = list(rows.warnings)
        if self._analysis:
            total = self.total_of(self.infected)
            measures = {x: read_measure(runner.program.graph, f"{x}({total})") for x in ("peak", "peak_time")}
            job = SummariesJob(runner, measures | {"R0": ex.R0}, RunOptions(), self._analysis.frozen.time)
            batch = job(Task(0, 1, values))
            peak, peak_time, r0 = (float(column[0]) for column in batch.columns.values())
            warnings += [warning.diagnostic for warning in batch.caveats.values()]
        if not outline.discrete and outline.state_size < 10_000:
            # An outbreak may be over within one step of a long run.
            near = peak_time + np.outer(
                [-1, 0, 1], np.geomspace(1e-5, 1e-2, 40) * (outline.end - outline.start)
            )
            even = np.linspace(outline.start, outline.end, int(np.clip(len(rows.t), _POINTS, 10 * _POINTS)))
            fine = runner.run(
                values,
                RunOptions(scenario, times=np.union1d(even, near[(near > even[0]) & (near < even[-1])])),
            )
        return _ScenarioRun(scenario, rows, fine, peak, peak_time, r0, warnings)

    def _symbol(self, *names: str) -> str:
        """Return an axis label for the total of these names: a formula if that is short, or else words."""
        if len(names) <= 4 and len("".join(self._page.symbols.get(x, x) for x in names)) < 30:
            terms = (("\\Sigma " if x in self._outline.arrays else "") + self._typeset.name(x) for x in names)
            return f"${' + '.join(terms)}$"
        return "infected" if len(names) > 1 else style.wrap(names[0], 20)

    def trajectories(self) -> None:
        """Add the plots over time, and the table of the scenarios."""
        page, outline = self._page, self._outline
        if not self._runs:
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
        caption = "Each compartment and output over time" if outline.outputs else "Each compartment over time"
        if len(names) > _MOST_PANELS:
            caption += f" (the first {_MOST_PANELS})"
        if len(self._runs) > 1:
            caption += " under each scenario"
        if outline.axes:
            caption += ", summed over strata"
        cut = " A curve that would dwarf the others is cut off." if any(ceilings.values()) else ""
        page.figure("trajectories", functools.partial(self._draw_trajectories, ceilings), f"{caption}.{cut}")
        rows = (
            [
                x.label,
                self._changes(x.scenario),
                "" if np.isnan(x.r0) else page.math(page.typeset.number(x.r0, 4)),
                *self._peak(x),
            ]
            for x in self._runs
        )
        if self.infected or len(self._runs) > 1:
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
                        [" All share the given ", page.names(sorted(self._given)), "."]
                        if 0 < len(self._given) < 9
                        else []
                    ),
                ),
                titles,
                rows,
                "lprrr",
            )

    def _changes(self, scenario: str | None) -> SafeString:
        """Return the values that a scenario sets, apart from those that the user's settings override."""
        page = self._page
        settings = self._graph.scenarios.get(scenario or "", ())
        _, values = self._stack.resolve(scenario)
        if scenario and defaults_read(values):
            settings = acting_on(self._graph, scenario, values)
        return SafeString(
            ", ".join(
                page.math(
                    ex.Name(x.target) if isinstance(x.value, ex.ArrayEntry) else x.place,
                    page.markup.sign("="),
                    x.value,
                )
                for x in settings
                if x.target not in self._given
            )
        )

    def _peak(self, run: _ScenarioRun) -> list[str]:
        """Return the table's cells for the height of a run's peak, and for its time or date."""
        if math.isnan(run.peak):
            return ["", ""]
        page = self._page
        dates = dates_of(self._outline, np.rint([run.peak_time]))
        when = page.math(page.typeset.number(run.peak_time, 3)) if dates is None else str(dates[0])[:10]
        return [page.math(page.typeset.number(float(f"{run.peak:.3g}"))), when]

    def _grid(self, figure: Figure, count: int, height: float) -> list[Axes]:
        """Return `count` panels, in up to three columns."""
        columns = {1: 1, 2: 2, 4: 2}.get(count, 3)
        axes = list(
            style.panels(
                figure, math.ceil(count / columns), columns, height * (1.4 if columns == 1 else 1)
            ).flat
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
        """Draw a curve in the style of scenario `k`."""
        label = style.escape(self._runs[k].label)
        ax.plot(x, y, label=label, zorder=3 - k / 100, **style.line_style(k))[0].set_linewidth(1.4)

    def _trajectories_of(self, name: str) -> list[Trajectory]:
        """Return each scenario's trajectory for this column.

        An incidence is counted from row to row, so it keeps the spec's own rows.
        """
        in_rows = name in self._graph.lets and has_incidence(self._graph, self._graph.lets[name].value)
        return [x.rows if in_rows else x.fine for x in self._runs]

    def _ceiling(self, name: str) -> float | None:
        """Return the column's second highest peak over the scenarios if the highest dwarfs it, or else
        None.
        """
        peaks = [np.nan_to_num(_total(run, name), posinf=0).max() for run in self._trajectories_of(name)]
        return None if style.dominant_peak(peaks) is None else sorted(peaks)[-2]

    def _draw_trajectories(self, ceilings: dict[str, float | None], figure: Figure) -> None:
        outline = self._outline
        axes = self._grid(figure, len(ceilings), 1.9)
        for ax, (name, ceiling) in zip(axes, ceilings.items(), strict=True):
            for k, run in enumerate(self._trajectories_of(name)):
                self._line(ax, k, run.t if run.dates is None else run.dates, _total(run, name))
            if ceiling:
                ax.set_ylim(-0.05 * ceiling, 1.3 * ceiling)
            ax.set_ylabel(self._symbol(name), math_fontfamily="stix", fontsize=12)
            ax.set_xlabel("" if outline.first_day else "time")
            ax.margins(x=0)
            _compact(ax, bool(outline.first_day))
        self._legend(figure, axes[0])

    def portraits(self) -> None:
        """Add the phase portraits."""
        if not self._runs:
            return
        self._page.say("The same runs are shown without time.")
        remarks = " The first panel sets the infected against the susceptible." if self._susceptible else ""
        peaks = [_total(x.fine, *self.infected or self._outline.compartments).max() for x in self._runs]
        hidden = style.dominant_peak(peaks)
        if hidden is not None:
            remarks += f" The scenario {self._runs[hidden].label} would dwarf the others, and is left out."
        self._page.figure(
            "portraits",
            functools.partial(self._draw_portraits, hidden),
            f"Each compartment against its rate of change. A dot marks the start.{remarks}",
        )

    def _draw_portraits(self, hidden: int | None, figure: Figure) -> None:
        """Draw the phase portraits of all the runs but the one numbered `hidden`."""
        susceptible = self._susceptible
        # None stands for the panel of the infected against the susceptible.
        names: list[str | None] = [None] if susceptible else []
        names += self._outline.compartments[: 9 - len(names)]
        axes = self._grid(figure, len(names), 2.0)
        for ax, name in zip(axes, names, strict=True):
            for k, (_, _, run, *_) in enumerate(self._runs):
                if k == hidden:
                    continue
                x, y = (
                    (_total(run, *susceptible), _total(run, *self.infected))
                    if name is None
                    else self._with_slope(run, name)
                )
                self._line(ax, k, x, y)
                ax.plot(x[:1], y[:1], "o", color=style.line_style(k)["color"], markersize=4)
            if name is None:
                xlabel = self._symbol(*susceptible).replace("infected", "susceptible")
                ylabel = self._symbol(*self.infected)
            else:
                xlabel = self._symbol(name)
                ylabel = f"$d{xlabel[1:-1]}/dt$" if xlabel.startswith("$") else "rate"
            ax.set_xlabel(xlabel, math_fontfamily="stix", fontsize=12)
            ax.set_ylabel(ylabel, math_fontfamily="stix", fontsize=12)
            _compact(ax, dated=False)
        self._legend(figure, axes[0])

    def _with_slope(self, run: Trajectory, name: str) -> tuple[Vector, Vector]:
        """Return a compartment's total midway between rows, and its difference quotient there.

        The jump that an event makes is no rate, so a quotient far above its neighbours becomes NaN.
        """
        values = _total(run, name)
        slopes = np.diff(values) / np.diff(run.t)
        if any(x.moves or x.assignments for x in self._graph.events) and len(slopes) > 2:
            beside = np.maximum(np.abs(np.append(slopes[1:], 0)), np.abs(np.append(0, slopes[:-1])))
            slopes[1:] = np.where(np.abs(slopes) > 10 * beside, np.nan, slopes)[1:]
        return (values[1:] + values[:-1]) / 2, slopes


def _compact(ax: Axes, dated: bool) -> None:
    """Style a small panel, with few and short tick labels."""
    style.style_axes(ax, dated, most_ticks=5)
    ax.tick_params(labelsize=8.5)
    for axis in (ax.yaxis,) if dated else (ax.xaxis, ax.yaxis):
        style.compact_ticks(axis)
