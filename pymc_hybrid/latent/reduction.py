"""The integrand of the hyperparameters θ, with the latent coordinates x integrated out."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_hybrid.core.budget import OutOfEvaluations
from pymc_hybrid.core.chunks import Evaluator, single_threaded
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.numerics import in_batches
from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.core.structure import Field, Structure, label_groups
from pymc_hybrid.core.target import Points, Target
from pymc_hybrid.latent.fields.field import GaussianField
from pymc_hybrid.latent.groups.independent import IndependentGroups
from pymc_hybrid.latent.groups.markov_chain import MarkovChain, order_along_chain
from pymc_hybrid.latent.integrator import Integrator, Noise, Pilot
from pymc_hybrid.sampling.adaptation import can_adapt, least_round
from pymc_hybrid.sampling.integrand import Integrand, TolerantDensity, Unsuitable

logger = logging.getLogger(__name__)

# The proposal for θ is a mixture of normals, whose misfit grows with the square of this number.
MAX_HYPERPARAMETERS = 60
# A bridge allows for noise as if it were normal, which holds closely up to this variance.
MAX_TOLERANCE = 0.02
# So many draws tune an integrator, and so many check it, which also shows what a point costs.
MAX_PILOT_DRAWS, N_CHECKED_DRAWS = 1000, 16
# The error is never given as less than this, which rounding and the cut sums may reach.
LEAST_ERROR = 1e-6


@dataclass(frozen=True, eq=False)
class _SeededDensity:
    """A ``Density`` for the workers: of θ, and of a last coordinate that seeds the integrator."""

    integrator: Integrator
    columns: Array
    template: Array
    is_common: bool = False
    has_gradient = False

    @property
    def min_chunk(self) -> int:
        return self.integrator.batch_size

    def whole(self, hyper: Array) -> Array:
        points = np.tile(self.template, (len(hyper), 1))
        points[:, self.columns] = hyper
        return points

    def __call__(self, points: Array, *, gradient: bool) -> tuple[Array, None]:
        def integrate(batch: Array) -> Array:
            noise = Noise(np.random.default_rng(int(batch[0, -1])), self.is_common)
            return self.integrator(self.whole(batch[:, :-1]), noise)

        return in_batches(integrate, points, self.integrator.batch_size), None


@dataclass(frozen=True, eq=False, kw_only=True)
class ReducedIntegrand(Integrand):
    """Its values are NaN where the inner integral failed.

    The target may be the structure's density times a function of θ, as it is once labels are folded
    or a region is cut. That factor is read from the target at every point.
    """

    inner: _SeededDensity
    evaluator: Evaluator
    structure: Structure
    rng: np.random.Generator
    noise: float = 0.0  # The variance of a value at one θ.

    @property
    def point_seconds(self) -> float:
        return super().point_seconds + self.inner.integrator.algebra_seconds

    @property
    def work(self) -> float:
        """The nominal seconds for an estimate. The weights' variance grows with the square of d."""
        return self.point_seconds * least_points(self.dimension) * (1 + self.dimension**2 / 50)

    @contextmanager
    def on_workers(self, *, for_search: bool = False) -> Iterator[Self]:
        inner = replace(self.inner, is_common=for_search)
        with (
            super().on_workers(for_search=for_search) as lent,
            self.target.spread(TolerantDensity(inner) if for_search else inner) as evaluator,
        ):
            yield replace(lent, inner=inner, evaluator=evaluator)

    def recalled(self) -> Self:
        return replace(super().recalled(), evaluator=Evaluator(self.inner))

    def at_draws(self, rows: Array) -> Points:
        """At a draw the noise would be size-biased, which shifts a log-normal by its variance."""
        draws = self.problem.draws
        points = self.evaluate(self.from_problem(draws[np.divmod(rows, draws.shape[1])]))
        if not np.isfinite(points.log_density).all():
            raise Unsuitable("the integral failed at a draw")
        return points._replace(log_density=points.log_density + self.noise)

    def draw_latents(self, position: Array, rng: np.random.Generator) -> Array:
        self.budget.charge(len(position) * self.cost)
        integrator, points = self.inner.integrator, self.to_problem(position)
        with single_threaded(), np.errstate(all="ignore"):
            drawn = in_batches(
                lambda some: integrator.draw(some, rng), points, integrator.batch_size
            )
        points[:, self.structure.latent] = drawn
        return points

    def _evaluate(self, position: Array, gradient: bool) -> Points:
        hyper, log_jacobian = self._unbounded.inverse(position)
        seeds = self.rng.integers(1 if self.inner.is_common else 2**52, size=len(hyper))
        values = np.empty(len(hyper))
        with self.budget.spending(len(position) * (self.cost - 1)):
            for rows, (chunk, _) in self.evaluator.stream(np.c_[hyper, seeds], gradient=False):
                values[rows] = chunk
                self.target.on_progress(len(chunk) * (self.cost - 1))
        factors = in_batches(lambda some: self.log_factor(self.inner.whole(some)), hyper, 256)
        values += np.nan_to_num(factors, nan=0, neginf=-np.inf) + log_jacobian
        values[np.isneginf(factors) | (self.inner.is_common & ~np.isfinite(values))] = -np.inf
        return Points(position, np.where(values == np.inf, np.nan, values), None)

    def log_factor(self, points: Array) -> Array:
        """What the target has beyond the structure's density; NaN where that is zero."""
        found = self.target.evaluate(points).log_density
        if not (rows := np.isfinite(points).all(axis=1)).any():
            return found
        described = np.full(len(points), np.nan)
        described[rows] = self.inner.integrator.log_density(points[rows])
        # Two ways of adding up the same terms agree this closely.
        is_rounding = np.abs(found - described) < 1e-9 * (1e3 + np.abs(described))
        return np.where(np.isfinite(described), np.where(is_rounding, 0, found - described), np.nan)


def structures(problem: Problem) -> Iterator[Structure]:
    try:
        yield from problem.structure()
    except Exception:  # A graph may hold any operation, and one that is new only loses a shortcut.
        logger.info("The model's structure could not be read.", exc_info=True)


@single_threaded()
def integrate_out(
    target: Target, structure: Structure, rng: np.random.Generator
) -> ReducedIntegrand:
    """Check a structure against the target and tune its integrator, or raise ``Unsuitable``."""
    problem, latent = target.problem, structure.latent
    columns = np.setdiff1d(range(len(problem.names)), latent)
    if len(columns) > MAX_HYPERPARAMETERS:
        raise Unsuitable("the hyperparameters are too many")
    if np.isfinite(problem.bounds[latent[~problem.discrete[latent]]]).any():
        raise Unsuitable("a continuous latent variable has bounds")
    pilot = _pilot(target, len(columns), rng)
    try:
        integrator = _choose_integrator(structure, pilot)
        inner = _SeededDensity(integrator, columns, pilot.draws[0])
        integrand = ReducedIntegrand(
            target=target,
            columns=columns,
            error=max(integrator.error, LEAST_ERROR),
            findings=(_note(integrator, latent, problem),),
            inner=inner,
            evaluator=Evaluator(inner),
            structure=structure,
            rng=rng,
        )
        _check_sum(integrand, latent, pilot)
        before, some = pilot.meter.n_passes, pilot.draws[: N_CHECKED_DRAWS if len(columns) else 1]
        values = integrand.evaluate(position := integrand.from_problem(some)).log_density
        if not np.isfinite(values).all():
            raise Unsuitable("the integral failed at a draw")
        # Workers do not report their passes over the terms, so they are charged as those made here.
        integrand = replace(integrand, cost=1 - (before - pilot.meter.n_passes) // len(some))
        if not can_adapt(integrand):
            noise = float(np.var(values - integrand.evaluate(position).log_density)) / 2
            # So few pairs give the variance to a third, and a bridge errs by half of that.
            integrand = replace(integrand, noise=noise, error=integrand.error + noise / 6)
    except OutOfEvaluations as error:
        raise Unsuitable("tuning takes too many evaluations") from error
    finally:
        pilot.meter.close()
    if integrand.remaining < least_points(len(columns)):
        raise Unsuitable("the evaluations allowed are too few")
    return integrand


def least_points(n_hyper: int) -> int:
    """One round to explore, and two rounds' worth to estimate."""
    return 3 * least_round(n_hyper)


def _pilot(target: Target, n_hyper: int, rng: np.random.Generator) -> Pilot:
    problem = target.problem
    draws = problem.draws.reshape(-1, len(problem.names))
    some = draws[rng.permutation(len(draws))[:MAX_PILOT_DRAWS]]
    some[:, problem.discrete] = some[:, problem.discrete].round()
    # Fitting a normal in n dimensions to 1,000 points leaves a variance of n² / 4,000 in the log
    # weights. The inner noise need not be less, nor less than a first batch averages away.
    tolerance = float(np.clip(n_hyper**2 / 4000, 0.002, MAX_TOLERANCE))
    max_passes = int(min(target.budget.remaining, 1e12)) // least_points(n_hyper)
    return Pilot(problem, some, tolerance, max_passes, target.budget, rng)


def _choose_integrator(structure: Structure, pilot: Pilot) -> Integrator:
    if isinstance(structure, Field):
        return GaussianField(structure, pilot)
    if (places := order_along_chain(structure, pilot)) is not None:
        return MarkovChain(structure, places, pilot)
    return IndependentGroups(structure, label_groups(structure.scopes), pilot)


def _check_sum(integrand: ReducedIntegrand, latent: Array, pilot: Pilot) -> None:
    """Require that the structure's density and the target differ by a function of θ at most."""
    points = np.stack([pilot.draws[:N_CHECKED_DRAWS]] * 3)
    is_discrete, own = pilot.problem.discrete[latent], points[0][:, latent]
    # The mirror image and wide noise reach the other labellings that a fold would cut off.
    noise = 5 * own.std(axis=0) * pilot.rng.standard_normal(own.shape)
    shuffled = pilot.rng.permuted(own, axis=1).clip(*pilot.limits(latent))
    points[1][:, latent] = np.where(is_discrete, np.roll(own, 1, axis=0), own + noise)
    points[2][:, latent] = np.where(is_discrete, shuffled, -own)
    factors = integrand.log_factor(points.reshape(-1, points.shape[2])).reshape(3, -1)
    if np.isnan(factors[0]).any() or (np.abs(factors[1:] - factors[0]) > 10 * LEAST_ERROR).any():
        raise Unsuitable("the terms do not add up to the density")


def _note(integrator: Integrator, latent: Array, problem: Problem) -> Finding:
    names = list(dict.fromkeys(problem.variables[latent]))
    listed = ", ".join(f"'{name}'" for name in names[:6])
    listed += f" and {len(names[6:])} more" if names[6:] else ""
    return Finding.note(
        "latents-integrated",
        f"{len(latent):,} of the {len(problem.names):,} parameters ({listed}) "
        f"{'were' if len(latent) > 1 else 'was'} {integrator.description}.",
    )
