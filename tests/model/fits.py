"""Fits made by hand, and a density from PyMC's own code, so that most tests compile nothing."""

from unittest.mock import patch

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.compile.mode import Mode

from pymc_hybrid.core.compat import set_group
from pymc_hybrid.model import build_problem

PYTHON = Mode(linker="py", optimizer="fast_compile")


def dataset(variables, chains=2, dims=None):
    """A group from arrays whose first axis runs over all draws."""
    arrays = {}
    for name, values in variables.items():
        values = np.asarray(values)
        axes = (dims or {}).get(name, [f"{name}_dim_{i}" for i in range(values.ndim - 1)])
        by_chain = values.reshape(chains, len(values) // chains, *values.shape[1:])
        arrays[name] = (("chain", "draw", *axes), by_chain)
    group = xr.Dataset(arrays)
    return group.assign_coords(chain=range(chains), draw=range(group.sizes["draw"]))


def from_groups(**groups):
    """An idata of the installed generation."""
    if pm.__version__.startswith("5."):
        import arviz as az

        idata = az.InferenceData()
    else:
        idata = xr.DataTree()
    for name, group in groups.items():
        set_group(idata, name, group)
    return idata


def fit_of(draws, chains=2, dims=None, **stats):
    groups = {"sample_stats": dataset(stats, chains)} if stats else {}
    return from_groups(posterior=dataset(draws, chains, dims), **groups)


def problem_of(idata, model, **options):
    options = {"allow_improper": True, "compile_kwargs": None, **options}
    return build_problem(idata, model, rng=np.random.default_rng(0), **options)


def unfolded_problem(idata, model, **options):
    """The problem before any folding of mirror modes, which has tests of its own."""
    with patch("pymc_hybrid.model.build.fold_mirror_modes", lambda problem, *_: problem):
        return problem_of(idata, model, **options)


def without_compiler():
    """A context for samplers that take far longer to compile than to run."""
    return pytensor.config.change_flags(mode="FAST_COMPILE")


@pytensor.config.change_flags(cxx="")  # Or the inner graph of an Op is compiled to C.
def scattered_fit(model, n_draws=12, spread=0.3):
    """Points around the model's start, and a fit that holds them with PyMC's own log density."""
    rng = np.random.default_rng(1)
    start = pm.initial_point.make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    start = pm.compile([], start, mode=PYTHON, random_seed=1)()
    outputs = [model.logp(), *model.replace_rvs_by_values(model.free_RVs)]
    evaluate = pm.compile(model.value_vars, outputs, mode=PYTHON, on_unused_input="ignore")
    points, rows = [], []
    for _ in range(n_draws):
        values = [
            (x + spread * rng.normal(size=x.shape) * (x.dtype.kind == "f")).astype(x.dtype)
            for x in start
        ]
        points.append(np.concatenate([value.ravel() for value in values]))
        rows.append(evaluate(*values))
    lp, *columns = map(np.array, zip(*rows, strict=True))
    draws = {rv.name: column for rv, column in zip(model.free_RVs, columns, strict=True)}
    return np.array(points, dtype=float), lp, fit_of(draws, lp=lp)
