"""What follows from the measured mass of a density that is not known to be normalised."""

import math
from contextlib import suppress

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_hybrid.model.evaluation.constants import evaluate_constant
from pymc_hybrid.model.priors.conditional import Conditional, ParentValues
from pymc_hybrid.model.priors.context import Context
from pymc_hybrid.model.priors.distributions import Author, Distribution
from pymc_hybrid.model.priors.mass import IncomputableError, Mass, NotConstantError, name_cause
from pymc_hybrid.model.priors.measurement import TOLERANCE, Measure, total_mass
from pymc_hybrid.model.priors.potentials import formula_of
from pymc_hybrid.model.priors.report import Report
from pymc_hybrid.model.priors.steps import split_transform

# A mass that is one only within a larger error than this passes that error on to the evidence.
_NEGLIGIBLE_MCSE = 0.002
# Entries times values of the parents at which a mass is measured: about a second's work.
_BUDGET = 2000
# Importance sampling costs about as much as the quadrature of this many entries.
_COST_OF_SAMPLING = 500

_REMEDY = "Write it with PyMC's own families, or give its density as pm.CustomDist(logp=...)."


def audit_total_mass(context: Context, rv: Variable, report: Report) -> None:
    """Measure the mass of a variable's density, free or observed, unless it is known to be one."""
    distribution = context.distributions[rv].before_imputation
    doubtful = [part for part in distribution.walk() if not part.is_verified]
    if not doubtful:
        return
    is_free = rv in context.model.free_RVs
    third_party = next((part for part in doubtful if part.author is Author.THIRD_PARTY), None)
    subject = f"The {(third_party or doubtful[0]).family} density of '{rv.name}'"
    mass: Mass | Exception
    try:
        mass = _constant_mass(context, rv, distribution)
    except Exception as error:  # The graph holds the user's code, which can raise anything.
        mass = error
    is_normalised = isinstance(mass, Mass) and _agree(mass, Mass(0.0))

    # A truncated or censored density is normalised by definition, whoever wrote the one inside it.
    is_truncated = distribution.is_a("TruncatedRV")
    is_cut = is_truncated or distribution.is_a("CensoredRV")
    is_faulty = isinstance(mass, Mass | NotConstantError) and not is_normalised
    is_vouched_for = distribution.is_users or (third_party and not is_free)
    # A constant mends a density only if it multiplies the whole of it.
    is_mendable = not distribution.is_users and (
        is_truncated or (doubtful == [distribution] and not is_cut)
    )
    if is_vouched_for and not (is_cut and is_faulty):
        _note_author(context, rv, subject, report, is_normalised=is_normalised)
    elif isinstance(mass, Mass) and is_normalised:
        if mass.mcse > _NEGLIGIBLE_MCSE:
            report.correct(rv.name, 0.0, f"{subject} integrates to about one", mass.mcse)
        if third_party:
            report.note(
                "third-party-prior",
                f"{subject} is not one of PyMC's. Its mass was measured as one.",
            )
    elif isinstance(mass, Mass) and is_mendable:
        cause = f"{subject} integrates to {np.exp(mass.log_value):.4g}"
        report.correct(rv.name, -mass.log_value, cause, mass.mcse)
    elif is_faulty:
        report.warn(
            "unnormalised-density",
            f"{subject} does not integrate to one, and no one constant that mends it was found, so "
            f"the draws and the evidence are not those of the model as written. {_REMEDY}",
        )
    elif isinstance(mass, Exception):
        report.warn(
            "unverified-density",
            f"{subject} is not known to integrate to one, and its mass could not be measured "
            f"({name_cause(mass)}). {_REMEDY}",
        )


def _note_author(
    context: Context, rv: Variable, subject: str, report: Report, *, is_normalised: bool
) -> None:
    name, verdict = rv.name, "Its mass was measured as one."
    if not is_normalised:
        verdict = "Whatever it leaves out, the log evidence lacks too."
        formula = ""
        with suppress(Exception):  # A fault in the user's code is raised when it is next run.
            formula = formula_of(context.model, pm.logp(rv, rv.type(), warn_rvs=False))
        report.unknown_constants[f"density of '{name}'"] = formula
    if context.distributions[rv].is_users:
        report.note(
            "custom-density",
            f"The density of '{name}' is a CustomDist's `logp`, so its constant is yours. "
            f"{verdict}",
        )
    else:
        report.note(
            "third-party-likelihood",
            f"{subject} is not one of PyMC's, so its constant is as its author wrote it. {verdict}",
        )


def _constant_mass(context: Context, rv: Variable, distribution: Distribution) -> Mass:
    """The mass, if it is one where the parents are likely to be, or else the same everywhere."""
    model, steps, seen = context.model, [], None
    if distribution is context.distributions[rv]:
        steps = split_transform(model.rvs_to_transforms[rv])
        if rv in model.observed_RVs:
            seen = np.array([evaluate_constant(model.rvs_to_values[rv])], dtype=float)
        elif (draws := context.posterior_draws(rv)) is not None:
            seen = draws[:: 1 + len(draws) // 8]
    density = Conditional(context, distribution, steps)
    measure = total_mass(density, steps, seen)
    cost = _COST_OF_SAMPLING if distribution.ndim_supp else math.prod(density.shape)
    limit = max(3, _BUDGET // cost)
    masses = _measured(measure, density.likely_values, limit)
    if not masses:
        raise IncomputableError("the integral did not converge")
    if all(_agree(mass, Mass(0.0)) for mass in masses):
        return Mass(0.0, min(mass.mcse for mass in masses))
    if density.parent_names and not distribution.is_users:
        masses += _measured(measure, density.parent_values, limit)
    if not all(_agree(mass, masses[0]) for mass in masses):
        raise NotConstantError
    return masses[0]


def _measured(measure: Measure, values: list[ParentValues], limit: int) -> list[Mass]:
    positions = np.linspace(0, len(values) - 1, min(limit, len(values))).round().astype(int)
    masses = [measure(values[position]) for position in positions]
    return [mass for mass in masses if not math.isnan(mass.log_value)]


def _agree(a: Mass, b: Mass) -> bool:
    # Of many measurements, chance alone should put none five standard errors out.
    allowed = TOLERANCE + 5 * math.hypot(a.mcse, b.mcse)
    return abs(a.log_value - b.log_value) <= allowed < math.inf
