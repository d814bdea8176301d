"""Run a graph point by point through PyTensor's compiler."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.graph import FunctionGraph
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation.graphs import (
    REJECTIONS,
    Graph,
    InvalidPointError,
    is_black_box,
)
from pymc_hybrid.model.evaluation.kernels import READ_OPS, WRITE_OPS, index_of, is_integer_index


class CompiledLoop:
    """A compiled function of one point, with the calling convention of the interpreter."""

    def __init__(self, graph: Graph, compile_kwargs: Mapping[str, Any]) -> None:
        options = {"on_unused_input": "ignore", **compile_kwargs}
        try:
            linker = type(get_mode(options.get("mode")).linker).__name__
            graph = _with_checked_indices(graph, can_raise=linker != "JAXLinker")
            self._function = pm.compile(graph.inputs, graph.outputs, **options)
        except Exception as error:
            raise EvidenceError(
                f"PyTensor could not compile the model ({type(error).__name__}: {error}). Check "
                "compile_kwargs, or try another back end, as in compile_kwargs={'mode': 'NUMBA'}."
            ) from error
        self._function.trust_input = True
        self._dtypes = [variable.type.dtype for variable in graph.inputs]
        self._rejections = () if any(map(is_black_box, graph.nodes)) else REJECTIONS
        self._lock = threading.Lock()  # A compiled function has a single workspace.

    def __call__(self, arrays: Sequence[Array]) -> list[Array]:
        inputs = [np.array(a, t, order="C") for a, t in zip(arrays, self._dtypes, strict=True)]
        try:
            with self._lock, np.errstate(all="ignore"):
                points = range(len(inputs[0]))
                results = [self._function(*[array[i, ...] for array in inputs]) for i in points]
        except self._rejections as error:
            raise InvalidPointError from error
        return [np.array(column) for column in zip(*results, strict=True)]


def _with_checked_indices(graph: Graph, *, can_raise: bool) -> Graph:
    """Make an index that is out of range raise or give NaN. Compiled code would read past the end.

    Only indices from data or from the point are checked.
    """
    fgraph = FunctionGraph(graph.inputs, graph.outputs, clone=True)
    in_range = CheckAndRaise(IndexError, "An index is out of range")
    all_valid = []
    for node in fgraph.toposort():
        name = type(node.op).__name__
        if name not in READ_OPS + WRITE_OPS:
            continue
        first, axis = 1 if name in READ_OPS else 2, 0
        for entry in index_of(node, node.inputs[first:]):
            if is_integer_index(entry) and (
                entry.ndim or not set(fgraph.inputs).isdisjoint(ancestors([entry]))
            ):
                index, length = pt.as_tensor_variable(entry), node.inputs[0].shape[axis]
                all_valid.append(pt.all((index >= -length) & (index < length)))
                if can_raise:
                    checked = entry.type.filter_variable(in_range(entry, all_valid[-1]))
                    fgraph.change_node_input(node, node.inputs.index(entry, first), checked)
            axis += _axes_taken(entry)
    outputs = list(fgraph.outputs)
    if all_valid and not can_raise:
        outputs = [pt.switch(pt.all(all_valid), output, np.nan) for output in outputs]
    return Graph(list(fgraph.inputs), outputs)


def _axes_taken(entry: Any) -> int:
    if getattr(entry, "dtype", None) == "bool":
        return int(entry.ndim)
    return 0 if getattr(entry, "data", entry) is None else 1
