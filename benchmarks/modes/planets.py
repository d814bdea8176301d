"""Simulated planets, and their evidence by a dense scan of the period."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax
from scipy.stats import qmc

from benchmarks.modes.landscapes import BROAD_PERIODS, LOG_2PI, kepler, stellar_noise
from benchmarks.structure.references import Reference, repeated

# Cells of frequency for each peak's width, and the points in each cell's first look.
CELLS_PER_PEAK, N_FIRST = 12, 8
# A fifth of the error that is asked of the package.
MAX_ERROR = 0.01
# The points of a scan. One that misses that error is made again with eight times as many.
N_POINTS = 2**16
LOG_JITTERS = np.arange(0.03, 1.3, 0.06)


def simulate(folder: Path, seed: int) -> pd.DataFrame:
    """The first real data set's days and errors, with a new planet and new noise."""
    data, rng = pd.read_csv(folder / "velocities_1.csv"), np.random.default_rng(seed)
    period, size = np.exp(rng.uniform(np.log([1.5, 1.0]), np.log([400, 3.0])))
    omega, phase = rng.uniform(0, 2 * np.pi, 2)
    parts = kepler(2 * np.pi * data["day"].to_numpy() / period + phase, rng.random(), np)
    variances, basis = stellar_noise(data)
    noise = basis @ rng.normal(0, np.sqrt(variances + 0.6**2))
    return data.assign(velocity=size * np.dot([np.cos(omega), np.sin(omega)], parts) + noise)


def scan_periods(data: pd.DataFrame, n_points: int = N_POINTS) -> Reference:
    """Every cell of frequency is sampled, and then each again by the mass that it showed.

    Given the orbit's shape the velocities are linear in K cos ω, K sin ω and the offset, which are
    drawn from their normal conditional. The jitter is on a grid.
    """
    rng, day = np.random.default_rng(0), data["day"].to_numpy() - data["day"].mean()
    variances, basis = stellar_noise(data)
    precisions = 1 / (variances[:, None] + np.expm1(LOG_JITTERS) ** 2)
    y, ones = data["velocity"].to_numpy() @ basis, basis.sum(axis=0)
    volume = np.log(BROAD_PERIODS[1] / BROAD_PERIODS[0]) * np.log(1000) * np.log(100) * 2000

    def log_density(points):
        frequency, quantile, turn = points.T[..., None]
        angles = (2 * np.pi * ((frequency * day + turn) % 1)).astype("f4")
        parts = [part @ basis for part in kepler(angles, quantile.astype("f4"), np)]

        def dot(one, other):
            """The inner product under each jitter, with the offset integrated out."""
            along = (one @ (ones[:, None] * precisions)) * (other @ (ones[:, None] * precisions))
            return (one * other) @ precisions - along / (ones**2 @ precisions)

        a, b, c = dot(parts[0], parts[0]), dot(*parts), dot(parts[1], parts[1])
        c, pull = c - b**2 / a, [dot(part, y) for part in parts]
        pull[1] -= b / a * pull[0]
        second = pull[1] / c + rng.standard_normal(a.shape) / np.sqrt(c)
        size = np.hypot((pull[0] - b * second) / a + rng.standard_normal(a.shape) / a**0.5, second)
        values = pull[0] ** 2 / a + pull[1] ** 2 / c - dot(y, y) + np.log(precisions).sum(axis=0)
        values = (values - np.log(a * c * (ones**2 @ precisions)) - (len(y) - 3) * LOG_2PI) / 2
        values = np.where(size < 999, values - np.log(2 * np.pi * size * (1 + size)), -np.inf)
        return logsumexp(values, axis=1) + np.log(0.06 / volume / frequency[:, 0])

    low, high = 1 / np.array(BROAD_PERIODS[::-1])
    n_cells = int((high - low) * np.ptp(day) * CELLS_PER_PEAK)
    width = (high - low) / n_cells

    def weigh(shares, count):
        points, ends = qmc.Sobol(3, rng=rng).random(count), np.r_[0, shares.cumsum()]
        place = np.interp(points[:, 0], ends, np.arange(n_cells + 1))
        cells, points[:, 0] = place.astype(int).clip(0, n_cells - 1), low + width * place
        values = np.concatenate([log_density(each) for each in np.split(points, count // 256)])
        return cells, values + np.log(width / shares[cells] / count)

    shares = np.full(n_cells, 1 / n_cells)
    n_first = 2 ** int(np.log2(N_FIRST * n_cells * n_points / N_POINTS) + 1)
    for power, count in ((0.3, n_first), (0.7, n_points // 2)):
        cells, log_weights = weigh(shares, count)
        masses = np.convolve(np.bincount(cells, softmax(log_weights), n_cells), [1, 2, 1], "same")
        shares = 0.9 * masses**power / (masses**power).sum() + 0.1 / n_cells
    found = repeated(lambda _: logsumexp(weigh(shares, n_points // 8)[1]), 8)
    is_final = found.error <= MAX_ERROR or n_points > N_POINTS
    return found if is_final else scan_periods(data, 8 * n_points)
