"""Randomly shifted lattice rules (Cranley and Patterson, 1976) for many small integrals at once.

A shift makes the rule unbiased, so the product over independently shifted groups is unbiased too.
With a proposal wider than the integrand, the weights vanish smoothly at the sides of the unit cube,
and the error falls far faster than by chance.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtri

from pymc_hybrid.core.numerics import log_sum_exp
from pymc_hybrid.core.problem import Array
from pymc_hybrid.latent.groups.curvature import GroupDensity, Normals, stencil_size
from pymc_hybrid.latent.integrator import Noise, Pilot
from pymc_hybrid.sampling.integrand import Unsuitable

# Beyond this many standard deviations the nodes spread exponentially, to cover heavy tails.
LINEAR_RANGE = 6.0
# Two runs at each give the variance to about 40%, which is enough to choose among the rules.
N_TYPICAL_DRAWS = 12
# Primes, which have the most lattices to choose from, each about 1.5 times the one before.
NODE_COUNTS = (5, 7, 11, 17, 29, 43, 67, 101, 151, 227, 337, 509)
# In standard deviations, each about a fifth more than the last.
WIDTHS = (1.0, 1.15, 1.35, 1.6, 1.9, 2.3, 2.8, 3.4, 4.1, 5.0)
# With a greater variance of log Z(θ), the pilot's estimate of it is no longer to be trusted.
MAX_VARIANCE = 0.5
# A node that would hold this many times its group's whole integral marks mass that the rule misses.
OUTSIZED_NODE = 2.0


@dataclass(frozen=True)
class LatticeRule:
    n_nodes: int
    width: float  # Of the proposal, in standard deviations of the fitted normal.

    def integrate(
        self, density: GroupDensity, rows: Array, normals: Normals, noise: Noise
    ) -> Array:
        """Return the (θ, group) logs of unbiased estimates, or NaN where there is no normal."""
        log_weights = self.weigh(density, rows, normals, noise)[1]
        found = log_sum_exp(log_weights, axis=1) + self._log_cell(normals)
        return np.where(np.isnan(normals.mean[0]), np.nan, found)

    def weigh(
        self, density: GroupDensity, rows: Array, normals: Normals, noise: Noise
    ) -> tuple[Array, Array]:
        """Return (k, θ, node, group) nodes, and their log weights up to a constant."""
        size, n_rows, n_groups = normals.mean.shape
        lattice = _korobov(self.n_nodes, size)[:, None, :, None]
        uniform = lattice + noise.uniform(n_rows, size, 1, n_groups).swapaxes(0, 1)
        uniform -= uniform >= 1
        normal = ndtri(uniform)
        bent = np.sinh(normal * (self.width / LINEAR_RANGE))
        nodes = normals.place(LINEAR_RANGE * bent)
        return nodes, density(rows, nodes) + 0.5 * (normal**2 + np.log1p(bent**2)).sum(axis=0)

    def log_node_volume(self, normals: Normals, values: Array) -> Array:
        """What a node at these (k, θ, group) values would be weighed by."""
        bent = normals.standardise(values) / LINEAR_RANGE
        normal = np.arcsinh(bent) * (LINEAR_RANGE / self.width)
        return 0.5 * (normal**2 + np.log1p(bent**2)).sum(axis=0) + self._log_cell(normals)

    def _log_cell(self, normals: Normals) -> Array:
        per_axis = math.log(self.width * math.sqrt(2 * math.pi))
        return normals.log_determinant + len(normals.mean) * per_axis - math.log(self.n_nodes)


@cache
def _korobov(n_nodes: int, size: int) -> Array:
    """The (size, n_nodes) lattice of Korobov's form with the least worst-case error, P₂."""

    def lattice(base: int) -> Array:
        generator = [pow(base, axis, n_nodes) for axis in range(size)]
        return np.outer(generator, np.arange(n_nodes)) % n_nodes / n_nodes

    def badness(points: Array) -> float:
        return float((1 + 2 * (points**2 - points + 1 / 6)).prod(axis=0).sum())

    bases = [base for base in range(1, n_nodes // 2 + 1) if math.gcd(base, n_nodes) == 1]
    return min(map(lattice, bases if size > 1 else [1]), key=badness)


def choose_rule(
    density: GroupDensity, normals: Normals, drawn: Array, pilot: Pilot, counts: range
) -> LatticeRule:
    """``drawn`` holds the (k, θ, group) values of typical draws, and then of the most extreme.

    The draws show modes and tails that a lattice meets too seldom for its own scatter to show.
    """
    size, n_rows, _ = normals.mean.shape
    rows = np.arange(n_rows)
    typical = rows[:N_TYPICAL_DRAWS]
    heights = density(rows, drawn[:, :, None])[:, 0]

    @cache
    def at_draws(n_nodes: int) -> Array:
        """The density over a rough integral, for which few nodes serve unless peaks are narrow."""
        rough = LatticeRule(n_nodes, WIDTHS[2])
        return np.asarray(heights - rough.integrate(density, rows, normals, Noise(pilot.rng)))

    def variance(rule: LatticeRule) -> float:
        first, second = (
            rule.integrate(density, typical, normals.take(typical), Noise(pilot.rng))
            for _ in range(2)
        )
        n_rough = rule.n_nodes if rule.n_nodes > 4 * NODE_COUNTS[size] else NODE_COUNTS[size]
        shares = np.exp(at_draws(n_rough) + rule.log_node_volume(normals, drawn))
        missed = np.where(shares > OUTSIZED_NODE, shares, 0).sum(axis=1)
        rare = max(missed[typical].mean(), missed[len(typical) :].sum() / len(pilot.draws))
        return float(
            np.nan_to_num(((first - second) ** 2).sum(axis=1).mean() / 2 + rare, nan=np.inf)
        )

    best, least_cost, least_variance = None, np.inf, np.inf
    width, overhead = 2 if size == 1 else 0, 2 * stencil_size(size)
    for n_nodes in (n for n in NODE_COUNTS if 2 * size < n and n in counts):
        # The best width grows with the number of nodes.
        near = range(len(WIDTHS))[width : width + 2]
        trials = {index: variance(LatticeRule(n_nodes, WIDTHS[index])) for index in near}
        width = min(trials, key=trials.__getitem__)
        # The evaluations needed for a given error, counting those that fit the normals.
        cost = (trials[width] + pilot.tolerance) * (n_nodes + overhead)
        if cost < least_cost:
            best = LatticeRule(n_nodes, WIDTHS[width])
            least_cost, least_variance = cost, trials[width]
        if pilot.tolerance * (1.5 * n_nodes + overhead) > least_cost:
            break
    if best is None or least_variance > MAX_VARIANCE:
        raise Unsuitable("the groups are too far from normal")
    return best
