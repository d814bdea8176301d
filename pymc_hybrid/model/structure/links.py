"""Which elements of a node's input each element of its output may read."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph import Apply, Variable
from scipy import sparse

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation.kernels import READ_OPS, WRITE_OPS, index_of
from pymc_hybrid.model.structure.trace import Trace, op_name

# Boolean matrices to apply in turn, from the input's elements to the output's. None links all.
Link = list[sparse.csr_array] | None

# These only move the elements of their first input about, or of each of their inputs.
MOVING = (
    *("DimShuffle", "Reshape", "Alloc", "Split", "ExtractDiag", "SpecifyShape", "ViewOp"),
    *("DeepCopyOp", "CheckAndRaise", "Assert", "ScalarFromTensor", "TensorFromScalar", *READ_OPS),
)
JOINING = ("Join", "MakeVector")
SOLVING = ("Solve", "SolveTriangular", "CholeskySolve")


def find_link(trace: Trace, node: Apply, position: int, output: Variable) -> Link:
    """The link from the input at ``position`` to one of the node's outputs."""
    name, kind = op_name(node), type(node.op).__name__
    source = node.inputs[position]
    shape, target = trace.shape(source), trace.shape(output)
    if kind == "Elemwise":
        positions = np.broadcast_to(_numbered(shape), target)
        for other in node.inputs if name == "Mul" else ():
            if other not in trace.varying:
                positions = np.where(trace.value(other) == 0, -1, positions)
        return [_gather(positions, shape)]
    if hasattr(node.op, "scalar_op") and hasattr(node.op, "axis"):  # A reduction.
        return _across(shape, _axes(node.op.axis, shape), target)[:1]
    if name in ("Softmax", "LogSoftmax", "CumOp") and kind == name and shape == target:
        return _across(shape, _axes(node.op.axis, shape), target)
    if name == "Dot" and all(v.ndim >= 2 for v in node.inputs):
        return _product(trace, node, position)
    if name in SOLVING and position == 1:
        return _across(shape, [len(shape) - getattr(node.op, "core_op", node.op).b_ndim], target)
    if kind == "Blockwise":
        n_batch = node.op.batch_ndim(node)
        reduce, _ = _across(shape, range(n_batch, len(shape)), shape)
        batch = _numbered((*shape[:n_batch], *[1] * (len(target) - n_batch)))
        return [reduce, _gather(np.broadcast_to(batch, target), batch.shape)]
    if name in READ_OPS and not trace.varying.isdisjoint(node.inputs[1:]):
        return _look_up(trace, node, position)
    if name in WRITE_OPS and trace.varying.isdisjoint(node.inputs[2:]):
        return _write(trace, node, position)
    if name in JOINING or (name in MOVING and trace.varying.isdisjoint(node.inputs[1:])):
        return [_gather(_move(trace, node, position)[node.outputs.index(output)], shape)]
    return None


def _numbered(shape: Sequence[int]) -> Array:
    return np.arange(math.prod(shape)).reshape(shape)


def _gather(positions: Array, shape: Sequence[int]) -> sparse.csr_array:
    """Link each element to that position in an array of ``shape``, or to none if it is −1."""
    positions = np.ravel(positions).astype(int)
    used = positions >= 0
    parts = np.ones(used.sum(), bool), positions[used], np.r_[0, used.cumsum()]
    return sparse.csr_array(parts, shape=(len(positions), math.prod(shape)))


def _axes(axis: Any, shape: Sequence[int]) -> list[int]:
    return list(range(len(shape))) if axis is None else list(np.atleast_1d(axis) % len(shape))


def _across(shape: Sequence[int], axes: Sequence[int], target: Sequence[int]) -> list[Any]:
    """Merge the elements along ``axes``, and then broadcast them to ``target`` if that fits."""
    merged = _numbered([1 if axis in axes else n for axis, n in enumerate(shape)])
    link = [_gather(np.broadcast_to(merged, shape), merged.shape).T.tocsr()]
    if len(target) == len(shape):
        link.append(_gather(np.broadcast_to(merged, target), merged.shape))
    return link


def _product(trace: Trace, node: Apply, position: int) -> Link:
    own, other = node.inputs[position], node.inputs[1 - position]
    shape = trace.shape(own)
    if other in trace.varying or len(shape) > 2:
        return _across(shape, [len(shape) - 1 - position], trace.shape(node.outputs[0]))
    # The zeros of a design matrix are what keeps groups apart.
    nonzero = sparse.csr_array(trace.value(other) != 0)
    same = sparse.eye_array(shape[position], dtype=bool)
    factors = (same, nonzero.T) if position == 0 else (nonzero, same)
    return [sparse.csr_array(sparse.kron(*factors, format="csr"), dtype=bool)]


def _move(trace: Trace, node: Apply, position: int) -> list[Array]:
    """Run the node on the positions of one input's elements, with −1 for those of the others."""
    has_axis_input = op_name(node) == "Join" and not hasattr(node.op, "axis")
    arrays = [trace.value(v) for v in node.inputs]
    for i in range(has_axis_input, len(arrays)) if op_name(node) in JOINING else [0]:
        shape = np.shape(arrays[i])
        arrays[i] = _numbered(shape) if i == position else np.full(shape, -1)
    if op_name(node) == "MakeVector":
        return [np.array(arrays)]
    if op_name(node) == "Join":
        axis = int(arrays[0]) if has_axis_input else node.op.axis
        return [np.concatenate(arrays[has_axis_input:], axis)]
    if op_name(node) == "Alloc":
        return [np.broadcast_to(arrays[0], trace.shape(node.outputs[0]))]
    if op_name(node) in READ_OPS:
        return [arrays[0][index_of(node, arrays[1:])]]
    if op_name(node) not in ("DimShuffle", "Split", "ExtractDiag"):
        return [arrays[0]]  # The order of the elements stays.
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, arrays, storage)
    return [cell[0] for cell in storage]


def _write(trace: Trace, node: Apply, position: int) -> Link:
    shape = trace.shape(node.inputs[0])
    kept = _numbered(shape)
    written = kept[index_of(node, [trace.value(v) for v in node.inputs[2:]])].copy()
    if position == 0:
        if node.op.set_instead_of_inc:
            kept.put(written, -1)
        return [_gather(kept, shape)]
    given = trace.shape(node.inputs[1])
    spread = _gather(np.broadcast_to(_numbered(given), written.shape), given)
    return [spread, _gather(written, shape).T.tocsr()]


def _look_up(trace: Trace, node: Apply, position: int) -> Link:
    """The links of ``table[index]`` where the index is not fixed, as with ``means[labels]``."""
    table, *parts = node.inputs
    shape = trace.shape(table)
    symbolic, index = index_of(node, parts), index_of(node, [trace.value(v) for v in parts])
    axes = [axis for axis, entry in enumerate(index) if not isinstance(entry, slice)]
    moving = [axis for axis in axes if symbolic[axis] in trace.varying]
    is_plain = all(np.asarray(index[axis]).dtype.kind in "iu" for axis in axes)
    if not is_plain or len(moving) != sum(part in trace.varying for part in parts):
        return None
    if position == 0:
        merged = _numbered([1 if axis in moving else n for axis, n in enumerate(shape)])
        picked = np.broadcast_to(merged, shape)[index]
        return [_across(shape, moving, shape)[0], _gather(picked, merged.shape)]
    # Index a stand-in whose entries say which element of this index picked them.
    own = trace.shape(node.inputs[position])
    common = np.broadcast_shapes(*(np.shape(index[axis]) for axis in axes))
    numbers = np.broadcast_to(_numbered(own), common)
    lengths = [math.prod(own) if axis in axes else n for axis, n in enumerate(shape)]
    along = _numbered([n if axis == axes[0] else 1 for axis, n in enumerate(lengths)])
    stand_in = tuple(numbers if axis in axes else entry for axis, entry in enumerate(index))
    return [_gather(np.broadcast_to(along, lengths)[stand_in], own)]
