"""The evidence of a model whose likelihood solves an ODE, evaluated on a Dask cluster.

A drug is absorbed from the gut at one rate and cleared from the blood at another.
"""

import numpy as np
from distributed import Client, LocalCluster
from scipy.integrate import odeint

import pymc_hybrid as pmh

HOURS = np.array([0.5, 1, 2, 3, 4, 6, 8, 12])
NOISE = 0.03
PRIOR_MEAN = np.log([1.0, 0.2])  # The log rates of absorption and clearance, each with sd 1.


def share_in_blood(log_rates):
    absorption, clearance = np.exp(log_rates)

    def flow(state, hour):
        gut, blood = state
        return -absorption * gut, absorption * gut - clearance * blood

    return odeint(flow, (1, 0), (0, *HOURS))[1:, 1]


def log_normal(x, mean, sd):
    return -np.sum(((x - mean) / sd) ** 2 / 2 + np.log(np.sqrt(2 * np.pi) * sd))


rng = np.random.default_rng(1)
measured = rng.normal(share_in_blood(np.log([1.2, 0.25])), NOISE)


def log_density(log_rates):
    log_prior = log_normal(log_rates, PRIOR_MEAN, 1)
    return log_prior + log_normal(measured, share_in_blood(log_rates), NOISE)


def metropolis(n_draws, n_tune=200):
    draws, point, level = [], PRIOR_MEAN, log_density(PRIOR_MEAN)
    for _ in range(n_tune + n_draws):
        proposal = rng.normal(point, [0.12, 0.06])
        if (proposed := log_density(proposal)) > level - rng.exponential():
            point, level = proposal, proposed
        draws.append(point)
    return np.array(draws[n_tune:])


# Dask's own workers import this script, so what starts them needs the guard.
if __name__ == "__main__":
    draws = metropolis(2000)
    # Any cluster will do, so long as its workers have pymc-hybrid installed.
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        evidence = pmh.estimate_log_evidence(
            draws, log_density, max_evaluations=4000, executor=client.get_executor(), random_seed=1
        )
    print(evidence)
