"""Simulated data for each kind of difficulty, with a true value by a plain method."""

import itertools
from functools import partial

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import expit, gammaln, logsumexp

from benchmarks.structure.references import (
    Case,
    Reference,
    by_grid,
    forward_pass,
    log_half_normal,
    log_normal,
    repeated,
)


def wide_horseshoe(data, n_predictors=300, seed=1):
    """With 20 rows, the scales are near enough to their prior to be drawn from it."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(20, n_predictors))
    y = x[:, :3] @ [2.0, -1.5, 1.0] + rng.normal(size=20)
    with pm.Model() as model:
        scales = pm.HalfCauchy("tau", 0.01) * pm.HalfCauchy("local", 1, shape=n_predictors)
        beta = scales * pm.Normal("z", shape=n_predictors)
        pm.Normal("y", x @ beta, pm.HalfNormal("sd", 2), observed=y)
    products = np.einsum("ik,jk->kij", x, x).reshape(n_predictors, -1)

    def from_prior(rng, n=20_000):
        scales = 0.01 * rng.standard_cauchy((n, 1)) * rng.standard_cauchy((n, n_predictors))
        covariance = (scales.clip(-1e3, 1e3) ** 2 @ products).reshape(n, 20, 20)
        covariance += (rng.normal(0, 2, (n, 1, 1)) ** 2 + 1e-8) * np.eye(20)
        squares = np.linalg.solve(covariance, y) @ y
        return logsumexp(-(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2) - np.log(n)

    return Case(model, partial(repeated, from_prior, 100))


def spare_components(data, seed=2):
    """Four normals on data from two. A particle filter sums over the allocations."""
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.r_[rng.normal(-2, 1, 60), rng.normal(2, 0.7, 40)])
    with pm.Model() as model:
        sd = pm.math.sqrt(pm.InverseGamma("variance", 2, 1, shape=4))
        means = pm.Normal("mean", 0, 4 * sd, shape=4)
        pm.NormalMixture("y", pm.Dirichlet("w", np.ones(4)), means, sd, observed=y)
    shapes = 2 + np.arange(len(y)) / 2
    constants = gammaln(shapes + 0.5) - gammaln(shapes)

    def particle_filter(rng, n=50_000):
        counts, mean, rate, total = np.zeros((n, 4), int), np.zeros((n, 4)), np.ones((n, 4)), 0.0
        for seen, value in enumerate(y):
            kappa = counts + 1 / 16
            new_rate = rate + kappa / (kappa + 1) * (value - mean) ** 2 / 2
            weights = np.exp(constants[counts] + shapes[counts] * np.log(rate / new_rate))
            weights *= (counts + 1) / (seen + 4) / np.sqrt(2 * np.pi * new_rate * (1 + 1 / kappa))
            ends = weights.cumsum()
            total += np.log(ends[-1] / n)
            picks = ends[:-1].searchsorted((rng.random(n) + np.arange(n)) / n * ends[-1])
            (rows, columns), own = np.divmod(picks, 4), (np.arange(n), picks % 4)
            counts, mean, rate = counts[rows], mean[rows], rate[rows]
            mean[own] += (value - mean[own]) / (kappa[rows, columns] + 1)
            counts[own], rate[own] = counts[own] + 1, new_rate[rows, columns]
        return total

    return Case(model, partial(repeated, particle_filter, 24))


def tied_indicators(data, n_predictors=14, seed=3):
    rng = np.random.default_rng(seed)
    x = 0.7 * (rng.normal(size=(60, n_predictors)) + rng.normal(size=(60, 1)))
    y = x[:, :4] @ [1.0, -0.7, 0.5, 0.3] + rng.normal(size=60)
    with pm.Model() as model:
        beta = pm.Bernoulli("is_in", 0.5, shape=n_predictors) * pm.Normal("b", shape=n_predictors)
        pm.Normal("y", x @ beta, pm.HalfNormal("sd", 2), observed=y)

    def enumerate_models():
        subsets = np.array([*itertools.product((0, 1), repeat=n_predictors)])
        values, vectors = np.linalg.eigh(subsets[:, :, None] * (x.T @ x) * subsets[:, None])
        pulls = ((subsets * (y @ x))[:, None] @ vectors)[:, 0]

        def log_f(u):
            variance = np.exp(2 * u[0])
            terms = pulls**2 / variance / (values + variance) - np.log1p(values / variance)
            total = logsumexp(terms.sum(axis=1) / 2) - np.log(len(subsets))
            return total + log_normal(y, 0, np.exp(u[0])).sum() + log_half_normal(u[0], 2)

        return by_grid(log_f, [0.0])

    return Case(model, enumerate_models)


def _over_effects(grid, log_likelihoods, log_prior):
    """Sum (effect, grid) likelihoods under each of the (θ, grid) priors."""
    return np.log(np.exp(log_prior) @ np.exp(log_likelihoods).T * (grid[1] - grid[0])).sum(axis=1)


def squared_effects(data, n_effects=30, seed=4):
    """Each effect is seen through its square, so it has two modes."""
    rng = np.random.default_rng(seed)
    y = rng.normal(rng.normal(0.5, 1.5, n_effects) ** 2, 0.3)
    with pm.Model() as model:
        effects = pm.Normal("x", pm.Normal("mean", 0.5), pm.HalfNormal("sd", 2), shape=n_effects)
        pm.Normal("y", effects**2, 0.3, observed=y)

    def integrate():
        grid = np.arange(-6, 6, 0.01)
        mean, log_sd = np.mgrid[-4:4:0.05, -1.5:1.5:0.04].reshape(2, -1)
        prior = log_normal(grid, mean[:, None], np.exp(log_sd)[:, None])
        values = _over_effects(grid, log_normal(y[:, None], grid**2, 0.3), prior)
        values += log_normal(mean, 0.5) + log_half_normal(log_sd, 2)
        return Reference(logsumexp(values) + np.log(0.05 * 0.04))

    return Case(model, integrate)


def conflicting_tails(data):
    """Each effect follows either its prior or its observation."""
    y = np.array([9.0, -7.0, 11.0, 0.5, -12.0, 8.0])
    with pm.Model() as model:
        effects = pm.StudentT("x", nu=2, sigma=pm.LogNormal("sd", -0.7, 0.3), shape=len(y))
        pm.StudentT("y", nu=2, mu=effects, sigma=0.7, observed=y)

    def integrate():
        grid, log_sd = np.arange(-150, 150, 0.02), np.arange(-2.5, 2, 0.05)
        prior = stats.t.logpdf(grid, 2, 0, np.exp(log_sd)[:, None])
        values = _over_effects(grid, stats.t.logpdf(y[:, None], 2, grid, 0.7), prior)
        return Reference(logsumexp(values + log_normal(log_sd, -0.7, 0.3)) + np.log(0.05))

    return Case(model, integrate)


def nested_groups(data, n_schools=40, seed=5):
    """Binomial counts in twelve rooms of each school."""
    rng = np.random.default_rng(seed)
    y = rng.binomial(
        20, expit(rng.normal(rng.normal(0.3, 0.8, (n_schools, 1)), 0.5, (n_schools, 12)))
    )
    with pm.Model() as model:
        schools = pm.HalfNormal("school_sd") * pm.Normal("school", shape=n_schools)
        rooms = pm.HalfNormal("room_sd") * pm.Normal("room", shape=y.size)
        logit = pm.Normal("mean") + schools[np.arange(y.size) // 12] + rooms
        pm.Binomial("y", 20, logit_p=logit, observed=y.ravel())
    grid = np.arange(-7, 7, 0.05)
    by_count = stats.binom.pmf(np.arange(21)[:, None], 20, expit(grid))

    def log_f(u):
        rooms = np.log(by_count @ np.exp(log_normal(grid[:, None], grid, np.exp(u[2]))) * 0.05)
        schools = logsumexp(rooms[y].sum(axis=1) + log_normal(grid, u[0], np.exp(u[1])), axis=1)
        return (schools + np.log(0.05)).sum() + log_normal(u[0]) + log_half_normal(u[1:]).sum()

    return Case(model, partial(by_grid, log_f, [0.3, -0.2, -0.7], spacing=0.9))


def student_steps(data, length=100, seed=6):
    """A local level whose steps have heavy tails."""
    rng = np.random.default_rng(seed)
    y = rng.normal(0.3 * rng.standard_t(3, length).cumsum(), 0.5)
    with pm.Model() as model:
        steps = pm.StudentT("steps", nu=3, shape=length)
        level = pm.LogNormal("step_sd", -1, 0.5) * steps.cumsum()
        pm.Normal("y", level, pm.LogNormal("sd", -1, 0.5), observed=y)
    grid = np.arange(min(y.min(), 0) - 4, max(y.max(), 0) + 4, 0.04)

    def log_f(u):
        step = partial(stats.t.logpdf, df=3, scale=np.exp(u[0]))
        transition = np.exp(step(grid - grid[:, None])) * 0.04
        emissions = log_normal(y[:, None], grid, np.exp(u[1]))
        total = forward_pass(step(grid) + np.log(0.04), transition, emissions)
        return total + log_normal(u, -1, 0.5).sum()

    return Case(model, partial(by_grid, log_f, [-1.0, -1.0], spacing=0.9))
