"""Draws and bounds in the forms in which people hold them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from pymc_hybrid import EvidenceError
from pymc_hybrid.arrays import build_problem
from pymc_hybrid.core.chains import equal_pieces
from tests.arrays.runs import NORMALS, assert_zero, estimate, standard_normal

FRAME = pd.DataFrame(NORMALS, columns=["a", "b"])


@pytest.mark.parametrize(
    ("draws", "bounds"),
    [
        ([NORMALS[:300], NORMALS[300:]], None),
        ([FRAME[:700], FRAME[700:]], [None, (None, 50)]),
        (FRAME.astype("Float64"), np.array([[None, None], [-50, None]])),
        (FRAME.astype(object), [(-1e30, 1e30)] * 2),
        (NORMALS, [(-np.finfo(float).max, np.finfo(float).max), (-1e30, 9)]),
        (NORMALS, [(-5e7, 5e7), (-1e7, 1e12)]),
        (xr.DataArray(NORMALS.T.reshape(2, 4, 250), dims=["name", "chain", "draw"]), None),
    ],
)
def test_each_form_gives_the_evidence(draws, bounds):
    assert_zero(estimate(draws, standard_normal, bounds=bounds))


def test_a_far_bound_still_ends_the_density():
    problem = build_problem(NORMALS, standard_normal, bounds=[(-1e30, 1e30)] * 2)
    values, _ = problem.density(np.array([[1e29, 0], [1e31, 0]]), gradient=False)
    assert np.isfinite(values).tolist() == [True, False]


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (NORMALS.T, "transpose"),
        (FRAME.astype("Float64").mask(FRAME > [9, 2]), "b has NaN"),
        (FRAME.assign(label="x"), "'label'"),
        ([FRAME[:300], FRAME[300:][["b", "a"]]], "differ in their columns"),
        ([NORMALS[:300], NORMALS[300:, :1]], "the same d"),
        (xr.Dataset(FRAME), "compute_log_evidence"),
    ],
)
def test_a_wrong_form_is_explained(draws, message):
    with pytest.raises(EvidenceError, match=message):
        estimate(draws, standard_normal)


@pytest.mark.parametrize("bounds", [None, [(-9, 9)] * 20])
def test_transposed_draws_of_many_parameters_are_explained(bounds):
    with pytest.raises(EvidenceError, match="transpose"):
        estimate(NORMALS.reshape(20, 100), lambda x: x @ np.ones(20), bounds=bounds)


@given(st.lists(st.integers(1, 400), min_size=1, max_size=6))
def test_pieces_lie_within_chains_and_keep_most_draws(lengths):
    rows = equal_pieces(lengths)
    chain = np.repeat(np.arange(len(lengths)), lengths)[rows]
    assert (chain == chain[:, :1]).all()
    assert (np.diff(rows) == 1).all()
    assert len(np.unique(rows)) == rows.size >= 0.9 * sum(lengths)
    assert set(np.flatnonzero(np.array(lengths) >= 10)) <= set(chain[:, 0])


def walkers(seed, n_walkers, n_steps, correlation):
    noise = np.random.default_rng(seed).normal(size=(n_walkers, n_steps + 200, 3))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=1)[:, 200:]


@given(st.integers(0, 2**32), st.integers(6, 64), st.sampled_from([0.4, 0.95]))
def test_the_axis_of_time_is_found_in_every_layout(seed, n_walkers, correlation):
    chains = walkers(seed, n_walkers, 300, correlation)
    by_step = chains.swapaxes(0, 1)
    for draws in (chains, by_step, by_step.reshape(-1, 3)):
        assert np.array_equal(build_problem(draws, standard_normal).draws, chains)


@given(st.integers(0, 2**32), st.sampled_from([1, 4]), st.sampled_from([-0.9, 0, 0.5, 0.999]))
def test_ordinary_chains_stay_as_they_are(seed, n_chains, correlation):
    chains = walkers(seed, n_chains, 200, correlation)
    assert np.array_equal(build_problem(chains, standard_normal).draws, chains)
    assert build_problem(chains.reshape(-1, 3), standard_normal).draws.shape[0] == 1


def test_an_ensemble_gives_the_evidence():
    assert_zero(estimate(walkers(0, 32, 1200, 0.95).swapaxes(0, 1), standard_normal))
