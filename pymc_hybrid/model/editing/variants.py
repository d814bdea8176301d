"""A fitted model, and models derived from it whose coordinates are among its own."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array, Correction, Density, Problem
from pymc_hybrid.model import bambi_models, build_problem
from pymc_hybrid.model.density import build_density
from pymc_hybrid.model.draws import SAMPLE_DIMS
from pymc_hybrid.model.editing.formulas import uncentring_shifts
from pymc_hybrid.model.editing.rebuild import Edit, Edited, rebuild
from pymc_hybrid.model.editing.values import Reader
from pymc_hybrid.model.model_graphs import ModelGraphs
from pymc_hybrid.model.priors import audit_priors

# Starting points are dealt into this many chains, as a sampler's would be.
N_CHAINS = 4
# Fewer starting points have no shape to go by.
MIN_STARTS = 40
# What is found in reading the fit, and holds for every model derived from it.
INHERITED_CODES = ("bambi-default-priors", "model-changed")


@dataclass(frozen=True, eq=False)
class Fit:
    """The user's model with the problem that its draws pose."""

    model: pm.Model
    problem: Problem
    backend: Any  # Bambi's, or None.
    options: dict[str, Any]  # For `build_problem`.

    @classmethod
    def read(cls, idata: Any, model: Any, rng: np.random.Generator, **options: Any) -> "Fit":
        problem = build_problem(idata, model, compile_kwargs=None, rng=rng, **options)
        if not problem.names:
            raise EvidenceError(
                "The model has no free variable, so it has no prior to change. Use "
                "compute_log_evidence."
            )
        backend = bambi_models.backend_of(model) if bambi_models.is_bambi_model(model) else None
        whole = pm.modelcontext(backend.model if backend else model).root
        return cls(whole, problem, backend, options)

    @property
    def draws(self) -> Array:
        return self.problem.draws.reshape(-1, len(self.problem.names))

    @cached_property
    def original(self) -> "Variant":
        return Variant(self, Edit(), Edited(self.model, self.model.named_vars))

    def edit(self, edit: Edit, *, without: Collection[str] = ()) -> "Variant":
        return Variant(self, edit, rebuild(self.model, edit, without=without))


@dataclass(frozen=True, eq=False)
class Variant:
    """A model derived from a fit's. Its points are (n, len(columns)) arrays."""

    fit: Fit
    edit: Edit
    edited: Edited
    _readers: dict[str, Reader] = field(default_factory=dict, init=False)

    @cached_property
    def graphs(self) -> ModelGraphs:
        return ModelGraphs(self.edited.model, {})

    @cached_property
    def columns(self) -> Array:
        """Which of the fit's coordinates this model has."""
        return self.columns_of([rv.name for rv in self.edited.model.free_RVs])

    def columns_of(self, names: Collection[str]) -> Array:
        """The fit's coordinates that belong to these variables."""
        blocks = self.fit.original.graphs.blocks
        return np.r_[(np.arange(0), *(block.columns for block in blocks if block.name in names))]

    @cached_property
    def density(self) -> Density:
        """The log density, with no mirror modes folded."""
        return build_density(self.graphs, self._probe)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """Each named variable as the user's posterior shows it."""
        variables = dict(self.edited.variables)
        for name, shift in uncentring_shifts(self.fit.backend, variables).items():
            variables[name] = variables[name] - shift
        return variables

    def reader(self, variable: Variable) -> Reader:
        return Reader(variable, self.edited.model, self.graphs.blocks, self._probe)

    def readers(self, names: Iterable[str]) -> dict[str, Callable[[Array], Array]]:
        for name in set(names := list(names)) - self._readers.keys():
            self._readers[name] = self.reader(self.variables[name])
        return {name: self._readers[name] for name in names}

    def corrections(self, rng: np.random.Generator) -> tuple[Correction, ...] | None:
        """The constants that its priors lack, or None if they cannot all be vouched for."""
        allow_improper = self.fit.options["allow_improper"]
        audit = audit_priors(self.edited.model, allow_improper=allow_improper, rng=rng)
        known = self.fit.problem.findings
        is_doubtful = any(each.is_warning and each not in known for each in audit.findings)
        return None if is_doubtful else tuple(audit.corrections)

    def pose(self, starts: Array, rng: np.random.Generator) -> Problem:
        """This model's problem. ``starts`` need not follow its posterior."""
        problem = build_problem(
            self._as_posterior(starts) if len(self.columns) else None,
            self.edited.model,
            compile_kwargs=None,
            rng=rng,
            draws_are_starts=True,
            **self.fit.options,
        )
        base = self.fit.problem
        inherited = [each for each in base.findings if each.code in INHERITED_CODES]
        # The data, and whatever constants the user's own terms lack, are those of the fit.
        provenance = replace(base.provenance, improper_priors=problem.provenance.improper_priors)
        return replace(problem, findings=(*problem.findings, *inherited), provenance=provenance)

    @cached_property
    def _probe(self) -> Array:
        return self.fit.draws[[0, -1]][:, self.columns]

    @np.errstate(all="ignore")
    def _as_posterior(self, starts: Array) -> xr.Dataset:
        model = self.edited.model
        is_usable = np.isfinite(self.density(starts, gradient=False)[0])
        arrays: dict[str, Array] = {}
        for rv, block in zip(model.free_RVs, self.graphs.blocks, strict=True):
            arrays[model.rvs_to_values[rv].name] = given = block.take(starts)
            if transform := self.graphs.transforms.get(block.name):
                arrays[block.name] = transform.backward(given, arrays)
        for array in arrays.values():  # Far out, a value overflows before its density does.
            is_usable &= np.isfinite(array).all(axis=tuple(range(1, array.ndim)))
        if len(rows := np.flatnonzero(is_usable)) < MIN_STARTS:
            raise EvidenceError(
                "The changed model has no finite density at the draws, or near them: a value rules "
                "the data out, or makes a parameter invalid. Choose another value, or sample the "
                "changed model and use compute_log_evidence."
            )
        runs = rows[: len(rows) // N_CHAINS * N_CHAINS].reshape(N_CHAINS, -1)
        return xr.Dataset(
            {
                name: ((*SAMPLE_DIMS, *(f"{name}_dim_{i}" for i in range(x.ndim - 1))), x[runs])
                for name, x in arrays.items()
            }
        )
