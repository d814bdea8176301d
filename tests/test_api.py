import numpy as np
import pytest
from scipy import stats

import pymc_hybrid as pmh
from pymc_hybrid.methods import METHODS

DRAWS = np.random.default_rng(0).standard_t(5, (2, 500, 1))
LOG_EVIDENCE = -1e6


def log_density(point):
    return LOG_EVIDENCE + np.log(8 / (3 * np.pi * np.sqrt(5))) - 3 * np.log1p(point[0] ** 2 / 5)


def estimate(*arguments, **options):
    return pmh.estimate_log_evidence(
        DRAWS, log_density, *arguments, **{"random_seed": 0, **options}
    )


def test_the_default_call_on_one_parameter_and_a_huge_log_evidence():
    evidence = estimate()
    assert list(evidence.estimates.index) == ["hybrid", "hybrid_constant", "bridge"]
    assert evidence.reliable
    assert evidence.log_evidence == pytest.approx(LOG_EVIDENCE, abs=0.01)


def test_the_seed_alone_fixes_the_numbers_and_no_state_is_touched():
    state, generator = np.random.get_state()[1].copy(), np.random.default_rng(3)  # noqa: NPY002
    first = estimate(random_seed=generator, compare_with="all")
    assert estimate(random_seed=generator, compare_with=()).log_evidence == first.log_evidence
    bridged = estimate("bridge", random_seed=generator).log_evidence
    assert bridged == first.estimates.loc["bridge", "log_evidence"]
    assert estimate(random_seed=4).log_evidence != first.log_evidence
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_a_failing_comparison_gives_a_nan_row_and_keeps_the_main_result(monkeypatch):
    monkeypatch.setitem(METHODS, "came", lambda *_: 1 / 0)
    evidence = estimate(compare_with="all")
    assert set(evidence.estimates.index) == set(METHODS)
    assert evidence.reliable
    assert evidence.estimates.loc[["came", "harmonic_mean"], "log_evidence"].isna().all()
    assert "ZeroDivisionError" in evidence.warnings_by_method["came"][0]
    with pytest.raises(ZeroDivisionError):
        estimate("came")


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(pmh.EvidenceWarning) as caught:
        assert not estimate("laplace").reliable
    assert [warning.filename for warning in caught] == [__file__]


def test_mass_that_rounds_onto_a_bound_is_flagged():
    law = stats.beta(0.05, 0.05)
    draws = law.rvs((2000, 1), random_state=0).clip(1e-300, 1 - 2.0**-53)
    with pytest.warns(pmh.EvidenceWarning, match=r"x\[0\] are rounded onto its bound 1"):
        evidence = pmh.estimate_log_evidence(
            draws, lambda x: law.logpdf(x[:, 0]), bounds=[[0, 1]], vectorized=True, random_seed=0
        )
    assert not evidence.reliable


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nested"}, "'nested'.*unknown method.*'hybrid'.*'warp_bridge'"),
        ({"method": ["hybrid"]}, "unknown method"),
        ({"compare_with": ["bridge", "chib"]}, "compare_with.*'chib'"),
        ({"target_mcse": -1}, "target_mcse"),
        ({"target_mcse": np.nan}, "target_mcse"),
        ({"max_evaluations": 5}, "max_evaluations.*at least 100"),
        ({"max_evaluations": 1000.5}, "max_evaluations"),
        ({"cores": 0}, "cores"),
        ({"executor": "dask"}, "executor.*get_executor"),
        ({"random_seed": -1}, "random_seed"),
        ({"random_seed": 0.5}, "random_seed"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(pmh.EvidenceError, match=message):
        estimate(**options)


def test_register_is_opt_in(monkeypatch):
    import pymc as pm

    assert not hasattr(pm, "compute_log_evidence")
    monkeypatch.setattr(pm, "compute_log_evidence", None, raising=False)
    pmh.register()
    assert pm.compute_log_evidence is pmh.compute_log_evidence
