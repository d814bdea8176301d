"""A deadline that has passed before any work begins, so that no test depends on a clock."""

import numpy as np
import pytest

import pymc_hybrid as pmh
from tests.analysis import cases
from tests.analysis.cases import QUIETLY

LATE = {"max_seconds": 1e-9, **QUIETLY}


def test_out_of_time_every_submodel_is_rough_and_says_so():
    case = cases.Regression([1, 0.2, 0, 0])
    with pytest.warns(pmh.EvidenceWarning, match="max_seconds"):
        result = pmh.inclusion(case.fit, "beta", model=case.model, **LATE)
    exact = [case.log_evidence(row) for row in result.included.to_numpy()]
    assert not result.terms["reliable"].any()
    assert (np.abs(result.models["log_evidence"] - exact) < 4 * result.models["mcse"]).all()


@pytest.mark.parametrize("analysis", [pmh.inclusion, pmh.prior_sensitivity])
def test_a_time_that_is_not_positive_is_refused(analysis):
    case = cases.means([0.1])
    with pytest.raises(pmh.EvidenceError, match="`max_seconds` is 0"):
        analysis(case.fit, "mu", model=case.model, max_seconds=0)
