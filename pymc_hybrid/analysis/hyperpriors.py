"""Models that differ only in the priors of hyperparameters share the integrals over their latents.

So the weighted hyperparameters of a few solved models serve the others, at the cost of the priors
alone. Their proposals are mixed by the balance heuristic (Veach and Guibas, 1995).
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from pymc_hybrid.analysis.reweighting import Reweighted
from pymc_hybrid.core.estimate import WeightedHyperparameters
from pymc_hybrid.core.problem import Array, Density

N_CHECKED_DRAWS = 8
# With a larger share of the sum in one weight, the replicates' scatter may understate the error.
MAX_WEIGHT_SHARE = 0.005


@np.errstate(all="ignore")
def reweight_hyperpriors(
    changed_terms: Density,
    settings: Array,
    sources: Sequence[tuple[Array, WeightedHyperparameters]],
    draws: Array,
    max_mcse: float,
) -> Reweighted | None:
    """Each source is a setting and its points. Return None if the terms read a latent variable."""
    columns = sources[0][1].columns

    def log_terms(setting: Array, hyper: Array, latents: Array = draws[:1]) -> Array:
        points = np.empty((len(hyper), draws.shape[1] + len(setting)))
        points[:, : draws.shape[1]], points[:, draws.shape[1] :] = latents, setting
        points[:, columns] = hyper
        return changed_terms(points, gradient=False)[0]

    some = draws[np.linspace(0, len(draws) - 1, N_CHECKED_DRAWS).astype(int)]
    hyper = some[:, columns]
    if not all(np.array_equal(each.columns, columns) for _, each in sources) or not all(
        np.array_equal(log_terms(s, hyper), log_terms(s, hyper, some)) for s in settings[[0, -1]]
    ):
        return None

    position = np.hstack([each.position for _, each in sources])
    flat, n_replicates = position.reshape(-1, len(columns)), len(position)
    shared = [
        each.log_density.ravel() - log_terms(own, each.position.reshape(-1, len(columns)))
        for own, each in sources
    ]
    log_shared = np.hstack([each.reshape(n_replicates, -1) for each in shared])
    counted = [each.log_proposal(flat) + np.log(each.log_density.size) for _, each in sources]
    log_shared -= logsumexp(counted, axis=0).reshape(n_replicates, -1)
    log_weights = np.array([log_terms(setting, flat) for setting in settings]) + log_shared.ravel()
    log_weights = np.nan_to_num(log_weights, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    log_evidence = logsumexp(log_weights, axis=1)
    shares = np.exp(log_weights - log_evidence[:, None]).reshape(len(settings), n_replicates, -1)
    deviations = (shares.sum(axis=2) - 1 / n_replicates) / np.sqrt(1 - 1 / n_replicates)
    mcse = np.hypot(np.linalg.norm(deviations, axis=1), max(each.error for _, each in sources))
    is_sound = (mcse <= max_mcse) & (shares.max(axis=(1, 2)) < MAX_WEIGHT_SHARE)
    return Reweighted(log_evidence, mcse, deviations, is_sound)
