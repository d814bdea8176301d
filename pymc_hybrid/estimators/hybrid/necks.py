"""Find the necks of funnels that the draws did not enter, and sound how much mass they hold.

NUTS can shun a tenth of a centred hierarchy's posterior without a single divergence. The draws then
look sound, and so does a q fitted to them. But the density itself can be asked: moving a scale
parameter alone changes the gradient by the prior's force, which points at the neck's axis.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_hybrid.estimators.hybrid.sample import Sample
from pymc_hybrid.estimators.hybrid.space import Space
from pymc_hybrid.estimators.hybrid.vetting import MIN_OPEN_MASS, unreached_level
from pymc_hybrid.partition.maps.neck import (
    MIN_RELATIVE_FORCE,
    Neck,
    Widening,
    are_independent,
    fit_offsets,
    fit_widenings,
)
from pymc_hybrid.partition.proposal import Proposal
from pymc_hybrid.problem import Array
from pymc_hybrid.target import Points

# Screening costs draws × d for each column.
MAX_SCREENED = 256
# A sounding costs a few hundred evaluations, so stop after this many vain candidates in a row.
MAX_DUDS = 4
# The draws nearest a neck are copied ever deeper into it. This share is enough to be well sampled.
MOUTH_SHARE = 0.2
N_PILOTS, N_SOUNDINGS, N_DEPTHS = 6, 32, 4
# Before an open neck the scale's density is nearly flat, so the draws reach down to under half of
# its median.
MIN_LOG_SCALE_RANGE = 0.7
# Fitting a neck costs the cube of its columns: about a second for this many.
MAX_COLUMNS = 500
# A copy that outweighs its original by more than this does not decide alone.
MAX_LOG_WEIGHT = 1.0


class Sounding(NamedTuple):
    """Points in a neck beyond every draw, and the posterior mass that each stands for."""

    neck: Neck
    points: Points
    mass: Array


def find_open_necks(space: Space, sample: Sample) -> list[Sounding]:
    """Return the necks that hold more than chance would leave beyond the draws, fullest first."""
    points = space.keep_sound_gradients(sample.points)
    if points.gradient is None or len(points.position) < N_SOUNDINGS / MOUTH_SHARE:
        return []
    # A tight budget must go mostly to the estimate itself.
    reserve, soundings, n_duds = space.remaining * 3 // 4, [], 0
    for parent, side in _find_scale_parents(points, sample.redundancy):
        nearest_first = points.take(np.argsort(-side * points.position[:, parent]))
        n_duds += 1
        # A parent that is no scale at all can leave the fits singular.
        with suppress(np.linalg.LinAlgError):
            neck = _fit_neck(space, nearest_first, parent, side, reserve)
            sounding = neck and _sound(space, nearest_first, neck)
            # The mass beyond n independent draws exceeds 5 / n less than one time in 100.
            if sounding and sounding.mass.sum() > 5 / len(sample):
                soundings.append(sounding)
                n_duds = 0
        if n_duds > MAX_DUDS + len(soundings):
            break
    # Local scales can have a neck each, too small to matter alone.
    is_open = sum(sounding.mass.sum() for sounding in soundings) > MIN_OPEN_MASS
    return sorted(soundings, key=lambda sounding: -sounding.mass.sum()) if is_open else []


def widen(space: Space, sample: Sample, soundings: list[Sounding]) -> list[Widening]:
    """Return maps for as many of the necks as can be widened together."""
    necks: list[Neck] = []
    for sounding in soundings:
        if not necks or are_independent([*necks, sounding.neck]):
            necks.append(sounding.neck)
    return fit_widenings(space.keep_sound_gradients(sample.points), necks) if necks else []


def measure_unreached(sounding: Sounding, proposal: Proposal, at_draws: Array) -> float:
    """Return the mass in a neck that q does not reach, and that the estimate so leaves out."""
    is_unreached = proposal.log_ratio(sounding.points) > unreached_level(at_draws)
    return float(sounding.mass[is_unreached].sum())


def _find_scale_parents(points: Points, redundancy: float) -> Iterator[tuple[int, float]]:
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
    correlation[np.abs(correlation) < max(4 * np.sqrt(redundancy / len(position)), 0.1)] = 0
    strength = (correlation * np.abs(correlation)).sum(axis=1)
    for row in np.argsort(-np.abs(strength)):
        if strength[row]:
            yield int(columns[row]), float(np.sign(strength[row]))


def _standardise(values: Array) -> Array:
    return np.nan_to_num((values - values.mean(axis=0)) / values.std(axis=0))


def _fit_neck(space: Space, points: Points, parent: int, side: float, reserve: int) -> Neck | None:
    """Return the neck at one side of a parent, given the draws in order of nearness to it."""
    values, spread = points.position[:, parent], points.position.std(axis=0)
    origin, step = float(np.median(values)), side * spread[parent] / 4

    def change_in_gradient(start: Points) -> tuple[Points, Array]:
        moved = space.evaluate(_shift(start.position, parent, step), gradient=True)
        change = moved.gradient - start.gradient  # type: ignore[operator]
        change[:, parent] = 0
        return moved, change

    if space.remaining - 2 * N_PILOTS < reserve:
        return None
    moved, first = change_in_gradient(_at_mouth(points, N_PILOTS))
    first, second = first * spread, change_in_gradient(moved)[1] * spread
    growth = (first * second).sum(axis=1, keepdims=True) / (first * first).sum(axis=1)[:, None]
    # A normal prior's force keeps its direction, and tells the rate. Others, like Student's, do
    # not; their parent is taken for a log scale.
    keeps_direction = np.linalg.norm(second - growth * first) < 0.01 * np.linalg.norm(second)
    rate = float(np.log(np.median(growth)) / step) if keeps_direction else 2 * side
    if not (np.isfinite(growth).all() and rate / 2 * (values[0] - origin) > MIN_LOG_SCALE_RANGE):
        return None

    largest = np.abs(first).max(axis=0)
    columns = np.flatnonzero(largest > MIN_RELATIVE_FORCE**2 * largest.max())
    n_points = min(2 * len(columns) + 32, len(values))
    # An effect can pass for the scale of its own scale parameter.
    if len(columns) == 1 and not keeps_direction:
        return None
    affordable = space.remaining - reserve - N_SOUNDINGS * N_DEPTHS
    if len(columns) > MAX_COLUMNS or not len(columns) + 1 < n_points <= affordable:
        return None
    start = _at_mouth(points, n_points)
    precision = np.exp(rate * (start.position[:, [parent]] - origin))
    force = change_in_gradient(start)[1][:, columns] / (precision * np.expm1(rate * step))
    weights, constant = fit_offsets(start.position, force, columns)
    return Neck(parent, rate, origin, weights, constant) if len(weights) else None


def _sound(space: Space, points: Points, neck: Neck) -> Sounding:
    """Weigh copies of the neck's mouth, laid end to end beyond the last draw."""
    (widening,) = fit_widenings(points, [neck])
    values = points.position[:, neck.parent]
    width = values[0] - values[int(MOUTH_SHARE * len(values))]
    mouth = widening.forward(_at_mouth(points, N_SOUNDINGS)._replace(gradient=None))
    copies = [_shift(mouth.position, neck.parent, (k + 1) * width) for k in range(N_DEPTHS)]
    position, log_jacobian = widening.inverse(np.vstack(copies))
    deeper = space.evaluate(position)
    log_weight = deeper.log_density + log_jacobian - np.tile(mouth.log_density, N_DEPTHS)
    weight = np.nan_to_num(np.exp(np.minimum(log_weight, MAX_LOG_WEIGHT)))
    return Sounding(neck, deeper, weight * MOUTH_SHARE / N_SOUNDINGS)


def _at_mouth(points: Points, count: int) -> Points:
    """Return evenly spread points of the mouth, which is widened if it has too few."""
    size = min(max(MOUTH_SHARE * len(points.position), 2 * count), len(points.position))
    return points.take(((np.arange(count) + 0.5) * size / count).astype(int))


def _shift(position: Array, column: int, distance: float) -> Array:
    shifted = position.copy()
    shifted[:, column] += distance
    return shifted
