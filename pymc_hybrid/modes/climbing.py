"""Local maximisation from many starts at once, and the curvature at a peak."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.modes.ellipsoid import Ellipsoid
from pymc_hybrid.modes.space import SearchSpace

# Of a forward difference, in deviations: it shows above single precision's rounding, or above the
# noise of an inner integral.
DIFFERENCE_STEP, NOISY_DIFFERENCE_STEP = 1e-3, 0.03
# With its curvature known, a climb from near a peak ends within so many steps.
N_POLISHING_STEPS = 30
# A scale may change 30-fold in each round, so this reaches any that differs from the first guess.
MAX_CURVATURE_ROUNDS = 5
# A unit step drops by half a nat, so a fold that changes by half as much hardly shapes it.
MAX_FOLD_CHANGE = 0.25

Evaluate = Callable[[Array, bool], Points]


class Climbs(NamedTuple):
    position: Array  # (n, d)
    log_density: Array
    covariance: Array  # (n, k, k): the inverse Hessian so far, along the given axes
    has_converged: Array
    was_stopped: Array

    def points(self, row: int) -> Points:
        return Points(self.position[[row]], self.log_density[[row]], None)


def climb(
    evaluate: Evaluate,
    starts: Array,
    axes: Array,
    max_steps: int,
    allowance: float = np.inf,
    stop: Callable[[Points], Array] | None = None,
    difference: float = DIFFERENCE_STEP,
) -> Climbs:
    """Maximise by BFGS with backtracking (Nocedal and Wright, 2006), all climbs in one batch.

    ``axes`` are (k, d) steps of about one deviation, which span the directions allowed. Where
    ``evaluate`` gives no gradient, it is taken by differences. ``stop`` ends climbs early.
    """
    n, k = len(starts), len(axes)
    position, value, slope = starts.copy(), np.full(n, -np.inf), np.zeros((n, k))
    covariance, step = np.tile(np.eye(k), (n, 1, 1)), np.zeros((n, k))
    # The first step is of one deviation at most, so that it stays in the basin of a narrow mode.
    radius, n_small, was_stopped = np.ones(n), np.zeros(n), np.zeros(n, dtype=bool)
    # It has converged when, twice running, a Newton step would be a few differences long.
    rows, min_gain = np.arange(n), 10 * difference**2
    for count in range(max_steps):
        if not 0 < len(rows) <= allowance:
            break
        trial = evaluate(position[rows] + step[rows] @ axes, True)
        allowance -= len(rows)
        promised = (slope[rows] * step[rows]).sum(axis=1)
        gain = trial.log_density - value[rows]
        is_better = gain > 1e-4 * promised
        # Backtrack to the top of the parabola through what is known.
        shrink = np.nan_to_num(promised / (promised - gain) / 2).clip(0.02, 0.5)[~is_better]
        step[rows[~is_better]] *= shrink[:, None]
        radius[rows[~is_better]] = np.linalg.norm(step[rows[~is_better]], axis=1)
        n_small[rows[~is_better]] += promised[~is_better] < min_gain

        moved, trial = rows[is_better], trial.take(is_better)
        position[moved], value[moved] = trial.position, trial.log_density
        if stop and len(moved):
            was_stopped[moved] = stop(trial)
            moved, trial = moved[~was_stopped[moved]], trial.take(~was_stopped[moved])
        if trial.gradient is None and (allowance := allowance - k * len(moved)) < 0:
            break
        if len(moved):
            # A scale that made a step backtrack was too large, and is too large for a difference.
            scales = np.sqrt(np.abs(covariance[moved].diagonal(axis1=1, axis2=2)))
            scales = scales.clip(0, np.maximum(radius[moved, None], scales / 30))
            new = _slopes(evaluate, trial, axes, difference * scales)
            is_linear = np.ones(len(moved), dtype=bool)
            if count:
                covariance[moved], is_linear = _update(
                    covariance[moved], step[moved], slope[moved], new
                )
                radius[moved] = 4 * np.maximum(
                    radius[moved] / 4, np.linalg.norm(step[moved], axis=1)
                )
            newton = np.einsum("nij,nj->ni", covariance[moved], new)
            is_small = ((newton * new).sum(axis=1) < 2 * min_gain) & ~is_linear
            n_small[moved] = np.where(is_small, n_small[moved] + 1, 0)
            length = np.linalg.norm(newton, axis=1)
            slope[moved], step[moved] = new, newton / np.maximum(length / radius[moved], 1)[:, None]
        rows = rows[(n_small[rows] < 2) & ~was_stopped[rows] & np.isfinite(value[rows])]
    return Climbs(position, value, covariance, (n_small >= 2) & np.isfinite(value), was_stopped)


def climb_in(
    space: SearchSpace,
    starts: Array,
    axes: Array,
    max_steps: int,
    allowance: float = np.inf,
    stop: Callable[[Points], Array] | None = None,
) -> Climbs:
    """Climb the integrand itself, with differences that suit its noise."""
    step = NOISY_DIFFERENCE_STEP if space.plain.is_reduced else DIFFERENCE_STEP
    return climb(space.evaluate, starts, axes, max_steps, allowance, stop, step)


def _slopes(evaluate: Evaluate, points: Points, axes: Array, steps: Array) -> Array:
    if points.gradient is not None:
        slopes = points.gradient @ axes.T
    else:
        shifted = points.position[:, None] + steps[..., None] * axes
        values = evaluate(shifted.reshape(-1, axes.shape[1]), False).log_density
        slopes = (values.reshape(steps.shape) - points.log_density[:, None]) / steps
    return np.where(np.isfinite(slopes), slopes, 0).clip(-1e100, 1e100)


def _update(covariance: Array, step: Array, old: Array, new: Array) -> tuple[Array, Array]:
    """Return the BFGS update, and where the step showed too little curvature to measure."""
    promised = (step * old).sum(axis=1)
    is_linear = (step * (old - new)).sum(axis=1) < 0.1 * promised
    # There the curvature is taken to be a tenth of what would have stopped the step.
    change = np.where(is_linear[:, None], 0.1 * old, old - new)
    scaled = step / (step * change).sum(axis=1, keepdims=True)
    pushed = np.einsum("nij,nj->ni", covariance, change)
    cross = scaled[:, :, None] * pushed[:, None]
    along = (pushed * change).sum(axis=1, keepdims=True) * scaled + step
    updated = covariance - cross - cross.swapaxes(1, 2) + scaled[:, :, None] * along[:, None]
    is_sound = np.isfinite(updated).all(axis=(1, 2))
    return np.where(is_sound[:, None, None], updated, covariance), is_linear


def continuous_axes(shape: Ellipsoid, held: Array) -> Array:
    """Unit steps of a normal of this shape, given the coordinates marked ``held``."""
    if not held.any():
        return shape.axes
    basis = np.linalg.qr(shape.axes[:, held], mode="complete")[0][:, held.sum() :]
    return np.where(held, 0, basis.T @ shape.axes)


def measure_curvature(space: SearchSpace, peak: Array, value: float, axes: Array) -> Array:
    """Return unit steps of the normal that matches the density one deviation from a peak.

    Steps of that length, unlike a true Hessian, also suit a kink, a flat top or a ring.
    """
    axes = _unit_steps(space.evaluate, space.torus.angles, peak, value, axes)
    if np.ptp(space.log_share(peak + np.vstack([axes, -axes]))) < MAX_FOLD_CHANGE:
        return axes

    # The edge of a fold is steep on one side only, and would make the mode seem far too narrow.
    def unfolded(position: Array, gradient: bool) -> Points:
        return Points(position, space.unfolded(position), None)

    return _unit_steps(unfolded, space.torus.angles, peak, space.unfolded(peak[None])[0], axes)


def _unit_steps(evaluate: Evaluate, angles: Array, peak: Array, value: float, axes: Array) -> Array:
    for _ in range(MAX_CURVATURE_ROUNDS):
        curvatures, directions = np.linalg.eigh(_secant_hessian(evaluate, peak, value, axes))
        curvatures = np.abs(curvatures).clip(1 / 25, 1e3)
        axes = (directions / np.sqrt(curvatures)).T @ axes
        # No angle is spread more widely than over its circle.
        reach = np.abs(axes[:, angles]).max(axis=1, initial=0)
        axes = axes / np.maximum(reach / 2, 1)[:, None]
        if (((curvatures > 1 / 3) | (reach > 2)) & (curvatures < 3)).all():
            break
    return axes


def _secant_hessian(evaluate: Evaluate, peak: Array, value: float, axes: Array) -> Array:
    k = len(axes)
    ends = evaluate(np.vstack([peak + axes, peak - axes]), True)
    drops = 2 * value - ends.log_density[:k] - ends.log_density[k:]
    if ends.gradient is not None:
        hessian = (ends.gradient[k:] - ends.gradient[:k]) @ axes.T / 2
    else:
        hessian, (i, j) = np.zeros((k, k)), np.triu_indices(k, 1)
        # Pairs cost k², so they wait until the scales are about right.
        if k > 1 and np.abs(drops).max() < 30:
            plus, minus = (axes[i] + axes[j]) / 2, (axes[i] - axes[j]) / 2
            corners = evaluate(peak + np.vstack([minus, -minus, plus, -plus]), False).log_density
            hessian[i, j] = 2 * np.array([1, 1, -1, -1]) @ corners.reshape(4, -1)
    hessian = np.nan_to_num(hessian + hessian.T, nan=0, posinf=0, neginf=0) / 2
    # A step that crosses a wall was too long. Only values show a step that has left the mode.
    drops = np.where(np.isfinite(drops), drops, 16)
    is_plain = np.abs(hessian.diagonal()) > drops / 4
    np.fill_diagonal(hessian, np.where(is_plain, hessian.diagonal(), drops))
    return hessian


def normal_at(space: SearchSpace, peak: Array, axes: Array) -> Ellipsoid:
    """The shape with these unit steps, and one cell's width along each discrete coordinate."""
    discrete = space.plain.discrete
    covariance = axes.T @ axes + np.diag(discrete / 6 + 1e-200)
    return Ellipsoid.around(space.torus, np.where(discrete, np.rint(peak), peak), covariance)
