"""The variables that a region looks at, and their prior alone."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.editing.names import unknown_name
from pymc_hybrid.model.editing.variants import MIN_STARTS, Variant
from pymc_hybrid.model.evaluation.graphs import as_tensor
from pymc_hybrid.model.graph_tools import free_ancestors
from pymc_hybrid.model.priors.context import Context, PriorMass
from pymc_hybrid.model.priors.joint_prior import JointPrior
from pymc_hybrid.model.priors.probe import python_only
from pymc_hybrid.model.priors.simulation import counted_probability

logger = logging.getLogger(__name__)


class Values(Mapping[str, Array]):
    """A model's variables at some points. It notes which are asked for, and computes only those."""

    def __init__(self, variant: Variant, points: Array) -> None:
        self._variant, self._points = variant, points
        model = variant.fit.model
        self._names = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
        self.used: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._names:
            raise unknown_name("where", str(name), "a free variable or a Deterministic", self)
        if name not in self.used:
            self.used[name] = self._variant.readers([name])[name](self._points)
        return self.used[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def marginal_prior(variant: Variant, names: Sequence[str]) -> Variant:
    """The model of these variables and their ancestors, with no data."""
    fit = variant.fit
    data = {rv.name: partial(_data, fit.model.rvs_to_values[rv]) for rv in fit.model.observed_RVs}
    edit = replace(variant.edit, values={**variant.edit.values, **data})
    whole = fit.edit(edit)
    model = whole.model
    # A tie changes the prior of all that is above it, as a constraint does.
    tied = [model[name] for name in edit.ties]
    kept = free_ancestors(model, [*tied, *(whole.variables[name] for name in names)])
    # The audit has told the constraints, which are part of the prior, from the likelihood's terms.
    unknown = dict(fit.problem.provenance.unknown_constants)
    constraints = {
        each.name: free_ancestors(model, [each])
        for each in model.potentials
        if f"Potential '{each.name}'" not in unknown
    }
    while joined := [
        name for name, above in constraints.items() if name not in kept and above & kept
    ]:
        kept = kept.union(joined, *(constraints[name] for name in joined))
    if improper := sorted(kept.intersection(fit.problem.provenance.improper_priors)):
        raise EvidenceError(
            f"The restriction depends on '{improper[0]}', whose prior is improper, so it has no "
            "share of the prior's mass. Give that variable a proper prior."
        )
    return fit.edit(edit, without=fit.model.named_vars.keys() - kept)


def _data(values: Variable, rv: Variable) -> Variable:
    return as_tensor(values).astype(rv.dtype)


@contextmanager
def _drawing(model: pm.Model, rng: np.random.Generator) -> Iterator[JointPrior]:
    """Give up, and log the cause, if the prior cannot be drawn from: callers have another way."""
    with python_only():
        prior = JointPrior(Context(model, rng), model.free_RVs)
        try:
            yield prior
        except Exception:  # A user's own distribution can raise anything.
            logger.info("The prior could not be drawn from.", exc_info=True)


def counted_mass(
    prior: Variant, contains: Callable[[Array], Array], rng: np.random.Generator
) -> PriorMass | None:
    """A region's mass from a symmetry or by counting draws, if either serves."""
    if not prior.model.potentials and not prior.edit.ties:
        with _drawing(prior.model, rng) as joint:
            return counted_probability(joint, lambda x: contains(joint.to_points(x).astype(float)))
    return None


def rough_draws(variant: Variant, names: Sequence[str], rng: np.random.Generator) -> Array:
    """The fit's draws, with these variables and their ancestors drawn from ``variant``'s prior.

    Constraints are ignored. Where the prior cannot be drawn from, the fit's draws stay as they are.
    """
    points = variant.fit.draws.copy()
    try:
        prior = marginal_prior(variant, names)
    except EvidenceError:  # It is improper.
        return points
    with _drawing(prior.model, rng) as joint:
        found = joint.to_points(joint.draw())
        if len(found := found[np.isfinite(found).all(axis=1)]) >= MIN_STARTS:
            points[:, prior.columns] = np.resize(found, (len(points), found.shape[1]))
    return points
