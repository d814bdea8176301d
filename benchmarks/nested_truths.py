"""Log evidences of families of models, by quadrature, that owe nothing to the package."""

import numpy as np
from scipy import special, stats
from scipy.special import logsumexp

from pymc_hybrid.core.problem import Array

LOG_SIGMA = np.linspace(-4, 3, 1400)
LOG_TAU = np.linspace(-20, 9, 2900)
# Rubin's (1981) eight schools.
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def linear_cells(x: Array, y: Array, sigma_scale: float = 2) -> Array:
    """The log mass of each cell of LOG_SIGMA, for y ~ N(x β, σ), β ~ N(0, 1) and half-normal σ."""
    axes, lengths, _ = np.linalg.svd(x, full_matrices=False)
    along, sigma = axes.T @ y, np.exp(LOG_SIGMA)
    log_along = stats.norm.logpdf(along, 0, np.hypot(lengths, sigma[:, None])).sum(axis=1)
    n_across = len(y) - len(along)
    log_across = n_across * stats.norm.logpdf(0, 0, sigma) - (y @ y - along @ along) / 2 / sigma**2
    log_prior = stats.halfnorm.logpdf(sigma, scale=sigma_scale) + LOG_SIGMA
    return log_along + log_across + log_prior + np.log(LOG_SIGMA[1] - LOG_SIGMA[0])


def linear(x: Array, y: Array, sigma_scale: float = 2) -> float:
    return float(logsumexp(linear_cells(x, y, sigma_scale)))


def logistic(x: Array, y: Array) -> float:
    """For standard normal coefficients, by importance sampling about the mode. Good to 0.003."""
    mode, identity = np.zeros(x.shape[1]), np.eye(x.shape[1])
    for _ in range(12):
        chance = special.expit(x @ mode)
        curvature = x.T * chance * (1 - chance) @ x + identity
        mode += np.linalg.solve(curvature, x.T @ (y - chance) - mode)
    z = stats.norm.ppf(stats.qmc.Sobol(len(mode), rng=0).random(2048))
    root = 1.07 * np.linalg.cholesky(np.linalg.inv(curvature))
    beta = mode + np.vstack([z, -z]) @ root.T
    log_likelihood = -np.log1p(np.exp(beta @ (x.T * (1 - 2 * y)))).sum(axis=1)
    log_ratio = (np.tile((z**2).sum(axis=1), 2) - (beta**2).sum(axis=1)) / 2
    return float(logsumexp(log_likelihood + log_ratio) + np.log(np.diag(root)).sum() - np.log(4096))


def schools_cells(scale: float) -> Array:
    """The log mass of each cell of LOG_TAU, for μ ~ N(0, 5) and τ ~ HalfCauchy(scale)."""
    tau = np.exp(LOG_TAU)
    covariance = 25 + (ERRORS**2 + tau[:, None] ** 2)[..., None] * np.eye(8)
    quadratic = np.linalg.solve(covariance, EFFECTS) @ EFFECTS
    log_normal = -0.5 * (np.linalg.slogdet(2 * np.pi * covariance)[1] + quadratic)
    log_prior = stats.halfcauchy.logpdf(tau, scale=scale) + LOG_TAU
    return log_normal + log_prior + np.log(LOG_TAU[1] - LOG_TAU[0])


def schools(scale: float) -> float:
    return float(logsumexp(schools_cells(scale)))


def log_chance_of_order(centres: Array, spread: float) -> float:
    """That independent normal variables increase."""
    grid, step = np.linspace(-5, 5, 20_001, retstep=True)
    below = np.zeros(len(grid))  # The log chance that those so far increase up to each value.
    for centre in centres:
        sums = np.logaddexp.accumulate(below + stats.norm.logpdf(grid, centre, spread))
        below = np.logaddexp(sums, np.r_[-np.inf, sums[:-1]]) + np.log(step / 2)
    return float(below[-1])
