"""Values and shapes that a model fixes, found without compiling or drawing anything."""

from typing import Any

import numpy as np
from pymc.pytensorf import constant_fold
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation.graphs import Graph, as_tensor, detach
from pymc_hybrid.model.evaluation.program import Program


def shape_of(variable: Variable) -> tuple[int, ...] | None:
    """A variable's present shape, or None if it depends on a random value."""
    if None not in variable.type.shape:
        return tuple(variable.type.shape)
    (shape,) = constant_fold(detach([as_tensor(variable).shape], {}), raise_not_constant=False)
    return None if isinstance(shape, Variable) else tuple(map(int, shape))


def evaluate_constant(variable: Any) -> Array | None:
    """The present value of data or of a parameter, or None if it depends on a random value."""
    (output,) = detach([variable], {})
    if isinstance(output, Constant):
        return np.asarray(output.data)
    if any(v.owner is None and not isinstance(v, Constant) for v in ancestors([output])):
        return None
    return np.asarray(Program(Graph([], [output])).run_constant(shape_of(output) or ())[0])
