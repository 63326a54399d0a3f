"""Linear algebra in exact arithmetic. A matrix is a list of rows."""

from collections.abc import Iterator

import flint

from compartc.analysis.exact.rational_functions import ExactNumber, FunctionField, RationalFunction
from compartc.language import expressions as ex

RationalMatrix = list[list[RationalFunction]]
FormulaMatrix = list[list[ex.Expr]]


def solve_linear(rows: list[list[RationalFunction]]) -> list[RationalFunction]:
    """Return a solution x by Gauss–Jordan elimination. A row (a, c) stands for a · x + c = 0.

    Earlier rows count first: one that contradicts them is passed over. Unknowns left undetermined are 0.
    """
    count = len(rows[0]) - 1
    solved: dict[int, list[RationalFunction]] = {}  # the pivot row of each column
    for original in rows:
        row = original
        for column, known in solved.items():
            row = _eliminate_column(row, known, column)
        if sizes := [(len(row[j].numerator), j) for j in range(count) if row[j]]:
            column = min(sizes)[1]
            row = [entry and entry / row[column] for entry in row]
            solved = {j: _eliminate_column(known, row, column) for j, known in solved.items()} | {column: row}
    return [-solved[j][-1] if j in solved else rows[0][0].field.zero for j in range(count)]


def _eliminate_column(
    row: list[RationalFunction], pivot: list[RationalFunction], column: int
) -> list[RationalFunction]:
    """Return the row, less the multiple of the pivot row that clears `column`."""
    multiple = row[column]
    return [a - multiple * b if b else a for a, b in zip(row, pivot, strict=True)] if multiple else row


def rank_factors(field: FunctionField, matrix: RationalMatrix) -> tuple[RationalMatrix, RationalMatrix]:
    """Return (R, C) with matrix = C × R, where R keeps one row of each set that are proportional.

    For F, a row of R is one kind of new infection, and its column of C says which compartments that enters.
    """
    distinct_rows: RationalMatrix = []
    # For each row of the matrix: its multiple of one distinct row, by that one's index. A row of 0 has none.
    multiples: list[dict[int, RationalFunction]] = []
    for row in matrix:
        if not any(row):
            multiples.append({})
            continue
        first = next(j for j, entry in enumerate(row) if entry)
        for k, other in enumerate(distinct_rows):
            if other[first] and all(
                a * other[first] == b * row[first] for a, b in zip(row, other, strict=True)
            ):
                multiples.append({k: row[first] / other[first]})
                break
        else:
            multiples.append({len(distinct_rows): field.one})
            distinct_rows.append(row)
    return distinct_rows, [[row.get(k, field.zero) for k in range(len(distinct_rows))] for row in multiples]


def solve_m_matrix(matrix: RationalMatrix, right: RationalMatrix) -> RationalMatrix:
    """Return matrix⁻¹ × right, by Gauss–Jordan elimination. An M-matrix needs no pivoting."""
    rows = [[*row, *extra] for row, extra in zip(matrix, right, strict=True)]
    count = len(matrix)
    for k in range(count):
        rows[k] = [entry and entry / rows[k][k] for entry in rows[k]]
        for i in range(count):
            if i != k and (multiple := rows[i][k]):
                rows[i] = [a - multiple * b if b else a for a, b in zip(rows[i], rows[k], strict=True)]
    return [row[count:] for row in rows]


def null_space(rows: list[list[ExactNumber]]) -> Iterator[list[ExactNumber]]:
    """Yield a basis of the null space of a matrix of rational numbers."""
    reduced, rank = flint.fmpq_mat(rows).rref()
    rows = reduced.tolist()[:rank]
    leading = [next(j for j, entry in enumerate(row) if entry) for row in rows]
    for free in range(reduced.ncols()):
        if free not in leading:
            vector = {j: -row[free] for j, row in zip(leading, rows, strict=True)} | {free: flint.fmpq(1)}
            yield [vector.get(j, flint.fmpq(0)) for j in range(reduced.ncols())]
