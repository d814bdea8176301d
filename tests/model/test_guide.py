"""What a model tells the search for modes, and the evidence that comes of it."""

import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_hybrid as pmh
from benchmarks.modes import models
from benchmarks.modes.landscapes import egg_box, far_mode, planet
from pymc_hybrid.core.target import Target
from pymc_hybrid.model.guide import ModelGuide, is_log_concave
from pymc_hybrid.model.model_graphs import ModelGraphs
from pymc_hybrid.modes.space import find_angles
from pymc_hybrid.sampling.integrand import Integrand
from tests.findings import codes, message, warning_codes
from tests.model.fits import fit_of, problem_of
from tests.model.priors.helpers import build
from tests.model.symmetry.mixtures import THREE_APART, solve, visit
from tests.model.symmetry.test_fold import built_in
from tests.truth import assert_right

X, COUNTS = np.array([[1.0, 0.5], [1, -1], [1, 2]]), [1, 0, 1]


def beta():
    return pm.Normal("beta", shape=2)


LOG_CONCAVE = {
    "logistic": lambda: pm.Bernoulli("y", logit_p=X @ beta() / 2, observed=COUNTS),
    "Poisson": lambda: pm.Poisson("y", pt.exp(1 - beta()[[0, 1, 1]] * X[:, 1]), observed=COUNTS),
    "known noise": lambda: pm.Normal("y", pm.Laplace("m", beta().sum(), 1), 2, observed=COUNTS),
    "beta-binomial": lambda: pm.Binomial("y", 5, pm.Beta("p", 0.5, 0.5), observed=2),
}
UNPROVED = {
    "product": lambda: pm.Normal("y", (b := beta())[0] * b[1], observed=3),
    "ratio": lambda: pm.Normal("y", 1 / beta(), observed=[3, 3]),
    "heavy prior": lambda: pm.Normal("y", pm.Cauchy("m", 0, 1), observed=9),
    "heavy noise": lambda: pm.Cauchy("y", pm.Normal("m"), 1, observed=[-9, 9]),
    "unknown noise": lambda: pm.Normal("y", pm.Normal("m"), pm.HalfNormal("s"), observed=[9, 9.1]),
    "sum of rates": lambda: pm.Poisson("y", pt.exp(beta()).sum(), observed=90),
    "rounded": lambda: pm.Normal("y", beta().astype("int64"), observed=[1, 1]),
    "potential": lambda: pm.Potential("y", pt.cos(9 * beta())),
}


@pytest.mark.parametrize("name", [*LOG_CONCAVE, *UNPROVED])
def test_one_mode_is_proved_only_where_it_is_certain(name):
    assert is_log_concave(build((LOG_CONCAVE | UNPROVED)[name])) == (name in LOG_CONCAVE)


def test_the_prior_is_drawn_in_unconstrained_space_around_what_cannot_be():
    model = build(lambda: pm.LogNormal("size", pm.Flat("level"), 0.5))
    guide = ModelGuide(model, ModelGraphs(model, {}), np.array([7.0, 0.0]))
    draws = guide.draw_prior(300, np.random.default_rng(0), np.arange(len(guide.point)))
    assert np.isnan(draws[:, 0]).all()
    assert stats.kstest(draws[:, 1], stats.norm(7, 0.5).cdf).pvalue > 0.01
    names, values = guide.describe(np.array([[1.0, 2.0]]))
    assert (names, values[0].tolist()) == (("level", "size"), pytest.approx([1, np.exp(2)]))


def checked_evidence(model, draws, truth):
    fit = fit_of(draws)
    evidence = pmh.compute_log_evidence(
        fit, model=model, compare_with=(), random_seed=0, progressbar=False, cores=1
    )
    assert_right(evidence, truth, tolerance=0.015)
    for copy in (pmh.Evidence.from_idata(fit), pickle.loads(pickle.dumps(evidence))):
        assert copy.modes.equals(evidence.modes)
    return evidence


def normal(mean, sd):
    return np.random.default_rng(round(1000 * abs(mean))).normal(mean, sd, 2000)


def test_a_spike_that_no_draw_is_in():
    trap = models.spike_and_slab()
    evidence = checked_evidence(trap.model, {"mu": normal(0.45 * 30 / 31, 31**-0.5)}, trap.truth)
    assert "mu = " in message(evidence, "missed-modes")
    assert evidence.modes["mu"][1] == pytest.approx(0, abs=1e-3)


@pytest.mark.slow
def test_every_combination_of_spikes_and_slabs():
    y = np.array([0.45, 0.1, -0.3])

    def define():
        b = pm.NormalMixture("b", [0.5, 0.5], [0, 0], [0.001, 1], shape=3)
        pm.Normal("y", b, 0.2, observed=y)

    each = stats.norm.pdf(y[:, None], 0, np.hypot(0.2, [0.001, 1])).mean(axis=1)
    draws = {"b": np.random.default_rng(0).normal(y / 1.04, 26**-0.5, (2000, 3))}
    assert len(checked_evidence(build(define), draws, np.log(each).sum()).modes) == 8


@pytest.mark.slow
def test_a_far_component_of_a_potential():
    pair = far_mode(8, width=0.05)
    draws = dict(zip(pair.bounds, np.random.default_rng(0).normal(-2, 1, (8, 2000)), strict=True))
    assert len(checked_evidence(pair.model(), draws, pair.log_evidence).modes) == 2


@pytest.mark.slow
def test_rates_that_can_swap():
    trap = models.swapped_rates()
    draws = {
        "log_ka": normal(0.04, 0.1),
        "log_ke": normal(-1.8, 0.04),
        "log_volume": normal(-1, 0.05),
    }
    assert "missed-modes" in codes(checked_evidence(trap.model, draws, trap.truth))


@pytest.mark.slow
def test_a_phase_at_the_ends_of_its_interval():
    trap = models.phase()
    draws = {"amplitude": normal(1.2, 0.1), "phase": 2 * np.pi - np.abs(normal(0, 0.07))}
    assert codes(checked_evidence(trap.model, draws, trap.truth)) == ["periodic-variable"]


@pytest.mark.slow
def test_a_phase_is_recognised_at_a_draw_with_no_amplitude():
    draws = {"amplitude": np.full(20, 1e-4), "phase": np.linspace(1, 2, 20)}
    problem = problem_of(fit_of(draws), models.phase().model)
    assert find_angles(Integrand.of(Target(problem)), max_tested=100).tolist() == [1]


@pytest.mark.slow
@pytest.mark.parametrize(("define", "order"), [(models.two_factors, 4), (models.network, 48)])
def test_signs_and_labels_are_counted_as_one_group(define, order):
    rng, model = np.random.default_rng(0), define().model
    centres = {
        "loadings": [0.8] * 6,
        "rho": 0.4,
        "sigma": [0.6] * 6,
        "slope": [3, 3, 3],
        "bias": [4.5, 0, -4.5],
        "output": [1.5, -2, 1.5],
    }
    draws = {
        rv.name: rng.normal(centre := centres[rv.name], 0.05, (400, *np.shape(centre)))
        for rv in model.free_RVs
    }
    corrections = problem_of(fit_of(draws), model).corrections
    assert np.exp(sum(each.log_value for each in corrections)) == pytest.approx(order)


@pytest.mark.slow
def test_one_planet_from_draws_at_no_period_of_it(shared):
    orbit = planet(shared / "data", is_broad=True)
    centre = np.array([6.0, 0.3, 0.4, 3, 3, 1.1, 0])
    points = np.random.default_rng(0).normal(centre, 0.03, (1000, 7))
    evidence = pmh.compute_log_evidence(
        fit_of(dict(zip(orbit.bounds, points.T, strict=True))),
        model=orbit.model(),
        compare_with=(),
        random_seed=0,
        progressbar=False,
        cores=1,
    )
    assert evidence.log_evidence == pytest.approx(orbit.log_evidence, abs=0.05)
    assert np.exp(evidence.modes["log_period"][0]) == pytest.approx(42, abs=1)


@pytest.mark.slow
def test_modes_that_are_nearly_mirror_images():
    prior_means = np.array([-1.0, 0.0, 1.0])
    truth, draws = solve(THREE_APART, 3, prior_means=prior_means)
    model, draws = build(lambda: built_in(THREE_APART, 3, prior_means)), visit(draws, "one")
    assert len(checked_evidence(model, draws, truth).modes) == 6
    with pytest.warns(pmh.EvidenceWarning):
        unsearched = pmh.compute_log_evidence(
            fit_of(draws), model=model, mode_search="off", compare_with=(), progressbar=False
        )
    assert warning_codes(unsearched) == ["label-switching"]


@pytest.mark.slow
def test_a_ring_of_rotations():
    def define():
        pm.Normal("y", pt.log((pm.Normal("x", shape=2) ** 2).sum()), 0.2, observed=1.0)

    logs = np.linspace(-1, 3, 4001)
    joint = stats.chi2.pdf(np.exp(logs), 2) * np.exp(logs) * stats.norm.pdf(1, logs, 0.2)
    rng = np.random.default_rng(0)
    radius, angle = np.exp(rng.choice(logs, 2000, p=joint / joint.sum()) / 2), normal(0, 0.1)
    draws = {"x": radius[:, None] * np.c_[np.cos(angle), np.sin(angle)]}
    evidence = checked_evidence(build(define), draws, np.log(np.trapezoid(joint, logs)))
    assert "'x'" in message(evidence, "continuous-symmetry")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_modes_on_the_edge_of_a_fold_keep_their_width(seed):
    box = egg_box()
    peaks = np.pi * np.array([[6, 2], [6, 6]]).repeat(1000, axis=0)
    points = np.random.default_rng(seed).normal(peaks, 0.1)
    evidence = pmh.compute_log_evidence(
        fit_of(dict(zip(box.bounds, points.T, strict=True))),
        model=box.model(),
        random_seed=seed,
        progressbar=False,
        cores=1,
    )
    assert "mirror-modes" in codes(evidence)
    assert_right(evidence, box.log_evidence, tolerance=0.015)
