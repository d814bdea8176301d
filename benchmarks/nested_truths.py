"""Log evidences of families of models, by quadrature, that owe nothing to the package."""

import numpy as np
import pandas as pd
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


def running_intercepts(group: Array, y: Array) -> Array:
    """After each observation, for N(0, 1) and half-normal priors on a random-intercept model."""
    log_tau, log_sigma = np.arange(-10, 2, 0.1)[:, None], np.arange(-10, 2, 0.03)
    tau2, sigma2, found = np.exp(2 * log_tau), np.exp(2 * log_sigma), []
    log_prior = np.log(2 / np.pi * 0.1 * 0.03) - (tau2 + sigma2) / 2 + log_tau + log_sigma
    for n in range(1, len(y) + 1):
        own = np.unique(group[:n], return_inverse=True)[1]
        counts = np.bincount(own)
        means = np.bincount(own, y[:n]) / counts
        weights = 1 / (tau2[..., None] + sigma2[:, None] / counts)
        precision = 1 + weights.sum(axis=2)
        between = weights @ means**2 - (weights @ means) ** 2 / precision + np.log(precision)
        within = ((y[:n] - means[own]) ** 2).sum() / sigma2 + (n - len(counts)) * np.log(sigma2)
        rest = np.log(counts / weights).sum(axis=2) + n * np.log(2 * np.pi)
        found.append(logsumexp(log_prior - (between + within + rest) / 2))
    return np.array(found)


# The cells of a 2 × 3 design in sum contrasts: the mean, A, B twice and A:B twice.
CONTRASTS = np.kron([[1, 1], [1, -1]], [[1, 1, 0], [1, 0, 1], [1, -1, -1]])[:, [0, 3, 1, 2, 4, 5]]


def repeated_measures(n_people: int = 20, n_repeats: int = 4) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    levels = [[f"p{k:02}" for k in range(n_people)], ["a", "b"], ["c", "d", "e"], range(n_repeats)]
    cells = pd.MultiIndex.from_product(levels, names=["id", "A", "B", "repeat"])
    effects = rng.normal([0, 0.3, 0.15, 0, 0, 0], [0.8, 0.3, 0.25, 0.25, 0, 0], (n_people, 6))
    y = rng.normal((effects @ CONTRASTS.T).repeat(n_repeats), 0.8)
    return cells.to_frame(index=False).assign(y=y)


def matched_log_bfs(data: pd.DataFrame, n_points: int = 2**16) -> Array:
    """Those of A, B and A:B, with random intercepts and slopes for A and B in every model.

    The mean is N(0, 1), the effects N(0, 0.5) and the five scales half-normal. Given the scales the
    data are normal, and those are integrated by adaptive importance sampling, to about 0.003.
    """
    y = data["y"].to_numpy().reshape(data["id"].nunique(), 6, -1)
    n_people, cells = len(y), y.mean(axis=2)
    grand, within = cells.mean(axis=0), ((y - cells[..., None]) ** 2).sum()
    scatter = (cells - grand).T @ (cells - grand)

    def log_density(log_scales: Array, widths: Array) -> Array:
        variances = np.exp(2 * log_scales)
        noise, varying = variances[:, 0], CONTRASTS[:, :4]
        own = varying * variances[:, None, 1:] @ varying.T
        own += noise[:, None, None] / y.shape[2] * np.eye(6)
        shared = own + n_people * CONTRASTS * widths**2 @ CONTRASTS.T
        total = within / noise + (y.size - cells.size) * np.log(noise)
        total += (n_people - 1) * np.linalg.slogdet(own)[1] + np.linalg.slogdet(shared)[1]
        total += np.linalg.solve(own, scatter).trace(axis1=1, axis2=2)
        total += n_people * np.linalg.solve(shared, grand) @ grand
        return (log_scales - variances / 2).sum(axis=1) - total / 2

    def log_evidence(a: int, b: int, ab: int) -> float:
        centre, spread = np.full(5, -1.0), np.ones(5)
        for size in (4096, 4096, 4096, n_points):
            z = stats.t.ppf(stats.qmc.Sobol(5, rng=0).random(size), 3)
            points = (centre + spread * z).clip([-4, -40, -40, -40, -40], 3)
            log_weight = log_density(points, np.r_[2, a, b, b, ab, ab] / 2)
            log_weight -= (stats.t.logpdf(z, 3) - np.log(spread)).sum(axis=1)
            centre = (shares := special.softmax(log_weight)) @ points
            spread = np.sqrt(shares @ (points - centre) ** 2 + (spread / 5) ** 2)
        return float(logsumexp(log_weight))

    none, a, b, both, full = (
        log_evidence(*row) for row in [(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 0), (1, 1, 1)]
    )
    return np.r_[np.logaddexp([a, b], both) - np.logaddexp([b, a], none), full - both]
