"""Importance sampling of θ under one proposal and one surrogate."""

import numpy as np
from scipy import stats
from scipy.stats import qmc

from pymc_hybrid.core.problem import Array
from pymc_hybrid.latent.marginal import Marginal
from pymc_hybrid.latent.outer.proposal import Proposal
from pymc_hybrid.latent.outer.surrogate import Surrogate
from pymc_hybrid.sampling.quasi_monte_carlo import BITS, N_REPLICATES

# The surrogate is averaged over this many times more points than the marginal density, or over as
# many as take a second.
CHEAP_POINTS_PER_POINT, MAX_CHEAP_POINTS = 32, 2**17
# Under a good proposal no weight is more than this many times the mean, plus one a dimension.
LARGEST_WEIGHT = 3.0
# The least share of the variance of independent points that Sobol points are trusted to have.
ROUGHNESS = 0.6
# The scatter of so few replicates is itself uncertain. This makes ±1.96 errors a 95% interval.
STUDENT_FACTOR = stats.t.ppf(0.975, N_REPLICATES - 1) / stats.norm.ppf(0.975)


class _Sequences:
    def __init__(self, proposal: Proposal, size: int, rng: np.random.Generator) -> None:
        self._proposal = proposal
        self._sobol = qmc.Sobol(size + 1, bits=BITS, rng=rng)
        self._shifts = rng.integers(2**BITS, size=(N_REPLICATES, 1, size + 1))

    def draw(self, count: int) -> tuple[Array, Array]:
        shared = np.vstack([self._sobol.random(1), self._sobol.random(count - 1)])
        uniform = (((shared * 2**BITS).astype(int) ^ self._shifts) + 0.5) / 2**BITS
        points = self._proposal.place(uniform.reshape(N_REPLICATES * count, -1))
        return points, self._proposal.log_density(points)


class Stage:
    """Weights are relative to exp(``log_scale``), a first guess of the evidence."""

    def __init__(
        self,
        marginal: Marginal,
        proposal: Proposal,
        surrogate: Surrogate | None,
        log_scale: float,
        rng: np.random.Generator,
    ) -> None:
        self.proposal, self._marginal, self._surrogate = proposal, marginal, surrogate
        self._log_scale = log_scale
        size = marginal.dimension
        self._costly, self._cheap = _Sequences(proposal, size, rng), _Sequences(proposal, size, rng)
        self.points, self.log_density = np.empty((0, size)), np.empty(0)
        # Each (replicate, point).
        self.log_weights: Array = np.empty((N_REPLICATES, 0))
        self._predicted: Array = np.empty((N_REPLICATES, 0))
        self._cheap_predicted: Array = np.empty((N_REPLICATES, 0))
        self._failed = 0.0
        self._rows = np.empty((N_REPLICATES, 0), int)  # Of `points`.

    def extend(self, n_points: int) -> None:
        points, log_proposal = self._costly.draw(max(n_points // N_REPLICATES, 1))
        log_density = self._marginal(points)
        failed = np.isnan(log_density)
        log_density[failed] = -np.inf
        self._failed += np.exp(self.proposal.log_fit(points[failed]) - log_proposal[failed]).sum()
        self._rows = _appended(self._rows, len(self.points) + np.arange(len(points)))
        self.points = np.vstack([self.points, points])
        self.log_density = np.r_[self.log_density, log_density]
        self.log_weights = _appended(self.log_weights, log_density - log_proposal)
        if self._surrogate is not None:
            self._predicted = _appended(self._predicted, self._surrogate(points, log_proposal))
            wanted = min(CHEAP_POINTS_PER_POINT * len(self.points), MAX_CHEAP_POINTS)
            if count := (wanted - self._cheap_predicted.size) // N_REPLICATES:
                predicted = self._surrogate(*self._cheap.draw(count))
                self._cheap_predicted = _appended(self._cheap_predicted, predicted)

    def by_replicate(self, values: Array) -> Array:
        """Arrange values that go with ``points`` as (replicate, point, ...)."""
        return np.asarray(values[self._rows])

    @property
    def covers(self) -> bool:
        """Whether no weight is so large as to show a region that the proposal neglects."""
        largest = 1 / np.exp(self.log_weights - self.log_weights.max()).mean()
        limit = LARGEST_WEIGHT + self._marginal.dimension
        return not self._marginal.dimension or (1 - self.proposal.wide_share) * largest < limit

    @property
    def failed_mass(self) -> float:
        """The share of the posterior, as fitted, where the latent integral could not be done."""
        return self._failed / len(self.points)

    def estimate(self) -> tuple[float, float]:
        """The log evidence and its standard error."""
        log_scale = max(self._log_scale, self.log_weights.max() - 20)
        residuals = np.exp(self.log_weights - log_scale)
        means = residuals.mean(axis=1)
        variance = means.var(ddof=1) / N_REPLICATES
        is_predictable = log_scale == self._log_scale and 4 * len(self.points) <= MAX_CHEAP_POINTS
        if self._surrogate is not None and is_predictable:
            residuals = residuals - self._predicted
            means = residuals.mean(axis=1) + self._cheap_predicted.mean(axis=1)
            # What the surrogate leaves is too rough to gain much from Sobol points. The variance
            # of independent ones is then a steadier guide than the scatter of a few replicates.
            variance = max(
                means.var(ddof=1) / N_REPLICATES, ROUGHNESS * residuals.var() / residuals.size
            )
        error = STUDENT_FACTOR * np.sqrt(variance)
        return float(log_scale + np.log(means.mean())), float(error / means.mean())


def _appended(table: Array, values: Array) -> Array:
    return np.hstack([table, values.reshape(N_REPLICATES, -1)])
