"""The evidence of each model in a family: a few are solved in full, and serve the rest."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pymc_hybrid.analysis.affine import MAX_DIMENSION
from pymc_hybrid.analysis.reweighting import Reweighter, Source
from pymc_hybrid.analysis.study import Solved, Study
from pymc_hybrid.core.chunks import Evaluator
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array, Correction

if TYPE_CHECKING:
    from pymc_hybrid.model.editing.families import Family
    from pymc_hybrid.model.editing.variants import Variant

# A proposal whose own points miss more than this, beyond chance, lacks a part of the posterior.
MAX_PROPOSAL_BIAS = 0.003


@dataclass(frozen=True, eq=False)
class Row:
    """One model's result, with all corrections applied."""

    log_evidence: float
    mcse: float
    findings: tuple[Finding, ...]
    deviations: Array | None = None  # As in `Reweighted`, if it was reweighted.

    @property
    def reliable(self) -> bool:
        return math.isfinite(self.log_evidence) and not any(f.is_warning for f in self.findings)

    @property
    def method(self) -> str:
        return "hybrid" if self.deviations is None else "reweighted"


class FamilySolver:
    """Fills ``rows``, by the number of each model. ``labels`` name the models to the user."""

    def __init__(self, study: Study, family: Family, labels: Sequence[str]) -> None:
        self.rows: dict[int, Row] = {}
        self._study, self._family, self._labels = study, family, labels
        self._solved: dict[int, tuple[Variant, Solved]] = {}
        self._rng = study.options.stream("family")

    def solve_fitted(self, index: int) -> None:
        """Solve the model that the user sampled."""
        fit = self._study.fit
        self._record(index, fit.original, self._study.solve(fit.problem, self._label(index)))

    def solve(
        self,
        index: int,
        near: Sequence[int],
        more_starts: Callable[[Variant, Array], list[Array]] = lambda variant, cloud: [],
    ) -> None:
        """Solve a model in full, starting from the posteriors of solved ones."""
        variant, clouds = self._family.variant(index), [self._points(each) for each in near]
        clouds += more_starts(variant, clouds[0])
        self._record(index, variant, self._study.solve_variant(variant, clouds, self._label(index)))

    def can_move(self, index: int) -> bool:
        """Whether an affine map can suit this model's posterior, so that its proposal may move."""
        problem, estimate = self._solved[index][1].problem, self._solved[index][1].estimate
        is_smooth = problem.density.has_gradient and not self._study.fit.problem.discrete.any()
        is_unbounded = bool(np.isinf(self._study.fit.problem.bounds).all())
        has_one_mode = len(estimate.modes or ()) <= 1
        is_small = len(self._study.fit.problem.names) <= MAX_DIMENSION
        return is_smooth and is_unbounded and has_one_mode and is_small

    def reweight(
        self, indices: Sequence[int], sources: Sequence[int], wanted: Callable[[Array], Array]
    ) -> None:
        """Fill the rows of those ``indices`` that the solved ``sources`` serve soundly.

        ``wanted`` gives their errors to aim at, from their log evidences.
        """
        if not len(indices) or not all(map(self._can_serve, sources)):
            return
        if (density := self._family.density) is None:
            return
        study, settings = self._study, self._family.settings[list(indices)]
        study.bar.describe(f"reweighting for {len(indices)} models")
        offset = study.log_jacobian or 0.0
        with study.workers(density) as evaluator:
            found = Reweighter(
                _Counted(evaluator, study.bar.advance),
                settings,
                [self._source(each) for each in sources],
                self._rng,
                move=density.has_gradient and all(map(self.can_move, sources)),
            ).run(lambda values: wanted(values + offset), study.options.settings.max_evaluations)
        findings = study.fit.problem.findings
        for k in np.flatnonzero(found.is_sound):
            if (corrections := self._corrections(indices[k], sources)) is not None:
                value = found.log_evidence[k] + offset + sum(c.log_value for c in corrections)
                mcse = math.hypot(found.mcse[k], *(each.mcse for each in corrections))
                self.rows[indices[k]] = Row(float(value), mcse, findings, found.deviations[k])

    def _label(self, index: int) -> str:
        return f"{self._labels[index]} ({len(self.rows)} of {len(self._labels)} done)"

    def _record(self, index: int, variant: Variant, solved: Solved) -> None:
        evidence = self._study.evidence(solved)
        self.rows[index] = Row(evidence.log_evidence, evidence.mcse, evidence.findings)
        self._solved[index] = variant, solved

    def forget(self, index: int) -> None:
        """Free the memory of a solved model that will serve no other."""
        del self._solved[index]

    def _points(self, index: int) -> Array:
        """A solved model's points in the fit's coordinates, with the fit's draws for the rest."""
        variant, solved = self._solved[index]
        draws = self._study.fit.draws
        if not len(variant.columns):
            return draws
        own = solved.points(self._rng)
        points = draws[self._rng.integers(len(draws), size=len(own))]
        points[:, variant.columns] = own
        return points

    def _can_serve(self, index: int) -> bool:
        variant, solved = self._solved[index]
        estimate, base = solved.estimate, self._study.fit.problem
        if estimate.weighted is None or estimate.warnings or solved.is_folded:
            return False
        is_needed = ~np.broadcast_to(self._family.unused, (len(self._labels), len(base.names)))
        is_whole = np.isin(np.flatnonzero(is_needed[index]), variant.columns).all()
        if not is_whole or not np.array_equal(solved.problem.bounds, base.bounds[variant.columns]):
            return False
        means = np.exp(estimate.weighted.log_weight - estimate.log_evidence).mean(axis=1)
        error = math.hypot(means.std(ddof=1) / np.sqrt(len(means)), estimate.mcse)
        return bool(abs(means.mean() - 1) <= MAX_PROPOSAL_BIAS + 3 * error)

    def _source(self, index: int) -> Source:
        variant, solved = self._solved[index]
        assert solved.estimate.weighted is not None
        proposal, dimension = solved.estimate.weighted.proposal, len(self._study.fit.problem.names)
        return Source(proposal, solved.problem.density, variant.columns, dimension)

    def _corrections(self, index: int, sources: Sequence[int]) -> tuple[Correction, ...] | None:
        # Priors that are normalised in the models around this one are so here too.
        problems = [self._study.fit.problem, *(self._solved[each][1].problem for each in sources)]
        if not any(p.corrections or any(f.is_warning for f in p.findings) for p in problems):
            return ()
        return self._family.variant(index).corrections(self._rng)


@dataclass(frozen=True, eq=False)
class _Counted:
    """A density that reports its evaluations to the progress bar."""

    evaluator: Evaluator
    advance: Callable[[int], None]

    @property
    def has_gradient(self) -> bool:
        return self.evaluator.has_gradient

    def __call__(self, points: Array, *, gradient: bool) -> tuple[Array, Array | None]:
        found = self.evaluator(points, gradient=gradient)
        self.advance(len(points))
        return found
