"""A posterior for ArviZ: a Dataset of draws, which also holds the pointwise log-likelihood.

This module needs xarray, so it is imported only when that is asked for.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import xarray
from xarray.core import indexing

from compartc.inference.bayes.posterior import ChainPosterior
from compartc.simulate.trajectory import Vector, time_columns

_GROUPS = ("posterior", "log_likelihood")


class InferenceData(xarray.Dataset):  # type: ignore[no-untyped-call]
    """A Dataset of draws that ArviZ takes for the two groups `posterior` and `log_likelihood`.

    ArviZ reads a plain Dataset as a posterior alone, and a DataTree lacks most methods of a Dataset. But it
    takes the `groups()` of any class of this name, so the name must stay. A Dataset that is derived from this
    one, as by `sel`, may have other draws, and so has no log-likelihood.
    """

    __slots__ = ("_log_likelihood",)
    _log_likelihood: xarray.Dataset

    @property
    def posterior(self) -> xarray.Dataset:
        """Return the draws as a plain Dataset."""
        return xarray.Dataset(self.data_vars, self.coords, self.attrs)

    @property
    def log_likelihood(self) -> xarray.Dataset:
        """Return the log-likelihood of each observation at each draw."""
        return self._log_likelihood

    def groups(self) -> list[str]:
        """Return the names of the groups."""
        return list(_GROUPS) if hasattr(self, "_log_likelihood") else ["posterior"]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key in _GROUPS and key in self.groups() and key not in self.variables:
            return getattr(self, key)
        return super().__getitem__(key)


class _DeferredArray(xarray.backends.BackendArray):
    """An array of floats that is computed when it is first read.

    The log-likelihood takes a run for each draw, and may fill gigabytes. A summary should not pay for that.
    """

    def __init__(self, compute: Callable[[], Vector], shape: tuple[int, ...]) -> None:
        self._compute, self.shape, self.dtype = compute, shape, np.dtype(float)

    @cached_property
    def _values(self) -> Vector:
        return self._compute()

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._values.__getitem__)

    def __getstate__(self) -> dict[str, Any]:
        """Return the values for a pickle or a deep copy, which cannot hold the model that computes them."""
        return {"_values": self._values, "shape": self.shape, "dtype": self.dtype}


def inference_data(posterior: ChainPosterior) -> xarray.Dataset:
    """Return all draws of the chains, with the log-likelihood of each observation at each draw."""
    count, length = posterior.chains.shape[:2]
    coordinates = {"chain": range(count), "draw": range(length)}
    variables = {x: (("chain", "draw"), posterior.chains[..., k]) for k, x in enumerate(posterior.names)}
    if any(name in variables for name in _GROUPS):  # ArviZ would take the parameter for the group
        return xarray.Dataset(variables, coordinates)
    series = posterior.series
    labels = {"series": np.concatenate([[item.name] * len(item.t) for item in series])}
    labels |= time_columns(posterior.outline, np.concatenate([item.t for item in series]))
    size = len(labels["series"])
    values = _DeferredArray(posterior.pointwise_log_likelihood, (count, length, size))
    data = InferenceData(variables, coordinates)
    data._log_likelihood = xarray.Dataset(
        {"observed": xarray.Variable(("chain", "draw", "observation"), indexing.LazilyIndexedArray(values))},
        coordinates | {"observation": range(size)} | {x: ("observation", v) for x, v in labels.items()},
    )
    return data
