"""PyTensor's own evaluation of a graph, which shares no code with the interpreter."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.compile.mode import Mode
from pytensor.graph import Variable

from pymc_hybrid.core.problem import Array


def evaluate_plainly(
    inputs: Sequence[Variable], outputs: Sequence[Variable], point: Sequence[Array]
) -> list[Array]:
    """Evaluate at one point with each Op's Python code."""
    mode = Mode(linker="py", optimizer="fast_compile")
    with np.errstate(all="ignore"):
        return list(pm.compile(inputs, outputs, mode=mode, on_unused_input="ignore")(*point))
