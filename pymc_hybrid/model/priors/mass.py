"""The prior mass that a chain of transforms can reach."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.priors.laws import Author
from pymc_hybrid.model.priors.probe import Conditional, Setting
from pymc_hybrid.model.priors.quadrature import log_difference, log_order_probability
from pymc_hybrid.model.priors.steps import Kind, class_name, covers_support, kind_of

# Far below any Monte Carlo error of the evidence, and above that of the quadrature.
NEGLIGIBLE = 1e-4
# A difference of two distribution functions has lost most of its digits below this.
_MIN_LOG_DIFFERENCE = math.log(1e-12)
# A fifth of the evidence's default error, so that it adds 2% to it.
_TARGET_MCSE = 0.001
# About a second's work. It gives a probability of 0.1 for a 3-vector to 0.002 nats.
_SIMULATED_ENTRIES = 6_000_000
_ENTRIES_PER_BATCH = 500_000
# With fewer, the log of a frequency is too skewed for its standard error to describe it.
_MIN_HITS = 100


class Mass(NamedTuple):
    log_value: float
    mcse: float = 0.0


class NotConstantError(Exception):
    """The mass varies with the variable's parents, or may do so."""


class IncomputableError(Exception):
    """The message is a clause that says why."""


def reachable_mass(prior: Conditional, steps: list[Any]) -> Mass:
    """The mass of ``prior`` on the range of ``steps``, if it is the same for all parents."""
    if covers_support(prior.law, steps):
        return Mass(0.0)
    *before, last = steps
    if kind_of(last) is Kind.ORDERED and (shape := _exchangeable_shape(prior, before)):
        if last.positive:
            before.append(pm.distributions.transforms.log)
        is_users = any(law.author is Author.USER for law in prior.law.walk())
        unordered = Mass(0.0) if is_users else reachable_mass(prior, before)
        log_orders = math.prod(shape[:-1]) * math.lgamma(shape[-1] + 1)
        return Mass(unordered.log_value - log_orders, unordered.mcse)
    if measure := _by_quadrature(prior, steps):
        with suppress(IncomputableError):
            return _constant_mass(prior, measure)
    return _constant_mass(prior, _by_simulation(prior, steps))


def _constant_mass(prior: Conditional, measure: Callable[[Setting], Mass]) -> Mass:
    masses: list[Mass] = []
    for setting in prior.settings:
        mass = measure(setting)
        if math.isnan(mass.log_value):  # The setting is not a valid one.
            continue
        masses.append(mass)
        varies = abs(mass.log_value - masses[0].log_value) > NEGLIGIBLE
        if prior.parent_names and (varies or mass.mcse > NEGLIGIBLE):
            raise NotConstantError
    if len(masses) < len(prior.settings) / 4 or not math.isfinite(masses[0].log_value):
        raise IncomputableError("it is too small to compute")
    return masses[0]


def _exchangeable_shape(prior: Conditional, steps: list[Any]) -> tuple[int, ...] | None:
    """The shape after ``steps``, if permuting each row there never changes the density."""
    is_drawable = prior.law.is_drawable
    source = prior.variable if is_drawable else prior.placeholder()
    mapped = prior.forward(steps, source)
    point = prior.placeholder((None,) * mapped.ndim)
    log_density = prior.function(
        [point],
        pm.logp(prior.variable, prior.backward(steps, point)).sum()
        + prior.log_jacobian(steps, point),
    )
    draw = prior.function([] if is_drawable else [source], mapped)
    n_tests, shape = 0, None
    for setting in prior.settings * (1 if prior.parent_names else 8):
        try:
            (y,) = draw(*setting) if is_drawable else draw(prior.rng.random(prior.shape), *setting)
        except ValueError:  # The setting is not a valid one.
            continue
        (reference,) = log_density(y, *setting)
        if not np.isfinite(reference):
            continue
        for other in (np.roll(y, 1, axis=-1), prior.rng.permuted(y, axis=-1)):
            # Reordering a sum moves it by a few roundings, in the precision of the parameters.
            slack = 1e3 * np.finfo(prior.variable.dtype).eps * (1 + abs(reference))
            if not abs(log_density(other, *setting)[0] - reference) <= slack:
                return None
        n_tests, shape = n_tests + 1, y.shape
    return shape if n_tests >= 4 else None


def _by_quadrature(prior: Conditional, steps: list[Any]) -> Callable[[Setting], Mass] | None:
    """For independent entries with a distribution function, under PyMC's own transforms."""
    last = steps[-1]
    elementwise = steps[:-1] if kind_of(last) in (Kind.ORDERED, Kind.CIRCULAR) else steps
    if prior.law.ndim_supp or any(kind_of(step) is not Kind.ELEMENTWISE for step in elementwise):
        return None
    grid = prior.placeholder((None, *prior.shape))
    x = prior.backward(elementwise, grid)
    try:
        function = prior.function([grid], x, pm.logcdf(prior.variable, x))
    except NotImplementedError:
        return None
    if prior.law.is_drawable and not _has_true_cdf(prior):
        return None

    def log_cdf(points: Array, setting: Setting) -> Array:
        x, values = function(np.multiply.outer(points, np.ones(prior.shape)), *setting)
        # Formulas overflow far out, where the answer is plain.
        far = np.isinf(x) | (np.isnan(values) & (np.abs(x) > 1e6))
        return np.where(far, np.where(x > 0, 0.0, -np.inf), np.minimum(values, 0.0))

    def box(setting: Setting) -> Mass:
        end = math.pi if kind_of(last) is Kind.CIRCULAR else math.inf
        left, centre, right = log_cdf(np.array([-end, 0.0, end]), setting)
        if np.isneginf(centre).any() and not is_valid(setting):
            return Mass(math.nan)
        masses = log_difference(left, right)
        is_resolved = masses - np.maximum(left, right) > _MIN_LOG_DIFFERENCE
        return Mass(float(np.where(is_resolved | np.isnan(masses), masses, -np.inf).sum()))

    def order(setting: Setting) -> Mass:
        def by_row(points: Array) -> Array:
            values = log_cdf(points, setting).reshape(len(points), -1, prior.shape[-1])
            return values if last.ascending else values[..., ::-1]

        if not is_valid(setting):
            return Mass(math.nan)
        log_value, error = log_order_probability(by_row, 0.0 if last.positive else -math.inf)
        return Mass(log_value, error if error > NEGLIGIBLE else 0.0)

    far_right = prior.placeholder()
    at_far_right = prior.function([far_right], pm.logcdf(prior.variable, far_right))

    def is_valid(setting: Setting) -> bool:
        # PyMC answers −inf everywhere for an invalid parameter.
        return not np.isneginf(at_far_right(np.full(prior.shape, 1e30), *setting)[0]).any()

    return order if kind_of(last) is Kind.ORDERED else box


def _has_true_cdf(prior: Conditional) -> bool:
    """Whether the density is the slope of the distribution function. For Wald in PyMC 5, no."""
    draw = prior.function([], change_dist_size(prior.variable, (32,), expand=True))
    x = prior.placeholder((None, *prior.shape))
    claims = prior.function([x], pm.logcdf(prior.variable, x), pm.logp(prior.variable, x))
    for setting in reversed(prior.settings):
        try:
            points = draw(*setting)[0].astype(float)
        except ValueError:  # The setting is not a valid one.
            continue
        step = 1e-4 * np.diff(np.quantile(points, [0.25, 0.75], axis=0), axis=0)
        ahead, behind = (claims(points + side * step, *setting)[0] for side in (1, -1))
        errors = log_difference(ahead, behind) - np.log(2 * step) - claims(points, *setting)[1]
        # A draw beside a kink or a bound may miss.
        return bool((np.mean(np.abs(errors) < 1e-3, axis=0) > 0.75).all())
    return False


def _by_simulation(prior: Conditional, steps: Sequence[Any]) -> Callable[[Setting], Mass]:
    """Count the prior draws that survive the trip to unconstrained space and back."""
    if not prior.law.is_drawable:
        raise IncomputableError("the distribution cannot be drawn from")
    size = math.prod(prior.shape)
    n_batches = 1 if prior.parent_names else _SIMULATED_ENTRIES // _ENTRIES_PER_BATCH
    batch = max(_MIN_HITS, _ENTRIES_PER_BATCH // (size * len(prior.settings)))
    draw = prior.function([], change_dist_size(prior.variable, (batch,), expand=True))
    # Two functions, because in one graph PyTensor would cancel a map against its inverse.
    forward, backward = (_batched(prior, way, steps) for way in (prior.forward, prior.backward))
    # Independent rows are counted apart: all of them survive together far more rarely.
    coupled: list[Any] = [
        prior.law.ndim_supp,
        *(getattr(step, "ndim_supp", None) for step in steps),
    ]
    if None in coupled or prior.law.author is Author.DERIVED:
        coupled = [len(prior.shape)]
    row_size = math.prod(prior.shape[len(prior.shape) - max(coupled) :])

    def count(setting: Setting) -> Mass:
        hits, mass = np.zeros(size // row_size), Mass(-math.inf, math.inf)
        for n_draws in range(batch, batch * n_batches + 1, batch):
            try:
                (x,) = draw(*setting)
            except ValueError:  # The setting is not a valid one.
                return Mass(math.nan)
            (returned,) = backward(*forward(x, *setting), *setting)
            survives = np.isclose(returned, x, rtol=1e-4, atol=1e-12)
            hits += survives.reshape(batch, -1, row_size).all(axis=-1).sum(axis=0)
            if np.min(hits) >= _MIN_HITS:
                share = hits / n_draws
                mass = Mass(float(np.log(share).sum()), math.sqrt(np.sum((1 - share) / hits)))
            if mass.mcse < _TARGET_MCSE:
                break
        return mass

    return count


def _batched(
    prior: Conditional, way: Callable[..., Variable], steps: Sequence[Any]
) -> Callable[..., list[Array]]:
    batch = prior.placeholder((None,) * (len(prior.shape) + 1))
    if all(class_name(step) for step in steps):
        return prior.function([batch], way(steps, batch))
    # A user's transform need not broadcast.
    single = prior.placeholder((None,) * len(prior.shape))
    return prior.function([batch], vectorize_graph(way(steps, single), {single: batch}))
