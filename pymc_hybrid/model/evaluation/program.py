"""Choose how to run a graph, and run it in chunks so that no point spoils another."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.evaluation.compiled import CompiledLoop
from pymc_hybrid.model.evaluation.cost import Cost
from pymc_hybrid.model.evaluation.graphs import Graph, InvalidPointError, is_black_box, opened
from pymc_hybrid.model.evaluation.interpreter import Interpreter
from pymc_hybrid.model.evaluation.reference import evaluate_plainly

# A compiled function works on one point at a time, so this only bounds what a failure wastes.
COMPILED_CHUNK = 32
# The interpreter is checked at as many points as should fit in this time, but at two at least.
SECONDS_TO_VERIFY, MIN_VERIFIED = 0.02, 2


@dataclass(frozen=True)
class Plan:
    compiled: bool
    chunk_size: int


COMPILED = Plan(compiled=True, chunk_size=COMPILED_CHUNK)


class Program:
    """A graph, with each way of running it prepared when first needed and then kept."""

    def __init__(self, graph: Graph, compile_kwargs: Mapping[str, Any] | None = None) -> None:
        self.graph = graph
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
    def _masked_interpreter(self) -> Interpreter:
        return Interpreter(self._opened, masked=True)

    @cached_property
    def _compiled(self) -> CompiledLoop:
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
            # No compiler speeds up the user's own Python code.
            if cost.compiling_pays(n_points, len(self.graph.nodes)) and not self.has_black_box:
                return COMPILED
            count = 0 if self.has_black_box else int(SECONDS_TO_VERIFY / cost.reference_seconds())
            if verify and not self._is_faithful(probe, found, max(count, MIN_VERIFIED)):
                return COMPILED
        except Exception:
            # A fault of the model's own will show again in the compiled function.
            return COMPILED
        return Plan(compiled=False, chunk_size=cost.chunk_size())

    def _is_faithful(self, probe: Sequence[Array], found: list[Array], count: int) -> bool:
        expected = evaluate_plainly(self._opened, [array[:count] for array in probe])
        single = any(
            getattr(node.outputs[0], "dtype", "") == "float32" for node in self.graph.nodes
        )
        return all(_agree(a[:count], b, single) for a, b in zip(found, expected, strict=True))

    def _interpret(self, arrays: Sequence[Array]) -> list[Array]:
        """Where the first output is finite, the others are mended as its gradients would be."""
        first, *rest = self._interpreter(arrays)
        if any(np.isnan(output).any() for output in rest):
            is_lost = np.any([_any_by_point(np.isnan(output)) for output in rest], axis=0)
            if (rows := is_lost & ~_any_by_point(~np.isfinite(first))).any():
                mended = self._masked_interpreter([array[rows] for array in arrays])[1:]
                rest = [np.array(output) for output in rest]
                for output, values in zip(rest, mended, strict=True):
                    output[rows] = values
        return [first, *rest]

    def run(
        self, arrays: Sequence[Array], plan: Plan, shapes: Sequence[tuple[int, ...]]
    ) -> list[Array]:
        """Return a float64 array (n, *shape) for each output, NaN where a point cannot be done."""
        function: Callable[[Sequence[Array]], list[Array]]
        function = self._compiled if plan.compiled else self._interpret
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


def _any_by_point(flags: Array) -> Array:
    return np.asarray(flags.any(axis=tuple(range(1, flags.ndim))))


def _agree(found: Array, expected: Array, single_precision: bool) -> bool:
    """Whether the rules gave what PyTensor's own code gives, up to rounding."""
    if found.shape != expected.shape:
        return False
    found, expected = found.astype(float), expected.astype(float)
    scale = 1 + np.abs(expected[np.isfinite(expected)]).max(initial=0)
    tolerance = (1e-3 if single_precision else 1e-7) * scale
    return bool(np.allclose(found, expected, rtol=0, atol=tolerance, equal_nan=True))
