"""From points of an edited model to a fit like the sampler's, in the user's own variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_hybrid.core.compat import new_fit
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.consistency import mutable_values, observed_values
from pymc_hybrid.model.draws import SAMPLE_DIMS, as_fit, read_posterior
from pymc_hybrid.model.editing.variants import N_CHAINS, Fit, Variant
from pymc_hybrid.model.evaluation.graphs import as_tensor
from pymc_hybrid.model.layout import reader
from pymc_hybrid.model.priors.context import Context, quoted
from pymc_hybrid.model.priors.joint_prior import JointPrior
from pymc_hybrid.model.priors.probe import python_only


def shown_names(fit: Fit, idata: Any) -> list[str]:
    """The variables of a posterior. Bambi leaves some out, such as a mean for each observation."""
    names = [each.name for each in (*fit.model.free_RVs, *fit.model.deterministics)]
    posterior = read_posterior(as_fit(idata))
    return [name for name in names if not fit.backend or name in posterior]


def read_values(
    variant: Variant, names: list[str], points: Array, rng: np.random.Generator
) -> dict[str, Array]:
    """The named variables at (n, d) points. Those that the edit left out follow their priors."""
    model, blocks, left_out = variant.model, variant.blocks, variant.left_out
    variables = {name: as_tensor(variant.variables[name]) for name in names}
    random = [
        name
        for name, variable in variables.items()
        if any(each.name in left_out for each in ancestors([variable], model.basic_RVs))
    ]
    known = [name for name in names if name not in random]
    found = reader(model, blocks, [variables[name] for name in known], len(points))(points)
    values = dict(zip(known, found, strict=True))
    if random:
        held = {rv: block.take(points) for rv, block in zip(model.free_RVs, blocks, strict=True)}
        with python_only():
            prior = JointPrior(Context(model, rng), [])
            try:
                rows = list(prior.draw_singly([variables[n] for n in random], held, len(points)))
            except NotImplementedError:
                rows = []
        if len(rows) < len(points):
            raise EvidenceError(
                f"The data no longer bear on {quoted(random)}, whose prior cannot be drawn from. "
                "Fix that too, or give it a prior that pm.draw can draw from."
            )
        values |= dict(zip(random, map(np.array, zip(*rows, strict=True)), strict=True))
    return {name: values[name] for name in names}


def write_fit(fit: Fit, values: Mapping[str, Array]) -> Any:
    """A fit with these (draw, ...) values in its posterior, and with the model's data."""
    n_draws = len(next(iter(values.values())))
    n_chains = int(np.gcd(n_draws, N_CHAINS))
    by_chain = {name: x.reshape(n_chains, -1, *x.shape[1:]).copy() for name, x in values.items()}
    groups = {"posterior": _dataset(fit.model, by_chain, SAMPLE_DIMS)}
    groups["posterior"].attrs["inference_library"] = "pymc_hybrid"
    if fit.backend:  # Its intercepts are those that Bambi reports.
        groups["posterior"].attrs["modeling_interface"] = "bambi"
    for name, read in (("observed_data", observed_values), ("constant_data", mutable_values)):
        if data := read(fit.model):
            groups[name] = _dataset(fit.model, {n: np.array(x) for n, x in data.items()}, ())
    return new_fit(groups)


def _dataset(model: pm.Model, arrays: Mapping[str, Array], leading: tuple[str, ...]) -> xr.Dataset:
    variables = {}
    for name, array in arrays.items():
        n_axes, named = array.ndim - len(leading), model.named_vars_to_dims.get(name) or ()
        named = named if len(named) == n_axes else [None] * n_axes
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named)]
        variables[name] = ((*leading, *dims), array)
    group = xr.Dataset(variables)
    labels = {dim: model.coords.get(dim) or range(size) for dim, size in group.sizes.items()}
    return group.assign_coords({dim: pd.Index(x, tupleize_cols=False) for dim, x in labels.items()})
