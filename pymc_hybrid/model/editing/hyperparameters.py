"""The families of a sensitivity analysis: priors stretched, or data given other values."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.editing.families import Family
from pymc_hybrid.model.editing.fixing import shape_in
from pymc_hybrid.model.editing.names import name_of, names_of, unknown_name
from pymc_hybrid.model.editing.scales import is_elementwise, scale_of, stretched
from pymc_hybrid.model.editing.variants import Edit, Fit, Variant
from pymc_hybrid.model.evaluation import evaluate_constant
from pymc_hybrid.model.graph_tools import (
    Kind,
    free_ancestors,
    kind_of,
    shared_data,
    split_transform,
)
from pymc_hybrid.model.priors.conditional import ConditionalPrior
from pymc_hybrid.model.priors.context import Context
from pymc_hybrid.model.priors.probe import python_only


def read_var_names(fit: Fit, var_names: Any) -> list[str]:
    """Check the names of the priors to stretch. By default, all whose width the user wrote down."""
    free, single = {rv.name: rv for rv in fit.model.free_RVs}, fit.elements
    if var_names is None:
        if names := [name for name, rv in free.items() if _has_own_width(fit, rv)]:
            return names
        var_names = list(free)
    if not (names := names_of(var_names)):
        raise EvidenceError("`var_names` is empty. Name the variables whose priors to stretch.")
    for name in names:
        if name not in free and name not in single:
            derived = fit.model.named_vars.get(name)
            known = free if derived is None else sorted(free_ancestors(fit.model, [derived]))
            raise unknown_name("var_names", name, "a free variable with a prior", known or free)
        rv = free[name if name in free else single[name][0]]
        if stretched(rv, 2.0) is None:
            raise EvidenceError(
                f"The prior of '{name}' has no scale to stretch. Put its parameters in a pm.Data, "
                "sample that model, and pass their other values as `data`."
            )
        if name not in free and not is_elementwise(rv):
            raise EvidenceError(
                f"The elements of '{rv.name}' have no scales of their own. Stretch it whole."
            )
    return names


def _has_own_width(fit: Fit, rv: Variable) -> bool:
    # Stretching group effects as well as their scale would stretch them twice.
    scale = scale_of(rv)
    is_pooled = scale is not None and bool(free_ancestors(fit.model, [scale]))
    is_offset = bool(fit.backend) and rv.name.endswith(("_offset", "_weights_raw"))
    return not is_pooled and not is_offset and stretched(rv, 2.0) is not None


def stretched_family(fit: Fit, names: list[str], scales: Array) -> Family:
    marks: dict[str, Array] = {}
    whole = [name for name in names if name in fit.model.named_vars]
    for variable, position in (fit.elements[name] for name in names if name not in whole):
        mark = marks.setdefault(variable, np.zeros(shape_in(fit, variable), dtype=bool))
        mark.flat[position] = True

    transforms = {name: each for name in (*marks, *whole) if (each := _moving_transform(fit, name))}

    def edit(setting: Any) -> Edit:
        factors = {name: pt.where(mark, setting[0], 1.0) for name, mark in marks.items()}
        factors |= dict.fromkeys(whole, setting[0])
        priors = {name: partial(stretched, factor=k) for name, k in factors.items()}
        return Edit(priors, transforms=transforms)

    settings = scales[:, None]
    # The bounds of a transform of `pymc.dims` cannot follow a symbolic setting.
    is_symbolic = not any(hasattr(fit.model[name].type, "dims") for name in transforms)
    family = Family(fit, settings, lambda i: fit.edit(edit(pt.constant(settings[i]))))
    return replace(family, edit=edit) if is_symbolic else family


def _moving_transform(fit: Fit, name: str) -> Callable[[Variable], Any] | None:
    """A transform that ends where a uniform prior does must widen with it. Other bounds stay."""
    context = Context(fit.model, np.random.default_rng(0))
    distribution = context.distributions[fit.model[name]]
    steps = split_transform(fit.model.rvs_to_transforms[fit.model[name]])
    if not distribution.is_a("UniformRV") or not steps or kind_of(steps[0]) is not Kind.ELEMENTWISE:
        return None
    with python_only():
        prior = ConditionalPrior(context, distribution, steps[:1])
        box, given = prior.box(steps[:1]), prior.likely_values[0]
        bounds = [prior.of_parents(each)(given) for each in prior.variable.owner.inputs[-2:]]
        if not box or not all(map(partial(np.allclose, atol=0), box(given), bounds)):
            return None

    def transform(rv: Variable) -> Any:
        if hasattr(steps[0], "lower"):  # That of `pymc.dims` keeps its own bounds.
            first = copy.copy(steps[0])
            first.lower, first.upper = rv.owner.inputs[-2:]
        else:
            first = pm.distributions.transforms.Interval(bounds_fn=lambda *inputs: inputs[-2:])
        return pm.distributions.transforms.Chain([first, *steps[1:]]) if steps[1:] else first

    return transform


def read_data(fit: Fit, data: Any) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the (setting, ...) values of each ``pm.Data``, and those that it has in the fit."""
    if not isinstance(data, Mapping) or not data:
        raise EvidenceError(
            "`data` must be a dict from the name of a pm.Data to the values to try, such as "
            '{"prior_sd": [0.5, 1, 2]}.'
        )
    model = fit.model
    observed = set(ancestors([model.rvs_to_values[rv] for rv in model.observed_RVs]))
    used = shared_data(fit.terms[0].values())
    known = {v.name: v for v in used if model.named_vars.get(v.name) is v and v not in observed}
    tried, fitted = {}, {}
    for key, given in data.items():
        name = name_of(key)
        if model.named_vars.get(name) in observed:
            raise EvidenceError(
                f"'{name}' holds the observations, and evidences of different observations cannot "
                "be compared. Name a pm.Data that holds a prior's parameters."
            )
        if name not in known:
            raise unknown_name("data", name, "a pm.Data that the model depends on", known)
        fitted[name] = np.asarray(evaluate_constant(known[name]))
        tried[name] = _read_values(name, given, fitted[name])
    if len({len(values) for values in tried.values()}) > 1:
        raise EvidenceError(
            "The lists in `data` differ in length. They are stepped through together, so give "
            "each as many values."
        )
    return tried, fitted


def _read_values(name: str, given: Any, fitted: Array) -> Array:
    try:
        values = np.array([np.broadcast_to(np.asarray(x, float), fitted.shape) for x in given])
    except (TypeError, ValueError):
        values = np.empty(0)
    if not len(values) or not np.isfinite(values).all():
        raise EvidenceError(
            f"`data` must give '{name}' a list of finite values, each of its shape, {fitted.shape}."
        )
    if fitted.dtype.kind != "f" and (values != values.round()).any():
        raise EvidenceError(
            f"The pm.Data '{name}' holds integers, so it cannot take fractions. Create it with a "
            "float, as in pm.Data(name, 1.0), and sample that model."
        )
    return values


def data_family(fit: Fit, values: Mapping[str, Array]) -> Family:
    def edit(given: Mapping[str, Any]) -> Edit:
        return Edit(values={name: partial(_replaced, value) for name, value in given.items()})

    def at_setting(setting: Any) -> Edit:
        return edit(dict.fromkeys(values, setting[0]))

    settings = np.hstack([each.reshape(len(each), -1) for each in values.values()])
    # Only along a line does every setting lie between two that were solved in full.
    is_line = settings.shape[1] == 1
    return Family(
        fit,
        settings,
        lambda i: fit.edit(edit({name: each[i] for name, each in values.items()})),
        at_setting if is_line else None,
    )


def _replaced(value: Any, data: Variable) -> Variable:
    shape = np.shape(data.get_value())
    return pt.as_tensor(value).reshape(shape).astype(data.dtype)


def changed_priors(variant: Variant) -> list[str]:
    """Name the free variables whose own parameters the edit has changed."""
    model, edit = variant.fit.model, variant.edit
    data = {model.named_vars[name] for name in edit.values}
    return [
        rv.name
        for rv in model.free_RVs
        if rv.name in edit.priors
        or not data.isdisjoint(ancestors(rv.owner.inputs, model.basic_RVs))
    ]
