"""Covariance matrices of centred normal data, as Cholesky factors with a logged diagonal."""

from collections.abc import Sequence

import numpy as np
from scipy import stats
from scipy.special import gammaln, multigammaln

from benchmarks.cases.case import Case
from pymc_hybrid.core.problem import Array

N_ROWS = 100
N_DRAWS = 25
PAPER_COVARIANCE = np.array(
    [
        [1.662, 1.640, -1.985, -0.007],
        [1.640, 7.163, -4.146, 5.654],
        [-1.985, -4.146, 4.906, -1.237],
        [-0.007, 5.654, -1.237, 6.779],
    ]
)
# The paper's graph is not published. This has as many vertices and edges: a triangle with a tail.
LATER_NEIGHBOURS = ((1, 2), (2,), (3,), (4,), ())


class Triangle:
    """Packs the free entries of lower-triangular matrices into points."""

    def __init__(self, free: Array) -> None:
        self.size = len(free)
        self.rows, self.columns = np.nonzero(free)
        self.diagonal = np.flatnonzero(self.rows == self.columns)

    def unpack(self, points: Array) -> Array:
        entries = points.copy()
        entries[:, self.diagonal] = np.exp(points[:, self.diagonal])
        factors = np.zeros((len(points), self.size, self.size))
        factors[:, self.rows, self.columns] = entries
        return factors

    def pack(self, factors: Array) -> Array:
        points = factors[:, self.rows, self.columns]
        points[:, self.diagonal] = np.log(points[:, self.diagonal])
        return points

    def chain_rule(self, points: Array, slopes: Array, powers: Array) -> Array:
        """The gradient of f(T) + Σ powers × log diag(T), from the slopes ∂f/∂T."""
        gradient = slopes[:, self.rows, self.columns]
        gradient[:, self.diagonal] *= np.exp(points[:, self.diagonal])
        gradient[:, self.diagonal] += powers
        return gradient


def inverse_wishart_evidence(data: Array, degrees: float) -> float:
    """The log evidence of rows from N(0, Σ), with Σ ~ InverseWishart(I, degrees)."""
    n_rows, size = data.shape
    if size == 0:
        return 0.0
    return float(
        multigammaln((degrees + n_rows) / 2, size)
        - multigammaln(degrees / 2, size)
        - n_rows * size / 2 * np.log(np.pi)
        - (degrees + n_rows) / 2 * np.linalg.slogdet(np.eye(size) + data.T @ data)[1]
    )


def inverse_wishart(seed: int = 0) -> Case:
    """Σ = T T' of size 4, with the prior InverseWishart(I, 5)."""
    size, degrees = len(PAPER_COVARIANCE), 5
    rng = np.random.default_rng(seed)
    data = rng.multivariate_normal(np.zeros(size), PAPER_COVARIANCE, N_ROWS, method="cholesky")
    scatter = data.T @ data
    scale = np.eye(size) + scatter
    triangle = Triangle(np.tri(size))
    normal_constant = -N_ROWS * size / 2 * np.log(2 * np.pi)
    constant = size * (1 - degrees / 2) * np.log(2) - multigammaln(degrees / 2, size)
    # Likelihood and prior, then the Jacobians of Σ → T and of the log.
    powers = -(N_ROWS + degrees + size + 1) + (size - np.arange(size)) + 1

    def kernel(points: Array, matrix: Array, powers: Array) -> Array:
        inverse = _invert_lower(triangle.unpack(points))
        trace = (inverse @ matrix * inverse).sum(axis=(1, 2))
        return normal_constant + points[:, triangle.diagonal] @ powers - trace / 2

    def gradient(points: Array) -> Array:
        inverse = _invert_lower(triangle.unpack(points))
        return triangle.chain_rule(points, inverse.mT @ inverse @ scale @ inverse.mT, powers)

    def sample(rng: np.random.Generator, n: int) -> Array:
        matrices = stats.invwishart(degrees + N_ROWS, scale).rvs(n, random_state=rng)
        return triangle.pack(np.linalg.cholesky(matrices.reshape(n, size, size)))

    return Case(
        name="inverse_wishart",
        dimension=len(triangle.rows),
        n_draws=N_DRAWS,
        log_density=lambda points: constant + kernel(points, scale, powers),
        gradient=gradient,
        sample=sample,
        log_evidence=inverse_wishart_evidence(data, degrees),
        log_likelihood=lambda points: kernel(points, scatter, np.full(size, -N_ROWS)),
        logged=tuple(triangle.diagonal.tolist()),
    )


def hyper_inverse_wishart(
    seed: int = 0, later_neighbours: Sequence[Sequence[int]] = LATER_NEIGHBOURS
) -> Case:
    """Σ⁻¹ = T T' on a decomposable graph, with the prior HIW(δ = 3, I).

    Vertices come in a perfect elimination order, so T has the graph's zeros. A priori T_ii² is
    χ² with δ + (the number of later neighbours) degrees of freedom and the rest is N(0, 1), which
    makes each clique C inverse Wishart with δ + |C| − 1.
    """
    size, delta = len(later_neighbours), 3
    neighbours = [list(later) for later in later_neighbours]
    free = np.eye(size)
    for vertex, later in enumerate(neighbours):
        free[later, vertex] = 1
    triangle = Triangle(free)
    degrees = delta + free.sum(axis=0) - 1

    rng = np.random.default_rng(seed)
    factor = _sample_factors(rng, 1, neighbours, degrees, np.eye(size))[0]
    data = rng.normal(size=(N_ROWS, size)) @ np.linalg.inv(factor)
    scatter = data.T @ data
    scale = np.eye(size) + scatter
    normal_constant = -N_ROWS * size / 2 * np.log(2 * np.pi)
    constant = ((1 - degrees / 2) * np.log(2) - gammaln(degrees / 2)).sum()
    constant -= (free.sum() - size) / 2 * np.log(2 * np.pi)
    powers = degrees + N_ROWS

    def kernel(points: Array, matrix: Array, powers: Array) -> Array:
        factors = triangle.unpack(points)
        trace = (matrix @ factors * factors).sum(axis=(1, 2))
        return normal_constant + points[:, triangle.diagonal] @ powers - trace / 2

    def clique_evidence(clique: list[int]) -> float:
        return inverse_wishart_evidence(data[:, clique], delta + len(clique) - 1)

    return Case(
        name="hyper_inverse_wishart",
        dimension=len(triangle.rows),
        n_draws=N_DRAWS,
        log_density=lambda points: constant + kernel(points, scale, powers),
        gradient=lambda u: triangle.chain_rule(u, -scale @ triangle.unpack(u), powers),
        sample=lambda rng, n: triangle.pack(_sample_factors(rng, n, neighbours, powers, scale)),
        log_evidence=sum(
            clique_evidence([vertex, *later]) - clique_evidence(later)
            for vertex, later in enumerate(neighbours)
        ),
        log_likelihood=lambda points: kernel(points, scatter, np.full(size, N_ROWS)),
        logged=tuple(triangle.diagonal.tolist()),
    )


def _sample_factors(
    rng: np.random.Generator, n: int, neighbours: list[list[int]], degrees: Array, scale: Array
) -> Array:
    """Draw T, whose columns are independent, with density ∝ Π T_ii^(degrees − 1) etr(−T'BT/2)."""
    factors = np.zeros((n, len(scale), len(scale)))
    for vertex, later in enumerate(neighbours):
        covariance = np.linalg.inv(scale[np.ix_(later, later)])
        slope = covariance @ scale[later, vertex]
        residual = scale[vertex, vertex] - slope @ scale[later, vertex]
        diagonal = np.sqrt(rng.chisquare(degrees[vertex], n) / residual)
        noise = rng.normal(size=(n, len(later))) @ np.linalg.cholesky(covariance).T
        factors[:, vertex, vertex] = diagonal
        factors[:, later, vertex] = noise - np.outer(diagonal, slope)
    return factors


def _invert_lower(factors: Array) -> Array:
    """Forward substitution, because ``np.linalg.inv`` fails a whole batch for one singular T."""
    inverse = np.zeros_like(factors)
    for row, unit in enumerate(np.eye(factors.shape[1])):
        known = np.einsum("nk,nkj->nj", factors[:, row], inverse)
        inverse[:, row] = (unit - known) / factors[:, row, row, None]
    return inverse
