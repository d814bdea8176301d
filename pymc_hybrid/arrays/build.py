"""A problem from plain arrays and functions, with every input checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.limits import check_size
from pymc_hybrid.core.problem import Array, Problem

Function = Callable[[Array], Any]


@dataclass(frozen=True)
class FunctionDensity:
    """The user's functions as a ``Density``. Their exceptions propagate as they are."""

    log_density: Function
    gradient: Function | None
    vectorized: bool

    @property
    def has_gradient(self) -> bool:
        return self.gradient is not None

    def __call__(self, points: Array, *, gradient: bool) -> tuple[Array, Array | None]:
        values = self._apply(self.log_density, "log_density", points, ())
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
        points = np.array(points, order="C")  # A copy, as the function may write to its argument.
        if self.vectorized:
            return self._checked(function(points), name, (len(points), *each))
        results = np.empty((len(points), *each))
        for row, point in enumerate(points):
            result = function(point)
            plain = not each and isinstance(result, float)
            results[row] = result if plain else self._checked(result, name, each)
        return results

    def _checked(self, result: Any, name: str, shape: tuple[int, ...]) -> Array:
        array = _real_array(result, f"What {name} returns")
        if array.squeeze().shape != tuple(length for length in shape if length != 1):
            given = f"{shape[0]} points" if self.vectorized else "one point"
            raise EvidenceError(
                f"{name} returned shape {array.shape} for {given}, where {shape} was expected. "
                "Return one log density, or one gradient, per point, and set vectorized=True "
                "only if the functions take an (n, d) array."
            )
        return array.astype(float).reshape(shape)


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
    chains = _read_draws(draws)
    dimension = chains.shape[-1]
    box = _read_bounds(bounds, dimension)
    _check_values(chains, box)
    return Problem(
        density=FunctionDensity(log_density, gradient, bool(vectorized)),
        draws=chains,
        bounds=box,
        discrete=np.zeros(dimension, dtype=bool),
        names=tuple(f"x[{index}]" for index in range(dimension)),
        transforms=("",) * dimension,
        findings=_warn_of_rounding(chains, box),
    )


def _warn_of_rounding(chains: Array, box: Array) -> tuple[Finding, ...]:
    """Warn of mass so close to a bound that no float lies between them."""
    for column, side in np.argwhere(np.isfinite(box)):
        bound = box[column, side]
        share = (np.abs(chains[..., column] - bound) <= 4 * np.spacing(abs(bound))).mean()
        # Less than this costs less than the default target error; one such draw may be chance.
        if share > max(0.003, 1.5 / chains[..., 0].size):
            return (
                Finding.warning(
                    "rounded-draws",
                    f"{share:.1%} of the draws of x[{column}] are rounded onto its bound "
                    f"{bound:g}, so the mass there cannot be integrated. Pass draws and a density "
                    "in unconstrained coordinates, such as log odds.",
                ),
            )
    return ()


def _real_array(value: Any, subject: str) -> Array:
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


def _read_draws(draws: ArrayLike) -> Array:
    if hasattr(draws, "posterior"):
        raise EvidenceError(
            "draws is a fit with a posterior group, not an array. Pass it to compute_log_evidence."
        )
    array = _real_array(draws, "draws")
    if array.ndim not in (2, 3) or array.shape[-1] == 0:
        raise EvidenceError(
            f"draws has shape {array.shape}, but must be (draw, d) or (chain, draw, d) with d ≥ 1. "
            "For one parameter, pass draws[..., None]."
        )
    chains = array if array.ndim == 3 else array[None]
    check_size(chains.shape[0] * chains.shape[1], chains.shape[2])
    # A read-only view guards the user's array without the cost of a copy.
    chains = np.ascontiguousarray(chains, dtype=float).view()
    chains.flags.writeable = False
    return chains


def _read_bounds(bounds: ArrayLike | None, dimension: int) -> Array:
    if bounds is None:
        return np.tile([-np.inf, np.inf], (dimension, 1))
    box = _real_array(bounds, "bounds, with ±inf for open sides,").astype(float)
    if box.shape != (dimension, 2):
        raise EvidenceError(
            f"bounds has shape {box.shape}, but the draws need ({dimension}, 2). Give each "
            "parameter a row (lower, upper), with ±inf for open sides."
        )
    for index in np.flatnonzero(~(box[:, 0] < box[:, 1]))[:1]:
        raise EvidenceError(
            f"The bounds of x[{index}] are {tuple(box[index].tolist())}. Give a lower bound below "
            "the upper one, with ±inf for open sides."
        )
    return box


def _check_values(chains: Array, box: Array) -> None:
    least, most = chains.min(axis=(0, 1)), chains.max(axis=(0, 1))
    faults = {
        "has NaN or infinite draws. Fix the sampler's run, or drop the chains that failed": (
            ~(np.isfinite(least) & np.isfinite(most))
        ),
        "has draws outside its bounds. Pass the bounds of the density that was sampled": (
            (least < box[:, 0]) | (most > box[:, 1])
        ),
        "has the same value in every draw. If it is fixed, leave it out of the draws and of "
        "log_density; if the sampler was stuck, sample again": least == most,
    }
    for fault, found in faults.items():
        if found.any():
            raise EvidenceError(f"x[{found.argmax()}] {fault}.")
