"""Posteriors that are far from normal, each in one way. All come in any dimension."""

import numpy as np
from scipy import integrate, stats
from scipy.special import gammaln, logsumexp, softmax

from benchmarks.cases.case import DEFAULT_DRAWS, Case
from pymc_hybrid.core.problem import Array

LOG_2PI = np.log(2 * np.pi)


def funnel(seed: int = 0, dimension: int = 31) -> Case:
    """log τ ~ N(0, 1), θ_i ~ N(0, τ²) and y_i ~ N(θ_i, 1), centred, with data from τ = 1."""
    n_groups = dimension - 1
    y = funnel_data(seed, n_groups)

    # θ integrates out. A step of 1e-4 resolves log τ even at d = 10,000, where its sd is 0.014.
    grid = np.linspace(-9, 9, 180_001)
    variance = 1 + np.exp(2 * grid)
    marginal = -(dimension * LOG_2PI + grid**2 + n_groups * np.log(variance) + y @ y / variance) / 2
    cumulative = integrate.cumulative_trapezoid(np.exp(marginal - marginal.max()), grid, initial=0)

    def log_density(points: Array) -> Array:
        log_scale, effects = points[:, 0], points[:, 1:]
        squares = (effects**2).sum(axis=1) * np.exp(-2 * log_scale)
        squares += ((y - effects) ** 2).sum(axis=1) + log_scale**2
        return -((dimension + n_groups) * LOG_2PI + squares) / 2 - n_groups * log_scale

    def gradient(points: Array) -> Array:
        log_scale, effects = points[:, :1], points[:, 1:]
        pull = effects * np.exp(-2 * log_scale)
        along_scale = (pull * effects).sum(axis=1, keepdims=True) - n_groups - log_scale
        return np.hstack([along_scale, y - effects - pull])

    def sample(rng: np.random.Generator, n: int) -> Array:
        log_scale = np.interp(rng.random((n, 1)) * cumulative[-1], cumulative, grid)
        shrinkage = 1 / (1 + np.exp(-2 * log_scale))
        return np.hstack([log_scale, rng.normal(shrinkage * y, np.sqrt(shrinkage))])

    return Case(
        name="funnel",
        dimension=dimension,
        n_draws=DEFAULT_DRAWS,
        log_density=log_density,
        gradient=gradient,
        sample=sample,
        log_evidence=float(marginal.max() + np.log(cumulative[-1])),
        logged=(0,),
    )


def funnel_data(seed: int, n_groups: int) -> Array:
    return np.random.default_rng(seed).normal(0, np.sqrt(2), n_groups)


def skewed_rates(seed: int = 0, dimension: int = 100) -> Case:
    """The logs of rates λ_i ~ Gamma(1, 1), each with one Poisson count."""
    rng = np.random.default_rng(seed)
    shapes = 1.0 + rng.poisson(rng.exponential(size=dimension))
    constant = -gammaln(shapes).sum()
    return Case(
        name="skewed_rates",
        dimension=dimension,
        n_draws=DEFAULT_DRAWS,
        log_density=lambda points: constant + points @ shapes - 2 * np.exp(points).sum(axis=1),
        gradient=lambda points: shapes - 2 * np.exp(points),
        sample=lambda rng, n: np.log(rng.gamma(shapes, 0.5, (n, dimension))),
        log_evidence=float(-np.log(2) * shapes.sum()),
        logged=tuple(range(dimension)),
    )


def bananas(seed: int = 0, dimension: int = 6) -> Case:
    """Pairs a ~ N(0, 1), b ~ N(a², 0.5²), so ``dimension`` must be even."""
    log_evidence, width = arbitrary_evidence(seed), 0.5
    constant = log_evidence - dimension / 2 * (LOG_2PI + np.log(width))

    def log_density(points: Array) -> Array:
        a, b = points[:, ::2], points[:, 1::2]
        return constant - (a**2 + ((b - a**2) / width) ** 2).sum(axis=1) / 2

    def gradient(points: Array) -> Array:
        a, b = points[:, ::2], points[:, 1::2]
        pull = (b - a**2) / width**2
        return np.stack([2 * a * pull - a, -pull], axis=-1).reshape(points.shape)

    def sample(rng: np.random.Generator, n: int) -> Array:
        a = rng.normal(size=(n, dimension // 2))
        return np.stack([a, rng.normal(a**2, width)], axis=-1).reshape(n, dimension)

    return Case(
        name="bananas",
        dimension=dimension,
        n_draws=DEFAULT_DRAWS,
        log_density=log_density,
        gradient=gradient,
        sample=sample,
        log_evidence=log_evidence,
    )


def two_modes(seed: int = 0, dimension: int = 10) -> Case:
    """0.7 N(−2, I) + 0.3 N(2, 0.4² I)."""
    log_evidence = arbitrary_evidence(seed)
    weights, centres, widths = np.array([0.7, 0.3]), np.array([-2.0, 2.0]), np.array([1.0, 0.4])
    constants = log_evidence + np.log(weights) - dimension * (LOG_2PI / 2 + np.log(widths))

    def components(points: Array) -> Array:
        return constants - (((points[..., None] - centres) / widths) ** 2).sum(axis=1) / 2

    def gradient(points: Array) -> Array:
        shares = softmax(components(points), axis=1)[:, None]
        return (shares * (centres - points[..., None]) / widths**2).sum(axis=-1)

    def sample(rng: np.random.Generator, n: int) -> Array:
        mode = rng.choice(2, (n, 1), p=weights)
        return rng.normal(centres[mode], widths[mode], (n, dimension))

    return Case(
        name="two_modes",
        dimension=dimension,
        n_draws=DEFAULT_DRAWS,
        log_density=lambda points: logsumexp(components(points), axis=1),
        gradient=gradient,
        sample=sample,
        log_evidence=log_evidence,
    )


def heavy_tails(seed: int = 0, dimension: int = 20) -> Case:
    """Independent Student t coordinates with 3 degrees of freedom."""
    log_evidence, degrees = arbitrary_evidence(seed), 3
    peak = log_evidence + dimension * stats.t.logpdf(0, degrees)
    return Case(
        name="heavy_tails",
        dimension=dimension,
        n_draws=DEFAULT_DRAWS,
        log_density=lambda u: peak - (degrees + 1) / 2 * np.log1p(u**2 / degrees).sum(axis=1),
        gradient=lambda u: -(degrees + 1) * u / (degrees + u**2),
        sample=lambda rng, n: rng.standard_t(degrees, (n, dimension)),
        log_evidence=log_evidence,
    )


def arbitrary_evidence(seed: int) -> float:
    """For a case without data, where an answer of 0 could be right by accident."""
    return float(np.random.default_rng(seed).uniform(-100, -10))
