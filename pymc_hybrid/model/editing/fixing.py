"""Fix variables, or single elements of them, at given values."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_hybrid.core.chains import thin
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.bambi_models import centred_intercepts, formula_terms
from pymc_hybrid.model.draws import N_PROBES
from pymc_hybrid.model.editing.names import name_of, unknown_name
from pymc_hybrid.model.editing.scales import point_of, scale_of
from pymc_hybrid.model.editing.variants import NO_EDIT, Change, Edit, Fit, Variant
from pymc_hybrid.model.evaluation import shape_of
from pymc_hybrid.model.evaluation.graphs import as_tensor, typed_like
from pymc_hybrid.model.graph_tools import behind_data

# Each variable's values, with NaN for the elements that stay free.
Fixed = Mapping[str, Array]

# A value this share of the way to a draw counts as on the edge of the support, as 0 is for a scale.
EDGE = 1e-12


def shape_in(fit: Fit, name: str) -> tuple[int, ...]:
    return shape_of(fit.model.named_vars[name]) or ()


def read_fixed(fit: Fit, fixed: Any) -> Fixed:
    """Check the user's values, and lay them out by variable."""
    if not isinstance(fixed, Mapping):
        raise EvidenceError(
            f"`fixed` is a {type(fixed).__name__}. Pass a dict from each variable's name to its "
            'value, such as {"delta": 0}.'
        )
    whole = {rv.name: rv.name for rv in fit.model.free_RVs}
    if fit.backend:
        whole |= {n: t.variable for t in formula_terms(fit.backend) for n in (t.name, t.variable)}
    values: dict[str, Array] = {}
    for key, given in fixed.items():
        key = name_of(key)
        if key not in whole and key not in fit.elements:
            raise unknown_name("fixed", key, "a free variable or an element of one", whole)
        name, where = (whole[key], slice(None)) if key in whole else fit.elements[key]
        array = values.setdefault(name, np.full(shape_in(fit, name), np.nan))
        array.reshape(-1)[where] = _numbers(key, given, array.shape if key in whole else ())
    check_support(fit, values)
    return values


def _numbers(name: str, given: Any, shape: tuple[int, ...]) -> Any:
    try:
        numbers = np.broadcast_to(np.asarray(given, dtype=float), shape)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise EvidenceError(
            f"'{name}' cannot be fixed at {given!r}. Pass one finite number, or as many as fit its "
            f"shape, {shape}."
        )
    return numbers.ravel() if shape else numbers.item()


def check_support(fit: Fit, fixed: Fixed) -> None:
    """Refuse values at which the fixed model is not nested in the fitted one."""
    for name, values in fixed.items():
        rv = fit.model.named_vars[name]
        if rv not in fit.model.free_RVs:
            continue
        is_free = np.isnan(values)
        if is_free.any() and name in fit.problem.provenance.improper_priors:
            raise EvidenceError(
                f"The prior of '{name}' is improper, so fixing a part of it changes the evidence "
                "by an arbitrary factor. Give it a proper prior."
            )
        # The prior is a copy that is not the model's, so only its parents become their values.
        drawn, prior = fit.model.replace_rvs_by_values([rv, rv.owner.clone().outputs[rv.index]])
        drawn, values = as_tensor(drawn), np.nan_to_num(values)
        is_float = rv.dtype.startswith("float")
        near = values + EDGE * (drawn - values) if is_float else values
        trials = [pt.where(is_free, drawn, each).astype(rv.dtype) for each in (values, near)]
        densities = [as_tensor(pm.logp(prior, typed_like(x, rv), warn_rvs=False)) for x in trials]
        found = fit.original.reader(pt.stack([x.sum() for x in densities]))(_probes(fit))
        if not (found > -np.inf).any() or not (is_float or (values == values.round()).all()):
            shown = np.array2string(values[~is_free].squeeze(), threshold=6)
            raise EvidenceError(
                f"{shown} is outside the support of the prior of '{name}', so a model with that "
                "value is not nested in this one. Choose a value that the prior allows, or one on "
                "the edge of those."
            )


def fix(fit: Fit, fixed: Fixed, base: Edit = NO_EDIT, *, prune: bool = True) -> Variant:
    """The model with these values, in which a variable whose scale is then zero is its location.

    With ``prune``, the variables that no longer bear on the data are left out. A fixed element
    keeps its coordinate, which follows its prior and so integrates to one.
    """
    changes: dict[str, Change] = {
        name: partial(masked, np.isfinite(values), np.nan_to_num(values))
        for name, values in fixed.items()
    }
    removed = {name for name, values in fixed.items() if np.isfinite(values).all()}
    changes |= {name: partial(_constant, fixed[name]) for name in removed}
    edit = base | Edit(values=changes)
    refuse_centred_intercept(fit, fixed)
    variant = fit.edit(edit)
    has_zero = any((values == 0).any() for values in fixed.values())
    while has_zero and (collapsed := _without_spread(variant)):
        variant = fit.edit(edit := replace(edit, values={**edit.values, **collapsed}))
    if not prune:
        return variant
    return fit.edit(edit, without=behind_data(fit.model) - behind_data(variant.model))


def refuse_centred_intercept(fit: Fit, names: Iterable[str]) -> None:
    if not centred_intercepts(fit.backend).keys().isdisjoint(names):
        raise EvidenceError(
            "Bambi samples the intercept of centred predictors and reports that of the raw ones, "
            "so restricting it has two meanings. Fit the model with center_predictors=False."
        )


def masked(mask: Any, values: Any, variable: Variable) -> Variable:
    """``values`` where ``mask`` is true, and the variable elsewhere."""
    return pt.where(mask, values, as_tensor(variable)).astype(variable.dtype)


def _constant(values: Array, variable: Variable) -> Variable:
    return pt.constant(values.astype(variable.dtype))


def _without_spread(variant: Variant) -> dict[str, Change]:
    """Find the free variables whose scale is zero, and the change that makes each its location."""
    fit = variant.fit
    changes: dict[str, Change] = {}
    for rv in variant.model.free_RVs:
        if rv in fit.model.free_RVs or (scale := scale_of(rv)) is None or point_of(rv) is None:
            continue
        if not variant.reader(scale)(_probes(fit)[:, variant.columns]).any():
            changes[rv.name] = partial(_at_point, shape_in(fit, rv.name))
    return changes


def _at_point(shape: tuple[int, ...], rv: Variable) -> Variable:
    return pt.broadcast_to(as_tensor(point_of(rv)), shape).astype(rv.dtype)


def _probes(fit: Fit) -> Array:
    return thin(fit.draws, N_PROBES)
