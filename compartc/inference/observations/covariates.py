"""Columns of the data that an `observe` reads, such as `tested` in `binomial(tested, p)`."""

from collections.abc import Iterable, Mapping

from compartc.diagnostics import CompartcError
from compartc.diagnostics.options import option
from compartc.inference.observations.columns import DataSource
from compartc.inference.observations.period_formulas import data_columns
from compartc.language import expressions as ex
from compartc.model.distributions import WITH_TRIALS
from compartc.model.graph import Graph, Observation
from compartc.model.summary_states import has_incidence
from compartc.spelling import closest, element_names, listed, split_element
from compartc.tables.series import SeriesRequest
from compartc.tables.table import TextTable


def covariate_names(graph: Graph) -> list[str]:
    """Return the names by which such columns may be known, those for single strata too."""
    names = []
    for item in graph.observations:
        for name in data_columns(graph, *item.arguments):
            names += [title for series in _series_of(graph, item) for title in _titles(name, series)]
    return list(dict.fromkeys(names))


def find_covariates(
    graph: Graph, table: TextTable, data: DataSource, wanted: Mapping[str, SeriesRequest]
) -> dict[tuple[str, str], SeriesRequest]:
    """Return what to read, by the observed series and the name in its formulas.

    Each is read from the same rows as the series. For a stratum, `tested[child]` comes before `tested`.
    """
    covariates = {}
    for item in graph.observations:
        for series in filter(wanted.__contains__, _series_of(graph, item)):
            for name in data_columns(graph, *item.arguments):
                column = _column(table, data, _titles(name, series))
                if column is None:
                    raise _not_found(graph, item, name, table)
                _refuse_periods(graph, item, name, table)
                is_running = column in map(table.column, table.conventions.cumulative)
                adds_up = is_running or _is_trials(graph, item, name)
                if not adds_up and _joins_rows(table, wanted[series]):
                    _check_joining(graph, item, name)
                covariates[series, name] = wanted[series]._replace(column=column, adds_up=adds_up)
    return covariates


def _series_of(graph: Graph, item: Observation) -> list[str]:
    """Return the name of each series that an `observe` describes: one for each stratum."""
    return element_names(item.name, [graph.axes[axis] for axis in item.axes])


def _titles(name: str, series: str) -> list[str]:
    """Return the titles that a series' covariate may have, with the more specific first."""
    labels = split_element(series)[1]
    return [f"{name}[{','.join(labels)}]", name] if labels else [name]


def _column(table: TextTable, data: DataSource, titles: Iterable[str]) -> int | None:
    """Return the position of the first of these titles that the user maps, or the table has."""
    for title in titles:
        if title in data.columns:
            return table.column(data.columns[title])
        if (column := table.find_column(title)) is not None:
            return column
    return None


def _fault(graph: Graph, code: str, item: Observation, name: str, message: str, hint: str) -> CompartcError:
    """Return an error that points at the first use of `name` in the `observe` statement."""
    spans = (x.span for x in graph.nodes(*item.arguments) if isinstance(x, ex.Name) and x.name == name)
    return CompartcError(graph.fault(code, next(spans), message, hint))


def _not_found(graph: Graph, item: Observation, name: str, table: TextTable) -> CompartcError:
    """Return the error for a name that is neither declared nor a column."""
    headers = list(filter(None, table.header.cells))
    hint = f"declare it, as in `param {name} = …`; or give {option('columns', {name: 'HEADER'})}"
    hint += f" with one of {listed(headers)}"
    if match := closest(name, headers):
        hint = f"did you mean the column `{match}`? Write that, or give {option('columns', {name: match})}"
    message = f"`{name}` is not declared, and is no column of `{table.name}`"
    return _fault(graph, "E201", item, name, message, hint)


def _is_trials(graph: Graph, item: Observation, name: str) -> bool:
    """Return whether the column is the number of trials of a binomial, and nothing else. That adds up."""
    first, *others = item.arguments
    is_first = isinstance(first, ex.Name) and first.name == name
    return item.family in WITH_TRIALS and is_first and name not in data_columns(graph, *others)


def _joins_rows(table: TextTable, series: SeriesRequest) -> bool:
    """Return whether rows of one time are added up: by `sum_over`, or as the finer age bands of a stratum."""
    return bool(table.conventions.sum_over) or any(len(labels) > 1 for labels in series.labels.values())


def _check_joining(graph: Graph, item: Observation, name: str) -> None:
    """Refuse a column whose value for a sum of rows is open, even if it is equal in all of them."""
    first, *others = item.arguments
    if item.family in WITH_TRIALS:
        is_trials = name in data_columns(graph, first) and not has_incidence(graph, first)
        is_open = is_trials or name in data_columns(graph, *others[1:])  # after `p` comes the spread
    else:  # the spread of a sum is not that of its terms
        is_open = name in data_columns(graph, *others)
    if is_open:
        message = f"rows are added up, and `observe` reads `{name}` from each row"
        hint = f"fit the rows apart, or give a table with one `{name}` for each sum"
        raise _fault(graph, "E605", item, name, message, hint)


def _refuse_periods(graph: Graph, item: Observation, name: str, table: TextTable) -> None:
    """Refuse the options that make periods of rows, as it is open what becomes of this column."""
    conventions = table.conventions
    for key in ("count", "sum_every"):
        if getattr(conventions, key):
            message = f"{conventions.written(key)} joins rows, and `observe` reads `{name}` from each row"
            hint = f"fit the rows as they are, or give a table with one `{name}` for each joined row"
            raise _fault(graph, "E605", item, name, message, hint)
