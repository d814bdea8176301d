"""The terms that a model can do without, and the family of submodels that drop some."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import compress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.bambi_models import formula_terms
from pymc_hybrid.model.editing import fixing
from pymc_hybrid.model.editing.families import Family
from pymc_hybrid.model.editing.names import elements_of, names_of, unknown_name
from pymc_hybrid.model.editing.posterior import read_values
from pymc_hybrid.model.editing.variants import Edit, Element, Fit, Variant, is_joint, orphans
from pymc_hybrid.model.evaluation.graphs import as_tensor
from pymc_hybrid.model.graph_tools import is_a


@dataclass(frozen=True)
class Term:
    name: str
    elements: tuple[Element, ...]
    needs: tuple[str, ...] = ()  # The terms without which this one makes no sense.


def read_terms(fit: Fit, given: Any, *, matched: bool) -> list[Term]:
    """Check the user's terms. A vector of a PyMC model gives one for each element."""
    read = _of_formula if fit.backend else _of_variables
    if isinstance(given, Mapping):
        groups = {str(name): read(fit, names_of(each)) for name, each in given.items()}
    else:
        groups = {t.name: [t] for t in read(fit, None if given is None else names_of(given))}
    if not groups or not all(groups.values()):
        raise EvidenceError(
            "There is no term to drop. Name the coefficients, as in inclusion(idata, 'beta'), or "
            "pass a Bambi model whose formula has predictors."
        )
    terms = _joined(fit, groups)
    if not fit.backend and (matched or isinstance(given, Mapping)):
        factors = {term.name: set(term.name.split(":")) for term in terms}
        terms = [
            replace(t, needs=tuple(n for n in factors if factors[n] < factors[t.name]))
            for t in terms
        ]
    variables = list(zeros(fit, terms))
    lost = orphans(fit.model, variables)
    if improper := sorted(lost.intersection(fit.problem.provenance.improper_priors)):
        raise EvidenceError(
            f"The prior of '{improper[0]}' is improper, so the Bayes factor for dropping it is "
            "arbitrary. Give every term a proper prior."
        )
    for name in variables:
        if name not in lost and fit.model[name] in fit.model.free_RVs:
            raise EvidenceError(
                f"The data do not depend on '{name}', so dropping it changes nothing. Name "
                "variables that enter the likelihood."
            )
    fixing.check_support(fit, zeros(fit, terms))
    return terms


def _joined(fit: Fit, groups: Mapping[str, Sequence[Term]]) -> list[Term]:
    """One term for each group. It needs the groups that hold what its members need."""
    owners: dict[Element, str] = {}
    for name, members in groups.items():
        for member, at in ((each, at) for each in members for at in each.elements):
            if owners.setdefault(at, name) != name:
                raise EvidenceError(
                    f"'{member.name}' is in both of the terms '{owners[at]}' and '{name}', so they "
                    "cannot go in and out separately. Put it in one of them, or make it a term."
                )
    group_of = {member.name: name for name, members in groups.items() for member in members}
    formula = formula_terms(fit.backend) if fit.backend else []
    for kept, part in ((one, other) for one in formula for other in formula if one.needs(other)):
        # A varying slope means the same without its common slope. An interaction does not.
        if part.name in group_of and kept.name not in group_of and kept.groups == part.groups:
            raise EvidenceError(
                f"'{part.name}' cannot be dropped while '{kept.name}' stays in every model. Add "
                f"'{kept.name}' to `terms`, or leave '{part.name}' out."
            )
    return [
        Term(
            name,
            tuple(at for member in members for at in member.elements),
            tuple(group_of[n] for member in members for n in member.needs if n in group_of),
        )
        for name, members in groups.items()
    ]


def _of_variables(fit: Fit, names: list[str] | None) -> list[Term]:
    free = [rv.name for rv in fit.model.free_RVs]
    terms = []
    for name in names or ():
        found = list(elements_of(fit, "terms", name).items())
        op = fit.model[found[0][1][0]].owner.op
        op = getattr(op, "core_op", op)
        # No element of a vector that sums to zero can go alone.
        if name not in free or not is_a(op, "ZeroSumNormalRV"):
            terms += [Term(label, (at,)) for label, at in found]
            continue
        shape = fixing.shape_in(fit, name)
        n_outer = len(shape) - op.ndim_supp
        size = math.prod(shape[n_outer:])
        for start in range(0, len(found), size):
            labels, positions = zip(*found[start : start + size], strict=True)
            label = labels[0].rsplit(", ", op.ndim_supp)[0] + "]" if n_outer else name
            terms.append(Term(label, positions))
    return terms


def _of_formula(fit: Fit, names: list[str] | None) -> list[Term]:
    terms = formula_terms(fit.backend)
    known = {_bare(label): term for term in terms for label in (term.variable, term.name)}
    for name in names or ():
        if _bare(name) not in known:
            raise unknown_name("terms", name, "a term that can be dropped", [t.name for t in terms])
    return [
        Term(
            term.name,
            tuple(
                (term.variable, k) for k in range(math.prod(fixing.shape_in(fit, term.variable)))
            ),
            tuple(other.name for other in terms if term.needs(other)),
        )
        for term in (terms if names is None else [known[_bare(name)] for name in names])
    ]


def _bare(name: str) -> str:
    """A term's name, whether or not it was written as in a formula: "(1 | g)" is "1|g"."""
    name = name.replace(" ", "")
    return name[1:-1] if name.startswith("(") and name.endswith(")") else name


def zeros(fit: Fit, terms: Iterable[Term]) -> dict[str, Array]:
    """The fixed values that drop these terms."""
    fixed: dict[str, Array] = {}
    for name, position in (at for term in terms for at in term.elements):
        if name not in fixed:
            fixed[name] = np.full(fixing.shape_in(fit, name), np.nan)
        fixed[name].flat[position] = 0
    return fixed


class DroppingFamily(Family):
    """It starts with no submodel, and ``add`` gives it more.

    A setting marks each term that is dropped, and then each free variable that is left out whole.
    """

    def __init__(self, fit: Fit, terms: Sequence[Term]) -> None:
        self._terms, self._blocks = terms, fit.original.blocks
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
            rows, variant = (
                (is_idle == idle).all(axis=1),
                self.with_setting([*compress(free, idle)]),
            )
            own = points[rows][:, self.fit.original.columns_of([*compress(free, ~idle)])]
            batches.append(read_values(variant, names, np.c_[own, settings[rows]], rng))
        return batches

    def _is_marked(self, setting: Any, name: str) -> Any:
        return setting[self._owners[name][()]] > 0  # PyTensor 2 takes no 0-d array as an index.

    def _edit(self, setting: Any) -> Edit:
        marks = {name: self._is_marked(setting, name) for name in self._owners}
        return Edit(values={name: partial(fixing.masked, mark, 0) for name, mark in marks.items()})

    def _log_terms(self, model: pm.Model, setting: Any) -> list[Variable]:
        found = [as_tensor(term) for term in model.logp(jacobian=True, sum=False)]
        for index, block in enumerate(self._blocks):
            normal = -0.5 * (pt.sqr(as_tensor(model.value_vars[index])) + np.log(2 * np.pi))
            if block.name in self._separable:
                found[index] = pt.where(self._is_marked(setting, block.name), normal, found[index])
            if block.name in self._left_out(frozenset(self._owners)):
                is_out = setting[len(self._terms) + 1 + index] > 0
                found[index] = pt.where(is_out, normal.sum(), found[index].sum())
        return found

    def _variant(self, index: int) -> Variant:
        return fixing.fix(self.fit, zeros(self.fit, compress(self._terms, self.settings[index])))
