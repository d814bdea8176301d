"""Refusals, notes and silence."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms as tr
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_hybrid import EvidenceError
from pymc_hybrid.model.priors import audit_priors, probe
from pymc_hybrid.model.priors.context import Report
from tests.findings import codes, warning_codes
from tests.model.priors.helpers import audit, build, cases, dims

DATA = np.array([0.3, 0.0, 1.2, 0.7])
TWO_PAIRS = np.kron(np.eye(2, dtype=int), [[0, 1], [1, 0]])


def ordinary():
    mu = pm.Normal("mu", pm.Data("centre", 0.0), 5)
    effects = pm.Normal("effects", mu, pm.HalfCauchy("tau", 5), dims="k")
    weights = pm.Dirichlet("weights", np.ones(3))
    sigma = pm.Truncated("sigma", pm.Gamma.dist(2, 1), upper=pm.Uniform("cap", 5, 9))
    pm.TruncatedNormal("bounded", mu, 1, lower=0)
    pm.ZeroSumNormal("contrasts", shape=(2, 3), n_zerosum_axes=2)
    pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), steps=3)
    pm.LogitNormal("share")
    pm.VonMises("angle", 0, 1)
    pm.DiscreteUniform("change", 0, 9)
    pm.ZeroInflatedPoisson("count", 0.5, 2)
    pm.NormalMixture("y", weights, effects, sigma, observed=DATA)
    pm.Censored("censored", pm.Normal.dist(mu), 0, None, observed=DATA)
    pm.HurdleGamma("hurdle", 0.5, 2, 1, observed=DATA)
    pm.Gamma("imputed", 2, sigma, observed=[1.0, np.nan])
    pm.MvNormal("partly", effects, np.eye(3), observed=[1.0, np.nan, 2.0])


def test_an_ordinary_model_is_silent_and_evaluates_nothing(monkeypatch):
    model = build(ordinary)
    monkeypatch.setattr(probe.pm, "compile", None)
    rng = np.random.default_rng(0)
    assert audit_priors(model, allow_improper=False, rng=rng) == Report()


def nested_flat():
    with pm.Model("inner"):
        pm.Flat("x")


IMPROPER = {
    "Flat": lambda: pm.Flat("x"),
    "HalfFlat": lambda: pm.HalfFlat("x", shape=2),
    "ordered": lambda: pm.Flat("x", shape=3, transform=tr.ordered),
    "bounded on one side": lambda: pm.Flat("x", transform=tr.log),
    "nested model": nested_flat,
    "dims": lambda: dims().Flat("x", dims="k"),
    "init_dist": lambda: pm.GaussianRandomWalk("x", init_dist=pm.Flat.dist(), steps=3),
    "observed init_dist": lambda: pm.AR("x", [0.5], init_dist=pm.Flat.dist(), observed=DATA),
    "component": lambda: pm.Mixture("x", [0.5, 0.5], [pm.Flat.dist(), pm.Normal.dist()]),
    "Truncated": lambda: pm.Truncated("x", pm.Flat.dist(), lower=0),
    "sd_dist": lambda: pm.LKJCholeskyCov("x", n=2, eta=2, sd_dist=pm.HalfFlat.dist()),
    "derived": lambda: pm.CustomDist("x", dist=lambda size: pt.exp(pm.Flat.dist(size=size))),
    "disconnected ICAR": lambda: pm.ICAR("x", TWO_PAIRS),
}


@pytest.mark.parametrize("define", **cases(IMPROPER))
def test_an_improper_prior_is_refused_by_name_unless_allowed(define):
    with pytest.raises(EvidenceError, match=r"improper for '(inner::)?x'.*allow_improper=True"):
        audit(define)
    result = audit(define, allow_improper=True)
    assert tuple(result.improper) in (("x",), ("inner::x",))
    assert not warning_codes(result)
    assert "improper-prior" in codes(result)


def clipped(size):
    return pt.clip(pm.Normal.dist(size=size), -1, 1)


def rectified(size):
    draw = pm.Normal.dist(size=size)
    return pt.switch(draw > 0, draw, 0.0)


REFUSED = {
    "total_size": (lambda: pm.Normal("x", pm.Normal("m"), observed=DATA, total_size=9), "power"),
    "Simulator": (
        lambda: pm.Simulator(
            "x", lambda rng, m, size: rng.normal(m, 1, size), pm.Normal("m"), observed=DATA
        ),
        "Simulator",
    ),
    "Censored": (lambda: pm.Censored("x", pm.Normal.dist(), -1, 1), "single values"),
    "dims Censored": (
        lambda: dims().Censored("x", dims().Normal.dist(), lower=0.0, dims="k"),
        "single values",
    ),
    "imputed Censored": (
        lambda: pm.Censored("x", pm.Normal.dist(), 0, None, observed=[1.0, np.nan]),
        "single values",
    ),
    "DiracDelta": (lambda: pm.DiracDelta("x", 1.5), "single values"),
    "spike and slab": (
        lambda: pm.Mixture("x", [0.3, 0.7], [pm.DiracDelta.dist(0.0), pm.Normal.dist()]),
        "single values",
    ),
    "fixed start": (
        lambda: pm.GaussianRandomWalk("x", init_dist=pm.DiracDelta.dist(0.0), steps=3),
        "single values",
    ),
    "clipped": (lambda: pm.CustomDist("x", dist=clipped), "single values"),
    "rectified": (lambda: pm.CustomDist("x", dist=rectified), "single values"),
}


@pytest.mark.parametrize(("define", "cause"), **cases(REFUSED))
def test_a_model_with_no_usable_integral_is_refused(define, cause):
    with pytest.raises(EvidenceError, match=f"'x.*{cause}"):
        audit(define, allow_improper=True)


def test_a_marginalised_model_is_silent():
    extras = pytest.importorskip("pymc_extras")

    def define():
        label = pm.Bernoulli("label", pm.Beta("p", 1, 1), shape=4)
        pm.HalfNormal("scale", pt.switch(label, 1.0, 2.0))
        pm.Normal("y", pt.switch(label, pm.Normal("m"), 0.0), observed=DATA)

    model = extras.marginalize(build(define), ["label"])
    rng = np.random.default_rng(0)
    assert audit_priors(model, allow_improper=False, rng=rng) == Report()


@pytest.mark.slow
def test_the_audit_is_seeded_and_leaves_the_model_as_it_was():
    def define():
        pm.MvNormal("x", [0, 1], np.eye(2), transform=tr.ordered)
        pm.Normal("y", pm.Normal("m"), shape=2, transform=tr.ordered)

    def state():
        sources = [v for v in graph_inputs(model.basic_RVs) if isinstance(v.type, RandomType)]
        generators = [source.get_value().bit_generator.state for source in sources]
        return generators, pytensor.dprint(model.basic_RVs, file="str"), str(pytensor.config.mode)

    model = build(define)
    before = state()
    first, again, other = (
        audit_priors(model, allow_improper=False, rng=np.random.default_rng(seed))
        for seed in (1, 1, 2)
    )
    assert first == again != other
    assert state() == before
