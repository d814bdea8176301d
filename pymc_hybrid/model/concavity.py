"""A proof, from a model's graph, that its posterior is log-concave and so has one mode.

Each expression is classed as a function of the unconstrained coordinates, as in disciplined convex
programming (Grant, Boyd and Ye, 2006). Whatever these rules do not know is left unproved.
"""

from enum import Enum, auto

import pymc as pm
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_hybrid.model.priors.steps import class_name


class Form(Enum):
    CONSTANT = auto()
    AFFINE = auto()
    EXP = auto()  # Of an affine function, like the next two.
    LOGISTIC = auto()
    SOFTMAX = auto()
    UNKNOWN = auto()


_POSITIVE = (
    *("HalfNormal", "HalfCauchy", "HalfStudentT", "HalfFlat"),
    *("Exponential", "Gamma", "InvGamma", "LogNormal"),
)
_LOCATION = ("Normal", "MvNormal", "Laplace", "Logistic")
# For each transform: the priors that are log-concave through it, and their variable's form.
_PRIORS = {
    "": ((*_LOCATION, "Flat"), Form.AFFINE),
    "ZeroSumTransform": (("ZeroSumNormal",), Form.AFFINE),
    "LogTransform": (_POSITIVE, Form.EXP),
    "LogOddsTransform": (("Beta",), Form.LOGISTIC),
    "SimplexTransform": (("Dirichlet",), Form.SOFTMAX),
}
# For each family: a parameter's position, and the form in which the log density is concave in it.
_CONCAVE_IN = {
    **dict.fromkeys(_LOCATION, (0, Form.AFFINE)),
    "Bernoulli": (0, Form.LOGISTIC),
    "Binomial": (1, Form.LOGISTIC),
    "Poisson": (0, Form.EXP),
    "Categorical": (0, Form.SOFTMAX),
    "Multinomial": (1, Form.SOFTMAX),
}
_LINKS = {"Exp": Form.EXP, "Sigmoid": Form.LOGISTIC, "Softmax": Form.SOFTMAX}
_COPIES = {"DimShuffle", "SpecifyShape", "Identity", "ViewOp", "Cast"}
_SELECTIONS = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "Alloc"}
_SUMS = {"Add", "Sub", "Neg", "Sum", "Join", "MakeVector"}
_PRODUCTS = {"Mul", "Dot"}


def is_log_concave(model: pm.Model) -> bool:
    if model.potentials:
        return False
    forms = {rv: _prior_form(rv, model.rvs_to_transforms[rv]) for rv in model.free_RVs}
    if Form.UNKNOWN in forms.values() or not all(map(_family, model.basic_RVs)):
        return False
    parameters = {rv: rv.owner.op.dist_params(rv.owner) for rv in model.basic_RVs}
    for node in toposort([p for each in parameters.values() for p in each], model.basic_RVs):
        given = [forms.get(variable, Form.CONSTANT) for variable in node.inputs]
        forms |= dict.fromkeys(node.outputs, _result(node, given))
    return all(
        (position, forms[parameter]) == _CONCAVE_IN.get(_family(rv))
        for rv, each in parameters.items()
        for position, parameter in enumerate(each)
        if forms.get(parameter, Form.CONSTANT) is not Form.CONSTANT
    )


def _family(rv: Variable) -> str:
    """The name of one of the libraries' own distributions, or ""."""
    op = type(rv.owner.op)
    is_plain = op.__module__.startswith(("pymc.", "pytensor.tensor.")) and op.__name__[-2:] == "RV"
    has_parameters = hasattr(rv.owner.op, "dist_params")
    return op.__name__[:-2].removeprefix("Scipy") if is_plain and has_parameters else ""


def _prior_form(rv: Variable, transform: object) -> Form:
    name = "" if transform is None else class_name(transform) or "custom"
    families, form = _PRIORS.get(name, ((), Form.UNKNOWN))
    return form if _family(rv) in families else Form.UNKNOWN


def _result(node: Apply, given: list[Form]) -> Form:
    op = getattr(node.op, "core_op", node.op)
    name = type(op.scalar_op if type(op).__name__ == "Elemwise" else op).__name__
    varying = [form for form in given if form is not Form.CONSTANT]
    if not varying or name in ("Shape", "Shape_i"):
        return Form.CONSTANT
    if name == "Cast" and not node.outputs[0].dtype.startswith("float"):
        return Form.UNKNOWN
    only_first = given[0] if varying == given[:1] else Form.UNKNOWN
    if name in _COPIES or (name in _SELECTIONS and only_first is not Form.SOFTMAX):
        return only_first
    if set(varying) != {Form.AFFINE}:
        return Form.UNKNOWN
    if name in _SUMS or (name in _PRODUCTS and len(varying) == 1):
        return Form.AFFINE
    return only_first if name == "TrueDiv" else _LINKS.get(name, Form.UNKNOWN)
