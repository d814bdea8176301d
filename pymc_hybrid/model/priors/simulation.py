"""Masses by Monte Carlo: the probability of a region, and the total of a multivariate density.

Draws from the prior are counted, after folding them by a symmetry where that is exact. For a small
probability subset simulation brings points into the region. Importance sampling measures that, and
any density of which there are some draws.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, product
from typing import NamedTuple

import numpy as np

from pymc_hybrid.core.budget import Budget
from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Points, Target
from pymc_hybrid.model.draws import TOLERANCE
from pymc_hybrid.model.priors.context import IncomputableError, PriorMass
from pymc_hybrid.model.priors.joint_prior import MIN_HITS, Draws, JointPrior
from pymc_hybrid.sampling.adaptation import DEFENSIVE_SHARE
from pymc_hybrid.sampling.importance import FIRST_BATCH, ImportanceSampler
from pymc_hybrid.sampling.integrand import Integrand
from pymc_hybrid.sampling.subset_simulation import SubsetSimulation
from pymc_hybrid.sampling.weighted import clipped, heavy_tail
from pymc_hybrid.transport.mixture import compress_tails, fit_mixture

# Counting stops after this many batches, or this many entries: about a second's work.
_MAX_BATCHES, COUNTED_ENTRIES = 60, 8_000_000
# The same for importance sampling, in points × coordinates.
_MAX_VALUES = 1_500_000
# Above this probability counting is as precise as importance sampling.
_COMMON_SHARE = 0.2
# Showing a symmetry takes an evaluation for each entry of the variable.
_MAX_FOLDED_SIZE = 1000


Statistic = Callable[[Draws], Array]  # One value for each draw.


def probability(
    prior: JointPrior,
    is_hit: Statistic,
    make_margin: Callable[[], Statistic],
    log_correction: float,
) -> PriorMass:
    """A region's probability. Its margin is positive outside it, and grows with the distance.

    ``log_correction`` is what normalises PyMC's density of the prior's variables.
    """
    draws = _enough_draws(prior)
    if mass := _by_symmetry(prior, is_hit, draws):
        return mass
    n_hits = is_hit(draws).sum()
    # A hierarchical prior has a funnel, which a proposal covers badly: it is the last resort.
    is_better = n_hits < _COMMON_SHARE * len(draws[0]) and not prior.is_hierarchical
    if prior.is_on_real_space and (is_better or n_hits * _MAX_BATCHES < MIN_HITS):
        with suppress(IncomputableError, NotImplementedError, np.linalg.LinAlgError):
            mass = _by_subset_simulation(prior, is_hit, make_margin(), draws)
            return PriorMass(mass.log_value + log_correction, mass.mcse)
    return _by_counting(prior, is_hit, len(draws[0]))


def counted_probability(prior: JointPrior, is_hit: Statistic) -> PriorMass:
    draws = _enough_draws(prior)
    return _by_symmetry(prior, is_hit, draws) or _by_counting(prior, is_hit, len(draws[0]))


def _enough_draws(prior: JointPrior) -> Draws:
    if len((draws := prior.draw())[0]) < MIN_HITS:
        raise IncomputableError("too few draws from the prior are within its transforms")
    return draws


def frequency(batches: Iterable[Array]) -> PriorMass:
    """The chance that k independent events all happen, or zero if one is too rare to count.

    A batch is (2, k): the hits and the trials of each. No more are taken than precision needs.
    """
    mass = PriorMass(-math.inf, math.inf)
    for hits, trials in accumulate(batches):
        if hits.min() >= MIN_HITS:
            variance = np.sum(1 / hits - 1 / trials)
            mass = PriorMass(float(np.log(hits / trials).sum()), math.sqrt(variance))
        if mass.mcse < TOLERANCE:
            break
    return mass


def _by_counting(prior: JointPrior, is_hit: Statistic, batch_size: int) -> PriorMass:
    n_batches = min(_MAX_BATCHES, 1 + COUNTED_ENTRIES // (batch_size * prior.size))
    batches = (is_hit(prior.draw()) for _ in range(n_batches))
    mass = frequency(np.array([[hits.sum()], [len(hits)]]) for hits in batches)
    if mass.log_value == -math.inf:
        raise IncomputableError("it is too small to compute")
    return mass


class _PriorSymmetry(NamedTuple):
    """A group of maps of one variable, and one of the equal cells into which it cuts the space."""

    fold: Callable[[Array], Array]  # Into the cell.
    images: Callable[[Array], Iterator[Array]]  # Under maps that generate the group.
    log_size: Callable[[tuple[int, ...]], float]


def log_orders(shape: tuple[int, ...]) -> float:
    """The log of the number of ways to order each row."""
    return math.prod(shape[:-1]) * math.lgamma(shape[-1] + 1)


def _reorderings(values: Array) -> Iterator[Array]:
    *rows, length = values.shape[1:]
    entries = np.arange(length)
    swaps = [[*entries[:k], k + 1, k, *entries[k + 2 :]] for k in range(length - 1)]
    for row, order in product(np.ndindex(*rows), [entries[::-1], np.roll(entries, 1), *swaps]):
        changed, where = values.copy(), (slice(None), *row)
        changed[where] = values[where].take(np.asarray(order), axis=1)
        yield changed


def _sign_changes(values: Array) -> Iterator[Array]:
    yield -values
    for unit in np.eye(values[0].size):
        yield values * (1 - 2 * unit.reshape(values.shape[1:]))


def _log_signs(shape: tuple[int, ...]) -> float:
    return math.prod(shape) * math.log(2)


_SYMMETRIES = (
    _PriorSymmetry(np.abs, _sign_changes, _log_signs),
    _PriorSymmetry(lambda x: -np.abs(x), _sign_changes, _log_signs),
    _PriorSymmetry(np.sort, _reorderings, log_orders),
    _PriorSymmetry(lambda x: -np.sort(-x), _reorderings, log_orders),
)


def _by_symmetry(prior: JointPrior, is_hit: Statistic, draws: Draws) -> PriorMass | None:
    """If the region lies in one cell of a symmetry of the prior, count within that cell alone."""
    few = [each[:MIN_HITS] for each in draws]
    for (i, rv), symmetry in product(enumerate(prior.variables), _SYMMETRIES):
        shape = prior.shapes[rv]
        if prior.is_narrowed[i] or "int" in rv.dtype or math.prod(shape) > _MAX_FOLDED_SIZE:
            continue
        if not shape and symmetry.images is _reorderings:
            continue

        def fold(draws: Draws, i: int = i, symmetry: _PriorSymmetry = symmetry) -> Draws:
            return _with(draws, i, symmetry.fold(draws[i]))

        folded = fold(draws)
        hits, is_in_cell = is_hit(folded), folded[i] == draws[i]
        if hits.sum() < MIN_HITS or not is_in_cell[is_hit(draws)].all():
            continue
        inside = [each[hits][:MIN_HITS] for each in folded]
        if any(is_hit(_with(inside, i, x)).any() for x in symmetry.images(inside[i])):
            continue
        try:
            reference = prior.log_density(few)
        except NotImplementedError:  # The density has a loop, or calls the user's own code.
            return None
        images = (prior.log_density(_with(few, i, x)) for x in symmetry.images(few[i]))
        if all(np.allclose(each, reference, atol=1e-4, equal_nan=True) for each in images):
            mass = _by_counting(prior, lambda draws: is_hit(fold(draws)), len(draws[0]))
            return PriorMass(mass.log_value - symmetry.log_size(shape), mass.mcse)
    return None


def _with(draws: Draws, position: int, values: Array) -> Draws:
    return [values if i == position else each for i, each in enumerate(draws)]


def _by_subset_simulation(
    prior: JointPrior, is_hit: Statistic, margin: Statistic, draws: Draws
) -> PriorMass:
    def log_density(points: Array) -> Array:
        values, log_prior = prior.from_points(points)
        return np.where(is_hit(values), log_prior, -np.inf)

    def distance(points: Array) -> Array:
        found = margin(values := prior.from_points(points)[0])
        return np.where(is_hit(values), 0.0, np.where(found > 0, found, np.inf))

    points = prior.to_points(draws)
    target = _as_target(lambda u: prior.from_points(u)[1], points)
    simulation = SubsetSimulation(target, distance, np.arange(points.shape[1]), prior.rng)
    inside, has_arrived = simulation.descend(points)
    if not has_arrived:
        raise IncomputableError
    return mass_of(log_density, inside, prior.rng)


@dataclass(frozen=True)
class _PlainDensity:
    log_density: Callable[[Array], Array]
    has_gradient = False
    min_chunk = FIRST_BATCH

    def __call__(self, points: Array, *, gradient: bool) -> tuple[Array, None]:
        return self.log_density(points), None


def _as_target(log_density: Callable[[Array], Array], points: Array) -> Target:
    d = points.shape[1]
    problem = Problem(
        density=_PlainDensity(log_density),
        draws=points[None],
        bounds=np.tile([-np.inf, np.inf], (d, 1)),
        discrete=np.zeros(d, bool),
        names=("",) * d,
        transforms=("",) * d,
    )
    return Target(problem)


@np.errstate(all="ignore")
def mass_of(
    log_density: Callable[[Array], Array], draws: Array, rng: np.random.Generator
) -> PriorMass:
    (low, centre, high), d = np.quantile(draws, [0.25, 0.5, 0.75], axis=0), draws.shape[1]
    bend = compress_tails(centre, 3 * (high - low))
    target = _as_target(log_density, draws).within(Budget(_MAX_VALUES // d))
    integrand, points = Integrand.of(target).through(bend), bend.forward(Points.at(draws)).position
    weights = np.ones(len(points))
    for _ in range(2):  # The draws may be few or correlated, so the fit is made again.
        # No surrogate makes up for a rough fit here, so EM takes all of its steps.
        fit = fit_mixture(points, weights, rng, settled_gain=-np.inf)
        proposal = fit.proposal(DEFENSIVE_SHARE / 2)
        sample = (sampler := ImportanceSampler(integrand, proposal, 2 * FIRST_BATCH, rng)).sample
        if not np.isfinite(sample.log_weight).any():
            raise IncomputableError("it is too small to compute")
        points, weights = sample.points, clipped(sample.log_weight.ravel())
        weights /= weights @ weights
    log_value, mcse, *_ = sampler.run(Settings(target_mcse=TOLERANCE))
    if mcse > Settings.max_mcse / 2 or heavy_tail(sampler.sample.log_weight):
        raise IncomputableError("it is too small, or in too many dimensions, to compute")
    return PriorMass(log_value, mcse)
