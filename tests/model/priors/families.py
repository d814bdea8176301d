"""Every continuous family that PyMC exports, with parameters to try it on."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from tests.model.priors.helpers import RING

COVARIANCE = np.array([[1.0, 0.4], [0.4, 2.0]])
LAPLACIAN = 2 * np.eye(4) - RING

SCALAR = {
    "AsymmetricLaplace": {"kappa": 1.5, "mu": 0.5, "b": 2.0},
    "Beta": {"alpha": 2.0, "beta": 3.0},
    "Cauchy": {"alpha": 1.0, "beta": 2.0},
    "ChiSquared": {"nu": 3.0},
    "ExGaussian": {"mu": 1.0, "sigma": 0.5, "nu": 2.0},
    "Exponential": {"lam": 2.0},
    "Gamma": {"alpha": 2.5, "beta": 1.5},
    "Gumbel": {"mu": 1.0, "beta": 2.0},
    "HalfCauchy": {"beta": 2.0},
    "HalfNormal": {"sigma": 2.0},
    "HalfStudentT": {"nu": 4.0, "sigma": 2.0},
    "Interpolated": {"x_points": np.array([0.0, 1, 3]), "pdf_points": np.array([1.0, 4, 2])},
    "InverseGamma": {"alpha": 3.0, "beta": 2.0},
    "Kumaraswamy": {"a": 2.0, "b": 3.0},
    "Laplace": {"mu": 1.0, "b": 2.0},
    "LogNormal": {"mu": 0.5, "sigma": 0.7},
    "Logistic": {"mu": 1.0, "s": 2.0},
    "LogitNormal": {"mu": 0.5, "sigma": 0.7},
    "Lognormal": {"mu": 0.5, "sigma": 0.7},
    "Moyal": {"mu": 1.0, "sigma": 2.0},
    "Normal": {"mu": 1.0, "sigma": 2.0},
    "NormalMixture": {"w": [0.3, 0.7], "mu": [-1.0, 2.0], "sigma": [0.5, 1.0]},
    "Pareto": {"alpha": 3.0, "m": 0.5},
    "PolyaGamma": {"h": 2.0, "z": 0.5},
    "Rice": {"nu": 1.5, "sigma": 0.8},
    "SkewNormal": {"mu": 1.0, "sigma": 2.0, "alpha": 3.0},
    "SkewStudentT": {"a": 3.0, "b": 2.0, "mu": 1.0, "sigma": 2.0},
    "StudentT": {"nu": 4.0, "mu": 1.0, "sigma": 2.0},
    "Triangular": {"lower": -1.0, "c": 0.5, "upper": 3.0},
    "TruncatedNormal": {"mu": 1.0, "sigma": 2.0, "lower": -1.0, "upper": 2.0},
    "Uniform": {"lower": -1.0, "upper": 3.0},
    "VonMises": {"mu": 3.0, "kappa": 1.5},
    "Wald": {"mu": 1.5, "lam": 2.0},
    "Weibull": {"alpha": 1.5, "beta": 2.0},
}


def start():
    return pm.Normal.dist(0, 2)


def vector_start():
    return pm.MvNormal.dist(np.zeros(2), COVARIANCE)


def log_gamma(size):
    return pt.log(pm.Gamma.dist(2, 1, size=size))


# The keywords are made anew each time, because a `.dist()` belongs to one model.
PROPER = {name: keywords.copy for name, keywords in SCALAR.items()} | {
    "AR": lambda: {"rho": [0.5, 0.2], "sigma": 0.7, "init_dist": start(), "steps": 2},
    "CAR": lambda: {"mu": np.zeros(4), "W": RING, "alpha": 0.6, "tau": 2.0},
    "CustomDist": lambda: {"dist": log_gamma},
    "DensityDist": lambda: {"dist": log_gamma},
    "Dirichlet": lambda: {"a": [[1.0, 2.0, 3.0], [0.8, 1.0, 4.0]]},
    "EulerMaruyama": lambda: {
        "dt": 0.5,
        "sde_fn": lambda x, rate: (-rate * x, 1.0),
        "sde_pars": (0.8,),
        "init_dist": start(),
        "steps": 2,
    },
    "GARCH11": lambda: {
        "omega": 0.5,
        "alpha_1": 0.2,
        "beta_1": 0.3,
        "initial_vol": 1.0,
        "steps": 2,
    },
    "GaussianRandomWalk": lambda: {"mu": 0.2, "sigma": 0.7, "init_dist": start(), "steps": 2},
    "ICAR": lambda: {"W": RING, "sigma": 0.7},
    "KroneckerNormal": lambda: {"mu": np.zeros(4), "covs": [COVARIANCE, COVARIANCE], "sigma": 0.5},
    "LKJCholeskyCov": lambda: {"n": 3, "eta": 2.0, "sd_dist": pm.Gamma.dist(3, 2)},
    "LKJCorr": lambda: {"n": 3, "eta": 2.0},
    "MatrixNormal": lambda: {"mu": np.ones((2, 2)), "rowcov": COVARIANCE, "colcov": COVARIANCE},
    "Mixture": lambda: {"w": [0.3, 0.7], "comp_dists": [pm.Gamma.dist(2, 1), pm.HalfNormal.dist()]},
    "MvGaussianRandomWalk": lambda: {
        "mu": np.zeros(2),
        "cov": COVARIANCE,
        "init_dist": vector_start(),
        "steps": 1,
    },
    "MvNormal": lambda: {"mu": np.ones(2), "cov": COVARIANCE},
    "MvStudentT": lambda: {"nu": 5.0, "mu": np.ones(2), "scale": COVARIANCE},
    "MvStudentTRandomWalk": lambda: {
        "nu": 5.0,
        "mu": np.zeros(2),
        "scale": COVARIANCE,
        "init_dist": vector_start(),
        "steps": 1,
    },
    "RandomWalk": lambda: {
        "init_dist": start(),
        "innovation_dist": pm.Logistic.dist(0, 1),
        "steps": 2,
    },
    "StickBreakingWeights": lambda: {"alpha": 2.0, "K": 3},
    "Truncated": lambda: {"dist": pm.Logistic.dist(0, 1), "lower": -1.0, "upper": 3.0},
    "Wishart": lambda: {"nu": 5, "V": COVARIANCE},
    "WishartBartlett": lambda: {"nu": 6, "S": COVARIANCE},
    "ZeroSumNormal": lambda: {"sigma": 2.0, "shape": (2, 3)},
}

# PyMC cannot draw from ICAR, and its draws from CAR do not have CAR's covariance.
PRECISIONS = {
    "CAR": 2 * (2 * np.eye(4) - 0.6 * RING),
    "ICAR": LAPLACIAN / 0.7**2 + 1 / (0.001 * 4) ** 2,
}

REFUSED = {
    "Censored": (lambda: {"dist": start(), "lower": -1, "upper": 1}, "single values"),
    "DiracDelta": (lambda: {"c": 0.5}, "single values"),
    "Flat": (dict, "improper"),
    "HalfFlat": (dict, "improper"),
    "HurdleGamma": (lambda: {"psi": 0.7, "alpha": 2, "beta": 1}, "single values"),
    "HurdleLogNormal": (lambda: {"psi": 0.7, "mu": 0, "sigma": 1}, "single values"),
    "Simulator": (lambda: {"fn": lambda rng, size: rng.normal(size=size)}, "Simulator"),
}

NOT_CONTINUOUS_FAMILIES = {
    *("Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"),
    *("Bernoulli", "BetaBinomial", "Binomial", "Categorical", "DirichletMultinomial"),
    *("DiscreteUniform", "DiscreteWeibull", "Geometric", "HyperGeometric", "Multinomial"),
    *("HurdleNegativeBinomial", "HurdlePoisson", "NegativeBinomial", "Poisson"),
    *("OrderedLogistic", "OrderedMultinomial", "OrderedProbit"),
    *("ZeroInflatedBinomial", "ZeroInflatedNegativeBinomial", "ZeroInflatedPoisson"),
}
