"""What a proof gives, and what stops one."""

from collections.abc import Callable
from typing import NamedTuple

from compartc.analysis.exact.statements import Passage, Sentence
from compartc.language import expressions as ex


class ProofObstacle(Exception):
    """A proof failed. The arguments are the parts of a sentence that names the term in the way."""


class Theorem(NamedTuple):
    """A proved statement: the reason in brief, the full argument, and any Lyapunov function used."""

    summary: Sentence
    argument: Passage
    # It holds for all positive parameters that keep to these. With None, only at the present values.
    parameter_conditions: list[ex.Expr] | None
    lyapunov: ex.Expr | None = None
    # Whether its hypothesis, such as R0 < 1, is met at the present values.
    applies: bool = True


def prove_in_symbols_or_numbers(prove: Callable[[bool], Theorem]) -> Theorem:
    """Return a proof for all parameter values, or failing that for the present ones.

    `prove` takes whether the parameters are numbers. If both fail, the first obstacle is raised, since it is
    in symbols.
    """
    try:
        return prove(False)
    except ProofObstacle as obstacle:
        try:
            return prove(True)
        except ProofObstacle:
            raise obstacle from None
