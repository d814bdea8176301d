"""Small models that between them use most kinds of Op, transform and variable."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from scipy import sparse

RNG = np.random.default_rng(3)
X = RNG.normal(size=(9, 3))
Y = RNG.normal(size=9)
GROUP = RNG.integers(0, 3, 9)
COUNTS = RNG.poisson(3, 9)

ZOO = {}


def in_model(define):
    def build():
        with pm.Model(coords={"a": ["x", "y", "z"], "b": [10, 20]}) as model:
            define()
        return model

    ZOO[define.__name__] = build
    return build


@in_model
def regression():
    beta = pm.StudentT("beta", pm.Gamma("nu", 2, 0.5), dims="a")
    pm.Normal("y", pm.Data("X", X) @ beta, pm.HalfCauchy("1|long", 1), observed=pm.Data("Y", Y))


@in_model
def softmax_groups():
    effect = pm.ZeroSumNormal("effect", pm.Exponential("scale", 1), dims=("b", "a"))
    logits = X @ pm.Normal("w", shape=(3, 3)) + effect[GROUP % 2]
    pm.Categorical("y", pm.math.softmax(logits, axis=-1), observed=GROUP)
    pm.Categorical("z", logit_p=logits[::-1], observed=GROUP)


@in_model
def moving_bounds():
    top = pm.LogNormal("top")
    inner = pm.Uniform("inner", -top, 2 * top, shape=2)
    pm.TruncatedNormal("innermost", 0, 1, lower=inner.min(), upper=3 * top)
    pm.Truncated("tail", pm.Logistic.dist(), lower=pm.Normal("seen", observed=0.3))


@in_model
def mixture():
    mu = pm.Normal("mu", shape=3, transform=transforms.ordered, initval=[-1, 0, 1])
    pm.NormalMixture("y", pm.Dirichlet("w", np.ones(3)), mu, sigma=1, observed=Y)


@in_model
def covariance():
    chol, _, _ = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
    pm.MvNormal("y", pm.Normal("mu", shape=3), chol=chol, observed=X)


@in_model
def gaussian_process():
    kernel = pm.gp.cov.Matern52(1, ls=pm.InverseGamma("length", 3, 2))
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", X[:, :1], Y, pm.HalfNormal("noise"))


@in_model
def time_series():
    walk = pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), steps=8)
    pm.NegativeBinomial("y", pm.math.exp(walk), pm.Exponential("alpha", 1), observed=COUNTS)
    pm.AR("z", pm.Normal("rho", shape=2), init_dist=pm.Normal.dist(shape=2), observed=Y)


@in_model
def ordinal_and_censored():
    cuts = pm.Normal("cuts", shape=2, transform=transforms.ordered, initval=[-1, 1])
    slope = pm.Normal("slope")
    pm.OrderedLogistic("y", slope * Y, cuts, observed=GROUP, compute_p=False)
    pm.Censored("z", pm.Normal.dist(slope), -1, 1, observed=Y.clip(-1, 1))
    pm.ZeroInflatedPoisson("k", pm.Beta("psi", 2, 2), pt.softplus(slope), observed=COUNTS)


@in_model
def imputed():
    mu = pm.Normal("mu")
    pm.Gamma("y", 2, pm.math.exp(mu), observed=np.array([1.0, np.nan, 2.0, np.nan]))
    pm.MvNormal("z", mu + np.zeros(2), np.eye(2) + 0.5, observed=np.array([[0.1, np.nan], [1, 2]]))


@in_model
def discrete_indices():
    mu = pm.Normal("mu", shape=3)
    label = pm.Categorical("label", pm.Dirichlet("w", np.ones(3), dims="a"), shape=9)
    pm.Normal("y", mu[label] + pm.Bernoulli("on", 0.6) * mu[pm.Poisson("k", 1)], observed=Y)


@in_model
def array_algebra():
    import pytensor.sparse

    x = pm.Normal("x", shape=(3, 2))
    pieces = [
        pt.stack([x[0, 0], x[2, 1], 1.0]).prod(),
        pt.set_subtensor(x[[0, 2], 1:], x[1, 0]).cumsum(axis=0).max(),
        pt.inc_subtensor(x[1:, ::-1], x[0]).T.reshape((6,))[4],
        pt.diag(x @ x.T).sum() + pt.linalg.det(x.T @ x + np.eye(2)),
        pt.einsum("ij,kj->ik", x, x).clip(-0.1, 0.1).sum(),
        pt.sort(x.ravel())[1] + x[np.array([True, False, True])].sum(),
        pytensor.sparse.structured_dot(pytensor.sparse.as_sparse(sparse.csr_matrix(X)), x).sum(),
        pt.log((x > 0).sum() + (x[0] > 0) + (x[1] > 0) + 1).sum(),
    ]
    penalty = -(pt.stack(pieces) ** 2) / 10
    pm.Potential("once", penalty)
    pm.Potential("again", penalty)


@in_model
def nested():
    with pm.Model("inner"):
        scale = pm.HalfNormal("scale")
    pm.Laplace("y", pm.VonMises("angle", 0, 2), scale, observed=Y)


@in_model
def named_dimensions():
    import pymc.dims as pmd

    scale = pmd.HalfNormal("scale", dims="b")
    share = pmd.Dirichlet("share", pmd.as_xtensor(np.ones(3), dims=("a",)), core_dims="a")
    effect = pmd.ZeroSumNormal("effect", core_dims="a", dims=("b", "a"))
    pmd.Normal("y", effect * share, scale, observed=pmd.as_xtensor(X[:2], dims=("b", "a")))
