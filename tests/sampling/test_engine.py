"""The weighted sample, and what fills it, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_hybrid.core.settings import Settings
from pymc_hybrid.core.target import Points, Target
from pymc_hybrid.sampling.adaptation import adapt
from pymc_hybrid.sampling.importance import ImportanceSampler
from pymc_hybrid.sampling.integrand import Integrand, Unsuitable
from pymc_hybrid.sampling.subset_simulation import SubsetSimulation
from pymc_hybrid.sampling.weighted import (
    Control,
    WeightedSample,
    clipped,
    heavy_tail,
    log_share_of,
    summarise,
)
from pymc_hybrid.transport.affine import Affine
from pymc_hybrid.transport.mixture import fit_mixture
from pymc_hybrid.transport.proposal import Proposal
from tests.estimator.runs import normal_case
from tests.sampling.targets import CASE, LOG_EVIDENCE, least_p_value, make_integrand

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def two_leaves():
    normals = [Affine.of(np.array([m, 1.0]), np.array([1.2, 2.5]), np.eye(2)) for m in (-4, 3)]
    return Proposal(2, normals, np.array([0.5, 0.5]), np.arange(2))


@pytest.mark.parametrize("has_control", [False, True])
def test_the_error_covers_the_mean_as_often_as_it_says(has_control):
    normals = np.random.default_rng(0).normal(size=(1000, 16, 64))
    found = [summarise(0.5 * z - 0.125, [Control(z)] * has_control) for z in normals]
    values, errors, _ = map(np.array, zip(*found, strict=True))
    assert 0.93 < (np.abs(values) < 1.96 * errors).mean() < 0.985
    assert (values.std() < 0.01) == has_control


def test_a_control_that_is_exact_here_but_missed_elsewhere_leaves_an_error():
    weight = np.random.default_rng(0).uniform(0.5, 1.5, (16, 16))
    assert summarise(np.log(weight), [Control(weight - 1)]).mcse < 1e-12
    found = summarise(np.log(weight), [Control(weight - 1, worst_miss=3)])
    assert found.mcse == pytest.approx(3 / 256)


@given(st.floats(-1e4, 1e4), st.integers(0, 100))
def test_a_constant_factor_moves_the_mean_alone(shift, seed):
    log_weight = np.random.default_rng(seed).normal(size=(16, 8))
    plain, moved = summarise(log_weight), summarise(log_weight + shift)
    assert (moved.log_mean - shift, moved.mcse) == pytest.approx(plain[:2], abs=1e-8)
    assert clipped(log_weight.ravel() + shift) == pytest.approx(clipped(log_weight.ravel()))


@pytest.mark.parametrize(("shape", "is_heavy"), [(0.2, False), (1.2, True)])
def test_a_heavy_tail_is_told_from_a_light_one(shape, is_heavy):
    weights = stats.genpareto.rvs(shape, size=(20, 4096), random_state=0)
    assert [heavy_tail(np.log(row)) is not None for row in weights] == [is_heavy] * 20


@pytest.mark.parametrize(("leaves", "unreached"), [([0, 1], 0.0), ([1], 0.3)])
def test_given_draws_show_the_mass_that_the_proposal_does_not_reach(leaves, unreached):
    rng, integrand = np.random.default_rng(0), make_integrand()
    maps = [two_leaves().maps[leaf] for leaf in leaves]
    proposal = Proposal.of(2, maps, [1 / len(maps)] * len(maps))
    sampler = ImportanceSampler(integrand, proposal, 4096, rng)
    whole = ImportanceSampler(integrand, two_leaves(), 2**14, rng)
    draws = whole.sample.resample(1000, rng)
    log_weight = integrand.evaluate(draws).log_density - sampler.proposal.log_density(draws)
    sampler.at_given = log_weight, np.full(1000, 1 / 1000)
    assert sampler.unreached_mass(LOG_EVIDENCE) == pytest.approx(unreached, abs=0.02)
    integral = sampler.estimate()
    assert abs(integral.log_value - LOG_EVIDENCE) < 3 * integral.mcse < 0.05 + 8 * unreached


@pytest.mark.parametrize("share", [0.004, 0.1, 0.5])
def test_a_quantile_of_the_log_density_is_that_of_a_normal(share):
    position = np.random.default_rng(0).normal(0, 2, (2**16, 1))
    log_q, values = stats.norm.logpdf(position[:, 0], 0, 2), -(position[:, 0] ** 2) / 2
    sample = WeightedSample.of(position, log_q, values - log_q, np.zeros(2**16, int))
    expected = -stats.chi2.isf(share, 1) / 2
    assert sample.log_density_quantile(share) == pytest.approx(expected, rel=0.03)


def test_a_sample_gives_the_evidence_each_leaf_a_region_and_draws():
    rng = np.random.default_rng(0)
    sampler = ImportanceSampler(make_integrand(), two_leaves(), 1024, rng)
    integral = sampler.run(Settings(target_mcse=0.002))
    assert abs(integral.log_value - LOG_EVIDENCE) < 4 * integral.mcse <= 0.008
    sample = sampler.sample
    for is_in, share in [(sample.leaves == 0, 0.3), (sample.points[:, 1] > 0, 1 - np.exp(-1))]:
        log_share, mcse = log_share_of(sample, is_in.reshape(sample.leaves.shape))
        assert abs(log_share - np.log(share)) < 4 * mcse + 1e-3 < 0.02
    assert least_p_value(sample.resample(1000, rng)) > 1e-3


def test_a_sampler_stops_at_its_budget():
    integrand = make_integrand(max_evaluations=5000)
    ImportanceSampler(integrand, two_leaves(), 1024, np.random.default_rng(0)).run(
        Settings(target_mcse=0)
    )
    assert 4980 < integrand.budget.spent <= 5000


def test_a_fitted_mixture_integrates_to_one():
    rng, axis = np.random.default_rng(0), 4 * np.sinh(np.linspace(-4, 4, 601))
    proposal = fit_mixture(CASE.sample(rng, 2000) @ [[1, 1], [0, 1]], np.ones(2000), rng).proposal(
        0.2
    )
    q = np.exp(proposal.log_density(np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)))
    assert len(proposal.maps) > 2
    assert np.trapezoid(np.trapezoid(q.reshape(601, -1), axis), axis) == pytest.approx(1, abs=2e-3)


def test_adaptation_needs_no_true_draws():
    rng, integrand = np.random.default_rng(0), make_integrand(gradient=False)
    integral = adapt(integrand, rng.normal(0, 2, (1, 400, 2)), Settings(), rng).run(Settings())
    assert abs(integral.log_value - LOG_EVIDENCE) < 4 * integral.mcse <= 0.02


def adapt_to_normal_that_fails(low, high):
    """The draws stop at −1.5, and the integrand has no value between two bounds."""

    class Failing(Integrand):
        def _evaluate(self, position, gradient):
            fails = (low < position[:, 0]) & (position[:, 0] < high)
            return Points(position, np.where(fails, np.nan, -(position**2).sum(axis=1) / 2), None)

    rng = np.random.default_rng(0)
    draws = stats.truncnorm.rvs([-1.5, -9], 9, size=(1, 1000, 2), random_state=rng)
    integrand = Failing.of(make_integrand(max_evaluations=100_000).target)
    return adapt(integrand, draws, Settings(), rng)


def test_failures_among_the_draws_call_for_another_route():
    with pytest.raises(Unsuitable, match="no value"):
        adapt_to_normal_that_fails(0, 0.5)


def test_failures_beyond_the_draws_count_as_missing_mass():
    """No route that rests on the draws would see that mass either."""
    sampler = adapt_to_normal_that_fails(-np.inf, -1.6)
    assert Settings.negligible_mass < sampler.missing_mass < stats.norm.cdf(-1.6)


def test_subset_simulation_reaches_a_far_tail_and_spreads_over_it():
    rng, case = np.random.default_rng(0), normal_case(np.eye(3))
    target = Target(replace(case.problem(draws := case.sample(rng, 1000))))
    simulation = SubsetSimulation(target, lambda x: np.maximum(6 - x[:, 0], 0), np.arange(1), rng)
    points, has_arrived = simulation.descend(draws)
    assert has_arrived
    assert points.mean(axis=0) == pytest.approx([stats.truncnorm.mean(6, np.inf), 0, 0], abs=0.12)
    assert points.std(axis=0) == pytest.approx([stats.truncnorm.std(6, np.inf), 1, 1], rel=0.15)


def test_failures_count_by_the_fitted_mass_where_they_lie():
    class FailingAboveOne(Integrand):
        def _evaluate(self, position, gradient):
            return Points(position, np.where(position[:, 0] > 1, np.nan, 0.0), None)

    wide, fitted = (
        Proposal.of(2, [Affine.of(np.zeros(2), np.full(2, sd), np.eye(2))]) for sd in (2.0, 1.0)
    )
    integrand = FailingAboveOne.of(make_integrand().target)
    sampler = ImportanceSampler(integrand, wide, 4096, np.random.default_rng(0))
    assert sampler.failed_share(fitted) == pytest.approx(stats.norm.sf(1), abs=0.005)
