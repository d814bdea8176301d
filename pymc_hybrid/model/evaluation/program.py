"""Choose how to run a graph, and run it in chunks so that no point spoils another."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation.compiled import CompiledLoop
from pymc_hybrid.model.evaluation.graphs import Graph, InvalidPointError, is_black_box
from pymc_hybrid.model.evaluation.interpreter import Interpreter, Step

# Arrays of half a megabyte stay in the processor's cache, yet dwarf the cost of a NumPy call.
CHUNK_ELEMENTS = 2**16
# A compiled function works on one point at a time, so this only bounds what a failure wastes.
COMPILED_CHUNK = 32

# What the interpreter costs beyond compiled code, and what compiling costs, in seconds. These are
# fixed, not timed, so that the choice and with it every bit of the result can be reproduced.
SECONDS_PER_ELEMENT = 1.5e-9
SECONDS_PER_STEP = 3e-6
SECONDS_PER_PYTHON_CALL = 5e-6
SECONDS_TO_COMPILE = 3.0
SECONDS_TO_COMPILE_NODE = 0.03


@dataclass(frozen=True)
class Plan:
    compiled: bool
    chunk_size: int


class Program:
    """A graph, with each way of running it prepared when first needed and then kept."""

    def __init__(self, graph: Graph, compile_kwargs: Mapping[str, Any] | None = None) -> None:
        self.graph = graph
        self.has_black_box = any(map(is_black_box, graph.nodes))
        self._compile_kwargs = dict(compile_kwargs or {})

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.graph, self._compile_kwargs)

    @cached_property
    def _interpreter(self) -> Interpreter:
        return Interpreter(self.graph)

    @cached_property
    def _reference(self) -> Interpreter:
        return Interpreter(self.graph, use_rules=False)

    @cached_property
    def _compiled(self) -> CompiledLoop:
        return CompiledLoop(self.graph, self._compile_kwargs)

    def plan(self, probe: Sequence[Array], n_points: int) -> Plan:
        """The cheaper way to evaluate about ``n_points`` points like those of ``probe``."""
        compiled = Plan(compiled=True, chunk_size=COMPILED_CHUNK)
        if self._compile_kwargs:
            return compiled
        meter = _Meter(len(probe[0]))
        try:
            found = self._interpreter(probe, meter.observe)
            expected = self._reference([array[-1:] for array in probe])
        except Exception:
            # A fault of the model's own will show again in the compiled function.
            return compiled
        nodes = self.graph.nodes
        single = any(getattr(node.outputs[0], "dtype", "") == "float32" for node in nodes)
        if not all(_agree(a[-1], b[0], single) for a, b in zip(found, expected, strict=True)):
            return compiled
        compiling = SECONDS_TO_COMPILE + SECONDS_TO_COMPILE_NODE * len(nodes)
        # No compiler speeds up the user's own Python code.
        if meter.extra_seconds() * n_points > compiling and not self.has_black_box:
            return compiled
        return Plan(compiled=False, chunk_size=meter.chunk_size())

    def run(
        self, arrays: Sequence[Array], plan: Plan, shapes: Sequence[tuple[int, ...]]
    ) -> list[Array]:
        """Return a float64 array (n, *shape) for each output, NaN where a point cannot be done."""
        function: Callable[[Sequence[Array]], list[Array]]
        function = self._compiled if plan.compiled else self._interpreter
        n_points = len(arrays[0])
        outputs = [np.full((n_points, *shape), np.nan) for shape in shapes]
        starts = range(0, n_points, plan.chunk_size)
        pending = [(start, min(start + plan.chunk_size, n_points)) for start in starts]
        while pending:
            start, stop = pending.pop()
            try:
                results = function([array[start:stop] for array in arrays])
            except (InvalidPointError, IndexError, np.linalg.LinAlgError):
                if stop - start > 1:
                    middle = (start + stop) // 2
                    pending += [(start, middle), (middle, stop)]
            else:
                for output, result in zip(outputs, results, strict=True):
                    output[start:stop] = result
        return outputs

    def run_once(self, arrays: Sequence[Array], shapes: Sequence[tuple[int, ...]]) -> list[Array]:
        """Plan for these points alone, and run."""
        plan = self.plan([array[[0, -1]] for array in arrays], len(arrays[0]))
        return self.run(arrays, plan, shapes)

    def run_constant(self, shape: tuple[int, ...] = ()) -> list[Array]:
        """Run a graph that has no inputs."""
        program = Program(Graph([pt.dscalar()], self.graph.outputs), self._compile_kwargs)
        return [output[0] for output in program.run_once([np.zeros(1)], [shape])]


def _agree(found: Array, expected: Array, single_precision: bool) -> bool:
    """Whether the rules gave what PyTensor's own code gives, up to rounding."""
    if found.shape != expected.shape:
        return False
    scale = 1 + np.abs(expected[np.isfinite(expected)]).max(initial=0)
    tolerance = (1e-3 if single_precision else 1e-7) * scale
    return bool(np.allclose(found, expected, rtol=0, atol=tolerance, equal_nan=True))


class _Meter:
    """Adds up, from the shapes in one run, what a point costs in the interpreter."""

    def __init__(self, n_points: int) -> None:
        self._n_points = n_points
        self._steps = self._python_calls = 0
        self._elements = 0.0
        self._largest = 1.0

    def observe(self, step: Step, arrays: list[Any]) -> None:
        self._steps += 1
        if not step.varies:
            return
        node, output = step.node, arrays[-1]
        size = output.size / self._n_points
        self._largest = max(self._largest, size)
        if output.flags.owndata:  # A view costs nothing.
            self._elements += size
        if step.loops:
            # Elemwise and Blockwise loop again, in Python, within each point.
            inner_axes = node.op.batch_ndim(node) if hasattr(node.op, "batch_ndim") else 0
            inner_axes = output.ndim if hasattr(node.op, "scalar_op") else inner_axes
            self._python_calls += math.prod(output.shape[1 : 1 + inner_axes])
        elif type(node.op).__name__ == "SolveTriangular":
            self._steps += 5 * arrays[0].shape[-1]
            self._elements += size * arrays[0].shape[-1] / 2

    def chunk_size(self) -> int:
        return max(1, int(CHUNK_ELEMENTS / self._largest))

    def extra_seconds(self) -> float:
        return (
            SECONDS_PER_ELEMENT * self._elements
            + SECONDS_PER_STEP * self._steps / self.chunk_size()
            + SECONDS_PER_PYTHON_CALL * self._python_calls
        )
