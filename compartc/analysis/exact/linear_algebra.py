"""Linear algebra in exact arithmetic. A matrix is a list of rows."""

from collections.abc import Iterator

import flint

from compartc.analysis.exact.field import (
    Exact,
    Field,
    Rational,
)
from compartc.language import expressions as ex

RationalMatrix = list[list[Rational]]
FormulaMatrix = list[list[ex.Expr]]


def solve_linear(rows: list[list[Rational]]) -> list[Rational]:
    """Return a solution x by Gauss–Jordan elimination. A row (a, c) stands for a · x + c = 0.

    Earlier rows count first: one that contradicts them is passed over. Unknowns left undetermined are 0.
    """
    count = len(rows[0]) - 1
    solved: dict[int, list[Rational]] = {}  # the pivot row of each column
    for original in rows:
        row = original
        for column, known in solved.items():
            row = _without(row, known, column)
        if sizes := [(len(row[j].top), j) for j in range(count) if row[j]]:
            column = min(sizes)[1]
            row = [entry and entry / row[column] for entry in row]
            solved = {j: _without(known, row, column) for j, known in solved.items()} | {column: row}
    return [-solved[j][-1] if j in solved else rows[0][0].field.zero for j in range(count)]


def _without(row: list[Rational], pivot: list[Rational], column: int) -> list[Rational]:
    """Return the row, less the multiple of the pivot row that clears `column`."""
    multiple = row[column]
    return [a - multiple * b if b else a for a, b in zip(row, pivot, strict=True)] if multiple else row


def rank_factors(field: Field, new: RationalMatrix) -> tuple[RationalMatrix, RationalMatrix]:
    """Return (sources, entries), such that F = entries × sources and no two sources are proportional."""
    sources: RationalMatrix = []
    shares: list[tuple[int, Rational] | None] = []
    for row in new:
        if not any(row):
            shares.append(None)
            continue
        first = next(j for j, entry in enumerate(row) if entry)
        for k, source in enumerate(sources):
            if source[first] and all(
                a * source[first] == b * row[first] for a, b in zip(row, source, strict=True)
            ):
                shares.append((k, row[first] / source[first]))
                break
        else:
            shares.append((len(sources), field.one))
            sources.append(row)
    entries = [
        [share[1] if share and share[0] == k else field.zero for k in range(len(sources))] for share in shares
    ]
    return sources, entries


def solve_m_matrix(matrix: RationalMatrix, right: RationalMatrix) -> RationalMatrix:
    """Return matrix⁻¹ × right, by Gauss–Jordan elimination. An M-matrix needs no pivoting."""
    rows, count = [[*row, *extra] for row, extra in zip(matrix, right, strict=True)], len(matrix)
    for k in range(count):
        rows[k] = [entry and entry / rows[k][k] for entry in rows[k]]
        for i in range(count):
            if i != k and (multiple := rows[i][k]):
                rows[i] = [a - multiple * b if b else a for a, b in zip(rows[i], rows[k], strict=True)]
    return [row[count:] for row in rows]


def null_space(rows: list[list[Exact]]) -> Iterator[list[Exact]]:
    """Yield a basis of the null space of a matrix of rational numbers."""
    reduced, rank = flint.fmpq_mat(rows).rref()
    rows = reduced.tolist()[:rank]
    leading = [next(j for j, entry in enumerate(row) if entry) for row in rows]
    for free in range(reduced.ncols()):
        if free not in leading:
            vector = {j: -row[free] for j, row in zip(leading, rows, strict=True)} | {free: flint.fmpq(1)}
            yield [vector.get(j, flint.fmpq(0)) for j in range(reduced.ncols())]
