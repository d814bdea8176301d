"""Checks on draws and on importance weights."""

import numpy as np
from scipy import stats
from scipy.special import softmax

from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.core.target import Points

# Well-behaved fits often have a stray divergence or two. ArviZ's centred eight schools, which
# misses the neck of its funnel, has about 1%.
MAX_DIVERGENT_SHARE = 0.004
# Gelman and Rubin's classic limit. Below it, the effective sample size accounts for slow mixing.
MAX_RHAT = 1.1
# The chance that true draws fail Stein's test. Failing only costs evaluations.
STEIN_FALSE_ALARM_RATE = 1e-3


def draw_warnings(problem: Problem) -> tuple[Finding, ...]:
    """Return the faults of the draws that mislead a method which takes them as they are."""
    warnings = []
    if problem.divergent_share > MAX_DIVERGENT_SHARE:
        warnings.append(
            Finding.warning(
                "divergences",
                f"{problem.divergent_share:.1%} of the draws diverged, so they may miss part of "
                "the posterior. Reparametrise, raise target_accept, or use method='hybrid'.",
            )
        )
    if (name := find_unmixed(problem)) is not None:
        warnings.append(
            Finding.warning(
                "unmixed-chains",
                f"The chains disagree about '{name}' (R-hat is above {MAX_RHAT}), so the draws do "
                "not follow the posterior. Sample for longer, or use method='hybrid'.",
            )
        )
    return tuple(warnings)


def find_unmixed(problem: Problem) -> str | None:
    """Name the coordinate with the worst split R-hat, if that is too high."""
    draws = problem.draws[:, :: max(problem.draws.shape[1] // 1000, 1)]
    half = draws.shape[1] // 2
    if half < 2:
        return None
    halves = [part for chain in draws for part in (chain[:half], chain[-half:])]
    between = np.var([part.mean(axis=0) for part in halves], axis=0, ddof=1)
    within = np.mean([part.var(axis=0, ddof=1) for part in halves], axis=0)
    # Short chains differ by chance: allow for the largest of many such differences.
    chance = stats.f.isf(1e-3 / len(between), len(halves) - 1, len(halves) * (half - 1)) / half
    excess = between / np.maximum(within + 1e-12 * between, np.finfo(float).tiny)
    worst = int(excess.argmax())
    return problem.names[worst] if excess[worst] > MAX_RHAT**2 - 1 + chance else None


def violates_stein_identities(points: Points, n_batches: int) -> bool:
    """Test E[g] = 0 and E[(u − m) gᵀ] = −I, which hold for draws of a smooth posterior.

    The points are ``n_batches`` equal runs, long enough for their means to be nearly independent.
    """
    if points.gradient is None:
        return False
    dimension = points.position.shape[1]
    centred = points.position - points.position.mean(axis=0)
    spread = centred.std(axis=0) + np.finfo(float).tiny
    position = (centred / spread).reshape(n_batches, -1, dimension)
    gradient = (points.gradient * spread).reshape(position.shape)
    batch_means = [gradient.mean(axis=1), (position * gradient).mean(axis=1) + 1]

    # Mean-field draws satisfy the diagonal. Find the worst other direction on half the batches,
    # by power iteration, and test it on the rest.
    first_position, first_gradient = (a[::2].reshape(-1, dimension) for a in (position, gradient))
    direction = first_gradient[0] + first_position[0]
    for _ in range(8):
        pushed = (first_gradient @ direction) @ first_position
        pushed += (first_position @ direction) @ first_gradient
        direction = direction + pushed / (2 * len(first_position))
        direction /= np.linalg.norm(direction) + np.finfo(float).tiny
    along = (position[1::2] @ direction) * (gradient[1::2] @ direction)
    batch_means.append(along.mean(axis=1, keepdims=True) + direction @ direction)

    for means in batch_means:
        limit = stats.t.isf(STEIN_FALSE_ALARM_RATE / (6 * means.shape[1]), len(means) - 1)
        error = means.std(axis=0, ddof=1) / np.sqrt(len(means))
        if (np.abs(means.mean(axis=0)) > limit * error + 1e-9).any():
            return True
    return False


def pareto_k(log_weights: Array) -> float:
    """Return the shape of the weights' upper tail: above 0.7, their mean is unreliable.

    This is Zhang and Stephens' (2009) estimate, on the tail and with the weak prior of Vehtari et
    al. (2024). It is −inf for a tail that is flat, and inf if there are too few weights to tell.
    """
    ordered = np.sort(np.ravel(log_weights))
    n_tail = int(min(len(ordered) / 5, 3 * np.sqrt(len(ordered))))
    if n_tail < 5 or not np.isfinite(ordered[-n_tail:]).all():
        return np.inf
    top = np.exp(ordered[-n_tail - 1 :] - ordered[-1])
    excess = top[1:] - top[0]
    quartile = excess[int(n_tail / 4 + 0.5) - 1]
    if quartile <= 1e-300:
        return -np.inf if top[0] > 1e-300 else np.inf
    n_grid = 30 + int(np.sqrt(n_tail))
    grid = 1 / excess[-1] + (1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    profile = n_tail * (np.log(-grid / shapes) - shapes - 1)
    shape = np.log1p(-(softmax(profile) @ grid) * excess).mean()
    return float((n_tail * shape + 10 * 0.5) / (n_tail + 10))
