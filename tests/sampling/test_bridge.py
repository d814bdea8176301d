"""The bridge solver alone, between two normals a known distance apart."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from pymc_hybrid.sampling.bridge import solve_bridge


def sides(rng, distance, n=1000, correlation=0.0):
    """log(N(distance, 1) / N(0, 1)) at points of the second and at draws of the first."""
    draws = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=(4, n)))
    points = rng.normal(size=(n, 1))
    return distance * points - distance**2 / 2, distance * draws + distance**2 / 2


@given(st.floats(0.1, 3), st.floats(-1e6, 1e6), st.integers(0, 1000))
def test_it_finds_the_fixed_point_of_meng_and_wongs_iteration(distance, log_evidence, seed):
    at_proposal, at_draws = sides(np.random.default_rng(seed), distance)
    found = solve_bridge(at_proposal + log_evidence, at_draws + log_evidence)
    n_draws, n_points, z = found.n_effective_draws, at_proposal.size, 1.0
    for _ in range(200):
        above = np.exp(at_proposal) / (n_draws * np.exp(at_proposal) + n_points * z)
        z = above.mean() / (1 / (n_draws * np.exp(at_draws) + n_points * z)).mean()
    assert found.log_evidence - log_evidence == pytest.approx(np.log(z), abs=1e-6)


@pytest.mark.parametrize(("distance", "correlation"), [(0.5, 0), (3, 0), (1, 0.9)])
def test_its_error_is_the_scatter_of_its_estimates(distance, correlation):
    rng = np.random.default_rng(0)
    found = [solve_bridge(*sides(rng, distance, 500, correlation)) for _ in range(150)]
    scores = np.array([each.log_evidence / each.mcse for each in found])
    assert abs(scores.mean()) < 0.3
    assert 0.75 < scores.std() < 1.2
    assert sum(each.disagreement > 0 for each in found) <= 1


def test_draws_of_another_distribution_disagree_with_the_proposals_points():
    at_proposal, at_draws = sides(np.random.default_rng(0), 1.0)
    assert solve_bridge(at_proposal, at_draws - 0.5).disagreement > 0.01


def test_sides_that_never_meet_share_no_points():
    assert solve_bridge(*sides(np.random.default_rng(0), 15.0)).n_shared < 1
