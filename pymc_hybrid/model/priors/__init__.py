"""Normalise the priors, in one pass over the variables: refuse, correct, flag or note each."""

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.model.graph_tools import op_name
from pymc_hybrid.model.priors.constants import audit_constants, audit_filter, has_forecasts
from pymc_hybrid.model.priors.context import Context, Report
from pymc_hybrid.model.priors.distributions import Distribution
from pymc_hybrid.model.priors.mass import audit_support
from pymc_hybrid.model.priors.measurement import audit_total_mass
from pymc_hybrid.model.priors.potentials import audit_potentials
from pymc_hybrid.model.priors.probe import python_only


def audit_priors(
    model: pm.Model,
    *,
    allow_improper: bool,
    rng: np.random.Generator,
    posterior: xr.Dataset | None = None,
) -> Report:
    """Find what it takes for each prior to integrate to one on the support that was sampled.

    A mass that may vary with other variables is also tried at their draws in ``posterior``.
    Raises EvidenceError where the model has no evidence, or not one that its draws can give.
    """
    free = set(model.free_RVs)
    context, report = Context(model, rng, posterior), Report()
    with python_only():
        for rv, distribution in context.distributions.items():
            if distribution.is_a("PartialObservedRV") and rv not in free:
                continue  # Its free half stands for both.
            if rv not in free or distribution.is_a("PartialObservedRV"):
                report.observed.add(rv.name)
            _refuse_unusable(rv.name, distribution, is_free=rv in free)
            if flat := next((part for part in distribution.walk() if part.is_flat), None):
                where = "" if flat is distribution else f" inside {distribution.family}"
                report.improper[rv.name] = flat.family + where
            audit_constants(context, rv, report)
            if rv in free and not distribution.is_discrete:
                audit_support(context, rv, report)
            if has_forecasts(model, rv):
                audit_filter(context, rv, report)
            elif not flat:
                audit_total_mass(context, rv, report)
        _report_improper(report, allow_improper)
        audit_potentials(context, report)
    _note_imputed_predictors(model, report)
    _flag_bartlett(model, report)
    return report


def _refuse_unusable(name: str, distribution: Distribution, *, is_free: bool) -> None:
    parts = list(distribution.walk())
    if any(part.is_a("MinibatchRandomVariable") for part in parts):
        raise EvidenceError(
            f"'{name}' has a `total_size`, which raises its density to a power, so the result "
            "would be the evidence of no data set. Build the model on the full data, without it."
        )
    if any(part.is_a("SimulatorRV") for part in parts):
        raise EvidenceError(
            f"'{name}' is a pm.Simulator, which has a random stand-in for a likelihood, so there "
            "is no density to integrate. Write the likelihood out, or compare models by simulation."
        )
    if is_free and not distribution.is_discrete and any(part.has_atoms for part in parts):
        raise EvidenceError(
            f"The {distribution.family} prior of '{name}' puts mass on single values, which an "
            "integral of its density misses. Sample a continuous variable and clip it in a "
            "pm.Deterministic, or switch the special value on with a pm.Bernoulli indicator."
        )


def _report_improper(report: Report, allow_improper: bool) -> None:
    if not report.improper:
        return
    listed = ", ".join(f"'{name}' ({cause})" for name, cause in report.improper.items())
    if not allow_improper:
        raise EvidenceError(
            f"The prior is improper for {listed}. It has no total mass to divide by, so the "
            "evidence is defined only up to an arbitrary factor. Use proper priors, or pass "
            "allow_improper=True to compare models that share these."
        )
    report.note(
        "improper-prior",
        f"The prior is improper for {listed}, so this number means nothing alone: only ratios "
        "between models that share that prior do.",
    )


def _note_imputed_predictors(model: pm.Model, report: Report) -> None:
    """PyMC splits a variable with missing values in two, which are named after it."""
    for rv in model.observed_RVs:
        name = rv.name.removesuffix("_observed")
        outcomes = [each for each in model.observed_RVs if each.owner is not rv.owner]
        if f"{name}_unobserved" in model.named_vars and rv in ancestors(outcomes):
            report.note(
                "imputed-predictor",
                f"The predictor '{name}' is imputed, so its values count as data, and a model "
                "without it cannot be compared with this one. To test its effect, fix its "
                "coefficient with restrict(idata, fixed=...), which keeps it in both.",
            )


def _flag_bartlett(model: pm.Model, report: Report) -> None:
    """PyMC 5's WishartBartlett leaves a Deterministic, and two variables named after it."""
    for matrix in model.deterministics:
        pieces = [model.named_vars.get(f"{matrix.name}_{suffix}") for suffix in "cz"]
        # It fills a single-precision matrix, which tells it from a hand-written decomposition.
        if all(piece in model.free_RVs for piece in pieces) and any(
            op_name(node.owner) == "AdvancedIncSubtensor" and node.dtype == "float32"
            for node in ancestors([matrix], blockers=pieces)
        ):
            report.warn(
                "wishart-bartlett",
                f"PyMC 5's WishartBartlett gives '{matrix.name}' another distribution than the "
                "Wishart that was asked for, and this is the evidence under that one. Use "
                "pm.LKJCholeskyCov, or pm.Wishart on PyMC 6.",
            )
