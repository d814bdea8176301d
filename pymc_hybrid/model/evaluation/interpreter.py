"""Run a graph on a batch of points with NumPy alone.

Compiling a small model takes seconds, far longer than all the evaluations that follow. Stepping
through its nodes needs no compiler, and the overhead of each step is shared by a whole batch.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation.elementwise import Kernel, absorbing_zeros, working_dtype
from pymc_hybrid.model.evaluation.graphs import (
    REJECTIONS,
    Graph,
    InvalidPointError,
    is_black_box,
    is_scan,
    opened,
)
from pymc_hybrid.model.evaluation.kernels import SHAPE_OPS, Varies, find_kernel
from pymc_hybrid.model.evaluation.pointwise import point_by_point, widened
from pymc_hybrid.model.evaluation.scan import ScanKernel

# Larger constants are not compared with each other, only recognised as the same variable.
MAX_COMPARED_SIZE = 16


class Step(NamedTuple):
    node: Apply
    kernel: Kernel
    inputs: list[int]  # Slots in the list of values.
    outputs: list[int]
    varies: bool  # Whether the outputs have an axis of points.
    loops: bool  # Whether the kernel goes through the points one by one.
    spent: list[int]  # Slots that no later step needs.


Observer = Callable[[Step, list[Any]], None]


class Interpreter:
    """A graph as a list of NumPy calls, with constants folded and repeats merged.

    ``varies`` says which inputs have an axis of points; by default all do. With ``masked`` a zero
    that a switch chose stays zero when it is multiplied by NaN or inf. That is slower, and is what
    the gradient of ``switch(x > 0, sqrt(x), 0)`` needs.
    """

    def __init__(self, graph: Graph, varies: Varies | None = None, *, masked: bool = False) -> None:
        graph = opened(graph)
        self._masked = masked
        self._dtypes = [working_dtype(variable) for variable in graph.inputs]
        self._slots = {variable: i for i, variable in enumerate(graph.inputs)}
        self._initial: list[Any] = [None] * len(graph.inputs)
        self._varying = {i for i in range(len(graph.inputs)) if varies is None or varies[i]}
        self._known: set[int] = set()
        self._switched: set[int] = set()
        self._seen: dict[object, list[int]] = {}
        self._steps: list[Step] = []
        with np.errstate(all="ignore"):
            for node in graph.nodes:
                self._slots.update(zip(node.outputs, self._add(node), strict=True))
        self._outputs = [self._slot(variable) for variable in graph.outputs]
        self.output_varies = [slot in self._varying for slot in self._outputs]
        self._drop_unused()

    def __call__(self, arrays: Sequence[Array], observe: Observer | None = None) -> list[Array]:
        """Map one (n, ...) array for each input to one for each output.

        ``observe`` is shown each step with its inputs and outputs.
        """
        arrays = [np.asarray(a, dtype) for a, dtype in zip(arrays, self._dtypes, strict=True)]
        with np.errstate(all="ignore"):
            results = self.run(arrays, observe)
        return [
            result if varies else np.repeat([result], len(arrays[0]), axis=0)
            for result, varies in zip(results, self.output_varies, strict=True)
        ]

    def run(self, arrays: Sequence[Any], observe: Observer | None = None) -> list[Any]:
        """As a call, but with inputs and outputs just as the kernels take and give them."""
        values = self._initial.copy()
        values[: len(arrays)] = arrays
        try:
            for step in self._steps:
                _, kernel, inputs, outputs, _, _, spent = step
                if observe and isinstance(kernel, ScanKernel):
                    kernel = partial(kernel, observe=observe)
                result = kernel(*[values[slot] for slot in inputs])
                if len(outputs) == 1:
                    values[outputs[0]] = result
                else:
                    values[outputs[0] : outputs[-1] + 1] = result
                if observe:
                    observe(step, [values[slot] for slot in inputs + outputs])
                for slot in spent:
                    values[slot] = None
        except REJECTIONS as error:
            if is_black_box(step.node):
                raise
            raise InvalidPointError from error
        return [values[slot] for slot in self._outputs]

    def _add(self, node: Apply) -> list[int]:
        """Give the slots of a node's outputs, after adding a step for it if one is needed."""
        inputs = [self._slot(variable) for variable in node.inputs]
        key = (node.op, *inputs)
        if key in self._seen:
            return self._seen[key]
        kernel, inputs, varies, loops = self._choose_kernel(node, inputs)
        if self._known.issuperset(inputs):
            result = kernel(*(self._initial[slot] for slot in inputs))
            outputs = self._allocate([result] if len(node.outputs) == 1 else result)
            self._known.update(outputs)
        else:
            outputs = self._allocate([None] * len(node.outputs))
            self._steps.append(Step(node, kernel, inputs, outputs, varies, loops, []))
            self._varying.update(outputs if varies else ())
        if _scalar_name(node) == "Switch" or not self._switched.isdisjoint(inputs):
            self._switched.update(outputs)
        self._seen[key] = outputs
        return outputs

    def _choose_kernel(
        self, node: Apply, inputs: list[int]
    ) -> tuple[Kernel, list[int], bool, bool]:
        """The kernel and its inputs, whether its result varies, and whether it loops."""
        varies = [slot in self._varying for slot in inputs]
        if is_scan(node):
            build = partial(Interpreter, masked=self._masked)
            return ScanKernel(node, varies, build), inputs, any(varies), False
        if _needs_compiler(node):
            raise NotImplementedError(f"{node.op} has to be compiled")
        if _scalar_name(node) == "Second" and not varies[1]:
            # A gradient is full of these. Only the shape of the first input matters.
            if None not in (shape := node.outputs[0].type.shape):
                return partial(np.broadcast_to, shape=shape), inputs[1:], False, False
            if varies[0]:
                fill = find_kernel(node, varies)
                return lambda x, value: fill(x[0], value), inputs, False, False  # type: ignore[misc]
        kernel = find_kernel(node, varies)
        if kernel is None:
            return point_by_point(node, varies), inputs, any(varies), any(varies)
        if self._masked and _scalar_name(node) in ("Mul", "TrueDiv"):
            factors = inputs if _scalar_name(node) == "Mul" else inputs[:1]
            kernel = absorbing_zeros(kernel, [slot in self._switched for slot in factors])
        return kernel, inputs, any(varies) and type(node.op).__name__ not in SHAPE_OPS, False

    def _slot(self, variable: Variable) -> int:
        if variable not in self._slots:
            if not isinstance(variable, Constant):
                raise NotImplementedError(f"{variable} is not among the graph's inputs")
            value = widened(variable.data, variable)
            is_small = (
                isinstance(value, np.ndarray | np.generic) and value.size <= MAX_COMPARED_SIZE
            )
            key = (variable.type, value.shape, value.tobytes()) if is_small else variable
            if key not in self._seen:
                self._seen[key] = self._allocate([value])
                self._known.update(self._seen[key])
            self._slots[variable] = self._seen[key][0]
        return self._slots[variable]

    def _allocate(self, values: Sequence[Any]) -> list[int]:
        self._initial.extend(values)
        return list(range(len(self._initial) - len(values), len(self._initial)))

    def _drop_unused(self) -> None:
        needed, steps = set(self._outputs), []
        for step in reversed(self._steps):
            if not needed.isdisjoint(step.outputs):
                steps.append(step._replace(spent=list(set(step.inputs) - needed)))
                needed.update(step.inputs)
        self._steps = steps[::-1]
        self._initial = [value if i in needed else None for i, value in enumerate(self._initial)]


def _scalar_name(node: Apply) -> str:
    return type(node.op.scalar_op).__name__ if type(node.op).__name__ == "Elemwise" else ""


def _needs_compiler(node: Apply) -> bool:
    """An inner graph is compiled anyway, and ``ifelse`` must not run its other branch."""
    parts = (node.op, getattr(node.op, "core_op", None), getattr(node.op, "scalar_op", None))
    return any(isinstance(p, HasInnerGraph) or type(p).__name__ == "IfElse" for p in parts)
