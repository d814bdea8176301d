"""Small normal mixtures whose evidence and posterior come from listing every assignment."""

import itertools

import numpy as np
from scipy.special import gammaln, logsumexp

PRIOR_SD = 6.0
TWO_APART = np.array([-5.2, -4.4, -5.9, -4.8, 4.1, 5.3, 4.7])
THREE_APART = np.array([-8.2, -7.4, -8.9, 0.3, -0.5, 7.6, 8.4, 8.1])
OVERLAPPING = np.array([-1.6, -0.9, -0.2, 0.4, 1.1, 1.9])


def solve(data, k, *, prior_means=0.0, n_draws=2000, seed=0):
    """Unit variances, normal means and uniform weights: the log evidence and exact draws."""
    rng = np.random.default_rng(seed)
    labels = np.array(list(itertools.product(range(k), repeat=len(data))))
    member = labels[:, :, None] == np.arange(k)
    counts, centred = member.sum(axis=1), member * (data[:, None] - prior_means)
    precision, sums = counts + PRIOR_SD**-2, centred.sum(axis=1)
    squares = (centred**2).sum(axis=1) - sums**2 / precision
    log_joint = (
        (gammaln(counts + 1) - squares / 2 - np.log(PRIOR_SD**2 * precision) / 2).sum(axis=1)
        + gammaln(k)
        - gammaln(len(data) + k)
        - len(data) * np.log(2 * np.pi) / 2
    )
    log_evidence = logsumexp(log_joint)
    rows = rng.choice(len(labels), n_draws, p=np.exp(log_joint - log_evidence))
    mu = prior_means + rng.normal(sums[rows] / precision[rows], precision[rows] ** -0.5)
    gammas = rng.gamma(counts[rows] + 1)
    draws = {"mu": mu, "w": gammas / gammas.sum(axis=1, keepdims=True), "z": labels[rows]}
    return log_evidence, draws


def visit(draws, modes):
    """The draws as two chains would give them that saw "one", "some" or "all" mirror modes."""
    if modes == "all":
        return draws
    orders = draws["mu"].argsort(axis=1)
    if modes == "some":
        half = len(orders) // 2
        orders[half:] = np.roll(orders[half:], 1, axis=1)
    moved = {name: np.take_along_axis(draws[name], orders, axis=1) for name in ("mu", "w")}
    return moved | {"z": np.take_along_axis(orders.argsort(axis=1), draws["z"], axis=1)}


def gibbs_for_galaxies(data, k, shared_variance, *, n_chains=4, n_draws=1000, seed=0):
    """Chains that start in the same mirror mode, under the priors of the benchmark's model."""
    rng = np.random.default_rng(seed)
    mu = np.tile(np.linspace(10, 30, k), (n_chains, 1))
    variance, w = np.full((n_chains, k), 4.0), np.full((n_chains, k), 1 / k)
    kept = []
    for _ in range(2 * n_draws + 200):
        misfit = (data[:, None] - mu[:, None]) ** 2 / (2 * variance[:, None])
        scores = np.log(w / np.sqrt(variance))[:, None] - misfit
        member = (scores + rng.gumbel(size=scores.shape)).argmax(-1)[..., None] == np.arange(k)
        counts = member.sum(axis=1)
        precision = counts / variance + 1 / 100
        mean = ((member * data[:, None]).sum(axis=1) / variance + 20 / 100) / precision
        mu = rng.normal(mean, precision**-0.5)
        squares = (member * (data[:, None] - mu[:, None]) ** 2).sum(axis=1)
        pool = (lambda x: x.sum(axis=1, keepdims=True)) if shared_variance else (lambda x: x)
        variance = (20 + pool(squares) / 2) / rng.gamma(3 + pool(counts) / 2) * np.ones(k)
        w = rng.gamma(counts + 1)
        w /= w.sum(axis=1, keepdims=True)
        kept.append((mu, variance, w))
    stacked = np.array(kept[200::2]).transpose(1, 2, 0, 3).reshape(3, -1, k)
    return dict(zip(("mu", "variance", "w"), stacked, strict=True))
