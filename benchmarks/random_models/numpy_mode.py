"""A PyTensor mode that compiles nothing, for models too small to repay it.

PyTensor's own Python mode takes ten times as long for each call. The package's interpreter is not
used, so that the fits owe nothing to the code under test.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.special
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph import Apply, Constant
from pytensor.link.basic import JITLinker
from pytensor.tensor import TensorType
from pytensor.tensor.elemwise import DimShuffle, Elemwise

_REDUCTIONS = {"Sum": np.add, "All": np.logical_and, "Any": np.logical_or, "Max": np.maximum}


def _kernel(node: Apply) -> Callable[..., Any]:
    op, dtype = node.op, getattr(node.outputs[0], "dtype", None)
    if isinstance(op, OpFromGraph):
        inner = _function(op.fgraph)
        return inner if len(node.outputs) > 1 else lambda *x: inner(*x)[0]
    if isinstance(op, DimShuffle) and list(op.shuffle) == list(range(node.inputs[0].ndim)):
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        return lambda x: x[index]
    if type(op).__name__ in _REDUCTIONS and not getattr(op, "initial", None):
        return partial(_REDUCTIONS[type(op).__name__].reduce, axis=op.axis, dtype=dtype)
    if isinstance(op, Elemwise) and type(op.scalar_op).__name__ in ("Cast", "Identity"):
        return partial(np.asarray, dtype=dtype)
    if isinstance(op, Elemwise) and (spec := getattr(op.scalar_op, "nfunc_spec", None)):
        name = spec[0].rpartition(".")[2]
        function = getattr(scipy.special if spec[0].startswith("scipy") else np, name)
        if name == "where":
            return lambda *x: np.where(*x).astype(dtype, copy=False)
        if isinstance(function, np.ufunc) and len(node.inputs) >= function.nin:
            if dtype.startswith("float") and any(x.dtype != dtype for x in node.inputs):
                function = partial(function, dtype=dtype)
            return function if len(node.inputs) == spec[1] else lambda *x: reduce(function, x)

    tensors = [isinstance(each.type, TensorType) for each in node.inputs]

    def perform(*inputs: Any) -> Any:
        outputs = [[None] for _ in node.outputs]
        arrays = [
            np.asarray(x) if is_tensor else x for x, is_tensor in zip(inputs, tensors, strict=True)
        ]
        op.perform(node, arrays, outputs)
        return outputs[0][0] if len(outputs) == 1 else [each[0] for each in outputs]

    return perform


def _function(fgraph: Any) -> Callable[..., Any]:
    """The graph as a Python function with one line for each node."""
    nodes = fgraph.toposort()
    variables = {*fgraph.inputs, *fgraph.outputs, *(v for n in nodes for v in n.inputs + n.outputs)}
    names = {variable: f"v{i}" for i, variable in enumerate(variables)}
    scope = {name: v.data for v, name in names.items() if isinstance(v, Constant)}

    def listed(variables: Any) -> str:
        return ", ".join(names[variable] for variable in variables)

    lines = [f"def run({listed(fgraph.inputs)}):"]
    for i, node in enumerate(nodes):
        scope[f"f{i}"] = _kernel(node)
        lines.append(f"{listed(node.outputs)} = f{i}({listed(node.inputs)})")
    exec("\n    ".join([*lines, f"return [{listed(fgraph.outputs)}]"]), scope)
    return scope["run"]


class _NumPyLinker(JITLinker):
    def fgraph_convert(self, fgraph: Any, **_: Any) -> Callable[..., Any]:
        run = _function(fgraph)
        return lambda *x: [np.asarray(y) if isinstance(y, np.generic) else y for y in run(*x)]

    def jit_compile(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return function

    def create_thunk_inputs(self, storage_map: Any) -> list[Any]:
        return [storage_map[variable] for variable in self.fgraph.inputs]


NUMPY = Mode(_NumPyLinker(), "fast_run").excluding("fusion", "cxx_only", "BlasOpt", "inplace")
