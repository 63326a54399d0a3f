"""The primitives of the runtime, in plain Python. Their compiled twins are in `numba_primitives`.

Decorators say how a function is compiled, and do next to nothing here:

| Decorator | The function is |
|---|---|
| entry | Called from Python, without the GIL |
| inner | Called only from compiled code |
| fused | The same, and always inlined |
| looping | The same, and never inlined, so that its loops are vectorised |
| fast, summing | As `looping`, with fast arithmetic; `summing` may also reorder sums |
| shared | Called by models' kernels, and cached by itself |
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from compartc.runtime.core.memory import LANES, Doubles, fields_of

Decorated = TypeVar("Decorated", bound=Callable[..., Any])
Struct = TypeVar("Struct")
Pack = Any

IS_COMPILED = False
# In plain Python, more threads seldom help.
DEFAULT_THREADS = 1


def inner(function: Decorated) -> Decorated:
    return function


fused = looping = fast = summing = shared = inner


def entry(function: Decorated) -> Decorated:
    """Silence NumPy's warnings: values that are not finite are reported afterwards, with their cause."""
    return np.errstate(all="ignore")(function)


def kernel_pointer(function: Any, arithmetic: str = "exact") -> Any:
    """Return a model's kernel in the form that a run's field holds."""
    return function


def method_pointer(function: Any) -> Any:
    """Return a function of a run's handle in the form that a run's field holds."""
    return function


def new_struct(kind: type[Struct], **fields: Any) -> Struct:
    """Return a struct of this class. The fields that are not given are 0.

    A field that is annotated `Any` points to another struct, and `list[Any]` to several. They may be 0.
    """
    struct = kind()
    zeros = {name: np.float64(0.0) if x is float else 0 for name, x in fields_of(kind).items()}
    vars(struct).update(zeros | fields)
    return struct


def new_runs(kind: type[Struct], count: int) -> list[Struct]:
    """Return `count` runs of this class, with all fields 0 but their handles."""
    runs = [new_struct(kind) for _ in range(count)]
    for run in runs:
        vars(run).update(all_runs=runs, handle=run)
    return runs


def handle_caster(kind: type[Struct]) -> Callable[[Any], Struct]:
    """Return the function that turns a handle, or a field that points to a struct, into that struct.

    The struct must be of this class. Compiled, the function cannot be called from Python, which reads such
    a field as it stands.
    """
    return lambda handle: handle


def neighbour(run: Struct, k: int) -> Struct:
    """Return the run `k` lanes after this one.

    Here `k` counts from the first run. That comes to the same, since plain Python has one lane.
    """
    return vars(run)["all_runs"][k]


def pointer_to(array: Any) -> Any:
    """Return a flat view of a contiguous array, which stands for a pointer to its data."""
    return array.reshape(-1) if isinstance(array, np.ndarray) else array


def starting_at(vector: Doubles, k: int) -> Doubles:
    """Return a view of a vector from position `k` on, which stands for a pointer to that position."""
    return vector[k:]


def load_pack(vector: Doubles, k: int) -> Pack:
    """Return the LANES numbers from position `k` on. They may reach into the vector's padding."""
    return np.lib.stride_tricks.as_strided(vector[k:], (LANES,)).copy()


def store_pack(vector: Doubles, k: int, pack: Pack) -> None:
    """Write a pack from position `k` on. It may reach into the vector's padding."""
    np.lib.stride_tricks.as_strided(vector[k:], (LANES,))[:] = pack


def pack_of(value: float) -> Pack:
    """Return a pack with this value in every lane."""
    return np.full(LANES, value)


def pack_abs(pack: Pack) -> Pack:
    return np.abs(pack)


def pack_min(a: Pack, b: Pack) -> Pack:
    return np.where(a < b, a, b)


def pack_where(condition: Pack, then: Pack, otherwise: Pack) -> Pack:
    return np.where(condition != 0.0, then, otherwise)
