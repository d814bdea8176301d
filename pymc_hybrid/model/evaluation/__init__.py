"""PyTensor graphs of one point, run on batches of points so that no point spoils another.

The way to run each is chosen by fixed rates, not by a clock, so that every bit can be reproduced.
"""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation.graphs import (
    Graph,
    InvalidPointError,
    as_tensor,
    detach,
    opened,
    specialise,
    stabilise,
)
from pymc_hybrid.model.evaluation.interpreter import Interpreter, Step
from pymc_hybrid.model.evaluation.pointwise import CompiledLoop, evaluate_plainly
from pymc_hybrid.model.graph_tools import is_black_box, op_name

# A compiled function works on one point at a time, so this only bounds what a failure wastes.
COMPILED_CHUNK = 32
# The interpreter is checked at as many points as it does singly in this time, but at two at least.
# PyTensor's own Python code takes about ten times as long.
SECONDS_TO_VERIFY = 0.002
# Arrays of half a megabyte stay in the processor's cache, yet dwarf the cost of a NumPy call.
CHUNK_ELEMENTS = 2**16
# A scan makes so many calls that larger chunks pay, up to arrays of 32 MB.
MAX_CHUNK_ELEMENTS = 2**22

# What the interpreter costs beyond compiled code, and what compiling costs.
SECONDS_PER_ELEMENT = 1.5e-9
SECONDS_PER_STEP = 3e-6
SECONDS_PER_PYTHON_CALL = 5e-6
SECONDS_TO_COMPILE = 3.0
SECONDS_TO_COMPILE_NODE = 0.03
# One term of a matrix product, which is no cheaper in compiled code.
SECONDS_PER_PRODUCT = 1e-10
# A guess for the user's own code, which is called for one point at a time.
UNKNOWN_SECONDS = 5e-5


@dataclass(frozen=True)
class Plan:
    compiled: bool
    chunk_size: int
    seconds: float = field(default=UNKNOWN_SECONDS, compare=False)  # The work for each point.


COMPILED = Plan(compiled=True, chunk_size=COMPILED_CHUNK)


class Program:
    """A graph, with each way of running it prepared when first needed and then kept."""

    def __init__(self, graph: Graph, compile_kwargs: Mapping[str, Any] | None = None) -> None:
        # A constant graph gets an input that only carries the number of points.
        self.graph = Graph(graph.inputs or [pt.dscalar()], graph.outputs)
        self.has_black_box = any(map(is_black_box, graph.nodes))
        self._compile_kwargs = dict(compile_kwargs or {})

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.graph, self._compile_kwargs)

    @cached_property
    def _opened(self) -> Graph:
        return opened(self.graph)

    @cached_property
    def _interpreter(self) -> Interpreter:
        return Interpreter(self._opened)

    @cached_property
    def _stable_interpreter(self) -> Interpreter:
        """The gradient of ``switch(x > 0, sqrt(x), 0)`` is 0 × NaN until it is rewritten."""
        return Interpreter(Graph(self.graph.inputs, specialise(stabilise(self._opened.outputs))))

    @cached_property
    def compiled(self) -> CompiledLoop:
        return CompiledLoop(self.graph, self._compile_kwargs)

    def plan(self, probe: Sequence[Array], n_points: int, *, verify: bool = True) -> Plan:
        """The cheaper way to evaluate about ``n_points`` points like those of ``probe``.

        With ``verify`` the interpreter must agree there with PyTensor's own code.
        """
        if self._compile_kwargs:
            return COMPILED
        cost = Cost(len(probe[0]))
        try:
            found = self._interpreter(probe, cost.observe)
            seconds = cost.seconds() + UNKNOWN_SECONDS * self.has_black_box
            # No compiler speeds up the user's own Python code.
            if cost.compiling_pays(n_points, len(self.graph.nodes)) and not self.has_black_box:
                return replace(COMPILED, seconds=seconds)
            count = 0 if self.has_black_box else int(SECONDS_TO_VERIFY / cost.seconds_alone())
            if verify and not self._is_faithful(probe, found, max(count, 2)):
                return COMPILED
        except Exception:
            # A fault of the model's own will show again in the compiled function.
            logging.getLogger(__name__).debug("The interpreter failed.", exc_info=True)
            return COMPILED
        return Plan(compiled=False, chunk_size=cost.chunk_size(), seconds=seconds)

    def _is_faithful(self, probe: Sequence[Array], found: list[Array], count: int) -> bool:
        with np.errstate(all="ignore"):
            expected = evaluate_plainly(self._opened, [array[:count] for array in probe])
        single = any(getattr(v, "dtype", "") == "float32" for v in ancestors(self.graph.outputs))
        return all(_agree(a[:count], b, single) for a, b in zip(found, expected, strict=True))

    def interpret(self, arrays: Sequence[Array]) -> list[Array]:
        """Where the first output is finite, the others are mended as its gradients would be."""
        first, *rest = self._interpreter(arrays)
        if any(np.isnan(output).any() for output in rest):
            is_lost = np.any([any_by_row(np.isnan(output)) for output in rest], axis=0)
            if (rows := is_lost & ~any_by_row(~np.isfinite(first))).any():
                mended = self._stable_interpreter([array[rows] for array in arrays])[1:]
                rest = [np.array(output) for output in rest]
                for output, values in zip(rest, mended, strict=True):
                    output[rows] = values
        return [first, *rest]


@dataclass(eq=False)
class Function:
    """A program as a function of one (n, ...) array for each input.

    Without a ``plan`` its first call makes one, for that many points or ``n_points``.
    """

    program: Program
    shapes: Sequence[tuple[int, ...]]  # Of the outputs.
    plan: Plan | None = None
    n_points: int = 0

    @classmethod
    def of(
        cls,
        shapes: Mapping[Variable, tuple[int, ...]],
        outputs: Sequence[Variable],
        rewrite: Callable[[list[Variable]], list[Variable]] = list,
    ) -> "Function":
        """Part of a model's graph, as a function of variables of these shapes."""
        inputs = {v: pt.tensor(dtype=v.dtype, shape=shape) for v, shape in shapes.items()}
        plain = detach(outputs, inputs)
        found = [fixed_shape(x, v.name) for x, v in zip(plain, outputs, strict=True)]
        return cls(Program(Graph([*inputs.values()], rewrite(plain))), found)

    def __call__(self, *arrays: Array) -> list[Array]:
        """Return a float64 array (n, *shape) for each output, NaN where a point cannot be done."""
        n_points = len(arrays[0])
        outputs = [np.full((n_points, *shape), np.nan) for shape in self.shapes]
        if not n_points or not outputs:
            return outputs
        if self.plan is None:
            ends = [array[[0, -1]] for array in arrays]
            self.plan = self.program.plan(ends, self.n_points or n_points)
        run = self.program.compiled if self.plan.compiled else self.program.interpret
        size = self.plan.chunk_size
        pending = [(start, min(start + size, n_points)) for start in range(0, n_points, size)]
        while pending:
            start, stop = pending.pop()
            try:
                results = run([array[start:stop] for array in arrays])
            except (InvalidPointError, IndexError, np.linalg.LinAlgError):
                if stop - start > 1:
                    middle = (start + stop) // 2
                    pending += [(start, middle), (middle, stop)]
            else:
                for output, result in zip(outputs, results, strict=True):
                    output[start:stop] = result
        return outputs


def any_by_row(flags: Array) -> Array:
    return np.asarray(flags.any(axis=tuple(range(1, flags.ndim))))


def _agree(found: Array, expected: Array, single_precision: bool) -> bool:
    """Whether the rules gave what PyTensor's own code gives, up to rounding."""
    if found.shape != expected.shape:
        return False
    found, expected = found.astype(float), expected.astype(float)
    scale = 1 + np.abs(expected[np.isfinite(expected)]).max(initial=0)
    tolerance = (1e-3 if single_precision else 1e-7) * scale
    return bool(np.allclose(found, expected, rtol=0, atol=tolerance, equal_nan=True))


class Cost:
    """Adds up, over one run of the interpreter on ``n_points``, what a point costs."""

    def __init__(self, n_points: int) -> None:
        self._n_points = n_points
        self._steps = self._python_calls = 0
        self._elements = self._products = 0.0
        self._largest = 1.0

    def observe(self, step: Step, arrays: list[Any]) -> None:
        self._steps += 1
        if not step.varies:
            return
        node, output = step.node, arrays[-1]
        size = output.size / self._n_points
        self._largest = max(self._largest, size)
        if not any(np.may_share_memory(output, each) for each in arrays[:-1]):  # A view is free.
            self._elements += size
        if op_name(node) in ("Dot", "Cholesky") and arrays[0].ndim:
            self._products += size * arrays[0].shape[-1]
        if step.loops:
            # Elemwise and Blockwise loop again, in Python, within each point.
            inner_axes = node.op.batch_ndim(node) if hasattr(node.op, "batch_ndim") else 0
            inner_axes = output.ndim if hasattr(node.op, "scalar_op") else inner_axes
            self._python_calls += math.prod(output.shape[1 : 1 + inner_axes])
        elif type(node.op).__name__ in ("SolveTriangular", "CholeskySolve"):
            self._steps += 5 * arrays[0].shape[-1]
            self._elements += size * arrays[0].shape[-1] / 2

    def chunk_size(self) -> int:
        """Enough points for their arithmetic to outweigh the steps' overhead, memory allowing."""
        balanced = SECONDS_PER_STEP * self._steps / (SECONDS_PER_ELEMENT * (self._elements + 1))
        limits = np.array([CHUNK_ELEMENTS, MAX_CHUNK_ELEMENTS]) / self._largest
        return max(1, int(np.clip(2 * balanced, *limits)))

    def compiling_pays(self, n_points: int, n_nodes: int) -> bool:
        extra_seconds = (
            SECONDS_PER_ELEMENT * self._elements
            + SECONDS_PER_STEP * self._steps / self.chunk_size()
            + SECONDS_PER_PYTHON_CALL * self._python_calls
        )
        return extra_seconds * n_points > SECONDS_TO_COMPILE + SECONDS_TO_COMPILE_NODE * n_nodes

    def seconds(self) -> float:
        """The work for one point among many."""
        overhead = SECONDS_PER_STEP * self._steps / self.chunk_size()
        return (
            SECONDS_PER_ELEMENT * self._elements + SECONDS_PER_PRODUCT * self._products + overhead
        )

    def seconds_alone(self) -> float:
        """What one point costs with no others to share the steps' overhead."""
        return SECONDS_PER_STEP * (self._steps + 1) + SECONDS_PER_ELEMENT * self._elements


def shape_of(variable: Variable) -> tuple[int, ...] | None:
    """A variable's present shape, or None if it depends on a random value."""
    if None not in variable.type.shape:
        return tuple(variable.type.shape)
    (shape,) = constant_fold(detach([as_tensor(variable).shape], {}), raise_not_constant=False)
    return None if isinstance(shape, Variable) else tuple(map(int, shape))


def evaluate_constant(variable: Any) -> Array | None:
    """The present value of data or of a parameter, or None if it depends on a random value."""
    (output,) = detach([variable], {})
    if isinstance(output, Constant):
        return np.asarray(output.data)
    if any(v.owner is None and not isinstance(v, Constant) for v in ancestors([output])):
        return None
    return np.asarray(Function.of({}, [output])(np.zeros(1))[0][0])


def fixed_shape(variable: Variable, name: str | None = None) -> tuple[int, ...]:
    if (shape := shape_of(variable)) is None:
        raise EvidenceError(
            f"The shape of '{name or variable.name}' depends on another random variable, so there "
            "is no one space to integrate over. Fit one model for each size, and compare those."
        )
    return shape
