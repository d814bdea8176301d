"""Look for an improper posterior, whose integral ends only where its numbers overflow."""

from collections.abc import Iterator

import numpy as np

from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.sampling.importance import ImportanceSampler
from pymc_hybrid.sampling.integrand import Integrand

# Beyond the posterior, in its own spreads. The first few stay short of a log scale's overflow.
FAR_STEPS = np.array([10, 30, 100, 300, 1e10, 1e100])
# From each of these quantiles of the distance from the median to the next, a Cauchy's grows by 2.4
# at most. A tail that is so much heavier has no practical end.
LEVELS, MAX_GROWTH = (1 / 2, 3 / 4, 7 / 8), 3.5
# Enough to give those ratios to a tenth or two.
N_POINTS = 512
# In nats. Over so long a step, no density that falls at all changes this little.
LEVEL_CHANGE = 0.01


def check_propriety(
    integrand: Integrand, sampler: ImportanceSampler, rng: np.random.Generator
) -> Iterator[Finding]:
    """Warn if the likelihood fails to confine a variable whose prior is improper."""
    improper = integrand.problem.provenance.improper_priors
    variables = integrand.problem.variables[integrand.columns]
    columns = np.flatnonzero(np.isin(variables, improper))
    if not len(columns) or not np.isfinite(sampler.sample.head.log_weight).any():
        return
    drawn = sampler.integrand.to_problem(sampler.sample.resample(N_POINTS, rng))
    points = integrand.from_problem(drawn)
    distances = np.quantile(np.abs(points - np.median(points, axis=0)), LEVELS, axis=0)
    # A ridge that runs along no axis shows only in how the points spread.
    is_endless = (distances[1:] > MAX_GROWTH * distances[:-1]).all(axis=0)[columns]
    if integrand.remaining > 4 * 2 * len(FAR_STEPS) * len(columns):
        # The points may have crowded where the numbers overflow, so a draw is the start.
        (start,) = integrand.from_problem(integrand.problem.draws[0, :1])
        is_endless |= _has_far_mass(integrand, start, columns, distances[0, columns])
    if is_endless.any():
        yield Finding.warning(
            "improper-posterior",
            f"The data do not confine '{variables[columns[is_endless.argmax()]]}', whose prior is "
            "improper, so the evidence seems to be infinite. Give it a proper prior.",
        )


def _has_far_mass(integrand: Integrand, start: Array, columns: Array, spreads: Array) -> Array:
    """Whether each axis leads, either way, to a plateau or to mass at its last finite value."""
    steps = np.multiply.outer(np.maximum(spreads, 1), [FAR_STEPS, -FAR_STEPS])
    far = start + steps[..., None] * (columns[:, None] == np.arange(len(start)))[:, None, None]
    with integrand.on_workers(for_search=True) as tolerant:
        values = tolerant.evaluate(np.vstack([start, far.reshape(-1, len(start))])).log_density
    heights = values[1:].reshape(steps.shape) - values[0]
    log_mass = heights + np.log(np.abs(steps) / spreads[:, None, None])
    last = (np.isfinite(log_mass) * np.arange(len(FAR_STEPS))).argmax(axis=2, keepdims=True)
    has_mass = np.take_along_axis(log_mass, last, axis=2) > np.log(Settings.negligible_mass)
    # A plateau is endless however low it lies, short of where a density underflows.
    is_level = (np.abs(np.diff(heights)) < LEVEL_CHANGE) & (np.exp(heights[..., 1:]) > 0)
    return np.asarray((has_mass | is_level).any(axis=(1, 2)))
