"""Integrate a latent Gaussian field: a Gaussian integral, times a correction that makes it exact."""

import numpy as np

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.structure import Field
from pymc_hybrid.latent.fields.approximation import Approximation, Approximator
from pymc_hybrid.latent.fields.corrections import Correction, choose_correction
from pymc_hybrid.latent.fields.design import Designer, Ordering, choose_ordering
from pymc_hybrid.latent.integrator import BATCH_ELEMENTS, Pilot, Unsuitable, require_close

# Arithmetic for one factorisation: a millisecond, or as long as this many passes over the sites
# take, which is then what NUTS too needs for one draw. Without θ, there is only one field to fit.
MAX_OPERATIONS, MAX_OPERATIONS_PER_SITE, MAX_OPERATIONS_ONCE = 3e7, 3e4, 3e11
N_START_DRAWS = 32


class GaussianField:
    def __init__(self, field: Field, pilot: Pilot) -> None:
        self._field = field
        n_sites, size = field.scopes.shape
        self._is_fixed = size == pilot.draws.shape[1]
        ordering = choose_ordering(field.scopes)
        limit = max(MAX_OPERATIONS, MAX_OPERATIONS_PER_SITE * n_sites)
        if ordering.operations > (MAX_OPERATIONS_ONCE if self._is_fixed else limit):
            raise Unsuitable("the field is too large for how dense it is")
        self._designer = Designer(field, ordering, pilot.draws[:, field.latent].mean(axis=0))
        if self._designer.n_probes > pilot.max_passes:
            raise Unsuitable("the field takes too many evaluations")
        places = self._check(ordering, pilot)
        draws = pilot.draws[:N_START_DRAWS]
        self._approximator = Approximator(
            field, self._designer, draws, places is not None, pilot.meter
        )
        self._correction: Correction = choose_correction(
            field, self._approximate, places, pilot, self._is_fixed
        )
        width = max(self._designer.n_probes, self._correction.width)
        self.batch_size = max(BATCH_ELEMENTS // (n_sites * width), self._correction.min_batch)
        self.error = self._correction.error
        self.description = f"integrated out as a Gaussian field, {self._correction.description}"

    def _approximate(self, points: Array) -> Approximation:
        return self._approximator.first if self._is_fixed else self._approximator(points)

    def __call__(self, points: Array, rng: np.random.Generator) -> Array:
        if self._is_fixed and len(points) > 1:
            return np.concatenate([self(point[None], rng) for point in points])
        approximation = self._approximate(points)
        result = approximation.log_gaussian + self._correction(approximation, rng)
        return np.where(np.isneginf(approximation.log_gaussian), -np.inf, result)

    def log_density(self, points: Array) -> Array:
        field, rows = self._field, np.arange(len(points))
        predictors = field.predictors(points).function(rows, points[:, None, field.latent])
        quadratic, other = field.quadratic_sites(points), field.other_sites(points)
        total = quadratic.function(rows, predictors[..., field.quadratic]).sum(axis=(1, 2))
        total += other.function(rows, predictors[..., ~field.quadratic]).sum(axis=(1, 2))
        return quadratic.offset + total

    def _check(self, ordering: Ordering, pilot: Pilot) -> Array | None:
        """Test the field's claims. If it is a Markov chain, return the step that each site reads."""
        field, rng = self._field, pilot.rng
        points = pilot.draws[: 1 if self._is_fixed else 2]
        rows = np.arange(len(points))
        shifts = rng.standard_normal((3, len(field.latent)))
        latents = np.stack([self._designer.to_latents(shifts)] * len(points))
        found = np.split(
            field.predictors(points).function(rows, latents), [field.quadratic.sum()], 2
        )
        parts = self._designer(points)
        for (origin, design), values, sites in zip(
            parts, found, (field.quadratic_sites, field.other_sites), strict=True
        ):
            expected = origin[:, None] + design.times(np.stack([shifts.T] * len(points))).mT
            scale = np.abs(values).max(initial=0)
            require_close(values, expected, "the predictors are affine and sparse", scale)
            function = sites(points).function
            is_moved = rng.random((16, values.shape[2])) < 0.5
            apart, mixed = (
                function(rows, values),
                function(rows, np.where(is_moved, values[:, 1:2], values[:, :1])),
            )
            require_close(mixed, np.where(is_moved, apart[:, 1:2], apart[:, :1]), "sites are apart")

        origin, step = parts[0][0][:, None], found[0][:, :1] - parts[0][0][:, None]
        line = field.quadratic_sites(points).function(rows, origin + np.c_[[-3, 0, 3, 6]] * step)
        third = np.diff(line, 3, axis=1)[:, 0]
        require_close(
            third, np.zeros(third.shape), "the prior is Gaussian", np.abs(line).max(axis=1)
        )

        design = parts[1][1]
        if ordering.bandwidth != 1 or design.border.shape[2] or not design.entries.size:
            return None
        sizes = np.abs(design.entries).max(axis=0)
        is_read = sizes > 1e-10 * sizes.max()
        readers = design.pattern.rows[is_read]
        if len(np.unique(readers)) < len(readers):
            return None
        places = np.zeros(design.border.shape[1], int)
        places[readers] = design.pattern.columns[is_read]
        return places
