"""The density of the hyperparameters, with the latent coordinates integrated out."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pymc_hybrid.core.bounds import Unbounded
from pymc_hybrid.core.chunks import Evaluator
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.target import Points, Target
from pymc_hybrid.latent.integrator import Integrator, Pilot, Unsuitable, in_batches

N_CHECKED_DRAWS = 16
# Two ways of adding up the same terms agree to this share of the total.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class _SeededDensity:
    """A ``Density`` of θ and a last coordinate that seeds the integrator, for the workers."""

    integrator: Integrator
    hyper: Array
    template: Array
    has_gradient = False

    @property
    def min_chunk(self) -> int:
        return self.integrator.batch_size

    def whole(self, values: Array) -> Array:
        points = np.tile(self.template, (len(values), 1))
        points[:, self.hyper] = values
        return points

    def __call__(self, points: Array, *, gradient: bool) -> tuple[Array, None]:
        def integrate(batch: Array) -> Array:
            rng = np.random.default_rng(int(batch[0, -1]))
            return self.integrator(self.whole(batch[:, :-1]), rng)

        return in_batches(integrate, points, self.integrator.batch_size), None


class Marginal:
    """log Z(θ) on the whole space of θ. It is checked against the target, and charged to it.

    The target may be the described density times a function of θ, as it is once labels are folded.
    """

    def __init__(self, target: Target, integrator: Integrator, latent: Array, pilot: Pilot) -> None:
        self._target, self._integrator, self._rng = target, integrator, pilot.rng
        self.hyper = np.setdiff1d(np.arange(pilot.draws.shape[1]), latent)
        self.dimension = len(self.hyper)
        self._unbounded = Unbounded(pilot.bounds[self.hyper])
        self._density = _SeededDensity(integrator, self.hyper, pilot.draws[0])
        self._evaluator = Evaluator(self._density)
        self._check(latent, pilot)

        # Workers do not report their passes over the terms, so they are charged as those made here.
        self._passes, before = 0, pilot.meter.n_passes
        self.checked_draws = self.unbound(pilot.draws[: N_CHECKED_DRAWS if self.dimension else 1])
        self.at_checked_draws = self(self.checked_draws)
        passes = (pilot.meter.n_passes - before) / len(self.checked_draws)
        self._passes = int(np.ceil(passes))
        self.cost = self._passes + 1  # Evaluations for each θ.
        if not np.isfinite(self.at_checked_draws).all():
            raise Unsuitable("the integral failed at a draw")

    def unbound(self, points: Array) -> Array:
        """The θ of (n, d) points, in the coordinates of this density."""
        hyper = Points(points[:, self.hyper], np.zeros(len(points)), None)
        return self._unbounded.forward(hyper).position

    @contextmanager
    def on_workers(self) -> Iterator[None]:
        with self._target.spread(self._density) as self._evaluator:
            yield

    def __call__(self, position: Array) -> Array:
        """The logs of unbiased estimates at (n, θ) points, or NaN where the integrator failed."""
        hyper, log_jacobian = self._unbounded.inverse(position)
        seeded = np.column_stack([hyper, self._rng.integers(2**52, size=len(hyper))])
        values = np.empty(len(hyper))
        for rows, (chunk, _) in self._evaluator.stream(seeded, gradient=False):
            values[rows] = chunk
            self._target.count(len(chunk) * self._passes)
        factors = in_batches(lambda h: self._log_factor(self._density.whole(h)), hyper, 256)
        values += np.nan_to_num(factors, nan=0, neginf=-np.inf)
        return np.where(values == np.inf, np.nan, values + log_jacobian)

    def _log_factor(self, points: Array) -> Array:
        """What the target has beyond the described density; NaN where that is zero."""
        described = self._integrator.log_density(points)
        difference = self._target.evaluate(points).log_density - described
        is_rounding = np.abs(difference) < ROUNDING * (1e3 + np.abs(described))
        return np.where(np.isfinite(described), np.where(is_rounding, 0, difference), np.nan)

    def _check(self, latent: Array, pilot: Pilot) -> None:
        """Require that the two differ by a function of θ at most."""
        points = np.stack([pilot.draws[:N_CHECKED_DRAWS]] * 3)
        is_discrete, own = pilot.discrete[latent], points[0][:, latent]
        # The mirror image and wide noise reach the other labellings that a fold would cut off.
        noise = 5 * own.std(axis=0) * self._rng.standard_normal(own.shape)
        shuffled = self._rng.permuted(own, axis=1).clip(*pilot.limits(latent))
        points[1][:, latent] = np.where(is_discrete, np.roll(own, 1, axis=0), own + noise)
        points[2][:, latent] = np.where(is_discrete, shuffled, -own)
        self.typical_psi = -float(np.median(self._integrator.log_density(points[0])))
        factors = self._log_factor(points.reshape(-1, points.shape[2])).reshape(3, -1)
        if np.isnan(factors[0]).any() or (np.abs(factors[1:] - factors[0]) > 1e-5).any():
            raise Unsuitable("the terms do not add up to the density")
