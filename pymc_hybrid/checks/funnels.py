"""Estimate the mass in the necks of funnels that the draws did not enter.

NUTS can shun a tenth of a centred hierarchy's posterior without a single divergence. The draws then
look sound, and so does a q fitted to them. But the density itself can be asked: moving a scale
parameter alone changes only the prior's gradient, which points at the prior's mean.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_hybrid.checks.state import Diagnosis, Fault, State
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.sampling.importance import ImportanceSampler
from pymc_hybrid.sampling.integrand import Integrand
from pymc_hybrid.sampling.rejuvenation import Seeds
from pymc_hybrid.sampling.sample import keep_sound_gradients
from pymc_hybrid.transport.base import log_ratio
from pymc_hybrid.transport.non_centring import ROUNDING, Funnel, are_independent, fit_non_centrings

# Screening costs draws × d for each column.
MAX_SCREENED = 256
# A neck is studied on this share of the draws, the nearest: enough to be well sampled.
NEAR_SHARE = 0.2
N_PILOTS = 6
# Before an open neck the scale's density is nearly flat, so the draws reach down to under half of
# its median.
MIN_LOG_SCALE_RANGE = 0.7
# Fitting a neck costs the cube of its columns: about a second for this many.
MAX_COLUMNS = 500
# A true identity leaves less than this share unexplained, and a false one ten times more.
TOLERANCE = 0.01
# An effect moves the gradients of its mean and scale alone, and so in fewer directions than this.
MIN_DIRECTIONS = 2.5
# A candidate costs a few hundred evaluations, so stop after this many in a row that hold no mass.
MAX_EMPTY_CANDIDATES = 4
# The draws that are copied into a neck, and to how many depths: a rough mass is enough.
N_COPIES, N_DEPTHS = 32, 4
# A copy that outweighs its original by more than this does not decide alone.
MAX_LOG_WEIGHT = 1.0
# A curved neck is extrapolated from the draws between these shares, which reach it and are enough.
INNER_SHARE, OUTER_SHARE = 0.005, 0.1
# There the mass below a scale s grows like s if the neck is open, and like s⁴ or more if not.
MAX_OPEN_POWER = 3.0
# Less missing mass than this is put in the error. Its estimate can be three times too low.
MAX_MISSING_MASS = 0.01
# Where the posterior is 600 times q, a few thousand points of q may all miss its mass. Five
# standard deviations of the log ratio are added, for a q that is rough everywhere.
UNREACHED_LOG_RATIO = 6.4
# The transforms under which a coordinate's far tail is the log of a distance from a bound.
LOGARITHMIC = ("log", "logodds")
# So far beyond the draws, a prior's precision is 1e14 times theirs, and rounding swamps all else.
COMPUTABLE_DEPTH = 16.0
# A tail that seems not to fall at all has no sum, and this ratio is enough to flag it.
MAX_TAIL_RATIO = 0.8


class NeckShape(NamedTuple):
    funnel: Funnel
    is_curved: bool  # The parent is surely a scale, but the axis may not be the straight one.


def find_scale_parents(points: Points, autocorrelation_time: float) -> Iterator[tuple[int, float]]:
    """Yield columns along which other columns' gradients grow, and the direction of the growth."""
    position, _, gradient = points
    assert gradient is not None
    # A scale that nears a neck has a long tail towards it.
    low, middle, high = np.quantile(position[:: len(position) // 400 + 1], [0.02, 0.5, 0.98], 0)
    columns = np.argsort(-np.nan_to_num(np.abs(high + low - 2 * middle) / (high - low)))
    columns = columns[:MAX_SCREENED]
    size = np.abs(gradient)
    size = np.log(size + 0.3 * size.mean(axis=0))  # Zero crossings would add only noise.
    correlation = _standardise(position[:, columns]).T @ _standardise(size) / len(position)
    correlation[np.arange(len(columns)), columns] = 0
    # Four standard errors, and no less than a true neck's weakest children show.
    correlation[
        np.abs(correlation) < max(4 * np.sqrt(autocorrelation_time / len(position)), 0.1)
    ] = 0
    strength = (correlation * np.abs(correlation)).sum(axis=1)
    for row in np.argsort(-np.abs(strength)):
        if strength[row]:
            yield int(columns[row]), float(np.sign(strength[row]))


def fit_shape(
    integrand: Integrand, points: Points, parent: int, side: float, budget: int
) -> NeckShape | None:
    """Return the neck at one side of a parent, given the draws in order of nearness to it."""
    values, spread = points.position[:, parent], points.position.std(axis=0)
    origin, step = float(np.median(values)), side * spread[parent] / 4
    is_other = np.arange(len(spread)) != parent

    def step_in(start: Points) -> tuple[Points, Array]:
        moved = integrand.evaluate(shift(start.position, parent, step), gradient=True)
        return moved, moved.gradient - start.gradient  # type: ignore[operator]

    if (budget := budget - 2 * N_PILOTS) < 0:
        return None
    moved, first = step_in(nearest(points, N_PILOTS))
    first, second = first * spread * is_other, step_in(moved)[1] * spread * is_other
    ratio = (first * second).sum() / (first * first).sum()
    # A normal prior's gradient grows at one rate everywhere. Others, like Student's, do not; their
    # parent is taken for a log scale.
    is_steady = np.linalg.norm(second - ratio * first) < TOLERANCE * np.linalg.norm(second)
    rate = float(np.log(ratio) / step) if is_steady else 2 * side
    if not (np.isfinite(ratio) and rate / 2 * (values[0] - origin) > MIN_LOG_SCALE_RANGE):
        return None

    largest = np.abs(first).max(axis=0)
    columns = np.flatnonzero(largest > ROUNDING**2 * largest.max())
    n_points = min(2 * len(columns) + 32, len(values))
    # An effect can pass for the scale of its own scale parameter.
    if len(columns) == 1 and not is_steady:
        return None
    if len(columns) > MAX_COLUMNS or not len(columns) + 8 < n_points <= budget:
        return None
    start = nearest(points, n_points)
    change, depth = step_in(start)[1], start.position[:, parent] - origin
    axes = _span(change[:, columns], columns, spread)
    if not len(axes):  # The pilots saw only rounding errors.
        return None
    centre = start.position.mean(axis=0)
    along, gradient = (start.position - centre) @ axes.T, change * spread**2 @ axes.T

    identity = _fit_scaling_identity(along, gradient, change[:, parent], depth)
    gradient = gradient / (np.exp(rate * depth) * np.expm1(rate * step))[:, None]
    roots, axis, is_linear = _fit_linear_score(along, gradient)
    if identity and not is_linear:
        rate, axis = identity
        near = nearest(points, int(NEAR_SHARE * len(values)))
        assert near.gradient is not None
        scale = np.exp(-rate / 2 * (near.position[:, [parent]] - origin))
        # The prior is not normal, so its Fisher information stands in for a precision.
        scores = near.gradient * spread**2 @ axes.T * scale
        roots = np.linalg.cholesky(scores.T @ scores / len(scores)).T
    growth = _growth_of_scores(change[:, columns] * spread[columns], side * depth)
    if not (is_steady or is_linear or identity):
        rate = 2 * side * growth
    # The identity also holds, with a rate of 0, for a parent that is no scale.
    if not len(roots) or rate / 2 * (values[0] - origin) <= MIN_LOG_SCALE_RANGE / 10:
        return None
    funnel = Funnel(parent, rate, origin, roots @ axes, roots @ (axes @ centre + axis))
    return NeckShape(funnel, is_curved=bool(not is_linear and (growth or not identity)))


def _growth_of_scores(scores: Array, depth: Array) -> float:
    """Return the rate at which many effects' scores grow with the depth, or 0 if they do not.

    Under a prior of any shape, they grow as one over its scale.
    """
    sizes = np.linalg.norm(scores, axis=1)
    correlation = np.mean(_standardise(depth) * _standardise(np.log(sizes)))
    # The participation ratio, which is the number of directions if all are equally common.
    n_directions = len(scores) ** 2 / np.sum((scores @ scores.T / np.outer(sizes, sizes)) ** 2)
    three_errors = 3 * np.sqrt(abs(1 - correlation**2) / len(scores))
    if not (correlation > three_errors and n_directions > MIN_DIRECTIONS):
        return 0.0
    return float(correlation * np.log(sizes).std() / depth.std())


def nearest(points: Points, count: int) -> Points:
    """Return evenly spread points among the first, which are nearest the neck."""
    size = min(max(NEAR_SHARE * len(points.position), 2 * count), len(points.position))
    return points.take(((np.arange(count) + 0.5) * size / count).astype(int))


def shift(position: Array, column: int, distance: float) -> Array:
    shifted = position.copy()
    shifted[:, column] += distance
    return shifted


def _standardise(values: Array) -> Array:
    return np.nan_to_num((values - values.mean(axis=0)) / values.std(axis=0))


def _span(gradient: Array, columns: Array, spread: Array) -> Array:
    """Return the combinations of coordinates that the gradients span, as (axis, d)."""
    _, sizes, found = np.linalg.svd(gradient * spread[columns], full_matrices=False)
    found = found[sizes > ROUNDING * sizes[0]]
    axes = np.zeros((len(found), len(spread)))
    axes[:, columns] = found / spread[columns]
    return axes


def _fit_linear_score(along: Array, gradient: Array) -> tuple[Array, Array, bool]:
    """Fit gradient = −RᵀR (along − axis). Return R, the axis, and whether that is exact."""
    mean = gradient.mean(axis=0)
    precision = -np.linalg.lstsq(along, gradient)[0]
    values, vectors = np.linalg.eigh((precision + precision.T) / 2)
    # The true matrix is symmetric, so its asymmetry measures the noise along each vector.
    noise = np.linalg.norm((precision - precision.T) @ vectors, axis=0) / 2
    is_resolved = values > np.maximum(noise, ROUNDING**2 * np.abs(values).max())
    values, vectors = values[is_resolved], vectors[:, is_resolved]
    is_exact = np.linalg.norm(gradient - mean + along @ precision) < TOLERANCE * np.linalg.norm(
        gradient
    )
    return (vectors * np.sqrt(values)).T, vectors @ (mean @ vectors / values), bool(is_exact)


def _fit_scaling_identity(
    along: Array, gradient: Array, on_parent: Array, depth: Array
) -> tuple[float, Array] | None:
    """Return the rate and the axis, if on_parent = rate / 2 × (along − axis) · gradient.

    That holds for every location-scale prior, up to a smooth term from the scale's own prior.
    """
    smooth = np.vander(_standardise(depth), 4)
    design = np.column_stack([(along * gradient).sum(axis=1), -gradient, smooth])
    terms = np.linalg.lstsq(design, on_parent)[0]
    rough = on_parent - smooth @ np.linalg.lstsq(smooth, on_parent)[0]
    if np.linalg.norm(on_parent - design @ terms) < TOLERANCE * np.linalg.norm(rough):
        return 2 * float(terms[0]), terms[1 : 1 + along.shape[1]] / terms[0]
    return None


class Neck(NamedTuple):
    """Points in a funnel beyond every draw, and the posterior mass that each stands for."""

    funnel: Funnel
    is_curved: bool  # Then the points may stray from it, and their mass be too low.
    points: Points
    mass: Array


def check_funnels(state: State, rng: np.random.Generator) -> Iterator[Diagnosis]:
    """Have the proposal non-centre, and the chains enter, the necks that the draws missed."""
    points = keep_sound_gradients(state.sample.points)
    if points.gradient is None or len(points.position) < N_COPIES / NEAR_SHARE:
        return
    necks = list(_find_necks(state, points))
    missed = sorted((n for n in necks if _is_missed(n, state)), key=lambda n: -n.mass.sum())
    # Local scales can have a neck each, too small to matter alone.
    if sum(neck.mass.sum() for neck in missed) < state.settings.negligible_mass:
        missed = []
    curved = [neck.funnel for neck in necks if neck.is_curved]
    yield Diagnosis(follow_up=partial(_check_reached, missed, curved))
    if missed:
        funnels = [missed[0].funnel]
        for neck in missed[1:]:
            if are_independent([*funnels, neck.funnel]):
                funnels.append(neck.funnel)
        position = np.vstack([neck.points.position for neck in missed])
        yield Diagnosis(
            Fault.INCOMPLETE,
            f"stop short of a funnel's neck in '{state.integrand.name(funnels[0].parent)}'",
            Seeds(position, np.concatenate([neck.mass for neck in missed])),
            fit_non_centrings(points, funnels),
        )


def _is_missed(neck: Neck, state: State) -> bool:
    # The mass beyond n independent draws exceeds 5 / n less than one time in 100.
    return bool(neck.mass.sum() > 5 / len(state.sample))


def _find_necks(state: State, points: Points) -> Iterator[Neck]:
    integrand = state.integrand
    # A tight budget must go mostly to the estimate itself.
    reserve = integrand.remaining * 3 // 4 + N_COPIES * N_DEPTHS
    n_missed = n_empty = 0
    for parent, side in find_scale_parents(points, state.sample.autocorrelation_time):
        nearest_first = points.take(np.argsort(-side * points.position[:, parent]))
        n_empty += 1
        # A parent that is no scale at all can leave the fits singular.
        with suppress(np.linalg.LinAlgError):
            budget = integrand.remaining - reserve
            if shape := fit_shape(integrand, nearest_first, parent, side, budget):
                neck = Neck(*shape, *_weigh_neck(integrand, nearest_first, shape.funnel))
                if _is_missed(neck, state):
                    n_missed, n_empty = n_missed + 1, 0
                yield neck
        if n_empty > MAX_EMPTY_CANDIDATES + n_missed:
            break


def _check_reached(
    missed: list[Neck], curved: list[Funnel], state: State, rng: np.random.Generator
) -> Iterator[Diagnosis]:
    """Find the mass that the final proposal and draws still leave out of each funnel."""
    missing = {funnel.parent: _extrapolate(funnel, state.sample.points) for funnel in curved}
    missing = {key: mass for key, mass in missing.items() if mass > state.settings.negligible_mass}
    for funnel, _, points, mass in missed:
        at_draws = log_ratio(state.transport, state.sample.held_out)
        level = (
            np.median(at_draws)
            + UNREACHED_LOG_RATIO
            + 2.5 * np.ptp(np.quantile(at_draws, [0.16, 0.84]))
        )
        unreached = float(mass[log_ratio(state.transport, points) > level].sum())
        missing[funnel.parent] = max(unreached, missing.get(funnel.parent, 0.0))
    for parent, total in missing.items():
        name = state.integrand.name(parent)
        yield _left_out(name, total, "integrate them out")


def check_rounded_necks(sampler: ImportanceSampler) -> Iterator[Diagnosis]:
    """Find the mass of necks that are too narrow for floating point, on any route.

    Once the data cannot tell a scale from zero, its posterior follows its prior. That is mostly a
    power of the scale, so equal stretches of its log hold a geometric series of masses.
    """
    integrand, head = sampler.integrand, sampler.sample.head
    problem, weights = integrand.problem, softmax(head.log_weight.ravel())
    for k in np.flatnonzero(np.isin(problem.transforms, LOGARITHMIC)[integrand.columns]):
        drawn, points = problem.draws[..., integrand.columns[k]], head.points[:, k]
        for depths in np.nan_to_num([drawn.min() - points, points - drawn.max()]):
            is_deep = depths.max() >= COMPUTABLE_DEPTH / 2
            if is_deep and (missing := _tail_shortfall(depths, weights)) > 0:
                remedy = "give it a prior with less mass so near its bound"
                yield _left_out(integrand.name(k), missing, remedy)


def _tail_shortfall(depths: Array, weights: Array) -> float:
    """The mass that the series puts past the computable depth, less what was found there."""
    edges = np.linspace(0, COMPUTABLE_DEPTH, 5)
    _, *quarters, beyond = np.bincount(edges.searchsorted(depths), weights, len(edges) + 1)
    # Mass that rises with the depth is no tail, but a mode that the draws missed.
    if not max(quarters) < 2 * quarters[0]:
        return 0.0
    near, deep = sum(quarters[:2]), sum(quarters[2:])
    ratio = min(deep / near, MAX_TAIL_RATIO)
    return float(deep * ratio / (1 - ratio) - beyond)


def _left_out(name: str, mass: float, other_remedy: str) -> Diagnosis:
    warning = Finding.warning(
        "funnel-out-of-reach",
        f"A funnel's neck in '{name}' is out of reach, so the estimate is too low, perhaps by "
        f"{np.log1p(mass):.2f} or more. Write the effects that it scales in non-centred "
        f"form, or {other_remedy}.",
    )
    finding = warning if mass > MAX_MISSING_MASS else None
    return Diagnosis(cause=f"leave out mass in '{name}'", missing_mass=mass, finding=finding)


def _weigh_neck(integrand: Integrand, points: Points, funnel: Funnel) -> tuple[Points, Array]:
    """Importance-weigh copies of the nearest draws, laid end to end beyond the last one."""
    (non_centring,) = fit_non_centrings(points, [funnel])
    values = points.position[:, funnel.parent]
    width = values[0] - values[int(NEAR_SHARE * len(values))]
    near = non_centring.forward(nearest(points, N_COPIES)._replace(gradient=None))
    depths = width * np.arange(1, N_DEPTHS + 1)
    copies = [shift(near.position, funnel.parent, depth) for depth in depths]
    position, log_jacobian = non_centring.inverse(np.vstack(copies))
    deeper = integrand.evaluate(position)
    log_weight = deeper.log_density + log_jacobian - np.tile(near.log_density, N_DEPTHS)
    weight = np.nan_to_num(np.exp(np.minimum(log_weight, MAX_LOG_WEIGHT)))
    return deeper, weight * NEAR_SHARE / N_COPIES


def _extrapolate(funnel: Funnel, points: Points) -> float:
    """Return the mass beyond the draws, if that below a scale s goes on as a power of s.

    The power is the mean gradient in log s, which stays true where draws are too scarce.
    """
    assert points.gradient is not None
    log_scale = -funnel.rate / 2 * points.position[:, funnel.parent]
    inner, outer = np.quantile(log_scale, [INNER_SHARE, OUTER_SHARE])
    slopes = -2 / funnel.rate * points.gradient[log_scale <= outer, funnel.parent]
    if not ((power := np.nanmean(slopes)) < MAX_OPEN_POWER and inner < outer):
        return 0.0
    # The mean is noisy, and one that is too high by chance would hide the mass.
    least = power - 2 * np.nanstd(slopes) / np.sqrt(len(np.unique(slopes)))
    share_between = -np.expm1(max(least, 1.0) * (inner - outer))
    return float((OUTER_SHARE - INNER_SHARE) / share_between - OUTER_SHARE)
