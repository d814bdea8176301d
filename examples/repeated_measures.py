"""A Bayesian ANOVA of a 2 × 3 repeated-measures design, from one Bambi fit."""

import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_hybrid as pmh

# Sixteen people do three trials in each cell. The cue helps them, some more than others.
rng = np.random.default_rng(0)
levels = {
    "id": [f"p{k:02}" for k in range(16)],
    "cue": ["absent", "present"],
    "load": ["high", "low", "medium"],
    "trial": range(3),
}
data = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
ability, benefit = rng.normal([0, 0.5], [0.7, 0.5], (16, 2))[pd.factorize(data["id"])[0]].T
is_cued, is_hard = data["cue"] == "present", data["load"] == "high"
data["y"] = rng.normal(ability + benefit * is_cued - 0.25 * is_hard, 0.7)

# Sum contrasts, S(), keep each main effect apart from the interaction.
priors = {
    "Intercept": bmb.Prior("Normal", mu=0, sigma=1),
    "common": bmb.Prior("Normal", mu=0, sigma=0.5),
    "group_specific": bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=1)),
    "sigma": bmb.Prior("HalfNormal", sigma=1),
}
model = bmb.Model("y ~ S(cue) * S(load) + (S(cue) + S(load) | id)", data, priors=priors)

if __name__ == "__main__":
    idata = model.fit(draws=500, chains=2, random_seed=1)

    # The slopes are not named, so they stay in every submodel.
    terms = {"cue": "S(cue)", "load": "S(load)", "cue × load": "S(cue):S(load)"}
    anova = pmh.inclusion(idata, terms, matched=True, draws=2000, model=model, random_seed=1)
    print(anova)

    # The first contrast sets a high load against the mean of the three.
    effect = anova.fit.posterior["S(load)"].to_numpy()[..., 0].ravel()
    figure, (above, below) = plt.subplots(2, figsize=(7, 4.5), layout="constrained")
    pmh.plot_inclusion(anova, ax=above)
    below.hist(effect, bins=50, weights=np.full(len(effect), 1 / len(effect)))
    below.set(xlabel="effect of a high load, averaged over submodels", ylabel="probability")
    plt.show()
