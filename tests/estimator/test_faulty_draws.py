"""Draws that are not the posterior's are rejuvenated, or else flagged."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_hybrid as pmh
from benchmarks.cases import MANY_DRAWS
from pymc_hybrid import estimator
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target
from tests.estimator.runs import chained, estimate, normal_case, solve
from tests.findings import codes, message, warning_codes
from tests.truth import assert_right

REGRESSION, MODES = MANY_DRAWS["regression"](0), MANY_DRAWS["two_modes"](0)


def assert_rejuvenated(evidence, truth):
    assert_right(evidence, truth)
    assert "draws-rejuvenated" in codes(evidence)


def chains_in_modes(signs):
    draws = MODES.sample(np.random.default_rng(0), 20_000)
    return np.stack([draws[draws.sum(axis=1) * s > 0][i::4][:1000] for i, s in enumerate(signs)])


@pytest.mark.parametrize("gradient", [True, False])
def test_mean_field_draws_of_a_correlated_posterior(gradient):
    covariance = chained(8, 0.95)
    scales = np.diag(np.linalg.inv(covariance)) ** -0.5
    draws = np.random.default_rng(0).standard_normal((4000, 8)) * scales
    assert_rejuvenated(estimate(normal_case(covariance), draws, gradient=gradient), 0.0)


@pytest.mark.slow
def test_draws_fitted_to_other_data():
    draws = MANY_DRAWS["regression"](1).sample(np.random.default_rng(0), 4000)
    assert_rejuvenated(estimate(REGRESSION, draws), REGRESSION.log_evidence)


def test_chains_of_a_few_repeated_points():
    draws = REGRESSION.sample(np.random.default_rng(0), 12).reshape(4, 3, -1).repeat(300, axis=1)
    assert_rejuvenated(estimate(REGRESSION, draws), REGRESSION.log_evidence)


def test_one_chain_stuck_far_out():
    draws = REGRESSION.sample(np.random.default_rng(0), 4000).reshape(4, 1000, -1)
    draws[2] = draws[2, 0] + 3
    assert_rejuvenated(estimate(REGRESSION, draws), REGRESSION.log_evidence)


def test_fewer_draws_than_parameters():
    case = MANY_DRAWS["correlated_regression"](0)
    assert_rejuvenated(estimate(case, case.sample(np.random.default_rng(0), 40)), case.log_evidence)


def test_draws_that_never_enter_a_funnels_neck():
    case = MANY_DRAWS["funnel"](0)
    draws = case.sample(np.random.default_rng(0), 4500)
    draws = draws[draws[:, 0] > np.quantile(draws[:, 0], 0.08)][:4000]
    assert_rejuvenated(estimate(case, draws), case.log_evidence)


def test_modes_are_weighed_by_their_density_not_by_their_chains():
    draws = chains_in_modes([1, -1, 1, -1])
    assert_right(unsearched := estimate(MODES, draws, mode_search="off"), MODES.log_evidence)
    assert codes(unsearched) == ["misweighted-modes", "modes-not-searched"]
    assert_right(searched := estimate(MODES, draws), MODES.log_evidence)
    assert codes(searched) == ["misweighted-modes", "mode-search-limited"]


def test_a_mode_that_one_chain_alone_found_is_counted_and_flagged():
    evidence = solve(MODES, chains_in_modes([1, -1, -1, -1]), mode_search="off")
    assert warning_codes(evidence) == ["lone-mode"]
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


@pytest.mark.parametrize(("gradient", "search"), [(True, "off"), (False, "off"), (True, "auto")])
@pytest.mark.parametrize(
    ("log_odds", "start", "length"),
    [(20, 990, 10), (20, 999, 1), (20, 500, 1), (0, 200, 4), (0, 500, 40)],
)
def test_a_mode_that_was_visited_briefly_is_counted(log_odds, start, length, gradient, search):
    evidence = estimate(
        *visited_briefly(log_odds, start, length), gradient=gradient, mode_search=search
    )
    assert_right(evidence, np.logaddexp(0, log_odds))


@pytest.mark.parametrize("seed", range(1, 7))
def test_one_draw_in_a_mode_is_enough_without_a_gradient(seed):
    assert_right(estimate(*visited_briefly(20, 999, 1, seed), seed=seed, gradient=False), 20)


@pytest.mark.parametrize("seed", range(3))
def test_exact_draws_deep_in_a_neck_are_kept_without_a_gradient(seed):
    case = MANY_DRAWS["funnel"](seed)
    draws = case.sample(np.random.default_rng(seed), 4000)
    evidence = estimate(case, draws, gradient=False, max_evaluations=8000)
    assert_right(evidence, case.log_evidence)
    assert "draws-rejuvenated" not in codes(evidence)


@pytest.mark.parametrize("length", [1, 2, 4])
def test_a_draw_far_out_in_a_tail_is_not_taken_for_a_mode(length):
    case = replace(
        normal_case(np.eye(30)),
        log_density=lambda x: stats.logistic.logpdf(x[:, 0]) - (x[:, 1:] ** 2).sum(axis=1) / 2,
        gradient=lambda x: -np.column_stack([np.tanh(x[:, 0] / 2), x[:, 1:]]),
    )
    rng = np.random.default_rng(0)
    draws = np.column_stack([rng.logistic(size=2000), rng.standard_normal((2000, 29))])
    usual = estimate(case, draws)
    draws[900 : 900 + length] = 18 * np.eye(30)[0]
    evidence = estimate(case, draws)
    # No valley parts it from the rest, so no copy of it need be moved.
    assert evidence.n_evaluations - usual.n_evaluations <= 28 * length
    assert_right(evidence, 14.5 * np.log(2 * np.pi))
    assert codes(evidence) == ["mode-search-limited"]
    assert len(evidence.modes) == 1


@pytest.mark.parametrize("distribution", [stats.gamma(0.2), stats.gamma(0.02)])
def test_draws_that_span_many_decades_are_right_given_their_bounds(distribution):
    case = replace(
        normal_case(np.eye(2)),
        log_density=lambda x: distribution.logpdf(x).sum(axis=1),
        positive=(0, 1),
    )
    assert_right(estimate(case, distribution.rvs((2000, 2), random_state=0), gradient=False), 0.0)


def spanning_decades(distribution, seed):
    case = replace(normal_case(np.eye(2)), log_density=lambda x: distribution.logpdf(x).sum(axis=1))
    draws = distribution.rvs((2000, 2), random_state=seed)
    return estimate(case, draws, seed=seed, gradient=False, max_evaluations=7000)


@pytest.mark.parametrize("seed", range(3))
def test_tails_that_span_many_decades_are_right(seed):
    assert_right(spanning_decades(stats.t(0.1), seed), 0.0, tolerance=0.02)


@pytest.mark.filterwarnings("ignore::pymc_hybrid.EvidenceWarning")
def test_a_spike_at_an_undeclared_bound_has_an_honest_error():
    runs = [spanning_decades(stats.gamma(0.02), seed) for seed in range(6)]
    assert all(abs(run.log_evidence) < 3 * run.mcse for run in runs)
    assert all({"target-not-met", "large-error"} & set(codes(run)) for run in runs)


@pytest.mark.parametrize("settings", [{"max_evaluations": 1500}, {"rejuvenate": False}], ids=str)
def test_draws_that_cannot_be_rejuvenated_are_flagged(settings):
    draws = MANY_DRAWS["regression"](1).sample(np.random.default_rng(0), 4000)
    assert warning_codes(solve(REGRESSION, draws, **settings)) == ["unsettled-draws"]


def test_draws_declared_to_be_starts_are_moved_though_they_pass_every_test():
    sound, starts = (
        estimator.solve(
            Target(replace(REGRESSION.problem(draws), draws_are_starts=are)), Settings(), rng
        )
        for rng in [np.random.default_rng(0)]
        for draws in [REGRESSION.sample(rng, 4000)]
        for are in (False, True)
    )
    assert_right(starts.estimate, REGRESSION.log_evidence)
    # The bridge's draws are those of hundreds of new chains, and not of a few runs.
    assert len(starts.sampler.at_draws[0]) > 5 * len(sound.sampler.at_draws[0])


@pytest.mark.parametrize(("share", "expected"), [(0.01, []), (0.2, ["divergences"])])
def test_a_few_divergences_are_cured_and_many_are_flagged(share, expected):
    result = solve(REGRESSION, problem={"divergent_share": share})
    assert warning_codes(result) == expected
    assert "draws-rejuvenated" in codes(result)
    assert result.log_evidence == pytest.approx(REGRESSION.log_evidence, abs=0.01)


def test_every_fault_of_the_draws_is_named():
    draws = REGRESSION.sample(np.random.default_rng(0), 4000).reshape(4, 1000, -1)
    draws[0] += 2 * draws.std(axis=(0, 1))
    result = solve(REGRESSION, draws, problem={"divergent_share": 0.012})
    assert "1.2%" in message(result, "draws-rejuvenated")
    assert "'x[" in message(result, "draws-rejuvenated")


def test_draws_on_a_surface_are_refused():
    angle = np.random.default_rng(0).uniform(0, 2 * np.pi, 1000)
    with pytest.raises(pmh.EvidenceError, match="surface"):
        pmh.estimate_log_evidence(
            np.column_stack([np.cos(angle), np.sin(angle)]),
            lambda x: np.where(np.abs((x**2).sum(axis=1) - 1) < 1e-12, 0.0, -np.inf),
            vectorized=True,
        )


def test_divergences_at_a_wall_are_no_reason_to_flag():
    free = normal_case(np.eye(2))
    walled = replace(
        free, log_density=lambda x: np.where(x.sum(1) > 0, free.log_density(x), -np.inf)
    )
    draws = free.sample(np.random.default_rng(0), 8000)
    assert_right(
        solve(walled, draws[draws.sum(1) > 0], problem={"divergent_share": 0.4}), np.log(0.5)
    )
