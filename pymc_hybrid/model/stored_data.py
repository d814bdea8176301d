"""The data that a fit recorded, against the data that the model holds now."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_hybrid.core.compat import get_group
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation.constants import evaluate_constant
from pymc_hybrid.model.evaluation.graphs import shared_data


def observed_values(model: pm.Model) -> dict[str, Array]:
    """The data of each observed variable, as they are now."""
    values = {rv.name: evaluate_constant(model.rvs_to_values[rv]) for rv in model.observed_RVs}
    return {name: value for name, value in values.items() if value is not None}


def mutable_values(model: pm.Model) -> dict[str, Array]:
    """Each `pm.Data` that the density depends on, as it is now."""
    observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    inputs = shared_data([*model.basic_RVs, *model.potentials, *observed])
    return {data.name: data.get_value() for data in inputs if data.name in model.named_vars}


def has_predictions(idata: Any) -> bool:
    """Whether predictions were added to the fit, which may have overwritten its record."""
    groups = ("posterior_predictive", "prior_predictive", "prior")
    return any(get_group(idata, name) is not None for name in groups)


def is_record_of_predictions(idata: Any) -> bool:
    """Whether the fit's record of its data was written with its predictions, as PyMC 6 does."""
    groups = [get_group(idata, name) for name in ("posterior_predictive", "observed_data")]
    predicted, recorded = (getattr(each, "attrs", {}).get("created_at") for each in groups)
    return bool(predicted and recorded and str(recorded) >= str(predicted))


def find_changed(
    idata: Any, group_name: str, current: Mapping[str, Array], model: pm.Model
) -> str | None:
    """Name a variable whose values in this group of the fit are not the ``current`` ones."""
    group = get_group(idata, group_name)
    for name, values in current.items():
        if group is not None and name in group and not _is_same(group[name], values, model):
            return name
    return None


def _is_same(recorded: xr.DataArray, current: Array, model: pm.Model) -> bool:
    if recorded.size != np.size(current):
        return False
    if _are_close(recorded.to_numpy(), current):
        return True
    # The group may have been transposed or reordered along with the draws.
    default_dims = [f"{recorded.name}_dim_{axis}" for axis in range(recorded.ndim)]
    with suppress(KeyError, ValueError, TypeError):
        dims = model.named_vars_to_dims.get(recorded.name, default_dims)
        labels = {
            dim: list(model.coords.get(dim) or range(length))
            for dim, length in zip(dims, np.shape(current), strict=True)
        }
        return _are_close(recorded.transpose(*dims).sel(labels).to_numpy(), current)
    return _are_close(np.sort(recorded.to_numpy(), axis=None), np.sort(current, axis=None))


def _are_close(recorded: Array, current: Array) -> bool:
    recorded, current = (np.asarray(each, float).ravel() for each in (recorded, current))
    # Either may have been rounded to single precision.
    return bool(np.allclose(recorded, current, rtol=2e-7, atol=0, equal_nan=True))
