"""Comparisons of real results whose data or constants may differ."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import betaln

import pymc_hybrid as pmh
from pymc_hybrid.core.fingerprint import fingerprint_data, fingerprint_order
from pymc_hybrid.result.evidence import assemble
from tests.findings import codes, message
from tests.model.fits import fit_of
from tests.model.priors.helpers import audit
from tests.result.builders import make_problem, make_run, simple_result

ONES_FIRST = np.arange(20) < 12


def of_outcome(log_evidence, y):
    return simple_result(
        log_evidence,
        data_fingerprint=fingerprint_data([y]),
        data_orders=fingerprint_order({"y": y}),
    )


def test_outcomes_that_agree_only_after_sorting_are_flagged():
    fits = {
        "one": of_outcome(-1.0, ONES_FIRST),
        "other": of_outcome(-2.0, ONES_FIRST[::-1]),
        "order not stored": simple_result(-3.0, data_fingerprint=fingerprint_data([ONES_FIRST])),
    }
    with pytest.warns(pmh.EvidenceWarning, match="'one' and 'other'"):
        assert pmh.compare(fits)["reliable"].tolist() == [False, False, True]
    with pytest.warns(pmh.EvidenceWarning):
        assert codes(pmh.bayes_factor(fits["one"], fits["other"])) == ["reordered-data"]
    assert pmh.compare(fits, allow_different_data=True)["reliable"].all()
    assert pmh.bayes_factor(fits["one"], fits["order not stored"]).reliable
    assert pmh.bayes_factor(fits["one"], of_outcome(-2.0, ONES_FIRST * 1.0)).reliable


def kernel(p):
    return 2 * pt.log(p) + 8 * pt.log(1 - p)


def stored_evidence(likelihood):
    with pm.Model():
        likelihood(pm.Beta("p", 1, 1))
        fit = fit_of({"p": np.random.default_rng(0).beta(3, 9, 1000)})
        pmh.compute_log_evidence(fit, compare_with=(), random_seed=0, progressbar=False)
    return fit


def test_a_potential_that_one_model_lacks_is_named():
    whole = stored_evidence(lambda p: pm.Binomial("y", 10, p, observed=2))
    partial = stored_evidence(lambda p: pm.Potential("kernel", kernel(p)))
    assert pmh.Evidence.from_idata(partial).log_evidence == pytest.approx(betaln(3, 9), abs=0.01)
    with pytest.warns(pmh.EvidenceWarning):
        factor = pmh.bayes_factor(whole, partial)
    assert "Potential 'kernel'" in message(factor, "unshared-constant")
    with pytest.warns(pmh.EvidenceWarning, match="Potential 'kernel'"):
        assert pmh.compare({"a": whole, "b": partial})["reliable"].tolist() == [True, False]
    assert pmh.bayes_factor(whole, partial, allow_unknown_constants=True).reliable


def with_potential(term, name="term"):
    report = audit(lambda: pm.Potential(name, term(pm.Beta("p", 1, 1))))
    return simple_result(0.0, unknown_constants=tuple(report.unknown_constants.items()))


@pytest.mark.parametrize(
    "term",
    [
        kernel,
        lambda p: kernel(pm.math.invlogit(p + 3 * pm.Normal("slope"))),
        lambda p: kernel(pm.Deterministic("q", pt.tanh(p))),
        lambda p: kernel(0.5),
    ],
)
def test_a_shared_potential_cancels(term):
    assert pmh.bayes_factor(with_potential(kernel), with_potential(term)).reliable


@pytest.mark.parametrize(
    ("term", "name"),
    [
        (kernel, "another"),
        (lambda p: math.log(45) + kernel(p), "term"),
        (lambda p: pm.logp(pm.Binomial.dist(10, p), 2), "term"),
    ],
)
def test_a_potential_of_another_name_or_formula_is_not_shared(term, name):
    with pytest.warns(pmh.EvidenceWarning):
        factor = pmh.bayes_factor(with_potential(kernel), with_potential(term, name))
    assert codes(factor) == ["unshared-constant"]


def test_a_potential_that_an_earlier_release_only_noted_is_recognised():
    note = "The Potential 'term' counts as part of the likelihood, so its constant is yours."
    earlier = assemble(make_problem(notes=(note,)), [make_run("hybrid", -1.0, 0.01)])
    assert pmh.bayes_factor(earlier, with_potential(kernel)).reliable
    with pytest.warns(pmh.EvidenceWarning, match="Potential 'term'"):
        pmh.bayes_factor(earlier, simple_result(0.0))
