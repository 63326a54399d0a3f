"""Linear equations whose coefficients are exact ratios."""

from compartc.analysis.exact.field import Rational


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
