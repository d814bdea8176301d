"""Terms added with ``pm.Potential``: constraints are part of the prior, and the rest likelihood."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial, reduce

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, walk

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation import evaluate_constant, fixed_shape
from pymc_hybrid.model.evaluation.graphs import Graph, as_tensor, rewritten
from pymc_hybrid.model.graph_tools import (
    free_ancestors,
    free_parents,
    is_a,
    is_elemwise,
    op_name,
    shared_data,
    value_inputs,
)
from pymc_hybrid.model.priors.context import Context, IncomputableError, Report, format_exp, quoted
from pymc_hybrid.model.priors.distributions import COMPARISONS
from pymc_hybrid.model.priors.joint_prior import Draws, JointPrior
from pymc_hybrid.model.priors.mass import NEGLIGIBLE
from pymc_hybrid.model.priors.probe import batched
from pymc_hybrid.model.priors.simulation import probability

# People write a large number for −∞. Beside values of 0 this one serves, as e^−100 is nothing;
_PENALTY = -100
# where none was seen, only a number that is too large for a log likelihood does.
_SURE_PENALTY = -1e6
# Two models of one likelihood differ in these as their predictors and link functions do.
_PREDICTOR_OPS = ("Add", "Sub", "Neg", "Mul", "TrueDiv", "Cast", "Second", "Exp", "Sigmoid")


def audit_potentials(context: Context, report: Report) -> None:
    """Renormalise the constraints and note the rest. The variables must have been audited."""
    model = context.model
    constraints = [each for each in model.potentials if _is_constraint(context, each, report)]
    if constraints and _renormalise(context, constraints, report):
        _flag_supports(model, constraints, report)
    if others := [each for each in model.potentials if each not in constraints]:
        report.note(
            "potential",
            f"The Potential {quoted(each.name for each in others)} counts as part of the "
            "likelihood, so its constant is yours: if it is a prior term, it is not renormalised.",
        )
    for potential in others:
        formula = report.unknown_constants[f"Potential '{potential.name}'"] = formula_of(
            model, potential
        )
        if not formula and _repeats_a_correction(potential, report):
            report.warn(
                "constant-counted-twice",
                f"The Potential '{potential.name}' adds the same constant as a correction made "
                "here, so it is probably counted twice. Remove the Potential.",
            )


def _is_constraint(context: Context, potential: Variable, report: Report) -> bool:
    """Whether it is 0 or −∞, as a function of parameters alone that have proper priors."""
    model = context.model
    above = free_ancestors(model, [potential])
    if not above or not above.isdisjoint(report.improper):
        return False
    if not _is_piecewise_constant(model, potential) or _reads_data(model, potential):
        return False
    try:
        prior = JointPrior(context, [potential])
        # Any values will do for telling what it is, where the prior gives none.
        draws = [context.rng.standard_cauchy((1000, *shape)) for shape in prior.shapes.values()]
        with suppress(IncomputableError, NotImplementedError, ValueError):
            draws = drawn if len((drawn := prior.draw())[0]) else draws
        values = _summed(prior, [potential])(draws)
    except NotImplementedError:  # It has a loop, or calls the user's own code.
        return False
    values = values[~np.isnan(values)]
    limit = _PENALTY if (values == 0).any() else _SURE_PENALTY
    return bool(len(values) and ((values == 0) | (values <= limit)).all())


def _is_piecewise_constant(model: pm.Model, potential: Variable) -> bool:
    """Whether continuous variables reach it only through comparisons and the like."""
    free = set(model.free_RVs)

    def is_continuous(variable: Variable) -> bool:
        return str(getattr(variable.type, "dtype", "")).startswith("float")

    def inputs_of(variable: Variable) -> list[Variable]:
        if variable in free or variable.owner is None or not is_continuous(variable):
            return []
        return value_inputs(variable.owner)

    return not any(each in free and is_continuous(each) for each in walk([potential], inputs_of))


def _reads_data(model: pm.Model, potential: Variable) -> bool:
    """Whether it may involve observations, as the support of a likelihood does.

    An array counts as data if it is a ``pm.Data``, or is longer than the parameters it is put with.
    """
    if not set(ancestors([potential])).isdisjoint(model.observed_RVs):
        return True
    observed = shared_data(model.rvs_to_values[rv] for rv in model.observed_RVs)
    n_entries = sum(math.prod(fixed_shape(rv)) for rv in free_parents(model, [potential]))
    for leaf in ancestors([potential], blockers=model.free_RVs):
        if isinstance(leaf, SharedVariable) and (leaf in observed or np.size(leaf.get_value()) > 1):
            return True
        if isinstance(leaf, Constant) and max(np.shape(leaf.data), default=0) > n_entries:
            return True
    return False


def _renormalise(context: Context, constraints: list[Variable], report: Report) -> bool:
    """Return whether a correction was made."""
    names = quoted(each.name for each in constraints)
    with report.flagging(f"the constraint {names}"):
        prior = JointPrior(context, constraints)
        log_correction = sum(report.log_corrections.get(rv.name, 0) for rv in prior.variables)
        total, margin = _summed(prior, constraints), partial(_summed, prior, constraints, _margin)
        mass = probability(prior, lambda draws: total(draws) == 0, margin, log_correction)
        if mass.log_value < -NEGLIGIBLE:
            share = format_exp(mass.log_value, 3)
            cause = f"The constraint {names} leaves {share} of the prior's mass"
            report.correct(names, -mass.log_value, cause, mass.mcse)
    return names in report.log_corrections


def _flag_supports(model: pm.Model, constraints: list[Variable], report: Report) -> None:
    """A bound on a variable whose likelihood is written by hand may be the largest observation."""
    by_hand = [
        rv for rv in model.observed_RVs if f"density of '{rv.name}'" in report.unknown_constants
    ]
    by_hand += [each for each in model.potentials if each not in constraints]
    read = set(free_parents(model, [source for each in by_hand for source in each.owner.inputs]))
    for constraint in constraints:
        tests = (each.owner for each in ancestors([constraint], model.basic_RVs))
        sides = [side for node in tests if op_name(node) in COMPARISONS for side in node.inputs]
        bounds = [evaluate_constant(side) for side in sides if not free_ancestors(model, [side])]
        is_plain = all(np.isin(np.asarray(bound), (-1, 0, 1)).all() for bound in bounds)
        if not is_plain and read.intersection(free_parents(model, [constraint])):
            report.warn(
                "constraint-or-likelihood",
                f"The Potential '{constraint.name}' was taken for a constraint on the prior, which "
                "was renormalised. If its bound comes from the data it belongs to the likelihood, "
                "and the evidence is too high by that correction: compare with the whole array, as "
                "in `(theta > y).all()`. If it is prior knowledge, use pm.Truncated.",
            )


def _repeats_a_correction(potential: Variable, report: Report) -> bool:
    if not report.corrections:
        return False
    each = np.array([(correction.log_value, correction.mcse) for correction in report.corrections])
    amounts, errors = np.vstack([each, each.sum(axis=0)]).T
    return bool(
        (np.abs(evaluate_constant(potential.sum()) - amounts) < NEGLIGIBLE + 5 * errors).any()
    )


def formula_of(model: pm.Model, potential: Variable) -> str:
    """What two terms of one name must have in common to be taken to lack the same constant.

    That is the functions that they apply and the numbers that they add. It is "" for a term
    that depends on no variable, as that of a point null does.
    """
    if set(ancestors([potential])).isdisjoint(model.basic_RVs):
        return ""
    named = {*model.basic_RVs, *model.deterministics}
    functions = {
        op_name(variable.owner)
        for variable in ancestors([potential], blockers=named)
        if variable not in named and is_elemwise(variable.owner)
    }
    offset = f"{_offset(potential):.4f}"
    return " ".join([*sorted(functions.difference(_PREDICTOR_OPS)), offset])


def _offset(term: Variable) -> float:
    """The sum of the plain numbers among the outermost terms of a sum."""
    if isinstance(term, Constant):
        return float(term.data.sum())
    if op_name(term.owner) in ("Sum", "DimShuffle", "ViewOp", "Add"):
        return sum(map(_offset, term.owner.inputs))
    if op_name(term.owner) == "Sub":
        return _offset(term.owner.inputs[0]) - _offset(term.owner.inputs[1])
    return 0.0


def _summed(
    prior: JointPrior, potentials: list[Variable], then: Callable[[Variable], Variable] = as_tensor
) -> Callable[[Draws], Array]:
    """The sum of some Potentials, or an expression of it, as a function of the prior's draws."""

    def rewrite(total: list[Variable]) -> list[Variable]:
        return [then(*rewritten(Graph([], total), _eager).outputs)]

    total = sum(as_tensor(each).sum() for each in potentials)
    function = batched(prior.shapes, [total], rewrite=rewrite)
    return lambda draws: function(*draws)[0]


def _eager(node: Apply) -> list[Variable]:
    """An ``ifelse``, which takes one point at a time, as a ``switch``."""
    if op_name(node) != "IfElse":
        return node.outputs
    test, *branches = node.inputs
    return [pt.switch(test, *branches[each.index :: len(node.outputs)]) for each in node.outputs]


def _margin(x: Variable) -> Variable:
    """A continuous stand-in for a logical expression: positive where ``x`` is not zero.

    For a Potential that is the distance from the allowed region. It only guides the proposal.
    """
    op = x.owner and x.owner.op
    scalar_op, inputs = getattr(op, "scalar_op", None), x.owner.inputs if op else []
    if is_a(op, "DimShuffle"):
        return op(_margin(inputs[0]))
    if is_a(op, "ViewOp") or is_a(scalar_op, "Cast", "Identity", "Neg"):
        return _margin(inputs[0])
    if is_a(scalar_op, "Log", "Invert"):
        return -_margin(inputs[0])
    if is_a(scalar_op, "GT", "GE", "LT", "LE"):
        return (inputs[0] - inputs[1]) * (1.0 if is_a(scalar_op, "GT", "GE") else -1.0)
    if is_a(scalar_op, "Switch"):
        test, if_true, if_false = map(_margin, inputs)
        return pt.maximum(pt.minimum(test, if_true), pt.minimum(-test, if_false))
    if is_a(scalar_op, "OR", "Add", "AND", "Mul"):
        is_any = is_a(scalar_op, "OR", "Add")
        if is_a(op, "CAReduce"):
            return (pt.max if is_any else pt.min)(_margin(inputs[0]), axis=op.axis)
        return reduce(pt.maximum if is_any else pt.minimum, map(_margin, inputs))
    return pt.switch(pt.neq(x, 0), np.inf, -np.inf)
