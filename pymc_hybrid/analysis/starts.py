"""Starting points for a changed model, from the draws of another."""

from collections.abc import Sequence

import numpy as np

from pymc_hybrid.analysis.affine import MAX_DIMENSION, AffineMaps, fit_maps, n_training_points
from pymc_hybrid.core.problem import Array, Density
from pymc_hybrid.core.target import Points

N_STARTS = 1600
# With no more variance in their log weights, the points had one mode and have found one.
MAX_VARIANCE = 1.0
# Points whose mean log weight is this far behind the best lie in no mode that counts.
MAX_DEFICIT = 10.0


def approach(
    density: Density, clouds: Sequence[Array], is_free: Array, rng: np.random.Generator
) -> Array:
    """Move each (n, d) cloud of points to the nearest mass of ``density``; mix those that count.

    Only the coordinates marked ``is_free`` move. The result is near the posterior, but no more.
    """
    clouds = [cloud[np.resize(rng.permutation(len(cloud)), N_STARTS)] for cloud in clouds]
    if density.has_gradient and 0 < is_free.sum() <= MAX_DIMENSION:
        with np.errstate(all="ignore"):
            moves = [_move(density, cloud, is_free) for cloud in clouds]
        best = max(level for _, level in moves)
        clouds = [cloud for found, level in moves if level >= best - MAX_DEFICIT for cloud in found]
    pooled = np.vstack(clouds)
    return pooled[rng.permutation(len(pooled))[:N_STARTS]]


def _move(density: Density, cloud: Array, is_free: Array) -> tuple[list[Array], float]:
    """Return the points worth starting from, and a rough lower bound on the log mass there."""
    start = AffineMaps.standardising(cloud[:, is_free])
    z = start.inverse(cloud[:, is_free])[0]
    n = n_training_points(z.shape[1])

    def placed(free: Array) -> Array:
        points = cloud[: len(free)].copy()
        points[:, is_free] = free
        return points

    def evaluate(rows: Array, free: Array) -> tuple[Array, Array]:
        found = Points(free[0], *density(placed(free[0]), gradient=True))
        return found.log_density[None], np.asarray(found.gradient)[None, :, is_free]

    maps, log_weight = fit_maps(evaluate, start, z[:n], -(z[:n] ** 2).sum(axis=1) / 2, -z[:n])
    moved, level = (
        placed(maps.forward(z)[0]),
        float(np.nan_to_num(np.median(log_weight), nan=-np.inf)),
    )
    # One map cannot suit several modes, and may have squeezed them all into one.
    is_lost = not log_weight.var() <= MAX_VARIANCE and _holds_mass(density, cloud[:n], moved[:n])
    return [moved, cloud] if is_lost else [moved], level


def _holds_mass(density: Density, before: Array, after: Array) -> bool:
    """Whether a good few of the points were as well placed before the move as most are after it."""
    old, new = (density(points, gradient=False)[0] for points in (before, after))
    return bool(np.mean(old > np.quantile(new, 0.1, method="lower") - MAX_DEFICIT) > 0.02)
