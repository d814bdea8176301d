"""A fit as points in unconstrained space, checked against the model's support."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array, Density
from pymc_hybrid.model import support
from pymc_hybrid.model.draws import describe_rows, read_beside, read_unconstrained, read_variable
from pymc_hybrid.model.layout import Block
from pymc_hybrid.model.model_graphs import ModelGraphs
from pymc_hybrid.model.unconstrain import Unconstrainer, outside_support


@dataclass(frozen=True, eq=False)
class DrawnPoints:
    position: Array  # (chain × draw, d); discrete coordinates are whole numbers
    bounds: Array  # (d, 2)
    single_precision: bool  # Whether the draws or the model are float32.
    warnings: list[Finding]


def read_points(
    idata: Any, posterior: xr.Dataset, model: pm.Model, graphs: ModelGraphs
) -> DrawnPoints:
    """Map the draws to unconstrained space, refusing any that the priors rule out."""
    draws = {block.name: read_variable(posterior, model, block) for block in graphs.blocks}
    per_chain = posterior.sizes["draw"]
    position = np.empty((posterior.sizes["chain"] * per_chain, graphs.dimension))
    bounds = np.tile([-np.inf, np.inf], (graphs.dimension, 1))
    groups = (posterior, read_beside(idata, "unconstrained_posterior", posterior))
    warnings: list[Finding] = []
    walled = []
    for rv, block in zip(model.free_RVs, graphs.blocks, strict=True):
        values, columns = draws[block.name], position[:, block.columns]
        if support.is_circular(block.name, model.rvs_to_transforms[rv]):
            values, bounds[block.columns] = support.wrap_angles(values.reshape(columns.shape))
        elif transform := graphs.transforms.get(block.name):
            stored = read_unconstrained(groups, model.rvs_to_values[rv].name, block)
            values, blurred = Unconstrainer(block, transform, draws, per_chain).values(stored)
            warnings += blurred
        elif support.has_walls(rv, block):
            bounds[block.columns] = support.constant_bounds(rv, block)
            walled.append(block)
        columns[...] = values.reshape(columns.shape)

    for block in walled:
        if (outside := _outside_walls(block, position, bounds, graphs)).any():
            raise EvidenceError(outside_support(block.name, describe_rows(outside, per_chain)))
    dtypes = [array.dtype for array in (*draws.values(), *model.value_vars)]
    return DrawnPoints(position, bounds, "float32" in dtypes, warnings)


def _outside_walls(block: Block, position: Array, bounds: Array, graphs: ModelGraphs) -> Array:
    values, (lower, upper) = position[:, block.columns], bounds[block.columns].T
    outside = (values < lower) | (values > upper)
    if block.discrete:
        outside |= values != np.rint(values)
    # Walls that move with other variables show only in the prior's density.
    return outside if outside.any() else _not_finite(graphs.blocks.index(block), position, graphs)


def _not_finite(term: int, position: Array, graphs: ModelGraphs) -> Array:
    arrays = [block.take(position) for block in graphs.blocks]
    return ~np.isfinite(graphs.term(term).run_once(arrays, [()])[0])


def finite_log_density(
    density: Density, position: Array, rows: Array, graphs: ModelGraphs, per_chain: int
) -> Array:
    """The log density at some ``rows`` of the draws. If one is not finite, name the cause."""
    values = density(position[rows], gradient=False)[0]
    if np.isfinite(values).all():
        return values
    row = rows[np.isfinite(values).argmin()]
    terms = enumerate(graphs.term_names)
    name = next((name for i, name in terms if _not_finite(i, position[[row]], graphs)[0]), None)
    where = describe_rows(np.arange(len(position)) == row, per_chain)
    raise EvidenceError(
        f"The log density of {f'{name!r}' if name else 'the model'} is not finite at {where}: a "
        "value is outside its support or a parameter is invalid. Pass the model that was sampled, "
        "with the data it had then."
    )
