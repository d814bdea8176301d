"""Integrate a latent Gaussian field: a Gaussian integral, times a factor that makes it exact."""

from functools import partial

import numpy as np

from pymc_hybrid.core.numerics import BATCH_ELEMENTS
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.structure import Field
from pymc_hybrid.latent.fields import corrections
from pymc_hybrid.latent.fields.approximation import Approximation, Approximator
from pymc_hybrid.latent.fields.design import Design, Designer, choose_ordering
from pymc_hybrid.latent.groups.curvature import Normals
from pymc_hybrid.latent.integrator import Noise, Pilot, require_close, require_quadratic
from pymc_hybrid.latent.peaks import N_PRIOR_NODES, SeveralPeaks, other_peaks
from pymc_hybrid.sampling.integrand import Unsuitable

# Arithmetic for one factorisation: a few milliseconds, or about what NUTS needs for one draw of so
# many sites. Without θ there is only one field to fit.
MAX_OPERATIONS, MAX_OPERATIONS_PER_SITE, MAX_OPERATIONS_ONCE = 6e7, 3e4, 3e11
# Those of small matrices, and the factorisations that expectation propagation usually takes.
SECONDS_PER_OPERATION, USUAL_ROUNDS = 3e-10, 4
# A few draws give the predictors' spread, and fewer tune the correction.
N_START_DRAWS, N_TUNING_DRAWS = 32, 8
# A draw that is as unlikely as one so many standard deviations out is in a mode of its own.
FARTHEST_DRAW = 8.0
# A predictor that is constant may still differ by this much between two ways of computing it.
ROUNDING = 1e-10
# The angles of the moves that turn a draw of the Gaussian into one of the field. A right angle is
# a fresh draw, and the small ones serve a long chain, at which few fresh draws are accepted.
MOVES = (np.pi / 2, 0.6, 0.2) * 6
# A site that reads another's predictor escapes each trial with probability ½.
N_SITE_TRIALS = 16
# A partial sum that cancels out of a predictor leaves a coefficient of about this relative size.
CANCELLED = 1e-10


class GaussianField:
    def __init__(self, field: Field, pilot: Pilot) -> None:
        self._field = field
        n_sites, size = field.scopes.shape
        self._is_fixed = size == pilot.draws.shape[1]
        ordering = choose_ordering(field.scopes)
        limit = max(MAX_OPERATIONS, MAX_OPERATIONS_PER_SITE * n_sites)
        if ordering.operations > (MAX_OPERATIONS_ONCE if self._is_fixed else limit):
            raise Unsuitable("the field is too large for how dense it is")
        self._designer = designer = Designer(
            field, ordering, pilot.draws[:, field.latent].mean(axis=0)
        )
        if designer.n_probes > pilot.max_passes:
            raise Unsuitable("the field takes too many evaluations")
        points = pilot.draws[: 1 if self._is_fixed else 2]
        places = places_on_chain(verify(field, designer, points, pilot))
        self._approximator = Approximator(
            field, designer, pilot.draws[:N_START_DRAWS], places is not None, pilot
        )
        self._correction = self._choose_correction(places, n_sites * designer.n_probes, pilot)
        width = max(designer.n_probes, self._correction.width)
        self.batch_size = max(BATCH_ELEMENTS // (n_sites * width), self._correction.min_batch)
        self.error = self._correction.error
        n_rounds = 0 if self._is_fixed else 1 if field.quadratic.all() else USUAL_ROUNDS
        self.algebra_seconds = n_rounds * ordering.operations * SECONDS_PER_OPERATION
        self.description = f"integrated out as a Gaussian field, {self._correction.description}"

    def __call__(self, points: Array, noise: Noise) -> Array:
        if self._is_fixed and len(points) > 1:
            return np.concatenate([self(point[None], noise) for point in points])
        approximation = self._approximate(points)
        result = approximation.log_gaussian + self._correction(approximation, noise)
        return np.where(np.isneginf(approximation.log_gaussian), -np.inf, result)

    def draw(self, points: Array, rng: np.random.Generator) -> Array:
        """Correct the Gaussian by preconditioned Crank-Nicolson moves (Cotter et al., 2013)."""
        fitted = self._approximate(points)
        shape = (1, fitted.cholesky.size, len(points)) if self._is_fixed else fitted.mean.shape

        def weigh(shifts: Array) -> Array:
            return fitted.residuals(fitted.design.times(shifts).mT).sum(axis=2)[:, None]

        shifts, level = fitted.cholesky.colour(rng.standard_normal(shape)), np.full(1, -np.inf)
        for angle in () if self._field.quadratic.all() else MOVES:
            fresh = fitted.cholesky.colour(rng.standard_normal(shape))
            found = weigh(offer := np.cos(angle) * shifts + np.sin(angle) * fresh)
            is_accepted = found - level > -rng.exponential(size=found.shape)
            shifts, level = (
                np.where(is_accepted, offer, shifts),
                np.where(is_accepted, found, level),
            )
        return self._designer.to_latents((fitted.mean + shifts).mT.reshape(len(points), -1))

    def log_density(self, points: Array) -> Array:
        field, rows, predictors = self._field, np.arange(len(points)), self._predictors(points)
        quadratic, other = field.quadratic_sites(points), field.other_sites(points)
        total = quadratic.function(rows, predictors[..., field.quadratic]).sum(axis=(1, 2))
        total += other.function(rows, predictors[..., ~field.quadratic]).sum(axis=(1, 2))
        return quadratic.offset + total

    def _predictors(self, points: Array) -> Array:
        given = self._field.predictors(points)
        return given.function(np.arange(len(points)), points[:, None, self._field.latent])

    def _approximate(self, points: Array) -> Approximation:
        return self._approximator.first if self._is_fixed else self._approximator(points)

    def _choose_correction(
        self, places: Array | None, n_elements: int, pilot: Pilot
    ) -> corrections.ResidualFactor:
        if self._field.quadratic.all():
            return corrections.NoResidual()
        points = pilot.extremes(self._field.latent, n_elements)
        fitted = self._approximate(points)
        sd, centre = self._spread(fitted) + ROUNDING, fitted.site_fits.centre
        deviations = self._predictors(points)[:, 0, ~self._field.quadratic] - centre
        deviations = deviations.reshape(len(sd), -1, sd.shape[1])  # Without θ, all share one fit.
        falls = fitted.tilted(sd, 0 * deviations[:, :1]) - fitted.tilted(sd, deviations)
        if (falls > FARTHEST_DRAW**2 / 2).any():
            raise Unsuitable("the draws lie outside the field's Gaussian approximation")
        self._require_one_mode(pilot)
        points = pilot.draws[:N_TUNING_DRAWS].copy()
        if places is not None and not self._is_fixed:  # A rule errs most at the edge of the draws.
            hyper = np.setdiff1d(range(points.shape[1]), self._field.latent)
            points[:2] = pilot.extremes(hyper, n_elements)[-2:]
        sd = self._spread(fitted := self._approximate(points))
        forward_pass = None if places is None else corrections.tune_forward_pass(fitted, sd, places)
        return forward_pass or corrections.tune_sampling(fitted, sd, pilot, is_fixed=self._is_fixed)

    def _require_one_mode(self, pilot: Pilot) -> None:
        fitted = self._approximator.first
        sd = self._spread(fitted)

        def tilted(rows: Array, deviations: Array) -> Array:
            return fitted.tilted(sd, deviations[0])

        latents = pilot.scattered(N_PRIOR_NODES)[None, :, self._field.latent]
        of_prior = self._field.predictors(pilot.draws[:1]).function(np.arange(1), latents)
        of_prior = of_prior[..., ~self._field.quadratic] - fitted.site_fits.centre
        if other_peaks(tilted, Normals(0 * sd[None], sd[None, None]), of_prior):
            raise SeveralPeaks

    def _spread(self, fitted: Approximation) -> Array:
        sd = self._approximator.standard_deviations(fitted.cholesky, fitted.design)
        return np.maximum(sd, 1e-100)  # A predictor need not read the field at all.


def verify(field: Field, designer: Designer, points: Array, pilot: Pilot) -> Design:
    """Raise ``Unsuitable`` if a claim fails. Return the design of the non-quadratic sites."""
    rows, rng = np.arange(len(points)), pilot.rng
    shifts = np.stack([rng.standard_normal((2, len(field.latent)))] * len(points))
    latents = np.stack([designer.to_latents(shifts[0])] * len(points))
    found = np.split(field.predictors(points).function(rows, latents), [field.quadratic.sum()], 2)
    conditioners = field.quadratic_sites, field.other_sites
    for (origin, design), values, sites in zip(designer(points), found, conditioners, strict=True):
        moves = design.times(shifts.mT).mT
        scale = np.abs(values).max(initial=0)
        require_close(
            values, origin[:, None] + moves, "the predictors are affine and sparse", scale
        )

        function = sites(points).function
        is_second = rng.random((N_SITE_TRIALS, values.shape[2])) < 0.5
        apart = function(rows, values)
        mixed = function(rows, np.where(is_second, values[:, 1:], values[:, :1]))
        require_close(mixed, np.where(is_second, apart[:, 1:], apart[:, :1]), "the sites are apart")
        if sites is field.quadratic_sites:
            require_quadratic(partial(function, rows), origin, moves[:, 0])
    pilot.meter.count(len(points) * (designer.n_probes + N_SITE_TRIALS + 6))
    return design


def places_on_chain(design: Design) -> Array | None:
    """If the field is a Markov chain and each site reads one step of it, those steps."""
    if design.pattern.ordering.bandwidth != 1 or design.border.shape[2] or not design.entries.size:
        return None
    sizes = np.abs(design.entries).max(axis=0)
    is_read = sizes > CANCELLED * sizes.max()
    readers = design.pattern.rows[is_read]
    if len(np.unique(readers)) < len(readers):
        return None
    places = np.zeros(design.border.shape[1], int)
    places[readers] = design.pattern.columns[is_read]
    return places
