"""Fit a proposal to a sample, as finely as the target error deserves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Points
from pymc_hybrid.sampling.sample import Sample
from pymc_hybrid.sampling.space import Space, keep_sound_gradients
from pymc_hybrid.sampling.stopping import variance_goal
from pymc_hybrid.transport.non_centring import NonCentring
from pymc_hybrid.transport.proposal import Proposal
from pymc_hybrid.transport.selection import FitContext
from pymc_hybrid.transport.tree import Region, fit_single_normal, grow_tree

# A proposal that only helps points on their way need not be fine: at this variance of the log
# weights, about 70% of its offers are accepted.
GOOD_ENOUGH_TO_MOVE = 0.3


@dataclass(frozen=True, eq=False)
class Fitter:
    space: Space
    settings: Settings
    maps: Sequence[NonCentring] = ()  # Applied first, for where the draws did not go.

    def tree(self, sample: Sample, rng: np.random.Generator, *, from_posterior: bool) -> Proposal:
        region = self._region(sample.train, sample)
        return grow_tree(region, self._context(sample, rng, from_posterior))

    def normal(self, sample: Sample, rng: np.random.Generator) -> Proposal:
        region = self._region(sample.points, sample)
        return fit_single_normal(region, self._context(sample, rng, from_posterior=False))

    def _region(self, train: Points, sample: Sample) -> Region:
        space, held_out = self.space, sample.held_out._replace(gradient=None)
        train = keep_sound_gradients(train)
        return Region(space.lower, space.upper, space.discrete, train, held_out, self.maps)

    def _context(
        self, sample: Sample, rng: np.random.Generator, from_posterior: bool
    ) -> FitContext:
        goal = variance_goal(self.settings, self.space.dimension)
        return FitContext(
            sample.autocorrelation_time,
            from_posterior,
            has_gradient=sample.points.gradient is not None,
            good_enough=goal if from_posterior else max(goal, GOOD_ENOUGH_TO_MOVE),
            rng=rng,
            settings=self.settings,
        )
