"""NumPy versions of PyTensor's matrix operations. They broadcast over any leading axes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph import Apply

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation.elementwise import Kernel


def matrix_kernel(node: Apply) -> Kernel | None:
    """The kernel of a factorisation or a solver, whether or not it is inside a ``Blockwise``."""
    op = getattr(node.op, "core_op", node.op)
    function = _FUNCTIONS.get(type(op).__name__)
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


_FUNCTIONS: dict[str, Kernel] = {
    "Cholesky": _cholesky,
    "SolveTriangular": _solve_triangular,
    "CholeskySolve": _solve_factored,
    "Solve": _solve,
    "MatrixInverse": lambda op, x: np.linalg.inv(x),
    "Det": lambda op, x: np.linalg.det(x),
    "SLogDet": lambda op, x: list(np.linalg.slogdet(x)),
}
