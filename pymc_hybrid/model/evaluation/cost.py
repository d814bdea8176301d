"""What evaluating a graph costs, from the shapes of its arrays.

The rates are fixed, not timed, so that the choices and with them every bit of a result can be
reproduced.
"""

import math
from typing import Any

import numpy as np

from pymc_hybrid.model.evaluation.interpreter import Step

# Arrays of half a megabyte stay in the processor's cache, yet dwarf the cost of a NumPy call.
CHUNK_ELEMENTS = 2**16
# A scan makes so many calls that larger chunks pay, up to arrays of 32 MB.
MAX_CHUNK_ELEMENTS = 2**22

# What the interpreter costs beyond compiled code, and what compiling costs.
SECONDS_PER_ELEMENT = 1.5e-9
SECONDS_PER_STEP = 3e-6
SECONDS_PER_PYTHON_CALL = 5e-6
SECONDS_TO_COMPILE = 3.0
SECONDS_TO_COMPILE_NODE = 0.03
# PyTensor's Python code for an Op. Some loop over the elements in Python.
SECONDS_PER_REFERENCE_STEP, SECONDS_PER_REFERENCE_ELEMENT = 2e-5, 5e-8


class Cost:
    """Adds up, over one run of the interpreter on ``n_points``, what a point costs."""

    def __init__(self, n_points: int) -> None:
        self._n_points = n_points
        self._steps = self._python_calls = 0
        self._elements = 0.0
        self._largest = 1.0

    def observe(self, step: Step, arrays: list[Any]) -> None:
        self._steps += 1
        if not step.varies:
            return
        node, output = step.node, arrays[-1]
        size = output.size / self._n_points
        self._largest = max(self._largest, size)
        if output.flags.owndata:  # A view costs nothing.
            self._elements += size
        if step.loops:
            # Elemwise and Blockwise loop again, in Python, within each point.
            inner_axes = node.op.batch_ndim(node) if hasattr(node.op, "batch_ndim") else 0
            inner_axes = output.ndim if hasattr(node.op, "scalar_op") else inner_axes
            self._python_calls += math.prod(output.shape[1 : 1 + inner_axes])
        elif type(node.op).__name__ in ("SolveTriangular", "CholeskySolve"):
            self._steps += 5 * arrays[0].shape[-1]
            self._elements += size * arrays[0].shape[-1] / 2

    def chunk_size(self) -> int:
        """Enough points for their arithmetic to outweigh the steps' overhead, memory allowing."""
        balanced = SECONDS_PER_STEP * self._steps / (SECONDS_PER_ELEMENT * (self._elements + 1))
        limits = np.array([CHUNK_ELEMENTS, MAX_CHUNK_ELEMENTS]) / self._largest
        return max(1, int(np.clip(2 * balanced, *limits)))

    def compiling_pays(self, n_points: int, n_nodes: int) -> bool:
        extra_seconds = (
            SECONDS_PER_ELEMENT * self._elements
            + SECONDS_PER_STEP * self._steps / self.chunk_size()
            + SECONDS_PER_PYTHON_CALL * self._python_calls
        )
        return extra_seconds * n_points > SECONDS_TO_COMPILE + SECONDS_TO_COMPILE_NODE * n_nodes

    def reference_seconds(self) -> float:
        return (
            SECONDS_PER_REFERENCE_STEP * (self._steps + 1)
            + SECONDS_PER_REFERENCE_ELEMENT * self._elements
        )
