"""What a PyMC model can tell the search for modes."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.concavity import is_log_concave
from pymc_hybrid.model.draws import labels_of
from pymc_hybrid.model.evaluation.constants import shape_of
from pymc_hybrid.model.evaluation.graphs import Graph, as_tensor, detach, is_scan, stabilise
from pymc_hybrid.model.evaluation.program import Plan, Program
from pymc_hybrid.model.layout import Block
from pymc_hybrid.model.model_graphs import ModelGraphs
from pymc_hybrid.model.priors.probe import interpret, python_only

# A sum with more terms than this runs over the data, and its terms mark no mode.
MAX_COMPONENTS = 64


@dataclass(frozen=True, eq=False)
class ModelGuide:
    """A ``core.modes.Guide``. ``point`` is any one of the draws."""

    model: pm.Model
    graphs: ModelGraphs
    point: Array

    @cached_property
    def is_unimodal(self) -> bool:
        return is_log_concave(self.model)

    def draw_prior(self, n_points: int, rng: np.random.Generator) -> Array:
        """A variable that cannot be drawn is NaN, and its children see its value at ``point``."""
        seed, free = int(rng.integers(2**31)), self.model.free_RVs
        points = np.full((n_points, self.graphs.dimension), np.nan)
        with python_only():
            held: dict[Variable, Variable] = {}
            draw = self._sampler(free, held, seed)
            if draw is None:
                values = self._values(self.point[None])
                for rv in free:
                    if self._sampler([rv], held, seed) is None:
                        held[rv] = pt.constant(values[rv.name][0].astype(rv.dtype))
                draw = self._sampler([rv for rv in free if rv not in held], held, seed)
            blocks = [b for rv, b in zip(free, self.graphs.blocks, strict=True) if rv not in held]
            for point in points if draw else ():
                with suppress(ValueError, ArithmeticError):  # A parent made a parameter invalid.
                    for block, value in zip(blocks, draw(), strict=True):  # type: ignore[misc]
                        point[block.columns] = value.ravel()
        return np.where(np.isfinite(points), points, np.nan)

    def components(self, points: Array) -> Array:
        if self._components is None:
            return np.empty((len(points), 0))
        program, plan, size = self._components
        return program.run(self._split(points), plan, [(size,)])[0]

    def describe(self, points: Array) -> tuple[tuple[str, ...], Array]:
        names = [
            name
            for b in self.graphs.blocks
            for shown in [Block(b.name, b.shape, b.shape, b.dtype, 0)]
            for name in shown.coordinate_names(labels_of(self.model, b))
        ]
        values = [each.reshape(len(points), -1) for each in self._values(points).values()]
        return tuple(names), np.hstack(values).astype(float)

    def _split(self, points: Array) -> list[Array]:
        return [block.take(points) for block in self.graphs.blocks]

    def _values(self, points: Array) -> dict[str, Array]:
        values: dict[str, Array] = {}
        for block, given in zip(self.graphs.blocks, self._split(points), strict=True):
            transform = self.graphs.transforms.get(block.name)
            values[block.name] = transform.backward(given, values) if transform else given
        return values

    def _sampler(
        self, variables: list[Variable], held: dict[Variable, Variable], seed: int
    ) -> Callable[[], list[Array]] | None:
        transforms = self.model.rvs_to_transforms
        try:
            outputs = [
                as_tensor(transforms[rv].forward(rv, *rv.owner.inputs) if transforms[rv] else rv)
                for rv in variables
            ]
            draw = interpret([], detach(outputs, held), seed)
            draw()
        except Exception:  # An improper prior, or a user's own with no way to draw.
            return None
        return draw

    @cached_property
    def _components(self) -> tuple[Program, Plan, int] | None:
        graph, size = self.graphs.terms, 0
        terms: list[Variable] = []
        for node in graph.nodes:
            found = list(_summed_exponents(node))
            # A sum after a scan ends a forward pass, whose terms are no components.
            if found and any(map(is_scan, Graph(graph.inputs, found).nodes)):
                continue
            shapes = [shape_of(term) for term in found]
            count = sum(np.inf if shape is None else np.prod(shape) for shape in shapes)
            if size + count <= MAX_COMPONENTS:
                terms, size = terms + found, size + int(count)
        if not size:
            return None
        joined = pt.concatenate([term.astype("float64").ravel() for term in terms])
        program = Program(Graph(graph.inputs, stabilise([joined])))
        return program, program.plan(self._split(np.tile(self.point, (2, 1))), 1), size


def _summed_exponents(node: Apply) -> Iterator[Variable]:
    """The terms x of log Σ exp(x), if that is what this node gives."""
    if _name(node) in ("LogSumExp", "LogAddExp"):
        yield from node.inputs
    elif _name(node) == "Log" and _name(total := node.inputs[0].owner) in ("Sum", "Add"):
        # Weights outside the exponential move no component's peak.
        for term in total.inputs:
            factors = term.owner.inputs if _name(term.owner) == "Mul" else [term]
            yield from (f.owner.inputs[0] for f in factors if _name(f.owner) == "Exp")


def _name(node: Apply | None) -> str:
    op: Any = getattr(node, "op", None)
    return type(op.scalar_op if type(op).__name__ == "Elemwise" else op).__name__
