"""A compiler for compartmental models. These names are the whole public API."""

import importlib
from typing import TYPE_CHECKING, Any

from compartc.diagnostics import CompartcError, CompartcWarning, Diagnostic, Interrupted
from compartc.version import VERSION

if TYPE_CHECKING:
    from compartc.api.analysis import Analysis
    from compartc.api.batch import Batch
    from compartc.api.data import Sites, Table, growth, sites, table, ttest
    from compartc.api.filters import Filtered
    from compartc.api.fits import Estimates, Fit, VaryingFit
    from compartc.api.loading import import_sbml, load, loads
    from compartc.api.model import Model
    from compartc.api.optima import Control, Optimum
    from compartc.api.posteriors import Forecast, Posterior
    from compartc.api.run import Run
    from compartc.api.runs import Runs
    from compartc.api.sweeps import Comparison, Sensitivity, Sweep

__all__ = [
    "Analysis",
    "Batch",
    "Comparison",
    "CompartcError",
    "CompartcWarning",
    "Control",
    "Diagnostic",
    "Estimates",
    "Filtered",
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
    "Batch": "batch",
    "Sites": "data",
    "Table": "data",
    "growth": "data",
    "sites": "data",
    "table": "data",
    "ttest": "data",
    "Filtered": "filters",
    "Estimates": "fits",
    "Fit": "fits",
    "VaryingFit": "fits",
    "import_sbml": "loading",
    "load": "loading",
    "loads": "loading",
    "Model": "model",
    "Control": "optima",
    "Optimum": "optima",
    "Forecast": "posteriors",
    "Posterior": "posteriors",
    "Run": "run",
    "Runs": "runs",
    "Comparison": "sweeps",
    "Sensitivity": "sweeps",
    "Sweep": "sweeps",
}


def __getattr__(name: str) -> Any:
    # NumPy is imported on first use, so that `compartc --help` is quick.
    if name in _MODULE_OF:
        return getattr(importlib.import_module(f"compartc.api.{_MODULE_OF[name]}"), name)
    raise AttributeError(f"module 'compartc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
