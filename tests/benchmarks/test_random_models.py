import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from benchmarks.random_models.__main__ import outcome, report
from benchmarks.random_models.entrywise import LOG_ODDS, integrate


def test_the_quadrature_matches_closed_forms():
    y = np.array([0.3, 1.4])
    log_likelihood = stats.norm.logpdf(y, stats.norm.ppf(expit(LOG_ODDS))[:, None])
    free = stats.norm.logpdf(y, 0, 2**0.5).sum()
    in_order = stats.norm.logcdf((y[1] - y[0]) / 2)  # Each posterior is Normal(y / 2, 1 / √2).
    assert integrate(log_likelihood, is_ordered=False) == pytest.approx(free, abs=1e-5)
    assert integrate(log_likelihood, is_ordered=True) == pytest.approx(
        free + in_order + np.log(2), abs=1e-5
    )


@pytest.mark.slow
def test_a_real_fit_meets_its_truth_and_a_wrong_result_would_be_listed(tmp_path, capsys):
    row = outcome(2, tmp_path)
    assert (row["sampler"], row["reliable"]) == ("Slice", True)
    assert abs(row["error"]) < max(0.02, 5 * row["mcse"])
    report([row, row | {"number": 777, "error": 0.5}])
    faults = capsys.readouterr().out.partition("## Faults")[2]
    assert "| 777 |" in faults
    assert "| 2 |" not in faults


@pytest.mark.slow
@pytest.mark.parametrize("number", [136, 140])
def test_metropolis_on_an_ordered_positive_vector(number, tmp_path):
    """The chains stop far short of a curved tail, in which the least entry goes to zero."""
    row = outcome(number, tmp_path)
    assert row["reliable"]
    assert abs(row["error"]) < 0.02
