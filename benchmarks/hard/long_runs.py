"""Reference values by tempered sequential Monte Carlo from the prior, with no use of any fit."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_expit, logsumexp, ndtr, softmax

from benchmarks.structure.references import repeated


def temper(state, log_likelihood, move, rng):
    """Return the log evidence. ``state`` is a list of arrays whose rows are draws of the prior."""
    power, total, n = 0.0, 0.0, len(log_likelihood)
    while power < 1:

        def spare(step, values=log_likelihood):
            return 1 / (softmax(step * values) ** 2).sum() - 0.8 * n

        step = 1 - power if spare(1 - power) > 0 else brentq(spare, 0, 1 - power, xtol=1e-14)
        total += logsumexp(step * log_likelihood) - np.log(n)
        ends = softmax(step * log_likelihood).cumsum()[:-1]
        rows, power = ends.searchsorted((rng.random() + np.arange(n)) / n), power + step
        state, log_likelihood = [each[rows] for each in state], log_likelihood[rows]
        move(state, log_likelihood, power)
    return total


def mixture_by_tempering(y, n_particles=1500, n_moves=200, n_runs=8):
    """Five normals. The path is that of binned data, and a last step weighs by the data itself."""
    counts, edges = np.histogram(y, 120)
    centres = (np.histogram(y, edges, weights=y)[0] / np.maximum(counts, 1))[counts > 0]
    counts, blur = counts[counts > 0], (edges[1] - edges[0]) ** 2 / 12

    def likelihood(u, values=centres, counts=counts, blur=blur):
        # Each coordinate of u has a standard normal prior.
        weights = -np.log(ndtr(u[:, 0, :, None]))
        sd = np.sqrt((10 * ndtr(u[:, 2, :, None])) ** 2 + blur)
        terms = np.exp(-0.5 * ((values - 10 * u[:, 1, :, None]) / sd) ** 2)
        shares = weights / weights.sum(axis=1, keepdims=True) / (np.sqrt(2 * np.pi) * sd)
        return np.log((shares.mT @ terms)[:, 0] + 1e-300) @ counts

    def run(rng):
        kept = []

        def step(u, values, others, power):
            # Gaps between particles that are sorted by their means suit any labelling.
            n = len(u)
            u[:] = np.take_along_axis(u, u[:, 1].argsort(axis=1)[:, None], axis=2)
            gaps = others[rng.permutation(n)] - others[rng.permutation(n)]
            gaps *= np.exp(rng.uniform(-3, 0, (n, 1, 1)))
            offer = u + gaps * (rng.random((n, 1, 5)) < rng.random((n, 1, 1)) + 0.2)
            found = likelihood(offer)
            odds = power * (found - values) - (offer**2 - u**2).sum(axis=(1, 2)) / 2
            # The way back must be by the same labels.
            taken = (odds > -rng.exponential(size=n)) & (np.diff(offer[:, 1]) > 0).all(axis=1)
            u[taken], values[taken] = offer[taken], found[taken]

        def move(state, values, power):
            # Each half takes its gaps from the other, or the moves would not be exact.
            halves, own = np.split(state[0], 2), np.split(values, 2)
            for k in [0, 1] * n_moves:
                step(halves[k], own[k], halves[1 - k], power)
            kept[:] = state[0], values

        start = rng.standard_normal((n_particles, 3, 5))
        total = temper([start], likelihood(start), move, rng)
        exact = likelihood(kept[0], y, np.ones(len(y)), 0.0)
        return total + logsumexp(exact - kept[1]) - np.log(n_particles)

    return repeated(run, n_runs)


def shrinkage_by_tempering(x, y, n_particles=1500, n_moves=150, n_runs=6):
    """The regularised horseshoe. Each move redraws a few coefficients from their prior."""
    signs, n_predictors = 2 * y - 1, x.shape[1]

    def coefficients(z, scales):
        return z * scales / np.sqrt(1 + scales**2 / 4)

    def likelihood(predictors):
        return log_expit(signs * predictors).sum(axis=1)

    def run(rng):
        def move(state, values, power):
            (z, local, tau, intercept, predictors), n = state, len(values)
            rows = np.arange(n)[:, None]

            def accept(offer, log_prior_odds=0.0):
                found = likelihood(offer)
                taken = power * (found - values) + log_prior_odds > -rng.exponential(size=n)
                predictors[taken], values[taken] = offer[taken], found[taken]
                return taken

            for count in range(n_moves):
                columns = rng.choice(n_predictors, 128, replace=False)
                new_z = rng.standard_normal((n, len(columns)))
                new_local = np.abs(np.tan(np.pi * rng.random(new_z.shape)))
                change = coefficients(new_z, tau * new_local)
                change -= coefficients(z[:, columns], tau * local[:, columns])
                taken = accept(predictors + change @ x[:, columns].T)
                places = rows[taken], columns
                z[places], local[places] = new_z[taken], new_local[taken]
                shift = rng.standard_normal((n, 1))
                odds = (intercept**2 - (intercept + shift) ** 2)[:, 0] / 50
                intercept += shift * accept(predictors + shift, odds)[:, None]
                if count % 15:
                    continue
                new_tau = tau * rng.lognormal(0, 0.4, (n, 1))
                odds = np.log(new_tau / tau * (1e-6 + tau**2) / (1e-6 + new_tau**2))[:, 0]
                taken = accept(intercept + coefficients(z, new_tau * local) @ x.T, odds)
                tau[taken] = new_tau[taken]

        z, intercept = (
            rng.standard_normal((n_particles, n_predictors)),
            rng.normal(0, 5, n_particles),
        )
        local = np.abs(rng.standard_cauchy(z.shape))
        tau = 0.001 * np.abs(rng.standard_cauchy((n_particles, 1)))
        predictors = intercept[:, None] + coefficients(z, tau * local) @ x.T
        state = [z, local, tau, intercept[:, None], predictors]
        return temper(state, likelihood(predictors), move, rng)

    return repeated(run, n_runs)
