"""Copy a model with some of its variables changed. The original is left as it was.

``pm.do`` does much the same, but refuses any model with an initial value, as most ordered ones are.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_hybrid.model.evaluation.graphs import as_tensor, typed_like

# It is given a variable in terms of its edited parents.
Change = Callable[[Variable], Variable]


@dataclass(frozen=True)
class Edit:
    """Changes to a model, by the names of its variables."""

    priors: Mapping[str, Change] = field(default_factory=dict)  # Each gives a new distribution.
    # Each gives what the rest of the model sees. A free variable that it does not use is removed.
    values: Mapping[str, Change] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Edited:
    model: pm.Model
    variables: Mapping[str, Variable]  # What each of the original's names now stands for.


def rebuild(
    model: pm.Model,
    edit: Edit,
    *,
    without: Collection[str] = (),
    setting: Variable | None = None,
) -> Edited:
    """Apply ``edit``, leave out the terms named in ``without``, and add ``setting`` as the last
    free variable. Whatever the edit does not reach is shared with ``model``.
    """
    names = {variable: name for name, variable in model.named_vars.items()}
    made: dict[Variable, Variable] = {}  # Each variable with its edited parents and prior.
    seen: dict[Variable, Variable] = {}  # What its children see, where that has changed.

    def visit(original: Variable, variable: Variable) -> None:
        name = names.get(original, "")
        made[original] = variable = edit.priors.get(name, _same)(variable)
        if name and variable is not original:
            variable.name = name
        if name in edit.values:
            variable = typed_like(as_tensor(edit.values[name](variable)), original)
        if variable is not original:
            seen[original] = variable

    for data in (variable for variable in names if variable.owner is None):
        visit(data, data)
    for node in toposort(list(names)):
        copy = node
        if any(source in seen for source in node.inputs):
            copy = node.clone_with_new_inputs([seen.get(v, v) for v in node.inputs], strict=False)
        for original, variable in zip(node.outputs, copy.outputs, strict=True):
            visit(original, variable)

    def remains(variable: Variable) -> bool:
        own, shown = made[variable], seen.get(variable, variable)
        return variable.name not in without and (own is shown or own in ancestors([shown]))

    edited = pm.Model(model=None, check_bounds=model.check_bounds)
    for dim, length in model.dim_lengths.items():
        edited.add_coord(dim, model.coords.get(dim), length=length)
    for rv in filter(remains, model.basic_RVs):
        is_free, value = rv not in model.observed_RVs, model.rvs_to_values[rv]
        _add_random(edited, made[rv], value, model.rvs_to_transforms[rv], is_free=is_free)
        edited.add_named_variable(made[rv], model.named_vars_to_dims.get(rv.name))
    for potential in filter(remains, model.potentials):
        edited.potentials.append(made[potential])
    if setting is not None:
        _add_random(edited, setting, setting.type(setting.name), None, is_free=True)
    return Edited(edited, {name: seen.get(variable, variable) for variable, name in names.items()})


def _same(variable: Variable) -> Variable:
    return variable


def _add_random(
    model: pm.Model, rv: Variable, value: Variable, transform: object, *, is_free: bool
) -> None:
    (model.free_RVs if is_free else model.observed_RVs).append(rv)
    model.create_value_var(rv, transform=transform, default_transform=None, value_var=value)
    if is_free:
        model.set_initval(rv, None)


def free_ancestors(
    model: pm.Model, variables: Sequence[Variable], blockers: Collection[Variable] = ()
) -> set[str]:
    """Name the free variables among ``variables`` and above them, short of the ``blockers``."""
    found = set(ancestors(variables, blockers)) - set(blockers)
    return {rv.name for rv in model.free_RVs if rv in found}


def behind_data(model: pm.Model, blockers: Collection[Variable] = ()) -> set[str]:
    """Name the free variables on which the likelihood depends."""
    return free_ancestors(model, [*model.observed_RVs, *model.potentials], blockers)


def orphans(model: pm.Model, removed: Collection[str]) -> set[str]:
    """Name the free variables that reach the data only through the ``removed`` ones, those too."""
    return behind_data(model) - behind_data(model, {model.named_vars[name] for name in removed})
