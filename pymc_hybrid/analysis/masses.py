"""The mass of a region under a prior or a posterior."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_hybrid.analysis import walls
from pymc_hybrid.analysis.posterior import MAX_POINTS, Posterior
from pymc_hybrid.analysis.regions import Distance, Region
from pymc_hybrid.analysis.study import Solved, Study
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.numerics import BATCH_ELEMENTS
from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.structure import Structure
from pymc_hybrid.core.target import Target
from pymc_hybrid.sampling.importance import Integral
from pymc_hybrid.sampling.subset_simulation import KEPT_SHARE, MAX_LEVELS, SubsetSimulation
from pymc_hybrid.sampling.weighted import log_share_of

if TYPE_CHECKING:
    from pymc_hybrid.model.editing.variants import Variant

# The prior's mass, the posterior's and the evidence each add an error.
SHARE_OF_TARGET = 0.3
# A coordinate that takes fewer values is held to a point, or to a few steps of rounding.
MIN_DISTINCT = 30
# Factors by which the points are spread out or drawn in, to hit a region that shows no distance.
ZOOMS = 2.0 ** np.array([[k, -k] for k in range(1, 45)]).ravel()


class RegionMass(NamedTuple):
    log_share: float
    mcse: float  # That of the integral over the region, of which the whole's may be a part.
    findings: tuple[Finding, ...] = ()
    n_evaluations: int = 0
    posterior: Posterior | None = None  # That of the region.


def is_precise(study: Study, mcse: float) -> bool:
    """Whether integrating over the region, which meets the default target, would do no better."""
    target = study.options.settings.target_mcse
    return mcse <= max(2 * SHARE_OF_TARGET * target, Settings.target_mcse)


@dataclass(frozen=True, eq=False)
class Restriction:
    """A region of a model's space. It depends on the ``columns`` alone."""

    study: Study
    variant: Variant
    region: Region
    columns: Array
    # Gives values of the columns that are in the region, in case no way leads there.
    hints: Callable[[], Array | None]
    label: str
    max_levels: int = MAX_LEVELS

    @np.errstate(all="ignore")
    def mass(self, whole: Solved) -> RegionMass | None:
        """The region's share of a solved problem. None if no point of it can be found."""
        if found := self._by_weights(whole):
            return found
        starts = self.populate(whole.particles(self._rng).points)
        if starts is None or min(len(np.unique(each)) for each in starts.T) < MIN_DISTINCT:
            return None
        return self._integrate(whole, starts)

    def _by_weights(self, whole: Solved) -> RegionMass | None:
        """Retarget the weighted sample to the region, if enough of it can be got to lie there."""
        if (sampler := whole.covering_sampler) is None:
            return None
        plain, settings = sampler.integrand, self.study.options.settings
        is_latent = plain.is_reduced and not np.isin(self.columns, plain.columns).all()
        # Drawing latent variables back costs as much as integrating them out.
        cost, size = plain.cost * (1 + is_latent), sampler.sample.size
        spare = plain.budget.remaining - is_latent * size * plain.cost
        most = min(MAX_POINTS, 4 * BATCH_ELEMENTS // max(plain.dimension, 1))
        most = int(min(most, plain.usual_effort, size + spare // cost))
        if spare < 0:
            return None
        before, more = plain.budget.spent, max(most - size, 0) * plain.cost
        sampler.integrand = plain.within(plain.budget.share(at_most=more))
        # Integrating over the region would forgo the reduction or the folding, and do far worse.
        tolerable = (is_latent or whole.is_folded) * Settings.max_mcse / 3
        is_in = np.empty((len(sampler.sample.log_weight), 0), bool)

        def estimate() -> Integral:
            nonlocal is_in
            head = sampler.sample.head
            new = head.position[:, is_in.shape[1] :]
            flat = new.reshape(math.prod(new.shape[:2]), plain.dimension)
            points = plain.complete(flat, self._rng, with_latents=is_latent)
            is_in = np.hstack([is_in, self.region.contains(points).reshape(new.shape[:2])])
            log_share, mcse = log_share_of(head, is_in)
            least = mcse * math.sqrt(head.size / max(most, head.size))
            is_in_reach = is_precise(self.study, least) or least < tolerable
            return Integral(log_share, mcse, bias=0 if is_in_reach else math.inf)

        with sampler.integrand.on_workers() as sampler.integrand:
            wanted = SHARE_OF_TARGET * settings.target_mcse or 1e-9
            share = sampler.run(
                replace(settings, target_mcse=wanted, max_evaluations=most), estimate
            )
        sampler.integrand = plain
        if share.bias:
            return None
        mcse = math.hypot(share.mcse, whole.estimate.mcse)
        posterior = Posterior(whole, self.region.contains, share.log_value)
        return RegionMass(share.log_value, mcse, (), plain.budget.spent - before, posterior)

    @np.errstate(all="ignore")
    def populate(self, points: Array) -> Array | None:
        """Turn points of the whole density into points of its part in the region."""
        fitted, columns = self.study.fit.problem, self.variant.columns
        # Only the shape of this problem is used.
        problem = replace(
            fitted,
            draws=points[None],
            bounds=fitted.bounds[columns],
            discrete=fitted.discrete[columns],
        )
        self.study.bar.describe(f"looking for the region in {self.label}")
        with self.study.workers(self.variant.density) as density:
            simulation = SubsetSimulation(
                Target(problem, density, self.study.bar.advance),
                Distance(self.region, points, self._rng),
                self.columns,
                self._rng,
            )
            points, has_arrived = simulation.descend(points, self.max_levels)
            if not has_arrived and len(inside := self._any_inside(points)):
                points = simulation.settle(self._enter(points, np.resize(inside, points.shape)))
                has_arrived = len(points) > 0
            return points if has_arrived else None

    @cached_property
    def _rng(self) -> np.random.Generator:
        return self.study.options.stream(f"region in {self.label}")

    def _any_inside(self, points: Array) -> Array:
        """Points in the region: from hints, or else by spreading points out or drawing them in."""
        trial, own, found = points.copy(), points[:, self.columns], []
        if (hinted := self.hints()) is not None and len(hinted):
            trial[:, self.columns] = self._rng.choice(hinted, len(points))
            return trial
        centre = np.median(own, axis=0)
        for zoom, origin in ((zoom, origin) for zoom in ZOOMS for origin in (centre, 0)):
            trial[:, self.columns] = origin + zoom * (own - centre)
            found.append(trial[self.region.contains(trial)])
            if len(found[-1]) > KEPT_SHARE * len(points):
                break
        return max(found, key=len)

    def _enter(self, outside: Array, inside: Array) -> Array:
        """Move each point toward one that is in the region, to a little past where it gets in."""
        for _ in range(12):  # Few enough that the points do not all end on the region's edge.
            middle = (outside + inside) / 2
            is_in = self.region.contains(middle)[:, None]
            inside, outside = np.where(is_in, middle, inside), np.where(is_in, outside, middle)
        return inside

    def _integrate(self, whole: Solved, starts: Array) -> RegionMass:
        def structure() -> Iterator[Structure]:
            """Latent variables that the region does not read can still be integrated out."""
            return (s for s in problem.structure() if not np.isin(s.latent, self.columns).any())

        # What is known of the whole density's modes fails once it is cut, and so do its symmetries,
        # unless every labelling enters the region alike.
        problem, mirrors = whole.problem, whole.problem.mirrors
        is_alike = (
            whole.is_folded
            and mirrors
            and self.region.contains(mirrors.unfold(starts, self._rng)).all()
        )
        if mirrors and is_alike:
            starts = mirrors.relabel(starts, self._rng)
        plain = replace(
            problem,
            density=problem.density if is_alike else self.variant.density,
            draws=starts.reshape(4, -1, starts.shape[1]),
            draws_are_starts=True,
            divergent_share=0.0,
            structure=structure,
            guide=None,
            mirrors=None,
            n_evaluations=0,
        )
        cut = walls.cut(plain, self.region, Distance(self.region, starts, self._rng), self.columns)
        # Walls waste most points, so the whole budget is offered, as if the user had named it.
        part = self.study.solve(cut, f"the region in {self.label}", max_evaluations=self.study.cap)
        findings = tuple(each for each in part.estimate.findings if each.is_warning)
        folded = [c.log_value for c in problem.corrections if c.finding.code == "mirror-modes"]
        folded = [] if is_alike else folded
        if folded:
            message = (
                "The region holds little of a posterior that has mirror modes, and some of them "
                "may have been missed. Make the labels identifiable, with an ordered transform or "
                "a positive prior, and sample again."
            )
            findings += (Finding.warning("region-across-mirror-modes", message),)
        log_share = part.estimate.log_evidence - whole.estimate.log_evidence - sum(folded)

        def lift(points: Array) -> Array:
            if isinstance(cut.density, walls.ShearedDensity):
                points = cut.density.unsheared(points)
            return mirrors.unfold(points, self._rng) if mirrors and is_alike else points

        cost, posterior = part.run.n_evaluations, Posterior(part, lift=lift)
        return RegionMass(min(log_share, 0.0), part.estimate.mcse, findings, cost, posterior)
