"""Parameters with independent priors and their own observations, solved by quadrature in SciPy."""

import math
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms as tr
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from scipy.special import expit

from benchmarks.random_models.part import Part, observe, pick

# The grid is even in the log odds of the prior's quantiles.
LOG_ODDS = np.linspace(-18, 18, 6001)


class Family(NamedTuple):
    keywords: dict[str, float]
    twin: Any  # The same distribution in SciPy.


def families(a: float, s: float, m: float) -> dict[str, Family]:
    """Each family at a shape ``a``, a scale ``s`` and a location ``m``."""
    table = {
        "Normal": ({"mu": m, "sigma": s}, stats.norm(m, s)),
        "StudentT": ({"nu": a, "mu": m, "sigma": s}, stats.t(a, m, s)),
        "Cauchy": ({"alpha": m, "beta": s}, stats.cauchy(m, s)),
        "Laplace": ({"mu": m, "b": s}, stats.laplace(m, s)),
        "Logistic": ({"mu": m, "s": s}, stats.logistic(m, s)),
        "Gumbel": ({"mu": m, "beta": s}, stats.gumbel_r(m, s)),
        "Moyal": ({"mu": m, "sigma": s}, stats.moyal(m, s)),
        "Uniform": ({"lower": m - s, "upper": m + s}, stats.uniform(m - s, 2 * s)),
        "Triangular": ({"lower": m, "c": m + s, "upper": m + 4 * s}, stats.triang(0.25, m, 4 * s)),
        "HalfNormal": ({"sigma": s}, stats.halfnorm(0, s)),
        "HalfCauchy": ({"beta": s}, stats.halfcauchy(0, s)),
        "Exponential": ({"lam": 1 / s}, stats.expon(0, s)),
        "Gamma": ({"alpha": a, "beta": 1 / s}, stats.gamma(a, 0, s)),
        "InverseGamma": ({"alpha": a, "beta": s}, stats.invgamma(a, 0, s)),
        "LogNormal": ({"mu": m, "sigma": 1 / a}, stats.lognorm(1 / a, 0, math.exp(m))),
        "Weibull": ({"alpha": a, "beta": s}, stats.weibull_min(a, 0, s)),
        "Wald": ({"mu": s, "lam": a}, stats.invgauss(s / a, 0, a)),
        "Pareto": ({"alpha": a, "m": s}, stats.pareto(a, 0, s)),
        "Beta": ({"alpha": a, "beta": 1 + s}, stats.beta(a, 1 + s)),
    }
    return {name: Family(*entry) for name, entry in table.items()}


def entrywise(name: str, rng: np.random.Generator) -> Part:
    table = families(rng.uniform(1.2, 4), rng.uniform(0.5, 2.5), rng.uniform(-1, 1))
    family = pick(rng, table)
    keywords, twin = table[family]
    forms = ["default", "default", "interval", "Truncated", "bound", "ordered", "order", "derived"]
    form = pick(rng, [*forms, "untransformed", *["softplus"] * (twin.support() == (0, np.inf))])
    is_ordered = form in ("ordered", "order")
    shape = pick(rng, [(2,), (3,), (4,)] if is_ordered else [(), (), (2,), (5,), (2, 2)])
    low, high = 0.0, 1.0  # The quantiles that the form keeps.
    if form in ("interval", "Truncated", "bound"):
        low, high = rng.uniform(0.05, 0.4), rng.uniform(0.7, 0.95)
    lower, upper = map(float, twin.ppf([low, high]))
    start = twin.ppf(low + (high - low) * np.linspace(0.3, 0.7, math.prod(shape)).reshape(shape))

    cls, options = getattr(pm, family), {"shape": shape, **keywords}
    if form == "Truncated":
        x = pm.Truncated(name, cls.dist(**keywords), lower, upper, shape=shape)
    elif form == "derived":
        x = _derived(name, cls, keywords, twin, shape)
    else:
        if is_ordered or form in ("interval", "bound"):
            options["initval"] = np.asarray(start, pytensor.config.floatX)
        if form == "interval":
            options["default_transform"] = tr.Interval(lower, upper)
        options |= {
            "softplus": {"default_transform": tr.log_exp_m1},
            "untransformed": {"default_transform": None},
            "ordered": {"transform": tr.ordered},
        }.get(form, {})
        x = cls(name, **options)
    if form in ("bound", "order"):
        holds = pt.diff(x) > 0 if is_ordered else (x > lower) & (x < upper)
        pm.Potential(f"{name}_constraint", pt.switch(holds, 0, -np.inf))

    truth = twin.ppf(low + (high - low) * rng.uniform(0.05, 0.95, shape))
    grid = twin.ppf(low + (high - low) * expit(LOG_ODDS))
    likelihood, log_likelihood = _observe(
        f"{name}_y", x, np.sort(truth) if is_ordered else truth, grid, twin.support(), rng
    )
    return Part(integrate(log_likelihood, is_ordered), (family, form, likelihood), form)


def _derived(name: str, cls: Any, keywords: dict[str, float], twin: Any, shape: Any) -> Any:
    """The family through a CustomDist of its cube if it is positive, or else of its negative."""
    if twin.support()[0] >= 0:
        cube = pm.CustomDist(
            name,
            dist=lambda size: cls.dist(**keywords, size=size) ** 3,
            shape=shape,
            transform=tr.Interval(*(end**3 if end < np.inf else None for end in twin.support())),
        )
        return cube ** (1 / 3)
    return -pm.CustomDist(name, dist=lambda size: -cls.dist(**keywords, size=size), shape=shape)


def _observe(
    name: str, x: Any, truth: Any, grid: Any, support: tuple[float, float], rng: np.random.Generator
) -> tuple[str, Any]:
    """Add observations of each entry. Return their family, and the (grid, entry) log likelihood."""
    table = {
        "Normal": (lambda t: stats.norm(t, 1.5), {"mu": x, "sigma": 1.5}),
        "Logistic": (lambda t: stats.logistic(t, 0.7), {"mu": x, "s": 0.7}),
        "Bernoulli": (lambda t: stats.bernoulli(expit(t / 3)), {"logit_p": x / 3}),
    }
    if support[0] >= 0:
        table["Poisson"] = (lambda t: stats.poisson(2 * t), {"mu": 2 * x})
        table["Exponential"] = (lambda t: stats.expon(0, 1 / t), {"lam": x})
        table["Laplace"] = (lambda t: stats.laplace(0, t), {"mu": 0, "b": x})
    if support == (0, 1):
        table["Binomial"] = (lambda t: stats.binom(12, t), {"n": 12, "p": x})
    family = pick(rng, table)
    twin, keywords = table[family]
    y = twin(truth).rvs((pick(rng, [1, 4, 15]), *np.shape(truth)), random_state=rng)
    y = observe(name, getattr(pm, family), y, rng, **keywords)
    at_grid = twin(grid[:, None, None])
    log_density = at_grid.logpdf if hasattr(at_grid.dist, "pdf") else at_grid.logpmf
    with np.errstate(all="ignore"):
        log_likelihood = log_density(y.reshape(len(y), -1)).sum(axis=1)
    return family, np.where(np.isnan(log_likelihood), -np.inf, log_likelihood)


def integrate(log_likelihood: Any, is_ordered: bool) -> float:
    peaks = log_likelihood.max(axis=0)
    integrands = np.exp(log_likelihood - peaks).T * expit(LOG_ODDS) * expit(-LOG_ODDS)
    if not is_ordered:
        return float(np.sum(peaks + np.log(np.trapezoid(integrands, LOG_ODDS))))
    below = np.ones_like(LOG_ODDS)
    for integrand in integrands:
        below = cumulative_trapezoid(integrand * below, LOG_ODDS, initial=0)
    return float(peaks.sum() + math.log(below[-1]) + math.lgamma(len(peaks) + 1))
