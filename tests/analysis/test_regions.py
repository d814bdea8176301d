import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_hybrid.analysis.affine import AffineMaps, fit_maps
from pymc_hybrid.analysis.regions import Distance, Region

POINTS = np.random.default_rng(0).normal(size=(200, 3))


def region_of(where):
    return Region(lambda p: where(p["x"]), {"x": lambda points: points})


@pytest.mark.parametrize(
    ("where", "inside"),
    [
        (lambda x: x[:, 0] > 9, [10, 0, 0]),
        (lambda x: ~(x[:, 0] < 9), [10, 0, 0]),
        (lambda x: np.all([x[:, 0] > 9, x[:, 1] < -9], axis=0), [10, -10, 0]),
        (lambda x: (x[:, 0] > 90) | (x[:, 1] > 9), [0, 10, 0]),
        (lambda x: (x > 9).sum(axis=1) >= 2, [10, 10, 10]),
        (lambda x: (np.stack([x[:, 0], x[:, 1]]) > 9).all(axis=0), [10, 10, 0]),
        (lambda x: np.where(np.diff(x).min(axis=1) > 9, True, False), [-10, 0, 10]),
    ],
)
def test_the_distance_falls_on_the_way_into_a_region(where, inside):
    distance = Distance(region_of(where), POINTS, np.random.default_rng(0))
    far, near, there = (distance(POINTS + share * (inside - POINTS)) for share in (0, 0.7, 1))
    assert (far > near).all()
    assert (near > 0).all()
    assert (there == 0).all()


def test_comparisons_that_cannot_be_followed_give_no_distance():
    region = region_of(lambda x: np.array(x)[:, 0] > 1)
    distance = Distance(region, POINTS, np.random.default_rng(0))
    np.testing.assert_array_equal(distance(POINTS), POINTS[:, 0] <= 1)


@given(st.integers(0, 1000), st.floats(-4, 2))
def test_an_affine_map_finds_any_normal(seed, log_width):
    rng = np.random.default_rng(seed)
    mean, root = (
        30 * rng.normal(size=3),
        10**log_width * (np.eye(3) + 0.3 * rng.normal(size=(3, 3))),
    )
    whiten = np.linalg.inv(root)

    def evaluate(rows, x):
        z = (x - mean) @ whiten.T
        return -0.5 * (z**2).sum(axis=-1), -z @ whiten

    start = AffineMaps(np.zeros((1, 3)), np.eye(3)[None])
    log_weight = fit_maps(evaluate, start, POINTS, -0.5 * (POINTS**2).sum(axis=1), -POINTS)[1]
    assert log_weight.var() < 0.02
    assert log_weight.mean() == pytest.approx(np.linalg.slogdet(root)[1], abs=0.05)
