"""A numerical check on transforms that are not PyMC's own."""

from typing import Any

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.priors.conditional import Conditional

# Central differences of this step are good to about 1e-9 at points of order one.
_STEP = 1e-5
# Nats. Above the error of the check, and below that of the evidence.
_TOLERANCE = 1e-3
# A full Jacobian costs two evaluations for each entry.
_MAX_DENSE_SIZE = 300


def is_change_of_variables(prior: Conditional, step: Any, shape: tuple[int, ...]) -> bool:
    """Whether a transform is one-to-one and reports its own Jacobian, at random points."""
    point = prior.placeholder(shape)
    forward = prior.function([point], prior.forward([step], point))
    backward = prior.function([point], prior.backward([step], point))
    log_jacobian = prior.function([point], prior.log_jacobian([step], point))

    def slope(u: Array, direction: Array, given: tuple[Array, ...]) -> Array:
        ahead, behind = (backward(u + side * _STEP * direction, *given)[0] for side in (1, -1))
        return np.ravel(ahead - behind) / (2 * _STEP)

    n_tests = 0
    for trial in range(16):
        given = prior.likely_values[trial % len(prior.likely_values)]
        # Some transforms are defined on one side of zero only.
        u = prior.rng.normal(size=shape) if trial % 2 else prior.rng.uniform(size=shape)
        u = np.asarray(u)
        diagonal = slope(u, np.ones(shape), given)
        if not np.isfinite(diagonal).all():
            continue
        (returned,) = forward(*backward(u, *given), *given)
        (claimed,) = log_jacobian(u, *given)
        if not np.allclose(returned, u, atol=_TOLERANCE):
            return False
        if not abs(np.log(np.abs(diagonal)).sum() - claimed) < _TOLERANCE:
            if u.size > _MAX_DENSE_SIZE:
                return False
            jacobian = [slope(u, unit.reshape(shape), given) for unit in np.eye(u.size)]
            if not abs(np.linalg.slogdet(jacobian)[1] - claimed) < _TOLERANCE:
                return False
        n_tests += 1
    return n_tests > 0
