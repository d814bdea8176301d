"""The evidence from draws that PyMC did not make: here, those of a small Metropolis sampler."""

import numpy as np
from scipy import stats
from sklearn.datasets import load_iris

import pymc_hybrid as pmh

y = load_iris().data[:50, 0]  # The sepal lengths of Iris setosa, in centimetres.


def log_density(points):
    """Likelihood times prior at (n, 2) points. Unlike a sampler, the evidence needs constants."""
    mean, variance = points.T
    sd = np.sqrt(abs(variance))  # The prior is zero where the variance is negative.
    log_prior = stats.invgamma.logpdf(variance, 2, scale=0.5) + stats.norm.logpdf(mean, 5, 2 * sd)
    return log_prior + stats.norm.logpdf(y[:, None], mean, sd).sum(axis=0)


def metropolis(start, step, n_steps, rng):
    current, trace = start, []
    for _ in range(n_steps):
        proposal = rng.normal(current, step)
        accept = np.log(rng.random(len(start))) < log_density(proposal) - log_density(current)
        current = np.where(accept[:, None], proposal, current)
        trace.append(current)
    return np.stack(trace, axis=1)


# The shape is (chain, draw, parameter). From emcee, that is sampler.get_chain().swapaxes(0, 1).
start = np.tile([5.0, 0.2], (8, 1))
draws = metropolis(start, [0.09, 0.05], 1500, np.random.default_rng(0))[:, 300:]

evidence = pmh.estimate_log_evidence(
    draws, log_density, bounds=[(-np.inf, np.inf), (0, np.inf)], vectorized=True, random_seed=1
)
print(evidence)
