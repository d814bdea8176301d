import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from pymc_hybrid.core.target import Points
from pymc_hybrid.transport.selection import FitContext
from pymc_hybrid.transport.tree import Region, grow_tree

MEANS = np.array([[-6.0, 0], [0, 5], [0, -5], [6, 1]])
SLANTS = np.array([0.9, -0.9, 0.0, 0.5])
MODES = [stats.multivariate_normal(m, [[1, r], [r, 1]]) for m, r in zip(MEANS, SLANTS, strict=True)]


def draw(rng, n):
    position = rng.permutation(np.vstack([mode.rvs(n // 4, random_state=rng) for mode in MODES]))
    return Points(position, logsumexp([m.logpdf(position) for m in MODES], axis=0, b=0.25), None)


@pytest.fixture(scope="module")
def proposal():
    rng, everywhere = np.random.default_rng(0), np.full(2, np.inf)
    region = Region(-everywhere, everywhere, np.zeros(2, bool), draw(rng, 2400), draw(rng, 1200))
    return grow_tree(region, FitContext(1.0, True, False, 1e-3, rng))


def test_q_integrates_to_one_by_quadrature(proposal):
    assert len(proposal.pieces) > 1
    axis = np.linspace(-14, 14, 701)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    with np.errstate(all="ignore"):
        q = np.exp(-proposal.log_ratio(Points(grid, np.zeros(len(grid)), None)))
    assert q.sum() * (axis[1] - axis[0]) ** 2 == pytest.approx(1, abs=3e-3)


def test_points_of_q_land_in_their_own_leaf_with_the_same_density(proposal):
    rng = np.random.default_rng(1)
    leaves = proposal.choose_leaves(rng.random(2000))
    position, log_q = proposal.from_normal(rng.standard_normal((2000, 2)), leaves)
    np.testing.assert_array_equal(proposal.find_leaves(position), leaves)
    np.testing.assert_allclose(proposal.log_ratio(Points(position, log_q, None)), 0, atol=1e-6)


def test_q_is_close_to_the_posterior(proposal):
    assert proposal.log_ratio(draw(np.random.default_rng(2), 4000)).mean() < 0.05
