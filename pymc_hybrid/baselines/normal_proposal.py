"""A normal fitted to half of the draws: the proposal of both bridges and of ``came``."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from pymc_hybrid.core.bounds import Unbounded
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points, Target

# Whitening costs d² a point, and a covariance this large already needs millions of draws.
MAX_DIMENSION = 2000
# A conditional sd this far below the marginal one is what rounding leaves of a singular matrix.
MIN_RELATIVE_SD = 1e-7


@dataclass(frozen=True, eq=False)
class NormalProposal:
    """N(mean, root root') in unbounded coordinates.

    It is fitted to the first half of each chain, since on the draws that it was fitted to it looks
    better than it is, which would bias an estimate downwards.
    """

    target: Target
    unbounded: Unbounded
    fitted: Array  # (n, d): the draws that it was fitted to
    held_out: Array  # (chain, draw): the rows of the others
    mean: Array
    root: Array

    @classmethod
    def fit(cls, target: Target) -> "NormalProposal":
        """Fit it without evaluating the density, or raise EvidenceError."""
        n_chains, n_draws, dimension = target.problem.draws.shape
        if dimension > MAX_DIMENSION:
            raise EvidenceError(
                f"A normal proposal needs a full covariance, which limits it to {MAX_DIMENSION:,} "
                f"parameters; there are {dimension:,}. Use method='hybrid'."
            )
        # Chains of a single draw cannot be halved, but their draws are independent.
        rows = np.arange(n_chains * n_draws).reshape(n_chains if n_draws > 1 else 1, -1)
        first, second = np.array_split(rows, 2, axis=1)
        if first.size <= dimension:
            raise EvidenceError(
                f"Too few draws for a normal proposal: {dimension:,} parameters need over "
                f"{2 * dimension:,}, and there are {rows.size:,}. Sample for longer, or use "
                "method='hybrid'."
            )
        unbounded = Unbounded(target.problem.bounds)
        draws = target.problem.draws.reshape(-1, dimension)[first.ravel()]
        fitted = unbounded.forward(Points(draws, np.zeros(len(draws)), None)).position
        return cls(target, unbounded, fitted, second, fitted.mean(axis=0), _root(fitted))

    def at_held_out(self) -> Points:
        """The held-out draws, chain after chain, with the posterior's log density."""
        return self.unbounded.forward(self.target.at_draws(self.held_out.ravel()))

    def sample(self, rng: np.random.Generator, n: int) -> Points:
        """n points of the proposal, with the posterior's log density."""
        position = self.mean + rng.standard_normal((n, len(self.mean))) @ self.root.T
        return self.unbounded.evaluate(self.target, position)

    def log_ratio(self, points: Points) -> Array:
        """log(unnormalised posterior / proposal) at the points."""
        white = solve_triangular(self.root, (points.position - self.mean).T, lower=True)
        log_scale = np.log(np.sqrt(2 * np.pi) * np.diag(self.root)).sum()
        return points.log_density + np.einsum("ij,ij->j", white, white) / 2 + log_scale


def _root(draws: Array) -> Array:
    """The Cholesky factor of the draws' covariance."""
    covariance = np.atleast_2d(np.cov(draws, rowvar=False))
    try:
        root = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        root = np.zeros_like(covariance)
    has_spread = np.diag(root) > MIN_RELATIVE_SD * np.sqrt(np.diag(covariance))
    if not (has_spread & (np.ptp(draws, axis=0) > 0)).all():
        raise EvidenceError(
            "The draws' covariance is singular: they repeat a few points, or one parameter is a "
            "function of the others. Sample again, and pass only free parameters."
        )
    return root
