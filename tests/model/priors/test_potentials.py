"""Constraints against their known prior probabilities, and Potentials that are not constraints."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms as tr
from pytensor import ifelse
from scipy import stats

import pymc_hybrid as pmh
from tests.findings import codes, message, warning_codes
from tests.model.fits import fit_of
from tests.model.priors.helpers import assert_corrected, audit, cases, dims

PHI = stats.norm.cdf
RATES = np.arange(1.0, 7)
DATA = np.linspace(0.1, 0.9, 9)


def require(condition, name="rule"):
    return pm.Potential(name, pt.switch(condition, 0, -np.inf))


def increasing(x):
    return require(pt.all(pt.diff(x) > 0))


def normal(mu=0, sigma=1, **keywords):
    return pm.Normal("x", mu, sigma, **keywords)


def chain_of_scalars():
    a, b, c = (pm.Normal(name) for name in "abc")
    require(a < b, "first")
    require(b < c, "second")


def either_order():
    steps = pt.diff(normal(shape=5))
    require(pt.all(steps > 0) | pt.all(steps < 0))


def two_far_tails():
    require(normal() > 4, "first")
    require(pm.Normal("z", shape=2) < -3, "second")


def lazy_pair():
    x = normal()
    size, limit = ifelse(x > 0, [x, 0 * x + 1], [-x, 0 * x + 2])
    require(size > limit)


def named_dimensions():
    x = dims().Normal("x", dims="k")
    require((x > 0).values)


PROBABILITIES = {
    "order": (lambda: increasing(normal(0, 2, shape=4)), 1 / 24),
    "order, long": (lambda: increasing(pm.Cauchy("x", 0, 1, shape=12)), 1 / math.factorial(12)),
    "order, rows": (lambda: increasing(-normal(shape=(9, 3))), 6**-9),
    "order, hierarchical": (
        lambda: increasing(normal(pm.Normal("m"), pm.HalfNormal("s"), shape=7)),
        1 / 5040,
    ),
    "order, simplex": (lambda: increasing(pm.Dirichlet("x", np.ones(4))), 1 / 24),
    "order, unequal rates": (
        lambda: increasing(pm.Exponential("x", RATES)),
        np.prod(RATES / RATES[::-1].cumsum()[::-1]),
    ),
    "order, part of a vector": (lambda: increasing(normal(shape=5)[:3]), 1 / 6),
    "order, scalars": (chain_of_scalars, 1 / 6),
    "order, either way": (either_order, 2 / 120),
    "signs": (lambda: require(normal(0, pm.HalfNormal("s"), shape=30) > 0), 2**-30),
    "signs, off centre": (lambda: require(normal(0.3, shape=6) > 0), PHI(0.3) ** 6),
    "signs, shared mean": (lambda: require(normal(pm.Normal("m"), shape=3) > 0), 1 / 4),
    "signs, named dimensions": (named_dimensions, 1 / 8),
    "far tail": (lambda: pm.Potential("rule", pt.log(normal(1) > 7)), PHI(-6)),
    "both tails, by a penalty": (
        lambda: pm.Potential("rule", pt.switch(abs(normal()) < 5, -1e10, 0)),
        2 * PHI(-5),
    ),
    "lazy branches": (
        lambda: pm.Potential("rule", ifelse(normal() > 0, *np.log([1, 1e-300]))),
        1 / 2,
    ),
    "lazy branches, two outputs": (lazy_pair, PHI(-1) + PHI(-2)),
    "far tails, two Potentials": (two_far_tails, PHI(-4) * PHI(-3) ** 2),
    "bound as data": (lambda: require(normal() > pm.Data("bound", 0.5)), PHI(-0.5)),
    "deterministic": (lambda: require(pm.Deterministic("e", pt.exp(normal())) < 2), PHI(np.log(2))),
    "after a transform": (lambda: require(normal(shape=2, transform=tr.ordered)[0] > 0), 1 / 8),
    "rare, after a transform": (lambda: require(normal(transform=tr.log) > 4), PHI(-4)),
    "discrete": (lambda: require(pm.Bernoulli("x", 0.5, shape=6).sum() <= 1), 7 / 64),
    "always true": (lambda: require(pm.HalfNormal("x") > -1), 1),
}


@pytest.mark.parametrize(
    ("define", "probability"), **cases(PROBABILITIES, {"order", "far tail", "bound as data"})
)
def test_a_constraint_is_renormalised(define, probability):
    result = audit(define)
    assert_corrected(result, -math.log(probability))
    assert (result.findings, result.unknown_constants) == ([], {})


def test_ordered_means_that_the_data_confirm_have_a_bayes_factor_of_24():
    y = np.arange(4.0)
    variance = 1 / (1 / 4 + 100)
    draws = np.random.default_rng(0).normal(100 * variance * y, variance**0.5, (1000, 4))
    results = []
    for constrain in (increasing, lambda x: None):
        with pm.Model():
            constrain(x := normal(0, 2, shape=4))
            pm.Normal("y", x, 0.1, observed=y)
            options = {"compare_with": (), "random_seed": 0, "progressbar": False}
            results.append(pmh.compute_log_evidence(fit_of({"x": draws}), **options))
    factor = pmh.bayes_factor(*results)
    assert "'rule'" in message(results[0], "prior-renormalised")
    assert factor.reliable
    assert factor.bf == pytest.approx(24, rel=0.01)


OTHERS = {
    "smooth": lambda: pm.Potential("rule", -(normal() ** 2)),
    "steps": lambda: pm.Potential("rule", -0.5 * pt.cumsum(normal(shape=4) > 0).sum()),
    "steps far from zero": lambda: pm.Potential("rule", -1.0 * (normal(1e6) > 1e6)),
    "with its own constant": lambda: pm.Potential("rule", pt.switch(normal() > 0, 0.7, -np.inf)),
    "support of a likelihood": lambda: require(pt.all(normal() > DATA)),
    "mutable data": lambda: require(normal(shape=9) > pm.Data("y", DATA)),
    "observed variable": lambda: require(normal() > pm.Normal("y", observed=0.3)),
    "improper prior": lambda: require(pm.Flat("x") > 0),
}


@pytest.mark.parametrize("define", **cases(OTHERS))
def test_any_other_potential_is_left_to_the_likelihood(define):
    result = audit(define, allow_improper=True)
    assert not result.corrections + warning_codes(result)
    assert "'rule'" in message(result, "potential")
    assert list(result.unknown_constants) == ["Potential 'rule'"]


INCOMPUTABLE = {
    "no draws": lambda: require(pm.CustomDist("x", logp=lambda x: -abs(x) - np.log(2)) > 0),
    "too rare": lambda: require(pm.Poisson("x", 1) > 30),
}


@pytest.mark.parametrize("define", **cases(INCOMPUTABLE))
def test_a_constraint_of_unknown_probability_is_flagged(define):
    assert "'rule'" in message(audit(define), "unknown-prior-mass")


@pytest.mark.parametrize(
    "define", [lambda: normal(shape=3, transform=tr.ordered), lambda: increasing(normal(shape=3))]
)
def test_a_constant_added_by_hand_is_flagged_as_counted_twice(define):
    result = audit(lambda: (define(), pm.Potential("orders", pt.gammaln(4.0))))
    assert codes(result) == ["potential", "constant-counted-twice"]
    assert "'orders'" in message(result, "constant-counted-twice")


def uniform_by_hand(bound):
    theta = pm.Exponential("theta", 1)
    pm.Potential("density", -len(DATA) * pt.log(theta))
    require(bound(theta))


def test_a_bound_that_may_come_from_the_data_is_flagged():
    result = audit(lambda: uniform_by_hand(lambda theta: theta > DATA.max()))
    assert "'rule' was taken for a constraint" in message(result, "constraint-or-likelihood")
    assert warning_codes(result) == ["constraint-or-likelihood"]
    # The remedy gives the likelihood, and a round bound is a prior's.
    assert_corrected(audit(lambda: uniform_by_hand(lambda theta: (theta > DATA).all())), 0)
    assert_corrected(audit(lambda: uniform_by_hand(lambda theta: theta > 1)), 1)
