"""An ordered pair of positive numbers, whose lower one has a long, narrow and curved tail."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.cases import Case
from pymc_hybrid.checks.state import State
from pymc_hybrid.checks.tails import check_tail_decay
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target
from pymc_hybrid.sampling.integrand import Integrand
from pymc_hybrid.sampling.sample import read_draws
from tests.estimator.runs import normal_case, solve
from tests.findings import codes
from tests.truth import assert_right

SPREAD = 0.15


def log_density(u):
    """The lower one is Exponential(3). The log of the upper, u₀ + exp(u₁), is normal about 3."""
    lower = np.log(3) + u[:, 0] - 3 * np.exp(u[:, 0])
    return lower + stats.norm.logpdf(u[:, 0] + np.exp(u[:, 1]), 3, SPREAD) + u[:, 1]


def gradient(u):
    pull = (3 - u[:, 0] - np.exp(u[:, 1])) / SPREAD**2
    return np.column_stack([1 - 3 * np.exp(u[:, 0]) + pull, 1 + pull * np.exp(u[:, 1])])


def sample(rng, n):
    lower = np.log(rng.exponential(1 / 3, n))
    return np.column_stack([lower, np.log(rng.normal(3, SPREAD, n) - lower)])


RIDGE = Case(
    name="ridge",
    dimension=2,
    n_draws=4000,
    log_density=log_density,
    gradient=gradient,
    sample=sample,
    log_evidence=0.0,
)


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2, 3))])
def test_chains_that_crept_along_a_third_of_the_ridge(seed):
    draws = sample(np.random.default_rng(seed), 200)
    draws = draws[draws[:, 0] > -1][:40].repeat(25, axis=0)
    assert_right(solve(RIDGE, draws, seed=seed), 0)


def test_a_whole_tail_is_left_alone():
    assert_right(result := solve(RIDGE), 0)
    assert not codes(result)


def test_a_wall_in_the_far_tail_costs_no_accuracy():
    free = normal_case(np.eye(2))
    walled = replace(
        free, log_density=lambda x: np.where(x[:, 0] < 2, free.log_density(x), -np.inf)
    )
    draws = free.sample(np.random.default_rng(0), 4200)
    assert_right(solve(walled, draws[draws[:, 0] < 2][:4000]), stats.norm.logcdf(2))


def test_a_wall_is_no_short_tail():
    free, rng = normal_case(np.eye(2)), np.random.default_rng(0)
    walled = replace(
        free, log_density=lambda x: np.where(x[:, 0] < 1.5, free.log_density(x), -np.inf)
    )
    draws = free.sample(rng, 4500)
    draws = draws[draws[:, 0] < 1.5][:4000]
    assert_right(solve(walled, draws), stats.norm.logcdf(1.5))

    def diagnoses(case):
        integrand = Integrand.of(Target(case.problem(draws)))
        sample = read_draws(integrand, np.arange(4000)[None])
        return list(check_tail_decay(State(integrand, Settings(), sample, None, 0.0), rng))

    # The same draws do cut a tail short where the density goes on.
    assert diagnoses(free)
    assert not diagnoses(walled)


@pytest.mark.parametrize("seed", range(3))
def test_a_flat_likelihood_leaves_a_heavy_tail_that_no_draw_entered(seed):
    """The data see x through a floor at −1, so below it the posterior is the Cauchy prior."""

    def log_density(x):
        return (
            stats.cauchy.logpdf(x[:, 0])
            - np.maximum(x[:, 0], -1) ** 2 / 0.6
            + stats.norm.logpdf(x[:, 1])
        )

    def gradient(x):
        return -np.c_[2 * x[:, 0] / (1 + x[:, 0] ** 2) + x[:, 0] * (x[:, 0] > -1) / 0.3, x[:, 1]]

    grid, rng = np.linspace(-1, 5, 60_001), np.random.default_rng(seed)
    above = np.exp(log_density(np.c_[grid, 0 * grid]) - stats.norm.logpdf(0))
    truth = np.log(np.trapezoid(above, grid) + np.exp(-1 / 0.6) / 4)
    draws = np.c_[rng.choice(grid, 2000, p=above / above.sum()), rng.normal(size=2000)]
    case = replace(RIDGE, log_density=log_density, gradient=gradient)
    assert_right(solve(case, draws, seed=seed), truth, tolerance=0.02)
