"""A proposal for a rugged coordinate, whose weak peaks are too many to be listed as modes.

A defensive component (Hesterberg, 1995), the background, spans them. Further components go wherever
the weights are largest, and are refitted by weighted EM (Hoogerheide, Opschoor and van Dijk, 2012).
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from pymc_hybrid.core.budget import OutOfEvaluations
from pymc_hybrid.core.numerics import log_sum_exp
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Points
from pymc_hybrid.modes.climbing import N_POLISHING_STEPS, climb_in, measure_curvature, normal_at
from pymc_hybrid.modes.ellipsoid import Ellipsoid
from pymc_hybrid.modes.mode import MAJOR_SHARE, MIN_SHARE, Mode, responsibility
from pymc_hybrid.modes.search import Search
from pymc_hybrid.modes.space import SearchSpace
from pymc_hybrid.sampling.importance import ImportanceSampler
from pymc_hybrid.sampling.weighted import N_REPLICATES, clipped
from pymc_hybrid.transport.base import Composition, Map, log_pullback
from pymc_hybrid.transport.mixture import HeavyTails
from pymc_hybrid.transport.proposal import Proposal

# The rounds, and the most components that each adds. Every one slows all later points.
N_ROUNDS, MAX_ADDED = 6, 16
# Climbs in a round. So many cost about as much as its points.
N_CLIMBS = 64
# A weight of so many times the mean is worth a component.
LARGE_WEIGHT = 20
# A place is hidden if one point there would outweigh this share of a round, since few then meet it.
HIDDEN_SHARE = 0.25
# A user who asks for more than the usual effort gets rounds of up to so many times the size.
THOROUGH_EFFORT = 3
# The background's share of the points, which bounds the weights at peaks that no round has met.
DEFENSIVE_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Components:
    shapes: list[Ellipsoid]  # The background is the first.
    masses: Array
    is_rugged: Array  # (d,)

    def spans(self, shape: Ellipsoid) -> bool:
        """Whether a shape covers so much of a rugged coordinate that it must hold many peaks."""
        return bool((shape.widths > self.shapes[0].widths / 4)[self.is_rugged].any())

    @property
    def shares(self) -> Array:
        # A light component gets more than its mass, in case it is heavier than it seems.
        own = softmax(0.75 * np.log(self.masses))
        return (1 - DEFENSIVE_SHARE) * own + DEFENSIVE_SHARE * (np.arange(len(own)) == 0)

    def log_terms(self, position: Array) -> Array:
        """Each one's (component, n) part in the density."""
        terms = [log_pullback(_heavy_tailed(shape), position) for shape in self.shapes]
        return np.log(self.shares)[:, None] + terms

    def proposal(self, modes: Sequence[Mode]) -> Proposal:
        """Each is in the leaf of a mode that reaches it. The rest share one leaf more."""
        centres = np.array([shape.centre for shape in self.shapes])
        nearest = responsibility(modes).log_shares(centres).argmax(axis=0)
        leaves = [
            k if row and modes[k].reaches(centres[[row]])[0] else len(modes)
            for row, k in enumerate(nearest)
        ]
        maps = [*map(_heavy_tailed, self.shapes)]
        return Proposal(centres.shape[1], maps, self.shares, np.array(leaves))


def _heavy_tailed(shape: Ellipsoid) -> Map:
    """Only points far beyond a component can show the ridge on which the next one belongs.

    The tails begin at half of an ellipsoid's usual distance, but not within 1.5 deviations.
    """
    tails = HeavyTails(max(0.7 * shape.dimension**0.4, 1.5))
    return Composition([shape.chart, shape.affine, tails])


def fit_background(search: Search, space: SearchSpace, n_points: int) -> Components | None:
    """Span the prior in the rugged coordinates and the modes in the rest, if there is mass.

    Every peak that the search has measured is a component too, since a wide mode may have absorbed
    it and yet give it hardly any points.
    """
    catalogue, prior, rng = search.catalogue, search.prior, search.catalogue.rng
    if prior is None or space.plain.discrete.any() or n_points < N_REPLICATES:
        return None
    # The light modes are most like those that are not listed, so all count alike.
    pooled = np.vstack([rng.choice(mode.draws, n_points) for mode in catalogue.modes])
    is_free = catalogue.has_many_peaks | np.isin(np.arange(space.dimension), space.torus.angles)
    span = Ellipsoid.fit(space.torus, np.where(is_free, prior.draw(len(pooled), rng), pooled))
    proposal = Proposal.of(space.dimension, [span.transport])
    log_mass = ImportanceSampler(space.integrand, proposal, n_points, rng).estimate().log_value
    if not log_mass > catalogue.log_mass + np.log(MIN_SHARE):
        return None
    shapes = [span, *(mode.shape for mode in catalogue.modes), *catalogue.peaks[:n_points]]
    log_masses = space.evaluate(np.array([each.centre for each in shapes])).log_density
    log_masses += [each.log_volume for each in shapes]
    log_masses[: len(catalogue.modes) + 1] = log_mass, *(m.log_mass for m in catalogue.modes)
    masses = np.exp(np.minimum(log_masses - catalogue.log_mass, 0))
    rows = np.flatnonzero(masses > MIN_SHARE)
    return Components([shapes[row] for row in rows], masses[rows], catalogue.has_many_peaks)


def cover_peaks(
    space: SearchSpace,
    modes: Sequence[Mode],
    found: Components,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Proposal, float]:
    """Adapt the components to their own weights. Return them, and the mass that they may lack."""
    pool, log_weight = Points.at(np.empty((0, space.dimension))), np.empty(0)
    budget = space.plain.budget.share(1 / 2, is_optional=True)
    plain, hidden = space.plain.within(budget), 0.0
    is_usual = settings.follows_sampler and settings.mode_search == "auto"
    effort = min(plain.usual_effort * (1 if is_usual else THOROUGH_EFFORT), plain.remaining)
    # Each round leaves half as many evaluations again for its climbs and curvatures.
    proposals, n_points = [found.proposal(modes)], int(effort / (1.5 * N_ROUNDS))
    with plain.on_workers(for_search=True) as tolerant, suppress(OutOfEvaluations):
        rounds = SearchSpace(tolerant, space.torus)
        for _ in range(N_ROUNDS):
            sample = ImportanceSampler(rounds.integrand, proposals[-1], n_points, rng).sample.head
            if not np.isfinite(own := sample.log_weight.ravel()).any():
                break
            points = Points(sample.points, own + sample.log_proposal.ravel(), None)
            log_mass = log_sum_exp(own) - np.log(len(own))
            # What the last two rounds brought to light stands for what is still hidden.
            before = points.log_density - proposals[-3:][0].log_density(points.position)
            hidden = float(clipped(own) @ (before > log_mass + np.log(HIDDEN_SHARE * n_points)))
            # With such weights, half of the usual effort would meet the target.
            if not sample.relative_variance > effort / 2 * settings.target_mcse**2:
                break
            # Light points, nine in ten, are thinned, and those that stay weigh for the others.
            level = np.quantile(own[np.isfinite(own)], 0.9)
            is_kept = own - level > -rng.exponential(size=len(own))
            pool = pool.join(points.take(is_kept))
            log_weight = np.r_[log_weight, np.maximum(own[is_kept], level)]
            heaviest = points.position[np.argsort(-own)[:N_CLIMBS]]
            # A heavy point may lie on the flank of a peak, which is then heavier still.
            axes = found.shapes[0].axes
            tops = climb_in(rounds, heaviest, axes, N_POLISHING_STEPS, n_points / 3)
            places = pool.join(Points(tops.position, tops.log_density, None))
            found = _enlarged(rounds, found, places, log_mass)
            found = _refitted(space, found, pool.position, log_weight)
            proposals.append(found.proposal(modes))
    return proposals[-1], hidden


def _enlarged(space: SearchSpace, found: Components, pool: Points, log_mass: float) -> Components:
    """Add normals of the local curvature, each where the density most exceeds the mixture's."""
    shapes, masses = list(found.shapes), list(found.masses)
    log_q = log_sum_exp(terms := found.log_terms(pool.position), axis=0)
    for _ in range(MAX_ADDED):
        row = (pool.log_density - log_q).argmax()
        point, value = pool.position[row], pool.log_density[row]
        if value - log_q[row] < log_mass + np.log(LARGE_WEIGHT):
            break
        axes = measure_curvature(space, point, value, shapes[terms[:, row].argmax()].axes)
        shapes.append(normal_at(space, point, axes))
        masses.append(MAJOR_SHARE)
        added = np.log(MAJOR_SHARE) + log_pullback(_heavy_tailed(shapes[-1]), pool.position)
        log_q = np.logaddexp(log_q, added)
    return replace(found, shapes=shapes, masses=np.array(masses))


def _refitted(
    space: SearchSpace, found: Components, position: Array, log_weight: Array
) -> Components:
    """Take a few steps of EM, which leave the background as wide as it is."""
    for _ in range(3):
        memberships, shapes = softmax(found.log_terms(position), axis=0), list(found.shapes)
        for k in range(1, len(shapes)):
            rows = np.flatnonzero(memberships[k] > MAJOR_SHARE)
            own = clipped(log_weight[rows] + np.log(memberships[k, rows])) if len(rows) else rows
            # A covariance needs several effective points for each dimension.
            if len(rows) and 1 / (own @ own) > 4 * space.dimension:
                shapes[k] = Ellipsoid.fit(space.torus, position[rows], own)
        found = replace(found, shapes=shapes, masses=memberships @ clipped(log_weight) + MIN_SHARE)
    return found
