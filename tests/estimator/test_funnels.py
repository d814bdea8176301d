"""Mass in a funnel's neck counts although no draw went there, or else is warned of."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from benchmarks.cases import Case
from pymc_hybrid.checks import funnels
from pymc_hybrid.core.target import Points
from tests.estimator.runs import estimate, solve
from tests.findings import codes, message
from tests.truth import assert_right

N_EFFECTS = 6
DATA = np.linspace(-0.8, 1.2, N_EFFECTS)
AXIS = 0.3  # Where the effects end up as their scale shrinks.
# The priors, and their log densities up to a constant in a form that takes complex numbers.
PRIORS = {
    "normal": (stats.norm, lambda z: -(z**2) / 2),
    "student": (stats.t(4), lambda z: -2.5 * np.log(1 + z**2 / 4)),
}


def as_case(log_density, sample, log_evidence, dimension):
    def gradient(x):
        steps = 1e-20j * np.eye(dimension)
        return np.transpose([log_density(x + step).imag for step in steps]) * 1e20

    functions = {"log_density": log_density, "gradient": gradient, "sample": sample}
    return Case(name="", dimension=dimension, n_draws=4000, log_evidence=log_evidence, **functions)


def hierarchy(name, missed):
    """A half-normal scale, logged, and its centred effects. Draws miss a share of the neck."""
    prior, kernel = PRIORS[name]

    def log_likelihood(effects):
        return -((effects - DATA) ** 2) / 2

    def log_density(x):
        log_scale, effects = x[:, :1], x[:, 1:]
        of_effects = kernel((effects - AXIS) * np.exp(-log_scale)) + prior.logpdf(0) - log_scale
        of_scale = x[:, 0] - np.exp(2 * x[:, 0]) / 2 + stats.halfnorm.logpdf(0)
        return of_scale + (of_effects + log_likelihood(effects)).sum(axis=1)

    def sample(rng, n):
        scale = stats.halfnorm.rvs(size=(40 * n, 1), random_state=rng)
        effects = AXIS + scale * prior.rvs(size=(40 * n, N_EFFECTS), random_state=rng)
        is_kept = rng.random(40 * n) < np.exp(log_likelihood(effects).sum(axis=1))
        draws = np.hstack([np.log(scale), effects])[is_kept]
        return draws[draws[:, 0] >= np.quantile(draws[:, 0], missed)][:n]

    levels = (np.arange(600) + 0.5) / 600
    effects = AXIS + stats.halfnorm.ppf(levels)[:, None, None] * prior.ppf(levels)[:, None]
    given_scale = np.log(np.exp(log_likelihood(effects)).mean(axis=1)).sum(axis=1)
    return as_case(log_density, sample, logsumexp(given_scale, b=1 / 600), N_EFFECTS + 1)


def side_by_side(case):
    return as_case(
        lambda x: sum(case.log_density(half) for half in np.hsplit(x, 2)),
        lambda rng, n: np.hstack([case.sample(rng, n), case.sample(rng, n)]),
        2 * case.log_evidence,
        2 * case.dimension,
    )


def curved(case):
    """The same integral, with the effects divided by a lognormal amplitude that comes last."""

    def log_density(x):
        log_amplitude = x[:, -1] / 2
        straight = np.hstack([x[:, :1], x[:, 1:-1] * np.exp(log_amplitude)[:, None] - 2])
        of_amplitude = stats.norm.logpdf(0) - x[:, -1] ** 2 / 2 + N_EFFECTS * log_amplitude
        return case.log_density(straight) + of_amplitude

    def sample(rng, n):
        straight, last = case.sample(rng, n), rng.standard_normal((n, 1))
        return np.hstack([straight[:, :1], (straight[:, 1:] + 2) * np.exp(-last / 2), last])

    return as_case(log_density, sample, case.log_evidence, case.dimension + 1)


@pytest.mark.parametrize("name", PRIORS)
def test_a_neck_that_the_draws_missed_is_counted(name):
    case = hierarchy(name, missed=0.12)
    evidence = estimate(case)
    assert_right(evidence, case.log_evidence)
    assert abs(evidence.log_evidence - case.log_evidence) < 0.03
    assert "draws-rejuvenated" in codes(evidence)


def test_two_necks_are_counted_together():
    case = side_by_side(hierarchy("normal", missed=0.08))
    assert_right(estimate(case), case.log_evidence)


@pytest.mark.parametrize("name", PRIORS)
def test_draws_that_fill_the_neck_are_left_alone(name):
    case = hierarchy(name, missed=0)
    evidence = estimate(case)
    assert_right(evidence, case.log_evidence)
    assert "draws-rejuvenated" not in codes(evidence)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(9))
def test_a_curved_neck_is_flagged_by_name(seed):
    result = solve(curved(hierarchy("normal", missed=0.15)), seed=seed, max_evaluations=20_000)
    assert "'x[0]'" in message(result, "funnel-out-of-reach")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_curved_neck_that_the_draws_fill_is_not_flagged(seed):
    case = curved(hierarchy("normal", missed=0))
    assert_right(solve(case, seed=seed, max_evaluations=20_000), case.log_evidence, tolerance=0.05)


def test_a_parent_that_seems_a_scale_only_by_rounding_has_no_neck():
    position = np.random.default_rng(0).normal(size=(1000, 2))
    position = position[np.argsort(-position[:, 0])]
    pilots = funnels.nearest(Points.at(position), funnels.N_PILOTS).position
    sizes = []

    def evaluate(x, gradient):
        # The coordinates are independent, but for rounding at the first few points.
        sizes.append(len(x))
        rounding = 1e-14 * np.exp(2 * x[:, [0]]) * np.isin(x, pilots[:1, 1])
        return Points(x, -(x**2).sum(axis=1) / 2, rounding - x)

    points, integrand = evaluate(position, True), SimpleNamespace(evaluate=evaluate)
    assert funnels.fit_shape(integrand, points, parent=0, side=1.0, budget=1000) is None
    assert sizes[-1] > funnels.N_PILOTS  # The first few points did not rule it out.
