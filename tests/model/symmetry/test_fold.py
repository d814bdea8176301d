"""Evidence under label switching, against exact values."""

import itertools
import math
from functools import partial

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp

import pymc_hybrid as pmh
from benchmarks.real_cases import galaxy
from pymc_hybrid.model.symmetry import FoldedDensity, count_mirror_modes
from pymc_hybrid.model.symmetry.shares import SignChanges
from tests.findings import message, warning_codes
from tests.model.fits import fit_of, problem_of
from tests.model.priors.helpers import build, dims
from tests.model.symmetry.mixtures import (
    OVERLAPPING,
    PRIOR_SD,
    THREE_APART,
    TWO_APART,
    gibbs_for_galaxies,
    solve,
    visit,
)
from tests.truth import assert_right

slow = partial(pytest.param, marks=pytest.mark.slow)


def check_evidence(model, draws, truth, chains=2):
    evidence = pmh.compute_log_evidence(
        fit_of(draws, chains), model=model, compare_with=(), random_seed=0, progressbar=False
    )
    assert evidence.mcse < 0.01
    assert_right(evidence, truth, tolerance=0.03)


def total(problem):
    assert not warning_codes(problem)
    assert not problem.mirrors.warnings
    return sum(correction.log_value for correction in problem.corrections)


def parameters(k, prior_means=0.0):
    return pm.Dirichlet("w", np.ones(k)), pm.Normal("mu", prior_means, PRIOR_SD, shape=k)


def built_in(data, k, prior_means=0.0):
    pm.NormalMixture("y", *parameters(k, prior_means), sigma=1, observed=data)


def by_potential(data, k):
    w, mu = parameters(k)
    pm.Potential("y", pt.logsumexp(pt.log(w) + pm.logp(pm.Normal.dist(mu), data[:, None]), -1))


def by_labels(data, k):
    w, mu = parameters(k)
    pm.Normal("y", mu[pm.Categorical("z", w, shape=len(data))], 1, observed=data)


@pytest.mark.parametrize(
    ("write", "data", "k", "modes"),
    [
        (built_in, THREE_APART, 3, "some"),
        slow(built_in, THREE_APART, 3, "one"),
        slow(built_in, THREE_APART, 3, "all"),
        slow(built_in, OVERLAPPING, 2, "one"),
        slow(built_in, OVERLAPPING, 2, "all"),
        slow(built_in, TWO_APART, 3, "one"),
        slow(by_potential, TWO_APART, 2, "one"),
        slow(by_labels, THREE_APART, 3, "some"),
    ],
)
def test_the_evidence_is_right_whichever_modes_were_visited(write, data, k, modes):
    truth, draws = solve(data, k)
    check_evidence(build(lambda: write(data, k)), visit(draws, modes), truth)


@pytest.mark.slow
def test_components_written_one_variable_each():
    def define():
        p = pm.Beta("p", 1, 1)
        means = [pm.Normal(name, 0, PRIOR_SD) for name in ("left", "unused", "right")]
        pm.Mixture("y", [p, 1 - p], [pm.Normal.dist(m) for m in means[::2]], observed=TWO_APART)

    truth, draws = solve(TWO_APART, 2)
    draws = visit(draws, "one")
    unused = np.random.default_rng(1).normal(0, PRIOR_SD, len(draws["w"]))
    left, right = draws["mu"].T
    named = {"p": draws["w"][:, 0], "left": left, "right": right, "unused": unused}
    check_evidence(build(define), named, truth)


@pytest.mark.slow
def test_each_mixture_of_a_batch_switches_on_its_own():
    data = np.stack([TWO_APART, 2 - TWO_APART], axis=1)

    def define():
        w = pm.Dirichlet("w", np.ones((2, 2)))
        pm.NormalMixture("y", w, pm.Normal("mu", 0, PRIOR_SD, shape=(2, 2)), 1, observed=data)

    truths, parts = zip(*(solve(data[:, g], 2, seed=g) for g in range(2)), strict=True)
    draws = {name: np.stack([visit(p, "one")[name] for p in parts], 1) for name in ("mu", "w")}
    check_evidence(build(define), draws, sum(truths))


@pytest.mark.slow
def test_a_mixture_of_angles_across_the_cut():
    data = np.array([3.0, -3.1, 2.8, -2.9, 0.4, 0.1, 0.7])

    def define():
        centres = pm.VonMises("mu", 0, 0.1, shape=2)
        pm.Mixture("y", [0.5, 0.5], pm.VonMises.dist(centres, 8), observed=data)

    step = 2 * np.pi / 400
    grid = -np.pi + step * (np.arange(400) + 0.5)
    each, prior = stats.vonmises.pdf(data, 8, grid[:, None]), stats.vonmises.logpdf(grid, 0.1)
    log_joint = np.log((each + each[:, None]) / 2).sum(axis=-1) + prior + prior[:, None]
    rng = np.random.default_rng(0)
    cells = rng.choice(400**2, 2000, p=np.exp(log_joint - logsumexp(log_joint)).ravel())
    mu = grid[np.column_stack(np.divmod(cells, 400))] + step * rng.uniform(-0.5, 0.5, (2000, 2))
    mu = np.take_along_axis(mu, np.abs(mu).argsort(axis=1), axis=1)
    mu[1000:] = mu[1000:, ::-1]
    check_evidence(build(define), {"mu": mu}, logsumexp(log_joint) + 2 * np.log(step))


@pytest.mark.slow
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize(
    ("k", "shared_variance", "truth"),
    [(2, True, -239.7617), (3, True, -226.8132), (3, False, -226.7881)],
)
def test_galaxies(shared, k, shared_variance, truth, ordered):
    velocity = pd.read_csv(shared / "data" / "galaxy.csv")["velocity"].to_numpy()
    draws = gibbs_for_galaxies(velocity, k, shared_variance)
    if ordered:
        orders = draws["mu"].argsort(axis=1)
        draws = {name: np.take_along_axis(x, orders, axis=1) for name, x in draws.items()}
    if shared_variance:
        draws["variance"] = draws["variance"][:, 0]
    check_evidence(galaxy(shared / "data", k, shared_variance, ordered), draws, truth, chains=4)


def hidden_markov():
    moves = pm.Dirichlet("moves", np.ones((3, 3)))
    fits = pt.exp(pm.logp(pm.Normal.dist(pm.Normal("mu", 0, 9, shape=3)), THREE_APART[2:6, None]))
    state = fits[0] / 3
    for step in range(1, 4):
        state = (state @ moves) * fits[step]
    pm.Potential("y", pt.log(state.sum()))


def with_background():
    w, mu = pm.Dirichlet("w", [5, 1, 1]), pm.Normal("mu", 0, 9, shape=2)
    pm.NormalMixture("y", w, pt.concatenate([[0.0], mu]), [20, 1, 1], observed=TWO_APART)


def one_apart():
    mu = pm.Normal("mu", 0, [9, 0.1, 9])
    pm.NormalMixture("y", pm.Dirichlet("w", np.ones(3)), mu, 1, observed=THREE_APART)


def named_three():
    means = pt.stack([pm.Normal(f"mu{k}", 0, 9) for k in range(3)])
    pm.Normal("other")
    pm.NormalMixture("y", np.ones(3) / 3, means, 1, observed=THREE_APART)


def named_by_role():
    rates = pt.stack([pm.Gamma(name, 1, 0.03) for name in ("slow", "usual", "fast")])
    sizes = pt.stack([pm.Gamma(name, 2, 1) for name in ("few", "some", "most")])
    pm.Mixture("y", sizes / sizes.sum(), pm.Poisson.dist(rates), observed=[1, 2, 21, 25, 80, 71])


def two_mixtures():
    pm.NormalMixture("y", [0.5, 0.5], pm.Normal("a", 0, 9, shape=2), 1, observed=TWO_APART)
    pm.NormalMixture("x", np.ones(3) / 3, pm.Normal("mu", 0, 9, shape=3), 1, observed=THREE_APART)
    pm.Normal("unused", shape=3)


def zero_sum():
    mu = pm.ZeroSumNormal("mu", 9, shape=3)
    pm.NormalMixture("y", np.ones(3) / 3, mu, 1, observed=THREE_APART)


def with_dims():
    mu = dims().Normal("mu", 0, 9, dims="k")
    w = dims().Dirichlet("w", dims().as_xtensor(np.ones(3), dims="k"), core_dims="k")
    pm.NormalMixture("y", w.values, mu.values, 1, observed=THREE_APART)


def many():
    mu = pm.Normal("mu", 0, 50, shape=8)
    pm.NormalMixture("y", pm.Dirichlet("w", np.ones(8)), mu, 1, observed=9.0 * np.arange(8))


def product():
    pm.Normal("y", pm.Normal("a", 0, 9) * pm.Normal("b", 0, 2), 1, observed=[24.0, 26.0])


def blocks():
    z = pm.Bernoulli("z", 0.5, shape=4)
    together = pt.eq(z[:, None], z)
    links = np.kron(np.eye(2), np.ones((2, 2)))
    pm.Bernoulli("y", pt.switch(together, pm.Beta("p", 9, 1), 0.05), observed=links)


def correlated_factors():
    loadings, rho = pm.Normal("loadings", shape=6), pm.Uniform("rho", -1, 1)
    is_same = np.kron(np.eye(2), np.ones((3, 3)))
    cov = pt.outer(loadings, loadings) * (is_same + rho * (1 - is_same)) + np.eye(6)
    pm.MvNormal("y", np.zeros(6), cov, observed=np.random.default_rng(0).normal(size=(9, 6)))


def network(mode, *widths):
    """Its data are what it gives at ``mode``, which is therefore one."""
    hidden = fitted = np.random.default_rng(0).normal(size=(12, widths[0]))
    for k, shape in enumerate(itertools.pairwise(widths)):
        hidden = pt.tanh(
            hidden @ pm.Normal(f"w{k}", shape=shape) + pm.Normal(f"b{k}", shape=shape[1])
        )
        fitted = np.tanh(fitted @ mode[f"w{k}"] + mode[f"b{k}"])
    mean = pm.Normal("level") + hidden @ pm.Normal("out", shape=widths[-1])
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=mode["level"] + fitted @ mode["out"])


def network_case(*widths):
    rng = np.random.default_rng(1)
    shapes = {"out": widths[-1]}
    for k, shape in enumerate(itertools.pairwise(widths)):
        shapes |= {f"w{k}": shape, f"b{k}": shape[1]}
    mode = {name: rng.choice([-1, 1], s) * rng.uniform(0.5, 3, s) for name, s in shapes.items()}
    n_modes = math.prod(2**width * math.factorial(width) for width in widths[1:])
    mode |= {"level": 0.5, "sigma": 0.5}
    return partial(network, mode, *widths), mode, n_modes


THREE, WEIGHTS = [-8.0, 0.0, 8.0], [0.5, 0.2, 0.3]
# Each model, one of its modes, and how many mirror modes it has.
COUNTED = {
    "hidden Markov": (hidden_markov, {"mu": THREE, "moves": np.eye(3) * 0.4 + 0.2}, 6),
    "background": (with_background, {"mu": [-5.0, 5.0], "w": WEIGHTS}, 2),
    "one component apart": (one_apart, {"mu": THREE, "w": WEIGHTS}, 2),
    "named": (named_three, {"mu0": -8.0, "mu1": 0.0, "mu2": 8.0, "other": 0.0}, 6),
    "named by role": (
        named_by_role,
        {"slow": 2.0, "usual": 22.0, "fast": 75.0, "few": 1.0, "some": 2.0, "most": 3.0},
        6,
    ),
    "two mixtures": (two_mixtures, {"a": [-5.0, 5.0], "mu": THREE, "unused": [0.0] * 3}, 12),
    "zero sum": (zero_sum, {"mu": THREE}, 6),
    "dims": (with_dims, {"mu": THREE, "w": WEIGHTS}, 6),
    "many": (many, {"mu": 9.0 * np.arange(8), "w": np.ones(8) / 8}, math.factorial(8)),
    "signs": (product, {"a": 10.0, "b": 2.5}, 2),
    "factors": (correlated_factors, {"loadings": [1.0, 2, -1, 1, 1, 2], "rho": 0.4}, 4),
    "network": network_case(1, 3),
    "two layers": network_case(2, 3, 2),
    "labels alone": (blocks, {"z": [0, 0, 1, 1], "p": 0.9}, 2),
}


def around(model, mode):
    """A fit scattered about one mode. Only its symmetries matter here, not its shape."""
    rng = np.random.default_rng(0)
    draws = {}
    for name, centre in mode.items():
        values = np.tile(centre, (200,) + (1,) * np.ndim(centre))
        noise = rng.normal(size=values.shape)
        kind = getattr(model.rvs_to_transforms[model[name]], "name", "")
        if kind == "simplex":
            values = values * np.exp(0.3 * noise)
            values /= values.sum(axis=-1, keepdims=True)
        elif kind == "zerosum":
            values = values + 0.3 * (noise - noise.mean(axis=-1, keepdims=True))
        elif values.dtype.kind == "f":
            values = values + (0.02 if kind else 0.1) * noise
        draws[name] = values
    return fit_of(draws, dims={name: list(d) for name, d in model.named_vars_to_dims.items()})


QUICK = ("background", "signs", "labels alone", "factors", "network")


@pytest.mark.parametrize(
    ("define", "mode", "n_modes"),
    [(pytest.param if name in QUICK else slow)(*case, id=name) for name, case in COUNTED.items()],
)
def test_mirror_modes_are_counted(define, mode, n_modes):
    model = build(define)
    problem = problem_of(around(model, mode), model)
    assert total(problem) == pytest.approx(math.log(n_modes))
    # The modes are far apart, so the one that is kept has all of its own mass.
    points = problem.draws[0, :20]
    whole = problem.density.density(points, gradient=False)[0]
    assert problem.density(points, gradient=False)[0] == pytest.approx(whole)
    rng = np.random.default_rng(0)
    images = problem.mirrors.unfold(points, rng)
    assert not np.allclose(images, points)
    assert problem.density.density(images, gradient=False)[0] == pytest.approx(whole)
    assert problem.mirrors.relabel(images, rng) == pytest.approx(points)


def test_the_shares_of_a_group_of_signs_and_permutations_sum_to_one():
    define, mode, n_modes = network_case(1, 2)
    model, rng = build(define), np.random.default_rng(0)
    fit = around(model, {name: np.multiply(centre, 0.2) for name, centre in mode.items()})
    problem = problem_of(fit, model)
    for point in rng.normal(0, 0.2, (5, len(problem.names))):
        images = np.unique(problem.mirrors.unfold(np.tile(point, (300, 1)), rng), axis=0)
        assert len(images) == n_modes
        assert np.exp(problem.mirrors.log_share(images)).sum() == pytest.approx(1)
    points, step = problem.draws[0, :20] / 3, 1e-6 * rng.normal(size=(20, len(problem.names)))
    ahead, behind = (problem.density(points + s * step, gradient=False)[0] for s in (1, -1))
    slopes = (problem.density(points, gradient=True)[1] * step).sum(axis=1)
    assert (ahead - behind) / 2 == pytest.approx(slopes, abs=1e-10)


def test_the_tests_of_symmetry_are_counted_and_capped():
    define, mode, _ = network_case(1, 3)
    model = build(define)
    assert problem_of(around(model, mode), model).n_evaluations > 100
    capped = problem_of(around(model, mode), model, max_evaluations=200)
    assert capped.n_evaluations <= 100
    assert warning_codes(capped) == ["symmetries-unchecked"]


def test_the_folded_density_has_its_gradient_and_pickles():
    model = build(lambda: built_in(OVERLAPPING, 3))
    problem = problem_of(fit_of(visit(solve(OVERLAPPING, 3)[1], "one")), model)
    density = cloudpickle.loads(cloudpickle.dumps(problem.density))
    assert isinstance(density, FoldedDensity)
    assert density.min_chunk == density.density.min_chunk > 1
    points = problem.draws[0, :50]
    step = 1e-6 * np.random.default_rng(0).normal(size=points.shape)
    ahead, behind = (density(points + side * step, gradient=False)[0] for side in (1, -1))
    slopes = (density(points, gradient=True)[1] * step).sum(axis=1)
    assert (ahead - behind) / 2 == pytest.approx(slopes, abs=1e-11)


@pytest.mark.parametrize("modes", ["one", slow("some")])
def test_modes_that_are_nearly_mirror_images_are_flagged(modes):
    prior_means = np.array([-1.0, 0.0, 1.0])
    _, draws = solve(THREE_APART, 3, prior_means=prior_means)
    model = build(lambda: built_in(THREE_APART, 3, prior_means))
    problem = problem_of(fit_of(visit(draws, modes)), model)
    assert [each.code for each in problem.mirrors.warnings] == ["label-switching"]
    assert not problem.corrections


def test_more_components_than_can_be_folded_are_flagged():
    centres = 9.0 * np.arange(40)
    model = build(
        lambda: pm.NormalMixture(
            "y", np.ones(40) / 40, pm.Normal("mu", 0, 500, shape=40), 1, observed=centres
        )
    )
    problem = problem_of(around(model, {"mu": centres}), model)
    assert warning_codes(problem) == ["label-switching"]
    assert "'mu'" in message(problem, "label-switching")


def test_priors_that_pin_the_labels_need_nothing():
    def define():
        mu = pm.Normal("mu", [-5, 5], 1)
        pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), mu, 1, observed=TWO_APART)

    model = build(define)
    assert total(problem_of(around(model, {"mu": [-5.0, 5.0], "w": [0.6, 0.4]}), model)) == 0


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
@pytest.mark.parametrize("n_draws", [40, 2000])
def test_exchangeable_variables_with_one_mode_are_left_alone(n_draws, seed):
    def define():
        pm.Poisson("y", pm.Gamma("rates", 2, 1, shape=4), observed=[3, 3, 3, 30])
        pm.Cauchy("heavy", 0, 1, shape=3)
        pm.Dirichlet("w", np.ones(3))
        pm.Normal("wide", 0, pt.exp(pm.Normal("log_scale")), shape=50)
        pm.Bernoulli("rare", 0.05, shape=2)
        pm.Beta("p", 0.5, 0.5)

    rng = np.random.default_rng(seed)
    log_scale = rng.normal(size=n_draws)
    draws = {
        "rates": rng.gamma([5, 5, 5, 32], 1 / 2, (n_draws, 4)),
        "heavy": rng.standard_cauchy((n_draws, 3)),
        "w": rng.dirichlet(np.ones(3), n_draws),
        "log_scale": log_scale,
        "wide": np.exp(log_scale)[:, None] * rng.normal(size=(n_draws, 50)),
        "rare": rng.binomial(1, 0.05, (n_draws, 2)),
        "p": rng.beta(0.5, 0.5, n_draws),
    }
    problem = problem_of(fit_of(draws), build(define))
    assert (problem.corrections, problem.findings) == ((), ())
    assert not isinstance(problem.density, FoldedDensity)


def test_more_mirror_modes_than_a_float_holds_are_counted():
    flips = np.eye(1100, dtype=bool)
    (correction,) = count_mirror_modes([SignChanges(flips, 1.0 * flips, "'x'")])
    assert correction.log_value == pytest.approx(1100 * math.log(2))
    assert "exp(762.462) mirror modes" in correction.finding.message
