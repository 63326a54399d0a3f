"""Checks the stays of fixed length that delayed flows describe, at the values of each member."""

import functools
from typing import TYPE_CHECKING

from compartc.codegen.program import Program
from compartc.simulate.trajectory import Vector, part_of

if TYPE_CHECKING:
    from compartc.model.stay_checks import StayChecks, StayWarning


def stay_faults(program: Program, p: Vector, y0: Vector, lasting_only: bool = False) -> list["StayWarning"]:
    """Return each warning, with the members that it holds for. `p` and `y0` have a row for each member.

    With `lasting_only`, they are those that bear on R0 and the equilibria.
    """
    outline = program.outline
    if not outline.has_delayed_exits:
        return []

    def value_of(name: str) -> Vector:
        return part_of(outline, name, y0 if name in outline.compartments else p)

    return list(_checks_of(program).faults(len(p), value_of, lasting_only))


@functools.lru_cache(maxsize=16)
def _checks_of(program: Program) -> "StayChecks":
    from compartc.model.stay_checks import StayChecks

    return StayChecks(program.graph)
