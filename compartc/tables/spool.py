"""Named arrays that arrive in pieces and are read back name by name. Beyond a little, they lie on disk."""

import math
import tempfile
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

_MOST_IN_MEMORY = 32_000_000


class Spool:
    """A temporary store, to which each piece adds one array for every name, always in the same order."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_MOST_IN_MEMORY)  # noqa: SIM115 - see `close`
        self.names: dict[str, int] = {}
        # For each piece: where each of its arrays starts, and their types and shapes.
        self._pieces: list[tuple[Any, tuple[tuple[Any, tuple[int, ...]], ...]]] = []
        self._forms: dict[Any, Any] = {}

    def add(self, arrays: Mapping[str, Any]) -> None:
        self.names = self.names or {name: k for k, name in enumerate(arrays)}
        end = self._file.seek(0, 2)
        sizes = [self._file.write(array.tobytes()) for array in arrays.values()]
        form = tuple((array.dtype, array.shape) for array in arrays.values())
        self._pieces.append((end + np.cumsum([0, *sizes]), self._forms.setdefault(form, form)))

    def dtype(self, name: str) -> Any:
        """Return the type that holds all pieces of this name."""
        return np.result_type(*{form[self.names[name]][0] for form in self._forms})

    def pieces(self, name: str, rows: slice = slice(None)) -> Iterator[Any]:
        """Yield the pieces of this name in order, each cut to these `rows` of its first axis."""
        k = self.names[name]
        for starts, form in self._pieces:
            dtype, (length, *shape) = form[k]
            first, last, _ = rows.indices(length)
            row_bytes = math.prod(shape) * dtype.itemsize
            self._file.seek(int(starts[k]) + first * row_bytes)
            yield np.frombuffer(self._file.read((last - first) * row_bytes), dtype).reshape(-1, *shape)

    def close(self) -> None:
        self._file.close()
