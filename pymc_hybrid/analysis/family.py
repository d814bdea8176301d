"""The evidence of each model in a family: a few are solved in full, and serve the rest."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import TYPE_CHECKING

import numpy as np

from pymc_hybrid.analysis.affine import MAX_DIMENSION, Starts
from pymc_hybrid.analysis.pooling import Anchor, Pool
from pymc_hybrid.analysis.posterior import Posterior
from pymc_hybrid.analysis.reweighting import Evaluate, Reweighted, Reweighter, Source
from pymc_hybrid.analysis.study import Solved, Study
from pymc_hybrid.checks.verdict import judge_error
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array, Correction
from pymc_hybrid.result.evidence import Evidence
from pymc_hybrid.sampling.importance import FIRST_BATCH, ImportanceSampler

if TYPE_CHECKING:
    from pymc_hybrid.model.editing.families import Family
    from pymc_hybrid.model.editing.variants import Variant

# Evaluations enough to rejuvenate the draws and fit to them, where that is going to work.
PROPOSAL_BUDGET = 40_000


@dataclass(frozen=True, eq=False)
class Row:
    """One model's result, with all corrections applied."""

    log_evidence: float
    mcse: float
    findings: tuple[Finding, ...]
    deviations: Array | None = None  # As in `Reweighted`, if it was reweighted.
    origin: Reweighter | None = None  # That which can draw from it.

    @classmethod
    def of(cls, evidence: Evidence) -> Row:
        return cls(evidence.log_evidence, evidence.mcse, evidence.findings)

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
        self.solved: dict[int, tuple[Variant, Solved]] = {}
        self._sources: dict[int, Source | None] = {}
        self._rng = study.options.stream("family")

    def solve_fitted(self, index: int) -> None:
        """Solve the model that the user sampled."""
        fit = self._study.fit
        self._record(index, fit.original, self._study.solve(fit.problem, self._label(index)))

    def solve(
        self,
        index: int,
        near: Sequence[int],
        more_starts: Callable[[Variant, Starts], list[Starts]] | None = None,
    ) -> None:
        """Solve a model in full, starting from the posteriors of solved ones."""
        variant = self._family.variant(index)
        sets = [self._starts(each, variant.columns) for each in near]
        sets += more_starts(variant, sets[0]) if more_starts else []
        try:
            solved = self._study.solve_variant(variant, sets, self._label(index))
        except EvidenceError as cause:
            raise EvidenceError(f"With {self._labels[index]}: {cause}") from cause
        self._record(index, variant, solved)

    def can_move(self, index: int) -> bool:
        """Whether an affine map can suit this model's posterior, so that its proposal may move."""
        problem, estimate = self.solved[index][1].problem, self.solved[index][1].estimate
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
        if not len(indices) or self._family.edit is None:
            return
        study, settings = self._study, self._family.settings[list(indices)]
        study.bar.describe(f"reweighting for {len(indices)} models")
        offset = study.log_jacobian or 0.0
        # Where shared inner integrals fall short, a full solution is as cheap as a proposal for all
        # the latent variables, and safer.
        given = settings, sources, lambda values: wanted(values + offset)
        if (found := self._by_hyperparameters(*given) or self._by_proposals(*given)) is None:
            return
        # With no time to solve the others in full, they keep the error that they have.
        is_kept = found.is_sound | (study.is_late & np.isfinite(found.log_evidence))
        inherited = [f for each in sources for f in self.rows[each].findings if f.is_warning]
        for k in np.flatnonzero(is_kept).tolist():
            if (corrections := self._corrections(indices[k], sources)) is not None:
                value = found.log_evidence[k] + offset + sum(c.log_value for c in corrections)
                mcse = math.hypot(found.mcse[k], *(each.mcse for each in corrections))
                doubts = judge_error(mcse, study.options.settings, "Raise max_seconds.")
                findings = tuple(dict.fromkeys([*study.fit.problem.findings, *inherited, *doubts]))
                self.rows[indices[k]] = Row(
                    float(value), mcse, findings, found.deviations[k], found.origin
                )

    def draw(self, indices: Array) -> Array:
        """A point of the family's density for each of these models, which have one ``origin``."""
        origin = self.rows[indices[0]].origin
        assert origin is not None
        with self._density() as density:
            return origin.draw(density, self._family.settings[indices])

    def _by_hyperparameters(
        self, settings: Array, sources: Sequence[int], wanted: Callable[[Array], Array]
    ) -> Reweighted | None:
        """Reuse two models' inner integrals, if the terms that differ read no latent variable."""
        study, family, pair, samplers = self._study, self._family, [], []
        for index in sources:
            (variant, solved), setting = self.solved[index], family.settings[index]
            is_whole = family.terms is None and not variant.left_out
            is_sound = solved.estimate.reliable and not solved.is_folded
            sampler = solved.covering_sampler if is_whole and is_sound else None
            if not (sampler and sampler.integrand.is_reduced and sampler.integrand.dimension):
                return None
            samplers.append(sampler)
            pair.append(Anchor(setting, solved.estimate.log_evidence, Posterior(solved)))

        def terms(points: Array, settings: Array) -> Array:
            joined = (np.c_[points, np.tile(each, (len(points), 1))] for each in settings)
            return np.transpose([family.changed_terms(x, gradient=False)[0] for x in joined])

        first, second = (each.integrand for each in samplers)
        draws, ends = study.fit.draws[-8:], settings[[0, -1]]
        held = first.to_problem(first.from_problem(draws))
        is_shared = np.array_equal(first.columns, second.columns)
        if not (is_shared and np.allclose(terms(draws, ends), terms(held, ends), rtol=1e-9)):
            return None
        pool, sizes = Pool(pair, terms, settings), [each.sample.size for each in samplers]
        # A first batch that served its own model only with a control variate is worth enlarging.
        for room in (0, first.usual_effort // 10):
            for anchor, size in zip(pair, sizes, strict=True):
                n_points = max(size, min(size + room, FIRST_BATCH))
                anchor.resize(study, n_points, first.columns, self._rng)
            values, errors, _ = pool.weigh(np.arange(len(settings)))
            if (is_served := errors <= 2 * wanted(values)).all():
                break
        mcse = np.hypot(errors, max(each.posterior.solved.estimate.mcse for each in pair))
        return Reweighted(values, mcse, np.zeros((len(values), 1)), is_served)

    def _by_proposals(
        self, settings: Array, sources: Sequence[int], wanted: Callable[[Array], Array]
    ) -> Reweighted | None:
        proposals = [each for each in takewhile(bool, map(self._source, sources)) if each]
        if len(proposals) < len(sources):
            return None
        study, rng = self._study, self._rng
        move = self._family.density.has_gradient and all(map(self.can_move, sources))
        with self._density() as density:
            reweighter = Reweighter(density, settings, proposals, rng, move=move)
            return reweighter.run(wanted, study.options.budget().share(at_most=study.cap))

    @contextmanager
    def _density(self) -> Iterator[Evaluate]:
        """The family's, on the workers, and shown in the progress bar."""

        def counted(points: Array, *, gradient: bool) -> tuple[Array, Array | None]:
            self._study.bar.advance(len(points))
            return evaluator(points, gradient=gradient)

        with self._study.workers(self._family.density) as evaluator:
            yield counted

    def _label(self, index: int) -> str:
        return f"{self._labels[index]} ({len(self.rows)} of {len(self._labels)} done)"

    def _record(self, index: int, variant: Variant, solved: Solved) -> None:
        self.rows[index] = Row.of(self._study.evidence(solved))
        self.solved[index] = variant, solved

    def _starts(self, index: int, columns: Array) -> Starts:
        """A solved model's points in these of the fit's coordinates. It must have them all."""
        variant, solved = self.solved[index]
        found = solved.particles(self._rng)
        if np.array_equal(columns, variant.columns):
            return found
        return Starts(found.points[:, np.isin(variant.columns, columns)])

    def _source(self, index: int) -> Source | None:
        """A solved model's proposal in the fit's coordinates, if it is fit to serve others."""
        if index not in self._sources:
            (variant, solved), base = self.solved[index], self._study.fit.problem
            unused = np.broadcast_to(self._family.unused, (len(self._labels), len(base.names)))
            self._sources[index] = None
            if (
                np.isin(np.flatnonzero(~unused[index]), variant.columns).all()
                and np.array_equal(solved.problem.bounds, base.bounds[variant.columns])
                and (solved.estimate.reliable or self._study.is_late)
                and not solved.is_folded
                and (sampler := self._whole_sampler(solved, self._label(index)))
            ):
                self._sources[index] = Source(
                    sampler,
                    variant.columns,
                    len(base.names),
                    solved.estimate.log_evidence,
                    solved.estimate.mcse,
                )
        return self._sources[index]

    def _whole_sampler(self, solved: Solved, label: str) -> ImportanceSampler | None:
        """A sampler of all the coordinates, if one can be had that reproduces their mass."""
        if (
            solved.sampler
            and solved.sampler.integrand.is_reduced
            and len(solved.estimate.modes or ()) <= 1
        ):
            cap = min(self._study.cap, PROPOSAL_BUDGET)
            rough = {"reduce": False, "mode_search": "off", "target_mcse": 0.02, "anneal": False}
            whole = self._study.solve(solved.problem, label, max_evaluations=cap, **rough)
            solved = replace(solved, sampler=whole.sampler if whole.estimate.reliable else None)
        sampler = solved.covering_sampler
        return None if sampler is None or sampler.integrand.is_reduced else sampler

    def _corrections(self, index: int, sources: Sequence[int]) -> tuple[Correction, ...] | None:
        # Priors that are normalised in the models around this one are so here too.
        problems = [self._study.fit.problem, *(self.solved[each][1].problem for each in sources)]
        if not any(p.corrections or any(f.is_warning for f in p.findings) for p in problems):
            return ()
        return self._family.variant(index).corrections(self._rng)
