"""Do men who manage more sit-ups have smaller waists? A Bayes factor from two Bambi models."""

import bambi as bmb
from sklearn.datasets import load_linnerud

import pymc_hybrid as pmh

data = load_linnerud(as_frame=True).frame

# A Bayes factor depends on the priors, so state them. Bambi's own are scaled from the data, and
# differ from one formula to the next.
shared = {
    "Intercept": bmb.Prior("Normal", mu=35, sigma=5),  # inches, at the mean number of sit-ups
    "sigma": bmb.Prior("HalfNormal", sigma=5),
}
slope = {"Situps": bmb.Prior("Normal", mu=0, sigma=0.05)}  # inches per sit-up


def evidence_of(formula, priors):
    model = bmb.Model(formula, data, priors=priors)
    idata = model.fit(chains=4, cores=1, random_seed=1, progressbar=False)
    return pmh.compute_log_evidence(idata, model=model, random_seed=1)


effect = evidence_of("Waist ~ Situps", shared | slope)
no_effect = evidence_of("Waist ~ 1", shared)

factor = pmh.bayes_factor(effect, no_effect)
print(factor)
