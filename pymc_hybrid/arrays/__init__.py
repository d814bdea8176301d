"""A problem from plain arrays and functions, in the forms in which people hold them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import fft, stats

from pymc_hybrid.arrays.screening import (
    check_columns,
    describe_transposed,
    rounding_warnings,
    screened,
    without_far_bounds,
)
from pymc_hybrid.core.chains import MIN_DRAWS, check_size, equal_pieces
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array, Problem

__all__ = ["build_problem", "screened"]

# Every parameter of an ensemble is about as slow as the others, so a few show it.
COLUMNS_READ = 8
# A weaker correlation changes an error by less than a tenth.
MIN_CORRELATION = 0.1
# In standard errors of a correlation. Chance does not reach it at any of thousands of lags.
SIGNIFICANCE = 6
# Antithetic draws are alike at lag 2.
MIN_WALKERS = 3

Function = Callable[[Array], Any]


def build_problem(
    draws: ArrayLike,
    log_density: Function,
    *,
    gradient: Function | None = None,
    bounds: ArrayLike | None = None,
    vectorized: bool = False,
) -> Problem:
    """Check the arguments of ``estimate_log_evidence`` and gather them. Nothing is evaluated."""
    if not callable(log_density):
        raise EvidenceError(
            f"log_density is a {type(log_density).__name__}. Pass the function that gives "
            "log(likelihood × prior) at a point; it is needed at new points too."
        )
    if gradient is not None and not callable(gradient):
        raise EvidenceError(
            f"gradient is a {type(gradient).__name__}. Pass the function that gives the gradient "
            "of log_density at a point, or None."
        )
    chains, names = read_draws(draws)
    box = read_bounds(bounds, names, chains[..., 0].size)
    check_columns(chains, box, names)
    near = without_far_bounds(chains, box)
    return Problem(
        density=FunctionDensity(log_density, gradient, bool(vectorized), box),
        draws=chains,
        bounds=near,
        discrete=np.zeros(len(names), dtype=bool),
        names=names,
        transforms=("",) * len(names),
        findings=rounding_warnings(chains, near, names),
    )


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
    chains = np.ascontiguousarray(_chains_first(chains), dtype=float).view()
    chains.flags.writeable = False
    is_named = len(set(labels)) == dimension and all(isinstance(each, str) for each in labels)
    return chains, tuple(labels) if is_named else tuple(f"x[{i}]" for i in range(dimension))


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


def _chains_first(draws: Array) -> Array:
    """Rearrange an ensemble's (step, walker, d) or (1, step × walker, d) to (walker, step, d).

    Neighbours in time are alike and neighbours across chains are not. Taking the one for the other
    would count correlated draws as independent. Where no likeness shows, the order does not matter.
    """
    columns = draws[..., :: -(-draws.shape[-1] // COLUMNS_READ)]
    if draws.shape[1] == 1:
        return draws.swapaxes(0, 1)
    if not np.isfinite(columns).all():
        return draws
    ranks = stats.rankdata(columns.reshape(-1, columns.shape[-1]), axis=0)
    scores = (ranks - ranks.mean(axis=0)) / (ranks.std(axis=0) + np.finfo(float).tiny)
    least = MIN_CORRELATION + SIGNIFICANCE / np.sqrt(len(scores))
    if len(draws) > 1:
        scores = scores.reshape(columns.shape)
        across, along = (scores[1:] * scores[:-1]).mean(), (scores[:, 1:] * scores[:, :-1]).mean()
        return draws.swapaxes(0, 1) if across > max(along, 0) + least else draws
    if (n_walkers := _find_period(scores, least)) is None:
        return draws
    steps = draws[0, draws.shape[1] % n_walkers :].reshape(-1, n_walkers, draws.shape[-1])
    return steps.swapaxes(0, 1)


def _find_period(scores: Array, least: float) -> int | None:
    """The first lag at which the autocorrelation has a lone peak, if there is one."""
    size = len(scores)
    padded = fft.next_fast_len(2 * size, real=True)
    power = (np.abs(fft.rfft(scores, padded, axis=0)) ** 2).mean(axis=1)
    by_lag = fft.irfft(power, padded)[1 : size // MIN_DRAWS + 1] / size
    if not len(by_lag) or by_lag.max() < least:
        return None
    # Noise may put a multiple of the period a little above the period itself.
    lag = int(np.argmax(by_lag > 0.75 * by_lag.max())) + 1
    return lag if lag >= MIN_WALKERS and by_lag[: lag - 1].max() < by_lag[lag - 1] / 2 else None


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


@dataclass(frozen=True, eq=False)
class FunctionDensity:
    """It calls the functions only inside ``bounds``. Their exceptions propagate as they are."""

    log_density: Function
    gradient: Function | None
    vectorized: bool
    bounds: Array

    @property
    def has_gradient(self) -> bool:
        return self.gradient is not None

    def __call__(self, points: Array, *, gradient: bool) -> tuple[Array, Array | None]:
        lower, upper = self.bounds.T
        inside = ((points >= lower) & (points <= upper)).all(axis=1)
        values = np.full(len(points), -np.inf)
        if inside.any():
            values[inside] = self._apply(self.log_density, "log_density", points[inside], ())
        # Rounding may reach an integrable pole, which lies on a bound or at a round number.
        for point in points[values == np.inf]:
            if ((point > lower) & (point < upper) & (point != point.astype(np.float32))).all():
                raise EvidenceError(
                    f"log_density is +inf at {np.array2string(point, threshold=8)}, so it has no "
                    "finite integral. Return -inf where the density is zero, and check it for "
                    "overflow."
                )
        if not gradient or self.gradient is None:
            return values, None
        # A gradient need not be defined where the density is zero.
        valid = np.isfinite(values)
        gradients = np.full(points.shape, np.nan)
        if valid.any():
            gradients[valid] = self._apply(
                self.gradient, "gradient", points[valid], points.shape[1:]
            )
        return values, gradients

    def _apply(self, function: Function, name: str, points: Array, each: tuple[int, ...]) -> Array:
        """``points`` must be a copy, as the function may write to its argument."""
        if self.vectorized:
            return self._checked(function(points), name, (len(points), *each))
        results = np.empty((len(points), *each))
        for row, point in enumerate(points):
            result = function(point)
            plain = not each and isinstance(result, float)
            results[row] = result if plain else self._checked(result, name, each)
        return results

    def _checked(self, result: Any, name: str, shape: tuple[int, ...]) -> Array:
        array = real_array(result, f"What {name} returns")
        if array.squeeze().shape != tuple(length for length in shape if length != 1):
            given = f"{shape[0]} points" if self.vectorized else "one point"
            raise EvidenceError(
                f"{name} returned shape {array.shape} for {given}, where {shape} was expected. "
                "Return one log density, or one gradient, per point, and set vectorized=True "
                "only if the functions take an (n, d) array."
            )
        return array.astype(float).reshape(shape)
