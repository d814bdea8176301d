"""Measure the total mass of a density that is not known to be normalised, and act on it."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_hybrid.core.chains import thin
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.draws import N_PROBES, TOLERANCE
from pymc_hybrid.model.evaluation import evaluate_constant
from pymc_hybrid.model.graph_tools import Kind, is_scan, kind_of, split_transform
from pymc_hybrid.model.priors.conditional import ConditionalPrior, ParentValues
from pymc_hybrid.model.priors.context import (
    Context,
    IncomputableError,
    NotConstantError,
    PriorMass,
    Report,
    name_cause,
)
from pymc_hybrid.model.priors.distributions import Author, Distribution
from pymc_hybrid.model.priors.mass import Measure
from pymc_hybrid.model.priors.potentials import formula_of
from pymc_hybrid.model.priors.quadrature import LogDensities, add_up, integrate, partial_sums
from pymc_hybrid.model.priors.simulation import mass_of

# Entries times values of the parents at which a mass is measured: about a second's work.
_BUDGET = 2000
# Importance sampling costs about as much as the quadrature of this many entries.
_COST_OF_SAMPLING = 500

_REMEDY = "Write it with PyMC's own families, or give its density as pm.CustomDist(logp=...)."

# Of a larger variable, only this many entries are integrated, which bounds the memory.
_MAX_ENTRIES = 1000
# In more dimensions a fitted proposal gives too few effective draws.
_MAX_DIMENSION = 100
# An entry's mass is one if it is within this rounding error of it.
_ROUNDING = 2e-6


def audit_total_mass(context: Context, rv: Variable, report: Report) -> None:
    """Measure the mass of a variable's density, free or observed, unless it is known to be one."""
    distribution = context.distributions[rv].before_imputation
    doubtful = [part for part in distribution.walk() if not part.is_verified]
    if not doubtful:
        return
    is_free = rv in context.model.free_RVs
    third_party = next((part for part in doubtful if part.author is Author.THIRD_PARTY), None)
    subject = f"The {(third_party or doubtful[0]).family} density of '{rv.name}'"
    mass: PriorMass | Exception
    try:
        mass = _mass_if_constant(context, rv, distribution)
    except Exception as error:  # The graph holds the user's code, which can raise anything.
        mass = error
    is_normalised = isinstance(mass, PriorMass) and _agree(mass, PriorMass(0.0))

    # A truncated or censored density is normalised by definition, whoever wrote the one inside it.
    is_truncated = distribution.is_a("TruncatedRV")
    is_cut = is_truncated or distribution.is_a("CensoredRV")
    is_faulty = isinstance(mass, PriorMass | NotConstantError) and not is_normalised
    is_vouched_for = distribution.is_users or (third_party and not is_free)
    # A constant mends a density only if it multiplies the whole of it.
    is_mendable = not distribution.is_users and (
        is_truncated or (doubtful == [distribution] and not is_cut)
    )
    if is_vouched_for and not (is_cut and is_faulty):
        _note_author(context, rv, subject, report, is_normalised=is_normalised)
    elif isinstance(mass, PriorMass) and is_normalised:
        if mass.mcse > TOLERANCE:  # Its error passes on to the evidence.
            report.correct(rv.name, 0.0, f"{subject} integrates to about one", mass.mcse)
        if third_party:
            report.note(
                "third-party-prior",
                f"{subject} is not one of PyMC's. Its mass was measured as one.",
            )
    elif isinstance(mass, PriorMass) and is_mendable:
        cause = f"{subject} integrates to {np.exp(mass.log_value):.4g}"
        report.correct(rv.name, -mass.log_value, cause, mass.mcse)
    elif is_faulty:
        report.warn(
            "unnormalised-density",
            f"{subject} does not integrate to one, and no one constant that mends it was found, so "
            f"the draws and the evidence are not those of the model as written. {_REMEDY}",
        )
    elif isinstance(mass, Exception):
        report.warn(
            "unverified-density",
            f"{subject} is not known to integrate to one, and its mass could not be measured "
            f"({name_cause(mass)}). {_REMEDY}",
        )


def _note_author(
    context: Context, rv: Variable, subject: str, report: Report, *, is_normalised: bool
) -> None:
    name, verdict = rv.name, "Its mass was measured as one."
    if not is_normalised:
        verdict = "Whatever it leaves out, the log evidence lacks too."
        formula = ""
        try:
            formula = formula_of(context.model, pm.logp(rv, rv.type(), warn_rvs=False))
        except Exception as error:  # The user's code can raise anything.
            verdict += f" Its formula could not be read ({name_cause(error)})."
        report.unknown_constants[f"density of '{name}'"] = formula
    if context.distributions[rv].is_users:
        report.note(
            "custom-density",
            f"The density of '{name}' is a CustomDist's `logp`, so its constant is yours. "
            f"{verdict}",
        )
    else:
        report.note(
            "third-party-likelihood",
            f"{subject} is not one of PyMC's, so its constant is as its author wrote it. {verdict}",
        )


def _mass_if_constant(context: Context, rv: Variable, distribution: Distribution) -> PriorMass:
    """The mass, if it is one where the parents are likely to be, or else the same everywhere."""
    model, steps, seen = context.model, [], None
    if distribution is context.distributions[rv]:
        steps = split_transform(model.rvs_to_transforms[rv])
        if rv in model.observed_RVs:
            seen = np.array([evaluate_constant(model.rvs_to_values[rv])], dtype=float)
        elif (draws := context.posterior_draws(rv)) is not None:
            seen = draws[:: 1 + len(draws) // 8]
    density = ConditionalPrior(context, distribution, steps)
    measure = total_mass(density, steps, seen)
    cost = _COST_OF_SAMPLING if distribution.ndim_supp else density.size
    limit = max(3, _BUDGET // cost)
    masses = _measured(measure, density.likely_values, limit)
    if not masses:
        raise IncomputableError("the integral did not converge")
    if all(_agree(mass, PriorMass(0.0)) for mass in masses):
        return PriorMass(0.0, min(mass.mcse for mass in masses))
    if density.parent_names and not distribution.is_users:
        masses += _measured(measure, density.parent_values, limit)
    if not all(_agree(mass, masses[0]) for mass in masses):
        raise NotConstantError
    return masses[0]


def _measured(measure: Measure, values: list[ParentValues], limit: int) -> list[PriorMass]:
    masses = [measure(values[position]) for position in thin(np.arange(len(values)), limit)]
    return [mass for mass in masses if not math.isnan(mass.log_value)]


def _agree(a: PriorMass, b: PriorMass) -> bool:
    # Of many measurements, chance alone should put none five standard errors out.
    allowed = TOLERANCE + 5 * math.hypot(a.mcse, b.mcse)
    return abs(a.log_value - b.log_value) <= allowed < math.inf


def total_mass(density: ConditionalPrior, steps: Sequence[Any], seen: Array | None) -> Measure:
    """Return a way to measure the mass. ``seen`` are (n, *shape) values that the variable took.

    An infinite error means that some entries are not normalised, and others were not measured.
    """
    distribution = density.distribution
    inner = list(distribution.walk())[distribution.is_a("CensoredRV") :]
    if not _is_counted(distribution) and any(part.has_atoms for part in inner):
        raise IncomputableError("it has mass on single values")
    is_vector = distribution.ndim_supp and density.size > 1
    return (not is_vector and _by_entry(density, steps, seen)) or _jointly(density, steps)


def _is_counted(distribution: Distribution) -> bool:
    # PyMC stores some truncated and censored counts as floats.
    is_cut = distribution.is_a("TruncatedRV", "CensoredRV")
    return distribution.is_discrete or (is_cut and distribution.parts[0].is_discrete)


def _by_entry(
    density: ConditionalPrior, steps: Sequence[Any], seen: Array | None
) -> Measure | None:
    """None unless each entry has a density of its own."""
    distribution, size, is_counted = (
        density.distribution,
        density.size,
        _is_counted(density.distribution),
    )
    point = pt.tensor(dtype="int64" if is_counted else "float64", shape=density.shape)
    log_density = density.function(partial(pm.logp, density.variable), point, own_code=False)
    anchors_at, bounds_at = _anchors(density, seen), _bounds(density, steps)
    chosen = thin(np.arange(size), _MAX_ENTRIES)

    def restricted(given: ParentValues, rest: Array) -> LogDensities:
        def at(points: Array) -> Array:
            whole = np.tile(rest, (len(points), 1))
            whole[:, chosen] = points
            values = log_density(whole.reshape(-1, *density.shape), given)
            return values.reshape(len(points), size)[:, chosen]

        pieces = 1 + size // _MAX_ENTRIES
        return lambda points: np.vstack([at(x) for x in np.array_split(points, pieces) if len(x)])

    def measure(given: ParentValues) -> PriorMass:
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
            return PriorMass(0.0)
        if np.isnan(log_masses).mean() > 0.5:
            return PriorMass(math.nan)
        total, share = float(np.nansum(log_masses)), np.isfinite(log_masses).sum() / size
        return PriorMass(total, math.inf if share < 1 and abs(total) / share > TOLERANCE else 0.0)

    given = density.likely_values[0]
    start = anchors_at(given)[0] if size > 1 else np.zeros(1)
    if log_density(start.reshape(1, *density.shape), given).size != size:
        return None
    # Moving some entries must leave the density of the others as it is.
    is_moved = density.rng.random((N_PROBES, len(chosen))) < 0.5
    before, *after = restricted(given, start)(start[chosen] + np.vstack([0 * chosen, is_moved]))
    return measure if (is_moved | np.isclose(after, before, equal_nan=True)).all() else None


def _log_masses(mass: Array, error: Array) -> Array:
    # Beside a pole the error is understated, by a factor of about two.
    is_one = np.abs(mass - 1) < _ROUNDING + 4 * error
    return np.where(error < TOLERANCE * mass, np.where(is_one, 0.0, np.log(mass)), np.nan)


def _is_normalised_somewhere(at: LogDensities, anchors: Array, bounds: Array) -> bool:
    """A user's ``logp`` seldom states its support, so the usual ones are tried."""
    if (anchors == np.rint(anchors)).all():  # CustomDist stores counts as floats.
        for first in (0, 1):
            sums = partial_sums(at, first, anchors.shape[1])
            if (np.abs(sums - 1) < _ROUNDING).any(axis=0).all():
                return True
    supports: list[Any] = [(0, np.inf), (0, 1), *[bounds] * np.isfinite(bounds).any().item()]
    return any(not _log_masses(*integrate(at, anchors, each)).any() for each in supports)


def _anchors(density: ConditionalPrior, seen: Array | None) -> Callable[[ParentValues], Array]:
    """Return a function that gives (m, size) points near the mass, the surest first."""
    sources: list[Callable[[ParentValues], Array]] = []
    # Drawing from a truncated distribution can take very many rejections.
    parts = density.distribution.walk()
    if density.distribution.is_drawable and not any(part.is_a("TruncatedRV") for part in parts):
        sources.append(partial(density.draw, N_PROBES))
    elif not density.distribution.is_users or seen is None:
        with suppress(NotImplementedError):
            sources.append(density.of_parents(support_point(density.variable)))

    def anchors_at(given: ParentValues) -> Array:
        found = [] if seen is None else [seen]
        with suppress(ValueError):  # The parents give an invalid parameter.
            found += [points for source in sources if (points := source(given)).size]
        points = np.vstack([x.reshape(-1, density.size) for x in found or [np.zeros(density.size)]])
        points = np.where(np.isfinite(points), points, np.nan)
        return np.where(np.isnan(points), np.nan_to_num(np.nanmedian(points, axis=0)), points)

    return anchors_at


def _bounds(density: ConditionalPrior, steps: Sequence[Any]) -> Callable[[ParentValues], Array]:
    """Return a function that gives the (2, size) ends of a truncation, censoring or transform."""
    ends: Any = density.box(steps) or density.box([])
    if density.distribution.is_a("TruncatedRV", "CensoredRV"):
        given = density.variable.owner.inputs[-2:]
        ends = density.of_parents(pt.stack([pt.broadcast_to(end, density.shape) for end in given]))
    return lambda given: np.sort(ends(given).reshape(2, -1).astype(float), axis=0)


def _jointly(density: ConditionalPrior, steps: Sequence[Any]) -> Measure:
    distribution = density.distribution
    # Any later step narrows the support, which is corrected separately.
    is_on_surface = any(part.is_on_surface for part in distribution.walk())
    steps = [step for step in steps[:1] if is_on_surface or kind_of(step) is Kind.SURFACE]
    if distribution.is_discrete or not distribution.is_drawable or (is_on_surface and not steps):
        raise IncomputableError("its entries depend on each other")
    if density.size > _MAX_DIMENSION:
        raise IncomputableError("it has too many entries")
    if any(each.owner and is_scan(each.owner) for each in ancestors([density.variable])):
        raise IncomputableError("each of its draws would take a loop")
    forward, log_density = density.forward(steps), density.log_density(steps, own_code=False)
    shape = density.value_shape(steps)

    def measure(given: ParentValues) -> PriorMass:
        points = forward(density.draw(50 * _MAX_DIMENSION, given), given).reshape(
            -1, math.prod(shape)
        )
        try:
            points = points[np.isfinite(points).all(axis=1)]
            return mass_of(lambda u: log_density(u.reshape(-1, *shape), given), points, density.rng)
        except (ValueError, IndexError, IncomputableError):  # No valid draws, or too few.
            return PriorMass(math.nan)

    return measure
