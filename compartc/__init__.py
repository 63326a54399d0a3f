"""A compiler for compartmental models. These names are the whole public API."""

import importlib
from typing import TYPE_CHECKING, Any

from compartc.diagnostics import CompartcError, CompartcWarning, Diagnostic, Interrupted
from compartc.version import VERSION

if TYPE_CHECKING:
    from compartc.api.analysis import Analysis
    from compartc.api.control import Control
    from compartc.api.data import growth, sites, table, ttest
    from compartc.api.fitting import Fit, Optimum
    from compartc.api.loading import import_sbml, load, loads
    from compartc.api.model import Model
    from compartc.api.posteriors import Forecast, Posterior, VaryingFit
    from compartc.api.run import Run
    from compartc.api.runs import Runs
    from compartc.api.tables import Comparison, Estimates, Sensitivity, Sites, Sweep, Table

__all__ = [
    "Analysis",
    "Comparison",
    "CompartcError",
    "CompartcWarning",
    "Control",
    "Diagnostic",
    "Estimates",
    "Fit",
    "Forecast",
    "Interrupted",
    "Model",
    "Optimum",
    "Posterior",
    "Run",
    "Runs",
    "Sensitivity",
    "Sites",
    "Sweep",
    "Table",
    "VaryingFit",
    "growth",
    "import_sbml",
    "load",
    "loads",
    "sites",
    "table",
    "ttest",
]
__version__ = VERSION

# The module of `compartc.api` that defines each public name.
_MODULE_OF = {
    "Analysis": "analysis",
    "Control": "control",
    "Model": "model",
    "import_sbml": "loading",
    "load": "loading",
    "loads": "loading",
    "Run": "run",
    "Runs": "runs",
    "Sensitivity": "tables",
    "Sweep": "tables",
    "Estimates": "tables",
    "Sites": "tables",
    "Table": "tables",
    "Comparison": "tables",
    "Forecast": "posteriors",
    "Posterior": "posteriors",
    "VaryingFit": "posteriors",
    "Fit": "fitting",
    "Optimum": "fitting",
    "growth": "data",
    "sites": "data",
    "table": "data",
    "ttest": "data",
}


def __getattr__(name: str) -> Any:
    # NumPy is imported on first use, so that `compartc --help` is quick.
    if name in _MODULE_OF:
        return getattr(importlib.import_module(f"compartc.api.{_MODULE_OF[name]}"), name)
    raise AttributeError(f"module 'compartc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
