"""Reference values by plain, slow methods that share no code with the package."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import optimize, stats
from scipy.special import logsumexp


class Reference(NamedTuple):
    log_evidence: float
    error: float = 0.0


class Case(NamedTuple):
    model: pm.Model
    reference: Callable[[], Reference]


def log_normal(x, mean=0.0, sd=1.0):
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi)


def log_half_normal(log_x, sd=1.0):
    """The density of log x, where x is half-normal."""
    return np.log(2) + log_normal(np.exp(log_x), 0, sd) + log_x


def log_uniform(logit):
    """The density of logit p, where p is uniform."""
    return -np.logaddexp(0, logit) - np.logaddexp(0, -logit)


def log_gaussian(y, covariance):
    factor = np.linalg.cholesky(covariance)
    return log_normal(np.linalg.solve(factor, y)).sum() - np.log(factor.diagonal()).sum()


def hermite(n):
    """Nodes and log weights for expectations under a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n)
    return nodes, np.log(weights / weights.sum())


def _mode_and_covariance(log_f, start):
    mode = optimize.minimize(lambda u: -log_f(u), start, method="Powell").x
    steps = 0.02 * np.eye(len(mode))
    hessian = [
        [
            log_f(mode + a + b) - log_f(mode + a - b) - log_f(mode - a + b) + log_f(mode - a - b)
            for a in steps
        ]
        for b in steps
    ]
    return mode, np.linalg.inv(-np.array(hessian) / 0.04**2)


def by_grid(log_f, start, spacing=0.5, depth=14.0):
    """The trapezoid rule, on a grid that grows until the integrand has fallen by ``depth``."""
    mode, covariance = _mode_and_covariance(log_f, start)
    steps = spacing * np.linalg.cholesky(covariance)
    values, frontier, top = {}, {(0,) * len(mode)}, log_f(mode)
    moves = np.vstack([np.eye(len(mode), dtype=int), -np.eye(len(mode), dtype=int)])
    while frontier:
        cell = frontier.pop()
        values[cell] = log_f(mode + steps @ cell)
        if values[cell] > top - depth:
            frontier |= {tuple(row) for row in (moves + cell).tolist()} - values.keys()
    return Reference(logsumexp(list(values.values())) + np.log(steps.diagonal()).sum())


def by_sampling(log_f, start, n_points):
    """Importance sampling from a Student t, refitted twice to its own weighted points."""
    mean, covariance = _mode_and_covariance(log_f, start)
    rng = np.random.default_rng(0)
    for count in (n_points // 16, n_points // 8, n_points):
        proposal = stats.multivariate_t(mean, covariance, df=6 + len(mean) // 2, seed=rng)
        points = proposal.rvs(count // 2)
        points = np.vstack([points, 2 * mean - points])
        log_weights = np.array([log_f(point) for point in points]) - proposal.logpdf(points)
        weights = np.exp(log_weights - log_weights.max())
        mean, covariance = weights @ points / weights.sum(), np.cov(points.T, aweights=weights)
    pairs = weights.reshape(2, -1).mean(axis=0)
    error = pairs.std() / pairs.mean() / np.sqrt(len(pairs))
    return Reference(log_weights.max() + np.log(pairs.mean()), error)


def forward_pass(log_start, transition, log_emissions):
    """The log likelihood of a hidden Markov chain; ``log_emissions`` is (time, state)."""
    peaks = log_emissions.max(axis=1)
    predicted, total = np.exp(log_start), peaks.sum()
    for emission in np.exp(log_emissions - peaks[:, None]):
        joint = predicted * emission
        mass = joint.sum() + 1e-300
        predicted, total = (joint / mass) @ transition, total + np.log(mass)
    return total


def autoregression_on_grid(grid, log_emissions, rho, sd, start_sd):
    """The forward pass for an AR(1) with mean zero, on an even grid that must resolve ``sd``."""
    log_step = np.log(grid[1] - grid[0])
    transition = np.exp(log_normal(grid, rho * grid[:, None], sd) + log_step)
    return forward_pass(log_normal(grid, 0, start_sd) + log_step, transition, log_emissions)


def repeated(run, n_runs):
    """Average independent, unbiased estimates, which ``run`` gives as logs."""
    values = np.array([run(np.random.default_rng(seed)) for seed in range(n_runs)])
    mean = logsumexp(values) - np.log(n_runs)
    return Reference(mean, np.exp(values - mean).std(ddof=1) / np.sqrt(n_runs))
