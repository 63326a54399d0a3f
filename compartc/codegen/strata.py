"""Prints the indices and loops of a statement over strata: loops for Numba, or whole arrays for NumPy."""

from collections import Counter
from collections.abc import Container, Iterable
from typing import NamedTuple

from sympy import Symbol

from compartc.codegen.names import Identifiers
from compartc.codegen.symbolic.cells import ArrayElement, Extent, Loops
from compartc.codegen.symbolic.functions import Internal
from compartc.language.expressions import Index, Variable


class Slot(NamedTuple):
    """The part of a flat vector that holds one array or number. `vector` is the code for that vector."""

    vector: str
    extent: Extent


def variable_name(names: Identifiers, variable: Variable) -> str:
    """Return the identifier of an index variable: `age` for the first on that axis, then `age_2`."""
    axis, number = variable
    return names[Internal(f"{axis}_{number + 1}") if number else Symbol(axis)]


def position(names: Identifiers, index: Index) -> str:
    """Return the code for an index's position on its axis, such as `age + 1`."""
    if not index.variable:
        return str(index.offset)
    shift = f" {'+' if index.offset > 0 else '-'} {abs(index.offset)}" if index.offset else ""
    return variable_name(names, index.variable) + shift


def flat_index(names: Identifiers, place: ArrayElement) -> str:
    """Return the code for an element's position in its flat vector, in row-major order."""
    offset, stride = place.extent.offset, 1
    terms: list[str] = []
    for index, size in reversed(list(zip(place.indices, place.extent.shape, strict=True))):
        offset += stride * index.offset
        if index.variable:
            terms.insert(0, (f"{stride} * " if stride > 1 else "") + variable_name(names, index.variable))
        stride *= size
    if offset or not terms:
        terms.insert(0, str(offset))
    return " + ".join(terms)


def bounds_tests(names: Identifiers, place: ArrayElement, loops: Loops) -> list[str]:
    """Return the conditions for shifted indices to stay on their axes, where the loops do not see to it."""
    tests = []
    for index, size in zip(place.indices, place.extent.shape, strict=True):
        if index.variable and index.offset:
            first, last = loops[index.variable]
            if isinstance(first, str) or first + index.offset < 0 or last + index.offset > size:
                limit = f"< {size - index.offset}" if index.offset > 0 else f">= {-index.offset}"
                tests.append(f"{variable_name(names, index.variable)} {limit}")
    return tests


def innermost_last(loops: Loops, places: Iterable[ArrayElement]) -> Loops:
    """Return the loops, reordered so that the innermost runs along memory for most of the `places`.

    That lets the compiler use vector instructions.
    """
    votes = Counter(place.indices[-1].variable for place in places if place.indices)
    sizes = {v: last - first if isinstance(first, int) else 1 for v, (first, last) in loops.items()}
    inner = max(loops, key=lambda v: (votes[v] if sizes[v] >= 4 else 0, sizes[v]))
    return {v: loops[v] for v in sorted(loops, key=lambda v: v == inner)}


def nested(names: Identifiers, loops: Loops, body: list[str]) -> list[str]:
    """Return `body` within a `for` statement for each of the loops."""
    for variable, (first, last) in reversed(loops.items()):
        span = f"{first}, {last}" if first else f"{last}"
        name = variable_name(names, variable)
        body = [f"for {name} in range({span}):", *(f"    {line}" for line in body)]
    return body


def grid_line(names: Identifiers, loops: Loops, used: Container[str]) -> str:
    """Return the line that makes an index array for each loop. Those not in `used` are named `_`."""
    variables = (variable_name(names, variable) for variable in loops)
    targets = ", ".join(name if name in used else "_" for name in variables)
    spans = ", ".join(f"({first}, {last})" for first, last in loops.values())
    return f"{targets if len(loops) > 1 else f'({targets},)'} = _grid({spans})"


def as_slice(place: ArrayElement, loops: Loops) -> tuple[str, list[int]] | None:
    """Return the slice and the shape that line a whole array up with the loops.

    Return None if that takes more than a reshape, as with shifted or transposed indices.
    """
    own = [index.variable for index in place.indices]
    is_whole = all(
        index.variable and not index.offset and loops[index.variable] == (0, size)
        for index, size in zip(place.indices, place.extent.shape, strict=True)
    )
    if not is_whole or own != [variable for variable in loops if variable in own]:
        return None
    return f"{place.extent.offset}:{place.extent.end}", [loops[v][1] if v in own else 1 for v in loops]


def words(line: str) -> list[str]:
    """Return the identifiers in a line of generated code, without its comment."""
    code = line.partition("  # ")[0]
    return "".join(letter if f"_{letter}".isidentifier() else " " for letter in code).split()
