import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from benchmarks.random_models.__main__ import outcome, report
from benchmarks.random_models.crossed import __main__ as crossed
from benchmarks.random_models.crossed.bodies import BODIES, gaussian_effects
from benchmarks.random_models.crossed.models import crossed_model
from benchmarks.random_models.crossed.shapes import one_mode
from benchmarks.random_models.crossed.trial import outcomes, prepare
from benchmarks.random_models.crossed.truth import Truth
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


def test_the_true_values_of_edits_match_closed_forms():
    """With tau fixed and `a` without effect, the likelihood of b is a normal curve."""
    rng = np.random.default_rng(0)
    shape, body = one_mode(rng)._replace(shift=np.zeros_like), gaussian_effects(rng, 0.4, 1.0)
    priors = {"b": "Normal", "tau": "Gamma"}
    case = crossed_model(0)._replace(shape=shape, body=body, priors=priors, unit=1.0)
    truth = Truth(case)
    points = np.array([-1.0, 0, 1])
    square, slope, _ = np.polyfit(points, body.log_likelihood(points[:, None], 0.8), 2)
    peak, sd = -slope / (2 * square), (-2 * square) ** -0.5
    at_peak = truth(fixed={"tau": 0.8, "b": peak}) - stats.norm.logpdf(0, 0, sd)
    for factor in (0.25, 1, 4):
        expected = at_peak + stats.norm.logpdf(peak, 0.2, np.hypot(sd, factor))
        assert truth({"tau": 0.8}, factors={"b": factor}) == pytest.approx(expected, abs=1e-4)
    precision = 1 + sd**-2
    posterior = stats.norm((0.2 + peak / sd**2) / precision, precision**-0.5)
    expected = truth({"tau": 0.8}) + posterior.logsf(0.9) - stats.norm.logsf(0.9, 0.2)
    assert truth({"tau": 0.8}, {"b": (0.9, np.inf)}) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("make", dict.fromkeys(BODIES))
def test_the_true_values_stay_on_finer_grids(make):
    case = crossed_model(0)._replace(body=make(np.random.default_rng(0), 0.4, 1.0))
    coarse, fine = (np.hstack(list(Truth(case, n).answers().values())) for n in (1, 2))
    np.testing.assert_allclose(coarse, fine, rtol=0, atol=crossed.QUADRATURE_ERROR)


def test_crossed_models_are_judged_by_both_limits_and_by_the_soundness_of_the_fit(capsys):
    row = dict.fromkeys(["kind", "modes", "unit", "model", "analysis", "question", "remark"], "")
    row |= {"reliable": True, "is_sound": True, "raised": False, "seconds": 1, "mcse": 0.001}
    changes = [
        {"error": 0.04},
        {"error": -0.06},
        {"error": 0.06, "mcse": 0.02},
        {"error": np.nan},
        {"error": 0.0, "reliable": False},
        {"error": 9.0, "reliable": False, "is_sound": False},
        {"reliable": False, "is_sound": False, "raised": True},
    ]
    crossed.report([row | change | {"seed": seed} for seed, change in enumerate(changes)])
    assert capsys.readouterr().out.endswith("Seeds that fail: 1 3 4 6\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "analysis"),
    [
        *[(3, "other prior"), (6, "fixed value"), (10, "evidence"), (4, "region")],
        # A mode that only a line's second peak shows, and one that stale starts understate.
        *[(10216, "evidence"), (10307, "other prior")],
    ],
)
def test_a_crossed_model_meets_its_truth(seed, analysis):
    case = crossed_model(seed)
    for row in outcomes(case, prepare(case), analysis):
        assert row["reliable"], row
        assert abs(row["error"]) < min(0.03, 4 * row["mcse"] + 0.002), row
