"""Grow the tree: cut a leaf wherever two sets of maps fit held-out draws better than one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_softmax

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points
from pymc_hybrid.transport import affine
from pymc_hybrid.transport.base import Composition, OnColumns, log_ratio_to_normal
from pymc_hybrid.transport.conditional import fit_conditional
from pymc_hybrid.transport.dequantisation import Dequantisation
from pymc_hybrid.transport.non_centring import NonCentring
from pymc_hybrid.transport.proposal import Piece, Proposal
from pymc_hybrid.transport.search import SMALL_VARIANCE, search_maps
from pymc_hybrid.transport.selection import Fit, FitContext
from pymc_hybrid.transport.softplus import Softplus
from pymc_hybrid.transport.splits import Split, propose_splits

# Trying a stump doubles the time and rarely halves the variance of the log weights. Below this, a
# few thousand more evaluations reach the default target anyway.
MIN_VARIANCE_FOR_STUMPS = 0.2
# A cut puts a jump in q, which costs quasi-random points some of their edge.
MIN_SPLIT_IMPROVEMENT = 0.15
# A leaf's maps need this many draws, plus a few for each dimension, to match its parent's.
MIN_LEAF_POINTS = 300
MIN_LEAF_POINTS_PER_DIMENSION = 10
# A softplus bends over this many standard deviations: short, yet wide enough for the splines.
SOFTPLUS_WIDTH = 0.3
# The fit on discrete parents costs the square of their number.
MAX_DISCRETE_PARENTS = 32


@dataclass(frozen=True, eq=False)
class Region:
    """A box, open on its lower sides, and the draws in it."""

    lower: Array
    upper: Array
    discrete: Array
    train: Points
    held_out: Points
    non_centrings: Sequence[NonCentring] = ()

    def cut(self, split: Split) -> tuple["Region", "Region", Array]:
        """Return the two sides, and which held-out points are on the first."""
        column, threshold = split
        if self.discrete[column]:
            threshold = np.floor(threshold) + 0.5
        middle_upper, middle_lower = self.upper.copy(), self.lower.copy()
        middle_upper[column] = middle_lower[column] = threshold
        train, held = (p.position[:, column] <= threshold for p in (self.train, self.held_out))
        return (
            self._part(self.lower, middle_upper, train, held),
            self._part(middle_lower, self.upper, ~train, ~held),
            held,
        )

    def _part(self, lower: Array, upper: Array, train: Array, held: Array) -> "Region":
        points = self.train.take(train), self.held_out.take(held)
        return Region(lower, upper, self.discrete, *points, self.non_centrings)


def grow_tree(region: Region, context: FitContext) -> Proposal:
    """Fit q to the draws of a region whose continuous coordinates are unbounded."""
    return Proposal(list(_grow(region, _fit_leaf(region, context), 0.0, depth=0)))


def fit_single_normal(region: Region, context: FitContext) -> Proposal:
    """Fit the plainest q, to training points that are too few or too doubtful for a tree."""
    fit = _dequantise(region, Fit((), region.train, region.held_out, context))
    maps = Composition([*fit.maps, affine.fit_normal(fit.train)])
    return Proposal([Piece(region.lower, region.upper, maps)])


def _grow(region: Region, fit: Fit, log_mass: float, depth: int) -> Iterator[Piece]:
    tolerable = max(SMALL_VARIANCE, fit.context.good_enough)
    if depth < fit.context.settings.max_depth and fit.variance * np.exp(log_mass) > tolerable:
        min_points = MIN_LEAF_POINTS + MIN_LEAF_POINTS_PER_DIMENSION * len(region.lower)
        if fit.variance * np.exp(log_mass) < MIN_VARIANCE_FOR_STUMPS:
            min_points = len(region.train.position)
        position = np.where(region.discrete, region.train.position.round(), region.train.position)
        for split in propose_splits(position, log_ratio_to_normal(fit.train), min_points):
            *sides, on_first = region.cut(split)
            # A handful of held-out points is the least that can judge a side.
            if min(on_first.sum(), (~on_first).sum()) < 5:
                continue
            fits = [_fit_leaf(side, fit.context) for side in sides]
            shares = _share_mass(fits)
            log_ratio = np.empty(len(on_first))
            log_ratio[on_first] = fits[0].log_ratio - shares[0]
            log_ratio[~on_first] = fits[1].log_ratio - shares[1]
            if fit.context.prefers(log_ratio, fit.log_ratio, MIN_SPLIT_IMPROVEMENT):
                for side, side_fit, share in zip(sides, fits, shares, strict=True):
                    yield from _grow(side, side_fit, log_mass + share, depth + 1)
                return
    yield Piece(region.lower, region.upper, Composition(fit.maps), log_mass)


def _share_mass(fits: list[Fit]) -> Array:
    """Return each side's log share of the evidence."""
    by_count = log_softmax(np.log([len(fit.train.position) for fit in fits]))
    # Where the maps fit, Ψ itself gives the masses, even if the chains never crossed over.
    if max(fit.variance for fit in fits) > 1:
        return by_count
    by_density = log_softmax([fit.log_ratio.mean() - fit.variance / 2 for fit in fits])
    # No side that has draws may starve, in case this estimate is far off.
    return np.logaddexp(by_density + np.log(0.99), by_count + np.log(0.01))


def _fit_leaf(region: Region, context: FitContext) -> Fit:
    start = Fit((), region.train, region.held_out, context)
    start = _unbound_sides(region, _non_centre(region, start))
    best = search_maps(_dequantise(region, start))
    varies = np.ptp(region.train.position.round(), axis=0) > 0
    parents, children = np.flatnonzero(region.discrete & varies), np.flatnonzero(~region.discrete)
    if 0 < len(parents) <= MAX_DISCRETE_PARENTS and len(children):
        step = fit_conditional(
            start.train, parents, children, context.autocorrelation_time, rounded=True
        )
        best = best.or_else(search_maps(_dequantise(region, start.then(step))))
    return best


def _non_centre(region: Region, fit: Fit) -> Fit:
    """No held-out draw can judge these maps, since they are for where the draws did not go."""
    is_bounded = np.isfinite(region.lower) | np.isfinite(region.upper)
    for non_centring in region.non_centrings:
        # One that moves a bounded coordinate would carry points out of the leaf.
        if not non_centring.response[:, is_bounded].any():
            fit = fit.then(non_centring)
    return fit


def _unbound_sides(region: Region, fit: Fit) -> Fit:
    reach = SOFTPLUS_WIDTH * affine.fit_standardisation(region.train.position).scale
    upper = region.upper
    columns = np.flatnonzero(np.isfinite(region.lower) & ~region.discrete)
    if len(columns):
        softplus = OnColumns(columns, Softplus(region.lower[columns], reach[columns]))
        fit = fit.then(softplus)
        upper = softplus.forward(Points(upper[None], np.zeros(1), None)).position[0]
    columns = np.flatnonzero(np.isfinite(region.upper) & ~region.discrete)
    if len(columns):
        fit = fit.then(OnColumns(columns, Softplus(upper[columns], -reach[columns])))
    return fit


def _dequantise(region: Region, fit: Fit) -> Fit:
    columns = np.flatnonzero(region.discrete)
    if not len(columns):
        return fit
    histograms = Dequantisation(
        fit.train.position[:, columns], region.lower[columns], region.upper[columns]
    )
    return fit.then(OnColumns(columns, histograms))
