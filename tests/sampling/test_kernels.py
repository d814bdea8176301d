"""Each kernel moves exact draws, and leaves them exact."""

import numpy as np
import pytest
from scipy import stats

from pymc_hybrid.sampling import kernels
from tests.sampling.targets import exact_points, least_p_value, make_integrand, poor_map

N_PARTICLES, N_MOVES = 8000, 8
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def assert_moved_and_exact(before, after):
    assert (after.position != before.position).any(axis=1).mean() > 0.9
    assert least_p_value(after.position) > 1e-3


@pytest.mark.parametrize("gradient", [True, False])
@pytest.mark.parametrize(
    "kernel", [kernels.independence_metropolis, kernels.split_hmc, kernels.differential_evolution]
)
def test_exact_draws_stay_exact(kernel, gradient):
    integrand, rng = make_integrand(gradient=gradient), np.random.default_rng(0)
    transport = poor_map(integrand, rng)
    start = exact_points(integrand, rng, N_PARTICLES)
    particles = kernels.as_particles(start, transport)
    step = [] if kernel is kernels.independence_metropolis else [0.4]
    for _ in range(N_MOVES):
        particles, _ = kernel(rng, particles, integrand, transport, *step)
    assert_moved_and_exact(start, particles.points)
    # The test has power: the transport's own points fail it.
    assert (
        least_p_value(kernels.place(rng.normal(size=(N_PARTICLES, 2)), integrand, transport)[0][0])
        < 1e-6
    )


@pytest.mark.parametrize("gradient", [True, False])
def test_persistent_hmc_keeps_a_tempered_target(gradient):
    integrand, rng = make_integrand(gradient=gradient), np.random.default_rng(0)
    transport = poor_map(integrand, rng)
    # Exact draws of q^½ posterior^½, by rejection from q.
    pool = kernels.place(rng.normal(size=(40 * N_PARTICLES, 2)), integrand, transport)
    odds = np.exp((pool.log_ratio - pool.log_ratio.max()) / 2)
    kept = pool.points.take(rng.random(len(odds)) < odds)
    start = kernels.as_particles(kept.take(slice(0, None, 2)), transport)
    state = kernels.Moving.start(start, rng)
    for _ in range(4 * N_MOVES):
        state, _ = kernels.persistent_hmc(rng, state, integrand, transport, 0.4, 0.5)
    particles = state.particles
    assert (particles.normal != start.normal).any(axis=1).mean() > 0.9
    assert stats.kstest(state.level, stats.uniform(-1, 2).cdf).pvalue > 1e-3
    others = kernels.as_particles(kept.take(slice(1, None, 2)), transport)
    assert stats.ks_2samp(particles.log_ratio, others.log_ratio).pvalue > 1e-3
    assert stats.ks_2samp(particles.log_ratio, pool.log_ratio).pvalue < 1e-6


def test_a_kernel_depends_on_its_arguments_alone():
    integrand, rng = make_integrand(), np.random.default_rng(0)
    transport = poor_map(integrand, rng)
    particles = kernels.as_particles(exact_points(integrand, rng, 50), transport)
    start = particles.normal.copy()
    first, second = (
        kernels.split_hmc(np.random.default_rng(1), particles, integrand, transport, 0.4)[0]
        for _ in range(2)
    )
    np.testing.assert_array_equal(first.normal, second.normal)
    np.testing.assert_array_equal(particles.normal, start)
