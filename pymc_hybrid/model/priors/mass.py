"""Whether a free variable's transform reaches nothing twice, and how much of its prior."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.numerics import BATCH_ELEMENTS
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.draws import N_PROBES, TOLERANCE
from pymc_hybrid.model.evaluation import fixed_shape
from pymc_hybrid.model.graph_tools import Kind, class_name, kind_of, split_transform
from pymc_hybrid.model.layout import Block
from pymc_hybrid.model.priors.conditional import Batched, ConditionalPrior, ParentValues
from pymc_hybrid.model.priors.context import (
    Context,
    IncomputableError,
    NotConstantError,
    PriorMass,
    Report,
    format_exp,
    quoted,
)
from pymc_hybrid.model.priors.distributions import (
    TRUSTED_CDFS,
    Author,
    Distribution,
    covers_support,
    default_step,
)
from pymc_hybrid.model.priors.joint_prior import MIN_HITS
from pymc_hybrid.model.priors.quadrature import log_difference, log_order_probability
from pymc_hybrid.model.priors.simulation import COUNTED_ENTRIES, frequency, log_orders

# Far below any Monte Carlo error of the evidence, and above that of the quadrature.
NEGLIGIBLE = 1e-4
# A difference of two distribution functions has lost most of its digits below this.
_MIN_LOG_DIFFERENCE = math.log(1e-12)
# Central differences of this step are good to about 1e-9 at points of order one.
_STEP = 1e-5
# A full Jacobian costs two evaluations for each entry. A larger one must be diagonal.
_MAX_DENSE_SIZE = 300

# A mass of NaN is one that could not be measured at these values of the parents.
Measure = Callable[[ParentValues], PriorMass]


def audit_support(context: Context, rv: Variable, report: Report) -> None:
    """Audit the transform of the continuous free variable ``rv``."""
    model, distribution = context.model, context.distributions[rv]
    name, steps = rv.name, split_transform(model.rvs_to_transforms[rv])
    if steps and covers_support(distribution, steps):
        _note_boundary(model, name, distribution, steps, report)
        return
    kinds = [kind_of(step) for step in steps]
    is_users = distribution.is_users
    if Kind.CIRCULAR in kinds and len(kinds) > 1:
        raise EvidenceError(
            f"'{name}' has a circular transform chained with another, so it repeats without end or "
            "covers only part of its range. Give it one of the two alone, as `default_transform`."
        )
    if any(part.is_on_surface for part in distribution.walk()):
        if not _reaches_surface(model, rv, distribution, steps, report):
            return
        beyond = steps[1:]
    else:
        beyond = steps[1:] if is_users and kinds[:1] == [Kind.SURFACE] else steps
    later = kinds[len(steps) - len(beyond) :]
    is_own = beyond == steps and not is_users and Kind.UNKNOWN in later
    if Kind.SURFACE in later or (is_own and _loses_dimensions(model, rv)):
        raise EvidenceError(
            f"The transform of '{name}' confines it to a surface that has no mass under its "
            "prior, so that prior is not normalised. Use pm.Dirichlet or pm.ZeroSumNormal with no "
            "`transform=`, which comes on top of their default one."
        )
    if not beyond:
        _note_boundary(model, name, distribution, steps, report)
        return
    if len(beyond) < len(steps) and Kind.ORDERED in kinds:
        report.warn(
            "ordered-coordinates",
            f"`ordered` on '{name}' sorts its unconstrained coordinates, not its entries, which is "
            "unlikely to be the prior you meant. Order a plain vector and normalise or centre it.",
        )
    with report.flagging(f"the transform of '{name}'"):
        prior = ConditionalPrior(context, distribution, steps)
        own = [i for i in range(len(steps) - len(beyond), len(steps)) if kinds[i] is Kind.UNKNOWN]
        if not all(_is_change_of_variables(prior, steps[: i + 1]) for i in own):
            report.warn(
                "faulty-transform",
                f"The transform of '{name}' is not one-to-one, or its `log_jac_det` is not that of "
                "its `backward`, so the prior is not the one written. Mend the transform.",
            )
        elif distribution.is_flat and (volume := _log_volume(prior, steps)) < math.inf:
            report.correct(name, -volume, f"The transform of '{name}' makes its flat prior uniform")
            del report.improper[name]
        elif name in report.improper or (is_users and Kind.ORDERED not in kinds):
            return  # There is no total mass to take a share of.
        elif is_users and distribution.ndim_supp:
            raise IncomputableError("its `logp` may already allow for the order")
        elif (mass := reachable_mass(prior, steps)).log_value < -NEGLIGIBLE:
            share = f"{format_exp(mass.log_value, 4)} of its prior's mass"
            cause = f"The transform of '{name}' reaches {share}"
            if Kind.ORDERED in kinds:
                cause = f"The order imposed on '{name}' leaves {share}"
            elif len(steps) > 1 and covers_support(distribution, steps[:1]):
                cause += " (`transform=` comes on top of the default transform)"
            report.correct(name, -mass.log_value, cause, mass.mcse)


def _reaches_surface(
    model: pm.Model, rv: Variable, distribution: Distribution, steps: list[Any], report: Report
) -> bool:
    """For a prior with fewer dimensions than entries, whether the first step is its own."""
    leaves = [part for part in distribution.walk() if not part.parts]
    if steps and all(leaf.is_on_surface and covers_support(leaf, steps[:1]) for leaf in leaves):
        return True
    family = next(part.family for part in distribution.walk() if part.is_on_surface)
    if steps and kind_of(steps[0]) is Kind.UNKNOWN and _loses_dimensions(model, rv):
        report.warn(
            "unknown-prior-mass",
            f"The {family} prior of '{rv.name}' has a transform that is not PyMC's, and its "
            "constant could not be checked. Use the default transform.",
        )
        return False
    if distribution.is_a("PartialObservedRV"):
        remedy = "Leave out the rows that are partly missing, or mask them whole."
    elif distribution.is_a("WishartRV") and default_step(distribution) is None:
        remedy = "Use pm.LKJCholeskyCov, or PyMC 6, which has a transform for it."
    else:
        remedy = "Keep that distribution's default transform, or set it as `default_transform`."
    raise EvidenceError(
        f"'{rv.name}' has a {family} prior, whose entries are tied by a constraint, but is sampled "
        f"without it, so the density has no meaningful integral. {remedy}"
    )


def _loses_dimensions(model: pm.Model, rv: Variable) -> bool:
    return Block.of(model, rv).size != math.prod(fixed_shape(rv))


def _note_boundary(
    model: pm.Model, name: str, distribution: Distribution, steps: list[Any], report: Report
) -> None:
    """Say so where the density is zero on part of the sampled space. Its integral is right."""
    # PyMC 5 bounds each correlation alone, which leaves matrices that are not positive definite.
    is_boxed = (
        distribution.is_a("LKJCorrRV")
        and not distribution.is_on_surface
        and fixed_shape(distribution.variable)[-1] > 1
    )
    if is_boxed and not model.check_bounds:
        report.warn(
            "unchecked-bounds",
            f"With check_bounds=False, '{name}' is not held to positive definite matrices, so "
            "its prior is not normalised. Build the model with check_bounds=True.",
        )
    is_untransformed = not steps and default_step(distribution) is not None
    if is_boxed or is_untransformed or "SumTo1" in map(class_name, steps):
        report.note(
            "wider-than-support",
            f"'{name}' is sampled on a space larger than its support. The evidence is unaffected, "
            "but takes more evaluations, and `laplace` may be far off.",
        )


def _is_change_of_variables(prior: ConditionalPrior, steps: list[Any]) -> bool:
    """Whether the last step is one-to-one and reports its own Jacobian, at random points."""
    last, shape, n_tests = len(steps) - 1, prior.value_shape(steps), 0
    forward, backward = prior.forward(steps, last), prior.backward(steps, last)
    claimed, size = prior.backward(steps, last, jacobian=True), math.prod(shape)
    is_dense = size <= _MAX_DENSE_SIZE
    moves = _STEP * (np.eye(size) if is_dense else np.ones(size)).reshape(-1, *shape)
    for trial in range(N_PROBES):
        given = prior.likely_values[trial % len(prior.likely_values)]
        # Some transforms are defined on one side of zero only.
        u = (prior.rng.normal if trial % 2 else prior.rng.uniform)(size=(1, *shape))
        slopes = (backward(u + moves, given) - backward(u - moves, given)) / (2 * _STEP)
        if not np.isfinite(slopes).all():
            continue
        found = np.linalg.slogdet(slopes.reshape((size, -1) if is_dense else (size, 1, 1)))[1].sum()
        returns = np.allclose(forward(backward(u, given), given), u, atol=TOLERANCE)
        if not (returns and abs(found - claimed(u, given)[0]) < TOLERANCE):
            return False
        n_tests += 1
    return n_tests > 0


def _log_volume(prior: ConditionalPrior, steps: list[Any]) -> float:
    """What the steps reach of a flat prior. Infinite unless that is a fixed box."""
    if prior.parent_names or (box := prior.box(steps)) is None:
        return math.inf
    ends = box(()).clip(min=0 if prior.distribution.is_a("HalfFlatRV") else -np.inf)
    volume = float(np.log(np.ptp(ends, axis=0)).sum())
    return volume if math.isfinite(volume) else math.inf


def reachable_mass(prior: ConditionalPrior, steps: list[Any]) -> PriorMass:
    """The mass of ``prior`` on the range of ``steps``, if it is the same for all parents."""
    if covers_support(prior.distribution, steps):
        return PriorMass(0.0)
    *before, last = steps
    if kind_of(last) is Kind.ORDERED and _is_exchangeable(prior, before):
        before += [pm.distributions.transforms.log] * last.positive
        unordered = PriorMass(0.0) if prior.distribution.is_users else reachable_mass(prior, before)
        return PriorMass(unordered.log_value - log_orders(prior.value_shape(steps)), unordered.mcse)
    if measure := _by_quadrature(prior, steps):
        with suppress(IncomputableError):
            return _constant_mass(prior, measure)
    return _constant_mass(prior, _by_simulation(prior, steps))


def _constant_mass(prior: ConditionalPrior, measure: Measure) -> PriorMass:
    masses: list[PriorMass] = []
    for given in prior.parent_values:
        mass = measure(given)
        if math.isnan(mass.log_value):  # The parents give an invalid parameter.
            continue
        masses.append(mass)
        varies = abs(mass.log_value - masses[0].log_value) > NEGLIGIBLE
        if prior.parent_names and (varies or mass.mcse > NEGLIGIBLE):
            raise NotConstantError(quoted(prior.parent_names))
    if len(masses) < len(prior.parent_values) / 4 or not math.isfinite(masses[0].log_value):
        raise IncomputableError("it is too small to compute")
    return masses[0]


def _is_exchangeable(prior: ConditionalPrior, steps: list[Any]) -> bool:
    """Whether permuting each row after ``steps`` never changes the density."""
    forward, log_density = prior.forward(steps), prior.log_density(steps)
    n_draws, n_tests = 1 if prior.parent_names else N_PROBES, 0
    for given in prior.parent_values:
        x = prior.rng.random((n_draws, *prior.shape))
        y = forward(prior.draw(n_draws, given) if prior.distribution.is_drawable else x, given)
        images = np.concatenate([y, np.roll(y, 1, axis=-1), prior.rng.permuted(y, axis=-1)])
        reference, *others = log_density(images, given).reshape(3, -1)
        # Reordering a sum moves it by a few roundings, in the precision of the parameters.
        slack = 1e3 * np.finfo(prior.variable.dtype).eps * (1 + np.abs(reference))
        is_tested = np.isfinite(reference)
        if not (np.abs(others - reference) <= slack).all(where=is_tested):
            return False
        n_tests += is_tested.sum()
    return bool(n_tests >= N_PROBES / 4)


def _by_quadrature(prior: ConditionalPrior, steps: list[Any]) -> Measure | None:
    """For independent entries with a distribution function, under PyMC's own transforms."""
    last, is_ordered = steps[-1], kind_of(steps[-1]) is Kind.ORDERED
    if prior.distribution.ndim_supp or not (box := prior.box(steps[: len(steps) - is_ordered])):
        return None
    try:
        claimed = prior.function(partial(pm.logcdf, prior.variable))
    except NotImplementedError:
        return None
    if not _is_true_cdf(prior, claimed):
        return None
    backward = prior.backward(steps[:-1]) if is_ordered else None

    def log_cdf(x: Array, given: ParentValues) -> Array:
        values = claimed(x, given)
        # Formulas overflow far out, where the answer is plain.
        far = np.isinf(x) | (np.isnan(values) & (np.abs(x) > 1e6))
        return np.where(far, np.where(x > 0, 0.0, -np.inf), np.minimum(values, 0.0))

    def measure(given: ParentValues) -> PriorMass:
        # PyMC answers −inf everywhere for an invalid parameter.
        if np.isneginf(claimed(np.full((1, *prior.shape), 1e30), given)).any():
            return PriorMass(math.nan)
        if backward is None:
            left, right = log_cdf(box(given), given)
            masses = log_difference(left, right)
            is_lost = masses - np.maximum(left, right) <= _MIN_LOG_DIFFERENCE
            return PriorMass(float(np.where(is_lost, -np.inf, masses).sum()))

        def by_row(points: Array) -> Array:
            x = backward(np.multiply.outer(points, np.ones(prior.shape)), given)
            values = log_cdf(x, given).reshape(len(points), -1, prior.shape[-1])
            return values if last.ascending else values[..., ::-1]

        log_value, error = log_order_probability(by_row, 0.0 if last.positive else -math.inf)
        return PriorMass(log_value, error if error > NEGLIGIBLE else 0.0)

    return measure


def _is_true_cdf(prior: ConditionalPrior, log_cdf: Batched) -> bool:
    """Whether the density is the slope of the distribution function. For Wald in PyMC 5, no."""
    if prior.distribution.is_a(*TRUSTED_CDFS) or not prior.distribution.is_drawable:
        return True
    log_density = prior.function(partial(pm.logp, prior.variable))
    for given in prior.parent_values:
        if len(x := prior.draw(2 * N_PROBES, given).astype(float)):
            step = 1e-4 * np.diff(np.quantile(x, [0.25, 0.75], axis=0), axis=0)
            rise = log_difference(log_cdf(x + step, given), log_cdf(x - step, given))
            errors = np.abs(rise - np.log(2 * step) - log_density(x, given))
            # A draw beside a kink or a bound may miss.
            return bool((np.mean(errors < TOLERANCE, axis=0) > 0.75).all())
    return False


def _by_simulation(prior: ConditionalPrior, steps: list[Any]) -> Measure:
    """Count the prior draws that survive the trip to unconstrained space and back."""
    if not prior.distribution.is_drawable:
        raise IncomputableError("the distribution cannot be drawn from")
    n_batches = 1 if prior.parent_names else COUNTED_ENTRIES // BATCH_ELEMENTS
    batch = max(MIN_HITS, BATCH_ELEMENTS // (prior.size * len(prior.parent_values)))
    # Two functions, because in one graph PyTensor would cancel a map against its inverse.
    forward, backward = prior.forward(steps), prior.backward(steps)
    # Independent rows are counted apart: all of them survive together far more rarely.
    coupled: list[Any] = [getattr(x, "ndim_supp", None) for x in (prior.distribution, *steps)]
    is_whole = None in coupled or prior.distribution.author is Author.DERIVED
    n_rows = 1 if is_whole else math.prod(prior.shape[: len(prior.shape) - max(coupled)])

    def count(x: Array, given: ParentValues) -> Array:
        survives = np.isclose(backward(forward(x, given), given), x, rtol=1e-4, atol=1e-12)
        # Draws that are undefined are the concern of the check on the total mass.
        return np.reshape([survives, ~np.isnan(x)], (2, len(x), n_rows, -1)).all(3).sum(1)

    def measure(given: ParentValues) -> PriorMass:
        batches = (prior.draw(batch, given) for _ in range(n_batches))
        if not len(first := next(batches)):
            return PriorMass(math.nan)
        return frequency(count(x, given) for x in chain([first], batches) if len(x))

    return measure
