"""Likelihoods under uniform priors, written once for NumPy and for PyTensor.

Each takes parameters along its last axis, and the module whose functions it should use.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import integrate, special

from pymc_hybrid.core.problem import Array

LOG_2PI = np.log(2 * np.pi)
BROAD_PERIODS = (1.25, 10_000)


class Landscape(NamedTuple):
    bounds: dict[str, tuple[float, float]]
    log_likelihood: Callable[[Any, Any], Any]
    log_evidence: float

    @property
    def box(self) -> Array:
        return np.array(list(self.bounds.values()), dtype=float)

    def log_density(self, points: Array) -> Array:
        return self.log_likelihood(points, np) - np.log(np.ptp(self.box, axis=1)).sum()

    def model(self) -> Any:
        import pymc as pm
        import pytensor.tensor as pt

        with pm.Model() as model:
            point = pt.stack([pm.Uniform(name, *ends) for name, ends in self.bounds.items()])
            pm.Potential("likelihood", self.log_likelihood(point, pt))
        return model


def egg_box() -> Landscape:
    """Eighteen peaks, ten of them cut by the bounds (Feroz, Hobson and Bridges, 2009)."""

    def log_likelihood(x: Any, xp: Any) -> Any:
        return (2 + xp.cos(x[..., 0] / 2) * xp.cos(x[..., 1] / 2)) ** 5

    axis = (np.arange(1000) + 0.5) * np.pi / 100
    values = log_likelihood(np.stack(np.meshgrid(axis, axis), axis=-1), np)
    truth = float(special.logsumexp(values) - np.log(values.size))
    return Landscape(_cube(2, 0, 10 * np.pi), log_likelihood, truth)


def shells(dimension: int) -> Landscape:
    """Two Gaussian shells of radius 2 and width 0.1, from the same paper."""
    centre = 3.5 * np.eye(dimension)[0]

    def profile(radius: Any) -> Any:
        return -(((radius - 2) / 0.1) ** 2) / 2 - np.log(0.1) - LOG_2PI / 2

    def log_likelihood(x: Any, xp: Any) -> Any:
        return xp.logaddexp(*(profile(xp.sqrt(((x - c) ** 2).sum(-1))) for c in (centre, -centre)))

    sphere = 2 * np.pi ** (dimension / 2) / special.gamma(dimension / 2)
    one = sphere * integrate.quad(lambda r: r ** (dimension - 1) * np.exp(profile(r)), 1, 3)[0]
    return Landscape(
        _cube(dimension, -6, 6), log_likelihood, float(np.log(2 * one / 12**dimension))
    )


def far_mode(dimension: int, width: float = 0.2) -> Landscape:
    """A normal with 70% of the mass, and far from it a narrow one with the rest."""

    def log_likelihood(x: Any, xp: Any) -> Any:
        broad = np.log(0.7) - ((x + 2) ** 2).sum(-1) / 2
        narrow = np.log(0.3) - (((x - 5) / width) ** 2).sum(-1) / 2 - dimension * np.log(width)
        return xp.logaddexp(broad, narrow) - dimension * LOG_2PI / 2

    return Landscape(_cube(dimension, -10, 10), log_likelihood, -dimension * np.log(20))


def two_sinusoids(seed: int = 0, amplitudes: tuple[float, float] = (1.5, 1.0)) -> Landscape:
    """Frequencies 0.13 and 0.61 in 80 uneven observations over 50 units of time."""
    rng = np.random.default_rng(seed)
    time, noise = np.sort(rng.uniform(0, 50, 80)), 0.5
    phases = 2 * np.pi * np.outer((0.13, 0.61), time) + rng.uniform(0, 2 * np.pi, (2, 1))
    y = amplitudes @ np.sin(phases) + rng.normal(0, noise, len(time))

    def log_likelihood(x: Any, xp: Any) -> Any:
        mean = 0
        for k in (0, 3):
            angle = 2 * np.pi * x[..., k, None] * time
            mean += x[..., k + 1, None] * xp.sin(angle) + x[..., k + 2, None] * xp.cos(angle)
        return -(((y - mean) / noise) ** 2).sum(-1) / 2 - len(y) * (np.log(noise) + LOG_2PI / 2)

    # The amplitudes in closed form, far inside their bounds, and a grid about the one peak.
    step = 5e-5
    grid = np.stack(np.meshgrid(*(f + step * np.arange(-120, 121) for f in (0.13, 0.61))), axis=-1)
    angles = 2 * np.pi * grid.reshape(-1, 1, 2) * time[:, None]
    design = np.concatenate([np.sin(angles), np.cos(angles)], axis=-1) / noise
    precision, pull = design.swapaxes(1, 2) @ design, (y / noise) @ design
    fits = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(-1) / 2
    fits += log_likelihood(np.zeros(6), np) + 2 * LOG_2PI - np.linalg.slogdet(precision)[1] / 2
    bounds = {
        f"{name}{k}": ends
        for k in (1, 2)
        for name, ends in {"frequency": (0.01, 1.01), "sine": (-3, 3), "cosine": (-3, 3)}.items()
    }
    return Landscape(
        bounds, log_likelihood, float(special.logsumexp(fits) + np.log(2 * step**2 / 6**4))
    )


def kepler(mean_anomaly: Any, quantile: Any, xp: Any) -> tuple[Any, Any]:
    """The velocity curve's two parts, which cos ω and sin ω weigh. ``quantile`` is that of e."""
    e = 0.2 * xp.sqrt(-2 * xp.log1p(quantile * np.expm1(-12.5)))
    anomaly = mean_anomaly + e * xp.sin(mean_anomaly)
    for _ in range(3):
        anomaly -= (anomaly - e * xp.sin(anomaly) - mean_anomaly) / (1 - e * xp.cos(anomaly))
    cos, sin = xp.cos(anomaly), xp.sqrt(1 - e**2) * xp.sin(anomaly)
    return (cos - e) / (1 - e * cos) + e, -sin / (1 - e * cos)


def stellar_noise(data: pd.DataFrame) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of the velocities' covariance, without the jitter."""
    lag = np.subtract.outer(*[data["day"].to_numpy()] * 2)
    activity = 3 * np.exp(-(np.sin(np.pi * lag / 20) ** 2 / 0.25 + lag**2 / 2500) / 2)
    return np.linalg.eigh(activity + np.diag(data["error"] ** 2))


def orbit(data: pd.DataFrame, periods: tuple[float, float], truth: float) -> Landscape:
    day, velocities = data["day"].to_numpy(), data["velocity"].to_numpy()
    variances, basis = stellar_noise(data)

    def log_likelihood(x: Any, xp: Any) -> Any:
        log_period, log_size, quantile, omega, phase, log_jitter, offset = (
            x[..., k, None] for k in range(7)
        )
        first, second = kepler(2 * np.pi * day * xp.exp(-log_period) + phase, quantile, xp)
        mean = offset + xp.expm1(log_size) * (first * xp.cos(omega) + second * xp.sin(omega))
        total = variances + xp.expm1(log_jitter) ** 2
        return -(((velocities - mean) @ basis) ** 2 / total + xp.log(total) + LOG_2PI).sum(-1) / 2

    bounds = {
        "log_period": tuple(np.log(periods)),
        "log1p_amplitude": (0, np.log(1000)),
        "eccentricity_quantile": (0, 1),
        "omega": (0, 2 * np.pi),
        "mean_anomaly": (0, 2 * np.pi),
        "log1p_jitter": (0, np.log(100)),
        "offset": (-1000, 1000),
    }
    return Landscape(bounds, log_likelihood, truth)


def planet(folder: Path, is_broad: bool, data_set: int = 1) -> Landscape:
    """One Keplerian orbit in one of the first two data sets of Nelson et al. (2020).

    The true values are by adaptive importance sampling, with an error of 0.007.
    """
    truths = {(1, False): -441.588, (1, True): -445.946, (2, True): -386.080}
    data = pd.read_csv(folder / f"velocities_{data_set}.csv")
    periods = BROAD_PERIODS if is_broad else (39.8107, 44.6684)
    return orbit(data, periods, truths[data_set, is_broad])


def landscapes(folder: Path) -> dict[str, Callable[[], Landscape]]:
    return {
        "egg_box": egg_box,
        "shells_2": partial(shells, 2),
        "shells_10": partial(shells, 10),
        "two_sinusoids": two_sinusoids,
        **{f"far_mode_{d}": partial(far_mode, d) for d in (2, 5, 10, 20)},
        "planet_narrow": partial(planet, folder, False),
        "planet_broad": partial(planet, folder, True),
        "second_planet": partial(planet, folder, True, 2),
    }


def _cube(dimension: int, lower: float, upper: float) -> dict[str, tuple[float, float]]:
    return {f"x{k}": (lower, upper) for k in range(dimension)}
