"""Asking the density what happens if one column of a draw is changed."""

import numpy as np

from pymc_hybrid.arrays.reading import describe_transposed
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Target

N_STARTS = 4


class Probe:
    """Starts from a few draws, and spends no more than ``allowance`` evaluations."""

    def __init__(self, target: Target, allowance: float) -> None:
        self.problem = target.problem
        self.draws = self.problem.draws.reshape(-1, len(self.problem.names))
        self.starts = self.draws[(2 * np.arange(N_STARTS) + 1) * len(self.draws) // (2 * N_STARTS)]
        self._target, self._limit = target, target.n_evaluations + allowance
        try:
            self._at_starts = target.evaluate(self.starts).log_density
        except (ValueError, IndexError, TypeError) as error:
            if len(self.draws) >= self.draws.shape[1]:
                raise
            raise EvidenceError(
                f"log_density failed at a draw ({error}). {describe_transposed(*self.draws.shape)}"
            ) from error

    @property
    def remaining(self) -> float:
        # A draw with no density is for the estimator to report.
        is_usable = np.isfinite(self._at_starts).all()
        return self._limit - self._target.n_evaluations if is_usable else 0

    def drops(self, start: Array, column: Array, value: Array) -> Array:
        """How far the log density falls when each ``start`` has its ``column`` set to ``value``.

        The arguments broadcast. The fall is inf where the density is zero or rejects the points.
        """
        start, column, value = np.broadcast_arrays(start, column, value)
        points = self.starts[start.ravel()]
        points[np.arange(len(points)), column.ravel()] = value.ravel()
        try:
            found = self._target.evaluate(points).log_density
        except (ValueError, ArithmeticError, AssertionError):  # As SciPy's does off a simplex.
            return np.full(start.shape, np.inf)
        return np.asarray(self._at_starts[start] - found.reshape(start.shape))
