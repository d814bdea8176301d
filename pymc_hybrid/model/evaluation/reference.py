"""PyTensor's own evaluation of a graph, which shares no kernel with the interpreter."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.compile.mode import Mode
from pytensor.graph import Apply, Constant, Variable
from pytensor.link.vm import VMLinker

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation.graphs import Graph, inner_graph, is_scan, opened


def evaluate_plainly(graph: Graph, arrays: Sequence[Array]) -> list[Array]:
    """Run each Op's Python code on one point after another, with no rewrite and no compiler."""
    graph = opened(graph)
    cells: dict[Variable, list[Any]] = {variable: [None] for variable in graph.inputs}

    def cell(variable: Variable) -> list[Any]:
        return cells.setdefault(
            variable, [variable.data if isinstance(variable, Constant) else None]
        )

    nodes = graph.nodes
    thunks = [_thunk(node, [cell(v) for v in (*node.inputs, *node.outputs)]) for node in nodes]
    by_point = []
    with np.errstate(all="ignore"):
        for point in range(len(arrays[0]) if arrays else 1):
            for variable, array in zip(graph.inputs, arrays, strict=True):
                cell(variable)[0] = np.array(array[point], variable.type.dtype)
            for thunk in thunks:
                thunk()
            by_point.append([np.array(cell(variable)[0]) for variable in graph.outputs])
    return [np.array(column) for column in zip(*by_point, strict=True)]


def _thunk(node: Apply, cells: list[list[Any]]) -> Any:
    # A node of its own, since an Op leaves on it things that do not pickle.
    own = node.clone()
    own.inputs = [v if isinstance(v, Constant) else v.type() for v in node.inputs]
    if is_scan(node):
        inner = opened(inner_graph(node.op))
        mode = Mode(VMLinker(use_cloop=False, c_thunks=False), optimizer=None)
        scan = type(node.op)(inner.inputs, inner.outputs, node.op.info, mode=mode)
        own = scan.make_node(*own.inputs)
    storage = dict(zip([*own.inputs, *own.outputs], cells, strict=True))
    computed = {variable: [variable not in own.outputs] for variable in storage}
    return own.op.make_thunk(own, storage, computed, [], impl="py")
