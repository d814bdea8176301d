"""Models as users write them, whose samplers miss a mode, a mirror image or part of a circle."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from pymc_hybrid.core.problem import Array


class Trap(NamedTuple):
    model: pm.Model
    # A number, or a model with the same evidence and one mode.
    truth: float | pm.Model
    initvals: dict[str, float] | None = None


def swapped_rates() -> Trap:
    """Absorption and elimination of a dose. With the volume rescaled, the two rates can swap."""
    time, noise = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 9, 12, 24]), 0.15

    def curve(ka: Array, ke: Array, xp: object = np) -> Array:
        return xp.log(ka * (xp.exp(-ke * time) - xp.exp(-ka * time)) / (ka - ke))

    y = curve(1.2, 0.15) + 0.9 + np.random.default_rng(0).normal(0, noise, len(time))
    with pm.Model() as model:
        ka, ke = (pt.exp(pm.Normal(name, -1, 1.5)) for name in ("log_ka", "log_ke"))
        pm.Normal("y", curve(ka, ke, pt) - pm.Normal("log_volume", 0, 1.5), noise, observed=y)
    step = 0.01
    log_ka, log_ke = np.meshgrid(np.arange(-3, 2, step), np.arange(-3, 2, step) + step / 2)
    residuals = y - curve(np.exp(log_ka)[..., None], np.exp(log_ke)[..., None])
    joint = stats.multivariate_normal(cov=noise**2 * np.eye(len(y)) + 1.5**2).logpdf(residuals)
    joint += stats.norm.logpdf([log_ka, log_ke], -1, 1.5).sum(axis=0)
    truth = float(special.logsumexp(joint) + 2 * np.log(step))
    return Trap(model, truth, {"log_ka": 0.5, "log_ke": -2.0})


def two_factors() -> Trap:
    """Six indicators on two correlated factors, with free signs."""
    is_same = np.kron(np.eye(2), np.ones((3, 3)))
    covariance = 0.64 * (is_same + 0.4 * (1 - is_same)) + 0.36 * np.eye(6)
    y = np.random.default_rng(0).multivariate_normal(np.zeros(6), covariance, 150)

    def build(is_identified: bool) -> pm.Model:
        with pm.Model() as model:
            if is_identified:
                first, rest = pm.HalfNormal("first", shape=(2, 1)), pm.Normal("rest", shape=(2, 2))
                loadings = pt.concatenate([first, rest], axis=1).ravel()
            else:
                loadings = pm.Normal("loadings", shape=6)
            correlation = is_same + pm.Uniform("rho", -1, 1) * (1 - is_same)
            noise = pt.diag(pm.HalfNormal("sigma", shape=6) ** 2)
            pm.MvNormal("y", 0, pt.outer(loadings, loadings) * correlation + noise, observed=y)
        return model

    return Trap(build(False), build(True))


def rotating_factors() -> Trap:
    """Two factors with unrestricted loadings, which any rotation leaves as likely."""
    rng = np.random.default_rng(0)
    loadings = np.array([[1.2, 0], [0.3, 1.1], [0.9, 0.5], [-0.6, 0.9], [0.8, -0.7]])
    y = rng.normal(size=(120, 2)) @ loadings.T + rng.normal(0, 0.5, (120, 5))

    def build(is_identified: bool) -> pm.Model:
        with pm.Model() as model:
            if is_identified:  # Bartlett's decomposition gives B Bᵀ the same prior.
                a, c = pm.Weibull("a", 2, 2**0.5), pm.HalfNormal("c")
                top = pt.stack([a, 0, pm.Normal("b"), c]).reshape((2, 2))
                b = pt.concatenate([top, pm.Normal("rest", shape=(3, 2))])
            else:
                b = pm.Normal("loadings", shape=(5, 2))
            pm.MvNormal("y", 0, b @ b.T + pm.HalfNormal("sigma") ** 2 * np.eye(5), observed=y)
        return model

    return Trap(build(False), build(True))


def network() -> Trap:
    """Three tanh units, with 48 mirror modes."""
    x = np.linspace(-3, 3, 80)[:, None]
    y = np.tanh(3 * (x - [-1.5, 0, 1.5])) @ [1.5, -2, 1.5]
    y += np.random.default_rng(0).normal(0, 0.2, len(x))

    def build(output_prior: Callable[..., object]) -> pm.Model:
        with pm.Model() as model:
            slope, bias = (pm.Normal(name, 0, 3, shape=3) for name in ("slope", "bias"))
            mean = pt.tanh(x * slope + bias) @ output_prior("output", sigma=2, shape=3)
            pm.Normal("y", mean, 0.2, observed=y)
        return model

    return Trap(build(pm.Normal), build(pm.HalfNormal))


def spike_and_slab() -> Trap:
    y = np.random.default_rng(0).normal(size=30)
    y += 0.45 - y.mean()
    with pm.Model() as model:
        pm.Normal("y", pm.NormalMixture("mu", [0.5, 0.5], [0, 0], [0.001, 1]), 1, observed=y)
    parts = [stats.multivariate_normal(cov=np.eye(30) + sd**2).logpdf(y) for sd in (0.001, 1)]
    return Trap(model, float(special.logsumexp(parts, b=0.5)), {"mu": 0.45})


def phase() -> Trap:
    """A phase of 0 under a uniform prior from 0 to 2π."""
    time = np.linspace(0, 12, 40)
    y = np.cos(time) + np.random.default_rng(0).normal(0, 0.5, len(time))
    with pm.Model() as model:
        wave = pm.HalfNormal("amplitude", 2) * pt.cos(time - pm.Uniform("phase", 0, 2 * np.pi))
        pm.Normal("y", wave, 0.5, observed=y)
    step = 0.01
    size, angle = np.meshgrid(np.arange(step / 2, 2.5, step), np.arange(-1.5, 1.5, step))
    joint = stats.norm.logpdf(y, size[..., None] * np.cos(time - angle[..., None]), 0.5).sum(-1)
    joint += stats.halfnorm.logpdf(size, scale=2) - np.log(2 * np.pi)
    return Trap(model, float(special.logsumexp(joint) + 2 * np.log(step)))


def exchange_rates(folder: Path) -> Trap:
    """One factor behind six currencies (Lopes and West, 2004). Chains can stick in a minor mode."""
    y = pd.read_csv(folder / "ier.csv").to_numpy()[:, -6:].astype(float)
    with pm.Model() as model:
        loadings = pt.concatenate([pm.HalfNormal("first", shape=1), pm.Normal("rest", shape=5)])
        noise = pt.diag(pm.InverseGamma("variance", 1.1, 0.05, shape=6))
        pm.MvNormal("y", 0, pt.outer(loadings, loadings) + noise, observed=y)
    return Trap(model, -1014.273)


def traps(folder: Path) -> dict[str, Callable[[], Trap]]:
    simulated = (swapped_rates, two_factors, rotating_factors, network, spike_and_slab, phase)
    named = {build.__name__: build for build in simulated}
    return named | {"exchange_rates": partial(exchange_rates, folder)}
