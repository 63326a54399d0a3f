"""What a fit compares: which columns of the data, with which formulas of the model."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic, Findings, Source, error
from compartc.diagnostics.options import option
from compartc.inference.observations.alike_warnings import merged
from compartc.inference.observations.columns import (
    AlignedColumns,
    DataSource,
    align_columns,
    in_strata,
    match_columns,
)
from compartc.inference.observations.covariates import covariate_names, find_covariates
from compartc.inference.observations.formulas import ObservationModel
from compartc.inference.observations.period_formulas import Outputs
from compartc.inference.observations.series import OVER_EMPTY_CELLS, SQUARES, ObservedSeries, SeriesMaker
from compartc.inference.observations.several_tables import TablePart, in_several_tables, stem_of, tables_of
from compartc.inference.observations.totals import totals_among_strata
from compartc.inference.observations.version_notes import revision_warnings
from compartc.inference.observations.weekdays import check_rows
from compartc.language import expressions as ex
from compartc.language.parser import parse_expression
from compartc.model.checking.scope import Scope
from compartc.model.dependencies import REPORTED
from compartc.model.graph import Graph
from compartc.model.summary_states import has_incidence, with_outputs
from compartc.simulate.runner import Runner
from compartc.spelling import did_you_mean, element_names, listed, split_element
from compartc.tables.numbers import is_number
from compartc.tables.series import COUNT, LEVEL
from compartc.tables.table import TextTable
from compartc.tables.time_columns import date_columns


class ObservedData(NamedTuple):
    """The observed series, and a runner whose outputs are the formulas that they need."""

    runner: Runner
    # The series under each way to read the data, by the words that describe it. There are several where
    # gaps leave it open what time a count covers.
    readings: dict[str, list[ObservedSeries]]
    is_squares: bool
    warnings: list[Diagnostic]


def read_curve(graph: Graph, text: str) -> ex.Expr:
    """Parse and check the formula that a column is compared with. An array's name is its total."""
    findings = Findings(Source("<column>", f"sum({text})" if graph.axes_of(text) else text))
    formula = Scope.of(graph, findings).checked(parse_expression(findings), REPORTED, "a column")
    findings.raise_errors()
    return ex.unplaced(formula)


def with_formulas(runner: Runner, formulas: list[Any]) -> Runner:
    """Return a runner whose outputs are these pairs of a formula and its axes."""
    return runner.derived(repr(formulas), functools.partial(with_outputs, runner.program.graph, formulas))


def compare(
    runner: Runner, data: DataSource, least_squares: bool, period: Any, also: Sequence[Any] = ()
) -> ObservedData:
    """Match the columns of the data to the model, and return the series that a fit compares it with.

    A column belongs to an `observe`, or else to a curve, such as a compartment, which is fitted by least
    squares. `also` are pairs of a formula and its axes, which become the runner's last outputs.
    """
    graph, outline = runner.program.graph, runner.outline
    data = data._replace(columns={_spelt(name): header for name, header in data.columns.items()})
    titles = [item.name for item in graph.observations] or [*outline.compartments, *outline.outputs]
    parts = tables_of(data, titles, shared=[*outline.axes, *covariate_names(graph)])
    outputs: Outputs = []
    tables = []
    for part in parts:
        with part.named_in_errors():
            tables.append(_compare_table(runner, part, least_squares, period, outputs))
    if period is not None and all(x.began is None for table in tables for x in table.series):
        raise error("E505", f"{option('period')} is given, but no series is an `incidence`", "leave it out")
    _check_together(tables)
    readings = _joint_readings(tables)
    check_rows(graph, readings.values())
    warnings = merged([table.part.naming(x) for table in tables for x in table.warnings] + _unmatched(tables))
    warnings += revision_warnings(next(iter(readings.values())))
    return ObservedData(with_formulas(runner, [*outputs, *also]), readings, tables[0].is_squares, warnings)


class _ComparedTable(NamedTuple):
    """The series of one table under each reading, as in `ObservedData`."""

    part: TablePart
    readings: dict[str, list[ObservedSeries]]
    is_squares: bool
    warnings: list[Diagnostic]
    # The headers that were not used, and the observed series that it has no column for.
    unused: list[str]
    unseen: list[str]

    @property
    def series(self) -> list[ObservedSeries]:
        return next(iter(self.readings.values()))


def _check_together(tables: list[_ComparedTable]) -> None:
    """Refuse a series that several tables have, and tables of which only some are fitted by least squares."""
    holders: dict[str, TablePart] = {}
    for table in tables:
        for item in table.series:
            if holders.setdefault(item.name, table.part) is not table.part:
                is_stratum = item.header != item.name and "[" not in item.header
                name = split_element(item.name)[0] if is_stratum else item.name
                raise in_several_tables([holders[item.name], table.part], name, item.header)
    if len({table.is_squares for table in tables}) > 1:
        curve = next(table.series[0].name for table in tables if table.is_squares)
        message = f"`{curve}` has no `observe` statement, and the other columns have"
        raise error("E504", message, "give it one, or fit all by least squares")


def _joint_readings(tables: list[_ComparedTable]) -> dict[str, list[ObservedSeries]]:
    """Return the series of all tables, under each combination of their readings."""
    if len(tables) == 1:
        return tables[0].readings
    readings = {}
    for meanings in itertools.product(*(table.readings for table in tables)):
        pairs = list(zip(tables, meanings, strict=True))
        words = "; ".join(f"{table.part.label}: {x}" for table, x in pairs if len(table.readings) > 1)
        readings[words] = [item for table, x in pairs for item in table.readings[x]]
    return readings


def _unmatched(tables: list[_ComparedTable]) -> list[Diagnostic]:
    """Warn if an observed series is in none of the tables, while some column is not used."""
    unused = list(dict.fromkeys(header for table in tables for header in table.unused))
    unseen = [name for name in tables[0].unseen if all(name in table.unseen for table in tables)]
    if not (unused and unseen):
        return []
    message = f"no column was found for {listed(unseen)}, and {listed(unused)} is not used"
    hint = f"if they belong together, give {option('columns', {unseen[0]: unused[0]})}"
    return [Diagnostic("W601", message, hint)]


def _compare_table(
    runner: Runner, part: TablePart, least_squares: bool, period: Any, outputs: Outputs
) -> _ComparedTable:
    """Return the series of one table, and add the formulas that they need to `outputs`."""
    graph, outline = runner.program.graph, runner.outline
    observed = {
        name: ObservationModel(item.family, item.arguments, item.axes, k)
        for item in graph.observations
        for k, name in enumerate(element_names(item.name, [graph.axes[axis] for axis in item.axes]))
    }
    data = part.data.of_model(outline)
    covariates = covariate_names(graph)
    all_data = data
    data = data._replace(columns={x: header for x, header in data.columns.items() if x not in covariates})
    arrays = {item.name: item.axes for item in graph.observations if item.axes}
    curves = [name for name in data.named if name not in observed and name not in arrays]
    if curves and len(curves) < len(data.named) and not least_squares:
        message = f"`{curves[0]}` has no `observe` statement, and the other columns have"
        raise error(
            "E504", message, did_you_mean(curves[0], observed, "give it one, or fit all by least squares")
        )
    names = [*outline.compartments, *outline.outputs]
    strata = (x for name in names for x in outline.strata(name) if x != name)
    # The titles by which a column is matched without the user's help.
    known = [] if curves else ([*arrays, *observed] or [*names, *strata])
    table = all_data.table([*known, *covariates])
    free = [x for x in known if part.elsewhere.isdisjoint((x, split_element(x)[0]))]
    places = match_columns(table, data, free if observed or not data.named else [])
    if not places and table.made_column is not None:
        if len(graph.observations) == 1:
            places = {known[0]: table.made_column}
        elif stem_of(part) in free:
            places = {stem_of(part): table.made_column}
    wanted = in_strata(table, data, places, outline, {**outline.arrays, **arrays})
    for name in arrays:
        if name not in wanted:
            continue
        if len(wanted) == 1 or name in data.named:
            message = f"`{name}` is observed by {listed(arrays[name])}, and the table has no such labels"
            raise error("E503", message, table.asking_for(arrays[name][0]))
        del wanted[name]
    if not wanted:
        raise _no_column(table, free or known)
    targets = {
        name: observed.get(name) or ObservationModel(SQUARES, (_curve(graph, name),)) for name in wanted
    }
    is_squares = least_squares or bool(curves) or not observed
    counted = [name for name, target in targets.items() if has_incidence(graph, *target.arguments)]
    wanted = {name: x._replace(kind=COUNT if name in counted else LEVEL) for name, x in wanted.items()}
    wanted_covariates = find_covariates(graph, table, all_data, wanted)
    aligned = align_columns(
        table, data, wanted, outline, wanted_covariates, since_previous=period == "previous"
    )
    targets = {x: targets[x] for x in aligned.series}
    counted = [x for x in counted if x in aligned.series]
    maker = SeriesMaker(runner, aligned, data, is_squares, outputs)
    unused = [x for k, x in enumerate(table.header.cells) if x and k not in (*places.values(), *aligned.keys)]
    unseen = [x for x in known if x in observed and x not in wanted and split_element(x)[0] not in places]
    readings = {
        meaning: [
            maker.series(name, target, choice if name in counted else None)
            for name, target in targets.items()
        ]
        for meaning, choice in maker.periods(period, counted).items()
    }
    warnings = table.warnings + maker.warnings + _span_of_rows(outline, aligned)
    warnings += totals_among_strata(aligned.values)
    return _ComparedTable(part, readings, is_squares, warnings, unused, unseen)


def _span_of_rows(outline: Outline, aligned: AlignedColumns) -> list[Diagnostic]:
    """Warn of a spec with dates whose `time` has about one unit for each week or month of the data."""
    span, days = outline.end - outline.start, aligned.t[-1] - outline.start
    if (
        not outline.first_day
        or aligned.row_spacing < 7
        or not 2 * span < days < 1.5 * span * aligned.row_spacing
    ):
        return []
    message = (
        f"with `from DATE` every rate is per day, and the spec's time spans {span:g} days; "
        f"but the data span {days:g}, in rows {aligned.row_spacing:g} apart"
    )
    hint = (
        f"if its rates are for {aligned.row_spacing:g} days, divide each by that; "
        "and end `time` after the data"
    )
    return [Diagnostic("W612", message, hint)]


def best_reading(log_likelihoods: dict[str, float]) -> tuple[str, list[Diagnostic]]:
    """Return the reading with the highest log-likelihood, and a warning if there was a choice."""
    best = max(log_likelihoods, key=log_likelihoods.__getitem__)
    if len(log_likelihoods) == 1:
        return best, []
    told = ", ".join(f"{x:.6g} for `{k}`" for k, x in log_likelihoods.items())
    message = (
        "the rows have gaps or are uneven, so it is open what time a count covers: "
        f"`{best}` fits best (log-likelihood {told})"
    )
    hint = (
        f"give {option('period', 'previous')} if a count is all since the row "
        f"before, or else its length, such as {option('period', 1)}"
    )
    if any(OVER_EMPTY_CELLS in meaning for meaning in log_likelihoods):
        hint = (
            "if a count takes in the empty cells before it, "
            f"remove their rows and give {option('period', 'previous')}; "
            f"or else give its length, such as {option('period', 1)}"
        )
    return best, [Diagnostic("W601", message, hint)]


def _curve(graph: Graph, name: str) -> ex.Expr:
    """Return the formula of a column's name, also for a stratum whose label is no name, as `I[0-4]`."""
    whole, labels = split_element(name)
    axes = [graph.axes[axis] for axis in graph.axes_of(whole)]
    if len(axes) == len(labels) > 0 and all(x in axis for x, axis in zip(labels, axes, strict=True)):
        written = (x if x.isidentifier() or x.isdecimal() else f'"{x}"' for x in labels)
        name = f"{whole}[{', '.join(written)}]"
    return read_curve(graph, name)


def _no_column(table: TextTable, known: list[str]) -> Exception:
    """Return the error for a table in which none of the `known` names is a column."""
    titles = table.header.cells
    filled = [x for k, x in enumerate(titles) if x and any(is_number(row.cells[k]) for row in table.rows)]
    similar = [x for x in filled if known[0].lower() in x.lower()]
    if similar:
        example = similar[0]
    elif filled:
        example = filled[-1]
    else:
        example = "HEADER"
    hint = table.asking_for(known[0], example)
    dated = [k for k in date_columns(table) if len(table.cells(k)) < len(table.rows)]
    if dated and table.made_column is None:
        hint += f"; or if each row is one case, give {option('count', titles[dated[0]])}"
    return error("E503", f"`{table.name}` has no column named {listed(known)}", hint)


def _spelt(text: str) -> str:
    """Return a name without stray spaces, so that `I[a, b]` is `I[a,b]`."""
    name, labels = split_element(text)
    return (
        f"{name}[{','.join(labels)}]"
        if labels and name.isidentifier() and "]" not in "".join(labels)
        else text.strip()
    )
