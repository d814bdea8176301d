"""Linear regressions with conjugate and truncated priors."""

from dataclasses import replace

import numpy as np
from scipy.special import gammaln

from benchmarks.cases.case import DEFAULT_DRAWS, Case
from benchmarks.cases.orthant import PositiveNormal
from pymc_hybrid.core.problem import Array

LOG_2PI = np.log(2 * np.pi)
NOISE_VARIANCE = 4.0  # The paper's, in every regression.


def normal_inverse_gamma(seed: int = 0) -> Case:
    """The mean and log variance of 50 normal observations."""
    y = np.random.default_rng(seed).normal(30, np.sqrt(NOISE_VARIANCE), 50)
    case = _conjugate_case(np.ones((50, 1)), y, prior_precision=0.05, shape=1.5, scale=1.5)
    return replace(case, name="normal_inverse_gamma", n_draws=1000)


def conjugate(seed: int = 0, dimension: int = 20, n_draws: int = DEFAULT_DRAWS) -> Case:
    """Coefficients and log variance, from 100 rows of independent predictors."""
    design, y = _simulate(seed, 100, dimension - 1, (-10, 10))
    return replace(_conjugate_case(design, y), n_draws=n_draws)


def correlated(seed: int = 0, dimension: int = 100, correlation: float = 0.5) -> Case:
    """The same from three rows a parameter, with correlated predictors."""
    design, y = _simulate(seed, 3 * dimension, dimension - 1, (-10, 10), correlation)
    return replace(_conjugate_case(design, y), name="correlated_regression")


def mean_field(seed: int = 0, dimension: int = 10) -> Case:
    """A regression whose draws are approximate: the variance and blocks of three, independently."""
    exact = conjugate(seed, dimension)
    design, y = _simulate(seed, 100, dimension - 1, (-10, 10))
    mean, precision, shape, scale = _update(design, y, 1.0, 1.0, 1.0)
    block = np.arange(dimension - 1) // 3
    covariance = np.linalg.inv(precision) * (block[:, None] == block) * scale / (shape - 1)

    def sample(rng: np.random.Generator, n: int) -> Array:
        coefficients = rng.multivariate_normal(mean, covariance, n, method="cholesky")
        return np.column_stack([coefficients, np.log(scale / rng.gamma(shape, size=n))])

    return replace(exact, name="mean_field", n_draws=100, sample=sample)


def truncated(seed: int = 0, dimension: int = 20, n_draws: int = DEFAULT_DRAWS) -> Case:
    """The logs of positive coefficients with half-normal priors; the variance is known."""
    design, y = _simulate(seed, 100, dimension, (0, 1))
    prior_precision = 0.25 / NOISE_VARIANCE
    precision = design.T @ design / NOISE_VARIANCE + prior_precision * np.eye(dimension)
    mean = np.linalg.solve(precision, design.T @ y / NOISE_VARIANCE)
    posterior = PositiveNormal(mean, np.linalg.inv(precision))

    def log_likelihood(points: Array) -> Array:
        return _normal_log_likelihood(design, y, np.exp(points), np.log(NOISE_VARIANCE))

    peak = _normal_log_likelihood(design, y, mean[None], np.log(NOISE_VARIANCE))[0]
    peak += dimension * (np.log(2) + (np.log(prior_precision) - LOG_2PI) / 2)
    peak -= prior_precision * mean @ mean / 2

    def log_density(points: Array) -> Array:
        offset = np.exp(points) - mean
        return peak - (offset @ precision * offset).sum(axis=1) / 2 + points.sum(axis=1)

    log_volume = (dimension * LOG_2PI - np.linalg.slogdet(precision)[1]) / 2
    return Case(
        name="truncated_regression",
        dimension=dimension,
        n_draws=n_draws,
        log_density=log_density,
        gradient=lambda points: 1 - (np.exp(points) - mean) @ precision * np.exp(points),
        sample=lambda rng, n: np.log(posterior.sample(rng, n)),
        log_evidence=float(peak + log_volume + posterior.log_probability()),
        log_likelihood=log_likelihood,
        logged=tuple(range(dimension)),
    )


def _simulate(
    seed: int, n_rows: int, n_columns: int, span: tuple[float, float], correlation: float = 0.0
) -> tuple[Array, Array]:
    rng = np.random.default_rng(seed)
    design = np.sqrt(1 - correlation) * rng.normal(size=(n_rows, n_columns))
    design += np.sqrt(correlation) * rng.normal(size=(n_rows, 1))
    return design, rng.normal(design @ rng.uniform(*span, n_columns), np.sqrt(NOISE_VARIANCE))


def _normal_log_likelihood(
    design: Array, y: Array, coefficients: Array, log_variance: Array
) -> Array:
    squares = ((y - coefficients @ design.T) ** 2).sum(axis=1)
    return -(len(y) * (LOG_2PI + log_variance) + squares * np.exp(-log_variance)) / 2


def _update(
    design: Array, y: Array, prior_precision: float, shape: float, scale: float
) -> tuple[Array, Array, float, float]:
    """The posterior's mean, precision, shape and scale. The paper's scale lacks its ½."""
    precision = design.T @ design + prior_precision * np.eye(design.shape[1])
    mean = np.linalg.solve(precision, design.T @ y)
    return mean, precision, shape + len(y) / 2, scale + (y @ y - mean @ precision @ mean) / 2


def _conjugate_case(
    design: Array, y: Array, prior_precision: float = 1.0, shape: float = 1.0, scale: float = 1.0
) -> Case:
    """β | σ² ~ N(0, σ² / prior_precision) and σ² ~ InverseGamma(shape, scale), in (β, log σ²)."""
    n_rows, n_columns = design.shape
    mean, precision, new_shape, new_scale = _update(design, y, prior_precision, shape, scale)
    inverse_root = np.linalg.inv(np.linalg.cholesky(precision))
    power = new_shape + n_columns / 2
    constant = shape * np.log(scale) - gammaln(shape)
    constant += (n_columns * np.log(prior_precision) - (n_rows + n_columns) * LOG_2PI) / 2

    def pull_and_energy(points: Array) -> tuple[Array, Array]:
        offset, weight = points[:, :-1] - mean, np.exp(-points[:, -1])
        pull = offset @ precision
        return pull * weight[:, None], (new_scale + (pull * offset).sum(axis=1) / 2) * weight

    def gradient(points: Array) -> Array:
        pull, energy = pull_and_energy(points)
        return np.column_stack([-pull, energy - power])

    def sample(rng: np.random.Generator, n: int) -> Array:
        variance = new_scale / rng.gamma(new_shape, size=(n, 1))
        noise = rng.normal(size=(n, n_columns)) @ inverse_root
        return np.hstack([mean + np.sqrt(variance) * noise, np.log(variance)])

    log_volume = (n_columns * LOG_2PI - np.linalg.slogdet(precision)[1]) / 2
    log_volume += gammaln(new_shape) - new_shape * np.log(new_scale)
    return Case(
        name="regression",
        dimension=n_columns + 1,
        n_draws=DEFAULT_DRAWS,
        log_density=lambda points: constant - power * points[:, -1] - pull_and_energy(points)[1],
        gradient=gradient,
        sample=sample,
        log_evidence=float(constant + log_volume),
        log_likelihood=lambda u: _normal_log_likelihood(design, y, u[:, :-1], u[:, -1]),
        logged=(n_columns,),
    )
