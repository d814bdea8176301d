"""The log density that the sampler stored, against the model's own at the same draws."""

from enum import Enum, auto

import numpy as np
import xarray as xr

from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.model.draws import SAMPLE_DIMS

# A wrong model shows at nearly every draw, so a few, spread over all chains, suffice.
CHECKED_DRAWS = 64
# Fewer than one chain in four, yet more than the odd draw that rounding spoils.
MISMATCHED_SHARE = 0.2
# Far above rounding across versions and back ends, and too small to matter in a log evidence.
TOLERANCE = 1e-3
# Each term of a float32 sum is rounded, and the terms may be far larger than their total.
FLOAT32_TOLERANCE, FLOAT32_RELATIVE_TOLERANCE = 0.05, 1e-4

# Statistics of steps that may have moved the point after NUTS recorded its log density.
_OTHER_STEPS = ("accept", "accepted", "scaling", "nstep_in", "nstep_out", "p_jump")


class Agreement(Enum):
    UNKNOWN = auto()  # Nothing was stored.
    EXACT = auto()
    ON_AVERAGE = auto()  # As when another step moved the point after NUTS had stored it.
    DOUBTFUL = auto()  # Not even on average, but other steps may be the cause.
    REFUTED = auto()


def checked_rows(n_draws: int) -> Array:
    return np.unique(np.linspace(0, n_draws - 1, CHECKED_DRAWS).astype(int))


def compare_stored_density(
    problem: Problem, sample_stats: xr.Dataset, single_precision: bool
) -> tuple[Agreement, float]:
    """Return how well the two agree, and the mean size of their difference."""
    draws = problem.draws.reshape(-1, problem.draws.shape[-1])
    rows, stored = checked_rows(len(draws)), _read(sample_stats)
    rows = rows[:0] if stored is None else rows[np.isfinite(stored[rows])]
    # Some combinations of steps store zeros in its place.
    if stored is None or not stored[rows].any():
        return Agreement.UNKNOWN, np.nan
    single_precision = single_precision or stored.dtype == np.float32
    points, stored = draws[rows], stored[rows].astype(float)
    found = problem.density(points, gradient=False)[0]
    # Some versions of PyMC store NumPyro's potential energy, which has the opposite sign.
    gap = min(found - stored, found + stored, key=lambda gap: float(np.median(np.abs(gap))))
    tolerance = TOLERANCE + 1e-9 * np.abs(found)
    if single_precision:
        tolerance = FLOAT32_TOLERANCE + FLOAT32_RELATIVE_TOLERANCE * np.abs(found)
        rounded = points * (1 + np.finfo(np.float32).eps)
        shift = np.abs(problem.density(rounded, gradient=False)[0] - found)
        tolerance += 4 * np.median(np.nan_to_num(shift, posinf=0))

    has_other_steps = any(problem.discrete) or any(stat in sample_stats for stat in _OTHER_STEPS)
    if np.mean(np.abs(gap) > tolerance) <= MISMATCHED_SHARE:
        agreement = Agreement.EXACT
    elif _is_from_other_draws(gap, found, has_other_steps):
        agreement = Agreement.ON_AVERAGE
    else:
        agreement = Agreement.DOUBTFUL if has_other_steps else Agreement.REFUTED
    return agreement, float(np.abs(gap).mean())


def _read(sample_stats: xr.Dataset) -> Array | None:
    stored = next((sample_stats[name] for name in ("lp", "logp") if name in sample_stats), None)
    if stored is None or not set(SAMPLE_DIMS) <= set(stored.dims) or stored.dtype.kind != "f":
        return None
    # Of several NUTS steps, only the last has seen the whole draw.
    stored = stored.isel({dim: -1 for dim in stored.dims if dim not in SAMPLE_DIMS})
    return stored.transpose(*SAMPLE_DIMS).to_numpy().ravel()


def _is_from_other_draws(gap: Array, found: Array, has_other_steps: bool) -> bool:
    """Whether the stored values look like this density at other draws of the same posterior.

    So they are if another step ran after NUTS, perhaps the user's own, which leaves no statistics.
    Redrawing even one coordinate gives gaps of mean 0 and spread near 1, and redrawing them all
    gives √2 times the spread of the density itself. A known step may move less, and is given the
    benefit of more standard errors.
    """
    spread = gap.std()
    least_spread, n_errors = (0.0, 5) if has_other_steps else (0.5, 3)
    is_centred = abs(gap.mean()) < n_errors * spread / np.sqrt(len(gap))
    return bool(is_centred and least_spread < spread < 2 * found.std())
