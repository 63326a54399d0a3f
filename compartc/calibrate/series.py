"""What a fit compares: each series of data, with the formulas of its distribution."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from compartc.calibrate.columns import Data, Tied, in_strata, matching, tie
from compartc.calibrate.families import FAMILIES
from compartc.diagnostics import Diagnostic, Findings, Source, error
from compartc.language import expressions as ex
from compartc.language.parser import parse_expression
from compartc.model.checking.scope import Scope
from compartc.model.graph import Graph
from compartc.model.measured import has_incidence, with_outputs
from compartc.model.variability import REPORTED
from compartc.simulate.arguments import to_number
from compartc.simulate.runner import Runner
from compartc.simulate.trajectory import Vector
from compartc.spelling import counted as number_of
from compartc.spelling import did_you_mean, element_names, listed, split_element
from compartc.tables.clock import date_columns
from compartc.tables.counts import never_falls
from compartc.tables.numbers import is_number
from compartc.tables.series import COUNT, LEVEL
from compartc.tables.table import Table

SQUARES = "least squares"


class Target(NamedTuple):
    """The arguments are formulas on these axes, of which one stratum is meant."""

    family: str
    arguments: tuple[ex.Expr, ...]
    axes: tuple[str, ...] = ()
    stratum: int = 0


@dataclasses.dataclass(frozen=True)
class Series:
    name: str
    header: str
    family: str
    # Where its arguments are among the outputs, and which stratum of them.
    outputs: tuple[int, ...]
    stratum: int
    t: Vector
    values: Vector
    # When the count that ends at each time began, if it is an `incidence`.
    began: Vector | None
    # Whether it is an `incidence` whose values could be running totals.
    never_falls: bool = False

    def rows(self, are_kept: Any) -> "Series":
        began = None if self.began is None else self.began[are_kept]
        return dataclasses.replace(self, t=self.t[are_kept], values=self.values[are_kept], began=began)


class Period(NamedTuple):
    """The time that a count covers, and that the first does.

    Infinity is all since the row before, or the start.
    """

    length: float = np.inf
    first: float = np.inf


class Comparison(NamedTuple):
    runner: Runner
    # The ways in which the data can be read, each with its meaning. There are two where the gaps leave it
    # open.
    readings: dict[str, list[Series]]
    is_squares: bool
    warnings: list[Diagnostic]


def read_curve(graph: Graph, text: str) -> ex.Expr:
    """An array's name is its total."""
    findings = Findings(Source("<column>", f"sum({text})" if graph.axes_of(text) else text))
    formula = Scope.of(graph, findings).checked(parse_expression(findings), REPORTED, "a column")
    findings.raise_errors()
    return formula


def with_formulas(runner: Runner, formulas: list[Any]) -> Runner:
    """Its outputs are these formulas, each with its axes."""
    return runner.derived(repr(formulas), functools.partial(with_outputs, runner.program.graph, formulas))


def compare(runner: Runner, data: Data, least_squares: bool, period: Any) -> Comparison:
    graph, outline = runner.program.graph, runner.outline
    observed = {
        name: Target(item.family, item.arguments, item.axes, k)
        for item in graph.observations
        for k, name in enumerate(element_names(item.name, [graph.axes[axis] for axis in item.axes]))
    }
    data = data.of_model(outline)
    data = data._replace(columns={_spelt(name): header for name, header in data.columns.items()})
    arrays = {item.name: item.axes for item in graph.observations if item.axes}
    curves = [name for name in data.named if name not in observed and name not in arrays]
    if curves and len(curves) < len(data.named) and not least_squares:
        message = f"`{curves[0]}` has no `observe` statement, and the other columns have"
        raise error(
            "E504", message, did_you_mean(curves[0], observed, "give it one, or fit all by least squares")
        )
    names = [*outline.compartments, *outline.outputs]
    strata = (x for name in names for x in outline.strata(name) if x != name)
    known = [] if curves else [*arrays, *observed] or [*names, *strata]
    table = data.table(known)
    places = matching(table, data, known if observed or not data.named else [])
    if not places and table.made_column is not None and len(graph.observations) == 1:
        places = {known[0]: table.made_column}
    wanted = in_strata(table, data, places, outline, {**outline.arrays, **arrays})
    for name in (name for name in arrays if name in wanted):
        if len(wanted) == 1 or name in data.named:
            message = f"`{name}` is observed by {listed(arrays[name])}, and the table has no such labels"
            raise error("E503", message, table.asking_for(arrays[name][0]))
        del wanted[name]
    if not wanted:
        raise _no_column(table, known)
    targets = {name: observed.get(name) or Target(SQUARES, (_curve(graph, name),)) for name in wanted}
    formulas = list(dict.fromkeys((x, target.axes) for target in targets.values() for x in target.arguments))
    runner = with_formulas(runner, formulas)
    is_squares = least_squares or bool(curves) or not observed
    counted = [name for name, target in targets.items() if has_incidence(graph, *target.arguments)]
    wanted = {name: x._replace(kind=COUNT if name in counted else LEVEL) for name, x in wanted.items()}
    tied = tie(table, data, wanted, outline)
    targets, counted = {x: targets[x] for x in tied.series}, [x for x in counted if x in tied.series]
    maker = SeriesMaker(runner, tied, data, is_squares)
    unused = [x for k, x in enumerate(table.header.cells) if x and k not in (*places.values(), *tied.keys)]
    unseen = [x for x in known if x in observed and x not in wanted and split_element(x)[0] not in places]
    if unused and unseen:
        message = f"no column was found for {listed(unseen)}, and {listed(unused)} is not used"
        maker.warnings.append(
            Diagnostic("W601", message, f"if they belong together, give `--column {unseen[0]}={unused[0]}`")
        )
    if period is not None and not counted:
        raise error("E505", "`period` is given, but no series is an `incidence`", "leave it out")
    readings = {
        meaning: [
            maker.series(name, target, formulas, choice if name in counted else None)
            for name, target in targets.items()
        ]
        for meaning, choice in maker.periods(period, counted).items()
    }
    return Comparison(runner, readings, is_squares, list(dict.fromkeys(table.warnings + maker.warnings)))


def best_reading(heights: dict[str, float]) -> tuple[str, list[Diagnostic]]:
    """From the highest log-likelihood under each."""
    best = max(heights, key=heights.__getitem__)
    told = ", ".join(f"{x:.6g} for `{k}`" for k, x in heights.items())
    message = (
        "the rows have gaps or are uneven, so it is open what time a count covers: "
        f"`{best}` fits best (log-likelihood {told})"
    )
    hint = (
        "give `--period previous` if a count is all since the row "
        "before, or else its length, such as `--period 1`"
    )
    return best, [Diagnostic("W601", message, hint)] * (len(heights) > 1)


def _curve(graph: Graph, name: str) -> ex.Expr:
    """Also of a stratum whose label is no name, as `I[0-4]` is."""
    whole, labels = split_element(name)
    axes = [graph.axes[axis] for axis in graph.axes_of(whole)]
    if len(axes) == len(labels) > 0 and all(x in axis for x, axis in zip(labels, axes, strict=True)):
        written = (x if x.isidentifier() or x.isdecimal() else f'"{x}"' for x in labels)
        name = f"{whole}[{', '.join(written)}]"
    return read_curve(graph, name)


def _no_column(table: Table, known: list[str]) -> Exception:
    titles = table.header.cells
    filled = [x for k, x in enumerate(titles) if x and any(is_number(row.cells[k]) for row in table.rows)]
    example = next(
        (x for x in (*(x for x in filled if known[0].lower() in x.lower()), *filled[-1:])), "HEADER"
    )
    hint = table.asking_for(known[0], example)
    for k in [k for k in date_columns(table) if len(table.cells(k)) < len(table.rows)][
        : table.made_column is None
    ]:
        hint += f"; or if each row is one case, give `--count {titles[k]}`"
    return error("E503", f"`{table.name}` has no column named {listed(known)}", hint)


def _spelt(text: str) -> str:
    name, labels = split_element(text)
    return (
        f"{name}[{','.join(labels)}]"
        if labels and name.isidentifier() and "]" not in "".join(labels)
        else text.strip()
    )


def _even_step(t: Vector) -> float | None:
    steps = np.diff(t)
    return float(steps.mean()) if len(steps) and np.ptp(steps) <= 1e-6 * steps.max() else None


class SeriesMaker:
    def __init__(self, runner: Runner, tied: Tied, data: Data, is_squares: bool) -> None:
        self._outline, self._tied, self._is_squares = runner.outline, tied, is_squares
        self._inside = data.window(runner.outline, tied.t)
        self.warnings: list[Diagnostic] = []
        self._is_given = False

    def _step(self, name: str) -> float | None:
        """Between its own values, or else between the table's rows, if that is always the same."""
        return _even_step(self._tied.t[~np.isnan(self._tied.series[name].values)]) or _even_step(self._tied.t)

    def periods(self, period: Any, counted: list[str]) -> dict[str, Period]:
        """What a count may cover, by its meaning."""
        self._is_given = period is not None
        if period is not None:
            if (
                length := np.inf if period == "previous" else to_number(period, "`period`", self._outline)
            ) <= 0:
                raise error(
                    "E505", f"`period` is {length:g}", "give the time that each count covers, or `previous`"
                )
            return {str(period): Period(length)}
        steps, series = np.diff(self._tied.t), self._tied.series
        unknown = [x for x in counted if (np.isnan(series[x].began) & ~np.isnan(series[x].values)).any()]
        if all(map(self._step, unknown)) or len(steps) == 0:
            return {"": Period()}
        is_gapped = np.allclose(steps / steps.min(), np.rint(steps / steps.min()))
        found = {"previous": Period()} | ({f"{steps.min():g}": Period(steps.min())} if is_gapped else {})
        if self._tied.t[0] - self._outline.start > steps.max():
            usual = float(np.median(steps))
            found[f"previous, and {usual:g} for the first row"] = Period(np.inf, usual)
        return found

    def series(self, name: str, target: Target, formulas: list[Any], period: Period | None) -> Series:
        tied, start = self._tied, self._outline.start
        t, stated, values, began = *tied.series[name][:3], None
        kept = self._inside & ~np.isnan(values)
        if (kept & (t < start)).any():
            hint = (
                f"start the spec's `time` earlier, or leave such rows out: in a fit, with `--from {start:g}`"
            )
            raise self._fault(
                name, kept & (t < start), f"this row lies before the model's start, at t = {start:g}", hint
            )
        if period is not None:
            length = period.length if self._is_given else self._step(name) or period.length
            began = (
                t - length if length < np.inf else np.maximum(np.append(t[0] - period.first, t[:-1]), start)
            )
            began = began if self._is_given else np.where(np.isnan(stated), began, stated)
            if (early := kept & ((began < start - 1e-9 * (t - began)) | (t == start))).any():
                message = (
                    f"{early.sum()} of the counts of `{name}` began before "
                    f"the model's start, and {'is' if early.sum() == 1 else 'are'} left out"
                )
                self.warnings.append(
                    Diagnostic("W601", message, "to use them, start the spec's `time` earlier")
                )
            kept &= ~early
            if not self._is_squares and FAMILIES[target.family].least >= 0:
                kept &= ~self._corrections(name, kept & (values < 0))
            began = np.maximum(began[kept], start)
        if not kept.any():
            raise error(
                "E505",
                f"no value of `{name}` is left to fit",
                "widen `from` and `until`, or leave this column out",
            )
        if not self._is_squares:
            self._check_support(name, target.family, kept)
        is_suspect = began is not None and tied.places[name] not in tied.made and never_falls(values[kept])
        outputs = tuple(formulas.index((argument, target.axes)) for argument in target.arguments)
        return Series(
            name,
            tied.table.header.cells[tied.places[name]],
            target.family,
            outputs,
            target.stratum,
            t[kept],
            values[kept],
            began,
            is_suspect,
        )

    def _corrections(self, name: str, are_negative: Any) -> Any:
        if are_negative.any():
            tied = self._tied
            message = (
                f"`{name}` has {number_of(are_negative.sum(), 'negative count')}, which the fit leaves out"
            )
            hint = (
                "the counts that it corrects stay too high; in sums, "
                "as with `--sum-every 7`, it is set against them"
            )
            row = tied.series[name].rows[are_negative.argmax()]
            self.warnings.append(
                Diagnostic("W601", message, hint, row and tied.table.place(row, tied.places[name]))
            )
        return are_negative

    def _check_support(self, name: str, family: str, kept: Any) -> None:
        values = self._tied.series[name].values
        if (impossible := kept & (values < FAMILIES[family].least)).any():
            hint = "empty the cell, or observe this column with `normal`"
            raise self._fault(name, impossible, f"`{family}` cannot give {values[impossible][0]:g}", hint)
        if FAMILIES[family].is_counted and (values[kept] % 1).any():
            message = f"`{name}` is observed as counts, but has fractions, so its intervals may be far off"
            self.warnings.append(
                Diagnostic("W601", message, "give raw counts, not shares or running means; or use `normal`")
            )

    def _fault(self, name: str, where: Any, message: str, hint: str) -> Exception:
        row = self._tied.series[name].rows[where.argmax()] or self._tied.table.header
        return self._tied.table.fault(row, self._tied.places[name], message, hint)
