"""Linear equations whose coefficients are exact ratios."""

from compartc.analysis.exact.field import Rational


def solve_linear(rows: list[list[Rational]]) -> list[Rational]:
    """Each row holds the coefficients and then a constant, which add up to 0.

    Earlier rows count first: one that contradicts them is passed over. Unknowns left open are 0.
    """
    count, solved = len(rows[0]) - 1, dict[int, list[Rational]]()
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
    multiple = row[column]
    return [a - multiple * b if b else a for a, b in zip(row, pivot, strict=True)] if multiple else row
