"""The default effort follows the sampler's, and mild faults of the draws go into the error."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.cases import HARD, MANY_DRAWS
from pymc_hybrid.core.effort import MOST, USUAL, Effort
from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Target
from pymc_hybrid.estimator import hybrid
from pymc_hybrid.modes.exploration import explore
from tests.estimator.runs import solve
from tests.findings import codes
from tests.truth import assert_right

# A plain normal, which overlaps a skewed posterior poorly.
CRIPPLED = {"gaussianise": False, "condition": False, "reflect": False}


def evaluations(effort, **settings):
    case, rng = MANY_DRAWS["skewed_rates"](0), np.random.default_rng(0)
    problem = case.problem(case.sample(rng, 1200))
    target = Target(replace(problem, effort=effort))
    hybrid(target, Settings(anneal=False, mode_search="off", **CRIPPLED, **settings), rng)
    return target.budget.spent


def test_a_hard_problem_takes_its_share_of_what_the_sampler_took():
    assert 0.55 < evaluations(Effort(1e-3, sampler_steps=80_000)) / 80_000 <= 0.6


def test_a_short_fit_gets_the_floor():
    # Clustering the draws comes on top, and takes a few dozen.
    assert 24_900 < evaluations(Effort(1e-3, sampler_steps=100)) < 25_100


def test_a_cap_of_the_user_overrides_it():
    assert evaluations(Effort(1e-3, sampler_steps=100), max_evaluations=40_000) > 39_000


@given(st.floats(0, 1), st.integers(1, 10**8), st.integers(1, 10**4), st.integers(1, 500))
def test_more_sampling_or_cheaper_points_never_allow_less(seconds, steps, dimension, passes):
    effort, longer = Effort(seconds, steps), Effort(seconds, 2 * steps)
    work = effort.point_seconds(dimension, passes)
    most = effort.points(MOST, work, passes)
    assert effort.points(USUAL, work, passes) <= most <= longer.points(MOST, work, passes)
    assert most <= effort.points(MOST, work / 2, passes)


def test_divergences_widen_the_error_where_the_map_is_too_poor_to_move_the_draws():
    case = MANY_DRAWS["skewed_rates"](0, dimension=30)
    estimate = solve(case, problem={"divergent_share": 0.02}, mode_search="off", **CRIPPLED)
    assert "draws-rejuvenated" not in codes(estimate)
    assert estimate.mcse > 0.04
    assert_right(estimate, case.log_evidence, tolerance=0.08)


@pytest.mark.slow
def test_points_of_no_weight_are_no_reason_to_anneal():
    assert "annealed" not in codes(solve(HARD["curved_chain"](0), condition=False))


def test_a_short_fit_does_not_cut_a_search_short():
    case, effort = HARD["four_modes"](0), Effort(2e-4, sampler_steps=100)
    draws = case.sample(np.random.default_rng(0), 1000)
    with patch("pymc_hybrid.estimator.explore", wraps=explore) as spy:
        solve(case, draws, problem={"effort": effort})
    budget = spy.call_args.args[0].budget
    assert budget.spent + budget.remaining > 3 * effort.points(MOST, effort.point_seconds(8))
