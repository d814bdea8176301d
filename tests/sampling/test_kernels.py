"""Each kernel moves exact draws, and leaves them exact."""

import numpy as np
import pytest
from scipy import stats

from pymc_hybrid.sampling import kernels
from tests.sampling.targets import exact_points, least_p_value, make_space, poor_proposal

N_PARTICLES, N_MOVES = 8000, 8
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def assert_moved_and_exact(before, after):
    assert (after.position != before.position).any(axis=1).mean() > 0.9
    assert least_p_value(after.position) > 1e-3


@pytest.mark.parametrize("max_depth", [0, 1])
@pytest.mark.parametrize("gradient", [True, False])
@pytest.mark.parametrize("kernel", [kernels.independence_metropolis, kernels.split_hmc])
def test_kernels_that_use_the_proposal(kernel, gradient, max_depth):
    space, rng = make_space(gradient=gradient), np.random.default_rng(0)
    proposal = poor_proposal(space, rng, max_depth=max_depth)
    assert len(proposal.pieces) == max_depth + 1
    start = exact_points(space, rng, N_PARTICLES)
    particles = kernels.as_particles(start, proposal)
    options = {"angle": 0.4} if kernel is kernels.split_hmc else {}
    for _ in range(N_MOVES):
        particles, _ = kernel(rng, particles, space, proposal, **options)
    assert_moved_and_exact(start, particles.points)
    # The test has power: the proposal's own points fail it.
    assert least_p_value(kernels.draw_particles(rng, N_PARTICLES, space, proposal)[0][0]) < 1e-6


def test_random_walk_metropolis():
    space, rng = make_space(), np.random.default_rng(0)
    start = points = exact_points(space, rng, N_PARTICLES)
    for _ in range(N_MOVES):
        points, _ = kernels.random_walk_metropolis(rng, points, space, np.ones(2))
    assert_moved_and_exact(start, points)


def test_split_hmc_keeps_a_tempered_target():
    space, rng = make_space(), np.random.default_rng(0)
    proposal = poor_proposal(space, rng)
    # Exact draws of q^½ posterior^½, by rejection from q.
    pool = kernels.draw_particles(rng, 40 * N_PARTICLES, space, proposal)
    odds = np.exp((pool.log_ratio - pool.log_ratio.max()) / 2)
    kept = pool.points.take(rng.random(len(odds)) < odds)
    particles = kernels.as_particles(kept.take(slice(0, None, 2)), proposal)
    for _ in range(N_MOVES):
        particles, _ = kernels.split_hmc(rng, particles, space, proposal, 0.4, power=0.5)
    others = kernels.as_particles(kept.take(slice(1, None, 2)), proposal)
    assert stats.ks_2samp(particles.log_ratio, others.log_ratio).pvalue > 1e-3
    assert stats.ks_2samp(particles.log_ratio, pool.log_ratio).pvalue < 1e-6


def test_a_kernel_depends_on_its_arguments_alone():
    space, rng = make_space(), np.random.default_rng(0)
    proposal = poor_proposal(space, rng)
    particles = kernels.as_particles(exact_points(space, rng, 50), proposal)
    start = particles.normal.copy()
    first, second = (
        kernels.split_hmc(np.random.default_rng(1), particles, space, proposal, 0.4)[0]
        for _ in range(2)
    )
    np.testing.assert_array_equal(first.normal, second.normal)
    np.testing.assert_array_equal(particles.normal, start)
