"""A normal distribution restricted to the positive orthant, by Botev's (2017) minimax tilting."""

import numpy as np
from scipy import optimize, stats
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from pymc_hybrid.core.problem import Array


class PositiveNormal:
    """N(mean, covariance) given that every coordinate is positive.

    With x = mean + L z, each z_k is proposed from a unit normal at ``tilt[k]``, cut off where x_k
    turns negative. The tilt minimises the largest weight, which then serves for rejection.
    """

    def __init__(self, mean: Array, covariance: Array) -> None:
        self._mean = mean
        self._root = np.linalg.cholesky(covariance)
        diagonal = np.diag(self._root)
        self._offset = mean / diagonal
        self._coupling = np.tril(self._root, -1) / diagonal[:, None]

        saddle = optimize.root(self._saddle_equations, np.zeros(2 * len(mean)))
        if not saddle.success:
            raise RuntimeError(f"No minimax tilt was found: {saddle.message}")
        worst, self._tilt = np.split(saddle.x, 2)
        self._largest_log_weight = self._log_weights(worst[None])[0]

    def log_probability(self) -> float:
        """The log probability of the orthant. 2^17 Sobol points give it to about 1e-5."""
        uniforms = stats.qmc.Sobol(len(self._mean), rng=0).random_base2(17)
        return float(logsumexp(self._log_weights(self._propose(uniforms))) - np.log(len(uniforms)))

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Return n exact, independent draws."""
        kept = np.empty((0, len(self._mean)))
        while len(kept) < n:
            z = self._propose(rng.random((n, len(self._mean))))
            accepted = self._largest_log_weight - self._log_weights(z) < rng.exponential(size=n)
            kept = np.vstack([kept, z[accepted]])
        return self._mean + kept[:n] @ self._root.T

    def _saddle_equations(self, unknowns: Array) -> Array:
        z, tilt = np.split(unknowns, 2)
        room = tilt + self._offset + self._coupling @ z
        hazard = np.exp(stats.norm.logpdf(room) - log_ndtr(room))
        return np.concatenate([self._coupling.T @ hazard - tilt, tilt - z + hazard])

    def _propose(self, uniforms: Array) -> Array:
        z = np.zeros_like(uniforms)
        for k, tilt in enumerate(self._tilt):
            room = tilt + self._offset[k] + z @ self._coupling[k]
            # The largest uniform would land on the wall, and zero at infinity.
            log_uniform = np.log(uniforms[:, k].clip(1e-12, 1 - 1e-12))
            z[:, k] = tilt - ndtri_exp(log_uniform + log_ndtr(room))
        return z

    def _log_weights(self, z: Array) -> Array:
        room = self._tilt + self._offset + z @ self._coupling.T
        return (self._tilt**2 / 2 - z * self._tilt + log_ndtr(room)).sum(axis=1)
