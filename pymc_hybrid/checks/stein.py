"""Stein's identities tell draws of a smooth posterior from draws of anything else."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from pymc_hybrid.checks.base import Diagnosis, Fault, State
from pymc_hybrid.core.target import Points

# The chance that true draws fail the test. Failing only costs evaluations.
FALSE_ALARM_RATE = 1e-3

NOT_POSTERIOR = Diagnosis(Fault.WRONG, "do not follow this posterior")


def check_stein_identities(state: State, rng: np.random.Generator) -> Iterator[Diagnosis]:
    # The test rests on batch means, which chains that do not mix cannot give.
    if not state.fault and violates_stein_identities(state.sample.points, state.sample.n_runs):
        yield NOT_POSTERIOR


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
    gradient = (np.nan_to_num(points.gradient, posinf=0, neginf=0) * spread).reshape(position.shape)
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
        limit = stats.t.isf(FALSE_ALARM_RATE / (6 * means.shape[1]), len(means) - 1)
        error = means.std(axis=0, ddof=1) / np.sqrt(len(means))
        if (np.abs(means.mean(axis=0)) > limit * error + 1e-9).any():
            return True
    return False
