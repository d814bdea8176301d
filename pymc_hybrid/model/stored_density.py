"""Whether a model and a set of draws belong together."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_hybrid.core.compat import get_group
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array, Density
from pymc_hybrid.model.draws import SAMPLE_DIMS
from pymc_hybrid.model.evaluation.constants import evaluate_constant
from pymc_hybrid.model.evaluation.graphs import shared_data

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

_REMEDY = (
    "Pass the model that was sampled, and undo any pm.set_data made since; or sample the model "
    "as it is now."
)


def checked_rows(n_draws: int) -> Array:
    return np.unique(np.linspace(0, n_draws - 1, CHECKED_DRAWS).astype(int))


def stored_log_density(sample_stats: xr.Dataset) -> Array | None:
    """The sampler's own log density at each draw, if it is that of the draw as it was stored."""
    name = next((name for name in ("lp", "logp") if name in sample_stats), None)
    if name is None or any(stat in sample_stats for stat in _OTHER_STEPS):
        return None
    stored = sample_stats[name]
    if not set(SAMPLE_DIMS) <= set(stored.dims) or stored.dtype.kind != "f":
        return None
    # Of several NUTS steps, only the last has seen the whole draw.
    stored = stored.isel({dim: -1 for dim in stored.dims if dim not in SAMPLE_DIMS})
    values = stored.transpose(*SAMPLE_DIMS).to_numpy().ravel()
    return values if np.isfinite(values[checked_rows(len(values))]).any() else None


def compare_log_density(
    density: Density, points: Array, found: Array, stored: Array, single_precision: bool
) -> bool:
    """Whether the sampler ``stored`` the values ``found`` at points. Refuse if plainly not."""
    known = np.isfinite(stored)
    single_precision = single_precision or stored.dtype == np.float32
    points, found, stored = points[known], found[known], stored[known].astype(float)
    # Some versions of PyMC store NumPyro's potential energy, which has the opposite sign.
    gap = min(found - stored, found + stored, key=lambda gap: float(np.median(np.abs(gap))))
    tolerance = TOLERANCE + 1e-9 * np.abs(found)
    if single_precision:
        tolerance = FLOAT32_TOLERANCE + FLOAT32_RELATIVE_TOLERANCE * np.abs(found)
        rounded = points * (1 + np.finfo(np.float32).eps)
        shift = np.abs(density(rounded, gradient=False)[0] - found)
        tolerance += 4 * np.median(np.nan_to_num(shift, posinf=0))
    if np.mean(np.abs(gap) > tolerance) <= MISMATCHED_SHARE:
        return True
    if _from_other_draws(gap, found):
        return False
    raise EvidenceError(
        "The model and the draws do not belong together: the model's log density at the draws "
        f"differs from the one that the sampler stored, by {np.abs(gap).mean():.3g} on average. "
        f"{_REMEDY} If you edited the draws on purpose, or PyMC has changed this density since "
        "the fit, delete 'lp' or 'logp' from sample_stats."
    )


def _from_other_draws(gap: Array, found: Array) -> bool:
    """Whether the stored values look like this density at other draws of the same posterior.

    So they are if a step without statistics, such as the user's own Gibbs step, ran after NUTS.
    Redrawing even one coordinate gives gaps of mean 0 and spread near 1, and redrawing them all
    gives √2 times the spread of the density itself.
    """
    spread = gap.std()
    return bool(abs(gap.mean()) < 3 * spread / np.sqrt(len(gap)) and 0.5 < spread < 2 * found.std())


def observed_values(model: pm.Model) -> dict[str, Array]:
    """The data of each observed variable, as they are now."""
    values = {rv.name: evaluate_constant(model.rvs_to_values[rv]) for rv in model.observed_RVs}
    return {name: value for name, value in values.items() if value is not None}


def check_data(idata: Any, model: pm.Model, observed: Mapping[str, Array]) -> None:
    """Refuse if the data that the fit recorded are not the model's."""
    inputs = shared_data([*model.basic_RVs, *model.potentials])
    mutable = {data.name: data.get_value() for data in inputs if data.name in model.named_vars}
    for group_name, current in (("observed_data", observed), ("constant_data", mutable)):
        group = get_group(idata, group_name)
        for name, values in current.items():
            if (
                group is not None
                and name in group
                and not _same_values(group[name].to_numpy(), values)
            ):
                raise EvidenceError(
                    f"The model and the draws do not belong together: the model's '{name}' is not "
                    f"the one in the fit's {group_name} group. {_REMEDY}"
                )


def _same_values(recorded: Array, current: Array) -> bool:
    if recorded.size != np.size(current):
        return False
    # Sorted, since the group may have been transposed or reordered along with the draws.
    recorded, current = (np.sort(np.asarray(x, float), axis=None) for x in (recorded, current))
    return bool(np.allclose(recorded, current, rtol=2e-7, atol=0, equal_nan=True))
