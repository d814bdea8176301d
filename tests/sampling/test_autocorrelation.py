import arviz as az
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.signal import lfilter

from pymc_hybrid.sampling.autocorrelation import effective_sample_size


@pytest.mark.parametrize("correlation", [-0.4, 0.0, 0.5, 0.9])
@pytest.mark.parametrize("n_chains", [1, 4])
def test_it_matches_the_closed_form_of_an_autoregression(correlation, n_chains):
    noise = np.random.default_rng(0).normal(size=(n_chains, 200_000 // n_chains))
    found = effective_sample_size(lfilter([1], [1, -correlation], noise))
    assert found == pytest.approx(noise.size * (1 - correlation) / (1 + correlation), rel=0.1)


def test_chains_that_disagree_count_for_about_one_draw_each():
    values = np.random.default_rng(0).normal(size=(4, 1000)) + 10 * np.arange(4)[:, None]
    assert 1 <= effective_sample_size(values) <= 4


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_it_is_free_of_scale(scale):
    values = np.random.default_rng(0).normal(size=(2, 300)).cumsum(axis=1)
    assert effective_sample_size(scale * values) == pytest.approx(effective_sample_size(values))


@given(arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=6), elements=st.floats()))
def test_any_short_chains_give_a_usable_number(values):
    assert 1 <= effective_sample_size(values) <= 2 * values.size


def test_it_agrees_with_arviz():
    values = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(4, 5000)))
    assert effective_sample_size(values) == pytest.approx(az.ess(values, method="mean"), rel=0.03)


def test_drift_below_the_resolution_does_not_count():
    values = -7 + 1e-15 * np.random.default_rng(0).normal(size=(4, 1000)).cumsum(axis=1)
    assert effective_sample_size(values) < 50
    assert effective_sample_size(values, resolution=1e-3) == pytest.approx(4000)


def test_a_constant_counts_in_full():
    assert effective_sample_size(np.full((3, 7), 0.1)) == 21
