import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_hybrid.core.fingerprint import (
    changed_variables,
    fingerprint_data,
    fingerprint_draws,
    fingerprint_order,
)
from tests.result.builders import make_idata, make_posterior

values = st.lists(st.floats(-1e30, 1e30), min_size=1, max_size=20)


@given(values, st.data())
def test_data_fingerprint_ignores_order_split_and_precision(observed, data):
    shuffled = np.array(data.draw(st.permutations(observed)))
    cut = data.draw(st.integers(0, len(observed)))
    parts = [shuffled[:cut].astype("float32"), shuffled[cut:, None]]
    assert fingerprint_data(parts) == fingerprint_data([observed])


@given(values)
def test_data_fingerprint_notices_a_repeated_or_changed_value(observed):
    changed = [1 + 2 * abs(observed[0]), *observed[1:]]
    repeated = [*observed, observed[0]]
    assert len({fingerprint_data([each]) for each in (observed, changed, repeated)}) == 3


@pytest.mark.parametrize(
    "same",
    [
        np.array([True, False, True]),
        np.array([1, 1, 0], dtype="int8"),
        [1.0, -0.0, np.nan, 1.0],
        np.ma.masked_equal([0, 1, -999, 1], -999),
    ],
)
def test_data_fingerprint_ignores_dtype_and_missing_entries(same):
    assert fingerprint_data([same]) == fingerprint_data([[0, 1, 1]])


def test_no_observations_give_no_fingerprint():
    assert fingerprint_data([]) == fingerprint_data([[], [np.nan]]) == ""
    assert fingerprint_order({}) == fingerprint_order({"y": [np.nan]}) == ()


def test_the_stored_recipe_is_unchanged():
    assert fingerprint_data([[3, 1], [2.5]]) == "3:f35868a0e261b24d"


TABLE = np.array([[1, 0], [1, 1], [0, 1], [0, 0], [1, 0]])


@pytest.mark.parametrize(
    ("observed", "is_same"),
    [
        ({"z": TABLE.astype(bool)}, True),
        ({"y": TABLE.T}, True),
        ({"y": np.append(TABLE, np.nan)}, True),
        ({"top": TABLE[:2], "bottom": TABLE[2:]}, True),
        ({"b": TABLE[:, 1], "a": TABLE[:, 0]}, True),
        ({"y": TABLE[::-1]}, False),
        ({"y": 1 - TABLE}, False),
    ],
)
def test_order_fingerprint_ignores_the_layout_but_not_the_rows(observed, is_same):
    assert fingerprint_data(observed.values()) == fingerprint_data([TABLE])
    assert bool({*fingerprint_order(observed)} & {*fingerprint_order({"y": TABLE})}) == is_same


def edit_one_value(posterior):
    posterior["beta"][1, 7, 2, 0] += 1e-4
    return posterior


def changed_by(change, var_names=None):
    fingerprint = fingerprint_draws(make_idata(posterior=make_posterior()), var_names)
    return changed_variables(make_idata(posterior=change(make_posterior())), fingerprint)


@pytest.mark.parametrize(
    "change",
    [
        lambda posterior: posterior.transpose("column", "draw", "row", "chain"),
        lambda posterior: posterior[["sigma", "beta"]],
        lambda posterior: posterior.assign(variance=posterior["sigma"] ** 2),
        lambda posterior: posterior.drop_vars("beta"),
        lambda posterior: posterior.astype("float32"),
        lambda posterior: posterior.rename(row="zone").assign_coords(chain=[4, 5]),
    ],
)
def test_draws_fingerprint_survives_rearrangement(change):
    assert changed_by(change) == []


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda posterior: posterior.isel(draw=slice(1, None)), ["beta", "sigma"]),
        (lambda posterior: posterior.isel(draw=slice(None, None, 2)), ["beta", "sigma"]),
        (lambda posterior: posterior.sel(chain=0), ["beta", "sigma"]),
        (lambda posterior: posterior.isel(row=[0, 1]), ["beta"]),
        (lambda posterior: posterior.assign(beta=-posterior["beta"]), ["beta"]),
        (lambda posterior: make_posterior(seed=1), ["beta", "sigma"]),
        (lambda posterior: make_posterior(seed=1).rename(beta="a", sigma="b"), ["beta", "sigma"]),
        (edit_one_value, ["beta"]),
    ],
)
def test_draws_fingerprint_names_what_changed(change, expected):
    assert changed_by(change) == expected


def test_only_the_named_variables_count():
    assert changed_by(edit_one_value, ["sigma", "absent"]) == []


def test_fingerprinting_leaves_the_draws_alone():
    posterior = make_posterior().astype("float32") * -0.0
    idata = make_idata(posterior=posterior)
    fingerprint_draws(idata)
    assert np.signbit(idata["posterior"]["sigma"]).all()
