"""The mass of each mode's region: by the inner estimator, or by importance sampling."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from pymc_hybrid.core.chunks import Evaluator, Result
from pymc_hybrid.core.estimate import Estimate, Estimator, Weighted
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array, Density, Problem
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target
from pymc_hybrid.modes.catalogue import MAJOR_SHARE
from pymc_hybrid.modes.ellipsoid import Ellipsoid, Regions
from pymc_hybrid.modes.mode import Mode, regions_of, shares_of
from pymc_hybrid.modes.parts import Part, WeightedPoints
from pymc_hybrid.modes.space import SearchSpace
from pymc_hybrid.modes.weighing import clipped, effective_share, is_even, restricted
from pymc_hybrid.sampling.quasi_monte_carlo import N_REPLICATES, Replicates
from pymc_hybrid.transport.base import Composition
from pymc_hybrid.transport.proposal import Piece, Proposal

# With fewer of the user's draws, the inner estimator would only use them as starts.
MIN_DRAWS = 400
# It needs about so many evaluations to move such starts and still to weigh them.
MIN_EVALUATIONS_TO_MOVE = 4000
# A mode with this much of the mass is worth the inner estimator's checks, however plain it looks.
DOMINANT_SHARE = 1 / 3
# By default no one mode takes more than the usual effort on a whole posterior.
MAX_USUAL_EVALUATIONS = 100_000
# Starts are given as this many chains: too many to be mistaken for a sampler's own.
N_STARTS, N_START_CHAINS = 1536, 48
# Importance sampling starts with these points for each replicate, and then doubles them.
FIRST_COUNT = 16
# If the weights are uneven it starts again, from a t that is refitted and a little wider.
MAX_REFITS, WIDENING = 2, 0.2
# With a smaller share of effective points the mode is skewed, and a first refit always pays.
NEARLY_NORMAL = 0.75


@dataclass(frozen=True, eq=False)
class _RegionDensity:
    """One mode's share of the density, in the coordinates of its chart."""

    space: SearchSpace
    regions: Regions
    index: int

    @property
    def has_gradient(self) -> bool:
        return self.space.has_gradient

    @property
    def origin(self) -> Array:
        """The chart's coordinates of the centre: its own, but 0 for an angle."""
        origin = self.regions.shapes[self.index].centre.copy()
        origin[self.space.torus.angles] = 0
        return origin

    def on_torus(self, weighted: Weighted) -> WeightedPoints:
        shape, position = self.regions.shapes[self.index], weighted.position
        return WeightedPoints(
            shape.place(position.reshape(-1, shape.dimension) - self.origin),
            weighted.log_weight,
            lambda points: weighted.proposal.log_density(shape.offsets(points) + self.origin),
        )

    def __call__(self, points: Array, *, gradient: bool) -> Result:
        shape = self.regions.shapes[self.index]
        position = shape.place(points - self.origin)
        found = restricted(self.space, self.regions, self.index, position, gradient=gradient)
        slopes = None if found.gradient is None else shape.pull_back(found.gradient)
        return found.log_density, slopes


@dataclass(frozen=True, eq=False)
class _WholeDensity:
    target: Target

    @property
    def has_gradient(self) -> bool:
        return self.target.problem.density.has_gradient

    def __call__(self, points: Array, *, gradient: bool) -> Result:
        return self.target.evaluate(points, gradient=gradient)[1:]


class _Unchunked(Evaluator):
    """Hands each batch on whole, to a density that has the call's workers behind it."""

    def stream(
        self, points: Array, *, gradient: bool
    ) -> Generator[tuple[slice, Result], None, None]:
        yield slice(None), self._density(points, gradient=gradient)


def integrate(
    space: SearchSpace,
    modes: Sequence[Mode],
    chains: Sequence[Array | None],
    inner: Estimator,
    settings: Settings,
    rng: np.random.Generator,
) -> list[Part]:
    """Estimate each mode's mass. ``chains`` has the user's (chain, draw, d) draws of each, if any.

    A mode with a share s of the mass may have the error of the whole over √s. The lightest go
    first, so that the evaluations that they do not need pass to the others.
    """
    regions, shares, parts = regions_of(modes), shares_of(modes), []
    for index in reversed(range(len(modes))):
        mode, share, draws = modes[index], shares[index], chains[index]
        claims = np.sqrt(shares[: index + 1])
        allowance = int(space.remaining * claims[-1] / claims.sum())
        if settings.max_evaluations is None and settings.target_mcse:
            allowance = min(allowance, MAX_USUAL_EVALUATIONS)
        own = replace(
            settings, target_mcse=settings.target_mcse / share**0.5, max_evaluations=allowance
        )
        if draws is not None and (not mode.is_sampled or draws[..., 0].size < MIN_DRAWS):
            draws = None
        has_inner = allowance >= (MIN_DRAWS if draws is not None else MIN_EVALUATIONS_TO_MOVE)
        wants_call = share > DOMINANT_SHARE or (share > MAJOR_SHARE and not mode.is_regular)
        part = None
        if not (has_inner and wants_call):
            before = space.spent
            part = _importance_sample(space, regions, index, own, rng)
            own = replace(own, max_evaluations=allowance - (space.spent - before))
            # A mode that fits its t poorly can be far heavier than it first seemed.
            share *= max(np.exp(part.estimate.log_evidence - mode.log_mass), 1)
        is_worth_it = share > settings.negligible_mass / 2 and _can_move(own)
        if part is None or (part.estimate.warnings and is_worth_it):
            part = _call_inner(space, regions, index, mode, draws, inner, own, rng)
        parts.append(part)
    return parts[::-1]


def _can_move(settings: Settings) -> bool:
    return (settings.max_evaluations or 0) >= MIN_EVALUATIONS_TO_MOVE


def _importance_sample(
    space: SearchSpace, regions: Regions, index: int, settings: Settings, rng: np.random.Generator
) -> Part:
    whole_line, shape = np.full(space.dimension, np.inf), regions.shapes[index]
    normals = Replicates(Proposal([Piece(-whole_line, whole_line, Composition([]))]), rng)
    limit, n_refits = space.spent + (settings.max_evaluations or 0), 0
    log_weights, count = np.empty((N_REPLICATES, 0)), FIRST_COUNT
    log_mass, mcse, is_sound, points = float(regions.log_masses[index]), 1.0, False, None
    while count := min(count, (limit - space.spent) // N_REPLICATES):
        position, log_q = shape.from_normal(normals.draw(count)[0])
        found = restricted(space, regions, index, position).log_density - log_q
        if not np.isfinite(found).any():
            break
        points = WeightedPoints(position, found.reshape(N_REPLICATES, -1), shape.log_density)
        log_weights = np.hstack([log_weights, found.reshape(N_REPLICATES, -1)])
        log_mass = float(logsumexp(log_weights) - np.log(log_weights.size))
        mcse = float(np.exp(log_weights - log_mass).mean(axis=1).std(ddof=1) / N_REPLICATES**0.5)
        is_sound, count = is_even(log_weights), log_weights.shape[1]
        if is_sound and (n_refits or effective_share(log_weights) > NEARLY_NORMAL):
            if mcse < settings.target_mcse:
                break
        else:
            if (n_refits := n_refits + 1) > MAX_REFITS:
                break
            shape = Ellipsoid.fit(space.torus, position, clipped(found)).widened(WIDENING)
            log_weights, count = np.empty((N_REPLICATES, 0)), 2 * count
    warning = Finding.warning(
        "mode-poorly-weighed",
        "A mode has a shape that could not be weighed within the evaluations allowed. Raise "
        "max_evaluations.",
    )
    return Part(Estimate(log_mass, mcse, () if is_sound else (warning,)), points)


def _call_inner(
    space: SearchSpace,
    regions: Regions,
    index: int,
    mode: Mode,
    draws: Array | None,
    inner: Estimator,
    settings: Settings,
    rng: np.random.Generator,
) -> Part:
    problem, angles, d = space.problem, space.torus.angles, space.dimension
    are_starts = draws is None
    if draws is None:
        # A start is repeated within its own chain only, and so is never both fitted and held out.
        rows = np.arange(N_STARTS) * len(mode.draws) // N_STARTS
        draws = mode.draws[rows].reshape(N_START_CHAINS, -1, d)
    flat = draws.reshape(-1, d)
    density: Density
    if len(regions.shapes) == 1 and not angles.size:
        # The problem keeps its coordinates, and with them all that is known of its structure.
        density, flat = _WholeDensity(space.target), space.torus.to_problem(flat)
    else:
        density = region = _RegionDensity(space, regions, index)
        flat = mode.shape.offsets(flat) + region.origin
        bounds = np.where(problem.discrete[:, None], problem.bounds, (-np.inf, np.inf))
        bounds[angles] = -np.pi, np.pi
        problem = Problem(
            density=density,
            draws=draws,
            bounds=bounds,
            discrete=problem.discrete,
            names=problem.names,
            transforms=("",) * d,
            divergent_share=problem.divergent_share,
        )
    # Divergences at the cut of a circle, or in another mode, say nothing of this one.
    has_divergences = mode.is_visited and (mode.is_sampled or not angles.size)
    problem = replace(
        problem,
        draws=flat.reshape(draws.shape),
        draws_are_starts=are_starts,
        divergent_share=has_divergences * problem.divergent_share,
    )
    before, target = space.spent, Target(problem, _Unchunked(density), spread=space.target.spread)
    estimate = inner(target, settings, rng)
    space.target.n_evaluations = before + target.n_evaluations
    expected = {"target-not-met", "large-error", *(["draws-rejuvenated"] * are_starts)}
    findings = tuple(each for each in estimate.findings if each.code not in expected)
    estimate = replace(estimate, findings=findings)
    if not (isinstance(density, _RegionDensity) and estimate.weighted):
        return Part(estimate, None)
    return Part(replace(estimate, weighted=None), density.on_torus(estimate.weighted))
