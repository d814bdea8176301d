"""The family of submodels that drop some terms."""

from collections.abc import Sequence
from functools import cache, partial
from itertools import compress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.editing import fixing
from pymc_hybrid.model.editing.families import Family, standard_normal
from pymc_hybrid.model.editing.posterior import read_values
from pymc_hybrid.model.editing.terms import Term, zeros
from pymc_hybrid.model.editing.variants import Edit, Fit, Variant, is_joint, orphans
from pymc_hybrid.model.evaluation.graphs import as_tensor


class DroppingFamily(Family):
    """It starts with no submodel, and ``add`` gives it more.

    A setting marks each term that is dropped, and then each free variable that is left out whole.
    """

    def __init__(self, fit: Fit, terms: Sequence[Term]) -> None:
        self._terms, self._blocks = terms, fit.original.graphs.blocks
        # For each variable, which term each element belongs to; one past the last stands for none.
        self._owners = {n: np.full(x.shape, len(terms)) for n, x in zeros(fit, terms).items()}
        for index, term in enumerate(terms):
            for name, position in term.elements:
                self._owners[name].flat[position] = index
        # The prior of these is a sum over elements, so that a dropped one's can be replaced.
        self._separable = [
            rv.name
            for rv in fit.model.free_RVs
            if rv.name in self._owners
            and fit.model.rvs_to_transforms[rv] is None
            and getattr(rv.owner.op, "ndim_supp", None) == 0
        ]
        self._left_out = cache(partial(orphans, fit.model))
        # The terms of variables that have one density between them cannot be replaced.
        edit = None if any(is_joint(rv.owner) for rv in fit.model.free_RVs) else self._edit
        settings = np.empty((0, len(terms) + 1 + len(self._blocks)))
        unused = np.empty((0, fit.draws.shape[1]), dtype=bool)
        super().__init__(fit, settings, self._variant, edit, self._log_terms, unused)

    def add(self, is_dropped: Array) -> None:
        marks, owners = np.pad(is_dropped, ((0, 0), (0, 1))), self._owners
        is_gone = np.zeros((len(marks), len(self._blocks)), dtype=bool)
        for row, gone in zip(marks, is_gone, strict=True):
            names = self._left_out(frozenset(name for name in owners if row[owners[name]].all()))
            gone[:] = [block.name in names for block in self._blocks]
        unused = is_gone.repeat([block.size for block in self._blocks], axis=1)
        for block in (block for block in self._blocks if block.name in self._separable):
            unused[:, block.columns] |= marks[:, owners[block.name].ravel()]
        self.settings = np.vstack([self.settings, np.hstack([marks, is_gone])])
        self.unused = np.vstack([self.unused, unused])

    def values(
        self, indices: Array, points: Array, names: list[str], rng: np.random.Generator
    ) -> list[dict[str, Array]]:
        """The named variables, in batches, at a point of ``density`` for each of these models."""
        settings, free, batches = self.settings[indices], [b.name for b in self._blocks], []
        # A variable that went with a term, as a scale does with its effects, follows its prior.
        is_idle = (settings[:, -len(free) :] > 0) & ~np.isin(free, list(self._owners))
        for idle in np.unique(is_idle, axis=0):
            rows, edited = (is_idle == idle).all(axis=1), self.with_setting([*compress(free, idle)])
            own = points[rows][:, self.fit.original.columns_of([*compress(free, ~idle)])]
            batches.append(read_values(self.fit, edited, names, np.c_[own, settings[rows]], rng))
        return batches

    def _is_marked(self, setting: Any, name: str) -> Any:
        return setting[self._owners[name][()]] > 0  # PyTensor 2 takes no 0-d array as an index.

    def _edit(self, setting: Any) -> Edit:
        marks = {name: self._is_marked(setting, name) for name in self._owners}
        return Edit(values={name: partial(fixing.masked, mark, 0) for name, mark in marks.items()})

    def _log_terms(self, model: pm.Model, setting: Any) -> list[Variable]:
        found = [as_tensor(term) for term in model.logp(jacobian=True, sum=False)]
        for index, block in enumerate(self._blocks):
            normal = standard_normal(as_tensor(model.value_vars[index]))
            if block.name in self._separable:
                found[index] = pt.where(self._is_marked(setting, block.name), normal, found[index])
            if block.name in self._left_out(frozenset(self._owners)):
                is_out = setting[len(self._terms) + 1 + index] > 0
                found[index] = pt.where(is_out, normal.sum(), found[index].sum())
        return found

    def _variant(self, index: int) -> Variant:
        return fixing.fix(self.fit, zeros(self.fit, compress(self._terms, self.settings[index])))
