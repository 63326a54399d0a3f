"""The kinds of contact matrix, and what a matrix's numbers tell of its kind.

With N people in each band and T[a, b] contacts in all between bands a and b, a file may hold T (`total`),
T[a, b] / N[a] (`per-person`), or T[a, b] / (N[a] N[b]) (`per-pair`). Each contact has two ends, so the first
and the last kind are symmetric, and the second is reciprocal: N[a] C[a, b] = N[b] C[b, a].
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc.diagnostics import Diagnostic, error
from compartc.tables.conventions import Conventions
from compartc.tables.table import TextTable

Array = NDArray[np.float64]

_IN_WORDS = {
    "per-person": "contacts per person",
    "per-pair": "contacts per pair of people",
    "total": "total contacts",
}
# Surveys find about 10 contacts for each person and day. The range allows for single settings, and for weeks.
_FEWEST_CONTACTS, _MOST_CONTACTS = 0.2, 200.0
# One symmetry is told from another if the other is off by more than this share, and three times as far.
_CLEAR_ASYMMETRY = 0.02


class MatrixKind(NamedTuple):
    """What a contact matrix holds: "per-person", "per-pair" or "total" contacts."""

    contacts: str = "per-person"
    # Which axis has the person whose contacts are counted, in a matrix per person.
    participants: str = "rows"

    @property
    def averaged(self) -> tuple[int, ...]:
        """Return the axes along which values are for each person, and so are averaged in joining bands."""
        if self.contacts == "per-person":
            return (0,) if self.participants == "rows" else (1,)
        return (0, 1) if self.contacts == "per-pair" else ()


def stated_kind(options: Conventions) -> MatrixKind | None:
    """Return the kind that the options state, or None if they state none."""
    stated = {options.contacts}
    if options.regroup:
        stated.add("total")
    if options.participants:
        stated.add("per-person")
    kinds = sorted(kind for kind in stated if kind)
    if len(kinds) > 1:
        message = (
            f"the options say that the matrix holds both {_IN_WORDS[kinds[0]]} and {_IN_WORDS[kinds[1]]}"
        )
        hint = f"state it once, with {options.written('contacts', '…')}; only `per-person` has participants"
        raise error("E505", message, hint)
    return MatrixKind(kinds[0], options.participants or "rows") if kinds else None


def unknown_kind_error(table: TextTable, axis: str) -> Exception:
    """Return the error for a matrix that cannot be regrouped without its kind or its population."""
    options = table.conventions
    people = options.remedy("population", ("FILE",))
    if stated := stated_kind(options):
        message = f"{_IN_WORDS[stated.contacts]} are averaged over the people in each band of `{table.name}`"
        return error("E509", message, people)
    message = f"`{table.name}` has finer bands than `{axis}`, and its values may not simply add up"
    hint = (
        f"for contacts per person, {people}; for contacts per pair of people, "
        f"{options.written('contacts', 'per-pair')} too; "
        f"for totals, {options.written('contacts', 'total')}"
    )
    return error("E509", message, hint)


def kind_of(table: TextTable, matrix: Array, sizes: Array, is_square: bool) -> MatrixKind:
    """Return the kind of the matrix, with a warning unless it is stated or plainly per person.

    `sizes` are the people in the bands of the rows. If it `is_square`, the columns have the same bands.
    """
    stated = stated_kind(table.conventions)
    symmetry = _symmetry(matrix, sizes) if is_square else None
    if stated and (stated.contacts != "per-person" or table.conventions.participants):
        if symmetry in ("rows", "columns") and stated != MatrixKind("per-person", symmetry):
            message = (
                f"`{table.name}` is regrouped as stated, but it is reciprocal as contacts per person are, "
                f"with the participants in its {symmetry}"
            )
            _warn(table, message, "check in its source which kind of matrix it is")
        return stated
    if symmetry == "columns":
        message = (
            f"`{table.name}` has a column for the contacts of each person, and is regrouped so: "
            "element [a, b] is the contacts that one person in b has with those in a"
        )
        hint = (
            f"check that the model uses it so, and {table.conventions.remedy('participants', ('columns',))}"
        )
        _warn(table, message, hint)
        return MatrixKind("per-person", "columns")
    if stated or symmetry == "rows" or not matrix.any():
        return MatrixKind()
    return _kind_by_size(table, matrix, sizes, symmetry)


def _symmetry(matrix: Array, sizes: Array) -> str | None:
    """Return "rows" or "columns" if the matrix is reciprocal with its participants there, or "symmetric".

    Return "either" if it is symmetric and reciprocal, as with bands of one size; or None if unclear.
    """
    if not (sizes[:, None] * matrix * sizes).any():
        return None
    totals = {"rows": sizes[:, None] * matrix, "columns": matrix * sizes, "symmetric": matrix}
    asymmetry = {name: np.abs(x - x.T).sum() / np.abs(x).sum() for name, x in totals.items()}
    best, second, _ = sorted(asymmetry, key=asymmetry.__getitem__)
    if asymmetry[second] > max(_CLEAR_ASYMMETRY, 3 * asymmetry[best]):
        return best
    if asymmetry["rows"] > max(_CLEAR_ASYMMETRY, 3 * asymmetry["columns"]):
        return "columns"
    return "either" if asymmetry["symmetric"] <= _CLEAR_ASYMMETRY else None


def _kind_by_size(table: TextTable, matrix: Array, sizes: Array, symmetry: str | None) -> MatrixKind:
    """Return the kind that gives one person a plausible number of contacts, with a warning if in doubt.

    The kinds differ by a factor of the size of a band.
    """
    rows = sizes
    matrix = np.abs(matrix)
    # Other bands for the columns are taken to be of one size: only the order of magnitude matters.
    columns = rows if len(rows) == matrix.shape[1] else np.full(matrix.shape[1], rows.sum() / matrix.shape[1])
    totals = {"per-person": (rows @ matrix).sum(), "per-pair": rows @ matrix @ columns, "total": matrix.sum()}
    each = {kind: float(total / rows.sum()) for kind, total in totals.items()}
    usual = [kind for kind in each if _FEWEST_CONTACTS <= each[kind] <= _MOST_CONTACTS]
    if "per-person" in usual and symmetry != "symmetric":
        return MatrixKind()
    kind = usual[0] if symmetry and usual else "per-person"
    evidence = "is symmetric" if symmetry else "does not show its kind"
    others = " or ".join(f"{each[x]:.3g} as {_IN_WORDS[x]}" for x in each if x != kind)
    message = (
        f"`{table.name}` {evidence}, and is regrouped as {_IN_WORDS[kind]}: "
        f"that gives a person {each[kind]:.3g} contacts, against {others}"
    )
    _warn(table, message, "to say which it is, " + table.conventions.remedy("contacts", tuple(_IN_WORDS)))
    return MatrixKind(kind)


def _warn(table: TextTable, message: str, hint: str) -> None:
    table.notes.append(Diagnostic("W503", message, hint))
