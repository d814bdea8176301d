"""`max_seconds`, on a clock that only the density moves."""

import time
import warnings
from dataclasses import replace

import pytest

import pymc_hybrid as pmh
from benchmarks.cases import MANY_DRAWS
from tests.estimator.runs import estimate
from tests.findings import codes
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
