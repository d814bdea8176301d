"""Models of public data, from the files in ``../shared/data``."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm

from benchmarks.hard.long_runs import mixture_by_tempering, shrinkage_by_tempering
from benchmarks.structure.references import Case, Reference


def motorcycle(data):
    """Hilbert-space Gaussian processes for both the mean and the log scale."""
    time, y = pd.read_csv(data / "motorcycle.csv").to_numpy().T
    time, y = (time - time.min()) / np.ptp(time) - 0.5, (y - y.mean()) / y.std()

    def curve(name, n_terms, level):
        omega = np.pi * np.arange(1, n_terms + 1) / 1.5
        basis = np.sin(omega * (time[:, None] + 0.75)) / math.sqrt(0.75)
        size, length = pm.HalfNormal(f"{name}_size", 2), pm.LogNormal(f"{name}_length", -2.3, 1)
        spectrum = pm.math.sqrt(math.sqrt(2 * math.pi) * length)
        spectrum *= size * pm.math.exp(-((length * omega) ** 2) / 4)
        terms = pm.Normal(f"{name}_terms", shape=n_terms)
        return pm.Normal(f"{name}_level", level) + basis @ (spectrum * terms)

    with pm.Model() as model:
        pm.Normal("y", curve("mean", 40, 0), pm.math.exp(curve("noise", 20, -1)), observed=y)
    return Case(model, lambda: Reference(-82.523, 0.003))


def lsat(data, copies=1):
    table = pd.read_csv(data / "lsat.csv").to_numpy()
    y = table[:, :5].repeat(copies * table[:, 5], axis=0)
    with pm.Model() as model:
        ability, difficulty = pm.Normal("ability", shape=len(y)), pm.Normal("hard", 0, 100, shape=5)
        logit = pm.HalfNormal("slope", 100) * ability[:, None] - difficulty
        pm.Bernoulli("y", logit_p=logit, observed=y)
    return Case(model, lambda: Reference(-2508.6415, 0.0009))


def items(data):
    y = pd.read_csv(data / "items.csv").to_numpy()
    with pm.Model() as model:
        scales = [pm.HalfCauchy(f"{name}_sd", 2) for name in ("ability", "slope", "hard")]
        ability = pm.Normal("ability", 0, scales[0], shape=len(y))
        slope = pm.LogNormal("slope", 0, scales[1], shape=y.shape[1])
        difficulty = pm.Normal("hard", pm.Normal("mean", 0, 5), scales[2], shape=y.shape[1])
        pm.Bernoulli("y", logit_p=slope * (ability[:, None] - difficulty), observed=y)
    return Case(model, lambda: Reference(-943.019, 0.007))


def five_normals(data):
    y = pd.read_csv(data / "five_normals.csv")["y"].to_numpy()
    with pm.Model() as model:
        weights, means = pm.Dirichlet("w", np.ones(5)), pm.Normal("mean", 0, 10, shape=5)
        pm.NormalMixture("y", weights, means, pm.Uniform("sd", 0, 10, shape=5), observed=y)
    return Case(model, partial(mixture_by_tempering, y))


def ovarian(data):
    """A logistic regression on 1,536 predictors, under a regularised horseshoe prior."""
    table = pd.read_csv(data / "ovarian.csv").to_numpy()
    y, x = table[:, 0].astype(int), table[:, 1:]
    with pm.Model() as model:
        scales = pm.HalfCauchy("tau", 0.001) * pm.HalfCauchy("local", 1, shape=x.shape[1])
        beta = pm.Normal("z", shape=x.shape[1]) * scales / pm.math.sqrt(1 + scales**2 / 4)
        pm.Bernoulli("y", logit_p=pm.Normal("intercept", 0, 5) + x @ beta, observed=y)
    return Case(model, partial(shrinkage_by_tempering, x, y))
