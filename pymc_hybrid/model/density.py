"""A PyMC model's log density as the estimators and their workers see it."""

import io
import sys
import uuid
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import cloudpickle
import numpy as np
from pytensor.compile.ops import FromFunctionOp
from pytensor.tensor.elemwise import CAReduce

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.draws import confirms
from pymc_hybrid.model.evaluation import COMPILED, Function
from pymc_hybrid.model.layout import Block, take
from pymc_hybrid.model.model_graphs import USUAL_EVALUATIONS, ModelGraphs, without_traces

# The most draws at which the interpreter is compared with PyTensor.
N_PROBED = 6

# A worker keeps this many densities ready, so that each is prepared once however many tasks come.
KEPT_BY_WORKER = 4


@dataclass(frozen=True, eq=False)
class ModelDensity:
    """The log density on (n, d) points; a discrete coordinate is rounded to the nearest integer."""

    blocks: tuple[Block, ...]
    draws: Array  # A few, at which a copy is held against the original.
    value: Function
    with_gradient: Function | None = None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def has_gradient(self) -> bool:
        return self.with_gradient is not None

    @property
    def min_chunk(self) -> int:
        """The fewest points worth a call, since the interpreter has a fixed cost for each."""
        function = self.with_gradient or self.value
        plan = function.plan or COMPILED
        return 1 if plan.compiled or function.program.has_black_box else plan.chunk_size

    def __call__(self, points: Array, *, gradient: bool) -> tuple[Array, Array | None]:
        arrays = take(self.blocks, points)
        function = self.with_gradient if gradient and self.with_gradient else self.value
        values, *slopes = function(*arrays)
        gradients = np.zeros(points.shape) if slopes else None
        for block, array in zip(self.blocks, arrays, strict=False):
            given = points[:, block.columns]
            if block.discrete:  # A value too large for its integer type has wrapped around.
                values[~(np.abs(array.reshape(given.shape) - given) <= 0.5).all(axis=1)] = -np.inf
            elif gradients is not None:
                gradients[:, block.columns] = slopes.pop(0).reshape(given.shape)
        values[np.isnan(values)] = -np.inf
        return values, gradients

    def __reduce__(self) -> tuple[Any, ...]:
        # JAX has 32 bits unless each process is told otherwise.
        jax = sys.modules.get("jax") if self.value.program.has_black_box else None
        return _restore, (self._pickled, bool(jax and jax.config.jax_enable_x64))

    @cached_property
    def _pickled(self) -> bytes:
        fields = self.blocks, self.draws, self.value, self.with_gradient, self.token
        _Pickler(parts := io.BytesIO()).dump((fields, self(self.draws, gradient=False)[0]))
        return parts.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        # An Op made by wrap_py pickles as a name, which a worker cannot look up in a notebook.
        if isinstance(obj, FromFunctionOp):
            return object.__new__, (type(obj),), vars(obj)
        if isinstance(obj, CAReduce):
            for cache in ("ufunc", "_ufunc"):  # It may not pickle, and is rebuilt on demand.
                vars(obj).pop(cache, None)
        return super().reducer_override(obj)


@lru_cache(maxsize=KEPT_BY_WORKER)
def _restore(parts: bytes, has_wide_jax: bool) -> ModelDensity:
    if has_wide_jax:
        import jax

        jax.config.update("jax_enable_x64", True)
    fields, expected = cloudpickle.loads(parts)
    density = ModelDensity(*fields)
    if not confirms(found := density(density.draws, gradient=False)[0], expected):
        raise EvidenceError(
            f"A worker's copy of the model has the log density {found} where the original has "
            f"{expected}, so your own code in it reads a setting that workers lack. Set it inside "
            "that code, or pass cores=1 and no executor."
        )
    return density


def build_density(graphs: ModelGraphs, draws: Array) -> ModelDensity:
    """The density of a model, planned from the shapes that its (n, d) draws give rise to."""
    blocks, rows = graphs.blocks, np.linspace(0, len(draws) - 1, N_PROBED).astype(int)
    # First come the draws with extreme integers, which overflow soonest.
    if integers := [draws[:, block.columns].sum(axis=1) for block in blocks if block.discrete]:
        rows[:2] = np.argmax(sum(integers)), np.argmin(sum(integers))
    probe = take(blocks, draws[rows])
    with without_traces():
        program, with_gradient = graphs.log_density, graphs.with_gradient
    plan = program.plan(probe, USUAL_EVALUATIONS * (1 if with_gradient else 2))
    value = Function(program, [()], plan)
    if with_gradient is None:
        return ModelDensity(blocks, draws[rows[:2]], value)
    # Its value is verified above, and its gradient only shapes proposals, so it can bias nothing.
    plan = plan if plan.compiled else with_gradient.plan(probe, USUAL_EVALUATIONS, verify=False)
    shapes = [(), *(block.value_shape for block in blocks if not block.discrete)]
    return ModelDensity(blocks, draws[rows[:2]], value, Function(with_gradient, shapes, plan))
