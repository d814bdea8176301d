"""The default effort, which follows what the sampler spent.

Work is counted in nominal seconds, from fixed rates and not from a clock, so a seed still fixes the
result.
"""

from typing import NamedTuple

# What drawing a point and passing it through the maps costs, for each coordinate.
SECONDS_PER_COORDINATE = 1.5e-7
# However small the model, a pass over its terms costs this much.
LEAST_SECONDS = 2e-6


class Limit(NamedTuple):
    share: float  # Of the sampler's work,
    seconds: float  # or this much if that is more,
    max_points: int  # though on a cheap model no more than so many points,
    min_evaluations: int  # and on a costly one no fewer than these.


# How long a small error is chased.
USUAL = Limit(0.15, 1.5, 100_000, 10_000)
# When any error is accepted. The fewest evaluations still read the draws, look for modes and
# estimate. The most points are about what NUTS spends on a hard model.
MOST = Limit(0.6, 4.0, 400_000, 25_000)
# What a search for modes takes its share of. A sampler that sits in one mode spends little, which
# says nothing of how many there are. Nor do draws that record no cost, so they get this too.
SEARCH = MOST._replace(seconds=20.0)


class Effort(NamedTuple):
    evaluation_seconds: float = 0.0  # For one value of the density; 0 if unknown.
    sampler_steps: int = 0  # The gradients that the sampler took, tuning included; 0 if unknown.

    def point_seconds(self, dimension: int, n_evaluations: int = 1) -> float:
        passes = n_evaluations * max(self.evaluation_seconds, LEAST_SECONDS)
        return passes + SECONDS_PER_COORDINATE * dimension

    def points(self, limit: Limit, point_seconds: float, n_evaluations: int = 1) -> int:
        """Return how many points, of so much work and so many evaluations each, a limit allows."""
        if limit is not USUAL and not self.sampler_steps:
            limit = SEARCH._replace(max_points=SEARCH.max_points // n_evaluations)
        floor = min(limit.seconds / point_seconds, limit.max_points)
        # A compiled step with its gradient takes about as long as an interpreted value.
        of_sampler = limit.share * self.sampler_steps * self.evaluation_seconds / point_seconds
        return int(max(floor, of_sampler, limit.min_evaluations / n_evaluations))
