"""Transforms that reach part of a prior, against closed forms."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms as tr
from scipy import stats

from pymc_hybrid import EvidenceError
from pymc_hybrid.model.priors import audit_priors
from tests.findings import codes, message, warning_codes
from tests.model.fits import dataset
from tests.model.priors.helpers import assert_corrected, audit, cases, dims, dims_transforms, total

PHI = stats.norm.cdf
EXCHANGEABLE = 0.5 * np.eye(3) + 0.5


class Square(tr.Transform):
    """Onto the positive half-line, twice over."""

    name = "square"

    def forward(self, value, *inputs):
        return pt.sqrt(value)

    def backward(self, value, *inputs):
        return value**2

    def log_jac_det(self, value, *inputs):
        return pt.log(2 * pt.abs(value))


class Sinh(tr.Transform):
    name = "sinh"

    def forward(self, value, *inputs):
        return pt.arcsinh(value)

    def backward(self, value, *inputs):
        return pt.sinh(value)

    def log_jac_det(self, value, *inputs):
        return pt.log(pt.cosh(value))


class SinhWithoutJacobian(Sinh):
    def log_jac_det(self, value, *inputs):
        return pt.zeros_like(value)


class Tanh(Sinh):
    def forward(self, value, *inputs):
        return pt.arctanh(value)

    def backward(self, value, *inputs):
        return pt.tanh(value)

    def log_jac_det(self, value, *inputs):
        return -2 * pt.log(pt.cosh(value))


class Differences(Sinh):
    def forward(self, value, *inputs):
        return pt.concatenate([value[:1], value[1:] - value[:-1]])

    def backward(self, value, *inputs):
        return pt.cumsum(value)

    def log_jac_det(self, value, *inputs):
        return pt.zeros_like(value)


class DropLast(Differences):
    def forward(self, value, *inputs):
        return value[:-1]

    def backward(self, value, *inputs):
        return pt.concatenate([value, -value.sum(keepdims=True)])


def normal(mu=0, sigma=1, **kwargs):
    return pm.Normal("x", mu, sigma, **kwargs)


def ordered(mu=0, sigma=1, **kwargs):
    return normal(mu, sigma, transform=tr.ordered, **kwargs)


def nested():
    with pm.Model("inner"):
        ordered(shape=3)


def random_bound():
    bound = pm.Normal("m")
    normal(transform=tr.Interval(bounds_fn=lambda *_: (bound, None)))


def standard_logp(value):
    return -(value**2 + np.log(2 * np.pi)) / 2


def lognormal(size):
    return pt.exp(pm.Normal.dist(size=size))


# Each model, with the share of its prior that its transform reaches.
SHARES = {
    "ordered": (lambda: ordered(shape=4), 1 / 24),
    "ordered, long": (lambda: ordered(shape=100), 1 / math.factorial(100)),
    "ordered, batched": (lambda: ordered([[0], [5]], shape=(2, 3)), 1 / 36),
    "ordered, nested model": (nested, 1 / 6),
    "ordered, random parents": (
        lambda: ordered(pm.Normal("m"), pm.Gamma("s", 1e-3, 1e-3), shape=3),
        1 / 6,
    ),
    "ordered, custom parent": (
        lambda: ordered(pm.CustomDist("m", logp=standard_logp), shape=3),
        1 / 6,
    ),
    "ordered, observed parent": (
        lambda: ordered(pm.Normal("m", observed=[-1.0, 1.0])),
        PHI(2**0.5),
    ),
    "ordered MvNormal": (
        lambda: pm.MvNormal("x", np.zeros(3), EXCHANGEABLE, transform=tr.ordered),
        1 / 6,
    ),
    "ordered Gamma": (lambda: pm.Gamma("x", 2, 1, shape=3, transform=tr.ordered), 1 / 6),
    "ordered Beta": (lambda: pm.Beta("x", 2, 3, shape=2, transform=tr.ordered), 1 / 2),
    "ordered Rice": (lambda: pm.Rice("x", 1, 1, shape=3, transform=tr.ordered), 1 / 6),
    "ordered within unequal bounds": (
        lambda: pm.Uniform("x", [0, 1], [2, 9], transform=tr.ordered),
        1 / 2,
    ),
    "ordered in place of unequal bounds": (
        lambda: pm.Uniform("x", [0, 1], [2, 3], default_transform=tr.ordered),
        7 / 8,
    ),
    "ordered custom logp": (
        lambda: pm.CustomDist("x", logp=standard_logp, shape=3, transform=tr.ordered),
        1 / 6,
    ),
    "chain as default": (
        lambda: pm.Gamma("x", 2, 1, shape=3, default_transform=tr.Chain([tr.log, tr.ordered])),
        1 / 6,
    ),
    "chain on default": (
        lambda: pm.Gamma("x", 2, 1, shape=3, transform=tr.Chain([tr.log, tr.ordered])),
        stats.gamma(2).sf(1) ** 3 / 6,
    ),
    "ordered positive": (lambda: normal(shape=3, transform=tr.Ordered(positive=True)), 1 / 48),
    "unequal means": (lambda: ordered([-1, 1]), PHI(2**0.5)),
    "unequal means, reversed": (lambda: ordered([4, -4]), PHI(-8 / 2**0.5)),
    "unequal means, descending": (
        lambda: normal([-1, 1], transform=tr.Ordered(ascending=False)),
        PHI(-(2**0.5)),
    ),
    "unequal means, far and narrow": (lambda: ordered([1e6, 1e6 + 1e-3], 1e-3), PHI(0.5**0.5)),
    "unequal means, as data": (lambda: ordered(pm.Data("m", [-1.0, 1.0])), PHI(2**0.5)),
    "unequal means, batched": (lambda: ordered([[-1, 1], [0, 0]]), PHI(2**0.5) / 2),
    "unequal means, shifted at random": (
        lambda: ordered(pm.Normal("m") + np.array([-1, 1])),
        PHI(2**0.5),
    ),
    "unequal rates": (
        lambda: pm.Exponential("x", [3, 2, 1], transform=tr.ordered),
        3 / 6 * 2 / 3,
    ),
    "unequal Laplace": (
        lambda: pm.Laplace("x", [99, 101], 1, transform=tr.ordered),
        1 - math.exp(-2),
    ),
    "unequal MvNormal": (
        lambda: pm.MvNormal("x", [0, 1], EXCHANGEABLE[:2, :2], transform=tr.ordered),
        PHI(1),
    ),
    "ordered walk": (
        lambda: pm.GaussianRandomWalk(
            "x", init_dist=pm.Normal.dist(), steps=3, transform=tr.ordered
        ),
        1 / 8,
    ),
    "log": (lambda: normal(transform=tr.log), 1 / 2),
    "log, batched": (lambda: normal([0, 1], transform=tr.log), PHI(1) / 2),
    "log, random scale": (lambda: normal(0, pm.HalfNormal("s"), transform=tr.log), 1 / 2),
    "log, discrete scale": (lambda: normal(0, 1 + pm.Poisson("n", 1), transform=tr.log), 1 / 2),
    "log, impossible level": (
        lambda: normal(pt.eq(pm.Categorical("n", [0.5, 0, 0.5]), 1), transform=tr.log),
        1 / 2,
    ),
    "log on log": (lambda: pm.HalfNormal("x", transform=tr.log), 2 * PHI(-1)),
    "log, no distribution function": (
        lambda: pm.SkewNormal("x", alpha=1, transform=tr.log),
        3 / 4,
    ),
    "log, multivariate": (
        lambda: pm.MvNormal("x", np.zeros(3), EXCHANGEABLE, transform=tr.log),
        1 / 4,
    ),
    "interval": (lambda: normal(transform=tr.Interval(-1, 2)), PHI(2) - PHI(-1)),
    "upper bound": (lambda: normal(transform=tr.Interval(None, -1)), PHI(-1)),
    "far tail": (lambda: normal(transform=tr.Interval(5, None)), PHI(-5)),
    "narrower interval": (
        lambda: pm.Uniform("x", 0, 4, default_transform=tr.Interval(0, 1)),
        1 / 4,
    ),
    "circular on a line": (lambda: normal(0, 2, transform=tr.circular), 2 * PHI(np.pi / 2) - 1),
    "bounded Flat": (lambda: pm.Flat("x", shape=2, transform=tr.Interval(0, 0.5)), 1 / 4),
    "own transform": (lambda: normal(transform=Tanh()), 2 * PHI(1) - 1),
    "dims log": (
        lambda: dims().Normal("x", dims=("k", "g"), transform=dims_transforms().log_transform),
        1 / 64,
    ),
    "dims interval": (
        lambda: dims().Normal(
            "x",
            0,
            dims().HalfNormal("s"),
            dims="k",
            transform=dims_transforms().IntervalTransform(-np.inf, 0.0),
        ),
        1 / 8,
    ),
}


QUICK = {"ordered", "ordered, random parents", "unequal means", "log, batched", "bounded Flat"}
QUICK |= {"log, no distribution function", "own transform"}


@pytest.mark.parametrize(("define", "share"), **cases(SHARES, QUICK))
def test_the_reachable_share_is_corrected(define, share):
    result = audit(define)
    (correction,) = result.corrections
    assert_corrected(result, -math.log(share))
    assert not result.improper
    assert correction.finding.code == "prior-renormalised"
    assert "x'" in correction.finding.message
    assert f"{correction.log_value:+.4f}" in correction.finding.message


WHOLE = {
    "softplus": lambda: pm.HalfNormal("x", default_transform=tr.log_exp_m1),
    "softplus, no distribution function": lambda: pm.Rice(
        "x", 1, pm.HalfNormal("s"), default_transform=tr.Interval(0, None)
    ),
    "wider than the support": lambda: pm.Beta("x", 2, 2, default_transform=tr.log),
    "random bounds": lambda: pm.Uniform("x", pm.Normal("a"), 20),
    "circular twice": lambda: pm.VonMises("x", 0, 1, transform=tr.circular),
    "circular uniform": lambda: pm.Uniform("x", -np.pi, np.pi, default_transform=tr.circular),
    "own transform": lambda: normal(pm.Normal("m"), shape=2, transform=Sinh()),
    "own coupled transform": lambda: normal(shape=3, transform=Differences()),
    "derived": lambda: pm.CustomDist("x", dist=lognormal, transform=tr.log),
    "derived simplex": lambda: pm.CustomDist(
        "x",
        dist=lambda size: pm.Dirichlet.dist(np.ones(3), size=size),
        signature="->(k)",
        transform=tr.simplex,
    ),
    "mixture of simplexes": lambda: pm.Mixture(
        "x", [0.5, 0.5], [pm.Dirichlet.dist([1, 2, 3]), pm.Dirichlet.dist([3, 2, 1])]
    ),
    "dims": lambda: (
        dims().HalfNormal("s", dims="g"),
        dims().Uniform("u", -1, 2, dims="k"),
        dims().ZeroSumNormal("z", core_dims="k", dims=("k", "g")),
        dims().Dirichlet("w", dims().as_xtensor(np.ones(3), dims="k"), core_dims="k"),
    ),
}


@pytest.mark.parametrize("define", **cases(WHOLE, {"softplus", "random bounds", "derived", "dims"}))
def test_a_transform_that_reaches_everything_is_silent(define):
    result = audit(define)
    assert not result.corrections + result.findings


VARYING = "varying-prior-mass"
FLAGGED = {
    "rare level": (lambda: normal(-2 * pm.Bernoulli("m", 1e-6), transform=tr.log), VARYING),
    "rare pair of levels": (
        lambda: normal(
            pm.Bernoulli("m", 1e-6) * (1 - pm.Bernoulli("n", 1 - 1e-6)), transform=tr.log
        ),
        VARYING,
    ),
    "rare count": (lambda: ordered(pt.eq(pm.Poisson("m", 0.1), 9) * np.arange(2)), VARYING),
    "rare category": (
        lambda: normal(
            pt.constant([0, 1, 0])[pm.Categorical("m", [0.5, 1e-9, 0.5])], transform=tr.log
        ),
        VARYING,
    ),
    "order, random means": (lambda: ordered(pm.Normal("m", shape=2)), VARYING),
    "order, random scale": (lambda: ordered([-1, 1], pm.HalfNormal("m")), VARYING),
    "order, vague random scale": (
        lambda: ordered([-1, 1], pm.Gamma("m", 1e-4, 1e-4) ** -0.5),
        VARYING,
    ),
    "order, discrete parent": (
        lambda: ordered(pt.switch(pm.DiscreteUniform("m", 100, 200) > 150, [0, 1], [0, 0])),
        VARYING,
    ),
    "order, random covariance": (
        lambda: pm.MvNormal("x", [0, 1], pm.HalfNormal("m") * np.eye(2), transform=tr.ordered),
        VARYING,
    ),
    "log, random mean": (lambda: normal(pm.Normal("m"), transform=tr.log), VARYING),
    "interval, wide random mean": (
        lambda: normal(pm.Normal("m", 0, 1000), transform=tr.Interval(-1000, 1000)),
        VARYING,
    ),
    "random bound": (random_bound, VARYING),
    "order too rare to count": (
        lambda: pm.MvNormal("x", [4, -4], np.eye(2), transform=tr.ordered),
        "unknown-prior-mass",
    ),
    "order, custom vector": (
        lambda: pm.CustomDist(
            "x",
            np.zeros(2),
            logp=lambda value, mu: standard_logp(value).sum(),
            signature="(k)->(k)",
            transform=tr.ordered,
        ),
        "unknown-prior-mass",
    ),
    "order after simplex": (
        lambda: pm.Dirichlet("x", np.ones(3), transform=tr.ordered),
        "ordered-coordinates",
    ),
    "two to one": (lambda: pm.HalfNormal("x", default_transform=Square()), "faulty-transform"),
    "wrong Jacobian": (lambda: normal(transform=SinhWithoutJacobian()), "faulty-transform"),
    "own surface": (
        lambda: pm.ZeroSumNormal("x", shape=3, default_transform=DropLast()),
        "unknown-prior-mass",
    ),
}


@pytest.mark.parametrize(
    ("define", "code"), **cases(FLAGGED, {"rare level", "log, random mean", "wrong Jacobian"})
)
def test_what_is_not_a_known_constant_is_flagged(define, code):
    result = audit(define)
    assert warning_codes(result) == [code]
    assert "'x'" in message(result, code)
    assert code != VARYING or "'m'" in message(result, code)


def test_a_mass_that_varies_only_where_the_posterior_lies_is_flagged():
    def define():
        normal(pt.switch(pm.Normal("m") > 6, -2, 0), transform=tr.log)

    posterior = dataset({"m": np.r_[np.zeros(37), 6.5, np.zeros(62)]})
    assert warning_codes(audit(define, posterior=posterior)) == [VARYING]


def test_an_order_after_a_constraint_counts_the_free_coordinates():
    result = audit(lambda: pm.ZeroSumNormal("x", shape=4, transform=tr.ordered))
    assert total(result) == pytest.approx(math.log(6))


REFUSED = {
    "SumTo1 on a Normal": (lambda: normal(shape=3, transform=tr.SumTo1()), "surface"),
    "zero sum on a Normal": (
        lambda: normal(shape=3, transform=tr.ZeroSumTransform([-1])),
        "surface",
    ),
    "simplex on a Uniform": (
        lambda: pm.Uniform("x", shape=3, default_transform=tr.simplex),
        "surface",
    ),
    "simplex twice": (lambda: pm.Dirichlet("x", np.ones(3), transform=tr.simplex), "surface"),
    "own surface": (lambda: normal(shape=3, transform=DropLast()), "surface"),
    "bare Dirichlet": (lambda: pm.Dirichlet("x", np.ones(3), default_transform=None), "tied"),
    "bare ZeroSumNormal": (lambda: pm.ZeroSumNormal("x", shape=3, default_transform=None), "tied"),
    "wrong zero-sum axis": (
        lambda: pm.ZeroSumNormal("x", shape=(3, 3), default_transform=tr.ZeroSumTransform([-2])),
        "tied",
    ),
    "partly observed Dirichlet": (
        lambda: pm.Dirichlet("x", np.ones(3), observed=[0.2, np.nan, np.nan]),
        "partly missing",
    ),
    "angle of a logarithm": (
        lambda: pm.HalfNormal("x", transform=tr.circular),
        "part of its range",
    ),
    "ordered angles": (lambda: pm.VonMises("x", 0, 1, shape=2, transform=tr.ordered), "repeats"),
}


@pytest.mark.parametrize(("define", "cause"), **cases(REFUSED))
def test_a_transform_with_no_integral_is_refused(define, cause):
    with pytest.raises(EvidenceError, match=f"'x.*{cause}"):
        audit(define)


@pytest.mark.parametrize(
    "define",
    [
        lambda: pm.Gamma("x", 2, 1, default_transform=None),
        lambda: pm.VonMises("x", 0, 1, default_transform=None),
        lambda: pm.Dirichlet("x", np.ones(3), default_transform=tr.SumTo1()),
    ],
)
def test_a_boundary_of_the_support_is_only_noted(define):
    result = audit(define)
    assert (result.corrections, codes(result)) == ([], ["wider-than-support"])


@pytest.mark.slow
def test_bambi_thresholds_get_the_probability_of_their_order():
    bambi, pandas = pytest.importorskip("bambi"), pytest.importorskip("pandas")
    rng = np.random.default_rng(0)
    y = pandas.Categorical(rng.integers(4, size=40), ordered=True)
    data = pandas.DataFrame({"y": y, "x": rng.normal(size=40)})
    model = bambi.Model("y ~ x", data, family="cumulative")
    model.build()
    pymc_model = model.backend.model
    mu, sigma = (part.eval() for part in pymc_model["threshold"].owner.inputs[2:])
    share = (np.diff(rng.normal(mu, sigma, size=(400_000, 3))) > 0).all(axis=1).mean()
    result = audit_priors(pymc_model, allow_improper=False, rng=rng)
    assert not warning_codes(result)
    assert total(result) == pytest.approx(-math.log(share), abs=0.003)
