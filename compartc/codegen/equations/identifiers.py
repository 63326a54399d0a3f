"""Chooses the identifiers of the short module, with the spec's own names wherever Python allows them."""

import keyword
from collections.abc import Iterable

from compartc.codegen.names import take_identifier, unchanged_first

# What the template defines, and the built-in names that functions with formulas use.
_RESERVED = """
    Array ArrayLike NDArray OUTPUTS PARAMETERS RANGES STATES dfe flows initial_state jacobian outputs
    parameters r0 rhs jax jnp np special itertools warnings Callable t y p overrides values identity holds
    result RuntimeWarning ValueError TypeError bool dict float len list str tuple zip
"""


class ShortNames:
    """Maps each key to a distinct identifier. The spec's names choose first."""

    def __init__(self, spec_names: Iterable[str]) -> None:
        self._names: dict[str, str] = {}
        self._taken = {*_RESERVED.split(), *keyword.kwlist}
        for name in unchanged_first(spec_names, self._taken):
            self.add(name, name)

    def __getitem__(self, key: str) -> str:
        return "t" if key == "t" else self._names[key]

    def add(self, key: str, stem: str) -> str:
        """Return the identifier of a key. If it has none yet, make one from `stem`."""
        if key not in self._names:
            self._names[key] = take_identifier(stem, self._taken)
        return self._names[key]
