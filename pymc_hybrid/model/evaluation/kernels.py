"""NumPy versions of PyTensor's operations, for many points at once and in float64.

An array that *varies* from point to point has one more axis than its variable: the first, which
runs over points. A rule takes a node and which of its inputs vary, and gives the node's kernel, or
None if the node has to be run point by point. Rules go by the Op's name, since the generations of
PyTensor keep the classes in different places.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from importlib import import_module
from typing import Any

import numpy as np
from pytensor.graph import Apply
from pytensor.tensor.subtensor import indices_from_subtensor
from scipy import special

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.graph_tools import READ_OPS, SHAPE_OPS, WRITE_OPS, is_black_box, is_elemwise

Kernel = Callable[..., Any]
Varies = Sequence[bool]
Rule = Callable[[Apply, Varies], Kernel | None]

_RULES: dict[str, Rule] = {}
# NumPy's inner loop runs along the last axis, and its overhead dominates if that is no longer.
SHORT_AXIS = 8


def working_dtype(variable: Any) -> np.dtype[Any]:
    dtype = np.dtype(variable.type.dtype)
    return np.dtype(np.float64) if dtype.kind == "f" else dtype


def find_kernel(node: Apply, varies: Varies) -> Kernel | None:
    """The kernel for a node, or None if there is no rule for it."""
    if is_black_box(node):
        return None
    if is_elemwise(node):
        return elementwise_kernel(node)
    if kernel := matrix_kernel(node):
        return kernel
    rule = next((_RULES[c.__name__] for c in type(node.op).__mro__ if c.__name__ in _RULES), None)
    if rule is None or not varies or any(map(is_sparse, node.inputs)):
        return None
    if any(varies):
        return rule(node, varies)
    return _for_one_point(node, rule(node, [True, *varies[1:]]))


def _for_one_point(node: Apply, kernel: Kernel | None) -> Kernel | None:
    """A kernel for inputs that do not vary, from one whose first input does."""

    def single(first: Any, *rest: Any) -> Any:
        result = kernel(np.asarray(first)[None], *rest)  # type: ignore[misc]
        if type(node.op).__name__ in SHAPE_OPS:
            return result
        return result[0] if len(node.outputs) == 1 else [each[0] for each in result]

    return single if kernel else None


def is_sparse(variable: Any) -> bool:
    return hasattr(variable.type, "format")


def index_of(node: Apply, parts: Sequence[Any]) -> tuple[Any, ...]:
    """The index, as NumPy writes it, that a reading or writing node makes of its ``parts``."""
    layout = getattr(node.op, "idx_list", None)
    return tuple(indices_from_subtensor(parts, layout) if layout else parts)


def _rule(*names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        _RULES.update(dict.fromkeys(names, rule))
        return rule

    return register


def _first_input_rule(*names: str) -> Callable[[Kernel], Kernel]:
    """Register ``function(op, x, *rest)`` for the nodes where nothing but ``x`` varies."""

    def register(function: Kernel) -> Kernel:
        _rule(*names)(
            lambda node, varies: None if any(varies[1:]) else lambda *a: function(node.op, *a)
        )
        return function

    return register


def _all_varying(arrays: Sequence[Array], varies: Varies) -> list[Array]:
    n_points = len(arrays[list(varies).index(True)])
    return [
        array if varying else np.broadcast_to(array, (n_points, *np.shape(array)))
        for array, varying in zip(arrays, varies, strict=True)
    ]


def _with_ndim(x: Array, ndim: int) -> Array:
    """Insert unit axes after that of the points, as broadcasting would for a single point."""
    return x.reshape(len(x), *[1] * (ndim - x.ndim), *x.shape[1:])


def _shifted(axis: int | Sequence[int] | Array | None, ndim: int) -> tuple[int, ...]:
    axes = range(ndim) if axis is None else np.atleast_1d(axis)
    return tuple(int(a) % ndim + 1 for a in axes)


@_first_input_rule("ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar")
def _identity(op: Any, x: Array) -> Array:
    return x


@_first_input_rule("SpecifyShape")
def _specify_shape(op: Any, x: Array, *shape: Any) -> Array:
    if any(n is not None and n != found for n, found in zip(shape, x.shape[1:], strict=True)):
        raise AssertionError(f"Expected the shape {shape}, found {x.shape[1:]}")
    return x


@_first_input_rule("Shape")
def _shape(op: Any, x: Array) -> Array:
    return np.array(x.shape[1:], dtype=np.int64)


@_first_input_rule("Shape_i")
def _length(op: Any, x: Array) -> Array:
    return np.array(x.shape[op.i + 1], dtype=np.int64)


@_first_input_rule("Reshape")
def _reshape(op: Any, x: Array, shape: Array) -> Array:
    return x.reshape(len(x), *shape)


@_first_input_rule("Alloc")
def _broadcast(op: Any, x: Array, *shape: Array) -> Array:
    return np.broadcast_to(_with_ndim(x, len(shape) + 1), (len(x), *map(int, shape)))


@_first_input_rule("ExtractDiag")
def _diagonal(op: Any, x: Array) -> Array:
    return x.diagonal(op.offset, *_shifted((op.axis1, op.axis2), x.ndim - 1))


@_first_input_rule("CumOp")
def _accumulate(op: Any, x: Array) -> Array:
    # Booleans and small integers are widened, as in PyTensor, though it declares the input's type.
    return (np.cumsum if op.mode == "add" else np.cumprod)(x, axis=op.axis + 1)


@_first_input_rule("SortOp")
def _sort(op: Any, x: Array, *axis: Array) -> Array:
    return np.sort(x, _shifted(axis[0] if axis else op.axis, x.ndim - 1)[0])


@_first_input_rule("Softmax", "LogSoftmax")
def _softmax(op: Any, x: Array) -> Array:
    function = special.softmax if type(op).__name__ == "Softmax" else special.log_softmax
    return function(x, axis=_shifted(op.axis, x.ndim - 1))


@_rule("SoftmaxGrad")
def _softmax_gradient(node: Apply, varies: Varies) -> Kernel:
    axes = _shifted(node.op.axis, node.outputs[0].ndim)
    return lambda slope, p: slope * p - (slope * p).sum(axes, keepdims=True) * p


@_rule("DimShuffle")
def _shuffle(node: Apply, varies: Varies) -> Kernel:
    op = node.op
    order = (0, *(axis + 1 for axis in (*op.shuffle, *op.drop)))
    key = (slice(None), *(None if axis == "x" else slice(None) for axis in op.new_order))
    key_with_drops = (*key, *[0] * len(op.drop))
    return lambda x: x.transpose(order)[key_with_drops]


@_rule("CAReduce")
def _reduce(node: Apply, varies: Varies) -> Kernel | None:
    spec = getattr(node.op.scalar_op, "nfunc_spec", None)
    if spec is None:
        return None
    ufunc, dtype = getattr(np, spec[0]), working_dtype(node.outputs[0])
    axes = _shifted(node.op.axis, node.inputs[0].ndim)

    def kernel(x: Array) -> Array:
        if axes == (x.ndim - 1,) and 1 < x.shape[-1] <= SHORT_AXIS and x.flags.c_contiguous:
            x = np.ascontiguousarray(np.moveaxis(x, -1, 0))
            return ufunc.reduce(x, axis=0, dtype=dtype)
        return ufunc.reduce(x, axis=axes, dtype=dtype)

    return kernel


@_rule("CheckAndRaise")
def _check(node: Apply, varies: Varies) -> Kernel:
    def kernel(*arrays: Array) -> Array:
        value, *conditions = _all_varying(arrays, varies)
        if not all(condition.all() for condition in conditions):
            raise node.op.exc_type(node.op.msg)
        return value

    return kernel


@_rule("MakeVector")
def _make_vector(node: Apply, varies: Varies) -> Kernel:
    dtype = working_dtype(node.outputs[0])
    return lambda *items: np.stack(_all_varying(items, varies), axis=1).astype(dtype, copy=False)


@_rule("Join")
def _join(node: Apply, varies: Varies) -> Kernel | None:
    first = 0 if hasattr(node.op, "axis") else 1  # PyTensor 2 takes the axis as an input.
    dtype, ndim = working_dtype(node.outputs[0]), node.outputs[0].ndim

    def kernel(*arrays: Array) -> Array:
        (axis,) = _shifted(arrays[0] if first else node.op.axis, ndim)
        return np.concatenate(_all_varying(arrays[first:], varies[first:]), axis, dtype=dtype)

    return None if any(varies[:first]) else kernel


@_first_input_rule("Split")
def _split(op: Any, x: Array, *rest: Array) -> Array | list[Array]:
    (axis,) = _shifted(op.axis if hasattr(op, "axis") else rest[0], x.ndim - 1)
    pieces = np.split(x, np.cumsum(rest[-1][:-1]), axis)
    return pieces if len(pieces) > 1 else pieces[0]


def _positions(shape: tuple[int, ...], index: tuple[Any, ...]) -> Array:
    """Where the entries that an index picks lie in the flattened array of one point."""
    return np.asarray(np.arange(math.prod(shape)).reshape(shape)[index])


@_rule(*READ_OPS)
def _read(node: Apply, varies: Varies) -> Kernel | None:
    def sliced(x: Array, *parts: Any) -> Array:
        return x[(slice(None), *index_of(node, parts))]

    def gathered(x: Array, *parts: Any) -> Array:
        return x.reshape(len(x), -1).take(_positions(x.shape[1:], index_of(node, parts)), axis=1)

    def looked_up(*arrays: Array) -> Array:
        x, *indices = _all_varying(arrays, varies)
        ndim = max(index.ndim for index in indices)
        points = _with_ndim(np.arange(len(x)), ndim)
        return x[(points, *(_with_ndim(index, ndim) for index in indices))]

    if not any(varies[1:]):
        return sliced if type(node.op).__name__ == "Subtensor" else gathered
    index = index_of(node, node.inputs[1:])
    return looked_up if all(map(is_integer_index, index)) else None


def is_integer_index(entry: Any) -> bool:
    """Whether an entry of a symbolic index is made of integers: no slice, mask or new axis."""
    return "int" in getattr(getattr(entry, "type", None), "dtype", "")


@_rule(*WRITE_OPS)
def _write(node: Apply, varies: Varies) -> Kernel | None:
    if any(varies[2:]) or getattr(node.op, "ignore_duplicates", False):
        return None
    dtype = working_dtype(node.outputs[0])

    def kernel(x: Array, y: Array, *parts: Any) -> Array:
        x, y = _all_varying((x, y), varies[:2])
        result, index = np.array(x, dtype, order="C"), index_of(node, parts)
        if type(node.op).__name__ == "IncSubtensor":
            part = result[(slice(None), *index)]
            y = _with_ndim(y, part.ndim)
            result[(slice(None), *index)] = y if node.op.set_instead_of_inc else part + y
            return result
        positions = _positions(x.shape[1:], index)
        positions = np.add.outer(np.arange(len(x)) * x[0].size, positions)
        y = np.broadcast_to(_with_ndim(y, positions.ndim), positions.shape)
        y = y.astype(np.result_type(y, dtype))
        if node.op.set_instead_of_inc:
            result.put(positions, y.astype(dtype, copy=False))
        else:
            np.add.at(result.reshape(-1), positions.ravel(), y.ravel())
        return result

    return kernel


@_rule("Dot", "Blockwise")
def _dot(node: Apply, varies: Varies) -> Kernel | None:
    op = getattr(node.op, "core_op", node.op)
    batch_ndim = 0 if op is node.op else node.op.batch_ndim(node)
    is_product = type(op).__name__ == "Dot" and type(op).__module__.startswith("pytensor.tensor")
    if not is_product or any(variable.ndim != batch_ndim + 2 for variable in node.inputs):
        return None
    dtype = working_dtype(node.outputs[0])

    def kernel(a: Array, b: Array) -> Array:
        a, b = a.astype(dtype, copy=False), b.astype(dtype, copy=False)
        # One large product for all the points is many times faster than one for each.
        if a.ndim == 2 and b.shape[-1] == 1:
            return (b[..., 0] @ a.T)[..., None]
        return np.tensordot(a, b, axes=1) if b.ndim == 2 else a @ b

    return kernel


def _switch(condition: Array, if_true: Array, if_false: Array) -> Array:
    # Most switches guard against invalid parameters, and so go the same way at every point.
    n_true = np.count_nonzero(condition)
    if n_true == condition.size:
        return _fill(condition, _fill(if_false, if_true))
    if not n_true:
        return _fill(condition, _fill(if_true, if_false))
    return np.where(condition, if_true, if_false)


def _fill(template: Array, value: Array) -> Array:
    shape = np.broadcast(template, value).shape
    return value if value.shape == shape else np.broadcast_to(value, shape)


def _power(base: Array, exponent: Array) -> Array:
    if base.dtype.kind == "i":  # NumPy refuses a negative exponent, which compiled code truncates.
        return np.where((exponent < 0) & (np.abs(base) > 1), 0, base ** np.abs(exponent))
    # NumPy has fast paths for squares and roots, if the exponent is a plain number.
    if exponent.size == 1:
        if exponent.item() in (3, 4):  # Products are some ten times faster than its general power.
            return _fill(exponent, base * base * (base if exponent.item() == 3 else base * base))
        return _fill(exponent, np.asarray(base ** exponent.item()))
    return np.power(base, exponent)


def _along_longer_axis(ufunc: np.ufunc) -> Kernel:
    """Lay the result out with a short last axis, such as a mixture's components, as the outer."""

    def function(a: Array, b: Array) -> Array:
        if a.shape != b.shape:
            n_rows, n_columns = map(max, a.shape[-2:], b.shape[-2:])
            if 1 < n_columns <= SHORT_AXIS < n_rows:
                return ufunc(a.mT, b.mT, order="C").mT
        return ufunc(a, b)

    return function


# Operations for which PyTensor names no NumPy function, or a slow one.
_FUNCTIONS: dict[str, Kernel] = {
    "Cast": np.asarray,
    "Identity": np.asarray,
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "Pow": _power,
    "Second": _fill,
    "Sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "Softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "Switch": _switch,
    "TriGamma": lambda x: special.polygamma(1, x),
}
_ARITHMETIC = {"Add": np.add, "Mul": np.multiply, "Sub": np.subtract, "TrueDiv": np.divide}
# These inputs give a condition, a shape or an order, and so keep their own type.
_KEEPS_FIRST_INPUT = ("Second", "Switch", "PolyGamma")


def elementwise_kernel(node: Apply) -> Kernel | None:
    """The function of an ``Elemwise`` node, for arrays with or without a leading axis of points."""
    scalar_op = node.op.scalar_op
    name = type(scalar_op).__name__
    is_standard = type(scalar_op).__module__.startswith("pytensor.")
    if name in _ARITHMETIC and is_standard:
        ufunc = _ARITHMETIC[name]
        binary = _along_longer_axis(ufunc) if node.outputs[0].ndim > 1 else ufunc
        function = binary if len(node.inputs) == 2 else lambda *terms: reduce(binary, terms)
    elif name in _FUNCTIONS and is_standard:
        function = _FUNCTIONS[name]
    elif (spec := getattr(scalar_op, "nfunc_spec", None)) and spec[1:] == (len(node.inputs), 1):
        module, _, attribute = spec[0].rpartition(".")
        function = getattr(import_module(module or "numpy"), attribute)
    else:
        return None

    dtype = working_dtype(node.outputs[0])
    # PyTensor works in the type of the result. NumPy would take the log of an int8 in float16.
    to_promote = [
        i
        for i, variable in enumerate(node.inputs)
        if dtype.kind != "b"
        and working_dtype(variable).kind in "biu"
        and not (i == 0 and name in _KEEPS_FIRST_INPUT)
    ]
    if not to_promote:
        return lambda *arrays: np.asarray(function(*arrays), dtype)

    def kernel(*given: Array) -> Array:
        arrays = list(given)
        for i in to_promote:
            arrays[i] = arrays[i].astype(dtype, copy=False)
        return np.asarray(function(*arrays), dtype)

    return kernel


def matrix_kernel(node: Apply) -> Kernel | None:
    """The kernel of a factorisation or a solver, whether or not it is inside a ``Blockwise``."""
    op = getattr(node.op, "core_op", node.op)
    function = _MATRIX_FUNCTIONS.get(type(op).__name__)
    if function is None or getattr(op, "assume_a", "gen") not in ("gen", "sym", "pos"):
        return None
    if not type(op).__module__.startswith("pytensor.tensor"):
        return None

    def kernel(*arrays: Array) -> Any:
        a, *rest = (array.astype(float, copy=False) for array in arrays)
        if getattr(op, "b_ndim", 2) == 1:
            return function(op, a, rest[0][..., None])[..., 0]
        return function(op, a, *rest)

    return kernel


def _nan_if_singular(function: Callable[[Array], Array], x: Array) -> Array:
    """PyTensor gives NaN for a matrix that it cannot factor, where NumPy rejects all of them."""
    try:
        return function(x)
    except np.linalg.LinAlgError:
        if x.ndim == 2 or not x.size:
            return np.full(x.shape, np.nan)
        return np.stack([_nan_if_singular(function, matrix) for matrix in x])


def _cholesky(op: Any, x: Array) -> Array:
    return _nan_if_singular(partial(np.linalg.cholesky, upper=not op.lower), x)


def _substitute(a: Array, b: Array, *, lower: bool, unit_diagonal: bool = False) -> Array:
    size = a.shape[-1]
    x = np.empty((*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), *b.shape[-2:]))
    for i in range(size) if lower else reversed(range(size)):
        known = slice(i) if lower else slice(i + 1, size)
        rest = b[..., i, :] - np.einsum("...j,...jk->...k", a[..., i, known], x[..., known, :])
        x[..., i, :] = rest if unit_diagonal else rest / a[..., i, i, None]
    return x


def _solve_triangular(op: Any, a: Array, b: Array) -> Array:
    return _substitute(a, b, lower=op.lower, unit_diagonal=op.unit_diagonal)


def _solve_factored(op: Any, factor: Array, b: Array) -> Array:
    lower = factor if op.lower else factor.mT
    return _substitute(lower.mT, _substitute(lower, b, lower=True), lower=False)


def _solve(op: Any, a: Array, b: Array) -> Array:
    if op.assume_a != "gen":  # Only one triangle counts.
        a = np.where(np.tri(a.shape[-1], dtype=bool) == op.lower, a, a.mT)
    x = np.linalg.solve(a, b)
    if op.assume_a == "pos":
        x = x + 0 * _nan_if_singular(np.linalg.cholesky, a)[..., :1, :1]
    return np.asarray(x)


_MATRIX_FUNCTIONS: dict[str, Kernel] = {
    "Cholesky": _cholesky,
    "SolveTriangular": _solve_triangular,
    "CholeskySolve": _solve_factored,
    "Solve": _solve,
    "MatrixInverse": lambda op, x: np.linalg.inv(x),
    "Det": lambda op, x: np.linalg.det(x),
    "SLogDet": lambda op, x: list(np.linalg.slogdet(x)),
}
