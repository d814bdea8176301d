"""Bambi models: their terms, and how their posterior differs from that of the PyMC model beneath.

Bambi moves each intercept from the centred predictors to the raw ones, and drops the offsets of
non-centred group effects. This module undoes both, without importing Bambi.
"""

import copy
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array


def is_bambi_model(model: Any) -> bool:
    bambi = sys.modules.get("bambi")
    return bambi is not None and isinstance(model, bambi.Model)


def made_by_bambi(posterior: xr.Dataset) -> bool:
    return "bambi" in str(posterior.attrs.get("modeling_interface", ""))


def backend_of(model: Any) -> Any:
    """The built form of a Bambi model. An unbuilt one is built as a copy and left as it was."""
    try:
        if model.backend is None or not model.built:
            model = copy.copy(model)
            model.build()
        # Everything that is read later is read once here.
        formula_terms(model.backend), centred_intercepts(model.backend), prior_notes(model)
    except AttributeError as error:
        raise EvidenceError(
            f"The models of Bambi {sys.modules['bambi'].__version__} cannot be read ({error}). "
            "Versions 0.17 to 0.21 can: install one of those, and fit again."
        ) from error
    return model.backend


def _parameters(model: Any) -> dict[str, Any]:
    """The parameters of the likelihood, of which those with a formula have ``terms``."""
    return dict(model.parameters if hasattr(model, "parameters") else model.components)


def centred_intercepts(backend: Any) -> dict[str, dict[str, Array]]:
    """Each intercept of centred predictors, with the means of each common term's columns."""
    if not (backend and backend.spec.center_predictors):
        return {}
    return {
        _name_of(each.intercept_term): {
            _name_of(term): np.mean(term.data, axis=0) for term in each.common_terms.values()
        }
        for each in _parameters(backend.spec).values()
        if hasattr(each, "terms") and each.intercept_term and each.common_terms
    }


def restore_free_variables(posterior: xr.Dataset, backend: Any) -> xr.Dataset:
    """The posterior with the free variables of the PyMC model as they were sampled."""
    model = backend.model
    # Draws taken straight from the PyMC model, as by a variational fit, have every deterministic.
    untouched = all(variable.name in posterior for variable in model.deterministics)
    if untouched and not made_by_bambi(posterior):
        return posterior
    restored = {}
    try:
        for rv in model.free_RVs:
            if rv.name not in posterior and rv.name.endswith("_offset"):
                restored[rv.name] = _offset(posterior, model, rv.name)
        for name, means in centred_intercepts(backend).items():
            shifts = (_at_means(posterior[n], x, posterior[name], model) for n, x in means.items())
            restored[name] = sum(shifts, posterior[name])
    except (KeyError, ValueError) as error:
        raise EvidenceError(
            f"The posterior does not have the terms of this Bambi model ({error}). Pass the model "
            "that was fitted, and all its draws; if an offset is missing, fit with "
            "omit_offsets=False."
        ) from error
    return posterior.assign(restored)


def stored_names(model: pm.Model) -> list[str]:
    """The names under which a posterior may hold the free variables, Bambi's offsets included."""
    names = [rv.name for rv in model.free_RVs]
    return names + [name.removesuffix("_offset") for name in names if name.endswith("_offset")]


def _name_of(term: Any) -> str:
    return str(term.alias or term.name)


def _offset(posterior: xr.Dataset, model: pm.Model, name: str) -> xr.DataArray:
    """An effect is its offset times its scale, which is the only other variable it is made of."""
    effect = model[name.removesuffix("_offset")]
    others = {v for v in model.named_vars.values() if v is not effect}
    (scale,) = (v for v in ancestors([effect], others) if v in others and v.name != name)
    return posterior[effect.name] / posterior[scale.name]


def _at_means(
    slopes: xr.DataArray, means: Array, intercept: xr.DataArray, model: pm.Model
) -> xr.DataArray:
    """A common term at its predictors' means, which Bambi took off the intercept."""
    dims = [dim for dim in slopes.dims if dim not in intercept.dims]
    labels = {dim: list(model.coords[dim]) for dim in dims if model.coords.get(dim)}
    means = means.reshape([slopes.sizes[dim] for dim in dims])
    return (slopes * xr.DataArray(means, dims=dims, coords=labels)).sum(dims, skipna=False)


def prior_notes(model: Any) -> list[Finding]:
    """A note if Bambi chose any prior from the data."""
    scaled = [
        f"'{label}'"
        for name, parameter in _parameters(model).items()
        for label, term in getattr(parameter, "terms", {name: parameter}).items()
        if getattr(getattr(term, "prior", None), "auto_scale", False)
    ]
    if not (model.auto_scale and scaled):
        return []
    return [
        Finding.note(
            "bambi-default-priors",
            f"Bambi chose the priors of {', '.join(scaled)}, scaling them from the data. They "
            "differ between formulas and the evidence depends on them, so set your own for a Bayes "
            "factor.",
        )
    ]


class FormulaTerm(NamedTuple):
    name: str  # As in the formula, with its parameter's prefix if that is not the mean.
    variable: str  # Setting this to zero drops the term.
    parameter: str
    predictors: frozenset[str]
    groups: frozenset[str] = frozenset()  # Empty for a common term.

    def needs(self, other: "FormulaTerm") -> bool:
        """Whether ``other`` is marginal to this term, so must be in any model that has it.

        An interaction needs its parts. A varying slope needs the common slope, and the varying
        intercept of the same groups.
        """
        is_related = other.parameter == self.parameter and other.groups in (self.groups, set())
        return other != self and is_related and other.predictors <= self.predictors


def formula_terms(backend: Any) -> list[FormulaTerm]:
    """Every term that has parameters, but for the common intercepts."""
    found = []
    for parameter, parts in _parameters(backend.spec).items():
        if hasattr(parts, "terms"):
            for term in (*parts.common_terms.values(), *parts.hsgp_terms.values()):
                predictors = _factors(term.term)
                found.append(FormulaTerm(term.name, _name_of(term), parameter, predictors))
            for term in parts.group_specific_terms.values():
                predictors, groups = _factors(term.term.expr), _factors(term.term.factor)
                found.append(FormulaTerm(term.name, _name_of(term), parameter, predictors, groups))
    return found


def uncentred(backend: Any, variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """The variables, with each intercept as Bambi reports it: that of the raw predictors."""
    shown = dict(variables)
    for intercept, terms in centred_intercepts(backend).items():
        for name, means in terms.items():
            slopes = variables[name]
            has_levels = slopes.ndim > variables[intercept].ndim
            shown[intercept] -= (
                pt.dot(means.ravel(), slopes) if has_levels else means.item() * slopes
            )
    return shown


def _factors(term: Any) -> frozenset[str]:
    return frozenset(str(component.name) for component in getattr(term, "components", ()))
