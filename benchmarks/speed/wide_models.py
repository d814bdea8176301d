"""PyMC models of any dimension, each with its log evidence."""

from collections.abc import Callable

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import expit, logsumexp, roots_hermitenorm

from benchmarks.cases import shapes

N_TRIALS = 10


def skewed_rates(dimension: int) -> tuple[pm.Model, float]:
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.exponential(size=dimension))
    with pm.Model() as model:
        pm.Poisson("count", pm.Gamma("rate", 1, 1, shape=dimension), observed=counts)
    return model, float(-np.log(2) * (1 + counts).sum())


def funnel(dimension: int) -> tuple[pm.Model, float]:
    with pm.Model() as model:
        effects = pm.Normal("effect", 0, pm.LogNormal("scale", 0, 1), shape=dimension - 1)
        pm.Normal("y", effects, 1, observed=shapes.funnel_data(0, dimension - 1))
    return model, shapes.funnel(0, dimension).log_evidence


def hierarchical_logistic(dimension: int) -> tuple[pm.Model, float]:
    """Ten trials in each group, whose log odds are normal. It is not centred."""
    rng = np.random.default_rng(0)
    successes = rng.binomial(N_TRIALS, expit(rng.normal(-0.5, 1, dimension - 2)))
    with pm.Model() as model:
        mean, scale = pm.Normal("mean", 0, 1), pm.LogNormal("scale", 0, 1)
        log_odds = mean + scale * pm.Normal("z", shape=len(successes))
        pm.Binomial("successes", N_TRIALS, logit_p=log_odds, observed=successes)

    # A step of 0.02 resolves the mean and log scale up to some 3,000 groups; their sds are 0.04
    # at 1,000. The grid's ends hold no mass from about 50 groups on.
    step = 0.02
    means, log_scales = np.meshgrid(np.arange(-2, 1, step), np.arange(-3, 1.5, step))
    nodes, weights = roots_hermitenorm(80)
    chances = expit(means[..., None] + np.exp(log_scales)[..., None] * nodes)
    log_joint = stats.norm.logpdf(means) + stats.norm.logpdf(log_scales)
    for count, n_groups in enumerate(np.bincount(successes)):
        chance = stats.binom.pmf(count, N_TRIALS, chances) @ weights / weights.sum()
        log_joint += n_groups * np.log(chance)
    return model, float(logsumexp(log_joint) + 2 * np.log(step))


WIDE_MODELS: dict[str, Callable[[int], tuple[pm.Model, float]]] = {
    "skewed_rates": skewed_rates,
    "funnel": funnel,
    "hierarchical_logistic": hierarchical_logistic,
}
