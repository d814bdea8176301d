"""NumPy versions of PyTensor's elementwise operations. All floats are worked in float64."""

from collections.abc import Callable, Sequence
from functools import reduce
from importlib import import_module
from itertools import compress
from typing import Any

import numpy as np
from pytensor.graph import Apply
from scipy import special

from pymc_hybrid.core.problem import Array

Kernel = Callable[..., Any]


def working_dtype(variable: Any) -> np.dtype[Any]:
    dtype = np.dtype(variable.type.dtype)
    return np.dtype(np.float64) if dtype.kind == "f" else dtype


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


def _smallest_first(ufunc: np.ufunc) -> Kernel:
    return lambda *terms: (
        ufunc(*terms) if len(terms) == 2 else reduce(ufunc, sorted(terms, key=np.size))
    )


# Operations for which PyTensor names no NumPy function, or a slow one.
_FUNCTIONS: dict[str, Kernel] = {
    "Add": _smallest_first(np.add),
    "Mul": _smallest_first(np.multiply),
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
# These inputs give a condition, a shape or an order, and so keep their own type.
_KEEPS_FIRST_INPUT = ("Second", "Switch", "PolyGamma")


def elementwise_kernel(node: Apply) -> Kernel | None:
    """The function of an ``Elemwise`` node, for arrays with or without a leading axis of points."""
    scalar_op = node.op.scalar_op
    name = type(scalar_op).__name__
    if name in _FUNCTIONS and type(scalar_op).__module__.startswith("pytensor."):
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


def absorbing_zeros(kernel: Kernel, absorbs: Sequence[bool]) -> Kernel:
    """A product or a quotient that is 0, whatever the rest, where a marked input is."""

    def masked(*arrays: Array) -> Array:
        result = kernel(*arrays)
        for array in compress(arrays, absorbs):
            result = np.where(array == 0, result.dtype.type(0), result)
        return result

    return masked
