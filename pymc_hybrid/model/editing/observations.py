"""A model of the first n observations, and its likelihood for every n at once."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.replace import graph_replace

from pymc_hybrid.core.chains import thin
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.numerics import BATCH_ELEMENTS, evenly, in_batches
from pymc_hybrid.core.problem import Array, Problem
from pymc_hybrid.model.consistency import observed_values
from pymc_hybrid.model.density import build_density
from pymc_hybrid.model.draws import N_PROBES, confirms
from pymc_hybrid.model.editing.variants import USUAL_POINTS, Edit, Fit, Variant
from pymc_hybrid.model.evaluation import Function
from pymc_hybrid.model.evaluation.graphs import as_tensor, stabilise, typed_like
from pymc_hybrid.model.layout import reader, take
from pymc_hybrid.model.structure.reader import structure_reader

# The data are changed after so many of the observations, to see that no earlier term follows.
N_TRIED_CUTS = 3

_REMEDY = "Fit each shorter data set, and use compute_log_evidence."


def count_observations(fit: Fit) -> int:
    """Refuse a likelihood that is no product over the first axis of the observed variables."""
    model, data = fit.model, observed_values(fit.model)
    unknown = dict(fit.problem.provenance.unknown_constants)
    lengths = {name: np.shape(values)[:1] for name, values in data.items()}

    def refusal(cause: str, remedy: str = _REMEDY) -> EvidenceError:
        return EvidenceError(f"The likelihood does not factor over observations: {cause}. {remedy}")

    for name in (each.name for each in model.potentials if f"Potential '{each.name}'" in unknown):
        raise refusal(f"the Potential '{name}' is a part of it", "Write it as a CustomDist.")
    for name in data:
        if name.removesuffix("_observed") + "_unobserved" in model.named_vars:
            raise refusal(f"some rows of '{name}' are imputed", "Drop those rows, and fit again.")
    if len({*lengths.values()}) != 1 or not all(lengths.values()):
        raise refusal(
            f"the first axes of the observed variables are {lengths}",
            "Put the observations in one array, in the order in which they came.",
        )
    ((n_observations,),), probes = {*lengths.values()}, thin(fit.draws, N_PROBES)
    terms, inputs = fit.terms

    def evaluated(values: dict[str, Array]) -> dict[str, Array]:
        """PyMC's own terms at the draws, for other observed values."""
        new = {v: model[name] for v, name in inputs.items() if model[name] is not v}
        new |= {
            v: typed_like(pt.constant(values[n], dtype=v.dtype), v)
            for v, n in inputs.items()
            if n in values
        }
        found = map(as_tensor, graph_replace(list(terms.values()), new, strict=False))
        return dict(zip(terms, reader(model, fit.original.blocks, [*found])(probes), strict=True))

    own = evaluated(data)
    for name in (name for name in data if own[name].shape[1:2] != (n_observations,)):
        raise refusal(f"'{name}' has one joint density along its first axis")
    for cut in 1 + evenly(n_observations - 1, N_TRIED_CUTS):
        rows = np.minimum(range(n_observations), cut - 1)
        other = evaluated({name: np.asarray(values)[rows] for name, values in data.items()})
        for name in terms:
            kept = np.s_[:, :cut] if name in data else np.s_[:]
            if not confirms(own[name][kept], other[name][kept]):
                raise refusal(f"the density of '{name}' reads later observations")
    return n_observations


def shortened(variant: Variant, n_kept: int, n_all: int) -> Variant:
    """The same coordinates, with the terms of the first observations alone."""
    return variant.changed(_first(variant.fit, np.arange(n_all) < n_kept))


def at_any_look(variant: Variant, problem: Problem, draws: Array, n_all: int) -> Problem:
    """The variant's problem with one more coordinate, the number of observations."""
    look = pm.Flat.dist().astype("float64")
    look.name = "__look__"
    model = variant.changed(_first(variant.fit, np.arange(n_all) < look), look).model
    graphs = variant.fit.graphs_of(model)
    return Problem(
        density=build_density(graphs, draws),
        draws=draws[None],
        bounds=np.vstack([problem.bounds, [-np.inf, np.inf]]),
        discrete=np.r_[problem.discrete, False],
        names=(*problem.names, look.name),
        transforms=(*problem.transforms, ""),
        structure=structure_reader(model, graphs, draws),
    )


def _first(fit: Fit, is_kept: Any) -> Edit:
    def masked(term: Variable, model: pm.Model, shown: Variable) -> Variable:
        (mask,) = model.replace_rvs_by_values([pt.as_tensor(is_kept)])
        return pt.where(pt.shape_padright(mask, term.ndim - 1), term, 0)

    return Edit(terms={rv.name: masked for rv in fit.model.observed_RVs})


def running_likelihood(variant: Variant) -> Callable[[Array, Array], Array]:
    """A function from (n, d) points and some looks to the (n, look) log likelihoods."""
    model, blocks = variant.model, variant.blocks
    terms = map(as_tensor, model.logp(model.observed_RVs, sum=False))
    by_row = sum(term.astype("float64").sum(axis=tuple(range(1, term.ndim))) for term in terms)
    shapes = {v: b.value_shape for v, b in zip(model.value_vars, blocks, strict=True)}
    function = Function.of(shapes, [by_row], stabilise)
    function.n_points = USUAL_POINTS

    def at(looks: Array, points: Array) -> Array:
        found = function(*take(blocks, points))[0].cumsum(axis=1)[:, looks - 1]
        return np.where(np.isfinite(found), found, -np.inf)

    size = max(BATCH_ELEMENTS // function.shapes[0][0], 1)
    at(np.ones(1, int), variant.fit.draws[[0, -1]][:, variant.columns])  # Planned at valid points.
    return lambda points, looks: in_batches(partial(at, looks), points, size)
