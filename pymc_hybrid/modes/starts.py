"""Places from which to climb: the prior, mixtures of it with known modes, and stated places."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.modes.climbing import DIFFERENCE_STEP, climb
from pymc_hybrid.modes.mode import Mode, responsibility
from pymc_hybrid.modes.space import TURN, SearchSpace

# Normal scores at which the prior's quantiles are tabulated. They leave out 0.02% of each side.
SCORES = np.linspace(-3.5, 3.5, 29)
# Known modes are widened by factors between these, from their sidelobes to far beyond.
LOG_WIDENINGS = np.log([2, 40])
# A mixture's terms may mark modes if they are few, or few for each parameter: with over ten rows to
# each, no one row holds a mode.
FEW_TERMS, TERMS_PER_PARAMETER = 64, 20
# The climbs on those terms cost the square of their number.
MAX_TERMS = 512
# A climb can stall where a transform flattens the density, so it starts afresh while it gains.
MAX_COMPONENT_STEPS, MAX_COMPONENT_CLIMBS = 40, 6
# All layouts of a dozen columns, and the fullest ones of more.
MAX_EXCHANGES = 400


@dataclass(frozen=True, eq=False)
class PriorTable:
    """A few draws of the prior on the torus, and any number more from their marginals."""

    draws: Array

    @classmethod
    def of(
        cls, space: SearchSpace, mode: Mode, n_draws: int, rng: np.random.Generator
    ) -> "PriorTable":
        """Ask the model. Failing that, fill the bounds, or spread about zero and about a mode."""
        problem, centre, angles = space.problem, mode.shape.centre, space.torus.angles
        size = (n_draws, len(centre))
        about_zero = rng.normal(0, np.abs(centre) + 5 * mode.shape.widths, size)
        draws = np.where(rng.random((n_draws, 1)) < 0.5, about_zero, _widen(mode, n_draws, rng))
        lower, upper = problem.bounds.T
        given = lower + rng.random((n_draws, len(lower))) * (upper - lower)
        if problem.guide:
            drawn = problem.guide.draw_prior(n_draws, rng, space.plain.columns)
            given = np.where(np.isnan(drawn), given, drawn)
        is_given = np.isfinite(given)
        given = space.integrand.from_problem(np.where(is_given, given, problem.draws[0, 0]))
        draws = np.where(is_given[:, space.plain.columns], given, draws)
        draws[:, angles] = rng.uniform(0, TURN, (n_draws, len(angles)))
        return cls(draws)

    def quantiles(self, column: int, scores: Array) -> Array:
        return np.interp(scores, SCORES, self._table[:, column])

    def draw(self, n_points: int, rng: np.random.Generator) -> Array:
        scores = rng.standard_normal((self.draws.shape[1], n_points))
        points = np.column_stack([self.quantiles(*each) for each in enumerate(scores)])
        # Some are whole draws, which keep the prior's dependence.
        n_whole = min(len(self.draws), n_points // 2)
        points[:n_whole] = rng.permutation(self.draws)[:n_whole]
        return points

    @cached_property
    def _table(self) -> Array:
        ordered, n = np.sort(self.draws, axis=0), len(self.draws)
        scores = ndtri((np.arange(n) + 0.5) / n)
        table = np.column_stack([np.interp(SCORES, scores, column) for column in ordered.T])
        # Beyond the draws the tails go on with the slope of their last tenth.
        for end, inner in ((0, n // 10), (-1, -1 - n // 10)):
            slope = (ordered[end] - ordered[inner]) / (scores[end] - scores[inner])
            beyond = np.where(SCORES / scores[end] > 1, SCORES - scores[end], 0)
            table += 1.5 * beyond[:, None] * slope
        return table


def scatter(
    prior: PriorTable, modes: Sequence[Mode], n_points: int, rng: np.random.Generator
) -> Array:
    """Two in three from the prior; the rest from known modes, widened or crossed with the prior."""
    points = prior.draw(n_points, rng)[rng.permutation(n_points)]
    parents = np.array_split(np.arange(n_points // 3), len(modes))
    for mode, rows in zip(modes, parents, strict=True):
        crossed, widened = rows[::2], rows[1::2]
        own = mode.draws[rng.integers(len(mode.draws), size=len(crossed))]
        is_kept = rng.random(own.shape) < rng.random((len(own), 1)) ** 0.5
        points[crossed] = np.where(is_kept, own, points[crossed])
        points[widened] = _widen(mode, len(widened), rng)
    return points


def _widen(mode: Mode, n_points: int, rng: np.random.Generator) -> Array:
    factors = np.exp(rng.uniform(LOG_WIDENINGS[0], LOG_WIDENINGS[1], (n_points, 1)))
    steps = rng.standard_normal((n_points, mode.shape.dimension))
    return mode.shape.centre + factors * steps @ mode.shape.axes


def screen(
    space: SearchSpace,
    modes: Sequence[Mode],
    position: Array,
    n_starts: int,
    rng: np.random.Generator,
) -> Array:
    """Choose about ``n_starts`` points that are likely to lie in the basin of an unknown mode.

    Height alone would miss a narrow mode, most of whose basin lies very low. But a log-concave
    density always rises towards its mode, while over half of any other basin it falls that way,
    and over the other half of a narrow one it rises far too steeply.
    """
    points = space.evaluate(position, True)
    points = points.take(
        np.isfinite(points.log_density) & ~np.any([mode.explains(points) for mode in modes], axis=0)
    )
    position, values, gradient = points.take(np.argsort(-points.log_density))
    if not len(position):
        return position
    nearest = responsibility(modes).log_shares(position).argmax(axis=0)
    inward = space.torus.difference(np.array([mode.top for mode in modes])[nearest], position)
    if gradient is None:
        slopes = (
            space.evaluate(position + DIFFERENCE_STEP * inward).log_density - values
        ) / DIFFERENCE_STEP
    else:
        slopes = (gradient * inward).sum(axis=1)
    drops = np.array([mode.probes.log_density.max() for mode in modes])[nearest] - values
    falling, steepest = np.flatnonzero(slopes < 0), np.argsort(-slopes / (np.abs(drops) + 1))
    # High points within twice the reach of a known mode are nearly always on its slope.
    remote = np.flatnonzero(~np.any([mode.reaches(position, 2) for mode in modes], axis=0))
    # The highest of the falling points and a random few, the steepest, and the highest far off.
    rankings = (falling, rng.permutation(falling), steepest, remote)
    turns = itertools.chain.from_iterable(itertools.zip_longest(*rankings))
    return position[[row for row in dict.fromkeys(turns) if row is not None][:n_starts]]


def mirror_images(space: SearchSpace, mode: Mode) -> Array:
    """A mode with like parameters exchanged or negated, the likeliest symmetries first."""
    problem, point = space.problem, space.integrand.to_problem(mode.top[None])[0]
    if problem.mirrors:
        return space.integrand.from_problem(problem.mirrors.images(point))
    orders = np.array([*itertools.islice(_exchanges(len(point)), MAX_EXCHANGES)], dtype=int)
    orders = orders.reshape(-1, len(point))
    orders = orders[(problem.bounds[orders] == problem.bounds).all(axis=(1, 2))]
    images = np.vstack([-point, point[orders], point * (1 - 2 * np.eye(len(point)))])
    lower, upper = problem.bounds.T
    return space.integrand.from_problem(images[((images > lower) & (images < upper)).all(axis=1)])


def _exchanges(dimension: int) -> Iterator[Array]:
    """Orders of the columns that swap two neighbouring components, of any layout in a plain array.

    The K components of P parameters each fill K × P columns, component after component or
    parameter after parameter. Layouts that leave fewer columns over come first.
    """
    for size in range(dimension, 1, -1):
        counts = [count for count in range(2, size + 1) if size % count == 0]
        for count, start in itertools.product(counts, {0, dimension - size}):
            columns = start + np.arange(size)
            by_component, by_parameter = columns.reshape(count, -1), columns.reshape(-1, count).T
            for table in (by_component, by_parameter)[: 1 + (count < size)]:
                for one, other in itertools.pairwise(table):
                    order = np.arange(dimension)
                    order[one], order[other] = other, one
                    yield order


def most_telling_terms(dimension: int) -> int:
    """Up to so many of a mixture's terms, each may hold a mode of its own."""
    return max(TERMS_PER_PARAMETER * dimension, FEW_TERMS)


def component_peaks(space: SearchSpace, mode: Mode) -> Array:
    """A known mode, moved to the peak of each mixture component that the model writes out."""
    guide, to_problem = space.problem.guide, space.integrand.to_problem
    most = min(most_telling_terms(space.dimension), MAX_TERMS)
    if not (guide and (components := guide.components(most))):
        return np.empty((0, space.dimension))
    n_components = components(to_problem(mode.top[None])).shape[1]

    def evaluate(position: Array, gradient: bool) -> Points:
        # A last coordinate, which no step changes, says which component a climb is on.
        terms = components(to_problem(position[:, :-1]))
        values = terms[np.arange(len(terms)), position[:, -1].astype(int)]
        return Points(position, np.where(np.isfinite(values), values, -np.inf), None)

    starts = np.column_stack([np.tile(mode.top, (n_components, 1)), np.arange(n_components)])
    scales = np.append(mode.shape.widths, 0)
    axes = np.diag(scales)[:-1][~space.plain.discrete]
    heights, rows = evaluate(starts, False).log_density, np.arange(n_components)
    # A term with a free scale gains for ever, so many terms get fewer fresh starts.
    for _ in range(min(MAX_COMPONENT_CLIMBS, MAX_TERMS // n_components)):
        climbs = climb(evaluate, starts[rows], axes, MAX_COMPONENT_STEPS)
        is_rising = climbs.log_density > heights[rows] + 1
        starts[rows], heights[rows] = climbs.position, climbs.log_density
        if not len(rows := rows[is_rising]):
            break
    return starts[:, :-1]
