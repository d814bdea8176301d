"""Run the layer alone, from rough draws: it needs no true ones."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_hybrid.core.estimate import Estimate
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target
from pymc_hybrid.latent import with_latents
from tests.findings import message, warning_codes
from tests.model.fits import fit_of, problem_of

N_DRAWS = 400
PASSED_THROUGH = Estimate(np.nan)


def near(centre, spread=0.3, seed=0):
    """Normal draws about some values."""
    rng = np.random.default_rng([seed, np.size(centre), int(1000 * np.abs(centre).sum())])
    return centre + spread * rng.standard_normal((N_DRAWS, *np.shape(centre)))


def positive(centre, spread=0.3, seed=0):
    return np.exp(near(np.log(centre), spread, seed))


def pose(model, **draws):
    return problem_of(fit_of(draws), model)


def run(problem, seed=0, inner=lambda *_: PASSED_THROUGH, **settings):
    estimate = with_latents(inner)(
        Target(problem), Settings(**settings), np.random.default_rng(seed)
    )
    corrections = sum(correction.log_value for correction in problem.corrections)
    if not corrections or estimate is PASSED_THROUGH:
        return estimate
    return replace(estimate, log_evidence=estimate.log_evidence + corrections)


def assert_integrates(problem, truth, how, tolerance=0.015):
    estimate = run(problem)
    assert how in message(estimate, "latents-integrated")
    assert not warning_codes(estimate)
    assert estimate.log_evidence == pytest.approx(
        truth, abs=min(tolerance, 4 * estimate.mcse + 1e-4)
    )
    return estimate


def over_log_scale(log_likelihood):
    """The evidence under a standard half-normal prior on one scale, by the trapezoid rule."""
    grid = np.arange(-14, 2, 0.1)
    values = np.array([log_likelihood(scale) for scale in np.exp(grid)])
    prior = 0.5 * np.log(2 / np.pi) - np.exp(2 * grid) / 2 + grid
    return np.logaddexp.reduce(values + prior) + np.log(0.1)
