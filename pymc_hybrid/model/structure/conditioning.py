"""Evaluate a graph in two stages: once for each θ, and then for many latent values at each."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable, clone_replace
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_hybrid.core.problem import Array
from pymc_hybrid.core.structure import Conditional
from pymc_hybrid.model.evaluation import Function, Program
from pymc_hybrid.model.evaluation.graphs import Graph
from pymc_hybrid.model.graph_tools import descendants
from pymc_hybrid.model.layout import Block, as_type, take
from pymc_hybrid.model.structure.dependence import Trace

# The results are checked against the whole density, so the plans need no check of their own.
# The number of points for which the programs are planned: few, so that they are compiled only if
# the interpreter is far slower, and not for a gain that a second compilation would eat up.
PLANNED_POINTS = 2_000

Shape = tuple[int, ...]


class TwoStages:
    """A ``Conditioner`` made from parts of a traced graph, whose inputs are the ``blocks``.

    Each of ``parts`` maps some outputs to the variables, among ``inputs``, at which their graph is
    cut. ``offsets`` are terms that depend on no such variable. A matrix ``sums`` adds up the
    elements of the outputs.
    """

    def __init__(
        self,
        trace: Trace,
        blocks: Sequence[Block],
        inputs: Sequence[Variable],
        parts: Sequence[tuple[Sequence[Variable], Sequence[Variable]]],
        offsets: Sequence[Variable] = (),
        sums: sparse.csr_array | None = None,
    ) -> None:
        self._blocks, self._sums = tuple(blocks), sums
        self._input_shapes = [trace.shape(v) for v in inputs]
        stand_ins = {v: v.type() for v in inputs}
        shared: dict[Variable, Variable] = {}
        results = []
        for outputs, cuts in parts:
            own = _read_from_first_stage(trace, outputs, cuts)
            shared |= {v: v.type() for v in own if v not in shared}
            replaced = {v: shared[v] for v in own} | {v: stand_ins[v] for v in cuts}
            results += clone_replace(list(outputs), replaced)
        self._dtypes = [v.dtype for v in inputs], [v.dtype for v in shared]

        def planned(graph: Graph, sources: Sequence[Variable], shapes: list[Shape]) -> Function:
            program, probe = Program(graph), [np.stack([trace.value(v)] * 2) for v in sources]
            plan = program.plan(probe, PLANNED_POINTS, verify=False) if shapes else None
            return Function(program, shapes, plan)

        offset = sum((v.astype("float64").sum() for v in offsets), pt.zeros((), "float64"))
        first = Graph(trace.graph.inputs, [offset, *shared])
        self._first = planned(first, first.inputs, [(), *map(trace.shape, shared)])
        second = Graph([*stand_ins.values(), *shared.values()], results)
        shapes = [trace.shape(v) for outputs, _ in parts for v in outputs]
        self._second = planned(second, [*inputs, *shared], shapes)

    def __call__(self, points: Array) -> Conditional:
        offset, *shared = self._first(*take(self._blocks, points))
        return Conditional(offset, partial(self._finish, [*map(as_type, shared, self._dtypes[1])]))

    def _finish(self, shared: list[Array], rows: Array, values: Array) -> Array:
        n_each, second = values.shape[1], self._second
        flat = values.reshape(len(rows) * n_each, values.shape[2])
        inputs = list(map(as_type, _unpack(flat, self._input_shapes), self._dtypes[0]))
        result = np.empty((len(flat), sum(map(math.prod, second.shapes))))
        outputs, owners = _unpack(result, second.shapes), rows.repeat(n_each)
        size = second.plan.chunk_size if second.plan else 0
        for start in range(0, len(flat), size) if size else ():
            chunk = slice(start, start + size)
            arrays = [a[chunk] for a in inputs] + [_repeated(a, owners[chunk]) for a in shared]
            for output, array in zip(outputs, second(*arrays), strict=True):
                output[chunk] = array
        result = result if self._sums is None else result @ self._sums
        return result.reshape(len(rows), n_each, result.shape[1])


def _read_from_first_stage(
    trace: Trace, outputs: Sequence[Variable], cuts: Sequence[Variable]
) -> list[Variable]:
    """The variables that do not depend on the cuts, but on θ, and that the second stage reads."""
    second = descendants(trace.nodes, cuts).intersection(ancestors(outputs, blockers=cuts))
    nodes = [node for node in trace.nodes if not second.difference(cuts).isdisjoint(node.outputs)]
    read = [*outputs, *(v for node in nodes for v in node.inputs)]
    return list(dict.fromkeys(v for v in read if v in trace.varying and v not in second))


def _unpack(flat: Array, shapes: Sequence[Shape]) -> list[Array]:
    """Views of consecutive columns."""
    edges = pairwise(np.cumsum([0, *map(math.prod, shapes)]))
    return [flat[:, a:b].reshape(len(flat), *s) for (a, b), s in zip(edges, shapes, strict=True)]


def _repeated(array: Array, rows: Array) -> Array:
    if (rows == rows[0]).all():
        return np.broadcast_to(array[rows[0]], (len(rows), *array.shape[1:]))
    return array[rows]
