"""Stopping, and annealing when plain weights would not do."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_hybrid as pmh
from benchmarks.cases import MANY_DRAWS
from tests.estimator.runs import chained, estimate, normal_case, solve
from tests.findings import codes, warning_codes
from tests.truth import assert_right

BANANAS = MANY_DRAWS["bananas"](0)


@given(
    cap=st.integers(100, 9000),
    n_chains=st.sampled_from([1, 2, 5, 40]),
    n_draws=st.sampled_from([10, 23, 90, 700]),
    gradient=st.booleans(),
)
def test_the_cap_holds_and_only_a_small_one_is_flagged(cap, n_chains, n_draws, gradient):
    sound, calls = MANY_DRAWS["heavy_tails"](0, dimension=2), []
    case = replace(sound, log_density=lambda x: calls.append(len(x)) or sound.log_density(x))
    draws = case.sample(np.random.default_rng(cap), n_chains * n_draws)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmh.EvidenceWarning)
        evidence = estimate(
            case, draws.reshape(n_chains, n_draws, 2), gradient=gradient, max_evaluations=cap
        )
    assert sum(calls) == evidence.n_evaluations <= cap
    error = abs(evidence.log_evidence - case.log_evidence)
    assert not evidence.reliable or error < max(0.05, 4 * evidence.mcse)
    assert evidence.reliable or cap < 4000


def test_a_small_cap_is_enough_for_a_normal():
    assert_right(estimate(normal_case(chained(5, 0.9)), max_evaluations=200), 0.0)


def test_a_target_of_zero_spends_the_whole_cap():
    assert 19_980 < estimate(BANANAS, target_mcse=0, max_evaluations=20_000).n_evaluations <= 20_000


def test_it_draws_until_the_target_is_met():
    loose, tight = (estimate(BANANAS, gradient=False, target_mcse=t) for t in (0.01, 0.001))
    assert tight.mcse <= 0.001 < loose.mcse <= 0.01
    assert tight.n_evaluations > loose.n_evaluations


def test_a_target_out_of_reach_is_a_note():
    evidence = estimate(BANANAS, target_mcse=1e-6, max_evaluations=9000)
    assert evidence.reliable
    assert "target-not-met" in codes(evidence)


# A plain normal, which overlaps a skewed posterior poorly.
CRIPPLED = {"gaussianise": False, "condition": False, "reflect": False}


@pytest.mark.slow
def test_annealing_is_entered_by_itself_and_its_error_is_honest():
    case = MANY_DRAWS["skewed_rates"](0, dimension=400)
    runs = [solve(case, seed=seed, max_evaluations=50_000, **CRIPPLED) for seed in range(8)]
    assert all("annealed" in codes(run) for run in runs)
    assert runs[0].mcse < solve(case, max_evaluations=50_000, anneal=False, **CRIPPLED).mcse / 2
    scores = [(run.log_evidence - case.log_evidence) / run.mcse for run in runs]
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.8


def test_poor_overlap_is_flagged_if_it_may_not_be_annealed():
    case = MANY_DRAWS["skewed_rates"](0, dimension=400)
    result = solve(case, max_evaluations=6000, anneal=False, **CRIPPLED)
    assert warning_codes(result) == ["poor-overlap"]
