"""What commit b969085 stored or pickled still opens, whole."""

import pickle
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pytest
import xarray as xr

import pymc_hybrid as pmh
from pymc_hybrid.core.compat import get_group
from pymc_hybrid.result.storage import encode
from tests.findings import codes
from tests.releases.write_b969085 import build

FOLDER = Path(__file__).parent


@pytest.fixture
def fit():
    pytest.importorskip("h5netcdf")
    return az.from_netcdf(str(FOLDER / "b969085.nc"))


def test_a_stored_fit_gives_back_every_field(fit):
    stored, evidence = get_group(fit, "log_evidence"), pmh.Evidence.from_idata(fit)
    written = encode(evidence._record)
    for name in stored.variables:
        np.testing.assert_array_equal(written[name], stored[name], err_msg=name)
    for name in stored.attrs.keys() - {"pymc_hybrid_version"}:
        assert written.attrs[name] == stored.attrs[name]
    assert evidence.reliable
    assert set(codes(evidence)) == {"uncoded"}
    assert "'mu'" in repr(evidence)
    assert pmh.plot_partition(fit).has_data()


def test_a_stored_fit_compares_with_a_new_result(fit):
    old = pmh.Evidence.from_idata(fit)
    options = {"compare_with": (), "random_seed": 0, "extend_inferencedata": False}
    factor = pmh.bayes_factor(old, pmh.compute_log_evidence(fit, model=build(), **options))
    assert factor.reliable
    assert abs(factor.log_bf) < 4 * factor.mcse


def test_pickled_results_load(fit):
    evidence, flagged, factor, error = pickle.loads((FOLDER / "b969085.pickle").read_bytes())
    xr.testing.assert_identical(
        encode(evidence._record), encode(pmh.Evidence.from_idata(fit)._record)
    )
    assert (flagged.method, flagged.reliable, len(flagged.warnings)) == ("laplace", False, 1)
    assert factor.log_bf == evidence.log_evidence - flagged.log_evidence
    assert "UNRELIABLE" in repr(factor)
    assert isinstance(error, pmh.EvidenceError)
    assert pickle.loads(pickle.dumps(evidence)) == evidence


@pytest.mark.slow
def test_they_load_in_a_process_that_has_not_imported_the_package():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)[0].method)"
    data = (FOLDER / "b969085.pickle").read_bytes()
    done = subprocess.run(
        [sys.executable, "-c", code], input=data, capture_output=True, cwd=FOLDER.parents[1]
    )
    assert done.stdout.strip() == b"hybrid", done.stderr
