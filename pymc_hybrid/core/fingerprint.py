"""Digests of observed data and of draws, so that a comparison can refuse a mismatch.

They are stored with each result, so changing a recipe changes the stored format.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_hybrid.core.compat import get_group
from pymc_hybrid.core.problem import Array

# Two parameters are fitted to these, which leaves plenty to rule a coincidence out.
N_QUANTILES = 9


def fingerprint_data(arrays: Iterable[ArrayLike]) -> str:
    """Digest the observed values as one bag of numbers, or return "" if there are none.

    Names, order, dtype and the split among variables are lost on purpose: two models of the same
    data may differ in all of them. Masked and NaN entries are missing, so they are left out.
    """
    values = np.sort(_joined(arrays))
    return f"{values.size}:{_digest(values)}" if values.size else ""


def fingerprint_order(observed: Mapping[str, ArrayLike]) -> tuple[str, ...]:
    """Digest the observed values unsorted, once for each natural way to line them up.

    Two models that share any digest have the same values in the same rows. The variables are taken
    as declared and by name, and their entries by row and by column, so that it does not matter
    whether a model holds a table whole, transposed, or as one variable for each column.
    """
    lines = [
        _joined(np.ma.asarray(observed[name]).ravel(order) for name in names)
        for names in (observed, sorted(observed))
        for order in ("C", "F")
    ]
    return tuple(sorted({_digest(values) for values in lines if values.size}))


def summarise_data(arrays: Iterable[ArrayLike]) -> tuple[float, ...]:
    """Return the count, the sum of logs, and a few order statistics of continuous observations.

    It is empty if any are discrete, since recoding those calls for no Jacobian.
    """
    observed = [np.ma.asarray(array).compressed() for array in arrays]
    if not observed or any(array.dtype.kind != "f" for array in observed):
        return ()
    values = np.sort(np.concatenate(observed).astype(float))
    if len(values := values[np.isfinite(values)]) < 3:
        return ()
    # The same ranks from either end, so that a decreasing transformation matches too.
    ranks = np.linspace(0, (len(values) - 1) // 2, N_QUANTILES // 2 + 1).astype(int)
    quantiles = values[np.r_[ranks, len(values) - 1 - ranks[::-1]]]
    log_sum = np.log(values).sum() if values[0] > 0 else 0.0
    return (float(len(values)), float(log_sum), *quantiles.tolist())


def count_observations(data_fingerprint: str) -> int:
    return int(data_fingerprint.partition(":")[0])


def fingerprint_draws(idata: Any, var_names: Iterable[str] | None = None) -> str:
    """Digest each of the posterior's variables, or those of ``var_names`` that it holds.

    One digest for each variable lets the user add and drop derived variables later.
    """
    variables = _numeric_posterior(idata)
    names = variables if var_names is None else variables.keys() & set(var_names)
    return json.dumps({name: _digest_variable(variables[name]) for name in sorted(names)})


def changed_variables(idata: Any, fingerprint: str) -> list[str]:
    """Name the variables whose draws are no longer those that ``fingerprint`` was taken of."""
    before = json.loads(fingerprint or "{}")
    now = json.loads(fingerprint_draws(idata, before))
    if now:
        return [name for name in now if now[name] != before[name]]
    # A posterior with none of the variables is another fit's. No posterior contradicts nothing.
    return list(before) if _numeric_posterior(idata) else []


def _joined(arrays: Iterable[ArrayLike]) -> Array:
    observed = [_as_float32(np.ma.asarray(array).compressed()) for array in arrays]
    values = np.concatenate([np.empty(0, np.float32), *observed])
    return values[~np.isnan(values)].astype("<f4")


def _numeric_posterior(idata: Any) -> dict[str, xr.DataArray]:
    posterior = get_group(idata, "posterior")
    variables = {} if posterior is None else posterior.data_vars
    return {str(name): values for name, values in variables.items() if values.dtype.kind in "biuf"}


def _digest_variable(variable: xr.DataArray) -> str:
    # A sum of bit patterns within each draw is exact, so the order of dimensions cannot alter it,
    # and it costs far less than hashing every value.
    sample_dims = [dim for dim in ("chain", "draw") if dim in variable.dims]
    bits = _as_float32(variable.transpose(*sample_dims, ...).to_numpy()).view(np.uint32)
    sums = bits.sum(axis=tuple(range(len(sample_dims), bits.ndim)), dtype=np.uint64)
    return _digest(sums.astype("<u8"))


def _as_float32(values: Array) -> Array:
    """Round as storage in single precision would, and turn −0 into 0."""
    with np.errstate(over="ignore", under="ignore"):
        rounded = np.array(values, dtype=np.float32)
    rounded += np.float32(0)
    return rounded


def _digest(values: Array) -> str:
    # 64 bits rule out accidents, which is all that is asked of them.
    return hashlib.sha256(values.tobytes()).hexdigest()[:16]
