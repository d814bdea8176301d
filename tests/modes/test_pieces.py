"""The search's geometry and numerics, each against its definition."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from pymc_hybrid.arrays import build_problem
from pymc_hybrid.core.target import Points, Target
from pymc_hybrid.modes.climbing import climb
from pymc_hybrid.modes.ellipsoid import Chart, Ellipsoid, Responsibility
from pymc_hybrid.modes.mode import Mode, has_hidden_valley
from pymc_hybrid.modes.space import TURN, SearchSpace, Torus, find_angles
from pymc_hybrid.modes.visited import split_at_gaps
from pymc_hybrid.sampling.integrand import Integrand

BOUNDS = np.array([(1, 4), (0, TURN), (0, np.inf)])


def space_of(log_density=np.sum, gradient=None, angles=(0, 1), bounds=BOUNDS):
    draws = np.random.default_rng(0).uniform(1, 2, (100, len(bounds)))
    problem = build_problem(draws, log_density, gradient=gradient, bounds=bounds, vectorized=True)
    return SearchSpace(Integrand.of(Target(problem)), Torus(np.array(angles, dtype=int)))


def ridge(torus, rng):
    first = rng.vonmises(0, 2, 500)
    return Ellipsoid.fit(torus, np.c_[first, rng.normal(1, 0.1, 500) - first, rng.normal(size=500)])


@given(st.integers(0, 1000))
def test_the_torus_carries_points_and_gradients(seed):
    integrand = space_of(lambda x: np.sin(x).sum(axis=1), np.cos).integrand
    rng = np.random.default_rng(seed)
    points, step = rng.uniform(0.1, 3, (5, 3)), 1e-6 * rng.normal(size=(5, 3))
    turned = integrand.to_problem(points + np.array([TURN, -TURN, 0]))
    assert integrand.from_problem(turned) == pytest.approx(points)
    ahead, behind = (integrand.evaluate(points + s * step).log_density for s in (1, -1))
    slopes = (integrand.evaluate(points, gradient=True).gradient * step).sum(axis=1)
    assert (ahead - behind) / 2 == pytest.approx(slopes, abs=1e-11)


@given(st.integers(0, 1000))
def test_the_shares_of_the_regions_sum_to_one_and_have_their_gradient(seed):
    torus, rng = space_of().torus, np.random.default_rng(seed)
    shapes = [ridge(torus, rng), Ellipsoid.around(torus, np.array([0.5, 0.9, 0]), 0.02 * np.eye(3))]
    regions = Responsibility(shapes, rng.normal(size=2), np.array([3, 2]))
    points, step = rng.normal([0.5, 0.7, 0], 0.3, (20, 3)), 1e-6 * rng.normal(size=(20, 3))
    log_shares = regions.log_shares(points)
    assert np.exp(log_shares).sum(axis=0) == pytest.approx(1)
    ahead, behind = (regions.log_shares(points + s * step)[0] for s in (1, -1))
    slopes = (regions.forward(Points(points, np.zeros(20), 0 * points)).gradient * step).sum(axis=1)
    assert (ahead - behind) / 2 == pytest.approx(slopes, abs=1e-9)


def test_an_ellipsoid_weighs_a_density_on_the_torus_rightly():
    rng = np.random.default_rng(0)
    shape = ridge(space_of().torus, rng)
    assert not np.array_equal(shape.chart.shear, np.eye(2))
    x, log_q = shape.draw(20_000, rng)
    log_p = stats.vonmises.logpdf(x[:, 0], 2) + stats.vonmises.logpdf(x[:, 0] + x[:, 1], 100, 1)
    assert np.exp(log_p + stats.norm.logpdf(x[:, 2]) - log_q).mean() == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("has_gradient", [True, False])
@pytest.mark.parametrize("scale", [0.03, 30])
def test_climbs_come_near_the_top_of_a_curved_valley(has_gradient, scale):
    def evaluate(x, gradient):
        slopes = -optimize.rosen_der(x.T).T if gradient and has_gradient else None
        return Points(x, -optimize.rosen(x.T), slopes)

    starts = np.random.default_rng(0).uniform(0, 2, (10, 2))
    climbs = climb(evaluate, starts, scale * np.eye(2), 200)
    assert climbs.has_converged.all()
    assert np.median(climbs.log_density) > -0.02


@pytest.mark.parametrize("seed", range(3))
def test_draws_are_split_at_gaps_alone(seed):
    rng, space = np.random.default_rng(seed), space_of(angles=())
    x, chains = rng.normal(size=(2000, 3)), np.repeat(range(4), 500)
    connected = [
        x / rng.normal(size=x.shape),
        x / np.linalg.norm(x, axis=1)[:, None],
        np.exp(3 * x),
    ]
    assert [len(split_at_gaps(space, each, chains)) for each in connected] == [1, 1, 1]
    apart = x + 12 * rng.choice(3, (2000, 1), p=[0.7, 0.27, 0.03]) * np.array([1, -1, 0])
    assert len(split_at_gaps(space, apart, chains)) == 3


def test_only_ends_that_join_smoothly_make_an_angle():
    def log_density(x):
        return 5 * np.cos(x[:, 0] - 1) - (x[:, 1] - np.pi) ** 2 + x[:, 2] + 3 * np.sin(2 * x[:, 4])

    assert find_angles(space_of(log_density, bounds=[(0, TURN)] * 5).plain, 100).tolist() == [0, 4]


def test_an_opened_circle_has_no_density_where_rounding_reaches_its_cut():
    chart = Chart(np.arange(1), np.ones(1), np.eye(1))
    angles = chart.inverse(np.array([[0.0], [10.0], [30.0], [-1e100]]))[0]
    is_finite = np.isfinite(chart.forward(Points.at(angles)).log_density)
    assert is_finite.tolist() == [True, True, False, False]


def bent(x):
    return np.c_[x[:, 0], x[:, 1] - x[:, 0] ** 2, x[:, 2:]]


@pytest.mark.parametrize(
    ("log_density", "centre", "is_parted"),
    [
        (lambda x: np.logaddexp(3 * x[:, 0], -3 * x[:, 0]) - (x**2).sum(axis=1) / 2, (3, 0), True),
        (lambda x: -(x**2).sum(axis=1) / 2, (3, 0), False),
        (lambda x: -(bent(x)[:, 1:] ** 2).sum(axis=1) / 2 - x[:, 0] ** 2 / 50, (1.7, 2.9), False),
    ],
    ids=["two normals", "two sides of one", "two arms of a curved ridge"],
)
def test_a_valley_is_found_in_many_dimensions_unless_a_ridge_goes_round_it(
    log_density, centre, is_parted
):
    space = space_of(log_density, angles=(), bounds=np.tile([-np.inf, np.inf], (20, 1)))
    draws = np.random.default_rng(0).normal(size=(2, 2000, 20))
    draws[..., :2] += np.array([[centre], [centre]]) * [[[1, 1]], [[-1, 1]]]
    assert has_hidden_valley(space, *(Mode.of(space, each) for each in draws)) == is_parted
