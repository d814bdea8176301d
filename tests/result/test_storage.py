import math

import numpy as np
import pytest
import xarray as xr

from pymc_hybrid.core.compat import get_group, set_group
from pymc_hybrid.core.errors import EvidenceError
from pymc_hybrid.core.estimate import Overlap
from pymc_hybrid.core.fingerprint import fingerprint_data
from pymc_hybrid.result.evidence import Evidence, assemble
from pymc_hybrid.result.storage import store
from tests.files import through_netcdf, through_zarr
from tests.result.builders import (
    make_idata,
    make_posterior,
    make_problem,
    make_run,
    simple_result,
    stored_fit,
)

INF = math.inf

# Users hold files like this one. Never edit it: a new format gets a new example beside it.
VERSION_1 = xr.Dataset(
    {
        "log_evidence": ("method", [-31.5, math.nan]),
        "mcse": ("method", [0.25, math.nan]),
        "n_evaluations": ("method", [8000, 0]),
        "seconds": ("method", [1.5, 0.0]),
        "reliable": ("method", [True, False]),
        "warnings": ("method", ["[]", '["It failed."]']),
        "notes": ("method", ['["Annealed."]', "[]"]),
        "coordinate_name": ("evidence_coordinate", ["mu", "tau"]),
        "coordinate_transform": ("evidence_coordinate", ["", "log"]),
        "points": (("evidence_point", "evidence_coordinate"), [[0.5, 0.0], [-1.0, 0.7]]),
        "hybrid_leaf_lower": (("hybrid_leaf", "evidence_coordinate"), [[-INF, -INF], [0, -INF]]),
        "hybrid_leaf_upper": (("hybrid_leaf", "evidence_coordinate"), [[0, INF], [INF, INF]]),
        "hybrid_leaf_mass": ("hybrid_leaf", [0.75, 0.25]),
        "hybrid_leaf_value": ("hybrid_leaf", [33.0, 34.0]),
        "hybrid_overlap_at_proposal": ("hybrid_at_proposal", [-INF, -0.1, 0.2]),
        "hybrid_overlap_at_draws": ("hybrid_at_draws", [-0.1, 0.3]),
    },
    coords={"method": ["hybrid", "bridge"]},
    attrs={
        "format_version": 1,
        "pymc_hybrid_version": "0.1.0",
        "main_method": "hybrid",
        "model_notes": '["\\u03c4 was corrected."]',
        "data_fingerprint": "3:8e628779e6a74ee0",
        "draws_fingerprint": '{"mu": "7faec83ff8801d97", "tau": "f890f95e235a852a"}',
        "improper_priors": '["mu"]',
    },
)
VERSION_1_POSTERIOR = xr.Dataset(
    {"mu": (("chain", "draw"), [[0.5, -1.0]]), "tau": (("chain", "draw"), [[1.0, 2.0]])}
)


def through_a_datatree(idata, folder):
    """Under ArviZ 0.x, this is how the next generation opens this one's files."""
    through_netcdf(idata, folder)
    return xr.open_datatree(folder / "fit.nc", engine="h5netcdf")


ROUTES = [lambda idata, folder: idata.copy(), through_netcdf, through_zarr, through_a_datatree]


def test_version_1_still_opens_and_is_what_is_written():
    idata = make_idata(posterior=VERSION_1_POSTERIOR, log_evidence=VERSION_1)
    result = Evidence.from_idata(idata)
    assert (result.log_evidence, result.mcse, result.n_evaluations) == (-31.5, 0.25, 8000)
    assert (result.method, result.reliable) == ("hybrid", True)
    assert result.notes == ("τ was corrected.", "Annealed.")
    assert result.warnings_by_method["bridge"] == ("It failed.",)
    assert result.partition[1].lower.tolist() == [0, -INF]
    assert fingerprint_data([[1, 2, 3]]) == VERSION_1.attrs["data_fingerprint"]

    store(idata, result._record)
    written = get_group(idata, "log_evidence").assign_attrs(pymc_hybrid_version="0.1.0")
    written.attrs = {name: written.attrs[name] for name in VERSION_1.attrs}
    xr.testing.assert_identical(written.drop_vars(["warning_codes", "note_codes"]), VERSION_1)


@pytest.mark.parametrize("route", ROUTES)
def test_a_result_comes_back_whole(route, tmp_path):
    idata, result = stored_fit()
    loaded = Evidence.from_idata(route(idata, tmp_path))
    assert loaded == result
    assert repr(loaded) == repr(result)
    assert loaded.estimates.equals(result.estimates)
    assert type(loaded.log_evidence) is float
    assert type(loaded.method) is str


@pytest.mark.parametrize("route", ROUTES)
def test_the_smallest_result_comes_back_whole(route, tmp_path):
    run = make_run("bridge", -1e6, 0.1, overlap=Overlap(np.zeros(1), np.empty(0)))
    result, idata = assemble(make_problem(["x"]), [run]), make_idata(posterior=make_posterior())
    store(idata, result._record)
    assert Evidence.from_idata(route(idata, tmp_path)) == result


@pytest.mark.parametrize("first", [through_netcdf, through_zarr])
def test_a_reloaded_fit_can_be_saved_again(first, tmp_path):
    idata, result = stored_fit()
    (tmp_path / "again").mkdir()
    assert Evidence.from_idata(through_netcdf(first(idata, tmp_path), tmp_path / "again")) == result


@pytest.mark.parametrize("route", ROUTES)
def test_a_fit_with_its_own_method_dimension_gets_version_2(route, tmp_path):
    idata, result = stored_fit()
    set_group(idata, "constant_data", xr.Dataset({"x": ("method", [1, 2])}, {"method": ["a", "b"]}))
    store(idata, result._record)
    group = get_group(idata, "log_evidence")
    assert group.attrs["format_version"] == 2
    assert group.sel({"method": "hybrid"})["log_evidence"] == result.log_evidence
    loaded = route(idata, tmp_path)
    assert Evidence.from_idata(loaded) == result
    # InferenceData passes its keywords on to `Dataset.sel`, which has a `method` of its own.
    tree = loaded if isinstance(loaded, xr.DataTree) else loaded.to_datatree()
    chosen = tree.sel({"method": "b"})
    assert get_group(chosen, "constant_data")["x"] == 2
    assert Evidence.from_idata(chosen) == result


def test_a_second_result_replaces_the_first():
    idata, _ = stored_fit()
    store(idata, simple_result(-5.0)._record)
    assert Evidence.from_idata(idata) == simple_result(-5.0)
    assert list(idata).count("log_evidence") == 1


def test_editing_the_group_leaves_the_result_alone():
    idata, result = stored_fit()
    loaded = Evidence.from_idata(idata)
    get_group(idata, "log_evidence")["points"].values[:] = 0
    assert loaded == result
    assert Evidence.from_idata(idata) != result


def test_a_sliced_fit_is_refused_unless_the_user_insists():
    idata, result = stored_fit()
    sliced = idata.sel(draw=slice(5, None), chain=[0])
    with pytest.raises(EvidenceError, match="no longer matches the draws of 'beta'"):
        Evidence.from_idata(sliced)
    assert Evidence.from_idata(sliced, check_draws=False) == result


def test_the_group_can_be_kept_without_the_draws():
    idata, result = stored_fit()
    assert Evidence.from_idata(make_idata(log_evidence=get_group(idata, "log_evidence"))) == result


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda group: group.assign_attrs(format_version=np.int64(3)), "version 3.*Upgrade"),
        (lambda group: group.assign_attrs(format_version="one"), "altered"),
        (lambda group: group.assign_attrs(model_notes="["), "altered"),
        (lambda group: group.drop_attrs(), "altered"),
        (lambda group: group.drop_vars("warnings"), "altered"),
        (lambda group: group.isel(method=[1, 2]), "altered"),
        (lambda group: group.isel(method=0), "altered"),
    ],
)
def test_a_group_that_cannot_be_read_is_refused(change, message):
    idata, _ = stored_fit()
    set_group(idata, "log_evidence", change(get_group(idata, "log_evidence")))
    with pytest.raises(EvidenceError, match=message):
        Evidence.from_idata(idata)


@pytest.mark.parametrize("fit", [make_idata(posterior=make_posterior()), None, -3.2, "fit.nc"])
def test_a_fit_without_the_group_is_refused(fit):
    with pytest.raises(EvidenceError, match=r"no log_evidence group.*compute_log_evidence"):
        Evidence.from_idata(fit)
