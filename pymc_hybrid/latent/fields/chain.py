"""The expectation of a product of sites along a Gaussian Markov chain, by a forward pass.

By Mehler's formula, a step with correlation ρ multiplies a function's k-th Hermite coefficient by
ρᵏ. So the pass alternates between values at Gauss-Hermite nodes, where it multiplies by a site, and
coefficients, where it takes a step. Unlike a grid, this needs no more nodes as the steps shrink.
"""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal

from pymc_hybrid.core.problem import Array
from pymc_hybrid.latent.fields.approximation import Approximation


@cache
def _hermite_basis(n_nodes: int) -> tuple[Array, Array]:
    """The nodes, and the orthogonal (degree, node) matrix of Golub and Welsch (1969)."""
    return eigh_tridiagonal(np.zeros(n_nodes), np.sqrt(np.arange(1.0, n_nodes)))


def log_expectation(approximation: Approximation, places: Array, n_nodes: int) -> Array:
    """log E exp Σ residuals at each θ, where ``places`` is the step that each site reads."""
    nodes, basis = _hermite_basis(n_nodes)
    variances, correlations = approximation.cholesky.chain_moments()
    n_points, length = variances.shape
    sd = approximation.design.times(np.sqrt(variances)[..., None]).mT
    residuals = approximation.residuals(nodes[:, None] * sd).reshape(-1, len(places)).T
    by_step = sparse.csr_array(
        (np.ones(len(places)), (places, np.arange(len(places)))), shape=(length, len(places))
    )
    residuals = (by_step @ residuals).reshape(length, n_points, n_nodes)
    typical = residuals[..., n_nodes // 2 - 2 : n_nodes // 2 + 2].max(axis=2, keepdims=True)
    factors = np.exp(residuals - typical)
    damping = np.ones((length, n_points, n_nodes))
    damping[:-1, :, 1:] = correlations.T[..., None]
    np.cumprod(damping, axis=2, out=damping)

    coefficients = np.zeros((n_points, n_nodes))
    coefficients[:, 0] = 1
    masses = np.empty((length, n_points, 1))
    for step in range(length):
        coefficients = ((coefficients @ basis) * factors[step]) @ basis.T
        masses[step] = coefficients[:, :1]
        coefficients *= damping[step] / masses[step]
    return (np.log(masses) + typical).sum(axis=(0, 2))
