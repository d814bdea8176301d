"""Importance sampling to a target error, bridged to held-out draws where there are any."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from pymc_hybrid.core.numerics import BATCH_ELEMENTS
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Points
from pymc_hybrid.sampling.bridge import BridgeEstimate, solve_bridge
from pymc_hybrid.sampling.integrand import Integrand
from pymc_hybrid.sampling.weighted import N_REPLICATES, Control, WeightedSample, summarise
from pymc_hybrid.transport.proposal import Proposal

# As many as PyMC's default draws: it at most doubles their cost, and gives a sound first error.
FIRST_BATCH = 4096
# By default, an error this small already is not chased past the usual effort.
TOLERABLE_MCSE = 0.01
# The resolution of SciPy's Sobol points.
BITS = 30
# Among many modes, chains may have missed as much again as they alone have seen.
MASS_PER_UNREACHED = 2.0


class Replicates:
    """Independent sequences of a proposal's points.

    Each is one scrambled Sobol sequence (Matoušek, 1998) under a random digital shift of its own
    (L'Ecuyer and Lemieux, 2002).
    """

    def __init__(
        self, proposal: Proposal, rng: np.random.Generator, *, quasi_random: bool = True
    ) -> None:
        self._proposal, self._rng, self._sobol = proposal, rng, None
        if quasi_random and proposal.n_uniforms <= qmc.Sobol.MAXDIM:
            self._sobol = qmc.Sobol(proposal.n_uniforms, bits=BITS, rng=rng)
        self._shifts = rng.integers(
            2**BITS, size=(N_REPLICATES, 1, proposal.n_uniforms), dtype="i4"
        )

    def draw(self, count: int) -> tuple[Array, Array, Array]:
        """Return the next ``count`` points of each sequence in turn, log q there, and leaves."""
        width = self._proposal.n_uniforms
        if self._sobol is None:
            cells = self._rng.integers(2**BITS, size=(N_REPLICATES, count, width))
        else:
            # One point first spares SciPy's warning about counts that are not powers of 2.
            shared = np.vstack([self._sobol.random(1), self._sobol.random(count - 1)])
            cells = (shared * 2**BITS).astype("i4") ^ self._shifts
        # The middle of each cell, so never 0.
        return self._proposal.from_uniform((cells.reshape(-1, width) + 0.5) / 2**BITS)


class Integral(NamedTuple):
    log_value: float
    mcse: float
    bias: float = 0.0  # The part of ``mcse`` that more points would not reduce.
    bridges: Mapping[int, BridgeEstimate] = {}  # For each leaf that has held-out draws.

    def meets(self, target_mcse: float) -> bool:
        """Whether it is within the target, or more points could not cut it by over a twentieth."""
        return self.mcse <= max(target_mcse, 1.05 * self.bias)


class ImportanceSampler:
    """A weighted sample that can grow. It starts with about ``n_points``."""

    point_cost = 1  # Points of the integrand for each of the sample.
    n_steps = 1  # From the proposal to the posterior.

    def __init__(
        self,
        integrand: Integrand,
        proposal: Proposal,
        n_points: float,
        rng: np.random.Generator,
        *,
        quasi_random: bool = True,
    ) -> None:
        self.integrand, self.proposal = integrand, proposal
        self.at_draws: dict[int, Array] = {}  # By leaf, the (run, draw) log weights of its draws.
        # Draws that may lie in lesser modes: their log weights, and the mass of each.
        self.at_given = np.empty(0), np.empty(0)
        self.control: Callable[[WeightedSample], Control] | None = None
        self.missing_mass = 0.0  # What may lie where neither draws nor points have been.
        self.failures = np.empty((0, integrand.dimension))  # Points with no value.
        self._replicates = Replicates(proposal, rng, quasi_random=quasi_random)
        self._batch = max(2 * BATCH_ELEMENTS // (N_REPLICATES * proposal.n_uniforms), 1)
        count = max(int(min(n_points, integrand.remaining // self.point_cost)) // N_REPLICATES, 1)
        self.sample = self.draw(min(count, self._batch))
        self.extend(N_REPLICATES * count - self.sample.size)

    def draw(self, count: int) -> WeightedSample:
        """Return ``count`` more points of each replicate, without keeping them."""
        position, log_q, leaves = self._replicates.draw(count)
        values = self.integrand.evaluate(position).log_density
        self.failures = np.vstack([self.failures, position[np.isnan(values) & np.isfinite(log_q)]])
        return WeightedSample.of(position, log_q, values - log_q, leaves)

    def log_weight_at(self, draws: Points) -> Array:
        """Return the log weights that points would have if they came to lie at these draws."""
        return draws.log_density - self.proposal.log_density(draws.position)

    def extend(self, n_points: int) -> None:
        count = n_points // N_REPLICATES
        for done in range(0, count, self._batch):
            if self.integrand.budget.is_late:
                break
            self.sample = self.sample.join(self.draw(min(self._batch, count - done)))

    def failed_share(self, fitted: Proposal) -> float:
        """Return the mass that a fit to the posterior has at points with no value."""
        log_ratio = fitted.log_density(self.failures) - self.proposal.log_density(self.failures)
        return float(np.exp(log_ratio).sum() / self.sample.size)

    def estimate(self) -> Integral:
        """Bridge within each leaf that has draws, which tempers its weights, and add all up."""
        log_weight, bridges = self.sample.log_weight.copy(), {}
        for leaf, at_draws in self.at_draws.items():
            own = np.where(is_own := self.sample.leaves == leaf, log_weight, -np.inf)
            if np.isfinite(own).any():
                bridges[leaf] = solve_bridge(own, at_draws)
                log_weight[is_own] = bridges[leaf].log_weight[is_own]
        value, mcse, _ = summarise(log_weight, [self.control(self.sample)] if self.control else [])
        of_draws = [math.exp(b.log_evidence - value) * b.draws_error for b in bridges.values()]
        bias = math.hypot(self.missing_mass, self.integrand.error)
        unreached = MASS_PER_UNREACHED * self.unreached_mass(value)
        return Integral(value, math.hypot(mcse, bias, unreached, *of_draws), bias, bridges)

    def unreached_mass(self, log_value: float) -> float:
        """Return the most mass of the given draws in which not one point is to be expected."""
        log_weight, mass = self.at_given
        order = np.argsort(-log_weight)
        n_expected = self.sample.size * np.cumsum((mass * np.exp(log_value - log_weight))[order])
        return float(mass[order][n_expected < 1].sum())

    def run(self, settings: Settings, estimate: Callable[[], Integral] | None = None) -> Integral:
        """Add points until the error of ``estimate``, by default its own, is small enough."""
        while True:
            integral = (estimate or self.estimate)()
            self.integrand.target.on_estimate(integral.log_value, integral.mcse)
            if (allowance := self.allowance(integral, settings)) < N_REPLICATES:
                return integral
            # A few large steps, so that stopping leans little on the error's noise. Totals stay
            # powers of 2, at which Sobol points are most even.
            shortfall = integral.mcse / settings.target_mcse if settings.target_mcse else np.inf
            doublings = np.clip(np.ceil(np.log2(shortfall) + 0.5), 1, 4)
            self.extend(min(int(2**doublings - 1) * self.sample.size, allowance))

    def allowance(self, integral: Integral, settings: Settings) -> int:
        """Return how many more points are worth spending on an estimate."""
        shared = [bridge.n_shared for bridge in integral.bridges.values()]
        if not settings.target_mcse or max(shared, default=np.inf) < settings.min_shared_points:
            return self._affordable
        if integral.meets(settings.target_mcse):
            return 0
        if not settings.follows_sampler:
            return self._affordable
        # The larger the error, the more it is worth, unless more points would hardly cut it.
        worth = integral.mcse / TOLERABLE_MCSE if integral.mcse > 1.5 * integral.bias else 1
        usual = max(worth, 1) * self.integrand.usual_effort / self.point_cost
        return int(min(usual - self.sample.size, self._affordable))

    @property
    def _affordable(self) -> int:
        return 0 if self.integrand.budget.is_late else self.integrand.remaining // self.point_cost
