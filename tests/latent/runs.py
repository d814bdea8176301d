"""Run the estimator from rough draws, which are enough once latents are integrated out."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymc_hybrid.core.budget import Budget
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target
from pymc_hybrid.estimator import hybrid
from pymc_hybrid.latent.reduction import integrate_out, structures
from pymc_hybrid.sampling.integrand import Unsuitable
from tests.findings import message
from tests.model.fits import fit_of, problem_of
from tests.truth import assert_right

N_DRAWS = 400


def near(centre, spread=0.3, seed=0):
    """Normal draws about some values."""
    rng = np.random.default_rng([seed, np.size(centre), int(1000 * np.abs(centre).sum())])
    return centre + spread * rng.standard_normal((N_DRAWS, *np.shape(centre)))


def positive(centre, spread=0.3, seed=0):
    return np.exp(near(np.log(centre), spread, seed))


def pose(model, **draws):
    return problem_of(fit_of(draws), model)


def run(problem, seed=0, **settings):
    estimate = hybrid(Target(problem), Settings(**settings), np.random.default_rng(seed))
    corrections = sum(correction.log_value for correction in problem.corrections)
    return replace(estimate, log_evidence=estimate.log_evidence + corrections)


def reductions(problem):
    """Yield the integrand of each structure that is accepted."""
    for structure in structures(problem):
        with suppress(Unsuitable), np.errstate(all="ignore"):
            yield integrate_out(
                Target(problem).within(Budget(400_000)), structure, np.random.default_rng(0)
            )


def assert_integrates(problem, truth, how, tolerance=0.015):
    estimate = run(problem)
    assert how in message(estimate, "latents-integrated")
    assert_right(estimate, truth, tolerance)
    assert abs(estimate.log_evidence - truth) <= 4 * estimate.mcse + 1e-4
    return estimate


def over_log_scale(log_likelihood):
    """The evidence under a standard half-normal prior on one scale, by the trapezoid rule."""
    grid = np.arange(-14, 2, 0.1)
    values = np.array([log_likelihood(scale) for scale in np.exp(grid)])
    prior = 0.5 * np.log(2 / np.pi) - np.exp(2 * grid) / 2 + grid
    return np.logaddexp.reduce(values + prior) + np.log(0.1)
