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
from pytensor.tensor.type import DenseTensorType

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation.graphs import (
    REJECTIONS,
    Graph,
    InvalidPointError,
    content_of,
    inner_graph,
    opened,
    specialise,
    stabilise,
)
from pymc_hybrid.model.evaluation.kernels import Kernel, Varies, find_kernel, working_dtype
from pymc_hybrid.model.evaluation.pointwise import point_by_point, widened
from pymc_hybrid.model.graph_tools import SHAPE_OPS, is_black_box, is_scan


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

    ``varies`` says which inputs have an axis of points; by default all do.
    """

    def __init__(self, graph: Graph, varies: Varies | None = None) -> None:
        graph = opened(graph)
        self._dtypes = [working_dtype(variable) for variable in graph.inputs]
        self._slots = {variable: i for i, variable in enumerate(graph.inputs)}
        self._initial: list[Any] = [None] * len(graph.inputs)
        self._varying = {i for i in range(len(graph.inputs)) if varies is None or varies[i]}
        self._known: set[int] = set()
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
        kernel, varies, loops = self._choose_kernel(node, inputs)
        if self._known.issuperset(inputs):
            result = kernel(*(self._initial[slot] for slot in inputs))
            outputs = self._allocate([result] if len(node.outputs) == 1 else result)
            self._known.update(outputs)
        else:
            outputs = self._allocate([None] * len(node.outputs))
            self._steps.append(Step(node, kernel, inputs, outputs, varies, loops, []))
            self._varying.update(outputs if varies else ())
        self._seen[key] = outputs
        return outputs

    def _choose_kernel(self, node: Apply, inputs: list[int]) -> tuple[Kernel, bool, bool]:
        """The kernel, whether its result varies, and whether it loops."""
        varies = [slot in self._varying for slot in inputs]
        if is_scan(node):
            return ScanKernel(node, varies), any(varies), False
        if _needs_compiler(node):
            raise NotImplementedError(f"{node.op} has to be compiled")
        kernel = find_kernel(node, varies)
        if kernel is None:
            return point_by_point(node, varies), any(varies), any(varies)
        return kernel, any(varies) and type(node.op).__name__ not in SHAPE_OPS, False

    def _slot(self, variable: Variable) -> int:
        if variable not in self._slots:
            if not isinstance(variable, Constant):
                raise NotImplementedError(f"{variable} is not among the graph's inputs")
            key = content_of(variable)
            if key not in self._seen:
                self._seen[key] = self._allocate([widened(variable.data, variable)])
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


def _needs_compiler(node: Apply) -> bool:
    """An inner graph is compiled anyway, and ``ifelse`` must not run its other branch."""
    parts = (node.op, getattr(node.op, "core_op", None), getattr(node.op, "scalar_op", None))
    return any(isinstance(p, HasInnerGraph) or type(p).__name__ == "IfElse" for p in parts)


class ScanKernel:
    """The kernel of a ``Scan`` node: one loop over time, each step of which is vectorised.

    The node's inputs are the number of steps, the sequences, a buffer for each recurrent output,
    the states whose history is not kept, the length of each other output, and the non-sequences.
    """

    def __init__(self, node: Apply, varies: Sequence[bool]) -> None:
        info = node.op.info
        self._varies = varies
        counts = [1, info.n_seqs, len(info.tap_array), info.n_untraced_sit_sot, info.n_nit_sot]
        starts = np.cumsum(counts).tolist()
        self._sequences, self._buffers, self._states, lengths, self._fixed = (
            range(start, stop)
            for start, stop in zip(starts, [*starts[1:], len(varies)], strict=True)
        )
        inner = inner_graph(node.op)
        carried = inner.inputs[: len(inner.inputs) - len(self._fixed)]
        if (
            info.as_while
            or any(varies[i] for i in (0, *lengths))
            or not all(isinstance(v.type, DenseTensorType) for v in (*carried, *inner.outputs))
        ):
            raise NotImplementedError("This scan has to be compiled")
        self._lengths, self._n_mit_mot = lengths, info.n_mit_mot
        self._dtypes = [working_dtype(output) for output in node.outputs]
        # Each is a buffer and an offset from the step.
        taps = [*info.mit_mot_out_slices, *[(0,)] * (len(info.tap_array) - info.n_mit_mot)]
        self._lags = [-min(each) for each in info.tap_array]
        self._reads, self._writes = (
            [(i, self._lags[i] + tap) for i, each in enumerate(offsets) for tap in each]
            for offsets in (info.tap_array, taps)
        )

        # The outer rewrites need not have reached inside.
        inner = opened(Graph(inner.inputs, specialise(stabilise(inner.outputs))))
        invariants = _invariants(inner, carried)
        fixed_varies = [varies[i] for i in self._fixed]
        self._prelude = Interpreter(Graph(inner.inputs[len(carried) :], invariants), fixed_varies)
        body_varies = [varies[i] for i in self._sequences]
        body_varies += [True] * (len(carried) - len(body_varies)) + self._prelude.output_varies
        self._body = Interpreter(Graph([*carried, *invariants], inner.outputs), body_varies)

    def __call__(self, *arrays: Any, observe: Any = None) -> Array | list[Array]:
        varies, n_steps = self._varies, int(arrays[0])
        n_points = next((len(a) for a, varying in zip(arrays, varies, strict=True) if varying), 1)

        def batched(i: int) -> Array:
            shape = np.shape(arrays[i])[varies[i] :]
            return np.broadcast_to(arrays[i], (n_points, *shape))

        def by_step(i: int) -> Array:
            array = _allocate_by_step(batched(i).shape, arrays[i].dtype)
            array[...] = batched(i).swapaxes(0, 1)
            return array

        sequences = [by_step(i) if varies[i] else arrays[i] for i in self._sequences]
        buffers = [by_step(i) for i in self._buffers]
        states = [batched(i) for i in self._states]
        needed = [n_steps + lag for lag in self._lags] + [n_steps] * len(self._lengths)
        lengths = [*map(len, buffers), *(int(arrays[i]) for i in self._lengths)]
        if not n_steps or any(np.less(lengths, needed)):
            raise NotImplementedError("An empty scan, or one that reuses its buffers")
        invariants = self._prelude.run([arrays[i] for i in self._fixed], observe)
        invariants = [
            np.array(value, order="F") if varying else value
            for value, varying in zip(invariants, self._prelude.output_varies, strict=True)
        ]

        writes = [*self._writes, *((i, 0) for i in range(len(buffers), len(lengths)))]
        for step in range(n_steps):
            # A gradient's buffers are written where they were read.
            past = [
                buffers[i][step + at].copy("K") if i < self._n_mit_mot else buffers[i][step + at]
                for i, at in self._reads
            ]
            present = [sequence[step] for sequence in sequences]
            results = self._body.run([*present, *past, *states, *invariants], observe)
            for position, (i, at) in enumerate(writes):
                if i == len(buffers):
                    shape = np.shape(results[position])[self._body.output_varies[position] :]
                    buffers.append(
                        _allocate_by_step((n_points, lengths[i], *shape), self._dtypes[i])
                    )
                buffers[i][step + at] = results[position]
            states = [
                results[i]
                if self._body.output_varies[i]
                else np.broadcast_to(results[i], (n_points, *np.shape(results[i])))
                for i in range(len(writes), len(results))
            ]
        for buffer, used in list(zip(buffers, needed, strict=True))[self._n_mit_mot :]:
            buffer[used:] = 0
        outputs = [*(buffer.swapaxes(0, 1) for buffer in buffers), *states]
        outputs = outputs if any(varies) else [output[0] for output in outputs]
        return outputs if len(outputs) > 1 else outputs[0]


def _allocate_by_step(shape: tuple[int, ...], dtype: Any) -> Array:
    """A (step, point, ...) array for a (point, step, ...) shape, with the points adjacent.

    A state has few entries, and NumPy is fast only along a long axis of adjacent values.
    """
    n_points, n_steps, *rest = shape
    return np.moveaxis(np.empty((n_steps, *rest, n_points), dtype), -1, 1)


def _invariants(graph: Graph, carried: Sequence[Variable]) -> list[Variable]:
    """What the steps use that is the same in all of them, and so is computed once."""
    changing, used = set(carried), []
    for node in graph.nodes:
        if not changing.isdisjoint(node.inputs):
            changing.update(node.outputs)
            used += node.inputs
    return [
        variable
        for variable in dict.fromkeys([*used, *graph.outputs])
        if variable not in changing and not isinstance(variable, Constant)
    ]
