"""Parts whose parameters depend on each other, solved in closed form, by sums, or by quadrature."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms as tr
from scipy import stats
from scipy.special import betaln, gammaln, logsumexp

from benchmarks.random_models.entrywise import families
from benchmarks.random_models.part import Part, observe, pick

LOG_SCALES = np.linspace(-16, 8, 2401)


def _normal(y: Any, covariance: Any) -> float:
    return float(stats.multivariate_normal(cov=covariance).logpdf(y))


def _scale(name: str, rng: np.random.Generator) -> tuple[Any, Any]:
    family = pick(rng, ["HalfNormal", "HalfCauchy", "Exponential", "Gamma", "LogNormal"])
    keywords, twin = families(2.0, 1.0, 0.0)[family]
    return getattr(pm, family)(name, **keywords), twin


def _over_scale(y: Any, fixed: Any, twin: Any) -> float:
    """The log evidence of y ~ Normal(0, fixed + s² I), where s follows ``twin``."""
    eigenvalues, vectors = np.linalg.eigh(fixed)
    scales = np.exp(LOG_SCALES)
    deviations = np.sqrt(eigenvalues.clip(min=0) + scales[:, None] ** 2)
    terms = stats.norm.logpdf(y @ vectors, 0, deviations).sum(axis=1) + twin.logpdf(scales)
    return float(logsumexp(terms + LOG_SCALES) + math.log(LOG_SCALES[1] - LOG_SCALES[0]))


def regression(name: str, rng: np.random.Generator) -> Part:
    n, k = pick(rng, [15, 40]), pick(rng, [1, 3, 6])
    x = (rng.normal(size=(n, k)) + 0.5 * rng.normal(size=(n, 1))).round(2)
    sigma, twin = _scale(f"{name}_sigma", rng)
    mean = pt.dot(pm.floatX(x), pm.Normal(name, 0, 2, shape=k))
    y = observe(
        f"{name}_y", pm.Normal, rng.normal(x @ rng.normal(size=k)), rng, mu=mean, sigma=sigma
    )
    return Part(_over_scale(y, 4 * x @ x.T, twin), (f"{k} slopes", twin.dist.name), "regression")


def hierarchy(name: str, rng: np.random.Generator) -> Part:
    k, is_centred = pick(rng, [3, 5, 8]), rng.random() < 0.5
    noise = rng.uniform(0.3, 1.2, k).round(2)
    mu, (tau, twin) = pm.Normal(f"{name}_mu", 0, 2), _scale(f"{name}_tau", rng)
    x = pm.Normal(name, mu, tau, shape=k) if is_centred else mu + tau * pm.Normal(name, shape=k)
    y = observe(f"{name}_y", pm.Normal, rng.normal(1, np.hypot(1, noise)), rng, mu=x, sigma=noise)
    form = "centred hierarchy" if is_centred else "non-centred hierarchy"
    return Part(_over_scale(y, 4 + np.diag(noise**2), twin), (f"{k} groups",), form)


def simplex(name: str, rng: np.random.Generator) -> Part:
    shape = pick(rng, [(3,), (6,), (2, 3)])
    a = rng.uniform(0.7, 3, shape).round(1)
    y = rng.multinomial(25, rng.dirichlet(np.ones(shape[-1]), shape[:-1]))
    y = observe(f"{name}_y", pm.Multinomial, y, rng, n=25, p=pm.Dirichlet(name, a))
    log_evidence = stats.dirichlet_multinomial(a, 25).logpmf(y.astype(int)).sum()
    return Part(float(log_evidence), (str(shape),), "simplex")


def gaussian_vector(name: str, rng: np.random.Generator) -> Part:
    k = pick(rng, [3, 5, 8])
    form = pick(rng, ["MvNormal", "ZeroSumNormal", "scaled ZeroSumNormal", "GaussianRandomWalk"])
    steps = np.arange(k)
    if form == "MvNormal":
        covariance = 0.7 ** np.abs(steps - steps[:, None])
        x = pm.MvNormal(name, np.zeros(k), covariance)
    elif form == "GaussianRandomWalk":
        covariance = 1 + 0.25 * np.minimum(steps, steps[:, None])
        x = pm.GaussianRandomWalk(name, sigma=0.5, init_dist=pm.Normal.dist(), steps=k - 1)
    else:
        covariance = 4 * (np.eye(k) - 1 / k)
        if form == "ZeroSumNormal":
            x = pm.ZeroSumNormal(name, 2, shape=k)
        else:
            x = pm.CustomDist(
                name,
                dist=lambda size: 2 * pm.ZeroSumNormal.dist(shape=k),
                transform=tr.ZeroSumTransform([-1]),
            )
    y = rng.multivariate_normal(np.zeros(k), covariance + np.eye(k))
    y = observe(f"{name}_y", pm.Normal, y, rng, mu=x, sigma=1)
    return Part(_normal(y, covariance + np.eye(k)), (form,), "normal vector")


def indicator(name: str, rng: np.random.Generator) -> Part:
    x, p = rng.normal(size=12).round(2), pick(rng, [0.2, 0.5])
    mean = pm.Bernoulli(f"{name}_on", p) * pm.Normal(name) * x
    y = observe(f"{name}_y", pm.Normal, rng.normal(0.4 * x), rng, mu=mean, sigma=1)
    off, on = _normal(y, np.eye(12)), _normal(y, np.eye(12) + np.outer(x, x))
    return Part(float(logsumexp([off, on], b=[1 - p, p])), (), "indicator")


def change_point(name: str, rng: np.random.Generator) -> Part:
    times = np.arange(20)
    rates = pm.Gamma(f"{name}_rates", 2, 0.5, shape=2)
    mean = pt.switch(times < pm.DiscreteUniform(name, 1, 19), rates[0], rates[1])
    y = observe(f"{name}_y", pm.Poisson, rng.poisson(np.where(times < 8, 2, 5)), rng, mu=mean)

    def segment(counts: Any) -> float:
        total = 2 + counts.sum()
        return gammaln(total) - total * math.log(0.5 + len(counts)) + 2 * math.log(0.5)

    terms = [segment(y[:cut]) + segment(y[cut:]) for cut in range(1, 20)]
    return Part(float(logsumexp(terms) - math.log(19) - gammaln(y + 1).sum()), (), "change point")


def population(name: str, rng: np.random.Generator) -> Part:
    mean, sizes = pick(rng, [6, 30]), np.arange(300)
    y = rng.binomial(rng.poisson(mean), 0.4, 3)
    size = pm.Poisson(name, mean, initval=max(mean, y.max()))
    y = observe(f"{name}_y", pm.Binomial, y, rng, n=size, p=pm.Beta(f"{name}_p", 4, 6))
    total, rest = y.sum(), 3 * sizes - y.sum()
    with np.errstate(invalid="ignore"):
        terms = (
            gammaln(sizes[:, None] + 1) - gammaln(sizes[:, None] - y + 1) - gammaln(y + 1)
        ).sum(1)
        terms += betaln(4 + total, 6 + rest) - betaln(4, 6) + stats.poisson.logpmf(sizes, mean)
    return Part(float(logsumexp(terms[sizes >= y.max()])), (), "unknown count")


CONTINUOUS = (regression, hierarchy, simplex, gaussian_vector)
DISCRETE = (indicator, change_point, population)
