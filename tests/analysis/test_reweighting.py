"""The reweighter alone, on normal densities whose mass is known."""

import numpy as np
import pytest
from scipy import stats

from pymc_hybrid.analysis.reweighting import Reweighter, Source
from pymc_hybrid.core.budget import Budget
from pymc_hybrid.sampling.weighted import N_REPLICATES


def shifted_normal(points, *, gradient):
    """A normal about the setting, which is the last column, with a log mass of that setting."""
    offset = points[:, :-1] - points[:, -1:]
    slopes = np.column_stack([-offset, np.zeros(len(points))]) if gradient else None
    return stats.norm.logpdf(offset).sum(axis=1) + points[:, -1], slopes


@pytest.mark.parametrize("stray", [np.nan, np.inf, 1e13])
def test_a_proposal_whose_tail_overflows_still_serves_other_models(stray):
    class StandardNormal(Source):
        def draw(self, n_points, rng):
            points = rng.standard_normal((N_REPLICATES, n_points // N_REPLICATES, 2))
            log_proposal = stats.norm.logpdf(points).sum(axis=-1)
            points[0, 0, 0] = stray
            return points, log_proposal

        def score(self, points):
            return -points

        def control(self, points, log_proposal):
            return np.zeros_like(log_proposal)

    source, settings = StandardNormal(None, np.arange(2), 2, 0.0, 0.0), np.array([[-3.0], [5.0]])
    reweighter = Reweighter(shifted_normal, settings, [source], np.random.default_rng(0), move=True)
    found = reweighter.run(lambda values: np.full_like(values, 0.005), Budget())
    assert found.is_sound.all()
    np.testing.assert_allclose(found.log_evidence, settings[:, 0], atol=0.01)
