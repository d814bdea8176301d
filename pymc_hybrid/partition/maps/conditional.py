"""Let the centre and scale of most coordinates vary with a few others, their parents.

This undoes funnels (a scale parameter sets the others' spread) and bananas (a curved ridge). The
fit is maximum likelihood with Stein's identities as control variates: gradients remove its noise
entirely when the children are normal given their parents, and do no harm when they are not.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, ndtri

from pymc_hybrid.partition.maps.base import prior_variance, replace_columns, select_columns
from pymc_hybrid.problem import Array
from pymc_hybrid.target import Points

# The fit costs the square of the number of parents; later passes can add more.
MAX_PARENTS = 6
# Screening costs n × d for each candidate parent.
MAX_CANDIDATES = 128
# A parent that explains under this share of what the best one does is not worth its terms.
MIN_GAIN_SHARE = 0.03
# Far outside the draws a straight log scale would overflow.
MAX_LOG_SCALE = 30.0


class _Curves:
    """Cubic splines of one parent, straight beyond the draws, orthonormal and smoothest first."""

    def __init__(self, values: Array, n_knots: int, rounded: bool) -> None:
        self._rounded = rounded
        values = np.round(values) if rounded else values
        levels = np.r_[0, ndtr(np.linspace(-2.1, 2.1, n_knots - 2)), 1]
        knots = np.unique(np.quantile(values, levels, method="nearest"))
        self._range = knots[0], knots[-1]
        powers = np.linspace(-1, 1, len(knots))[:, None] ** np.arange(2, len(knots))
        heights = np.column_stack([np.ones(len(knots)), knots, powers])
        triangle = np.linalg.qr(CubicSpline(knots, heights)(values), mode="r")
        heights = heights @ np.linalg.pinv(triangle) * np.sqrt(len(values))
        self._spline = CubicSpline(knots, heights[:, 1:])
        self.size = len(knots) - 1

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """Return the curves and their slopes, each of shape (n, size)."""
        values = np.round(values) if self._rounded else values
        inside = np.clip(values, *self._range)
        slopes = self._spline(inside, 1)
        return self._spline(inside) + (values - inside)[:, None] * slopes, slopes


@dataclass(frozen=True, eq=False)
class Conditional:
    """child → (child − centre(parents)) / scale(parents), with additive centre and log scale."""

    parents: Array
    children: Array
    curves: list[_Curves]
    centre: Array  # (term, child)
    log_scale: Array  # (term, child)

    def forward(self, points: Points) -> Points:
        design, slopes = _evaluate(self.curves, points.position[:, self.parents])
        children = select_columns(points, self.children)
        log_scale = _bounded(design @ self.log_scale)
        scale = np.exp(log_scale)
        offset = children.position - design @ self.centre
        gradient = None
        if points.gradient is not None and children.gradient is not None:
            gradient = replace_columns(points.gradient, self.children, children.gradient * scale)
            pull = children.gradient @ self.centre.T
            pull += (children.gradient * offset + 1) @ self.log_scale.T
            starts = np.cumsum([0] + [curve.size for curve in self.curves[:-1]])
            gradient[:, self.parents] += np.add.reduceat(pull[:, 1:] * slopes, starts, axis=1)
        position = replace_columns(points.position, self.children, offset / scale)
        return Points(position, points.log_density + log_scale.sum(axis=1), gradient)

    def inverse(self, position: Array) -> tuple[Array, Array]:
        design, _ = _evaluate(self.curves, position[:, self.parents])
        log_scale = _bounded(design @ self.log_scale)
        children = position.take(self.children, axis=1) * np.exp(log_scale) + design @ self.centre
        return replace_columns(position, self.children, children), log_scale.sum(axis=1)


def fit_conditional(
    points: Points,
    parents: Array,
    children: Array,
    redundancy: float,
    *,
    straight: bool = False,
    rounded: bool = False,
) -> Conditional:
    """Fit the children's centres and scales.

    ``straight`` allows only a linear centre; ``rounded`` is for parents that are discrete.
    """
    # Each knot needs dozens of draws, and many parents need fewer knots to stay quick.
    affordable = len(points.position) // (30 * len(parents))
    n_knots = 2 if straight else int(np.clip(affordable, 2, 9 if len(parents) <= 3 else 6))
    curves = [_Curves(points.position[:, parent], n_knots, rounded) for parent in parents]
    design, _ = _evaluate(curves, points.position[:, parents])
    position, _, gradient = select_columns(points, children)

    centres, scales = (_Regression(design, len(children), redundancy) for _ in range(2))
    centres.coefficients[0] = position.mean(axis=0)
    scales.coefficients[0] = np.log(position.std(axis=0) + 1e-12)
    offset = position - centres.coefficients[0]
    precision = np.broadcast_to(np.exp(-2 * scales.coefficients[0]), offset.shape)
    for iteration in range(1 if straight else 4):
        # Shrinkage needs a first fit to tell signal from noise.
        shrink = straight or iteration == 2
        score = offset * precision
        if gradient is not None:
            score = _remove_noise(score, gradient, 1 / precision)
        centres.step(score, precision, shrink=shrink)
        offset = position - design @ centres.coefficients
        if straight:
            break
        squares = offset * offset * precision
        if iteration == 0:
            spread = squares.mean(axis=0) + 1e-12
            scales.coefficients[0] += np.log(spread) / 2
            squares /= spread
        score = squares - 1
        if gradient is not None:
            score = _remove_noise(score, gradient * offset + 1)
        # The true curvature is 2 × squares; leaning it towards its mean keeps steps short.
        scales.step(score, 1.7 * squares + 0.3, shrink=shrink)
        precision = np.exp(-2 * _bounded(design @ scales.coefficients))
    return Conditional(parents, children, curves, centres.coefficients, scales.coefficients)


def choose_parents(white: Points, redundancy: float) -> Array:
    """Return the columns on which the others' centres and scales depend most, best first."""
    position, _, gradient = white
    n_points, dimension = position.shape
    spread = np.sqrt((position**2).mean(axis=0)) + 1e-12
    of_centre = position / spread
    of_scale = of_centre**2 - 1
    candidates = _screen_parents(white)
    ranks = position[:, candidates].argsort(axis=0).argsort(axis=0)
    linear = ndtri((np.arange(n_points) + 0.5) / n_points)[ranks]
    bend = linear**2 - 1
    own = of_centre[:, candidates]
    bend -= own * (own * bend).mean(axis=0)
    bend /= bend.std(axis=0)
    if gradient is not None:
        of_centre = _remove_noise(of_centre, gradient * spread)
        of_scale = _remove_noise(of_scale, gradient * position + 1)

    def explained(response: Array, feature: Array) -> Array:
        """Return squared regression slopes, less the noise in them, as (child, candidate)."""
        response = response - response.mean(axis=0)
        slopes = response.T @ feature / n_points
        return slopes**2 - redundancy * (response**2).T @ feature**2 / n_points**2

    # What each dependence would add to the mean log density, in nats.
    gain = -np.log1p(-np.clip(explained(of_centre, bend), -0.9, 0.99)) / 2
    gain += (explained(of_scale, linear) + explained(of_scale, bend)) / 4
    gain[candidates, np.arange(len(candidates))] = 0
    parents: list[int] = []
    threshold = max(MIN_GAIN_SHARE * gain.sum(axis=0).max(), 1e-5)
    while len(parents) < min(MAX_PARENTS, dimension // 2):
        totals = gain.sum(axis=0)
        best = totals.argmax()
        # Three standard errors of a total that is pure noise; its terms below zero measure that.
        noise = 3 * np.sqrt(4 * (np.minimum(gain[:, best], 0) ** 2).sum())
        if totals[best] < max(threshold, noise):
            break
        parents.append(candidates[best])
        gain[candidates[best]], gain[:, best] = 0, 0
    return np.array(parents, dtype=int)


def find_breathing_axes(points: Points, parent: int, children: Array) -> Array:
    """Return the axes along which the children's covariance changes most with the parent."""
    position, _, gradient = select_columns(points, children)
    weight = points.position[:, parent] - points.position[:, parent].mean()
    response = position if gradient is None else position + gradient
    change = (response * weight[:, None]).T @ position
    return np.linalg.eigh(change + change.T)[1]


def _screen_parents(white: Points) -> Array:
    position, _, gradient = white
    if position.shape[1] <= MAX_CANDIDATES:
        return np.arange(position.shape[1])
    # A parent of many sets their total spread, and its gradient strays far from a normal's.
    radius = (position**2).sum(axis=1)
    signs = [np.abs((radius - radius.mean()) @ position)]
    if gradient is not None:
        signs.append((gradient + position).var(axis=0))
    return np.unique([np.argsort(-sign)[: MAX_CANDIDATES // 8] for sign in signs])


def _evaluate(curves: list[_Curves], parents: Array) -> tuple[Array, Array]:
    values, slopes = zip(*(f(x) for f, x in zip(curves, parents.T, strict=True)), strict=True)
    return np.hstack([np.ones((len(parents), 1)), *values]), np.hstack(slopes)


def _bounded(log_scale: Array) -> Array:
    return np.clip(log_scale, -MAX_LOG_SCALE, MAX_LOG_SCALE, out=log_scale)


def _remove_noise(score: Array, control: Array, weight: Array | None = None) -> Array:
    """Add to each column the multiple of a zero-mean control that minimises its variance."""
    weighted = control if weight is None else control * weight
    multiple = -np.einsum("ij,ij->j", weighted, score)
    multiple /= np.einsum("ij,ij->j", weighted, control) + 1e-300
    # It is 1 for a normal, and between 0 and 1 otherwise, up to noise.
    return score + np.clip(multiple, 0, 1.5) * control


class _Regression:
    """One penalised regression for each child, on a design that they share."""

    def __init__(self, design: Array, n_children: int, redundancy: float) -> None:
        n_terms = design.shape[1]
        self._design, self._redundancy = design, redundancy
        self._upper = np.triu_indices(n_terms)
        self._products = design[:, self._upper[0]] * design[:, self._upper[1]]
        self.coefficients = np.zeros((n_terms, n_children))
        self._prior_mean = np.zeros(n_terms)
        self._penalty = np.zeros((n_children, n_terms))

    def step(self, score: Array, curvature: Array, *, shrink: bool) -> None:
        """Take a Newton step, given the log likelihood's derivatives at each point and child."""
        n_terms, n_children = self.coefficients.shape
        hessian = np.empty((n_children, n_terms, n_terms))
        rows, columns = self._upper
        hessian[:, rows, columns] = hessian[:, columns, rows] = curvature.T @ self._products
        diagonal = np.arange(n_terms)
        # Damping by a hundredth of a point's worth guards against parents that move together.
        hessian[:, diagonal, diagonal] *= 1 + 0.01 / len(score)
        pull = score.T @ self._design
        if shrink:
            dispersion = np.einsum("ij,ij->j", score, score / curvature) / len(score)
            self._choose_penalty(hessian, pull, dispersion[:, None] * self._redundancy)
        hessian[:, diagonal, diagonal] += self._penalty
        pull -= self._penalty * (self.coefficients.T - self._prior_mean)
        self.coefficients += np.linalg.solve(hessian, pull[..., None])[..., 0].T

    def _choose_penalty(self, hessian: Array, pull: Array, dispersion: Array) -> None:
        inverse = np.linalg.inv(hessian)
        estimate = self.coefficients.T + np.einsum("cij,cj->ci", inverse, pull)
        noise = np.einsum("cii->ci", inverse) * dispersion
        # With fewer children their median is itself too noisy to shrink towards.
        if len(estimate) >= 8:
            self._prior_mean = np.median(estimate, axis=0)
        signal = prior_variance(estimate - self._prior_mean, noise)
        self._penalty = dispersion / (signal + 0.02 * noise + 1e-300)
        self._penalty[:, 0] = 0
