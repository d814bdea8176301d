"""Exact draws from a model's priors, many at a time."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.model_graphs import ModelGraphs
from pymc_hybrid.model.priors.laws import read_law
from pymc_hybrid.model.priors.probe import interpret, python_only


def prior_sampler(
    model: pm.Model, graphs: ModelGraphs, n_points: int, rng: np.random.Generator
) -> Callable[[], Array] | None:
    """Return a function that gives new (n, d) draws of the priors as declared, or None.

    A draw that a transform rules out has NaN coordinates. Potentials are ignored.
    """
    # A transform's program runs outside this context, since it may have to be compiled.
    try:
        with python_only():
            batches: dict[Variable, Variable] = {}
            for rv, block in zip(model.free_RVs, graphs.blocks, strict=True):
                batches[rv] = _batch_of(rv, (n_points, *block.shape), batches, model)
            draw = interpret([], list(batches.values()), int(rng.integers(2**31)))
            shapes = [each.shape for each in draw()]
    except Exception:  # An improper prior, a user's own, or one that cannot be drawn in batches.
        return None
    if shapes != [(n_points, *block.shape) for block in graphs.blocks]:
        return None

    def sample() -> Array:
        with python_only():
            values = dict(zip((block.name for block in graphs.blocks), draw(), strict=True))
        columns = [
            graphs.transforms[name].forward(value, values) if name in graphs.transforms else value
            for name, value in values.items()
        ]
        return np.hstack([each.reshape(n_points, -1) for each in columns]).astype(float)

    return sample


def _batch_of(
    rv: Variable, shape: tuple[int, ...], batches: dict[Variable, Variable], model: pm.Model
) -> Variable:
    parents = {v: batches[v] for v in ancestors(rv.owner.inputs, batches) if v in batches}
    if not parents:
        return change_dist_size(rv, shape[:1], expand=True)
    if read_law(rv, model.basic_RVs).parts:
        raise NotImplementedError("A distribution inside another would be drawn once for all.")
    op = rv.owner.op
    size, parameters = shape[: len(shape) - op.ndim_supp], []
    for parameter, core_ndim in zip(op.dist_params(rv.owner), op.ndims_params, strict=True):
        batch = vectorize_graph(parameter, parents)
        if batch.ndim > parameter.ndim:  # The axis of draws goes in front of all the others.
            batch = pt.expand_dims(batch, tuple(range(1, 1 + len(size) + core_ndim - batch.ndim)))
        parameters.append(batch)
    build = op.rebuild_rv if isinstance(op, SymbolicRandomVariable) else op
    return build(*parameters, size=size)
