"""The terms that a model can do without, as the user names them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.bambi_models import formula_terms
from pymc_hybrid.model.editing import fixing
from pymc_hybrid.model.editing.names import names_of, unknown_name
from pymc_hybrid.model.editing.variants import Fit, orphans
from pymc_hybrid.model.graph_tools import is_a


@dataclass(frozen=True)
class Term:
    name: str
    elements: tuple[tuple[str, int], ...]  # Each a variable, and a position once it is flattened.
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
    owners: dict[tuple[str, int], str] = {}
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
    elements, free = fixing.elements(fit), [rv.name for rv in fit.model.free_RVs]
    terms = []
    for name in names or ():
        found = [(label, at) for label, at in elements.items() if name in (label, at[0])]
        if not found:
            raise unknown_name("terms", name, "a free variable or an element of one", free)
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
