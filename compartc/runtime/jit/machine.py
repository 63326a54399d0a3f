"""The runtime as plain Python. Its twin, `numba_machine`, has the same names, and says what each is for."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from compartc.runtime.core.memory import LANES, Doubles, fields_of

Marked = TypeVar("Marked", bound=Callable[..., Any])
Kind = TypeVar("Kind")
Pack = Any

IS_COMPILED = False
# In plain Python, more seldom help.
DEFAULT_THREADS = 1


def inner(function: Marked) -> Marked:
    return function


fused = looping = fast = summing = shared = inner


def entry(function: Marked) -> Marked:
    """Values that are not finite are reported afterwards, with their cause."""
    return np.errstate(all="ignore")(function)


def kernel_pointer(function: Any, arithmetic: str = "exact") -> Any:
    return function


def method_pointer(function: Any) -> Any:
    return function


def new_runs(kind: type[Kind], count: int) -> list[Kind]:
    runs = [kind() for _ in range(count)]
    zeros = {name: np.float64(0.0) if x is float else 0 for name, x in fields_of(kind).items()}
    for run in runs:
        vars(run).update(zeros, all_runs=runs, handle=run)
    return runs


def opener(kind: type[Kind]) -> Callable[[Any], Kind]:
    return lambda handle: handle


def neighbour(run: Kind, k: int) -> Kind:
    return vars(run)["all_runs"][k]


def pointer_to(array: Any) -> Any:
    return array.reshape(-1) if isinstance(array, np.ndarray) else array


def starting_at(vector: Doubles, k: int) -> Doubles:
    return vector[k:]


def load_pack(vector: Doubles, k: int) -> Pack:
    return np.lib.stride_tricks.as_strided(vector[k:], (LANES,)).copy()


def load_some(vector: Doubles, k: int, count: int) -> Pack:
    return np.append(vector[k : k + count], np.zeros(LANES - count))


def store_pack(vector: Doubles, k: int, pack: Pack) -> None:
    np.lib.stride_tricks.as_strided(vector[k:], (LANES,))[:] = pack


def pack_of(value: float) -> Pack:
    return np.full(LANES, value)


def pack_abs(pack: Pack) -> Pack:
    return np.abs(pack)


def pack_min(a: Pack, b: Pack) -> Pack:
    return np.where(a < b, a, b)


def pack_where(condition: Pack, then: Pack, otherwise: Pack) -> Pack:
    return np.where(condition != 0.0, then, otherwise)
