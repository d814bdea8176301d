import numpy as np
import pytest

from pymc_hybrid import EvidenceError
from pymc_hybrid.arrays import FunctionDensity, build_problem
from pymc_hybrid.core.chunks import MAX_CHUNK
from pymc_hybrid.core.target import Target

DRAWS = np.random.default_rng(0).uniform(1, 2, (2, 50, 1))


def recording_target(**options):
    batches = []

    def log_density(points):
        batches.append(len(points))
        return np.log(points[:, 0])

    problem = build_problem(
        DRAWS, log_density, gradient=np.reciprocal, bounds=[[-2, 3]], vectorized=True
    )
    return Target(problem, **options), batches


def test_invalid_points_are_minus_infinity_and_those_outside_are_not_evaluated():
    target, batches = recording_target()
    points = target.evaluate(np.array([[4], [-1], [np.nan], [2], [np.inf]]), gradient=True)
    np.testing.assert_equal(points.log_density, [-np.inf, -np.inf, -np.inf, np.log(2), -np.inf])
    np.testing.assert_equal(points.gradient[:, 0], [np.nan, np.nan, np.nan, 0.5, np.nan])
    assert (batches, target.budget.spent) == ([2], 5)


def test_a_large_batch_goes_in_chunks_and_each_reports_progress():
    progress = []
    target, batches = recording_target(on_progress=progress.append)
    position = np.linspace(1, 2, 50_000)[:, None]
    np.testing.assert_allclose(target.evaluate(position).log_density, np.log(position[:, 0]))
    assert progress == batches
    assert (max(batches), sum(batches)) == (MAX_CHUNK, 50_000)


def test_a_density_may_ask_for_larger_chunks(monkeypatch):
    monkeypatch.setattr(FunctionDensity, "min_chunk", 60, raising=False)
    target, batches = recording_target()
    target.at_draws()
    assert batches == [60, 40]


def test_draws_are_evaluated_once_but_counted_each_time():
    target, batches = recording_target()
    target.at_draws(np.arange(30), gradient=True)
    for _ in range(2):
        np.testing.assert_allclose(target.at_draws().log_density, np.log(DRAWS.ravel()))
    assert (sum(batches), target.budget.spent) == (100, 230)


def test_a_draw_with_no_density_is_named():
    target = Target(build_problem(DRAWS, lambda x: np.nan if x == DRAWS[1, 7] else 0.0))
    with pytest.raises(EvidenceError, match="draw 7 of chain 1"):
        target.at_draws()
