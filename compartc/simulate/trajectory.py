"""The results of one run, and their forms as curves, tables and JSON."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc.codegen.outline import Outline
from compartc.diagnostics import Diagnostic, as_dicts
from compartc.model.hidden_parameters import is_hidden
from compartc.simulate.provenance import provenance
from compartc.simulate.times import dates_of
from compartc.simulate.values import Values, in_stratum
from compartc.spelling import canonical, did_you_mean, split_element
from compartc.tables.writer import free_title

Vector = NDArray[np.floating[Any]]


def part_of(outline: Outline, name: str, rows: Vector) -> Vector:
    """Return a compartment out of states, or a parameter out of `p`.

    The last axis of `rows` is replaced by an axis for each of the name's indices.
    """
    span = outline.slices[name]
    if name not in outline.arrays:
        return rows[..., span.start]
    return rows[..., span].reshape(*rows.shape[:-1], *outline.shape(name))


def parameters_in(outline: Outline, p: Vector) -> dict[str, Any]:
    """Return the parameters in `p` by name, without the hidden ones. Arrays are copies."""
    parts = {name: part_of(outline, name, p) for name in outline.parameters if not is_hidden(name)}
    return {name: part.copy() if part.ndim else float(part) for name, part in parts.items()}


def find_column(outline: Outline, text: str) -> tuple[str, tuple[int, ...]]:
    """Return the compartment or output that `text` names, and the indices of its stratum or ().

    Raise KeyError, with a hint, if there is none.
    """
    if text in outline.compartments or text in outline.outputs:
        return text, ()
    name, labels = split_element(str(text))
    known = {canonical(title): title for title in (*outline.compartments, *outline.outputs)}
    if title_in_spec := known.get(canonical(name)):
        return title_in_spec, outline.position(title_in_spec, labels) if labels else ()
    hint = did_you_mean(name, known.values())
    if name in outline.formulas:
        hint = "declare it with `output` to make it one"
    raise KeyError(f"the results have no column `{name}`: {hint}")


class Trajectory:
    """One run: its times `t`, the solver's `rows`, its outputs, and what it was made from.

    `values` are those that were given, and `p` is the whole vector of parameters at the start.
    """

    __slots__ = (
        "has_counts",
        "outline",
        "outputs",
        "p",
        "rows",
        "scenario",
        "seed",
        "t",
        "values",
        "warnings",
    )

    def __init__(
        self,
        outline: Outline,
        scenario: str | None,
        seed: int | None,
        values: Values,
        t: Vector,
        p: Vector,
        rows: Vector,
        outputs: list[Vector],
        warnings: list[Diagnostic],
        has_counts: bool,
    ) -> None:
        self.has_counts = has_counts
        self.outline, self.scenario, self.seed, self.warnings = outline, scenario, seed, warnings
        self.values, self.t, self.p, self.rows, self.outputs = values, t, p, rows, outputs

    @property
    def names(self) -> list[str]:
        return [*self.outline.compartments, *self.outline.outputs]

    @property
    def dates(self) -> NDArray[np.datetime64] | None:
        return dates_of(self.outline, self.t)

    def column(self, name: str) -> Any:
        """Return a whole compartment or output with the times first, one stratum of it, `t` or `date`."""
        if name in self.outline.compartments:
            return part_of(self.outline, name, self.rows)
        if name == "t":
            return self.t
        if name == "date" and self.outline.first_day:
            return self.dates
        whole, stratum = find_column(self.outline, name)
        if whole in self.outline.outputs:
            return in_stratum(self.outputs[self.outline.outputs.index(whole)], stratum)
        return in_stratum(part_of(self.outline, whole, self.rows), stratum)

    def curves(self, names: Iterable[str], strata: bool) -> dict[str, Vector]:
        """Return a series for each stratum of these columns; or without `strata`, for each one's total."""
        return curves_of(self.outline, {name: self.column(name) for name in names}, strata)

    def columns(self) -> dict[str, Any]:
        """Return the whole run as a table, with a column for each stratum."""
        return table_of(
            self.outline, self.t, {name: self.column(name) for name in self.names}, self.has_counts
        )

    def json_fields(self) -> dict[str, Any]:
        return heading_of(self.outline, self.scenario, self.seed, self.values, self.p, self.warnings)


def heading_of(
    outline: Outline,
    scenario: str | None,
    seed: int | None,
    values: Values,
    p: Vector,
    warnings: Iterable[Diagnostic],
) -> dict[str, Any]:
    """Return what a run's JSON holds beside the columns."""
    parameters = parameters_in(outline, p)
    return {
        "model": outline.name,
        "scenario": scenario,
        "seed": seed,
        "parameters": parameters,
        "provenance": provenance(outline, scenario, values, parameters),
        "warnings": as_dicts(outline.warnings, warnings),
    }


def curves_of(outline: Outline, columns: Mapping[str, Vector], strata: bool) -> dict[str, Vector]:
    """Return each stratum of the arrays among the columns, or else their totals.

    Strata are the last axes of a column.
    """
    curves: dict[str, Vector] = {}
    for name, column in columns.items():
        whole, stratum = find_column(outline, name)
        rank = len(outline.shape(whole))
        if stratum or not rank:
            curves[name] = column
            continue
        parts = column.reshape(*column.shape[:-rank], outline.size([whole]))
        if strata:
            curves |= zip(outline.strata(whole), np.moveaxis(parts, -1, 0), strict=True)
        else:
            curves[f"total {name}"] = parts.sum(axis=-1)
    return curves


def time_columns(outline: Outline, t: Vector) -> dict[str, Any]:
    """Return the column `t`, and also `date` if the spec has a first day."""
    dates = dates_of(outline, t)
    return {"t": t} if dates is None else {"t": t, "date": dates}


def table_of(outline: Outline, t: Vector, columns: Mapping[str, Vector], counts: bool) -> dict[str, Any]:
    """Return a table with a column for each stratum, and a row for each time of each member.

    With `counts`, the compartments are integers, unless one of their values is not finite.
    """
    typed: dict[str, Any] = {
        name: column.astype(np.int64)
        if counts and name in outline.compartments and np.isfinite(column).all()
        else column
        for name, column in columns.items()
    }
    curves = {name: curve.ravel() for name, curve in curves_of(outline, typed, strata=True).items()}
    members = len(next(iter(curves.values()))) // len(t)
    return {name: np.tile(column, members) for name, column in time_columns(outline, t).items()} | curves


def table_of_runs(
    outline: Outline, t: Vector, columns: Mapping[str, Vector], first: int, counts: bool
) -> dict[str, Any]:
    """Return `table_of` with a first column that numbers the runs. The first of these is `first + 1`."""
    table = table_of(outline, t, columns, counts)
    return {free_title("run", table): first + 1 + np.arange(len(table["t"])) // len(t)} | table
