"""Do eight groups differ? The evidence and leave-one-out cross-validation, side by side."""

import arviz as az
import numpy as np
import pymc as pm

import pymc_hybrid as pmh

rng = np.random.default_rng(0)
group = np.repeat(np.arange(8), 10)
y = rng.normal(1.0, 0.6, size=8)[group] + rng.normal(size=len(group))

with pm.Model() as pooled:
    mu = pm.Normal("mu", 0, 2)
    pm.Normal("y", mu, 1, observed=y)

with pm.Model() as hierarchical:
    mu = pm.Normal("mu", 0, 2)
    tau = pm.HalfNormal("tau", 1)
    offset = pm.Normal("offset", shape=8)
    pm.Normal("y", mu + tau * offset[group], 1, observed=y)

fits = {}
for name, model in {"pooled": pooled, "hierarchical": hierarchical}.items():
    with model:
        idata = pm.sample(chains=4, cores=1, target_accept=0.95, random_seed=1, progressbar=False)
        pmh.compute_log_evidence(idata, random_seed=1)
        pm.compute_log_likelihood(idata, progressbar=False)  # For LOO only.
    fits[name] = idata

# Both tables are indexed by the models' names. The evidence asks how well each model's prior
# predicted the data; LOO asks how well its posterior would predict one more observation.
table = pmh.compare(fits).join(az.compare(fits).add_prefix("loo_"))
print(table[["log_bf", "log_bf_mcse", "weight", "loo_elpd_diff", "loo_dse", "loo_weight"]].round(3))
