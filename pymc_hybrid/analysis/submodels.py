"""Compute the evidence of submodels, as they are asked for, and draw from their posteriors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pymc_hybrid.analysis.family import FamilySolver, Row
from pymc_hybrid.analysis.model_search import find_rows, shares_of_odds
from pymc_hybrid.analysis.model_space import ModelSpace
from pymc_hybrid.analysis.posterior import Posterior
from pymc_hybrid.analysis.study import Study
from pymc_hybrid.core.problem import Array

if TYPE_CHECKING:
    from pymc_hybrid.model.editing.dropping import Term

# 16,384 submodels take minutes. More are searched.
MAX_LISTED = 2**14
# Up to this many submodels, solving each in full costs little more than checking the reweighting.
MAX_SOLVED_ALONE = 6
# The errors aimed at, as multiples of the target: for a submodel that decides a term's Bayes
# factor, for one that has no bearing on any, and for one of a search, whose errors average out.
LEAST_ERROR, MOST_ERROR, SEARCH_ERROR = 0.5, 2.0, 8.0
# So many of the most probable submodels are solved again in full, as a check.
N_CHECKED = 2
# After so many solved submodels in a row have served no other, the rest are solved in full.
MAX_FRUITLESS = 3
# A solved model holds megabytes. Beyond so many, one that is drawn from is solved again.
MAX_KEPT = 32


class Submodels:
    """``is_in`` has a row for each that was computed, the full model first."""

    def __init__(self, study: Study, terms: Sequence[Term], space: ModelSpace) -> None:
        from pymc_hybrid.model.editing.dropping import DroppingFamily

        self.space, self.is_in = space, np.empty((0, len(terms)), dtype=bool)
        self.labels: list[str] = []
        self._study, self._family = study, DroppingFamily(study.fit, terms)
        self.solver = FamilySolver(study, self._family, self.labels)
        self._sources = [0]
        self._n_fruitless = 0 if space.n_models > MAX_SOLVED_ALONE else MAX_FRUITLESS

    @property
    def rows(self) -> list[Row]:
        return [self.solver.rows[index] for index in range(len(self.is_in))]

    @property
    def log_evidence(self) -> Array:
        return np.array([row.log_evidence for row in self.rows])

    def compute(self, is_in: Array) -> tuple[Array, Array]:
        """Add these models, and return all so far with their log evidences.

        They are reweighted from the full model, then from the largest that is left, and so on.
        """
        is_in = is_in[np.sort(np.unique(is_in, axis=0, return_index=True)[1])]
        is_in, solver = is_in[find_rows(self.is_in, is_in) < 0], self.solver
        self.is_in = np.vstack([self.is_in, is_in])
        self.labels += [f"the submodel {self.space.label(row)}" for row in is_in]
        self._family.add(~is_in)
        if not solver.rows:
            solver.solve_fitted(0)
        n_tried = 0
        while (left := self._missing()) and self._n_fruitless < MAX_FRUITLESS:
            if is_new := n_tried == len(self._sources):
                self._sources.append(left.pop(0))
                solver.solve(self._sources[-1], [0])
            if solver.can_move(source := self._sources[n_tried]):
                solver.reweight(left, [source], partial(self._wanted, left))
            if is_new or len(self._sources) == 1:
                self._n_fruitless = self._n_fruitless + 1 if self._missing() == left else 0
            n_tried += 1
        self._solve_missing()
        return self.is_in, self.log_evidence

    def check(self) -> bool:
        """Solve a few in full. If their reweighted results were wrong, solve all, and say no.

        A submodel can have modes that the full model lacks, and only a full solution finds them.
        """
        solver, rows, order = self.solver, self.solver.rows, np.argsort(-self._log_masses())
        reweighted = [index for index in order.tolist() if rows[index].method != "hybrid"]
        for index in dict.fromkeys([*reweighted[:N_CHECKED], *reweighted[-1:]]):
            rough = rows[index]
            solver.solve(index, [0])
            gap = abs(rough.log_evidence - rows[index].log_evidence)
            # Five errors, since an error from 16 replicates is itself uncertain.
            if not (
                solver.can_move(index) and gap <= 5 * math.hypot(rough.mcse, rows[index].mcse, 1e-3)
            ):
                for other in [each for each in rows if rows[each].method != "hybrid"]:
                    del rows[other]
                self._n_fruitless = MAX_FRUITLESS
                self._solve_missing()
                return False
        return True

    def draw(
        self, indices: Array, names: list[str], rng: np.random.Generator
    ) -> tuple[dict[str, Array], float]:
        """One draw from each of these submodels, shuffled, and how many draws they are worth."""
        from pymc_hybrid.model.editing.posterior import read_values

        study, solver, batches = self._study, self.solver, []
        study.bar.describe("drawing from the submodels")
        origins = np.array([row.origin for row in self.rows], dtype=object)[indices]
        is_reweighted = origins != None  # noqa: E711
        if is_reweighted.any():
            groups = [indices[origins == each] for each in dict.fromkeys(origins[is_reweighted])]
            points = np.vstack([solver.draw(each) for each in groups])
            batches += self._family.values(np.concatenate(groups), points, names, rng)
        repeats = float(is_reweighted.sum())
        for index, count in zip(
            *np.unique(indices[~is_reweighted], return_counts=True), strict=True
        ):
            if index not in solver.solved:
                solver.solve(index, [0])
            variant, solved = solver.solved[index] if index == 0 else solver.solved.pop(index)
            points, n_effective = Posterior(solved).draw(study, count, rng)
            batches.append(read_values(variant, names, points, rng))
            repeats += count**2 / max(n_effective, 1)
        order = rng.permutation(len(indices))
        values = {name: np.concatenate([each[name] for each in batches])[order] for name in names}
        return values, len(indices) ** 2 / repeats

    def _missing(self) -> list[int]:
        return [index for index in range(len(self.is_in)) if index not in self.solver.rows]

    def _solve_missing(self) -> None:
        for index in self._missing():
            self.solver.solve(index, [0])
            if len(self.solver.solved) > MAX_KEPT:
                del self.solver.solved[index]

    def _log_masses(self) -> Array:
        log_evidence = np.full(len(self.is_in), -np.inf)
        log_evidence[list(self.solver.rows)] = [r.log_evidence for r in self.solver.rows.values()]
        return log_evidence + self.space.log_prior(self.is_in)

    def _wanted(self, indices: list[int], values: Array) -> Array:
        target, log_mass = self._study.options.settings.target_mcse, self._log_masses()
        if self.space.n_models > MAX_LISTED:
            return np.full(len(values), SEARCH_ERROR * target)
        log_mass[indices] = values + self.space.log_prior(self.is_in[indices])
        # Errors of this size add up to LEAST_ERROR in any term's Bayes factor.
        share = np.abs(shares_of_odds(self.space, self.is_in, log_mass)).max(axis=1)[indices]
        return target * LEAST_ERROR / np.sqrt(np.maximum(share, (LEAST_ERROR / MOST_ERROR) ** 2))
