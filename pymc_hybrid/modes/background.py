"""A defensive component (Hesterberg, 1995) for the weak peaks of a rugged coordinate.

Each is too light to be listed as a mode, yet hundreds of them can hold much of the mass.
"""

import numpy as np

from pymc_hybrid.core.numerics import log_sum_exp
from pymc_hybrid.modes.ellipsoid import Ellipsoid
from pymc_hybrid.modes.mode import MIN_SHARE
from pymc_hybrid.modes.search import Search
from pymc_hybrid.modes.space import SearchSpace

# So many peaks that are each too light to be listed stay within the default error.
MAX_NEGLECTED_PEAKS = 20


def fit_background(search: Search, space: SearchSpace, n_points: int) -> Ellipsoid | None:
    """Span the prior in the rugged coordinates and the modes in the rest, if there is mass."""
    catalogue, prior, rng = search.catalogue, search.prior, search.catalogue.rng
    is_rugged = search.n_peaks > MAX_NEGLECTED_PEAKS
    if prior is None or not is_rugged.any() or space.plain.discrete.any():
        return None
    if n_points <= space.dimension:  # The time or the evaluations have run out.
        return None
    # The light modes are most like those that are not listed, so all count alike.
    pooled = np.vstack([rng.choice(mode.draws, n_points) for mode in catalogue.modes])
    is_free = is_rugged | np.isin(np.arange(space.dimension), space.torus.angles)
    shape = Ellipsoid.fit(space.torus, np.where(is_free, prior.draw(len(pooled), rng), pooled))
    position, log_q = shape.draw(n_points, rng)
    log_weight = np.nan_to_num(space.evaluate(position).log_density - log_q, nan=-np.inf)
    log_mass = log_sum_exp(log_weight) - np.log(n_points)
    return shape if log_mass > catalogue.log_mass + np.log(MIN_SHARE) else None
