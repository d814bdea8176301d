"""The interpreter's fallback for an Op that has no rule: its own Python code, point by point."""

import threading
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
from pytensor.graph import Apply, Variable
from pytensor.tensor.type import DenseTensorType

from pymc_hybrid.model.evaluation.elementwise import Kernel, working_dtype

# PyMC's ODE solver calls a compiled function, which has a single workspace.
_SOLVING = threading.Lock()


def widened(value: Any, variable: Variable) -> Any:
    if isinstance(variable.type, DenseTensorType):
        return np.asarray(value, working_dtype(variable))
    return value


def _narrowed(value: Any, variable: Variable) -> Any:
    if isinstance(variable.type, DenseTensorType):
        # A copy, since the Op may need a contiguous array or write to its input.
        return np.array(value, variable.type.dtype, order="C")
    return value


def point_by_point(node: Apply, varies: Sequence[bool]) -> Kernel:
    """A kernel that calls the Op's own Python code, once for each point if any input varies."""
    moving = [i for i, varying in enumerate(varies) if varying]
    is_solver = type(node.op).__module__.startswith("pymc.ode")

    def kernel(*arrays: Any) -> Any:
        # A node of its own, with its own storage, lets threads share the kernel.
        own = node.clone()
        own.inputs = [variable.type() for variable in node.inputs]
        storage: dict[Variable, list[Any]] = {v: [None] for v in (*own.inputs, *own.outputs)}
        computed = {v: [v in own.inputs] for v in storage}
        thunk = own.op.make_thunk(own, storage, computed, [], impl="py")
        for variable, array, varying in zip(own.inputs, arrays, varies, strict=True):
            storage[variable][0] = None if varying else _narrowed(array, variable)

        def run(point: int) -> list[Any]:
            for i in moving:
                storage[own.inputs[i]][0] = _narrowed(arrays[i][point], own.inputs[i])
            with _SOLVING if is_solver else nullcontext():
                thunk()
            results = [storage[v][0] for v in own.outputs]
            for variable in own.outputs:
                storage[variable][0] = None  # Or the Op would reuse the memory.
            return results

        if moving:
            by_point = [run(point) for point in range(len(arrays[moving[0]]))]
            outputs = [np.array(column) for column in zip(*by_point, strict=True)]
        else:
            outputs = run(0)
        outputs = [widened(value, v) for value, v in zip(outputs, own.outputs, strict=True)]
        return outputs[0] if len(outputs) == 1 else outputs

    return kernel
