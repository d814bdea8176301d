"""Numerical checks on transforms and distributions that are not PyMC's own."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.priors.probe import Conditional

# Central differences of this step are good to about 1e-9 at points of order one.
_STEP = 1e-5
# Nats. Above the error of either check, and below that of the evidence.
_TOLERANCE = 1e-3
# A full Jacobian costs two evaluations for each entry.
_MAX_DENSE_SIZE = 300
_N_SETTINGS = 4


def is_change_of_variables(prior: Conditional, step: Any, shape: tuple[int, ...]) -> bool:
    """Whether a transform is one-to-one and reports its own Jacobian, at random points."""
    point = prior.placeholder(shape)
    forward = prior.function([point], prior.forward([step], point))
    backward = prior.function([point], prior.backward([step], point))
    log_jacobian = prior.function([point], prior.log_jacobian([step], point))

    def slope(u: Array, direction: Array, setting: tuple[Array, ...]) -> Array:
        ahead, behind = (backward(u + side * _STEP * direction, *setting)[0] for side in (1, -1))
        return np.ravel(ahead - behind) / (2 * _STEP)

    n_tests = 0
    for trial in range(16):
        setting = prior.settings[-1 - trial % len(prior.settings)]
        # Some transforms are defined on one side of zero only.
        u = prior.rng.normal(size=shape) if trial % 2 else prior.rng.uniform(size=shape)
        u = np.asarray(u)
        diagonal = slope(u, np.ones(shape), setting)
        if not np.isfinite(diagonal).all():
            continue
        (returned,) = forward(*backward(u, *setting), *setting)
        (claimed,) = log_jacobian(u, *setting)
        if not np.allclose(returned, u, atol=_TOLERANCE):
            return False
        if not abs(np.log(np.abs(diagonal)).sum() - claimed) < _TOLERANCE:
            if u.size > _MAX_DENSE_SIZE:
                return False
            jacobian = [slope(u, unit.reshape(shape), setting) for unit in np.eye(u.size)]
            if not abs(np.linalg.slogdet(jacobian)[1] - claimed) < _TOLERANCE:
                return False
        n_tests += 1
    return n_tests > 0


def integrates_to_one(prior: Conditional) -> bool:
    """Whether each entry of a scalar distribution has mass one, by quadrature between its draws."""
    n_draws = 2000
    draw = prior.function([], change_dist_size(prior.variable, (n_draws,), expand=True))
    x = prior.placeholder((None, *prior.shape))
    log_density = prior.function([x], pm.logp(prior.variable, x))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    n_tests = 0
    for setting in prior.settings[-_N_SETTINGS:]:
        try:
            inner = np.sort(draw(*setting)[0], axis=0)
        except ValueError:  # The setting is not a valid one.
            continue
        # Cells that grow geometrically reach the tails, and resolve a bound near the last draw.
        reach = np.multiply.outer(np.geomspace(1e-9, 1e9, 300), inner[-1] - inner[0])
        edges = np.concatenate([inner[0] - reach[::-1], inner, inner[-1] + reach])
        half = np.diff(edges, axis=0) / 2
        mass = sum(
            weight
            * np.nansum(half * np.exp(log_density(edges[1:] + (node - 1) * half, *setting)[0]), 0)
            for node, weight in zip(nodes, weights, strict=True)
        )
        if not np.all(np.abs(np.log(mass)) < _TOLERANCE):
            return False
        n_tests += 1
    return n_tests > 0
