"""The constants that PyMC leaves out of, or gets wrong in, LKJ, CAR and ICAR densities."""

import math
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu
from scipy.special import gammaln

from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.problem import Array
from pymc_hybrid.model.draws import N_PROBES, TOLERANCE, confirms
from pymc_hybrid.model.evaluation import evaluate_constant, fixed_shape
from pymc_hybrid.model.graph_tools import free_parents, op_name
from pymc_hybrid.model.priors.conditional import ConditionalPrior
from pymc_hybrid.model.priors.context import Context, IncomputableError, Report
from pymc_hybrid.model.priors.distributions import Distribution, covers_support
from pymc_hybrid.model.priors.mass import NEGLIGIBLE, reachable_mass
from pymc_hybrid.model.priors.probe import interpret

_FAMILIES = {
    "LKJCorrRV": "LKJCorr",
    "_LKJCholeskyCovRV": "LKJCholeskyCov",
    "CARRV": "CAR",
    "ICARRV": "ICAR",
}
# What pymc-extras puts in place of a missing observation.
_MISSING = -9999.0
_ONE_EDGE = np.array([[0, 1], [1, 0]])


def audit_constants(context: Context, rv: Variable, report: Report) -> None:
    """Audit a variable, free or observed, and every distribution inside its own."""
    model, name, distribution = context.model, rv.name, context.distributions[rv]
    whole = distribution.before_imputation
    for part in whole.walk():
        family = next((family for op, family in _FAMILIES.items() if part.is_a(op)), None)
        if family is None:
            continue
        if family == "LKJCholeskyCov":
            _audit_scales(context, name, part.parts[0], report, is_nested=part is not whole)
        is_faulty = _has_known_fault(family)
        if is_faulty is False:
            continue
        if is_faulty and part is whole and (excess := _excess(model, name, family, part, report)):
            report.correct(name, -excess, f"PyMC's {family} density for '{name}' is not normalised")
        elif is_faulty is None or part is not whole:
            report.warn(
                "unknown-prior-mass",
                f"The {family} density in '{name}' is not normalised, by an amount that could not "
                "be worked out. Use it as a variable of its own, or write it with pm.MvNormal or "
                "pm.CustomDist.",
            )


def lkj_log_normaliser(n: int, eta: float) -> float:
    """log ∫ det(R)^(η − 1) dR over n × n correlation matrices (Lewandowski et al., 2009)."""
    k = np.arange(1, n)
    terms = k / 2 * math.log(math.pi) + gammaln(eta + (n - 1 - k) / 2)
    return float(terms.sum() - (n - 1) * gammaln(eta + (n - 1) / 2))


@cache
def _has_known_fault(family: str) -> bool | None:
    """Try the installed PyMC on the smallest case. None: wrong, but not in the known way."""
    if family == "LKJCorr":
        variable = pm.LKJCorr.dist(n=2, eta=2.0)
        point = np.eye(2) if variable.ndim == 2 else np.zeros(1)
        right, excess = -lkj_log_normaliser(2, 2.0), 2 * lkj_log_normaliser(2, 2.0)
    elif family == "LKJCholeskyCov":
        scales = pm.Exponential.dist(1.0)
        variable = pm.LKJCholeskyCov.dist(n=2, eta=2.0, sd_dist=scales, compute_corr=False)
        point = np.array([1.0, 0.0, 1.0])
        right, excess = -lkj_log_normaliser(2, 2.0) - 2, 2 * lkj_log_normaliser(2, 2.0)
    elif family == "CAR":
        variable, point = pm.CAR.dist(np.zeros(2), _ONE_EDGE, alpha=0.0, tau=1.0), np.zeros(2)
        right, excess = -math.log(2 * math.pi), _car_excess(_ONE_EDGE)
    else:
        # Both the sum and the difference of the two values are standard normal.
        variable, point = pm.ICAR.dist(_ONE_EDGE, zero_sum_stdev=0.5), np.zeros(2)
        right, excess = -math.log(math.pi), _icar_excess(_ONE_EDGE, 1.0)
    log_density = evaluate_constant(pm.logp(variable, pt.as_tensor(point)))
    found = math.nan if log_density is None else log_density.sum() - right
    if abs(found) < NEGLIGIBLE:
        return False
    return True if abs(found - excess) < NEGLIGIBLE else None


def _excess(
    model: pm.Model, name: str, family: str, distribution: Distribution, report: Report
) -> float:
    """The log of what PyMC's density integrates to."""
    inputs = distribution.variable.owner.inputs
    n_copies = math.prod(fixed_shape(distribution.variable)[: -distribution.op.ndim_supp])

    def fixed(what: str, remedy: str, *parameters: Variable) -> list[Array]:
        if parents := free_parents(model, parameters):
            raise EvidenceError(
                f"PyMC's {family} density for '{name}' lacks a factor that depends on its {what}, "
                f"which here varies with '{parents[0].name}', so the draws do not come from the "
                f"model as written. {remedy}"
            )
        return interpret([], model.replace_rvs_by_values(parameters))()

    if family.startswith("LKJ"):
        n, eta = fixed("eta", "Fix eta.", *(inputs[2:4] if family == "LKJCorr" else inputs[1:3]))
        return n_copies * 2 * lkj_log_normaliser(int(n.item()), float(eta.item()))
    if family == "CAR":
        (weights,) = fixed("matrix W", "Fix W, or use pm.MvNormal with `tau=`.", inputs[3])
        return n_copies * _car_excess(weights)
    if distribution.variable.ndim > 1:
        raise EvidenceError(
            f"PyMC's ICAR density is wrong for a batch such as '{name}'. Make each field a "
            "variable of its own."
        )
    weights, sigma = fixed("sigma", "Leave sigma at 1 and multiply the field by it.", *inputs[2:4])
    if connected_components(sparse.csr_array(weights))[0] > 1:
        report.improper[name] = "ICAR on a graph that is not connected"
        return 0.0
    return _icar_excess(weights, float(sigma.item()))


def _car_excess(weights: Array) -> float:
    degrees = np.asarray(weights.sum(axis=-2), dtype=float).ravel()
    return float(np.log(2 * math.pi / degrees).sum() / 2)


def _icar_excess(weights: Array, sigma: float) -> float:
    n = len(weights)
    # The Laplacian's non-zero eigenvalues multiply to n times any principal minor (Kirchhoff).
    minor = sparse.csc_array(laplacian(sparse.csr_array(weights, dtype=float)))[1:, 1:]
    log_product = math.log(n) + float(np.log(np.abs(splu(minor).U.diagonal())).sum())
    return ((n - 1) * math.log(2 * math.pi * sigma**2) - log_product - math.log(n)) / 2


def _audit_scales(
    context: Context, name: str, scales: Distribution, report: Report, *, is_nested: bool
) -> None:
    """LKJCholeskyCov uses its ``sd_dist`` on positive values only, without renormalising."""
    steps = [pm.distributions.transforms.log]
    if not scales.is_drawable or covers_support(scales, steps):
        return
    with report.flagging(f"keeping the `sd_dist` of '{name}' positive"):
        mass = reachable_mass(ConditionalPrior(context, scales, steps), steps)
        if mass.log_value < -NEGLIGIBLE:
            if is_nested:
                raise IncomputableError("it lies inside another distribution")
            cause = f"The `sd_dist` of '{name}' puts mass on negative values, which are never used"
            report.correct(name, -mass.log_value, cause, mass.mcse)


def has_forecasts(model: pm.Model, rv: Variable) -> bool:
    """Whether it is observed through a Kalman filter that forecasts each series, as not all do."""
    if op_name(rv.owner) != "KalmanFilterRV" or rv not in model.observed_RVs:
        return False
    return rv.owner.inputs[0].type.shape[-1] in (None, fixed_shape(model.rvs_to_values[rv])[-1])


def audit_filter(context: Context, rv: Variable, report: Report) -> None:
    """Hold a Kalman filter's likelihood against the normal densities of its own forecasts.

    pymc-extras 0.12 counts log 2π once a step, however many series there are.
    """
    prior = ConditionalPrior(context, context.distributions[rv])
    means, covariances, claimed = prior.variable.owner.inputs[:3]
    data = np.asarray(evaluate_constant(context.model.rvs_to_values[rv]))
    is_seen = np.isfinite(data) & (data != _MISSING)
    seen = pt.where(is_seen[:, None] & is_seen[..., None], covariances, np.eye(data.shape[1]))
    true = pm.logp(pm.MvNormal.dist(pt.where(is_seen, means, 0), seen), np.where(is_seen, data, 0))
    gap = prior.function(lambda _: true.sum() - claimed.sum(), pt.dscalar())
    gaps = np.array([gap(np.zeros(1), given)[0] for given in prior.likely_values[:N_PROBES:4]])
    gaps += (~is_seen).sum() * math.log(2 * math.pi) / 2
    if not confirms(gaps, gaps[0]) or not np.isfinite(gaps[0]):
        report.warn(
            "unnormalised-density",
            f"The Kalman filter's likelihood of '{rv.name}' is not the density of its forecasts, "
            "and no one constant mends it. Use the standard filter, or a later pymc-extras.",
        )
    elif abs(gaps[0]) > TOLERANCE:
        report.correct(rv.name, gaps[0], f"The Kalman filter of '{rv.name}' has a wrong constant")
