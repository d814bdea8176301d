"""From a model and its fit to the integral that gives the evidence."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_hybrid.core.chains import check_size, thin
from pymc_hybrid.core.effort import Effort
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.finding import Finding
from pymc_hybrid.core.fingerprint import (
    fingerprint_data,
    fingerprint_draws,
    fingerprint_order,
    summarise_data,
)
from pymc_hybrid.core.problem import Array, Problem, Provenance
from pymc_hybrid.model import bambi_models
from pymc_hybrid.model.consistency import (
    CHECKED_DRAWS,
    Agreement,
    check_model_is_fitted_one,
    compare_stored_density,
    naming_mismatched_data,
    observed_values,
)
from pymc_hybrid.model.density import build_density
from pymc_hybrid.model.draws import (
    as_fit,
    check_present,
    divergent_share,
    finite_log_density,
    read_beside,
    read_points,
    read_posterior,
    sampler_steps,
)
from pymc_hybrid.model.evaluation import COMPILED
from pymc_hybrid.model.evaluation.graphs import depends_on_back_end
from pymc_hybrid.model.graph_tools import altered, behind_data, free_ancestors, split_transform
from pymc_hybrid.model.guide import ModelGuide
from pymc_hybrid.model.layout import Block
from pymc_hybrid.model.model_graphs import ModelGraphs
from pymc_hybrid.model.priors import audit_priors
from pymc_hybrid.model.priors.context import Report
from pymc_hybrid.model.structure.reader import structure_reader
from pymc_hybrid.model.stuck_chains import find_stuck, note_of_stuck
from pymc_hybrid.model.symmetry import Workers, fold_mirror_modes

# float32 has seven digits, so from a log density of this size its rounding can reach 0.01.
FLOAT32_LIMIT = 1e5


def build_problem(
    idata: Any,
    model: Any,
    *,
    allow_improper: bool,
    compile_kwargs: Mapping[str, Any] | None,
    rng: np.random.Generator,
    draws_are_starts: bool = False,
    workers: Workers = nullcontext,
    max_evaluations: int | None = None,
) -> Problem:
    """The integral whose log is the evidence of ``model``, with the draws of ``idata``.

    ``model`` is a PyMC model, a Bambi model, or None for the model in context. With no free
    variable it needs no ``idata``, and its problem has one draw of no coordinates.
    """
    if not isinstance(compile_kwargs, Mapping | None):
        raise EvidenceError("compile_kwargs must be a dict of options for pm.compile, or None.")
    idata = as_fit(idata)
    posterior, notes = read_posterior(idata), []
    if bambi_models.made_by_bambi(posterior) and not bambi_models.is_bambi_model(model):
        raise EvidenceError(
            "These draws were made by Bambi, which alters them after sampling. Pass the Bambi "
            "model itself as model=, not the PyMC model beneath it."
        )
    model, backend = resolve_model(model, posterior)
    if backend:
        notes = bambi_models.prior_notes(backend.spec)
        posterior = bambi_models.restore_free_variables(posterior, backend)
    if not model.basic_RVs and not model.potentials:
        raise EvidenceError("The model is empty. Pass one with observed variables.")
    if not model.free_RVs:  # No draws are needed, and any that were given are another model's.
        posterior = read_posterior(idata := as_fit(None))
    with naming_mismatched_data(model):
        audit = audit_priors(model, allow_improper=allow_improper, rng=rng, posterior=posterior)
        audit.findings += notes
        posed, blocks = _pose(idata, posterior, model, audit, compile_kwargs, rng, draws_are_starts)
        return fold_mirror_modes(posed, model, blocks, rng, workers, max_evaluations)


def _pose(
    idata: Any,
    posterior: xr.Dataset,
    model: pm.Model,
    audit: Report,
    compile_kwargs: Mapping[str, Any] | None,
    rng: np.random.Generator,
    draws_are_starts: bool,
) -> tuple[Problem, tuple[Block, ...]]:
    """The problem before any folding, and where its variables are."""
    check_present(posterior, model)
    graphs = ModelGraphs(model, compile_kwargs or {})
    n_chains, per_chain = posterior.sizes["chain"], posterior.sizes["draw"]
    check_size(n_chains * per_chain, graphs.dimension)

    points = read_points(idata, posterior, model, graphs)
    density = build_density(graphs, points.position)
    rows = thin(np.arange(len(points.position)), CHECKED_DRAWS)
    found = finite_log_density(density, points.position, rows, graphs, per_chain)
    names = tuple(name for block in graphs.blocks for name in block.coordinate_names(model))
    owners = [block for block in graphs.blocks for _ in range(block.size)]
    steps = {rv.name: split_transform(model.rvs_to_transforms[rv]) for rv in model.free_RVs}
    discrete = np.array([block.discrete for block in owners], dtype=bool)
    sample_stats = read_beside(idata, "sample_stats", posterior)
    observed = observed_values(model)

    draws = points.position
    draws[:, discrete] += rng.uniform(-0.5, 0.5, (len(draws), discrete.sum()))
    problem = Problem(
        density=density,
        draws=draws.reshape(n_chains, per_chain, graphs.dimension),
        bounds=points.bounds,
        discrete=discrete,
        names=names,
        transforms=tuple(", ".join(str(s.name) for s in steps[block.name]) for block in owners),
        log_likelihood=graphs.log_likelihood,
        structure=structure_reader(model, graphs, draws),
        divergent_share=divergent_share(sample_stats),
        effort=Effort((density.value.plan or COMPILED).seconds, sampler_steps(sample_stats)),
        draws_are_starts=draws_are_starts,
        guide=ModelGuide(model, graphs, draws[0]),
        corrections=tuple(audit.corrections),
        findings=(*audit.findings, *points.warnings, *_float32_warnings(model, found)),
        provenance=Provenance(
            data_fingerprint=fingerprint_data(observed.values()),
            draws_fingerprint=fingerprint_draws(idata, bambi_models.stored_names(model)),
            improper_priors=tuple(audit.improper),
            data_orders=fingerprint_order(observed),
            unknown_constants=tuple(audit.unknown_constants.items()),
            data_summary=summarise_data(observed.values()),
        ),
    )
    if names and not draws_are_starts:
        if stuck := find_stuck(problem):
            audit.findings.append(note_of_stuck(stuck))
            rest = posterior.isel(chain=np.setdiff1d(range(n_chains), stuck))
            return _pose(idata, rest, model, audit, compile_kwargs, rng, False)
        is_open = not compile_kwargs and depends_on_back_end(graphs.terms)
        stored = problem, sample_stats, points.single_precision
        if is_open and compare_stored_density(*stored)[0] is Agreement.REFUTED:
            # The draws follow the density as PyMC's default back end has it.
            return _pose(idata, posterior, model, audit, {"mode": None}, rng, False)
        doubts = check_model_is_fitted_one(
            problem, model, idata, sample_stats, points.single_precision, rng
        )
        problem = replace(problem, findings=(*problem.findings, *doubts))
    return problem, graphs.blocks


def resolve_model(model: Any, posterior: xr.Dataset) -> tuple[pm.Model, Any]:
    """The PyMC model as it was fitted, and Bambi's back end if it is Bambi's."""
    backend = bambi_models.backend_of(model) if bambi_models.is_bambi_model(model) else None
    model = backend.model if backend else model
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
    if not hasattr(model, "free_RVs"):
        found = "There is no model" if model is None else f"A {type(model).__name__} is no model"
        raise EvidenceError(
            f"{found}. Call this inside 'with model:', or pass a PyMC or Bambi model as model=."
        )
    return _as_fitted(model.root, posterior), backend


def _as_fitted(model: pm.Model, posterior: xr.Dataset) -> pm.Model:
    """The model without the variables that were added for prediction, which integrate to one."""
    # Predicting on PyMC 5.28 adds repeats to `observed_RVs`, which breaks the model's logp.
    observed = [rv for rv in dict.fromkeys(model.observed_RVs) if rv in model.rvs_to_values]
    sampled = [rv for rv in model.free_RVs if rv.name in posterior]
    kept = (behind := behind_data(model)) | free_ancestors(model, sampled)
    free = [rv for rv in model.free_RVs if rv.name in kept or not behind]
    if (free, observed) == (model.free_RVs, model.observed_RVs):
        return model
    derived = [each for each in model.deterministics if free_ancestors(model, [each]) <= kept]
    return altered(model, free_RVs=free, observed_RVs=observed, deterministics=derived)


def _float32_warnings(model: pm.Model, log_density: Array) -> list[Finding]:
    single = any(value.dtype == "float32" for value in model.value_vars)
    if not single or np.abs(log_density).max() < FLOAT32_LIMIT:
        return []
    return [
        Finding.warning(
            "single-precision",
            f"The model is in float32, too coarse for a log density of {log_density.mean():.3g}: "
            "rounding may shift the evidence by 0.01 or more. Build the model with "
            "floatX='float64'.",
        )
    ]
