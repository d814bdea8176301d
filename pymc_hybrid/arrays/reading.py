"""Draws and bounds in the forms in which people hold them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_hybrid.arrays.ensembles import chains_first
from pymc_hybrid.core.chains import equal_pieces
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.limits import MIN_DRAWS, check_size
from pymc_hybrid.core.problem import Array


def real_array(value: Any, subject: str) -> Array:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        found = f"a {type(value).__name__} whose parts differ in shape"
    else:
        if array.dtype.kind in "fiu":
            # Masked entries would otherwise pass for whatever lies under the mask.
            return np.where(value.mask, np.nan, array) if np.ma.is_masked(value) else array
        found = f"a {type(value).__name__} of dtype {array.dtype}"
    raise EvidenceError(f"{subject} must be real numbers in a regular array, but is {found}.")


def read_draws(draws: Any) -> tuple[Array, tuple[str, ...]]:
    """The draws as a read-only (chain, draw, d) array, and the name of each column."""
    if hasattr(draws, "posterior") or isinstance(draws, xr.Dataset | xr.DataTree):
        raise EvidenceError(
            "draws is a fit, not an array. Pass it to compute_log_evidence with its PyMC model, "
            "or stack its variables into an array of shape (chain, draw, d)."
        )
    is_list = isinstance(draws, list | tuple) and len(draws) > 0 and _is_table(draws[0])
    labels = getattr(draws[0] if is_list else draws, "columns", ())
    array = _join_chains(draws) if is_list else _as_array(draws)
    if array.ndim not in (2, 3) or array.shape[-1] == 0:
        raise EvidenceError(
            f"draws has shape {array.shape}, but must be (draw, d) or (chain, draw, d) with d ≥ 1. "
            "For one parameter, pass draws[..., None]."
        )
    chains = array if array.ndim == 3 else array[None]
    n_draws, dimension = chains.shape[0] * chains.shape[1], chains.shape[2]
    if 0 < n_draws < MIN_DRAWS <= dimension:
        raise EvidenceError(f"Too few draws. {describe_transposed(n_draws, dimension)}")
    check_size(n_draws, dimension)
    # A read-only view guards the user's array without the cost of a copy.
    chains = np.ascontiguousarray(chains_first(chains), dtype=float).view()
    chains.flags.writeable = False
    is_named = len(set(labels)) == dimension and all(isinstance(each, str) for each in labels)
    return chains, tuple(labels) if is_named else tuple(f"x[{i}]" for i in range(dimension))


def describe_transposed(n_draws: int, dimension: int) -> str:
    return (
        f"draws reads as {n_draws:,} draws of {dimension:,} parameters. If it is the other way "
        "round, transpose it, so that its last axis runs over the parameters."
    )


def _is_table(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) > 0 and isinstance(value[0], list | tuple | np.ndarray)
    return getattr(value, "ndim", None) == 2


def _as_array(draws: Any) -> Array:
    if isinstance(draws, xr.DataArray):
        first = [dim for dim in ("chain", "draw", "sample") if dim in draws.dims]
        return real_array(draws.transpose(*first, ...), "draws")
    if not isinstance(draws, pd.DataFrame):
        return real_array(draws, "draws")
    for label, dtype in draws.infer_objects().dtypes.items():
        if dtype.kind not in "fiub":
            raise EvidenceError(
                f"The column {label!r} of draws has dtype {dtype}, not real numbers. Keep only the "
                "parameters of log_density."
            )
    return np.asarray(draws.to_numpy(dtype=float, na_value=np.nan))


def _join_chains(draws: Sequence[Any]) -> Array:
    chains = [_as_array(chain) for chain in draws]
    if len({chain.shape[1:] for chain in chains}) > 1:
        raise EvidenceError(
            f"The chains in draws have shapes {sorted({chain.shape for chain in chains})}. Each "
            "must be (draw, d), with the same d."
        )
    if len({tuple(getattr(chain, "columns", ())) for chain in draws} - {()}) > 1:
        raise EvidenceError("The chains in draws differ in their columns. Put all in one order.")
    if len({len(chain) for chain in chains}) == 1:
        return np.stack(chains)
    return np.asarray(np.concatenate(chains)[equal_pieces([len(chain) for chain in chains])])


def read_bounds(bounds: Any, names: Sequence[str], n_draws: int) -> Array:
    """A (d, 2) box. None stands for an open side, or for a whole row of two."""
    if bounds is None:
        bounds = [None] * len(names)
    if isinstance(bounds, list | tuple) or getattr(bounds, "dtype", None) == np.dtype(object):
        bounds = [_closed(row) for row in bounds]
    box = real_array(bounds, "bounds, with None or ±inf for open sides,").astype(float)
    if box.shape != (len(names), 2):
        hint = describe_transposed(n_draws, len(names)) if box.shape == (n_draws, 2) else ""
        raise EvidenceError(
            f"bounds has shape {box.shape}, but the draws need ({len(names)}, 2). Give each "
            f"parameter a row (lower, upper), with None or ±inf for open sides. {hint}".strip()
        )
    for index in np.flatnonzero(~(box[:, 0] < box[:, 1]))[:1]:
        raise EvidenceError(
            f"The bounds of {names[index]} are {tuple(box[index].tolist())}. Give a lower bound "
            "below the upper one, with None or ±inf for open sides."
        )
    return box


def _closed(row: Any) -> Any:
    if row is None:
        return (-np.inf, np.inf)
    if not isinstance(row, list | tuple | np.ndarray) or np.shape(np.array(row, object)) != (2,):
        return row
    return (-np.inf if row[0] is None else row[0], np.inf if row[1] is None else row[1])
