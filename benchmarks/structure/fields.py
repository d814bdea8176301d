"""Latent Gaussian fields."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.interpolate import BSpline
from scipy.special import expit

from benchmarks.structure.references import (
    Case,
    Reference,
    autoregression_on_grid,
    by_grid,
    log_gaussian,
    log_half_normal,
    log_normal,
    log_uniform,
)


def _two_scales(y, fixed, scaled):
    """The evidence if y has covariance fixed + s² scaled + r² I, with s and r half-normal."""

    def log_f(u):
        s, r = np.exp(u)
        covariance = fixed + s**2 * scaled + (r**2 + 1e-12) * np.eye(len(y))
        return log_gaussian(y, covariance) + log_half_normal(u).sum()

    return partial(by_grid, log_f, [-1.0, -1.0])


def local_level(data):
    rng = np.random.default_rng(1)
    y = rng.normal(0, 0.3, 200).cumsum() + rng.normal(0, 0.5, 200)
    with pm.Model() as model:
        step, noise = pm.HalfNormal("step"), pm.HalfNormal("noise")
        level = pm.Normal("start", 0, 2) + (step * pm.Normal("z", shape=200)).cumsum()
        pm.Normal("y", level, noise, observed=y)
    time = np.arange(1, 201)
    return Case(model, _two_scales(y, 4.0, np.minimum.outer(time, time)))


def spline(data):
    rng = np.random.default_rng(2)
    x = np.sort(rng.random(150))
    y = np.sin(7 * x) + rng.normal(0, 0.3, 150)
    basis = BSpline.design_matrix(x, np.arange(-3, 26) / 22, 3).toarray()
    with pm.Model() as model:
        roughness, noise = pm.HalfNormal("roughness"), pm.HalfNormal("noise")
        weights = (roughness * pm.Normal("z", shape=25)).cumsum()
        pm.Normal("y", pm.Normal("level", 0, 2) + pm.math.dot(basis, weights), noise, observed=y)
    summed = basis @ np.tri(25)
    return Case(model, _two_scales(y, 4.0, summed @ summed.T))


def gaussian_process(data):
    rng = np.random.default_rng(3)
    x = np.sort(rng.uniform(0, 10, 50))
    y = np.sin(x) + rng.normal(0, 0.4, 50)
    with pm.Model() as model:
        length = pm.LogNormal("length", 0.5, 0.5)
        height, noise = pm.HalfNormal("height"), pm.HalfNormal("noise")
        process = pm.gp.Latent(cov_func=height**2 * pm.gp.cov.ExpQuad(1, length))
        pm.Normal("y", process.prior("f", X=x[:, None]), noise, observed=y)

    def log_f(u):
        length, height, noise = np.exp(u)
        kernel = height**2 * np.exp(-0.5 * (np.subtract.outer(x, x) / length) ** 2)
        prior = log_normal(u[0], 0.5, 0.5) + log_half_normal(u[1:]).sum()
        return log_gaussian(y, kernel + (noise**2 + 1e-6) * np.eye(50)) + prior

    return Case(model, partial(by_grid, log_f, [0.5, 0.0, -1.0]))


def crossed_effects(data):
    rng = np.random.default_rng(4)
    subject, item = np.divmod(np.arange(200), 10)
    y = rng.normal(0, 0.5, 20)[subject] + rng.normal(0, 0.2, 10)[item] + rng.normal(1, 1, 200)
    with pm.Model() as model:
        scales = pm.HalfNormal("scales", shape=3)
        by_subject = pm.Normal("by_subject", 0, scales[0], shape=20)
        by_item = scales[1] * pm.Normal("by_item", shape=10)
        mean = pm.Normal("mean", 0, 2) + by_subject[subject] + by_item[item]
        pm.Normal("y", mean, scales[2], observed=y)
    parts = np.array([np.equal.outer(key, key) for key in (subject, item, np.arange(200))], float)

    def log_f(u):
        covariance = 4 + np.tensordot(np.exp(2 * u), parts, 1)
        return log_gaussian(y, covariance) + log_half_normal(u).sum()

    return Case(model, partial(by_grid, log_f, [-1.0, -1.0, 0.0], spacing=0.7, depth=12))


def _autoregression(rng, length, rho, sd):
    path = rng.normal(0, sd, length)
    for t in range(1, length):
        path[t] += rho * path[t - 1]
    return path


def _on_autoregression(y, observe, log_emissions):
    """y given a level plus a hidden AR(1)."""
    with pm.Model() as model:
        rho, sd = pm.Uniform("rho", 0, 1), pm.LogNormal("sd", -1.2, 0.4)
        level = pm.Normal("level")
        start = pm.Normal.dist(0, 0.7)
        observe(level + pm.AR("path", rho=[rho], sigma=sd, init_dist=start, shape=len(y)))

    def log_f(u):
        sd = np.exp(np.clip(u[1], -3.5, 1))
        grid = np.arange(-5, 5, min(0.9 * sd, 0.15))
        emissions = log_emissions(y[:, None], u[2] + grid)
        prior = log_uniform(u[0]) + log_normal(u[1], -1.2, 0.4) + log_normal(u[2])
        return autoregression_on_grid(grid, emissions, expit(u[0]), sd, 0.7) + prior

    spacing = 0.6 if len(y) < 1000 else 1.0
    return Case(model, partial(by_grid, log_f, [2.0, -1.2, 0.0], spacing=spacing, depth=11))


def volatility(data, length):
    rng = np.random.default_rng(5)
    y = rng.normal(0, np.exp(_autoregression(rng, length, 0.93, 0.3) / 2))
    return _on_autoregression(
        y,
        lambda h: pm.Normal("y", 0, pm.math.exp(h / 2), observed=y),
        lambda y, h: log_normal(y, 0, np.exp(h / 2)),
    )


def poisson_autoregression(data):
    rng = np.random.default_rng(6)
    y = rng.poisson(np.exp(0.7 + _autoregression(rng, 150, 0.8, 0.4)))
    return _on_autoregression(
        y,
        lambda h: pm.Poisson("y", pm.math.exp(h), observed=y),
        lambda y, h: stats.poisson.logpmf(y, 1) + 1 + y * h - np.exp(h),
    )


def pines(data, side):
    """A log-Gaussian Cox process. The references are published estimates."""
    where = np.minimum((pd.read_csv(data / "pines.csv").to_numpy() * side).astype(int), side - 1)
    counts = np.bincount(where[:, 0] * side + where[:, 1], minlength=side**2)
    row, column = np.divmod(np.arange(side**2), side)
    distance = np.hypot(np.subtract.outer(row, row), np.subtract.outer(column, column))
    factor = np.linalg.cholesky(1.91 * np.exp(-33 * distance / side))
    with pm.Model() as model:
        x = pm.MvNormal("x", np.full(side**2, np.log(126) - 0.955), chol=factor)
        pm.Poisson("counts", pm.math.exp(x) / side**2, observed=counts)
    # The larger grid's figure was published without an error.
    references = {30: Reference(-375.659, 0.002), 40: Reference(-439.405, np.nan)}
    return Case(model, lambda: references[side])


def sonar(data):
    table = pd.read_csv(data / "sonar.csv").to_numpy()
    features = table[:, :-1]
    design = np.column_stack([np.ones(len(table)), stats.zscore(features)])
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=design @ pm.Normal("beta", shape=61), observed=table[:, -1])
    return Case(model, lambda: Reference(-108.388, 0.005))


def brownian_motion(data):
    y = pd.read_csv(data / "brownian.csv")["y"].to_numpy()
    seen = np.flatnonzero(np.isfinite(y))
    with pm.Model() as model:
        step, noise = pm.LogNormal("step", 0, 2), pm.LogNormal("noise", 0, 2)
        x = pm.GaussianRandomWalk("x", sigma=step, init_dist=pm.Normal.dist(0, step), shape=30)
        pm.Normal("y", x[seen], noise, observed=y[seen])
    return Case(model, lambda: Reference(1.187749))
