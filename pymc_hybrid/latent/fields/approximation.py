"""The Gaussian that is closest to a field given θ, by expectation propagation (Minka, 2001).

Each site that is not quadratic gets a quadratic fit. Newton's steps bring the fits near, and then
each is set so that putting the true site in its place would change neither the mean nor the
variance of its predictor. Unlike the curvature at the mode, that allows for skew.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.structure import Conditional, Field
from pymc_hybrid.latent.fields.cholesky import Cholesky
from pymc_hybrid.latent.fields.design import Design, Designer, Precision
from pymc_hybrid.latent.integrator import Pilot

MAX_ROUNDS = 25
# Sites that are all updated at once can overshoot together, so late rounds go half the way.
N_FULL_ROUNDS = 6
N_NODES = 9
# A spike lies within half a spacing of the best node, and the next round's nodes must span that.
LEAST_VARIANCE = 0.1
# A fit that still adds so much variance to the log weights is two standard deviations off.
LOST_MISFIT = 4.0
# In a site's widths. From so far away, rounding moves its predictor by 1e-4 of a width.
FARTHEST_ORIGIN = 1e12
# A large sparse field's variances come from this many draws. They only shape the proposal.
N_VARIANCE_DRAWS = 48
# In one round a site's fit moves by at most this many times the predictor's spread over the draws.
LONGEST_STEP = 3.0


@cache
def gauss_hermite(n_nodes: int) -> tuple[Array, Array]:
    """Nodes and weights for expectations under the standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(n_nodes)
    return nodes, weights / weights.sum()


class SiteFits(NamedTuple):
    """slope (η − centre) − ½ curvature (η − centre)², each (θ, site)."""

    centre: Array
    slope: Array
    curvature: Array

    def slope_at(self, predictors: Array) -> Array:
        return self.slope - self.curvature * (predictors - self.centre)

    def take(self, rows: Array) -> "SiteFits":
        return SiteFits(*(part[rows] for part in self))


@dataclass(frozen=True, eq=False)
class Approximation:
    """Z(θ) = exp(log_gaussian) × E exp Σ residuals, over the Gaussian's predictors."""

    log_gaussian: Array  # (θ,)
    mean: Array  # (θ, coordinate, 1)
    cholesky: Cholesky
    design: Design  # Of the sites that are not quadratic, as is all that follows.
    site_fits: SiteFits  # Centred on the Gaussian's mean.
    sites: Callable[[Array], Array]  # From (θ, k, site) predictors to log densities.

    def residuals(self, deviations: Array) -> Array:
        """Each site less its fit, at (θ, k, site) deviations from the mean."""
        centre, slope, curvature = (part[:, None] for part in self.site_fits)
        values = self.sites(centre + deviations)
        values -= deviations * (slope - 0.5 * curvature * deviations)
        return np.where(values < np.inf, values, -np.inf)

    def tilted(self, sd: Array, deviations: Array) -> Array:
        """Each predictor's log density under its true site, and the Gaussian for all others."""
        # Variances that were sampled must not make the cavity improper.
        precision = np.maximum(sd**-2, 1.001 * self.site_fits.curvature)
        return self.residuals(deviations) - precision[:, None] * deviations**2 / 2


class Approximator:
    """Approximates the field at any θ, starting from what was found at one of the draws."""

    def __init__(
        self, field: Field, designer: Designer, draws: Array, is_chain: bool, pilot: Pilot
    ) -> None:
        self._field, self._designer, self._is_chain = field, designer, is_chain
        self._meter = pilot.meter
        given = field.predictors(draws)
        drawn = given.function(np.arange(len(draws)), draws[:, None, field.latent])
        drawn = drawn[:, 0, ~field.quadratic]
        centre, self._spread = np.median(drawn, axis=0)[None], drawn.std(axis=0)
        self._spread = np.maximum(self._spread, 1e-3 * (np.abs(centre[0]) + 1))
        size = len(field.latent)
        is_small = size <= 2 * N_VARIANCE_DRAWS or designer.n_probes > size / 2
        noise = pilot.rng.standard_normal((size, N_VARIANCE_DRAWS))
        self._noise = np.eye(size) if is_small else noise / np.sqrt(N_VARIANCE_DRAWS)
        self._start = SiteFits(centre, centre[:, :0], centre[:, :0])
        if centre.size:
            sites = self._counted(field.other_sites(draws[:1]), np.arange(1))
            self._start = _through_three_points(sites, centre, self._spread[None] / 4)
        self.first = self(draws[:1])
        self._start = self.first.site_fits

    def _counted(self, given: Conditional, rows: Array) -> Callable[[Array], Array]:
        def sites(predictors: Array) -> Array:
            self._meter.count(predictors.shape[0] * predictors.shape[1])
            return given.function(rows, predictors)

        return sites

    def __call__(self, points: Array) -> Approximation:
        rows = np.arange(len(points))
        self._meter.count(len(points) * self._designer.n_probes)
        (origin, prior_design), (other_origin, design) = self._designer(points)
        quadratic_given = self._field.quadratic_sites(points)
        quadratic_sites = self._counted(quadratic_given, rows)
        exact = _through_three_points(quadratic_sites, origin, 1 + np.abs(origin), floor=-np.inf)
        prior = prior_design.precision(exact.curvature)
        linear_term = prior_design.transpose_times(exact.slope[..., None])
        given = self._field.other_sites(points)
        site_fits = self._start.take(0 * rows)

        def solve(active: Array) -> tuple[Cholesky, Array, Array]:
            own, part = site_fits.take(active), design.take(active)
            added = part.precision(own.curvature)
            cholesky = Cholesky.of(
                Precision(*(a[active] + b for a, b in zip(prior, added, strict=True)))
            )
            slopes = own.slope_at(other_origin[active])[..., None]
            shift = cholesky.colour(
                cholesky.whiten(linear_term[active] + part.transpose_times(slopes))
            )
            return cholesky, shift, other_origin[active] + part.times(shift)[..., 0]

        active, is_lost = rows, np.zeros(len(rows), bool)
        for n_rounds in range(MAX_ROUNDS if other_origin.size else 0):
            cholesky, _, mean = solve(active)
            sd = self.standard_deviations(cholesky, design.take(active))
            old = site_fits.take(active)
            new = _propagate(self._counted(given, active), old, mean, sd, self._spread)
            change = np.array([new.slope - old.slope_at(new.centre), new.curvature - old.curvature])
            change = np.nan_to_num(change, posinf=0, neginf=0)
            share = 1.0 if n_rounds < N_FULL_ROUNDS else 0.5
            site_fits.slope[active] = old.slope_at(new.centre) + share * change[0]
            site_fits.curvature[active] = old.curvature + share * change[1]
            site_fits.centre[active] = new.centre
            # The variance that the old fits' misfit would have added to the log weights.
            misfit = (change[0] * sd) ** 2 + (change[1] * sd**2) ** 2 / 2
            is_far = (new.centre != mean) & np.isfinite(mean)
            is_lost[active] = (is_far | (misfit > LOST_MISFIT)).any(axis=1)
            active = active[self._is_rough(misfit) | is_far.any(axis=1)]
            if not len(active):
                break

        cholesky, shift, mean = solve(rows)
        top = quadratic_sites((origin + prior_design.times(shift)[..., 0])[:, None]).sum(
            axis=(1, 2)
        )
        volume = shift.shape[1] / 2 * np.log(2 * np.pi) - cholesky.log_determinant
        # Where θ itself is invalid, the density is zero and nothing has failed.
        is_valid = (quadratic_given.offset > -np.inf) & np.isfinite(origin).all(axis=1)
        sharpness = np.sqrt(np.maximum(site_fits.curvature, self._start.curvature))
        is_lost |= (sharpness * np.abs(other_origin) > FARTHEST_ORIGIN).any(axis=1)
        top[is_lost] = np.nan  # No correction could make up for such a fit.
        log_gaussian = np.where(is_valid, quadratic_given.offset + top + volume, -np.inf)
        site_fits = SiteFits(mean, site_fits.slope_at(mean), site_fits.curvature)
        return Approximation(
            log_gaussian, shift, cholesky, design, site_fits, self._counted(given, rows)
        )

    def _is_rough(self, misfit: Array) -> Array:
        """A chain's quadrature mends each site alone; sampling suffers from their sum.

        The update that follows this test cuts the misfit by a further factor of ten or more.
        """
        return misfit.max(axis=1) > 0.1 if self._is_chain else misfit.sum(axis=1) > 0.05

    def standard_deviations(self, cholesky: Cholesky, design: Design) -> Array:
        """Those of the (θ, site) predictors."""
        if self._is_chain:
            return np.abs(design.times(np.sqrt(cholesky.chain_moments()[0])[..., None])[..., 0])
        noise = np.broadcast_to(self._noise, (len(cholesky.band), *self._noise.shape))
        deviations = design.times(cholesky.colour(noise))
        return np.sqrt(np.einsum("isk,isk->is", deviations, deviations))


def _through_three_points(
    sites: Callable[[Array], Array], centre: Array, step: Array, floor: float = 0.0
) -> SiteFits:
    values = sites(centre[:, None] + np.array([-1, 0, 1])[:, None] * step[:, None])
    return _quadratic_through(values, centre, step, floor)


def _quadratic_through(values: Array, centre: Array, step: Array, floor: float) -> SiteFits:
    below, middle, above = values.swapaxes(0, 1)
    curvature = (2 * middle - below - above) / step**2
    return SiteFits(centre, (above - below) / (2 * step), np.maximum(curvature, floor))


def _propagate(
    sites: Callable[[Array], Array], old: SiteFits, mean: Array, sd: Array, spread: Array
) -> SiteFits:
    """New fits, whose curvature is never negative, so that the Gaussian stays proper."""
    reach = LONGEST_STEP * np.maximum(spread, sd)
    centre = np.where(
        np.abs(mean - old.centre) < reach, mean, old.centre + np.sign(mean - old.centre) * reach
    )
    nodes, weights = gauss_hermite(N_NODES)
    deviations = nodes[:, None] * sd[:, None]
    values = sites(centre[:, None] + deviations)
    middle = N_NODES // 2
    local, *wider = (
        _quadratic_through(values[:, middle - k :: k][:, :3], centre, nodes[middle + k] * sd, 0.0)
        for k in (1, 2, 4)
    )
    is_parabola = np.ptp([fit.curvature for fit in (local, *wider)], axis=0) < local.curvature / 3

    slope = old.slope_at(centre)
    values -= deviations * (slope[:, None] - 0.5 * old.curvature[:, None] * deviations)
    tilt = np.exp(values - values.max(axis=1, keepdims=True))
    mass, first, second = (
        np.array([weights, weights * nodes, weights * nodes**2]) @ tilt
    ).swapaxes(0, 1)
    shift = first / mass
    variance = np.maximum(second / mass - shift**2, LEAST_VARIANCE)
    curvature = np.maximum(old.curvature + (1 / variance - 1) / sd**2, 0)
    slope = slope + shift / sd * (1 + (curvature - old.curvature) * sd**2)
    # The nodes resolve the tilted density only if it is not far from the Gaussian.
    is_near = (np.abs(shift) < 1.5) & (variance > 0.3) & (variance < 3)
    # Newton's step would lose a spike, such as a Laplace prior at a small scale: close in on it.
    is_spike = ~is_parabola & (np.abs(shift) < nodes[-2] + 0.1)
    is_matched = (centre == mean) & (is_near | is_spike)
    return SiteFits(centre, *np.where(is_matched, [slope, curvature], local[1:]))
