"""`max_seconds`, on a clock that only the density moves."""

import copy
import time
import warnings
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pymc as pm
import pytest

import pymc_hybrid as pmh
from benchmarks.cases import MANY_DRAWS
from pymc_hybrid.sampling.importance import ImportanceSampler
from tests.estimator.runs import estimate
from tests.findings import codes
from tests.model.fits import fit_of
from tests.truth import assert_right

SECONDS_PER_POINT = 0.01
BANANAS = MANY_DRAWS["bananas"](0)


@pytest.fixture
def slow_case(monkeypatch):
    now = [0.0]

    def log_density(points):
        now[0] += SECONDS_PER_POINT * len(points)
        return BANANAS.log_density(points)

    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return replace(BANANAS, log_density=log_density)


@pytest.mark.parametrize("seconds", [0.001, 3, 30, 300])
def test_the_call_ends_in_time_with_an_honest_error(slow_case, seconds):
    with warnings.catch_warnings(action="ignore", category=pmh.EvidenceWarning):
        evidence = estimate(slow_case, max_seconds=seconds, target_mcse=0)
    # A call that is out of time still takes a few hundred points.
    assert 0.9 * seconds < time.monotonic() < 1.1 * seconds + 300 * SECONDS_PER_POINT
    assert "out-of-time" in codes(evidence)
    if evidence.reliable or seconds >= 30:
        assert_right(evidence, BANANAS.log_evidence, 0.2)


def test_ample_time_leaves_no_note(slow_case):
    evidence = estimate(slow_case, max_seconds=1e6)
    assert_right(evidence, BANANAS.log_evidence)
    assert "out-of-time" not in codes(evidence)


def test_a_comparison_for_which_no_time_is_left_says_so(slow_case):
    evidence = estimate(slow_case, max_seconds=100, target_mcse=0, compare_with="bridge")
    assert_right(evidence, BANANAS.log_evidence, 0.05)
    assert "Raise max_seconds" in evidence.warnings_by_method["bridge"][0]


@pytest.mark.parametrize("seconds", [0, -1, float("nan"), "10", True])
def test_a_bad_limit_is_refused(seconds):
    with pytest.raises(pmh.EvidenceError, match="max_seconds"):
        estimate(BANANAS, max_seconds=seconds)


def test_an_interrupt_leaves_the_fit_as_it_was():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("t"), observed=[1.0])
    idata = fit_of({"t": np.random.default_rng(0).normal(0.5, 0.5**0.5, 400)})
    pmh.compute_log_evidence(idata, model=model, random_seed=0, progressbar=False)
    before = copy.deepcopy(idata)
    with (
        patch.object(ImportanceSampler, "run", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        pmh.compute_log_evidence(idata, model=model, random_seed=1)
    for group in ("posterior", "log_evidence"):
        assert idata[group].identical(before[group])
