"""Terms that a model adds to its log density with ``pm.Potential``."""

import pymc as pm
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_hybrid.model.priors.laws import is_a

# Two models of one likelihood differ in these as their predictors and link functions do.
_PREDICTOR_OPS = ("Add", "Sub", "Neg", "Mul", "TrueDiv", "Cast", "Second", "Exp", "Sigmoid")


def formula_of(model: pm.Model, potential: Variable) -> str:
    """What two Potentials of one name must have in common to be taken to lack the same constant.

    That is the functions that they apply and the numbers that they add. It is "" for a Potential
    that depends on no variable, as that of a point null does.
    """
    graph = list(ancestors([potential], blockers=[*model.basic_RVs, *model.deterministics]))
    if set(ancestors([potential])).isdisjoint(model.basic_RVs):
        return ""
    named = {*model.basic_RVs, *model.deterministics}
    functions = {
        type(variable.owner.op.scalar_op).__name__
        for variable in graph
        if variable not in named and variable.owner and is_a(variable.owner.op, "Elemwise")
    }
    offset = f"{_offset(potential):.4f}"
    return " ".join([*sorted(functions.difference(_PREDICTOR_OPS)), offset])


def _offset(term: Variable) -> float:
    """The sum of the plain numbers among the outermost terms of a sum."""
    if isinstance(term, Constant):
        return float(term.data.sum())
    op = term.owner and term.owner.op
    if is_a(op, "Sum", "DimShuffle", "ViewOp") or is_a(getattr(op, "scalar_op", 0), "Add"):
        return sum(map(_offset, term.owner.inputs))
    if is_a(getattr(op, "scalar_op", None), "Sub"):
        return _offset(term.owner.inputs[0]) - _offset(term.owner.inputs[1])
    return 0.0
