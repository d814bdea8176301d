"""Integrate independent groups one by one, though all in the same evaluations.

Within a group, the discrete coordinates are summed over. For each of their values a lattice rule
integrates the continuous ones, except those in which the log density is quadratic: at each node
these have a closed form. The lattice follows a group's peak, or spans its several peaks.
"""

from functools import partial

import numpy as np

from pymc_hybrid.core.budget import OutOfEvaluations
from pymc_hybrid.core.numerics import BATCH_ELEMENTS, log_sum_exp
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.structure import Conditional, Factors
from pymc_hybrid.latent.groups.curvature import (
    GroupDensity,
    Normals,
    fit_normals,
    fit_quadratic,
    integrate_quadratic,
    stencil_size,
)
from pymc_hybrid.latent.groups.lattice import N_TYPICAL_DRAWS, LatticeRule, choose_rule
from pymc_hybrid.latent.groups.layout import MAX_STATES, FirstGuess, Slots, States
from pymc_hybrid.latent.groups.terms import GroupedTerms
from pymc_hybrid.latent.integrator import Noise, Pilot, require_quadratic
from pymc_hybrid.latent.peaks import N_PRIOR_NODES, SeveralPeaks, other_peaks, spanning
from pymc_hybrid.sampling.integrand import Unsuitable

# A sum without an end stops once its last terms hold less than this share of it.
NEGLIGIBLE_SHARE = 1e-7


class IndependentGroups:
    error = algebra_seconds = 0.0
    _span: Normals | None = None  # NaN for a group with one peak.

    def __init__(self, factors: Factors, labels: Array, pilot: Pilot) -> None:
        self._factors, self._terms = factors, GroupedTerms(factors, labels, pilot.meter)
        self._hyper = np.setdiff1d(np.arange(pilot.draws.shape[1]), factors.latent)
        is_discrete = pilot.problem.discrete[factors.latent]
        self._discrete = Slots(labels, is_discrete)
        self._gaussian = Slots(labels, factors.gaussian)
        self._general = Slots(labels, ~is_discrete & ~factors.gaussian)

        hyper, latents = pilot.draws[:, self._hyper], pilot.draws[:, factors.latent]
        lower, upper = self._discrete.read(pilot.limits(factors.latent)).swapaxes(0, 1)
        self._states = States.around(self._discrete.read(latents), lower, upper)
        cost = self._states.count * (
            stencil_size(self._gaussian.size) + 1 if self._gaussian.size else 1
        )
        if self._states.count > MAX_STATES or cost > pilot.max_passes:
            raise Unsuitable("a group has too many discrete states")
        self._guesses = {
            slots: FirstGuess(hyper, slots.read(latents), slots.is_empty)
            for slots in (self._gaussian, self._general)
            if slots.size
        }
        self._terms.check_scopes(pilot)
        if self._gaussian.size:
            self._check_gaussian(pilot.draws[:4])
        if self._general.size:
            self._rule = self._tune(pilot, int(pilot.max_passes / cost))
            cost *= self._rule.n_nodes
        self.batch_size = max(int(BATCH_ELEMENTS / (cost * len(factors.latent) * 4)), 1)

    @property
    def description(self) -> str:
        ways = {
            "by summation": self._discrete,
            "in closed form": self._gaussian,
            "by importance sampling on a lattice": self._general,
        }
        how = " and ".join(way for way, slots in ways.items() if slots.size)
        count = self._terms.n_groups
        return f"integrated out {how}" + f", in {count:,} independent groups" * (count > 1)

    def log_density(self, points: Array) -> Array:
        return self._terms.log_density(points)

    def __call__(self, points: Array, noise: Noise) -> Array:
        given = self._factors.terms(points)
        result = np.where(given.offset > -np.inf, np.nan, -np.inf)
        rows, states = np.flatnonzero(np.isfinite(given.offset)), self._states
        while len(rows) and states.count <= MAX_STATES:
            totals, at_cuts = self._sum_states(given, points, rows, states, noise)
            is_done = ~(at_cuts > totals + np.log(NEGLIGIBLE_SHARE)).any(axis=1)
            result[rows[is_done]] = (given.offset[rows] + totals.sum(axis=1))[is_done]
            rows, states = rows[~is_done], states.widened()
        return result

    def _sum_states(
        self,
        given: Conditional,
        points: Array,
        rows: Array,
        states: States,
        noise: Noise,
    ) -> tuple[Array, Array]:
        """Each group's log integral, and the part of it that lies where a range was cut."""
        totals = np.full((2, len(rows), self._terms.n_groups), -np.inf)
        count = int(states.count)
        step = max(BATCH_ELEMENTS // (len(rows) * len(self._factors.latent)), 1)
        for start in range(0, count, step):
            values, exists, is_cut = states.values(np.arange(start, min(start + step, count)))
            found = np.where(exists, self._by_state(given, points, rows, values, noise), -np.inf)
            totals[0] = np.logaddexp(totals[0], log_sum_exp(found, axis=1))
            if is_cut.any():
                at_cuts = log_sum_exp(np.where(is_cut, found, -np.inf), axis=1)
                totals[1] = np.logaddexp(totals[1], at_cuts)
        return totals[0], totals[1]

    def _by_state(
        self, given: Conditional, points: Array, rows: Array, values: Array, noise: Noise
    ) -> Array:
        """The (θ, state, group) log integrals, for (slot, state, group) discrete values."""
        each = rows.repeat(values.shape[1])
        density = self._density(given, points, each, np.tile(values, (1, len(rows), 1)))
        pairs = np.arange(len(each))
        if self._general.size:
            normals = self._normals(density, points[each])
            found = self._rule.integrate(density, pairs, normals, noise)
        else:
            found = density(pairs, np.empty((0, len(each), 1, 1)))
        return found.reshape(len(rows), *values.shape[1:])

    def draw(self, points: Array, rng: np.random.Generator) -> Array:
        """Choose a state, then a node of the lattice, and then draw the Gaussian part."""

        def choose(options: Array, log_weights: Array) -> Array:
            best = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=1)
            return np.take_along_axis(options, best[None, :, None], axis=2)

        given, rows, states = self._factors.terms(points), np.arange(len(points)), self._states
        values, exists, _ = states.values(np.arange(int(states.count)))
        found = np.where(exists, self._by_state(given, points, rows, values, Noise(rng)), -np.inf)
        discrete = choose(values[:, None], found)[:, :, 0]
        general = gaussian = np.empty((0, len(rows), 1, self._terms.n_groups))
        if self._general.size:
            density = self._density(given, points, rows, discrete)
            normals = self._normals(density, points)
            general = choose(*self._rule.weigh(density, rows, normals, Noise(rng)))
        if self._gaussian.size:
            joint = partial(self._joint, given, discrete, general)
            normals = fit_quadratic(joint, rows, self._guess(self._gaussian, points))
            gaussian = normals.place(rng.standard_normal(normals.mean.shape)[:, :, None])
        return self._latents(discrete, general, gaussian)[:, 0]

    def _latents(self, discrete: Array, general: Array, gaussian: Array) -> Array:
        n_nodes = max(general.shape[2], gaussian.shape[2])
        latents = np.empty((discrete.shape[1], n_nodes, len(self._factors.latent)))
        self._discrete.write(discrete[:, :, None], latents)
        self._general.write(general, latents)
        self._gaussian.write(gaussian, latents)
        return latents

    def _joint(
        self, given: Conditional, discrete: Array, general: Array, rows: Array, gaussian: Array
    ) -> Array:
        values = self._terms(given, rows, self._latents(discrete, general, gaussian))
        values += self._general.log_filler(general) + self._gaussian.log_filler(gaussian)
        return np.where(values < np.inf, values, -np.inf)

    def _guess(self, slots: Slots, points: Array) -> Normals:
        return self._guesses[slots](points[:, self._hyper])

    def _normals(self, density: GroupDensity, points: Array) -> Normals:
        fitted = fit_normals(density, np.arange(len(points)), self._guess(self._general, points))
        return self._span.where(np.isfinite(self._span.mean[0]), fitted) if self._span else fitted

    def _density(
        self, given: Conditional, points: Array, rows: Array, discrete: Array
    ) -> GroupDensity:
        """The density of the general slots, for pairs of a row and (slot, pair, group) states."""

        def density(pairs: Array, general: Array) -> Array:
            if not self._gaussian.size:
                return self._joint(given, discrete[:, pairs], general, rows[pairs], general[:0])
            size, _, n_nodes, n_groups = general.shape
            each = pairs.repeat(n_nodes)
            fixed = general.reshape(size, len(each), 1, n_groups)
            start = self._guess(self._gaussian, points[rows[each]])
            joint = partial(self._joint, given, discrete[:, each], fixed)
            found = integrate_quadratic(joint, rows[each], start)
            return found.reshape(len(pairs), n_nodes, -1)

        return density

    def _check_gaussian(self, points: Array) -> None:
        latents = points[:, self._factors.latent]
        direction = np.where(self._factors.gaussian, np.roll(latents, 1, axis=0) - latents + 0.1, 0)
        terms = partial(self._terms, self._factors.terms(points), np.arange(len(points)))
        require_quadratic(terms, latents, direction)

    def _tune(self, pilot: Pilot, max_nodes: int) -> LatticeRule:
        extremes = pilot.extremes(self._factors.latent[self._general.members], self._terms.n_terms)
        points = np.vstack([pilot.draws[:N_TYPICAL_DRAWS], extremes])
        latents, rows = points[:, self._factors.latent], np.arange(len(points))
        discrete = self._discrete.read(latents)
        density = self._density(self._factors.terms(points), points, rows, discrete)
        normals = self._normals(density, points)
        of_prior = self._general.read(pilot.scattered(N_PRIOR_NODES)[:, self._factors.latent])
        drawn, first = self._general.read(latents, normals.mean), normals.take(rows[:1])
        if not (others := other_peaks(density, first, of_prior)):
            return choose_rule(density, normals, drawn, pilot, range(max_nodes + 1))
        if self._states.count > 1:  # Each state may have its peaks elsewhere.
            raise SeveralPeaks
        # The rule must resolve every peak, whether or not the draws have been there.
        peaks = [first, *others][:N_TYPICAL_DRAWS]
        self._span, points[: len(peaks)] = spanning([first, *others]), points[0]
        drawn[:, : len(peaks)] = np.hstack([peak.mean for peak in peaks])
        discrete = self._discrete.read(points[:, self._factors.latent])
        density = self._density(self._factors.terms(points), points, rows, discrete)
        try:
            # With fewer, the nodes lie over three deviations apart at the narrowest peak.
            spread = max(
                (self._span.log_determinant - each.log_determinant).max() for each in peaks
            )
            counts = range(int(min(1.5 * np.exp(spread), max_nodes)), max_nodes + 1)
            return choose_rule(density, self._normals(density, points), drawn, pilot, counts)
        except (Unsuitable, OutOfEvaluations) as error:
            raise SeveralPeaks from error
