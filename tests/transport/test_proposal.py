from unittest.mock import patch

import numpy as np

from benchmarks.cases import HARD
from pymc_hybrid.modes.ellipsoid import Chart
from pymc_hybrid.transport.affine import Affine
from pymc_hybrid.transport.base import Composition
from pymc_hybrid.transport.proposal import Proposal
from tests.estimator.runs import solve
from tests.truth import assert_right


def test_a_point_that_rounding_moves_keeps_the_density_that_it_was_drawn_with():
    """Past eight deviations, the chart of a circle puts every point on its cut."""
    chart = Chart(np.arange(1), np.zeros(1), np.eye(1))
    far = Affine(np.array([30.0]), np.array([0.1]), np.empty((1, 0)), np.empty(0))
    proposal = Proposal.of(1, [Composition([chart, far])] * 2, [0.5, 0.5])
    _, log_q, _ = proposal.from_uniform(np.random.default_rng(0).random((50, 2)))
    assert (log_q > 50).all()


def test_a_reflection_that_breaks_down_leaves_the_other_maps():
    case, failure = HARD["ring"](0), np.linalg.LinAlgError
    with patch("pymc_hybrid.transport.affine.find_least_normal_axis", side_effect=failure) as spy:
        estimate = solve(case, mode_search="off")
    assert spy.called
    assert_right(estimate, case.log_evidence, 0.03)
