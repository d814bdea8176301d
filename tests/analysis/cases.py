"""Models with exact draws, and a known evidence under any restriction."""

from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import softmax

from benchmarks import nested_truths
from benchmarks.nested_truths import EFFECTS, ERRORS, LOG_SIGMA, LOG_TAU
from tests.model.fits import fit_of

QUIETLY = {"cores": 1, "random_seed": 0, "progressbar": False}
N_DRAWS = 2000


def drawn(fit, name):
    """A variable's draws, with the chains joined."""
    return np.concatenate(fit.posterior[name].to_numpy())


class Means(NamedTuple):
    """Independent means with N(0, 1) priors, each observed once."""

    model: pm.Model
    fit: object
    log_evidence: float
    posterior: object  # SciPy's


def means(y, noise=0.3):
    y = np.asarray(y, dtype=float)
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, pm.Data("width", 1.0), shape=len(y))
        pm.Deterministic("gap", mu[-1] - mu[0])
        pm.Normal("y", mu, noise, observed=pm.Data("seen", y))
    variance = 1 / (1 + noise**-2)
    posterior = stats.norm(variance * y / noise**2, np.sqrt(variance))
    fit = fit_of({"mu": posterior.rvs((N_DRAWS, len(y)), random_state=0)}, chains=4)
    return Means(model, fit, stats.norm.logpdf(y, 0, np.hypot(1, noise)).sum(), posterior)


class Regression:
    """y ~ N(X β, σ), with β ~ N(0, 1) and σ ~ HalfNormal(2). Integrals over σ are on a grid."""

    def __init__(self, slopes, n_rows=40):
        rng = np.random.default_rng(0)
        self.x = rng.normal(size=(n_rows, len(slopes))) + 0.7 * rng.normal(size=(n_rows, 1))
        self.y = self.x @ slopes + 0.5 * rng.normal(size=n_rows)
        with pm.Model(coords={"predictor": list("abcdefghij"[: len(slopes)])}) as self.model:
            beta = pm.Normal("beta", 0, 1, dims="predictor")
            pm.Normal("y", self.x @ beta, pm.HalfNormal("sigma", 2), observed=self.y)
        shares = softmax(nested_truths.linear_cells(self.x, self.y))
        jitter = np.diff(LOG_SIGMA)[0] * rng.uniform(-0.5, 0.5, N_DRAWS)
        sigma = np.exp(rng.choice(LOG_SIGMA, N_DRAWS, p=shares) + jitter)
        variances = sigma[:, None, None] ** 2
        covariance = np.linalg.inv(self.x.T @ self.x / variances + np.eye(len(slopes)))
        noise = np.linalg.cholesky(covariance) @ rng.normal(size=(N_DRAWS, len(slopes), 1))
        beta = (covariance / variances) @ (self.x.T @ self.y) + noise[..., 0]
        self.fit = fit_of({"beta": beta, "sigma": sigma}, chains=4)

    def log_evidence(self, widths):
        """With these prior standard deviations; 0 drops a predictor."""
        return nested_truths.linear(self.x * widths, self.y)


POOLED_SCHOOLS = stats.multivariate_normal.logpdf(EFFECTS, cov=25 + np.diag(ERRORS**2))


def schools(*, centred):
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        if centred:
            theta = pm.Normal("theta", mu, tau, shape=8)
        else:
            theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=8))
        pm.Normal("y", theta, ERRORS, observed=EFFECTS)
    rng = np.random.default_rng(0)
    log_tau = rng.choice(LOG_TAU, N_DRAWS, p=softmax(nested_truths.schools_cells(5)))
    tau = np.exp(log_tau + rng.uniform(-0.005, 0.005, N_DRAWS))[:, None]
    weights = 1 / (ERRORS**2 + tau**2)
    variance = 1 / (weights.sum(axis=1) + 1 / 25)
    mu = rng.normal(variance * (weights @ EFFECTS), np.sqrt(variance))[:, None]
    z = rng.normal(tau * weights * (EFFECTS - mu), ERRORS * np.sqrt(weights))
    draws = {"mu": mu[:, 0], "tau": tau[:, 0], "theta": mu + tau * z, "z": z}
    return model, fit_of(draws, chains=4)


def two_components():
    """A mixture of two well separated means, whose draws keep to one labelling.

    Also return a grid for each mean, and the log of the mass of each cell of that grid.
    """
    rng = np.random.default_rng(0)
    y = np.r_[rng.normal(-2, 1, 12), rng.normal(2, 1, 12)]
    with pm.Model() as model:
        pm.NormalMixture("y", [0.5, 0.5], pm.Normal("mu", 0, 3, shape=2), 1, observed=y)
    grid, step = np.linspace(-6, 6, 400, retstep=True)
    each = stats.norm.logpdf(y, grid[:, None]) - np.log(2)
    log_prior = stats.norm.logpdf(grid, 0, 3) + np.log(step)
    cells = np.logaddexp(each[:, None], each).sum(axis=-1) + log_prior[:, None] + log_prior
    kept = np.where(grid[:, None] < grid, cells, -np.inf)
    rows = np.unravel_index(rng.choice(kept.size, N_DRAWS, p=softmax(kept.ravel())), kept.shape)
    mu = grid[np.transpose(rows)] + step * rng.uniform(-0.5, 0.5, (N_DRAWS, 2))
    return model, fit_of({"mu": mu}, chains=4), grid, cells


def switched():
    """y = 1.2 ~ N(on × b, 0.5), with on ~ Bernoulli(0.3) and b ~ N(0, 1).

    Also return the log evidence of each value of ``on``, given the width of b's prior.
    """
    with pm.Model() as model:
        pm.Normal("y", pm.Bernoulli("on", 0.3) * pm.Normal("b"), 0.5, observed=1.2)

    def given_on(width):
        return stats.norm.logpdf(1.2, 0, [0.5, np.hypot(0.5, width)])

    rng = np.random.default_rng(0)
    on = rng.choice(2, N_DRAWS, p=softmax(given_on(1) + np.log([0.7, 0.3])))
    b = rng.normal(on * 0.96, np.where(on, 0.2**0.5, 1))
    return model, fit_of({"on": on, "b": b}, chains=4), given_on
