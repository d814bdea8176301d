"""Posteriors whose awkward shapes do not line up with the coordinates."""

from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

from benchmarks.cases.case import DEFAULT_DRAWS, Case
from benchmarks.cases.shapes import LOG_2PI, arbitrary_evidence, heavy_tails
from pymc_hybrid.core.problem import Array


def four_modes(seed: int = 0, dimension: int = 8) -> Case:
    """Separate normal modes of unequal mass, each with a covariance of its own."""
    rng = np.random.default_rng(seed)
    log_evidence, weights = arbitrary_evidence(seed), np.array([0.5, 0.3, 0.15, 0.05])
    centres = rng.normal(0, 4, (len(weights), dimension))
    roots = np.array([size * _mixing(rng, dimension) for size in (1.0, 0.5, 0.8, 0.3)])
    inverses = np.linalg.inv(roots)
    constants = log_evidence + np.log(weights) - np.linalg.slogdet(roots)[1]
    constants -= dimension * LOG_2PI / 2

    def components(points: Array) -> tuple[Array, Array]:
        white = (points - centres[:, None]) @ inverses  # (mode, n, d)
        return constants[:, None] - (white**2).sum(axis=-1) / 2, white

    def gradient(points: Array) -> Array:
        logs, white = components(points)
        return -(softmax(logs, axis=0)[..., None] * white @ inverses.swapaxes(1, 2)).sum(axis=0)

    def sample(rng: np.random.Generator, n: int) -> Array:
        mode = rng.choice(len(weights), n, p=weights)
        return centres[mode] + np.einsum("ni,nij->nj", rng.normal(size=(n, dimension)), roots[mode])

    return Case(
        name="four_modes",
        dimension=dimension,
        n_draws=DEFAULT_DRAWS,
        log_density=lambda points: logsumexp(components(points)[0], axis=0),
        gradient=gradient,
        sample=sample,
        log_evidence=log_evidence,
    )


def multivariate_t(seed: int = 0, dimension: int = 20) -> Case:
    """Correlated, with 4 degrees of freedom, so that all coordinates are large together."""
    log_evidence, degrees = arbitrary_evidence(seed), 4
    power = (degrees + dimension) / 2
    peak = log_evidence + gammaln(power) - gammaln(degrees / 2)
    peak -= dimension / 2 * np.log(degrees * np.pi)
    spherical = Case(
        name="multivariate_t",
        dimension=dimension,
        n_draws=DEFAULT_DRAWS,
        log_density=lambda u: peak - power * np.log1p((u**2).sum(axis=1) / degrees),
        gradient=lambda u: -2 * power * u / (degrees + (u**2).sum(axis=1, keepdims=True)),
        sample=lambda rng, n: (
            rng.normal(size=(n, dimension)) * np.sqrt(degrees / rng.chisquare(degrees, (n, 1)))
        ),
        log_evidence=log_evidence,
    )
    return _mixed(spherical, seed)


def rotated_heavy_tails(seed: int = 0, dimension: int = 10) -> Case:
    """Linear mixtures of independent Student t variables with 3 degrees of freedom."""
    return replace(_mixed(heavy_tails(seed, dimension), seed), name="rotated_heavy_tails")


def ring(seed: int = 0, dimension: int = 6) -> Case:
    """A ring, with log radius ~ N(0, 0.1²), in an oblique plane; normal in other directions."""
    log_evidence, width = arbitrary_evidence(seed), 0.1
    constant = log_evidence - (dimension + 1) * LOG_2PI / 2 - np.log(width)

    def log_density(points: Array) -> Array:
        log_radius = np.log((points[:, :2] ** 2).sum(axis=1)) / 2
        squares = (log_radius / width) ** 2 + (points[:, 2:] ** 2).sum(axis=1)
        return constant - squares / 2 - 2 * log_radius

    def gradient(points: Array) -> Array:
        square = (points[:, :2] ** 2).sum(axis=1, keepdims=True)
        pull = (np.log(square) / 2 / width**2 + 2) / square
        return -np.hstack([pull * points[:, :2], points[:, 2:]])

    def sample(rng: np.random.Generator, n: int) -> Array:
        points = rng.normal(size=(n, dimension))
        radius = rng.lognormal(0, width, (n, 1))
        points[:, :2] *= radius / np.linalg.norm(points[:, :2], axis=1, keepdims=True)
        return points

    upright = Case(
        name="ring",
        dimension=dimension,
        n_draws=DEFAULT_DRAWS,
        log_density=log_density,
        gradient=gradient,
        sample=sample,
        log_evidence=log_evidence,
    )
    return _mixed(upright, seed)


def curved_chain(seed: int = 0, dimension: int = 12) -> Case:
    """A Rosenbrock chain that does not blow up: x_i ~ N(2 cos x_(i−1), 0.5²)."""
    log_evidence, widths = arbitrary_evidence(seed), np.r_[1.0, np.full(dimension - 1, 0.5)]
    constant = log_evidence - dimension * LOG_2PI / 2 - np.log(widths).sum()

    def residuals(points: Array) -> Array:
        return np.hstack([points[:, :1], points[:, 1:] - 2 * np.cos(points[:, :-1])]) / widths

    def gradient(points: Array) -> Array:
        slopes = -residuals(points) / widths
        slopes[:, :-1] += 2 * np.sin(points[:, :-1]) * slopes[:, 1:]
        return slopes

    def sample(rng: np.random.Generator, n: int) -> Array:
        points = rng.normal(0, widths, (n, dimension))
        for column in range(1, dimension):
            points[:, column] += 2 * np.cos(points[:, column - 1])
        return points

    return Case(
        name="curved_chain",
        dimension=dimension,
        n_draws=DEFAULT_DRAWS,
        log_density=lambda points: constant - (residuals(points) ** 2).sum(axis=1) / 2,
        gradient=gradient,
        sample=sample,
        log_evidence=log_evidence,
    )


def spike_and_slab(seed: int = 0, dimension: int = 20) -> Case:
    """θ_i ~ ½ N(0, 0.1²) + ½ N(0, 3²) and y_i ~ N(θ_i, 1), with data from the model."""
    rng, variances = np.random.default_rng(seed), np.array([0.1, 3.0]) ** 2
    y = rng.normal(0, np.sqrt(1 + rng.choice(variances, dimension)))[:, None]
    log_masses = np.log(0.5) + stats.norm.logpdf(y, 0, np.sqrt(1 + variances))
    shrinkage = variances / (1 + variances)  # Also each part's posterior variance.
    constants = log_masses - (LOG_2PI + np.log(shrinkage)) / 2

    def components(points: Array) -> Array:
        return constants - (points[..., None] - shrinkage * y) ** 2 / shrinkage / 2

    def gradient(points: Array) -> Array:
        return (softmax(components(points), axis=-1) * (y - points[..., None] / shrinkage)).sum(-1)

    def sample(rng: np.random.Generator, n: int) -> Array:
        in_slab = rng.random((n, dimension)) < softmax(log_masses, axis=1)[:, 1]
        chosen = shrinkage[in_slab.astype(int)]
        return rng.normal(chosen * y[:, 0], np.sqrt(chosen))

    return Case(
        name="spike_and_slab",
        dimension=dimension,
        n_draws=DEFAULT_DRAWS,
        log_density=lambda points: np.logaddexp.reduce(components(points), axis=-1).sum(axis=1),
        gradient=gradient,
        sample=sample,
        log_evidence=float(logsumexp(log_masses, axis=1).sum()),
    )


def _mixing(rng: np.random.Generator, dimension: int) -> Array:
    """A random linear map that stretches its axes by factors from 0.3 to 2."""
    left, right = stats.ortho_group.rvs(dimension, size=2, random_state=rng)
    return left * np.geomspace(0.3, 2, dimension) @ right


def _mixed(case: Case, seed: int) -> Case:
    """The case after a random linear map, with the same evidence."""
    mixing = _mixing(np.random.default_rng(seed), case.dimension)
    inverse, log_volume = np.linalg.inv(mixing), np.linalg.slogdet(mixing)[1]
    return replace(
        case,
        log_density=lambda points: case.log_density(points @ inverse) - log_volume,
        gradient=lambda points: case.gradient(points @ inverse) @ inverse.T,
        sample=lambda rng, n: case.sample(rng, n) @ mixing,
    )
