"""A fitted model, and edited copies of it whose coordinates are among its own.

``pm.do`` edits much as ``rebuild`` does, but refuses a model with an initial value, as most ordered
ones have.
"""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort

from pymc_hybrid.core.chains import thin
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array, Correction, Density, Problem
from pymc_hybrid.model import build_problem
from pymc_hybrid.model.bambi_models import uncentred
from pymc_hybrid.model.build import resolve_model
from pymc_hybrid.model.density import build_density
from pymc_hybrid.model.draws import N_PROBES, SAMPLE_DIMS, as_fit, confirms, read_posterior
from pymc_hybrid.model.evaluation import any_by_row
from pymc_hybrid.model.evaluation.graphs import as_tensor, inner_graph, typed_like
from pymc_hybrid.model.graph_tools import altered, behind_data, is_a
from pymc_hybrid.model.layout import Block, lay_out, reader
from pymc_hybrid.model.model_graphs import ModelGraphs
from pymc_hybrid.model.priors import audit_priors
from pymc_hybrid.model.priors.context import quoted

# It is given a variable in terms of its edited parents.
Change = Callable[[Variable], Variable]
Element = tuple[str, int]  # A variable, and a position in it once it is flattened.

# Starting points are dealt into this many chains, as a sampler's would be.
N_CHAINS = 4
# Fewer starting points have no shape to go by.
MIN_STARTS = 40
# A region is asked about this many points or more, which decides whether compiling pays.
USUAL_POINTS = 50_000
# What is found in reading the fit, and holds for every model derived from it.
INHERITED_CODES = ("bambi-default-priors", "model-changed", "wishart-bartlett")


@dataclass(frozen=True)
class Edit:
    """Changes to a model, by the names of its variables."""

    priors: Mapping[str, Change] = field(default_factory=dict)  # Each gives a new distribution.
    # Each gives what the rest of the model sees. A free variable that it does not use is removed.
    values: Mapping[str, Change] = field(default_factory=dict)
    # Each gives the transform of a new distribution whose support has moved.
    transforms: Mapping[str, Callable[[Variable], Any]] = field(default_factory=dict)
    # Like `values`, but each may read, by name, its own variable and those of the earlier ties.
    ties: Mapping[str, Callable[[Mapping[str, Variable]], Variable]] = field(default_factory=dict)
    # Each replaces PyMC's term of the log density, given that, the model and what the name shows.
    terms: Mapping[str, Callable[..., Variable]] = field(default_factory=dict)

    def __or__(self, other: "Edit") -> "Edit":
        return Edit(**{name: {**own, **getattr(other, name)} for name, own in vars(self).items()})


NO_EDIT = Edit()


class _EditedModel(pm.Model):
    edit: Edit
    shown: Mapping[str, Variable]
    # A `logp` of the user's may read, from its closure, data that have been replaced.
    replaced: Mapping[Variable, Variable]
    # Each term, by its variable and whether it has a Jacobian. Deriving one takes long, and posing
    # a problem asks for it three times.
    derived: dict[tuple[Variable, bool], Variable]

    def logp(self, vars: Any = None, jacobian: bool = True, sum: bool = True) -> Any:
        chosen = [*self.basic_RVs, *self.potentials] if vars is None else vars
        keys = {v: (v, jacobian and self.rvs_to_transforms.get(v) is not None) for v in chosen}
        if missing := [v for v in chosen if keys[v] not in self.derived]:
            found = zip(missing, self._derive(missing, jacobian), strict=True)
            self.derived |= {keys[v]: term for v, term in found}
        terms = [self.derived[keys[v]] for v in chosen]
        return pt.sum([as_tensor(term).sum() for term in terms]) if sum else terms

    def _derive(self, chosen: list[Variable], jacobian: bool) -> list[Variable]:
        terms = super().logp(chosen, jacobian=jacobian, sum=False)
        for index, variable in enumerate(chosen):
            if change := self.edit.terms.get(variable.name):
                terms[index] = change(as_tensor(terms[index]), self, self.shown[variable.name])
        if read := set(ancestors(terms)) & self.replaced.keys():
            new = {old: self.replace_rvs_by_values([self.replaced[old]])[0] for old in read}
            terms = graph_replace(terms, new)
        return list(terms)


def rebuild(
    model: pm.Model, edit: Edit, without: Collection[str], setting: Variable | None
) -> _EditedModel:
    """Apply ``edit``, leave out the terms named in ``without``, and add ``setting`` as the last
    free variable. Whatever the edit does not reach is shared with ``model``.
    """
    names = {variable: name for name, variable in model.named_vars.items()}
    made, seen = _apply(edit, names, list(names))

    def remains(variable: Variable) -> bool:
        own, shown = made[variable], seen.get(variable, variable)
        is_used = own is shown or own in ancestors([shown]) or is_joint(variable.owner)
        return variable.name not in without and (is_used or variable.name in edit.terms)

    edited = _EditedModel(model=None, check_bounds=model.check_bounds)
    for dim, length in model.dim_lengths.items():
        edited.add_coord(dim, model.coords.get(dim), length=length)
    for rv in filter(remains, model.basic_RVs):
        if not all(remains(each) for each in rv.owner.outputs[: rv.index] if each in names):
            raise EvidenceError(
                f"The prior of '{rv.name}' cannot be parted from others that have its marginalised "
                "parent. Sample the model that pymc_extras.unmarginalize gives."
            )
        is_free, value = rv not in model.observed_RVs, model.rvs_to_values[rv]
        change = edit.transforms.get(rv.name)
        transform = change(made[rv]) if change else model.rvs_to_transforms[rv]
        _add_random(edited, made[rv], value, transform, is_free=is_free)
        edited.add_named_variable(made[rv], model.named_vars_to_dims.get(rv.name))
    for potential in filter(remains, model.potentials):
        edited.potentials.append(made[potential])
    if setting is not None:
        _add_random(edited, setting, setting.type(setting.name), None, is_free=True)
    edited.replaced = {v: seen[v] for v in names if v in seen and v.owner is None}
    edited.edit, edited.shown = edit, {name: seen.get(v, v) for v, name in names.items()}
    edited.derived = {}
    return edited


def _apply(
    edit: Edit, names: Mapping[Variable, str], outputs: list[Variable]
) -> tuple[dict[Variable, Variable], dict[Variable, Variable]]:
    """Each variable with its edited parents and prior, and what its children see if that is new."""
    made: dict[Variable, Variable] = {}
    seen: dict[Variable, Variable] = {}
    tied: dict[str, Variable] = {}

    def visit(original: Variable, variable: Variable) -> None:
        name = names.get(original, "")
        made[original] = variable = edit.priors[name](variable) if name in edit.priors else variable
        if name and variable is not original:
            variable.name = name
        if name in edit.values:
            variable = typed_like(as_tensor(edit.values[name](variable)), original)
        if name in edit.ties:
            tied[name] = variable
            variable = typed_like(edit.ties[name](tied), original)
        if variable is not original:
            seen[original] = variable

    for data in (variable for variable in names if variable.owner is None):
        visit(data, data)
    first = [[variable] for name in edit.ties for variable in names if names[variable] == name]
    for node in dict.fromkeys(node for each in (*first, outputs) for node in toposort(each)):
        new = node
        if any(source in seen for source in node.inputs):
            new = node.clone_with_new_inputs([seen.get(v, v) for v in node.inputs], strict=False)
        if is_joint(node) and any(names.get(v) in edit.values for v in node.outputs):
            # These variables are one another's parents inside the Op, so it is edited too.
            inner, op = inner_graph(node.op), copy.copy(node.op)
            pairs = zip(inner.outputs, node.outputs, strict=True)
            inside, _ = _apply(edit, {i: names[v] for i, v in pairs if v in names}, inner.outputs)
            OpFromGraph.__init__(op, inner.inputs, [inside.get(v, v) for v in inner.outputs])
            new = op.make_node(*new.inputs)
        for original, variable in zip(node.outputs, new.outputs, strict=True):
            visit(original, variable)
    return made, seen


def is_joint(node: Apply | None) -> bool:
    """Whether a node holds the variables that pymc-extras has summed a parent out of.

    They have one density between them, so one that is fixed keeps its coordinate and its prior.
    """
    return node is not None and is_a(node.op, "MarginalRV")


def _add_random(
    model: pm.Model, rv: Variable, value: Variable, transform: object, *, is_free: bool
) -> None:
    (model.free_RVs if is_free else model.observed_RVs).append(rv)
    model.create_value_var(rv, transform=transform, default_transform=None, value_var=value)
    if is_free:
        model.set_initval(rv, None)


def orphans(model: pm.Model, removed: Collection[str]) -> set[str]:
    """Name the free variables that reach the data only through the ``removed`` ones, those too."""
    return behind_data(model) - behind_data(model, {model.named_vars[name] for name in removed})


@dataclass(frozen=True, eq=False)
class Fit:
    """The user's model with the problem that its draws pose."""

    model: pm.Model
    problem: Problem
    backend: Any  # Bambi's, or None.
    options: dict[str, Any]  # For `build_problem`.

    @classmethod
    def read(
        cls,
        idata: Any,
        model: Any,
        rng: np.random.Generator,
        compile_kwargs: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> "Fit":
        options["compile_kwargs"] = compile_kwargs
        problem = build_problem(idata, model, rng=rng, **options)
        if not problem.names:
            raise EvidenceError(
                "The model has no free variable, so it has no prior to change. Use "
                "compute_log_evidence."
            )
        whole, backend = resolve_model(model, read_posterior(as_fit(idata)))
        return cls(whole, problem, backend, options)

    @property
    def draws(self) -> Array:
        return self.problem.draws.reshape(-1, len(self.problem.names))

    @cached_property
    def original(self) -> "Variant":
        return Variant(self, NO_EDIT, self.model, self.model.named_vars)

    @cached_property
    def terms(self) -> tuple[dict[str, Variable], dict[Variable, str]]:
        """PyMC's own terms with no Jacobian, and the name that each of their inputs stands for."""
        model = self.model
        values = {rv: rv.type() for rv in model.basic_RVs}
        bare = altered(model, rvs_to_values=values, rvs_to_transforms=dict.fromkeys(values))
        names = (each.name for each in (*model.basic_RVs, *model.potentials))
        terms = zip(names, bare.logp(sum=False), strict=True)
        inputs = {v: name for name, v in model.named_vars.items() if v.owner is None}
        return dict(terms), inputs | {value: rv.name for rv, value in values.items()}

    @cached_property
    def elements(self) -> dict[str, Element]:
        """The elements of the free variables, by names such as "beta[age]"."""
        named = ((block, block.entry_names(self.model)) for block in self.original.blocks)
        return {name: (block.name, i) for block, names in named for i, name in enumerate(names)}

    def graphs_of(self, model: pm.Model, terms: Sequence[Variable] | None = None) -> ModelGraphs:
        return ModelGraphs(model, self.options["compile_kwargs"] or {}, terms)

    def edit(
        self, edit: Edit, without: Collection[str] = (), setting: Variable | None = None
    ) -> "Variant":
        model = rebuild(self.model, edit, without, setting)
        return Variant(self, edit, model, model.shown)


@dataclass(frozen=True, eq=False)
class Variant:
    """A model derived from a fit's. Its points are (n, len(columns)) arrays."""

    fit: Fit
    edit: Edit
    model: pm.Model
    shown: Mapping[str, Variable]  # What each of the original's names now stands for.
    _readers: dict[str, Callable[[Array], Array]] = field(default_factory=dict, init=False)

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        return lay_out(self.model)

    @cached_property
    def columns(self) -> Array:
        """Which of the fit's coordinates this model has."""
        return self.columns_of([rv.name for rv in self.model.free_RVs])

    @property
    def left_out(self) -> set[str]:
        return {rv.name for rv in self.fit.model.free_RVs} - self.model.named_vars.keys()

    def columns_of(self, names: Collection[str]) -> Array:
        """The fit's coordinates that belong to these variables."""
        blocks = self.fit.original.blocks
        return np.r_[(np.arange(0), *(block.columns for block in blocks if block.name in names))]

    @cached_property
    def density(self) -> Density:
        """The log density, with no mirror modes folded."""
        return build_density(self.fit.graphs_of(self.model), self._probe)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """Each named variable as the user's posterior shows it."""
        return uncentred(self.fit.backend, self.shown)

    def changed(self, edit: Edit, setting: Variable | None = None) -> "Variant":
        """This model with a further edit. It has the same coordinates, and then any ``setting``."""
        return self.fit.edit(self.edit | edit, self.left_out, setting)

    def reader(self, variable: Variable) -> Callable[[Array], Array]:
        read = reader(self.model, self.blocks, [variable], USUAL_POINTS)
        read(self._probe)  # It is planned at points that are known to be valid.
        return lambda points: read(points)[0]

    def readers(self, names: Iterable[str]) -> dict[str, Callable[[Array], Array]]:
        for name in set(names := list(names)) - self._readers.keys():
            self._readers[name] = self.reader(self.variables[name])
        return {name: self._readers[name] for name in names}

    def corrections(self, rng: np.random.Generator) -> tuple[Correction, ...] | None:
        """The constants that its priors lack, or None if they cannot all be vouched for."""
        allow_improper = self.fit.options["allow_improper"]
        audit = audit_priors(self.model, allow_improper=allow_improper, rng=rng)
        known = self.fit.problem.findings
        is_doubtful = any(each.is_warning and each not in known for each in audit.findings)
        return None if is_doubtful else tuple(audit.corrections)

    def pose(self, starts: Array, rng: np.random.Generator) -> Problem:
        """This model's problem. ``starts`` need not follow its posterior."""
        problem = build_problem(
            self._as_posterior(starts) if len(self.columns) else None,
            self.model,
            rng=rng,
            draws_are_starts=True,
            **self.fit.options,
        )
        self._confirm(thin(problem.draws[0], N_PROBES))
        base = self.fit.problem
        inherited = [each for each in base.findings if each.code in INHERITED_CODES]
        # The data, and whatever constants the user's own terms lack, are those of the fit.
        provenance = replace(base.provenance, improper_priors=problem.provenance.improper_priors)
        return replace(problem, findings=(*problem.findings, *inherited), provenance=provenance)

    def _confirm(self, points: Array) -> None:
        """Each term must be the fitted model's, at the values that the edit gives its variables."""
        model, fitted, (terms, inputs) = self.model, self.fit.model, self.fit.terms
        changed = {*self.edit.priors, *self.edit.values, *self.edit.ties}
        nodes = {rv.owner for rv in model.basic_RVs if rv.name in changed}
        # PyMC's terms have no input for a Deterministic, as one of Bambi's group effects is.
        derived = {self.shown[v.name] for v in fitted.deterministics if v.name in changed}
        kept = [
            v
            for v in (*model.basic_RVs, *model.potentials)
            if v.owner not in nodes and derived.isdisjoint(ancestors([v]))
        ]
        if not kept:
            return
        shown = {v: self.shown[name] for v, name in inputs.items()}
        expected = graph_replace([terms[v.name] for v in kept], shown, strict=False)
        for index, variable in enumerate(kept):
            if change := self.edit.terms.get(variable.name):
                expected[index] = change(
                    as_tensor(expected[index]), model, self.shown[variable.name]
                )
        both = [*model.logp(kept, jacobian=False, sum=False), *expected]
        found = reader(model, self.blocks, [as_tensor(v).sum() for v in both])(points)
        for variable, own, meant in zip(kept, found, found[len(kept) :], strict=False):
            if not confirms(own, meant):
                raise EvidenceError(
                    f"The density of '{variable.name}' does not follow the change to "
                    f"{quoted(sorted(changed))}, so it reads that in a way that its graph does not "
                    "show. Write the changed model, sample it, and use compute_log_evidence."
                )

    @cached_property
    def _probe(self) -> Array:
        return self.fit.draws[[0, -1]][:, self.columns]

    @np.errstate(all="ignore")
    def _as_posterior(self, starts: Array) -> xr.Dataset:
        model = self.model
        is_usable = np.isfinite(self.density(starts, gradient=False)[0])
        blocks = self.blocks
        arrays = {v.name: b.take(starts) for v, b in zip(model.value_vars, blocks, strict=True)}
        values = reader(model, blocks, model.free_RVs)(starts)
        arrays |= {block.name: each for block, each in zip(blocks, values, strict=True)}
        for array in arrays.values():  # Far out, a value overflows before its density does.
            is_usable &= ~any_by_row(~np.isfinite(array))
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
