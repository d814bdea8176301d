import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_hybrid as pmh
from pymc_hybrid.core.fingerprint import fingerprint_data, fingerprint_order, summarise_data
from pymc_hybrid.options import read_log_jacobian
from pymc_hybrid.result.comparability import find_relation
from tests.analysis import cases
from tests.analysis.cases import QUIETLY
from tests.findings import codes
from tests.result.builders import simple_result

Y = np.random.default_rng(0).lognormal(size=20)


def result_of(data, log_jacobian=None):
    return simple_result(
        -len(data) - data[0],
        data_fingerprint=fingerprint_data([data]),
        data_orders=fingerprint_order({"y": data}),
        data_summary=summarise_data([data]),
        log_jacobian=read_log_jacobian(log_jacobian),
    )


def test_a_model_of_logs_has_the_evidence_of_the_log_normal_model():
    y = Y[:2]
    case = cases.means(np.log(y))
    options = {"model": case.model, **QUIETLY}
    pmh.compute_log_evidence(case.fit, log_jacobian=-np.log(y), compare_with=(), **options)
    stored = pmh.Evidence.from_idata(case.fit)
    exact = stats.lognorm.logpdf(y, np.hypot(1, 0.3)).sum()
    assert stored.log_evidence == pytest.approx(exact, abs=0.005)
    assert "log-jacobian" in codes(stored)
    with pm.Model() as plain:
        pm.LogNormal("y", 0, 0.3, observed=y)
    null = pmh.compute_log_evidence(None, model=plain)
    assert pmh.bayes_factor(case.fit, null).reliable
    # A nested model takes on the stored result's Jacobian.
    nested = pmh.restrict(case.fit, fixed={"mu": 0}, **options)
    assert nested.log_evidence == pytest.approx(null.log_evidence)


@pytest.mark.parametrize(
    ("data", "argument"),
    [
        (np.log(Y), r"-np\.log\(y\)"),
        (np.log10(Y), r"np\.log\(0\.434294 / y\)"),
        (3 - Y / 4, r"len\(y\) \* np\.log\(0\.25\)"),
    ],
)
def test_a_refusal_says_what_to_pass(data, argument):
    with pytest.raises(pmh.EvidenceError, match=f"'new' with log_jacobian={argument}"):
        pmh.compare({"old": result_of(Y), "new": result_of(data)})


@given(st.floats(0.01, 100), st.floats(-5, 5), st.booleans(), st.sampled_from([-1, 1]))
def test_the_jacobian_of_a_recognised_transformation_is_right(size, shift, is_log, sign):
    data = shift + sign * size * (np.log(Y) if is_log else Y)
    relation = find_relation(summarise_data([Y]), summarise_data([data[::-1]]))
    assert relation.log_jacobian == pytest.approx(np.log(size / Y**is_log).sum(), abs=1e-6)


@pytest.mark.parametrize(("data", "jacobian"), [(np.log(Y), np.log(Y)), (Y, 2.0)])
def test_a_jacobian_that_contradicts_the_data_is_flagged(data, jacobian):
    with pytest.warns(pmh.EvidenceWarning):
        factor = pmh.bayes_factor(result_of(Y), result_of(data, jacobian))
    assert codes(factor) == ["wrong-jacobian"]


def test_any_other_transformation_is_taken_on_trust_if_the_counts_agree():
    assert pmh.bayes_factor(result_of(Y), result_of(Y**0.5, -np.log(2 * Y**0.5))).reliable
    with pytest.raises(pmh.EvidenceError, match=r"20 values.*19 values"):
        pmh.bayes_factor(result_of(Y), result_of(np.log(Y[1:]), -np.log(Y[1:])))


@pytest.mark.parametrize("given", [[0, np.inf], np.nan, "log", [], True, np.log])
def test_a_jacobian_that_is_no_finite_number_is_refused(given):
    with pytest.raises(pmh.EvidenceError, match="log_jacobian"):
        pmh.compute_log_evidence(None, log_jacobian=given)
