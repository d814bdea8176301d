"""`hybrid` against exact evidences, from sound draws."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

from benchmarks.cases import FEW_DRAWS, HARD, MANY_DRAWS
from pymc_hybrid import estimator
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target
from tests.estimator.runs import chained, estimate, normal_case
from tests.findings import codes
from tests.truth import assert_right

# The least RMSE among bridgesampling 1.1-2 (normal, Warp-III) and MorphZ 0.4.4, measured on other
# data from the same models. Each is good to about 25%.
BEST_PEER_RMSE = {
    "regression": 0.0051,
    "correlated_regression": 0.024,
    "truncated_regression": 0.017,
    "funnel": 0.014,
    "bananas": 0.027,
    "two_modes": 0.028,
    "skewed_rates": 0.0082,
    "heavy_tails": 0.0046,
}


@pytest.mark.parametrize("name", FEW_DRAWS)
def test_the_papers_experiments(name):
    case = FEW_DRAWS[name](7)
    assert_right(estimate(case), case.log_evidence)


@pytest.mark.parametrize("name", MANY_DRAWS)
def test_at_warp_bridge_cost_the_error_is_under_half_the_best_peers(name):
    case = MANY_DRAWS[name](7)
    evidence = estimate(case, max_evaluations=8000)
    assert evidence.n_evaluations <= 8000
    assert evidence.mcse < BEST_PEER_RMSE[name] / 2
    assert_right(evidence, case.log_evidence, tolerance=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_shapes_that_no_one_map_removes(name):
    case = HARD[name](7)
    evidence = estimate(case)
    assert_right(evidence, case.log_evidence, 0.015)


@pytest.mark.parametrize("n_draws", [1000, 25_000])
def test_an_exact_proposal_raises_no_alarm(n_draws):
    """Its log ratios differ by rounding alone, which says nothing of the draws."""
    for seed in range(20):
        case = normal_case(np.array([[0.125]]), log_evidence=-7.3 - seed)
        draws = case.sample(np.random.default_rng(seed), 4 * n_draws).reshape(4, n_draws, 1)
        evidence = estimate(case, draws, seed=seed)
        assert_right(evidence, case.log_evidence, tolerance=1e-3)
        assert evidence.n_evaluations < 20_000


def test_the_kept_proposal_weighs_old_and_new_points_alike():
    case, rng = MANY_DRAWS["truncated_regression"](0), np.random.default_rng(1)
    target = Target(case.problem(case.sample(rng, 4000)))
    sampler = estimator.solve(target, Settings(), rng).sampler
    for sample in (sampler.sample, sampler.draw(256)):
        log_q = sampler.proposal.log_density(sample.points)
        np.testing.assert_allclose(log_q, sample.log_proposal.ravel(), atol=1e-5)
        log_weight = case.log_density(sampler.integrand.to_problem(sample.points)) - log_q
        log_weight += sampler.integrand.log_jacobian(sample.points)
        np.testing.assert_allclose(log_weight, sample.log_weight.ravel(), atol=1e-5)
        assert logsumexp(log_weight, b=1 / sample.size) == pytest.approx(
            case.log_evidence, abs=0.02
        )


def test_four_modes_get_leaves_that_tile_the_space():
    case = HARD["four_modes"](0)
    draws = case.sample(np.random.default_rng(0), 4000)
    evidence = estimate(case, draws)
    assert_right(evidence, case.log_evidence)
    assert len(evidence.partition) > 1
    points = case.sample(np.random.default_rng(1), 20_000)
    inside = np.array([((points > a) & (points <= b)).all(1) for a, b, *_ in evidence.partition])
    assert (inside.sum(axis=0) == 1).all()
    np.testing.assert_allclose(evidence.partition.mass, inside.mean(axis=1), atol=0.02)


@pytest.mark.parametrize("name", ["regression", "bananas", "two_modes", "heavy_tails"])
def test_without_a_gradient_it_still_beats_bridge(name):
    case = MANY_DRAWS[name](7)
    evidence = estimate(case, gradient=False, max_evaluations=6000, compare_with="bridge")
    assert evidence.mcse < evidence.estimates.loc["bridge", "mcse"]
    assert_right(evidence, case.log_evidence)


@pytest.mark.slow
@pytest.mark.parametrize("autocorrelation", [0.0, 0.8])
def test_the_error_bar_is_honest_when_stopping_on_it(autocorrelation):
    case, rng = MANY_DRAWS["bananas"](0), np.random.default_rng(0)
    scores = []
    for seed in range(20):
        fresh = case.sample(rng, 3000)
        moves = rng.random(3000) >= autocorrelation
        draws = fresh[np.maximum.accumulate(np.where(moves, np.arange(3000), 0))].reshape(
            3, 1000, -1
        )
        evidence = estimate(case, draws, seed=seed, gradient=False, target_mcse=0.004)
        scores.append((evidence.log_evidence - case.log_evidence) / evidence.mcse)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.6
    assert abs(np.mean(scores)) < 0.7


@settings(max_examples=10)
@given(
    dimension=st.integers(1, 8),
    correlation=st.floats(-0.99, 0.99),
    log_scales=st.lists(st.floats(-8, 8), min_size=8, max_size=8),
    log_evidence=st.sampled_from([0.0, -1e6, 500.0]),
)
def test_any_normal_is_exact(dimension, correlation, log_scales, log_evidence):
    unit = normal_case(chained(dimension, correlation), log_evidence)
    scales = 10.0 ** np.array(log_scales[:dimension])
    case = replace(
        unit,
        log_density=lambda x: unit.log_density(x / scales) - np.log(scales).sum(),
        gradient=lambda x: unit.gradient(x / scales) / scales,
        sample=lambda rng, n: unit.sample(rng, n) * scales,
    )
    assert_right(estimate(case), log_evidence, tolerance=0.002)


@pytest.mark.parametrize("gradient", [True, False])
def test_undeclared_walls(gradient):
    case = replace(
        normal_case(np.eye(6), 6 * np.log(0.5)),
        log_density=lambda x: np.where((x > 0).all(1), stats.norm.logpdf(x).sum(1), -np.inf),
        sample=lambda rng, n: np.abs(rng.standard_normal((n, 6))),
    )
    evidence = estimate(case, gradient=gradient)
    assert_right(evidence, case.log_evidence)
    assert ("gradient-unused" in codes(evidence)) == gradient


@pytest.mark.parametrize("beyond", [1.0, 2.8])
def test_gradients_that_are_nan_in_places(beyond):
    sound = MANY_DRAWS["bananas"](0)
    case = replace(sound, gradient=lambda x: np.where(x[:, :1] > beyond, np.nan, sound.gradient(x)))
    assert_right(estimate(case), case.log_evidence)


def test_a_wrong_gradient_is_noticed_and_does_no_harm():
    sound = MANY_DRAWS["bananas"](0)
    evidence = estimate(replace(sound, gradient=lambda x: -sound.gradient(x)))
    assert_right(evidence, sound.log_evidence)
    assert "gradient-unused" in codes(evidence)


@pytest.mark.parametrize("name", ["funnel", "skewed_rates"])
def test_four_hundred_parameters(name):
    case = MANY_DRAWS[name](0, dimension=400)
    assert_right(estimate(case), case.log_evidence)


@pytest.mark.slow
def test_a_few_strong_correlations_among_many_parameters():
    loadings = np.random.default_rng(0).standard_normal((1300, 3))
    case = normal_case(np.eye(1300) + loadings @ loadings.T / 20)
    assert_right(estimate(case, max_evaluations=20_000), 0.0, tolerance=0.02)
