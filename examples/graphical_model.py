"""Which of four variables depend on each other directly? Choose a Gaussian graphical model.

The precision matrix is ΦᵀΦ, where Φ is upper triangular and zero wherever the graph has no edge.
That holds for a decomposable graph whose nodes are numbered so that each one's later neighbours
are all joined. The priors on Φ then make the covariance hyper-inverse Wishart, with 3 degrees of
freedom and an identity scale.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_hybrid as pmh

# The truth is a chain: each variable is the one before it, shrunk, plus noise.
nodes = np.arange(4)
x = np.random.default_rng(0).multivariate_normal(
    np.zeros(4), 0.6 ** abs(nodes[:, None] - nodes), size=100, method="cholesky"
)

graphs = {
    "chain": [(0, 1), (1, 2), (2, 3)],
    "star": [(0, 3), (1, 3), (2, 3)],
    "complete": [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)],
}

results = {}
for name, edges in graphs.items():
    rows, columns = np.transpose(edges)
    with pm.Model():
        n_later_neighbours = np.bincount(rows, minlength=4)
        diagonal = pt.sqrt(pm.ChiSquared("diagonal_squared", 3 + n_later_neighbours))
        above = pt.zeros((4, 4))[rows, columns].set(pm.Normal("edge", shape=len(edges)))
        # Row i of Φ is the regression of variable i on the later ones.
        pm.Normal("x", -pt.dot(x, above.T) / diagonal, 1 / diagonal, observed=x)

        idata = pm.sample(chains=4, cores=1, random_seed=1, progressbar=False)
        results[name] = pmh.compute_log_evidence(idata, random_seed=1)

table = pmh.compare(results)
print(table.round(4).to_string())
