"""The box to integrate over: walls, one period of each angle, and the cells of discrete values."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.transforms import _default_transform
from pytensor.graph import Variable

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation.constants import evaluate_constant, shape_of
from pymc_hybrid.model.layout import Block
from pymc_hybrid.model.priors.steps import Kind, kind_of, split_transform

# The ranges of PyMC's default transforms, which are the supports of the priors that have them.
_RANGES = {"log": (0, np.inf), "logodds": (0, 1), "circular": (-np.pi, np.pi)}


def transform_name(transform: Any) -> str:
    return ", ".join(str(step.name) for step in split_transform(transform))


def is_circular(name: str, transform: Any) -> bool:
    """Whether the density repeats every 2π along the variable's unconstrained coordinates."""
    periodic = [kind_of(step) is Kind.CIRCULAR for step in split_transform(transform)]
    if any(periodic) and not all(periodic):
        raise EvidenceError(
            f"'{name}' has a circular transform chained with another, which covers either a part "
            "of its range or all of it many times over. Give it one of the two alone, as its "
            "default_transform."
        )
    return any(periodic)


def wrap_angles(angles: Array) -> tuple[Array, Array]:
    """Move (n, k) angles into one period about their circular mean, and give its (k, 2) bounds."""
    angles = angles.astype(float)
    lower = np.arctan2(np.sin(angles).mean(axis=0), np.cos(angles).mean(axis=0)) - np.pi
    return lower + (angles - lower) % (2 * np.pi), np.column_stack([lower, lower + 2 * np.pi])


def _usual_transform(rv: Variable) -> Any:
    with warnings.catch_warnings(action="ignore"):  # A mixture warns if it has none.
        return _default_transform(rv.owner.op, rv)


def has_walls(rv: Variable, block: Block) -> bool:
    """Whether a variable, if left untransformed, may have values that its prior rules out."""
    return block.discrete or _usual_transform(rv) is not None


def constant_bounds(rv: Variable, block: Block) -> Array:
    """The (k, 2) bounds of an untransformed variable; infinite where unknown or not constant."""
    limits = _discrete_limits(rv) if block.discrete else _continuous_limits(rv)
    bounds = np.empty((*block.shape, 2))
    for side, (limit, open_side) in enumerate(zip(limits, (-np.inf, np.inf), strict=True)):
        value = None if limit is None else evaluate_constant(limit)
        bounds[..., side] = open_side if value is None else value
    return bounds.reshape(-1, 2) + ([-0.5, 0.5] if block.discrete else 0)


def _continuous_limits(rv: Variable) -> tuple[Any, Any]:
    default = _usual_transform(rv)
    if hasattr(default, "args_fn") and getattr(rv.owner.op, "ndim_supp", None) == 0:
        lower, upper = default.args_fn(*rv.owner.inputs)
        return lower, upper
    lower, upper = _RANGES.get(getattr(default, "name", ""), (-np.inf, np.inf))
    return np.float64(lower), np.float64(upper)


def _discrete_limits(rv: Variable) -> tuple[Any, Any]:
    op = rv.owner.op

    def parameter(position: int) -> Variable:
        return op.dist_params(rv.owner)[position]

    if isinstance(op, pm.Bernoulli):
        return 0, 1
    if isinstance(op, pm.Categorical):
        shape = shape_of(parameter(0))
        return 0, shape[-1] - 1 if shape else None
    if type(op).__name__ == "DiscreteMarkovChainRV":  # From pymc-extras; P is its first input.
        shape = shape_of(rv.owner.inputs[0])
        return 0, shape[-1] - 1 if shape else None
    if isinstance(op, pm.DiscreteUniform):
        return parameter(0), parameter(1)
    if isinstance(op, pm.Binomial | pm.BetaBinomial):
        return 0, parameter(0)
    if isinstance(op, pm.Geometric):
        return 1, None
    counts = pm.Poisson | pm.NegativeBinomial | pm.HyperGeometric | pm.Multinomial
    return (0, None) if isinstance(op, counts) else (None, None)
