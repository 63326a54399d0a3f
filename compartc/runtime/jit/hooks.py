"""What a module does when Numba's inner workings are not as they were when it was generated."""

import contextlib
import pkgutil
import warnings
from collections.abc import Iterator
from typing import Any

import numba

_REMEDY = "compile the module again with the newest compartc, or install the Numba that it worked with"


def numba_hook(path: str) -> Any:
    """Return the private part of Numba at a dotted path such as `core.caching.NullCache`, or else None."""
    try:
        return pkgutil.resolve_name(f"numba.{path}")
    except (ImportError, AttributeError):
        return None


def has_hooks(loss: str, *paths: str) -> bool:
    """Return whether Numba has all these private parts. If not, warn of the `loss` on the public way."""
    missing = [path for path in paths if numba_hook(path) is None]
    if missing:
        warn_of_hook(missing[0], loss)
    return not missing


def warn_of_hook(path: str, loss: str) -> None:
    warnings.warn(f"Numba {numba.__version__} has no `{path}`, so {loss}; {_REMEDY}", stacklevel=2)


@contextlib.contextmanager
def blaming_numba(*passed_on: type[Exception]) -> Iterator[None]:
    """Turn any error, except those `passed_on`, into one that says what to do about a changed Numba."""
    try:
        yield
    except Exception as failure:
        if isinstance(failure, (MemoryError, Warning, *passed_on)):
            raise
        cause = f"Numba {numba.__version__} cannot compile this module ({type(failure).__name__})"
        raise RuntimeError(f"{cause}; {_REMEDY}") from failure
