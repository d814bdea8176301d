"""Choose maps: try each family in turn on some draws, and keep what helps on the others."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Concatenate, ParamSpec

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Points
from pymc_hybrid.transport import affine, conditional, marginal
from pymc_hybrid.transport.base import (
    Composition,
    Map,
    OnColumns,
    log_ratio_to_normal,
    select_columns,
)
from pymc_hybrid.transport.conditional import (
    MAX_PARENTS,
    choose_parents,
    find_funnel_location,
)
from pymc_hybrid.transport.dequantisation import Dequantisation
from pymc_hybrid.transport.mixture import compress_tails

# Every map costs time at each later evaluation, so it must cut the variance by this share.
MIN_IMPROVEMENT = 0.02
P = ParamSpec("P")

# Splines fitted to fewer points than this lose to a plain normal.
MIN_POINTS_FOR_CURVES = 100
# Another pass is unlikely to pay once one has removed less than this share.
MIN_PASS_IMPROVEMENT = 0.3
MAX_PASSES = 3
# Each round of new parents starts over from the raw coordinates.
MAX_PARENT_ROUNDS = 2
# Above this variance of the log weights, a second spent on a large covariance spares annealing.
LARGE_VARIANCE = 1.5
# Below this one, more evaluations buy accuracy more cheaply than a whole second search does.
SMALL_VARIANCE = 0.05
# A tree of dependences has a map for each coordinate, which slows every point. It is tried where
# the points that it may spare would take longer.
MAX_TREE_DIMENSION, ROUGH_VARIANCE = 50, 0.5
# The fit on discrete parents costs the square of their number.
MAX_DISCRETE_PARENTS = 32
# A standard deviation of so many interquartile ranges is that of a few draws, and is no scale.
MAX_SPREAD = 100


def log_weight_variance(log_ratio: Array) -> float:
    """Return the variance of log(posterior / fit) while that is small, but resist outliers.

    A point that the fit misses costs the bridge the same however far out it lies.
    """
    return float(np.expm1(np.log1p((log_ratio - np.median(log_ratio)) ** 2).mean()))


@dataclass(frozen=True, eq=False)
class FitContext:
    """How fits are made and judged."""

    autocorrelation_time: float  # Draws for each effective draw.
    from_posterior: bool  # If not, only Ψ and its gradient at the points can be believed.
    has_gradient: bool
    good_enough: float  # A variance of the log weights at which to stop.
    rng: np.random.Generator
    settings: Settings = field(default_factory=Settings)

    def prefers(self, new: Array, old: Array) -> bool:
        """Compare two fits by their log(posterior / fit) at the same held-out points.

        Its mean is the Kullback-Leibler divergence, up to a constant, and settles large
        differences. Its variance is far less noisy between two good fits.
        """
        if not np.isfinite(new).all():
            return False
        if not np.isfinite(old).all():
            return True
        gain = old - new
        error = gain.std() * np.sqrt(self.autocorrelation_time / len(gain))
        shrinkage = log_weight_variance(new) / (log_weight_variance(old) + 1e-300)
        # A far closer fit that spends some mass beyond the draws has found a tail they missed.
        is_far_closer = shrinkage < 0.5 and gain.mean() > -np.log1p(marginal.MAX_TAIL_SHARE)
        is_far_worse = shrinkage > 2 and gain.mean() < np.log1p(marginal.MAX_TAIL_SHARE)
        is_clear = abs(gain.mean()) > 3 * error + 1e-4
        if (
            self.from_posterior
            and is_clear
            and not (self.has_gradient and (is_far_closer or is_far_worse))
        ):
            return bool(gain.mean() > 0)
        return shrinkage < 1 - MIN_IMPROVEMENT


@dataclass(frozen=True, eq=False)
class MapFit:
    """Maps chosen so far, and the training and held-out points after them."""

    maps: tuple[Map, ...]
    train: Points
    held_out: Points
    context: FitContext

    @property
    def log_ratio(self) -> Array:
        return log_ratio_to_normal(self.held_out)

    @property
    def variance(self) -> float:
        return log_weight_variance(self.log_ratio)

    @property
    def is_finished(self) -> bool:
        return self.variance < self.context.good_enough and self.train.gradient is not None

    def then(self, step: Map) -> "MapFit":
        train, held_out = step.forward(self.train), step.forward(self.held_out)
        return replace(self, maps=(*self.maps, step), train=train, held_out=held_out)

    def best_of(self, candidates: Iterable[Map]) -> "MapFit":
        """Add the candidate that helps most, if any does."""
        best, best_ratio, best_points = None, self.log_ratio, self.held_out
        for candidate in candidates:
            points = candidate.forward(self.held_out)
            ratio = log_ratio_to_normal(points)
            if self.context.prefers(ratio, best_ratio):
                best, best_ratio, best_points = candidate, ratio, points
        if best is None:
            return self
        train = best.forward(self.train)
        if not all(np.isfinite(array).all() for array in train if array is not None):
            return self
        return replace(self, maps=(*self.maps, best), train=train, held_out=best_points)

    def or_else(self, other: "MapFit") -> "MapFit":
        return other if self.context.prefers(other.log_ratio, self.log_ratio) else self


def fit_map(start: MapFit, discrete: Array, bounds: Array) -> Map:
    """Fit a map to a standard normal. Only the ``discrete`` coordinates have finite ``bounds``."""
    best = _search_maps(dequantise(start, discrete, bounds))
    varies = np.ptp(start.train.position.round(), axis=0) > 0
    parents, children = np.flatnonzero(discrete & varies), np.flatnonzero(~discrete)
    if 0 < len(parents) <= MAX_DISCRETE_PARENTS and len(children):
        step = conditional.fit_conditional(
            start.train, parents, children, start.context.autocorrelation_time, rounded=True
        )
        best = best.or_else(_search_maps(dequantise(start.then(step), discrete, bounds)))
    return Composition(best.maps)


def dequantise(fit: MapFit, discrete: Array, bounds: Array) -> MapFit:
    if not len(columns := np.flatnonzero(discrete)):
        return fit
    histograms = Dequantisation(fit.train.position[:, columns], *bounds[columns].T)
    return fit.then(OnColumns(columns, histograms))


def _search_maps(start: MapFit) -> MapFit:
    """Add maps until the points are normal, or no map helps."""
    columns = np.arange(start.train.position.shape[1])
    low, centre, high = np.quantile(start.train.position, [0.25, 0.5, 0.75], axis=0)
    if (
        is_wild := (start.train.position.std(axis=0) > MAX_SPREAD * (high - low)) & (high > low)
    ).any():
        bend = compress_tails(centre[is_wild], (high - low)[is_wild])
        start = start.then(OnColumns(columns[is_wild], bend))
    start = start.then(affine.fit_standardisation(start.train.position))
    fit = _search_first_pass(start, columns, depth=0)
    if len(fit.train.position) < MIN_POINTS_FOR_CURVES:
        return fit
    is_rough = fit.variance > SMALL_VARIANCE and not fit.is_finished
    can_reflect = fit.context.settings.reflect and 1 < len(columns) <= affine.ALWAYS_DENSE_DIMENSION
    if is_rough and can_reflect:
        fit = _reflect(fit, start, columns)
    fit = _refine(fit, columns)
    if fit.variance > ROUGH_VARIANCE and len(columns) <= MAX_TREE_DIMENSION:
        fit = fit.or_else(_refine(_whiten(_along_tree(start), columns), columns))
    return fit


def _refine(fit: MapFit, columns: Array) -> MapFit:
    for _ in range(MAX_PASSES - 1):
        before = fit.variance
        for family in FAMILIES:
            fit = family(fit, columns)
        if fit.variance > (1 - MIN_PASS_IMPROVEMENT) * before:
            break
    return fit


def _search_first_pass(start: MapFit, columns: Array, depth: int) -> MapFit:
    """Try each kind of map on the raw coordinates, whose structure any other map would blur."""
    white = _whiten(start, columns)
    if white.is_finished or len(start.train.position) < MIN_POINTS_FOR_CURVES:
        return white
    best, gaussianised = white, _gaussianise(start, columns)
    if gaussianised is not start:
        best = best.or_else(_whiten(gaussianised, columns))
    # Each level of parents costs another search, and models rarely have more than two.
    if best.is_finished or depth > 1:
        return best
    # The strongest parent goes first and alone, since its children can pass for parents too.
    parents = _choose_parents(white, columns)[:1]
    if not len(parents):
        return best
    location = find_funnel_location(start.train, parents[0], np.setdiff1d(columns, parents))
    parents = np.r_[parents, location]
    conditioned = _condition(start, columns, parents, depth)
    for _ in range(MAX_PARENT_ROUNDS - 1):
        more = _choose_parents(conditioned, np.setdiff1d(columns, parents))
        if not len(more) or len(parents) == MAX_PARENTS:
            break
        parents = np.r_[parents, more][:MAX_PARENTS]
        previous, conditioned = conditioned, _condition(start, columns, parents, depth)
        if previous.or_else(conditioned) is previous:
            return best.or_else(previous)
    return best.or_else(conditioned)


def _optional(
    search: Callable[Concatenate[MapFit, P], MapFit],
) -> Callable[Concatenate[MapFit, P], MapFit]:
    """Let a search that breaks down, as on draws that span dozens of decades, add nothing."""

    def attempt(fit: MapFit, /, *args: P.args, **kwargs: P.kwargs) -> MapFit:
        try:
            return search(fit, *args, **kwargs)
        except np.linalg.LinAlgError:
            return fit

    return attempt


@_optional
def _whiten(fit: MapFit, columns: Array) -> MapFit:
    if fit.is_finished:
        return fit
    points = select_columns(fit.train, columns)
    maps = affine.propose_affine(points, fit.context.autocorrelation_time, fit.context.rng)
    fit = fit.best_of(OnColumns(columns, step) for step in maps)
    if fit.train.gradient is None and len(columns) == fit.train.position.shape[1]:
        fit = fit.best_of(
            affine.propose_from_values(fit.train.position, log_ratio_to_normal(fit.train))
        )
    return fit


@_optional
def _reflect(fit: MapFit, start: MapFit, columns: Array) -> MapFit:
    if not (reflection := affine.find_least_normal_axis(start.train)):
        return fit
    return fit.or_else(_search_first_pass(start.then(Composition(reflection)), columns, depth=0))


@_optional
def _gaussianise(fit: MapFit, columns: Array) -> MapFit:
    if fit.is_finished or not fit.context.settings.gaussianise:
        return fit
    step = marginal.fit_gaussianisation(
        select_columns(fit.train, columns), fit.context.autocorrelation_time
    )
    return fit if step is None else fit.best_of([OnColumns(columns, step)])


def _choose_parents(fit: MapFit, columns: Array) -> Array:
    if fit.is_finished or len(columns) < 2 or not fit.context.settings.condition:
        return columns[:0]
    points = select_columns(fit.train, columns)
    parents = columns[choose_parents(points, fit.context.autocorrelation_time)]
    return parents[np.ptp(fit.train.position[:, parents], axis=0) > 0]


@_optional
def _condition(fit: MapFit, columns: Array, parents: Array, depth: int) -> MapFit:
    """Make the children normal given their parents, and then the parents normal."""
    if not len(parents):
        return fit
    children, time = np.setdiff1d(columns, parents), fit.context.autocorrelation_time
    for straight in (True, False):
        step = conditional.fit_conditional(fit.train, parents, children, time, straight=straight)
        fit = _whiten(fit.best_of([step]), children)
    return _search_first_pass(_gaussianise(fit, children), np.sort(parents), depth + 1)


@_optional
def _along_tree(fit: MapFit) -> MapFit:
    """Make each coordinate normal given its own parent, before that parent is itself changed."""
    if not fit.context.settings.condition:
        return fit
    for child, parent in conditional.choose_tree(fit.train.position):
        time = fit.context.autocorrelation_time
        fit = fit.then(conditional.fit_conditional(fit.train, np.r_[parent], np.r_[child], time))
    return fit


def _condition_on_best_parents(fit: MapFit, columns: Array) -> MapFit:
    return _condition(fit, columns, _choose_parents(fit, columns), depth=0)


def _whiten_densely(fit: MapFit, columns: Array) -> MapFit:
    if fit.variance <= LARGE_VARIANCE:
        return fit
    return fit.best_of(affine.propose_large_dense(fit.train, fit.context.autocorrelation_time))


# Tried in this order, in every pass after the first.
FAMILIES = (_gaussianise, _whiten, _condition_on_best_parents, _whiten_densely)
