"""Let the centre and scale of most coordinates vary with a few others, their parents.

This undoes funnels (a scale parameter sets the others' spread) and bananas (a curved ridge). With
gradients the fit has no sampling noise when the children are normal given their parents. Without
them it is maximum likelihood.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.transport.base import prior_variance, replace_columns, select_columns

# Far outside the draws a straight log scale would overflow.
MAX_LOG_SCALE = 30.0
# Newton's method has converged once it moves the log scales by less than this at every point.
SETTLED_STEP = 0.1
MAX_ITERATIONS = 12
# A penalty on the log scale's bending, worth about one draw: it goes straight where draws are few.
SCALE_PENALTY = 1.0
NOISY_PENALTY = 30.0  # The same for a fit that has sampling noise.
MEAN_LOG_NORMAL = -0.635  # E log|z| for a standard normal z.
# The fit costs the square of the number of parents; later passes can add more.
MAX_PARENTS = 6
# Screening costs n × d for each candidate parent.
MAX_CANDIDATES = 128
# A parent that explains under this share of what the best one does may be a mere stand-in for it.
# If it is not, it shows again once the best one is accounted for.
MIN_GAIN_SHARE = 0.3
# In nats. The noise in an edge's gain is about a third of this, with a few thousand draws.
MIN_EDGE_GAIN = 0.05
# Chance gives under 1.5 with the few hundred draws at each end.
MIN_VARIANCE_PRODUCT_RISE = 3.0


class _Curves:
    """Cubic splines of one parent, straight beyond the draws, orthonormal and smoothest first."""

    def __init__(self, values: Array, n_knots: int, rounded: bool) -> None:
        self._rounded = rounded
        values = np.round(values) if rounded else values
        reach = min(0.32 * (n_knots - 2), 2.5)  # In normal scores; a dozen draws lie beyond 2.5.
        levels = np.r_[0, ndtr(np.linspace(-reach, reach, n_knots - 2)), 1]
        knots = np.unique(np.quantile(values, levels, method="nearest"))
        self._range = knots[0], knots[-1]
        powers = np.linspace(-1, 1, len(knots))[:, None] ** np.arange(2, len(knots))
        heights = np.column_stack([np.ones(len(knots)), knots, powers])
        triangle = np.linalg.qr(CubicSpline(knots, heights)(values), mode="r")
        heights = heights @ np.linalg.pinv(triangle) * np.sqrt(len(values))
        self._spline = CubicSpline(knots, heights[:, 1:])
        self.size = len(knots) - 1
        bends = self._spline(np.linspace(*self._range, 50), 2) * values.var()
        self.roughness = bends.T @ bends / len(bends)

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """Return the curves and their slopes, each of shape (n, size)."""
        values = np.round(values) if self._rounded else values
        inside = np.clip(values, *self._range)
        slopes = self._spline(inside, 1)
        return self._spline(inside) + (values - inside)[:, None] * slopes, slopes


@dataclass(frozen=True, eq=False)
class ConditionalMap:
    """child → (child − centre) / scale, with centre and log scale additive in the parents."""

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
            # The log density's derivative with respect to each term of the design.
            linear_term = children.gradient @ self.centre.T
            linear_term += (children.gradient * offset + 1) @ self.log_scale.T
            gradient = replace_columns(points.gradient, self.children, children.gradient * scale)
            starts = np.cumsum([0] + [curve.size for curve in self.curves[:-1]])
            gradient[:, self.parents] += np.add.reduceat(
                linear_term[:, 1:] * slopes, starts, axis=1
            )
        position = replace_columns(points.position, self.children, offset / scale)
        return Points(position, points.log_density + log_scale.sum(axis=1), gradient)

    def inverse(self, position: Array) -> tuple[Array, Array]:
        design, _ = _evaluate(self.curves, position[:, self.parents])
        log_scale = _bounded(design @ self.log_scale)
        children = position.take(self.children, axis=1) * np.exp(log_scale)
        children += design @ self.centre
        return replace_columns(position, self.children, children), log_scale.sum(axis=1)


def fit_conditional(
    points: Points,
    parents: Array,
    children: Array,
    autocorrelation_time: float,
    *,
    straight: bool = False,
    rounded: bool = False,
) -> ConditionalMap:
    """Fit the children's centres and scales, by turns.

    ``straight`` allows only a linear centre, and ``rounded`` is for parents that are discrete.
    """
    # Each knot needs dozens of draws, and many parents need fewer knots to stay quick.
    affordable = len(points.position) // (30 * len(parents))
    most = 10 if len(parents) <= 3 and points.gradient is not None else 6
    n_knots = 2 if straight else int(np.clip(affordable, 2, most))
    curves = [_Curves(points.position[:, parent], n_knots, rounded) for parent in parents]
    design, _ = _evaluate(curves, points.position[:, parents])
    position, _, gradient = select_columns(points, children)
    regression = _Regression(design, autocorrelation_time)
    roughness = block_diag(0, *(curve.roughness for curve in curves))
    penalty = roughness * (NOISY_PENALTY if gradient is None else SCALE_PENALTY)

    def fit_centre(offset: Array, variance: Array, *, shrink: bool) -> tuple[Array, Array]:
        """Return the centre's coefficients, and the new offsets from it."""
        precision, response = 1 / variance, position
        if gradient is not None:
            response = position - offset + remove_noise(offset, gradient * variance, precision)
        centre = regression.fit(response, precision, shrink=shrink)
        return centre, position - design @ centre

    log_scale = np.zeros((design.shape[1], len(children)))
    log_scale[0] = np.log(position.std(axis=0) + 1e-12)
    offset = position - position.mean(axis=0)
    if gradient is not None and not straight:
        # Where draws are sparse, a wrong centre and a wrong scale can excuse each other and stay
        # wrong. So start from the gradient's size, which no centre affects.
        size = np.log(np.abs(gradient) + 1e-3 * np.abs(gradient).mean(axis=0) + 1e-300)
        log_scale = regression.fit(
            MEAN_LOG_NORMAL - size, np.ones_like(size), NOISY_PENALTY * roughness, shrink=True
        )
    variance = np.exp(2 * _bounded(design @ log_scale))
    centre, offset = fit_centre(offset, variance, shrink=straight)
    is_last = False
    for iteration in range(0 if straight else MAX_ITERATIONS):
        squares = offset * offset / variance
        if gradient is None:
            # The likelihood's curvature is 2 × squares; leaning it on its mean keeps steps short.
            score, curvature = squares - 1, 1.7 * squares + 0.3
        else:
            # The right scale balances a child's square against its gradient's.
            slopes = gradient * gradient * variance
            score, curvature = squares - slopes, 2 * (squares + slopes) + 1e-3
        previous = log_scale
        response = design @ log_scale + score / curvature
        log_scale = regression.fit(response, curvature, penalty, shrink=is_last)
        variance = np.exp(2 * _bounded(design @ log_scale))
        centre, offset = fit_centre(offset, variance, shrink=is_last)
        if is_last:
            break
        # Shrinkage comes last: it needs a settled fit to tell signal from noise.
        step = log_scale - previous
        change = np.einsum("ij,ij->i", design @ (step @ step.T), design).max() / len(children)
        is_last = change < SETTLED_STEP**2 or iteration == MAX_ITERATIONS - 2
    return ConditionalMap(parents, children, curves, centre, log_scale)


def remove_noise(score: Array, control: Array, weight: Array | float = 1.0) -> Array:
    """Add to each column the multiple of a zero-mean control that minimises its variance."""
    weighted = control * weight
    multiple = -np.einsum("ij,ij->j", weighted, score)
    multiple /= np.einsum("ij,ij->j", weighted, control) + 1e-300
    # It is 1 for a normal, and between 0 and 1 otherwise, up to noise.
    return score + np.clip(multiple, 0, 1.5) * control


def _evaluate(curves: list[_Curves], parents: Array) -> tuple[Array, Array]:
    values, slopes = zip(*(f(x) for f, x in zip(curves, parents.T, strict=True)), strict=True)
    return np.hstack([np.ones((len(parents), 1)), *values]), np.hstack(slopes)


def _bounded(log_scale: Array) -> Array:
    return np.clip(log_scale, -MAX_LOG_SCALE, MAX_LOG_SCALE, out=log_scale)


class _Regression:
    """One regression for each child, on a design that they share."""

    def __init__(self, design: Array, autocorrelation_time: float) -> None:
        self._design, self._autocorrelation_time = design, autocorrelation_time
        self._upper = np.triu_indices(design.shape[1])
        columns = np.ascontiguousarray(design.T)
        self._products = columns[self._upper[0]] * columns[self._upper[1]]

    def fit(
        self, response: Array, weight: Array, penalty: Array | float = 0.0, *, shrink: bool = False
    ) -> Array:
        """Return the (term, child) coefficients for (point, child) responses and weights."""
        n_terms, n_children = self._design.shape[1], response.shape[1]
        gram = np.empty((n_children, n_terms, n_terms))
        rows, columns = self._upper
        gram[:, rows, columns] = gram[:, columns, rows] = (self._products @ weight).T
        diagonal = np.arange(n_terms)
        gram[:, diagonal, diagonal] *= 1 + 1e-11  # Against parents that move together.
        gram += penalty
        linear_term = (response * weight).T @ self._design
        estimate = np.linalg.solve(gram, linear_term[..., None])[..., 0]
        if not shrink:
            return estimate.T
        residual = response - self._design @ estimate.T
        dispersion = (residual * residual * weight).mean(axis=0)[
            :, None
        ] * self._autocorrelation_time
        noise = np.abs(np.einsum("cii->ci", np.linalg.inv(gram))) * dispersion
        # With fewer children their median is itself too noisy to shrink towards.
        mean = np.median(estimate, axis=0) * (n_children >= 8)
        prior = dispersion / (prior_variance(estimate - mean, noise) + 0.02 * noise + 1e-300)
        prior[:, 0] = 0
        gram[:, diagonal, diagonal] += prior
        return np.linalg.solve(gram, (linear_term + prior * mean)[..., None])[..., 0].T


def choose_parents(white: Points, autocorrelation_time: float) -> Array:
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
        of_centre = remove_noise(of_centre, gradient * spread)
        of_scale = remove_noise(of_scale, gradient * position + 1)

    def explained(response: Array, feature: Array) -> Array:
        """Return squared regression slopes, less the noise in them, as (child, candidate)."""
        response = response - response.mean(axis=0)
        slopes = response.T @ feature / n_points
        return slopes**2 - autocorrelation_time * (response**2).T @ feature**2 / n_points**2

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


def choose_tree(position: Array) -> list[tuple[int, int]]:
    """Return (child, parent) pairs, leaves first, in a tree of the strongest curved dependences.

    This is Chow and Liu's (1968) tree, grown greedily and with a direction on each edge.
    """
    d = position.shape[1]
    gain = np.zeros((d, d))
    for parent in np.flatnonzero(np.ptp(position, axis=0) > 0):
        design, _ = _evaluate([_Curves(position[:, parent], 8, False)], position[:, [parent]])
        project = np.linalg.pinv(design)
        size = np.log(np.abs(position - design @ (project @ position)) + 1e-12)
        # The fall in the mean log distance from the centre, and what a varying scale adds to that.
        gain[:, parent] = np.log(np.abs(position) + 1e-12).mean(axis=0) - size.mean(axis=0)
        gain[:, parent] += (design @ (project @ size)).var(axis=0)
    parents = np.full(d, -1)

    def ancestors(column: int) -> list[int]:
        return [column, *ancestors(parents[column])] if column >= 0 else []

    for child, parent in zip(*np.divmod(np.argsort(-gain, axis=None), d), strict=True):
        is_free = parents[child] < 0 and child not in ancestors(parent)
        if is_free and gain[child, parent] > MIN_EDGE_GAIN:
            parents[child] = parent
    depths = np.array([len(ancestors(column)) for column in range(d)])
    return [(int(k), int(parents[k])) for k in np.argsort(-depths) if parents[k] >= 0]


def find_funnel_location(points: Points, scale_parent: int, children: Array) -> Array:
    """Return the child, if any, onto which the others close in at one end of a parent's range.

    That is a hierarchy's mean. Its dependence is linear, so `choose_parents` cannot see it, but in
    the neck it stays wide while its gradient grows.
    """
    position, _, gradient = select_columns(points, children)
    if gradient is None or len(children) < 2:
        return children[:0]
    order = points.position[:, scale_parent].argsort()
    ends = order[: len(order) // 6], order[-(len(order) // 6) :]
    product = np.array([position[rows].var(axis=0) * gradient[rows].var(axis=0) for rows in ends])
    rise = product.max(axis=0) / (product.min(axis=0) + 1)
    return children[[rise.argmax()]] if rise.max() > MIN_VARIANCE_PRODUCT_RISE else children[:0]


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
