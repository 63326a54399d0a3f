"""The values of arrays: written out in brackets, or read from files."""

import functools
import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from compartc.language import expressions as ex
from compartc.model.data_files import DataFiles
from compartc.model.evaluate import evaluate
from compartc.tables.arrays import read_array
from compartc.tables.strata import Axis


def table(values: Any, indices: tuple[ex.Index, ...]) -> ex.ArrayEntry:
    """Return the formula that looks up an array of numbers at `indices`. Its key is a hash of the array."""
    array = np.array(values, dtype=float)
    return ex.ArrayEntry(
        hashlib.sha256(repr(array.shape).encode() + array.tobytes()).hexdigest(), indices, array
    )


def position_is(index: ex.Index, other: ex.Index) -> ex.Expr:
    """Return the condition that two indices are at the same position."""
    return ex.Compare((index, other), "==")


def value_of_index(index: ex.Index, labels: Sequence[str]) -> ex.Expr:
    """Return the formula of an index that is used as a number.

    That is its label if all labels are whole numbers, and otherwise its position from 1.
    """
    if not all(label.lstrip("-").isdecimal() for label in labels):
        return ex.add([index, ex.ONE])
    numbers = list(map(int, labels))
    if numbers == list(range(numbers[0], numbers[0] + len(numbers))):
        return ex.add([index, ex.exact(numbers[0])]) if numbers[0] else index
    return table(numbers, (index,))


class ArrayValues:
    """Turns lists and `read` calls into formulas in an array's indices, `own`."""

    def __init__(
        self, axes: Mapping[str, Sequence[str]], data: DataFiles, resolve: Callable[[ex.Expr], ex.Expr]
    ) -> None:
        self.axes, self.data, self.resolve = axes, data, resolve

    def read(self, call: ex.Call, own: tuple[ex.Index, ...]) -> ex.Expr | None:
        """Return the array that a `read` call gives, or None after an error."""
        axes = [Axis(index.axis, self.axes[index.axis]) for index in own]
        values = self.data.read(
            call, functools.partial(read_array, axes=axes, opener=self.data.open), needs_column=False
        )
        return None if values is None else table(values, own)

    def listed(self, listing: ex.Listing, own: tuple[ex.Index, ...]) -> ex.Expr | None:
        """Return the array that a nested list gives, or None after an error.

        It is a table of the plain numbers, plus an `if` on the indices for each element that is a formula.
        """
        elements = self._elements(listing, [index.axis for index in own])
        if elements is None:
            return None
        shape = [len(self.axes[index.axis]) for index in own]
        numbers = [evaluate(element) if ex.is_literal(element) else math.nan for element in elements]
        terms: list[ex.Expr] = [table(np.nan_to_num(numbers).reshape(shape), own)]
        for element, number, position in zip(elements, numbers, np.ndindex(*shape), strict=True):
            if math.isnan(number):
                tests = (
                    position_is(i, ex.Index(i.axis, None, k, self.axes[i.axis][k]))
                    for i, k in zip(own, position, strict=True)
                )
                terms.append(ex.If((ex.And(tuple(tests)), element, ex.ZERO)))
        return ex.add(terms, listing.span)

    def _elements(self, node: ex.Expr, axes: list[str]) -> list[ex.Expr] | None:
        """Return the resolved elements in row-major order, or None if the shape is wrong."""
        if not axes and not isinstance(node, ex.Listing):
            return [self.resolve(node)]
        count = len(node.operands) if isinstance(node, ex.Listing) else 0
        if not axes or not isinstance(node, ex.Listing) or count != len(self.axes[axes[0]]):
            wanted = (
                f"a list of {len(self.axes[axes[0]])}, one for each of `{axes[0]}`" if axes else "one value"
            )
            found = f"a list of {count}" if count else "one value"
            hint = "write one list for each row, as in `[[2, 1], [3, 4]]`; a single value fills a whole array"
            self.data.findings.add(
                "E213", node.span, f"this is {found}, where there should be {wanted}", hint
            )
            return None
        rows = [self._elements(operand, axes[1:]) for operand in node.operands]
        return None if None in rows else [element for row in rows for element in row or ()]
