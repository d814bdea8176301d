"""Independent groups, and discrete variables."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import expit, gammaln, log_expit, logsumexp, ndtr

from benchmarks.structure.references import (
    Case,
    Reference,
    by_grid,
    by_sampling,
    forward_pass,
    hermite,
    log_half_normal,
    log_normal,
    log_uniform,
)


def binary_groups(data, n_groups):
    rng = np.random.default_rng(7)
    y = rng.binomial(1, expit(rng.normal(0.3, 1, (n_groups, 1))), (n_groups, 5))
    group = np.repeat(np.arange(n_groups), 5)
    with pm.Model() as model:
        effects = pm.Normal("mean") + pm.HalfNormal("sd") * pm.Normal("z", shape=n_groups)
        pm.Bernoulli("y", logit_p=effects[group], observed=y.ravel())
    counts, ones = np.bincount(y.sum(axis=1), minlength=6), np.arange(6)[:, None]
    nodes, log_weights = hermite(60)

    def log_f(u):
        logit = u[0] + np.exp(u[1]) * nodes
        each = logsumexp(ones * log_expit(logit) + (5 - ones) * log_expit(-logit) + log_weights, 1)
        return counts @ each + log_normal(u[0]) + log_half_normal(u[1])

    return Case(model, partial(by_grid, log_f, [0.0, 0.0]))


def horseshoe(data):
    rng = np.random.default_rng(8)
    y = rng.normal(np.r_[6, -5, 4, 3, -8, np.zeros(35)])
    with pm.Model() as model:
        scales = pm.HalfCauchy("tau", 1) * pm.HalfCauchy("local", 1, shape=40)
        pm.Normal("y", scales * pm.Normal("z", shape=40), 1, observed=y)
    grid = np.arange(-25, 25, 0.1)

    def log_half_cauchy(log_x):
        return np.log(2 / np.pi) - np.logaddexp(log_x, -log_x)

    def log_f(u):
        given = log_normal(y[:, None], 0, np.sqrt(1 + np.exp(2 * (u[0] + grid))))
        each = logsumexp(given + log_half_cauchy(grid), axis=1) + np.log(0.1)
        return each.sum() + log_half_cauchy(u[0])

    return Case(model, partial(by_grid, log_f, [0.0]))


def funnel(data):
    with pm.Model() as model:
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 3) / 2), shape=49)
    return Case(model, lambda: Reference(0.0))


def item_response(data):
    """Two parameters for each of 10 items, answered by 300 people."""
    rng = np.random.default_rng(9)
    logit = rng.lognormal(0, 0.3, 10) * (rng.normal(size=(300, 1)) - rng.normal(size=10))
    y = rng.binomial(1, expit(logit))
    with pm.Model() as model:
        slope, difficulty = pm.LogNormal("slope", 0, 0.5, shape=10), pm.Normal("hard", shape=10)
        ability = pm.Normal("ability", shape=300)
        pm.Bernoulli("y", logit_p=slope * (ability[:, None] - difficulty), observed=y)
    patterns, counts = np.unique(y, axis=0, return_counts=True)
    nodes, log_weights = hermite(40)

    def log_f(u):
        logit = np.exp(u[:10, None]) * (nodes - u[10:, None])
        each = np.exp(patterns @ logit + log_expit(-logit).sum(axis=0) + log_weights).sum(axis=1)
        return counts @ np.log(each) + log_normal(u[:10], 0, 0.5).sum() + log_normal(u[10:]).sum()

    return Case(model, partial(by_sampling, log_f, np.zeros(20), 200_000))


def multinomial_tree(data):
    """The pair-clustering tree, with three probit effects for each of 24 people."""

    def categories(cluster, recall, single):
        apart = 1 - cluster
        return [
            cluster * recall,
            apart * single**2,
            2 * apart * single * (1 - single),
            cluster * (1 - recall) + apart * (1 - single) ** 2,
        ]

    rng = np.random.default_rng(10)
    y = rng.multinomial(20, np.transpose(categories(*ndtr(rng.normal(0.1, 0.4, (3, 24))))))
    with pm.Model() as model:
        mean, sd = pm.Normal("mean", shape=3), pm.HalfNormal("sd", 0.5, shape=3)
        p = pm.math.invprobit(mean + sd * pm.Normal("z", shape=(24, 3)))
        pm.Multinomial("y", 20, pt.stack(categories(p[:, 0], p[:, 1], p[:, 2]), 1), observed=y)
    nodes, log_weights = hermite(24)
    nodes = np.reshape(np.meshgrid(nodes, nodes, nodes), (3, -1))
    weights = np.exp(np.sum(np.meshgrid(log_weights, log_weights, log_weights), axis=0)).ravel()
    nodes, weights = nodes[:, weights > 1e-8], weights[weights > 1e-8]
    constant = (gammaln(21) - gammaln(y + 1).sum(axis=1)).sum()

    def log_f(u):
        p = np.array(categories(*ndtr(u[:3, None] + u[3:, None] ** 2 * nodes)))
        each = np.exp(y @ np.log(p + 1e-300)) @ weights + 1e-300
        # In the roots of the scales there is no long tail towards zero.
        scales = log_normal(u[3:] ** 2, 0, 0.5) + np.log(4 * np.maximum(u[3:], 1e-300))
        prior = log_normal(u[:3]).sum() + scales.sum()
        return np.log(each).sum() + constant + prior

    return Case(model, partial(by_sampling, log_f, [0, 0, 0, 0.6, 0.6, 0.6], 60_000))


def occupancy(data):
    rng = np.random.default_rng(11)
    cover = rng.normal(size=150)
    y = rng.binomial(4, 0.35 * rng.binomial(1, expit(0.3 + cover)))
    with pm.Model() as model:
        beta, detection = pm.Normal("beta", 0, 1.5, shape=2), pm.Beta("detection", 1, 1)
        present = pm.Bernoulli("present", logit_p=beta[0] + beta[1] * cover, shape=150)
        pm.Binomial("y", 4, present * detection, observed=y)
    model.set_initval(present, np.ones(150, int))

    def log_f(u):
        share = expit(u[0] + u[1] * cover)
        each = share * stats.binom.pmf(y, 4, expit(u[2])) + (1 - share) * (y == 0)
        return np.log(each).sum() + log_normal(u[:2], 0, 1.5).sum() + log_uniform(u[2])

    return Case(model, partial(by_grid, log_f, [0.0, 0.0, 0.0], spacing=0.7))


def outliers(data):
    rng = np.random.default_rng(12)
    x = rng.normal(size=100)
    y = rng.normal(1 + 2 * x, np.where(rng.random(100) < 0.1, 5, 0.7))
    with pm.Model() as model:
        beta, noise = pm.Normal("beta", 0, 3, shape=2), pm.HalfNormal("noise")
        wild = pm.Bernoulli("wild", pm.Beta("share", 1, 1), shape=100)
        pm.Normal("y", beta[0] + beta[1] * x, pm.math.switch(wild, 5, noise), observed=y)

    def log_f(u):
        usual, wild = log_normal(y, u[0] + u[1] * x, np.array([[np.exp(u[2])], [5]]))
        each = np.logaddexp(usual + log_expit(-u[3]), wild + log_expit(u[3]))
        return (
            each.sum() + log_normal(u[:2], 0, 3).sum() + log_half_normal(u[2]) + log_uniform(u[3])
        )

    return Case(model, partial(by_grid, log_f, [1.0, 2.0, 0.0, -2.0], spacing=1.0))


def hidden_markov(data):
    rng = np.random.default_rng(13)
    y = rng.normal(2.5 * ((rng.random(120) < 0.12).cumsum() % 2), 1)
    with pm.Model() as model:
        stay = pm.Beta("stay", 1, 1, shape=2)
        gap, noise = pm.HalfNormal("gap", 3), pm.HalfNormal("noise")
        state = pm.Bernoulli("state", 0.5, shape=120)
        staying = stay[state[:-1]]
        moves = pm.math.switch(pm.math.eq(state[1:], state[:-1]), staying, 1 - staying)
        # The factor 2 takes back the Bernoulli's half from each state but the first.
        pm.Potential("moves", pm.math.log(2 * moves).sum())
        pm.Normal("y", gap * state, noise, observed=y)

    def log_f(u):
        first, second = expit(u[:2])
        transition = np.array([[first, 1 - first], [1 - second, second]])
        emissions = log_normal(y[:, None], np.array([0, np.exp(u[2])]), np.exp(u[3]))
        prior = log_uniform(u[:2]).sum() + log_half_normal(u[2], 3) + log_half_normal(u[3])
        return forward_pass(np.log([0.5, 0.5]), transition, emissions) + prior

    return Case(model, partial(by_grid, log_f, [2.0, 2.0, 1.0, 0.0], spacing=1.1, depth=13))
