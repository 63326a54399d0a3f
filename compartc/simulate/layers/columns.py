"""Matches the columns of a schedule, or of a table of draws, with the parameters of a spec."""

from compartc.codegen.outline import Outline
from compartc.diagnostics import CompartcError, Diagnostic
from compartc.simulate.layers.settings import SettableNames
from compartc.spelling import canonical, split_element
from compartc.tables.numbers import is_number
from compartc.tables.table import TextTable


def parameter_for(settable: SettableNames, table: TextTable, column: int, title: str) -> str | None:
    """Return the parameter or stratum that `title` names, as the spec spells it; or None for text.

    The table gains a note if the column is passed over, or if it matches only when case is ignored.
    A column of numbers that matches nothing is an error, as it is likely misspelt. So is one of labels.
    """
    try:
        return settable.spelling(title)
    except CompartcError as failure:
        fault = failure.diagnostics[0]
    place = table.place(table.header, column)
    matches = matches_ignoring_case(settable, title)
    if len(matches) == 1:
        message = f"the column `{title}` is taken for `{matches[0]}`"
        table.notes.append(Diagnostic("W508", message, "write it as the spec does", place))
        return matches[0]
    _refuse_labels(settable.outline, table, column, title)
    if not any(is_number(cell) for cell in table.cells(column)):
        message = f"the column `{table.title(column)}` holds no numbers, and is passed over"
        table.notes.append(Diagnostic("W508", message, "only columns for parameters are read", place))
        return None
    raise table.fault(table.header, column, fault.message, fault.hint or "remove this column")


def _refuse_labels(outline: Outline, table: TextTable, column: int, title: str) -> None:
    """Refuse a column that says which stratum or scenario a row is for: without it, each is for all."""
    cells = {_casefolded(cell) for cell in table.cells(column) if cell}
    for axis, labels in outline.axes.items():
        if _casefolded(title) == _casefolded(axis) or not cells.isdisjoint(map(_casefolded, labels)):
            arrays = [x for x in outline.parameters if axis in outline.arrays.get(x, ())]
            example = f", such as `{outline.strata(arrays[0])[0]}`" if arrays else ""
            message = f"`{title}` holds labels of `{axis}`, but here a row is for all strata"
            hint = f"give each stratum a column{example}; if these are only remarks, remove them"
            raise table.fault(table.header, column, message, hint)
    if _casefolded(title) == "scenario" and len(cells) > 1:
        message = "the rows are for different scenarios"
        raise table.fault(table.header, column, message, "give each scenario a file of its own")


def matches_ignoring_case(settable: SettableNames, title: str) -> list[str]:
    """Return the parameters, compartments and strata that differ from `title` in letter case at most."""
    whole, labels = split_element(title)
    names = [name for key, name in settable.names.items() if _casefolded(key) == _casefolded(whole)]
    if not labels:
        return names
    strata = [stratum for name in names for stratum in settable.outline.strata(name)]
    wanted = _casefolded(f"{whole}[{','.join(labels)}]")
    return [stratum for stratum in strata if _casefolded(stratum) == wanted]


def _casefolded(text: str) -> str:
    return canonical(text).casefold()
