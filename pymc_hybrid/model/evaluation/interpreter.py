"""Run a graph on a batch of points with NumPy alone.

Compiling a small model takes seconds, far longer than all the evaluations that follow. Stepping
through its nodes needs no compiler, and the overhead of each step is shared by a whole batch.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.type import DenseTensorType

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation.elementwise import Kernel, working_dtype
from pymc_hybrid.model.evaluation.graphs import (
    REJECTIONS,
    Graph,
    InvalidPointError,
    flatten,
    is_black_box,
)
from pymc_hybrid.model.evaluation.kernels import SHAPE_OPS, Varies, find_kernel


class Step(NamedTuple):
    node: Apply
    kernel: Kernel
    varies: bool  # Whether the outputs have an axis of points.
    loops: bool  # Whether the kernel goes through the points one by one.
    spent: list[Variable]  # Inputs that no later step needs.


class Interpreter:
    """A graph as a list of NumPy calls. With ``use_rules=False`` each Op runs its own code."""

    def __init__(self, graph: Graph, *, use_rules: bool = True) -> None:
        self._graph = graph = flatten(graph)
        self._varying = set(graph.inputs)
        self._known = {
            variable: _widened(variable.data, variable)
            for variable in ancestors(graph.outputs)
            if isinstance(variable, Constant)
        }
        self._steps: list[Step] = []
        nodes = graph.nodes
        last_use = {variable: node for node in nodes for variable in node.inputs}
        for node in nodes:
            if _needs_compiler(node):
                raise NotImplementedError(f"{node.op} has to be compiled")
            varies = [variable in self._varying for variable in node.inputs]
            is_shape = type(node.op).__name__ in SHAPE_OPS
            kernel = find_kernel(node, varies) if use_rules or is_shape else None
            loops = kernel is None and any(varies)
            kernel = kernel or _point_by_point(node, varies)
            if all(variable in self._known for variable in node.inputs):
                with np.errstate(all="ignore"):
                    _store(self._known, node, kernel(*(self._known[v] for v in node.inputs)))
                continue
            spent = [v for v in set(node.inputs) if last_use[v] is node and v not in graph.outputs]
            self._steps.append(Step(node, kernel, any(varies) and not is_shape, loops, spent))
            if self._steps[-1].varies:
                self._varying.update(node.outputs)

    def __call__(
        self, arrays: Sequence[Array], observe: Callable[[Step, list[Any]], None] | None = None
    ) -> list[Array]:
        """Map one (n, ...) array for each input to one for each output.

        ``observe`` is shown each step with its inputs and outputs.
        """
        values = dict(self._known)
        for variable, array in zip(self._graph.inputs, arrays, strict=True):
            values[variable] = np.asarray(array, working_dtype(variable))
        with np.errstate(all="ignore"):
            for step in self._steps:
                node = step.node
                try:
                    _store(values, node, step.kernel(*[values[v] for v in node.inputs]))
                except REJECTIONS as error:
                    if is_black_box(node):
                        raise
                    raise InvalidPointError from error
                if observe:
                    observe(step, [values[v] for v in (*node.inputs, *node.outputs)])
                for variable in step.spent:
                    del values[variable]
        return [
            values[v] if v in self._varying else np.repeat([values[v]], len(arrays[0]), axis=0)
            for v in self._graph.outputs
        ]


def _store(values: dict[Variable, Any], node: Apply, result: Any) -> None:
    if len(node.outputs) == 1:
        values[node.outputs[0]] = result
    else:
        values.update(zip(node.outputs, result, strict=True))


def _needs_compiler(node: Apply) -> bool:
    """Loops compile their inner graph anyway, and ``ifelse`` must not run its other branch."""
    parts = (node.op, getattr(node.op, "core_op", None), getattr(node.op, "scalar_op", None))
    return any(isinstance(p, HasInnerGraph) or type(p).__name__ == "IfElse" for p in parts)


def _widened(value: Any, variable: Variable) -> Any:
    if isinstance(variable.type, DenseTensorType):
        return np.asarray(value, working_dtype(variable))
    return value


def _narrowed(value: Any, variable: Variable) -> Any:
    if isinstance(variable.type, DenseTensorType):
        # A copy, since the Op may need a contiguous array or write to its input.
        return np.array(value, variable.type.dtype, order="C")
    return value


def _point_by_point(node: Apply, varies: Varies) -> Kernel:
    """A kernel that calls the Op's own Python code, once for each point if any input varies."""
    moving = [i for i, varying in enumerate(varies) if varying]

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
        outputs = [_widened(value, v) for value, v in zip(outputs, own.outputs, strict=True)]
        return outputs[0] if len(outputs) == 1 else outputs

    return kernel
