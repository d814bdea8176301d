"""The values of a model's variables, as the user knows them, at points in unconstrained space."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation.constants import shape_of
from pymc_hybrid.model.evaluation.graphs import Graph, detach
from pymc_hybrid.model.evaluation.program import Program
from pymc_hybrid.model.layout import Block

# A region is asked about this many points or more, which decides whether compiling pays.
USUAL_POINTS = 50_000


class Reader:
    """One expression of a model's variables, as a function from (n, d) points to (n, ...)."""

    def __init__(
        self, variable: Variable, model: pm.Model, blocks: Sequence[Block], probe: Array
    ) -> None:
        # An extra input carries the number of points, for a model with no free variable.
        inputs = [pt.dscalar(), *(pt.TensorType(b.dtype, b.value_shape)(b.name) for b in blocks)]
        stand_ins = dict(zip(model.value_vars, inputs[1:], strict=True))
        (output,) = detach(model.replace_rvs_by_values([variable]), stand_ins)
        shape = shape_of(output)
        if shape is None:
            raise EvidenceError(
                f"The shape of '{variable.name}' depends on a random value. Use variables of a "
                "fixed shape."
            )
        self._blocks, self._shape, self._dtype = blocks, shape, np.dtype(output.dtype)
        self._program = Program(Graph(inputs, [output]))
        self._plan = self._program.plan(self._split(probe[[0, -1]]), USUAL_POINTS)

    def __call__(self, points: Array) -> Array:
        (values,) = self._program.run(self._split(points), self._plan, [self._shape])
        with np.errstate(invalid="ignore"):
            return values if self._dtype.kind == "f" else values.astype(self._dtype)

    def _split(self, points: Array) -> list[Array]:
        return [np.zeros(len(points)), *(block.take(points) for block in self._blocks)]
