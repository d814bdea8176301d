"""The total mass of a density that is not known to be normalised."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.priors.conditional import Conditional, ParentValues
from pymc_hybrid.model.priors.distributions import Distribution
from pymc_hybrid.model.priors.importance import Proposal
from pymc_hybrid.model.priors.mass import IncomputableError, Mass
from pymc_hybrid.model.priors.probe import fixed_shape
from pymc_hybrid.model.priors.quadrature import LogDensities, add_up, integrate, partial_sums
from pymc_hybrid.model.priors.steps import Kind, kind_of

# Nats: a fifth of the evidence's default error.
TOLERANCE = 1e-3
# Of a larger variable, only this many entries are integrated, which bounds the memory.
_MAX_ENTRIES = 1000
# In more dimensions a fitted proposal gives too few effective draws.
_MAX_DIMENSION = 100
# An entry's mass is known if its relative error is below this, and is one if within rounding of it.
_MAX_ERROR, _ROUNDING = 1e-3, 2e-6

# A Mass of NaN is one that could not be measured at these values of the parents. An infinite error
# means that some entries are not normalised, and that others were not measured.
Measure = Callable[[ParentValues], Mass]


def total_mass(density: Conditional, steps: Sequence[Any], seen: Array | None) -> Measure:
    """Return a way to measure the mass. ``seen`` are (n, *shape) values that the variable took."""
    distribution = density.distribution
    inner = list(distribution.walk())[distribution.is_a("CensoredRV") :]
    if not _is_counted(distribution) and any(part.has_atoms for part in inner):
        raise IncomputableError("it has mass on single values")
    if distribution.ndim_supp and math.prod(density.shape) > 1:
        return _jointly(density, steps)
    try:
        return _by_entry(density, steps, seen)
    except _CoupledError:
        return _jointly(density, steps)


def _is_counted(distribution: Distribution) -> bool:
    # PyMC stores some truncated and censored counts as floats.
    is_cut = distribution.is_a("TruncatedRV", "CensoredRV")
    return distribution.is_discrete or (is_cut and distribution.parts[0].is_discrete)


class _CoupledError(Exception):
    """The entries do not each have a density of their own."""


def _by_entry(density: Conditional, steps: Sequence[Any], seen: Array | None) -> Measure:
    distribution, size = density.distribution, math.prod(density.shape)
    is_counted = _is_counted(distribution)
    point = pt.tensor(dtype="int64" if is_counted else "float64", shape=density.shape)
    graph = pm.logp(density.variable, point)
    if math.prod(fixed_shape(graph)) != size:
        raise _CoupledError
    log_density = density.batched(point, graph)
    anchors_at, bounds_at = _anchors(density, seen), _bounds(density, steps)
    chosen = np.linspace(0, size - 1, min(size, _MAX_ENTRIES)).astype(int)

    def restricted(given: ParentValues, rest: Array) -> LogDensities:
        def at(points: Array) -> Array:
            whole = np.tile(rest, (len(points), 1))
            whole[:, chosen] = points
            values = log_density(whole.reshape(-1, *density.shape), given)
            return values.reshape(len(points), size)[:, chosen]

        pieces = 1 + size // _MAX_ENTRIES
        return lambda points: np.vstack([at(x) for x in np.array_split(points, pieces) if len(x)])

    def measure(given: ParentValues) -> Mass:
        anchors, bounds = anchors_at(given), bounds_at(given)[:, chosen]
        at, anchors = restricted(given, anchors[0]), anchors[:, chosen]
        is_bound = np.isfinite(bounds)
        if is_counted:
            mass, error = add_up(at, anchors)
        else:
            mass, error = integrate(
                at, np.vstack([anchors, np.where(is_bound, bounds, anchors[0])])
            )
            if distribution.is_a("CensoredRV"):
                mass += np.exp(at(bounds)).sum(axis=0, where=is_bound)
        log_masses = _log_masses(mass, error)
        if (
            distribution.is_users
            and log_masses.any()
            and _is_normalised_somewhere(at, anchors, bounds)
        ):
            return Mass(0.0)
        if np.isnan(log_masses).mean() > 0.5:
            return Mass(math.nan)
        total, share = float(np.nansum(log_masses)), np.isfinite(log_masses).sum() / size
        return Mass(total, math.inf if share < 1 and abs(total) / share > TOLERANCE else 0.0)

    if size > 1:
        given = density.likely_values[0]
        start = anchors_at(given)[0]
        if _is_coupled(restricted(given, start), start[chosen], density.rng):
            raise _CoupledError
    return measure


def _log_masses(mass: Array, error: Array) -> Array:
    # Beside a pole the error is understated, by a factor of about two.
    is_one = np.abs(mass - 1) < _ROUNDING + 4 * error
    return np.where(error < _MAX_ERROR * mass, np.where(is_one, 0.0, np.log(mass)), np.nan)


def _is_normalised_somewhere(at: LogDensities, anchors: Array, bounds: Array) -> bool:
    """A user's ``logp`` seldom states its support, so the usual ones are tried."""
    if (anchors == np.rint(anchors)).all():  # CustomDist stores counts as floats.
        for first in (0, 1):
            sums = partial_sums(at, first, anchors.shape[1])
            if (np.abs(sums - 1) < _ROUNDING).any(axis=0).all():
                return True
    supports: list[Any] = [(0, np.inf), (0, 1), *[bounds] * np.isfinite(bounds).any().item()]
    return any(not _log_masses(*integrate(at, anchors, each)).any() for each in supports)


def _is_coupled(at: LogDensities, start: Array, rng: np.random.Generator) -> bool:
    """Whether moving some entries changes the density of others."""
    is_moved = rng.random((16, len(start))) < 0.5
    before, *after = at(np.vstack([start, start + is_moved]))
    return not (is_moved | np.isclose(after, before, equal_nan=True)).all()


def _anchors(density: Conditional, seen: Array | None) -> Callable[[ParentValues], Array]:
    """Return a function that gives (m, size) points near the mass, the surest first."""
    sources = []
    # Drawing from a truncated distribution can take very many rejections.
    parts = density.distribution.walk()
    if density.distribution.is_drawable and not any(part.is_a("TruncatedRV") for part in parts):
        sources.append(density.sampler(16))
    elif not density.distribution.is_users or seen is None:
        with suppress(NotImplementedError):
            sources.append(density.function([], support_point(density.variable)[None]))

    def anchors_at(given: ParentValues) -> Array:
        found = [] if seen is None else [seen]
        with suppress(ValueError):  # The parents give an invalid parameter.
            found += [source(*given)[0] for source in sources]
        size = math.prod(density.shape)
        points = np.vstack([each.reshape(-1, size) for each in found or [np.zeros(size)]])
        points = np.where(np.isfinite(points), points, np.nan)
        return np.where(np.isnan(points), np.nan_to_num(np.nanmedian(points, axis=0)), points)

    return anchors_at


def _bounds(density: Conditional, steps: Sequence[Any]) -> Callable[[ParentValues], Array]:
    """Return a function that gives the (2, size) ends of a truncation, censoring or transform."""
    ends = [pt.full(density.shape, end) for end in (-np.inf, np.inf)]
    if density.distribution.is_a("TruncatedRV", "CensoredRV"):
        ends = [pt.broadcast_to(end, density.shape) for end in density.variable.owner.inputs[-2:]]
    elif all(kind_of(step) is Kind.ELEMENTWISE for step in steps):
        ends = [density.backward(steps, end) for end in ends]
    function = density.function([], *ends)
    return lambda given: np.sort(np.reshape(function(*given), (2, -1)).astype(float), axis=0)


def _jointly(density: Conditional, steps: Sequence[Any]) -> Measure:
    distribution = density.distribution
    # Any later step narrows the support, which is corrected separately.
    is_on_surface = any(part.is_on_surface for part in distribution.walk())
    steps = [step for step in steps[:1] if is_on_surface or kind_of(step) is Kind.SURFACE]
    if distribution.is_discrete or not distribution.is_drawable or (is_on_surface and not steps):
        raise IncomputableError("its entries depend on each other")
    if math.prod(density.shape) > _MAX_DIMENSION:
        raise IncomputableError("it has too many entries")
    variable = density.placeholder()
    mapped = density.forward(steps, variable)
    point = density.placeholder(fixed_shape(mapped))
    graph = pm.logp(density.variable, density.backward(steps, point)).sum()
    log_density = density.batched(point, graph + density.log_jacobian(steps, point))
    forward, draw = density.batched(variable, mapped), density.sampler(5000)

    def measure(given: ParentValues) -> Mass:
        try:
            points = forward(draw(*given)[0], given).reshape(-1, math.prod(point.type.shape))
            proposal = Proposal(points[np.isfinite(points).all(axis=1)])
            return proposal.mass_of(
                lambda u: log_density(u.reshape(-1, *point.type.shape), given), density.rng
            )
        except (ValueError, IndexError, IncomputableError):  # No valid draws, or too few.
            return Mass(math.nan)

    return measure
