"""Draws that are not the posterior's are repaired, or else flagged."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_hybrid as pmh
from benchmarks.cases import MANY_DRAWS
from pymc_hybrid.checks import vetting
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.space import Space
from pymc_hybrid.core.target import Target
from pymc_hybrid.estimator import hybrid
from pymc_hybrid.sampling.sample import read_draws
from pymc_hybrid.transport.tree import fit_single_normal
from tests.estimator.runs import assert_right, chained, estimate, normal_case

REGRESSION, MODES = MANY_DRAWS["regression"](0), MANY_DRAWS["two_modes"](0)


def assert_repaired(evidence, truth):
    assert_right(evidence, truth)
    assert any("starting points" in note for note in evidence.notes)


def chains_in_modes(signs):
    draws = MODES.sample(np.random.default_rng(0), 20_000)
    return np.stack([draws[draws.sum(axis=1) * s > 0][i::4][:1000] for i, s in enumerate(signs)])


@pytest.mark.parametrize("gradient", [True, False])
def test_mean_field_draws_of_a_correlated_posterior(gradient):
    covariance = chained(8, 0.95)
    scales = np.diag(np.linalg.inv(covariance)) ** -0.5
    draws = np.random.default_rng(0).standard_normal((4000, 8)) * scales
    assert_repaired(estimate(normal_case(covariance), draws, gradient=gradient), 0.0)


def test_draws_fitted_to_other_data():
    draws = MANY_DRAWS["regression"](1).sample(np.random.default_rng(0), 4000)
    assert_repaired(estimate(REGRESSION, draws), REGRESSION.log_evidence)


def test_chains_of_a_few_repeated_points():
    draws = REGRESSION.sample(np.random.default_rng(0), 12).reshape(4, 3, -1).repeat(300, axis=1)
    assert_repaired(estimate(REGRESSION, draws), REGRESSION.log_evidence)


def test_one_chain_stuck_far_out():
    draws = REGRESSION.sample(np.random.default_rng(0), 4000).reshape(4, 1000, -1)
    draws[2] = draws[2, 0] + 3
    assert_repaired(estimate(REGRESSION, draws), REGRESSION.log_evidence)


def test_fewer_draws_than_parameters():
    case = MANY_DRAWS["correlated_regression"](0)
    assert_repaired(estimate(case, case.sample(np.random.default_rng(0), 40)), case.log_evidence)


def test_draws_that_never_enter_a_funnels_neck():
    case = MANY_DRAWS["funnel"](0)
    draws = case.sample(np.random.default_rng(0), 4500)
    draws = draws[draws[:, 0] > np.quantile(draws[:, 0], 0.08)][:4000]
    assert_repaired(estimate(case, draws), case.log_evidence)


def test_modes_are_weighed_by_their_density_not_by_their_chains():
    assert_repaired(estimate(MODES, chains_in_modes([1, -1, 1, -1])), MODES.log_evidence)


def test_a_mode_that_one_chain_alone_found_is_counted_and_flagged():
    with pytest.warns(pmh.EvidenceWarning, match="One chain alone") as caught:
        evidence = estimate(MODES, chains_in_modes([1, -1, -1, -1]))
    assert (len(caught), evidence.reliable) == (1, False)
    assert evidence.warnings == (str(caught[0].message),)
    assert evidence.log_evidence == pytest.approx(MODES.log_evidence, abs=0.02)


def visited_briefly(log_odds, start, length, seed=0):
    """Two modes with these log odds, and draws that leave the first for a few steps."""
    unit = normal_case(np.eye(2))

    def parts(x):
        return np.array([unit.log_density(x), unit.log_density(x - 12) + log_odds])

    case = replace(
        unit,
        log_density=lambda x: np.logaddexp(*parts(x)),
        gradient=lambda x: 12 * softmax(parts(x), axis=0)[1][:, None] - x,
    )
    draws = np.random.default_rng(seed).standard_normal((4, 1000, 2))
    draws[0, start : start + length] += 12
    return case, draws


@pytest.mark.parametrize("gradient", [True, False])
@pytest.mark.parametrize(
    ("log_odds", "start", "length"),
    [(20, 990, 10), (20, 999, 1), (20, 500, 1), (0, 200, 4), (0, 500, 40)],
)
def test_a_mode_that_was_visited_briefly_is_counted(log_odds, start, length, gradient):
    evidence = estimate(*visited_briefly(log_odds, start, length), gradient=gradient)
    assert_right(evidence, np.logaddexp(0, log_odds))


@pytest.mark.parametrize("seed", range(1, 7))
def test_one_draw_in_a_mode_is_enough_without_a_gradient(seed):
    assert_right(estimate(*visited_briefly(20, 999, 1, seed), seed=seed, gradient=False), 20)


@pytest.mark.parametrize("seed", range(3))
def test_exact_draws_deep_in_a_neck_need_no_repair_without_a_gradient(seed):
    case = MANY_DRAWS["funnel"](seed)
    draws = case.sample(np.random.default_rng(seed), 4000)
    evidence = estimate(case, draws, gradient=False, max_evaluations=8000)
    assert_right(evidence, case.log_evidence)
    assert not any("starting points" in note for note in evidence.notes)


# A lone draw is cleared for having no valley before it, and a repeated one by moving copies of it.
@pytest.mark.parametrize("length", [1, 2])
def test_a_draw_far_out_in_a_tail_is_not_taken_for_a_mode(length):
    case = replace(
        normal_case(np.eye(30)),
        log_density=lambda x: stats.logistic.logpdf(x[:, 0]) - (x[:, 1:] ** 2).sum(axis=1) / 2,
        gradient=lambda x: -np.column_stack([np.tanh(x[:, 0] / 2), x[:, 1:]]),
    )
    rng = np.random.default_rng(0)
    draws = np.column_stack([rng.logistic(size=2000), rng.standard_normal((2000, 29))])
    draws[900 : 900 + length] = 18 * np.eye(30)[0]
    space = Space(Target(case.problem(draws)), max_evaluations=100_000)
    sample = read_draws(space, (1, *draws.shape))
    normal = fit_single_normal(sample.region(space), sample.standard(0, rng, from_posterior=False))
    log_ratio = normal.log_ratio(sample.points)
    assert log_ratio.max() > vetting.unreached_level(log_ratio)
    assert not len(vetting.find_undersampled(space, sample, normal, rng))


@pytest.mark.filterwarnings("ignore::pymc_hybrid.EvidenceWarning")
@pytest.mark.parametrize("law", [stats.gamma(0.2), stats.gamma(0.02), stats.t(0.1)])
def test_draws_that_span_many_decades_are_right_or_flagged(law):
    case = replace(normal_case(np.eye(2)), log_density=lambda x: law.logpdf(x).sum(axis=1))
    draws = law.rvs((2000, 2), random_state=0)
    evidence = estimate(case, draws, gradient=False, max_evaluations=7000)
    assert not evidence.reliable or abs(evidence.log_evidence) < max(0.05, 4 * evidence.mcse)


def test_draws_that_the_budget_cannot_repair_are_flagged():
    draws = MANY_DRAWS["regression"](1).sample(np.random.default_rng(0), 4000)
    with pytest.warns(pmh.EvidenceWarning, match="did not settle.*raise max_evaluations"):
        evidence = estimate(REGRESSION, draws, max_evaluations=1500)
    assert not evidence.reliable


@pytest.mark.parametrize(("share", "n_warnings"), [(0.01, 0), (0.2, 1)])
def test_a_few_divergences_are_repaired_and_many_are_flagged(share, n_warnings):
    problem = REGRESSION.problem(REGRESSION.sample(np.random.default_rng(0), 4000))
    target = Target(replace(problem, divergent_share=share))
    result = hybrid(target, Settings(), np.random.default_rng(0))
    assert sum("diverged" in warning for warning in result.warnings) == n_warnings
    assert any("divergences" in note for note in result.notes)
    assert result.log_evidence == pytest.approx(REGRESSION.log_evidence, abs=0.01)


def test_draws_on_a_surface_are_refused():
    angle = np.random.default_rng(0).uniform(0, 2 * np.pi, 1000)
    with pytest.raises(pmh.EvidenceError, match="surface"):
        pmh.estimate_log_evidence(
            np.column_stack([np.cos(angle), np.sin(angle)]),
            lambda x: np.where(np.abs((x**2).sum(axis=1) - 1) < 1e-12, 0.0, -np.inf),
            vectorized=True,
        )
