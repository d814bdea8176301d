"""The mass of a multivariate density, by importance sampling from a fit to some of its draws."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_hybrid.core.budget import Budget
from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Points, Target
from pymc_hybrid.model.priors.context import IncomputableError, PriorMass
from pymc_hybrid.model.priors.mass import TARGET_MCSE
from pymc_hybrid.sampling.adaptation import DEFENSIVE_SHARE
from pymc_hybrid.sampling.importance import FIRST_BATCH, ImportanceSampler
from pymc_hybrid.sampling.integrand import Integrand
from pymc_hybrid.sampling.weighted import clipped, heavy_tail
from pymc_hybrid.transport.mixture import compress_tails, fit_mixture

# Points × coordinates: about a second's work.
_MAX_VALUES = 1_500_000


@dataclass(frozen=True)
class _PlainDensity:
    log_density: Callable[[Array], Array]
    has_gradient = False
    min_chunk = FIRST_BATCH

    def __call__(self, points: Array, *, gradient: bool) -> tuple[Array, None]:
        return self.log_density(points), None


def as_target(log_density: Callable[[Array], Array], points: Array) -> Target:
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
    target = as_target(log_density, draws).within(Budget(_MAX_VALUES // d))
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
    log_value, mcse, *_ = sampler.run(Settings(target_mcse=TARGET_MCSE))
    if mcse > Settings.max_mcse / 2 or heavy_tail(sampler.sample.log_weight):
        raise IncomputableError("it is too small, or in too many dimensions, to compute")
    return PriorMass(log_value, mcse)
