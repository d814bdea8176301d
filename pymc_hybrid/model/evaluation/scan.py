"""``scan`` for a whole batch of points: one loop over time, each step of which is vectorised."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph import Apply, Constant, Variable
from pytensor.tensor.type import DenseTensorType

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation.elementwise import working_dtype
from pymc_hybrid.model.evaluation.graphs import Graph, inner_graph, opened, specialise, stabilise


class ScanKernel:
    """The kernel of a ``Scan`` node. ``build`` makes an interpreter for a part of its inner graph.

    The node's inputs are the number of steps, the sequences, a buffer for each recurrent output,
    the states whose history is not kept, the length of each other output, and the non-sequences.
    """

    def __init__(self, node: Apply, varies: Sequence[bool], build: Callable[..., Any]) -> None:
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
        self._prelude = build(Graph(inner.inputs[len(carried) :], invariants), fixed_varies)
        body_varies = [varies[i] for i in self._sequences]
        body_varies += [True] * (len(carried) - len(body_varies)) + self._prelude.output_varies
        self._body = build(Graph([*carried, *invariants], inner.outputs), body_varies)

    def __call__(self, *arrays: Any, observe: Any = None) -> Array | list[Array]:
        varies, n_steps = self._varies, int(arrays[0])
        n_points = next((len(a) for a, varying in zip(arrays, varies, strict=True) if varying), 1)

        def batched(i: int) -> Array:
            shape = np.shape(arrays[i])[varies[i] :]
            return np.broadcast_to(arrays[i], (n_points, *shape))

        def by_step(i: int) -> Array:
            array = _allocate(batched(i).shape, arrays[i].dtype)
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
                    buffers.append(_allocate((n_points, lengths[i], *shape), self._dtypes[i]))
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


def _allocate(shape: tuple[int, ...], dtype: Any) -> Array:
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
