"""Does HDL cholesterol help to predict the progress of diabetes? Compare two regressions.

The priors are conjugate, so the exact evidence is there to check the estimates against.
"""

import numpy as np
import pymc as pm
from scipy import stats
from sklearn.datasets import load_diabetes

import pymc_hybrid as pmh

data = load_diabetes(as_frame=True).frame.rename(columns={"s3": "hdl", "s5": "triglycerides"})
data = (data - data.mean()) / data.std()
data["intercept"] = 1.0

candidates = {
    "without hdl": ["intercept", "bmi", "bp", "triglycerides"],
    "with hdl": ["intercept", "bmi", "bp", "triglycerides", "hdl"],
}


def exact_log_evidence(x, y):
    """With the coefficients and the variance integrated out, y follows a multivariate t."""
    return stats.multivariate_t(shape=(np.eye(len(y)) + x @ x.T) / 2, df=4).logpdf(y)


fits = {}
for name, predictors in candidates.items():
    x, y = data[predictors].to_numpy(), data["target"].to_numpy()
    with pm.Model(coords={"predictor": predictors}):
        sigma = pm.math.sqrt(pm.InverseGamma("variance", alpha=2, beta=1))
        beta = pm.Normal("beta", 0, sigma, dims="predictor")
        pm.Normal("progress", pm.math.dot(x, beta), sigma, observed=y)

        fits[name] = pm.sample(chains=4, cores=1, random_seed=1, progressbar=False)
        evidence = pmh.compute_log_evidence(fits[name], random_seed=1)

    print(f"\n== {name} ==\n{evidence}\n\nClosed form: {exact_log_evidence(x, y):.4f}\n")

table = pmh.compare(fits)
print(table.round(4).to_string())
