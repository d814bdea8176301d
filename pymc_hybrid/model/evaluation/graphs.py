"""Self-contained copies of a model's graphs, and the few rewrites that they need."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import optdb
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Apply, Constant, FunctionGraph, Variable, clone_replace, rewrite_graph
from pytensor.graph.basic import clone_get_equiv
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors, toposort
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.rewriting.shape import ShapeFeature
from scipy import sparse

from pymc_hybrid.model.graph_tools import op_name, shared_data

try:
    from pytensor.compile.rewriting import inline_ofg_node
except ModuleNotFoundError:  # PyTensor 2
    from pytensor.tensor.rewriting.ofg import inline_ofg_node


@dataclass(frozen=True, eq=False)
class Graph:
    """Outputs as functions of the inputs alone: no shared variable, no link to a model."""

    inputs: list[Variable]
    outputs: list[Variable]

    @property
    def nodes(self) -> list[Apply]:
        return list(toposort(self.outputs, blockers=self.inputs))

    def signature(self) -> list[object]:
        """A description that is equal for two graphs only if they compute the same thing."""
        known = {variable: i for i, variable in enumerate(self.inputs)}
        steps: list[object] = [variable.type for variable in self.inputs]
        for node in self.nodes:
            steps.append(
                (node.op, [known[v] if v in known else content_of(v) for v in node.inputs])
            )
            for output in node.outputs:
                known[output] = len(known)
        return [*steps, [known[v] if v in known else content_of(v) for v in self.outputs]]

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickling the nodes from the inputs onward keeps a deep graph within the recursion limit.
        return _restore_graph, (self.nodes, self.inputs, self.outputs)


def content_of(leaf: Variable) -> object:
    """A constant by its present value, since its array may be the user's and be written to."""
    if not isinstance(leaf, Constant):
        return leaf
    data = leaf.data
    if sparse.issparse(data):
        entries = data.tocoo()
        data = np.concatenate([entries.shape, entries.row, entries.col, entries.data])
    if isinstance(data, np.ndarray | np.generic):
        return leaf.type, data.shape, hashlib.sha256(data.tobytes()).digest()
    return leaf.type, repr(data)


def _restore_graph(nodes: list[Apply], inputs: list[Variable], outputs: list[Variable]) -> Graph:
    return Graph(inputs, outputs)


def _has_dims(variable: Any) -> bool:
    # Not an isinstance test: merely importing pytensor.xtensor warns on PyTensor 2.
    return hasattr(getattr(variable, "type", None), "dims")


def as_tensor(variable: Any) -> Variable:
    """Drop the dimension names of a ``pymc.dims`` variable; leave any other as it is."""
    return variable.values if _has_dims(variable) else pt.as_tensor_variable(variable)


def typed_like(tensor: Variable, original: Variable) -> Variable:
    """``tensor`` in a form that can stand in for ``original``."""
    if _has_dims(original):
        from pytensor.xtensor.basic import xtensor_from_tensor

        tensor = xtensor_from_tensor(tensor, dims=original.type.dims)
    return original.type.filter_variable(tensor, allow_convert=True)


def detach(outputs: Sequence[Any], stand_ins: Mapping[Variable, Variable]) -> list[Variable]:
    """Copy ``outputs`` with plain tensors for some variables and constants for the mutable data."""
    outputs = [as_tensor(output) for output in outputs]
    used = [variable for variable in ancestors(outputs, stand_ins) if variable in stand_ins]
    new = {old: typed_like(stand_ins[old], old) for old in used}
    for data in shared_data(outputs, stand_ins):
        new.setdefault(data, data.type.filter_variable(data.type.make_constant(data.get_value())))
    copies = clone_get_equiv(list(new), outputs, copy_inputs=False, copy_orphans=False, memo=new)
    outputs = [copies[output] for output in outputs]
    if any(map(_has_dims, ancestors(outputs))):
        outputs = rewrite_graph(outputs, include=("lower_xtensor",))
    return list(outputs)


def stabilise(outputs: list[Variable]) -> list[Variable]:
    """Apply the rewrites that accuracy depends on, as PyMC does before it differentiates.

    A failed check of parameters becomes −inf, whatever the model's ``check_bounds``.
    """
    fgraph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
    in2out(local_check_parameter_to_ninf_switch).rewrite(fgraph)
    return list(rewrite_pregrad(fgraph).outputs)


def specialise(outputs: list[Variable]) -> list[Variable]:
    """Finish what ``stabilise`` began: only here does log(1 − sigmoid(x)) stop overflowing."""
    fgraph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False)
    fgraph.attach_feature(ShapeFeature())
    # Nested squares come fused, as an Op that only a compiler can run.
    query = optdb["specialize"].query("+fast_run", "-cxx_only", "-local_pow_to_nested_squaring")
    query.rewrite(fgraph)
    in2out(sign_by_outcome, sigmoid_is_a_probability).rewrite(fgraph)
    return list(fgraph.outputs)


def gradients(output: Variable, inputs: list[Variable]) -> list[Variable] | None:
    """The gradient along each input, or None if some Op does not provide its own."""
    try:
        return list(pytensor.grad(output, inputs, disconnected_inputs="ignore"))
    except (NotImplementedError, NullTypeGradError, MethodNotDefined):
        return None


def rewritten(graph: Graph, rewrite: Callable[[Apply], Sequence[Variable]]) -> Graph:
    """Give each node, with its inputs as they now are, to a function that returns its outputs."""
    new: dict[Variable, Variable] = {}
    for node in graph.nodes:
        inputs = [new.get(v, v) for v in node.inputs]
        outputs = rewrite(node if inputs == node.inputs else node.clone_with_new_inputs(inputs))
        for old, output in zip(node.outputs, outputs, strict=True):
            if output is not old:
                new[old] = old.type.filter_variable(output, allow_convert=True)
    return Graph(graph.inputs, [new.get(v, v) for v in graph.outputs])


def opened(graph: Graph) -> Graph:
    """The graph with its wrappers opened, which would else be compiled."""
    while any(map(_is_wrapper, graph.nodes)):
        graph = rewritten(graph, lambda node: _open(node) if _is_wrapper(node) else node.outputs)
    return graph


def depends_on_back_end(graph: Graph) -> bool:
    """PyTensor 2's C code keeps a running sum in a small type. Other back ends widen it."""
    sums = [node.outputs[0] for node in graph.nodes if op_name(node) == "CumOp"]
    return any(not each.dtype.startswith("float") and each.dtype != "int64" for each in sums)


def inner_graph(op: Any) -> Graph:
    """A copy of the graph inside a ``Scan``, which PyTensor 3 keeps frozen."""
    fgraph = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph
    inputs = [variable.type() for variable in fgraph.inputs]
    return Graph(
        inputs, clone_replace(fgraph.outputs, dict(zip(fgraph.inputs, inputs, strict=True)))
    )


def _is_wrapper(node: Apply) -> bool:
    if isinstance(node.op, Blockwise):
        return not node.op.batch_ndim(node) or isinstance(node.op.core_op, OpFromGraph)
    return isinstance(node.op, OpFromGraph)


def _open(node: Apply) -> list[Variable]:
    if not isinstance(node.op, Blockwise):
        return list(inline_ofg_node(node))
    batch_ndim = node.op.batch_ndim(node)
    if not batch_ndim:
        return list(node.op.core_op.make_node(*node.inputs).outputs)
    cores = [pt.tensor(dtype=v.dtype, shape=v.type.shape[batch_ndim:]) for v in node.inputs]
    outputs = inline_ofg_node(node.op.core_op.make_node(*cores))
    return list(vectorize_graph(outputs, dict(zip(cores, node.inputs, strict=True))))


class InvalidPointError(Exception):
    """An Op of PyTensor's or PyMC's own has rejected its input."""


# How Ops reject an input. From the user's own code these are faults, which the user should see.
REJECTIONS = (ValueError, ArithmeticError, AssertionError)


def _argument(variable: Variable | None, *ops: object) -> Variable | None:
    """x, if the variable is ops[0](ops[1](... x))."""
    for op in ops:
        node = getattr(variable, "owner", None)
        variable = node.inputs[0] if node and node.op == op else None
    return variable


@node_rewriter([pt.switch])
def sign_by_outcome(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """switch(y, −softplus(−x), −softplus(x)) is −softplus(±x), with one exponential, not two."""
    outcome, success, failure = node.inputs
    log_odds = _argument(failure, pt.neg, pt.softplus)
    is_mirrored = _argument(success, pt.neg, pt.softplus, pt.neg) is log_odds
    if log_odds is None or not is_mirrored:
        return None
    merged = -pt.softplus(pt.switch(outcome, -1, 1).astype(log_odds.dtype) * log_odds)
    return [merged] if node.outputs[0].type.is_super(merged.type) else None


@node_rewriter([pt.ge, pt.le])
def sigmoid_is_a_probability(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Only NaN fails a check that a sigmoid lies in [0, 1], so only NaN is looked for."""
    probability, limit = node.inputs
    log_odds = _argument(probability, pt.sigmoid)
    if log_odds is None or not isinstance(limit, Constant) or limit.data.size != 1:
        return None
    return [~pt.isnan(log_odds)] if limit.data.item() == (node.op == pt.le) else None
