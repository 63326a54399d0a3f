"""A vectorised search for the lines of a block of text that pass a filter, without parsing each.

The cells of the filtered column are compared, as 64-bit words, with a hash table of cells that have failed.
Only the others are parsed and put to the filter.
"""

import csv
from collections.abc import Mapping
from typing import Any

import numpy as np

_NEWLINE, _QUOTE = ord("\n"), ord('"')
# A cell is compared as up to so many words of eight bytes.
_WORDS, _SLOT_BITS = 16, 14
_MASKS = np.array([256**k - 1 for k in range(9)], np.uint64)
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Skimmer:
    """A filter on one `column` of rows that have `width` cells. `passes` gives a cell's verdict."""

    def __init__(self, delimiter: str, width: int, column: int, passes: Mapping[str, bool]) -> None:
        self._delimiter = delimiter
        self._width = width
        self._column = column
        self._passes = passes
        # Cells that failed, by their hash: the length, then the words. A newer one takes the slot.
        self._rejected = np.zeros((1 + _WORDS, 1 << _SLOT_BITS), np.uint64)

    def passing(self, block: str) -> tuple[list[int], list[str], int] | None:
        """Return the indices of the lines that pass, their texts, and the number of lines in the block.

        Return None if the block cannot be skimmed. Every line must be one row of the full width.
        """
        if not self._delimiter.isascii() or self._delimiter == " ":
            return None
        data = block.encode() + bytes(8 * _WORDS)
        ends = self._ends_of_cells(np.frombuffer(data, np.uint8), '"' in block)
        if ends is None:
            return None
        lines = np.append(0, ends[:, -1] + 1)
        starts = ends[:, self._column - 1] + 1 if self._column else lines[:-1]
        stops = ends[:, self._column]
        if (stops - starts).max() > 8 * _WORDS:
            return None
        words, slots = _hashed(data, starts, stops - starts)
        places = np.flatnonzero(
            np.any([x[slots] != y for x, y in zip(self._rejected, words, strict=False)], axis=0)
        )
        cells = csv.reader(
            _texts(data, starts[places], stops[places]), delimiter=self._delimiter, skipinitialspace=True
        )
        is_passing = np.array([self._passes["".join(x)] for x in cells], dtype=bool)
        failed, places = places[~is_passing], places[is_passing]
        failed = failed[np.unique(slots[failed], return_index=True)[1]]
        self._rejected[:, slots[failed]] = 0
        self._rejected[: len(words), slots[failed]] = [x[failed] for x in words]
        return places.tolist(), _texts(data, lines[places], lines[places + 1]), len(ends)

    def _ends_of_cells(self, codes: Any, has_quotes: bool) -> Any:
        """Return the offset of the byte that ends each cell, of shape (lines, width).

        Return None if a line has another width, or a quote opens within a cell.
        """
        is_newline = codes == _NEWLINE
        is_end = is_newline | (codes == ord(self._delimiter))
        if has_quotes:
            is_quote = codes == _QUOTE
            before = np.flatnonzero(is_quote)[::2] - 1
            if not (is_end[before] | is_quote[before] | (before < 0)).all():
                return None  # one within a cell is a mere letter
            is_end &= ~np.logical_xor.accumulate(is_quote)
        ends = np.flatnonzero(is_end)
        count = np.count_nonzero(is_newline)
        if (
            not count
            or len(ends) != count * self._width
            or not is_newline[ends[self._width - 1 :: self._width]].all()
        ):
            return None
        return ends.reshape(count, self._width)


def _hashed(data: bytes, starts: Any, lengths: Any) -> tuple[list[Any], Any]:
    """Return the cells as 64-bit words, and the slot of each cell in the hash table.

    The words are a list of arrays with an element for each cell: its length plus 1, then eight bytes at a
    time.
    """
    at_each_byte: Any = np.ndarray(len(data) - 7, "<u8", data, strides=(1,))
    words = [(lengths + 1).astype(np.uint64)]
    words += [
        at_each_byte[starts + k] & _MASKS.take(lengths - k, mode="clip") for k in range(0, lengths.max(), 8)
    ]
    mixed = sum(x * np.uint64(2 * k + 1) for k, x in enumerate(words)) * _MIXER
    slots = ((mixed ^ (mixed >> np.uint64(32))) * _MIXER) >> np.uint64(64 - _SLOT_BITS)
    return words, slots.astype(np.intp)


def _texts(data: bytes, starts: Any, stops: Any) -> list[str]:
    return [data[a:b].decode() for a, b in zip(starts.tolist(), stops.tolist(), strict=True)]
