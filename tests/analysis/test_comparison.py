import math
import pickle

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from pymc_hybrid.analysis.comparison import bayes_factor, compare
from pymc_hybrid.core.errors import EvidenceError, EvidenceWarning
from pymc_hybrid.core.fingerprint import fingerprint_data
from pymc_hybrid.result.storage import store
from tests.result.builders import make_idata, make_posterior, simple_result, stored_fit


def three_models():
    """Their evidences are as 1 : 6 : 3."""
    return {
        "low": simple_result(-500.0, 0.03),
        "high": simple_result(-500 + math.log(6), 0.04),
        "middle": simple_result(-500 + math.log(3), 0.075, warnings=("Stuck.",)),
    }


def test_the_table():
    expected = pd.DataFrame(
        {
            "rank": [0, 1, 2],
            "log_evidence": -500 + np.log([6, 3, 1]),
            "mcse": [0.04, 0.075, 0.03],
            "log_bf": np.log([1, 1 / 2, 1 / 6]),
            "log_bf_mcse": [0.0, 0.085, 0.05],
            "weight": [0.6, 0.3, 0.1],
            "reliable": [True, False, True],
        },
        index=["high", "middle", "low"],
    )
    pd.testing.assert_frame_equal(compare(three_models()), expected)


@pytest.mark.parametrize(
    "prior_probs",
    [
        [18, 1, 0],
        np.array([18, 1, 0]) / 19,
        {"middle": 0, "high": 1, "low": 18},
        pd.Series({"middle": 0, "high": 1, "low": 18}),
    ],
)
def test_prior_probabilities_change_the_weights_only(prior_probs):
    table = compare(three_models(), prior_probs=prior_probs)
    assert table.pop("weight").to_dict() == pytest.approx({"high": 0.25, "middle": 0, "low": 0.75})
    assert table.equals(compare(three_models()).drop(columns="weight"))


@pytest.mark.parametrize(
    "prior_probs",
    [[1, 1], [1, -1, 1], [0, 0, 0], [1, math.nan, 1], [1, math.inf, 1], "abc", 0.5, {"low": 1}],
)
def test_bad_prior_probabilities_are_refused(prior_probs):
    with pytest.raises(EvidenceError, match="prior_probs"):
        compare(three_models(), prior_probs=prior_probs)


@given(st.lists(st.integers(-(10**6), 10**3), min_size=1, max_size=6, unique=True))
def test_any_gap_gives_a_finite_ordered_table(values):
    table = compare({value: simple_result(value) for value in values})
    assert table.index.tolist() == sorted(values, reverse=True)
    assert np.isfinite(table.astype(float)).all(axis=None)
    assert table["weight"].sum() == pytest.approx(1)


def test_a_ranking_within_its_error_is_announced():
    fits = {"a": simple_result(0.0), "b": simple_result(-5.0), "c": simple_result(-5.02)}
    with pytest.warns(EvidenceWarning, match="error for 'b' and 'c'") as caught:
        compare(fits)
    assert [each.filename for each in caught] == [__file__]
    assert "within its Monte Carlo error" in repr(bayes_factor(fits["b"], fits["c"]))


def test_bayes_factor():
    fits = three_models()
    factor = bayes_factor(fits["high"], fits["low"])
    assert (factor.log_bf, factor.bf, factor.mcse) == pytest.approx((math.log(6), 6, 0.05))
    assert factor.reliable
    assert "1.79 ± 0.05 (reliable)" in repr(factor)
    assert "favour the first" in repr(factor)
    assert pickle.loads(pickle.dumps(factor)) == factor

    flagged = bayes_factor(fits["low"], fits["middle"])
    assert not flagged.reliable
    assert all(each in repr(flagged) for each in ("UNRELIABLE", "second model", "fit_b: Stuck."))


def test_a_bayes_factor_too_large_for_a_float_still_prints():
    factor = bayes_factor(simple_result(0.0), simple_result(-1000.0))
    assert (factor.log_bf, factor.bf) == (1000, math.inf)
    assert "10^434.29" in repr(factor)


def test_different_data_are_refused_unless_the_user_insists():
    full = simple_result(-9.0, data_fingerprint=fingerprint_data([[1, 2, 3]]))
    short = simple_result(-6.0, data_fingerprint=fingerprint_data([[1, 2]]))
    unknown = simple_result(-7.0)
    with pytest.raises(EvidenceError, match=r"'full' \(3 values\) against 'short' \(2 values\)"):
        compare({"unknown": unknown, "full": full, "short": short})
    with pytest.raises(EvidenceError, match="allow_different_data=True"):
        bayes_factor(full, short)
    assert bayes_factor(full, short, allow_different_data=True).log_bf == -3
    assert compare({"full": full, "short": short}, allow_different_data=True).index[0] == "short"
    assert bayes_factor(full, unknown).log_bf == -2


@pytest.mark.parametrize(
    ("other", "reliable"),
    [
        ({"names": ["b[0]", "b[1]"]}, [False, True]),
        ({"names": ["b[0]", "b[1]", "s"], "improper_priors": ("b", "s")}, [True, False]),
        ({"names": ["b[0]"], "improper_priors": ("b",)}, [False, False]),
    ],
)
def test_an_improper_prior_that_is_not_shared_is_flagged(other, reliable):
    flat = simple_result(-1.0, names=["b[0]", "b[1]"], improper_priors=("b",))
    fits = {"flat": flat, "other": simple_result(-2.0, **other)}
    with pytest.warns(EvidenceWarning, match="improper prior"):
        assert compare(fits)["reliable"].tolist() == reliable
    with pytest.warns(EvidenceWarning, match="improper prior"):
        assert not bayes_factor(*fits.values()).reliable


def test_a_shared_improper_prior_cancels():
    small = simple_result(-1.0, names=["s"], improper_priors=("s",))
    large = simple_result(-2.0, names=["s", "slope"], improper_priors=("s",))
    assert bayes_factor(small, large).reliable


def test_a_bad_fit_is_named():
    idata, result = stored_fit()
    for bad, message in [
        (idata.sel(draw=slice(3, None)), "no longer matches"),
        (make_idata(posterior=make_posterior()), "no log_evidence group"),
        (simple_result(math.nan), "no estimate"),
    ]:
        with pytest.raises(EvidenceError, match=f"Cannot compare 'bad'.*{message}"):
            compare({"good": result, "bad": bad})


@pytest.mark.parametrize("fits", [{}, [simple_result(0.0)], simple_result(0.0), stored_fit()[0]])
def test_compare_asks_for_a_dict(fits):
    with pytest.raises(EvidenceError, match="needs a dict"):
        compare(fits)


@pytest.fixture
def arviz_fits():
    """Two fits that LOO and the evidence rank in opposite orders, each predicting a constant."""
    fits = {}
    for name, odds, fit_to_data in [("worse", 1, -1.0), ("better", 3, -2.0)]:
        noise = np.random.default_rng(odds).normal(0, 0.1, size=(2, 200, 5))
        y = xr.Dataset(
            {"y": (("chain", "draw", "case"), noise)}, {"chain": [0, 1], "draw": range(200)}
        )
        fits[name] = make_idata(
            posterior=make_posterior(n_draws=200),
            log_likelihood=y + fit_to_data,
            posterior_predictive=xr.full_like(y, odds),
            observed_data=xr.Dataset({"y": ("case", np.zeros(5))}),
        )
        store(fits[name], simple_result(math.log(odds))._record)
    return fits


def test_the_table_joins_that_of_loo(arviz_fits):
    table = compare(arviz_fits)
    joined = table.join(az.compare(arviz_fits).add_prefix("loo_"))
    assert joined[["rank", "loo_rank"]].to_dict("index") == {
        "better": {"rank": 0, "loo_rank": 1},
        "worse": {"rank": 1, "loo_rank": 0},
    }
    assert not any("elpd" in column for column in table)


def test_the_weights_average_predictions(arviz_fits):
    table = compare(arviz_fits)
    mixed = az.weight_predictions([arviz_fits[name] for name in table.index], table["weight"])
    assert float(mixed["posterior_predictive"]["y"].mean()) == pytest.approx(2.5, abs=0.01)


def of_person(person, log_evidence, mcse, **options):
    data = fingerprint_data([np.full(3, person)])
    return simple_result(log_evidence, mcse, data_fingerprint=data, **options)


def test_lists_add_their_log_evidences_and_variances():
    first = [of_person(0, -10.0, 0.03), of_person(1, -20.0, 0.04)]
    second = (of_person(0, -12.0, 0.12), of_person(1, -19.0, 0.0, warnings=("Stuck.",)))
    table = compare({"first": first, "second": second})
    np.testing.assert_allclose(table[["log_evidence", "mcse"]], [[-30, 0.05], [-31, 0.12]])
    assert table["reliable"].tolist() == [True, False]
    factor = bayes_factor(first, second)
    assert (factor.log_bf, factor.mcse) == pytest.approx((1, 0.13))
    assert factor.warnings == ("fit_b: At position 1 of the lists: Stuck.",)


@pytest.mark.parametrize(
    ("people", "cause"),
    [([0, 2], "position 1.*different observed"), ([0], "numbers of fits"), ([], "numbers of fits")],
)
def test_lists_must_match_pair_by_pair(people, cause):
    with pytest.raises(EvidenceError, match=cause):
        bayes_factor(*([of_person(k, -1.0, 0.1) for k in each] for each in ([0, 1], people)))
