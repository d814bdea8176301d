"""Draw overview.png: two trees on a posterior with three modes, and each method's estimate."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import pymc_hybrid as pmh

WEIGHTS = [0.5, 0.3, 0.2]
MODES = [
    stats.multivariate_t([-3, -1], [[0.8, 0.5], [0.5, 0.9]], df=30),
    stats.multivariate_t([3.5, -2.5], [[0.9, -0.3], [-0.3, 0.4]], df=30),
    stats.multivariate_t([2.5, 3], [[0.3, 0.0], [0.0, 0.6]], df=30),
]


def log_density(points):
    """A normalised density, so the true log evidence is 0."""
    return np.log(np.dot(WEIGHTS, [mode.pdf(points) for mode in MODES])).reshape(-1)


def gradient(points):
    total = np.zeros_like(points)
    for weight, mode in zip(WEIGHTS, MODES, strict=True):
        pull = (mode.loc - points) @ np.linalg.inv(mode.shape)
        distance = np.sum(pull * (mode.loc - points), axis=1)
        total += (weight * mode.pdf(points) * (mode.df + 2) / (mode.df + distance))[:, None] * pull
    return total / np.exp(log_density(points))[:, None]


rng = np.random.default_rng(0)
counts = rng.multinomial(4000, WEIGHTS)
by_mode = [mode.rvs(count, random_state=rng) for mode, count in zip(MODES, counts, strict=True)]
draws = rng.permutation(np.concatenate(by_mode)).reshape(4, 1000, 2)
evidence = pmh.estimate_log_evidence(
    draws,
    log_density,
    gradient=gradient,
    vectorized=True,
    compare_with=("bridge", "warp_bridge", "hybrid_constant"),
    random_seed=0,
)

figure, (paper, ours, estimates) = plt.subplots(
    1, 3, figsize=(12, 3.8), width_ratios=[1, 1, 1.15], layout="constrained"
)
pmh.plot_partition(evidence, method="hybrid_constant", ax=paper)
pmh.plot_partition(evidence, method="hybrid", ax=ours)
pmh.plot_evidence(evidence, ax=estimates)
estimates.set_title("The true log evidence is 0", fontsize="medium")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=130)
