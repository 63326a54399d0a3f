"""A compiler for compartmental models. These names are the whole public API."""

from typing import TYPE_CHECKING, Any

from compartc.diagnostics import CompartcError, CompartcWarning, Diagnostic
from compartc.version import VERSION

if TYPE_CHECKING:
    from compartc.api import Model, Run, load, loads

__all__ = ["CompartcError", "CompartcWarning", "Diagnostic", "Model", "Run", "load", "loads"]
__version__ = VERSION


def __getattr__(name: str) -> Any:
    # NumPy is imported on first use, so that `compartc --help` is quick.
    if name in __all__:
        from compartc import api

        return getattr(api, name)
    raise AttributeError(f"module 'compartc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
