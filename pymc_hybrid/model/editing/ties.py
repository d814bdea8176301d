"""Make variables, or elements of them, equal.

The model then sees the tied values, and each prior is evaluated at them. The coordinates that have
no more use get a density of their own. Its constant is not known, but it cancels against the mass
of the tied prior, by which the integral must be divided anyway.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.model.editing.fixing import Fixed, refuse_centred_intercept, shape_in
from pymc_hybrid.model.editing.names import elements_of, names_of
from pymc_hybrid.model.editing.variants import Edit, Element, Fit, is_joint
from pymc_hybrid.model.evaluation.graphs import as_tensor, typed_like
from pymc_hybrid.model.graph_tools import Kind, is_a, kind_of, split_transform

Group = list[Element]  # In the model's order. The others take the value of the first.

_NARROW_BAND = "Use `where` with a narrow band, or sample a model that has one variable for them."


def tie(fit: Fit, equal: Any, fixed: Fixed) -> Edit:
    """Check the user's lists, and return the edit that imposes them."""
    groups = _read_groups(fit, equal)
    names = [rv.name for rv in fit.model.free_RVs if any(rv.name in dict(g) for g in groups)]
    refuse_centred_intercept(fit, names)
    ties, terms = {}, {}
    for name in names:
        rv, own = fit.model[name], [group for group in groups if name in dict(group)]
        positions = [position for group in own for n, position in group if n == name]
        is_fixed = np.isfinite(fixed.get(name, np.full(shape_in(fit, name), np.nan))).ravel()
        is_apart = getattr(rv.owner.op, "ndim_supp", None) == 0
        if is_fixed[positions if is_apart else slice(None)].any():
            raise EvidenceError(
                f"'{name}' is in both `fixed` and `equal`. Fix all that are to be equal at the one "
                "value, or none of them."
            )
        steps = split_transform(fit.model.rvs_to_transforms[rv])
        if _keeps_sum(fit, name, own, steps):
            rows = [np.array([position for _, position in group]) for group in own]
            ties[name] = partial(_averaged, name, rows)
            terms[name] = partial(_term_of_averaged, fit, name, rows)
            continue
        pairs = [(at, group[0]) for group in own for n, at in group[1:] if n == name]
        ties[name] = partial(_copied, name, pairs)
        if pairs and (is_joint(rv.owner) or any(kind_of(s) is not Kind.ELEMENTWISE for s in steps)):
            raise EvidenceError(
                f"The prior of '{name}' constrains its elements, by an order or otherwise, in a "
                f"way that rules these equalities out or that `equal` cannot follow. {_NARROW_BAND}"
            )
        if pairs:
            terms[name] = partial(_term_of_copied, fit, name, [at for at, _ in pairs])
    return Edit(ties=ties, terms=terms)


def _read_groups(fit: Fit, equal: Any) -> list[Group]:
    def is_list(given: Any) -> bool:
        return isinstance(given, Iterable) and not isinstance(given, str | Variable | Mapping)

    if not is_list(equal) or not all(map(is_list, lists := list(equal))):
        raise EvidenceError(
            f'`equal` is {equal!r}. Pass a list of lists of names, such as [["g[b]", "g[c]"]].'
        )
    single, free = fit.elements, [rv.name for rv in fit.model.free_RVs]
    groups: list[Sequence[str]] = []
    for names in map(names_of, lists):
        parts = [list(elements_of(fit, "equal", name)) for name in names]
        shapes = {shape_in(fit, name) if name in free else () for name in names}
        if len(shapes - {()}) > 1 or sum(map(len, parts)) < 2:
            raise EvidenceError(
                f"`equal` has the list {names}. Each needs two or more elements, or variables of "
                "one shape, which are made equal element by element."
            )
        is_paired = len(names) > 1 and () not in shapes
        groups += zip(*parts, strict=True) if is_paired else [[k for p in parts for k in p]]
    labels, counts = np.unique([label for group in groups for label in group], return_counts=True)
    if (counts > 1).any():
        raise EvidenceError(
            f"'{labels[counts.argmax()]}' is in `equal` twice. Join the lists that have it."
        )
    for group in groups:
        if len({fit.model[single[label][0]].dtype.startswith("float") for label in group}) > 1:
            raise EvidenceError(
                f"Some of {list(group)} are discrete and some continuous, so the prior rules out "
                "that they are equal. Tie variables of one kind."
            )
    return [[at for label, at in single.items() if label in group] for group in map(set, groups)]


def _keeps_sum(fit: Fit, name: str, groups: list[Group], steps: Sequence[Any]) -> bool:
    """Whether each group lies within one vector of a simplex, or of a sum to zero."""
    if len(steps) != 1 or not is_a(steps[0], "SimplexTransform", "ZeroSumTransform"):
        return False
    length = shape_in(fit, name)[-1]
    has_one_axis = len(getattr(steps[0], "zerosum_axes", (-1,))) == 1
    return has_one_axis and all(len({(n, at // length) for n, at in g}) == 1 for g in groups)


def _copied(name: str, pairs: list[tuple[int, Element]], seen: Mapping[str, Variable]) -> Variable:
    own = as_tensor(seen[name])
    flat = own.ravel()
    for source in dict.fromkeys(source for _, (source, _) in pairs):
        to, of = np.array([(at, first[1]) for at, first in pairs if first[0] == source]).T
        flat = pt.set_subtensor(flat[to], as_tensor(seen[source]).ravel()[of].astype(own.dtype))
    return flat.reshape(own.shape) if pairs else own


def _averaged(name: str, groups: list[Any], seen: Mapping[str, Variable]) -> Variable:
    flat = as_tensor(seen[name]).ravel()
    for group in groups:
        flat = pt.set_subtensor(flat[group], flat[group].mean())
    return flat.reshape(as_tensor(seen[name]).shape)


def _prior_at_tie(name: str, model: pm.Model, shown: Variable) -> tuple[Variable, ...]:
    """A variable's own and tied values, its prior at the latter, and its transform's Jacobian."""
    rv = model[name]
    # The prior is a copy that is not the model's, so only its parents become their values.
    own, tied, prior = model.replace_rvs_by_values([rv, shown, rv.owner.clone().outputs[rv.index]])
    transform, log_jacobian = model.rvs_to_transforms[rv], pt.zeros(())
    if transform is not None:
        log_jacobian = transform.log_jac_det(model.rvs_to_values[rv], *prior.owner.inputs)
    log_prior = pm.logp(prior, typed_like(as_tensor(tied), rv), warn_rvs=False)
    return as_tensor(own), as_tensor(tied), as_tensor(log_prior), as_tensor(log_jacobian)


def _term_of_copied(
    fit: Fit, name: str, copies: list[int], term: Variable, model: pm.Model, shown: Variable
) -> Variable:
    """A copy's coordinate is normal, about as it is in the fit's draws."""
    shape, draws = shape_in(fit, name), fit.draws[:, fit.original.columns_of([name])]
    is_copy = np.isin(np.arange(draws.shape[1]), copies).reshape(shape)
    value = as_tensor(model.rvs_to_values[model[name]])
    spare = -0.5 * pt.sqr((value - draws.mean(0).reshape(shape)) / _spread(draws).reshape(shape))
    _, _, log_prior, log_jacobian = _prior_at_tie(name, model, shown)
    if log_prior.ndim == len(shape):  # The other elements keep their terms, a fixed one's too.
        return pt.where(is_copy, log_prior + spare, term)
    return log_prior.sum() + pt.where(is_copy, spare, log_jacobian).sum()


def _term_of_averaged(
    fit: Fit, name: str, groups: list[Any], term: Variable, model: pm.Model, shown: Variable
) -> Variable:
    """The deviations from each group's mean are normal, or in a simplex uniform."""
    own, tied, log_prior, log_jacobian = _prior_at_tie(name, model, shown)
    if is_a(fit.model.rvs_to_transforms[fit.model[name]], "SimplexTransform"):
        spare = -sum((len(group) - 1) * pt.log(tied.ravel()[group[0]]) for group in groups)
    else:
        spread = _spread(fit.draws[:, fit.original.columns_of([name])]).mean()
        spare = -0.5 * pt.sqr((own - tied) / spread).sum()
    return log_prior.sum() + log_jacobian.sum() + spare


def _spread(draws: Any) -> Any:
    return np.where(np.ptp(draws, axis=0) > 0, draws.std(axis=0), 1)
