import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms
from scipy import special, stats

from pymc_hybrid import EvidenceError, compute_log_evidence
from tests.model.fits import fit_of, unfolded_problem

INF = np.inf


def assert_evidence(draws, model, truth):
    evidence = compute_log_evidence(fit_of(draws), model=model, random_seed=0, progressbar=False)
    assert evidence.reliable
    assert evidence.log_evidence == pytest.approx(truth, abs=0.03)


@pytest.mark.parametrize(
    ("define", "value", "bounds"),
    [
        (lambda: pm.Gamma("x", 2, 1, default_transform=None), 1.0, [[0, INF]]),
        (lambda: pm.Beta("x", 2, 1, default_transform=None), 0.5, [[0, 1]]),
        (lambda: pm.VonMises("x", 0, 1, default_transform=None), 0.5, [[-np.pi, np.pi]]),
        (lambda: pm.Uniform("x", [0, 1], 3, default_transform=None), [2.0, 2], [[0, 3], [1, 3]]),
        (lambda: pm.TruncatedNormal("x", upper=2, default_transform=None), 1.0, [[-INF, 2]]),
        (
            lambda: pm.Uniform("x", pm.Data("low", 1.0) - 2, 2, default_transform=None),
            1.0,
            [[-1, 2]],
        ),
        (
            lambda: pm.Uniform("x", 0, pm.Exponential("top", 1), default_transform=None),
            0.5,
            [[0, INF]],
        ),
        (lambda: pm.Gamma("x", 2, 1), 1.0, [[-INF, INF]]),
        (lambda: pm.Bernoulli("x", 0.5), 1, [[-0.5, 1.5]]),
        (lambda: pm.Categorical("x", [0.2, 0.3, 0.5]), 1, [[-0.5, 2.5]]),
        (lambda: pm.DiscreteUniform("x", -3, 4), 1, [[-3.5, 4.5]]),
        (lambda: pm.BetaBinomial("x", 1, 2, n=7), 1, [[-0.5, 7.5]]),
        (lambda: pm.Binomial("x", [2, 5], 0.5), [1, 1], [[-0.5, 2.5], [-0.5, 5.5]]),
        (lambda: pm.Geometric("x", 0.5), 1, [[0.5, INF]]),
        (lambda: pm.NegativeBinomial("x", 2, 3), 1, [[-0.5, INF]]),
    ],
)
def test_known_supports_become_bounds(define, value, bounds):
    with pm.Model() as model:
        define()
    problem = unfolded_problem(fit_of({"x": np.array([value] * 12), "top": np.ones(12)}), model)
    np.testing.assert_allclose(problem.bounds[-len(bounds) :], bounds)


@pytest.mark.parametrize(("direction", "concentration"), [(0.5, 8), (np.pi, 8), (-3, 1), (0, 0.01)])
def test_an_angle_is_integrated_over_one_period(direction, concentration):
    with pm.Model() as model:
        pm.VonMises("y", pm.VonMises("angle", direction, 0.01), concentration, observed=direction)
    total = concentration + 0.01
    truth = np.log(special.i0(total) / (2 * np.pi * special.i0(0.01) * special.i0(concentration)))
    assert_evidence(
        {"angle": np.random.default_rng(0).vonmises(direction, total, 2000)}, model, truth
    )


def test_an_ordered_angle_is_refused():
    with pm.Model() as model:
        pm.VonMises("x", 0, 1, shape=2, transform=transforms.ordered)
    with pytest.raises(EvidenceError, match="'x'"):
        unfolded_problem(fit_of({"x": np.tile([0.0, 1.0], (12, 1))}), model)


def test_a_posterior_against_a_wall():
    with pm.Model() as model:
        pm.Poisson("y", pm.Exponential("rate", 1, default_transform=None), observed=[0, 0, 0])
    assert_evidence({"rate": np.random.default_rng(0).exponential(1 / 4, 2000)}, model, -np.log(4))


def test_indicators_are_summed_over():
    y = np.array([0.2, 2.5, 1.0, 1.4])
    with pm.Model() as model:
        pm.Normal("y", 2 * pm.Bernoulli("on", 0.3, shape=4), observed=y)
    on, off = 0.3 * stats.norm.pdf(y, 2), 0.7 * stats.norm.pdf(y)
    draws = np.random.default_rng(0).binomial(1, on / (on + off), (2000, 4))
    assert_evidence({"on": draws}, model, np.log(on + off).sum())


def test_an_imputed_count_leaves_the_evidence_of_the_others():
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        pm.Poisson("y", pm.Exponential("rate", 1), observed=np.array([2, np.nan, 1]))
    rng = np.random.default_rng(0)
    rate = rng.gamma(4, 1 / 3, 2000)
    assert_evidence(
        {"rate": rate, "y_unobserved": rng.poisson(rate)[:, None]}, model, np.log(3 / 81)
    )
