"""The draws of `resample`, against exact posterior moments and by simulation-based calibration."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import gammaln, softmax

import pymc_hybrid as pmh
from benchmarks import nested_truths as truths
from benchmarks.analyses.bench import Bench, Build, drawn
from benchmarks.tables import number

N_SIMULATIONS, N_RANKS, N_BINS = 200, 100, 10


class Case(NamedTuple):
    build: Build
    names: tuple[str, ...]
    mean: np.ndarray
    sd: np.ndarray
    is_in: Callable[[np.ndarray], np.ndarray]  # Marks the draws in one mode or part.
    share: float


def moments(mass: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> list[np.ndarray]:
    """The mean and the standard deviation of a mixture over the first axis."""
    return [mass @ mean, np.sqrt(mass @ (variance + (mean - mass @ mean) ** 2))]


def missed_mode() -> Case:
    def build() -> pm.Model:
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("x", 0.25, initval=2.0) ** 2, 0.2, observed=4.0)
        return model

    x = np.linspace(-3, 3, 6000)
    mass = softmax(stats.norm.logpdf(x, 0.25) + stats.norm.logpdf(4, x**2, 0.2))
    return Case(build, ("x",), *moments(mass, x[:, None], 0), lambda p: p[:, 0] < 0, mass @ (x < 0))


def hierarchy(y: np.ndarray, errors: np.ndarray, log_tau: np.ndarray, neck: float) -> Case:
    """Centred effects θ ~ N(μ, τ), with μ ~ N(0, 5) and τ ~ HalfCauchy(5)."""

    def build() -> pm.Model:
        with pm.Model() as model:
            theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=len(y))
            pm.Normal("y", theta, errors, observed=y)
        return model

    tau = np.exp(log_tau)[:, None]
    weights = 1 / (errors**2 + tau**2)
    variance = 1 / (weights.sum(axis=1, keepdims=True) + 1 / 25)
    mu, pull = variance * (weights @ y[:, None]), errors**2 * weights
    log_mass = (np.log(variance) + mu**2 / variance).ravel() + (
        np.log(weights) - weights * y**2
    ).sum(1)
    mass = softmax(log_mass / 2 + stats.halfcauchy.logpdf(tau[:, 0], scale=5) + log_tau)
    means = np.hstack([tau, mu, y + pull * (mu - y)])
    variances = np.hstack([0 * tau, variance, pull * tau**2 + pull**2 * variance])
    names, share = ("tau", "mu", "theta"), mass @ (tau[:, 0] < neck)
    return Case(build, names, *moments(mass, means, variances), lambda p: p[:, 0] < neck, share)


def change_point() -> Case:
    """Counts whose rate falls twice, so that one change has two likely places."""
    y = np.random.default_rng(0).poisson(np.repeat([4.0, 2, 1], 30))

    def build() -> pm.Model:
        with pm.Model() as model:
            is_early = np.arange(90) < pm.DiscreteUniform("change", 1, 89)
            rate = pm.Gamma("rate", 2, 1, shape=2)
            pm.Poisson("y", pm.math.where(is_early, rate[0], rate[1]), observed=y)
        return model

    k, early = np.arange(1, 90), y.cumsum()[:-1]
    shape, rate = 2 + np.c_[early, y.sum() - early], 1 + np.c_[k, 90 - k]
    mass = softmax((gammaln(shape) - shape * np.log(rate)).sum(axis=1))
    found = moments(mass, np.c_[k, shape / rate], np.c_[0 * k, shape / rate**2])
    return Case(build, ("change", "rate"), *found, lambda p: p[:, 0] < 45, mass @ (k < 45))


def resampling(bench: Bench) -> Iterator[dict[str, str]]:
    schools = truths.EFFECTS, truths.ERRORS
    many = np.random.default_rng(0).normal(1, 2**0.5, 2000), np.ones(2000)
    for title, name, case in (
        ("A missed mode", "missed_mode", missed_mode()),
        ("Eight schools, centred", "schools", hierarchy(*schools, truths.LOG_TAU, 1)),
        ("2,000 groups", "groups", hierarchy(*many, np.linspace(-0.4, 0.4, 800), 1)),
        ("A change point", "change_point", change_point()),
    ):  # fmt: skip
        fits, cost = bench.run(name, case.build, partial(pmh.resample, draws=4000))
        points = [drawn(each, *case.names) for each in (bench.fit(name, case.build), *fits)]
        shares = [abs(case.is_in(each).mean() - case.share) for each in points]
        means = [(abs(each.mean(axis=0) - case.mean) / case.sd).max() for each in points]
        yield {
            "Model": title,
            "Share": number(max(shares[1:])),
            "Mean": number(max(means[1:])),
            "Calls": cost,
            "The sampler's share": number(shares[0]),
            "The sampler's mean": number(means[0]),
        }


def ranks(bench: Bench) -> Iterator[dict[str, str]]:
    """Talts et al. (2018), with one short chain on a model that has two modes and a funnel."""
    with pm.Model() as model:
        x, tau = pm.Normal("x", 0.5, initval=1.0), pm.HalfNormal("tau", 1)
        mean = pm.math.concatenate([pm.Normal("theta", 0, tau, shape=8), [5 * x**2]])
        pm.Normal("y", mean, 1, observed=pm.Data("seen", np.zeros(9)))
        step = pm.NUTS()

    def simulate(seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        x, tau = rng.normal(0.5), abs(rng.normal())
        theta = rng.normal(0, tau, 8)
        model.set_data("seen", rng.normal(np.r_[theta, 5 * x**2]))
        options = {"model": model, "cores": 1, "random_seed": seed, "progressbar": False}
        fit = pm.sample(
            500, tune=200, chains=1, step=step, compute_convergence_checks=False, **options
        )
        both = (drawn(each, "x", "tau", "theta") for each in (pmh.resample(fit, **options), fit))
        thinned = (each[:: len(each) // N_RANKS][: N_RANKS - 1, :3] for each in both)
        return np.array([(each < [x, tau, theta[0]]).sum(axis=0) for each in thinned])

    found = np.array([simulate(seed) for seed in range(N_SIMULATIONS)]) * N_BINS // N_RANKS
    for title, bins in zip(("resample", "The sampler"), found.transpose(1, 2, 0), strict=True):
        tests = (stats.chisquare(np.bincount(each, minlength=N_BINS)).pvalue for each in bins)
        yield {"Draws": title} | dict(zip(("x", "τ", "θ₁"), map(number, tests), strict=True))
