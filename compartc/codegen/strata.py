"""How a statement over strata is written: as loops for Numba, or as whole arrays for NumPy."""

from collections import Counter
from collections.abc import Container, Iterable
from typing import NamedTuple

from sympy import Symbol

from compartc.codegen.names import Names
from compartc.codegen.symbolic.cells import Extent, Loops, Place
from compartc.codegen.symbolic.functions import Internal
from compartc.language.expressions import Index, Variable


class Slot(NamedTuple):
    """The part of a flat vector that holds a name."""

    vector: str
    extent: Extent


def variable_name(names: Names, variable: Variable) -> str:
    axis, number = variable
    return names[Internal(f"{axis}_{number + 1}") if number else Symbol(axis)]


def position(names: Names, index: Index) -> str:
    if not index.variable:
        return str(index.offset)
    shift = f" {'+' if index.offset > 0 else '-'} {abs(index.offset)}" if index.offset else ""
    return variable_name(names, index.variable) + shift


def flat_index(names: Names, place: Place) -> str:
    offset, stride = place.extent.offset, 1
    terms: list[str] = []
    for index, size in reversed(list(zip(place.indices, place.extent.shape, strict=True))):
        offset += stride * index.offset
        if index.variable:
            terms.insert(0, (f"{stride} * " if stride > 1 else "") + variable_name(names, index.variable))
        stride *= size
    return " + ".join([*([str(offset)] if offset or not terms else []), *terms])


def bounds_tests(names: Names, place: Place, loops: Loops) -> list[str]:
    """The conditions under which shifted indices stay on their axes, where the loops do not see to it."""
    tests = []
    for index, size in zip(place.indices, place.extent.shape, strict=True):
        if index.variable and index.offset:
            first, last = loops[index.variable]
            if isinstance(first, str) or first + index.offset < 0 or last + index.offset > size:
                limit = f"< {size - index.offset}" if index.offset > 0 else f">= {-index.offset}"
                tests.append(f"{variable_name(names, index.variable)} {limit}")
    return tests


def innermost_last(loops: Loops, places: Iterable[Place]) -> Loops:
    """The innermost loop should run along memory, so that the compiler can use vector instructions."""
    votes = Counter(place.indices[-1].variable for place in places if place.indices)
    sizes = {v: last - first if isinstance(first, int) else 1 for v, (first, last) in loops.items()}
    inner = max(loops, key=lambda v: (votes[v] * (sizes[v] >= 4), sizes[v]))
    return {v: loops[v] for v in sorted(loops, key=lambda v: v == inner)}


def nested(names: Names, loops: Loops, body: list[str]) -> list[str]:
    for variable, (first, last) in reversed(loops.items()):
        span = f"{first}, {last}" if first else f"{last}"
        name = variable_name(names, variable)
        body = [f"for {name} in range({span}):", *(f"    {line}" for line in body)]
    return body


def grid_line(names: Names, loops: Loops, used: Container[str]) -> str:
    variables = (variable_name(names, variable) for variable in loops)
    targets = ", ".join(name if name in used else "_" for name in variables)
    spans = ", ".join(f"({first}, {last})" for first, last in loops.values())
    return f"{targets if len(loops) > 1 else f'({targets},)'} = _grid({spans})"


def as_slice(place: Place, loops: Loops) -> tuple[str, list[int]] | None:
    """The slice and the shape that line a whole array up with the loops, if it needs no more than that."""
    own = [index.variable for index in place.indices]
    is_whole = all(
        index.variable and not index.offset and loops[index.variable] == (0, size)
        for index, size in zip(place.indices, place.extent.shape, strict=True)
    )
    if not is_whole or own != [variable for variable in loops if variable in own]:
        return None
    return f"{place.extent.offset}:{place.extent.end}", [loops[v][1] if v in own else 1 for v in loops]


def words(line: str) -> list[str]:
    """The identifiers in a line of generated code."""
    code = line.partition("  # ")[0]
    return "".join(letter if f"_{letter}".isidentifier() else " " for letter in code).split()
