"""What a name or a call that is not known was probably meant to be."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from compartc.diagnostics import Span
from compartc.language import expressions as ex
from compartc.language.layout import is_brownian
from compartc.language.lexer import tokens
from compartc.language.mistakes import ENCLOSE
from compartc.model.dependencies import SUMMARIES
from compartc.model.functions import FUNCTIONS
from compartc.spelling import closest, did_you_mean

TALLIES = ("incidence", "cumulative")
_OTHER_FUNCTION_NAMES = {
    "ln": "`log(x)`",
    **{f"arc{name}": f"`a{name}(x)`" for name in ("sin", "cos", "tan")},
    "pow": "`x^y`",
    "ceiling": "`ceil(x)`",
    **dict.fromkeys(("lag", "lagvalue"), "`delay(x, 5)`"),
    "ifelse": "`if a then b else c`",
}
_OTHER_NAMES = {
    "e": "write `exp(x)` for a power of e",
    "time": "the time is `t`",
    **dict.fromkeys(("r0", "R_0", "Ro", "R₀"), "did you mean `R0`?"),
    **dict.fromkeys(("day", "days", "week", "year"), "a number takes no unit: leave it out"),
}


class Neighbours(NamedTuple):
    """The operators beside a name: `is_bound` if it follows `/` or `^`, `is_raised` if `^` follows it.

    They decide whether a product that is suggested in its place needs brackets.
    """

    is_bound: bool
    is_raised: bool


def neighbours(text: str, span: Span) -> Neighbours:
    """Return which operators stand beside the name at `span` in the text."""
    line = text.rfind("\n", 0, span.start)
    start = text.rfind("\n", 0, max(line, 0)) + 1  # the line before may end in an operator
    before = [x.kind for x in tokens(text[start : span.start]) if x.kind not in ("NEWLINE", "COMMENT")]
    after = [x.kind for x in tokens(text[span.end : span.end + 9])]
    return Neighbours(before[-1:] in (["/"], ["^"]), after[:1] == ["^"])


def for_name(name: str, kinds: Mapping[str, str], flows: Collection[str], beside: Neighbours) -> str:
    """Return the hint for an undeclared name. `kinds` has the declared ones, and `flows` the named flows."""
    if name in flows:
        return f"`{name}` is a flow: write `incidence({name})` or `cumulative({name})`"
    if name in FUNCTIONS or name in SUMMARIES:
        return f"`{name}` is a function: write `{name}(…)`"
    if name in _OTHER_NAMES:
        return _OTHER_NAMES[name]
    if is_brownian(name):
        return f"for a Brownian motion, write the equation as `dI = … * dt + … * {name}`; or declare it"
    if len(factors := _factors(name, kinds)) > 1:
        product = " * ".join(factors)
        if beside.is_bound and beside.is_raised:
            return f"it may stand for `{product}`{ENCLOSE}"
        return f"did you mean `{f'({product})' if beside.is_bound else product}`?"
    return did_you_mean(name, [*kinds, "t"], f"declare it, as in `param {name} = …` or `let {name} = …`")


def _factors(name: str, known: Collection[str]) -> list[str]:
    """Return up to four known names that spell `name` when joined, as in `βSI`; or an empty list."""
    factors: list[str] = []
    while name and len(factors) < 4:
        size = next((k for k in range(len(name), 0, -1) if name[:k] in known), 0)
        spelt = None if size or name[0].isascii() else closest(name[0], known)
        if not (size or spelt):
            return []
        factors.append(spelt or name[:size])
        name = name[size or 1 :]
    return [] if name else factors


def for_call(call: ex.Call, kinds: Mapping[str, str], is_bound: bool = False) -> str:
    """Return the hint for a call of an unknown function, or one with the wrong number of arguments.

    `is_bound` says that the call follows `/` or `^`.
    """
    name = call.function
    if name in ("max", "min") and len(call.operands) == 1 and kinds.keys() & set(ex.names_in(call)):
        return f"write `{name}(x, y)`; the largest value in a run is `peak(x)`"
    if name in FUNCTIONS:
        return f"write `{name}({', '.join('xy'[: FUNCTIONS[name].arguments[0]])})`; a decimal point is `.`"
    if name in kinds:
        if call.operands == (ex.Name("t"),):
            return f"write `{name}` without `(t)`"
        if kinds[name] == "compartment" and "t" in ex.names_in(call):
            return f"for its value some time ago, write `delay({name}, 5)`"
        hint = f"to multiply, write `{name} * (…)`"
        return hint + ENCLOSE if is_bound else hint
    if name == "read":
        return "`read` gives the whole of an `input`, an `index`, or an array such as `param C[age, age]`"
    if name in _OTHER_FUNCTION_NAMES:
        return f"write {_OTHER_FUNCTION_NAMES[name]}"
    return did_you_mean(
        name,
        [*FUNCTIONS, *TALLIES, *SUMMARIES, "delay", "weekday"],
        f"the functions are {', '.join(FUNCTIONS)}",
    )
