"""Read a fit as points in unconstrained space, and the box in which the support puts them.

Dimensions and labels are matched by name.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.transforms import _default_transform
from pytensor.graph import Variable
from pytensor.graph.replace import graph_replace

from pymc_hybrid.core.chains import equal_pieces
from pymc_hybrid.core.compat import get_group
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.problem import Array, Density
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.model.evaluation import Function, any_by_row, evaluate_constant, shape_of
from pymc_hybrid.model.graph_tools import (
    Kind,
    free_parents,
    is_a,
    kind_of,
    observed_data,
    split_transform,
)
from pymc_hybrid.model.layout import Block
from pymc_hybrid.model.model_graphs import ModelGraphs

SAMPLE_DIMS = ("chain", "draw")
# Points at which a property is tried. One that fails at a quarter of all passes 1 time in 100.
N_PROBES = 16
# Nats that do not matter: a fifth of the evidence's default error, which adds 2% to that error.
TOLERANCE = 1e-3

STORE_UNCONSTRAINED = "sample with idata_kwargs={'include_transformed': True}"

# Rounding a draw by a hundredth of the posterior's spread starts to show in the density there.
COARSE_STEP = 0.01


def as_fit(idata: Any) -> Any:
    """A whole fit for ``idata``, which may also be a posterior alone or what ``az.extract`` gives.

    None, which stands for the fit of a model with no free variable, gives one empty draw.
    """
    if idata is None:
        idata = xr.Dataset(coords={"chain": [0], "draw": [0]})
    elif isinstance(idata, xr.DataTree) and not idata.children:
        if idata.name == "posterior" and idata.parent is not None:
            return idata.parent  # Its other groups show whether the model is the fitted one.
        idata = idata.to_dataset()
    elif isinstance(idata, xr.DataArray) and idata.name is not None:
        idata = idata.to_dataset()
    if not isinstance(idata, xr.Dataset):
        return idata
    return xr.DataTree.from_dict({"posterior": _unstacked(idata)})


def _unstacked(draws: xr.Dataset) -> xr.Dataset:
    """Restore the chains and their order to draws that were stacked, and maybe picked at random."""
    if "draw" in draws.dims:
        return draws
    is_labelled = all(dim in draws.coords and draws[dim].ndim == 1 for dim in SAMPLE_DIMS)
    stacked = draws["draw"].dims[0] if is_labelled else "sample"
    if not draws.sizes.get(stacked):
        return draws
    rows = np.arange(draws.sizes[stacked])[None]
    if is_labelled:
        chain, draw = (draws[dim].to_numpy() for dim in SAMPLE_DIMS)
        rows = np.lexsort((draw, chain))[equal_pieces(np.unique(chain, return_counts=True)[1])]
    labels = [name for name, coordinate in draws.coords.items() if stacked in coordinate.dims]
    return draws.drop_vars(labels).isel({stacked: xr.DataArray(rows, dims=SAMPLE_DIMS)})


def read_posterior(idata: Any) -> xr.Dataset:
    """The posterior group, with both a chain and a draw dimension."""
    posterior = get_group(idata, "posterior")
    if posterior is None:
        raise EvidenceError(
            f"There is no posterior group in this {type(idata).__name__}. Pass what pm.sample() "
            "returns or, for a variational fit, what its sample() method returns."
        )
    if "draw" not in posterior.dims:
        raise EvidenceError(
            "The posterior has no 'draw' dimension. Pass it with its 'chain' and 'draw' "
            "dimensions, or stacked into one called 'sample'."
        )
    return _with_chain(posterior)


def _with_chain(group: xr.Dataset) -> xr.Dataset:
    return group if "chain" in group.dims else group.expand_dims("chain")


def read_beside(idata: Any, name: str, posterior: xr.Dataset) -> xr.Dataset:
    """Another group, cut to the posterior's chains and draws. Empty if it cannot be matched."""
    group = get_group(idata, name)
    if group is None or "draw" not in group.dims:
        return xr.Dataset()
    group = _with_chain(group)
    for dim in SAMPLE_DIMS:
        wanted, present = posterior.get_index(dim), group.get_index(dim)
        if wanted.equals(present):
            continue
        if present.is_unique and wanted.isin(present).all():
            group = group.isel({dim: present.get_indexer(wanted)})
        elif len(wanted) != len(present):
            return xr.Dataset()
    return group


def check_present(posterior: xr.Dataset, model: pm.Model) -> None:
    if missing := [f"'{rv.name}'" for rv in model.free_RVs if rv.name not in posterior]:
        remedy = "Pass the model that was sampled, and sample it without var_names."
        if not posterior.data_vars:
            remedy = "Pass what pm.sample() returns; None serves only if there is no free variable."
        raise EvidenceError(
            f"The posterior has no draws of {', '.join(missing)}, and the evidence needs every "
            f"free variable. {remedy}"
        )


def read_variable(posterior: xr.Dataset, model: pm.Model, block: Block) -> Array:
    """A variable's (chain × draw, *shape) draws, in the model's order of axes and of labels."""
    draws = posterior[block.name]
    if not set(SAMPLE_DIMS) <= set(draws.dims) or draws.dtype.kind not in "biuf":
        raise EvidenceError(
            f"The posterior's '{block.name}' is not an array of numbers with 'chain' and 'draw' "
            "dimensions. Pass the draws as the sampler returned them."
        )
    draws = _in_order(draws, block.dims(model))
    if draws.shape[2:] != block.shape:
        raise EvidenceError(
            f"The draws of '{block.name}' have shape {draws.shape[2:]}, but the model gives it "
            f"shape {block.shape}. Pass the model that was sampled, with the data it had then."
        )
    for dim, labels in zip(draws.dims[2:], block.labels(model), strict=True):
        if labels is not None and dim in draws.indexes and draws.indexes[dim].is_unique:
            order = draws.indexes[dim].get_indexer(list(labels))
            if np.array_equal(np.sort(order), np.arange(len(order))):
                draws = draws.isel({dim: order})
    values = _flattened(draws)
    if not np.isfinite(values).all():
        where = describe_rows(~np.isfinite(values), posterior.sizes["draw"])
        raise EvidenceError(
            f"'{block.name}' is NaN or infinite in {where}. If sampling was interrupted, cut all "
            "chains to the draws that were completed; otherwise sample again."
        )
    return values


def read_unconstrained(groups: Sequence[xr.Dataset], name: str, block: Block) -> Array | None:
    """The unconstrained draws that a sampler stored under a value variable's name, if any."""
    for group in groups:
        if name in group and set(SAMPLE_DIMS) <= set(group[name].dims):
            draws = _in_order(group[name], [None] * len(block.value_shape))
            if draws.shape[2:] == block.value_shape:
                return _flattened(draws)
    return None


def _in_order(draws: xr.DataArray, dims: Sequence[str | None]) -> xr.DataArray:
    """Put the named dimensions where the model has them, and the others in the places left."""
    unnamed = [dim for dim in draws.dims if dim not in (*SAMPLE_DIMS, *dims)]
    # ArviZ numbers the axes that have no name, which gives their order even after a transpose.
    numbered = [f"{draws.name}_dim_{axis}" for axis in range(draws.ndim)]
    if set(unnamed) <= set(numbered):
        unnamed = [dim for dim in numbered if dim in unnamed]
    if draws.ndim != len(dims) + 2 or len(unnamed) != sum(dim not in draws.dims for dim in dims):
        return draws.transpose(*SAMPLE_DIMS, ...)
    return draws.transpose(*SAMPLE_DIMS, *(d if d in draws.dims else unnamed.pop(0) for d in dims))


def _flattened(draws: xr.DataArray) -> Array:
    chains, length, *shape = draws.shape
    return draws.to_numpy().reshape(chains * length, *shape)


def describe_rows(flags: Array, draws_per_chain: int) -> str:
    """Say which draws have a flagged entry: "2 draws (the first is draw 7 of chain 0)"."""
    rows = np.flatnonzero(any_by_row(flags))
    chain, draw = divmod(rows[0], draws_per_chain)
    first = f"draw {draw} of chain {chain}"
    return first if len(rows) == 1 else f"{len(rows)} draws (the first is {first})"


def divergent_share(sample_stats: xr.Dataset) -> float:
    """The share of draws at which any step diverged."""
    if "diverging" not in sample_stats:
        return 0.0
    diverging = sample_stats["diverging"].fillna(0).astype(bool)
    return float(diverging.any([dim for dim in diverging.dims if dim not in SAMPLE_DIMS]).mean())


def sampler_steps(sample_stats: xr.Dataset) -> int:
    """The gradients that a Hamiltonian sampler took, if it tuned for as long as it drew; or 0."""
    steps = sample_stats.get("n_steps", sample_stats.get("tree_size"))
    return 0 if steps is None else 2 * int(steps.fillna(0).sum())


def confirms(found: Array, expected: Array) -> bool:
    """Whether a second way to a log density gives what the first does, at the same draws.

    A worker's copy, an edited model and a linear part must each pass before a number rests on it.
    """
    return bool(np.allclose(found, expected, rtol=1e-9, atol=TOLERANCE, equal_nan=True))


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
        if Kind.CIRCULAR in map(kind_of, split_transform(model.rvs_to_transforms[rv])):
            values, bounds[block.columns] = wrap_angles(values.reshape(columns.shape))
        elif model.rvs_to_transforms[rv] is not None:
            stored = read_unconstrained(groups, model.rvs_to_values[rv].name, block)
            values, blurred = _unconstrain(model, rv, block, draws, stored, per_chain)
            warnings += blurred
        elif block.discrete or _usual_transform(rv) is not None:
            bounds[block.columns] = constant_bounds(rv, block)
            walled.append(block)
        columns[...] = values.reshape(columns.shape)

    for block in walled:
        values, (lower, upper) = position[:, block.columns], bounds[block.columns].T
        outside = (values < lower) | (values > upper) | (block.discrete & (values % 1 != 0))
        if not outside.any():  # Walls that move with other variables show only in the density.
            outside = ~np.isfinite(graphs.term(graphs.blocks.index(block), position))
        if outside.any():
            raise _outside_support(block.name, describe_rows(outside, per_chain))
    dtypes = [array.dtype for array in (*draws.values(), *model.value_vars)]
    return DrawnPoints(position, bounds, "float32" in dtypes, warnings)


def finite_log_density(
    density: Density, position: Array, rows: Array, graphs: ModelGraphs, per_chain: int
) -> Array:
    """The log density at some ``rows`` of the draws. If one is not finite, name the cause."""
    values = density(position[rows], gradient=False)[0]
    if np.isfinite(values).all():
        return values
    row = rows[np.isfinite(values).argmin()]
    terms = ((name, graphs.term(i, position[[row]])[0]) for i, name in enumerate(graphs.term_names))
    name, value = next(((f"'{n}'", x) for n, x in terms if not np.isfinite(x)), ("the model", 0))
    if not graphs.blocks:
        raise EvidenceError(
            f"The log density of {name} is {value}, and the model has no free variable: its data "
            "are impossible under it, or a parameter is invalid. Check both."
        )
    where = describe_rows(np.arange(len(position)) == row, per_chain)
    raise EvidenceError(
        f"The log density of {name} is not finite at {where}: a value is outside its support or a "
        "parameter is invalid. Pass the model that was sampled, with the data it had then."
    )


def _transform_maps(
    model: pm.Model, rv: Variable, block: Block, draws: Mapping[str, Array]
) -> list[Callable[[Array], Array]]:
    """A variable's forward and backward maps, given the draws of all free variables by name."""
    transform, own, value = model.rvs_to_transforms[rv], rv.type(), model.rvs_to_values[rv]
    maps = [transform.forward(own, *rv.owner.inputs), transform.backward(value, *rv.owner.inputs)]
    maps = graph_replace(maps, observed_data(model, maps), strict=False)
    # Left in the graph, a parent would be drawn afresh from its prior.
    parents = {each: draws[each.name] for each in free_parents(model, maps)}
    shapes = {each: values.shape[1:] for each, values in parents.items()}
    forward = Function.of({own: block.shape, **shapes}, maps[:1])
    backward = Function.of({value: block.value_shape, **shapes}, maps[1:])
    return [
        lambda x: forward(x, *parents.values())[0],
        lambda x: backward(x, *parents.values())[0],
    ]


def _unconstrain(
    model: pm.Model,
    rv: Variable,
    block: Block,
    draws: Mapping[str, Array],
    stored: Array | None,
    per_chain: int,
) -> tuple[Array, list[Finding]]:
    """The unconstrained draws and any warning. ``stored`` ones serve if they are the same draws."""
    (forward, backward), given = _transform_maps(model, rv, block, draws), draws[rv.name]
    # Loose enough for draws that were ever float32; a wrong map is off by the whole spread.
    scale = np.abs(given).max(axis=tuple(range(1, given.ndim)), keepdims=True, initial=0)
    tolerance = 1e-5 * scale + 1e-3 * given.std(axis=0, dtype=float)

    def strays(values: Array) -> Array:
        return ~(np.abs(backward(values) - given) <= tolerance)

    if stored is not None and np.isfinite(stored).all() and not strays(stored).any():
        return stored, []

    values = forward(given)
    # The draws moved inward by the least step that a float allows.
    floats = given if given.dtype.kind == "f" else given.astype(float)
    nudged = forward(np.nextafter(floats, floats.mean(axis=0).astype(floats.dtype)))
    if (lost := any_by_row(~np.isfinite(values))).any():
        where = describe_rows(lost, per_chain)
        if np.isnan(values).any() and not np.isfinite(nudged[lost]).all():
            raise _outside_support(rv.name, where)
        raise EvidenceError(
            f"'{rv.name}' lies exactly on the edge of its support in {where}, where rounding has "
            "erased its unconstrained value. Dropping such draws would drop real mass, so "
            f"{STORE_UNCONSTRAINED}."
        )
    if (lost := strays(values)).any():
        raise EvidenceError(
            f"'{rv.name}' does not come back from its transform in "
            f"{describe_rows(lost, per_chain)}: the draws are outside its support, or the "
            "transform's forward and backward are not inverses. Pass the model that was sampled, "
            "and check any transform of your own."
        )
    spread = values.std(axis=0)
    share = any_by_row((np.abs(nudged - values) > COARSE_STEP * spread) & (spread > 0)).mean()
    message = (
        f"In {share:.1%} of the draws '{rv.name}' is so near the edge of its support that rounding "
        f"has blurred its unconstrained value. To keep it, {STORE_UNCONSTRAINED}."
    )
    is_harmless = share < Settings.negligible_mass
    return values, [] if is_harmless else [Finding.warning("rounded-draws", message)]


def _outside_support(name: str, where: str) -> EvidenceError:
    return EvidenceError(
        f"'{name}' is outside its support in {where}, so these are not draws of this model. Pass "
        "the model that was sampled, with the data it had then, and its draws unaltered."
    )


def wrap_angles(angles: Array) -> tuple[Array, Array]:
    """Move (n, k) angles into one period about their circular mean, and give its (k, 2) bounds."""
    angles = angles.astype(float)
    lower = np.arctan2(np.sin(angles).mean(axis=0), np.cos(angles).mean(axis=0)) - np.pi
    return lower + (angles - lower) % (2 * np.pi), np.column_stack([lower, lower + 2 * np.pi])


def _usual_transform(rv: Variable) -> Any:
    with warnings.catch_warnings(action="ignore"):  # A mixture warns if it has none.
        return _default_transform(rv.owner.op, rv)


def constant_bounds(rv: Variable, block: Block) -> Array:
    """The (k, 2) bounds of an untransformed variable; infinite where unknown or not constant."""
    limits = _discrete_limits(rv) if block.discrete else _continuous_limits(rv)
    bounds = np.empty((*block.shape, 2))
    for side, (limit, open_side) in enumerate(zip(limits, (-np.inf, np.inf), strict=True)):
        value = None if limit is None else evaluate_constant(limit)
        bounds[..., side] = open_side if value is None else value
    return bounds.reshape(-1, 2) + ([-0.5, 0.5] if block.discrete else 0)


def _continuous_limits(rv: Variable) -> tuple[Any, Any]:
    """The range of PyMC's default transform, which is the support of the prior."""
    default = _usual_transform(rv)
    if hasattr(default, "args_fn") and getattr(rv.owner.op, "ndim_supp", None) == 0:
        return tuple(default.args_fn(*rv.owner.inputs))
    if kind_of(default) is Kind.CIRCULAR:
        return np.float64(-np.pi), np.float64(np.pi)
    name = getattr(default, "name", "")
    return (0.0 if name in ("log", "logodds") else None), (1.0 if name == "logodds" else None)


def _discrete_limits(rv: Variable) -> tuple[Any, Any]:
    op = rv.owner.op
    is_chain = is_a(op, "DiscreteMarkovChainRV")  # From pymc-extras; P is its first input.
    if is_chain or isinstance(op, pm.Categorical):
        shape = shape_of((rv.owner.inputs if is_chain else op.dist_params(rv.owner))[0])
        return 0, shape[-1] - 1 if shape else None
    if isinstance(op, pm.Bernoulli):
        return 0, 1
    if isinstance(op, pm.DiscreteUniform):
        return tuple(op.dist_params(rv.owner))
    if isinstance(op, pm.Binomial | pm.BetaBinomial):
        return 0, op.dist_params(rv.owner)[0]
    counts = pm.Poisson | pm.NegativeBinomial | pm.HyperGeometric | pm.Multinomial
    return (0 if isinstance(op, counts) else 1 if isinstance(op, pm.Geometric) else None), None
