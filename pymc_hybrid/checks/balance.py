"""How far draws are from a density, by detailed balance.

From draws of the density, a Metropolis move and its inverse are accepted equally often. That
holds with walls and discrete variables, needs no gradient, and is blind to modes that were missed.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.core.target import Target
from pymc_hybrid.sampling.autocorrelation import effective_sample_size

# A few draws choose the least balanced of many moves, and many then test that one alone.
N_SCREENING_DRAWS, N_TESTING_DRAWS, MAX_AXES = 48, 1000, 16
# The chance that sound draws show any imbalance. It is low because the result is a warning.
FALSE_ALARM_RATE = 1e-5
# With fewer draws for each coordinate, their covariance is too noisy to give the axes.
MIN_DRAWS_PER_DIMENSION = 20


class Imbalance(NamedTuple):
    size: float  # The difference of the acceptance rates, or 0 if chance explains it.
    name: str  # Of the coordinate that the move leads with.
    n_effective: float  # Of the draws, along the move.


def measure_imbalance(
    problem: Problem,
    rng: np.random.Generator,
    *,
    only_too_narrow: bool = False,
    false_alarm_rate: float = FALSE_ALARM_RATE,
) -> Imbalance:
    """Shift the draws by a standard deviation, or double their spread, along their own axes."""
    target, (n_chains, n_draws, dimension) = Target(problem), problem.draws.shape
    draws = problem.draws.reshape(-1, dimension)
    columns = _choose_columns(problem.variables, rng)
    axes, scores = _whiten(draws, columns)

    def imbalance(rows: Array, at_start: Array, axis: int, is_scaling: bool) -> Array:
        score, rates = scores[rows, axis, None], []
        for sign in (1, -1):
            step = score * (2.0**sign - 1) if is_scaling else sign
            moved = target.evaluate(draws[rows] + step * axes[axis]).log_density
            rates.append(np.exp(np.minimum(moved - at_start + is_scaling * sign * np.log(2), 0)))
        return np.asarray(rates[0] - rates[1])

    def size(differences: Array) -> float:
        return float(differences.mean() if only_too_narrow else abs(differences.mean()))

    kinds = (True,) if only_too_narrow else (True, False)
    moves = [(axis, is_scaling) for axis in range(len(columns)) for is_scaling in kinds]
    rows = rng.integers(len(draws), size=N_SCREENING_DRAWS)
    at_start = target.at_draws(rows).log_density
    axis, is_scaling = max(moves, key=lambda move: size(imbalance(rows, at_start, *move)))

    by_chain = np.arange(len(draws)).reshape(n_chains, n_draws)
    by_chain = by_chain[:, :: max(len(draws) // N_TESTING_DRAWS, 1)]
    rows = by_chain.ravel()
    differences = imbalance(rows, target.at_draws(rows).log_density, axis, is_scaling)
    n_effective = effective_sample_size(differences.reshape(by_chain.shape))
    limit = stats.t.isf(false_alarm_rate / (2 * len(moves)), max(n_effective - 1, 1))
    # A few draws may all have missed a tail, where the difference is anywhere from −1 to 1.
    variance = differences.var() + 4 / len(differences)
    is_real = size(differences) > limit * np.sqrt(variance / n_effective)
    return Imbalance(
        size(differences) if is_real else 0.0,
        problem.names[columns[axis]],
        effective_sample_size(scores[:, axis].reshape(n_chains, n_draws)),
    )


def _choose_columns(variables: Array, rng: np.random.Generator) -> Array:
    """Give each variable the same chance, so that a long vector does not crowd out the rest."""
    sizes = Counter(variables)
    chances = np.array([1 / sizes[variable] for variable in variables]) / len(sizes)
    return rng.choice(len(chances), min(len(chances), MAX_AXES), replace=False, p=chances)


def _whiten(draws: Array, columns: Array) -> tuple[Array, Array]:
    """Return (axis, d) directions, and the draws' (n, axis) standard scores along them."""
    spread = draws[:, columns].std(axis=0)
    spread = np.where(spread > 0, spread, 1)
    scores = (draws[:, columns] - draws[:, columns].mean(axis=0)) / spread
    root = np.eye(len(columns))
    if len(draws) >= MIN_DRAWS_PER_DIMENSION * len(columns):
        # The ridge is for draws that are stuck, or lie on a plane.
        root = np.linalg.cholesky(scores.T @ scores / len(draws) + 1e-9 * root)
    axes = np.zeros((len(columns), draws.shape[1]))
    axes[:, columns] = root.T * spread
    return axes, np.linalg.solve(root, scores.T).T
