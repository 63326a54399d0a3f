"""Chooses Python identifiers for a spec's names: the same name wherever Python allows it."""

import keyword
import unicodedata
from collections.abc import Iterable

from sympy import Symbol

from compartc.codegen.symbolic.cells import family_of, indices_in

# What the templates use inside the functions that hold the model's formulas.
_TAKEN = {
    "np",
    "t",
    "y",
    "y0",
    "numbers",
    "share",
    "members",
    "range",
    "len",
    "p",
    "env",
    "out",
    "given",
    "overrides",
    "phase",
    "event",
    "node",
    "box",
    "moved",
    "delayed",
    "abs",
    "min",
    "max",
    "float",
    "rhs",
    "warn_outside_ranges",
}
_LONGEST = 60


class Identifiers:
    """Maps each symbol to a distinct identifier, which is chosen when it is first asked for."""

    def __init__(self, own: dict[Symbol, str], spec_names: Iterable[str]) -> None:
        """Give out the identifiers of the spec's names.

        `own` fixes those of some of the compiler's symbols.
        """
        self._names = dict(own)
        self._taken = _TAKEN | set(keyword.kwlist) | set(own.values())
        for name in unchanged_first(spec_names, self._taken):
            self[Symbol(name)]

    def __getitem__(self, symbol: Symbol) -> str:
        if symbol not in self._names:
            self._names[symbol] = take_identifier(_stem(symbol), self._taken)
        return self._names[symbol]


def unchanged_first(names: Iterable[str], taken: set[str]) -> list[str]:
    """Return the names, with those first that need no change. So `lambda` does not push out `lambda_`."""
    return sorted(names, key=lambda name: name != _identifier(name) or name in taken)


def take_identifier(name: str, taken: set[str]) -> str:
    """Return the first of `name`, `name_`, `name_2` and so on that is free, and add it to `taken`."""
    stem = chosen = _identifier(name)
    count = 1
    while chosen in taken:
        chosen = f"{stem}_{count}" if count > 1 else f"{stem}_"
        count += 1
    taken.add(chosen)
    return chosen


def _stem(symbol: Symbol) -> str:
    """Return the name that a symbol's identifier is made from: `S_age_plus_1` for `S[a + 1]`."""
    words = [family_of(symbol).name]
    for index in indices_in(symbol):
        if not index.variable:
            words.append(str(index.offset))
            continue
        words.append(f"{index.axis}{index.number + 1}" if index.number else index.axis)
        if index.offset:
            words += ["plus" if index.offset > 0 else "minus", str(abs(index.offset))]
    return "_".join(words)


def _identifier(name: str) -> str:
    """Return a valid identifier that is as like `name` as it can be. It may still be a keyword."""
    # Python compares identifiers in this normal form.
    name = (
        unicodedata.normalize("NFKC", name)
        .replace("'", "_prime")
        .replace("′", "_prime")
        .replace("’", "_prime")
    )
    name = "".join(letter if f"_{letter}".isidentifier() else "_" for letter in name[:_LONGEST])
    # A leading underscore marks the module's own helpers.
    return name if name.isidentifier() and not name.startswith("_") else f"x{name}"
